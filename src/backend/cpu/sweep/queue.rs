//! The regressions of a few batches of readings, which wait so that one pass over their neighbours serves all.
//!
//! The formula is the [backlog](super::backlog)'s, with a reading in each lane.

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, Lanes, apart, load, products, several, store};
use super::assimilate::Effects;

/// The most readings that wait.
pub const DEPTH: usize = 4;

pub struct Queue {
    /// Where each reading is.
    pub positions: Vec<usize>,
    members: usize,
    columns: usize,
    effects: [Effects; DEPTH],
    overlaps: [[Lanes; DEPTH]; DEPTH],
}

#[inline(always)]
fn first_vectors(row: &Aligned, count: usize) -> &[Lanes] {
    &row.as_chunks().0[..count]
}

impl Queue {
    pub fn new(members: usize, columns: usize) -> Self {
        let effects = [(); DEPTH].map(|()| Effects::new(columns * LANES));
        Self { positions: Vec::with_capacity(DEPTH), members, columns, effects, overlaps: Default::default() }
    }

    /// Takes a batch's effects, and leaves older ones in their place.
    #[inline(always)]
    pub fn push<S: Simd>(&mut self, s: S, position: usize, effects: &mut Effects) {
        std::mem::swap(&mut self.effects[self.positions.len()], effects);
        self.positions.push(position);
        match self.positions.len() {
            1 => {}
            2 => self.overlap::<S, 1>(s),
            3 => self.overlap::<S, 2>(s),
            _ => self.overlap::<S, { DEPTH - 1 }>(s),
        }
    }

    /// Works out the overlaps of reading N with those before it.
    #[inline(always)]
    fn overlap<S: Simd, const N: usize>(&mut self, s: S) {
        let increments: [_; N] = several!(l => first_vectors(&self.effects[l].increments, self.members));
        let sums = products(s, first_vectors(&self.effects[N].regressor, self.members), increments);
        for (overlap, sum) in self.overlaps[N].iter_mut().zip(sums) {
            store(sum, overlap);
        }
    }

    /// Copies a row as the first N readings will leave it.
    #[inline(always)]
    pub fn foresee<S: Simd, const N: usize>(&self, s: S, from: &[Lanes], to: &mut [Lanes], tapers: [&[f32; 1]; N]) {
        let regressors: [_; N] = several!(k => first_vectors(&self.effects[k].regressor, self.members));
        let increments: [_; N] = several!(k => first_vectors(&self.effects[k].increments, self.columns));
        let mut slopes = products(s, &from[..self.members], regressors);
        for k in 0..N {
            for l in 0..k {
                slopes[k] = slopes[l].mul_add(load(s, &self.overlaps[k][l]), slopes[k]);
            }
            slopes[k] *= tapers[k][0];
        }
        for (c, (from, to)) in from[..self.columns].iter().zip(to).enumerate() {
            let mut moved = load(s, from);
            for k in 0..N {
                moved = load(s, &increments[k][c]).mul_add(slopes[k], moved);
            }
            store(moved, to);
        }
    }

    /// Moves N consecutive rows by the first K readings, as many lanes at a time as a `T` has.
    /// `tapers` has each reading's weight at each row.
    #[inline(always)]
    pub fn regress<S: Simd, T: SimdFloat<S, Element = f32>, const K: usize, const N: usize>(
        &self,
        s: S,
        rows: &mut [Lanes],
        tapers: [&[f32; N]; K],
    ) {
        let columns = self.columns;
        let members = self.members.min(columns);
        let mut regressors: [&[Lanes]; K] = [&[]; K];
        let mut increments = regressors;
        for k in 0..K {
            regressors[k] = first_vectors(&self.effects[k].regressor, members);
            increments[k] = first_vectors(&self.effects[k].increments, columns);
        }
        let rows = apart::<N>(rows, columns);
        for part in 0..LANES / T::LEN {
            let lanes = part * T::LEN..(part + 1) * T::LEN;
            macro_rules! load {
                ($vector:expr) => {
                    T::from_slice(s, &$vector[lanes.clone()])
                };
            }
            let mut slopes = [[T::splat(s, 0.0); N]; K];
            for c in 0..members {
                let values: [T; N] = several!(n => load!(rows[n][c]));
                for k in 0..K {
                    slopes[k] = several!(n => values[n].mul_add(load!(regressors[k][c]), slopes[k][n]));
                }
            }
            for k in 0..K {
                for l in 0..k {
                    slopes[k] = several!(n => slopes[l][n].mul_add(load!(self.overlaps[k][l]), slopes[k][n]));
                }
                slopes[k] = several!(n => slopes[k][n] * tapers[k][n]);
            }
            for c in 0..columns {
                let mut values: [T; N] = several!(n => load!(rows[n][c]));
                for k in 0..K {
                    values = several!(n => load!(increments[k][c]).mul_add(slopes[k][n], values[n]));
                }
                for n in 0..N {
                    values[n].store_slice(&mut rows[n][c][lanes.clone()]);
                }
            }
        }
    }
}
