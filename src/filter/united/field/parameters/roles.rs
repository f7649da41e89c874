//! What each parameter does in a model with fields, as far as its equations show.

use std::collections::BTreeSet;

use crate::filter::Problem;
use crate::model::Model;
use crate::model::program::{Binary, Leaf, Node, Program, Ternary, Unary};

/// Stands for the model's random draws, among the variables.
const DRAWS: usize = usize::MAX;

/// The free parameters that change the spread of the predicted readings, and not only their mean:
///
/// - those in a `noise`, or in the `sd` or the shape of a channel;
/// - those that multiply a draw, or the state in a channel or at the start;
/// - those that multiply a variable whose size the readings do not give directly, because it is
///   noise about 0, or is an unread part of a linear model;
/// - all those of equations that draw counts, where a run without noise gives a median and not a mean.
pub fn spreading(problem: &Problem) -> Vec<usize> {
    let model = &*problem.model;
    let likelihoods = model.channels.iter().flat_map(|channel| channel.programs().skip(1));
    let mut found: BTreeSet<usize> = likelihoods.chain([&model.noise]).flat_map(parameters_of).collect();

    let start = model.timetable.start.map(|jump| &model.jumps[jump as usize]);
    let derived = model.outline(&model.derived);
    for program in model.channels.iter().map(|channel| &channel.operator).chain(start).chain([&*derived]) {
        found.extend(Products::of(program).pairs.iter().map(|&(parameter, _)| parameter));
    }

    let dynamics = model.outline(&model.dynamics);
    if model.draws > 0 && draws_counts(&dynamics) {
        found.extend(parameters_of(&dynamics));
    }
    let dynamics = Products::of(&dynamics);
    if !dynamics.pairs.is_empty() && (model.has_noise() || model.draws > 0) {
        let centred = centred(problem);
        let is_hidden = |v: usize| v == DRAWS || centred[v] || (!dynamics.nonlinear && is_unread(model, v));
        found.extend(dynamics.pairs.iter().filter(|&&(_, v)| is_hidden(v)).map(|&(parameter, _)| parameter));
    }
    found
        .into_iter()
        .filter(|&i| problem.parameters[i].sd > 0.0 && problem.parameters[i].max > problem.parameters[i].min)
        .collect()
}

/// Whether the dynamics may be chaotic, which takes a term that is not linear in the state.
pub fn may_be_chaotic(problem: &Problem) -> bool {
    problem.code.is_some() || Products::of(&problem.model.outline(&problem.model.dynamics)).nonlinear
}

pub fn parameters_of(program: &Program) -> BTreeSet<usize> {
    program.leaves().filter_map(|leaf| if let Leaf::Parameter(i) = leaf { Some(i as usize) } else { None }).collect()
}

fn draws_counts(program: &Program) -> bool {
    let is_count = |node: &Node| {
        matches!(node, Node::Binary(Binary::Poisson | Binary::Gamma, ..) | Node::Ternary(Ternary::Binomial, ..))
    };
    program.nodes.iter().any(is_count)
}

pub fn read_variables(program: &Program) -> impl Iterator<Item = usize> {
    program.taps().map(|tap| tap.variable as usize)
}

fn is_unread(model: &Model, variable: usize) -> bool {
    model.channels.iter().flat_map(|channel| read_variables(&channel.operator)).all(|read| read != variable)
}

/// For each variable, whether it would stay at 0 but for noise and the prior's spread.
fn centred(problem: &Problem) -> Vec<bool> {
    let model = &problem.model;
    let mut centred = problem.starts_at_zero.clone();
    let couplings = model.couplings();
    loop {
        let before = centred.clone();
        for program in model.jumps.iter().chain([&*couplings]) {
            let zero = zeros(program, &before);
            centred.iter_mut().zip(&program.outputs).for_each(|(centred, &id)| *centred &= zero[id as usize]);
        }
        if centred == before {
            return centred;
        }
    }
}

/// For each node, whether it is 0 when the draws and the `centred` variables are.
fn zeros(program: &Program, centred: &[bool]) -> Vec<bool> {
    let mut zeros: Vec<bool> = Vec::with_capacity(program.nodes.len());
    for &node in &program.nodes {
        let zero = |id: u32| zeros[id as usize];
        zeros.push(match node {
            Node::Constant(c) => c == 0.0,
            Node::Leaf(Leaf::State(tap)) => centred[tap.variable as usize],
            Node::Leaf(leaf) => matches!(leaf, Leaf::Draw(_)),
            Node::Unary(op, a) => zero(a) && op.apply(0.0) == 0.0,
            Node::Binary(Binary::Mul, a, b) => zero(a) || zero(b),
            Node::Binary(Binary::Div, a, _) => zero(a),
            Node::Binary(_, a, b) | Node::Ternary(_, _, a, b) => zero(a) && zero(b),
        });
    }
    zeros
}

/// The unknowns that an expression reads.
#[derive(Clone, Default)]
struct Unknowns {
    parameters: BTreeSet<usize>,
    variables: BTreeSet<usize>,
}

/// Which second derivatives of a program may be other than 0.
#[derive(Default)]
struct Products {
    /// Those by a parameter and a variable.
    pairs: BTreeSet<(usize, usize)>,
    /// Whether any by two state values is.
    nonlinear: bool,
}

impl Products {
    fn of(program: &Program) -> Self {
        let mut products = Self::default();
        let mut reads: Vec<Unknowns> = Vec::with_capacity(program.nodes.len());
        for &node in &program.nodes {
            let of = |id: u32| &reads[id as usize];
            let mut all = Unknowns::default();
            for operand in node.operands().map(of) {
                all.parameters.extend(&operand.parameters);
                all.variables.extend(&operand.variables);
            }
            match node {
                Node::Leaf(Leaf::Parameter(i)) => all.parameters.extend([i as usize]),
                Node::Leaf(Leaf::State(tap)) => all.variables.extend([tap.variable as usize]),
                Node::Leaf(Leaf::Draw(_)) => all.variables.extend([DRAWS]),
                Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub, ..) => {}
                Node::Binary(Binary::Mul, a, b) => products.multiply(of(a), of(b)),
                Node::Binary(Binary::Div, _, divisor) => products.multiply(&all, of(divisor)),
                Node::Ternary(Ternary::If, condition, ..) => products.multiply(&all, of(condition)),
                _ => products.multiply(&all, &all),
            }
            reads.push(all);
        }
        products
    }

    fn multiply(&mut self, a: &Unknowns, b: &Unknowns) {
        for (left, right) in [(a, b), (b, a)] {
            self.pairs.extend(left.parameters.iter().flat_map(|&i| right.variables.iter().map(move |&v| (i, v))));
        }
        self.nonlinear |= !a.variables.is_empty() && !b.variables.is_empty();
    }
}
