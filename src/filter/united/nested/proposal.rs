//! Proposes new unknowns from a mixture that is fitted to the particles.

use std::collections::HashMap;
use std::ops::Range;

use rand::Rng;

use super::mixture::{Mixture, Points, Shares};
use crate::filter::{ParameterPrior, Particles};
use crate::model::Scale;

/// At most this many points are fitted.
const MOST_POINTS: usize = 1000;
/// The most times that a mixture's components are doubled.
const MOST_DOUBLINGS: usize = 6;
/// The gain in mean log density for which a larger mixture is preferred.
const WORTH: f64 = 0.04;
/// The share of the particles from which the copies of one are a large family.
const LARGE_FAMILY: f64 = 0.005;

/// How a mixture is fitted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Design {
    /// Whether on a scale that puts the bounds at infinity.
    open: bool,
    doublings: usize,
}

impl Design {
    /// The design whose fit to one half of the particles best predicts the other half.
    pub fn choose(priors: &[ParameterPrior], particles: &Particles) -> Self {
        let [fitted, held_out] = halves(particles.count());
        let bounded = priors.iter().any(|prior| prior.min.is_finite() || prior.max.is_finite());
        let mut best = (Self::default(), f64::NEG_INFINITY);
        for open in [false, true].into_iter().filter(|&open| bounded || !open) {
            let axes = Axes { priors, open };
            let (points, _) = axes.points(particles, fitted.clone());
            let (checks, log_slope) = axes.points(particles, held_out.clone());
            let mut mixture = Mixture::single(&points);
            let mut space = Shares::default();
            let mut own_best = (0, f64::NEG_INFINITY);
            for doublings in 0.. {
                let total: f64 = checks.iter().map(|(x, weight)| weight * mixture.log_density(x, &mut space)).sum();
                let score = (total + log_slope) / checks.weights.iter().sum::<f64>();
                if score > own_best.1 + WORTH {
                    own_best = (doublings, score);
                }
                let too_few = points.weights.len() < (4 * (points.size + 2)) << (doublings + 1);
                // One doubling may gain nothing where two would, but that is seldom so after the first.
                let stalled = doublings >= own_best.0 + if own_best.0 == 0 { 2 } else { 1 };
                if too_few || stalled || doublings == MOST_DOUBLINGS {
                    break;
                }
                mixture = mixture.doubled(&points);
            }
            if own_best.1 > best.1 {
                best = (Self { open, doublings: own_best.0 }, own_best.1);
            }
        }
        best.0
    }

    pub fn fit<'a>(self, priors: &'a [ParameterPrior], particles: &Particles, among: Range<usize>) -> Proposal<'a> {
        let axes = Axes { priors, open: self.open };
        let (points, _) = axes.points(particles, among);
        let mixture = (0..self.doublings).fold(Mixture::single(&points), |mixture, _| mixture.doubled(&points));
        Proposal { axes, mixture: mixture.guarded(&points), space: Shares::default() }
    }
}

/// Each half is moved by a mixture that is fitted to the other, so that the moves leave the posterior as it is.
pub fn halves(count: usize) -> [Range<usize>; 2] {
    [0..count / 2, count / 2..count]
}

/// Orders resampled particles so that a large family lies in both halves. It stands where the
/// mixtures have been too thin, and would never move unless they are fitted to it.
pub fn dealt(parents: &[u32], particles: &Particles) -> Vec<u32> {
    let Some(values) = particles.rows().next() else { return parents.to_vec() };
    // Copies that an earlier renewal failed to move are one family.
    let value = |k: u32| values[k as usize].to_bits();
    let mut sizes = HashMap::new();
    parents.iter().for_each(|&k| *sizes.entry(value(k)).or_insert(0) += 1);
    let least = 8.max((LARGE_FAMILY * parents.len() as f64) as usize);
    let (mut shared, rest): (Vec<u32>, Vec<u32>) = parents.iter().partition(|&&k| sizes[&value(k)] >= least);
    shared.sort_by_key(|&k| value(k));
    let every_other = |first: usize| shared.iter().copied().skip(first).step_by(2);
    every_other(0).chain(rest).chain(every_other(1)).collect()
}

/// The unknowns of one particle.
pub fn column(particles: &Particles, k: usize) -> Vec<f64> {
    particles.rows().map(|row| row[k]).collect()
}

pub struct Proposal<'a> {
    axes: Axes<'a>,
    mixture: Mixture,
    space: Shares,
}

impl Proposal<'_> {
    pub fn log_density(&mut self, x: &[f64]) -> f64 {
        let mut x = x.to_vec();
        self.axes.forward(&mut x) + self.mixture.log_density(&x, &mut self.space)
    }

    /// Moves x as [`Mixture::shake`] does, and returns the mixture's log density at x before and after.
    pub fn shake(&mut self, x: &mut [f64], memory: f64, rng: &mut impl Rng) -> [f64; 2] {
        let before = self.axes.forward(x) + self.mixture.log_density(x, &mut self.space);
        self.mixture.shake(x, memory, &self.space, rng);
        let after = self.mixture.log_density(x, &mut self.space);
        self.axes.back(x);
        [before, after + self.axes.forward(&mut x.to_vec())]
    }
}

#[derive(Clone, Copy)]
pub struct Axes<'a> {
    pub priors: &'a [ParameterPrior],
    pub open: bool,
}

impl Axes<'_> {
    /// The scale of an unknown, and the origin and unit from which it is measured.
    fn axis(&self, prior: &ParameterPrior) -> (Scale, f64, f64) {
        match (self.open && prior.min.is_finite(), self.open && prior.max.is_finite()) {
            (true, true) => (Scale::Logit, prior.min, prior.max - prior.min),
            (true, false) => (Scale::Log, prior.min, 1.0),
            (false, true) => (Scale::Log, prior.max, -1.0),
            (false, false) => (Scale::Linear, 0.0, 1.0),
        }
    }

    /// Takes a point to these axes, and returns the log of the map's Jacobian.
    fn forward(&self, x: &mut [f64]) -> f64 {
        let mut log_slope = 0.0;
        for (x, prior) in x.iter_mut().zip(self.priors) {
            let (scale, origin, unit) = self.axis(prior);
            if scale != Scale::Linear {
                // A point on a bound is taken to be just inside it.
                let most = if scale == Scale::Logit { 1.0 - f64::EPSILON } else { f64::MAX };
                let share = ((*x - origin) / unit).clamp(1e-300, most);
                log_slope -= (scale.slope(share) * unit.abs()).ln();
                *x = scale.sampled(share);
            }
        }
        log_slope
    }

    fn back(&self, x: &mut [f64]) {
        for (x, prior) in x.iter_mut().zip(self.priors) {
            let (scale, origin, unit) = self.axis(prior);
            *x = origin + unit * scale.natural(*x);
        }
    }

    /// Some equally weighted particles, with copies merged, and the sum of their log Jacobians.
    pub fn points(&self, particles: &Particles, among: Range<usize>) -> (Points, f64) {
        let mut points = Points { size: self.priors.len(), ..Points::default() };
        let mut log_slopes = 0.0;
        let stride = among.len().div_ceil(MOST_POINTS.max(100 * points.size)).max(1);
        for k in among.step_by(stride) {
            let mut x = column(particles, k);
            log_slopes += self.forward(&mut x);
            match points.weights.last_mut() {
                Some(weight) if points.values.ends_with(&x) => *weight += 1.0,
                _ => {
                    points.values.extend(x);
                    points.weights.push(1.0);
                }
            }
        }
        (points, log_slopes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_family_is_dealt_to_both_halves_and_a_small_one_stays_together() {
        let mut values: Vec<f64> = (0..100).map(f64::from).collect();
        values[3..9].fill(3.0);
        let parents: Vec<u32> = (0..30).flat_map(|k| [k, k]).chain(60..100).collect();
        let order = dealt(&parents, &Particles::even(values, 100));
        let counts =
            |family: Range<u32>| halves(100).map(|half| order[half].iter().filter(|k| family.contains(k)).count());
        assert_eq!([counts(3..9), counts(20..21), counts(0..100)], [[6, 6], [2, 0], [50, 50]]);
    }
}
