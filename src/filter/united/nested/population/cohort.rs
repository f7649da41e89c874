//! The likelihood of a population: a product over its subjects, each with calls of its own in the record.

use super::effects::Effects;
use super::rule::Rule;
use crate::backend::random::Key;
use crate::backend::replay::{Call, Lanes};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::united::nested::inner::Inner;
use crate::filter::united::nested::record::Record;
use crate::filter::united::nested::replayer::Replayer;
use crate::filter::united::nested::sampler::{Filters, Target};

/// Each of the record's cycles is a *visit* of one subject. A particle's lanes have a slot for each subject, with the
/// log-likelihood of its readings.
pub struct Cohort {
    /// The filter of one subject. Its unknowns are the parameters, and then any random effects.
    pub inner: Inner,
    /// Each subject's visits.
    pub visits: Vec<Vec<usize>>,
    /// The first visit of the filter's latest cycle.
    pub first_new: usize,
    /// Which rule integrates the random effects.
    pub rung: usize,
    /// The same in every cycle, so that a subject's likelihood is a function of the parameters alone.
    pub key: Key,
}

/// Some values of the parameters, with what their subjects' integrals share.
struct Trial {
    parameters: Particles,
    typical: Particles,
    rule: Option<Rule>,
    rung: usize,
}

/// The particle of each parameter's median.
pub fn typical(particles: &Particles) -> Particles {
    let median = |row: &[f64]| *row.to_vec().select_nth_unstable_by(row.len() / 2, f64::total_cmp).1;
    Particles::even(particles.rows().map(median).collect(), 1)
}

impl Cohort {
    pub fn effects(&self) -> usize {
        self.inner.system.starts.len()
    }

    /// A subject's visits before the record's cycle `end`.
    pub fn visits_before(&self, subject: usize, end: usize) -> &[usize] {
        let visits = &self.visits[subject];
        &visits[..visits.partition_point(|&visit| visit < end)]
    }

    /// Their calls, from the start.
    pub fn calls(&self, record: &Record, subject: usize, end: usize) -> Vec<Call> {
        let of_visits = self.visits_before(subject, end).iter().flat_map(|&visit| record.calls_of(visit));
        [Record::START].iter().chain(of_visits).copied().collect()
    }

    /// The same, up to their last reading. Empty if they have none.
    pub fn calls_to_last_reading(&self, record: &Record, subject: usize, end: usize) -> Vec<Call> {
        let mut calls = self.calls(record, subject, end);
        let last = calls.iter().rposition(|call| record.is_reading(call));
        calls.truncate(last.map_or(0, |last| last + 1));
        calls
    }

    /// Roughly the operations of a replay for one particle.
    pub fn work(&self, record: &Record) -> f64 {
        let effects = self.effects();
        let lanes = if effects == 0 { 1 } else { Rule::size(effects, self.rung) + 2 * (effects + 1) };
        lanes as f64 * self.inner.work(&record.calls)
    }

    fn trial(&self, parameters: Particles, rung: usize) -> Trial {
        let effects = self.effects();
        let rule = (effects > 0 && !Rule::is_random(effects)).then(|| Rule::new(effects, rung, &mut self.key.rng()));
        Trial { typical: typical(&parameters), parameters, rule, rung }
    }

    fn of_subject(&mut self, replayer: &mut Replayer, trial: &Trial, subject: usize, end: usize) -> Result<Vec<f64>> {
        let calls = &self.calls_to_last_reading(replayer.record, subject, end);
        let (count, effects) = (trial.parameters.count(), self.effects());
        if calls.is_empty() {
            return Ok(vec![0.0; count]);
        }
        if effects == 0 {
            let mut lanes = Lanes::zeros(count, 1, self.inner.layout.slots());
            replayer.call(&mut self.inner, &trial.parameters.values, &mut lanes, calls)?;
            return Ok(self.inner.log_likelihoods(&lanes));
        }
        let rng = &mut self.key.child(subject as u64).rng();
        let own = trial.rule.is_none().then(|| Rule::new(effects, trial.rung, rng));
        let Some(rule) = trial.rule.as_ref().or(own.as_ref()) else { return Ok(Vec::new()) };
        Effects { replayer, inner: &mut self.inner, calls, bends: trial.rung > 0 }.log_likelihoods(
            (&trial.parameters, &trial.typical),
            rule,
            rng,
        )
    }

    /// Fresh filters for some values of the parameters, under a rung's rule.
    pub fn replay(
        &mut self,
        replayer: &mut Replayer,
        parameters: Particles,
        rung: usize,
        target: Target,
    ) -> Result<Filters> {
        let count = parameters.count();
        let trial = self.trial(parameters, rung);
        let lanes = Lanes::zeros(count, 1, self.visits.len());
        let mut filters = Filters { lanes, before: vec![0.0; count], after: vec![0.0; count] };
        for subject in 0..self.visits.len() {
            let after = self.of_subject(replayer, &trial, subject, usize::MAX)?;
            // Only a tempered target needs the likelihood from before the cycle.
            let is_new = target.share < 1.0 && self.visits[subject].last().is_some_and(|&last| last >= self.first_new);
            let before = is_new.then(|| self.of_subject(replayer, &trial, subject, self.first_new)).transpose()?;
            for (k, (after, before)) in after.iter().zip(before.as_ref().unwrap_or(&after)).enumerate() {
                filters.lanes.set(k, subject, *after);
                filters.after[k] += after;
                filters.before[k] += before;
            }
        }
        Ok(filters)
    }

    /// Takes the latest readings of some subjects into the particles' filters.
    pub fn read(
        &mut self,
        replayer: &mut Replayer,
        particles: &Particles,
        filters: &mut Filters,
        subjects: &[usize],
    ) -> Result<()> {
        filters.before.clone_from(&filters.after);
        let trial = self.trial(particles.clone(), self.rung);
        for &subject in subjects {
            for (k, log) in self.of_subject(replayer, &trial, subject, usize::MAX)?.into_iter().enumerate() {
                let total = filters.after[k] + (log - filters.lanes.at(k, subject));
                filters.after[k] = if total.is_finite() { total } else { f64::NEG_INFINITY };
                filters.lanes.set(k, subject, log);
            }
        }
        Ok(())
    }
}
