//! A grid with ghost cells round it, as a flat array in which each neighbour is a constant offset.
//!
//! An array has `width` values for each cell. Every variable fills the whole grid: it is repeated along
//! the axes that it lacks.

use std::ops::Range;

use super::super::super::simd::padded;
use super::super::tile::repeat;
use crate::model::{AXES, Boundary, Model, Shape, Sum};

type Boundaries = [Option<Boundary>; AXES];

pub struct Padded {
    /// With the ghost cells.
    pub cells: usize,
    shape: Shape,
    /// With them too, and with the idle cells that may follow a line.
    sides: [usize; AXES],
    /// The ghost cells before and after each axis.
    margins: [(usize, usize); AXES],
    strides: [usize; AXES],
    /// The last axis, along which a line's cells are consecutive.
    last: usize,
}

impl Padded {
    pub fn new(model: &Model) -> Self {
        let shape = model.shape();
        let margins = std::array::from_fn(|axis| {
            let reaches = model.forecast_programs().map(|program| program.reach(axis));
            reaches.fold((0, 0), |most, reach| (reach.0.max(most.0), reach.1.max(most.1)))
        });
        let last = model.axes.len().saturating_sub(1);
        let mut sides: [usize; AXES] = std::array::from_fn(|a| margins[a].0 + shape.0[a] + margins[a].1);
        // With lines of whole vectors, a load from the next line straddles no two lines of the cache.
        if last > 0 && padded(sides[last]) - sides[last] <= sides[last] / 8 {
            sides[last] = padded(sides[last]);
        }
        let [first, second, third] = sides;
        Self { cells: first * second * third, shape, sides, margins, strides: [second * third, third, 1], last }
    }

    fn position(&self, cell: [usize; AXES]) -> usize {
        (0..AXES).map(|a| (self.margins[a].0 + cell[a]) * self.strides[a]).sum()
    }

    /// From a cell to its neighbour.
    pub fn distance(&self, offset: [i32; AXES]) -> isize {
        (0..AXES).map(|a| offset[a] as isize * self.strides[a] as isize).sum()
    }

    /// From the grid's first cell to past its last. The ghosts between its lines are worked out too, and not used.
    pub fn inside(&self) -> Range<usize> {
        self.position([0; AXES])..self.position(self.shape.0.map(|size| size - 1)) + 1
    }

    /// The first cell of each line of a box that starts at the grid's.
    fn lines(&self, mut shape: Shape) -> impl Iterator<Item = [usize; AXES]> + use<> {
        shape.0[self.last] = 1;
        let [first, second, _] = shape.0;
        (0..first).flat_map(move |i| (0..second).map(move |j| [i, j, 0]))
    }

    /// A value for each cell. Ghosts get that of a cell beside them, which keeps their arithmetic ordinary.
    pub fn table<T>(&self, value: impl Fn([usize; AXES]) -> T) -> Vec<T> {
        let along =
            |a: usize| (0..self.sides[a]).map(move |n| n.saturating_sub(self.margins[a].0).min(self.shape.0[a] - 1));
        let lines = along(0).flat_map(|i| along(1).map(move |j| (i, j)));
        lines.flat_map(|(i, j)| along(2).map(move |k| [i, j, k])).map(value).collect()
    }

    /// Fills the grid from the values of a variable with this shape.
    pub fn load(&self, from: &[f32], shape: Shape, to: &mut [f32], width: usize) {
        let own = shape.0[self.last] * width;
        // Idle cells get ordinary values too.
        let length = self.sides[self.last] - self.margins[self.last].0;
        for cell in self.lines(self.shape) {
            let line = &mut to[self.position(cell) * width..][..length * width];
            line[..own].copy_from_slice(&from[shape.number(cell) * width..][..own]);
            repeat(line, own);
        }
    }

    pub fn store(&self, from: &[f32], shape: Shape, to: &mut [f32], width: usize) {
        let own = shape.0[self.last] * width;
        for (cell, line) in self.lines(shape).zip(to.chunks_exact_mut(own)) {
            line.copy_from_slice(&from[self.position(cell) * width..][..own]);
        }
    }

    /// The cells from one to the far end of the farthest slab of the first axis that it reads, at most.
    pub fn cells_in_reach(&self) -> usize {
        (self.margins[0].0.max(self.margins[0].1) + 1) * self.strides[0]
    }

    /// Fills the ghosts of the first axis, but for their own ghosts along the others.
    pub fn fill_ends(&self, values: &mut [f32], boundaries: Boundaries, width: usize) {
        self.fill_ghosts(0, &mut values[..self.cells * width], boundaries, width);
    }

    /// Fills the ghosts along the other axes, in the slabs that are read from some `positions` of an array.
    pub fn fill_sides(&self, values: &mut [f32], boundaries: Boundaries, width: usize, positions: &Range<usize>) {
        let slab = self.strides[0] * width;
        let first = (positions.start / slab).saturating_sub(self.margins[0].0) * slab;
        let end = (positions.end.div_ceil(slab) + self.margins[0].1) * slab;
        for axis in 1..AXES {
            self.fill_ghosts(axis, &mut values[first..end.min(self.cells * width)], boundaries, width);
        }
    }

    /// A later axis copies the ghosts of the earlier ones into the corners.
    fn fill_ghosts(&self, axis: usize, values: &mut [f32], boundaries: Boundaries, width: usize) {
        let (before, after) = self.margins[axis];
        let size = self.shape.0[axis];
        let block = self.strides[axis] * width;
        let boundary = boundaries[axis].unwrap_or(Boundary::Reflect);
        for ghost in (0..before).chain(before + size..before + size + after) {
            let source = boundary.fold(ghost as i64 - before as i64, size).map(|index| (before + index) * block);
            let lines = values.chunks_exact_mut(self.sides[axis] * block);
            match (source, block) {
                (Some(source), 1) => lines.for_each(|line| line[ghost] = line[source]),
                (Some(source), _) => lines.for_each(|line| line.copy_within(source..source + block, ghost * block)),
                (None, _) => lines.for_each(|line| line[ghost * block..][..block].fill(0.0)),
            }
        }
    }

    /// Adds up a sum's terms, into the values of a variable on its axes. The totals are kept in f64.
    pub fn add_up(&self, terms: &[f32], sum: &Sum, totals: &mut Vec<f64>, width: usize) {
        let shape = self.shape.only(sum.axes);
        let own = shape.0[self.last] * width;
        let step = self.strides[sum.axis] * width;
        totals.clear();
        totals.resize(shape.cells() * width, 0.0);
        for (cell, totals) in self.lines(shape).zip(totals.chunks_exact_mut(own)) {
            let terms =
                terms[self.position(cell) * width + sum.cells.start * step..].chunks(step).take(sum.cells.len());
            match totals {
                [total] => *total = terms.fold(0.0, |total, terms| total + f64::from(terms[0])),
                _ => {
                    terms.for_each(|terms| totals.iter_mut().zip(terms).for_each(|(total, &x)| *total += f64::from(x)))
                }
            }
        }
    }
}
