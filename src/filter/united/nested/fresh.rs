//! Replaces the particles by fresh draws from a mixture fitted to them, which are weighed as an importance sample.
//!
//! That is how the inner filter is changed. It also renews costly particle filters: with the noise σ² in their
//! log-likelihoods, a draw is worth exp(−σ²) of an independent one. The weights may then grow far more uneven before
//! the next renewal than moves could mend.

use rand::{Rng, RngExt};

use super::inner::{Inner, System};
use super::proposal::{Design, Proposal, column};
use super::record::Record;
use super::replayer::Replayer;
use super::sampler::{Filters, Sampler, Target};
use crate::backend::legs::transposed;
use crate::backend::replay::Lanes;
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::particles::{effective_share, normalise, resample};

/// Particle filters are costly once replaying them all takes this many operations, a few tenths of a second.
const COSTLY: f64 = 4e9;
/// Draws that have less than this effective share have missed the target.
const LEAST_FRESH_SHARE: f64 = 0.05;
/// A renewal draws until the particles that it keeps have this effective share, and the next comes when that has fallen
/// to the second. Renewals are then fewer by as much as they are dearer or less exact, so the cost of a draw hardly
/// depends on either. With 512 particles, a mean's error stays between 0.06 and 0.11 sd.
const ENOUGH: f64 = 0.5;
pub const LEAST_SHARE: f64 = 0.15;
/// Fewer effective particles than this cannot place a proposal.
const FEWEST_GUIDES: usize = 50;
/// The batches that make as many draws as there are particles; the most that are kept, and the most that are not.
const BATCHES: usize = 4;
const MOST_BATCHES: usize = 24;
const MOST_SCOUTS: usize = 3;

/// Fresh draws with their filters, and ln(target / proposal) at each.
struct Batch {
    particles: Particles,
    filters: Filters,
    log_ratios: Vec<f64>,
}

/// So many draws, with ln(prior) and ln(proposal) at each. One that the prior rules out is put on the first of the
/// `guides`, since the model need not be defined there.
pub fn propose(
    system: &System,
    proposal: &mut Proposal,
    guides: &Particles,
    count: usize,
    rng: &mut impl Rng,
) -> (Particles, Vec<f64>, Vec<f64>) {
    let start = column(guides, 0);
    let mut drawn = Vec::new();
    let draw = |_| {
        let mut x = start.clone();
        let [_, log_density] = proposal.shake(&mut x, 0.0, rng);
        let log_prior = system.log_prior(&x);
        drawn.extend(if log_prior.is_finite() { &x } else { &start });
        (log_prior, log_density)
    };
    let (log_priors, log_densities) = (0..count).map(draw).unzip();
    (Particles::even(transposed(&drawn, start.len()), count), log_priors, log_densities)
}

fn share_of(log_weights: &[f64]) -> f64 {
    normalise(log_weights).map_or(0.0, |(weights, _)| effective_share(&weights))
}

/// All that is known of the target: weighted points from several samples, each of which counts as its effective size.
pub struct Guides {
    points: Vec<Vec<f64>>,
    weights: Vec<f64>,
}

impl Guides {
    pub fn of(particles: &Particles) -> Self {
        let mut guides = Self { points: Vec::new(), weights: Vec::new() };
        guides.add(particles, &particles.weights);
        guides
    }

    fn add(&mut self, particles: &Particles, weights: &[f64]) {
        let effective = effective_share(weights) * weights.len() as f64;
        self.points.extend((0..particles.count()).map(|k| column(particles, k)));
        self.weights.extend(weights.iter().map(|weight| weight * effective));
    }

    pub fn learn(&mut self, draws: &Particles, log_weights: &[f64]) {
        normalise(log_weights).into_iter().for_each(|(weights, _)| self.add(draws, &weights));
    }

    /// Goes towards a batch in which few draws count, by a power of its weights under which enough do.
    fn lead(&mut self, batch: &Batch) {
        let tempered =
            |n: i32| batch.log_ratios.iter().map(|log_ratio| 0.8_f64.powi(n) * log_ratio).collect::<Vec<_>>();
        let logs = (1..40).map(tempered).find(|logs| share_of(logs) >= LEAST_SHARE);
        if let Some((weights, _)) = logs.and_then(|logs| normalise(&logs)) {
            // The earlier guides count as half of that.
            let factor = 0.5 * LEAST_SHARE * weights.len() as f64 / self.weights.iter().sum::<f64>();
            self.weights.iter_mut().for_each(|weight| *weight *= factor);
            self.add(&batch.particles, &weights);
        }
    }

    pub fn even(&self, count: usize, rng: &mut impl Rng) -> Particles {
        let total: f64 = self.weights.iter().sum();
        let picks = resample(&self.weights.iter().map(|weight| weight / total).collect::<Vec<_>>(), count, rng);
        let values: Vec<f64> = picks.iter().flat_map(|&k| &self.points[k as usize]).copied().collect();
        Particles::even(transposed(&values, self.points[0].len()), count)
    }
}

/// Which of a stream of weighted draws stay in so many places: those of the greatest weight over a uniform number.
/// None is there twice, and their weights have no bias (the priority sampling of Duffield, Lund and Thorup 2007).
struct Reservoir {
    /// The log weight and the log priority in each place.
    places: Vec<[f64; 2]>,
    room: usize,
    /// The greatest log priority that has no place.
    threshold: f64,
}

impl Reservoir {
    fn new(room: usize) -> Self {
        Self { places: Vec::new(), room, threshold: f64::NEG_INFINITY }
    }

    /// The place that the draw takes, if any.
    fn offer(&mut self, log_weight: f64, rng: &mut impl Rng) -> Option<usize> {
        let offered = [log_weight, log_weight - (1.0 - rng.random::<f64>()).ln()];
        if self.places.len() < self.room {
            self.places.push(offered);
            return Some(self.places.len() - 1);
        }
        let (place, least) = self.places.iter_mut().enumerate().min_by(|a, b| a.1[1].total_cmp(&b.1[1]))?;
        self.threshold = self.threshold.max(least[1].min(offered[1]));
        (offered[1] > least[1]).then(|| *least = offered).map(|()| place)
    }

    fn log_weights(&self) -> Vec<f64> {
        self.places.iter().map(|place| place[0].max(self.threshold)).collect()
    }
}

impl Sampler {
    /// Whether renewals try fresh draws before moves.
    pub fn is_costly(&self, record: &Record, target: Target) -> bool {
        let size = self.inner.system.unknowns.len();
        // What is left of the particles must outnumber a normal's means and covariances.
        let can_guide = LEAST_SHARE * self.particles.count() as f64 >= FEWEST_GUIDES.max(size * (size + 3) / 2) as f64;
        let is_costly = || self.inner.steering.is_some() || self.work(record, target) > COSTLY;
        self.inner.has_particles && size > 0 && can_guide && is_costly()
    }

    fn batch(
        &mut self,
        replayer: &mut Replayer,
        guides: &Particles,
        shape: [usize; 2],
        target: Target,
    ) -> Result<Batch> {
        let (system, rng) = (&self.inner.system, &mut replayer.rng());
        let priors = &system.unknowns;
        let (particles, mut log_ratios) = if priors.is_empty() {
            (Particles::even(Vec::new(), shape[0]), vec![0.0; shape[0]])
        } else {
            let proposal = &mut Design::choose(priors, guides).fit(priors, guides, 0..guides.count());
            let (draws, log_priors, log_densities) = propose(system, proposal, guides, shape[0], rng);
            (draws, log_priors.iter().zip(log_densities).map(|(prior, density)| prior - density).collect())
        };
        let filters = self.replay(replayer, particles.clone(), shape[1], target)?;
        for (k, log_ratio) in log_ratios.iter_mut().enumerate() {
            // This also takes the weight from what is not a number.
            *log_ratio = (*log_ratio + filters.tempered(k, target)).max(f64::NEG_INFINITY);
        }
        Ok(Batch { particles, filters, log_ratios })
    }

    /// Changes to other inner filters, and resamples. Returns false, and is then of no more use, if the draws miss the target.
    pub fn redraw(&mut self, replayer: &mut Replayer, inner: Inner, shape: [usize; 2], target: Target) -> Result<bool> {
        let guides = Guides::of(&self.particles).even(self.particles.count(), &mut replayer.rng());
        self.inner = inner;
        // The old filters go first, so that the two never share the memory.
        self.filters = Filters::default();
        let Batch { particles, filters, log_ratios } = self.batch(replayer, &guides, shape, target)?;
        (self.particles, self.filters) = (particles, filters);
        if share_of(&log_ratios) < LEAST_FRESH_SHARE {
            return Ok(false);
        }
        self.weigh_afresh(&log_ratios, shape[0]);
        self.resample(replayer);
        Ok(true)
    }

    /// Renews the particles, at a cycle's end. Returns false, and changes nothing, if the draws miss the target.
    pub fn refill(&mut self, replayer: &mut Replayer, cycle: usize) -> Result<bool> {
        let kept = self.spare_inner();
        let target = Target { cycle, share: 1.0 };
        let mut guides = Guides::of(&self.particles);
        let first = self.scout(replayer, &mut guides, target)?;
        let is_filled = self.fill(replayer, guides, first, target)?;
        if !is_filled {
            // The old filters go on, and moves must compare them with their like.
            self.inner = kept;
        }
        Ok(is_filled)
    }

    /// Goes on with a copy of its particle filter, and returns the one that it had.
    pub fn spare_inner(&mut self) -> Inner {
        let copy = self.inner.alike();
        std::mem::replace(&mut self.inner, copy)
    }

    /// Learns the steering for the posterior of some `draws`, and returns the members that a filter then needs.
    pub fn tune(&mut self, replayer: &mut Replayer, draws: &Particles, cycle: usize) -> Result<usize> {
        self.learn_steering(replayer, draws, cycle)?;
        Ok(self.members(replayer, draws, cycle)?.best)
    }

    /// Sets the steering and the members, and draws the first batch. A surprising reading leaves the guides behind the
    /// target, so a poor batch only leads them on, and all this is done again.
    fn scout(&mut self, replayer: &mut Replayer, guides: &mut Guides, target: Target) -> Result<Batch> {
        let count = self.particles.count().min(self.costly_count);
        let mut left = MOST_SCOUTS;
        loop {
            let even = guides.even(count, &mut replayer.rng());
            let width = self.tune(replayer, &even, target.cycle)?;
            let batch = self.batch(replayer, &even, [count.div_ceil(BATCHES), width], target)?;
            if left == 0 || share_of(&batch.log_ratios) >= LEAST_SHARE {
                return Ok(batch);
            }
            guides.lead(&batch);
            left -= 1;
        }
    }

    /// Draws more batches like the first, each from a mixture that has learned from the earlier ones.
    fn fill(&mut self, replayer: &mut Replayer, mut guides: Guides, mut batch: Batch, target: Target) -> Result<bool> {
        let count = self.particles.count().min(self.costly_count);
        let [size, width] = [batch.particles.count(), batch.filters.lanes.width];
        let mut rng = replayer.rng();
        let mut reservoir = Reservoir::new(count);
        let mut particles = Particles::even(vec![0.0; self.inner.system.unknowns.len() * count], count);
        let lanes = Lanes::zeros(count, width, self.inner.layout.slots());
        let mut filters = Filters { lanes, before: vec![0.0; count], after: vec![0.0; count] };
        for batches in 1..=MOST_BATCHES {
            for (n, &log_ratio) in batch.log_ratios.iter().enumerate() {
                if let Some(k) = reservoir.offer(log_ratio, &mut rng) {
                    particles
                        .values
                        .chunks_mut(count)
                        .zip(batch.particles.rows())
                        .for_each(|(to, from)| to[k] = from[n]);
                    filters.copy(k, &batch.filters, n);
                }
            }
            let log_weights = reservoir.log_weights();
            let share = share_of(&log_weights);
            let is_last = batches == MOST_BATCHES;
            if batches >= BATCHES && share >= if is_last { 2.0 * LEAST_SHARE } else { ENOUGH } {
                (self.particles, self.filters) = (particles, filters);
                self.weigh_afresh(&log_weights, batches * size);
                return Ok(true);
            }
            let is_missing = share * (count as f64) < LEAST_FRESH_SHARE * (batches * size) as f64;
            if is_last || (is_missing && batches.is_multiple_of(2 * BATCHES)) {
                break;
            }
            guides.learn(&batch.particles, &batch.log_ratios);
            batch.filters = Filters::default();
            batch = self.batch(replayer, &guides.even(count, &mut rng), [size, width], target)?;
        }
        Ok(false)
    }

    /// Sets the weights, and the evidence with them, from the importance ratios of those that were kept of `drawn`.
    fn weigh_afresh(&mut self, log_ratios: &[f64], drawn: usize) {
        let Some((weights, log_total)) = normalise(log_ratios) else { return };
        self.log_evidence = log_total - (drawn as f64).ln();
        self.inherited_error = 0.0;
        // With what the weights add, it is Σw² − 1 / drawn.
        self.evidence_variance = 1.0 / weights.len() as f64 - 1.0 / drawn as f64;
        self.tilt = Default::default();
        self.particles.weights = weights;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::random::Key;

    #[test]
    fn a_reservoir_gives_each_draw_its_weight_on_average() {
        const REPEATS: usize = 20_000;
        let weights = [0.5, 0.0, 9.0, 0.2, 1.0, 3.0, 0.0, 0.7];
        let rng = &mut Key([1, 2]).rng();
        let mut sums = [0.0; 8];
        for _ in 0..REPEATS {
            let mut reservoir = Reservoir::new(4);
            let mut holders = [0; 4];
            for (n, weight) in weights.into_iter().enumerate() {
                reservoir.offer(f64::ln(weight), rng).into_iter().for_each(|place| holders[place] = n);
            }
            holders.iter().zip(reservoir.log_weights()).for_each(|(&n, log)| sums[n] += log.exp() / REPEATS as f64);
        }
        assert!(sums.iter().zip(weights).all(|(sum, weight)| (sum - weight).abs() <= 0.03 * weight.sqrt()), "{sums:?}");
    }
}
