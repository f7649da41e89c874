//! Each row's mean and variance.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{Aligned, LANES, add_multiple, dot, first_lanes, load, load_part, padded, simd, splat};
use super::workers::Workers;
use crate::backend::kernels::Moments;
use crate::model::Model;

/// The rows that go through each phase together, so that their sums overlap.
const GROUP: usize = 8;

pub fn moments(workers: &Workers, model: &Model, x: &CpuMatrix, members: usize, loadings: &[f64]) -> Moments {
    let rows = model.rows();
    let height = x.block_height();
    let mut explained = vec![0.0; if loadings.is_empty() { 0 } else { rows }];
    let mut mean = vec![0.0; rows];
    let mut variance = vec![0.0; rows];

    // Transposed: for each later probe, its factor in each loading.
    let differences = (x.columns - members).max(2) - 1;
    let stride = padded(loadings.len() / differences);
    let mut factors = Aligned::new(differences * stride);
    for (n, &loading) in loadings.iter().enumerate() {
        factors[n % differences * stride + n / differences] = loading as f32;
    }

    let mut parts = explained.chunks_mut(height);
    let blocks = mean.chunks_mut(height).zip(variance.chunks_mut(height));
    let blocks = blocks.map(|block| (block, parts.next().unwrap_or_default())).enumerate();
    let workspace = || (Vec::new(), Aligned::new(stride));
    workers.each(rows * x.columns / 2, blocks, workspace, |(scratch, sums), (n, ((means, variances), explained))| {
        let values = x.view(n * height..n * height + means.len(), scratch);
        simd!(workers.level, s => {
            for (n, (means, variances)) in means.chunks_mut(GROUP).zip(variances.chunks_mut(GROUP)).enumerate() {
                statistics(s, &values[n * GROUP * x.columns..], x.columns, members, means, variances);
            }
            for (row, explained) in values.chunks_exact(x.columns).zip(explained) {
                sums.fill(0.0);
                for (probe, factors) in row[members + 1..].iter().zip(factors.chunks_exact(stride)) {
                    add_multiple(s, probe - row[members], factors, sums);
                }
                *explained = f64::from(dot(s, sums, sums));
            }
        });
    });
    Moments {
        mean: mean.into(),
        variance: variance.into(),
        explained: (!loadings.is_empty()).then(|| explained.into()),
    }
}

/// Of up to a group of rows. Summing differences from a row's first value keeps a small spread's digits.
#[inline(always)]
fn statistics<S: Simd>(s: S, rows: &[f32], columns: usize, members: usize, means: &mut [f64], variances: &mut [f64]) {
    // A row's last vector runs on into what follows it, which costs less than to stop.
    let last = (members - 1) / LANES * LANES;
    let zero = splat(s, 0.0);
    let inside = first_lanes(s, members - last);
    let mut offsets = [0.0; GROUP];
    for (n, (mean, offset)) in means.iter_mut().zip(&mut offsets).enumerate() {
        let row = &rows[n * columns..];
        let mut sum = inside.select(load_part(s, &row[last..], zero) - row[0], zero);
        for x in row[..last].as_chunks::<LANES>().0 {
            sum += load(s, x) - row[0];
        }
        *offset = sum.reduce_sum() / members as f32;
        *mean = f64::from(row[0]) + f64::from(*offset);
    }
    let weight = 1.0 / (members.max(2) - 1) as f64;
    for (n, (variance, offset)) in variances.iter_mut().zip(offsets).enumerate() {
        let row = &rows[n * columns..];
        let a = inside.select(load_part(s, &row[last..], zero) - row[0] - offset, zero);
        let mut squares = a * a;
        for x in row[..last].as_chunks::<LANES>().0 {
            let a = load(s, x) - row[0] - offset;
            squares = a.mul_add(a, squares);
        }
        *variance = f64::from(squares.reduce_sum()) * weight;
    }
}
