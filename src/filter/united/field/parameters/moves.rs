//! Carries particles from one density to another in stages, with resampling and Metropolis moves
//! (Chopin 2002). The densities are cheap: no model is run.

use rand::{Rng, RngExt};

use crate::filter::Particles;
use crate::filter::particles::{effective_share, normal, resample};
use crate::filter::united::gaussian::{Gaussian, Matrix, Root, deviations, map_rows, squared_correlation};
use crate::filter::united::tempering::{self, MOST_STAGES, Stage};
use crate::linear::dot;

/// The particles are renewed when their effective share falls under this, and a stage leaves as much. It is a choice.
pub const RENEW_BELOW: f64 = 0.6;
/// A stage ends once the average particle has made one move of each kind, or after so many tries.
const MOST_TRIES: usize = 12;
/// On a normal in p dimensions, the best random walk has steps of this many sds over √p (Gelman, Roberts and Gilks 1996).
const STRIDE: f64 = 2.38;
/// The share of them that is accepted for p = 1. The steps' lengths are tuned to it.
const ACCEPTANCE: f64 = 0.44;

/// At some points, the logarithms of the first density, and of the last one over it.
pub struct Densities {
    pub first: Vec<f64>,
    pub ratio: Vec<f64>,
}

pub struct Updated {
    pub particles: Particles,
    /// The logarithm of the ratio's mean under the first density.
    pub log_evidence: f64,
    /// The variance that resampling has left in each parameter's mean, over its posterior variance.
    pub errors: Vec<f64>,
}

/// `start` is a sample of the first density, whose `log_evidence` is added to. `densities` takes
/// points as a row for each parameter. `None` if the ratio is nowhere finite.
pub fn temper(start: Updated, densities: &dyn Fn(&[f64]) -> Densities, rng: &mut impl Rng) -> Option<Updated> {
    let Updated { mut particles, mut log_evidence, mut errors } = start;
    let count = particles.count();
    let mut at = densities(&particles.values);
    let mut lengths = vec![1.0; errors.len() + 1];
    let mut done = 0.0;
    for stage in 1..=MOST_STAGES {
        let left = 1.0 - done;
        let least = if stage < MOST_STAGES { RENEW_BELOW } else { 0.0 };
        let Stage { power, weights, log_evidence: gained } =
            tempering::stage(&particles.weights, &at.ratio, left, least)?;
        log_evidence += gained;
        done += power;
        if power == left && effective_share(&weights) >= RENEW_BELOW {
            return Some(Updated { particles: Particles { weights, ..particles }, log_evidence, errors });
        }

        let parents = resample(&weights, count, rng);
        let select = |values: &[f64]| parents.iter().map(|&k| values[k as usize]).collect();
        at = Densities { first: select(&at.first), ratio: select(&at.ratio) };
        let resampled = particles.select(&parents);
        let mut chains = Chains { values: resampled.values.clone(), at, done, densities };
        chains.run(&Gaussian::fit(&resampled).covariance, &mut lengths, rng);
        particles = Particles::even(chains.values, count);
        at = chains.at;
        // Moves undo an error of the mean as far as they make the particles forget where they were.
        for (error, (before, after)) in errors.iter_mut().zip(resampled.rows().zip(particles.rows())) {
            *error = (*error + dot(&weights, &weights)) * squared_correlation(before, after);
        }
        if power == left {
            break;
        }
    }
    Some(Updated { particles, log_evidence, errors })
}

/// A Metropolis chain for each particle, whose target has taken in the share `done` of the ratio.
struct Chains<'a> {
    values: Vec<f64>,
    at: Densities,
    done: f64,
    densities: &'a dyn Fn(&[f64]) -> Densities,
}

impl Chains<'_> {
    /// Moves each parameter alone, which crosses any ridge however thin, and then all together in
    /// the cloud's shape. `lengths` has the tuned length of each kind of move.
    fn run(&mut self, covariance: &Matrix, lengths: &mut [f64], rng: &mut impl Rng) {
        let p = covariance.nrows();
        let count = self.at.ratio.len();
        let root = Root::of(covariance);
        let sds = deviations(covariance);
        for (kind, length) in lengths.iter_mut().enumerate() {
            if kind < p && sds[kind] == 0.0 {
                continue;
            }
            let mut made = 0.0;
            for _ in 0..MOST_TRIES {
                let mut proposed = self.values.clone();
                if kind < p {
                    // The parameter's sd given the others is 1 / √(C⁻¹)ᵢᵢ.
                    let stride = STRIDE * *length / root.inverse.col(kind).norm_l2();
                    proposed[kind * count..][..count].iter_mut().for_each(|x| *x += stride * normal(rng));
                } else {
                    let stride = STRIDE * *length / (p as f64).sqrt();
                    let kicks: Vec<f64> = (0..p * count).map(|_| stride * normal(rng)).collect();
                    let moves = map_rows(&root.forward, &kicks, count, &[], &[]);
                    proposed.iter_mut().zip(moves).for_each(|(x, step)| *x += step);
                }
                let accepted = self.accept(&proposed, rng);
                *length *= (accepted / ACCEPTANCE).clamp(0.1, 2.0);
                made += accepted;
                if made >= 1.0 {
                    break;
                }
            }
        }
    }

    /// Returns the share of the proposals that were accepted.
    fn accept(&mut self, proposed: &[f64], rng: &mut impl Rng) -> f64 {
        let count = self.at.ratio.len();
        let new = (self.densities)(proposed);
        let mut accepted = 0;
        for k in 0..count {
            let gain = new.first[k] - self.at.first[k] + self.done * (new.ratio[k] - self.at.ratio[k]);
            if gain >= 0.0 || rng.random::<f64>() < gain.exp() {
                (k..proposed.len()).step_by(count).for_each(|n| self.values[n] = proposed[n]);
                self.at.first[k] = new.first[k];
                self.at.ratio[k] = new.ratio[k];
                accepted += 1;
            }
        }
        f64::from(accepted) / count as f64
    }
}
