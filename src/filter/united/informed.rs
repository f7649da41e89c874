//! Which unknowns the readings can tell anything about.

use crate::filter::Problem;
use crate::model::program::{Leaf, Node, Program};

/// For each variable and then each parameter, whether a chain of equations links it to a channel.
/// A model given as code hides its links, so everything in it counts.
pub fn unknowns(problem: &Problem) -> Vec<bool> {
    let model = &problem.model;
    let variables = problem.model.variables.len();
    let mut informed = vec![problem.code.is_some(); variables + model.parameters.len()];
    model.channels.iter().flat_map(|c| read_by(&c.operator, 0, variables)).for_each(|read| informed[read] = true);
    let reads = |v| [&model.dynamics, &model.noise].map(|program| read_by(program, v, variables)).concat();
    let links: Vec<(usize, usize)> =
        (0..variables).flat_map(|v| reads(v).into_iter().map(move |read| (v, read))).collect();
    while let Some(&(a, b)) = links.iter().find(|&&(a, b)| informed[a] != informed[b]) {
        informed[a] = true;
        informed[b] = true;
    }
    informed
}

/// The unknowns that one output reads.
fn read_by(program: &Program, output: usize, variables: usize) -> Vec<usize> {
    let mut used = vec![false; program.nodes.len()];
    let mut found = Vec::new();
    used[program.outputs[output] as usize] = true;
    for (id, node) in program.nodes.iter().enumerate().rev() {
        match *node {
            _ if !used[id] => {}
            Node::Unary(_, a) => used[a as usize] = true,
            Node::Binary(_, a, b) => (used[a as usize], used[b as usize]) = (true, true),
            Node::Leaf(Leaf::State(tap)) => found.push(tap.variable as usize),
            Node::Leaf(Leaf::Parameter(p)) => found.push(variables + p as usize),
            Node::Leaf(_) | Node::Constant(_) => {}
        }
    }
    found
}
