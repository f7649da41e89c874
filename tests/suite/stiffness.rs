//! Steps that are too long for a model.

use serde_json::Value;

use crate::common::{Outcome, Sandbox};

/// Runs an experiment whose one channel, `y`, reads `truth` at times 1 to 8.
fn run_on(experiment: &str, truth: fn(f64) -> f64, flags: &str) -> Outcome {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", experiment);
    sandbox
        .write("y.csv", (1..=8).fold("time,y\n".to_owned(), |table, t| table + &format!("{t},{}\n", truth(t.into()))));
    sandbox.run(&format!("run e.toml --obs y.csv --backend cpu --json {flags}"))
}

/// The step that a run is told to take.
#[track_caller]
fn advised(outcome: &Outcome) -> &str {
    let (_, rest) = outcome.stderr.split_once("Set `model.dt = ").unwrap_or_else(|| panic!("{}", outcome.stderr));
    rest.split('`').next().unwrap()
}

#[track_caller]
fn quietly(outcome: Outcome) -> Value {
    assert!(!outcome.stderr.contains("stiff"), "{}", outcome.stderr);
    outcome.json()
}

#[test]
fn a_step_too_long_for_a_stiff_rate_is_reported_with_one_that_works() {
    let bounded = r#"
        model = { equations = "dx/dt = 80 * (2 - x)", dt = 0.1 }
        state.x = { mean = 1, sd = 0.1, min = 0 }
        observations.channels.y = { of = "x", sd = 1 }
    "#;
    let field = r#"
        model = { equations = "du[i]/dt = 8 * (u[i-1] - 2 * u[i] + u[i+1]) + 2 - u[i]", dt = 0.1 }
        state.u = { size = 700, boundary = "periodic", mean = 1, sd = 0.1, min = 0, max = 9 }
        observations.channels.y = { of = "u[5]", sd = 1 }
    "#;
    // Neither axis alone is stiff.
    let plane = r#"
        model.equations = "du[i, j]/dt = 4.5 * (u[i-1, j] + u[i+1, j] + u[i, j-1] + u[i, j+1] - 4 * u[i, j]) + 2 - u[i, j]"
        model.dt = 0.1
        grid = { a = { size = 23, boundary = "reflect" }, b = { size = 12, boundary = "periodic" } }
        state.u = { dims = ["a", "b"], mean = 1, sd = 0.1, min = 0, max = 9 }
        observations.channels.y = { of = "u[5, 5]", sd = 1 }
    "#;
    let spring = r#"
        model = { equations = "dx/dt = v\ndv/dt = 900 * (2 - x) - 3 * v", dt = 0.1 }
        state = { x = { mean = 1, sd = 0.1 }, v = { mean = 0, sd = 0.1 } }
        observations.channels.y = { of = "x", sd = 1 }
    "#;
    for (experiment, flags) in [
        (bounded, ""),
        (bounded, "--set filter.method=letkf"),
        (bounded, "--set filter.method=ensf"),
        (bounded, "--set model.integrator=euler"),
        (field, ""),
        (plane, ""),
        (spring, ""),
    ] {
        let first = run_on(experiment, |_| 2.0, flags);
        let summary = quietly(run_on(experiment, |_| 2.0, &format!("{flags} --set model.dt={}", advised(&first))));
        assert!(summary["log_likelihood"].as_f64().unwrap() > -8.5, "{flags}: {summary}");
    }
}

#[test]
fn only_a_posterior_that_the_step_holds_back_is_reported() {
    // x lags behind t by 1 / rate.
    let lagging = r#"
        model = { equations = "dx/dt = rate * (t - x)", integrator = "rk4", dt = 0.1 }
        state.x = { mean = 0, sd = 0.1, min = 0 }
        parameters.rate = { mean = 10, sd = 20, min = 0 }
        observations.channels.y = { of = "x", sd = 0.002 }
    "#;
    let first = run_on(lagging, |t| t - 1.0 / 40.0, "");
    let summary = quietly(run_on(lagging, |t| t - 1.0 / 40.0, &format!("--set model.dt={}", advised(&first))));
    assert!((summary["parameters"]["rate"]["mean"].as_f64().unwrap() - 40.0).abs() < 2.0, "{summary}");
    quietly(run_on(lagging, |t| t - 1.0 / 8.0, ""));
}

#[test]
fn a_square_root_at_zero_is_not_stiff() {
    let tank = r#"
        model = { equations = "dx/dt = -sqrt(max(x, 0))", dt = 0.1 }
        state.x = { mean = 1, sd = 0.1, min = 0 }
        observations.channels.y = { of = "x", sd = 0.1 }
    "#;
    quietly(run_on(tank, |t| (1.0 - t / 2.0).max(0.0).powi(2), ""));
}

#[test]
fn a_first_guess_that_the_readings_put_right_raises_no_alarm() {
    for example in ["paper-fokker-planck", "paper-lorenz96"] {
        quietly(Sandbox::new().run(&format!("run {example} --backend cpu --json --set twin.cycles=32")));
    }
}

#[test]
fn a_state_that_is_stiff_only_at_the_start_is_reported() {
    let pairing = r#"
        model = { equations = "dx/dt = -rate * x^2", integrator = "rk4", dt = 0.25 }
        state.x = { mean = 100, sd = 1, min = 0 }
        parameters.rate = { mean = 1, sd = 0.2, min = 0 }
        observations.channels.y = { of = "x", sd = 0.02 }
    "#;
    let truth = |t: f64| 1.0 / (0.01 + 1.2 * t);
    let first = run_on(pairing, truth, "");
    let summary = quietly(run_on(pairing, truth, &format!("--set model.dt={}", advised(&first))));
    assert!((summary["parameters"]["rate"]["mean"].as_f64().unwrap() - 1.2).abs() < 0.03, "{summary}");
}
