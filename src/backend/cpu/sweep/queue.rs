//! The regressions of a few batches of readings, which wait so that one pass over their neighbours serves all.
//!
//! The formula is the [backlog](super::backlog)'s, with a reading in each lane.

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, Lanes, V, load, several, splat, store};
use super::assimilate::Moved;

/// The most readings that wait.
pub const DEPTH: usize = 4;

pub struct Queue {
    /// Where each reading is.
    pub positions: Vec<usize>,
    members: usize,
    /// For each column, a vector for each reading.
    regressors: Aligned,
    increments: Aligned,
    overlaps: [[Lanes; DEPTH]; DEPTH],
}

fn by_column(values: &[f32]) -> &[[Lanes; DEPTH]] {
    values.as_chunks().0.as_chunks().0
}

impl Queue {
    pub fn new(members: usize, columns: usize) -> Self {
        let [regressors, increments] = [members, columns].map(|count| Aligned::new(count * DEPTH * LANES));
        Self { positions: Vec::new(), members, regressors, increments, overlaps: Default::default() }
    }

    #[inline(always)]
    pub fn push<S: Simd>(&mut self, s: S, position: usize, moved: Moved) {
        const N: usize = DEPTH - 1;
        let k = self.positions.len() % DEPTH;
        self.positions.push(position);
        for (to, from) in [(&mut self.regressors, moved.regressor), (&mut self.increments, moved.increments)] {
            for (to, from) in
                to.as_chunks_mut::<LANES>().0.as_chunks_mut::<DEPTH>().0.iter_mut().zip(from.as_chunks().0)
            {
                to[k] = *from;
            }
        }
        if k > 0 {
            let mut sums = [splat(s, 0.0); N];
            for (regressors, increments) in by_column(&self.regressors).iter().zip(by_column(&self.increments)) {
                sums = several!(l => load(s, &increments[l]).mul_add(load(s, &regressors[k]), sums[l]));
            }
            for (overlap, sum) in self.overlaps[k].iter_mut().zip(sums) {
                store(sum, overlap);
            }
        }
    }

    /// Moves N consecutive rows by the first K readings. `tapers` has each reading's weight at each row.
    #[inline(always)]
    pub fn regress<S: Simd, const K: usize, const N: usize>(&self, s: S, rows: &mut [Lanes], tapers: [[f32; N]; K]) {
        let increments = by_column(&self.increments);
        let columns = increments.len();
        let rows = &mut rows[..N * columns];
        let mut slopes: [[V<S>; N]; K] = [[splat(s, 0.0); N]; K];
        for (c, regressors) in by_column(&self.regressors)[..self.members.min(columns)].iter().enumerate() {
            let values = several!(n => load(s, &rows[n * columns + c]));
            for k in 0..K {
                slopes[k] = several!(n => values[n].mul_add(load(s, &regressors[k]), slopes[k][n]));
            }
        }
        for k in 0..K {
            for l in 0..k {
                slopes[k] = several!(n => slopes[l][n].mul_add(load(s, &self.overlaps[k][l]), slopes[k][n]));
            }
            slopes[k] = several!(n => slopes[k][n] * tapers[k][n]);
        }
        for (c, increments) in increments.iter().enumerate() {
            let mut values = several!(n => load(s, &rows[n * columns + c]));
            for k in 0..K {
                values = several!(n => load(s, &increments[k]).mul_add(slopes[k][n], values[n]));
            }
            for n in 0..N {
                store(values[n], &mut rows[n * columns + c]);
            }
        }
    }
}
