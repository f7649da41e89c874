//! A formula for each element of some vectors, and picks from a vector.

use crate::backend::formula::{Map, Mapped, Operand, operand};
use crate::backend::{Pending, Vector};
use crate::model::Model;
use crate::ranks::ExactSum;

pub fn map(model: &Model, map: &Map) -> Mapped {
    let blocks = model.blocks();
    let formula = map.formula;
    let mut vectors = vec![Vec::new(); formula.stored().len()];
    let mut sums = Vec::new();
    let mut scratch = Vec::new();
    let mut first = 0;
    for (segment, &length) in map.segments.iter().enumerate() {
        let mut own_sums = vec![ExactSum::default(); formula.summed().len()];
        for site in 0..length {
            let leaf = |leaf| match map.operands[operand(leaf)] {
                Operand::Each(vector) => vector.host()[first + site],
                Operand::ByBlock(vector) => vector.host()[blocks.of_cell(model.variables[segment].shape.cell(site))],
                Operand::BySegment(values) => values[segment],
                Operand::Same(value) => value,
            };
            let mut outputs = formula.program.evaluate(&mut scratch, leaf);
            vectors.iter_mut().zip(&mut outputs).for_each(|(vector, value)| vector.push(value));
            own_sums.iter_mut().zip(outputs).for_each(|(sum, value)| sum.add(value));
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
