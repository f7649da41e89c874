//! Each row's mean and variance.

use std::ops::{Add, Mul, Sub};

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{AHEAD, Aligned, LANES, load, load_part, prefetch, simd, splat, sums_about_first};
use super::transpose::{LONGEST, to_columns};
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
    let is_long = x.columns > LONGEST;
    let workspace = || (Vec::new(), Aligned::new(if is_long { 0 } else { x.columns * LANES }));
    workers.each(rows * x.columns / 2, blocks, workspace, |(scratch, room), (n, ((means, variances), explained))| {
        let values = x.view(n * height..n * height + means.len(), scratch);
        simd!(workers.level, s => if is_long {
            for (n, row) in values.chunks_exact(x.columns).enumerate() {
                let (own, probes) = row.split_at(members);
                [means[n], variances[n]] = statistics(own[0], sums_along(s, own), members);
                if !loadings.is_empty() {
                    explained[n] = f64::from(explained_by(probes.len(), |n| probes[n], &loadings, 0.0));
                }
            }
        } else {
            let columns = room.as_chunks_mut().0;
            for (rows, first) in values.chunks(x.columns * LANES).zip((0..).step_by(LANES)) {
                prefetch(rows, AHEAD);
                to_columns(s, rows, x.columns, columns);
                let (own, probes) = columns.split_at(members);
                let [sums, squares] = sums_about_first(s, own);
                let [mut mean, mut variance] = [[0.0; LANES]; 2];
                for lane in 0..LANES {
                    [mean[lane], variance[lane]] = statistics(own[0][lane], [sums[lane], squares[lane]], members);
                }
                put(mean, &mut means[first..]);
                put(variance, &mut variances[first..]);
                if !loadings.is_empty() {
                    let total = explained_by(probes.len(), #[inline(always)] |n| load(s, &probes[n]), &loadings, splat(s, 0.0));
                    put(total.to_array().map(f64::from), &mut explained[first..]);
                }
            }
        });
    });
    Moments {
        mean: mean.into(),
        variance: variance.into(),
        explained: (!loadings.is_empty()).then(|| explained.into()),
    }
}

/// The mean and the variance, from Σ d and Σ d², where d is a member less the `first`. Those keep a small spread's
/// digits, and since they are of the spread's size, one pass over them is enough.
#[inline(always)]
fn statistics(first: f32, sums: [f32; 2], members: usize) -> [f64; 2] {
    let [sum, squares] = [f64::from(sums[0]), f64::from(sums[1])];
    let offset = sum * (1.0 / members as f64);
    [f64::from(first) + offset, (squares - sum * offset).abs() * (1.0 / (members.max(2) - 1) as f64)]
}

/// Those sums, with the members across the lanes.
#[inline(always)]
fn sums_along<S: Simd>(s: S, members: &[f32]) -> [f32; 2] {
    let first = splat(s, members[0]);
    let (whole, rest) = members.as_chunks::<LANES>();
    let mut sums = load_part(s, rest, first) - first;
    let mut squares = sums * sums;
    for x in whole {
        prefetch(x, AHEAD);
        let offsets = load(s, x) - first;
        sums += offsets;
        squares = offsets.mul_add(offsets, squares);
    }
    [sums.reduce_sum(), squares.reduce_sum()]
}

/// The sum over the loadings of the square of their product with the probes' differences from the first.
#[inline(always)]
fn explained_by<T>(probes: usize, probe: impl Fn(usize) -> T, loadings: &[f32], zero: T) -> T
where
    T: Copy + Add<Output = T> + Sub<Output = T> + Mul<Output = T> + Mul<f32, Output = T>,
{
    let mut total = zero;
    for loading in loadings.chunks_exact(probes - 1) {
        let mut sum = zero;
        for (n, &factor) in loading.iter().enumerate() {
            sum = sum + (probe(n + 1) - probe(0)) * factor;
        }
        total = total + sum * sum;
    }
    total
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
