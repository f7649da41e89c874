//! Runs a twin's truth, one cycle at a time. Nothing here depends on the filter's settings or backend.

use std::sync::Arc;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::{Twin, readings};
use crate::backend::legs::{self, Run};
use crate::backend::random::{Key, Purpose};
use crate::backend::{self, Backend, BackendKind, Buffer, Precision, Request};
use crate::error::{Error, Result};
use crate::experiment::{Arrival, Truth};
use crate::filter::{Options, ParameterPrior, Problem};
use crate::model::correlation::Correlation;
use crate::model::{Dynamics, Leg, Model, Steps};
use crate::observations::{Batch, TimeAxis};

/// A truth with more rows than this runs on the tuned CPU backend, in f32.
const MAX_REFERENCE_ROWS: usize = 2000;

pub struct Simulation {
    twin: Arc<Twin>,
    code: Option<Arc<dyn Dynamics>>,
    axis: TimeAxis,
    seed: u64,
    backend: Box<dyn Backend>,
    /// The true state, in one column.
    x: Buffer,
    /// On their own scales.
    parameters: Vec<f64>,
    /// How many cycles are done.
    cycle: usize,
}

impl Simulation {
    /// Draws the truth and spins it up. A first guess goes into the problem's mean.
    pub fn start(twin: Arc<Twin>, problem: &mut Problem, options: &Options) -> Result<Self> {
        let model = twin.model.clone();
        let rows = twin.model.rows();
        let kind = if rows > MAX_REFERENCE_ROWS { BackendKind::Cpu } else { BackendKind::Reference };
        let mut backend =
            backend::open(&Request { kind, model: model.clone(), elements: rows, threads: options.threads })?;
        let x = backend.allocate(rows, 1, Precision::F32)?;
        let key = Key::new(options.seed, Purpose::TwinStart, 0);

        let origin = problem.axis.origin();
        let inputs = twin.inputs_at(time(&twin, &problem.axis, 1));
        let (means, sds) = problem.start_given(&model.sampled(&twin.parameters), &inputs);
        let mut state = Vec::with_capacity(rows);
        let mut rng = key.child(0).rng();
        for (n, (variable, start)) in model.variables.iter().zip(&twin.starts).enumerate() {
            let correlated = correlated(start.correlation.as_deref(), key.child(0).of_knots(n));
            state.extend(variable.rows().enumerate().map(|(site, row)| {
                let mean = start.mean.as_ref().map_or(means[row], |mean| mean.at(site));
                let sd = start.sd.as_ref().map_or(sds[row], |sd| sd.at(site));
                if let Some(z) = &correlated {
                    return ParameterPrior::of_cell(variable, mean, sd).at_score(z[site]);
                }
                if variable.is_field() && variable.is_bounded() {
                    return ParameterPrior::of_cell(variable, mean, sd).draw(&mut rng);
                }
                variable.clamp(mean + sd * rng.sample::<f64, _>(StandardNormal))
            }));
        }
        state.resize(rows, 0.0);
        backend.write(x, 0, &state)?;
        drop((state, means, sds));

        let code = problem.code.clone();
        let axis = problem.axis.clone();
        let parameters = twin.parameters.clone();
        let mut simulation =
            Self { twin: twin.clone(), code, axis, seed: options.seed, backend, x, parameters, cycle: 0 };
        let (span, dt) = twin.spin_up;
        let steps = Model { dt, ..Model::clone(&model) }.steps(origin - span, origin - span, origin);
        let inputs = model.inputs_at(origin - span, &inputs);
        let state = simulation.run(&[Leg { jump: None, steps, inputs }], None, origin)?;

        let mut rng = key.child(1).rng();
        for (n, (variable, start)) in model.variables.iter().zip(&twin.starts).enumerate() {
            let Some(error) = start.guess else { continue };
            let correlated = correlated(variable.prior_correlation.as_deref(), key.child(1).of_knots(n));
            for (cell, row) in variable.rows().enumerate() {
                let z = correlated.as_ref().map_or_else(|| rng.sample(StandardNormal), |z| z[cell]);
                problem.mean[row] = variable.clamp(state[row] + error * z);
            }
        }
        Ok(simulation)
    }

    pub fn cycles(&self) -> usize {
        self.twin.cycles
    }

    /// The next cycle's readings and truth.
    pub fn advance(&mut self) -> Result<Option<Arrival>> {
        if self.cycle == self.twin.cycles {
            return Ok(None);
        }
        let twin = self.twin.clone();
        let cycle = self.cycle + 1;
        let from = time(&twin, &self.axis, cycle - 1);
        let before = twin.inputs_at(time(&twin, &self.axis, (cycle - 1).max(1)));
        let time = time(&twin, &self.axis, cycle);
        let events = twin.events.iter().filter(|event| event.cycle == cycle);
        events.clone().flat_map(|event| &event.parameters).for_each(|&(n, value)| self.parameters[n] = value);

        // As in the filter, an input's first value also stands for the time before it.
        let mut legs = twin.model.legs(self.axis.origin(), from, time, cycle == 1, &before);
        // The truth has had its start.
        legs[0].jump.take_if(|jump| Some(*jump) == twin.model.timetable.start);
        let key = Key::new(self.seed, Purpose::TwinNoise, cycle as u64);
        let mut state = self.run(&legs, Some(key.child(0)), time)?;
        let mut rng = key.child(1).rng();
        for event in events.filter(|event| event.kick > 0.0) {
            for variable in &twin.model.variables {
                for x in &mut state[variable.rows()] {
                    *x = variable.clamp(*x + event.kick * x.abs() * rng.sample::<f64, _>(StandardNormal));
                }
            }
            self.backend.write(self.x, 0, &state)?;
            // The derived variables follow.
            let still =
                Leg { jump: None, steps: Steps { start: time, dt: 0.0, count: 0 }, ..legs[legs.len() - 1].clone() };
            if twin.model.declared_rows() < state.len() {
                state = self.run(&[still], None, time)?;
            }
        }

        let inputs = twin.inputs_at(time);
        let parameters = twin.model.sampled(&self.parameters);
        let keys = [cycle as u64, 0].map(|cycle| Key::new(self.seed, Purpose::TwinReadings, cycle));
        let readings = readings::take(&twin, &state, &parameters, time, &twin.model.inputs_at(time, &inputs), keys)
            .map_err(|cause| self.failed(time, &cause))?;
        state.truncate(twin.model.declared_rows());
        let truth = Truth { state, parameters: self.parameters.clone() };
        self.cycle = cycle;
        Ok(Some(Arrival { batch: Batch { time, readings, inputs }, truth: Some(truth) }))
    }

    /// Moves the truth on to time `end`, with process noise if there is a key for it, and returns it.
    fn run(&mut self, legs: &[Leg], noise: Option<Key>, end: f64) -> Result<Vec<f64>> {
        let x = self.x;
        let parameters = &self.twin.model.sampled(&self.parameters);
        let key = noise.unwrap_or(Key([0, 0]));
        let run = Run { legs, parameters, noisy_columns: usize::from(noise.is_some()), key };
        legs::walk(self.backend.as_mut(), &self.twin.model, self.code.as_deref(), x, &run)?;
        let state = self.backend.read(x, 0..x.rows)?;
        if state.iter().all(|x| x.is_finite()) {
            return Ok(state);
        }
        Err(self
            .failed(end, "its truth overflowed; try a smaller `model.dt`, or check `twin.parameters` and `twin.start`"))
    }

    fn failed(&self, time: f64, cause: &str) -> Error {
        let cause = format!("the fault is in the twin's simulation: {cause}");
        Error::Diverged { cycle: self.cycle as u64 + 1, time: self.axis.label(time), cause }
    }
}

/// A standard normal for each cell of a field that is correlated.
fn correlated(correlation: Option<&Correlation>, key: Key) -> Option<Vec<f64>> {
    Some(correlation?.draw(1, |knot, _| key.normal(knot, 0, 0)).flatten().collect())
}

/// A cycle's time as a written table gives it back: three intervals of 0.1 come to 0.3.
fn time(twin: &Twin, axis: &TimeAxis, cycle: usize) -> f64 {
    let time = axis.origin() + cycle as f64 * twin.interval;
    if cycle == 0 { time } else { axis.time(&axis.label(time)).unwrap_or(time) }
}

impl Twin {
    /// The known inputs that come with the readings.
    fn inputs_at(&self, time: f64) -> Vec<f64> {
        self.inputs.iter().filter_map(|input| input.evaluate(&mut Vec::new(), |_| time).next()).collect()
    }
}
