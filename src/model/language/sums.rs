//! `sum`, `mean` and fixed indices, as sums along one axis at a time.

use std::collections::HashMap;
use std::ops::Range;

use super::frame::{Binding, Frame};
use super::scope::{Scope, Use, Value};
use super::syntax::{self, Expression, LETTERS, Place};
use super::{MAX_SUM_DEPTH, Parsed, Span, refuse};
use crate::model::program::{Binary, Leaf, NodeId};
use crate::model::{AXES, Shape, Sum};

/// A [`Sum`] whose term is still in the scope's graph.
#[derive(Clone)]
pub(super) struct Summed {
    pub axis: usize,
    pub cells: Range<usize>,
    pub term: NodeId,
    pub axes: [bool; AXES],
    /// How far from its site the term reads a field.
    pub reach: i32,
    /// 1, and more if the term reads sums.
    depth: usize,
}

#[derive(Default)]
pub(super) struct Sums {
    pub all: Vec<Summed>,
    known: HashMap<(usize, Range<usize>, NodeId), u32>,
    /// The sums and arrays that channels read: the derived variables.
    pub derived: Vec<Leaf>,
}

impl Scope {
    /// [`Model::sums`](crate::model::Model::sums). Those that `roots` do not need are left empty.
    pub fn sums(&mut self, roots: impl IntoIterator<Item = NodeId>) -> Vec<Sum> {
        let mut sums = vec![Sum::default(); self.sums.all.len()];
        let mut pending: Vec<Leaf> = self.graph.verbatim(&Vec::from_iter(roots)).leaves().collect();
        pending.extend(&self.sums.derived);
        while let Some(leaf) = pending.pop() {
            if let Leaf::Sum(n) = leaf
                && sums[n as usize].cells.is_empty()
            {
                let Summed { axis, cells, term, axes, .. } = self.sums.all[n as usize].clone();
                let term = self.graph.program(&[term]);
                pending.extend(term.leaves());
                sums[n as usize] = Sum { axis, cells, term, axes };
            }
        }
        sums
    }

    /// `sum(term)` or `mean(term)`, within the expression `value`.
    pub(super) fn sum(
        &mut self,
        term: &Expression,
        mean: bool,
        along: Option<usize>,
        outer: &Frame,
        span: &Span,
        value: &mut Value,
    ) -> Parsed<NodeId> {
        let (total, count) = match (along, self.summed_vector(term, along)) {
            (_, Some(size)) => (self.over_vector(term, along, size, outer)?, size as usize),
            (None, _) => self.total(term, span)?,
            (Some(letter), _) => self.along(term, letter, outer, span)?,
        };
        total.uses.keys().for_each(|&kind| value.note(kind, span));
        Ok(if mean { self.graph.with(Binary::Div, total.node, count as f64) } else { total.node })
    }

    /// The sum over every axis that a term varies along, and the number of cells.
    fn total(&mut self, term: &Expression, span: &Span) -> Parsed<(Value, usize)> {
        let frame = self.frame(term, Frame::default(), &[])?;
        let mut total = self.lower(term, &frame, Place::Total)?;
        self.place_draws(&mut total, &[]);
        let axes = total.axes();
        if !axes.contains(&true) {
            return refuse(span, "this is the same in every cell; a sum or a mean takes a field, as in `sum(u[i])`");
        }
        for axis in (0..AXES).rev().filter(|&axis| axes[axis]) {
            self.add_up(&mut total, axis, 0..self.axes[axis].size, span)?;
        }
        Ok((total, Shape::of(&self.axes).only(axes).cells()))
    }

    /// The sum over one letter, and the number of cells.
    fn along(&mut self, term: &Expression, letter: usize, outer: &Frame, span: &Span) -> Parsed<(Value, usize)> {
        let seen = self.sightings(term).into_iter().find(|seen| seen.letter == letter).map(|seen| seen.axis);
        let axis = seen.or(outer.binding(letter).map(Binding::axis));
        let Some(axis) = axis.filter(|_| self.letter(LETTERS[letter], Place::Index).is_some()) else {
            return refuse(span, format!("`{}` is the index of no field here", LETTERS[letter]));
        };
        let size = self.axes[axis].size;
        let others = outer.with(letter, None);
        let is_read = |&other: &usize| syntax::names(term).iter().any(|(name, _)| *name == LETTERS[other]);
        if others.letter(axis).filter(is_read).is_none() {
            let frame = others.letter(axis).map_or(others, |unread| others.with(unread, None));
            let mut total = self.lower(term, &frame.with(letter, Some(Binding::Axis(axis))), Place::Plain)?;
            self.place_draws(&mut total, &[axis]);
            self.add_up(&mut total, axis, 0..size, span)?;
            return Ok((total, size));
        }
        // Two letters on one axis, as in a matrix times a vector: the terms are written out.
        let mut total = Value { node: self.graph.constant(0.0), ..Value::default() };
        for cell in 0..size {
            let mut one = self.lower(term, &others.with(letter, Some(Binding::Cell(axis, cell))), Place::Plain)?;
            self.place_draws(&mut one, &[]);
            total.node = self.graph.binary(Binary::Add, total.node, one.node);
            total.uses.extend(one.uses);
            self.graph.spend(term.len());
        }
        Ok((total, size))
    }

    /// Replaces a value with its sum over some cells of an axis.
    pub(super) fn add_up(&mut self, value: &mut Value, axis: usize, cells: Range<usize>, span: &Span) -> Parsed<()> {
        value.uses.remove(&Use::Axis(axis));
        let leaves: Vec<Leaf> = self.graph.verbatim(&[value.node]).leaves().collect();
        if leaves.iter().all(|&leaf| !self.varies(leaf, axis)) {
            value.node = self.graph.with(Binary::Mul, value.node, cells.len() as f64);
        } else if leaves.iter().all(|leaf| matches!(leaf, Leaf::Site(_) | Leaf::Array(_))) {
            value.node = self.known_sum(value, axis, cells, span)?;
        } else {
            let depth = |leaf: &Leaf| if let &Leaf::Sum(n) = leaf { self.sums.all[n as usize].depth } else { 0 };
            let depth = 1 + leaves.iter().map(depth).max().unwrap_or(0);
            if depth > MAX_SUM_DEPTH {
                return refuse(span, format!("sums and fixed indices are nested over {MAX_SUM_DEPTH} deep here"));
            }
            value.node = self.intern(Summed { axis, cells, term: value.node, axes: value.axes(), reach: 0, depth });
            value.note(Use::Sum, span);
        }
        Ok(())
    }

    pub(super) fn varies(&self, leaf: Leaf, axis: usize) -> bool {
        match leaf {
            Leaf::Site(own) => own == axis,
            Leaf::State(tap) => self.boundaries.get(tap.variable as usize).is_some_and(|own| own[axis].is_some()),
            Leaf::Draw(n) => self.cell_draws.get(&n).is_some_and(|draw| draw.axes[axis]),
            Leaf::Array(n) => self.arrays.varies(n, axis),
            Leaf::Sum(n) => self.sums.all[n as usize].axes[axis],
            Leaf::Time | Leaf::Parameter(_) | Leaf::Input(_) | Leaf::Reading => false,
        }
    }

    /// A sum of what is known beforehand is worked out now, into an array or a number.
    fn known_sum(&mut self, value: &Value, axis: usize, cells: Range<usize>, span: &Span) -> Parsed<NodeId> {
        let term = self.graph.verbatim(&[value.node]);
        let axes = value.axes();
        let shape = Shape::of(&self.axes).only(axes);
        let mut scratch = Vec::new();
        let mut totals = vec![0.0; shape.cells()];
        for (n, total) in totals.iter_mut().enumerate() {
            let mut cell = shape.cell(n);
            for index in cells.clone() {
                cell[axis] = index;
                *total += self.known_at(&term, cell, 0.0, &mut scratch);
            }
        }
        if !totals.iter().all(|total| total.is_finite()) {
            return refuse(span, "this is not a finite number");
        }
        let array = self.add_array(totals.into(), (0..AXES).filter(|&axis| axes[axis]).collect());
        Ok(self.array(array, &self.in_place(array)))
    }

    fn intern(&mut self, mut sum: Summed) -> NodeId {
        sum.reach = self.reach(sum.term);
        let Sums { all, known, .. } = &mut self.sums;
        let n = *known.entry((sum.axis, sum.cells.clone(), sum.term)).or_insert_with(|| {
            all.push(sum);
            all.len() as u32 - 1
        });
        self.graph.leaf(Leaf::Sum(n))
    }

    /// Sum `n` with its term changed, if it varies along the axis.
    pub(super) fn within_sum(
        &mut self,
        n: u32,
        axis: usize,
        change: impl FnOnce(&mut Self, NodeId) -> NodeId,
    ) -> Option<NodeId> {
        let sum = Some(self.sums.all[n as usize].clone()).filter(|sum| sum.axes[axis])?;
        let term = change(self, sum.term);
        Some(self.intern(Summed { term, ..sum }))
    }
}
