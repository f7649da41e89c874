//! The four methods beside `united`, against exact answers and published figures.

use serde_json::Value;

use crate::common::Sandbox;

/// A level that rises by an unknown `rate`, read by two sensors.
const RAMP: &str = r#"
model = { equations = "dlevel/dt = rate", dt = 0.5 }
state.level = { mean = 0, sd = 2, noise = 0.3 }
parameters.rate = { mean = 0, sd = 1, drift = 0.1 }
observations.file = "readings.csv"
observations.channels = { a = { of = "level", sd = 1 }, b = { of = "level + 2 * rate", sd = 0.5 } }
"#;

const READINGS: [(f64, [Option<f64>; 2]); 5] = [
    (1.0, [Some(1.0), Some(2.0)]),
    (2.5, [Some(1.4), None]),
    (3.0, [None, Some(3.1)]),
    (4.0, [None, None]),
    (9.0, [Some(5.0), Some(6.4)]),
];

/// The exact filter for [`RAMP`]: the last rate's mean and sd, and the log-likelihood.
fn exact_ramp() -> [f64; 3] {
    let (mut now, mut mean, mut p, mut log_likelihood) = (0.0, [0.0; 2], [[4.0, 0.0], [0.0, 1.0]], 0.0);
    for (time, values) in READINGS {
        let span: f64 = time - now;
        p[1][1] += 0.01 * span;
        mean[0] += span * mean[1];
        p[0][0] += span * (2.0 * p[0][1] + span * p[1][1] + 0.09);
        p[0][1] += span * p[1][1];
        p[1][0] = p[0][1];
        for (value, (h, noise)) in values.into_iter().zip([(0.0, 1.0), (2.0, 0.25)]) {
            let Some(value) = value else { continue };
            let cross = p.map(|row| row[0] + h * row[1]);
            let (miss, variance): (f64, f64) = (value - mean[0] - h * mean[1], cross[0] + h * cross[1] + noise);
            mean = [0, 1].map(|n| mean[n] + cross[n] * miss / variance);
            p = [0, 1].map(|n| [0, 1].map(|k| p[n][k] - cross[n] * cross[k] / variance));
            log_likelihood -= (miss * miss / variance + (std::f64::consts::TAU * variance).ln()) / 2.0;
        }
        now = time;
    }
    [mean[1], p[1][1].sqrt(), log_likelihood]
}

fn ramp() -> Sandbox {
    let sandbox = Sandbox::new();
    let cell = |value: Option<f64>| value.map_or(String::new(), |value| value.to_string());
    let rows = READINGS.map(|(time, [a, b])| format!("{time},{},{}\n", cell(a), cell(b)));
    sandbox.write("readings.csv", format!("time,a,b\n{}", rows.concat()));
    sandbox.write("ramp.toml", RAMP);
    sandbox
}

/// Each method's part of a comparison.
fn compare(sandbox: &Sandbox, line: &str) -> Vec<Value> {
    sandbox.run(&format!("compare {line} --json")).json()["methods"].as_array().unwrap().clone()
}

#[track_caller]
fn assert_within(method: &Value, figure: &str, low: f64, high: f64) {
    let value = method.pointer(figure).and_then(Value::as_f64);
    assert!(value.is_some_and(|value| (low..=high).contains(&value)), "{} {figure}: {value:?}", method["label"]);
}

#[test]
fn the_kalman_baselines_match_the_exact_filter() {
    let [mean, sd, log_likelihood] = exact_ramp();
    for method in compare(&ramp(), "ramp.toml --methods aug-enkf,letkf --set filter.members=20000 --repeats 1") {
        assert_within(&method, "/parameters/rate/mean", mean - 0.04 * sd, mean + 0.04 * sd);
        assert_within(&method, "/parameters/rate/sd", 0.97 * sd, 1.03 * sd);
        assert_within(&method, "/log_likelihood/median", log_likelihood - 0.06, log_likelihood + 0.06);
    }
}

/// DAPPER gives 0.22 for the first two, and 0.56 for the third.
#[test]
fn the_kalman_baselines_reach_their_published_errors() {
    let methods = "aug-enkf:members=40:inflation=1.06:localization=inf,letkf:members=7:inflation=1.04:localization=7.3";
    for method in compare(&Sandbox::new(), &format!("lorenz96-sakov --methods {methods} --repeats 1")) {
        assert_within(&method, "/state_rmse/median", 0.19, 0.25);
    }
    let methods = compare(&Sandbox::new(), "lorenz63 --methods aug-enkf:members=100:inflation=1.01 --repeats 3");
    assert_within(&methods[0], "/state_rmse/median", 0.5, 0.62);
}

#[test]
fn local_updates_find_parameters_and_sites_that_are_never_read() {
    for method in compare(&Sandbox::new(), "lorenz96-sparse --methods aug-enkf,letkf --repeats 3") {
        assert_within(&method, "/state_rmse/median", 0.04, 0.065);
        assert_within(&method, "/parameters/F/rmse/median", 0.0, 0.08);
    }
}

#[test]
fn the_default_inflation_finds_a_truth_far_from_the_prior() {
    for method in compare(&Sandbox::new(), "lorenz96-arctan --methods aug-enkf,letkf --repeats 1") {
        assert_within(&method, "/state_rmse/median", 0.0, 0.15);
    }
}

#[test]
fn the_authors_schedule_gives_their_published_error() {
    let methods = compare(&Sandbox::new(), "lorenz96-arctan --methods ensf:schedule=authors --repeats 3");
    assert_within(&methods[0], "/state_rmse/median", 0.85 * 0.193, 1.15 * 0.193);
}

#[test]
fn the_papers_filter_finds_lorenz96_with_pairs_and_with_batches() {
    let line = "paper-lorenz96 --methods united-paper:batch=1,united-paper:batch=8 --repeats 1";
    for method in compare(&Sandbox::new(), &format!("{line} --set filter.members=20 --set filter.particles=200")) {
        assert_within(&method, "/state_rmse/median", 0.03, 0.055);
        assert_within(&method, "/parameters/lambda/rmse/median", 0.0, 1.0);
        assert!(method["notices"].to_string().contains("no measure of their uncertainty"));
    }
}

#[test]
fn the_papers_filter_copes_with_other_units_and_no_process_noise() {
    let twin = |unit: f64| {
        format!(
            r#"model = {{ equations = "dx/dt = {unit:e} * rate", dt = 1 }}
            state.x = {{ mean = 0, sd = {unit:e} }}
            parameters.rate = {{ mean = 0, sd = 2 }}
            observations.channels.y = {{ of = "x / {unit:e}", sd = 0.1 }}
            twin = {{ cycles = 40, interval = 1, parameters = {{ rate = 1 }} }}"#
        )
    };
    let sandbox = Sandbox::new();
    for unit in [1e-5, 1.0, 1e5] {
        sandbox.write("twin.toml", twin(unit));
        let methods = compare(&sandbox, "twin.toml --methods united-paper --repeats 3");
        assert_within(&methods[0], "/state_rmse/median", 0.0, 0.15 * unit);
        assert_within(&methods[0], "/parameters/rate/rmse/median", 0.0, 0.2);
    }
}

#[test]
fn ensf_holds_unknown_parameters_and_says_so() {
    let methods = compare(&ramp(), "ramp.toml --methods ensf --set parameters.rate.mean=0.5 --repeats 1");
    assert_within(&methods[0], "/parameters/rate/mean", 0.5, 0.5);
    assert!(methods[0]["notices"].to_string().contains("holds `rate`"));
}

#[test]
fn members_that_overflow_are_replaced_and_counted() {
    let sandbox = ramp();
    sandbox.write("ramp.toml", RAMP.replace("= rate", "= sqrt(rate + 1)"));
    for method in compare(&sandbox, "ramp.toml --methods aug-enkf,letkf,united-paper --repeats 1") {
        assert!(method["runs"][0]["warnings"][0].as_str().unwrap().contains("overflowed"), "{method}");
    }
}
