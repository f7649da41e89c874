//! A grid in small boxes, over which the innovations are summed.

use super::axes::{AXES, Shape};
use super::partition::Grid;

/// Cells along a block's side.
pub const BLOCK: usize = 8;

/// The last along each axis takes what is left over.
#[derive(Clone, Copy)]
pub struct Blocks {
    grid: Shape,
    pub counts: Shape,
    /// Whether the first and the last are neighbours.
    pub wraps: [bool; AXES],
}

impl Blocks {
    /// Only some axes are `cut`.
    pub fn new(grid: Grid, cut: [bool; AXES]) -> Self {
        let counts = Shape(grid.axes.map(|axis| (axis.size / BLOCK).max(1))).only(cut);
        Self { grid: grid.shape(), counts, wraps: std::array::from_fn(|a| grid.axes[a].periodic && counts.0[a] > 2) }
    }

    pub fn count(&self) -> usize {
        self.counts.cells()
    }

    #[inline]
    pub fn of_cell(&self, cell: [usize; AXES]) -> usize {
        self.counts.number(std::array::from_fn(|a| (cell[a] / BLOCK).min(self.counts.0[a] - 1)))
    }

    #[inline]
    pub fn of_site(&self, site: u32) -> usize {
        match self.grid.0 {
            [_, 1, 1] => (site as usize / BLOCK).min(self.counts.0[0] - 1),
            _ => self.of_cell(self.grid.cell(site as usize)),
        }
    }
}
