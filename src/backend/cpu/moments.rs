//! Each row's mean and variance.

use fearless_simd::prelude::*;

use super::matrix::Matrix;
use super::simd::{Aligned, add_multiple, dot, first_lanes, load_part, mean_offset, padded, simd, splat, vectors};
use super::team::Team;
use crate::backend::kernels::Moments;
use crate::model::Model;

pub fn moments(team: &Team, model: &Model, x: &Matrix, members: usize, loadings: &[f64]) -> Moments {
    let (rows, height) = (model.rows(), x.block_height());
    let explained = vec![0.0; if loadings.is_empty() { 0 } else { rows }];
    let mut moments = Moments { mean: vec![0.0; rows], variance: vec![0.0; rows], explained };

    // Transposed: for each later probe, its factor in each loading.
    let differences = (x.columns - members).max(2) - 1;
    let stride = padded(loadings.len() / differences);
    let mut factors = Aligned::new(differences * stride);
    for (n, &loading) in loadings.iter().enumerate() {
        factors[n % differences * stride + n / differences] = loading as f32;
    }

    let mut explained = moments.explained.chunks_mut(height);
    let blocks = moments.mean.chunks_mut(height).zip(moments.variance.chunks_mut(height));
    let blocks = blocks.map(|block| (block, explained.next().unwrap_or_default())).enumerate();
    let workspace = || (Vec::new(), Aligned::new(stride));
    team.each(rows * x.columns / 2, blocks, workspace, |(scratch, sums), (n, ((means, variances), explained))| {
        let values = x.view(n * height..n * height + means.len(), scratch);
        simd!(team.level, s => {
            for ((row, mean), variance) in values.chunks_exact(x.columns).zip(means).zip(variances) {
                (*mean, *variance) = statistics(s, &row[..members]);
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
    moments
}

#[inline(always)]
fn statistics<S: Simd>(s: S, row: &[f32]) -> (f64, f64) {
    let (offset, first, zero) = (mean_offset(s, row), splat(s, row[0]), splat(s, 0.0));
    let mut squares = zero;
    for c in vectors(row.len()) {
        let a = first_lanes(s, row.len() - c).select(load_part(s, &row[c..], first) - first - offset, zero);
        squares = a.mul_add(a, squares);
    }
    (f64::from(row[0]) + f64::from(offset), f64::from(squares.reduce_sum()) / (row.len().max(2) - 1) as f64)
}
