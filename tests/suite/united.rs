//! The default method, against exact answers and a quick subset of its accuracy targets.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, StandardNormal};
use serde_json::Value;

use crate::common::{Sandbox, assert_within, backends, compare, filter};
use crate::kalman::Kalman;

fn noise(seed: u64) -> impl FnMut() -> f64 {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    move || StandardNormal.sample(&mut rng)
}

#[test]
fn a_linear_model_with_gaps_and_uneven_times_matches_kalman() {
    let text = r#"
        model = { equations = "dx/dt = v \n dv/dt = push - x - 0.3 * v", integrator = "euler", dt = 0.1 }
        state = { x = { mean = 1, sd = 2 }, v = { mean = 0, sd = 1, noise = 0.4 } }
        parameters.push = { mean = 0, sd = 1, drift = 0.05 }
        observations.channels = { a = { of = "x", sd = 0.3 }, b = { of = "x + 2 * v - push", sd = 0.5 } }"#;
    for backend in backends() {
        let mut ours = filter(text, backend);
        let mut exact = Kalman::new(&[1.0, 0.0, 0.0], &[2.0, 1.0, 1.0]);
        let mut draw = noise(3);
        let mut now = 0.0;
        let mut log_likelihood = 0.0;
        for (n, time) in [0.0, 0.25, 1.0, 1.1, 2.5, 3.0, 7.0, 7.05, 8.0, 9.5].into_iter().enumerate() {
            let span: f64 = time - now;
            let steps = (span / 0.1 - 1e-9).ceil();
            exact.shake(&[0.0, 0.0, 0.05 * span.sqrt()]);
            for dt in std::iter::repeat_n(span / steps, steps as usize) {
                exact.map(|s| vec![s[0] + dt * s[1], s[1] + dt * (s[2] - s[0] - 0.3 * s[1]), s[2]]);
                exact.shake(&[0.0, 0.4 * dt.sqrt(), 0.0]);
            }
            let mut batch = ours.batch(time);
            for (name, h, sd, gap) in [("a", [1.0, 0.0, 0.0], 0.3, 3), ("b", [1.0, 2.0, -1.0], 0.5, 4)] {
                if n % gap != 2 {
                    let value = h.iter().zip(&exact.mean).map(|(h, x)| h * x).sum::<f64>() + sd * draw();
                    exact.read(&h, value, sd);
                    batch = batch.scalar(name, value);
                }
            }
            let estimate = ours.assimilate(&batch.build().unwrap()).unwrap();
            exact.assert_matches(&estimate, 0.08);
            now = time;
            log_likelihood += estimate.log_likelihood;
        }
        assert!((log_likelihood - exact.log_likelihood).abs() < 0.2, "{log_likelihood} {}", exact.log_likelihood);
    }
}

#[test]
fn a_linear_field_with_an_unknown_source_matches_kalman() {
    const D: usize = 12;
    let text = r#"
        model = { equations = "next u[i] = 0.6 * u[i] + 0.3 * u[i-1] + source", dt = 1 }
        state.u = { size = 12, boundary = "periodic", mean = 0, sd = 1, noise = 0.3 }
        parameters.source = { mean = 0, sd = 0.5, drift = 0.02 }
        observations.channels.pair = { of = "(u[i] + u[i+1]) / 2", sd = 0.4 }
        filter = { members = 4000, particles = 4000 }"#;
    for backend in backends() {
        let prior_sd: Vec<f64> = (0..=D).map(|i| if i < D { 1.0 } else { 0.5 }).collect();
        let mut ours = filter(text, backend);
        let mut exact = Kalman::new(&[0.0; D + 1], &prior_sd);
        let mut draw = noise(4);
        let mut log_likelihood = 0.0;
        for cycle in 1..=12 {
            exact.shake(&[[0.0; D].as_slice(), &[0.02]].concat());
            exact.map(|s| (0..D).map(|i| 0.6 * s[i] + 0.3 * s[(i + D - 1) % D] + s[D]).chain([s[D]]).collect());
            exact.shake(&[0.3; D]);
            let mut batch = ours.batch(cycle as f64);
            for site in (cycle % 3..D).step_by(3) {
                let h: Vec<f64> = (0..=D).map(|i| if i == site || i == (site + 1) % D { 0.5 } else { 0.0 }).collect();
                let value = 2.0 * (1.0 - 0.9f64.powi(cycle as i32)) + 0.5 * draw();
                exact.read(&h, value, 0.4);
                batch = batch.field("pair", [(site, value)]);
            }
            let estimate = ours.assimilate(&batch.build().unwrap()).unwrap();
            exact.assert_matches(&estimate, 0.15);
            log_likelihood += estimate.log_likelihood;
        }
        assert!((log_likelihood - exact.log_likelihood).abs() < 0.5, "{log_likelihood} {}", exact.log_likelihood);
    }
}

/// With a prior N(0.5, 1) and a sharp reading of x² = 4, the peaks at ±2 weigh e² to 1.
#[test]
fn a_two_peaked_posterior_keeps_both_peaks() {
    let text = r#"
        model = { equations = "dx/dt = 0", dt = 1 }
        state.x = { mean = 0.5, sd = 1 }
        observations.channels.square = { of = "x^2", sd = 0.5 }
        filter.members = 20000"#;
    let density = |x: f64| (-(x - 0.5).powi(2) / 2.0 - (x * x - 4.0).powi(2) / 0.5).exp();
    let moment = |n| (-4000..4000).map(|k| f64::from(k) / 1000.0).map(|x| x.powi(n) * density(x)).sum::<f64>();
    let mean = moment(1) / moment(0);
    let sd = (moment(2) / moment(0) - mean * mean).sqrt();
    let mut ours = filter(text, unifilter::BackendKind::Cpu);
    let estimate = ours.assimilate(&ours.batch(1.0).scalar("square", 4.0).build().unwrap()).unwrap();
    assert!(
        (estimate.mean[0] - mean).abs() < 0.1 && (estimate.sd[0] - sd).abs() < 0.1,
        "{estimate:?}, not {mean} ± {sd}"
    );
}

#[test]
fn a_reading_above_a_cut_off_moves_a_mean_that_is_below_it() {
    let text = r#"
        model = { equations = "du[i]/dt = 0", dt = 1 }
        state.u = { size = 4, boundary = "zero", mean = 0, sd = 1 }
        observations.channels.seen = { of = "max(u[i], 1)", sd = 0.05 }"#;
    for backend in backends() {
        let mut ours = filter(text, backend);
        let estimate = ours.assimilate(&ours.batch(1.0).field("seen", [(2, 2.5)]).build().unwrap()).unwrap();
        assert!((estimate.mean[2] - 2.494).abs() < 0.01 && (estimate.sd[2] - 0.05).abs() < 0.005, "{estimate:?}");
    }
}

#[test]
fn a_variable_that_no_reading_informs_is_not_inflated() {
    let scalars = r#"
        model = { equations = "dx/dt = 0 \n dfree/dt = 0", dt = 1 }
        state = { x = { mean = 0, sd = 1, noise = 0.1 }, free = { mean = 0, sd = 1 } }
        observations.channels.y = { of = "x", sd = 0.1 }
        filter.members = 2000"#;
    let fields = r#"
        model = { equations = "dx[i]/dt = 0 \n dfree[i]/dt = 0", dt = 1 }
        state.x = { size = 60, boundary = "zero", mean = 0, sd = 1, noise = 0.1 }
        state.free = { size = 60, boundary = "zero", mean = 0, sd = 1 }
        observations.channels.y = { of = "x[0]", sd = 0.1 }
        filter.members = 20"#;
    for text in [scalars, fields] {
        let mut ours = filter(text, unifilter::BackendKind::Cpu);
        let mut draw = noise(5);
        let free = ours.variables()[1].range.clone();
        for cycle in 1..=200 {
            // Far wilder than the model allows, so that the filter inflates all it may.
            let batch = ours.batch(f64::from(cycle)).scalar("y", 0.5 * draw()).build().unwrap();
            let estimate = ours.assimilate(&batch).unwrap();
            assert!(estimate.sd[free.clone()].iter().all(|sd| (0.7..1.15).contains(sd)), "{estimate:?}");
        }
    }
}

fn united(line: &str) -> Value {
    compare(&Sandbox::new(), &format!("{line} --methods united")).remove(0)
}

#[test]
fn the_public_benchmarks_meet_their_targets_untuned() {
    assert_within(&united("lorenz96-arctan --repeats 5"), "/state_rmse/worst", 0.0, 0.055);
    assert_within(&united("lorenz96-sakov --repeats 5"), "/state_rmse/median", 0.0, 0.2);
    assert_within(&united("lorenz63 --repeats 3"), "/state_rmse/median", 0.0, 0.45);
}

#[test]
fn fifty_members_find_the_parameters_with_an_honest_spread() {
    for (example, state, parameter, error) in [
        ("paper-lorenz96", 0.0278, "F", 0.036),
        ("paper-fokker-planck", 0.0195, "delta", 0.0015),
        ("paper-sir", 0.0042, "beta", 0.044),
        ("lorenz96-sparse", 0.05, "F", 0.027),
    ] {
        let method = united(&format!("{example} --set filter.members=50 --repeats 9"));
        assert_within(&method, "/state_rmse/median", 0.0, state);
        assert_within(&method, &format!("/parameters/{parameter}/rmse/median"), 0.0, error);
        assert_within(&method, "/spread_over_error", 0.8, 1.25);
    }
}

/// Over so long a forecast, the likelihood is far from linear across the prior.
#[test]
fn parameters_are_found_from_a_wide_prior_through_long_forecasts() {
    let method = united("lorenz96-sparse --set twin.interval=0.3 --set twin.cycles=20 --repeats 12");
    let is_right = |run: &&Value| {
        let is_near = |(name, truth): (&str, f64)| {
            let figure = |key: &str| run["parameters"][name][key].as_f64().unwrap_or(f64::NAN);
            (figure("mean") - truth).abs() < (4.0 * figure("sd")).min(0.02 * truth)
        };
        [("lambda", 1.0), ("gamma", 1.0), ("F", 8.0)].into_iter().all(is_near)
    };
    assert!(method["runs"].as_array().unwrap().iter().filter(is_right).count() >= 10, "{}", method["parameters"]);
}

/// A LETKF that is tuned against the truth has 0.386 with the first forcing. A slight fault takes longer to learn.
#[test]
fn a_wrong_model_ends_with_a_spread_near_its_error() {
    for (forcing, cycles, error) in [(7.0, 400, 1.06 * 0.386), (5.5, 400, 0.56), (7.7, 1000, 0.31)] {
        let wrong = format!("--set model.constants.F={forcing} --set twin.parameters.F=8 --set twin.cycles={cycles}");
        let method = united(&format!("lorenz96-sakov {wrong} --repeats 5"));
        assert_within(&method, "/state_rmse/median", 0.0, error);
        assert_within(&method, "/spread_over_error", 0.8, 1.25);
    }
}

#[test]
fn an_unread_variable_of_a_wrong_model_is_doubted() {
    let known = "--set model.constants.a=1 --set state.u.noise=0 --set state.v.noise=0 --set filter.members=24";
    let run =
        |b: f64| Sandbox::new().run(&format!("run reaction-diffusion {known} --set model.constants.b={b} --json"));
    assert_eq!(run(2.6).json()["trusted"], true);
    let doubts = run(2.4).json()["doubts"].to_string();
    assert!(doubts.contains("`v` is never read"), "{doubts}");
}

#[test]
fn a_region_in_which_the_model_is_wrong_is_doubted_and_leaves_the_rest_alone() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "ring.toml",
        r#"model.equations = "dx[i]/dt = (x[i+1] - x[i-2]) * x[i-1] - x[i] + 8 + extra * (i < 100)"
        model.constants.extra = 0
        model.dt = 0.05
        state.x = { size = 1000, sd = 0.1, boundary = "periodic" }
        observations.channels.y = { of = "x[i]", sd = 1 }
        twin = { cycles = 300, interval = 0.05, start.x.mean = 8, spin_up = 10, guess.x = 0 }
        filter.members = 20"#,
    );
    let run = |extra: u32| sandbox.run(&format!("run ring.toml --set twin.parameters.extra={extra} --json")).json();
    let [right, wrong] = [0, 3].map(run);
    assert_eq!(right["warnings"], serde_json::json!([]));
    assert!(wrong["doubts"].to_string().contains("In part of the grid"), "{wrong}");
    // With nine tenths of the cells at their usual 0.2, and the rest under the readings' own 1.
    assert_within(&wrong, "/state_rmse", 0.2, (0.9 * 0.04 + 0.1_f64).sqrt());
}

#[test]
fn a_large_turbulent_plane_is_not_said_to_be_lost() {
    let large = "--set grid.x.size=160 --set grid.y.size=160 --set twin.sites.station.stations=2500";
    let method = united(&format!("ginzburg-landau {large} --set twin.cycles=40 --repeats 1"));
    assert_eq!(method["runs"][0]["warnings"], serde_json::json!([]));
    assert_within(&method, "/state_coverage", 0.85, 0.97);
}

#[test]
fn a_kicked_truth_is_noticed_and_found_again() {
    let method = united("lorenz96-kicked --repeats 5");
    let errors: Vec<f64> = serde_json::from_value(method["curves"]["state_rmse"].clone()).unwrap();
    for kick in [50, 85, 120] {
        assert!(errors[kick - 1] > 10.0 * errors[kick - 2] && errors[kick + 14] < 2.0 * errors[kick - 2], "{errors:?}");
    }
    let warnings = method["runs"][0]["warnings"].to_string();
    assert!(warnings.contains("At time 5 the readings were far from the forecast"), "{warnings}");
}

#[test]
fn a_parameter_without_spread_acts_as_a_known_one() {
    let line = "paper-lorenz96 --set filter.members=20 --repeats 1";
    let known = united(&format!("{line} --set model.constants.F=8"));
    let pinned = united(&format!("{line} --set parameters.F.mean=8 --set parameters.F.sd=0"));
    let sd = known["parameters"]["gamma"]["sd"].as_f64().unwrap();
    assert_within(&pinned, "/parameters/gamma/sd", 0.85 * sd, 1.15 * sd);
    assert_within(&pinned, "/parameters/F/mean", 8.0, 8.0);
}

#[test]
fn a_drifting_parameter_is_followed() {
    let method = united("lorenz96-drift --repeats 3");
    assert_within(&method, "/parameters/F/mean", 9.7, 10.3);
    assert_within(&method, "/spread_over_error", 0.8, 1.25);
}
