//! Priors of any family, priors that are tied together, and derived quantities, against exact posteriors.

use unifilter::{BackendKind, Experiment};

use crate::common::{RING, Sandbox, number};
use crate::exact::{Autoregression, Posterior, assert_moments, cells, ln_normal};
use crate::nested::run;

const READINGS: [f64; 3] = [0.9, 0.2, 0.7];

/// Reads `of` with an sd of 0.5.
fn experiment(of: &str, parameters: &str, more: &str) -> String {
    format!(
        "model.equations = 'next x = x'\n{more}\nstate.x = {{ mean = 0, sd = 0 }}\nparameters = {{ {parameters} }}\n\
         observations.channels.y = {{ of = '{of}', sd = 0.5 }}"
    )
}

fn fit(of: f64) -> f64 {
    READINGS.iter().map(|&y| ln_normal(y, of, 0.5)).sum()
}

/// From points with their log prior masses, up to a constant.
fn posterior(points: impl Iterator<Item = (Vec<f64>, f64)>, of: impl Fn(&[f64]) -> f64) -> Posterior {
    let prior = Posterior::of(points).points.into_iter();
    Posterior::of(prior.map(|(x, mass)| (x.clone(), mass.ln() + fit(of(&x)))))
}

#[test]
fn each_family_gives_the_posterior_that_quadrature_does() {
    type Case = (&'static str, [f64; 2], fn(f64) -> f64);
    let cases: [Case; 7] = [
        ("'log-uniform', min = 0.01, max = 5", [0.01, 5.0], |x| -x.ln()),
        ("'exponential', rate = 4", [0.0, 9.0], |x| -4.0 * x),
        ("'gamma', shape = 9, rate = 6, max = 1.2", [0.0, 1.2], |x| 8.0 * x.ln() - 6.0 * x),
        ("'beta', a = 2, b = 7", [0.0, 1.0], |x| x.ln() + 6.0 * (1.0 - x).ln()),
        ("'cauchy', location = 0, scale = 0.1, min = 0", [0.0, 40.0], |x| -(100.0 * x * x).ln_1p()),
        ("'cauchy', location = -1, scale = 0.2", [-40.0, 40.0], |x| -(25.0 * (x + 1.0).powi(2)).ln_1p()),
        ("'student', location = 2, scale = 0.3, df = 4", [-20.0, 20.0], |x| -2.5 * ((x - 2.0).powi(2) / 0.36).ln_1p()),
    ];
    for (prior, [low, high], density) in cases {
        let exact = posterior(cells(low, high, 20_000).map(|(x, _)| (vec![x], density(x))), |x| x[0]);
        let text = experiment("a", &format!("a = {{ distribution = {prior} }}"), "");
        exact.assert_matches(&run(&text, BackendKind::Cpu, &READINGS));
    }
}

#[test]
fn a_requirement_cuts_the_joint_prior_and_a_bound_that_reads_a_parameter_does_not() {
    let unit = "{ distribution = 'uniform', min = 0, max = 1 }";
    let triangle =
        || cells(0.0, 1.0, 200).flat_map(|(a, _)| cells(0.0, 1.0 - a, 200).map(move |(b, cell)| (a, b, cell)));
    let text = experiment("b - a", &format!("a = {unit}, b = {unit}"), "model.require = 'a + b < 1'");
    posterior(triangle().map(|(a, b, cell)| (vec![a, b], cell)), |x| x[1] - x[0]).assert_matches(&run(
        &text,
        BackendKind::Cpu,
        &READINGS,
    ));
    let text =
        experiment("a - b", &format!("b = {{ distribution = 'uniform', min = 0, max = '1 - a' }}, a = {unit}"), "");
    posterior(triangle().map(|(a, b, _)| (vec![b, a], 0.0)), |x| x[1] - x[0]).assert_matches(&run(
        &text,
        BackendKind::Cpu,
        &READINGS,
    ));
}

/// Rubin's (1981) eight schools. Given mu and tau, each effect integrates out.
#[test]
fn a_vector_under_a_hierarchical_prior_has_the_exact_posterior() {
    let schools = [(28, 15), (8, 10), (-3, 16), (7, 11), (-1, 9), (1, 11), (18, 10), (12, 18)];
    let sandbox = Sandbox::new();
    let rows = (0..).zip(schools).map(|(n, (y, error))| format!("{n},{y},{error}\n"));
    sandbox.write("y.csv", format!("time,y,error\n{}", rows.collect::<String>()));
    sandbox.write(
        "e.toml",
        "model = { equations = 'next x = x', inputs = ['error'] }\nstate.x = { mean = 0, sd = 0 }\n\
         parameters.theta = { size = 8, mean = 'mu', sd = 'tau' }\nparameters.mu = { mean = 0, sd = 5 }\n\
         parameters.tau = { distribution = 'cauchy', location = 0, scale = 5, min = 0 }\n\
         derived = { average = 'mean(theta)', again = 'sum(theta[k], k) / 8' }\n\
         observations = { file = 'y.csv', channels.y = { of = 'theta[t]', sd = 'error' } }",
    );
    let summary = sandbox.run("run e.toml --backend cpu --json").json();
    let point = |(mu, along): (f64, f64), (tau, across): (f64, f64)| {
        let fit: f64 = schools.iter().map(|&(y, error)| ln_normal(y.into(), mu, tau.hypot(error.into()))).sum();
        let prior = ln_normal(mu, 0.0, 5.0) + (0.4 / std::f64::consts::PI / (1.0 + tau * tau / 25.0)).ln();
        let shrink = tau * tau / (tau * tau + 225.0);
        (vec![mu, tau, mu + shrink * (28.0 - mu), 225.0 * shrink], along + across + prior + fit)
    };
    let exact =
        Posterior::of(cells(-20.0, 30.0, 200).flat_map(|mu| cells(0.0, 60.0, 600).map(move |tau| point(mu, tau))));
    for (n, name) in ["mu", "tau", "theta[0]"].into_iter().enumerate() {
        let mean = exact.expected(|x| x[n]);
        let variance = exact.expected(|x| (x[n] - mean).powi(2) + if n == 2 { x[3] } else { 0.0 });
        let found = ["mean", "sd"].map(|key| summary["parameters"][name][key].as_f64().unwrap());
        assert_moments(name, found, [mean, variance.sqrt()]);
    }
    assert!((summary["log_likelihood"].as_f64().unwrap() - exact.log_evidence).abs() < 0.1, "{summary}");
    assert_eq!(summary["derived"]["average"], summary["derived"]["again"]);
}

#[test]
fn what_cannot_be_taken_is_refused_by_name() {
    let two = "a = { mean = 0, sd = 1 }, b = { mean = 0, sd = 1 }";
    for (text, words) in [
        (experiment("a", "a = { mean = 'b', sd = 1 }, b = { mean = 'a', sd = 1 }", ""), "depend on themselves"),
        (experiment("a", "a = { mean = 'x', sd = 1 }", ""), "only constants and parameters"),
        (experiment("a[2]", "a = { size = 2, mean = 0, sd = 1 }", ""), "from 0 to 1"),
        (experiment("a", "a = { distribution = 'gamma', shape = 0, rate = 1 }", ""), "a.shape` is 0"),
        (experiment("a", "a = { distribution = 'beta', a = 1, b = 1, min = 2 }", ""), "some of the prior"),
        (experiment("a", two, "model.require = 'a > 9'"), "under 0.1%"),
        (experiment("a", two, "derived.a = 'b'"), "already a parameter"),
        (format!("derived.twice = '2 * x[i]'\n{RING}"), "one number"),
    ] {
        let error = Experiment::from_toml(&text).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.run("run ring.toml --set model.require=F>0").fails(2, &["`model.require`", "field"]);
    sandbox.run("run ring.toml --set parameters.F={distribution='exponential',rate=1}").fails(2, &["prior of `F`"]);
    sandbox.run("run seir --set model.require=1>0 --set filter.method=letkf").fails(2, &["`letkf`", "united"]);
}

#[test]
fn derived_quantities_are_in_every_output_with_their_exact_moments() {
    let model = Autoregression { memory: 0.6, drive: 0.0, noise: 0.4, error: 0.3 };
    let readings = model.simulate(6, 1);
    let sandbox = Sandbox::new();
    let rows: Vec<String> = (1..).zip(&readings).map(|(t, y)| format!("{t},{y}\n")).collect();
    sandbox.write("y.csv", format!("time,y\n{}", rows.concat()));
    sandbox.write("first.csv", format!("time,y\n{}", rows[..3].concat()));
    sandbox.write(
        "e.toml",
        "model.equations = 'next x = 0.6 * x'\nstate.x = { mean = 0, sd = 1, noise = 0.4 }\n\
         parameters.rate = { distribution = 'gamma', shape = 12, rate = 2 }\n\
         derived = { life = '1 / rate', size = 'exp(x)' }\n\
         observations = { file = 'y.csv', channels.y = { of = 'x', sd = 0.3 } }",
    );
    let flags = "e.toml --backend cpu --smooth all --forecast 1";
    let summary = sandbox.run(&format!("run {flags} --out all --json")).json();
    let life = ["mean", "sd"].map(|key| summary["derived"]["life"][key].as_f64().unwrap());
    assert_moments("life", life, [2.0 / 11.0, 2.0 / 11.0 / 10_f64.sqrt()]);
    assert_eq!(sandbox.rows("all/parameters.csv").iter().filter(|row| row[1] == "life").count(), 6);
    assert!(
        sandbox.rows("all/posterior.csv").iter().all(|row| (number(&row[0]) * number(&row[1]) - 1.0).abs() < 1e-12)
    );
    assert!(summary["state"]["size"].is_object() && sandbox.read("all/report.html").contains("Derived quantities"));

    let filtered = model.filter(&readings).1;
    let ahead = vec![[0.6 * filtered[5][0], 0.36 * filtered[5][1] + 0.16]];
    for (file, exact) in [("state", filtered), ("smoothed", model.smooth(&readings)), ("forecast", ahead)] {
        let mut rows = sandbox.rows(&format!("all/{file}.csv"));
        rows.retain(|row| row[1] == "size");
        assert_eq!(rows.len(), exact.len());
        for (row, [centre, variance]) in rows.iter().zip(exact) {
            let mean = (centre + variance / 2.0).exp();
            assert_moments(file, [number(&row[3]), number(&row[4])], [mean, mean * variance.exp_m1().sqrt()]);
        }
    }
    sandbox.run(&format!("run {flags} --out parts --obs first.csv")).succeeds();
    sandbox.run(&format!("run {flags} --resume parts")).succeeds();
    sandbox.assert_same_results("all", "parts");
}

#[test]
fn a_derived_sum_of_a_field_is_the_sum_of_its_means() {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", format!("derived = {{ level = 'mean(x)', twice = '2 * F' }}\n{RING}"));
    let summary = sandbox.run("run e.toml --backend cpu --out r --json").json();
    let at = |pointer: &str| summary.pointer(pointer).unwrap().as_f64().unwrap();
    assert!((at("/state/level/mean") - at("/state/x/mean")).abs() < 0.5 * at("/state/level/sd"), "{summary}");
    assert!((at("/derived/twice/sd") / at("/parameters/F/sd") - 2.0).abs() < 1e-9);
}
