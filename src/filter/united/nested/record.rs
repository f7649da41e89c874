//! All that has happened since the prior, as calls of the inner filters' routines.

use std::collections::HashMap;
use std::ops::Range;

use super::inner::{Action, Read};
use crate::backend::ReadingSet;
use crate::backend::replay::Call;
use crate::error::Result;
use crate::filter::Problem;
use crate::filter::archive::{Archive, misfit};
use crate::filter::engine::Cycle;
use crate::model::{Censoring, Leg, Reading, Steps};

/// The most calls and known inputs that are kept. There is about a call for each reading and each time.
pub const MOST_ENTRIES: usize = 1_000_000;

const CENSORINGS: [Censoring; 3] = [Censoring::None, Censoring::Below, Censoring::Above];

/// A cycle's forecast, and its readings with the known inputs at their time.
pub struct Past {
    pub time: f64,
    pub legs: Vec<Leg>,
    pub readings: ReadingSet,
    pub inputs: Vec<f64>,
}

pub struct Record {
    /// What each routine does, in the order of first use.
    pub actions: Vec<Action>,
    routines: HashMap<Action, u32>,
    /// The first call draws the start.
    pub calls: Vec<Call>,
    pub inputs: Vec<f64>,
    /// For each cycle, where its readings start among the calls and where they end, and its time.
    cycles: Vec<[usize; 2]>,
    times: Vec<f64>,
    /// False once the record has outgrown its cap. It then holds the latest cycle alone.
    pub is_whole: bool,
    /// The length of `inputs` before the calls that are [aside](Self::aside), if there are any.
    without_asides: Option<usize>,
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
        Self {
            actions,
            routines,
            calls: vec![Self::START],
            inputs: Vec::new(),
            cycles: Vec::new(),
            times: Vec::new(),
            is_whole: true,
            without_asides: None,
        }
    }

    pub fn cycles(&self) -> usize {
        self.cycles.len()
    }

    pub fn entries(&self) -> usize {
        self.calls.len().max(self.cycles.len()) + self.inputs.len()
    }

    /// The calls that take the filters to the time of a cycle, counted from 0.
    pub fn forecast(&self, cycle: usize) -> Range<usize> {
        cycle.checked_sub(1).map_or(1, |before| self.cycles[before][1])..self.cycles[cycle][0]
    }

    pub fn readings(&self, cycle: usize) -> Range<usize> {
        self.cycles[cycle][0]..self.cycles[cycle][1]
    }

    /// Those of its forecast and its readings.
    pub fn calls_of(&self, cycle: usize) -> &[Call] {
        &self.calls[self.forecast(cycle).start..self.readings(cycle).end]
    }

    pub fn is_reading(&self, call: &Call) -> bool {
        matches!(self.actions[call.routine as usize], Action::Read(_))
    }

    pub fn time(&self, cycle: usize) -> f64 {
        self.times[cycle]
    }

    /// A call that has a cycle's time and known inputs.
    pub fn moment(&self, cycle: usize) -> Call {
        let has_inputs = |call: &&Call| self.actions[call.routine as usize] != Action::DRIFT;
        let latest = self.calls[..self.cycles[cycle][1]].iter().rfind(has_inputs).unwrap_or(&Self::START);
        Call { time: self.times[cycle], ..*latest }
    }

    /// Drops every cycle, for good.
    pub fn forget(&mut self) {
        self.calls.truncate(1);
        self.inputs.clear();
        self.cycles.clear();
        self.times.clear();
        self.is_whole = false;
    }

    pub fn push(&mut self, problem: &Problem, cycle: &Cycle) {
        let first = self.calls.len();
        if cycle.span > 0.0 && problem.parameters.iter().any(|prior| prior.drift > 0.0) {
            self.call(Action::DRIFT, Call { dt: cycle.span, ..Self::START }, &[]);
        }
        self.walk(cycle.legs);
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
        for (n, own) in problem.model.memory.readings.iter().enumerate() {
            for reading in cycle.observed.readings.iter().filter(|reading| reading.channel as usize == own.channel) {
                let call = Call { time: cycle.observed.time, value: reading.value, ..Self::START };
                self.call(Action::keep(&problem.model, n), call, cycle.observed.inputs);
            }
        }
        self.cycles.push([readings, self.calls.len()]);
        self.times.push(cycle.observed.time);
    }

    fn walk(&mut self, legs: &[Leg]) {
        for leg in legs {
            let at_start = Call { time: leg.steps.start, dt: leg.steps.dt, ..Self::START };
            if let Some(jump) = leg.jump {
                self.call(Action::jump(jump), at_start, &leg.inputs);
            }
            if leg.steps.count > 0 {
                self.call(Action::STEP, Call { count: leg.steps.count, ..at_start }, &leg.inputs);
            }
        }
    }

    /// The calls of legs that are no part of the record. It holds their inputs until [`drop_asides`](Self::drop_asides).
    pub fn aside(&mut self, legs: &[Leg]) -> Vec<Call> {
        self.without_asides.get_or_insert(self.inputs.len());
        let first = self.calls.len();
        self.walk(legs);
        self.calls.split_off(first)
    }

    pub fn drop_asides(&mut self) {
        self.inputs.truncate(self.without_asides.take().unwrap_or(usize::MAX));
    }

    /// A cycle as it was given, for a model with so many known inputs.
    pub fn past(&self, cycle: usize, inputs: usize) -> Past {
        let time = self.times[cycle];
        let mut legs = Vec::new();
        let mut readings = Vec::new();
        let mut latest = vec![0.0; inputs];
        for call in self.calls_of(cycle) {
            let action = self.actions[call.routine as usize];
            if action == Action::DRIFT {
                continue;
            }
            latest = self.inputs[call.inputs as usize..][..inputs].to_vec();
            if let Action::Read(Read { channel, censoring, .. }) = action {
                let sd = if call.sd > 0.0 { call.sd } else { f64::NAN };
                readings.push(Reading { censoring, ..Reading::new(channel, 0, call.value, sd) });
            } else {
                let jump = action.as_jump();
                let steps = Steps { start: call.time, dt: call.dt, count: if jump.is_some() { 0 } else { call.count } };
                legs.push(Leg { jump, steps, inputs: latest.clone() });
            }
        }
        if legs.is_empty() {
            legs.push(Leg { jump: None, steps: Steps { start: time, dt: 0.0, count: 0 }, inputs: latest.clone() });
        }
        Past { time, legs, readings: readings.into(), inputs: latest }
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
        archive.growing("record.times", &mut self.times)?;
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
