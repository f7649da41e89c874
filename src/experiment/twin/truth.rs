//! A rank's slabs of a twin's true state.

use std::sync::Arc;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::Twin;
use super::units::Draws;
use crate::backend::legs::{self, Run};
use crate::backend::random::Key;
use crate::backend::{self, Backend, BackendKind, Buffer, Precision, Request, Share};
use crate::error::Result;
use crate::filter::ParameterPrior;
use crate::model::correlation::Correlation;
use crate::model::{Dynamics, Model, Variable};

/// A truth with more rows than this runs on the tuned CPU backend, in f32.
const MAX_REFERENCE_ROWS: usize = 2000;

pub struct TrueState {
    twin: Arc<Twin>,
    /// Among the ranks that have slabs of it.
    pub share: Share,
    /// The model of this rank's.
    own: Arc<Model>,
    backend: Box<dyn Backend>,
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
        let mut truth = Self { twin: twin.clone(), share, own, backend, x };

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

    /// A standard normal for each of the rank's cells of a field that is correlated.
    fn correlated(&self, variable: &Variable, correlation: Option<&Correlation>, key: Key) -> Option<Vec<f64>> {
        let own = correlation?.cut(if variable.axes()[0] { self.share.own() } else { 0..1 });
        Some(own.draw(1, |knot, _| key.normal(knot, 0, 0)).flatten().collect())
    }

    /// Moves it along some legs, and returns it.
    pub fn walk(&mut self, code: Option<&dyn Dynamics>, run: &Run) -> Result<Vec<f64>> {
        legs::walk(self.backend.as_mut(), &self.own, code, self.x, run)?;
        self.backend.read(self.x, 0..self.x.rows)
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
