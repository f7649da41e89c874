//! Renews the particles: resampling, and then Metropolis moves that replay the whole record.

use std::ops::Range;

use rand::RngExt;

use super::fault::Fault;
use super::proposal::{Design, Proposal, column, halves};
use super::replayer::Replayer;
use super::sampler::{Sampler, Setback, Target};
use super::tally::{MEMORIES, Tally};
use crate::backend::legs::transposed;
use crate::error::Result;
use crate::filter::Particles;

/// Sweeps go on until the particles' correlation with where they started is under one of these:
/// the first for which a sweep takes at most that many operations.
const FORGOTTEN: [(f64, f64); 2] = [(0.1, 3e7), (0.3, 2e8)];
const BARELY_FORGOTTEN: f64 = 0.45;
/// The most sweeps. Costly ones stop sooner, after about that many operations in all.
const MOST_SWEEPS: (usize, f64) = (60, 1e10);
const FEWEST_SWEEPS_ALLOWED: usize = 8;
/// They also go on while the particles' [drift](Tally::drift) is over the first, which chance gives one time in 28. If it
/// is over the second when they end, the particles have been left behind.
const ADRIFT: [f64; 2] = [1.8, 5.0];
/// What particles keep of a lag is a bias, which adds up over the renewals. So the correlation must then fall further, by
/// this factor. Both this and 1.8 are fitted, on a dynamic factor model of 14 parameters.
const AFTER_LAG: f64 = 0.2;
/// Moves that leave this correlation have failed.
const STUCK: f64 = 0.8;
/// Chaos is looked for when a sweep removes less correlation than this over the number of unknowns.
const LABOURED: f64 = 1.0;

impl Sampler {
    pub fn renew(&mut self, replayer: &mut Replayer, target: Target, may_give_up: bool) -> Result<Option<Setback>> {
        if !replayer.record.is_whole {
            self.resample(replayer);
            self.jitter(replayer);
            return Ok(None);
        }
        let members = self.members(replayer, &self.particles.clone(), target.cycle)?;
        self.faults.extend(members.is_hopeless.then_some(Fault::Noisy));
        self.resample(replayer);
        if let Some(width) = members.wanted
            && !self.redraw(replayer, self.inner.alike(), [self.particles.count(), width], target)?
        {
            return Ok(Some(Setback::Noisy(width)));
        }
        let removed = 1.0 - self.mix(replayer, target)?;
        let system = &self.inner.system;
        let is_laboured = removed * (system.unknowns.len() as f64) < LABOURED && system.variant.unknown_start;
        Ok((may_give_up && is_laboured && self.is_chaotic(replayer, target.cycle)?).then_some(Setback::Wild))
    }

    /// Sweeps until equally weighted particles have forgotten where they were. Returns the mean
    /// correlation that a sweep left.
    pub fn mix(&mut self, replayer: &mut Replayer, target: Target) -> Result<f64> {
        let system = self.inner.system.clone();
        if system.unknowns.is_empty() {
            return Ok(0.0);
        }
        let count = self.particles.count();
        let work = self.work(replayer.record, target);
        let enough = FORGOTTEN.iter().find(|level| work <= level.1).map_or(BARELY_FORGOTTEN, |level| level.0);
        let most = ((MOST_SWEEPS.1 / work) as usize).clamp(FEWEST_SWEEPS_ALLOWED, MOST_SWEEPS.0);
        let mut design = Design::default();
        let mut tally = Tally::new();
        let mut correlation = 1.0;
        let mut sweeps = 0_usize;
        let mut proposals = Vec::new();
        let (mut lags, mut has_lagged) = (false, false);
        while sweeps < most && (correlation >= enough * if has_lagged { AFTER_LAG } else { 1.0 } || lags) {
            // The particles tell more of the posterior's shape as they spread.
            if sweeps == 0 || sweeps == 8 {
                design = Design::choose(&system.unknowns, &self.particles);
            }
            if sweeps == 0 || sweeps.is_power_of_two() || has_lagged {
                let rng = &mut replayer.rng();
                let fit = |(half, own): (usize, Range<usize>)| {
                    let guides =
                        tally.guides(half, self.particles.select(&own.map(|k| k as u32).collect::<Vec<_>>()), rng);
                    design.fit(&system.unknowns, &guides, 0..guides.count())
                };
                proposals = halves(count).into_iter().enumerate().rev().map(fit).collect();
            }
            correlation *= self.sweep(replayer, target, &mut proposals, &mut tally)?;
            sweeps += 1;
            lags = tally.drift() > ADRIFT[0];
            has_lagged |= lags;
        }
        self.inherited_error *= correlation;
        // Particles that have lagged know the posterior no better than the importance sample that led them there.
        self.inherited_error += tally.evidence().filter(|_| has_lagged).map_or(0.0, |[_, variance]| variance);
        self.faults.extend((correlation > STUCK || tally.drift() > ADRIFT[1]).then_some(Fault::Stuck));
        // The product of the cycles' evidences is low wherever the particles lagged, and its error does not show that.
        if let Some([log_evidence, variance]) = tally.evidence()
            && (variance < self.evidence_variance
                || (log_evidence - self.log_evidence).powi(2) > 4.0 * (variance + self.evidence_variance))
        {
            (self.log_evidence, self.evidence_variance) = (log_evidence, variance);
        }
        Ok(correlation.powf(1.0 / sweeps as f64))
    }

    /// One Metropolis move for each particle, by its half's proposal. Returns their correlation with where they were.
    fn sweep(
        &mut self,
        replayer: &mut Replayer,
        target: Target,
        proposals: &mut [Proposal],
        tally: &mut Tally,
    ) -> Result<f64> {
        let system = self.inner.system.clone();
        let priors = &system.unknowns;
        let count = self.particles.count();
        let mut rng = replayer.rng();
        // Of each proposal within the bounds: its half and its particle, and ln(prior / proposal) before and after.
        let mut moves = Vec::with_capacity(count);
        let mut proposed = Vec::with_capacity(self.particles.values.len());
        let choices = tally.pick(count, &mut rng);
        for (half, (moved, proposal)) in halves(count).into_iter().zip(proposals).enumerate() {
            for k in moved {
                let mut x = column(&self.particles, k);
                let old_prior = system.log_prior(&x);
                let [old_density, new_density] = proposal.shake(&mut x, MEMORIES[choices[k]], &mut rng);
                let [old, new] = [old_prior - old_density, system.log_prior(&x) - new_density];
                if (new - old).is_finite() {
                    moves.push((half, k, old, new));
                    proposed.extend(x);
                } else {
                    tally.proposed(half, choices[k], &x, f64::NEG_INFINITY);
                }
            }
        }
        if moves.is_empty() {
            return Ok(1.0);
        }

        let unknowns = Particles::even(transposed(&proposed, priors.len()), moves.len());
        let fresh = self.replay(replayer, unknowns, self.filters.lanes.width, target)?;
        let mut removed = 0.0;
        for (n, (&(half, k, old, new), x)) in moves.iter().zip(proposed.chunks(priors.len())).enumerate() {
            let [old, new] = [old + self.filters.tempered(k, target), new + fresh.tempered(n, target)];
            tally.proposed(half, choices[k], x, new);
            if rng.random::<f64>().ln() < new - old {
                self.particles.values.chunks_mut(count).zip(x).for_each(|(row, &x)| row[k] = x);
                self.filters.copy(k, &fresh, n);
                tally.accepted(choices[k], new - old);
                removed += 1.0 - MEMORIES[choices[k]];
            }
        }
        Ok(1.0 - removed / count as f64)
    }

    /// With no record to replay, copies are spread by small steps that keep the particles' mixture.
    fn jitter(&mut self, replayer: &mut Replayer) {
        let system = self.inner.system.clone();
        let priors = &system.unknowns;
        if priors.is_empty() {
            return;
        }
        let count = self.particles.count();
        let mut proposal = Design::choose(priors, &self.particles).fit(priors, &self.particles, 0..count);
        let mut rng = replayer.rng();
        for k in 0..count {
            let mut x = column(&self.particles, k);
            proposal.shake(&mut x, MEMORIES[3], &mut rng);
            x.iter_mut().zip(priors).for_each(|(x, prior)| *x = prior.reflect(*x));
            if system.log_prior(&x).is_finite() {
                self.particles.values.chunks_mut(count).zip(x).for_each(|(row, x)| row[k] = x);
            }
        }
        self.faults.push(Fault::Unrecorded);
    }
}
