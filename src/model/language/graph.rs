//! Builds expression graphs in which equal nodes are shared and constants are folded.

use std::collections::{HashMap, HashSet};

use super::{MAX_NODES, time};
use crate::model::program::{Binary, Leaf, Node, NodeId, Program, Ternary, Unary};

/// Whole powers up to this one become products.
const MAX_EXPANDED_POWER: f64 = 16.0;

/// A node that can be hashed.
#[derive(PartialEq, Eq, Hash)]
enum Shape {
    Constant(u64),
    Leaf(Leaf),
    Unary(Unary, NodeId),
    Binary(Binary, NodeId, NodeId),
    Ternary(Ternary, NodeId, NodeId, NodeId),
}

#[derive(Default)]
pub struct Graph {
    nodes: Vec<Node>,
    known: HashMap<Shape, NodeId>,
    /// Nodes visited so far. Helpers can ask for the same large graph over and over.
    work: usize,
}

impl Graph {
    pub fn is_too_large(&self) -> bool {
        self.nodes.len() > MAX_NODES || self.work > 20 * MAX_NODES
    }

    /// Counts work that makes no node.
    pub(super) fn spend(&mut self, work: usize) {
        self.work += work;
    }

    pub fn node(&self, id: NodeId) -> Node {
        self.nodes[id as usize]
    }

    /// The value of a node that is a plain number.
    pub fn number(&self, id: NodeId) -> Option<f64> {
        match self.node(id) {
            Node::Constant(c) => Some(c),
            _ => None,
        }
    }

    fn intern(&mut self, node: Node) -> NodeId {
        let shape = match node {
            Node::Constant(c) => Shape::Constant(c.to_bits()),
            Node::Leaf(leaf) => Shape::Leaf(leaf),
            Node::Unary(op, a) => Shape::Unary(op, a),
            Node::Binary(op @ (Binary::Add | Binary::Mul), a, b) => Shape::Binary(op, a.min(b), a.max(b)),
            Node::Binary(op, a, b) => Shape::Binary(op, a, b),
            Node::Ternary(op, a, b, c) => Shape::Ternary(op, a, b, c),
        };
        *self.known.entry(shape).or_insert_with(|| {
            self.nodes.push(node);
            (self.nodes.len() - 1) as NodeId
        })
    }

    pub fn constant(&mut self, value: f64) -> NodeId {
        // Adding 0 turns -0 into 0.
        self.intern(Node::Constant(value + 0.0))
    }

    pub fn leaf(&mut self, leaf: Leaf) -> NodeId {
        self.intern(Node::Leaf(leaf))
    }

    /// A result that is not finite is left unfolded, here and in `binary`.
    pub fn unary(&mut self, op: Unary, a: NodeId) -> NodeId {
        match (op, self.node(a)) {
            (_, Node::Constant(c)) if op.apply(c).is_finite() => self.constant(op.apply(c)),
            (Unary::Neg, Node::Unary(Unary::Neg, inner)) => inner,
            _ => self.intern(Node::Unary(op, a)),
        }
    }

    pub fn binary(&mut self, op: Binary, a: NodeId, b: NodeId) -> NodeId {
        use Binary::{Add, Div, Mul, Pow, Sub};
        match (op, self.number(a), self.number(b)) {
            (_, Some(x), Some(y)) if op.apply(x, y).is_finite() => self.constant(op.apply(x, y)),
            (_, Some(_), Some(_)) => self.intern(Node::Binary(op, a, b)),
            (Add | Sub, _, Some(0.0)) | (Mul | Div, _, Some(1.0)) | (Mul, Some(0.0), _) => a,
            (Add, Some(0.0), _) | (Mul, Some(1.0), _) | (Mul, _, Some(0.0)) => b,
            (Sub, Some(0.0), _) | (Mul, Some(-1.0), _) => self.unary(Unary::Neg, b),
            (Mul | Div, _, Some(-1.0)) => self.unary(Unary::Neg, a),
            // The inverse of a power of two is exact.
            (Div, _, Some(y)) if y.to_bits() << 12 == 0 && (1.0 / y).is_normal() => self.with(Mul, a, 1.0 / y),
            (Pow, _, Some(0.5)) => self.unary(Unary::Sqrt, a),
            (Pow, _, Some(n)) if n.fract() == 0.0 && n.abs() <= MAX_EXPANDED_POWER => self.power(a, n as i32),
            _ => self.intern(Node::Binary(op, a, b)),
        }
    }

    pub fn ternary(&mut self, op: Ternary, a: NodeId, b: NodeId, c: NodeId) -> NodeId {
        match (op, self.node(a)) {
            (Ternary::If, Node::Constant(test)) if test > 0.0 => b,
            (Ternary::If, Node::Constant(_)) => c,
            (Ternary::If, _) if b == c => b,
            (Ternary::If, Node::Unary(Unary::Step, test)) => self.ternary(op, test, b, c),
            _ => self.intern(Node::Ternary(op, a, b, c)),
        }
    }

    /// Any node whose operands are in this graph.
    pub fn add(&mut self, node: Node) -> NodeId {
        match node {
            Node::Constant(value) => self.constant(value),
            Node::Leaf(leaf) => self.leaf(leaf),
            Node::Unary(op, a) => self.unary(op, a),
            Node::Binary(op, a, b) => self.binary(op, a, b),
            Node::Ternary(op, a, b, c) => self.ternary(op, a, b, c),
        }
    }

    /// `a op number`.
    pub fn with(&mut self, op: Binary, a: NodeId, number: f64) -> NodeId {
        let b = self.constant(number);
        self.binary(op, a, b)
    }

    /// `number op b`.
    pub fn after(&mut self, number: f64, op: Binary, b: NodeId) -> NodeId {
        let a = self.constant(number);
        self.binary(op, a, b)
    }

    fn power(&mut self, base: NodeId, n: i32) -> NodeId {
        match n {
            0 => self.constant(1.0),
            ..0 => {
                let positive = self.power(base, -n);
                self.after(1.0, Binary::Div, positive)
            }
            _ => {
                let half = self.power(base, n / 2);
                let square = self.binary(Binary::Mul, half, half);
                if n % 2 == 0 { square } else { self.binary(Binary::Mul, square, base) }
            }
        }
    }

    /// The nodes that `outputs` need, in evaluation order.
    pub fn needed(&mut self, outputs: &[NodeId]) -> Vec<NodeId> {
        let mut seen = HashSet::new();
        let mut pending = outputs.to_vec();
        while let Some(id) = pending.pop() {
            if seen.insert(id) {
                pending.extend(self.node(id).operands());
            }
        }
        self.work += seen.len();
        let mut needed: Vec<NodeId> = seen.into_iter().collect();
        needed.sort_unstable();
        needed
    }

    /// A program's outputs as nodes of this graph, with each leaf replaced. [`Self::leaf`] keeps them all.
    pub fn inline(&mut self, program: &Program, mut replace: impl FnMut(&mut Self, Leaf) -> NodeId) -> Vec<NodeId> {
        let mut new: Vec<NodeId> = Vec::with_capacity(program.nodes.len());
        for node in &program.nodes {
            new.push(match node.map(|id| new[id as usize]) {
                Node::Leaf(leaf) => replace(self, leaf),
                other => self.add(other),
            });
        }
        program.outputs.iter().map(|&id| new[id as usize]).collect()
    }

    /// The program of `outputs` for a backend to run.
    pub fn program(&mut self, outputs: &[NodeId]) -> Program {
        time::keep_exact(self.verbatim(outputs))
    }

    /// The program of `outputs`, without the nodes that they do not need.
    pub(super) fn verbatim(&mut self, outputs: &[NodeId]) -> Program {
        let needed = self.needed(outputs);
        let place = |id: NodeId| needed.partition_point(|&other| other < id) as NodeId;
        let renumber = |&id: &NodeId| self.node(id).map(place);
        Program { nodes: needed.iter().map(renumber).collect(), outputs: outputs.iter().copied().map(place).collect() }
    }
}
