//! Which variables the readings can tell anything about.

use crate::filter::Problem;
use crate::model::program::{Leaf, Node, Program};

/// For each variable, whether a chain of equations links it to one that a channel reads.
/// A model given as code hides its links, so all its variables count.
pub fn variables(problem: &Problem) -> Vec<bool> {
    let model = &problem.model;
    let mut informed = vec![problem.code.is_some(); model.variables.len()];
    model.channels.iter().flat_map(|c| &c.taps).for_each(|tap| informed[tap.variable as usize] = true);
    let links: Vec<(usize, usize)> = (0..informed.len())
        .flat_map(|v| read_by(&model.dynamics, v).into_iter().map(move |other| (v, other)))
        .collect();
    while let Some(&(a, b)) = links.iter().find(|&&(a, b)| informed[a] != informed[b]) {
        (informed[a], informed[b]) = (true, true);
    }
    informed
}

/// The variables that one output reads.
fn read_by(program: &Program, output: usize) -> Vec<usize> {
    let (mut used, mut found) = (vec![false; program.nodes.len()], Vec::new());
    used[program.outputs[output] as usize] = true;
    for (id, node) in program.nodes.iter().enumerate().rev() {
        match *node {
            _ if !used[id] => {}
            Node::Unary(_, a) => used[a as usize] = true,
            Node::Binary(_, a, b) => (used[a as usize], used[b as usize]) = (true, true),
            Node::Leaf(Leaf::State(tap)) => found.push(tap.variable as usize),
            Node::Leaf(_) | Node::Constant(_) => {}
        }
    }
    found
}
