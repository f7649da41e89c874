//! Which parameters the readings leave open: alone, or in pairs.

use rand::Rng;

use crate::filter::particles::resample;
use crate::filter::prior::JointPrior;
use crate::filter::{ParameterPrior, Particles};

/// The draws from the prior and from the posterior that are compared.
const DRAWS: usize = 2000;

/// Fewer distinct draws than this show no shape.
const FEWEST: usize = 30;

/// A parameter is unmoved while it keeps this share of its prior's sd, and its distribution
/// function lies within this of the prior's. A shift of a quarter of an sd makes such a gap.
const KEEPS: f64 = 0.85;
const GAP: f64 = 0.1;

/// A pair's posterior is a ridge once it is this many times as wide as long. A normal pair has that
/// at a correlation of 0.95.
const WIDEST_RIDGE: f64 = 0.3;

/// Along a straight ridge that only the priors end, the shares of their variances that two
/// parameters keep add up to 1. A pair with less than this is partly known along its ridge too,
/// and is named only if that is thinner in proportion.
const RIDGE_KEEPS: f64 = 0.5;

/// One parameter's posterior beside its prior.
struct Parameter {
    /// The posterior's sd over the prior's; NaN for a prior without spread.
    kept: f64,
    /// The widest gap between their distribution functions.
    gap: f64,
    /// The distinct draws in the order of this parameter, and each one's place in that order.
    order: Vec<usize>,
    ranks: Vec<usize>,
}

pub struct Comparison(Vec<Parameter>);

impl Comparison {
    /// The priors drift for the time `elapsed`, as they would with no readings.
    pub fn new(
        priors: &[ParameterPrior],
        joint: &JointPrior,
        elapsed: f64,
        particles: &Particles,
        rng: &mut impl Rng,
    ) -> Self {
        if priors.is_empty() {
            return Self(Vec::new());
        }
        let mut prior = joint.draw(priors, DRAWS, rng);
        prior.drift(priors, elapsed, rng);
        let posterior = particles.select(&resample(&particles.weights, DRAWS, rng));
        let distinct = distinct(&posterior);
        let compare = |(before, after): (&[f64], &[f64])| {
            let mut order = distinct.clone();
            order.sort_by(|&a, &b| after[a].total_cmp(&after[b]));
            let mut ranks = vec![0; DRAWS];
            order.iter().enumerate().for_each(|(rank, &draw)| ranks[draw] = rank);
            let kept = if sd(before) > 0.0 { sd(after) / sd(before) } else { f64::NAN };
            Parameter { kept, gap: widest_gap(before, after), order, ranks }
        };
        Self(prior.rows().zip(posterior.rows()).map(compare).collect())
    }

    /// The share of its prior's variance that the readings have taken from a parameter.
    pub fn learned(&self, n: usize) -> f64 {
        (1.0 - self.0[n].kept.powi(2)).max(0.0)
    }

    pub fn unmoved(&self) -> impl Iterator<Item = usize> {
        // Chance alone leaves a gap of about 1 / √n between n draws and their distribution.
        let unmoved = |p: &Parameter| p.kept > KEEPS && p.gap < GAP + 1.0 / (p.order.len() as f64).sqrt();
        (0..self.0.len()).filter(move |&n| unmoved(&self.0[n]))
    }

    pub fn confounded(&self) -> Vec<[usize; 2]> {
        let confounded = |pair: &[usize; 2]| {
            let [a, b] = pair.map(|n| &self.0[n]);
            let kept = a.kept.powi(2) + b.kept.powi(2);
            let width = 1.0 - a.determines(b).max(b.determines(a));
            a.order.len() >= FEWEST && width < WIDEST_RIDGE && width < WIDEST_RIDGE * kept / RIDGE_KEEPS
        };
        (0..self.0.len()).flat_map(|b| (0..b).map(move |a| [a, b])).filter(confounded).collect()
    }
}

impl Parameter {
    /// Chatterjee's rank correlation: 0 if `other` is independent of this, and 1 if it is a function of it.
    fn determines(&self, other: &Self) -> f64 {
        let jumps: usize = self.order.windows(2).map(|pair| other.ranks[pair[0]].abs_diff(other.ranks[pair[1]])).sum();
        1.0 - 3.0 * jumps as f64 / ((self.order.len() as f64).powi(2) - 1.0)
    }
}

/// One of each set of equal draws. Copies would look like a perfect dependence.
fn distinct(draws: &Particles) -> Vec<usize> {
    let mut seen = std::collections::HashSet::new();
    (0..draws.count()).filter(|&k| seen.insert(draws.rows().map(|row| row[k].to_bits()).collect::<Vec<_>>())).collect()
}

fn sd(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().map(|x| x - values[0]).sum::<f64>() / count;
    (values.iter().map(|x| (x - values[0] - mean).powi(2)).sum::<f64>() / count).sqrt()
}

/// The Kolmogorov-Smirnov distance between two samples of one size.
fn widest_gap(a: &[f64], b: &[f64]) -> f64 {
    let mut steps: Vec<(f64, i32)> = a.iter().map(|&x| (x, 1)).chain(b.iter().map(|&x| (x, -1))).collect();
    steps.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut lead = 0;
    let leads = steps.iter().map(|step| {
        lead += step.1;
        lead.abs()
    });
    f64::from(leads.max().unwrap_or(0)) / a.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::random::{Key, Purpose};

    /// What is found of two parameters of prior 0 ± 1, weighed by a reading of `f` that says 1 ± 0.05.
    fn findings(f: fn(f64, f64) -> f64) -> (Vec<usize>, Vec<[usize; 2]>) {
        let priors = [ParameterPrior::normal(0.0, 1.0); 2];
        let mut rng = Key::new(1, Purpose::Diagnosis, 0).rng();
        let mut particles = Particles::from_prior(&priors, 40_000, &mut rng);
        let (a, b) = particles.values.split_at(40_000);
        let log_weights: Vec<f64> = a.iter().zip(b).map(|(&a, &b)| -((f(a, b) - 1.0) / 0.05).powi(2) / 2.0).collect();
        particles.weights = crate::filter::particles::normalise(&log_weights).unwrap().0;
        let found = Comparison::new(&priors, &JointPrior::default(), 1.0, &particles, &mut rng);
        (found.unmoved().collect(), found.confounded())
    }

    #[test]
    fn ridges_of_any_shape_are_found_and_two_peaks_count_as_moved() {
        assert_eq!(findings(|_, _| 1.0), (vec![0, 1], vec![]));
        assert_eq!(findings(|a, _| a * a), (vec![1], vec![]));
        assert_eq!(findings(|a, b| a + b), (vec![], vec![[0, 1]]));
        assert_eq!(findings(|a, b| a * b), (vec![], vec![[0, 1]]));
    }
}
