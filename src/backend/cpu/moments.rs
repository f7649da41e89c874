//! Each row's mean and variance.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::quads::{self, QUAD, for_columns, for_rows, load_quads, quad_sums};
use super::simd::{AHEAD, Aligned, LANES, add_multiple, dot, padded, prefetch, several, simd, splat};
use super::workers::Workers;
use crate::backend::kernels::Moments;
use crate::model::Model;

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
            for (n, (means, variances)) in means.chunks_mut(LANES).zip(variances.chunks_mut(LANES)).enumerate() {
                statistics(s, &values[n * LANES * x.columns..], [x.columns, members], means, variances);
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

/// Of up to a vector's worth of rows. Differences from a row's first member keep a small spread's
/// digits, and since they are of the spread's size, one pass over them is enough.
#[inline(always)]
fn statistics<S: Simd>(s: S, values: &[f32], [columns, members]: [usize; 2], means: &mut [f64], variances: &mut [f64]) {
    const N: usize = QUAD;
    prefetch(&values[..means.len() * columns], AHEAD);
    let zero = splat(s, 0.0);
    let column = for_columns(s, &[0.0, 1.0, 2.0, 3.0]);
    let last = (members - 1) / QUAD;
    let is_new = column.simd_ge((last * QUAD - quads::start(last, members)) as f32);
    // The first members, the sums and the squares. The nth group of rows has column n of each quad.
    let mut totals = [zero; 3];
    for n in 0..means.len().div_ceil(QUAD) {
        let rows = quads::group(n * QUAD, means.len());
        let rows: [_; N] = several!(k => &values[rows[k] * columns..][..members]);
        let origins = for_rows(s, several!(k => rows[k][0]));
        let mut sums = is_new.select(load_quads(s, rows, last) - origins, zero);
        let mut squares = sums * sums;
        for quad in 0..last {
            let offsets = load_quads(s, rows, quad) - origins;
            sums += offsets;
            squares = offsets.mul_add(offsets, squares);
        }
        for (totals, own) in totals.iter_mut().zip([origins, quad_sums(sums), quad_sums(squares)]) {
            *totals = column.simd_eq(n as f32).select(own, *totals);
        }
    }
    let share = 1.0 / members as f64;
    let weight = 1.0 / (members.max(2) - 1) as f64;
    let mut found = [[0.0; LANES]; 2];
    let [own_means, own_variances] = &mut found;
    for (row, (mean, variance)) in own_means.iter_mut().zip(own_variances).enumerate() {
        let total = |n: usize| f64::from(totals[n].as_array()[row % QUAD * QUAD + row / QUAD]);
        *mean = total(0) + total(1) * share;
        *variance = (total(2) - total(1) * total(1) * share).abs() * weight;
    }
    for (to, found) in [means, variances].into_iter().zip(found) {
        match <&mut [f64; LANES]>::try_from(&mut *to) {
            Ok(whole) => *whole = found,
            Err(_) => to.copy_from_slice(&found[..to.len()]),
        }
    }
}
