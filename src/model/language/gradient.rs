//! Reverse-mode differentiation. Steps and draws count as flat.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::graph::Graph;
use crate::model::program::Binary::{self, Add, Div, Gamma, Max, Min, Mul, Poisson, Pow, Sub};
use crate::model::program::{Leaf, Node, NodeId, Tap, Ternary, Unary};

/// Stands in for a 0 at which a root's slope is infinite, so that `sqrt(max(x, 0))` has slope 0 below it.
const TINY: f64 = 1e-12;

impl Graph {
    /// The derivative of `root` by each state value that it reads.
    pub fn gradient(&mut self, root: NodeId) -> BTreeMap<Tap, NodeId> {
        let slopes = self.gradient_by(root, |leaf| matches!(leaf, Leaf::State(_)));
        let of_tap = |(leaf, slope)| if let Leaf::State(tap) = leaf { Some((tap, slope)) } else { None };
        slopes.into_iter().filter_map(of_tap).collect()
    }

    /// The derivative of `root` by each of the `wanted` leaves that it reads.
    pub fn gradient_by(&mut self, root: NodeId, wanted: impl Fn(Leaf) -> bool) -> Vec<(Leaf, NodeId)> {
        let needed = self.needed(&[root]);
        let mut varies = HashSet::new();
        for &id in &needed {
            let node = self.node(id);
            if matches!(node, Node::Leaf(leaf) if wanted(leaf)) || node.operands().any(|a| varies.contains(&a)) {
                varies.insert(id);
            }
        }
        let mut adjoints = HashMap::from([(root, self.constant(1.0))]);
        let mut gradient = Vec::new();
        for &id in needed.iter().rev().filter(|id| varies.contains(id)) {
            let adjoint = adjoints[&id];
            let mut slopes = Vec::new();
            match self.node(id) {
                Node::Leaf(leaf) => gradient.push((leaf, adjoint)),
                Node::Unary(op, a) => slopes.push((a, self.slope(op, a, id))),
                Node::Binary(op, a, b) => {
                    slopes.extend(varies.contains(&a).then(|| (a, self.left_slope(op, a, b))));
                    slopes.extend(varies.contains(&b).then(|| (b, self.right_slope(op, a, b, id))));
                }
                Node::Ternary(op, a, b, c) => {
                    let all = [a, b, c].into_iter().zip(self.ternary_slopes(op, a));
                    slopes.extend(all.filter(|(operand, _)| varies.contains(operand)));
                }
                Node::Constant(_) => {}
            }
            for (operand, slope) in slopes {
                let share = self.binary(Mul, adjoint, slope);
                let total = adjoints.get(&operand).map_or(share, |&so_far| self.binary(Add, so_far, share));
                adjoints.insert(operand, total);
            }
        }
        gradient
    }

    /// The slope of y = op(x).
    fn slope(&mut self, op: Unary, x: NodeId, y: NodeId) -> NodeId {
        match op {
            Unary::Neg => self.constant(-1.0),
            Unary::Sqrt => {
                let root = self.off_zero(y);
                self.after(0.5, Div, root)
            }
            Unary::Exp => y,
            Unary::Log => self.after(1.0, Div, x),
            Unary::Sin => self.unary(Unary::Cos, x),
            Unary::Cos => {
                let sine = self.unary(Unary::Sin, x);
                self.unary(Unary::Neg, sine)
            }
            Unary::Tan => self.one_and_square(Add, y),
            Unary::Atan => {
                let below = self.one_and_square(Add, x);
                self.after(1.0, Div, below)
            }
            Unary::Tanh => self.one_and_square(Sub, y),
            Unary::Abs => self.unary(Unary::Sign, x),
            Unary::Floor | Unary::Step | Unary::Sign => self.constant(0.0),
        }
    }

    /// The slope of op(a, b) by a. On a tie, `min` and `max` follow b.
    fn left_slope(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        match op {
            Add | Sub => self.constant(1.0),
            Poisson | Gamma => self.constant(0.0),
            Mul => b,
            Div => self.after(1.0, Div, b),
            Pow => {
                let base = if self.number(b).is_some_and(|b| b >= 1.0) { a } else { self.off_zero(a) };
                let lower = self.with(Sub, b, 1.0);
                let power = self.binary(Pow, base, lower);
                self.binary(Mul, b, power)
            }
            Min | Max => {
                let lead = if op == Max { self.binary(Sub, a, b) } else { self.binary(Sub, b, a) };
                self.unary(Unary::Step, lead)
            }
        }
    }

    /// The slope of y = op(a, b) by b.
    fn right_slope(&mut self, op: Binary, a: NodeId, b: NodeId, y: NodeId) -> NodeId {
        match op {
            Add => self.constant(1.0),
            Sub => self.constant(-1.0),
            Poisson | Gamma => self.constant(0.0),
            Mul => a,
            Div => {
                let ratio = self.binary(Div, y, b);
                self.unary(Unary::Neg, ratio)
            }
            Pow => {
                let base = self.off_zero(a);
                let logarithm = self.unary(Unary::Log, base);
                self.binary(Mul, y, logarithm)
            }
            Min | Max => {
                let left = self.left_slope(op, a, b);
                self.after(1.0, Sub, left)
            }
        }
    }

    /// The slopes of op(a, b, c) by each.
    fn ternary_slopes(&mut self, op: Ternary, a: NodeId) -> [NodeId; 3] {
        let zero = self.constant(0.0);
        let taken = self.unary(Unary::Step, a);
        match op {
            Ternary::If => [zero, taken, self.after(1.0, Sub, taken)],
            Ternary::Binomial => [zero; 3],
        }
    }

    /// 1 ± x².
    fn one_and_square(&mut self, sign: Binary, x: NodeId) -> NodeId {
        let square = self.binary(Mul, x, x);
        self.after(1.0, sign, square)
    }

    /// x, or [`TINY`] where x is 0.
    fn off_zero(&mut self, x: NodeId) -> NodeId {
        let size = self.unary(Unary::Abs, x);
        let nonzero = self.unary(Unary::Step, size);
        let zero = self.after(1.0, Sub, nonzero);
        let nudge = self.with(Mul, zero, TINY);
        self.binary(Add, x, nudge)
    }
}
