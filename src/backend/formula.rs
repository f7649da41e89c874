//! Arithmetic on vectors, element by element, with sums.
//!
//! A method writes a [`Formula`] once, in Rust's operators, and every backend can run it.

use std::cell::RefCell;

use super::{Pending, Vector};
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

/// A step of a formula. It refers to earlier steps by their positions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Node {
    Operand(usize),
    Constant(f64),
    Sqrt(usize),
    Binary(Operation, usize, usize),
    /// The second where the first is above 0, and else the third.
    Select(usize, usize, usize),
}

/// `Min` and `Max` of a NaN may give either argument.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Min,
    Max,
}

impl Operation {
    #[inline(always)]
    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Min if a < b => a,
            Self::Max if a > b => a,
            Self::Min | Self::Max => b,
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Formula {
    /// The operands come first, in order.
    pub nodes: Vec<Node>,
    /// The nodes that become vectors, and those that are summed.
    pub stored: Vec<usize>,
    pub summed: Vec<usize>,
}

/// What a formula gives.
pub struct Outputs<'f> {
    pub stored: Vec<Term<'f>>,
    pub summed: Vec<Term<'f>>,
}

impl Formula {
    /// Records what `build` does to its N operands.
    pub fn new<const N: usize>(build: impl for<'f> FnOnce([Term<'f>; N]) -> Outputs<'f>) -> Self {
        let nodes = RefCell::new((0..N).map(Node::Operand).collect());
        let outputs = build(std::array::from_fn(|node| Term { nodes: &nodes, node }));
        let [stored, summed] = [outputs.stored, outputs.summed].map(|terms| terms.iter().map(|t| t.node).collect());
        Self { nodes: nodes.into_inner(), stored, summed }
    }
}

/// A value in a formula that is being recorded.
#[derive(Clone, Copy)]
pub struct Term<'f> {
    nodes: &'f RefCell<Vec<Node>>,
    node: usize,
}

/// A term, or a number.
pub trait Argument<'f> {
    /// As a term of the same formula as `other`.
    fn beside(self, other: Term<'f>) -> Term<'f>;
}

impl<'f> Argument<'f> for Term<'f> {
    fn beside(self, _: Term<'f>) -> Term<'f> {
        self
    }
}

impl<'f> Argument<'f> for f64 {
    fn beside(self, other: Term<'f>) -> Term<'f> {
        other.record(Node::Constant(self))
    }
}

impl<'f> Term<'f> {
    fn record(self, new: Node) -> Self {
        let mut nodes = self.nodes.borrow_mut();
        let node = nodes.iter().position(|&old| old == new).unwrap_or(nodes.len());
        if node == nodes.len() {
            nodes.push(new);
        }
        Self { node, ..self }
    }

    fn binary(self, operation: Operation, other: impl Argument<'f>) -> Self {
        self.record(Node::Binary(operation, self.node, other.beside(self).node))
    }

    pub fn sqrt(self) -> Self {
        self.record(Node::Sqrt(self.node))
    }

    pub fn min(self, other: impl Argument<'f>) -> Self {
        self.binary(Operation::Min, other)
    }

    pub fn max(self, other: impl Argument<'f>) -> Self {
        self.binary(Operation::Max, other)
    }

    pub fn abs(self) -> Self {
        self.max(0.0 - self)
    }

    /// `then` where this term is above 0, and else `otherwise`.
    pub fn if_positive(self, then: impl Argument<'f>, otherwise: impl Argument<'f>) -> Self {
        self.record(Node::Select(self.node, then.beside(self).node, otherwise.beside(self).node))
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $operation:ident),*) => {$(
        impl<'f, A: Argument<'f>> std::ops::$trait<A> for Term<'f> {
            type Output = Self;
            fn $method(self, other: A) -> Self {
                self.binary(Operation::$operation, other)
            }
        }

        impl<'f> std::ops::$trait<Term<'f>> for f64 {
            type Output = Term<'f>;
            fn $method(self, other: Term<'f>) -> Term<'f> {
                self.beside(other).binary(Operation::$operation, other)
            }
        }
    )*};
}

operators!(Add add Add, Sub sub Subtract, Mul mul Multiply, Div div Divide);
