//! Many subjects, each with its own times, against exact posteriors.

use std::fmt::Write;

use serde_json::Value;

use crate::common::{Sandbox, number};
use crate::exact::{Autoregression, Posterior, assert_moments, cells, ln_normal, noise};

const TABLE: &str = "observations = { file = 'y.csv', subject = 'ID', channels.y";

/// Each subject's times and readings, as a table.
fn table(subjects: &[Vec<[f64; 2]>]) -> String {
    let mut text = "ID,time,y\n".to_owned();
    for (n, own) in subjects.iter().enumerate() {
        own.iter().for_each(|[time, y]| writeln!(text, "s{n},{time},{y}").unwrap());
    }
    text
}

/// The first parameter within 0.15 sd and 12%, and the evidence within four of its stated errors.
#[track_caller]
fn assert_exact(summary: &Value, exact: &Posterior) {
    let found = summary["parameters"].as_object().unwrap().values().next().unwrap();
    let [mean, sd] = ["mean", "sd"].map(|field| found[field].as_f64().unwrap());
    let centre = exact.expected(|values| values[0]);
    let width = exact.expected(|values| (values[0] - centre).powi(2)).sqrt();
    assert!((mean - centre).abs() < 0.15 * width && (sd / width - 1.0).abs() < 0.12, "{found}, not {centre} ± {width}");
    let [evidence, error] = ["log_likelihood", "log_likelihood_error"].map(|field| summary[field].as_f64().unwrap());
    assert!(
        error < 0.15 && (evidence - exact.log_evidence).abs() < 4.0 * error,
        "{evidence} ± {error}, not {}",
        exact.log_evidence
    );
    assert_eq!(summary["trusted"], true, "{summary}");
}

/// The mean and sd of a variable in the last row of a file that has it at a time.
fn belief(sandbox: &Sandbox, file: &str, time: f64, variable: &str) -> [f64; 2] {
    let row = sandbox.rows(file).into_iter().rfind(|row| row[1] == variable && number(&row[0]) == time).unwrap();
    [number(&row[3]), number(&row[4])]
}

/// One sharp reading of two random effects leaves a thin, curved ridge, and a normal filter would be biased.
#[test]
fn curved_subjects_with_random_effects_have_the_exact_posterior() {
    let mut z = noise(1);
    let level = |[rate, volume]: [f64; 2], time: f64| (-rate.exp() * time - volume).exp();
    let subject = |n: u32| {
        let effects = [-1.0 + 0.5 * z(), 0.3 * z()];
        let times = (0..1 + n % 2).map(|k| 1.0 + f64::from(n) / 16.0 + 2.0 * f64::from(k));
        times.map(|time| [time, level(effects, time) + 0.02 * z()]).collect()
    };
    let subjects: Vec<Vec<_>> = (0..20).map(subject).collect();
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", table(&subjects));
    sandbox.write(
        "e.toml",
        format!(
            "model.equations = 'dx/dt = -exp(rate) * x; drate/dt = 0; dvolume/dt = 0'\nparameters.mu = {{ mean = 0, sd = 1 }}\n\
             state = {{ x = {{ mean = 1, sd = 0 }}, rate = {{ mean = 'mu', sd = 0.5 }}, volume = {{ mean = 0, sd = 0.3 }} }}\n\
             derived.level = 'x / exp(volume)'\n{TABLE} = {{ of = 'x / exp(volume)', sd = 0.02 }} }}"
        ),
    );
    // Each subject's likelihood of its rate, with the volume summed out.
    let rates = cells(-5.0, 2.0, 350);
    let of_rate = |own: &Vec<[f64; 2]>, rate: f64| {
        let fit = |volume| own.iter().map(|&[time, y]| ln_normal(y, level([rate, volume], time), 0.02)).sum::<f64>();
        cells(-1.6, 1.6, 320)
            .map(|(volume, cell)| (cell + ln_normal(volume, 0.0, 0.3) + fit(volume)).exp())
            .sum::<f64>()
    };
    let likelihoods: Vec<Vec<f64>> =
        subjects.iter().map(|own| rates.clone().map(|rate| of_rate(own, rate.0)).collect()).collect();
    let given = |mu: f64, n: usize| {
        Posterior::of(
            rates
                .clone()
                .zip(&likelihoods[n])
                .map(|((rate, cell), own)| (vec![rate], cell + ln_normal(rate, mu, 0.5) + own.ln())),
        )
    };
    let fit = |mu| (0..subjects.len()).map(|n| given(mu, n).log_evidence).sum::<f64>();
    let exact =
        Posterior::of(cells(-2.0, 0.0, 100).map(|(mu, cell)| (vec![mu], cell + ln_normal(mu, 0.0, 1.0) + fit(mu))));

    let summary = sandbox.run("run e.toml --backend cpu --json --out out --smooth all --forecast 1").json();
    assert_exact(&summary, &exact);
    for n in [0, 7] {
        let [mean, square] =
            [1, 2].map(|power| exact.expected(|mu| given(mu[0], n).expected(|rate| rate[0].powi(power))));
        let exact = [mean, (square - mean * mean).sqrt()];
        let name = format!("rate[s{n}]");
        let at_end = |state: &Value| ["mean", "sd"].map(|field| state[&name][field].as_f64().unwrap());
        assert_moments(&name, at_end(&summary["state"]), exact);
        assert_moments(&name, at_end(&summary["forecast"]["state"]), exact);
        assert_moments(&name, belief(&sandbox, "out/smoothed.csv", 1.0, &name), exact);
    }
    let [level, sd] = belief(&sandbox, "out/state.csv", 1.0, "level[s0]");
    assert!((level - subjects[0][0][1]).abs() < 0.01 && (sd - 0.02).abs() < 0.003, "{level} ± {sd}");
}

/// Readings of x² leave each subject's x two peaks, and every second one is censored.
#[test]
fn effects_with_two_peaks_and_censored_readings_are_integrated() {
    let mut z = noise(2);
    let readings: Vec<f64> = (0..24).map(|_| (0.6 + z()).powi(2) + 0.2 * z()).collect();
    let cell =
        |(n, y): (usize, &f64)| format!("s{n},{},{}\n", n + 1, if *y < 0.3 { "<0.3".into() } else { y.to_string() });
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", "ID,time,y\n".to_owned() + &readings.iter().enumerate().map(cell).collect::<String>());
    let model =
        "model.equations = 'next x = x'\nstate.x = { mean = 'mu', sd = 1 }\nparameters.mu = { mean = 0.5, sd = 0.5 }";
    sandbox.write("e.toml", format!("{model}\n{TABLE} = {{ of = 'x^2', sd = 0.2 }} }}"));
    let xs = cells(-6.0, 6.0, 800);
    let below =
        |x: f64| cells(-1.5, 0.3, 180).map(|(y, cell)| (cell + ln_normal(y, x * x, 0.2)).exp()).sum::<f64>().ln();
    let belows: Vec<f64> = xs.clone().map(|x| below(x.0)).collect();
    let of_reading = |mu: f64, y: f64| {
        let density = |x: f64, below: f64| if y < 0.3 { below } else { ln_normal(y, x * x, 0.2) };
        xs.clone()
            .zip(&belows)
            .map(|((x, cell), &below)| (cell + ln_normal(x, mu, 1.0) + density(x, below)).exp())
            .sum::<f64>()
            .ln()
    };
    let fit = |mu| readings.iter().map(|&y| of_reading(mu, y)).sum::<f64>();
    let exact =
        Posterior::of(cells(-2.0, 2.0, 160).map(|(mu, cell)| (vec![mu], cell + ln_normal(mu, 0.5, 0.5) + fit(mu))));
    assert_exact(&sandbox.run("run e.toml --backend cpu --json").json(), &exact);
}

#[test]
fn noisy_linear_subjects_are_filtered_smoothed_and_resumed_exactly() {
    let model = |drive| Autoregression { memory: 0.7, drive, noise: 0.5, error: 0.4 };
    let series: Vec<Vec<f64>> = (0..18).map(|n| model(0.3).simulate(3 + n % 4, n as u64)).collect();
    let timed = |own: &Vec<f64>| (1..).zip(own).map(|(time, &y)| [f64::from(time), y]).collect::<Vec<_>>();
    let subjects: Vec<_> = series.iter().map(timed).collect();
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", table(&subjects));
    sandbox.write("first.csv", table(&subjects.iter().map(|own| own[..3].to_vec()).collect::<Vec<_>>()));
    let text = "model.equations = 'next x = 0.7 * x + drive'\nstate.x = { mean = 0, sd = 1, noise = 0.5 }\n\
        parameters.drive = { mean = 0, sd = 1 }";
    sandbox.write("e.toml", format!("{text}\n{TABLE} = {{ of = 'x', sd = 0.4 }} }}"));
    let fit = |drive| series.iter().map(|own| model(drive).filter(own).0).sum::<f64>();
    let exact = Posterior::of(
        cells(-1.0, 1.0, 200).map(|(drive, cell)| (vec![drive], cell + ln_normal(drive, 0.0, 1.0) + fit(drive))),
    );
    assert_exact(&sandbox.run("run e.toml --backend cpu --json --out whole --smooth all").json(), &exact);
    let drive = exact.expected(|values| values[0]);
    let [found, [mean, variance]] =
        [belief(&sandbox, "whole/smoothed.csv", 2.0, "x[s3]"), model(drive).smooth(&series[3])[1]];
    assert!((found[0] - mean).abs() < 0.01 && (found[1] - variance.sqrt()).abs() < 0.01, "{found:?}");

    sandbox.run("run e.toml --backend cpu --obs first.csv --out parts --smooth all").succeeds();
    sandbox.run("run e.toml --backend cpu --resume parts --smooth all").succeeds();
    sandbox.assert_same("whole", "parts", &["state.csv", "parameters.csv", "smoothed.csv", "report.html"]);
}

/// Each has its own dose and its own time, so the whole model has 1,200 jumps of 2,400 variables.
#[test]
fn over_a_thousand_subjects_run_where_the_model_allows_it() {
    let mut z = noise(3);
    let mut rows = "ID,time,dose,y\n".to_owned();
    let mut total = 0.0;
    for n in 0..1200 {
        let (dose, miss) = (1.0 + f64::from(n) / 1000.0, 2.0 + 1.25_f64.sqrt() * z());
        total += miss;
        writeln!(rows, "{n},{dose},{dose},\n{n},{},,{}", dose + 2.0, dose + miss).unwrap();
    }
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", rows);
    let text = "model.equations = 'da/dt = 0; db/dt = 0'\nstate = { a = { mean = 0, sd = 0 }, b = { mean = 'mu', sd = 1 } }\n\
        parameters.mu = { mean = 0, sd = 100 }\nevents = [{ file = 'y.csv', add.a = 'dose' }]\nfilter.particles = 256";
    sandbox.write("e.toml", format!("{text}\n{TABLE} = {{ of = 'a + b', sd = 0.5 }} }}"));
    let summary = sandbox.run("run e.toml --backend cpu --json --out out").json();
    let found = ["mean", "sd"].map(|field| summary["parameters"]["mu"][field].as_f64().unwrap());
    assert_moments("mu", found, [total / 1200.0, (1.25_f64 / 1200.0).sqrt()]);
    assert_eq!(sandbox.rows("out/state.csv").len(), 2400);
    assert!((summary["state"]["a[1199]"]["mean"].as_f64().unwrap() - 2.199).abs() < 1e-9);
    for change in ["filter.method=aug-enkf", "parameters.mu.drift=0.1"] {
        sandbox.run(&format!("check e.toml --set {change}")).fails(2, &["1200 subjects", "Only `united`"]);
    }
}

/// The logarithm of an exponential hides that the model is linear, so its five effects take random nodes.
#[test]
fn many_effects_are_integrated_too() {
    let mut z = noise(4);
    let subjects: Vec<Vec<[f64; 2]>> = (1..=8).map(|n| vec![[f64::from(n), 1.0 + 1.5_f64.sqrt() * z()]]).collect();
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", table(&subjects));
    let names = ["a", "b", "c", "d", "e"];
    let equations = names.map(|name| format!("next {name} = {name}")).join("; ");
    let state = names.map(|name| format!("state.{name} = {{ mean = 'mu / 5', sd = 0.5 }}\n")).concat();
    let channel = "{ of = 'log(exp(a + b) * exp(c + d + e))', sd = 0.5 }";
    sandbox.write(
        "e.toml",
        format!(
            "model.equations = '{equations}'\n{state}parameters.mu = {{ mean = 0, sd = 2 }}\n{TABLE} = {channel} }}"
        ),
    );
    let fit = |mu| subjects.iter().map(|own| ln_normal(own[0][1], mu, 1.5_f64.sqrt())).sum::<f64>();
    let exact =
        Posterior::of(cells(-3.0, 5.0, 400).map(|(mu, cell)| (vec![mu], cell + ln_normal(mu, 0.0, 2.0) + fit(mu))));
    assert_exact(&sandbox.run("run e.toml --backend cpu --json").json(), &exact);
}

/// A run goes on in the form that it began in, though the whole table would take the other.
#[test]
fn long_records_are_filtered_as_one_model() {
    let model = Autoregression { memory: 0.7, drive: 0.0, noise: 0.5, error: 0.4 };
    let series: Vec<Vec<f64>> = (0..17).map(|n| model.simulate(110, n)).collect();
    let timed = |count: usize| {
        series
            .iter()
            .map(|own| (1..).zip(&own[..count]).map(|(time, &y)| [f64::from(time), y]).collect())
            .collect::<Vec<_>>()
    };
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", table(&timed(110)));
    sandbox.write("first.csv", table(&timed(100)));
    let text = "model.equations = 'next x = 0.7 * x'\nstate.x = { mean = 0, sd = 1, noise = 0.5 }";
    sandbox.write("e.toml", format!("{text}\n{TABLE} = {{ of = 'x', sd = 0.4 }} }}"));
    sandbox.run("run e.toml --backend cpu --obs first.csv --out parts").succeeds();
    let exact: f64 = series.iter().map(|own| model.filter(own).0).sum();
    for (flag, folder, is_population) in [("--resume", "parts", true), ("--out", "whole", false)] {
        let summary = sandbox.run(&format!("run e.toml --backend cpu --json {flag} {folder}")).json();
        assert!((summary["log_likelihood"].as_f64().unwrap() - exact).abs() < 1e-6);
        let checkpoint = std::fs::read(sandbox.path(&format!("{folder}/checkpoint.bin"))).unwrap();
        assert_eq!(String::from_utf8_lossy(&checkpoint).contains("visits.subjects"), is_population);
    }
}
