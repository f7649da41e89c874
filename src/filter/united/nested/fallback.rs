//! The joint form, kept in reserve for a model that is too wild for any inner filter, as chaos is.

use std::ops::RangeInclusive;

use super::Nested;
use super::record;
use crate::backend::Buffer;
use crate::backend::kernels::Observed;
use crate::backend::random::Key;
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::archive::Archive;
use crate::filter::engine::{Analysis, Belief, Closing, Cycle, Engine, Marginals, Method};
use crate::filter::paths::Past;
use crate::filter::united::draw_prior;

/// The two share the belief's ensemble, which has the joint form's shape.
pub struct Fallback {
    pub nested: Nested,
    pub joint: Box<dyn Method>,
    pub is_joint: bool,
}

impl Fallback {
    fn active(&mut self) -> &mut dyn Method {
        if self.is_joint { self.joint.as_mut() } else { &mut self.nested }
    }

    /// Takes the joint form from the prior through the record, which ends with `cycle`.
    fn start_over(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        self.is_joint = true;
        belief.particles = engine.prior_particles(belief.ensemble.columns);
        draw_prior(engine, belief.ensemble, belief.ensemble.columns)?;
        let origin = engine.problem.axis.origin();
        let mut before = origin;
        let mut log_evidence = 0.0;
        for number in 1..cycle.number {
            let record::Past { time, legs, readings, inputs } =
                &self.nested.record.past(number as usize - 1, cycle.inputs.len());
            let steps = engine.problem.model.steps(origin, before, *time);
            let observed = Observed { readings, time: *time, inputs };
            let past = Cycle { number, legs, steps, span: time - before, inputs: &legs[0].inputs, observed };
            log_evidence += self.joint.cycle(engine, belief, &past)?.log_likelihood;
            before = *time;
        }
        let mut analysis = self.joint.cycle(engine, belief, cycle)?;
        analysis.log_likelihood += log_evidence - self.nested.reported;
        Ok(analysis)
    }
}

impl Method for Fallback {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        if self.is_joint {
            return self.joint.cycle(engine, belief, cycle);
        }
        match self.nested.attempt(engine, belief, cycle, true)? {
            Some(analysis) => Ok(analysis),
            None => self.start_over(engine, belief, cycle),
        }
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        self.active().sample(engine, belief, key)
    }

    fn smoothed(
        &mut self,
        engine: &mut Engine,
        belief: &Belief,
        cycles: RangeInclusive<u64>,
    ) -> Result<Vec<Marginals>> {
        self.active().smoothed(engine, belief, cycles)
    }

    fn controls_error(&self) -> bool {
        !self.is_joint && self.nested.controls_error()
    }

    fn monte_carlo_error(&self, belief: &Belief) -> Option<Vec<f64>> {
        self.nested.monte_carlo_error(belief).filter(|_| !self.is_joint)
    }

    fn evidence_error(&self) -> Option<f64> {
        self.nested.evidence_error().filter(|_| !self.is_joint)
    }

    fn closing(&mut self, engine: &mut Engine, key: Key) -> Result<Option<Closing>> {
        self.active().closing(engine, key)
    }

    fn paths(&mut self, engine: &mut Engine, draws: usize, key: Key) -> Result<Option<Past>> {
        self.active().paths(engine, draws, key)
    }

    fn sizes(&self, belief: &Belief) -> Option<[usize; 2]> {
        let count = belief.ensemble.columns;
        let joint = [count, if belief.particles.values.is_empty() { 0 } else { count }];
        if self.is_joint { Some(joint) } else { self.nested.sizes(belief) }
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let mut is_joint = f64::from(self.is_joint);
        archive.number("joint", &mut is_joint)?;
        self.is_joint = is_joint > 0.0;
        self.active().archive(archive)
    }
}
