//! The arguments of the local score analysis, and the order in which every backend takes readings.

use std::ops::Range;

use super::kernels::Observed;
use crate::model::{Model, Reading};

/// Midpoint steps of the probability flow.
pub const FLOW_STEPS: usize = 2;

/// Gauss-Newton steps towards a posterior's mode, and the longest of them in prior sds.
pub const MODE_STEPS: usize = 2;
pub const MODE_STRIDE: f64 = 2.0;

/// The fewest sites in a tile.
const TILE_SITES: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Sweep<'a> {
    pub observed: Observed<'a>,
    pub members: usize,
    /// For each column, as operators read them.
    pub parameters: &'a [f64],
    /// The taper at distance 0, 1, 2 and so on; 0 beyond its end. On a ring it is short enough
    /// that no site is reached from both sides.
    pub taper: &'a [f64],
}

/// What the readings said, each given those taken before it.
#[derive(Clone, Debug, Default)]
pub struct Swept {
    /// For each reading, its miss ν over its predicted sd.
    pub innovations: Vec<f32>,
    /// For each reading, that predicted sd.
    pub scales: Vec<f32>,
    /// Q×Q, for Q probes: the sum over readings of r·rᵀ, where r holds ν and then how far each
    /// probe but the first shifts the prediction, all over the predicted sd.
    pub gram: Vec<f64>,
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
        let operators = model.channels.iter().map(|c| c.operator.reach());
        operators.fold(self.taper.len() - 1, |reach, (left, right)| reach.max(left).max(right))
    }

    /// The readings, as ranges of positions, in rounds of tiles. Rounds run one after another.
    /// A tile's readings run in order, and touch no row that another tile of its round touches.
    pub fn rounds(&self, model: &Model) -> Vec<Vec<Range<usize>>> {
        let readings = self.observed.readings;
        // An even number of tiles, so that two colours do on a ring.
        let tiles = model.sites / TILE_SITES.max(2 * self.reach(model)) / 2 * 2;
        // Every reading moves the scalars, so a model with some cannot be split.
        if tiles < 4 || model.variables.iter().any(|v| !v.is_field()) {
            return vec![std::iter::once(0..readings.len()).collect()];
        }
        let tile_of = |r: &Reading| r.site as usize * tiles / model.sites;
        let mut rounds = vec![Vec::new(), Vec::new()];
        let mut start = 0;
        while let Some(first) = readings.get(start) {
            let tile = tile_of(first);
            let next_site = ((tile + 1) * model.sites).div_ceil(tiles);
            let inside = |r: &&Reading| (r.site as usize) < next_site;
            let near_end = start + 16 * readings[start..].iter().skip(16).step_by(16).take_while(inside).count();
            let end = near_end + readings[near_end..].iter().take_while(inside).count();
            rounds[tile % 2].push(start..end);
            start = end;
        }
        rounds
    }
}
