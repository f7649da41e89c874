//! The arguments of the local score analysis, and the order in which every backend takes readings.

use std::ops::Range;
use std::sync::Arc;

use super::Pending;
use super::evidence::Evidence;
use super::kernels::Observed;
use crate::error::Result;
use crate::geometry::regular::partition::Partition;
use crate::geometry::regular::taper::Taper;
use crate::model::{AXES, Anchor, Channel, Model, Reading};

/// Midpoint steps of the probability flow.
pub const FLOW_STEPS: usize = 2;

/// Gauss-Newton steps towards a posterior's mode, and the longest of them in prior sds.
pub const MODE_STEPS: usize = 2;
pub const MODE_STRIDE: f64 = 2.0;

/// The fewest cells along a tile's side, on one, two and three axes.
const TILE_SIDES: [usize; AXES] = [64, 16, 8];

/// The cells along a patch's side, on one, two and three axes. Readings that follow one another lie in one patch, so
/// that the rows near them stay in a cache or within a workgroup's reach.
pub const PATCH_SIDES: [usize; AXES] = [256, 64, 16];

/// The tiles along the first axis in a section: on one axis, and on several.
const SECTION_TILES: [usize; 2] = [32, 2];

#[derive(Clone, Copy)]
pub struct Sweep<'a> {
    pub observed: Observed<'a>,
    pub members: usize,
    /// For each column, as operators read them. A likelihood's scale and shape read the first column's.
    pub parameters: &'a [f64],
    pub taper: &'a Taper,
    /// Whether every reading moves the scalars, and one that is anchored nowhere every row. If not,
    /// no reading moves them, and that one is like any other at site 0.
    pub moves_scalars: bool,
}

/// Some of a sweep's tiles: every other one along the first axis of the whole grid, within a range.
///
/// The even ones all come before the odd ones, and neither kind touches another of its kind. So
/// ranks can take one stage each, side by side.
#[derive(Clone, Debug, Hash)]
pub struct Stage(pub Range<usize>);

impl Stage {
    fn has(&self, index: usize) -> bool {
        self.0.contains(&index) && (index - self.0.start).is_multiple_of(2)
    }
}

/// The tiles along the first axis in *sections*, of an even number each unless there is one tile.
/// A backend may work on a section's tiles together, so a stage takes whole sections.
pub struct Sections {
    tiles: usize,
    count: usize,
}

impl Sections {
    pub fn of(model: &Model, tiles: &Partition) -> Self {
        let tiles = tiles.counts()[0];
        Self { tiles, count: tiles.div_ceil(SECTION_TILES[usize::from(model.axes.len() > 1)]) }
    }

    pub fn tiles(&self, section: usize) -> Range<usize> {
        let start = |n: usize| (2 * (n * self.tiles.div_ceil(2)).div_ceil(self.count)).min(self.tiles);
        start(section)..start(section + 1)
    }

    pub fn of_tile(&self, index: usize) -> usize {
        index / 2 * self.count / self.tiles.div_ceil(2)
    }
}

/// The readings' innovations ν, each given the readings taken before it.
pub struct Swept {
    pub evidence: Evidence,
    /// Q×Q, for Q probes: the sum over readings of r·rᵀ, where r holds ν and then how far each
    /// probe but the first shifts the prediction, all over the predicted sd.
    pub gram: Pending<Vec<f64>>,
}

/// Which correlations `Backend::lags` averages: those within each field between its cells
/// 0, `stride`, 2·`stride`… and the cells 1 to `count` further along an axis. A pair counts if both
/// exist and have spread; a distance with no pair gives 0.
#[derive(Clone, Copy, Debug)]
pub struct Lags {
    pub members: usize,
    pub axis: usize,
    pub count: usize,
    pub stride: usize,
}

/// The order of a sweep: a round of tiles for each colour. Rounds run one after another. A tile's
/// readings run in order, and touch no row that another tile of its round touches.
pub struct Rounds {
    /// The readings' positions, tile by tile. `None` if they already are in that order.
    pub order: Option<Arc<[u32]>>,
    /// Each round's tiles, as ranges of that order.
    pub tiles: Vec<Vec<Range<usize>>>,
}

impl Rounds {
    /// The position of the nth reading in the order.
    pub fn position(&self, n: usize) -> usize {
        self.order.as_ref().map_or(n, |order| order[n] as usize)
    }

    /// The places in the order of all the readings that are taken.
    pub fn taken(&self) -> impl Iterator<Item = usize> {
        self.tiles.iter().flatten().cloned().flatten()
    }
}

impl Sweep<'_> {
    /// How far from its site a reading reads or moves a row, along each axis.
    pub fn reach(&self, model: &Model) -> [usize; AXES] {
        let read = self.observed.readings.reach(model);
        let between = usize::from(self.observed.readings.lie_between());
        std::array::from_fn(|a| read[a].max(self.taper.reach()[a] + between))
    }

    /// Whether a reading moves every row, without a taper.
    pub fn moves_everything(&self, model: &Model, reading: &Reading) -> bool {
        self.moves_scalars && model.channels[reading.channel as usize].anchor == Anchor::Nowhere
    }

    /// For each channel, the axes along which its readings are tapered.
    pub fn located(&self, model: &Model) -> Vec<[bool; AXES]> {
        let is_at_site_0 = |channel: &Channel| channel.anchor == Anchor::Nowhere && !self.moves_scalars;
        model.channels.iter().map(|c| if is_at_site_0(c) { [true; AXES] } else { model.located(c) }).collect()
    }

    /// The tiles of the whole grid. There is one if every reading moves the scalars.
    pub fn tiles(&self, model: &Model) -> Partition {
        let model = model.whole();
        if self.moves_scalars && model.variables.iter().any(|v| !v.is_field()) {
            return Partition::new(model.grid(), []);
        }
        tiles(model, self.reach(model))
    }

    /// Of a stage, or else of all the tiles.
    pub fn rounds(&self, model: &Model, stage: Option<&Stage>) -> Result<Arc<Rounds>> {
        let readings = self.observed.readings;
        let tiles = self.tiles(model);
        let places = readings.places();
        let owner = |reading: &Reading| tiles.owner(model.whole_site(reading.site as usize));
        let key = tiles.counts().iter().fold(0_u64, |key, &count| key.rotate_left(21) ^ count as u64);
        let all = readings.layout().get(key, || {
            let order = readings.order_by(model, |reading| (owner(reading), turn(model, reading)));
            let mut rounds = Rounds { order: order.map(Arc::from), tiles: vec![Vec::new(); tiles.colours()] };
            let mut start = 0;
            while start < readings.len() {
                let first = &places.blank(rounds.position(start));
                let tile = owner(first);
                let end = start
                    + match &rounds.order {
                        Some(order) => order[start..].partition_point(|&n| owner(&places.blank(n as usize)) == tile),
                        None => {
                            let site = first.site as usize;
                            let end = site + tiles.piece(tile)[0].own.end - model.whole_site(site);
                            (start..places.len()).take_while(|&n| (places.blank(n).site as usize) < end).count()
                        }
                    };
                rounds.tiles[tiles.colour(tile)].push(start..end);
                start = end;
            }
            Ok(rounds)
        })?;
        let Some(stage) = stage else { return Ok(all) };
        let across = tiles.pieces() / tiles.counts()[0];
        let is_taken = |tile: &&Range<usize>| stage.has(owner(&places.blank(all.position(tile.start))) / across);
        let taken = all.tiles.iter().map(|round| round.iter().filter(is_taken).cloned().collect());
        Ok(Arc::new(Rounds { order: all.order.clone(), tiles: taken.collect() }))
    }
}

/// A reading's turn within its tile: patch by patch, and in each from coarse to fine.
///
/// Tapered updates do not commute. Taken in a row, each reading would meet the errors of all its neighbours on one
/// side, and they would pile up. A place on Morton's curve with its bits reversed falls into the widest gap so far.
fn turn(model: &Model, reading: &Reading) -> ([usize; AXES], u32) {
    let side = PATCH_SIDES[model.axes.len().max(1) - 1];
    let cell = model.whole_cell(model.shape().cell(reading.site as usize));
    let bits = (0..side.ilog2()).flat_map(|bit| cell.map(|index| index as u32 >> bit & 1));
    (cell.map(|index| index / side), bits.fold(0, |key, bit| key << 1 | bit))
}

/// The tiles for readings that read and move rows up to `reach` cells away. An axis is cut only if
/// every field lies on it, and every reading of a field is located along it.
pub fn tiles(model: &Model, reach: [usize; AXES]) -> Partition {
    let of_fields = model.channels.iter().filter(|channel| channel.anchor != Anchor::Nowhere);
    let both = |a: [bool; AXES], b: [bool; AXES]| std::array::from_fn(|n| a[n] && b[n]);
    let cut = of_fields.map(|channel| model.located(channel)).fold(model.common_axes(), both);
    tiles_along(model, cut, reach)
}

/// The same, if these axes may be cut.
pub fn tiles_along(model: &Model, cut: [bool; AXES], reach: [usize; AXES]) -> Partition {
    let side = TILE_SIDES[model.axes.len().max(1) - 1];
    Partition::coloured(model.grid(), std::array::from_fn(|a| cut[a].then_some(reach[a])), side)
}
