//! Small square matrices, whose rows are padded with zeros to whole vectors.

use super::wide::Wide;
use crate::backend::cpu::simd::{Aligned, padded, several};

pub struct Square {
    pub size: usize,
    /// The length of a row, and the number of rows.
    pub width: usize,
    pub values: Aligned,
}

#[derive(Clone, Copy, PartialEq)]
enum Product {
    /// left·right.
    Whole,
    /// leftᵀ·right is added, from the diagonal's vector rightwards.
    Upper,
}

#[inline(always)]
fn add_outer<W: Wide, const N: usize, const VECTORS: usize>(
    w: W,
    left: [f32; N],
    right: &[f32],
    sums: &mut [[W::Vector; VECTORS]; N],
) {
    let right = &right[..VECTORS * W::LANES];
    for n in 0..N {
        for c in 0..VECTORS {
            sums[n][c] = w.mul_add(w.splat(left[n]), w.load(&right[c * W::LANES..]), sums[n][c]);
        }
    }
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
        let values = &mut self.values[..];
        if factor != 1.0 {
            for x in values.iter_mut() {
                *x *= factor;
            }
        }
        for i in 0..self.size {
            values[i * (self.width + 1)] += diagonal;
        }
    }

    /// |self − I|², by the sum of squares.
    #[inline(always)]
    pub fn distance_from_identity(&mut self, w: impl Wide) -> f32 {
        self.scale_and_shift(1.0, -1.0);
        let squares = w.dot(&self.values, &self.values);
        self.scale_and_shift(1.0, 1.0);
        squares
    }

    /// self = left·right.
    #[inline(always)]
    pub fn set_product(&mut self, w: impl Wide, left: &Self, right: &Self) {
        let length = self.size * self.width;
        self.product(w, &left.values, &right.values[..length], Product::Whole);
    }

    /// self += leftᵀ·right, in and above the diagonal. Both have rows as long as its own.
    #[inline(always)]
    pub fn add_upper(&mut self, w: impl Wide, left: &[f32], right: &[f32]) {
        self.product(w, left, right, Product::Upper);
    }

    /// The sums of a patch stay in registers: up to 24 of the 32 that AVX-512 has, and else 12 of 16.
    #[inline(always)]
    fn product<W: Wide>(&mut self, w: W, left: &[f32], right: &[f32], kind: Product) {
        if W::LANES == 16 {
            self.patches::<W, 8>(w, left, right, kind)
        } else {
            self.patches::<W, 4>(w, left, right, kind)
        }
    }

    #[inline(always)]
    fn patches<W: Wide, const N: usize>(&mut self, w: W, left: &[f32], right: &[f32], kind: Product) {
        let vectors = self.size.div_ceil(W::LANES);
        for i in (0..self.size).step_by(N) {
            let mut vector = if kind == Product::Upper { i / W::LANES } else { 0 };
            while vector < vectors {
                let at = [i, vector * W::LANES];
                vector += match vectors - vector {
                    1 => self.patch::<W, N, 1>(w, left, right, at, kind),
                    2 | 4 => self.patch::<W, N, 2>(w, left, right, at, kind),
                    _ => self.patch::<W, N, 3>(w, left, right, at, kind),
                };
            }
        }
    }

    /// Returns its width in vectors.
    #[inline(always)]
    fn patch<W: Wide, const N: usize, const VECTORS: usize>(
        &mut self,
        w: W,
        left: &[f32],
        right: &[f32],
        [i, j]: [usize; 2],
        kind: Product,
    ) -> usize {
        let width = self.width;
        assert!(i <= width && N <= width - i && j <= width && VECTORS * W::LANES <= width - j);
        let mut sums = [[w.splat(0.0); VECTORS]; N];
        // A true product reads the left factor along its rows. Rounding leaves it not quite symmetric, and the root's
        // iteration would blow that up.
        let rights = right.chunks_exact(width);
        if kind == Product::Whole {
            let rows: [&[f32]; N] = several!(n => &left[(i + n) * width..][..rights.len()]);
            for (k, right) in (0..rights.len()).zip(rights) {
                add_outer(w, several!(n => rows[n][k]), &right[j..], &mut sums);
            }
        } else {
            for (left, right) in left.chunks_exact(width).zip(rights) {
                let left = &left[i..][..N];
                add_outer(w, several!(n => left[n]), &right[j..], &mut sums);
            }
        }
        let values = &mut self.values[..];
        for (n, sums) in sums.into_iter().enumerate() {
            let to = &mut values[(i + n) * width + j..][..VECTORS * W::LANES];
            for (sum, to) in sums.into_iter().zip(to.chunks_exact_mut(W::LANES)) {
                w.store(if kind == Product::Upper { w.add(sum, w.load(to)) } else { sum }, to);
            }
        }
        VECTORS
    }

    /// Copies the upper triangle to the lower, and adds a constant to all.
    #[inline(always)]
    pub fn mirror(&mut self, constant: f32) {
        let values = &mut self.values[..];
        for i in 0..self.size {
            let (above, below) = values.split_at_mut((i + 1) * self.width);
            let row = &mut above[i * self.width..][i..self.size];
            row.iter_mut().for_each(|x| *x += constant);
            row[1..].iter().zip(below.chunks_exact_mut(self.width)).for_each(|(&x, other)| other[i] = x);
        }
    }

    /// Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting. `scratch` takes two rows.
    #[inline(always)]
    pub fn invert<W: Wide>(&mut self, w: W, scratch: &mut [f32]) {
        let Self { size, width, .. } = *self;
        let values = &mut self.values[..size * width];
        let (row, keeps) = scratch[..2 * width].split_at_mut(width);
        keeps.fill(1.0);
        for k in 0..size {
            let pivot = 1.0 / values[k * width + k];
            row.iter_mut().zip(&values[k * width..]).for_each(|(x, own)| *x = pivot * own);
            // The inverse's column takes the place of the one that is eliminated.
            (row[k], keeps[k]) = (pivot, 0.0);
            for own in values.chunks_exact_mut(width) {
                let factor = w.splat(-own[k]);
                let others = row.chunks_exact(W::LANES).zip(keeps.chunks_exact(W::LANES));
                for (own, (row, keeps)) in own.chunks_exact_mut(W::LANES).zip(others) {
                    w.store(w.mul_add(factor, w.load(row), w.mul(w.load(own), w.load(keeps))), own);
                }
            }
            values[k * width..][..width].copy_from_slice(row);
            keeps[k] = 1.0;
        }
    }
}
