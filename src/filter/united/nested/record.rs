//! All that has happened since the prior, as calls of the inner filters' routines.

use std::collections::HashMap;
use std::ops::Range;

use super::inner::{Action, Read};
use crate::backend::replay::Call;
use crate::error::Result;
use crate::filter::Problem;
use crate::filter::archive::{Archive, misfit};
use crate::filter::engine::Cycle;
use crate::model::Censoring;

/// The most calls and known inputs that are kept. There is about a call for each reading and each time.
pub const MOST_ENTRIES: usize = 1_000_000;

const CENSORINGS: [Censoring; 3] = [Censoring::None, Censoring::Below, Censoring::Above];

pub struct Record {
    /// What each routine does, in the order of first use.
    pub actions: Vec<Action>,
    routines: HashMap<Action, u32>,
    /// The first call draws the start.
    pub calls: Vec<Call>,
    pub inputs: Vec<f64>,
    /// For each cycle, where its readings start among the calls and where they end.
    cycles: Vec<[usize; 2]>,
    /// False once the record has outgrown its cap. It then holds the latest cycle alone.
    pub is_whole: bool,
}

impl Record {
    pub const START: Call = Self::plain(0);
    pub const MARK: Call = Self::plain(1);

    const fn plain(routine: u32) -> Call {
        Call { routine, count: 1, resample: false, time: 0.0, dt: 0.0, value: 0.0, sd: 0.0, inputs: 0 }
    }

    pub fn new() -> Self {
        let actions = vec![Action::START, Action::MARK];
        let routines = actions.iter().copied().zip(0..).collect();
        Self { actions, routines, calls: vec![Self::START], inputs: Vec::new(), cycles: Vec::new(), is_whole: true }
    }

    pub fn cycles(&self) -> usize {
        self.cycles.len()
    }

    pub fn entries(&self) -> usize {
        self.calls.len() + self.inputs.len()
    }

    /// The calls that take the filters to the time of a cycle, counted from 0.
    pub fn forecast(&self, cycle: usize) -> Range<usize> {
        cycle.checked_sub(1).map_or(1, |before| self.cycles[before][1])..self.cycles[cycle][0]
    }

    pub fn readings(&self, cycle: usize) -> Range<usize> {
        self.cycles[cycle][0]..self.cycles[cycle][1]
    }

    /// Drops every cycle, for good.
    pub fn forget(&mut self) {
        self.calls.truncate(1);
        self.inputs.clear();
        self.cycles.clear();
        self.is_whole = false;
    }

    pub fn push(&mut self, problem: &Problem, cycle: &Cycle) {
        let first = self.calls.len();
        if cycle.span > 0.0 && problem.parameters.iter().any(|prior| prior.drift > 0.0) {
            self.call(Action::DRIFT, Call { dt: cycle.span, ..Self::START }, &[]);
        }
        for leg in cycle.legs {
            let at_start = Call { time: leg.steps.start, dt: leg.steps.dt, ..Self::START };
            if let Some(jump) = leg.jump {
                self.call(Action::jump(jump), at_start, &leg.inputs);
            }
            if leg.steps.count > 0 {
                self.call(Action::STEP, Call { count: leg.steps.count, ..at_start }, &leg.inputs);
            }
        }
        if let Some(call) = self.calls.get_mut(first) {
            call.resample = true;
        }
        let readings = self.calls.len();
        for reading in cycle.observed.readings.iter() {
            let read = Read::of(reading, problem.model.channels[reading.channel as usize].likelihood.distribution);
            let sd = if reading.sd.is_nan() { 0.0 } else { reading.sd };
            let call = Call { time: cycle.observed.time, value: reading.value, sd, ..Self::START };
            self.call(Action::Read(read), call, cycle.observed.inputs);
        }
        self.cycles.push([readings, self.calls.len()]);
    }

    fn call(&mut self, action: Action, call: Call, inputs: &[f64]) {
        let routine = *self.routines.entry(action).or_insert_with(|| {
            self.actions.push(action);
            self.actions.len() as u32 - 1
        });
        if !self.inputs.ends_with(inputs) {
            self.inputs.extend(inputs);
        }
        self.calls.push(Call { routine, inputs: (self.inputs.len() - inputs.len()) as u32, ..call });
    }

    /// An action is 0 and a transition, or 1 and a channel, a censoring and a number of terms.
    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let action = |action: &Action| match *action {
            Action::Move(n) => [0, n, 0, 0].map(f64::from),
            Action::Read(read) => [1, read.channel, read.censoring as u32, read.terms].map(f64::from),
        };
        let call = |call: &Call| {
            let [routine, count, resample, inputs] =
                [call.routine, call.count, call.resample.into(), call.inputs].map(f64::from);
            [routine, count, resample, inputs, call.time, call.dt, call.value, call.sd]
        };
        let mut actions: Vec<f64> = self.actions.iter().flat_map(action).collect();
        let mut calls: Vec<f64> = self.calls.iter().flat_map(call).collect();
        let mut cycles: Vec<f64> = self.cycles.as_flattened().iter().map(|&n| n as f64).collect();
        let mut is_whole = f64::from(self.is_whole);
        archive.growing("record.actions", &mut actions)?;
        archive.growing("record.calls", &mut calls)?;
        archive.growing("record.cycles", &mut cycles)?;
        archive.growing("record.inputs", &mut self.inputs)?;
        archive.number("record.whole", &mut is_whole)?;

        let action = |&[kind, n, censoring, terms]: &[f64; 4]| {
            let censoring = *CENSORINGS.get(censoring as usize)?;
            let read = Action::Read(Read { channel: n as u32, censoring, terms: terms as u32 });
            Some(if kind == 0.0 { Action::Move(n as u32) } else { read })
        };
        let call = |&[routine, count, resample, inputs, time, dt, value, sd]: &[f64; 8]| {
            let [routine, count, inputs] = [routine, count, inputs].map(|n| n as u32);
            Call { routine, count, resample: resample > 0.0, time, dt, value, sd, inputs }
        };
        self.actions = actions.as_chunks().0.iter().map(action).collect::<Option<_>>().ok_or_else(misfit)?;
        self.routines = self.actions.iter().copied().zip(0..).collect();
        self.calls = calls.as_chunks().0.iter().map(call).collect();
        self.cycles = cycles.as_chunks().0.iter().map(|ends| ends.map(|n| n as usize)).collect();
        self.is_whole = is_whole > 0.0;
        Ok(())
    }
}
