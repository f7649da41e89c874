//! A matrix from which threads copy windows of sites, and to which they return them.

use std::ops::Range;
use std::sync::Mutex;

use super::super::matrix::{CpuMatrix, Rows};
use super::super::workers::lock;
use super::Plan;
use super::region::{Region, lines, stepped};
use crate::model::Variable;

/// It is in blocks that threads take in turn, since two windows may end in one block.
pub struct Shared<'a> {
    height: usize,
    blocks: Vec<Mutex<Rows<'a>>>,
    /// [`CpuMatrix::layout`].
    layout: [usize; 2],
}

impl<'a> Shared<'a> {
    pub fn new(x: &'a mut CpuMatrix, rows: usize) -> Self {
        let height = x.block_height();
        let layout = x.layout();
        Self { height, blocks: x.rows_mut(0..rows).blocks(height).map(Mutex::new).collect(), layout }
    }

    /// Where some rows are in memory.
    pub fn addresses(&self, rows: Range<usize>) -> Range<usize> {
        let [first, stride] = self.layout;
        first + rows.start * stride..first + rows.end * stride
    }

    /// Visits each variable's rows in a region. `visit` gets the variable, the position of some
    /// consecutive rows among its cells there, and their values, which it may change if they go
    /// `back`. A scalar's row goes back only if the sweep moves it.
    #[inline(always)]
    pub fn visit(
        &self,
        Plan { model, sweep, .. }: &Plan,
        region: Region,
        back: bool,
        scratch: &mut Vec<f32>,
        mut visit: impl FnMut(usize, usize, &mut [f32]),
    ) {
        let is_visited = |v: &Variable| v.is_field() || !back || sweep.moves_scalars;
        for (v, variable) in model.variables.iter().enumerate().filter(|(_, v)| is_visited(v)) {
            let Region { mut first, shape } = region.on(variable.axes());
            let axis = variable.shape.fastest();
            let size = variable.shape.0[axis];
            let start = std::mem::take(&mut first[axis]);
            let end = start + shape.0[axis];
            let mut position = 0;
            for steps in lines(shape, axis) {
                let line = variable.first_row + stepped(variable.shape, first, steps);
                for cells in [start..end.min(size), 0..end.saturating_sub(size)] {
                    let mut row = line + cells.start;
                    while row < line + cells.end {
                        let mut block = lock(&self.blocks[row / self.height]);
                        let last = block.range.end.min(line + cells.end);
                        let mut part = block.part(row..last);
                        visit(v, position, part.open(scratch));
                        if back {
                            part.close(scratch);
                        }
                        position = position + last - row;
                        row = last;
                    }
                }
            }
        }
    }
}
