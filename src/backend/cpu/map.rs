//! A formula for each element of some vectors, in f64, a run of elements at a time.

use std::cell::RefCell;

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use super::simd::{prefetch, simd};
use super::workers::Workers;
use crate::backend::formula::{Map, Mapped, Operand, operand};
use crate::backend::{Pending, Vector};
use crate::geometry::regular::blocks::{BLOCK, Blocks};
use crate::model::program::{Binary, Node, Ternary, Unary};
use crate::model::{Model, Shape};
use crate::ranks::ExactSum;

/// The elements that go through each node together. All the nodes' runs fit the first cache.
const RUN: usize = 128;

/// The elements in a piece of work.
const PIECE: usize = 1 << 13;

const LANES: usize = 8;

/// No vector of it straddles two cache lines.
#[derive(Clone)]
#[repr(align(64))]
struct Run([f64; RUN]);

impl Run {
    #[inline(always)]
    fn get<S: Simd>(&self, s: S, vector: usize) -> f64x8<S> {
        f64x8::load_array_ref(s, &self.0.as_chunks::<LANES>().0[vector])
    }
}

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
    let mut vectors: Vec<Vec<f64>> = formula.stored().iter().map(|_| vec![0.0; total]).collect();
    let mut rests: Vec<&mut [f64]> = vectors.iter_mut().map(Vec::as_mut_slice).collect();
    let mut pieces = Vec::new();
    let mut first = 0;
    for (segment, &size) in map.segments.iter().enumerate() {
        for site in (0..size).step_by(PIECE) {
            let length = PIECE.min(size - site);
            let stored = rests.iter_mut().map(|rest| rest.split_off_mut(..length).unwrap_or_default()).collect();
            let sums = vec![ExactSum::default(); formula.summed().len()];
            pieces.push(Piece { segment, site, first, length, stored, sums });
            first += length;
        }
    }
    workers.each(
        total * formula.program.nodes.len() / 4,
        pieces.iter_mut(),
        || (),
        |(), piece| {
            RUNS.with_borrow_mut(|runs| {
                runs.resize(runs.len().max(formula.program.nodes.len()), Run([0.0; RUN]));
                simd!(workers.level, s => piece.evaluate(s, model, map, runs));
            });
        },
    );

    let mut sums = vec![ExactSum::default(); map.segments.len() * formula.summed().len()];
    for piece in pieces {
        ExactSum::merge_each(&mut sums[piece.segment * piece.sums.len()..], &piece.sums);
    }
    Mapped { vectors: vectors.into_iter().map(Vector::from).collect(), sums: Pending::ready(sums) }
}

impl Piece<'_> {
    #[inline(always)]
    fn evaluate<S: Simd>(&mut self, s: S, model: &Model, map: &Map, runs: &mut [Run]) {
        let mut blocks = None;
        for start in (0..self.length).step_by(RUN) {
            let length = RUN.min(self.length - start);
            for (n, &node) in map.formula.program.nodes.iter().enumerate() {
                let (done, rest) = runs.split_at_mut(n);
                let to = &mut rest[0].0[..length.next_multiple_of(LANES)];
                match node {
                    Node::Leaf(leaf) => match map.operands[operand(leaf)] {
                        Operand::Each(vector) => {
                            let values = &vector.host()[self.first + start..][..length];
                            prefetch(values, 2 * RUN as isize);
                            copy(values, to);
                        }
                        Operand::ByBlock(vector) => {
                            let blocks = blocks.get_or_insert_with(|| model.blocks());
                            let shape = model.variables[self.segment].shape;
                            by_block(blocks, vector.host(), shape, self.site + start, &mut to[..length]);
                        }
                        Operand::BySegment(values) if start == 0 => to.fill(values[self.segment]),
                        Operand::Same(value) if start == 0 => to.fill(value),
                        Operand::BySegment(_) | Operand::Same(_) => {}
                    },
                    Node::Constant(value) if start == 0 => to.fill(value),
                    Node::Constant(_) => {}
                    _ => operate(s, node, done, to),
                }
            }
            for (to, &node) in self.stored.iter_mut().zip(map.formula.stored()) {
                copy(&runs[node as usize].0[..length], &mut to[start..]);
            }
            for (total, &node) in self.sums.iter_mut().zip(map.formula.summed()) {
                total.add_all(&runs[node as usize].0[..length]);
            }
        }
    }
}

/// To the start of `to`. A whole run needs no call.
#[inline(always)]
fn copy(from: &[f64], to: &mut [f64]) {
    let ((whole, rest), (to_whole, to_rest)) = (from.as_chunks::<LANES>(), to[..from.len()].as_chunks_mut::<LANES>());
    to_whole.iter_mut().zip(whole).take(RUN / LANES).for_each(|(to, from)| *to = *from);
    if !rest.is_empty() {
        to_rest.copy_from_slice(rest);
    }
}

/// Works out a node from those that are `done`. Each of the usual operations has a loop of its own, in vectors.
#[inline(always)]
fn operate<S: Simd>(s: S, node: Node, done: &[Run], to: &mut [f64]) {
    macro_rules! each {
        ($($name:ident),* => $value:expr) => {{
            $(let $name = &done[$name as usize];)*
            for (vector, to) in (0..RUN / LANES).zip(to.as_chunks_mut::<LANES>().0) {
                $(let $name = $name.get(s, vector);)*
                $value.store_array(to);
            }
        }};
    }
    match node {
        Node::Leaf(_) | Node::Constant(_) => {}
        Node::Unary(Unary::Sqrt, a) => each!(a => a.sqrt()),
        Node::Unary(Unary::Abs, a) => each!(a => a.abs()),
        Node::Binary(Binary::Add, a, b) => each!(a, b => a + b),
        Node::Binary(Binary::Sub, a, b) => each!(a, b => a - b),
        Node::Binary(Binary::Mul, a, b) => each!(a, b => a * b),
        Node::Binary(Binary::Div, a, b) => each!(a, b => a / b),
        Node::Binary(Binary::Min, a, b) => each!(a, b => a.simd_lt(b).select(a, b)),
        Node::Binary(Binary::Max, a, b) => each!(a, b => a.simd_gt(b).select(a, b)),
        Node::Ternary(Ternary::If, test, a, b) => each!(test, a, b => test.simd_gt(0.0).select(a, b)),
        _ => to.iter_mut().enumerate().for_each(|(n, to)| *to = node.value(|_| f64::NAN, |id| done[id as usize].0[n])),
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
