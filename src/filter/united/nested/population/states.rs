//! The subjects' states, from joint draws of the parameters and each one's random effects.

use super::Population;
use super::cohort::typical;
use super::effects::Effects;
use crate::backend::Backend;
use crate::backend::legs::transposed;
use crate::backend::random::Key;
use crate::backend::replay::{BLOCK, Call, Lanes};
use crate::error::Result;
use crate::filter::engine::Marginals;
use crate::filter::particles::normal;
use crate::filter::united::nested::inner::Inner;
use crate::filter::united::nested::record::Record;
use crate::filter::united::nested::replayer::Replayer;
use crate::filter::united::nested::state::{Marginal, marginals};
use crate::filter::{ParameterEstimate, Particles, derived};

/// A draw of the random effects is one of so many, from the normal about their peak.
const CANDIDATES: usize = 16;

/// The draws for each subject. They fall as the subjects grow, whose states are all wanted in every cycle.
pub fn draws(subjects: usize) -> usize {
    (32_768 / subjects).clamp(256, 2048).next_multiple_of(BLOCK)
}

/// One subject's filters under some particles.
#[derive(Clone)]
pub struct Cloud {
    /// The unknowns of its inner filter.
    pub unknowns: Particles,
    pub lanes: Lanes,
}

impl Cloud {
    /// Gives each filter that has not overflowed its particle's weight.
    pub fn weigh(&mut self, inner: &Inner, weights: impl Iterator<Item = f64>) {
        let alive = |(weight, log): (f64, f64)| if log.is_finite() { weight } else { 0.0 };
        let weights: Vec<f64> = weights.zip(inner.log_likelihoods(&self.lanes)).map(alive).collect();
        let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        self.unknowns.weights = weights.iter().map(|weight| weight / total).collect();
    }

    /// Of `size` variables from `first` on.
    pub fn marginals(&self, inner: &Inner, first: usize, size: usize) -> Marginals {
        let variable = |v: usize| {
            let mut marginal = Marginal::default();
            for (k, &weight) in self.unknowns.weights.iter().enumerate() {
                marginal.add(weight, inner.moments(&self.lanes, k, v, 0));
            }
            marginal
        };
        marginals(&(first..first + size).map(variable).collect::<Vec<_>>())
    }
}

impl Population {
    /// The particles that the kept clouds are under.
    pub(super) fn picks(&self) -> impl Iterator<Item = u32> + use<> {
        let (count, draws) = (self.sampler.particles.count(), draws(self.clouds.len()));
        (0..draws).map(move |n| (n * count / draws) as u32)
    }

    /// Under each of these particles, the unknowns of a subject's filter, given its visits before the record's cycle `end`.
    pub(super) fn unknowns(
        &mut self,
        backend: &mut dyn Backend,
        subject: usize,
        end: usize,
        picks: &[u32],
        key: Key,
    ) -> Result<Particles> {
        let mut unknowns = self.sampler.particles.select(picks);
        let calls = &self.cohort().calls_to_last_reading(&self.record, subject, end);
        let size = self.cohort().effects();
        let mut rngs = [0, 1, 2].map(|n| key.child(n).rng());
        let effects = match &mut self.sampler.cohort {
            Some(cohort) if size > 0 && !calls.is_empty() => {
                let replayer = &mut Replayer::new(backend, &self.record, key);
                let parameters = (&unknowns, &typical(&unknowns));
                Effects { replayer, bends: cohort.rung > 0, inner: &mut cohort.inner, calls }
                    .draws(parameters, CANDIDATES, &mut rngs)?
            }
            _ => (0..size * picks.len()).map(|_| normal(&mut rngs[0])).collect(),
        };
        unknowns.values.extend(transposed(&effects, size));
        Ok(unknowns)
    }

    /// Makes some calls, which may be aside from the record.
    pub(super) fn run(&mut self, backend: &mut dyn Backend, cloud: &mut Cloud, calls: &[Call]) -> Result<()> {
        let Some(cohort) = &mut self.sampler.cohort else { return Ok(()) };
        Replayer::new(backend, &self.record, cohort.key).call(
            &mut cohort.inner,
            &cloud.unknowns.values,
            &mut cloud.lanes,
            calls,
        )
    }

    /// A subject's filters with these unknowns, after its visits before the record's cycle `end`.
    pub(super) fn cloud(
        &mut self,
        backend: &mut dyn Backend,
        subject: usize,
        end: usize,
        unknowns: Particles,
    ) -> Result<Cloud> {
        let mut cloud =
            Cloud { lanes: Lanes::zeros(unknowns.count(), 1, self.cohort().inner.layout.slots()), unknowns };
        self.run(backend, &mut cloud, &self.cohort().calls(&self.record, subject, end))?;
        Ok(cloud)
    }

    /// A subject's filters after its last visit. They depend on the record and the particles alone, so a resumed run
    /// makes the same ones.
    pub(super) fn kept_cloud(&mut self, backend: &mut dyn Backend, subject: usize) -> Result<Cloud> {
        if let Some(cloud) = &self.clouds[subject] {
            return Ok(cloud.clone());
        }
        let key = self.cohort().key.child(subject as u64).child(self.cohort().visits[subject].len() as u64);
        let unknowns = self.unknowns(backend, subject, usize::MAX, &self.picks().collect::<Vec<_>>(), key)?;
        let cloud = self.cloud(backend, subject, usize::MAX, unknowns)?;
        Ok(self.clouds[subject].insert(cloud).clone())
    }

    /// Takes them on from its last visit before the record's cycle `end`, to a time.
    pub(super) fn advance(
        &mut self,
        backend: &mut dyn Backend,
        cloud: &mut Cloud,
        subject: usize,
        end: usize,
        time: f64,
    ) -> Result<()> {
        let calls = self.record.aside(&self.legs(subject, end, time));
        let outcome = self.run(backend, cloud, &calls);
        self.record.drop_asides();
        outcome
    }

    pub(super) fn weigh(&self, cloud: &mut Cloud, inner: &Inner) {
        cloud.weigh(inner, self.picks().map(|k| self.sampler.particles.weights[k as usize]));
    }

    /// A subject's filters at the last cycle's time.
    pub(super) fn present(&mut self, backend: &mut dyn Backend, subject: usize) -> Result<Cloud> {
        let mut cloud = self.kept_cloud(backend, subject)?;
        self.advance(backend, &mut cloud, subject, usize::MAX, self.time())?;
        self.weigh(&mut cloud, &self.cohort().inner);
        Ok(cloud)
    }

    /// A subject's derived quantities at a time just before the record's cycle `end`, from the variables `first` and on.
    pub(super) fn quantities(
        &self,
        (inner, cloud, first): (&Inner, &Cloud, usize),
        (subject, end, time): (usize, usize, f64),
        names: &[String],
        warnings: &mut Vec<String>,
    ) -> Vec<ParameterEstimate> {
        let size = inner.system.quantities.outputs.len();
        if size == 0 {
            return Vec::new();
        }
        let count = cloud.unknowns.count();
        let rng = &mut self.cohort().key.child(subject as u64).child(time.to_bits()).rng();
        let states = inner.draws(&cloud.lanes, &(0..count as u32).collect::<Vec<_>>(), rng);
        let inputs = self.subjects.each[subject].inputs_at(time, self.last_seen(subject, end).1);
        let values = inner.system.quantities_of(
            &states[first * count..],
            &cloud.unknowns,
            Call { time, ..Record::START },
            &inputs,
        );
        let draws = Particles { values, weights: cloud.unknowns.weights.clone() };
        derived::describe(&names[subject * size..][..size], &draws, warnings)
    }

    /// A subject's filters at the end of a past cycle, given all its readings, and the first of the variables that have
    /// the state then. A normal filter carries a copy of that state through the later readings.
    pub(super) fn in_hindsight(
        &mut self,
        backend: &mut dyn Backend,
        marked: Option<&mut Inner>,
        subject: usize,
        cycle: usize,
    ) -> Result<Cloud> {
        let (end, time) = (self.log.ends[cycle] as usize, self.log.times[cycle]);
        let unknowns = self.kept_cloud(backend, subject)?.unknowns;
        let Some(inner) = marked else {
            let mut cloud = self.cloud(backend, subject, end, unknowns)?;
            self.advance(backend, &mut cloud, subject, end, time)?;
            self.weigh(&mut cloud, &self.cohort().inner);
            return Ok(cloud);
        };
        let mut calls = self.cohort().calls(&self.record, subject, end);
        calls.extend(self.record.aside(&self.legs(subject, end, time)));
        calls.push(Record::MARK);
        calls.extend(self.calls_after(subject, end, time));
        let mut cloud = Cloud { lanes: Lanes::zeros(unknowns.count(), 1, inner.layout.slots()), unknowns };
        let outcome = Replayer::new(backend, &self.record, self.cohort().key).call(
            inner,
            &cloud.unknowns.values,
            &mut cloud.lanes,
            &calls,
        );
        self.record.drop_asides();
        self.weigh(&mut cloud, inner);
        outcome.map(|()| cloud)
    }

    /// A row for each of a subject's variables, with a draw under each of these particles.
    pub(super) fn drawn(
        &mut self,
        backend: &mut dyn Backend,
        subject: usize,
        picks: &[u32],
        key: Key,
    ) -> Result<Vec<f64>> {
        let unknowns = self.unknowns(backend, subject, usize::MAX, picks, key)?;
        let mut cloud = self.cloud(backend, subject, usize::MAX, unknowns)?;
        if !self.log.times.is_empty() {
            self.advance(backend, &mut cloud, subject, usize::MAX, self.time())?;
        }
        let each: Vec<u32> = (0..picks.len() as u32).collect();
        Ok(self.cohort().inner.draws(&cloud.lanes, &each, &mut key.child(3).rng()))
    }
}
