//! The closing sample: an importance sample of the last posterior, for a run whose particles know that only roughly.
//!
//! The particles then only have to be good enough to place a proposal. Independent draws keep nothing of their lag, and
//! their weights tell their error. No filter is kept, so the draws can be many, and the sampler is left as it was.

use super::fresh::{Guides, propose};
use super::inner::Source;
use super::proposal::{Design, Proposal, column};
use super::replayer::Replayer;
use super::sampler::{Sampler, Target, weighted_errors};
use super::state::parameter_rows;
use crate::backend::legs::transposed;
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::engine::Closing;
use crate::filter::particles::{effective_share, log_sum, normalise};

/// A run closes if some mean's error is over this many sds, as that of 625 independent draws is.
const ROUGH: f64 = 0.04;
/// It draws until it has so many effective draws for each particle, or has drawn so many for each. Both are choices:
/// they keep its time under that of the renewals.
const ENOUGH: f64 = 2.0;
const MOST_DRAWS: usize = 6;
/// The proposal is fitted again so many times for as many draws as there are particles.
const BATCHES: usize = 2;
/// It is fitted to a power of the posterior, whose tails reach further. The least is fitted on a dynamic factor model
/// of 14 parameters, where 1 left real errors 1.5 times the stated ones.
const LEAST_POWER: f64 = 0.65;
/// A sample whose error is over the particles', and over this, has missed the posterior. One that is only a little worse
/// is kept: its heavy draws may lie where the particles are too few.
const MISSED: f64 = 3.0 * ROUGH;

impl Sampler {
    /// After a `cycle`. `None` if it is not needed, or has missed the posterior.
    pub fn closing(&mut self, replayer: &mut Replayer, cycle: usize) -> Result<Option<Closing>> {
        let system = self.inner.system.clone();
        let drifts = system.sources.iter().any(|source| matches!(source, Source::Variable(_)));
        let largest =
            |particles: &Particles, inherited| weighted_errors(particles, inherited).into_iter().fold(0.0, f64::max);
        let present = largest(&self.particles, self.inherited_error);
        if drifts || !replayer.record.is_whole || present <= ROUGH {
            return Ok(None);
        }
        let target = Target { cycle, share: 1.0 };
        let kept = self.is_costly(replayer.record, target).then(|| self.spare_inner());
        let drawn = self.importance_sample(replayer, target, kept.is_some());
        if let Some(kept) = kept {
            self.inner = kept;
        }
        let Some((draws, log_evidence)) = drawn?.filter(|own| largest(&own.0, 0.0) < MISSED.max(present)) else {
            return Ok(None);
        };

        let (weights, log_tilt) = self.tilt.apply(&draws);
        let count = draws.count();
        let values = parameter_rows(&system, &draws, &(0..count as u32).collect::<Vec<_>>(), &[]);
        let evidence_variance = (1.0 / effective_share(&draws.weights) - 1.0).max(0.0) / count as f64;
        let is_surer = evidence_variance < self.squared_evidence_error();
        Ok(Some(Closing {
            particles: Particles { values, weights },
            errors: self.parameter_errors(&draws, 0.0),
            revision: if is_surer { log_evidence + log_tilt - self.posterior().1 } else { 0.0 },
            evidence_error: self.evidence_error().min(evidence_variance.sqrt().hypot(self.tilt.errors[0])),
        }))
    }

    /// Weighted draws of the unknowns, and the log evidence. It `tunes` costly particle filters first.
    fn importance_sample(
        &mut self,
        replayer: &mut Replayer,
        target: Target,
        tunes: bool,
    ) -> Result<Option<(Particles, f64)>> {
        let system = self.inner.system.clone();
        let priors = &system.unknowns;
        let count = self.particles.count();
        let mut guides = Guides::of(&self.particles).even(count, &mut replayer.rng());
        let width = if tunes { self.tune(replayer, &guides, target.cycle)? } else { self.filters.lanes.width };
        // A normal's power β has the effective share (β(2 − β))^(d/2), which this keeps over about 1/e.
        let power = LEAST_POWER.max(1.0 - (2.0 / priors.len() as f64).sqrt());
        let mut pool = Pool::default();
        loop {
            let mut proposal = Design::choose(priors, &guides).fit(priors, &guides, 0..count);
            let (draws, log_priors, _) =
                propose(&system, &mut proposal, &guides, count.div_ceil(BATCHES), &mut replayer.rng());
            let filters = self.replay(replayer, draws.clone(), width, target)?;
            let log_posteriors = log_priors.iter().enumerate().map(|(k, prior)| prior + filters.tempered(k, target));
            pool.add(proposal, &draws, log_posteriors);
            let drawn = pool.points.len();
            let Some((weights, log_total)) = normalise(&pool.log_weights(1.0)) else { return Ok(None) };
            let draws = Particles { values: transposed(&pool.points.concat(), priors.len()), weights };
            if drawn >= MOST_DRAWS * count || effective_share(&draws.weights) * drawn as f64 >= ENOUGH * count as f64 {
                return Ok(Some((draws, log_total - (drawn as f64).ln())));
            }
            let mut known = Guides::of(&self.particles);
            known.learn(&draws, &pool.log_weights(power));
            guides = known.even(count, &mut replayer.rng());
        }
    }
}

/// Batches of one size, each from a proposal of its own. They count as drawn from the mean of all those, so that a tail
/// which an early proposal missed gives no huge weight (Cornuet, Marin, Mira and Robert 2012).
#[derive(Default)]
struct Pool<'a> {
    proposals: Vec<Proposal<'a>>,
    points: Vec<Vec<f64>>,
    /// At each point, the log of prior times likelihood, and of the sum of the proposals.
    log_posteriors: Vec<f64>,
    log_sums: Vec<f64>,
}

impl<'a> Pool<'a> {
    fn add(&mut self, mut proposal: Proposal<'a>, draws: &Particles, log_posteriors: impl Iterator<Item = f64>) {
        for (x, sum) in self.points.iter().zip(&mut self.log_sums) {
            *sum = log_sum(&[*sum, proposal.log_density(x)]);
        }
        self.proposals.push(proposal);
        for x in (0..draws.count()).map(|k| column(draws, k)) {
            self.log_sums.push(log_sum(&self.proposals.iter_mut().map(|own| own.log_density(&x)).collect::<Vec<_>>()));
            self.points.push(x);
        }
        self.log_posteriors.extend(log_posteriors);
    }

    /// For the posterior to some `power`.
    fn log_weights(&self, power: f64) -> Vec<f64> {
        let log_count = (self.proposals.len() as f64).ln();
        self.log_posteriors.iter().zip(&self.log_sums).map(|(own, sum)| power * own - sum + log_count).collect()
    }
}
