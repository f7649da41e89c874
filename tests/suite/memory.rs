//! `last`, `lag` and models with no state, against closed forms.

use unifilter::{BackendKind, Experiment};

use crate::common::{RING, Sandbox, backends, filter, number};
use crate::exact::{Autoregression, Posterior, assert_moments, cells, ln_normal};
use crate::nested::run;

fn table(readings: &[f64]) -> String {
    (1..).zip(readings).fold("time,y\n".to_owned(), |table, (t, y)| table + &format!("{t},{y}\n"))
}

#[test]
fn an_autoregression_needs_no_state_and_resumes() {
    let readings = Autoregression { memory: 0.6, drive: 0.0, noise: 0.4, error: 0.0 }.simulate(30, 1);
    let text = "parameters = { a = { mean = 0, sd = 1 } }\n\
        observations.channels.y = { of = 'a * last(y) - 0.2 * last(y, 2)', sd = 0.4, before = [3, 1] }";
    let all = [&[3.0, 1.0], &readings[..]].concat();
    let fit = |a: f64| all.windows(3).map(|y| ln_normal(y[2], a * y[1] - 0.2 * y[0], 0.4)).sum::<f64>();
    let exact = Posterior::of(cells(-2.0, 2.0, 500).map(|(a, cell)| (vec![a], cell + ln_normal(a, 0.0, 1.0) + fit(a))));
    exact.assert_matches(&run(text, BackendKind::Cpu, &readings));

    let sandbox = Sandbox::new();
    sandbox.write("e.toml", format!("observations.file = 'y.csv'\n{text}"));
    sandbox.write("y.csv", table(&readings));
    sandbox.write("first.csv", table(&readings[..9]));
    sandbox.run("check e.toml").succeeds();
    let flags = "e.toml --backend cpu --forecast 2 --smooth all";
    assert!(sandbox.run(&format!("run {flags} --out all --json")).json()["trusted"] == true);
    sandbox.run(&format!("run {flags} --out parts --obs first.csv")).succeeds();
    sandbox.run(&format!("run {flags} --resume parts")).succeeds();
    sandbox.assert_same_results("all", "parts");
    assert!(sandbox.rows("all/state.csv").is_empty());
}

#[test]
fn a_forecast_and_a_twin_go_on_from_their_own_readings() {
    let arma = "model.equations = 'next nu = 0.8 * last(y) + 0.5 * (last(y) - nu)'\nstate.nu = { mean = 0, sd = 0 }\n\
        observations.channels.y = { of = 'nu', sd = 1 }";
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", arma);
    sandbox.write("y.csv", table(&[2.0, 4.0]));
    sandbox.run("run e.toml --obs y.csv --backend cpu --forecast 6 --out r").succeeds();
    // The weights of the shocks are 1, 1.3, 1.3 × 0.8 and so on.
    let (mut mean, mut variance, mut weight) = (0.8 * 4.0 + 0.5 * (4.0 - 2.6), 1.0_f64, 1.3);
    for row in sandbox.rows("r/forecast-readings.csv") {
        assert_moments(&row[0], [number(&row[3]), number(&row[4])], [mean, variance.sqrt()]);
        (mean, variance, weight) = (0.8 * mean, variance + weight * weight, 0.8 * weight);
    }
    let twin = "run e.toml --backend cpu --json --set twin={cycles=20,interval=1} --set model.subjects=2";
    let summary = sandbox.run(twin).json();
    assert!(summary["state_rmse"].as_f64().unwrap() < 1e-9 && summary["trusted"] == true, "{summary}");
}

#[test]
fn last_is_an_earlier_reading_whatever_the_channels_order() {
    let text = "observations.channels = { a = { of = 'last(b)', sd = 1 }, b = { of = 'last(a)', sd = 1, before = 5 } }";
    for backend in backends() {
        let mut ours = filter(text, backend);
        let mut read = |time, a, b| {
            ours.assimilate(&ours.batch(time).scalar("a", a).scalar("b", b).build().unwrap()).unwrap().log_likelihood
        };
        let found = [read(1.0, 5.0, 1.0), read(2.0, f64::NAN, 7.0), read(3.0, 7.0, 5.0)];
        let peak = ln_normal(0.0, 0.0, 1.0);
        let exact = [2.0 * peak - 0.5, peak - 2.0, 2.0 * peak];
        assert!(found.iter().zip(exact).all(|(a, b)| (a - b).abs() < 1e-9), "{found:?}");
    }
}

#[test]
fn a_lag_among_maps_is_the_register_written_out() {
    let readings = [0.3, 1.1, -0.4, 0.8, 1.9];
    let rest = "observations.channels.y = { of = 'x', sd = 0.5 }\nstate.x = { mean = 1, sd = 0, noise = 0.3";
    let lagged =
        format!("model.equations = 'next x = 0.5 * lag(twice, 2); twice = 2 * x'\n{rest}, history = [4, 3] }}");
    let written = format!(
        "model.equations = 'next x = b; next b = a; next a = x'\n{rest} }}\n\
         state.a = {{ mean = 3, sd = 0 }}\nstate.b = {{ mean = 4, sd = 0 }}"
    );
    let [lagged, written] = [lagged, written].map(|text| run(&text, BackendKind::Cpu, &readings));
    for (a, b) in lagged.iter().zip(&written) {
        assert!(
            a.mean.len() == 1 && (a.mean[0] - b.mean[0]).abs() + (a.log_likelihood - b.log_likelihood).abs() < 1e-9
        );
    }
    // With no history, the past is the start itself and no draw of its own.
    let still = "model.equations = 'next x = x - lag(x, 3)'\nstate.x = { mean = 1, sd = 2 }\n\
        observations.channels.y = { of = 'x', sd = 0.5 }";
    assert!(run(still, BackendKind::Cpu, &[0.0])[0].sd[0] < 1e-6);
}

/// dx/dt = −x(t − τ) from a history of 1, by the method of steps.
fn delayed(t: f64, delay: f64) -> f64 {
    let term = |n: i32| (-(t - f64::from(n - 1) * delay).max(0.0)).powi(n) / (1..=n).map(f64::from).product::<f64>();
    (0..20).map(term).sum()
}

#[test]
fn a_delay_equation_has_its_exact_solution_and_its_delay_can_be_unknown() {
    let model = "model.equations = 'dx/dt = -lag(x, delay)'\nstate.x = { mean = 1, sd = 0 }\n\
        observations.channels.y = { of = 'x', sd = 0.05 }";
    let readings: Vec<f64> = (1..=5).map(|t| delayed(t.into(), 1.3)).collect();
    for integrator in ["adaptive", "stiff", "rk4"] {
        let text = format!("model.constants.delay = 1.3\nmodel.integrator = '{integrator}'\n{model}");
        for (estimate, exact) in run(&text, BackendKind::Cpu, &readings).iter().zip(&readings) {
            assert!((estimate.mean[0] - exact).abs() < 1e-4, "{integrator}: {estimate:?}, not {exact}");
        }
    }
    let fit = |delay| (1..).zip(&readings).map(|(t, &y)| ln_normal(y, delayed(t.into(), delay), 0.05)).sum::<f64>();
    let text =
        format!("parameters.delay = {{ distribution = 'uniform', min = 1, max = 2 }}\nfilter.particles = 256\n{model}");
    Posterior::of(cells(1.0, 2.0, 400).map(|(delay, cell)| (vec![delay], cell + fit(delay)))).assert_matches(&run(
        &text,
        BackendKind::Cpu,
        &readings,
    ));

    // sin t solves it for a delay of π/2.
    let wave =
        format!("model.constants.delay = 'pi / 2'\n{}", model.replace("mean = 1", "history = 'sin(t)', mean = 0"));
    assert!((run(&wave, BackendKind::Cpu, &[0.0; 4])[3].mean[0] - 4_f64.sin()).abs() < 1e-5);
}

#[test]
fn a_signal_too_fast_for_its_window_is_not_trusted() {
    let doubts = |call: &str| {
        let text = format!(
            "model.equations = 'dx/dt = 60 * cos(60 * t); dz/dt = {call} - z'\n\
             state = {{ x = {{ mean = 0, sd = 0, history = 'sin(60 * t)' }}, z = {{ mean = 0, sd = 0 }} }}\n\
             observations.channels.z = {{ sd = 1 }}"
        );
        let mut ours = filter(&text, BackendKind::Cpu);
        (1..=4).for_each(|n| drop(ours.assimilate(&ours.batch(0.3 * f64::from(n)).build().unwrap()).unwrap()));
        ours.diagnose().doubts.len()
    };
    assert_eq!([doubts("lag(x, 1)"), doubts("lag(x, 1, 64)")], [1, 0]);
}

#[test]
fn the_new_names_stay_free_and_misuse_is_refused() {
    let own = "model = { equations = 'next last = lag * last + erf + lgamma; lgamma = 0', constants = { lag = 0.5, erf = 1 } }\n\
        state.last = { mean = 4, sd = 0 }\nobservations.channels.y = { of = 'last', sd = 1 }";
    assert_eq!(run(own, BackendKind::Cpu, &[0.0])[0].mean, [3.0]);
    for (text, words) in [
        (own.replace("lag * last", "lag(last, 1.5)"), "whole number of steps"),
        (own.replace("lag * last", "last(last)"), "no channel"),
        (own.replace("lag * last", "lag(last, 5000)"), "the limit"),
        (RING.replace("1.5 * x[i]", "lag(x[i], 1)"), "without fields"),
    ] {
        let error = Experiment::from_toml(&text).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_forecast_says_which_varying_inputs_it_holds() {
    let sandbox = Sandbox::new();
    sandbox
        .write("e.toml", "model.inputs = ['rain', 'area']\nobservations.channels.y = { of = 'rain * area', sd = 1 }");
    sandbox.write("y.csv", "time,y,rain,area\n1,2,1,2\n2,6,3,2\n");
    let told = sandbox.run("run e.toml --obs y.csv --backend cpu --forecast 2").succeeds().stderr;
    assert!(told.contains("last values: `rain`."), "{told}");
}
