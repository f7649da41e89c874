//! A matrix from which threads copy windows of sites, and to which they return them.

use std::sync::Mutex;

use super::super::matrix::{Matrix, Rows};
use super::super::team::lock;
use super::Plan;

/// It is in blocks that threads take in turn, since two windows may end in one block.
pub struct Shared<'a> {
    height: usize,
    blocks: Vec<Mutex<Rows<'a>>>,
}

impl<'a> Shared<'a> {
    pub fn new(x: &'a mut Matrix, rows: usize) -> Self {
        let height = x.block_height();
        Self { height, blocks: x.rows_mut(0..rows).blocks(height).map(Mutex::new).collect() }
    }

    /// Visits each variable's rows at `count` sites from `first` on, round the ring. `visit` gets
    /// the variable, the position of some consecutive rows among those sites, and their values,
    /// which it may change if they go `back`. A scalar's row is at position 0, and goes back only
    /// if the sweep moves it.
    #[inline(always)]
    pub fn visit(
        &self,
        Plan { model, sweep, .. }: &Plan,
        (first, count): (usize, usize),
        back: bool,
        scratch: &mut Vec<f32>,
        mut visit: impl FnMut(usize, usize, &mut [f32]),
    ) {
        for (v, variable) in model.variables.iter().enumerate() {
            let (first, end) = match variable.is_field() {
                true => (first, first + count),
                false => (0, usize::from(!back || sweep.moves_scalars)),
            };
            let mut position = 0;
            for sites in [first..end.min(model.sites), 0..end.saturating_sub(model.sites)] {
                let mut row = variable.first_row + sites.start;
                let end = variable.first_row + sites.end;
                while row < end {
                    let mut block = lock(&self.blocks[row / self.height]);
                    let last = end.min(block.range.end);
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
