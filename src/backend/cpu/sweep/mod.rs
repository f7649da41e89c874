//! The local score analysis.
//!
//! A reading waits for the one before it, but the tiles of a round wait for nothing. Where there
//! are enough of them, sixteen are batched, each in one lane of the vectors, so that every lane is
//! used and no sum crosses lanes. Any other tile goes alone, with its cells across the lanes,
//! unless it has one axis and long rows.

mod adjust;
mod ahead;
mod assimilate;
mod backlog;
mod batched;
mod blocks;
mod flow;
mod layer;
mod layers;
mod line;
mod patches;
mod queue;
mod region;
mod report;
mod shared;
mod single;
mod steps;

use std::borrow::Cow;
use std::ops::Range;

use fearless_simd::Level;

use super::matrix::CpuMatrix;
use super::workers::Workers;
use crate::backend::sweep::{Sections, Stage, Sweep};
use crate::backend::tally::Innovations;
use crate::error::Result;
use crate::geometry::regular::partition::{Grid, Partition};
use crate::model::likelihood::adjustment::treatments;
use crate::model::{AXES, Model, Reading};
use crate::ranks::ExactSum;
use adjust::Adjuster;
pub use assimilate::Channel;
use batched::BatchedTiles;
use region::Region;
use report::{Gram, Report};
use shared::Shared;
use single::SingleTile;
use steps::Steps;

/// Longer rows fill the lanes by themselves, and sixteen windows of them would crowd the cache.
const LONGEST_SHORT_ROW: usize = 64;

/// A step of a batch costs as much as this many readings of a single tile.
const READINGS_IN_A_STEP: usize = 3;

/// What all the tiles of a sweep share.
struct Plan<'a> {
    level: Level,
    workers: &'a Workers,
    model: &'a Model,
    channels: &'a [Channel],
    /// For each channel that needs one in this sweep.
    adjusters: Vec<Option<&'a Adjuster>>,
    members_parameters: Vec<f64>,
    sweep: &'a Sweep<'a>,
    x: Shared<'a>,
    columns: usize,
    grid: Grid,
    /// In the order of the tiles.
    readings: &'a [Reading],
    /// For each channel: see [`Sweep::located`].
    located: Vec<[bool; AXES]>,
    /// How far from its site a reading reads or moves a row.
    reach: [usize; AXES],
    /// Of the whole grid.
    tiles: Partition,
    /// Whether a tile may touch any row.
    whole: bool,
    /// For each variable, and then for the end, how many fields come before it.
    fields_before: Vec<usize>,
}

pub fn sweep(
    workers: &Workers,
    model: &Model,
    channels: &[Channel],
    x: &mut CpuMatrix,
    sweep: &Sweep,
    stage: Option<&Stage>,
    innovations: &mut Innovations,
) -> Result<Vec<ExactSum>> {
    let readings = sweep.observed.readings;
    let columns = x.columns;
    let count = readings.len();
    let probes = columns - sweep.members;
    let mut gram = vec![ExactSum::default(); probes * probes];

    let rounds = sweep.rounds(model, stage)?;
    let mut in_order = rounds.order.as_ref().map(|_| Innovations::zeros(count));
    let treated = channels.iter().zip(&model.channels).zip(treatments(&model.channels, readings.censored_channels()));
    let written = readings.written_out(workers);
    let ordered: Cow<[Reading]> = match &rounds.order {
        Some(order) => order.iter().map(|&n| written[n as usize]).collect(),
        None => Cow::Borrowed(written),
    };
    let plan = Plan {
        level: workers.level,
        workers,
        model,
        channels,
        adjusters: treated.map(|((own, channel), treatment)| own.adjuster(workers.level, channel, treatment)).collect(),
        members_parameters: sweep.parameters.iter().step_by(columns).copied().collect(),
        sweep,
        x: Shared::new(x, model.rows()),
        columns,
        grid: model.grid(),
        readings: &ordered,
        located: sweep.located(model),
        reach: sweep.reach(model),
        tiles: sweep.tiles(model),
        // A reading that is anchored nowhere moves every row, so nothing can go beside it.
        whole: rounds.tiles.len() == 1 || readings.first().is_some_and(|first| sweep.moves_everything(model, first)),
        fields_before: std::iter::once(0)
            .chain(model.variables.iter().scan(0, |fields, v| {
                *fields += usize::from(v.is_field());
                Some(*fields)
            }))
            .collect(),
    };
    let moved = model.variables.len() * sweep.taper.reach().iter().map(|reach| 2 * reach + 1).product::<usize>();
    let work = if plan.whole { 0 } else { count / rounds.tiles.len() * (40 + moved * columns / 16) };
    for round in &rounds.tiles {
        let groups = plan.groups(round);
        let mut grams = vec![Gram::new(probes); groups.len()];
        let spans = groups.iter().map(|tiles| tiles[0].start..tiles[tiles.len() - 1].end);
        let reports = Report::split(in_order.as_mut().unwrap_or(innovations), spans.zip(&mut grams));
        let mut jobs: Vec<_> = groups.iter().copied().zip(reports).collect();
        // A thread takes a few groups at a time, so that it knows what it will read next.
        let together = (groups.len() / (4 * workers.threads)).clamp(1, 16);
        workers.each(
            work,
            jobs.chunks_mut(together),
            || (None, None),
            |(batched, single), mut jobs| {
                while let Some((tiles, report)) = jobs.split_off_first_mut() {
                    if plan.is_batched(tiles) {
                        let next = jobs.first().map_or(&[][..], |job| job.0);
                        batched.get_or_insert_with(|| BatchedTiles::new(&plan)).sweep(tiles, next, report);
                    } else {
                        let single = single.get_or_insert_with(|| SingleTile::new(&plan));
                        tiles.iter().for_each(|tile| single.sweep(tile.clone(), report));
                    }
                }
            },
        );
        grams.iter().for_each(|part| part.add_to(&mut gram));
    }
    if let Some(mut in_order) = in_order {
        for (to, from) in innovations.arrays().into_iter().zip(in_order.arrays()) {
            rounds.taken().for_each(|n| to[rounds.position(n)] = from[n]);
        }
    }
    Ok(gram)
}

impl Plan<'_> {
    /// On one axis, where a variable starts in a window of `count` sites, which has one row for a scalar.
    #[inline(always)]
    fn first_row(&self, variable: usize, count: usize) -> usize {
        variable + self.fields_before[variable] * (count - 1)
    }

    fn most_taps(&self) -> usize {
        self.channels.iter().map(|channel| channel.taps.len()).max().unwrap_or(0)
    }

    fn window_rows(&self, count: usize) -> usize {
        self.first_row(self.model.variables.len(), count)
    }

    /// On one axis, from a tile's first reading to its last.
    fn sites(&self, tile: &Range<usize>) -> Range<usize> {
        let readings = &self.readings[tile.clone()];
        readings[0].site as usize..readings[readings.len() - 1].site as usize + 1
    }

    /// The cells that a tile touches.
    fn region(&self, tile: &Range<usize>) -> Region {
        let mut region = Region::whole(self.grid.shape());
        if self.whole {
            return region;
        }
        let readings = &self.readings[tile.clone()];
        let cell = |reading: &Reading| self.grid.shape().cell(reading.site as usize);
        let ends = [&readings[0], &readings[readings.len() - 1]];
        for (a, axis) in self.grid.axes.iter().enumerate().filter(|&(a, _)| self.tiles.counts()[a] > 1) {
            let [first, last] = match self.model.axes.len() {
                1 => ends.map(|reading| cell(reading)[0]),
                _ => readings.iter().map(cell).fold([axis.size, 0], |[low, high], c| [low.min(c[a]), high.max(c[a])]),
            };
            let room = if axis.periodic { [axis.size; 2] } else { [first, axis.size - 1 - last] };
            let [before, after] = room.map(|room| room.min(self.reach[a]));
            region.first[a] = (first + axis.size - before) % axis.size;
            region.shape.0[a] = before + last + 1 - first + after;
        }
        region
    }

    /// Whether a tile's rows are short, and lie as they do round any other site of one axis.
    fn fits_a_lane(&self, tile: &Range<usize>) -> bool {
        if self.whole || self.model.axes.len() > 1 || self.sweep.observed.readings.lie_between() {
            return false;
        }
        let sites = self.sites(tile);
        let inside = sites.start >= self.reach[0] && sites.end + self.reach[0] <= self.model.sites;
        self.columns <= LONGEST_SHORT_ROW && (inside || self.grid.axes[0].periodic)
    }

    /// The pieces of work in a round: each section's tiles that fit a lane, and the others singly.
    /// A tile's rounding depends on those beside it, which are so the same on any number of ranks.
    fn groups<'r>(&self, round: &'r [Range<usize>]) -> Vec<&'r [Range<usize>]> {
        let sections = Sections::of(self.model, &self.tiles);
        let section = |tile: &Range<usize>| {
            let site = self.model.whole_site(self.readings[tile.start].site as usize);
            self.fits_a_lane(tile).then(|| sections.of_tile(self.tiles.owner(site)))
        };
        round.chunk_by(|a, b| section(a).is_some_and(|own| section(b) == Some(own))).collect()
    }

    fn is_batched(&self, tiles: &[Range<usize>]) -> bool {
        if tiles.len() < READINGS_IN_A_STEP {
            return false;
        }
        let most = tiles.iter().map(Range::len).sum::<usize>() / READINGS_IN_A_STEP;
        // Tiles that are well filled save the counting.
        let bound = tiles.iter().map(|tile| self.sites(tile).len().max(tile.len())).max().unwrap_or(0);
        let steps = || Steps::new(self.readings, tiles).count();
        2 * bound <= most || steps() <= most
    }
}
