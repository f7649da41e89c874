//! `Key::normal` for a vector of cells at a time.

use std::f32::consts::LN_2;
use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, i32x16, u32x16};

use super::math::{polynomials, split};
use super::simd::{LANES, V, is_wide, several, simd, splat, vectors};
use crate::backend::random::Key;

/// The cells to draw for: whole vectors of them.
#[derive(Clone, Copy)]
pub struct Cells<'a> {
    /// Added to each of `rows`.
    pub first_row: usize,
    pub rows: &'a [u32],
    pub columns: &'a [u32],
    /// Later columns draw zeros.
    pub noisy_columns: usize,
}

/// Writes the draws numbered from 4·`quad` on, at least `count` of the four, `stride` apart.
pub fn normals(level: Level, key: Key, cells: Cells, (quad, count): (u32, u32), to: &mut [f32], stride: usize) {
    let words = [key.0[0].wrapping_add(quad), key.0[1]];
    match count {
        1 => simd!(level, s => draw::<_, 1>(s, words, cells, to, stride)),
        _ => simd!(level, s => draw::<_, 4>(s, words, cells, to, stride)),
    }
}

#[inline(always)]
fn draw<S: Simd, const COUNT: usize>(s: S, words: [u32; 2], cells: Cells, to: &mut [f32], stride: usize) {
    let length = cells.rows.len();
    let together = length - length % (4 * LANES);
    if is_wide(s.level()) {
        draw_part::<S, COUNT, 4>(s, words, cells, 0..together, to, stride);
    } else {
        draw_part::<S, COUNT, 2>(s, words, cells, 0..together, to, stride);
    }
    draw_part::<S, COUNT, 1>(s, words, cells, together..length, to, stride);
}

/// Hashes every cell, N vectors at a time, and then turns the bits into normals in place.
#[inline(always)]
fn draw_part<S: Simd, const COUNT: usize, const N: usize>(
    s: S,
    words: [u32; 2],
    cells: Cells,
    range: Range<usize>,
    to: &mut [f32],
    stride: usize,
) {
    let [rows, columns] =
        [cells.rows, cells.columns].map(|all| all[range.clone()].as_chunks::<LANES>().0.as_chunks::<N>().0);
    let mut arrays =
        to.chunks_mut(stride).map(|all| all[range.clone()].as_chunks_mut::<LANES>().0.as_chunks_mut::<N>().0);
    let mut arrays: [_; 4] =
        std::array::from_fn(|n| (n < COUNT.max(2)).then(|| arrays.next()).flatten().unwrap_or_default());
    for (at, (rows, columns)) in rows.iter().zip(columns).enumerate() {
        let bits = pcg4d([
            several!(k => u32x16::load_array_ref(s, &rows[k]) + cells.first_row as u32),
            several!(k => u32x16::load_array_ref(s, &columns[k])),
            [u32x16::splat(s, words[0]); N],
            [u32x16::splat(s, words[1]); N],
        ]);
        for (array, bits) in arrays.iter_mut().zip(bits).take(COUNT.max(2)) {
            array[at] = several!(k => bits[k].bitcast::<V<S>>().to_array());
        }
    }
    for [first, second] in &mut arrays.as_chunks_mut().0[..COUNT.div_ceil(2)] {
        for (first, columns) in first.iter_mut().zip(columns) {
            let radius = radius(several!(k => V::load_array_ref(s, &first[k]).to_bits()));
            let noisy = several!(k => u32x16::load_array_ref(s, &columns[k]).simd_lt(cells.noisy_columns as u32));
            *first = several!(k => noisy[k].select(radius[k], splat(s, 0.0)).to_array());
        }
        for (first, second) in first.iter_mut().zip(second.iter_mut()) {
            // The top bit picks a half of the circle, and the others an angle πr from its middle.
            let bits = several!(k => V::load_array_ref(s, &second[k]).to_bits());
            let r = several!(k => (bits[k] >> 8 | 0x3f80_0001).bitcast::<V<S>>() - 1.5);
            let radius =
                several!(k => (V::load_array_ref(s, &first[k]).to_bits() ^ bits[k] & 1 << 31).bitcast::<V<S>>());
            let squares = several!(k => r[k] * r[k]);
            let sine = polynomials(squares, [3.141_582, -5.167_143, 2.541_899, -0.554_636_2]);
            *first = several!(k => (radius[k] * r[k] * sine[k]).to_array());
            if COUNT > 1 {
                let minus_cosine =
                    polynomials(squares, [-0.999_999_94, 4.934_793, -4.058_412, 1.331_880_2, -0.219_696_8]);
                *second = several!(k => (radius[k] * minus_cosine[k]).to_array());
            }
        }
    }
}

/// 2²⁴ times the uniform number of some bits.
#[inline(always)]
fn odd<S: Simd>(bits: u32x16<S>) -> V<S> {
    (bits >> 8 | 1).bitcast::<i32x16<S>>().to_float()
}

/// √(−2 ln u), to six digits.
#[inline(always)]
fn radius<S: Simd, const N: usize>(bits: [u32x16<S>; N]) -> [V<S>; N] {
    let parts = several!(k => split(odd(bits[k]), 24));
    let terms = [-2.000_001_7, 1.000_028, -0.666_320_56, 0.497_935_98, -0.409_095_53, 0.375_653_56, -0.244_216_55];
    let sums = polynomials(several!(k => parts[k].1), terms);
    several!(k => sums[k].mul_add(parts[k].1, parts[k].0 * (-2.0 * LN_2)).sqrt())
}

#[inline(always)]
fn pcg4d<S: Simd, const N: usize>(mut v: [[u32x16<S>; N]; 4]) -> [[u32x16<S>; N]; 4] {
    for x in &mut v {
        *x = several!(k => x[k] * 1_664_525 + 1_013_904_223);
    }
    stir(&mut v);
    for x in &mut v {
        *x = several!(k => x[k] ^ (x[k] >> 16));
    }
    stir(&mut v);
    v
}

#[inline(always)]
fn stir<S: Simd, const N: usize>([a, b, c, d]: &mut [[u32x16<S>; N]; 4]) {
    *a = several!(k => a[k] + b[k] * d[k]);
    *b = several!(k => b[k] + c[k] * a[k]);
    *c = several!(k => c[k] + a[k] * b[k]);
    *d = several!(k => d[k] + b[k] * c[k]);
}

/// Writes `first`, `first + 1` and so on to `count` values, and to up to a vector more.
#[inline(always)]
pub fn count_from(first: usize, count: usize, to: &mut [u32]) {
    for c in vectors(count) {
        let first = (first + c) as u32;
        to[c..c + LANES].iter_mut().zip(0..).for_each(|(to, n)| *to = first.wrapping_add(n));
    }
}
