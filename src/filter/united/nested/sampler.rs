//! Particles of the unknowns, each with a filter of the state (Chopin, Jacob and Papaspiliopoulos 2013).

use rand::Rng;

use super::audit::Tilt;
use super::choice;
use super::fault::Fault;
use super::fresh;
use super::inner::{Inner, Source};
use super::population::Cohort;
use super::proposal::dealt;
use super::record::Record;
use super::replayer::Replayer;
use crate::backend::replay::Lanes;
use crate::error::Result;
use crate::filter::particles::{effective_share, resample};
use crate::filter::united::tempering::{self, MOST_STAGES};
use crate::filter::{Particles, Problem};
use crate::linear::dot;

/// The particles are renewed when their effective share falls under this.
const RENEW_BELOW: f64 = 0.5;
/// Readings that would leave less than this are taken in stages.
const LEAST_SHARE: f64 = 0.3;

/// Why a sampler cannot go on as it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setback {
    /// No filter gives the readings any probability.
    Extinct,
    /// No inner filter that can be afforded comes close to the state's posterior.
    Wild,
    /// Particle filters need this many members.
    Noisy(usize),
}

/// Where in the record the sampler's target lies: the posterior before a cycle's readings, times
/// their likelihood to the power `share`.
#[derive(Clone, Copy)]
pub struct Target {
    pub cycle: usize,
    pub share: f64,
}

/// Filters that have been taken through a cycle.
#[derive(Default)]
pub struct Filters {
    pub lanes: Lanes,
    /// Their log-likelihoods before the cycle's readings, and after them. A steered forecast counts with the readings.
    pub before: Vec<f64>,
    pub after: Vec<f64>,
}

impl Filters {
    /// Fresh filters for `count` values of the unknowns.
    pub fn replay(
        replayer: &mut Replayer,
        inner: &mut Inner,
        unknowns: &[f64],
        shape: [usize; 2],
        cycle: usize,
    ) -> Result<Self> {
        let [count, width] = shape;
        let readings = replayer.record.readings(cycle);
        let mut lanes = Lanes::zeros(count, width, inner.layout.slots());
        let cut = if inner.steering.is_some() { replayer.record.forecast(cycle).start } else { readings.start };
        let before = replayer.run(inner, unknowns, &mut lanes, 0..cut)?;
        let after = replayer.run(inner, unknowns, &mut lanes, cut..readings.end)?;
        Ok(Self { lanes, before, after })
    }

    /// A filter's log-likelihood under a target.
    pub fn tempered(&self, k: usize, target: Target) -> f64 {
        if self.after[k].is_finite() {
            self.after[k] - (1.0 - target.share) * (self.after[k] - self.before[k])
        } else {
            f64::NEG_INFINITY
        }
    }

    /// Makes filter `to` the same as one of `others`.
    pub fn copy(&mut self, to: usize, others: &Self, from: usize) {
        self.lanes.copy_filter(to, &others.lanes, from);
        self.before[to] = others.before[from];
        self.after[to] = others.after[from];
    }

    fn select(&self, parents: &[u32]) -> Self {
        let chosen = |values: &[f64]| parents.iter().map(|&k| values[k as usize]).collect();
        Self { lanes: self.lanes.select(parents), before: chosen(&self.before), after: chosen(&self.after) }
    }
}

/// The error of each row's mean in sds, for particles whose `inherited` variance of it is known. Weights leave a variance
/// of Σw²z², which is over Σw² for a row whose far values are the heavy ones.
pub fn weighted_errors(particles: &Particles, inherited: f64) -> Vec<f64> {
    let weights = &particles.weights;
    let squares = dot(weights, weights);
    let error = |row: &[f64]| {
        let mean = dot(weights, row);
        let sum = |power| weights.iter().zip(row).map(|(w, x)| w.powi(power) * (x - mean).powi(2)).sum::<f64>();
        ((sum(2) / sum(1) / squares).max(1.0) * (inherited + squares)).sqrt()
    };
    particles.rows().map(error).collect()
}

pub struct Sampler {
    /// With a `cohort`, it only has the unknowns' priors.
    pub inner: Inner,
    pub cohort: Option<Cohort>,
    pub particles: Particles,
    pub filters: Filters,
    /// The most particles that go on once their filters are costly.
    pub costly_count: usize,
    /// Of all the readings so far.
    pub log_evidence: f64,
    /// Its variance at the last renewal.
    pub evidence_variance: f64,
    /// The variance of a mean, over the posterior's, that the particles keep from before their last renewal.
    pub inherited_error: f64,
    /// What corrects an approximate filter's weights for the report.
    pub tilt: Tilt,
    /// Why the posterior may be wrong, as found since this was last taken.
    pub faults: Vec<Fault>,
}

impl Sampler {
    /// `shape` is the number of particles, and of each one's members.
    pub fn at_prior(problem: &Problem, replayer: &mut Replayer, mut inner: Inner, shape: [usize; 2]) -> Result<Self> {
        let [count, width] = shape;
        let particles = inner.system.prior_draws(count, &mut replayer.rng());
        let mut lanes = Lanes::zeros(count, width, inner.layout.slots());
        replayer.run(&mut inner, &particles.values, &mut lanes, 0..1)?;
        let costly_count = choice::costly_count(problem, &inner.system);
        Ok(Self { costly_count, ..Self::new(inner, None, particles, Filters { lanes, ..Filters::default() }) })
    }

    /// At the prior of a population, with so many particles.
    pub fn of_cohort(inner: Inner, cohort: Cohort, count: usize, rng: &mut impl Rng) -> Self {
        let particles = inner.system.prior_draws(count, rng);
        let lanes = Lanes::zeros(count, 1, cohort.visits.len());
        Self::new(inner, Some(cohort), particles, Filters { lanes, before: vec![0.0; count], after: vec![0.0; count] })
    }

    fn new(inner: Inner, cohort: Option<Cohort>, particles: Particles, filters: Filters) -> Self {
        Self {
            inner,
            cohort,
            particles,
            filters,
            costly_count: usize::MAX,
            log_evidence: 0.0,
            evidence_variance: 0.0,
            inherited_error: 0.0,
            tilt: Tilt::default(),
            faults: Vec::new(),
        }
    }

    /// Fresh filters of so many members for other values of the unknowns, up to a target's cycle.
    pub fn replay(
        &mut self,
        replayer: &mut Replayer,
        unknowns: Particles,
        width: usize,
        target: Target,
    ) -> Result<Filters> {
        let shape = [unknowns.count(), width];
        match &mut self.cohort {
            Some(cohort) => cohort.replay(replayer, unknowns, cohort.rung, target),
            None => Filters::replay(replayer, &mut self.inner, &unknowns.values, shape, target.cycle),
        }
    }

    /// Roughly the operations that this takes for all the particles.
    pub fn work(&self, record: &Record, target: Target) -> f64 {
        let [count, width] = self.shape();
        let alone = || self.inner.work(&record.calls[..record.readings(target.cycle).end]);
        (count * width) as f64 * self.cohort.as_ref().map_or_else(alone, |cohort| cohort.work(record))
    }

    /// The particles' weights and the log evidence, with the tilt.
    pub fn posterior(&self) -> (Vec<f64>, f64) {
        let (weights, log_total) = self.tilt.apply(&self.particles);
        (weights, self.log_evidence + log_total)
    }

    pub fn shape(&self) -> [usize; 2] {
        [self.particles.count(), self.filters.lanes.width]
    }

    /// Takes the filters to a cycle's time, and returns how many particles overflowed on the way.
    pub fn forecast(&mut self, replayer: &mut Replayer, cycle: usize) -> Result<usize> {
        let calls = replayer.record.forecast(cycle);
        let earlier = self.inner.steering.is_some().then(|| self.inner.log_likelihoods(&self.filters.lanes));
        self.filters.before = replayer.run(&mut self.inner, &self.particles.values, &mut self.filters.lanes, calls)?;
        for (before, earlier) in self.filters.before.iter_mut().zip(earlier.unwrap_or_default()) {
            *before = if before.is_finite() { earlier } else { *before };
        }
        Ok(self
            .filters
            .before
            .iter()
            .zip(&self.particles.weights)
            .filter(|(log, weight)| **weight > 0.0 && !log.is_finite())
            .count())
    }

    /// The particles, with no weight for those that overflowed in the forecast.
    pub fn survivors(&self) -> Particles {
        let alive = |(weight, log): (&f64, &f64)| if log.is_finite() { *weight } else { 0.0 };
        let weights: Vec<f64> = self.particles.weights.iter().zip(&self.filters.before).map(alive).collect();
        let total: f64 = weights.iter().sum();
        let weights = weights.iter().map(|weight| weight / total.max(f64::MIN_POSITIVE)).collect();
        Particles { values: self.particles.values.clone(), weights }
    }

    /// Takes in a cycle's readings, after its forecast. Unless it `may_give_up`, no model is [`Setback::Wild`].
    pub fn update(&mut self, replayer: &mut Replayer, cycle: usize, may_give_up: bool) -> Result<Option<Setback>> {
        let calls = replayer.record.readings(cycle);
        self.filters.after = replayer.run(&mut self.inner, &self.particles.values, &mut self.filters.lanes, calls)?;
        self.weigh(replayer, cycle, true, may_give_up)
    }

    /// Weighs the particles by what their filters have gained, in stages if it `may_temper`, and renews them if need be.
    pub fn weigh(
        &mut self,
        replayer: &mut Replayer,
        cycle: usize,
        may_temper: bool,
        may_give_up: bool,
    ) -> Result<Option<Setback>> {
        let can_move = may_temper && replayer.record.is_whole && !self.inner.system.unknowns.is_empty();
        let mut share = 0.0;
        if can_move && self.is_costly(replayer.record, Target { cycle, share }) {
            // Fresh draws owe the old particles nothing but their proposal, so they need no stages.
            let Some(step) = self.reweigh(1.0, fresh::LEAST_SHARE / 2.0) else { return Ok(Some(Setback::Extinct)) };
            let is_enough = step == 1.0 && effective_share(&self.particles.weights) >= fresh::LEAST_SHARE;
            if is_enough || self.refill(replayer, cycle)? {
                return Ok(None);
            }
            share = step;
        }
        for stage in 1.. {
            let left = 1.0 - share;
            let Some(step) = self.reweigh(left, if can_move && stage < MOST_STAGES { LEAST_SHARE } else { 0.0 }) else {
                return Ok(Some(Setback::Extinct));
            };
            share = if step == left { 1.0 } else { share + step };
            if share < 1.0 || effective_share(&self.particles.weights) < RENEW_BELOW {
                let setback = self.renew(replayer, Target { cycle, share }, may_give_up)?;
                if setback.is_some() {
                    return Ok(setback);
                }
            }
            if share == 1.0 {
                self.faults.extend((stage == MOST_STAGES).then_some(Fault::Stuck));
                break;
            }
        }
        Ok(None)
    }

    /// Multiplies the weights by the cycle's likelihood to a power, which it returns: `most`, or
    /// one that leaves the `least` effective share. `None` if no particle is left.
    fn reweigh(&mut self, most: f64, least: f64) -> Option<f64> {
        let gains: Vec<f64> =
            self.filters.after.iter().zip(&self.filters.before).map(|(after, before)| after - before).collect();
        let taken = tempering::stage(&self.particles.weights, &gains, most, least)?;
        self.particles.weights = taken.weights;
        self.log_evidence += taken.log_evidence;
        Some(taken.power)
    }

    /// The variance of a mean over the particles, as a share of the posterior's variance.
    pub fn squared_error(&self) -> f64 {
        self.inherited_error + self.particles.weights.iter().map(|weight| weight * weight).sum::<f64>()
    }

    /// That of the log evidence. Since the last renewal it has been the mean of the weights, whose squared coefficient of
    /// variation is 1 / share − 1.
    pub fn squared_evidence_error(&self) -> f64 {
        let of_a_mean = self.inherited_error + 1.0 / self.particles.count() as f64;
        self.evidence_variance + (1.0 / effective_share(&self.particles.weights) - 1.0).max(0.0) * of_a_mean
    }

    /// The Monte Carlo error of each parameter's mean in posterior sds, with the tilt's own.
    pub fn mean_errors(&self) -> Vec<f64> {
        self.parameter_errors(&self.particles, self.inherited_error)
    }

    /// The same of any weighted `unknowns`.
    pub fn parameter_errors(&self, unknowns: &Particles, inherited: f64) -> Vec<f64> {
        let errors = weighted_errors(unknowns, inherited);
        let plain = (inherited + dot(&unknowns.weights, &unknowns.weights)).sqrt();
        let own = |source: &Source| if let Source::Unknown(n) = *source { errors[n] } else { plain };
        self.inner.system.sources.iter().map(|source| own(source).hypot(self.tilt.errors[1])).collect()
    }

    /// The same for the log evidence.
    pub fn evidence_error(&self) -> f64 {
        self.squared_evidence_error().sqrt().hypot(self.tilt.errors[0])
    }

    pub fn resample(&mut self, replayer: &mut Replayer) {
        self.evidence_variance = self.squared_evidence_error();
        self.inherited_error = self.squared_error();
        let parents = resample(&self.particles.weights, self.particles.count(), &mut replayer.rng());
        let parents = dealt(&parents, &self.particles);
        self.particles = self.particles.select(&parents);
        self.filters = self.filters.select(&parents);
    }
}
