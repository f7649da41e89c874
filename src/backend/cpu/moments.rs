//! Each row's mean and variance.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{
    AHEAD, Aligned, LANES, add_multiple, dot, offsets, padded, prefetch, simd, sixteen_sums, splat, unrolled,
};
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
            let groups = means.chunks_mut(GROUP).zip(variances.chunks_mut(GROUP)).enumerate();
            unrolled!(count = members.div_ceil(LANES), 2 => for (n, (means, variances)) in groups {
                statistics(s, &values[n * GROUP * x.columns..], [x.columns, members, count], means, variances);
            });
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

/// Of up to a group of rows, each of `count` vectors. Differences from a row's first member keep a
/// small spread's digits, and since they are of the spread's size, one pass over them is enough.
#[inline(always)]
fn statistics<S: Simd>(
    s: S,
    rows: &[f32],
    [columns, members, count]: [usize; 3],
    means: &mut [f64],
    variances: &mut [f64],
) {
    prefetch(&rows[..means.len() * columns], AHEAD);
    let mut firsts = [0.0; GROUP];
    let mut sums = [splat(s, 0.0); GROUP];
    let mut squares = sums;
    for k in 0..GROUP {
        let row = &rows[k.min(means.len() - 1) * columns..][..members];
        firsts[k] = row[0];
        for n in 0..count {
            let offsets = offsets(s, row, n, count);
            sums[k] += offsets;
            squares[k] = offsets.mul_add(offsets, squares[k]);
        }
    }
    let totals = sixteen_sums(sums, squares).to_array().map(f64::from);
    let share = 1.0 / members as f64;
    let weight = 1.0 / (members.max(2) - 1) as f64;
    let mut found = [[0.0; GROUP]; 2];
    for k in 0..GROUP {
        found[0][k] = f64::from(firsts[k]) + totals[k] * share;
        found[1][k] = (totals[GROUP + k] - totals[k] * totals[k] * share).abs() * weight;
    }
    for (to, found) in [means, variances].into_iter().zip(found) {
        match <&mut [f64; GROUP]>::try_from(&mut *to) {
            Ok(whole) => *whole = found,
            Err(_) => to.copy_from_slice(&found[..to.len()]),
        }
    }
}
