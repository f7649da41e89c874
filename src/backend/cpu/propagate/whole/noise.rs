//! Correlated noise: from normals on the knots to a value in each cell, one axis at a time.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::super::super::simd::{load_part, simd, splat, store_part, vectors};
use crate::model::correlation::{Band, Correlation};

/// `values` starts with `width` normals for each knot, and ends with as many for each cell.
pub fn correlate(level: Level, correlation: &Correlation, values: &mut Vec<f32>, spare: &mut Vec<f32>, width: usize) {
    for (axis, shape) in correlation.passes() {
        let inner = shape.0[axis + 1..].iter().product::<usize>() * width;
        spare.resize(shape.cells() * width, 0.0);
        simd!(level, s => apply(s, &correlation.bands[axis], values, spare, inner));
        std::mem::swap(values, spare);
    }
}

/// Both branches round alike, so a result does not depend on the width.
#[inline(always)]
fn apply<S: Simd>(s: S, band: &Band, knots: &[f32], cells: &mut [f32], inner: usize) {
    let zero = splat(s, 0.0);
    for (knots, cells) in knots.chunks(band.knots * inner).zip(cells.chunks_mut(band.first.len() * inner)) {
        if inner == 1 {
            for ((first, weights), cell) in band.cells().zip(cells) {
                *cell = weights.iter().zip(&knots[first..]).fold(0.0, |sum, (weight, x)| sum + weight * x);
            }
            continue;
        }
        for ((first, weights), cell) in band.cells().zip(cells.chunks_exact_mut(inner)) {
            for at in vectors(inner) {
                let mut sum = zero;
                for (tap, &weight) in weights.iter().enumerate() {
                    sum += load_part(s, &knots[(first + tap) * inner + at..], zero) * weight;
                }
                store_part(sum, &mut cell[at..]);
            }
        }
    }
}
