//! Scalar states beside a field. Among the members, a scalar would take a chance correlation from
//! every reading. So all members have the same scalars, and their uncertainty is carried by *modes*:
//! standard normals ξ, each with a pair of probes that tell what it does to the whole state.

use super::parameters::roles::read_variables;
use crate::backend::kernels::Propagate;
use crate::backend::legs::Run;
use crate::backend::{Buffer, leaves};
use crate::error::Result;
use crate::filter::Problem;
use crate::filter::engine::Engine;
use crate::filter::united::gaussian::{Matrix, orthonormalise};
use crate::linear::dot;
use crate::model::program::{Leaf, Program};
use crate::model::{Leg, Model, Steps};

/// More would take more columns than the members that carry them otherwise.
pub const MOST_SCALARS: usize = 16;

/// The modes of one scalar's noise over a forecast.
const NOISE_SHAPES: usize = 4;

/// The scalars that modes carry. The modes come in this order: those kept from the last cycle, one
/// for each parameter if any drifts, and the noise's.
#[derive(Default)]
pub struct Scalars {
    rows: Vec<usize>,
    /// Positions in `Model::variables`, and a program with the sd of each one's noise.
    noisy: Vec<usize>,
    noise: Program,
    pub drifts: usize,
}

impl Scalars {
    /// Whether there are fields and a few scalars, and equations that show the scalars to need neither fields nor draws.
    pub fn stand_alone(model: &Model) -> bool {
        let scalars = positions(model);
        let dynamics = model.couplings().select(&scalars);
        model.has_fields()
            && (1..=MOST_SCALARS).contains(&scalars.len())
            && read_variables(&dynamics).all(|v| scalars.contains(&v))
            && !dynamics.leaves().any(|leaf| matches!(leaf, Leaf::Draw(_)))
    }

    /// None, unless they stand alone.
    pub fn of(problem: &Problem) -> Self {
        let model = &problem.model;
        if problem.code.is_some() || !Self::stand_alone(model) {
            return Self::default();
        }
        let scalars = positions(model);
        let noisy: Vec<usize> = scalars.iter().copied().filter(|&v| model.noise.constant(v) != Some(0.0)).collect();
        let any_drifts = problem.parameters.iter().any(|prior| prior.drift > 0.0);
        Self {
            rows: problem
                .share
                .variables(&model.variables)
                .filter(|(v, _)| !v.is_field())
                .map(|(_, rows)| rows.start)
                .collect(),
            noise: model.noise.select(&noisy),
            noisy,
            drifts: if any_drifts { problem.parameters.len() } else { 0 },
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// How many have noise.
    pub fn noisy(&self) -> usize {
        self.noisy.len()
    }

    /// The modes that outlast a cycle: one for each scalar, and as many for what their past did to the fields.
    pub fn kept(&self) -> usize {
        2 * self.rows.len()
    }

    pub fn modes(&self) -> usize {
        self.kept() + self.drifts + NOISE_SHAPES * self.noisy.len()
    }

    /// Moves each scalar's prior spread from the members to a mode. `first` is the column of the first mode's probes.
    pub fn start(&self, engine: &mut Engine, x: Buffer, first: usize) -> Result<()> {
        for (mode, &row) in self.rows.iter().enumerate() {
            let mut values = vec![engine.problem.mean[row]; x.columns];
            values[first + 2 * mode] += engine.problem.sd[row];
            values[first + 2 * mode + 1] -= engine.problem.sd[row];
            engine.backend.write(x, row, &values)?;
        }
        Ok(())
    }

    /// Each scalar's value in every column.
    pub fn read(&self, engine: &mut Engine, x: Buffer) -> Result<Vec<Vec<f64>>> {
        self.rows.iter().map(|&row| engine.backend.read(x, row..row + 1)).collect()
    }

    /// Writes them back, with the first probe's value for every member.
    fn write(&self, engine: &mut Engine, x: Buffer, members: usize, values: &mut [Vec<f64>]) -> Result<()> {
        for (&row, values) in self.rows.iter().zip(values) {
            let shared = values[members];
            values[..members].fill(shared);
            engine.backend.write(x, row, values)?;
        }
        Ok(())
    }

    /// Runs the model, in which the scalars' noise is not drawn but set by each column's `modes`, a row for each mode.
    pub fn propagate(&self, engine: &mut Engine, x: Buffer, run: &Run, modes: &Matrix) -> Result<()> {
        let members = run.noisy_columns;
        // Rounding would otherwise give the members a spread that no reading takes back.
        let mut values = self.read(engine, x)?;
        self.write(engine, x, members, &mut values)?;
        if self.noisy.is_empty() {
            return engine.propagate(x, run);
        }
        let shapes = noise_shapes(run.legs.iter().map(|leg| leg.steps.count as usize).sum());
        let mut taken = 0;
        for (n, leg) in run.legs.iter().enumerate() {
            if leg.jump.is_some() || leg.steps.count == 0 {
                let legs = &[Leg { steps: Steps { count: 0, ..leg.steps }, ..leg.clone() }];
                engine.propagate(x, &Run { legs, ..*run })?;
                values = self.read(engine, x)?;
            }
            let whole = run.leg(n);
            for k in 0..leg.steps.count {
                let steps = Steps { start: leg.steps.start + f64::from(k) * leg.steps.dt, count: 1, ..leg.steps };
                let step = Propagate { steps, key: whole.key.child(k.into()), ..whole };
                engine.backend.propagate(x, &step)?;
                let before = std::mem::replace(&mut values, self.read(engine, x)?);
                let shares = shapes.each_ref().map(|shape| shape[taken]);
                self.add_noise(&engine.own, &step, shares, modes, &before, &mut values);
                self.write(engine, x, members, &mut values)?;
                taken += 1;
            }
        }
        Ok(())
    }

    /// Adds sd·√dt·Σ share·ξ, with the sd at the values `before` the step.
    fn add_noise(
        &self,
        model: &Model,
        step: &Propagate,
        shares: [f64; NOISE_SHAPES],
        modes: &Matrix,
        before: &[Vec<f64>],
        values: &mut [Vec<f64>],
    ) {
        let columns = modes.ncols();
        let position = |row: usize| self.rows.partition_point(|&other| other < row);
        let mut scratch = Vec::new();
        for c in step.noisy_columns..columns {
            let state = |row: usize| before[position(row)][c];
            let leaf = leaves(model, (0, step.steps.start), step.inputs, state, |i| step.parameters[i * columns + c]);
            let own_modes = modes.col_as_slice(c)[self.kept() + self.drifts..].chunks(NOISE_SHAPES);
            for ((&v, sd), own_modes) in self.noisy.iter().zip(self.noise.evaluate(&mut scratch, leaf)).zip(own_modes) {
                let variable = &model.variables[v];
                let value = &mut values[position(variable.first_row)][c];
                *value = variable.clamp(*value + sd * step.steps.dt.sqrt() * dot(&shares, own_modes));
            }
        }
    }
}

fn positions(model: &Model) -> Vec<usize> {
    (0..model.variables.len()).filter(|&v| !model.variables[v].is_field()).collect()
}

/// Orthonormal shapes over the steps of a forecast. Up to four steps, they make any noise. Beyond,
/// they span a constant and a ramp, which is what a slow scalar and its integral feel, and two
/// decays back from the end, for a scalar that forgets within the forecast.
fn noise_shapes(steps: usize) -> [Vec<f64>; NOISE_SHAPES] {
    let ages = || (0..steps).rev().map(|age| age as f64 / steps as f64);
    let shapes: [fn(f64) -> f64; NOISE_SHAPES] =
        [|_| 1.0, |age| age, |age| (-6.0 * age).exp(), |age| (-30.0 * age).exp()];
    let mut shapes = shapes.map(|shape| ages().map(shape).collect());
    orthonormalise(&mut shapes);
    shapes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The noise of age a reaches the end of the forecast with the weight exp(−rate·a).
    #[test]
    fn four_shapes_hold_most_of_the_noise_however_fast_a_scalar_forgets() {
        for (steps, least) in [(1, 0.999_999), (3, 0.999_999), (4, 0.999_999), (20, 0.97), (500, 0.9)] {
            for rate in [0.0, 1.0, 3.0, 12.0, 60.0] {
                let weights: Vec<f64> = (0..steps).rev().map(|age| (-rate * age as f64 / steps as f64).exp()).collect();
                let held: f64 = noise_shapes(steps).iter().map(|shape| dot(shape, &weights).powi(2)).sum();
                let share = held / dot(&weights, &weights);
                assert!((least..1.000_001).contains(&share), "{steps} steps at rate {rate}: {share}");
            }
        }
    }
}
