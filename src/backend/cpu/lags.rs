//! How correlation falls off with distance.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{Aligned, LANES, V, anomalies, eight_sums, load, padded, several, simd, splat, store};
use super::workers::Workers;
use crate::backend::sweep::Lags;
use crate::model::Model;

/// The first sites of pairs in one piece of work.
const ORIGINS: usize = 128;

pub fn lags(workers: &Workers, model: &Model, x: &CpuMatrix, lags: &Lags) -> Vec<f64> {
    let fields: Vec<_> = model.declared().iter().filter(|v| v.axes()[lags.axis]).collect();
    let origins = model.sites.div_ceil(lags.stride);
    let length = model.shape().0[lags.axis];
    let stride = padded(lags.members);
    let periodic = model.wraps(lags.axis);
    let pieces = origins.div_ceil(ORIGINS);
    let count = lags.count;
    // Whole groups of eight are worked out, of which the last may run over.
    let span = 1 + count.next_multiple_of(8);
    let lanes = count + 2 * LANES;
    let work = fields.len() * origins * (count + 4 * lags.stride.min(count)) * (2 + stride / 32);
    // For some consecutive sites: their anomalies, and 1 over their sum of squares, or else 0.
    let workspace = || (Vec::new(), Aligned::<f32>::new(2 * span * stride), vec![0.0; 2 * span + LANES]);
    let parts = workers.map(work, fields.len() * pieces, workspace, |(scratch, rows, scales), n| {
        let field = fields[n / pieces];
        let first = n % pieces * ORIGINS;
        // A vector for each group, of which the first half counts.
        let mut sums = vec![0.0; 2 * lanes];
        let mut pairs = vec![0.0; 2 * lanes];
        let mut held = 0..0;
        let mut held_line = 0;
        let step = field.shape.strides()[lags.axis];
        let last = field.size.div_ceil(lags.stride).min(first + ORIGINS);
        simd!(workers.level, s => for origin in (first..last).map(|n| n * lags.stride) {
            // Its index along the axis, and the first row of its line.
            let site = field.shape.cell(origin)[lags.axis];
            let line = field.first_row + origin - site * step;
            if std::mem::replace(&mut held_line, line) != line || site >= held.end {
                held = site..site;
            } else if site > held.start + span {
                rows.copy_within((site - held.start) * stride..held.len() * stride, 0);
                scales.copy_within(site - held.start..held.len(), 0);
                held.start = site;
            }
            for other in held.end..=site + count {
                let row = line + other % length * step;
                let at = other - held.start;
                let members = &x.view(row..row + 1, scratch)[..lags.members];
                let squares = anomalies(s, members, &mut rows[at * stride..]).1.reduce_sum();
                scales[at] = if squares > 0.0 && (periodic || other < length) { 1.0 / squares } else { 0.0 };
            }
            held.end = site + count + 1;
            let at = site - held.start;
            if scales[at] > 0.0 {
                add_pairs(s, &rows[at * stride..][..span * stride], stride, &scales[at..], &mut sums, &mut pairs);
            }
        });
        [sums, pairs]
    });
    let mean = |lag: usize| {
        let total = |n: usize| parts.iter().map(|part| f64::from(part[n][lag / 8 * LANES + lag % 8])).sum::<f64>();
        total(0) / total(1).max(1.0)
    };
    (0..count).map(mean).collect()
}

/// Adds the squared correlations of the first row with the others, and counts them.
#[inline(always)]
fn add_pairs<S: Simd>(s: S, rows: &[f32], stride: usize, scales: &[f32], sums: &mut [f32], pairs: &mut [f32]) {
    let (own, others) = rows.split_at(stride);
    let zero = splat(s, 0.0);
    let own = own.as_chunks::<LANES>().0;
    for (group, others) in others.chunks_exact(8 * stride).enumerate() {
        let (first, second) = others.split_at(4 * stride);
        let [a, b, c, d] = four_products(s, own, first);
        let [e, f, g, h] = four_products(s, own, second);
        let products = eight_sums([a, b, c, d, e, f, g, h]);
        let theirs = load(s, &scales[1 + 8 * group..]);
        let counts = theirs.simd_gt(0.0);
        let at = group * LANES;
        store(
            load(s, &sums[at..]) + counts.select((products * scales[0]) * (products * theirs), zero),
            &mut sums[at..],
        );
        store(load(s, &pairs[at..]) + counts.select(splat(s, 1.0), zero), &mut pairs[at..]);
    }
}

/// Of one row with each of four, still to be summed over the lanes. More would not fit AVX2's registers.
#[inline(always)]
fn four_products<S: Simd>(s: S, own: &[[f32; LANES]], others: &[f32]) -> [V<S>; 4] {
    const N: usize = 4;
    let others = several!(k => &others.as_chunks::<LANES>().0[k * own.len()..][..own.len()]);
    let mut products = [splat(s, 0.0); N];
    for (c, own) in own.iter().enumerate() {
        products = several!(k => load(s, &others[k][c]).mul_add(load(s, own), products[k]));
    }
    products
}
