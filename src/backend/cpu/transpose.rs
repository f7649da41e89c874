//! Turns up to sixteen rows into a vector for each column, and back. No sum along a row then crosses lanes.

use std::slice::{from_raw_parts, from_raw_parts_mut};

use fearless_simd::f32x4;
use fearless_simd::prelude::*;

use super::simd::{LANES, Lanes, V, is_wide, joined, load, several, store, with};

/// Longer rows fill the lanes by themselves, and sixteen of them would crowd the first cache.
pub const LONGEST: usize = 128;

/// The columns that are turned together where a square of sixteen does not fit, or is slow.
const QUAD: usize = 4;

/// Reads as many values as there are `columns` from each row. The rows start a `stride` apart, and the last stands for
/// those that are not there.
#[inline(always)]
pub fn to_columns<S: Simd>(s: S, rows: &[f32], stride: usize, columns: &mut [Lanes]) {
    match last_start(rows.len(), stride, columns.len()) {
        // SAFETY: `last_start` has found all these rows to be there.
        None => unsafe { read(s, rows, |row| row * stride, columns) },
        Some(last) => out_of_line(s, |s| with!(s, unsafe { read(s, rows, |row| last.min(row * stride), columns) })),
    }
}

/// The inverse of [`to_columns`]. The lanes of rows that are not there are dropped.
#[inline(always)]
pub fn to_rows<S: Simd>(s: S, columns: &[Lanes], rows: &mut [f32], stride: usize) {
    match last_start(rows.len(), stride, columns.len()) {
        // SAFETY: as in `to_columns`.
        None => unsafe { write(s, columns, rows, |row| row * stride) },
        Some(last) => out_of_line(s, |s| with!(s, unsafe { write(s, columns, rows, |row| last.min(row * stride)) })),
    }
}

/// Where the last row of `count` values starts, if there are fewer than sixteen.
#[inline(always)]
fn last_start(length: usize, stride: usize, count: usize) -> Option<usize> {
    let room = length.checked_sub(count).expect("there is a whole row");
    stride.checked_mul(LANES - 1).is_none_or(|last| last > room).then(|| room - room % stride)
}

/// Keeps the rare case out of its caller's loop.
#[inline(never)]
fn out_of_line<S: Simd>(s: S, work: impl FnOnce(S)) {
    work(s);
}

/// # Safety
/// Each lane's `start` must have a value for every column after it. A check of each would cost as much as the rest.
#[inline(always)]
unsafe fn read<S: Simd>(s: S, rows: &[f32], start: impl Fn(usize) -> usize, columns: &mut [Lanes]) {
    // SAFETY: the caller vouches for it.
    let part =
        |row: usize, at: usize, count: usize| unsafe { from_raw_parts(rows.as_ptr().add(start(row) + at), count) };
    let (squares, quads) = cut(s, columns.len());
    for at in squares {
        const N: usize = LANES;
        let square = turned_square(several!(row => load(s, part(row, at, LANES))));
        square.into_iter().zip(&mut columns[at..at + LANES]).for_each(|(column, to)| *to = column.to_array());
    }
    for at in quads {
        const N: usize = QUAD;
        let quads =
            turned_quads(several!(k => joined(several!(n => f32x4::from_slice(s, part(QUAD * n + k, at, QUAD))))));
        quads.into_iter().zip(&mut columns[at..at + QUAD]).for_each(|(column, to)| *to = column.to_array());
    }
    if columns.len() < QUAD {
        columns.iter_mut().enumerate().for_each(|(at, to)| *to = std::array::from_fn(|row| rows[start(row) + at]));
    }
}

/// Of lanes with the same `start`, the first is written last.
///
/// # Safety
/// As for [`read`].
#[inline(always)]
unsafe fn write<S: Simd>(s: S, columns: &[Lanes], rows: &mut [f32], start: impl Fn(usize) -> usize) {
    let first = rows.as_mut_ptr();
    // SAFETY: the caller vouches for it, and each part is dropped before the next is made.
    let part = |row: usize, at: usize, count: usize| unsafe { from_raw_parts_mut(first.add(start(row) + at), count) };
    let (squares, quads) = cut(s, columns.len());
    for at in squares {
        const N: usize = LANES;
        let columns = &columns[at..at + LANES];
        let square = turned_square(several!(k => load(s, &columns[k])));
        for row in (0..LANES).rev() {
            store(square[row], part(row, at, LANES));
        }
    }
    for at in quads {
        const N: usize = QUAD;
        let columns = &columns[at..at + QUAD];
        let turned = turned_quads(several!(k => load(s, &columns[k])));
        let quads = several!(k => quarters(turned[k]));
        for row in (0..LANES).rev() {
            quads[row % QUAD][row / QUAD].store_slice(part(row, at, QUAD));
        }
    }
    if columns.len() < QUAD {
        for (at, column) in columns.iter().enumerate() {
            column.iter().enumerate().rev().for_each(|(row, &value)| rows[start(row) + at] = value);
        }
    }
}

/// The first columns of the squares, and then of the quads. The last quad ends with the row, so it may overlap.
#[inline(always)]
fn cut<S: Simd>(s: S, count: usize) -> (impl Iterator<Item = usize>, impl Iterator<Item = usize>) {
    let squares = if is_wide(s.level()) { count / LANES } else { 0 };
    let quads = if count < QUAD { 0 } else { count.div_ceil(QUAD) };
    ((0..squares).map(|n| n * LANES), (squares * QUAD..quads).map(move |n| (n * QUAD).min(count - QUAD)))
}

#[inline(always)]
fn turned_square<S: Simd>(mut rows: [V<S>; LANES]) -> [V<S>; LANES] {
    for _ in 0..LANES.ilog2() {
        let mut next = rows;
        for k in 0..LANES / 2 {
            (next[2 * k], next[2 * k + 1]) = rows[k].interleave(rows[k + LANES / 2]);
        }
        rows = next;
    }
    rows
}

/// Transposes the square of 4 by 4 in each quarter of four vectors. Shuffles across quarters are slow before AVX-512.
#[inline(always)]
fn turned_quads<S: Simd>([a, b, c, d]: [V<S>; QUAD]) -> [V<S>; QUAD] {
    let ([ac_low, ac_high], [bd_low, bd_high]) = (zipped(a, c), zipped(b, d));
    let ([first, second], [third, fourth]) = (zipped(ac_low, bd_low), zipped(ac_high, bd_high));
    [first, second, third, fourth]
}

#[inline(always)]
fn quarters<S: Simd>(vector: V<S>) -> [f32x4<S>; QUAD] {
    let (low, high) = vector.split();
    let ((a, b), (c, d)) = (low.split(), high.split());
    [a, b, c, d]
}

/// The first two lanes of each quarter of `a` and `b` in turn, and then the last two.
#[inline(always)]
fn zipped<S: Simd>(a: V<S>, b: V<S>) -> [V<S>; 2] {
    const N: usize = QUAD;
    let s = a.simd;
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_mm256_unpackhi_ps, _mm256_unpacklo_ps, _mm512_unpackhi_ps, _mm512_unpacklo_ps};
        if is_wide(s.level()) {
            // SAFETY: the token proves AVX-512.
            let (low, high) =
                unsafe { (_mm512_unpacklo_ps(a.into(), b.into()), _mm512_unpackhi_ps(a.into(), b.into())) };
            return [low.simd_into(s), high.simd_into(s)];
        }
        if s.level().as_avx2().is_some() {
            const N: usize = 2;
            let [a, b]: [[fearless_simd::f32x8<S>; N]; 2] = [a.split().into(), b.split().into()];
            // SAFETY: the token proves AVX2.
            let [low, high]: [[fearless_simd::f32x8<S>; N]; 2] = unsafe {
                [
                    several!(k => _mm256_unpacklo_ps(a[k].into(), b[k].into()).simd_into(s)),
                    several!(k => _mm256_unpackhi_ps(a[k].into(), b[k].into()).simd_into(s)),
                ]
            };
            return [low[0].combine(low[1]), high[0].combine(high[1])];
        }
    }
    let (a, b) = (quarters(a), quarters(b));
    let pairs = several!(k => a[k].interleave(b[k]));
    [joined(several!(k => pairs[k].0)), joined(several!(k => pairs[k].1))]
}

#[cfg(test)]
mod tests {
    use super::super::simd::simd;
    use super::super::tests::levels;
    use super::*;

    #[test]
    fn rows_of_any_number_and_length_come_back_and_nothing_between_them_changes() {
        let shapes =
            (1..=LANES).flat_map(|count| (1..=37).flat_map(move |length| [0, 3].map(|gap| [count, length, gap])));
        for (level, [count, length, gap]) in
            shapes.flat_map(|shape| levels().into_iter().map(move |level| (level, shape)))
        {
            let stride = length + gap;
            let rows: Vec<f32> = (0..count * stride - gap).map(|n| n as f32).collect();
            let mut columns = vec![[0.0; LANES]; length];
            simd!(level, s => to_columns(s, &rows, stride, &mut columns));
            for (at, column) in columns.iter_mut().enumerate() {
                assert_eq!(*column, std::array::from_fn(|row| rows[row.min(count - 1) * stride + at]));
                column[count..].fill(f32::NAN);
            }
            let mut back = vec![-1.0; rows.len()];
            simd!(level, s => to_rows(s, &columns, &mut back, stride));
            assert!(back.iter().enumerate().all(|(n, &x)| x == if n % stride < length { rows[n] } else { -1.0 }));
        }
    }
}
