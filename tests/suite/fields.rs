//! Parameters and scalars beside a field, against exact posteriors.

use unifilter::{BackendKind, Estimate};

use crate::common::{Sandbox, backends, filter};
use crate::kalman::Kalman;
use crate::ring::{PLAIN, Readings, Ring, normals};

/// An experiment on a [`Ring`], less the field's size and boundary.
struct Case<'a> {
    equations: &'a str,
    /// The keys of `state.u`.
    field: &'a str,
    /// The keys of the channel.
    channel: &'a str,
    /// Further lines.
    rest: &'a str,
}

const DECAYING: Case = Case {
    equations: "next u[i] = 0.7 * u[i]",
    field: "mean = 0, sd = 1, noise = 0.3",
    channel: "of = 'u[i]', sd = 0.3",
    rest: "",
};

impl Case<'_> {
    fn text(&self, size: usize) -> String {
        let Self { equations, field, channel, rest } = self;
        format!(
            "model.equations = '{equations}'
            state.u = {{ size = {size}, boundary = 'periodic', {field} }}
            observations.channels.y = {{ {channel} }}
            {rest}"
        )
    }

    /// The last estimate.
    fn run(&self, readings: &Readings, backend: BackendKind) -> Estimate {
        let mut ours = filter(&self.text(readings.cells[0].len()), backend);
        let assimilate = |(time, cells): (u32, &Vec<f64>)| {
            let batch = ours.batch(time.into()).field("y", cells.iter().copied().enumerate());
            ours.assimilate(&batch.build().unwrap()).unwrap()
        };
        (1..).zip(&readings.cells).map(assimilate).reduce(|_, last| last).unwrap()
    }
}

fn grid(low: f64, high: f64, count: u32) -> impl Iterator<Item = f64> + Clone {
    (0..count).map(move |n| low + (high - low) * (f64::from(n) + 0.5) / f64::from(count))
}

fn normal(x: f64, mean: f64, sd: f64) -> f64 {
    -((x - mean) / sd).powi(2) / 2.0
}

/// Each coordinate's mean and sd, over points with the logarithms of their weights.
fn moments<const N: usize>(points: impl Iterator<Item = ([f64; N], f64)>) -> [[f64; 2]; N] {
    let points: Vec<_> = points.collect();
    let top = points.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max);
    std::array::from_fn(|n| {
        let sum = |power| points.iter().map(|(x, weight)| x[n].powi(power) * (weight - top).exp()).sum::<f64>();
        let mean = sum(1) / sum(0);
        [mean, (sum(2) / sum(0) - mean * mean).sqrt()]
    })
}

/// The exact posterior of one parameter, and of two, on a grid.
fn exact_one(values: impl Iterator<Item = f64>, density: impl Fn(f64) -> f64) -> [[f64; 2]; 1] {
    moments(values.map(|x| ([x], density(x))))
}

fn exact_two([a, b]: [[f64; 2]; 2], density: impl Fn(f64, f64) -> f64) -> [[f64; 2]; 2] {
    let pairs = grid(a[0], a[1], 36).flat_map(|x| grid(b[0], b[1], 36).map(move |y| [x, y]));
    moments(pairs.map(|[x, y]| ([x, y], density(x, y))))
}

#[track_caller]
fn assert_near([mean, sd]: [f64; 2], exact: [f64; 2]) {
    let fits = (mean - exact[0]).abs() < 0.7 * exact[1] && (0.8..1.25).contains(&(sd / exact[1]));
    assert!(fits, "{mean} ± {sd}, not {} ± {}", exact[0], exact[1]);
}

#[track_caller]
fn assert_parameters(estimate: &Estimate, exact: &[[f64; 2]]) {
    assert_eq!(estimate.parameters.len(), exact.len());
    for (found, &exact) in estimate.parameters.iter().zip(exact) {
        assert_near([found.mean, found.sd], exact);
    }
}

/// The scalar is the last variable.
fn scalar(estimate: &Estimate) -> [f64; 2] {
    [&estimate.mean, &estimate.sd].map(|values| values[values.len() - 1])
}

#[test]
fn the_process_noise_is_learned_beside_a_source() {
    let ring = |noise, source| Ring { decay: 0.4, coupling: 0.25, noise, source, ..PLAIN };
    let readings = ring(0.3, 0.5).simulate(24, 20);
    let density = |b, q| normal(b, 0.0, 1.0) + normal(q, 1.0, 0.5) + ring(q, b).exact(&readings).log_likelihood;
    let exact = exact_two([[0.4, 0.6], [0.18, 0.42]], density);
    let case = Case {
        equations: "next u[i] = 0.4 * u[i] + 0.25 * (u[i-1] + u[i+1]) + b",
        field: "mean = 0, sd = 1, noise = 'q'",
        rest: "parameters = { b = { mean = 0, sd = 1 }, q = { mean = 1, sd = 0.5, min = 0 } }",
        ..DECAYING
    };
    for backend in backends() {
        assert_parameters(&case.run(&readings, backend), &exact);
    }
}

#[test]
fn a_parameter_that_scales_a_draw_is_learned() {
    let ring = |noise| Ring { noise, ..PLAIN };
    let readings = ring(0.5).simulate(30, 20);
    let exact = exact_one(grid(0.3, 0.7, 100), |q| normal(q, 1.0, 0.5) + ring(q).exact(&readings).log_likelihood);
    let case = Case {
        equations: "kick[i] = q * normal(); next u[i] = 0.7 * u[i] + kick[i]",
        field: "mean = 0, sd = 1",
        rest: "parameters.q = { mean = 1, sd = 0.5, min = 0 }",
        ..DECAYING
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact);
}

#[test]
fn a_gain_is_learned_from_readings_whose_mean_is_zero() {
    let ring = |gain| Ring { gain, ..PLAIN };
    let readings = ring(2.5).simulate(30, 30);
    let exact = exact_one(grid(2.0, 3.0, 100), |g| normal(g, 1.5, 0.5) + ring(g).exact(&readings).log_likelihood);
    let case = Case {
        channel: "of = 'g * u[i]', sd = 0.3",
        rest: "parameters.g = { mean = 1.5, sd = 0.5, min = 0 }",
        ..DECAYING
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact);
}

#[test]
fn the_memory_and_the_noise_of_a_field_are_told_apart() {
    let ring = |decay, noise| Ring { decay, noise, sd: 0.5, ..PLAIN };
    let readings = ring(0.8, 0.3).simulate(30, 40);
    let density = |k, q| normal(q, 1.0, 0.5) + ring(k, q).exact(&readings).log_likelihood;
    let case = Case {
        equations: "next u[i] = k * u[i]",
        field: "mean = 0, sd = 1, noise = 'q'",
        channel: "of = 'u[i]', sd = 0.5",
        rest: "parameters = { k = { distribution = 'uniform', min = -1, max = 1 }, q = { mean = 1, sd = 0.5, min = 0 } }",
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact_two([[0.6, 0.98], [0.15, 0.45]], density));
}

#[test]
fn the_noise_of_the_readings_is_told_from_that_of_the_model() {
    let ring = |noise, sd| Ring { decay: 0.8, noise, sd, ..PLAIN };
    let readings = ring(0.3, 0.4).simulate(30, 40);
    let density = |q, r| normal(q, 1.0, 0.5) + normal(r, 1.0, 0.5) + ring(q, r).exact(&readings).log_likelihood;
    let case = Case {
        equations: "next u[i] = 0.8 * u[i]",
        field: "mean = 0, sd = 1, noise = 'q'",
        channel: "of = 'u[i]', sd = 'r'",
        rest: "parameters = { q = { mean = 1, sd = 0.5, min = 0 }, r = { mean = 1, sd = 0.5, min = 0 } }",
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact_two([[0.2, 0.42], [0.3, 0.5]], density));
}

#[test]
fn the_mean_and_the_spread_of_the_start_are_learned() {
    let ring = |mean, sd| Ring { decay: 0.95, noise: 0.1, sd: 1.0, start: [mean, sd], ..PLAIN };
    let readings = ring(2.0, 0.6).simulate(100, 10);
    let density = |m, w: f64| {
        normal(m, 0.0, 3.0) + normal(w.ln(), 0.0, 1.0) - w.ln() + ring(m, w).exact(&readings).log_likelihood
    };
    let case = Case {
        equations: "next u[i] = 0.95 * u[i]",
        field: "mean = 'm', sd = 'w', noise = 0.1",
        channel: "of = 'u[i]', sd = 1",
        rest: "parameters = { m = { mean = 0, sd = 3 }, w = { distribution = 'log-normal', median = 1, log_sd = 1 } }",
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact_two([[1.5, 2.5], [0.2, 1.1]], density));
}

/// The readings tell only c, which is a function of a and b. `solve` gives b from a and c.
#[test]
fn ridges_keep_their_length_over_many_cycles() {
    type Solve = fn(f64, f64) -> f64;
    let source: fn(f64) -> Ring = |c| Ring { source: c, ..PLAIN };
    let decay: fn(f64) -> Ring = |c| Ring { decay: c / 2.0, source: 1.0, ..PLAIN };
    for (equations, ring, solve) in [
        ("next u[i] = 0.7 * u[i] + a + b", source, (|a, c| c - a) as Solve),
        ("next u[i] = 0.7 * u[i] + a * b", source, |a, c| c / a),
        ("next u[i] = 0.7 * u[i] + a / b", source, |a, c| a / c),
        ("next u[i] = a * u[i] * b / 2 + 1", decay, |a, c| c / a),
    ] {
        let readings = ring(1.5).simulate(20, 300);
        let along = |c: f64| {
            let likelihood = ring(c).exact(&readings).log_likelihood;
            grid(0.0, 4.0, 400).filter(move |&a| solve(a, c) > 0.0).map(move |a| {
                let b = solve(a, c);
                let width = (solve(a, c + 1e-6) - b).abs();
                ([a, b], normal(a, 1.0, 0.5) + normal(b, 1.0, 0.4) + width.ln() + likelihood)
            })
        };
        let rest = "parameters = { a = { mean = 1, sd = 0.5, min = 0 }, b = { mean = 1, sd = 0.4, min = 0 } }";
        let estimate = Case { equations, rest, ..DECAYING }.run(&readings, BackendKind::Cpu);
        assert_parameters(&estimate, &moments(grid(1.47, 1.53, 60).flat_map(along)));
    }
}

#[test]
fn a_sign_that_the_readings_cannot_tell_keeps_both_peaks() {
    let ring = |source| Ring { source, ..PLAIN };
    let readings = ring(1.0).simulate(20, 40);
    let both = grid(0.95, 1.05, 50).flat_map(|a| [a, -a]);
    let exact = exact_one(both, |a| normal(a, 0.3, 1.0) + ring(a * a).exact(&readings).log_likelihood);
    let case =
        Case { equations: "next u[i] = 0.7 * u[i] + a^2", rest: "parameters.a = { mean = 0.3, sd = 1 }", ..DECAYING };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact);
}

/// A parameter's posterior within a sliver of its bound, far out in the prior's tail.
#[test]
fn a_posterior_may_lean_on_a_bound() {
    let ring = |source| Ring { source, ..PLAIN };
    let readings = ring(-0.02).simulate(20, 30);
    let exact = exact_one(grid(0.0, 0.06, 200), |b| normal(b, 5.0, 1.0) + ring(b).exact(&readings).log_likelihood);
    let case = Case {
        equations: "next u[i] = 0.7 * u[i] + b",
        rest: "parameters.b = { mean = 5, sd = 1, min = 0 }",
        ..DECAYING
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact);
}

#[test]
fn a_scalar_takes_no_chance_correlations_from_a_large_field() {
    for (kick, size, backends) in [(0.1, 300, backends()), (0.002, 3000, vec![BackendKind::Cpu])] {
        let ring = Ring { scalar_sd: 1.0, memory: 0.95, kick, ..PLAIN };
        let readings = ring.simulate(size, 12);
        let rest = &format!("state.s = {{ mean = 0, sd = 1, noise = {kick} }}");
        let case = Case { equations: "next u[i] = 0.7 * u[i] + s; next s = 0.95 * s", rest, ..DECAYING };
        for backend in backends {
            assert_near(scalar(&case.run(&readings, backend)), ring.exact(&readings).scalar);
        }
    }
}

#[test]
fn the_noise_of_a_scalar_is_learned_through_the_field() {
    let ring = |kick| Ring { scalar_sd: 1.0, memory: 0.9, kick, ..PLAIN };
    let readings = ring(0.1).simulate(50, 50);
    let exact = exact_one(grid(0.02, 0.3, 100), |w| normal(w, 0.5, 0.5) + ring(w).exact(&readings).log_likelihood);
    let case = Case {
        equations: "next u[i] = 0.7 * u[i] + s; next s = 0.9 * s",
        rest: "state.s = { mean = 0, sd = 1, noise = 'w' }
            parameters.w = { mean = 0.5, sd = 0.5, min = 0 }",
        ..DECAYING
    };
    assert_parameters(&case.run(&readings, BackendKind::Cpu), &exact);
}

/// Two scalars, which take many steps between readings, feed the first cell of a channel that is read downstream.
#[test]
fn an_oscillator_upstream_of_a_field_matches_kalman() {
    const D: usize = 8;
    const DT: f64 = 0.1;
    let text = r#"
        model.equations = """
            du[i]/dt = 2 * (u[i-1] - u[i]) + 2 * max(1 - i, 0) * x
            dx/dt = v
            dv/dt = push - x - v"""
        model.integrator = "euler"
        model.dt = 0.1
        state.u = { size = 8, boundary = "zero", mean = 0, sd = 0.5, noise = 0.2 }
        state.x = { mean = 0, sd = 1 }
        state.v = { mean = 0, sd = 1, noise = 0.6 }
        parameters.push = { mean = 0, sd = 1, drift = 0.1 }
        observations.channels = { cell = { of = "u[i]", sd = 0.2 }, speed = { of = "v", sd = 0.3 } }
        filter = { members = 2000, particles = 4000 }"#;
    for backend in backends() {
        let mut ours = filter(text, backend);
        let mut exact = Kalman::new(&[0.0; D + 3], &[[0.5; D].as_slice(), &[1.0; 3]].concat());
        let mut draw = normals(6);
        for cycle in 1..=10 {
            exact.shake(&[[0.0; D + 2].as_slice(), &[0.1]].concat());
            for _ in 0..10 {
                exact.map(|s| {
                    let upstream = |i: usize| if i == 0 { s[D] } else { s[i - 1] };
                    let scalars = [s[D] + DT * s[D + 1], s[D + 1] + DT * (s[D + 2] - s[D] - s[D + 1]), s[D + 2]];
                    (0..D).map(|i| s[i] + 2.0 * DT * (upstream(i) - s[i])).chain(scalars).collect()
                });
                exact.shake(&[[0.2 * DT.sqrt(); D].as_slice(), &[0.0, 0.6 * DT.sqrt(), 0.0]].concat());
            }
            let mut read = |row: usize, sd: f64| {
                let value = exact.mean[row] + exact.sd(row).hypot(sd) * draw();
                exact.read(&(0..D + 3).map(|n| f64::from(n == row)).collect::<Vec<_>>(), value, sd);
                value
            };
            let mut batch = ours.batch(cycle.into()).field("cell", [3, 6].map(|site| (site, read(site, 0.2))));
            if cycle % 3 == 0 {
                batch = batch.scalar("speed", read(D + 1, 0.3));
            }
            exact.assert_matches(&ours.assimilate(&batch.build().unwrap()).unwrap(), 0.2);
        }
    }
}

/// The rms of a parameter's error over its stated sd, and its largest sd, over twins with so many seeds.
fn calibration(text: &str, truth: f64, seeds: u32) -> [f64; 2] {
    let sandbox = Sandbox::new();
    sandbox.write("twin.toml", text);
    let found = |seed| {
        let summary = sandbox.run(&format!("run twin.toml --seed {seed} --json")).json();
        ["mean", "sd"].map(|figure| summary["parameters"]["F"][figure].as_f64().unwrap())
    };
    let found: Vec<[f64; 2]> = (1..=seeds).map(found).collect();
    let squares: f64 = found.iter().map(|[mean, sd]| ((mean - truth) / sd).powi(2)).sum();
    [(squares / f64::from(seeds)).sqrt(), found.iter().map(|found| found[1]).fold(0.0, f64::max)]
}

/// Lorenz's two-scale model with three fast variables to each slow one, none of which is read.
#[test]
fn chaos_that_is_never_read_is_not_taken_for_sensitivity() {
    let text = r#"
        model.equations = """
            dX[i]/dt = (X[i+1] - X[i-2]) * X[i-1] - X[i] + F - (A[i] + B[i] + C[i])
            dA[i]/dt = 100 * B[i] * (C[i-1] - C[i]) - 10 * A[i] + X[i]
            dB[i]/dt = 100 * C[i] * (A[i] - A[i+1]) - 10 * B[i] + X[i]
            dC[i]/dt = 100 * A[i+1] * (B[i] - B[i+1]) - 10 * C[i] + X[i]"""
        model.dt = 0.0025
        state.X = { size = 10, boundary = "periodic", mean = 2, sd = 1 }
        state.A = { boundary = "periodic", mean = 0, sd = 0.1 }
        state.B = { boundary = "periodic", mean = 0, sd = 0.1 }
        state.C = { boundary = "periodic", mean = 0, sd = 0.1 }
        parameters.F = { mean = 9, sd = 3 }
        observations.channels.y = { of = "X[i]", sd = 0.25 }
        twin = { cycles = 80, interval = 0.05, parameters = { F = 11 } }"#;
    let [error, sd] = calibration(text, 11.0, 10);
    assert!(error < 1.5 && sd < 0.12, "{error} {sd}");
}

#[test]
fn chaos_between_distant_readings_widens_the_posterior() {
    let text = r#"
        model = { equations = "dx[i]/dt = (x[i+1] - x[i-2]) * x[i-1] - x[i] + F", dt = 0.05 }
        state.x = { size = 20, boundary = "periodic", sd = 0.5 }
        parameters.F = { mean = 7, sd = 2 }
        observations.channels.y = { of = "x[i]", sd = 0.7 }
        twin = { cycles = 60, interval = 1, parameters = { F = 8 }, start.x = { mean = 0, sd = 3 }, spin_up = 10, guess.x = 0.5 }"#;
    let [error, sd] = calibration(text, 8.0, 10);
    assert!(error < 1.6 && sd < 0.4, "{error} {sd}");
}

#[test]
fn replicas_modes_and_ridges_resume_exactly() {
    let case = Case {
        equations: "next u[i] = 0.7 * u[i] + a * b + s; next s = 0.9 * s",
        field: "mean = 0, sd = 1, noise = 'q'",
        rest: "state.s = { mean = 0, sd = 1, noise = 0.1 }
            parameters = { a = { mean = 1, sd = 0.3 }, b = { mean = 1, sd = 0.3 }, q = { mean = 1, sd = 0.5, min = 0 } }
            filter = { members = 20, particles = 100 }
            twin = { cycles = 6, interval = 1, parameters = { a = 1, b = 1.2, q = 0.4 } }",
        ..DECAYING
    };
    let sandbox = Sandbox::new();
    sandbox.write("case.toml", case.text(12));
    let mut variants = vec!["", "--set filter.precision=f16", "--set parameters.a.drift=0.02", "--backend reference"];
    variants.extend(backends().contains(&BackendKind::Gpu).then_some("--backend gpu"));
    for variant in variants {
        let run = |rest| sandbox.run(&format!("run case.toml {variant} --forecast 1 {rest}")).succeeds();
        run("--out whole --overwrite");
        run("--out pieces --overwrite --set twin.cycles=3 --threads 1");
        run("--resume pieces");
        sandbox.assert_same_results("whole", "pieces");
    }
}

#[test]
fn what_the_method_cannot_see_is_doubted() {
    let chaos = r#"
        model = { equations = "dx[i]/dt = (x[i+1] - x[i-2]) * x[i-1] - x[i] + F", dt = 0.05 }
        state.x = { size = 20, boundary = "periodic", mean = 2, sd = 3 }
        parameters.F = { mean = 8, sd = 1 }
        observations.channels.y = { of = "x[i]", sd = 0.7 }
        twin = { cycles = 15, interval = 4, parameters = { F = 8 } }"#;
    let noise = Case {
        field: "mean = 0, sd = 1, noise = 'q'",
        rest: "parameters.q = { mean = 1, sd = 0.5, min = 0 }
            filter.members = 10
            twin = { cycles = 10, interval = 1, parameters = { q = 0.5 } }",
        ..DECAYING
    };
    let scalar = Case {
        equations: "next u[i] = 0.7 * u[i] + s; next s = 0.9 * s + normal(0, 0.1)",
        rest: "state.s = { mean = 0, sd = 1 }
            twin = { cycles = 2, interval = 1 }",
        ..DECAYING
    };
    let sandbox = Sandbox::new();
    for (text, words) in [
        (chaos.to_owned(), "too chaotic to show how it depends on `F`"),
        (noise.text(1000), "fix `q` more finely than 10 members"),
        (scalar.text(1000), "The scalars take chance correlations"),
    ] {
        sandbox.write("case.toml", text);
        let doubts = sandbox.run("run case.toml --json").json()["doubts"].to_string();
        assert!(doubts.contains(words), "{doubts}");
    }
}
