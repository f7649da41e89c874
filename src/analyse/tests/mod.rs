//! Analyses against the Kalman filter's formulas, exact posteriors, and fields that are known everywhere.

mod cycles;
mod doubts;
mod expressions;
mod files;
mod formats;
mod layouts;
mod levels;
mod passes;
mod planes;
mod quality;
mod reading;
mod three;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::*;
use crate::backend::random::{Key, Purpose};

fn normals(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = Key::new(seed, Purpose::Prior, 0).rng();
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

/// One cell of each member, from values that run member by member.
fn cell(values: &[f64], cells: usize, n: usize) -> Vec<f64> {
    values.iter().skip(n).step_by(cells).copied().collect()
}

/// The mean and the sd of the members' values.
fn of_members(values: &[f64]) -> [f64; 2] {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    [mean, (values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt()]
}

/// The error of the members' mean and their spread, over some cells.
fn score(members: &[f64], truth: &[f64], counts: impl Fn(usize) -> bool) -> [f64; 2] {
    let cells: Vec<usize> = (0..truth.len()).filter(|&n| counts(n)).collect();
    let moments = |&n: &usize| (of_members(&cell(members, truth.len(), n)), truth[n]);
    let squares = cells.iter().map(moments).map(|([mean, sd], truth)| [(mean - truth).powi(2), sd * sd]);
    squares.fold([0.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]]).map(|sum| (sum / cells.len() as f64).sqrt())
}

/// From pairs such as `filter.inflation=1`, with spaces between them.
fn options(settings: &str) -> AnalyseOptions {
    let pair = |setting: &str| setting.split_once('=').map(|(key, value)| (key.into(), value.into())).unwrap();
    let settings = settings.split_whitespace().map(pair).collect();
    AnalyseOptions { settings, overwrite: true, threads: 2, ..AnalyseOptions::default() }
}

/// Analyses one variable `u`, whose members come first, in memory.
fn in_memory(u: &mut [f64], axes: &[(&str, usize)], table: &str, options: &AnalyseOptions) -> Result<Analysed> {
    let members = u.len() / axes.iter().map(|axis| axis.1).product::<usize>();
    let sizes = [&[("member", members)], axes].concat();
    let names: Vec<&str> = sizes.iter().map(|size| size.0).collect();
    Ensemble::new(&sizes)?.add_f64("u", &names, u)?.analyse(&ReadingTable::bytes(table), None, options)
}
