//! Short rows in *blocks* of sixteen, with a vector for each column, so that no sum crosses lanes.

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, V, apart, load, several, splat, store};
use super::super::transpose::{to_columns, to_rows};
use super::assimilate::Effects;

pub struct Blocks {
    columns: usize,
    values: Aligned,
    /// A reading's weight at each row, and in order the blocks where it has any.
    weights: Aligned,
    weighed: Vec<usize>,
}

impl Blocks {
    pub fn new(columns: usize) -> Self {
        Self { columns, values: Aligned::default(), weights: Aligned::default(), weighed: Vec::new() }
    }

    /// Copies whole blocks of `rows` in, or `back` out.
    #[inline(always)]
    pub fn exchange<S: Simd>(&mut self, s: S, rows: &mut [f32], back: bool) {
        let length = self.columns * LANES;
        self.values.grow(rows.len());
        self.weights.grow(rows.len() / self.columns);
        for (theirs, ours) in rows.chunks_exact_mut(length).zip(self.values.chunks_exact_mut(length)) {
            match back {
                true => to_rows(s, ours.as_chunks().0, theirs, self.columns),
                false => to_columns(s, theirs, self.columns, ours.as_chunks_mut().0),
            }
        }
    }

    /// A row's columns.
    #[inline(always)]
    pub fn row(&self, row: usize) -> impl Iterator<Item = f32> {
        let block = &self.values.as_chunks::<LANES>().0[row / LANES * self.columns..][..self.columns];
        block.iter().map(move |column| column[row % LANES])
    }

    /// Gives the next regression these weights from a row on. Its rows must come in order.
    #[inline(always)]
    pub fn weigh(&mut self, first: usize, weights: &[f32]) {
        self.weights[first..][..weights.len()].copy_from_slice(weights);
        let next = self.weighed.last().map_or(0, |last| last + 1);
        self.weighed.extend(next.max(first / LANES)..(first + weights.len()).div_ceil(LANES));
    }

    /// Moves the rows that have weight.
    #[inline(always)]
    pub fn regress<S: Simd>(&mut self, s: S, members: usize, effects: &Effects) {
        let mut done = 0;
        while done < self.weighed.len() {
            let blocks = &self.weighed[done..];
            let first = blocks[0];
            let follows = |n: usize| blocks.get(n) == Some(&(first + n));
            done += match [follows(1), follows(2)] {
                [true, true] => self.regress_blocks::<S, 3>(s, first, members, effects),
                [true, false] => self.regress_blocks::<S, 2>(s, first, members, effects),
                [false, _] => self.regress_blocks::<S, 1>(s, first, members, effects),
            };
        }
        self.weighed.clear();
    }

    /// N consecutive blocks go in step, so that no sum waits for its last term. Returns N.
    #[inline(always)]
    fn regress_blocks<S: Simd, const N: usize>(
        &mut self,
        s: S,
        first: usize,
        members: usize,
        effects: &Effects,
    ) -> usize {
        let columns = self.columns;
        let blocks = apart::<N>(&mut self.values.as_chunks_mut().0[first * columns..], columns);
        // The regressor sums to 0, so the first member serves in place of the mean.
        let origins: [V<S>; N] = several!(n => load(s, &blocks[n][0]));
        let members = members.min(columns);
        let regressor = &effects.regressor[..members];
        let [mut slopes, mut others] = [[splat(s, 0.0); N]; 2];
        // Two sums run side by side. The first member adds nothing, so it is left out of an odd number.
        for c in (members % 2..members - 1).step_by(2) {
            slopes = several!(n => (load(s, &blocks[n][c]) - origins[n]).mul_add(regressor[c], slopes[n]));
            others = several!(n => (load(s, &blocks[n][c + 1]) - origins[n]).mul_add(regressor[c + 1], others[n]));
        }
        slopes = several!(n => slopes[n] + others[n]);
        for (slope, weights) in slopes.iter_mut().zip(&mut self.weights.as_chunks_mut::<LANES>().0[first..first + N]) {
            *slope *= load(s, &std::mem::take(weights));
        }
        for (c, &increment) in effects.increments[..columns].iter().enumerate() {
            for n in 0..N {
                store(slopes[n].mul_add(increment, load(s, &blocks[n][c])), &mut blocks[n][c]);
            }
        }
        N
    }
}
