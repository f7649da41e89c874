//! Exact readings, the gamma, the beta-binomial and densities that are written out, against exact posteriors.

use unifilter::BackendKind;

use crate::common::{RING, Sandbox, backends};
use crate::exact::{Autoregression, Posterior, cells, ln_factorial, ln_normal};
use crate::nested::run;

#[test]
fn exact_readings_have_the_likelihood_of_the_states_own_steps() {
    let model = Autoregression { memory: 0.6, drive: 0.8, noise: 0.4, error: 0.0 };
    let readings = model.simulate(20, 1);
    let text = "model.equations = 'next x = 0.6 * x + b'\nstate.x = { mean = 0, sd = 1, noise = 0.4 }\n\
        parameters.b = { mean = 0, sd = 1 }\nobservations.channels.y = { of = 'x', sd = 0 }";
    let point = |(drive, cell)| {
        (vec![drive], cell + ln_normal(drive, 0.0, 1.0) + Autoregression { drive, ..model }.filter(&readings).0)
    };
    let estimates = run(text, BackendKind::Cpu, &readings);
    Posterior::of(cells(-1.0, 3.0, 400).map(point)).assert_matches(&estimates);
    assert!((estimates[19].mean[0] - readings[19]).abs() + estimates[19].sd[0] < 1e-6);

    let sandbox = Sandbox::new();
    sandbox.write("e.toml", format!("twin = {{ cycles = 3, interval = 1, parameters.b = 1 }}\n{text}"));
    sandbox.run("run e.toml --backend cpu --smooth all --forecast 1").succeeds();
    sandbox.run("run e.toml --set observations.channels.y.of=exp(x)").fails(2, &["not linear"]);
    sandbox.run("run e.toml --set observations.channels.y.of=b").fails(2, &["parameters alone"]);
    sandbox.run("run e.toml --set filter.method=letkf").fails(2, &["an `sd` of 0"]);
}

/// Each is read through a parameter, and through a state with noise, where the first reading tells of its start.
#[test]
fn gamma_and_beta_binomial_readings_give_the_posterior_that_quadrature_does() {
    fn ln_rising(a: f64, n: f64) -> f64 {
        (0..n as u32).map(|k| (a + f64::from(k)).ln()).sum()
    }
    let gamma = |y: f64, x: f64| 3.0 * (3.0 * y / x.exp()).ln() - 3.0 * y / x.exp() - (2.0 * y).ln();
    let beta_binomial = |y: f64, x: f64| {
        let a = 6.0 / (1.0 + (-x).exp());
        let ways = ln_factorial(20.0) - ln_factorial(y) - ln_factorial(20.0 - y);
        ways + ln_rising(a, y) + ln_rising(6.0 - a, 20.0 - y) - ln_rising(6.0, 20.0)
    };
    type Case = (&'static str, fn(f64, f64) -> f64);
    let cases: [Case; 3] = [
        ("of = 'exp(x)', distribution = 'gamma', shape = 3", gamma),
        ("log_density = '3 * log(3 * value / exp(x)) - 3 * value / exp(x) - log(value) - lgamma(3)'", gamma),
        ("of = '1 / (1 + exp(-x))', distribution = 'beta-binomial', trials = 20, dispersion = 6", beta_binomial),
    ];
    for (channel, density) in cases {
        let exact = |readings: &[f64]| {
            let fit = |x: f64| readings.iter().map(|&y| density(y, x)).sum::<f64>();
            Posterior::of(cells(-6.0, 6.0, 600).map(|(x, cell)| (vec![x], cell + ln_normal(x, 0.0, 1.0) + fit(x))))
        };
        let channel = format!("observations.channels.y = {{ {channel} }}");
        let text = format!("parameters.x = {{ mean = 0, sd = 1 }}\n{channel}");
        exact(&[3.0, 1.0, 7.0]).assert_matches(&run(&text, BackendKind::Cpu, &[3.0, 1.0, 7.0]));

        let text = format!("model.equations = 'next x = 0'\nstate.x = {{ mean = 0, sd = 0, noise = 1 }}\n{channel}");
        let (found, exact) = (&run(&text, BackendKind::Cpu, &[3.0])[0], exact(&[3.0]));
        let misses = [found.mean[0] - exact.expected(|x| x[0]), found.log_likelihood - exact.log_evidence];
        assert!(misses.iter().all(|miss| miss.abs() < 0.03), "{channel}: {misses:?}");
    }
}

#[test]
fn lgamma_and_erf_have_their_known_values() {
    let half = std::f64::consts::PI.sqrt().ln();
    let cases = [
        ("lgamma", 0.5, half),
        ("lgamma", 31.0, ln_factorial(30.0)),
        ("erf", 0.3, 0.328_626_759_5),
        ("erf", -1.0, -0.842_700_792_9),
    ];
    for backend in backends() {
        for (function, x, exact) in cases {
            let text = format!(
                "model.equations = 'next x = {function}(x)'\nstate.x = {{ mean = {x}, sd = 0 }}\n\
                 observations.channels.y = {{ of = 'x', sd = 1 }}"
            );
            assert!((run(&text, backend, &[0.0])[0].mean[0] - exact).abs() < 2e-7, "{function}({x}) on {backend:?}");
        }
    }
}

#[test]
fn a_field_takes_gamma_readings_and_refuses_those_with_no_tails() {
    let sandbox = Sandbox::new();
    let with = |channel: &str| sandbox.write("e.toml", RING.replace("of = \"x[i]\", sd = 0.3", channel));
    with("of = 'exp(x[i])', distribution = 'gamma', shape = 10");
    let summary = sandbox.run("run e.toml --backend cpu --json").json();
    let ratio = summary["state_rmse"].as_f64().unwrap() / summary["state_spread"].as_f64().unwrap();
    assert!((0.7..1.4).contains(&ratio) && summary["trusted"] == true, "{summary}");
    with("of = 'tanh(x[i])^2', distribution = 'beta-binomial', trials = 5, dispersion = 3");
    sandbox.run("run e.toml").fails(2, &["beta-binomial"]);
}
