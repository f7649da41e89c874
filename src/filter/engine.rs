//! What the methods share: a backend with the problem it runs, and the terms of one cycle.

use std::cell::OnceCell;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::archive::Archive;
use super::derived::Derived;
use super::estimate::Health;
use super::particles::Particles;
use super::paths::Past;
use super::problem::Problem;
use super::state::{Resident, Wanted};
use super::stiffness::Specimen;
use super::trust::Doubts;
use crate::backend::kernels::{Draw, Observed, Weigh};
use crate::backend::legs::{self, Run};
use crate::backend::random::{Key, Purpose};
use crate::backend::solver::Walker;
use crate::backend::{Backend, Buffer, Precision, Vector};
use crate::error::{Error, Result};
use crate::model::{Leg, Model, Steps, Variable};
use crate::ranks::ExactSum;

/// About the most values of a correlated prior that the host holds at a time.
const HELD_VALUES: usize = 1 << 18;

/// What every method carries from one cycle to the next. The rest is in [`Method::archive`].
pub struct Belief {
    pub ensemble: Buffer,
    pub particles: Particles,
}

/// One forecast and the readings at its end.
#[derive(Clone, Copy)]
pub struct Cycle<'a> {
    /// Counted from 1.
    pub number: u64,
    /// The forecast, which [`Engine::propagate`] walks.
    pub legs: &'a [Leg],
    /// The steps that it would take as one leg.
    pub steps: Steps,
    /// The time since the last cycle.
    pub span: f64,
    /// The known inputs at the start of the forecast.
    pub inputs: &'a [f64],
    pub observed: Observed<'a>,
}

/// What a method found in one cycle.
#[derive(Default)]
pub struct Analysis {
    /// The state, unless it is `resident`.
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
    pub resident: Option<Resident>,
    /// The mean before the readings, from a method for fields.
    pub forecast: Option<Vector>,
    /// Whether the method worked in f64, whatever the backend.
    pub in_f64: bool,
    pub log_likelihood: f64,
    /// For each reading, its [residual](super::residuals): under a normal forecast, its miss over its
    /// predicted sd. A resident analysis of many readings has none.
    pub innovations: Vec<f32>,
    /// All but `innovation`, which the filter works out.
    pub health: Health,
    /// How many particles or members were dropped because the model overflowed.
    pub overflowed: usize,
    /// Whether the method found that it had lost the truth, and widened its belief.
    pub lost: bool,
}

/// The mean and sd of each of this process's rows at one cycle. Those of the derived quantities that read the state
/// may follow.
#[derive(Clone)]
pub struct Marginals {
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
}

/// The state of the subjects that are wanted.
pub struct BySubject {
    /// The mean and the sd of the wanted rows.
    pub wanted: [Vec<f64>; 2],
    /// The root mean square of those subjects' sds; not finite if any mean or sd is not.
    pub spread: f64,
    /// Their quantities that read the state.
    pub derived: Derived,
}

/// A more exact posterior of the parameters than the last cycle's.
pub struct Closing {
    pub particles: Particles,
    /// As [`Method::monte_carlo_error`] and [`Method::evidence_error`].
    pub errors: Vec<f64>,
    pub evidence_error: f64,
    /// What is to be added to the cycles' log-likelihoods.
    pub revision: f64,
}

/// A filtering method.
pub trait Method: Send {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis>;

    /// The state after the last cycle, from a method that filters subjects one at a time. Its cycles have no legs, have
    /// only the inputs that come with the readings, and give no state.
    fn by_subject(&mut self, _: &mut Engine, _: Wanted) -> Result<Option<BySubject>> {
        Ok(None)
    }

    /// From such a method: the subject on which the length of fixed steps is judged.
    fn specimen(&self) -> Option<Arc<Specimen>> {
        None
    }

    /// A reason not to trust the results that later readings may remove.
    fn doubt(&self) -> Option<String> {
        None
    }

    /// Puts equally weighted draws of the state in a scratch buffer, one in every column, and
    /// returns it with each column's parameters. The belief is left as it is.
    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)>;

    /// The same draws, without any inflation that the next forecast would get.
    fn members(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<Buffer> {
        Ok(self.sample(engine, belief, key)?.0)
    }

    /// The buffers whose members have draws of a variable.
    fn holders(&self, belief: &Belief, _: &Variable) -> Vec<Buffer> {
        vec![belief.ensemble]
    }

    /// The state at each of some cycles before the last, given the readings so far. Under a lag of N
    /// they are among the N before it. Only a method that has `smoothing_bytes` is asked.
    fn smoothed(&mut self, engine: &mut Engine, _: &Belief, _: RangeInclusive<u64>) -> Result<Vec<Marginals>> {
        Err(Error::Input(format!("`{}` cannot smooth", engine.problem.settings.method.name())))
    }

    /// Whether it now integrates under error control of its own accord.
    fn controls_error(&self) -> bool {
        false
    }

    /// That of each parameter's mean, in posterior sds: 1 / √n for n independent particles. With
    /// `None` it is estimated from the weights and the renewals.
    fn monte_carlo_error(&self, _: &Belief) -> Option<Vec<f64>> {
        None
    }

    /// The Monte Carlo error of the log evidence so far, if the method knows it.
    fn evidence_error(&self) -> Option<f64> {
        None
    }

    /// After the last cycle, if the method has one to give. All that it has learned stays as it is.
    fn closing(&mut self, _: &mut Engine, _: Key) -> Result<Option<Closing>> {
        Ok(None)
    }

    /// So many joint draws of the parameters and of the state at every cycle, if the method can make them.
    fn paths(&mut self, _: &mut Engine, _draws: usize, _: Key) -> Result<Option<Past>> {
        Ok(None)
    }

    /// The members and the particles now in use, if the method changes them as it goes.
    fn sizes(&self, _: &Belief) -> Option<[usize; 2]> {
        None
    }

    /// Names all that the method has learned beside the belief, for a checkpoint to save or restore.
    fn archive(&mut self, _: &mut Archive) -> Result<()> {
        Ok(())
    }
}

/// A method at the prior.
pub struct Started {
    pub method: Box<dyn Method>,
    pub belief: Belief,
    /// What the user should know before the run, such as a setting that has no effect.
    pub notices: Vec<String>,
}

/// Where particles start and what they are compared with: see [`Weigh`].
#[derive(Clone, Copy)]
pub struct Aim<'a> {
    pub start: &'a Vector,
    pub target: &'a Vector,
    pub precision: &'a [f64],
    pub particles: usize,
}

pub struct Engine {
    pub backend: Box<dyn Backend>,
    pub problem: Problem,
    /// The model of the rows that the backend has: the problem's, or on one of several ranks some slabs of it.
    pub own: Arc<Model>,
    pub seed: u64,
    /// For work on the host; 0 for every core.
    pub threads: usize,
    pub doubts: Doubts,
    prior_sd: OnceCell<Vector>,
    walker: OnceCell<Option<Walker>>,
}

impl Engine {
    pub fn new(backend: Box<dyn Backend>, problem: Problem, seed: u64) -> Self {
        let own = problem.share.cut(&problem.model);
        Self {
            backend,
            problem,
            own,
            seed,
            doubts: Doubts::default(),
            prior_sd: OnceCell::new(),
            threads: 0,
            walker: OnceCell::new(),
        }
    }

    /// The sd of the state's prior, which is sent to the backend once.
    pub fn prior_sd(&self) -> Vector {
        self.prior_sd.get_or_init(|| self.problem.sd.clone().into()).clone()
    }

    pub fn key(&self, purpose: Purpose, cycle: u64) -> Key {
        Key::new(self.seed, purpose, cycle)
    }

    /// A buffer with the model's rows, in the precision asked for.
    pub fn allocate(&mut self, columns: usize) -> Result<Buffer> {
        let model = &self.own;
        let precision = if model.has_fields() { self.problem.settings.precision } else { Precision::F32 };
        self.backend.allocate(model.rows(), columns, precision)
    }

    /// Fills the first `members` columns with draws from the state's prior, and the rest with its mean.
    pub fn draw_prior(&mut self, x: Buffer, members: usize) -> Result<()> {
        let shift = &self.problem.mean.clone().into();
        let sd = &self.prior_sd();
        let key = self.key(Purpose::Prior, 0);
        self.backend.draw(x, &Draw { first_row: 0, scale: 0.0, shift, sd: Some(sd), noisy_columns: members, key })?;
        (0..self.problem.model.variables.len()).try_for_each(|v| self.draw_correlated(x, members, v, key.of_knots(v)))
    }

    /// Draws a field again if its prior is correlated. That happens once in a run, so the host does it.
    fn draw_correlated(&mut self, x: Buffer, members: usize, variable: usize, key: Key) -> Result<()> {
        let Problem { mean, sd, .. } = &self.problem;
        let field = &self.own.variables[variable];
        let Some(correlation) = &field.prior_correlation else { return Ok(()) };
        let mut row = field.first_row;
        let mut values = Vec::new();
        for slab in correlation.draw(members, |knot, column| key.normal(knot, column, 0)) {
            for normals in slab.chunks(members) {
                let padded = normals.iter().chain(std::iter::repeat(&0.0)).take(x.columns);
                values.extend(padded.map(|z| mean[row] + sd[row] * z));
                row += 1;
            }
            if values.len() >= HELD_VALUES || row == field.rows().end {
                self.backend.write(x, row - values.len() / x.columns, &values)?;
                values.clear();
            }
        }
        Ok(())
    }

    pub fn prior_particles(&self, count: usize) -> Particles {
        self.problem.prior_draws(count, &mut self.key(Purpose::Parameters, 0).rng())
    }

    /// What `propagate` needs for a cycle's forecast, with process noise on the first `noisy_columns`.
    pub fn forecast_plan<'a>(&self, cycle: &Cycle<'a>, parameters: &'a [f64], noisy_columns: usize) -> Run<'a> {
        let key = self.key(Purpose::ProcessNoise, cycle.number);
        Run { legs: cycle.legs, parameters, noisy_columns, key }
    }

    /// Walks a forecast's legs, for a model given as code too.
    pub fn propagate(&mut self, x: Buffer, run: &Run) -> Result<()> {
        self.walk(x, run, false)
    }

    /// The same, under error control if that is `wanted` or named.
    pub fn walk(&mut self, x: Buffer, run: &Run, wanted: bool) -> Result<()> {
        let controlled = wanted || self.own.is_always_solved();
        match controlled.then(|| self.walker.get_or_init(|| Walker::new(&self.own))) {
            Some(Some(walker)) => walker.walk(self.backend.as_mut(), &self.own, x, run),
            _ => legs::walk(self.backend.as_mut(), &self.own, self.problem.code.as_deref(), x, run),
        }
    }

    /// `Backend::weigh`. Over several legs or ranks, or for a model given as code, the particles take turns in `scratch`.
    pub fn weigh(&mut self, run: &Run, aim: Aim, scratch: Buffer) -> Result<Vec<f64>> {
        let Aim { start, target, precision, particles } = aim;
        let is_kernel = self.problem.code.is_none() && !self.own.is_always_solved();
        if let Some(run) = run.single().filter(|_| is_kernel && !self.problem.share.is_split()) {
            return self.backend.weigh(&Weigh { start, target, precision, particles, run });
        }
        let model = self.own.clone();
        let target = self.backend.fetch(target)?;
        let width = scratch.columns;
        let mut misfits = Vec::new();
        for first in (0..particles).step_by(width) {
            let chosen = |row: &[f64]| (first..first + width).map(|k| row[k % particles]).collect::<Vec<_>>();
            let parameters: Vec<f64> = run.parameters.chunks(particles).flat_map(chosen).collect();
            let key = run.key.child(first as u64);
            self.backend
                .draw(scratch, &Draw { first_row: 0, scale: 0.0, shift: start, sd: None, noisy_columns: 0, key })?;
            self.propagate(scratch, &Run { parameters: &parameters, key, ..*run })?;
            let ends = self.backend.read(scratch, 0..model.rows())?;
            misfits.extend((0..width).map(|c| {
                let squared = |row: usize| (ends[row * width + c] - target[row]).powi(2);
                let variables = model.variables.iter().zip(precision).filter(|(v, _)| self.problem.share.counts(v));
                ExactSum::of(variables.map(|(v, precision)| precision * v.rows().map(squared).sum::<f64>()))
            }));
        }
        misfits.truncate(particles);
        Ok(ExactSum::values(&self.problem.share.ranks.add_up(misfits)?))
    }

    /// Marks the run as not to be trusted. The `reason` says what is wrong and what to try, and only
    /// the first of each `kind` is kept.
    pub fn doubt(&mut self, kind: &str, reason: impl FnOnce() -> String) {
        self.doubts.raise(kind, reason);
    }

    /// The error that ends a run in this cycle.
    pub fn diverged(&self, cycle: &Cycle, cause: impl Into<String>) -> Error {
        let cause = if self.problem.model.has_rates() { cause.into() } else { cause.into().replace(SHORTER, "") };
        Error::Diverged { cycle: cycle.number, time: self.problem.axis.label(cycle.observed.time), cause }
    }
}

/// Whom [`overflow`] names when no member survives a forecast.
pub const EVERYONE: &str = "every particle or member that was tried";

/// The part of [`overflow`]'s advice that does nothing for a map.
const SHORTER: &str = "a smaller `model.dt`, ";

/// The likely cause when a forecast is not finite for `whom`.
pub fn overflow(whom: &str) -> String {
    format!(
        "the model overflowed, or left a function's domain, for {whom}. \
        Try {SHORTER}narrower priors, or `min` and `max` on the states and parameters"
    )
}

/// Parameters that are the same in every column.
pub fn repeated(parameters: &[f64], columns: usize) -> Vec<f64> {
    parameters.iter().flat_map(|&value| std::iter::repeat_n(value, columns)).collect()
}

/// The log density of readings, from each one's miss over its predicted sd, and that sd.
pub fn log_density(innovations: &[f32], scales: &[f32]) -> f64 {
    // Six scales cannot overflow an f64, and share one logarithm.
    let terms = innovations.chunks(6).zip(scales.chunks(6)).map(|(z, scales)| {
        z.iter().map(|&z| f64::from(z).powi(2)).sum::<f64>() / 2.0
            + scales.iter().map(|&s| f64::from(s)).product::<f64>().ln()
    });
    -terms.sum::<f64>() - innovations.len() as f64 * std::f64::consts::TAU.ln() / 2.0
}
