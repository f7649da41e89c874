//! The regressions of a tile's latest readings, from which each patch takes a few in one pass.
//!
//! Reading k moves a row x by its increments δₖ times the slope sₖ = ρₖ · rₖ·(x + Σ sₗ δₗ), where r is
//! a regressor, ρ a taper and l < k. With the overlaps rₖ·δₗ at hand, that needs only the row as it was.

use fearless_simd::prelude::*;

use super::super::simd::{
    Aligned, LANES, Lanes, V, apart, is_wide, load, offsets, padded, prefetch, several, splat, store, with,
};
use super::assimilate::Effects;

/// A bit for each of the backlog's readings.
pub type Set = u64;

const CAPACITY: usize = Set::BITS as usize;

/// The most readings in a pass. Their slopes fill the registers of AVX2, and keep its multipliers busy.
pub const DEPTH: usize = 5;

pub struct Backlog {
    members: usize,
    columns: usize,
    count: usize,
    /// A row of whole vectors for each reading.
    regressors: Aligned,
    increments: Aligned,
    /// rₖ·δₗ, for those l that have waited with k.
    overlaps: Vec<[f32; CAPACITY]>,
}

impl Backlog {
    /// For up to so many `readings`.
    pub fn new(members: usize, columns: usize, readings: usize) -> Self {
        let capacity = readings.min(CAPACITY);
        let [regressors, increments] = [(); 2].map(|()| Aligned::new(capacity * padded(columns)));
        Self { members, columns, count: 0, regressors, increments, overlaps: vec![[0.0; CAPACITY]; capacity] }
    }

    pub fn is_full(&self) -> bool {
        self.count == CAPACITY
    }

    pub fn clear(&mut self) {
        self.count = 0;
    }

    #[inline(always)]
    pub fn push<S: Simd>(&mut self, s: S, effects: &Effects) {
        let at = self.count * padded(self.columns);
        for (from, to) in [(&effects.regressor, &mut self.regressors), (&effects.increments, &mut self.increments)] {
            for (from, to) in from.as_chunks::<LANES>().0.iter().zip(to[at..].as_chunks_mut::<LANES>().0) {
                store(load(s, from), to);
            }
        }
        self.count += 1;
    }

    /// The latest reading.
    #[inline(always)]
    pub fn latest(&self) -> Set {
        1 << (self.count - 1)
    }

    /// Readies the latest reading for a pass with any of these earlier ones.
    #[inline(always)]
    pub fn join<S: Simd>(&mut self, s: S, mut earlier: Set) {
        let k = self.count - 1;
        while earlier != 0 {
            let l = take_first(&mut earlier);
            let increments = &self.increments[l * padded(self.columns)..][..self.members];
            let regressor = self.regressors[k * padded(self.columns)..].as_chunks::<LANES>().0;
            let count = self.members.div_ceil(LANES);
            let mut sum = splat(s, 0.0);
            for (n, regressor) in regressor[..count].iter().enumerate() {
                sum = offsets(s, increments, n, count).mul_add(load(s, regressor), sum);
            }
            self.overlaps[k][l] = sum.reduce_sum();
        }
    }

    /// Moves some `rows` of vectors by up to [`DEPTH`] readings, each with a weight for each lane.
    /// Meanwhile it asks for the next pass's rows, which lie so `far` on.
    #[inline(never)]
    pub fn regress<S: Simd>(&self, s: S, readings: Set, weights: &[Lanes], rows: &mut [Lanes], far: isize) {
        with!(
            s,
            match readings.count_ones() {
                0 => {}
                1 => self.pass::<S, 1>(s, readings, weights, rows, far),
                2 => self.pass::<S, 2>(s, readings, weights, rows, far),
                3 => self.pass::<S, 3>(s, readings, weights, rows, far),
                4 => self.pass::<S, 4>(s, readings, weights, rows, far),
                _ => self.pass::<S, DEPTH>(s, readings, weights, rows, far),
            }
        );
    }

    #[inline(always)]
    fn pass<S: Simd, const N: usize>(
        &self,
        s: S,
        mut readings: Set,
        weights: &[Lanes],
        rows: &mut [Lanes],
        far: isize,
    ) {
        let columns = self.columns;
        let readings: [usize; N] = several!(_k => take_first(&mut readings));
        // Two rows share each load of a reading's effects.
        let pairs = if is_wide(s.level()) { rows.len() / (2 * columns) } else { 0 };
        let (pairs, singles) = rows.split_at_mut(pairs * 2 * columns);
        for rows in pairs.chunks_exact_mut(2 * columns) {
            self.move_rows::<S, N, 2>(s, readings, weights, rows, far);
        }
        for row in singles.chunks_exact_mut(columns) {
            self.move_rows::<S, N, 1>(s, readings, weights, row, far);
        }
    }

    /// M rows by N readings.
    #[inline(always)]
    fn move_rows<S: Simd, const N: usize, const M: usize>(
        &self,
        s: S,
        readings: [usize; N],
        weights: &[Lanes],
        rows: &mut [Lanes],
        far: isize,
    ) {
        let columns = self.columns;
        let members = self.members.min(columns);
        let regressors: [_; N] = several!(k => &self.regressors[readings[k] * padded(columns)..][..members]);
        let increments: [_; N] = several!(k => &self.increments[readings[k] * padded(columns)..][..columns]);
        let rows = apart::<M>(rows, columns);
        // Where the sums are few, several columns go in step, so that none waits for its last term.
        let abreast = (DEPTH * if is_wide(s.level()) { 2 } else { 1 } / (N * M)).clamp(1, 4);
        let mut sums = [[[splat(s, 0.0); N]; M]; 4];
        // The regressor sums to 0, so the first member serves in place of the mean.
        let mut firsts = [splat(s, 0.0); M];
        for m in 0..M {
            firsts[m] = load(s, &rows[m][0]);
        }
        macro_rules! add_column {
            ($c:expr, $sums:expr) => {
                for m in 0..M {
                    let offset = load(s, &rows[m][$c]) - firsts[m];
                    $sums[m] = several!(k => offset.mul_add(regressors[k][$c], $sums[m][k]));
                }
            };
        }
        let left_over = (members - 1) % abreast;
        for c in (0..(members - 1) / abreast).map(|n| 1 + n * abreast) {
            for a in 0..abreast {
                add_column!(c + a, sums[a]);
            }
        }
        for c in members - left_over..members {
            add_column!(c, sums[0]);
        }
        let mut slopes = sums[0];
        for m in 0..M {
            for sums in &sums[1..abreast] {
                slopes[m] = several!(k => slopes[m][k] + sums[m][k]);
            }
            for k in 0..N {
                for l in 0..k {
                    slopes[m][k] = slopes[m][l].mul_add(self.overlaps[readings[k]][readings[l]], slopes[m][k]);
                }
                slopes[m][k] *= load(s, &weights[k]);
            }
        }
        for c in 0..columns {
            let increments: [V<S>; N] = several!(k => splat(s, increments[k][c]));
            for m in 0..M {
                prefetch(&rows[m][c], far);
                let mut moved = load(s, &rows[m][c]);
                for k in 0..N {
                    moved = slopes[m][k].mul_add(increments[k], moved);
                }
                store(moved, &mut rows[m][c]);
            }
        }
    }
}

#[inline(always)]
fn take_first(set: &mut Set) -> usize {
    let first = set.trailing_zeros() as usize % CAPACITY;
    *set &= set.wrapping_sub(1);
    first
}
