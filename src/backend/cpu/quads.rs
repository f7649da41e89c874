//! Four rows side by side in a vector, with a *quad* of four columns from each.
//!
//! Rows of any length then fill the lanes, and a sum along a row stays within a quarter of the vector.

use fearless_simd::f32x4;
use fearless_simd::prelude::*;

use super::simd::{V, several};

pub const QUAD: usize = 4;
pub type Quad = [f32; QUAD];

/// The first column of a row's nth quad. The last one ends with the row, so it may overlap the one before.
#[inline(always)]
pub fn start(n: usize, length: usize) -> usize {
    (n * QUAD).min(length.saturating_sub(QUAD))
}

/// The next four of so many rows from `first` on. The last stands for those that are not there.
#[inline(always)]
pub fn group(first: usize, rows: usize) -> [usize; QUAD] {
    [first, (first + 1).min(rows - 1), (first + 2).min(rows - 1), (first + 3).min(rows - 1)]
}

/// Four quads as one vector.
#[inline(always)]
pub fn joined<S: Simd>([a, b, c, d]: [f32x4<S>; QUAD]) -> V<S> {
    a.combine(b).combine(c.combine(d))
}

/// A number for each row, in all of its columns.
#[inline(always)]
pub fn for_rows<S: Simd>(s: S, values: Quad) -> V<S> {
    const N: usize = QUAD;
    joined(several!(k => f32x4::splat(s, values[k])))
}

/// A number for each column, in all the rows.
#[inline(always)]
pub fn for_columns<S: Simd>(s: S, values: &Quad) -> V<S> {
    V::block_splat(f32x4::load_array_ref(s, values))
}

/// The nth quads of four rows of one length. Rows shorter than a quad are filled up with their first value.
#[inline(always)]
pub fn load_quads<S: Simd>(s: S, rows: [&[f32]; QUAD], n: usize) -> V<S> {
    const N: usize = QUAD;
    let length = rows[0].len();
    if length < QUAD {
        return joined(several!(k => f32x4::load_array(s, filled_up(rows[k]))));
    }
    let at = start(n, length);
    joined(several!(k => f32x4::from_slice(s, &rows[k][at..at + QUAD])))
}

#[cold]
fn filled_up(row: &[f32]) -> Quad {
    std::array::from_fn(|n| *row.get(n).unwrap_or(&row[0]))
}

/// Stores the first `count` values of each quad, from these positions on.
#[inline(always)]
pub fn store_quads<S: Simd>(quads: V<S>, count: usize, to: &mut [f32], positions: [usize; QUAD]) {
    let (low, high) = quads.split();
    let (a, b) = low.split();
    let (c, d) = high.split();
    for (quad, at) in [a, b, c, d].into_iter().zip(positions) {
        match count {
            QUAD.. => quad.store_slice(&mut to[at..at + QUAD]),
            _ => store_short(quad.to_array(), &mut to[at..at + count]),
        }
    }
}

#[cold]
fn store_short(quad: Quad, to: &mut [f32]) {
    to.copy_from_slice(&quad[..to.len()]);
}

/// Each quad's sum, in all of its lanes.
#[inline(always)]
pub fn quad_sums<S: Simd>(quads: V<S>) -> V<S> {
    let pairs = quads + quads.slide_within_blocks::<2>(quads);
    pairs + pairs.slide_within_blocks::<1>(pairs)
}
