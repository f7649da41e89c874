//! A function of some variables at one place, as a program of the model language.

use std::cell::RefCell;

use crate::model::program::{Leaf, Program};

pub struct Formula {
    /// Its outputs are the value, and then any slopes.
    program: Program,
    /// The variables that it reads, in the order in which their values are given.
    pub operands: Vec<usize>,
    pub is_linear: bool,
    time: f64,
    inputs: Vec<f64>,
}

impl Formula {
    pub fn new(program: Program, operands: Vec<usize>) -> Self {
        Self { is_linear: program.has_fixed_slopes(), program, operands, time: f64::NAN, inputs: Vec::new() }
    }

    /// For a program that reads the time or the model's inputs.
    pub fn at(self, time: f64, inputs: &[f64]) -> Self {
        Self { time, inputs: inputs.into(), ..self }
    }

    /// Its value, and its slope in the first operand.
    pub fn evaluate(&self, values: &[f64]) -> (f64, f64) {
        thread_local!(static SCRATCH: RefCell<Vec<f64>> = RefCell::default());
        let operand = |variable: u32| self.operands.iter().position(|&own| own == variable as usize);
        let leaf = |leaf: Leaf| match leaf {
            Leaf::State(tap) => operand(tap.variable).map_or(f64::NAN, |n| values[n]),
            Leaf::Input(n) => self.inputs[n as usize],
            _ => self.time,
        };
        SCRATCH.with_borrow_mut(|scratch| {
            let mut outputs = self.program.evaluate(scratch, leaf);
            (outputs.next().unwrap_or(f64::NAN), outputs.next().unwrap_or(0.0))
        })
    }
}
