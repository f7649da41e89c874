//! A rank's slabs of a twin's true state.

use std::sync::Arc;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::Twin;
use super::units::Draws;
use crate::backend::legs::{self, Run};
use crate::backend::random::Key;
use crate::backend::solver::Walker;
use crate::backend::{self, Backend, BackendKind, Buffer, Precision, Request, Workers};
use crate::error::Result;
use crate::filter::ParameterPrior;
use crate::model::correlation::Correlation;
use crate::model::{Dynamics, Model, Reading, Variable};
use crate::share::Share;

/// A truth with more rows than this runs on the tuned CPU backend, in f32.
const MAX_REFERENCE_ROWS: usize = 2000;

/// The relative error that fixed steps may have over an interval: with a `dt` that is given, and without.
const AGREEMENT: [f64; 2] = [1e-2, 1e-4];

pub struct TrueState {
    twin: Arc<Twin>,
    /// Among the ranks that have slabs of it.
    pub share: Share,
    /// The model of this rank's.
    own: Arc<Model>,
    backend: Box<dyn Backend>,
    walker: Option<Walker>,
    /// In one column.
    x: Buffer,
}

impl TrueState {
    /// Draws it from a mean and an sd for each row.
    pub fn draw(twin: Arc<Twin>, share: Share, [means, sds]: [Vec<f64>; 2], key: Key, threads: usize) -> Result<Self> {
        let model = &twin.model;
        let kind = if model.rows() > MAX_REFERENCE_ROWS { BackendKind::Cpu } else { BackendKind::Reference };
        let mut backend =
            backend::open(&Request { share: share.clone(), threads, ..Request::new(kind, model.clone()) })?;
        let own = share.cut(model);
        let x = backend.allocate(own.rows(), 1, Precision::F32)?;
        let mut truth = Self { twin: twin.clone(), share, walker: Walker::new(&own), own, backend, x };

        let mut state = vec![0.0; x.rows];
        let mut draws = Draws::new(&truth.share, model, key);
        for (n, (variable, rows)) in truth.share.variables(model.declared()).enumerate() {
            let correlated = truth.correlated(variable, twin.starts[n].correlation.as_deref(), key.of_knots(n));
            draws.each(variable, |cell, rng| {
                let row = rows.start + cell;
                let prior = || ParameterPrior::of_cell(variable, means[row], sds[row]);
                state[row] = match &correlated {
                    Some(z) => prior().at_score(z[cell]),
                    None if variable.is_field() && variable.is_bounded() => prior().draw(rng),
                    None => variable.clamp(means[row] + sds[row] * rng.sample::<f64, _>(StandardNormal)),
                };
            });
        }
        truth.backend.write(x, 0, &state)?;
        Ok(truth)
    }

    pub fn workers(&self) -> &Workers {
        self.backend.workers()
    }

    /// A standard normal for each of the rank's cells of a field that is correlated.
    fn correlated(&self, variable: &Variable, correlation: Option<&Correlation>, key: Key) -> Option<Vec<f64>> {
        let own = correlation?.cut(if variable.axes()[0] { self.share.own() } else { 0..1 });
        Some(own.draw(1, |knot, _| key.normal(knot, 0, 0)).flatten().collect())
    }

    /// Moves it along some legs, and returns it.
    pub fn walk(&mut self, code: Option<&dyn Dynamics>, run: &Run) -> Result<Vec<f64>> {
        let Self { backend, own, walker, x, .. } = self;
        let (x, rows) = (*x, 0..x.rows);
        let Some((walker, solver)) = walker.as_ref().zip(own.solver) else {
            legs::walk(backend.as_mut(), own, code, x, run)?;
            return backend.read(x, rows);
        };
        let start = backend.read(x, rows.clone())?;
        walker.walk(backend.as_mut(), own, x, run)?;
        let controlled = backend.read(x, rows.clone())?;
        if solver.is_named {
            return Ok(controlled);
        }
        // Fixed steps stand where they are right, so that a twin is the model that an ensemble runs.
        backend.write(x, 0, &start)?;
        legs::walk(backend.as_mut(), own, code, x, run)?;
        let fixed = backend.read(x, rows.clone())?;
        let share = if solver.is_capped { AGREEMENT[0] } else { AGREEMENT[1] };
        // Chaos may part the two over a spin-up, which has no noisy column.
        let share = if run.noisy_columns == 0 { f64::MAX } else { share };
        let declared = 0..own.declared_rows();
        let agrees =
            |row: usize| (fixed[row] - controlled[row]).abs() <= share * start[row].abs().max(controlled[row].abs());
        let is_right = fixed.iter().all(|x| x.is_finite()) && declared.into_iter().all(agrees);
        let kept = if is_right { fixed } else { controlled };
        backend.write(x, 0, &kept).map(|()| kept)
    }

    /// Keeps the readings that `last` asks for, in it and in a copy of it.
    pub fn remember(&mut self, state: &mut [f64], readings: &[Vec<Reading>]) -> Result<()> {
        let remembered = &self.twin.model.memory.readings;
        for own in remembered {
            let of_channel = readings.iter().flatten().filter(|reading| reading.channel as usize == own.channel);
            of_channel.for_each(|reading| own.push(state, reading.value));
        }
        if remembered.is_empty() { Ok(()) } else { self.backend.write(self.x, 0, state) }
    }

    /// Adds the errors of the first guess to a copy of it.
    pub fn blur(&self, state: &mut [f64], key: Key) {
        let model = &self.twin.model;
        let mut draws = Draws::new(&self.share, model, key);
        for (n, (variable, rows)) in self.share.variables(model.declared()).enumerate() {
            let Some(error) = self.twin.starts[n].guess else { continue };
            let correlated = self.correlated(variable, variable.prior_correlation.as_deref(), key.of_knots(n));
            draws.each(variable, |cell, rng| {
                let z = correlated.as_ref().map_or_else(|| rng.sample(StandardNormal), |z| z[cell]);
                state[rows.start + cell] = variable.clamp(state[rows.start + cell] + error * z);
            });
        }
    }

    /// Adds noise of sd `size`·|x| to each value x, in it and in a copy of it.
    pub fn kick(&mut self, state: &mut [f64], size: f64, draws: &mut Draws) -> Result<()> {
        for (variable, rows) in self.share.variables(&self.twin.model.variables) {
            draws.each(variable, |cell, rng| {
                let x = &mut state[rows.start + cell];
                *x = variable.clamp(*x + size * x.abs() * rng.sample::<f64, _>(StandardNormal));
            });
        }
        self.backend.write(self.x, 0, state)
    }
}
