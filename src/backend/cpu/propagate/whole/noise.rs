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
        simd!(level, s => apply(s, &correlation.bands()[axis], values, spare, inner));
        std::mem::swap(values, spare);
    }
}

/// Both branches round alike, so a result does not depend on the width.
#[inline(always)]
fn apply<S: Simd>(s: S, band: &Band, knots: &[f32], cells: &mut [f32], inner: usize) {
    let zero = splat(s, 0.0);
    let Band { taps, ref first, ref weights, .. } = *band;
    for (line, cells) in cells.chunks_exact_mut(first.len() * inner).enumerate() {
        let knots = &knots[line * band.knots * inner..];
        for (cell, &first) in first.iter().enumerate() {
            let weights = &weights[cell * taps..][..taps];
            let near = &knots[first as usize * inner..][..taps * inner];
            if inner == 1 {
                let mut sum = 0.0;
                for (tap, weight) in weights.iter().enumerate() {
                    sum += near[tap] * weight;
                }
                cells[cell] = sum;
                continue;
            }
            let cell = &mut cells[cell * inner..][..inner];
            for at in vectors(inner) {
                let mut sum = zero;
                for (tap, &weight) in weights.iter().enumerate() {
                    sum += load_part(s, &near[tap * inner + at..], zero) * weight;
                }
                store_part(sum, &mut cell[at..]);
            }
        }
    }
}
