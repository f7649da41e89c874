//! The arguments of the local score analysis, and the order in which every backend takes readings.

use std::ops::Range;
use std::sync::Arc;

use super::Pending;
use super::evidence::Evidence;
use super::grid::{Grid, Partition};
use super::kernels::Observed;
use crate::error::Result;
use crate::model::{Anchor, Channel, Model, Reading};

/// Midpoint steps of the probability flow.
pub const FLOW_STEPS: usize = 2;

/// Gauss-Newton steps towards a posterior's mode, and the longest of them in prior sds.
pub const MODE_STEPS: usize = 2;
pub const MODE_STRIDE: f64 = 2.0;

/// The fewest sites in a tile.
const TILE_SITES: usize = 64;

#[derive(Clone, Copy)]
pub struct Sweep<'a> {
    pub observed: Observed<'a>,
    pub members: usize,
    /// For each column, as operators read them. A likelihood's scale and shape read the first column's.
    pub parameters: &'a [f64],
    /// The taper at distance 0, 1, 2 and so on; 0 beyond its end. On a ring it is short enough
    /// that no site is reached from both sides.
    pub taper: &'a [f64],
    /// Whether every reading moves the scalars, and one that is anchored nowhere every row. If not,
    /// no reading moves them, and that one is like any other at site 0.
    pub moves_scalars: bool,
}

/// The readings' innovations ν, each given the readings taken before it.
pub struct Swept {
    pub evidence: Evidence,
    /// Q×Q, for Q probes: the sum over readings of r·rᵀ, where r holds ν and then how far each
    /// probe but the first shifts the prediction, all over the predicted sd.
    pub gram: Pending<Vec<f64>>,
}

/// Which correlations `Backend::lags` averages: those within each field between the sites
/// 0, `stride`, 2·`stride`… and the sites 1 to `count` further on. A pair counts if both exist
/// and have spread; a distance with no pair gives 0.
#[derive(Clone, Copy, Debug)]
pub struct Lags {
    pub members: usize,
    pub count: usize,
    pub stride: usize,
}

impl Sweep<'_> {
    /// How far from its site a reading reads or moves a row.
    pub fn reach(&self, model: &Model) -> usize {
        let operators = model.channels.iter().flat_map(Channel::programs).map(|program| program.reach(0));
        operators.fold(self.taper.len() - 1, |reach, (left, right)| reach.max(left).max(right))
    }

    /// Whether a reading moves every row, without a taper.
    pub fn moves_everything(&self, model: &Model, reading: &Reading) -> bool {
        self.moves_scalars && model.channels[reading.channel as usize].anchor == Anchor::Nowhere
    }

    /// The tiles. A model cannot be split if every reading moves its scalars.
    pub fn tiles(&self, model: &Model) -> Partition {
        let grid = Grid::of(model);
        if self.moves_scalars && model.variables.iter().any(|v| !v.is_field()) {
            return Partition::new(grid, []);
        }
        tiles(model, self.reach(model))
    }

    /// The readings, as ranges of positions, in a round of tiles for each colour. Rounds run one
    /// after another. A tile's readings run in order, and touch no row that another tile of its
    /// round touches.
    pub fn rounds(&self, model: &Model) -> Result<Arc<Rounds>> {
        let readings = self.observed.readings;
        let tiles = self.tiles(model);
        readings.layout().get(tiles.pieces() as u64, || {
            let mut rounds = vec![Vec::new(); tiles.colours()];
            let mut start = 0;
            while let Some(first) = readings.get(start) {
                let tile = tiles.owner(first.site as usize);
                let [span, ..] = tiles.piece(tile);
                let inside = |reading: &&Reading| (reading.site as usize) < span.own.end;
                let end = start + readings[start..].iter().take_while(inside).count();
                rounds[tiles.colour(tile)].push(start..end);
                start = end;
            }
            Ok(rounds)
        })
    }
}

/// The tiles for readings that read and move rows up to `reach` sites away.
pub fn tiles(model: &Model, reach: usize) -> Partition {
    Partition::coloured(Grid::of(model), reach, TILE_SITES)
}

pub type Rounds = Vec<Vec<Range<usize>>>;
