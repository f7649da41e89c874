//! Priors and readings that are not normal, from the experiment file to the results.

use serde_json::Value;
use unifilter::BackendKind;

use crate::common::{Sandbox, backends, filter, number};

/// A run in which `x` stays where it starts, and `y` is read once at each time from 1.
fn run(prior: &str, start: &str, channel: &str, readings: &str, flags: &str) -> crate::common::Outcome {
    let sandbox = Sandbox::new();
    let text = format!(
        "model.equations = 'next x = x'\nstate.x = {{ {start} }}\nparameters = {{ {prior} }}\n\
         observations = {{ file = 'y.csv', channels.y = {{ {channel} }} }}"
    );
    sandbox.write("e.toml", text);
    let rows: String = (1..).zip(readings.split(' ')).map(|(time, y)| format!("{time},{y}\n")).collect();
    sandbox.write("y.csv", format!("time,y\n{rows}"));
    sandbox.run(&format!("run e.toml --json {flags}"))
}

/// Compares `a` and the evidence with quadrature of prior times likelihood, from `low` to `high`.
#[track_caller]
fn assert_posterior(summary: &Value, [low, high]: [f64; 2], joint: impl Fn(f64) -> f64) {
    let step = (high - low) / 20_000.0;
    let grid = || (0..20_000).map(|n| low + (f64::from(n) + 0.5) * step);
    let moment = |power: i32| grid().map(|a| a.powi(power) * joint(a) * step).sum::<f64>();
    let mean = moment(1) / moment(0);
    let sd = (moment(2) / moment(0) - mean * mean).sqrt();
    let found = |pointer: &str| summary.pointer(pointer).and_then(Value::as_f64).unwrap();
    assert!((found("/parameters/a/mean") - mean).abs() < 0.15 * sd, "not {mean}: {summary}");
    assert!((found("/parameters/a/sd") / sd - 1.0).abs() < 0.15, "not {sd}: {summary}");
    assert!((found("/log_likelihood") - moment(0).ln()).abs() < 0.2, "not {}: {summary}", moment(0).ln());
}

fn normal(miss: f64, sd: f64) -> f64 {
    (-0.5 * (miss / sd).powi(2)).exp() / (sd * std::f64::consts::TAU.sqrt())
}

#[test]
fn each_prior_is_updated_and_reported_on_its_own_scale() {
    let likelihood = |a: f64| normal(0.7 - a, 0.13);
    let log_normal = |a: f64| normal((a / 0.5).ln(), 0.6) / a;
    let logit_normal = |a: f64| normal((a / (1.0 - a) * 1.5).ln(), 0.8) / (a * (1.0 - a));
    type Density<'a> = &'a dyn Fn(f64) -> f64;
    let priors: [(&str, [f64; 2], Density); 3] = [
        ("distribution = 'log-normal', median = 0.5, log_sd = 0.6", [0.0, 3.0], &log_normal),
        ("distribution = 'logit-normal', median = 0.4, logit_sd = 0.8", [0.0, 1.0], &logit_normal),
        ("distribution = 'uniform', min = 0.1, max = 1.1", [0.1, 1.1], &|_| 1.0),
    ];
    for (prior, range, density) in priors {
        let summary =
            run(&format!("a = {{ {prior} }}"), "mean = 'a', sd = 0.05", "of = 'x', sd = 0.12", "0.7", "").json();
        assert_posterior(&summary, range, |a| density(a) * likelihood(a));
    }
}

#[test]
fn a_transformed_reading_has_the_density_of_the_reading_as_given() {
    let summary = run("", "mean = 50, sd = 0", "of = 'log(x)', sd = 0.5, transform = 'log'", "30 200", "").json();
    let exact: f64 = [30.0_f64, 200.0].iter().map(|y| (normal((y / 50.0).ln(), 0.5) / y).ln()).sum();
    assert!((summary["log_likelihood"].as_f64().unwrap() - exact).abs() < 1e-3, "not {exact}: {summary}");
}

#[test]
fn a_reading_that_cannot_be_is_refused_by_its_row() {
    for (channel, readings, words) in [
        ("distribution = 'poisson'", "3 -1", "-1 is not a whole number"),
        ("distribution = 'negative-binomial', dispersion = 2", "3 2.5", "2.5 is not a whole number"),
        ("distribution = 'poisson'", "3 <0", "cannot be below 0"),
        ("distribution = 'binomial', trials = 5", "5 6", "6 of 5 trials"),
        ("distribution = 'binomial', trials = 5", ">=5 >5", "6 of 5 trials"),
        ("sd = 1", "3 <LOD", "names no limit"),
    ] {
        run("", "mean = 0.5, sd = 0.1", &format!("of = 'x', {channel}"), readings, "")
            .fails(2, &["y.csv, line 3, column `y`", words]);
    }
}

#[test]
fn a_method_refuses_by_name_what_it_cannot_take() {
    for (channel, readings, words) in [
        ("distribution = 'poisson'", "3", "`poisson` readings of `y`"),
        ("sd = 'exp(x)'", "3", "an `sd` that depends on the model"),
        ("sd = 1", "3 <2", "censored reading of `y` at time 2"),
    ] {
        run("", "mean = 1, sd = 1", &format!("of = 'x', {channel}"), readings, "--set filter.method=letkf")
            .fails(2, &["`letkf` cannot take", words]);
    }
}

#[test]
fn a_twin_draws_each_kind_of_reading() {
    let sandbox = Sandbox::new();
    let text = r#"
        model.equations = "next x = x"
        state.x = { mean = "10 * a", sd = 0 }
        parameters.a = { distribution = "logit-normal", median = 0.9, logit_sd = 1 }
        twin = { cycles = 4000, interval = 1, parameters.a = 0.4, limits.cut = { min = 4 } }
        [observations.channels]
        noisy = { of = "0", sd = "x / 2" }
        heavy = { of = "x", distribution = "student", sd = 2, df = 10 }
        count = { of = "x", distribution = "poisson" }
        spread = { of = "x", distribution = "negative-binomial", dispersion = "5 * a" }
        share = { of = "a", distribution = "binomial", trials = 10 }
        cut = { of = "x", sd = 1 }"#;
    sandbox.write("e.toml", text);
    sandbox.run("simulate e.toml --out data").succeeds();
    assert_eq!(sandbox.rows("data/true-parameters.csv")[0][2], "0.4");
    let rows = sandbox.rows("data/observations.csv");
    let cells = |channel: &'static str| rows.iter().filter(move |row| row[1] == channel).map(|row| row[3].as_str());
    for (channel, mean, variance) in
        [("noisy", 0.0, 4.0), ("heavy", 4.0, 5.0), ("count", 4.0, 4.0), ("spread", 4.0, 12.0), ("share", 4.0, 2.4)]
    {
        let moment = |power: i32| cells(channel).map(|cell| (number(cell) - mean).powi(power)).sum::<f64>() / 4000.0;
        assert!(moment(1).abs() < 0.15 && (moment(2) / variance - 1.0).abs() < 0.12, "{channel}: {}", moment(2));
    }
    assert!((1880..2120).contains(&cells("cut").filter(|&cell| cell == "<4").count()));
    assert!(sandbox.run("check data/experiment.toml").stdout.contains("x, as negative-binomial"));
}

#[test]
fn a_stochastic_epidemic_keeps_its_people() {
    let text = r#"
        model.equations = """
        ill = binomial(S, 1 - exp(-1.5 * I / 200)); well = binomial(I, 0.4)
        next S = S - ill; next I = I + ill - well; next R = R + well; next all = S + I + R"""
        state = { S = { mean = 198, sd = 0 }, I = { mean = 2, sd = 0 }, R = { mean = 0, sd = 0 }, all = { mean = 0, sd = 0 } }
        filter.members = 2000"#;
    for backend in backends() {
        let mut filter = filter(text, backend);
        let first = filter.assimilate(&filter.batch(1.0).build().unwrap()).unwrap();
        let p = 1.0 - (-0.015_f64).exp();
        assert!((first.mean[0] - 198.0 * (1.0 - p)).abs() < 0.15, "{backend:?}: {:?}", first.mean);
        assert!((first.sd[0] / (198.0 * p * (1.0 - p)).sqrt() - 1.0).abs() < 0.06, "{backend:?}: {:?}", first.sd);
        let later = filter.assimilate(&filter.batch(9.0).build().unwrap()).unwrap();
        assert!(later.sd[0] > 20.0 && (later.mean[3] - 200.0).abs() < 1e-3 && later.sd[3] < 1e-3, "{later:?}");
    }
}

#[test]
fn a_channel_may_read_no_state() {
    for method in ["united", "aug-enkf", "letkf"] {
        let text = format!(
            "model.equations = 'next x = x'\nstate.x = {{ mean = 0, sd = 1 }}\nparameters.a = {{ mean = 0, sd = 1 }}\n\
             observations.channels.y = {{ of = 'a * t', sd = 2 }}\nfilter = {{ method = '{method}', members = 1000 }}"
        );
        let mut filter = filter(&text, BackendKind::Cpu);
        let a = &filter.assimilate(&filter.batch(2.0).scalar("y", 4.0).build().unwrap()).unwrap().parameters[0];
        assert!((a.mean - 1.0).abs() < 0.12 && (a.sd / 0.5_f64.sqrt() - 1.0).abs() < 0.1, "{method}: {a:?}");
    }
}
