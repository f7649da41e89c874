//! The subjects of a model one at a time, for work that must not grow with their number.

use std::collections::HashMap;

use super::program::{Leaf, Node, Program};
use super::subjects::Together;
use super::{Leg, Model};

#[derive(Clone, Debug)]
pub struct Population {
    /// Each subject's own model.
    pub each: Vec<Model>,
    /// A model that serves them all. Its jumps take their numbers from further inputs, so doses that differ only in
    /// their amounts are one jump.
    pub common: Model,
    /// For each subject's jumps: that of `common`, and the numbers.
    shapes: Vec<Vec<(u32, Vec<f64>)>>,
    /// What each jump of the whole model is made of.
    pub(super) together: Vec<Together>,
}

impl Population {
    pub(super) fn new(each: Vec<Model>, together: Vec<Together>) -> Self {
        let mut common = each[0].clone();
        // These come first, and are the same for all.
        let shared = [common.timetable.start, common.timetable.recall, common.timetable.reset];
        common.jumps.truncate(shared.into_iter().flatten().max().map_or(0, |last| last as usize + 1));
        let shared = common.jumps.len();
        let first_input = common.inputs_at(0.0, &vec![0.0; common.inputs.len()]).len();
        let mut known = HashMap::new();
        let mut shape = |(n, jump): (usize, &Program)| {
            if n < shared {
                return (n as u32, Vec::new());
            }
            let (shape, numbers) = without_numbers(jump, first_input);
            (*known.entry(format!("{shape:?}")).or_insert_with(|| common.add_jump(shape)), numbers)
        };
        let shapes = each.iter().map(|own| own.jumps.iter().enumerate().map(&mut shape).collect()).collect();
        Self { each, common, shapes, together }
    }

    /// A subject's [`Model::legs`], for the common model.
    pub fn legs(&self, subject: usize, origin: f64, [from, to]: [f64; 2], first: bool, given: &[f64]) -> Vec<Leg> {
        let mut legs = self.each[subject].legs(origin, from, to, first, given);
        for Leg { jump, inputs, .. } in &mut legs {
            let Some(own) = jump else { continue };
            let (shape, numbers) = &self.shapes[subject][*own as usize];
            *own = *shape;
            inputs.extend(numbers);
        }
        legs
    }

    /// The row of a subject's variable in the whole model, where all the hidden ones come last.
    pub fn row(&self, subject: usize, variable: usize) -> usize {
        super::subjects::Subjects(&self.each).position(subject, variable)
    }

    /// Whose a row of the whole model is.
    pub fn owner(&self, row: usize) -> usize {
        let declared = self.common.declared().len();
        match row.checked_sub(self.each.len() * declared) {
            None => row / declared,
            Some(hidden) => hidden / self.common.memory.variables,
        }
    }
}

/// The program with inputs from `first_input` on in place of its constants, and those.
fn without_numbers(program: &Program, first_input: usize) -> (Program, Vec<f64>) {
    let mut shape = program.clone();
    let mut numbers = Vec::new();
    for node in &mut shape.nodes {
        if let Node::Constant(value) = *node {
            *node = Node::Leaf(Leaf::Input((first_input + numbers.len()) as u32));
            numbers.push(value);
        }
    }
    (shape, numbers)
}
