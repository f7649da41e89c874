//! Array constants, and each way in which expressions index them.

use std::collections::HashMap;
use std::sync::Arc;

use super::index::Index;
use super::scope::{Meaning, Scope};
use crate::model::program::{Leaf, NodeId, Program};
use crate::model::{AXES, Array, Values, Walk};

#[derive(Default)]
pub(super) struct Arrays {
    /// The values of each constant, with its last dimension running fastest, and the axis of each dimension.
    constants: Vec<(Arc<Values>, Vec<usize>)>,
    /// What `Leaf::Array` counts, and the constant that each one reads.
    read: Vec<(Array, usize)>,
    known: HashMap<(usize, usize, Vec<Walk>), u32>,
}

impl Arrays {
    pub fn dims(&self, constant: u32) -> &[usize] {
        &self.constants[constant as usize].1
    }

    pub fn varies(&self, n: u32, axis: usize) -> bool {
        self.read[n as usize].0.walks.iter().any(|walk| walk.axis == axis)
    }
}

impl Scope {
    /// What a name for these values would mean.
    pub fn add_array(&mut self, values: Values, dims: Vec<usize>) -> Meaning {
        self.arrays.constants.push((values.into(), dims));
        Meaning::Array(self.arrays.constants.len() as u32 - 1)
    }

    /// [`Model::arrays`](crate::model::Model::arrays), for the expressions so far.
    pub fn arrays(&self) -> Vec<Array> {
        self.arrays.read.iter().map(|(array, _)| array.clone()).collect()
    }

    /// The names and values of those that are declared.
    pub fn array_constants(&self) -> Vec<(String, Arc<Values>)> {
        let values = |(name, meaning): (&String, &Meaning)| match *meaning {
            Meaning::Array(n) => Some((name.clone(), self.arrays.constants[n as usize].0.clone())),
            _ => None,
        };
        self.names.iter().filter_map(values).collect()
    }

    /// The value at a cell and a time, of a program that reads nothing else but arrays.
    pub fn known_at(&self, program: &Program, cell: [usize; AXES], time: f64, scratch: &mut Vec<f64>) -> f64 {
        let leaf = |leaf| match leaf {
            Leaf::Site(axis) => cell[axis] as f64,
            Leaf::Array(n) => self.arrays.read[n as usize].0.at(cell),
            _ => time,
        };
        program.evaluate(scratch, leaf).next().unwrap_or(f64::NAN)
    }

    /// An array constant under an index for each of its dimensions.
    pub(super) fn array(&mut self, meaning: Meaning, indices: &[Index]) -> NodeId {
        let Meaning::Array(constant) = meaning else { return self.graph.constant(0.0) };
        let mut stride = 1;
        let mut walks = Vec::new();
        for &Index { axis, cell, offset } in indices.iter().rev() {
            let size = self.axes[axis].size;
            walks.push((Walk { axis, offset, size, boundary: self.axes[axis].boundary, stride }, cell));
            stride *= size;
        }
        self.walked(constant as usize, 0, walks)
    }

    /// `Leaf::Array(n)`, moved or fixed along one axis.
    pub(super) fn reindexed(&mut self, n: u32, index: Index) -> NodeId {
        let (Array { first, walks, .. }, constant) = &self.arrays.read[n as usize];
        let changed = |&walk: &Walk| match walk.axis == index.axis {
            true => (Walk { offset: walk.offset + index.offset, ..walk }, index.cell),
            false => (walk, None),
        };
        self.walked(*constant, *first, walks.iter().map(changed).collect())
    }

    /// Each walk comes with the cell at which it is fixed, if it is.
    fn walked(&mut self, constant: usize, mut first: usize, given: Vec<(Walk, Option<usize>)>) -> NodeId {
        let mut walks = Vec::new();
        for (walk, cell) in given {
            match cell.map(|cell| walk.boundary.fold(cell as i64 + i64::from(walk.offset), walk.size)) {
                None => walks.push(walk),
                Some(Some(index)) => first += index * walk.stride,
                Some(None) => return self.graph.constant(0.0),
            }
        }
        let Arrays { constants, read, known } = &mut self.arrays;
        let values = &constants[constant].0;
        if walks.is_empty() {
            return self.graph.constant(values[first]);
        }
        let n = *known.entry((constant, first, walks.clone())).or_insert_with(|| {
            read.push((Array { values: values.clone(), first, walks }, constant));
            read.len() as u32 - 1
        });
        self.graph.leaf(Leaf::Array(n))
    }
}
