//! Fields with readings that are not normal, with bounds, and smoothed: against exact filters of one cell.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Binomial, Gamma, Poisson, StandardNormal, StudentT};
use unifilter::{BackendKind, Experiment, Filter, Options, Smoothing};

use crate::common::{Sandbox, backends};
use crate::kalman::Kalman;

const CELLS: usize = 12;

/// Cells that are unrelated, each of which takes x to 0.8x + 0.3ξ from a standard normal start.
fn cells(channel: &str, backend: BackendKind) -> Filter {
    let text = format!(
        "model.equations = 'next x[i] = 0.8 * x[i]'\n\
        state.x = {{ size = {CELLS}, boundary = 'periodic', mean = 0, sd = 1, noise = 0.3 }}\n\
        observations.channels.y = {{ {channel} }}\n\
        filter.members = 1000"
    );
    let mut options = Options::default();
    options.backend = backend;
    Filter::new(&Experiment::from_toml(&text).unwrap(), &options).unwrap()
}

fn normal_density(x: f64, sd: f64) -> f64 {
    (-0.5 * (x / sd).powi(2)).exp() / (sd * std::f64::consts::TAU.sqrt())
}

/// One cell's exact belief, as masses on a grid.
#[derive(Clone)]
struct Grid(Vec<(f64, f64)>);

impl Grid {
    const STEP: f64 = 0.05;

    fn new(density: impl Fn(f64) -> f64) -> Self {
        Self((-100..=100).map(|n| f64::from(n) * Self::STEP).map(|x| (x, Self::STEP * density(x))).collect())
    }

    fn forecast(&self) -> Self {
        Self::new(|x| self.0.iter().map(|(from, mass)| mass * normal_density(x - 0.8 * from, 0.3)).sum())
    }

    /// Returns the reading's log density.
    fn read(&mut self, likelihood: impl Fn(f64) -> f64) -> f64 {
        self.0.iter_mut().for_each(|(x, mass)| *mass *= likelihood(*x));
        let total: f64 = self.0.iter().map(|node| node.1).sum();
        self.0.iter_mut().for_each(|node| node.1 /= total);
        total.ln()
    }

    fn mean_and_sd(&self) -> (f64, f64) {
        let moment = |power| self.0.iter().map(|(x, mass)| mass * x.powi(power)).sum::<f64>();
        (moment(1), (moment(2) - moment(1).powi(2)).sqrt())
    }
}

/// n (n − 1) … (n − k + 1) / k!
fn choose(n: f64, k: f64) -> f64 {
    (1..=k as u32).map(f64::from).map(|j| (n + 1.0 - j) / j).product()
}

fn logistic(x: f64) -> f64 {
    1.0 / (1.0 + (-x).exp())
}

/// A channel's keys, a draw of its reading at x, and the density of a reading y there. A reading of
/// −∞ stands for one that is censored below 0.
type Case = (&'static str, fn(f64, &mut SmallRng) -> f64, fn(f64, f64) -> f64);

const CASES: [Case; 6] = [
    (
        "of = '2 * exp(x[i])', distribution = 'poisson'",
        |x, rng| rng.sample(Poisson::new(2.0 * x.exp()).unwrap()),
        |x, y| (-2.0 * x.exp()).exp() * (1..=y as u32).map(|k| 2.0 * x.exp() / f64::from(k)).product::<f64>(),
    ),
    (
        "of = '5 * exp(x[i])', distribution = 'negative-binomial', dispersion = 3",
        |x, rng| {
            let mean = rng.sample(Gamma::new(3.0, 5.0 * x.exp() / 3.0).unwrap());
            rng.sample(Poisson::new(mean).unwrap())
        },
        |x, y| {
            let p = 5.0 * x.exp() / (5.0 * x.exp() + 3.0);
            choose(y + 2.0, y) * p.powf(y) * (1.0 - p).powi(3)
        },
    ),
    (
        "of = '1 / (1 + exp(-x[i]))', distribution = 'binomial', trials = 10",
        |x, rng| rng.sample(Binomial::new(10, logistic(x)).unwrap()) as f64,
        |x, y| choose(10.0, y) * logistic(x).powf(y) * logistic(-x).powf(10.0 - y),
    ),
    (
        "of = 'x[i]', distribution = 'student', df = 4, sd = 0.5",
        |x, rng| x + 0.5 * rng.sample(StudentT::new(4.0).unwrap()),
        |x, y| 0.75 * (1.0 + (y - x).powi(2)).powf(-2.5),
    ),
    (
        "of = 'x[i]', sd = 'exp(x[i] / 2)'",
        |x, rng| x + (x / 2.0).exp() * rng.sample::<f64, _>(StandardNormal),
        |x, y| normal_density(y - x, (x / 2.0).exp()),
    ),
    (
        "of = 'x[i]', sd = 0.5",
        |x, rng| Some(x + 0.5 * rng.sample::<f64, _>(StandardNormal)).filter(|&y| y > 0.0).unwrap_or(f64::NEG_INFINITY),
        |x, y| match y.is_finite() {
            true => normal_density(y - x, 0.5),
            false => (0..200).map(|n| 0.04 * normal_density(-0.04 * (f64::from(n) + 0.5) - x, 0.5)).sum(),
        },
    ),
];

#[test]
fn every_kind_of_reading_gives_the_exact_filters_answer() {
    for (channel, draw, density) in CASES {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut filters: Vec<(Filter, f64)> = backends().into_iter().map(|kind| (cells(channel, kind), 0.0)).collect();
        let mut truth: Vec<f64> = (0..CELLS).map(|_| rng.sample(StandardNormal)).collect();
        let mut exact = vec![Grid::new(|x| normal_density(x, 1.0)); CELLS];
        let mut exact_evidence = 0.0;
        for time in 1..=6 {
            truth.iter_mut().for_each(|x| *x = 0.8 * *x + 0.3 * rng.sample::<f64, _>(StandardNormal));
            let readings: Vec<f64> = truth.iter().map(|&x| draw(x, &mut rng)).collect();
            for (grid, &y) in exact.iter_mut().zip(&readings) {
                *grid = grid.forecast();
                exact_evidence += grid.read(|x| density(x, y));
            }
            for (filter, evidence) in &mut filters {
                let batch = readings.iter().enumerate().fold(filter.batch(time.into()), |batch, (cell, &y)| {
                    if y.is_finite() { batch.field("y", [(cell, y)]) } else { batch.below("y", Some(cell), 0.0) }
                });
                let estimate = filter.assimilate(&batch.build().unwrap()).unwrap();
                *evidence += estimate.log_likelihood;
                for (cell, (mean, sd)) in exact.iter().map(Grid::mean_and_sd).enumerate() {
                    let errors = [(estimate.mean[cell] - mean) / sd, estimate.sd[cell] / sd - 1.0];
                    assert!(errors[0].abs() < 0.3 && errors[1].abs() < 0.2, "{channel}, time {time}: {errors:?}");
                }
            }
        }
        assert!(filters.iter().all(|(_, evidence)| (evidence - exact_evidence).abs() < 1.0), "{channel}");
    }
}

#[test]
fn a_bounded_field_has_the_cut_posterior() {
    let text = "model.equations = 'next x[i] = x[i]'\n\
        state.x = { size = 4, boundary = 'periodic', mean = 0.5, sd = 1, min = 0 }\n\
        observations.channels.x.sd = 0.3\n\
        filter.members = 2000";
    let readings = [f64::NAN, 1.5, 0.0, -0.5];
    for backend in backends() {
        let mut options = Options::default();
        options.backend = backend;
        let mut filter = Filter::new(&Experiment::from_toml(text).unwrap(), &options).unwrap();
        let batch = filter.batch(1.0).field("x", readings.into_iter().enumerate()).build().unwrap();
        let estimate = filter.assimilate(&batch).unwrap();
        for (cell, y) in readings.into_iter().enumerate() {
            // The trapezoid rule gives the node on the bound half its mass.
            let mut exact = Grid::new(|x| normal_density(x - 0.5, 1.0) * (0.5 + x / Grid::STEP).clamp(0.0, 1.0));
            exact.read(|x| if y.is_nan() { 1.0 } else { normal_density(y - x, 0.3) });
            let (mean, sd) = exact.mean_and_sd();
            let errors = [(estimate.mean[cell] - mean) / sd, estimate.sd[cell] / sd - 1.0];
            assert!(errors[0].abs() < 0.3 && errors[1].abs() < 0.25, "{backend:?}, reading {y}: {errors:?}");
        }
        let inside = |forecast: unifilter::Forecast| {
            assert!(forecast.q05.iter().all(|&low| low > 0.0), "{forecast:?}");
            Ok(())
        };
        filter.forecast(&[2.0], inside).unwrap();
    }
}

/// Five cells on a ring, of which two are read, and an unknown source.
const RING: &str = r#"
    model.equations = "next x[i] = 0.5 * x[i] + 0.45 * x[i-1] + source"
    state.x = { size = 5, boundary = "periodic", mean = 0, sd = 1, noise = 0.2 }
    parameters.source = { mean = 0, sd = 0.5 }
    observations.channels.y = { of = "x[i]", sd = 0.5 }
    filter = { members = 2000, localization = inf }
"#;

/// The Kalman filter of the ring and the source, with a copy of the ring that stops at `cycle`.
fn exact_ring(readings: &[[f64; 2]], cycle: usize) -> Kalman {
    let mut kalman = Kalman::new(&[0.0; 11], &[&[1.0; 5][..], &[0.5], &[0.0; 5]].concat());
    for (n, [first, third]) in (1..).zip(readings) {
        kalman.map(|z| (0..11).map(|i| if i < 5 { 0.5 * z[i] + 0.45 * z[(i + 4) % 5] + z[5] } else { z[i] }).collect());
        kalman.shake(&[0.2; 5]);
        if n == cycle {
            kalman.map(|z| [&z[..6], &z[..5]].concat());
        }
        kalman.read(&[1.0], *first, 0.5);
        kalman.read(&[0.0, 0.0, 1.0], *third, 0.5);
    }
    kalman
}

#[test]
fn the_local_form_matches_the_exact_smoother() {
    let mut rng = SmallRng::seed_from_u64(1);
    let level = |time: i32| 4.0 * (1.0 - 0.95_f64.powi(time));
    let readings: Vec<[f64; 2]> = (1..=40).map(|t| [(); 2].map(|()| level(t) + rng.random_range(-1.0..1.0))).collect();
    for backend in backends() {
        for (smoothing, held) in [(Smoothing::All, 40), (Smoothing::Lag(3), 4)] {
            let mut options = Options::default();
            options.backend = backend;
            options.smooth = Some(smoothing);
            let mut filter = Filter::new(&Experiment::from_toml(RING).unwrap(), &options).unwrap();
            for (time, values) in (1..).zip(&readings) {
                let batch = filter.batch(time.into()).field("y", [0, 2].into_iter().zip(*values));
                filter.assimilate(&batch.build().unwrap()).unwrap();
            }
            let smoothed = filter.smoothed().unwrap();
            assert_eq!(smoothed.len(), held);
            for state in smoothed {
                let exact = exact_ring(&readings, state.cycle as usize);
                for (cell, (mean, sd)) in state.mean.iter().zip(&state.sd).enumerate() {
                    let errors = [(mean - exact.mean[6 + cell]) / exact.sd(6 + cell), sd / exact.sd(6 + cell) - 1.0];
                    assert!(errors[0].abs() < 0.35 && errors[1].abs() < 0.15, "{smoothing} {state:?}: {errors:?}");
                }
            }
        }
    }
}

/// The field forgets at once, so later readings tell of its past only through the source.
#[test]
fn an_old_estimate_goes_on_following_the_parameters() {
    let text = "model.equations = 'next x[i] = source'\n\
        state.x = { size = 20, mean = 0, sd = 1, noise = 0.1 }\n\
        parameters.source = { mean = 0, sd = 2 }\n\
        observations.channels.x.sd = 5\n\
        filter.members = 30";
    let mut options = Options::default();
    options.smooth = Some(Smoothing::All);
    let mut filter = Filter::new(&Experiment::from_toml(text).unwrap(), &options).unwrap();
    let value = |time: u32| if time <= 100 { 0.0 } else { 2.0 };
    for time in 1..=200 {
        let batch = filter.batch(time.into()).field("x", (0..20).map(|cell| (cell, value(time))));
        filter.assimilate(&batch.build().unwrap()).unwrap();
    }
    // 4,000 readings of sd 5 average 1.
    let exact_sd = f64::hypot(0.1, 5.0 / 4000_f64.sqrt());
    for state in filter.smoothed().unwrap() {
        let [mean, sd] = [&state.mean, &state.sd].map(|cells| cells.iter().sum::<f64>() / 20.0);
        assert!((mean - 1.0).abs() < 0.5 * exact_sd && (sd / exact_sd - 1.0).abs() < 0.15, "{state:?}");
    }
}

#[test]
fn a_longer_lag_does_a_chaotic_field_no_harm() {
    let sandbox = Sandbox::new();
    let case = "lorenz96-sakov --set filter.members=24 --set twin.cycles=400 --json";
    // One chaotic run's errors vary by a tenth, even with the processor's rounding.
    let runs = |rest: &str| [1, 2, 3].map(|seed| sandbox.run(&format!("run {case} --seed {seed} {rest}")).json());
    let [plain, lagged, whole] = ["", "--smooth 10", "--smooth all"].map(runs);
    let sum = |runs: &[serde_json::Value], key: &str| runs.iter().map(|run| run[key].as_f64().unwrap()).sum::<f64>();
    assert_eq!(sum(&plain, "state_rmse"), sum(&whole, "state_rmse"));
    assert!(sum(&lagged, "smoothed_rmse") < 0.68 * sum(&plain, "state_rmse"), "{lagged:?}");
    assert!(sum(&whole, "smoothed_rmse") < sum(&lagged, "smoothed_rmse"), "{whole:?}");
    assert!((0.75..1.3).contains(&(sum(&whole, "smoothed_spread") / sum(&whole, "smoothed_rmse"))), "{whole:?}");
}

#[test]
fn other_methods_refuse_such_readings_by_name() {
    let sandbox = Sandbox::new();
    for method in ["united-paper", "ensf", "aug-enkf", "letkf"] {
        let channel = "--set observations.channels.direct.distribution=student --set observations.channels.direct.df=4";
        let outcome = sandbox.run(&format!("run lorenz96-sakov --method {method} {channel}"));
        outcome.fails(2, &[&format!("`{method}` cannot take the `student` readings"), "united"]);
    }
}
