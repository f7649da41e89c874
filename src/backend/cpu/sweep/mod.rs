//! The local score analysis.
//!
//! A reading waits for the one before it, but the tiles of a round wait for nothing. Where there
//! are enough of them, sixteen are batched, each in one lane of the vectors, so that every lane is
//! used and no sum crosses lanes. Any other tile goes alone, with its members across the lanes.

mod adjust;
mod assimilate;
mod batched;
mod flow;
mod report;
mod shared;
mod single;
mod steps;

use std::ops::Range;

use fearless_simd::Level;

use super::matrix::Matrix;
use super::simd::LANES;
use super::team::{Team, piece};
use crate::backend::Pending;
use crate::backend::adjustment::treatments;
use crate::backend::reference::Innovations;
use crate::backend::sweep::{Sweep, Swept};
use crate::error::Result;
use crate::model::Model;
use adjust::Adjuster;
pub use assimilate::Channel;
use batched::BatchedTiles;
use report::{Gram, Report};
use shared::Shared;
use single::SingleTile;
use steps::Steps;

/// Longer rows fill the lanes by themselves, and sixteen windows of them would crowd the cache.
const WIDEST_BATCHED: usize = 64;

/// A step of a batch costs as much as this many readings of a single tile.
const READINGS_IN_A_STEP: usize = 3;

/// What all the tiles of a sweep share.
struct Plan<'a> {
    level: Level,
    model: &'a Model,
    channels: &'a [Channel],
    /// For each channel that needs one in this sweep.
    adjusters: Vec<Option<&'a Adjuster>>,
    members_parameters: Vec<f64>,
    sweep: &'a Sweep<'a>,
    x: Shared<'a>,
    columns: usize,
    /// From one end of its reach to the other.
    taper: Vec<f32>,
    /// How far from its site a reading reads or moves a row.
    reach: usize,
    /// Whether a tile may touch any row.
    whole: bool,
    /// For each variable, and then for the end, how many fields come before it.
    fields_before: Vec<usize>,
}

pub fn sweep(team: &Team, model: &Model, channels: &[Channel], x: &mut Matrix, sweep: &Sweep) -> Result<Swept> {
    let readings = sweep.observed.readings;
    let columns = x.columns;
    let count = readings.len();
    let probes = columns - sweep.members;
    let mut innovations = Innovations::zeros(count);
    let mut gram = vec![0.0; probes * probes];

    let rounds = sweep.rounds(model)?;
    let treated = channels.iter().zip(&model.channels).zip(treatments(&model.channels, readings));
    let plan = Plan {
        level: team.level,
        model,
        channels,
        adjusters: treated.map(|((own, channel), treatment)| own.adjuster(team.level, channel, treatment)).collect(),
        members_parameters: sweep.parameters.iter().step_by(columns).copied().collect(),
        sweep,
        x: Shared::new(x, model.rows()),
        columns,
        taper: sweep.taper.iter().rev().chain(&sweep.taper[1..]).map(|&t| t as f32).collect(),
        reach: sweep.reach(model),
        // A reading that is anchored nowhere moves every row, so nothing can go beside it.
        whole: rounds.len() == 1 || readings.first().is_some_and(|first| sweep.moves_everything(model, first)),
        fields_before: std::iter::once(0)
            .chain(model.variables.iter().scan(0, |fields, v| {
                *fields += usize::from(v.is_field());
                Some(*fields)
            }))
            .collect(),
    };
    let work = if plan.whole { 0 } else { count / 2 * (40 + model.variables.len() * plan.taper.len() * columns / 16) };
    for round in rounds.iter() {
        let groups = plan.groups(round);
        let mut grams = vec![Gram::new(probes); groups.len()];
        let spans = groups.iter().map(|tiles| tiles[0].start..tiles[tiles.len() - 1].end);
        let report = Report::split(&mut innovations, spans.zip(&mut grams));
        team.each(
            work,
            groups.iter().zip(report),
            || (None, None),
            |(batched, single), (tiles, mut report)| {
                if plan.is_batched(tiles) {
                    batched.get_or_insert_with(|| BatchedTiles::new(&plan)).sweep(tiles, &mut report);
                } else {
                    let single = single.get_or_insert_with(|| SingleTile::new(&plan));
                    tiles.iter().for_each(|tile| single.sweep(tile.clone(), &mut report));
                }
            },
        );
        grams.iter().for_each(|part| part.add_to(&mut gram));
    }
    Ok(Swept { evidence: innovations.evidence(model, readings), gram: Pending::ready(gram) })
}

impl Plan<'_> {
    /// Where a variable starts in a window of `count` sites, which has one row for a scalar.
    #[inline(always)]
    fn first_row(&self, variable: usize, count: usize) -> usize {
        variable + self.fields_before[variable] * (count - 1)
    }

    fn window_rows(&self, count: usize) -> usize {
        self.first_row(self.model.variables.len(), count)
    }

    /// From a tile's first reading to its last.
    fn sites(&self, tile: &Range<usize>) -> Range<usize> {
        let readings = &self.sweep.observed.readings[tile.clone()];
        readings[0].site as usize..readings[readings.len() - 1].site as usize + 1
    }

    /// The first site that a tile touches, and how many it touches from there round the ring.
    fn window(&self, tile: &Range<usize>) -> (usize, usize) {
        let sites = self.sites(tile);
        let all = self.model.sites;
        if self.whole { (0, all) } else { ((sites.start + all - self.reach) % all, sites.len() + 2 * self.reach) }
    }

    /// Whether a tile's rows are short, and lie as they do round any other site.
    fn fits_a_lane(&self, tile: &Range<usize>) -> bool {
        let sites = self.sites(tile);
        let inside = sites.start >= self.reach && sites.end + self.reach <= self.model.sites;
        !self.whole && self.columns <= WIDEST_BATCHED && (inside || self.model.is_periodic())
    }

    /// The pieces of work in a round: like shares of the tiles that fit a lane, and the others singly.
    fn groups<'r>(&self, round: &'r [Range<usize>]) -> Vec<&'r [Range<usize>]> {
        let start = round.iter().position(|tile| self.fits_a_lane(tile)).unwrap_or(round.len());
        let end = round.iter().rposition(|tile| self.fits_a_lane(tile)).map_or(start, |last| last + 1);
        let inside = &round[start..end];
        let pieces = (end - start).div_ceil(LANES);
        let shares = (0..pieces).map(|n| &inside[piece(inside.len(), pieces, n)]);
        round[..start].chunks(1).chain(shares).chain(round[end..].chunks(1)).collect()
    }

    fn is_batched(&self, tiles: &[Range<usize>]) -> bool {
        let most = tiles.iter().map(Range::len).sum::<usize>() / READINGS_IN_A_STEP;
        // Tiles that are well filled save the counting.
        let bound = tiles.iter().map(|tile| self.sites(tile).len().max(tile.len())).max().unwrap_or(0);
        let steps = || Steps::new(self.sweep.observed.readings, tiles).count();
        tiles.len() >= READINGS_IN_A_STEP && (2 * bound <= most || steps() <= most)
    }
}
