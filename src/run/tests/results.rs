//! The results do not depend on the number of ranks.

use super::{Case, PLANE, RING};
use crate::backend::BackendKind;
use crate::filter::Smoothing;
use crate::output::Status;

/// Walls, a bound, an array, a field that lacks an axis, and channels of several kinds.
const VOLUME: &str = r#"
    [model]
    equations = """
    du[i, j, k]/dt = mixing * (u[i+1, j, k] + u[i-2, j, k] + u[i, j+1, k] + u[i, j, k-1] - 4 * u[i, j, k]) + top[i, j] * depth[k]
    dtop[i, j]/dt = mean(u[i, j, k], k) - top[i+1, j] - top[i, j]
    """
    constants.depth = { dims = ["z"], values = [0.2, 0.1, 0] }
    dt = 0.1
    [grid]
    x = { size = 43, boundary = "reflect" }
    y = { size = 5, boundary = "periodic" }
    z = { size = 3, boundary = "zero" }
    [state]
    u = { dims = ["x", "y", "z"], mean = "1 + sin(i / 3)", sd = 0.5, length = 2, noise = 0.1, min = 0 }
    top = { dims = ["x", "y"], mean = 0, sd = 0.5, noise = 0.1 }
    [parameters]
    mixing = { mean = 0.3, sd = 0.1, min = 0 }
    [observations.channels]
    slope = { of = "u[i+1, j, k] - u[i, j, k]", sd = 0.1 }
    column = { of = "sum(u[i, j, k], k)", sd = 0.2 }
    mast = { of = "top[30, 2]", sd = 0.1 }
    [[events]]
    at = 0.5
    add = { u = 0.25 }
    [filter]
    members = 12
    [twin]
    cycles = 4
    interval = 0.3
    parameters.mixing = 0.2
    sites = { slope.share = 0.1, column = { stations = 15, moving = true } }
"#;

/// A scalar that drives a field and has a channel of its own, and readings that are counts.
const DRIVEN: &str = r#"
    model = { equations = "du[i]/dt = u[i-1] - 1.5 * u[i] + force\ndforce/dt = -0.1 * force", dt = 0.25 }
    state.u = { size = 307, boundary = "zero", mean = 1, sd = 0.5, noise = 0.2 }
    state.force = { mean = 1, sd = 0.5, noise = 0.1 }
    observations.channels.y = { of = "exp(u[i])", distribution = "poisson" }
    observations.channels.gauge = { of = "exp(force)", sd = 0.3 }
    twin = { cycles = 5, interval = 0.5, sites.y.stride = 3, guess.force = 0.3, events = [{ cycle = 2, kick = 0.1 }] }
"#;

#[test]
fn a_ring_and_a_plane_give_the_same_bytes_with_smoothing_and_a_forecast() {
    for line in [RING, PLANE] {
        let mut case = Case::new(line);
        case.options.filter.smooth = Some(Smoothing::Lag(2));
        case.options.forecast = Some("0.1".into());
        case.assert_splits(&[2, 3, 5]);
    }
}

/// Every cell is read, so that ensemble transforms take the readings.
const DENSE: &str = r#"
    model.equations = "next u[i, j] = 0.6 * u[i, j] + 0.3 * u[i-1, j]"
    grid.x = { size = 67, boundary = "periodic" }
    grid.y = { size = 11, boundary = "reflect" }
    state.u = { dims = ["x", "y"], mean = 0, sd = 1, length = 2, noise = 0.3, noise_length = 2 }
    observations.channels.y = { of = "u[i, j]", sd = 0.2 }
    filter.members = 8
    twin = { cycles = 3, interval = 1 }
"#;

#[test]
fn so_do_dense_readings_in_a_run_that_is_resumed() {
    let mut case = Case::of_text(DENSE, "");
    case.options.filter.smooth = Some(Smoothing::Lag(1));
    case.assert_splits(&[3]);
    case.run_until(2, "pieces", 2).unwrap();
    case.run(1, "pieces");
    case.assert_same("1", "pieces");
}

#[test]
fn so_do_other_models_and_methods() {
    Case::of_text(VOLUME, "").assert_splits(&[3]);
    Case::of_text(DRIVEN, "").assert_splits(&[4]);
    let coupled = "filter.method=ensf filter.pseudo_steps=20 observations.channels.column.of=u[i,j+1,k]-u[i-1,j,k]";
    Case::of_text(VOLUME, coupled).assert_splits(&[2]);
    Case::new("lorenz96-arctan state.x.size=521 twin.cycles=3 filter.method=ensf").assert_splits(&[3]);
    Case::new("lorenz96-arctan state.x.size=521 twin.cycles=6 filter.precision=f16").assert_splits(&[3]);
    Case::new("lorenz96-drift state.x.size=257 twin.cycles=6 output.state=last").assert_splits(&[5]);
}

#[test]
fn so_does_a_twin_that_several_ranks_simulate() {
    let large = "state.u.size=140009 twin.cycles=2 twin.sites.y.stride=101 output.state=last filter.members=4";
    Case::of_text(DRIVEN, large).assert_splits(&[3]);
    Case::new("plume grid.x.size=1403 grid.y.size=100 twin.cycles=1 filter.members=4").assert_splits(&[2]);
}

#[test]
fn a_run_goes_on_with_another_number_of_ranks() {
    for line in [RING, PLANE, &format!("{RING} filter.precision=f16")] {
        let mut case = Case::new(line);
        case.options.filter.smooth = Some(Smoothing::All);
        case.run(1, "whole");
        for (count, stop) in [(3, 1), (1, 2), (5, 3)] {
            let summary = case.run_until(count, "pieces", stop).unwrap();
            assert_eq!((summary.status, summary.cycles), (Status::Stopped, stop));
        }
        case.run(2, "pieces");
        case.assert_same("whole", "pieces");
    }
}

/// The other backends add up in an order that depends on the cut, so they agree to rounding.
fn assert_near_on(backend: BackendKind) -> crate::Result<()> {
    for line in [RING, PLANE] {
        let mut case = Case::new(&format!("{line} twin.cycles=2"));
        case.options.filter.backend = backend;
        let [alone, split] = [case.run_until(1, "1", u64::MAX)?, case.run(3, "3")];
        let beliefs = |summary: &crate::Summary| -> Vec<[f64; 2]> {
            let parameters = summary.parameters.iter().map(|(_, p)| [p.mean, p.sd]);
            parameters.chain(summary.state.iter().map(|(_, v)| [v.mean, v.sd])).collect()
        };
        for ([mean, sd], [other, other_sd]) in beliefs(&alone).into_iter().zip(beliefs(&split)) {
            assert!((mean - other).abs().max((sd - other_sd).abs()) < 1e-3 * sd, "{line}: {mean} {other}");
        }
        assert!(split.ranks == 3 && (alone.state_rmse.unwrap() / split.state_rmse.unwrap() - 1.0).abs() < 1e-3);
    }
    Ok(())
}

#[test]
fn the_reference_backend_splits() {
    assert_near_on(BackendKind::Reference).unwrap();
}

#[test]
#[cfg(feature = "gpu")]
fn the_shaders_split() {
    crate::backend::tests::unless_missing(assert_near_on(BackendKind::Gpu));
}

#[test]
fn a_model_without_room_for_the_ranks_says_so() {
    let cases = [("lorenz63", 3, 1, "no field"), ("lorenz96-sakov", 3, 1, "only 40"), ("plume", 2, 1, "too small")];
    for (name, offered, used, words) in cases.into_iter().chain([(PLANE, 12, 10, "room for 10 of the 12")]) {
        let summary = Case::new(&format!("{name} twin.cycles=1")).run(offered, "out");
        assert!(summary.ranks == used && summary.warnings.iter().any(|text| text.contains(words)), "{summary:?}");
    }
}
