//! Turns the filter's cycles into visits of single subjects.

use super::Population;
use crate::backend::kernels::Observed;
use crate::backend::replay::Call;
use crate::error::Result;
use crate::filter::archive::{Archive, misfit};
use crate::filter::engine::Cycle;
use crate::filter::united::nested::record::Record;
use crate::model::{Leg, Reading};

/// What the record does not say. All are numbers, as a checkpoint has them.
#[derive(Default)]
pub struct Log {
    /// For each cycle of the filter: its time, and the visits up to its end.
    pub times: Vec<f64>,
    pub ends: Vec<f64>,
    /// For each visit: its subject, and the inputs that come with the readings, from then on.
    owners: Vec<f64>,
    inputs: Vec<f64>,
    /// Those of all the subjects: at first, and now.
    first_inputs: Vec<f64>,
    latest_inputs: Vec<f64>,
    pub readings: f64,
}

impl Log {
    /// Returns each of so many subjects' visits.
    pub fn archive(&mut self, archive: &mut Archive, subjects: usize) -> Result<Vec<Vec<usize>>> {
        archive.growing(super::MARK, &mut self.owners)?;
        archive.growing("visits.times", &mut self.times)?;
        archive.growing("visits.ends", &mut self.ends)?;
        archive.growing("visits.inputs", &mut self.inputs)?;
        archive.growing("visits.first inputs", &mut self.first_inputs)?;
        archive.growing("visits.latest inputs", &mut self.latest_inputs)?;
        archive.number("visits.readings", &mut self.readings)?;
        let mut visits = vec![Vec::new(); subjects];
        for (visit, &owner) in self.owners.iter().enumerate() {
            visits.get_mut(owner as usize).ok_or_else(misfit)?.push(visit);
        }
        Ok(visits)
    }
}

impl Population {
    /// The subjects that a cycle concerns, in order, each with its readings: those that are read, whose inputs change,
    /// or whose accumulators are emptied.
    pub(super) fn concerned(&mut self, cycle: &Cycle) -> Vec<(usize, Vec<Reading>)> {
        let Observed { readings, time, inputs } = cycle.observed;
        let one = &self.one.model;
        if cycle.number == 1 {
            self.log.first_inputs = inputs.to_vec();
            self.log.latest_inputs = inputs.to_vec();
        }
        let mut concerned = std::collections::BTreeMap::<usize, Vec<Reading>>::new();
        let channels = one.channels.len() as u32;
        for reading in readings.iter() {
            let own = Reading { channel: reading.channel % channels, ..*reading };
            concerned.entry((reading.channel / channels) as usize).or_default().push(own);
        }
        let changed = inputs.iter().zip(&self.log.latest_inputs).enumerate().filter(|(_, (new, old))| new != old);
        let resets_all = one.timetable.reset.is_some() && one.timetable.resets_from.is_none_or(|since| time >= since);
        let everyone = 0..if resets_all { self.subjects.each.len() } else { 0 };
        for subject in changed.map(|(n, _)| n / one.inputs.len()).chain(everyone) {
            concerned.entry(subject).or_default();
        }
        self.log.latest_inputs.copy_from_slice(inputs);
        concerned.into_iter().collect()
    }

    /// The time of a subject's last visit before the record's cycle `end`, if it has had one, and its inputs since.
    pub(super) fn last_seen(&self, subject: usize, end: usize) -> (Option<f64>, &[f64]) {
        let size = self.one.model.inputs.len();
        match self.cohort().visits_before(subject, end).last() {
            Some(&visit) => (Some(self.record.time(visit)), &self.log.inputs[visit * size..][..size]),
            None => (None, &self.log.first_inputs[subject * size..][..size]),
        }
    }

    /// The legs from there to a time.
    pub(super) fn legs(&self, subject: usize, end: usize, time: f64) -> Vec<Leg> {
        let (from, inputs) = self.last_seen(subject, end);
        let origin = self.one.axis.origin();
        self.subjects.legs(subject, origin, [from.unwrap_or(origin), time], from.is_none(), inputs)
    }

    /// Adds a subject's visit to the record, and returns its legs.
    pub(super) fn visit(&mut self, subject: usize, readings: Vec<Reading>, cycle: &Cycle) -> Vec<Leg> {
        let (visit, time) = (self.record.cycles(), cycle.observed.time);
        let legs = self.legs(subject, visit, time);
        let size = self.one.model.inputs.len();
        let given = &cycle.observed.inputs[subject * size..][..size];
        let inputs = &self.subjects.each[subject].inputs_at(time, given);
        self.log.readings += readings.len() as f64;
        let observed = Observed { readings: &readings.into(), time, inputs };
        self.record.push(&self.one, &Cycle { legs: &legs, observed, ..*cycle });
        self.log.owners.push(subject as f64);
        self.log.inputs.extend(given);
        self.cohort_mut().visits[subject].push(visit);
        legs
    }

    /// Fills a record with a subject's visits, and with a cycle at each of the filter's other times too.
    pub(super) fn at_every_cycle(&self, subject: usize, record: &mut Record) {
        record.forget();
        let origin = self.one.axis.origin();
        let (mut from, mut first) = (origin, 0);
        for (number, (&time, &end)) in (1..).zip(self.log.times.iter().zip(&self.log.ends)) {
            let end = end as usize;
            let legs =
                &self.subjects.legs(subject, origin, [from, time], number == 1, self.last_seen(subject, first).1);
            let visit = self.cohort().visits_before(subject, end).last().filter(|&&visit| visit >= first);
            let readings = &visit.map(|&visit| self.record.past(visit, 0).readings).unwrap_or_default();
            let inputs = &self.subjects.each[subject].inputs_at(time, self.last_seen(subject, end).1);
            let observed = Observed { readings, time, inputs };
            record.push(&self.one, &Cycle { number, legs, steps: legs[0].steps, span: time - from, inputs, observed });
            (from, first) = (time, end);
        }
    }

    /// The calls that take a subject from `time`, which lies just before the record's cycle `end`, through its later
    /// visits.
    pub(super) fn calls_after(&mut self, subject: usize, end: usize, time: f64) -> Vec<Call> {
        let cohort = self.cohort();
        let later = cohort.visits[subject][cohort.visits_before(subject, end).len()..].to_vec();
        let Some(&next) = later.first() else { return Vec::new() };
        let (origin, inputs) = (self.one.axis.origin(), self.last_seen(subject, end).1);
        let legs = self.subjects.legs(subject, origin, [time, self.record.time(next)], false, inputs);
        let mut calls = self.record.aside(&legs);
        calls.extend(&self.record.calls[self.record.readings(next)]);
        later[1..].iter().for_each(|&visit| calls.extend(self.record.calls_of(visit)));
        calls
    }
}
