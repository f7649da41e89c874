//! A formula for each element of some vectors, and picks from a vector.

use crate::backend::evidence::Blocks;
use crate::backend::formula::{Map, Mapped, Node, Operand};
use crate::backend::{Pending, Vector};
use crate::model::Model;
use crate::ranks::ExactSum;

pub fn map(model: &Model, map: &Map) -> Mapped {
    let blocks = Blocks::of(model);
    let formula = map.formula;
    let mut vectors = vec![Vec::new(); formula.stored.len()];
    let mut sums = Vec::new();
    let mut first = 0;
    for (segment, &length) in map.segments.iter().enumerate() {
        let mut own_sums = vec![ExactSum::default(); formula.summed.len()];
        for site in 0..length {
            let mut values: Vec<f64> = Vec::new();
            for &node in &formula.nodes {
                values.push(match node {
                    Node::Operand(n) => match map.operands[n] {
                        Operand::Each(vector) => vector.host()[first + site],
                        Operand::ByBlock(vector) => {
                            vector.host()[blocks.of_cell(model.variables[segment].shape.cell(site))]
                        }
                        Operand::BySegment(values) => values[segment],
                        Operand::Same(value) => value,
                    },
                    Node::Constant(value) => value,
                    Node::Sqrt(a) => values[a].sqrt(),
                    Node::Binary(operation, a, b) => operation.apply(values[a], values[b]),
                    Node::Select(test, a, b) => values[if values[test] > 0.0 { a } else { b }],
                });
            }
            vectors.iter_mut().zip(&formula.stored).for_each(|(vector, &node)| vector.push(values[node]));
            own_sums.iter_mut().zip(&formula.summed).for_each(|(sum, &node)| sum.add(values[node]));
        }
        sums.extend(own_sums);
        first += length;
    }
    Mapped { vectors: vectors.into_iter().map(Vector::from).collect(), sums: Pending::ready(sums) }
}

pub fn download(vector: &Vector, picks: Option<&[usize]>) -> Pending<Vec<f64>> {
    let values = vector.host();
    Pending::ready(picks.map_or_else(|| values.to_vec(), |picks| picks.iter().map(|&n| values[n]).collect()))
}
