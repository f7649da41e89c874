//! Which parameters the readings leave open: alone, or in pairs.

use rand::Rng;

use crate::filter::particles::resample;
use crate::filter::{ParameterPrior, Particles};

/// The draws from the prior and from the posterior that are compared.
const DRAWS: usize = 2000;

/// Fewer distinct draws than this show no shape.
const FEWEST: usize = 30;

/// A parameter is unmoved while it keeps this share of its prior's sd, and its distribution
/// function lies within this of the prior's. A shift of a quarter of an sd makes such a gap.
const KEEPS: f64 = 0.85;
const GAP: f64 = 0.1;

/// Chatterjee's coefficient from which one parameter is all but a function of another. A normal
/// pair has it at a correlation of 0.95.
const BOUND_TOGETHER: f64 = 0.7;

/// Along a straight ridge that only the priors end, the shares of their variances that two
/// parameters keep add up to 1. A pair with less than this is known well along its ridge too.
const RIDGE_KEEPS: f64 = 0.25;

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
    pub fn new(priors: &[ParameterPrior], elapsed: f64, particles: &Particles, rng: &mut impl Rng) -> Self {
        if priors.is_empty() {
            return Self(Vec::new());
        }
        let mut prior = Particles::from_prior(priors, DRAWS, rng);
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

    pub fn unmoved(&self) -> impl Iterator<Item = usize> {
        // Chance alone leaves a gap of about 1 / √n between n draws and their distribution.
        let unmoved = |p: &Parameter| p.kept > KEEPS && p.gap < GAP + 1.0 / (p.order.len() as f64).sqrt();
        (0..self.0.len()).filter(move |&n| unmoved(&self.0[n]))
    }

    pub fn confounded(&self) -> Vec<[usize; 2]> {
        let confounded = |pair: &[usize; 2]| {
            let [a, b] = pair.map(|n| &self.0[n]);
            a.order.len() >= FEWEST
                && a.kept.powi(2) + b.kept.powi(2) > RIDGE_KEEPS
                && a.determines(b).max(b.determines(a)) > BOUND_TOGETHER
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
