//! Which unknowns the readings can tell anything about.

use crate::filter::Problem;
use crate::model::Channel;
use crate::model::program::{Leaf, Program};

/// For each variable and then each parameter, whether a chain of equations links it to a channel.
/// A model given as code hides its links, so everything in it counts.
pub fn unknowns(problem: &Problem) -> Vec<bool> {
    let model = &problem.model;
    let variables = problem.model.variables.len();
    let mut informed = vec![problem.code.is_some(); variables + model.parameters.len()];
    model
        .channels
        .iter()
        .flat_map(Channel::programs)
        .flat_map(|program| read_by(program, 0, variables))
        .for_each(|read| informed[read] = true);
    let couplings = model.couplings();
    let reads = |v| {
        let programs = [&*couplings, &model.noise].into_iter().chain(&model.jumps);
        programs.flat_map(move |program| read_by(program, v, variables))
    };
    let links: Vec<(usize, usize)> = (0..variables).flat_map(|v| reads(v).map(move |read| (v, read))).collect();
    while let Some(&(a, b)) = links.iter().find(|&&(a, b)| informed[a] != informed[b]) {
        informed[a] = true;
        informed[b] = true;
    }
    informed
}

/// The unknowns that one output reads.
fn read_by(program: &Program, output: usize, variables: usize) -> Vec<usize> {
    let unknown = |leaf| match leaf {
        Leaf::State(tap) => Some(tap.variable as usize),
        Leaf::Parameter(p) => Some(variables + p as usize),
        _ => None,
    };
    program.select(&[output]).leaves().filter_map(unknown).collect()
}
