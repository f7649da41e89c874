//! How a buffer is cut into tiles, which stay in cache through many steps.
//!
//! A tile is a strip of sites by some columns. Where it has a neighbour it carries a halo, which
//! it recomputes and uses up as the stages go by. Where it has none, its margin holds ghost cells,
//! which are filled from the boundary condition before each stage.

use std::ops::Range;

use super::super::simd::LANES;
use super::stages::Stages;
use crate::geometry::regular::partition::{Halo, Partition, Span};
use crate::model::{Boundary, Model};

/// The values of all variables in a tile, of which each has up to four arrays and its noise. They
/// fit a second cache of 512 KiB.
const TILE_VALUES: usize = 20 << 10;

/// A strip has at least this many sites for each site of its halos.
const SITES_PER_HALO: usize = 8;

/// Longer runs take several passes over the buffer, to keep their halos within this.
const LONGEST_HALO: usize = 128;

#[derive(Clone, Copy)]
pub struct Tiling {
    pub strips: usize,
    /// The columns in a tile. The last may have fewer in use.
    pub width: usize,
    /// The most sites in a tile, with its margins.
    pub height: usize,
    partition: Partition,
    reach: (usize, usize),
}

pub struct Strip {
    /// The sites whose results are kept.
    pub own: Range<usize>,
    /// The sites before and after them.
    pub margins: (usize, usize),
    /// Whether each margin is of ghost cells.
    pub ghosts: (bool, bool),
    /// The sites in the margins that are not.
    halos: [Range<usize>; 2],
}

impl Tiling {
    /// For `steps` steps in one pass.
    pub fn new(model: &Model, stages: &Stages, steps: u32, columns: usize) -> Self {
        let sites = model.sites;
        let reach = stages.reach;
        let periodic = model.is_periodic();
        let count = steps.max(1) as usize * stages.times.len();
        let halo = (count * reach.0, count * reach.1);
        let budget = TILE_VALUES / model.variables.len().max(1);
        let shortest = (SITES_PER_HALO * (halo.0 + halo.1)).max(64);
        // A halo cannot cross the ends for some fields and stop there for others.
        let mixed = !periodic && model.variables.iter().any(|v| v.boundaries[0] == Some(Boundary::Periodic));
        let shortest = if mixed || sites < 2 * shortest { sites } else { shortest };

        // Whole rows if they are short, or else whole vectors. A very long strip gets fewer.
        let widest = (budget / shortest).clamp(2 * LANES, 32 * LANES).min((budget << 7) / shortest).max(1);
        let even = columns.div_ceil(columns.div_ceil(widest));
        let width = if even < columns && widest >= LANES { even.next_multiple_of(LANES) } else { even };
        let strips = (sites / shortest.max(budget / width)).max(1);
        let margins = if strips == 1 { reach } else { halo };
        let partition = Partition::new(model.line(), [(strips, Halo { before: halo.0, after: halo.1 })]);
        Self { strips, width, height: sites.div_ceil(strips) + margins.0 + margins.1, partition, reach }
    }

    /// The steps to take in each pass over a buffer.
    pub fn steps_in_a_pass(model: &Model, stages: &Stages, steps: u32, columns: usize) -> u32 {
        let most =
            LONGEST_HALO.checked_div(stages.times.len() * (stages.reach.0 + stages.reach.1)).unwrap_or(usize::MAX);
        let even = (steps as usize).div_ceil((steps as usize).div_ceil(most.max(1)).max(1)) as u32;
        if Self::new(model, stages, even, columns).strips == 1 { steps } else { even }.max(1)
    }

    pub fn strip(&self, n: usize) -> Strip {
        let [Span { own, before, after }, ..] = self.partition.piece(n);
        let ghosts = (before.is_empty(), after.is_empty());
        let margins = (before.len().max(self.reach.0), after.len().max(self.reach.1));
        Strip { own, margins, ghosts, halos: [before, after] }
    }

    /// The columns of each tile of a strip.
    pub fn columns(&self, all: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let width = self.width;
        (0..all).step_by(width).map(move |first| first..all.min(first + width))
    }
}

impl Strip {
    pub fn height(&self) -> usize {
        self.margins.0 + self.own.len() + self.margins.1
    }

    /// The sites of the two halos, each with its first position in the tile.
    pub fn halos(&self) -> [(usize, Range<usize>); 2] {
        let [before, after] = self.halos.clone();
        [(0, before), (self.margins.0 + self.own.len(), after)]
    }

    /// Every site that is loaded, in runs.
    pub fn runs(&self) -> [(usize, Range<usize>); 3] {
        let [left, right] = self.halos();
        [left, (self.margins.0, self.own.clone()), right]
    }
}
