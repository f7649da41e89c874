//! Writes a model's expression graphs as WGSL. Only numbers reach the text, never a user's names.

mod adjustments;
mod equations;
mod grid;
mod operators;

use std::fmt::Write;
use std::sync::Arc;

pub use adjustments::Adjustments;
pub use equations::{Equations, Stencil};
pub use grid::Layout;
pub use operators::Operators;

use crate::model::algebra::Algebra;
use crate::model::program::{Binary, Leaf, Node, NodeId, Program, Tap, Ternary, Unary};
use crate::model::{Channel, Model};

/// A program, split between the host and a shader.
///
/// Whatever depends on the time and the known inputs alone is *given*: the host works it out in
/// f64, so that `sin(t)` is right at any date, and the shader reads it from `data`.
struct Split {
    /// For each node, whether it reads the state, a parameter, the site or a draw.
    varies: Vec<bool>,
    /// The nodes that the host gives, in order.
    given: Vec<NodeId>,
}

/// An f32 literal, if the number has one.
fn literal(x: f64) -> Option<String> {
    // The shortest digits of the largest f32 lie above it, which the standard forbids.
    let single = x as f32;
    let digits = if single.abs() == f32::MAX { format!("{:e}", f64::from(single)) } else { format!("{single:e}") };
    single.is_finite().then(|| digits + "f")
}

impl Split {
    fn new(program: &Program) -> Self {
        let varies = program.reading(|leaf| !matches!(leaf, Leaf::Time | Leaf::Input(_) | Leaf::Reading));
        let used =
            program.nodes.iter().zip(&varies).filter(|(_, varies)| **varies).flat_map(|(&node, _)| node.operands());
        let is_literal = |id: NodeId| matches!(program.nodes[id as usize], Node::Constant(c) if literal(c).is_some());
        let mut given: Vec<NodeId> =
            used.chain(program.outputs.iter().copied()).filter(|&id| !varies[id as usize] && !is_literal(id)).collect();
        given.sort_unstable();
        given.dedup();
        Self { varies, given }
    }

    /// Appends the given values at a time.
    fn give(&self, program: &Program, time: f64, inputs: &[f64], to: &mut Vec<u32>) {
        if self.given.is_empty() {
            return;
        }
        let mut values = Vec::with_capacity(program.nodes.len());
        let leaf = |leaf| match leaf {
            Leaf::Time => time,
            Leaf::Input(n) => inputs[n as usize],
            _ => 0.0,
        };
        program.evaluate(&mut values, leaf).for_each(drop);
        to.extend(self.given.iter().map(|&id| (values[id as usize] as f32).to_bits()));
    }

    /// Statements that put node k in `nk`.
    fn statements(&self, program: &Program, leaves: &Leaves) -> String {
        let mut text = String::new();
        for (id, &node) in program.nodes.iter().enumerate() {
            let value = match (node, self.given.binary_search(&(id as NodeId))) {
                (_, Ok(k)) => format!("number({} + {k}u)", leaves.given),
                (Node::Constant(_), _) => operation(node),
                _ if !self.varies[id] => continue,
                (Node::Leaf(Leaf::State(tap)), _) => (leaves.state)(tap),
                (Node::Leaf(Leaf::Parameter(p)), _) => format!("parameter({p}u, column)"),
                (Node::Leaf(Leaf::Array(n)), _) => format!("array_{n}({})", leaves.site),
                (Node::Leaf(Leaf::Sum(n)), _) => format!("sum_{n}({})", leaves.site),
                (Node::Leaf(Leaf::Draw(n)), _) => format!("draw_{n}({})", leaves.site),
                (Node::Leaf(Leaf::Site(axis)), _) if leaves.site == READING => format!("index_along(reading, {axis}u)"),
                (Node::Leaf(_), _) => format!("f32({})", leaves.site),
                _ => operation(node),
            };
            let _ = writeln!(text, "    let n{id} = {value};");
        }
        text
    }
}

/// A node that is no leaf, where node k is in `nk`. A constant that f32 cannot hold is 0.
pub fn operation(node: Node) -> String {
    match node {
        Node::Leaf(_) => unreachable!("each shader reads its leaves in its own way"),
        Node::Constant(c) => literal(c).unwrap_or_else(|| "0f".into()),
        Node::Unary(op, a) => format!("{}(n{a})", function(op)),
        Node::Binary(op, a, b) => match op {
            Binary::Add => format!("n{a} + n{b}"),
            Binary::Sub => format!("n{a} - n{b}"),
            Binary::Mul => format!("n{a} * n{b}"),
            Binary::Div => format!("n{a} / n{b}"),
            Binary::Pow => format!("power(n{a}, n{b})"),
            Binary::Min => format!("min(n{a}, n{b})"),
            Binary::Max => format!("max(n{a}, n{b})"),
            Binary::Poisson => format!("poisson(n{a}, n{b})"),
            Binary::Gamma => format!("gamma(n{a}, n{b})"),
        },
        Node::Ternary(Ternary::If, a, b, c) => format!("select(n{c}, n{b}, n{a} > 0f)"),
        Node::Ternary(Ternary::Binomial, a, b, c) => format!("binomial(n{a}, n{b}, n{c})"),
    }
}

/// The [`Leaves::site`] of a program that is run at a reading's place.
const READING: &str = "reading.site";

/// How a shader reads a program's leaves.
struct Leaves<'a> {
    /// The position in `data` of the given values.
    given: &'a str,
    site: &'a str,
    state: &'a dyn Fn(Tap) -> String,
}

/// A cut model whose programs turn the index along its first axis into that on the whole grid.
pub fn with_whole_indices(mut model: Arc<Model>) -> Arc<Model> {
    if !model.is_cut() {
        return model;
    }
    let [first, size] = [model.first_slab(), model.whole().slabs()].map(|n| n as f64);
    let turns = (model.first_slab() + model.slabs() - 1) / model.whole().slabs();
    let Model { dynamics, noise, derived, sums, channels, .. } = Arc::make_mut(&mut model);
    let of_channels = channels.iter_mut().flat_map(|Channel { operator, gradient, likelihood, .. }| {
        [operator, gradient].into_iter().chain(&mut likelihood.scale).chain(&mut likelihood.shape)
    });
    let all = [dynamics, noise, derived].into_iter().chain(sums.iter_mut().map(|sum| &mut sum.term)).chain(of_channels);
    for program in all.filter(|program| program.leaves().any(|leaf| leaf == Leaf::Site(0))) {
        let algebra = Algebra::default();
        let index = algebra.leaf(Leaf::Site(0)) + first;
        let index = (0..turns).fold(index, |index, _| (algebra.number(size) - index).choose(index, index - size));
        *program = algebra
            .program(&algebra.apply(program, |leaf| if leaf == Leaf::Site(0) { index } else { algebra.leaf(leaf) }));
    }
    model
}

/// Those that WGSL does not have are in `shaders/shared/math.wgsl`.
fn function(op: Unary) -> &'static str {
    match op {
        Unary::Neg => "-",
        Unary::Sqrt => "sqrt",
        Unary::Exp => "exp",
        Unary::Log => "ln",
        Unary::Sin => "sine",
        Unary::Cos => "cosine",
        Unary::Tan => "tangent",
        Unary::Atan => "arctangent",
        Unary::Tanh => "hyperbolic_tangent",
        Unary::Abs => "abs",
        Unary::Floor => "floor",
        Unary::Step => "positive",
        Unary::Sign => "signum",
    }
}

fn joined(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    parts.into_iter().collect::<Vec<_>>().join(separator)
}
