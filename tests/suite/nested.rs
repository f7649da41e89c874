//! Static parameters in models without fields, against exact posteriors.

use std::f64::consts::{LN_2, TAU};

use unifilter::{BackendKind, Estimate};

use crate::common::{Sandbox, assert_within, backends, filter};
use crate::exact::{Autoregression, Posterior, cells, ln_normal, noise};

const SERIES: Autoregression = Autoregression { memory: 0.6, drive: 0.8, noise: 0.4, error: 0.3 };

/// Reads `y` at the times 1, 2 and so on.
pub fn run(text: &str, backend: BackendKind, readings: &[f64]) -> Vec<Estimate> {
    let mut ours = filter(text, backend);
    let read =
        |(time, &y): (i32, &f64)| ours.assimilate(&ours.batch(time.into()).scalar("y", y).build().unwrap()).unwrap();
    (1..).zip(readings).map(read).collect()
}

fn autoregression(drive: &str, parameters: &str, error: f64) -> String {
    format!(
        r#"model.equations = "next x = 0.6 * x + {drive}"
        state.x = {{ mean = 0, sd = 1, noise = 0.4 }}
        parameters = {{ {parameters} }}
        observations.channels.y = {{ of = "x", sd = {error:e} }}"#
    )
}

/// The log-likelihood of a drive, which is a parabola.
fn parabola(model: Autoregression, readings: &[f64]) -> impl Fn(f64) -> f64 + Copy + use<> {
    let [below, at, above] = [-1.0, 0.0, 1.0].map(|drive| Autoregression { drive, ..model }.filter(readings).0);
    move |drive| at + drive * (above - below) / 2.0 + drive * drive * (above + below - 2.0 * at) / 2.0
}

#[test]
fn the_error_does_not_grow_with_the_readings() {
    let readings = SERIES.simulate(4000, 1);
    let estimates = run(&autoregression("b", "b = { mean = 0, sd = 1 }", 0.3), BackendKind::Cpu, &readings);
    for count in [40, 400, 4000] {
        let fit = parabola(SERIES, &readings[..count]);
        let points = cells(0.0, 2.0, 4000).map(|(b, cell)| (vec![b], cell + ln_normal(b, 0.0, 1.0) + fit(b)));
        Posterior::of(points).assert_matches(&estimates[..count]);
    }
}

#[test]
fn straight_and_curved_ridges_keep_their_length() {
    let readings = SERIES.simulate(1500, 2);
    let fit = parabola(SERIES, &readings);
    let priors = "a = { mean = 1, sd = 0.7 }, b = { mean = 0.5, sd = 1 }";
    // The grid is over a and the drive, from which b follows.
    type Partner = fn(f64, f64) -> [f64; 2];
    let partners: [(&str, Partner); 2] =
        [("a + b", |a, drive| [drive - a, 1.0]), ("a * b", |a, drive| [drive / a, 1.0 / a.abs()])];
    for (drive, partner) in partners {
        let point = |(a, along): (f64, f64), (drive, across): (f64, f64)| {
            let [b, slope] = partner(a, drive);
            (vec![a, b], along + across + slope.ln() + ln_normal(a, 1.0, 0.7) + ln_normal(b, 0.5, 1.0) + fit(drive))
        };
        let points = cells(-4.0, 5.0, 900).flat_map(|a| cells(0.7, 0.9, 60).map(move |drive| point(a, drive)));
        Posterior::of(points).assert_matches(&run(&autoregression(drive, priors, 0.3), BackendKind::Cpu, &readings));
    }
}

#[test]
fn two_peaks_keep_their_weights_on_every_backend() {
    let readings = SERIES.simulate(60, 3);
    let fit = parabola(SERIES, &readings);
    let exact =
        Posterior::of(cells(-2.0, 2.0, 2000).map(|(a, cell)| (vec![a], cell + ln_normal(a, 0.4, 1.0) + fit(a * a))));
    for backend in backends() {
        exact.assert_matches(&run(&autoregression("a^2", "a = { mean = 0.4, sd = 1 }", 0.3), backend, &readings));
    }
}

#[test]
fn a_posterior_leans_on_its_bound() {
    let model = Autoregression { drive: -0.03, ..SERIES };
    let readings = model.simulate(800, 4);
    let fit = parabola(model, &readings);
    let points = cells(0.0, 0.1, 2000).map(|(b, cell)| (vec![b], cell + LN_2 + ln_normal(b, 0.0, 1.0) + fit(b)));
    let text = autoregression("b", "b = { mean = 0, sd = 1, min = 0 }", 0.3);
    Posterior::of(points).assert_matches(&run(&text, BackendKind::Cpu, &readings));
}

#[test]
fn readings_that_are_all_but_exact_have_their_evidence_on_every_backend() {
    let model = Autoregression { error: 1e-10, ..SERIES };
    let readings = model.simulate(25, 5);
    let fit = parabola(model, &readings);
    let exact = Posterior::of(cells(0.0, 2.0, 500).map(|(b, cell)| (vec![b], cell + ln_normal(b, 0.0, 1.0) + fit(b))));
    for backend in backends() {
        let estimates = run(&autoregression("b", "b = { mean = 0, sd = 1 }", 1e-10), backend, &readings);
        exact.assert_matches(&estimates);
        assert!((estimates[24].sd[0] / 1e-10 - 1.0).abs() < 0.01, "{:?}", estimates[24]);
    }
}

#[test]
fn many_scalars_share_a_parameter() {
    let names = || (0..70).map(|n| format!("x{n}"));
    let lines = |line: fn(String) -> String| names().map(line).collect::<Vec<_>>().join("\n");
    let text = format!(
        "model.equations = '''{}'''\nparameters.b = {{ mean = 0, sd = 1 }}\n{}\n{}",
        lines(|x| format!("next {x} = 0.6 * {x} + b")),
        lines(|x| format!("state.{x} = {{ mean = 0, sd = 1, noise = 0.4 }}")),
        lines(|x| format!("observations.channels.{x} = {{ sd = 0.3 }}")),
    );
    let series: Vec<Vec<f64>> = (0..70).map(|n| SERIES.simulate(20, 100 + n)).collect();
    let mut ours = filter(&text, BackendKind::Cpu);
    let read = |t: usize| {
        let batch =
            names().zip(&series).fold(ours.batch(t as f64 + 1.0), |batch, (x, series)| batch.scalar(&x, series[t]));
        ours.assimilate(&batch.build().unwrap()).unwrap()
    };
    let estimates: Vec<Estimate> = (0..20).map(read).collect();
    let fits: Vec<_> = series.iter().map(|series| parabola(SERIES, series)).collect();
    let fit = |b: f64| fits.iter().map(|fit| fit(b)).sum::<f64>();
    Posterior::of(cells(0.6, 1.0, 400).map(|(b, cell)| (vec![b], cell + ln_normal(b, 0.0, 1.0) + fit(b))))
        .assert_matches(&estimates);
}

#[test]
fn a_curve_without_noise_has_the_posterior_of_curve_fitting() {
    let curve = |start: f64, rate: f64, t: f64| 1.0 / (1.0 + (1.0 / start - 1.0) * (-rate * t).exp());
    let mut draw = noise(6);
    let readings: Vec<f64> = (1..=30).map(|t| curve(0.05, 0.3, t.into()) + 0.05 * draw()).collect();
    let fit = |start: f64, rate: f64| {
        (1..).zip(&readings).map(|(t, &y)| ln_normal(y, curve(start, rate, f64::from(t)), 0.05)).sum::<f64>()
    };
    for (sd, starts) in [
        (0.0, vec![(0.05, 0.0)]),
        (0.012, cells(0.001, 0.11, 100).map(|(x, cell)| (x, cell + ln_normal(x, 0.05, 0.012))).collect()),
    ] {
        let text = format!(
            r#"model = {{ equations = "dx/dt = rate * x * (1 - x)", dt = 0.25 }}
            state.x = {{ mean = 0.05, sd = {sd} }}
            parameters.rate = {{ mean = 0.5, sd = 0.5 }}
            observations.channels.y = {{ of = "x", sd = 0.05 }}"#
        );
        let point = |(start, mass): (f64, f64), (rate, cell): (f64, f64)| {
            (vec![rate], mass + cell + ln_normal(rate, 0.5, 0.5) + fit(start, rate))
        };
        let points = starts.iter().flat_map(|&start| cells(0.15, 0.5, 200).map(move |rate| point(start, rate)));
        Posterior::of(points).assert_matches(&run(&text, BackendKind::Cpu, &readings));
    }
}

/// x = 1 / (1 − rate·t) blows up before the last reading for a third of the prior.
#[test]
fn particles_that_overflow_lose_their_weight_and_nothing_else() {
    let text = r#"
        model = { equations = "dx/dt = rate * x^2", dt = 0.1 }
        state.x = { mean = 1, sd = 0 }
        parameters.rate = { mean = 0, sd = 0.5 }
        observations.channels.y = { of = "1 / x", sd = 0.6 }"#;
    let readings = [f64::NAN, f64::NAN, f64::NAN, 2.5, 3.5];
    let fit = |rate: f64| ln_normal(2.5, 1.0 - 4.0 * rate, 0.6) + ln_normal(3.5, 1.0 - 5.0 * rate, 0.6);
    let exact = Posterior::of(
        cells(-2.0, 0.2, 500).map(|(rate, cell)| (vec![rate], cell + ln_normal(rate, 0.0, 0.5) + fit(rate))),
    );
    for backend in backends() {
        exact.assert_matches(&run(text, backend, &readings));
    }
}

#[test]
fn small_steps_on_a_large_state_add_up_at_a_large_time() {
    let text = r#"
        model = { equations = "dvolume/dt = -leak", dt = 0.05 }
        time.start = 1_700_000_100
        state.volume = { mean = 1e7, sd = 0 }
        parameters = { leak = { mean = 0, sd = 1 }, phase = { mean = 0, sd = 1 } }
        observations.channels.y = { of = "volume + 2 * sin(2 * pi * t / 15 + phase)", sd = 0.5 }"#;
    let signal = |leak: f64, phase: f64, t: f64| 1e7 - leak * t + 2.0 * (TAU * t / 15.0 + phase).sin();
    let mut draw = noise(7);
    let readings: Vec<(f64, f64)> = (1..=30).map(f64::from).map(|t| (t, signal(0.2, 0.5, t) + 0.5 * draw())).collect();
    let point = |(leak, first): (f64, f64), (phase, second): (f64, f64)| {
        let fit: f64 = readings.iter().map(|&(t, y)| ln_normal(y, signal(leak, phase, t), 0.5)).sum();
        (vec![leak, phase], first + second + ln_normal(leak, 0.0, 1.0) + ln_normal(phase, 0.0, 1.0) + fit)
    };
    let exact =
        Posterior::of(cells(0.16, 0.24, 60).flat_map(|leak| cells(0.0, 1.0, 60).map(move |phase| point(leak, phase))));
    for backend in backends() {
        let mut ours = filter(text, backend);
        let read = |&(t, y): &(f64, f64)| {
            ours.assimilate(&ours.batch(1_700_000_100.0 + t).scalar("y", y).build().unwrap()).unwrap()
        };
        exact.assert_matches(&readings.iter().map(read).collect::<Vec<_>>());
    }
}

/// With or without noise, no inner filter that can be afforded follows Lorenz-63.
#[test]
fn a_chaotic_model_is_left_to_the_joint_form() {
    for noise in [0.0, 0.5] {
        let sandbox = Sandbox::new();
        let state = |name, mean| format!("state.{name} = {{ mean = {mean}, sd = 1.5, noise = {noise} }}");
        let text = r#"
            model = { builtin = "lorenz63", dt = 0.025, constants = { sigma = 10, beta = "8/3" } }
            parameters.rho = { mean = 26, sd = 3 }
            observations.channels = { x = { sd = 1.5 }, y = { sd = 1.5 }, z = { sd = 1.5 } }
            twin = { cycles = 120, interval = 0.25, parameters.rho = 28 }
            filter.particles = 1000"#;
        sandbox.write("chaos.toml", [text.into(), state("x", 1.5), state("y", -1.5), state("z", 25.0)].join("\n"));
        let summary = sandbox.run("run chaos.toml --out whole --json").json();
        assert_eq!(summary["members"], summary["particles"]);
        assert_within(&summary, "/state_rmse", 0.0, 0.8);
        assert_within(&summary, "/parameters/rho/sd", 0.01, 0.2);
        let sd = summary["parameters"]["rho"]["sd"].as_f64().unwrap();
        assert_within(&summary, "/parameters/rho/mean", 28.0 - 3.0 * sd, 28.0 + 3.0 * sd);

        sandbox.run("run chaos.toml --set twin.cycles=100 --out out").succeeds();
        sandbox.run("run chaos.toml --resume out").succeeds();
        sandbox.assert_same("whole", "out", &["state.csv", "parameters.csv"]);
    }
}

/// Known inputs that change in every cycle fill the record in some 2,000 cycles.
#[test]
fn past_the_records_cap_a_renewal_is_approximate_and_says_so() {
    let names: Vec<String> = (0..500).map(|n| format!("u{n}")).collect();
    let text = autoregression("b + u0", "b = { mean = 0, sd = 1 }", 0.3);
    let mut ours = filter(&format!("{text}\nmodel.inputs = {names:?}\nfilter.particles = 1000"), BackendKind::Cpu);
    let readings = SERIES.simulate(20_000, 8);
    let mut estimates = Vec::new();
    for (time, &y) in (1..).zip(&readings) {
        let mut batch = ours.batch(time.into()).scalar("y", y).input("u1", time.into());
        if time == 1 {
            batch = names.iter().fold(batch, |batch, name| batch.input(name, 0.0));
        }
        estimates.push(ours.assimilate(&batch.build().unwrap()).unwrap());
        assert!(time != 1900 || ours.diagnose().doubts.is_empty());
    }
    assert!(ours.diagnose().doubts[0].contains("that it keeps"));
    let fit = parabola(SERIES, &readings);
    Posterior::of(cells(0.7, 0.9, 400).map(|(b, cell)| (vec![b], cell + ln_normal(b, 0.0, 1.0) + fit(b))))
        .assert_matches(&estimates);
}

/// The series with sharp readings, whose density is written out so that only particle filters can take them. Their
/// replays soon grow costly, and from then on they are steered and renewed by fresh draws.
const SHARP: &str = r#"model.equations = "next x = memory * x + b + 0.4 * normal()"
    state.x = { mean = 0, sd = 1 }
    parameters = { b = { mean = 0, sd = 1 }, memory = { mean = 0.5, sd = 0.2 } }
    observations.channels.y = { log_density = "-0.5 * ((value - x) / 0.03)^2 - log(0.03 * sqrt(2 * pi))" }"#;

/// With a jump of four sds, which few members would make by themselves.
fn sharp_readings() -> Vec<f64> {
    let mut readings = Autoregression { error: 0.03, ..SERIES }.simulate(90, 5);
    readings[75] = 0.6 * readings[74] + 0.8 + 1.6;
    readings
}

fn sharp_posterior(readings: &[f64]) -> Posterior {
    let point = |(memory, cell): (f64, f64)| {
        let fit = parabola(Autoregression { memory, error: 0.03, ..SERIES }, readings);
        let prior = cell + ln_normal(memory, 0.5, 0.2);
        cells(-1.0, 3.0, 200).map(move |(b, cell)| (vec![b, memory], prior + cell + ln_normal(b, 0.0, 1.0) + fit(b)))
    };
    Posterior::of(cells(-0.2, 1.2, 140).flat_map(point))
}

#[test]
fn costly_particle_filters_have_the_exact_posterior() {
    let readings = sharp_readings();
    let estimates = run(SHARP, BackendKind::Cpu, &readings);
    sharp_posterior(&readings).assert_matches(&estimates);
    // Moves would have kept over half of the particles' weight.
    assert!(estimates.iter().any(|estimate| estimate.health.effective_share < Some(0.3)));
}

#[test]
fn steered_particle_filters_resume_byte_for_byte_and_close_on_the_exact_posterior() {
    let sandbox = Sandbox::new();
    sandbox.write("model.toml", format!("{SHARP}\nobservations.file = 'y.csv'"));
    let rows: Vec<String> = (1..).zip(sharp_readings()).map(|(time, y)| format!("{time},{y}\n")).collect();
    let run = |count: usize, flags: &str| {
        sandbox.write("y.csv", format!("time,y\n{}", rows[..count].concat()));
        sandbox.run(&format!("run model.toml {flags}")).succeeds();
    };
    run(72, "--out out --threads 1");
    run(78, "--resume out");
    run(78, "--out whole");
    sandbox.assert_same("whole", "out", &["state.csv", "parameters.csv", "posterior.csv"]);

    let summary: serde_json::Value = sandbox.read("out/summary.json").parse().unwrap();
    assert_eq!(summary["particles"], 512);
    let exact = sharp_posterior(&sharp_readings()[..78]);
    for (n, name) in ["b", "memory"].into_iter().enumerate() {
        let [mean, sd, error] =
            ["mean", "sd", "mc_error"].map(|key| summary["parameters"][name][key].as_f64().unwrap());
        // 512 particles alone have at least 0.044.
        assert!(error < 0.044 * sd && (mean - exact.expected(|values| values[n])).abs() < 3.5 * error, "{summary}");
    }
}
