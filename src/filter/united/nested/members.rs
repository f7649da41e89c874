//! How many members an inner particle filter needs, and how many it can have.

use super::inner::Inner;
use super::replayer::Replayer;
use super::sampler::Sampler;
use crate::backend::replay::{BLOCK, Lanes};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::particles::resample;

/// The members grow when the variance of a log-likelihood's estimate passes this, to bring it to `AIM`.
const MOST_NOISE: f64 = 1.6;
pub const AIM: f64 = 0.8;
/// Past this variance, a few lucky estimates decide the posterior.
const HOPELESS: f64 = 5.0;
/// The values of the unknowns at which the variance is measured.
const TRIALS: usize = 32;

/// The most bytes in one set of particle filters. A renewal holds two sets, or a quarter more.
pub const MOST_BYTES: usize = 200_000_000;
/// Members stop growing where replaying the record for all particles takes this many operations, about a minute.
const MOST_WORK: f64 = 4e12;

/// Two independent estimates of the log-likelihood, by particle filters, at some draws from the posterior.
pub struct Replicates {
    /// The particles that were drawn.
    pub chosen: Vec<u32>,
    pub pairs: Vec<[f64; 2]>,
}

impl Replicates {
    /// `shape` is the number of draws, and of members.
    pub fn run(
        particles: &Particles,
        replayer: &mut Replayer,
        inner: &mut Inner,
        shape: [usize; 2],
        cycle: usize,
    ) -> Result<Self> {
        let [count, width] = shape;
        let chosen = resample(&particles.weights, count, &mut replayer.rng());
        let twice: Vec<u32> = chosen.iter().flat_map(|&k| [k, k]).collect();
        let mut lanes = Lanes::zeros(2 * count, width, inner.layout.slots());
        let calls = 0..replayer.record.readings(cycle).end;
        let estimates = replayer.run(inner, &particles.select(&twice).values, &mut lanes, calls)?;
        Ok(Self { chosen, pairs: estimates.as_chunks().0.to_vec() })
    }

    /// The variance of one estimate. A pair that is far apart, or in which a filter died out, counts as 16.
    pub fn noise(&self) -> f64 {
        self.pairs.iter().map(|[a, b]| (0.5 * (a - b).powi(2)).min(16.0)).sum::<f64>() / self.pairs.len() as f64
    }
}

/// A number of members, rounded up to whole blocks.
pub fn rounded(members: f64) -> usize {
    (members as usize).max(1).next_multiple_of(BLOCK)
}

/// The most members that `count` filters can have for the record so far.
pub fn most(replayer: &Replayer, inner: &mut Inner, count: usize) -> usize {
    inner.learn(&replayer.record.actions);
    let by_memory = MOST_BYTES / (8 * inner.layout.slots() * count);
    let by_work = MOST_WORK / (inner.work(&replayer.record.calls) * count as f64);
    (by_memory.min(by_work as usize) / BLOCK).max(1) * BLOCK
}

/// The members that particle filters should have at a renewal.
#[derive(Default)]
pub struct Members {
    /// For fresh filters.
    pub best: usize,
    /// More, if the present ones are too noisy to keep, and can have them.
    pub wanted: Option<usize>,
    pub is_hopeless: bool,
}

impl Sampler {
    /// For the posterior of these weighted `draws`.
    pub fn members(&mut self, replayer: &mut Replayer, draws: &Particles, cycle: usize) -> Result<Members> {
        if !self.inner.has_particles {
            return Ok(Members::default());
        }
        let [count, width] = self.shape();
        let inner = &mut self.inner;
        let noise = Replicates::run(draws, replayer, inner, [TRIALS.min(count), width], cycle)?.noise();
        let best = rounded(width as f64 * noise / AIM).min(most(replayer, inner, count));
        let grows = noise > MOST_NOISE && 2 * best >= 3 * width;
        Ok(Members { best, wanted: grows.then_some(best), is_hopeless: !grows && noise > HOPELESS })
    }
}
