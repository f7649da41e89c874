//! What a particle filter does across its lanes: resampling, and weighted moments.

use std::ops::Range;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::interpret::{VECTORS, across, vector};
use super::math::D;
use super::quantiles::{N, narrow, widen};
use super::resample::Resampler;
use crate::backend::cpu::math::exp;
use crate::backend::cpu::simd::{several, simd, splat};
use crate::backend::replay::{BLOCK, Block, RESAMPLE_BELOW};

/// A log weight this far under the largest counts as none, which keeps clear of f32's underflow.
const FAINTEST: f32 = -80.0;

/// The weights of one part of one filter, the largest being 1.
#[derive(Default)]
pub struct Weights {
    values: Vec<Block>,
    /// The log of the largest weight.
    top: f64,
    total: f64,
    squares: f64,
    resampler: Resampler,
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
            // A weight needs no more digits than f32 has.
            let logs = narrow(s, &across!(s, log in &block[slot] => log.is_finite().select(log - self.top, none)));
            let weights =
                widen(several!(k => logs[k].simd_gt(FAINTEST).select(exp(logs[k].max(FAINTEST)), splat(s, 0.0))));
            self.values.push(across!(s, weight in &weights => {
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
    pub fn resample(&mut self, level: Level, lanes: &mut [Block], slots: usize, part: &Range<usize>, offset: f64) {
        let count = self.count();
        if self.total * self.total >= RESAMPLE_BELOW * count as f64 * self.squares {
            return;
        }
        let log_mean = self.log_mean();
        simd!(level, s => {
            self.resampler.choose(s, &self.values, count as f64 / self.total, offset);
            self.resampler.copy(s, lanes, slots, part.start + 1..part.end);
            for block in lanes.chunks_mut(slots) {
                block[part.start] = [log_mean; BLOCK];
            }
        });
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
