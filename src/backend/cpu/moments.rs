//! Each row's mean and variance.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{AHEAD, Aligned, LANES, Lanes, load, prefetch, simd, splat, sums_about_first};
use super::transpose::to_columns;
use super::workers::Workers;
use crate::backend::kernels::Moments;
use crate::model::Model;

pub fn moments(workers: &Workers, model: &Model, x: &CpuMatrix, members: usize, loadings: &[f64]) -> Moments {
    let rows = model.rows();
    let height = x.block_height();
    let mut explained = vec![0.0; if loadings.is_empty() { 0 } else { rows }];
    let mut mean = vec![0.0; rows];
    let mut variance = vec![0.0; rows];
    let loadings: Vec<f32> = loadings.iter().map(|&loading| loading as f32).collect();

    let mut parts = explained.chunks_mut(height);
    let blocks = mean.chunks_mut(height).zip(variance.chunks_mut(height));
    let blocks = blocks.map(|block| (block, parts.next().unwrap_or_default())).enumerate();
    let workspace = || (Vec::new(), Aligned::new(x.columns * LANES));
    workers.each(rows * x.columns / 2, blocks, workspace, |(scratch, room), (n, ((means, variances), explained))| {
        let values = x.view(n * height..n * height + means.len(), scratch);
        let columns = room.as_chunks_mut().0;
        simd!(workers.level, s => for (rows, first) in values.chunks(x.columns * LANES).zip((0..).step_by(LANES)) {
            prefetch(rows, AHEAD);
            to_columns(s, rows, x.columns, columns);
            let [mean, variance] = statistics(s, &columns[..members]);
            put(mean, &mut means[first..]);
            put(variance, &mut variances[first..]);
            if !loadings.is_empty() {
                put(explained_by(s, &columns[members..], &loadings), &mut explained[first..]);
            }
        });
    });
    Moments {
        mean: mean.into(),
        variance: variance.into(),
        explained: (!loadings.is_empty()).then(|| explained.into()),
    }
}

/// Each lane's mean and variance. Differences from the first member keep a small spread's digits, and since they are
/// of the spread's size, one pass over them is enough.
#[inline(always)]
fn statistics<S: Simd>(s: S, members: &[Lanes]) -> [[f64; LANES]; 2] {
    let [sums, squares] = sums_about_first(s, members);
    let [sums, squares] = [sums.to_array(), squares.to_array()];
    let share = 1.0 / members.len() as f64;
    let weight = 1.0 / (members.len().max(2) - 1) as f64;
    let [mut means, mut variances] = [[0.0; LANES]; 2];
    for lane in 0..LANES {
        let sum = f64::from(sums[lane]);
        means[lane] = f64::from(members[0][lane]) + sum * share;
        variances[lane] = (f64::from(squares[lane]) - sum * sum * share).abs() * weight;
    }
    [means, variances]
}

/// The sum over the loadings of the square of their product with the probes' differences from the first.
#[inline(always)]
fn explained_by<S: Simd>(s: S, probes: &[Lanes], loadings: &[f32]) -> [f64; LANES] {
    let mut total = splat(s, 0.0);
    for loading in loadings.chunks_exact(probes.len() - 1) {
        let mut sum = splat(s, 0.0);
        for (probe, &factor) in probes[1..].iter().zip(loading) {
            sum = (load(s, probe) - load(s, &probes[0])).mul_add(factor, sum);
        }
        total = sum.mul_add(sum, total);
    }
    total.to_array().map(f64::from)
}

/// As many as fit.
#[inline(always)]
fn put(values: [f64; LANES], to: &mut [f64]) {
    match to.first_chunk_mut() {
        Some(whole) => *whole = values,
        None => put_some(values, to),
    }
}

/// Inlined, its call to copy would serve whole vectors too.
#[inline(never)]
fn put_some(values: [f64; LANES], to: &mut [f64]) {
    to.copy_from_slice(&values[..to.len()]);
}
