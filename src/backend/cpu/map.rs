//! A formula for each element of some vectors, in f64, a run of elements at a time.

use std::cell::RefCell;
use std::ops::Range;

use super::simd::simd;
use super::workers::Workers;
use crate::backend::evidence::{BLOCK, Blocks};
use crate::backend::formula::{Map, Mapped, Node, Operand, Operation};
use crate::backend::{Pending, Vector};
use crate::model::{Model, Shape};
use crate::ranks::ExactSum;

/// The elements that go through each node together. All the nodes' runs fit the first cache.
const RUN: usize = 128;

/// The elements in a piece of work.
const PIECE: usize = 1 << 13;

type Run = [f64; RUN];

thread_local! {
    /// A run for each node. New ones would cost a small model as much as the formula.
    static RUNS: RefCell<Vec<Run>> = const { RefCell::new(Vec::new()) };
}

/// Consecutive elements of one segment.
struct Piece<'a> {
    segment: usize,
    /// The first one's position in the segment and in the vectors, and how many they are.
    site: usize,
    first: usize,
    length: usize,
    stored: Vec<&'a mut [f64]>,
    sums: Vec<ExactSum>,
}

pub fn map(workers: &Workers, model: &Model, map: &Map) -> Mapped {
    let formula = map.formula;
    let total: usize = map.segments.iter().sum();
    let mut vectors: Vec<Vec<f64>> = formula.stored.iter().map(|_| vec![0.0; total]).collect();
    let mut rests: Vec<&mut [f64]> = vectors.iter_mut().map(Vec::as_mut_slice).collect();
    let mut pieces = Vec::new();
    let mut first = 0;
    for (segment, &size) in map.segments.iter().enumerate() {
        for site in (0..size).step_by(PIECE) {
            let length = PIECE.min(size - site);
            let stored = rests.iter_mut().map(|rest| rest.split_off_mut(..length).unwrap_or_default()).collect();
            let sums = vec![ExactSum::default(); formula.summed.len()];
            pieces.push(Piece { segment, site, first, length, stored, sums });
            first += length;
        }
    }
    workers.each(
        total * formula.nodes.len() / 4,
        pieces.iter_mut(),
        || (),
        |(), piece| {
            RUNS.with_borrow_mut(|runs| {
                runs.resize(runs.len().max(formula.nodes.len()), [0.0; RUN]);
                simd!(workers.level, _s => piece.evaluate(model, map, runs));
            });
        },
    );

    let mut sums = vec![ExactSum::default(); map.segments.len() * formula.summed.len()];
    for piece in pieces {
        ExactSum::merge_each(&mut sums[piece.segment * piece.sums.len()..], &piece.sums);
    }
    Mapped { vectors: vectors.into_iter().map(Vector::from).collect(), sums: Pending::ready(sums) }
}

impl Piece<'_> {
    #[inline(always)]
    fn evaluate(&mut self, model: &Model, map: &Map, runs: &mut [Run]) {
        let mut blocks = None;
        for start in (0..self.length).step_by(RUN) {
            let length = RUN.min(self.length - start);
            let elements = self.first + start..self.first + start + length;
            for (n, &node) in map.formula.nodes.iter().enumerate() {
                let (done, rest) = runs.split_at_mut(n);
                let to = &mut rest[0][..length.next_multiple_of(BLOCK)];
                let values = |node: usize| self::values(map, done, node, elements.clone());
                match node {
                    Node::Operand(n) => match map.operands[n] {
                        Operand::ByBlock(vector) => {
                            let blocks = blocks.get_or_insert_with(|| Blocks::of(model));
                            let shape = model.variables[self.segment].shape;
                            by_block(blocks, vector.host(), shape, self.site + start, &mut to[..length]);
                        }
                        Operand::BySegment(values) if start == 0 => to.fill(values[self.segment]),
                        Operand::Same(value) if start == 0 => to.fill(value),
                        Operand::Each(_) | Operand::BySegment(_) | Operand::Same(_) => {}
                    },
                    Node::Constant(value) if start == 0 => to.fill(value),
                    Node::Constant(_) => {}
                    Node::Sqrt(a) => {
                        for (to, a) in to.iter_mut().zip(values(a)) {
                            *to = a.sqrt();
                        }
                    }
                    Node::Binary(operation, a, b) => binary(operation, values(a), values(b), to),
                    Node::Select(test, a, b) => select(values(test), values(a), values(b), to),
                }
            }
            for (to, &node) in self.stored.iter_mut().zip(&map.formula.stored) {
                to[start..start + length].copy_from_slice(&values(map, runs, node, elements.clone())[..length]);
            }
            for (total, &node) in self.sums.iter_mut().zip(&map.formula.summed) {
                total.add_all(&values(map, runs, node, elements.clone())[..length]);
            }
        }
    }
}

/// A node's values at some elements, and maybe more. A vector is read where it is.
#[inline(always)]
fn values<'a>(map: &Map<'a>, runs: &'a [Run], node: usize, elements: Range<usize>) -> &'a [f64] {
    match map.operands.get(node) {
        Some(Operand::Each(vector)) => &vector.host()[elements],
        _ => &runs[node],
    }
}

/// Gives a variable's cells from `first` on the values of their blocks, a line of the last axis at a time.
#[inline(always)]
fn by_block(blocks: &Blocks, values: &[f64], shape: Shape, mut first: usize, mut to: &mut [f64]) {
    let axis = shape.fastest();
    let last = blocks.counts.0[axis] - 1;
    while !to.is_empty() {
        let mut cell = shape.cell(first);
        let start = std::mem::take(&mut cell[axis]);
        let values = &values[blocks.of_cell(cell)..];
        let line = to.split_off_mut(..to.len().min(shape.0[axis] - start)).unwrap_or_default();
        first += line.len();
        let (head, rest) = line.split_at_mut((start.next_multiple_of(BLOCK) - start).min(line.len()));
        let (whole, tail) = rest.as_chunks_mut::<BLOCK>();
        let next = start.div_ceil(BLOCK);
        head.fill(values[(start / BLOCK).min(last)]);
        tail.fill(values[(next + whole.len()).min(last)]);
        whole.iter_mut().zip(next..).for_each(|(to, block)| *to = [values[block.min(last)]; BLOCK]);
    }
}

/// By bits, since a choice between two addresses would not be made in vectors.
#[inline(always)]
fn select(tests: &[f64], a: &[f64], b: &[f64], to: &mut [f64]) {
    for (((to, &test), a), b) in to.iter_mut().zip(tests).zip(a).zip(b) {
        let mask = u64::from(test > 0.0).wrapping_neg();
        *to = f64::from_bits(a.to_bits() & mask | b.to_bits() & !mask);
    }
}

/// Chooses the operation outside the loop, so that each has a loop of its own in vectors.
#[inline(always)]
fn binary(operation: Operation, a: &[f64], b: &[f64], to: &mut [f64]) {
    macro_rules! each {
        ($($name:ident),*) => {
            match operation {
                $(Operation::$name => for ((to, &a), &b) in to.iter_mut().zip(a).zip(b) {
                    *to = Operation::$name.apply(a, b);
                })*
            }
        };
    }
    each!(Add, Subtract, Multiply, Divide, Min, Max);
}
