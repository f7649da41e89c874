//! Planes on which every cell is read, so that ensemble transforms take the readings.

use unifilter::{BackendKind, Estimate, Experiment, Filter, Options, Smoothing};

use crate::common::{Sandbox, backends, number};
use crate::kalman::Kalman;

const SIDE: usize = 18;
const CELLS: usize = SIDE * SIDE;
const CYCLES: usize = 6;

/// A smooth field that drifts round a periodic plane.
const PLANE: &str = "
    model.equations = 'next u[i, j] = 0.6 * u[i, j] + 0.3 * u[i-1, j]'
    grid.x = { size = 18, boundary = 'periodic' }
    grid.y = { size = 18, boundary = 'periodic' }
    state.u = { dims = ['x', 'y'], mean = 0, sd = 1, length = 2, noise = 0.3, noise_length = 2 }
    observations.channels.y = { of = 'u[i, j]', sd = 0.2 }
    filter.members = 12
    twin = { cycles = 6, interval = 1 }
";

fn correlation(a: usize, b: usize) -> f64 {
    let apart = |a: usize, b: usize| a.abs_diff(b).min(SIDE - a.abs_diff(b)).pow(2) as f64;
    (-(apart(a / SIDE, b / SIDE) + apart(a % SIDE, b % SIDE)) / 8.0).exp()
}

fn step(u: &[f64]) -> Vec<f64> {
    (0..CELLS).map(|n| 0.6 * u[n] + 0.3 * u[(n + CELLS - SIDE) % CELLS]).collect()
}

/// Each cycle's.
fn readings() -> Vec<Vec<f64>> {
    let sandbox = Sandbox::new();
    sandbox.write("plane.toml", PLANE);
    sandbox.run("simulate plane.toml --out data").succeeds();
    let values: Vec<f64> = sandbox.rows("data/observations.csv").iter().map(|row| number(&row[5])).collect();
    assert_eq!(values.len(), CYCLES * CELLS);
    values.chunks(CELLS).map(Vec::from).collect()
}

fn start(text: &str, backend: BackendKind, smooth: Option<Smoothing>) -> Filter {
    let mut options = Options::default();
    (options.backend, options.smooth) = (backend, smooth);
    Filter::new(&Experiment::from_toml(text).unwrap(), &options).unwrap()
}

fn feed(filter: &mut Filter, readings: &[Vec<f64>]) -> Vec<Estimate> {
    let cycle = |values: &Vec<f64>| {
        let batch = filter.batch(filter.time() + 1.0).field("y", values.iter().copied().enumerate());
        filter.assimilate(&batch.build().unwrap()).unwrap()
    };
    readings.iter().map(cycle).collect()
}

/// The root mean squares over the cycles of our error, as the exact posterior expects it, of our sd, and of the exact sd.
fn against_exact(estimates: &[Estimate], exact: &[(Vec<f64>, f64)]) -> [f64; 3] {
    let mut sums = [0.0; 3];
    for (ours, (mean, variance)) in estimates.iter().zip(exact) {
        let apart = ours.mean.iter().zip(mean).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / CELLS as f64;
        sums.iter_mut().zip([variance + apart, ours.spread.powi(2), *variance]).for_each(|(sum, term)| *sum += term);
    }
    sums.map(|sum| (sum / estimates.len() as f64).sqrt())
}

#[test]
fn a_few_members_come_near_the_exact_filter_and_know_their_error() {
    let readings = readings();
    let mut kalman = Kalman::new(&[0.0; CELLS], &[0.0; CELLS]);
    kalman.add(correlation);
    let mut exact = Vec::new();
    for values in &readings {
        kalman.map(step);
        kalman.add(|a, b| 0.09 * correlation(a, b));
        for (cell, &value) in values.iter().enumerate() {
            kalman.read(&Vec::from_iter((0..CELLS).map(|n| f64::from(n == cell))), value, 0.2);
        }
        exact.push((kalman.mean.clone(), kalman.sd(0).powi(2)));
    }
    for backend in backends() {
        let mut filter = start(PLANE, backend, None);
        let estimates = feed(&mut filter, &readings);
        let [error, spread, least] = against_exact(&estimates, &exact);
        let evidence: f64 = estimates.iter().map(|estimate| estimate.log_likelihood).sum();
        assert!(error < 1.3 * least && (spread / error - 1.0).abs() < 0.15, "{backend:?}: {error} {spread} {least}");
        assert!((evidence - kalman.log_likelihood).abs() < 0.12 * (CYCLES * CELLS) as f64, "{evidence}");
        assert!(estimates.iter().all(|estimate| estimate.warnings.is_empty()) && filter.diagnose().doubts.is_empty());
    }
}

#[test]
fn smoothing_changes_no_estimate_and_brings_the_past_nearer_to_the_truth() {
    let sandbox = Sandbox::new();
    sandbox.write("plane.toml", PLANE.replace("noise = 0.3", "noise = 0.05").replace("cycles = 6", "cycles = 12"));
    sandbox.run("run plane.toml --out plain").succeeds();
    let summary = sandbox.run("run plane.toml --out smooth --smooth 2 --json").json();
    sandbox.assert_same("plain", "smooth", &["state.csv"]);
    let [filtered, error, spread] =
        ["state_rmse", "smoothed_rmse", "smoothed_spread"].map(|key| summary[key].as_f64().unwrap());
    assert!(error < 0.97 * filtered && (spread / error - 1.0).abs() < 0.25, "{filtered} {error} {spread}");
}

#[test]
fn what_they_have_learned_is_saved() {
    let readings = readings();
    let mut whole = start(PLANE, BackendKind::Cpu, Some(Smoothing::Lag(2)));
    feed(&mut whole, &readings[..3]);
    let mut options = Options::default();
    options.backend = BackendKind::Cpu;
    let mut loaded = Filter::load(&Experiment::from_toml(PLANE).unwrap(), &options, &whole.save().unwrap()).unwrap();
    assert_eq!(feed(&mut loaded, &readings[3..]), feed(&mut whole, &readings[3..]));
    assert_eq!(loaded.smoothed().unwrap(), whole.smoothed().unwrap());
}
