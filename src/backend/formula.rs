//! Arithmetic on vectors, element by element, with sums.
//!
//! A method writes a [`Formula`] once, in Rust's operators, and every backend can run it.

use super::{Pending, Vector};
use crate::model::algebra::{Algebra, Term};
use crate::model::program::{Leaf, NodeId, Program};
use crate::ranks::ExactSum;

/// One call of `Backend::map`.
#[derive(Clone, Copy)]
pub struct Map<'a> {
    pub formula: &'a Formula,
    /// The elements come in consecutive segments of these lengths. If there are several, a method's
    /// are the model's variables, once or more.
    pub segments: &'a [usize],
    pub operands: &'a [Operand<'a>],
}

/// Where an element finds the value of one of the formula's arguments.
#[derive(Clone, Copy)]
pub enum Operand<'a> {
    Each(&'a Vector),
    /// One value for each block of sites. The segments must be the model's variables.
    ByBlock(&'a Vector),
    BySegment(&'a [f64]),
    Same(f64),
}

pub struct Mapped {
    /// One for each of the formula's `stored` terms.
    pub vectors: Vec<Vector>,
    /// For each segment in turn, the sum of each `summed` term.
    pub sums: Pending<Vec<ExactSum>>,
}

/// A program whose leaves are `Leaf::Input`s, one for each operand. `min` and `max` of a NaN may give either argument.
pub struct Formula {
    pub program: Program,
    /// How many of its outputs become vectors. The rest are summed.
    vectors: usize,
}

/// What a formula gives.
pub struct Outputs<'f> {
    pub stored: Vec<Term<'f>>,
    pub summed: Vec<Term<'f>>,
}

impl Formula {
    /// Records what `build` does to its N operands.
    pub fn new<const N: usize>(build: impl for<'f> FnOnce([Term<'f>; N]) -> Outputs<'f>) -> Self {
        let algebra = Algebra::default();
        let Outputs { stored, summed } = build(std::array::from_fn(|n| algebra.leaf(Leaf::Input(n as u32))));
        Self { vectors: stored.len(), program: algebra.program(&[stored, summed].concat()) }
    }

    pub fn stored(&self) -> &[NodeId] {
        &self.program.outputs[..self.vectors]
    }

    pub fn summed(&self) -> &[NodeId] {
        &self.program.outputs[self.vectors..]
    }
}

/// The position of the operand that a formula's leaf stands for.
pub fn operand(leaf: Leaf) -> usize {
    let Leaf::Input(n) = leaf else { unreachable!("a formula has no other leaves") };
    n as usize
}
