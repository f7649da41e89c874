//! What a particle filter does across its lanes: resampling, and weighted moments.

use std::ops::Range;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::interpret::{VECTORS, across, vector};
use super::math::{self, D};
use crate::backend::cpu::simd::simd;
use crate::backend::replay::{BLOCK, Block, RESAMPLE_BELOW};

/// The weights of one part of one filter, the largest being 1.
#[derive(Default)]
pub struct Weights {
    values: Vec<Block>,
    /// The log of the largest weight.
    top: f64,
    total: f64,
    squares: f64,
    parents: Vec<u32>,
    copies: Vec<f64>,
}

impl Weights {
    /// `lanes` has a filter's blocks, of `slots` slots each.
    pub fn weigh(&mut self, level: Level, lanes: &[Block], slots: usize, part: &Range<usize>) {
        simd!(level, s => self.exponentiate(s, lanes, slots, part.start))
    }

    #[inline(always)]
    fn exponentiate<S: Simd>(&mut self, s: S, lanes: &[Block], slots: usize, slot: usize) {
        let none = D::splat(s, f64::NEG_INFINITY);
        let zero = D::splat(s, 0.0);
        let mut top = none;
        for block in lanes.chunks(slots) {
            for n in 0..VECTORS {
                let log = vector(s, &block[slot], n);
                top = top.max(log.is_finite().select(log, none));
            }
        }
        self.top = top.reduce_max();
        self.values.clear();
        let mut total = zero;
        let mut squares = zero;
        for block in lanes.chunks(slots) {
            self.values.push(across!(s, log in &block[slot] => {
                let weight = log.is_finite().select(math::exp(log - self.top), zero);
                total += weight;
                squares = weight.mul_add(weight, squares);
                weight
            }));
        }
        self.total = total.reduce_sum();
        self.squares = squares.reduce_sum();
    }

    fn count(&self) -> usize {
        self.values.len() * BLOCK
    }

    fn log_mean(&self) -> f64 {
        self.top + (self.total / self.count() as f64).ln()
    }

    /// Systematic resampling, if the weights are uneven enough.
    pub fn resample(&mut self, lanes: &mut [Block], slots: usize, part: &Range<usize>, offset: f64) {
        let count = self.count();
        if self.total * self.total >= RESAMPLE_BELOW * count as f64 * self.squares {
            return;
        }
        // Each lane marks where the copies of later lanes start, so that no branch is mispredicted.
        self.parents.clear();
        self.parents.resize(count + 1, 0);
        let scale = count as f64 / self.total;
        let mut reached = 1.0 - offset;
        for (next, weight) in (1..).zip(&self.values.as_flattened()[..count - 1]) {
            reached += weight * scale;
            self.parents[(reached as i32 as usize).min(count)] = next;
        }
        let mut parent = 0;
        for mark in &mut self.parents {
            parent = parent.max(*mark);
            *mark = parent;
        }
        for slot in part.start + 1..part.end {
            self.copies.clear();
            lanes.chunks(slots).for_each(|block| self.copies.extend(&block[slot]));
            for (block, parents) in lanes.chunks_mut(slots).zip(self.parents.as_chunks::<BLOCK>().0) {
                block[slot].iter_mut().zip(parents).for_each(|(to, &parent)| *to = self.copies[parent as usize]);
            }
        }
        let log_mean = self.log_mean();
        lanes.chunks_mut(slots).for_each(|block| block[part.start] = [log_mean; BLOCK]);
    }

    /// Fills in the part's share of a filter's `moments`.
    pub fn summarise(&self, level: Level, lanes: &[Block], part: &Range<usize>, moments: &mut [[f64; 2]]) {
        moments[part.start] = [self.log_mean(), 0.0];
        let slots = moments.len();
        for (slot, found) in moments.iter_mut().enumerate().take(part.end).skip(part.start + 1) {
            *found = if self.total > 0.0 { simd!(level, s => self.moments(s, lanes, slots, slot)) } else { [0.0; 2] };
        }
    }

    #[inline(always)]
    fn moments<S: Simd>(&self, s: S, lanes: &[Block], slots: usize, slot: usize) -> [f64; 2] {
        // The second pass is about the first one's mean, so that its squares do not cancel.
        let zero = D::splat(s, 0.0);
        let mut moments = [0.0; 2];
        for _ in 0..2 {
            let mut first = zero;
            let mut second = zero;
            for (block, weights) in lanes.chunks(slots).zip(&self.values) {
                for n in 0..VECTORS {
                    let weight = vector(s, weights, n);
                    let x = weight.simd_gt(0.0).select(vector(s, &block[slot], n) - moments[0], zero);
                    first = weight.mul_add(x, first);
                    second = (weight * x).mul_add(x, second);
                }
            }
            moments = [moments[0] + first.reduce_sum() / self.total, second.reduce_sum() / self.total];
        }
        moments
    }
}
