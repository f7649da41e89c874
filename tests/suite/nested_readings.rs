//! Readings that are not normal, random draws and smoothing in models without fields, against exact answers.

use std::f64::consts::PI;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Binomial, Distribution, Poisson};
use unifilter::BackendKind;

use crate::common::{Sandbox, backends, filter, number};
use crate::exact::{Autoregression, Chain, Posterior, assert_moments, cells, ln_factorial, ln_normal, noise};
use crate::nested::run;

fn grid(low: f64, high: f64, count: u32) -> Vec<f64> {
    cells(low, high, count).map(|cell| cell.0).collect()
}

fn binomial(k: f64, n: f64, p: f64) -> f64 {
    if k > n {
        return 0.0;
    }
    (ln_factorial(n) - ln_factorial(k) - ln_factorial(n - k)).exp() * p.powf(k) * (1.0 - p).powf(n - k)
}

fn poisson(k: f64, mean: f64) -> f64 {
    (-mean - ln_factorial(k)).exp() * mean.powf(k)
}

fn table(readings: &[f64]) -> String {
    (1..).zip(readings).fold("time,y\n".into(), |text, (time, y)| format!("{text}{time},{y}\n"))
}

/// A hidden autoregression about an unknown `level`, read through a channel with these keys.
fn hidden(channel: &str) -> String {
    format!(
        r#"model.equations = "next x = level + 0.8 * (x - level)"
        state.x = {{ mean = 0, sd = 0.7, noise = 0.35 }}
        parameters.level = {{ mean = 0, sd = 1 }}
        observations.channels.y = {{ {channel} }}"#
    )
}

/// The posterior of its level, where `density(t, x)` is that of reading t.
fn exact_level(count: usize, density: impl Fn(usize, f64) -> f64) -> Posterior {
    let states = grid(-4.0, 5.0, 90);
    let densities: Vec<Vec<f64>> = (0..count).map(|t| states.iter().map(|&x| density(t, x)).collect()).collect();
    Posterior::of(cells(-1.0, 2.0, 50).map(|(level, cell)| {
        let chain = Chain::on_grid(&states, [0.0, 0.7], |x| level + 0.8 * (x - level), 0.35);
        (vec![level], cell + ln_normal(level, 0.0, 1.0) + chain.filter(count, |t, state| densities[t][state]).0)
    }))
}

fn hidden_states(count: usize, seed: u64) -> Vec<f64> {
    Autoregression { memory: 0.8, drive: 0.1, noise: 0.35, error: 0.0 }.simulate(count, seed)
}

#[test]
fn each_distribution_has_its_exact_posterior() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut draw = noise(2);
    let states = hidden_states(80, 3);
    let counts: Vec<f64> = states.iter().map(|x| Poisson::new(3.0 * x.exp()).unwrap().sample(&mut rng)).collect();
    let capped: Vec<f64> = counts.iter().map(|count| count.min(10.0)).collect();
    let mut wild: Vec<f64> = states.iter().map(|x| x + 0.3 * draw()).collect();
    wild[20] += 3.0;
    wild[50] -= 40.0;
    let returns: Vec<f64> = states.iter().map(|x| (x / 2.0).exp() * draw()).collect();
    type Density = fn(f64, f64) -> f64;
    let cases: [(&str, &[f64], Density); 5] = [
        (r#"of = "3 * exp(x)", distribution = "poisson""#, &counts, |y, x| poisson(y, 3.0 * x.exp())),
        (r#"of = "3 * exp(x)", distribution = "negative-binomial", dispersion = 4"#, &counts, |y, x| {
            let success = 4.0 / (4.0 + 3.0 * x.exp());
            success * binomial(3.0, y + 3.0, success)
        }),
        (r#"of = "1 / (1 + exp(-x))", distribution = "binomial", trials = 10"#, &capped, |y, x| {
            binomial(y, 10.0, 1.0 / (1.0 + (-x).exp()))
        }),
        (r#"of = "x", distribution = "student", df = 3, sd = 0.3"#, &wild, |y, x| {
            6.0 * 3_f64.sqrt() / (0.3 * PI * (3.0 + ((y - x) / 0.3).powi(2)).powi(2))
        }),
        (r#"of = "0", sd = "exp(x / 2)""#, &returns, |y, x| ln_normal(y, 0.0, (x / 2.0).exp()).exp()),
    ];
    for (channel, readings, density) in cases {
        println!("{channel}");
        exact_level(80, |t, x| density(readings[t], x)).assert_matches(&run(
            &hidden(channel),
            BackendKind::Cpu,
            readings,
        ));
    }
}

#[test]
fn stochastic_volatility_has_its_exact_posterior() {
    let text = r#"
        model.equations = "next x = level + memory * (x - level)"
        state.x = { mean = "level", sd = "shock / sqrt(1 - memory^2)", noise = "shock" }
        parameters.level = { mean = 0, sd = 2 }
        parameters.memory = { distribution = "uniform", min = 0, max = 1 }
        parameters.shock = { distribution = "log-normal", median = 0.3, log_sd = 0.7 }
        observations.channels.y = { of = "0", sd = "exp(x / 2)" }"#;
    let mut draw = noise(9);
    let volatilities = Autoregression { memory: 0.9, drive: -0.1, noise: 0.5, error: 0.0 }.simulate(750, 10);
    let returns: Vec<f64> = volatilities.iter().map(|x| (x / 2.0).exp() * draw()).collect();
    let states = grid(-6.0, 4.0, 40);
    let densities: Vec<Vec<f64>> =
        returns.iter().map(|&y| states.iter().map(|x| ln_normal(y, 0.0, (x / 2.0).exp()).exp()).collect()).collect();
    let point = |[(level, first), (memory, second), (log_shock, third)]: [(f64, f64); 3]| {
        let shock = log_shock.exp();
        let start = [level, shock / (1.0 - memory * memory).sqrt()];
        let chain = Chain::on_grid(&states, start, |x| level + memory * (x - level), shock);
        let prior = first + second + third + ln_normal(level, 0.0, 2.0) + ln_normal(log_shock, 0.3_f64.ln(), 0.7);
        (vec![level, memory, shock], prior + chain.filter(750, |t, state| densities[t][state]).0)
    };
    let pairs = cells(-2.2, 0.2, 12).flat_map(|level| cells(0.72, 1.0, 14).map(move |memory| [level, memory]));
    let points = pairs.flat_map(|[level, memory]| cells(-1.4, -0.1, 12).map(move |shock| [level, memory, shock]));
    Posterior::of(points.map(point)).assert_matches(&run(text, BackendKind::Cpu, &returns));
}

/// With a known level and a cloud of a given size, the joint form takes them.
#[test]
fn censored_readings_count_as_their_tails() {
    let mut draw = noise(4);
    let readings: Vec<f64> = hidden_states(60, 5).iter().map(|x| x + 0.3 * draw()).collect();
    let beyond = |from: f64, to: f64, x: f64| {
        cells(from, to, 800).map(|(y, cell)| (cell + ln_normal(y, x, 0.3)).exp()).sum::<f64>()
    };
    let density = |t: usize, x: f64| match readings[t] {
        ..0.2 => beyond(-6.0, 0.2, x),
        1.0.. => beyond(1.0, 7.0, x),
        y => ln_normal(y, x, 0.3).exp(),
    };
    let estimates = |text: &str| {
        let mut ours = filter(text, BackendKind::Cpu);
        let read = |(time, &y): (i32, &f64)| {
            let batch = ours.batch(time.into());
            let batch = match y {
                ..0.2 => batch.below("y", None, 0.2),
                1.0.. => batch.above("y", None, 1.0),
                _ => batch.scalar("y", y),
            };
            ours.assimilate(&batch.build().unwrap()).unwrap()
        };
        (1..).zip(&readings).map(read).collect::<Vec<_>>()
    };
    let text = hidden(r#"of = "x", sd = 0.3"#);
    exact_level(60, density).assert_matches(&estimates(&text));

    let states = grid(-4.0, 5.0, 90);
    let chain = Chain::on_grid(&states, [0.0, 0.7], |x| 0.5 + 0.8 * (x - 0.5), 0.35);
    let (log_evidence, beliefs) = chain.filter(60, |t, state| density(t, states[state]));
    let known = text.replace("parameters.level = { mean = 0, sd = 1 }", "model.constants.level = 0.5");
    for text in [known.clone(), known + "\nfilter.members = 4000"] {
        let estimates = estimates(&text);
        Posterior { points: Vec::new(), log_evidence }.assert_matches(&estimates);
        for (estimate, belief) in estimates.iter().zip(&beliefs) {
            assert_moments("x", [estimate.mean[0], estimate.sd[0]], moments(&states, belief));
        }
    }
}

fn moments(values: &[f64], probabilities: &[f64]) -> [f64; 2] {
    let mean: f64 = values.iter().zip(probabilities).map(|(x, p)| x * p).sum();
    [mean, values.iter().zip(probabilities).map(|(x, p)| (x - mean).powi(2) * p).sum::<f64>().sqrt()]
}

/// The state hops between two wells, and readings of its square cannot say which: no normal filter can follow that.
#[test]
fn a_state_that_is_far_from_normal_gets_particle_filters() {
    let text = r#"
        model.equations = "next x = pull * tanh(2 * x)"
        state.x = { mean = 0, sd = 1, noise = 0.5 }
        parameters.pull = { mean = 1, sd = 0.3 }
        observations.channels.y = { of = "x^2", sd = 0.5 }"#;
    let mut draw = noise(6);
    let mut x = draw();
    let reading = |_| {
        x = 0.8 * (2.0 * x).tanh() + 0.5 * draw();
        x * x + 0.5 * draw()
    };
    let readings: Vec<f64> = (0..40).map(reading).collect();
    let states = grid(-4.0, 4.0, 120);
    let exact = Posterior::of(cells(0.0, 2.0, 40).map(|(pull, cell)| {
        let chain = Chain::on_grid(&states, [0.0, 1.0], |x| pull * (2.0 * x).tanh(), 0.5);
        let fit = chain.filter(40, |t, state| ln_normal(readings[t], states[state].powi(2), 0.5).exp()).0;
        (vec![pull], cell + ln_normal(pull, 1.0, 0.3) + fit)
    }));
    exact.assert_matches(&run(text, BackendKind::Cpu, &readings));
}

const PEOPLE: usize = 20;
const EPIDEMIC: &str = r#"
    model.equations = """
    infections = binomial(S, 1 - exp(-beta * I / 20))
    next S = S - infections
    next I = I + infections - binomial(I, 0.3)
    """
    state = { S = { mean = 18, sd = 0 }, I = { mean = 2, sd = 0 } }
    parameters.beta = { distribution = "log-normal", median = 1, log_sd = 0.6 }
    observations.channels.y = { of = "0.6", distribution = "binomial", trials = "I" }"#;

/// State number (PEOPLE + 1)·S + I.
fn epidemic(beta: f64) -> Chain {
    let moves = |state: usize| {
        let [s, i] = [state / (PEOPLE + 1), state % (PEOPLE + 1)];
        let chance = |k: usize, n: usize, p: f64| binomial(k as f64, n as f64, p);
        let risk = 1.0 - (-beta * i as f64 / 20.0).exp();
        let to = |new: usize, gone: usize| {
            ((PEOPLE + 1) * (s - new) + i + new - gone, chance(new, s, risk) * chance(gone, i, 0.3))
        };
        let outcomes = (0..=s).flat_map(|new| (0..=i).map(move |gone| (new, gone)));
        outcomes.filter(|_| s + i <= PEOPLE).map(|(new, gone)| to(new, gone)).collect()
    };
    let states = 0..(PEOPLE + 1) * (PEOPLE + 1);
    Chain {
        start: states.clone().map(|state| f64::from(state == (PEOPLE + 1) * 18 + 2)).collect(),
        moves: states.map(moves).collect(),
    }
}

#[test]
fn a_binomial_chain_of_small_counts_is_filtered_and_smoothed_exactly() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(7);
    let ill = [3, 5, 7, 9, 8, 8, 5, 4, 2, 2, 1, 0];
    let readings = ill.map(|ill| Binomial::new(ill, 0.6).unwrap().sample(&mut rng) as f64);
    let ill: Vec<f64> = (0..(PEOPLE + 1).pow(2)).map(|state| (state % (PEOPLE + 1)) as f64).collect();
    let density = |t: usize, state: usize| binomial(readings[t], ill[state], 0.6);
    let point = |(log, cell): (f64, f64)| {
        (vec![log.exp()], cell + ln_normal(log, 0.0, 0.6) + epidemic(log.exp()).filter(12, density).0)
    };
    let exact = Posterior::of(cells(-1.5, 1.7, 24).map(point));
    for backend in backends() {
        let text =
            if backend == BackendKind::Cpu { EPIDEMIC.into() } else { format!("{EPIDEMIC}\nfilter.particles = 400") };
        exact.assert_matches(&run(&text, backend, &readings));
    }

    let sandbox = Sandbox::new();
    sandbox.write("y.csv", table(&readings));
    sandbox.write("sir.toml", format!("{EPIDEMIC}\nobservations.file = 'y.csv'"));
    sandbox.run("run sir.toml --smooth all --out out").succeeds();
    let each: Vec<_> =
        exact.points.iter().map(|(beta, weight)| (epidemic(beta[0]).smooth(12, density), weight)).collect();
    for (t, found) in smoothed(&sandbox, "I").into_iter().enumerate() {
        let belief: Vec<f64> = (0..ill.len())
            .map(|state| each.iter().map(|(beliefs, weight)| *weight * beliefs[t][state]).sum())
            .collect();
        assert_moments(&format!("I at {t}"), found, moments(&ill, &belief));
    }
}

/// Each time's smoothed mean and sd of a variable.
fn smoothed(sandbox: &Sandbox, variable: &str) -> Vec<[f64; 2]> {
    let header: Vec<String> =
        sandbox.read("out/smoothed.csv").lines().next().unwrap().split(',').map(Into::into).collect();
    let columns = ["mean", "sd"].map(|name| header.iter().position(|column| column == name).unwrap());
    let rows = sandbox.rows("out/smoothed.csv").into_iter().filter(|row| row.contains(&variable.into()));
    let found: Vec<_> = rows.map(|row| columns.map(|column| number(&row[column]))).collect();
    assert!(!found.is_empty());
    found
}

#[test]
fn unknown_noise_is_in_the_smoothed_state_at_any_lag() {
    let model = Autoregression { memory: 1.0, drive: 0.0, noise: 0.3, error: 0.6 };
    let readings = model.simulate(40, 8);
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", table(&readings));
    let text = r#"
        model.equations = "next x = x"
        state.x = { mean = 0, sd = 1, noise = "wander" }
        parameters.wander = { distribution = "log-normal", median = 1, log_sd = 1 }
        parameters.error = { distribution = "uniform", min = 0, max = 2 }
        observations = { file = "y.csv", channels.y = { of = "x", sd = "error" } }"#;
    sandbox.write("level.toml", text);
    let with = |values: &[f64]| Autoregression { noise: values[0], error: values[1], ..model };
    let posterior = |readings: &[f64]| {
        let point = |(log, first): (f64, f64), (error, second): (f64, f64)| {
            let values = vec![log.exp(), error];
            let mass = first + second + ln_normal(log, 0.0, 1.0) + 0.5_f64.ln() + with(&values).filter(readings).0;
            (values, mass)
        };
        Posterior::of(cells(-4.0, 3.0, 40).flat_map(|log| cells(0.0, 2.0, 40).map(move |error| point(log, error))))
    };
    posterior(&readings).assert_matches(&run(&text.replace(r#"file = "y.csv", "#, ""), BackendKind::Cpu, &readings));
    for (flag, lag) in [("all", 40), ("3", 3)] {
        sandbox.run(&format!("run level.toml --smooth {flag} --out out --overwrite")).succeeds();
        for (t, found) in smoothed(&sandbox, "x").into_iter().enumerate() {
            let used = &readings[..(t + 1 + lag).min(40)];
            let exact = posterior(used);
            let state = |values: &[f64]| with(values).smooth(used)[t];
            let mean = exact.expected(|values| state(values)[0]);
            let sd = exact.expected(|values| state(values)[1] + (state(values)[0] - mean).powi(2)).sqrt();
            assert_moments(&format!("x at {t}, lag {flag}"), found, [mean, sd]);
        }
    }
}

#[test]
fn every_kind_of_inner_filter_resumes_byte_for_byte() {
    let counts = [2.0, 3.0, 5.0, 4.0, 6.0, 3.0, 4.0, 2.0, 1.0, 1.0];
    let poisson = hidden(r#"of = "3 * exp(x)", distribution = "poisson""#);
    let drifting = poisson.replace("mean = 0, sd = 1 }", "mean = 0, sd = 1, drift = 0.1 }");
    for text in [EPIDEMIC.into(), poisson.replace(", noise = 0.35", ""), drifting, poisson] {
        let sandbox = Sandbox::new();
        sandbox.write("model.toml", text + "\nobservations.file = 'y.csv'\nfilter.particles = 200");
        let run = |flags: &str| sandbox.run(&format!("run model.toml --smooth 2 --forecast 2 {flags}")).succeeds();
        sandbox.write("y.csv", table(&counts[..4]));
        run("--out out --threads 1");
        sandbox.write("y.csv", table(&counts));
        run("--resume out");
        run("--out whole");
        sandbox.assert_same("whole", "out", &["state.csv", "parameters.csv", "smoothed.csv", "forecast.csv"]);
    }
}
