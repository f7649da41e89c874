//! Formulas over arrays, written with Rust's operators and a model's programs.

use std::cell::RefCell;
use std::collections::HashMap;

use fearless_simd::Level;

use super::Slot;
use crate::model::program::{self, Binary, Leaf, Program, Ternary, Unary};

/// A number that is the same in every lane. These are worked out in f64, so that `sin(t)` keeps
/// its digits late in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scalar {
    /// The bits of an f64.
    Constant(u64),
    Time,
    Input(u32),
    Argument(usize),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
}

/// Operands are positions of earlier nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Scalar(Scalar),
    Slot(Slot),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    IfFinite(usize, usize),
    Clamp(usize, usize, usize),
    Limit(usize, usize, usize),
    Choose(usize, usize, usize),
    Binomial(usize, usize, usize),
}

/// Nodes in the order made, with none repeated.
pub struct Graph {
    /// The instruction set that its tapes are for.
    pub(super) level: Level,
    pub(super) nodes: RefCell<Vec<Node>>,
    known: RefCell<HashMap<Node, usize>>,
}

#[derive(Clone, Copy)]
pub struct Expr<'g> {
    graph: &'g Graph,
    pub(super) id: usize,
}

impl Graph {
    pub fn new(level: Level) -> Self {
        Self { level, nodes: RefCell::default(), known: RefCell::default() }
    }

    fn node(&self, node: Node) -> Expr<'_> {
        let mut nodes = self.nodes.borrow_mut();
        let id = *self.known.borrow_mut().entry(node).or_insert_with(|| {
            nodes.push(node);
            nodes.len() - 1
        });
        Expr { graph: self, id }
    }

    pub fn constant(&self, value: f64) -> Expr<'_> {
        self.node(Node::Scalar(Scalar::Constant(value.to_bits())))
    }

    pub fn time(&self) -> Expr<'_> {
        self.node(Node::Scalar(Scalar::Time))
    }

    /// The `n`th of `Scalars::arguments`.
    pub fn argument(&self, n: usize) -> Expr<'_> {
        self.node(Node::Scalar(Scalar::Argument(n)))
    }

    pub fn slot(&self, slot: Slot) -> Expr<'_> {
        self.node(Node::Slot(slot))
    }

    /// A program's outputs. `replace` may give a leaf another meaning than the slot of its name.
    pub fn inline<'g>(&'g self, program: &Program, replace: impl Fn(Leaf) -> Option<Expr<'g>>) -> Vec<Expr<'g>> {
        let mut values: Vec<Expr> = Vec::with_capacity(program.nodes.len());
        for node in &program.nodes {
            values.push(match *node {
                program::Node::Constant(c) => self.constant(c),
                program::Node::Leaf(leaf) => replace(leaf).unwrap_or_else(|| match leaf {
                    Leaf::Time => self.time(),
                    Leaf::Input(n) => self.node(Node::Scalar(Scalar::Input(n))),
                    Leaf::Site(axis) => self.slot(Slot::Site(axis)),
                    Leaf::State(tap) => self.slot(Slot::State(tap)),
                    Leaf::Parameter(p) => self.slot(Slot::Parameter(p)),
                    Leaf::Reading | Leaf::Array(_) | Leaf::Sum(_) => self.constant(f64::NAN),
                    Leaf::Draw(_) => self.constant(0.0),
                }),
                program::Node::Unary(op, a) => values[a as usize].unary(op),
                program::Node::Binary(op, a, b) => values[a as usize].binary(op, values[b as usize]),
                program::Node::Ternary(op, a, b, c) => {
                    values[a as usize].ternary(op, values[b as usize], values[c as usize])
                }
            });
        }
        program.outputs.iter().map(|&id| values[id as usize]).collect()
    }
}

impl<'g> Expr<'g> {
    fn node(self) -> Node {
        self.graph.nodes.borrow()[self.id]
    }

    fn is_scalar(self) -> bool {
        matches!(self.node(), Node::Scalar(_))
    }

    fn is(self, value: f64) -> bool {
        self.node() == Node::Scalar(Scalar::Constant(value.to_bits()))
    }

    pub fn unary(self, op: Unary) -> Self {
        match op {
            _ if self.is_scalar() => self.graph.node(Node::Scalar(Scalar::Unary(op, self.id))),
            Unary::Neg => self * -1.0,
            _ => self.graph.node(Node::Unary(op, self.id)),
        }
    }

    pub fn binary(self, op: Binary, other: Self) -> Self {
        match op {
            Binary::Add | Binary::Sub if other.is(0.0) => self,
            Binary::Mul | Binary::Div if other.is(1.0) => self,
            Binary::Add if self.is(0.0) => other,
            Binary::Mul if self.is(1.0) => other,
            _ if self.is_scalar() && other.is_scalar() => {
                self.graph.node(Node::Scalar(Scalar::Binary(op, self.id, other.id)))
            }
            Binary::Div if other.is_scalar() => self * (1.0 / other),
            _ => self.graph.node(Node::Binary(op, self.id, other.id)),
        }
    }

    pub fn ternary(self, op: Ternary, second: Self, third: Self) -> Self {
        match op {
            Ternary::If => self.choose(second, third),
            Ternary::Binomial => self.graph.node(Node::Binomial(self.id, second.id, third.id)),
        }
    }

    pub fn sqrt(self) -> Self {
        self.unary(Unary::Sqrt)
    }

    /// This value where `test` is finite, and 0 elsewhere.
    pub fn if_finite(self, test: Self) -> Self {
        self.graph.node(Node::IfFinite(self.id, test.id))
    }

    /// `above` where this value is above 0, and `otherwise` elsewhere.
    pub fn choose(self, above: Self, otherwise: Self) -> Self {
        self.graph.node(Node::Choose(self.id, above.id, otherwise.id))
    }

    /// Keeps a finite value within bounds, and leaves any other as it is.
    pub fn clamp(self, low: Self, high: Self) -> Self {
        if low.is(f64::NEG_INFINITY) && high.is(f64::INFINITY) {
            return self;
        }
        self.graph.node(Node::Clamp(self.id, low.id, high.id))
    }

    /// Keeps a value between −`size` and `size`, unless it is NaN. It costs half of [`Self::clamp`].
    pub fn limit(self, size: Self) -> Self {
        self.graph.node(Node::Limit(self.id, (0.0 - size).id, size.id))
    }
}

macro_rules! operators {
    ($($name:ident $method:ident),*) => {$(
        impl std::ops::$name for Expr<'_> {
            type Output = Self;
            fn $method(self, other: Self) -> Self {
                self.binary(Binary::$name, other)
            }
        }

        impl std::ops::$name<f64> for Expr<'_> {
            type Output = Self;
            fn $method(self, other: f64) -> Self {
                self.binary(Binary::$name, self.graph.constant(other))
            }
        }

        impl<'g> std::ops::$name<Expr<'g>> for f64 {
            type Output = Expr<'g>;
            fn $method(self, other: Expr<'g>) -> Expr<'g> {
                other.graph.constant(self).binary(Binary::$name, other)
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);
