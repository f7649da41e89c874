//! `Key::normal` for a vector of cells at a time.

use fearless_simd::prelude::*;
use fearless_simd::{Level, i32x16, u32x16};

use super::math::{plain_log, polynomial};
use super::simd::{LANES, V, simd, splat, store, vectors};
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

/// Hashes several vectors before it shapes any: the hash is one long chain of multiplications,
/// and a short loop lets the processor overlap many of them.
#[inline(always)]
fn draw<S: Simd, const COUNT: usize>(s: S, words: [u32; 2], cells: Cells, to: &mut [f32], stride: usize) {
    let length = cells.rows.len();
    for at in vectors(length) {
        let rows = u32x16::from_slice(s, &cells.rows[at..at + LANES]) + cells.first_row as u32;
        let columns = u32x16::from_slice(s, &cells.columns[at..at + LANES]);
        let bits = pcg4d([rows, columns, u32x16::splat(s, words[0]), u32x16::splat(s, words[1])]);
        for (n, bits) in bits[..COUNT.max(2)].iter().enumerate() {
            store(bits.bitcast(), &mut to[n * stride + at..]);
        }
    }
    for pair in 0..COUNT.div_ceil(2) {
        let (first, second) = to[2 * pair * stride..].split_at_mut(stride);
        let pairs = first[..length].as_chunks_mut::<LANES>().0.iter_mut().zip(second.as_chunks_mut::<LANES>().0);
        for ((first, second), columns) in pairs.zip(cells.columns.as_chunks::<LANES>().0) {
            let noisy = u32x16::load_array_ref(s, columns).simd_lt(cells.noisy_columns as u32);
            let radius = (plain_log(uniform(V::load_array_ref(s, first), 0.0)) * -2.0).sqrt();
            let radius = noisy.select(radius, splat(s, 0.0));
            // The angle, in turns.
            let t = uniform(V::load_array_ref(s, second), -0.5);
            let cosine = [1.0, -19.739_204, 64.939_12, -85.450_165, 60.167_83, -25.968_313, 6.529_609_7];
            store(radius * polynomial(t * t, cosine), first);
            if COUNT > 1 {
                let sine = [6.283_182_6, -41.341_423, 81.596_18, -76.580_1, 41.205_395, -12.271_261];
                store(radius * t * polynomial(t * t, sine), second);
            }
        }
    }
}

/// The top 23 bits as a number between 0 and 1, plus `shift`.
#[inline(always)]
fn uniform<S: Simd>(bits: V<S>, shift: f32) -> V<S> {
    const UNIT: f32 = 1.0 / (1 << 23) as f32;
    (bits.to_bits() >> 9).bitcast::<i32x16<S>>().to_float::<V<S>>().mul_add(UNIT, UNIT / 2.0 + shift)
}

#[inline(always)]
fn pcg4d<S: Simd>(mut v: [u32x16<S>; 4]) -> [u32x16<S>; 4] {
    for x in &mut v {
        *x = *x * 1_664_525 + 1_013_904_223;
    }
    stir(&mut v);
    for x in &mut v {
        *x ^= *x >> 16;
    }
    stir(&mut v);
    v
}

#[inline(always)]
fn stir<S: Simd>(v: &mut [u32x16<S>; 4]) {
    v[0] += v[1] * v[3];
    v[1] += v[2] * v[0];
    v[2] += v[0] * v[1];
    v[3] += v[1] * v[2];
}

/// Writes `first`, `first + 1` and so on to `count` values, and to up to a vector more.
#[inline(always)]
pub fn count_from(first: usize, count: usize, to: &mut [u32]) {
    for c in vectors(count) {
        let first = (first + c) as u32;
        to[c..c + LANES].iter_mut().zip(0..).for_each(|(to, n)| *to = first.wrapping_add(n));
    }
}
