//! Walks a buffer along a forecast's legs: each one's jump, and then its steps.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::kernels::Propagate;
use super::random::Key;
use super::{Backend, Buffer, leaves};
use crate::error::{Error, Result};
use crate::model::program::{Leaf, Node, Program, Tap};
use crate::model::{Dynamics, Leg, Model, Step, Steps};

/// Values of each variable that a jump holds on the host at a time.
const CHUNK: usize = 1 << 18;

/// A forecast. The fields are those of [`Propagate`].
#[derive(Clone, Copy, Debug)]
pub struct Run<'a> {
    pub legs: &'a [Leg],
    pub parameters: &'a [f64],
    pub noisy_columns: usize,
    pub key: Key,
}

impl<'a> Run<'a> {
    /// The steps of leg `n`, with a stream of draws of their own.
    pub fn leg(&self, n: usize) -> Propagate<'a> {
        let Leg { steps, inputs, .. } = &self.legs[n];
        let key = if n == 0 { self.key } else { self.key.child((n as u64) << 32) };
        let Self { parameters, noisy_columns, .. } = *self;
        Propagate { steps: *steps, first_step: 0, parameters, inputs, noisy_columns, key }
    }

    /// The whole forecast as one kernel, if it is one leg without a jump.
    pub fn single(&self) -> Option<Propagate<'a>> {
        matches!(self.legs, [Leg { jump: None, .. }]).then(|| self.leg(0))
    }
}

/// With `code`, the model is given as code, and the backend adds only the noise and the bounds.
pub fn walk(backend: &mut dyn Backend, model: &Model, code: Option<&dyn Dynamics>, x: Buffer, run: &Run) -> Result<()> {
    for (n, leg) in run.legs.iter().enumerate() {
        let steps = run.leg(n);
        if let Some(number) = leg.jump {
            jump(backend, model, &model.jump(number), x, &steps)?;
        }
        match code {
            Some(code) => step_code(backend, model, code, x, &steps)?,
            None => backend.propagate(x, &steps)?,
        }
    }
    Ok(())
}

/// Jumps are rare beside steps, so the host works them out, from the variables that they touch.
pub(super) fn jump(
    backend: &mut dyn Backend,
    model: &Model,
    program: &Program,
    x: Buffer,
    run: &Propagate,
) -> Result<()> {
    let itself = |v: usize| Node::Leaf(Leaf::State(Tap::here(v as u32)));
    let mut changed: Vec<usize> =
        (0..model.variables.len()).filter(|&v| program.nodes[program.outputs[v] as usize] != itself(v)).collect();
    // A variable is read by those on the same axes or on more, so it changes with the first and after the others.
    let order = |&v: &usize| model.variables[v].axes();
    changed.sort_by_key(|v| Reverse(order(v)));
    for alike in changed.chunk_by(|a, b| order(a) == order(b)) {
        jump_alike(backend, model, &program.select(alike), alike, x, run)?;
    }
    Ok(())
}

/// For variables on the same axes, with an output each.
fn jump_alike(
    backend: &mut dyn Backend,
    model: &Model,
    program: &Program,
    changed: &[usize],
    x: Buffer,
    run: &Propagate,
) -> Result<()> {
    let shape = model.variables[changed[0]].shape;
    let read: BTreeSet<usize> = program.taps().map(|tap| tap.variable as usize).collect();
    let columns = x.columns;
    let chunk = (CHUNK / columns).max(1);
    let mut scratch = Vec::new();
    for first in (0..shape.cells()).step_by(chunk) {
        let cells = (first..shape.cells().min(first + chunk)).map(|n| shape.cell(n));
        let rows = |v: usize| {
            let own = cells.clone().map(|cell| model.variables[v].row(cell));
            own.clone().min().unwrap_or(0)..own.max().unwrap_or(0) + 1
        };
        let old = read.iter().map(|&v| Ok((rows(v), backend.read(x, rows(v))?))).collect::<Result<Vec<_>>>()?;
        let mut new = vec![Vec::new(); changed.len()];
        let sites = cells.clone().map(|cell| model.shape().number(cell));
        for (site, column) in sites.flat_map(|site| (0..columns).map(move |column| (site, column))) {
            let state = |row: usize| {
                let (rows, values) = &old[old.partition_point(|(rows, _)| rows.end <= row)];
                values[(row - rows.start) * columns + column]
            };
            let parameter = |p: usize| run.parameters[p * columns + column];
            let leaf = leaves(model, (site, run.steps.start), run.inputs, state, parameter);
            new.iter_mut().zip(program.evaluate(&mut scratch, leaf)).for_each(|(values, value)| values.push(value));
        }
        for (&v, values) in changed.iter().zip(&new) {
            backend.write(x, model.variables[v].first_row + first, values)?;
        }
    }
    Ok(())
}

fn step_code(backend: &mut dyn Backend, model: &Model, code: &dyn Dynamics, x: Buffer, run: &Propagate) -> Result<()> {
    let rows = model.declared_rows();
    let members = x.columns;
    let mut parameters = transposed(run.parameters, members);
    parameters.iter_mut().zip(model.scales.iter().cycle()).for_each(|(value, scale)| *value = scale.natural(*value));
    let (held, slopes) = run.inputs.split_at(run.inputs.len() - model.timetable.series.len());
    let one = |n: u32, count| Steps { start: run.steps.start + f64::from(n) * run.steps.dt, count, ..run.steps };
    backend.propagate(x, &Propagate { steps: one(0, 0), ..*run })?;
    for n in 0..run.steps.count {
        let steps = one(n, 1);
        // An interpolated input is taken at the middle of the step.
        let middle = steps.start + steps.dt / 2.0;
        let mut inputs = held.to_vec();
        inputs[model.inputs.len()..].iter_mut().zip(slopes).for_each(|(value, slope)| *value += slope * middle);
        let mut states = transposed(&backend.read(x, 0..rows)?, members);
        let step = Step {
            time: steps.start,
            dt: steps.dt,
            members,
            states: &mut states,
            parameters: &parameters,
            inputs: &inputs,
        };
        code.advance(step).map_err(Error::Model)?;
        backend.write(x, 0, &transposed(&states, rows))?;
        backend.propagate(x, &Propagate { steps, key: run.key.child(n.into()), ..*run })?;
    }
    Ok(())
}

/// The transpose of a row-major matrix.
pub fn transposed(matrix: &[f64], columns: usize) -> Vec<f64> {
    (0..columns).flat_map(|c| matrix.iter().skip(c).step_by(columns).copied()).collect()
}
