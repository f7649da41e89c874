//! The coefficients ψ(θ): the functions of the parameters alone through which they enter the model.
//!
//! `a * u[i] * b + exp(c)` has the coefficients a·b and exp(c). The readings can tell only ψ, and
//! the model is as near to linear in ψ as it can be. So the probes work in ψ, and a ridge in θ,
//! however curved, is one point to them.

use std::collections::BTreeSet;

use super::roles::parameters_of;
use crate::backend::random::{Key, Purpose};
use crate::filter::united::gaussian::orthonormalise;
use crate::filter::{ParameterPrior, Particles, Problem};
use crate::model::Channel;
use crate::model::program::{Binary, Leaf, Node, NodeId, Program, Ternary, Unary};

/// A program with more terms than this is not taken apart.
const MOST_TERMS: usize = 64;

/// The draws from the prior at which coefficients are compared.
const COMPARED_AT: usize = 256;

pub struct Coefficients {
    /// One output each. Empty if the coefficients are the parameters themselves.
    programs: Vec<Program>,
    /// For each parameter, whether the equations are linear in the coefficients that it enters.
    pub linear: Vec<bool>,
}

impl Coefficients {
    /// Parameters that share a coefficient form a group. A group stands for itself if it has more
    /// coefficients than parameters, which its probes could not tell apart, or if only some of it
    /// is `spreading`.
    pub fn of(problem: &Problem, spreading: &[usize]) -> Self {
        let model = &problem.model;
        let p = problem.parameters.len();
        let couplings = model.couplings();
        let channels = model.channels.iter().flat_map(Channel::programs);
        let programs = [&*couplings, &model.noise].into_iter().chain(&model.jumps).chain(channels);
        let expansions: Option<Vec<Expansion>> = programs.map(Expansion::of).collect();
        let Some(expansions) = expansions.filter(|_| p > 0 && problem.code.is_none()) else {
            return Self { programs: Vec::new(), linear: vec![false; p] };
        };
        let mut linear = vec![true; p];
        expansions
            .iter()
            .flat_map(|e| e.programs(&e.inner))
            .flat_map(|inner| parameters_of(&inner))
            .for_each(|i| linear[i] = false);

        let all = expansions.iter().flat_map(|e| e.programs(&e.outer).chain(e.programs(&e.inner))).collect();
        let mut programs = Vec::new();
        for (group, own) in groups(p, independent(all, &problem.parameters)) {
            let spreads = group.iter().filter(|i| spreading.contains(i)).count();
            let stand_for_themselves = own.iter().all(is_parameter);
            if !stand_for_themselves && own.len() <= group.len() && (spreads == 0 || spreads == group.len()) {
                programs.extend(own);
                continue;
            }
            for i in group {
                linear[i] &= stand_for_themselves;
                programs.push(parameter(i));
            }
        }
        if programs.iter().all(is_parameter) {
            programs.clear();
        }
        Self { programs, linear }
    }

    pub fn are_the_parameters(&self) -> bool {
        self.programs.is_empty()
    }

    /// A row for each coefficient, from `count` points with a row for each parameter.
    pub fn at(&self, points: &[f64], count: usize) -> Vec<f64> {
        if self.are_the_parameters() {
            return points.to_vec();
        }
        self.programs.iter().flat_map(|program| evaluate(program, points, count)).collect()
    }
}

fn parameter(i: usize) -> Program {
    Program { nodes: vec![Node::Leaf(Leaf::Parameter(i as u32))], outputs: vec![0] }
}

/// A coefficient such as `1 - a / 4` says no more than its parameter.
fn simplified(program: Program) -> Program {
    let is_constant = |id: NodeId| matches!(program.nodes[id as usize], Node::Constant(_));
    let is_linear = |&node: &Node| match node {
        Node::Constant(_)
        | Node::Leaf(_)
        | Node::Unary(Unary::Neg, _)
        | Node::Binary(Binary::Add | Binary::Sub, ..) => true,
        Node::Binary(Binary::Mul, a, b) => is_constant(a) || is_constant(b),
        Node::Binary(Binary::Div, _, divisor) => is_constant(divisor),
        _ => false,
    };
    match Vec::from_iter(parameters_of(&program))[..] {
        [only] if program.nodes.iter().all(is_linear) => parameter(only),
        _ => program,
    }
}

fn is_parameter(program: &Program) -> bool {
    program.nodes.len() == 1
}

fn evaluate(program: &Program, points: &[f64], count: usize) -> Vec<f64> {
    let mut scratch = Vec::new();
    let at = |k: usize| {
        let leaf = |leaf| if let Leaf::Parameter(i) = leaf { points[i as usize * count + k] } else { f64::NAN };
        program.evaluate(&mut scratch, leaf).sum::<f64>()
    };
    (0..count).map(at).collect()
}

/// Leaves out each that is a constant plus a weighted sum of shorter ones, by Gram-Schmidt on their
/// values at draws from the prior.
fn independent(mut programs: Vec<Program>, priors: &[ParameterPrior]) -> Vec<Program> {
    programs.sort_by_key(|program| program.nodes.len());
    if programs.iter().all(is_parameter) {
        return programs;
    }
    let draws = Particles::from_prior(priors, COMPARED_AT, &mut Key::new(0, Purpose::Parameters, 0).rng());
    let values: Vec<Vec<f64>> = programs.iter().map(|program| evaluate(program, &draws.values, COMPARED_AT)).collect();
    let defined: Vec<usize> = (0..COMPARED_AT).filter(|&k| values.iter().all(|row| row[k].is_finite())).collect();
    let changes = |row: &Vec<f64>| defined.iter().map(|&k| row[k] - row[defined[0]]).collect();
    let mut basis: Vec<Vec<f64>> = values.iter().map(changes).collect();
    orthonormalise(&mut basis);
    let is_new = |axis: &[f64]| axis.iter().any(|&x| x != 0.0);
    programs.into_iter().zip(basis).filter(|(_, axis)| is_new(axis)).map(|(program, _)| program).collect()
}

/// The p parameters in groups that share no coefficient, each with its coefficients.
fn groups(p: usize, programs: Vec<Program>) -> Vec<(BTreeSet<usize>, Vec<Program>)> {
    let mut groups: Vec<(BTreeSet<usize>, Vec<Program>)> = (0..p).map(|i| ([i].into(), Vec::new())).collect();
    for program in programs {
        let mut parameters = parameters_of(&program);
        let mut own = vec![program];
        let (joined, apart): (Vec<_>, Vec<_>) = groups.into_iter().partition(|group| !group.0.is_disjoint(&parameters));
        for (more, programs) in joined {
            parameters.extend(more);
            own.extend(programs);
        }
        groups = apart;
        groups.push((parameters, own));
    }
    groups
}

/// The coefficients of a sum of terms. `None` stands for 1.
type Terms = BTreeSet<Option<NodeId>>;

/// A program multiplied out into terms, each a coefficient times something without parameters.
struct Expansion {
    /// The program's own, and then the products.
    nodes: Vec<Node>,
    /// The coefficients of the outputs' terms.
    outer: Terms,
    /// Those inside a function, such as k in `sin(k * t)` or `1 / (k + u[i])`.
    inner: Terms,
}

impl Expansion {
    fn of(program: &Program) -> Option<Self> {
        let reads_parameters = program.reading(|leaf| matches!(leaf, Leaf::Parameter(_)));
        let reads_more = program.reading(|leaf| !matches!(leaf, Leaf::Parameter(_)));
        let mut expansion = Self { nodes: program.nodes.clone(), outer: Terms::new(), inner: Terms::new() };
        let mut terms: Vec<Terms> = Vec::with_capacity(program.nodes.len());
        for (id, &node) in program.nodes.iter().enumerate() {
            let of = |id: NodeId| &terms[id as usize];
            let own = match node {
                _ if !reads_parameters[id] => [None].into(),
                _ if !reads_more[id] => [Some(id as NodeId)].into(),
                Node::Unary(Unary::Neg, a) => of(a).clone(),
                Node::Binary(Binary::Add | Binary::Sub, a, b) => of(a) | of(b),
                Node::Binary(Binary::Mul, a, b) => expansion.products(Binary::Mul, of(a), of(b)),
                Node::Binary(Binary::Div, a, b) if of(b).len() == 1 => expansion.products(Binary::Div, of(a), of(b)),
                Node::Binary(Binary::Div, a, b) => {
                    expansion.inner.extend(of(b));
                    of(a).clone()
                }
                Node::Ternary(Ternary::If, condition, a, b) => {
                    expansion.inner.extend(of(condition));
                    of(a) | of(b)
                }
                _ => {
                    expansion.inner.extend(node.operands().flat_map(of));
                    [None].into()
                }
            };
            if own.len() > MOST_TERMS {
                return None;
            }
            terms.push(own);
        }
        expansion.outer = program.outputs.iter().flat_map(|&id| &terms[id as usize]).copied().collect();
        Some(expansion)
    }

    /// Each of `left` times, or over, each of `right`.
    fn products(&mut self, op: Binary, left: &Terms, right: &Terms) -> Terms {
        let pairs = left.iter().flat_map(|&a| right.iter().map(move |&b| (a, b)));
        let product = |pair| match pair {
            (a, None) => a,
            (None, b) if op == Binary::Mul => b,
            (a, Some(b)) => {
                let a = Option::unwrap_or_else(a, || self.node(Node::Constant(1.0)));
                Some(self.node(Node::Binary(op, a, b)))
            }
        };
        pairs.map(product).collect()
    }

    fn node(&mut self, node: Node) -> NodeId {
        let id = self.nodes.iter().position(|&old| old == node).unwrap_or(self.nodes.len());
        if id == self.nodes.len() {
            self.nodes.push(node);
        }
        id as NodeId
    }

    fn programs(&self, terms: &Terms) -> impl Iterator<Item = Program> + use<> {
        let all = Program { nodes: self.nodes.clone(), outputs: terms.iter().flatten().copied().collect() };
        (0..all.outputs.len()).map(move |n| simplified(all.select(&[n])))
    }
}
