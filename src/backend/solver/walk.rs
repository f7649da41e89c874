//! Walks a buffer along a forecast's legs under error control.

use super::Equations;
use crate::backend::legs::{self, Run};
use crate::backend::replay::{Call, Lanes, Replay, Routine};
use crate::backend::{Backend, Buffer};
use crate::error::Result;
use crate::model::algebra::Algebra;
use crate::model::program::Leaf;
use crate::model::{Model, Steps};

/// The routine of a model's solver, on lanes that hold a weight and then the variables.
pub struct Walker(Routine);

impl Walker {
    /// `None` if the model has no solver.
    pub fn new(model: &Model) -> Option<Self> {
        let solver = model.solver?;
        let algebra = Algebra::default();
        let rates = algebra.program(&algebra.apply(&model.dynamics, |leaf| match leaf {
            Leaf::Input(n) => algebra.leaf(Leaf::Input(Call::FIRST_INPUT + n)),
            other => algebra.leaf(other),
        }));
        let slots: Vec<usize> = (1..=model.rows()).collect();
        let equations = Equations::new(model, solver, &rates, &slots, [0, 1 + slots.len()]);
        Some(Self(equations.routine(Routine::storing(&algebra, &[]))))
    }

    /// As [`legs::walk`]. Each column passes through the host.
    pub fn walk(&self, backend: &mut dyn Backend, model: &Model, x: Buffer, run: &Run) -> Result<()> {
        for (n, leg) in run.legs.iter().enumerate() {
            if let Some(number) = leg.jump {
                legs::jump(backend, model, &model.jump(number), x, &run.leg(n))?;
            }
            let mut rows = backend.read(x, 0..model.rows())?;
            let mut lanes = Lanes::zeros(x.columns, 1, 1 + model.rows());
            let place = |n: usize| (n % x.columns, n / x.columns);
            for ((lane, v), &value) in (0..).map(place).zip(&rows) {
                lanes.set(lane, 1 + v, model.variables[v].clamp(value));
            }
            let Steps { start, dt, count } = leg.steps;
            if count > 0 {
                let calls = &[Call { count, time: start, dt, ..Call::default() }];
                let routines = std::slice::from_ref(&self.0);
                let Run { parameters, key, .. } = *run;
                backend.replay(
                    &mut lanes,
                    &Replay { routines, calls, inputs: &leg.inputs, parameters, parts: &[], key, ranked_by: None },
                )?;
            }
            (0..).map(place).zip(&mut rows).for_each(|((lane, v), value)| *value = lanes.at(lane, 1 + v));
            backend.write(x, 0, &rows)?;
        }
        Ok(())
    }
}
