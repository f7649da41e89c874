//! The small dense kernels of the joint analysis. Their sums are in f64, because the host
//! factorises the covariances and its maps may be badly conditioned.

use std::ops::Range;

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::operator::{Frames, Source, gather};
use super::simd::{narrow, simd};
use super::tape::{Slot, Tape};
use super::workers::Workers;
use crate::backend::kernels::{Affine, Covariance, Observed};
use crate::model::Model;

/// The columns that are worked on together.
const WIDTH: usize = 64;
type Strip = [f64; WIDTH];

/// The columns in one piece of work.
const PIECE: usize = 16 * WIDTH;

fn cut(range: Range<usize>, width: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(width).map(move |first| first..range.end.min(first + width))
}

pub fn observe(
    workers: &Workers,
    model: &Model,
    operators: &[Tape],
    x: &mut CpuMatrix,
    observed: &Observed,
    first_row: usize,
) {
    let columns = x.columns;
    let mut scratch = Vec::new();
    let mut frames = Frames::new(workers.level, observed, columns);
    for (n, reading) in observed.readings.iter().enumerate() {
        let frame = frames.get(reading.channel as usize, &operators[reading.channel as usize]);
        gather(model, frame, reading.place(), 0..columns, |source, to| {
            let row = match source {
                Source::Row(row) => row,
                Source::Parameter(p) => model.rows() + p,
            };
            to.copy_from_slice(x.view(row..row + 1, &mut scratch));
        });
        frame.run(columns, 0);
        let mut row = x.rows_mut(first_row + n..first_row + n + 1);
        row.open(&mut scratch).copy_from_slice(&frame.array(Slot::Array(0))[..columns]);
        row.close(&mut scratch);
    }
}

pub fn covariance(workers: &Workers, x: &CpuMatrix, rows: usize, weights: &[f64]) -> Covariance {
    let columns = x.columns;
    let mut scratch = Vec::new();
    let values = x.view(0..rows, &mut scratch);
    // Measured from one member, so that equal members have no spread at all.
    let first = weights.iter().position(|&w| w > 0.0).unwrap_or(0);
    let mut mean = Vec::with_capacity(rows);
    simd!(workers.level, s => for row in values.chunks_exact(columns) {
        let origin = f64::from(row[first]);
        let mut sum = 0.0;
        for (row, weights) in row.chunks(WIDTH).zip(weights.chunks(WIDTH)) {
            sum += dot(s, &weighted(row, origin, weights), &[1.0; WIDTH]);
        }
        mean.push(origin + sum);
    });

    let roots: Vec<f64> = weights.iter().map(|w| w.sqrt()).collect();
    // Few pieces when their matrices are large.
    let piece = PIECE.max(columns.div_ceil(((1 << 22) / (rows * rows).max(1)).max(1)));
    let workspace = || vec![[0.0; WIDTH]; rows];
    let parts = workers.map(rows * rows * columns / 16, columns.div_ceil(piece), workspace, |anomalies, n| {
        let mut matrix = vec![0.0; rows * rows];
        simd!(workers.level, s => for strip in cut(n * piece..columns.min((n + 1) * piece), WIDTH) {
            for a in 0..rows {
                anomalies[a] = weighted(&values[a * columns..][strip.clone()], mean[a], &roots[strip.clone()]);
                for b in 0..=a {
                    matrix[a * rows + b] += dot(s, &anomalies[a], &anomalies[b]);
                }
            }
        });
        matrix
    });
    let entry = |a: usize, b: usize| parts.iter().map(|part| part[a.max(b) * rows + a.min(b)]).sum();
    Covariance { mean, matrix: (0..rows * rows).map(|n| entry(n / rows, n % rows)).collect() }
}

/// weight·(x − origin), and 0 for a weight of 0 whatever x is.
#[inline(always)]
fn weighted(x: &[f32], origin: f64, weights: &[f64]) -> Strip {
    let mut strip = [0.0; WIDTH];
    for ((to, &x), &weight) in strip.iter_mut().zip(x).zip(weights) {
        *to = if weight > 0.0 { weight * (f64::from(x) - origin) } else { 0.0 };
    }
    strip
}

#[inline(always)]
fn dot<S: Simd>(s: S, a: &Strip, b: &Strip) -> f64 {
    let mut sum = f64x8::splat(s, 0.0);
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        sum = f64x8::load_array_ref(s, a).mul_add(*b, sum);
    }
    sum.reduce_sum()
}

pub fn affine(workers: &Workers, from: &CpuMatrix, to: &mut CpuMatrix, parents: &[u32], map: &Affine) {
    let mut source = Vec::new();
    let mut scratch = Vec::new();
    let columns = to.columns;
    let values = from.view(0..map.origin.len(), &mut source);
    let mut rows = to.rows_mut(0..map.shift.len());
    let mut cuts: Vec<_> = rows.open(&mut scratch).chunks_mut(columns).map(|row| row.chunks_mut(PIECE)).collect();
    let pieces =
        parents.chunks(PIECE).map(|parents| (parents, cuts.iter_mut().filter_map(Iterator::next).collect::<Vec<_>>()));
    let workspace = || vec![[0.0; WIDTH]; map.origin.len()];
    workers.each(work(map, columns), pieces, workspace, |centred, (parents, mut rows)| {
        simd!(workers.level, s => for (n, parents) in parents.chunks(WIDTH).enumerate() {
            for ((strip, row), origin) in centred.iter_mut().zip(values.chunks_exact(from.columns)).zip(map.origin) {
                for (to, &parent) in strip.iter_mut().zip(parents) {
                    *to = f64::from(row[parent as usize]) - origin;
                }
            }
            for (row, to) in rows.iter_mut().enumerate() {
                narrow(&mapped(s, centred, map, row)[..parents.len()], &mut to[n * WIDTH..]);
            }
        });
    });
    rows.close(&mut scratch);
}

pub fn distances(workers: &Workers, x: &CpuMatrix, map: &Affine) -> Vec<f64> {
    let mut scratch = Vec::new();
    let mut distances = vec![0.0; x.columns];
    let values = x.view(0..map.origin.len(), &mut scratch);
    let workspace = || vec![[0.0; WIDTH]; map.origin.len()];
    workers.each(work(map, x.columns), distances.chunks_mut(PIECE).enumerate(), workspace, |centred, (piece, sums)| {
        simd!(workers.level, s => for (n, sums) in sums.chunks_mut(WIDTH).enumerate() {
            for ((strip, row), origin) in centred.iter_mut().zip(values.chunks_exact(x.columns)).zip(map.origin) {
                for (to, &x) in strip.iter_mut().zip(&row[piece * PIECE + n * WIDTH..]) {
                    *to = f64::from(x) - origin;
                }
            }
            for row in 0..map.shift.len() {
                for (sum, y) in sums.iter_mut().zip(&mapped(s, centred, map, row)) {
                    *sum += y * y;
                }
            }
        });
    });
    distances
}

fn work(map: &Affine, columns: usize) -> usize {
    columns * (map.matrix.len() / 16 + map.origin.len() / 2)
}

/// One row of the map, for a strip of columns.
#[inline(always)]
fn mapped<S: Simd>(s: S, centred: &[Strip], map: &Affine, row: usize) -> Strip {
    let mut sums = [f64x8::splat(s, 0.0); WIDTH / 8];
    for (strip, &factor) in centred.iter().zip(&map.matrix[row * centred.len()..]) {
        for (sum, x) in sums.iter_mut().zip(strip.as_chunks::<8>().0) {
            *sum = f64x8::load_array_ref(s, x).mul_add(factor, *sum);
        }
    }
    let mut strip = [0.0; WIDTH];
    for (to, sum) in strip.as_chunks_mut::<8>().0.iter_mut().zip(sums) {
        (sum + map.shift[row]).store_array(to);
    }
    strip
}
