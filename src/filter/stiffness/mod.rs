//! Finds a step that is too long for the model's fastest rate, and one that is not.
//!
//! An unstable step does not always overflow: bounds can hold the state at a wrong value, and the parameters can
//! settle wherever the steps happen to be stable. So now and then the host finds the rates' fastest mode, for some
//! draws of the state and the parameters. Of a field it takes a few short [`patch`]es, whatever its size.

mod check;
mod patch;

use std::sync::Arc;

use check::Check;
use serde::{Deserialize, Serialize};

use super::engine::{Cycle, Engine};
use super::state::{State, Survey};
use super::{Filter, Problem};
use crate::error::{Error, Result};
use crate::model::{Leg, Steps};

/// A forecast whose residuals have this root mean square is looked into.
const SURPRISE: f64 = 4.0;

/// The kind of doubt.
const STIFF: &str = "stiff";

/// The longest steps so far. A checkpoint stores them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stride {
    dt: f64,
    count: u32,
}

impl Stride {
    pub fn record(&mut self, legs: &[Leg]) {
        for Steps { dt, count, .. } in legs.iter().map(|leg| leg.steps) {
            if count > 0 && dt > self.dt {
                *self = Self { dt, count };
            }
        }
    }
}

/// One subject of a population, after a forecast along these legs.
pub struct Specimen {
    pub problem: Arc<Problem>,
    pub legs: Vec<Leg>,
    pub state: State,
}

impl Filter {
    fn has_fixed_steps(&self) -> bool {
        !self.method.controls_error() && !self.problem().model.is_always_solved()
    }

    /// Why not to trust the parameters of a model without fields, if their posterior ends where the steps turn unstable.
    pub(super) fn leaning(&self) -> Option<String> {
        let specimen = self.method.specimen();
        let problem = specimen.as_ref().map_or(self.problem(), |own| &own.problem);
        let State::Host(state) = specimen.as_ref().map(|own| &own.state).or(self.state.as_ref())? else { return None };
        let given = specimen.as_ref().map_or(&self.inputs, |own| &own.legs[0].inputs);
        if !self.has_fixed_steps()
            || self.engine.doubts.has(STIFF)
            || problem.model.has_fields()
            || problem.parameters.is_empty()
        {
            return None;
        }
        let Stride { dt, count } = self.watch.stride;
        [(problem.axis.origin(), 0), (self.time, self.cycle)].into_iter().find_map(|(start, cycle)| {
            let inputs = problem.model.inputs_at(start, &given[..problem.model.inputs.len()]);
            let legs = [Leg { jump: None, steps: Steps { start, dt, count }, inputs }];
            Check::new(problem, cycle, &legs)?.leaning(state, &self.belief.particles)
        })
    }

    /// Before the prior takes its first step.
    pub(super) fn check_first_step(&mut self, legs: &[Leg]) -> Result<()> {
        let problem = &self.engine.problem;
        let check = (self.time == problem.axis.origin() && self.has_fixed_steps())
            .then(|| Check::new(problem, 0, legs))
            .flatten();
        let advice = check.filter(|check| !check.is_early()).map(|check| check.advice_at_prior()).transpose()?;
        if let Some(advice) = advice.flatten() {
            self.engine.doubt(STIFF, || advice);
        }
        Ok(())
    }

    /// After a cycle, now and then: so seldom that it costs little beside the cycles. A field's patches have to be
    /// fetched from the backend.
    pub(super) fn check_step(&mut self, cycle: &Cycle, survey: &Survey, troubled: bool) -> Result<()> {
        let surprised = troubled || survey.misses.squares > SURPRISE * SURPRISE * survey.misses.count as f64;
        let period = match (self.engine.problem.model.has_fields(), surprised) {
            (false, true) => 1,
            (false, false) | (true, true) => 16,
            (true, false) => 1024,
        };
        let due = self.has_fixed_steps() && (cycle.number.is_power_of_two() || cycle.number.is_multiple_of(period));
        let Engine { problem, backend, doubts, .. } = &mut self.engine;
        let specimen = self.method.specimen();
        let (problem, legs, state) = match (&specimen, &survey.state) {
            (Some(own), _) => (&*own.problem, &own.legs[..], &own.state),
            (None, Some(state)) => (&*problem, cycle.legs, state),
            (None, None) => return Ok(()),
        };
        self.watch.stride.record(legs);
        let check = (due && !doubts.has(STIFF)).then(|| Check::new(problem, cycle.number, legs)).flatten();
        if let Some(check) = check.filter(|check| !check.is_early())
            && let Some(advice) = check.advice_at(state, backend.as_mut(), &self.belief.particles)?
        {
            self.engine.doubt(STIFF, || advice);
        }
        Ok(())
    }

    /// Puts the step in the place of a divergence's likely causes, if it is the cause.
    pub(super) fn blame_step(&mut self, mut error: Error, legs: &[Leg]) -> Error {
        if !self.has_fixed_steps() {
            return error;
        }
        let Error::Diverged { cause, .. } = &mut error else { return error };
        let Engine { problem, backend, .. } = &mut self.engine;
        let before = self.state.as_ref().zip(Check::new(problem, self.cycle, legs));
        let before =
            before.and_then(|(state, check)| check.advice_at(state, backend.as_mut(), &self.belief.particles).ok()?);
        if let Some(advice) = before.or_else(|| Check::new(problem, 0, legs)?.advice_at_prior().ok()?) {
            *cause = format!("the model overflowed. {}", advice.trim_end_matches('.'));
        }
        error
    }
}
