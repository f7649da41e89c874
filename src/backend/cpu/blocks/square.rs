//! Small square matrices, whose rows are padded with zeros to whole vectors.

use fearless_simd::prelude::*;

use crate::backend::cpu::simd::{Aligned, LANES, Lanes, V, is_wide, load, padded, several, splat, store};

pub struct Square {
    pub size: usize,
    /// The length of a row, and the number of rows.
    pub width: usize,
    pub values: Aligned,
}

/// Σₖ left\[k\]\[n\]·right\[k\], for N rows of a product and one vector of its columns.
#[inline(always)]
fn sums<'a, S: Simd, const N: usize>(s: S, terms: impl Iterator<Item = ([f32; N], &'a Lanes)>) -> [V<S>; N] {
    let mut sums = [splat(s, 0.0); N];
    for (left, right) in terms {
        let right = V::load_array_ref(s, right);
        sums = several!(n => right.mul_add(left[n], sums[n]));
    }
    sums
}

impl Square {
    pub fn new(size: usize) -> Self {
        let width = padded(size);
        Self { size, width, values: Aligned::new(width * width) }
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> &[f32] {
        &self.values[i * self.width..][..self.width]
    }

    #[inline(always)]
    pub fn trace(&self) -> f32 {
        (0..self.size).map(|i| self.row(i)[i]).sum()
    }

    /// self = factor·self + diagonal·I.
    #[inline(always)]
    pub fn scale_and_shift(&mut self, factor: f32, diagonal: f32) {
        for x in self.values.iter_mut() {
            *x *= factor;
        }
        for i in 0..self.size {
            self.values[i * (self.width + 1)] += diagonal;
        }
    }

    /// |self − I|², by the sum of squares.
    #[inline(always)]
    pub fn distance_from_identity<S: Simd>(&mut self, s: S) -> f32 {
        self.scale_and_shift(1.0, -1.0);
        let squares = crate::backend::cpu::simd::dot(s, &self.values, &self.values);
        self.scale_and_shift(1.0, 1.0);
        squares
    }

    /// self = left·right.
    #[inline(always)]
    pub fn set_product<S: Simd>(&mut self, s: S, left: &Self, right: &Self) {
        // Eight registers of sums hide the latency of two multipliers.
        if is_wide(s.level()) { self.product::<S, 8>(s, left, right) } else { self.product::<S, 4>(s, left, right) }
    }

    #[inline(always)]
    fn product<S: Simd, const N: usize>(&mut self, s: S, left: &Self, right: &Self) {
        let Self { size, width, .. } = *self;
        let vectors = width / LANES;
        let right = right.values.as_chunks::<LANES>().0;
        for i in (0..size).step_by(N) {
            let rows: [&[f32]; N] = several!(n => &left.row(i + n)[..size]);
            for c in 0..vectors {
                let terms = (0..size).map(
                    #[inline(always)]
                    |k| (several!(n => rows[n][k]), &right[k * vectors + c]),
                );
                for (n, sum) in sums::<S, N>(s, terms).into_iter().enumerate() {
                    store(sum, &mut self.values[(i + n) * width + c * LANES..]);
                }
            }
        }
    }

    /// self += leftᵀ·right, from the diagonal's vector rightwards. Both have rows as long as its own.
    #[inline(always)]
    pub fn add_upper<S: Simd>(&mut self, s: S, left: &[f32], right: &[f32]) {
        if is_wide(s.level()) { self.upper::<S, 8>(s, left, right) } else { self.upper::<S, 4>(s, left, right) }
    }

    #[inline(always)]
    fn upper<S: Simd, const N: usize>(&mut self, s: S, left: &[f32], right: &[f32]) {
        let Self { size, width, .. } = *self;
        for i in (0..size).step_by(N) {
            for c in i / LANES..width / LANES {
                let terms = left.chunks_exact(width).zip(right.chunks_exact(width)).map(
                    #[inline(always)]
                    |(left, right)| (left.as_chunks::<N>().0[i / N], &right.as_chunks::<LANES>().0[c]),
                );
                for (n, sum) in sums::<S, N>(s, terms).into_iter().enumerate() {
                    let to = &mut self.values[(i + n) * width + c * LANES..];
                    store(sum + load(s, to), to);
                }
            }
        }
    }

    /// Copies the upper triangle to the lower, and adds a constant to all.
    #[inline(always)]
    pub fn mirror(&mut self, constant: f32) {
        let values = &mut self.values[..];
        for i in 0..self.size {
            for j in i..self.size {
                let value = values[i * self.width + j] + constant;
                values[i * self.width + j] = value;
                values[j * self.width + i] = value;
            }
        }
    }

    /// Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting. `row` is scratch.
    #[inline(always)]
    pub fn invert<S: Simd>(&mut self, s: S, row: &mut [f32]) {
        let Self { size, width, .. } = *self;
        let row = &mut row[..width];
        let mut factors = vec![0.0; size];
        for k in 0..size {
            let pivot = 1.0 / self.row(k)[k];
            for (i, own) in self.values.chunks_exact_mut(width).take(size).enumerate() {
                factors[i] = -std::mem::replace(&mut own[k], f32::from(i == k));
            }
            for (x, own) in row.iter_mut().zip(self.row(k)) {
                *x = pivot * own;
            }
            for (own, &factor) in self.values.chunks_exact_mut(width).zip(&factors) {
                crate::backend::cpu::simd::add_multiple(s, factor, row, own);
            }
            self.values[k * width..][..width].copy_from_slice(row);
        }
    }
}
