//! The joint form's readings that are censored or not normal. They act through the weights alone.

use super::cloud::Cloud;
use crate::backend::leaves;
use crate::backend::random::Key;
use crate::error::Result;
use crate::filter::engine::{EVERYONE, overflow};
use crate::filter::residuals;
use crate::filter::united::tempering::{self, MOST_STAGES};
use crate::model::Reading;

/// The effective share that a stage may leave.
const STAGE_LEAVES: f64 = 0.25;

impl Cloud<'_> {
    /// What each member predicts of a reading: `of`, the scale and the shape. `rows` has the members' unknowns.
    fn predictions(&self, rows: &[f64], reading: &Reading) -> Vec<[f64; 3]> {
        let model = &self.engine.problem.model;
        let observed = self.cycle.observed;
        let columns = self.x.columns;
        let mut scratch = Vec::new();
        let predict = |column: usize| {
            let state = |row: usize| rows[row * columns + column];
            let leaf = leaves(model, (0, observed.time), observed.inputs, state, |p| state(model.rows() + p));
            let [of, scale, shape] = model.channels[reading.channel as usize].arguments(&mut scratch, leaf);
            [of, if reading.sd.is_nan() { scale } else { reading.sd }, shape]
        };
        (0..columns).map(predict).collect()
    }

    /// The residual of the cycle's reading number `m`.
    pub fn residual(&mut self, m: usize) -> Result<f32> {
        let rows = self.engine.backend.read(self.x, 0..self.unknowns)?;
        let reading = &self.cycle.observed.readings[m];
        let distribution = self.engine.problem.model.channels[reading.channel as usize].likelihood.distribution;
        let members = self.particles.weights.iter().copied().zip(self.predictions(&rows, reading));
        Ok(residuals::of(reading, distribution, residuals::uniform(self.engine, self.cycle, m), members))
    }

    /// Applies their likelihood in stages, with a new cloud between, and returns the log evidence.
    /// The cloud's own `readings` must be empty.
    pub fn weigh(&mut self, readings: &[Reading], key: Key) -> Result<f64> {
        let mut log_evidence = 0.0;
        let mut rest = 1.0;
        for stage in 1..=MOST_STAGES {
            let rows = self.engine.backend.read(self.x, 0..self.unknowns)?;
            let mut log_likelihoods = vec![0.0; self.x.columns];
            for reading in readings {
                let distribution = self.engine.problem.model.channels[reading.channel as usize].likelihood.distribution;
                for (sum, [of, scale, shape]) in log_likelihoods.iter_mut().zip(self.predictions(&rows, reading)) {
                    *sum += distribution.log_density(reading, of, scale, shape);
                }
            }
            let least = if stage < MOST_STAGES { STAGE_LEAVES } else { 0.0 };
            let taken = tempering::stage(&self.particles.weights, &log_likelihoods, rest, least);
            let taken = taken.ok_or_else(|| self.engine.diverged(self.cycle, overflow(EVERYONE)))?;
            self.particles.weights = taken.weights;
            log_evidence += taken.log_evidence;
            rest -= taken.power;
            if rest <= 0.0 {
                break;
            }
            self.assimilate(&[], true, key.child(stage as u64))?;
        }
        Ok(log_evidence)
    }
}
