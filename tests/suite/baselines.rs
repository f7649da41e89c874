//! The four methods beside `united`, against exact answers and published figures.

use crate::common::{Sandbox, assert_within, compare};
use crate::kalman::Kalman;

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
    let mut now = 0.0;
    let mut exact = Kalman::new(&[0.0; 2], &[2.0, 1.0]);
    for (time, values) in READINGS {
        let span: f64 = time - now;
        exact.shake(&[0.0, 0.1 * span.sqrt()]);
        exact.map(|s| vec![s[0] + span * s[1], s[1]]);
        exact.shake(&[0.3 * span.sqrt()]);
        for (value, (h, sd)) in values.into_iter().zip([([1.0, 0.0], 1.0), ([1.0, 2.0], 0.5)]) {
            value.into_iter().for_each(|value| exact.read(&h, value, sd));
        }
        now = time;
    }
    [exact.mean[1], exact.sd(1), exact.log_likelihood]
}

fn ramp() -> Sandbox {
    let sandbox = Sandbox::new();
    let cell = |value: Option<f64>| value.map_or(String::new(), |value| value.to_string());
    let rows = READINGS.map(|(time, [a, b])| format!("{time},{},{}\n", cell(a), cell(b)));
    sandbox.write("readings.csv", format!("time,a,b\n{}", rows.concat()));
    sandbox.write("ramp.toml", RAMP);
    sandbox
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
