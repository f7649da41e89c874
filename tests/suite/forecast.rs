//! Forecasts of the readings, against their exact distributions.

use crate::common::{Sandbox, number};

/// A level of 4 ± 0.3 that stays as it is, with these channels.
fn forecast(channels: &str, table: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    let model = "model.equations = 'next x = x'\nstate.x = { mean = 4, sd = 0.3 }\n";
    sandbox.write("level.toml", format!("{model}[observations.channels]\n{channels}"));
    sandbox.write("level.csv", table);
    let stderr = sandbox.run("run level.toml --obs level.csv --forecast 1 --out out").succeeds().stderr;
    (sandbox, stderr)
}

/// Checks a row's mean, sd and quantiles, each to a tenth of the sd.
#[track_caller]
fn assert_row(row: &[String], start: [&str; 3], expected: [f64; 4]) {
    assert_eq!(row[..3], start);
    let near = row[3..].iter().zip(expected).all(|(cell, value)| (number(cell) - value).abs() < 0.12 * expected[1]);
    assert!(near, "{row:?}, not {expected:?}");
}

#[test]
fn a_readings_forecast_has_its_noise_and_its_units() {
    let channels = "
        plain = { of = '2 * x', sd = 0.8 }
        logged = { of = 'x - 4', sd = 0.1, transform = 'log' }
        own = { of = 'x' }";
    let (sandbox, stderr) = forecast(channels, "time,channel,value,sd\n1,own,4,1000\n");
    assert!(sandbox.read("out/forecast-readings.csv").starts_with("time,channel,index,mean,sd,q05,q95\n"));
    let rows = sandbox.rows("out/forecast-readings.csv");
    assert_eq!(rows.len(), 2);
    assert_row(&rows[0], ["2", "plain", ""], [8.0, 1.0, 6.355, 9.645]);
    // A log-normal whose logarithm has variance 0.1.
    assert_row(&rows[1], ["2", "logged", ""], [1.051, 0.341, 0.594, 1.682]);
    assert!(stderr.contains("`own` are not forecast") && stderr.contains("`sd`"), "{stderr}");
    assert!(sandbox.read("out/report.html").contains("bar reading"));
}

#[test]
fn a_counts_forecast_has_its_own_spread_and_whole_quantiles() {
    let channels = "
        caught = { of = 'x / 4', distribution = 'poisson' }
        voted = { of = 'x / 8', distribution = 'binomial', trials = 10 }";
    let (sandbox, _) = forecast(channels, "time,caught,voted\n1,,\n");
    let rows = sandbox.rows("out/forecast-readings.csv");
    assert_row(&rows[0], ["2", "caught", ""], [1.0, 1.003, 0.0, 3.0]);
    assert_row(&rows[1], ["2", "voted", ""], [5.0, 1.621, 2.0, 8.0]);
}

#[test]
fn a_fields_readings_are_forecast_at_every_cell() {
    let sandbox = Sandbox::new();
    let text = "
        model.equations = 'next u[i] = u[i]'
        state.u = { size = 3, boundary = 'zero', mean = '10 * i', sd = 1e-3 }
        observations.channels = { slope = { of = 'u[i+1] - u[i]', sd = '1 + i' }, last = { of = 'u[2]', sd = 2 } }";
    sandbox.write("field.toml", text);
    sandbox.write("field.csv", "time,channel,value\n1,last,20\n");
    sandbox.run("run field.toml --obs field.csv --forecast 1 --out out").succeeds();
    let rows = sandbox.rows("out/forecast-readings.csv");
    let cells =
        [("slope", "0", 10.0, 1.0), ("slope", "1", 10.0, 2.0), ("slope", "2", -20.0, 3.0), ("last", "", 20.0, 2.0)];
    assert_eq!(rows.len(), cells.len());
    for (row, (name, index, mean, sd)) in rows.iter().zip(cells) {
        assert_row(row, ["2", name, index], [mean, sd, mean - 1.645 * sd, mean + 1.645 * sd]);
    }
}
