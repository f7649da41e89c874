//! Turns rows into columns, in squares of whole vectors.

use fearless_simd::prelude::*;
use fearless_simd::{f32x4, f32x8};

use super::simd::{LANES, is_wide, load, several, store, vectors};

/// Transposes a square of 16 by 16 values, whose rows are so far apart on either side.
#[inline(always)]
pub fn transpose<S: Simd>(s: S, (from, from_stride): (&[f32], usize), (to, to_stride): (&mut [f32], usize)) {
    let from = &from[..(LANES - 1) * from_stride + LANES];
    let to = &mut to[..(LANES - 1) * to_stride + LANES];
    if is_wide(s.level()) {
        const N: usize = LANES;
        let mut rows = several!(k => load(s, &from[k * from_stride..]));
        for _ in 0..4 {
            let mut next = rows;
            for k in 0..N / 2 {
                (next[2 * k], next[2 * k + 1]) = rows[k].interleave(rows[k + N / 2]);
            }
            rows = next;
        }
        for k in 0..N {
            store(rows[k], &mut to[k * to_stride..]);
        }
        return;
    }
    // Two squares of 4 by 4 at a time, one in each half of a register, since shuffles across the halves are slow.
    const N: usize = 4;
    for row in [0, 2 * N] {
        let lines: [[&[f32; LANES]; 2]; N] =
            several!(k => [row + k, row + k + N].map(|row| &from[row * from_stride..].as_chunks().0[0]));
        for column in [0, N, 2 * N, 3 * N] {
            let [a, b, c, d] = several!(k => {
                let [upper, lower] = lines[k];
                f32x4::from_slice(s, &upper[column..column + N]).combine(f32x4::from_slice(s, &lower[column..column + N]))
            });
            let ([ac_low, ac_high], [bd_low, bd_high]) = (zipped(a, c), zipped(b, d));
            let ([first, second], [third, fourth]) = (zipped(ac_low, bd_low), zipped(ac_high, bd_high));
            for (k, turned) in [first, second, third, fourth].into_iter().enumerate() {
                turned.store_slice(&mut to[(column + k) * to_stride + row..][..2 * N]);
            }
        }
    }
}

/// The first two lanes of each half of `a` and `b` in turn, and then the last two.
#[inline(always)]
fn zipped<S: Simd>(a: f32x8<S>, b: f32x8<S>) -> [f32x8<S>; 2] {
    #[cfg(target_arch = "x86_64")]
    if a.simd.level().as_avx2().is_some() {
        use std::arch::x86_64::{_mm256_unpackhi_ps, _mm256_unpacklo_ps};
        // SAFETY: the token proves AVX2.
        let (low, high) = unsafe { (_mm256_unpacklo_ps(a.into(), b.into()), _mm256_unpackhi_ps(a.into(), b.into())) };
        return [low.simd_into(a.simd), high.simd_into(a.simd)];
    }
    let ((a_first, a_second), (b_first, b_second)) = (a.split(), b.split());
    let (first, second) = (a_first.interleave(b_first), a_second.interleave(b_second));
    [first.0.combine(second.0), first.1.combine(second.1)]
}

/// Transposes a matrix of this shape in squares, of which the last along each side may overlap the one before.
#[inline(always)]
pub fn transpose_any<S: Simd>(s: S, from: &[f32], to: &mut [f32], [rows, columns]: [usize; 2]) {
    if rows.min(columns) < LANES {
        return (0..rows).for_each(|r| (0..columns).for_each(|c| to[c * rows + r] = from[r * columns + c]));
    }
    for row in vectors(rows).map(|row| row.min(rows - LANES)) {
        for column in vectors(columns).map(|column| column.min(columns - LANES)) {
            transpose(s, (&from[row * columns + column..], columns), (&mut to[column * rows + row..], rows));
        }
    }
}
