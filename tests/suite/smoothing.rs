//! Smoothing: against the exact smoother, and through the command.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use unifilter::{Error, Experiment, Filter, Options, Smoothed, Smoothing};

use crate::common::{DECAY, Sandbox, backends, number};
use crate::kalman::Kalman;

/// A linear model whose velocity is never read. With members and a push that drifts, the joint form takes it.
const CART: &str = r#"
    model.equations = "next x = x + v\nnext v = 0.8 * v + push"
    state = { x = { mean = 0, sd = 1, noise = 0.1 }, v = { mean = 0, sd = 1, noise = 0.3 } }
    parameters.push = { mean = 0, sd = 0.5, drift = 1e-6 }
    observations.channels.y = { of = "x", sd = 0.5 }
    filter.members = 4000
"#;

/// The exact belief about the state at `cycle`, from 1, given all of `readings`: the Kalman filter
/// of x, v and the push, with a copy of x and v that stops at that cycle.
fn exact(readings: &[f64], cycle: usize) -> Kalman {
    let mut kalman = Kalman::new(&[0.0; 5], &[1.0, 1.0, 0.5, 0.0, 0.0]);
    for (n, &value) in (1..).zip(readings) {
        kalman.map(|z| vec![z[0] + z[1], 0.8 * z[1] + z[2], z[2], z[3], z[4]]);
        kalman.shake(&[0.1, 0.3]);
        if n == cycle {
            kalman.map(|z| vec![z[0], z[1], z[2], z[0], z[1]]);
        }
        if !value.is_nan() {
            kalman.read(&[1.0], value, 0.5);
        }
    }
    kalman
}

#[track_caller]
fn assert_exact(smoothed: &Smoothed, readings: &[f64]) {
    let exact = exact(readings, smoothed.cycle as usize);
    assert_eq!(smoothed.time, smoothed.cycle as f64);
    for (row, (mean, sd)) in smoothed.mean.iter().zip(&smoothed.sd).enumerate() {
        let expected = (exact.mean[3 + row], exact.sd(3 + row));
        let near = (mean - expected.0).abs() < 0.2 * expected.1 && (sd / expected.1 - 1.0).abs() < 0.1;
        assert!(near, "{smoothed:?}: row {row} should be {expected:?}");
    }
}

#[test]
fn the_joint_form_matches_the_exact_smoother() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut readings: Vec<f64> = (1..=30).map(|t| 0.7 * f64::from(t) + rng.random_range(-0.8..0.8)).collect();
    readings[12..16].fill(f64::NAN);
    for backend in backends() {
        for (smoothing, held) in [(Smoothing::All, 30), (Smoothing::Lag(3), 4), (Smoothing::Lag(0), 1)] {
            let mut options = Options::default();
            options.backend = backend;
            options.smooth = Some(smoothing);
            let mut filter = Filter::new(&Experiment::from_toml(CART).unwrap(), &options).unwrap();
            assert!(filter.smoothed().unwrap().is_empty());
            for (n, &value) in (1..).zip(&readings) {
                filter.assimilate(&filter.batch(n as f64).scalar("y", value).build().unwrap()).unwrap();
                if n % 15 == 0 {
                    let smoothed = filter.smoothed().unwrap();
                    assert!(smoothed.iter().map(|state| state.cycle).eq(n + 1 - held.min(n)..=n));
                    smoothed.iter().for_each(|state| assert_exact(state, &readings[..n as usize]));
                }
            }
        }
    }
}

#[test]
fn a_lag_uses_the_cycles_after_each_and_no_more() {
    let sandbox = Sandbox::new();
    let readings = [0.5, 2.0, 1.0, 3.5, 5.0, 4.0, 7.0];
    let rows = readings.iter().zip(1..).map(|(value, time)| format!("{time},{value}\n"));
    sandbox.write("cart.toml", CART);
    sandbox.write("cart.csv", format!("time,y\n{}", rows.collect::<String>()));
    sandbox.run("run cart.toml --obs cart.csv --smooth 1 --out out").succeeds();
    let [filtered, smoothed] = ["out/state.csv", "out/smoothed.csv"].map(|name| sandbox.rows(name));
    assert!(sandbox.read("out/smoothed.csv").starts_with("time,variable,index,mean,sd\n"));
    assert!(filtered.iter().map(|row| &row[..3]).eq(smoothed.iter().map(|row| &row[..3])));
    assert_eq!(filtered.last(), smoothed.last());
    for (cycle, rows) in (1..).zip(smoothed.chunks(2)) {
        let exact = exact(&readings[..readings.len().min(cycle + 1)], cycle);
        assert!((number(&rows[1][3]) - exact.mean[4]).abs() < 0.2 * exact.sd(4), "{rows:?}");
        assert!((number(&rows[1][4]) / exact.sd(4) - 1.0).abs() < 0.1, "{rows:?}");
    }
    assert!(sandbox.read("out/report.html").contains("line smoothed"));
}

#[test]
fn smoothing_a_chaotic_twin_lowers_its_error_honestly_and_changes_nothing_else() {
    let sandbox = Sandbox::new();
    let run = |rest: &str| sandbox.run(&format!("run lorenz63 --set twin.cycles=300 --json {rest}")).json();
    let plain = run("--out plain");
    let smoothed = run("--out smoothed --smooth 4");
    sandbox.assert_same("plain", "smoothed", &["state.csv"]);
    assert!(plain.get("smoothed_rmse").is_none() && !sandbox.path("plain/smoothed.csv").exists());
    let figure = |key: &str| smoothed[key].as_f64().unwrap();
    assert!(figure("smoothed_rmse") < 0.8 * figure("state_rmse"), "{smoothed}");
    // The smoother starts from the filter's spread, which is wide for so few members.
    let widest = 1.3 * figure("state_spread") / figure("state_rmse");
    assert!((0.9..widest).contains(&(figure("smoothed_spread") / figure("smoothed_rmse"))), "{smoothed}");
    assert_eq!(run("--smooth 0")["smoothed_rmse"], plain["state_rmse"]);
}

#[test]
fn a_smoothed_run_in_pieces_is_the_run_in_one() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY);
    let cases = ["paper-lorenz96", "decay.toml --set parameters.rate.drift=0.01", "decay.toml"];
    for (case, smoothing) in cases.iter().flat_map(|case| ["all", "3"].map(|smoothing| (case, smoothing))) {
        let run = |cycles, rest| sandbox.run(&format!("run {case} --set twin.cycles={cycles} {rest}"));
        run(9, format!("--smooth {smoothing} --out whole --overwrite")).succeeds();
        run(2, format!("--smooth {smoothing} --out pieces --overwrite")).succeeds();
        for cycles in [6, 9, 9] {
            run(cycles, format!("--smooth {smoothing} --resume pieces")).succeeds();
        }
        sandbox.assert_same_results("whole", "pieces");
        run(9, "--resume pieces".into()).fails(2, &[&format!("`--smooth` was {smoothing} and is now not set")]);
    }
}

#[test]
fn what_cannot_be_smoothed_is_refused_at_once() {
    let sandbox = Sandbox::new();
    for method in ["united-paper", "ensf", "aug-enkf", "letkf"] {
        let outcome = sandbox.run(&format!("run lorenz63 --method {method} --smooth 2 --out out"));
        outcome.fails(2, &[&format!("`{method}` cannot smooth"), "`united`"]);
    }
    for lag in ["-1", "1.5", "some"] {
        sandbox.run(&format!("run lorenz63 --smooth {lag}")).fails(2, &["`all`, or a whole number"]);
    }
    let mut filter = Filter::new(&Experiment::from_toml(CART).unwrap(), &Options::default()).unwrap();
    assert!(matches!(filter.smoothed(), Err(Error::Input(_))));
    assert!(!sandbox.path("out").exists());
}

#[test]
#[cfg(target_os = "linux")]
fn too_long_a_run_names_a_lag_that_fits() {
    let sandbox = Sandbox::new();
    let each = |line: &str| (0..100).map(|n| line.replace('#', &n.to_string()) + "\n").collect::<String>();
    let text = format!(
        "model.equations = '''\n{}'''\n{}observations.channels.x0.sd = 1\ntwin = {{ cycles = 1e8, interval = 1 }}\nfilter.members = 1000",
        each("next x# = x# / 2"),
        each("state.x# = { mean = 0, sd = 1, noise = 1 }"),
    );
    sandbox.write("wide.toml", text);
    let refusal = sandbox.run("run wide.toml --smooth all --out out").fails(2, &["memory", "`--smooth "]).stderr;
    assert!(!sandbox.path("out").exists());

    let mut options = unifilter::RunOptions::default();
    options.filter.smooth = refusal.rsplit("--smooth ").next().unwrap().trim_end_matches(['`', '\n']).parse().ok();
    assert!(matches!(options.filter.smooth, Some(Smoothing::Lag(1..))), "{refusal}");
    let experiment = Experiment::load(sandbox.path("wide.toml")).unwrap();
    unifilter::run(&experiment, &options, |_| std::ops::ControlFlow::Break(())).unwrap();
}
