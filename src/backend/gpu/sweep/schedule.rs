//! Cuts the tiles' readings into runs for workgroups, and groups the runs into dispatches.

use std::array::from_fn;
use std::ops::Range;

use crate::backend::gpu::array::Array;
use crate::backend::gpu::queue::Queue;
use crate::backend::sweep::{Rounds, Stage, Sweep};
use crate::error::Result;
use crate::model::{AXES, Model};

/// Of `Run` in `shaders/sweep/rows.wgsl`.
pub const RUN_WORDS: usize = 3 + 2 * AXES;

/// It follows from where the readings are, and so lasts from cycle to cycle.
pub struct Schedule {
    pub batches: Vec<Batch>,
    /// The readings' order, if they have another than the set's, and then each wave's runs.
    pub runs: Array,
    pub has_order: bool,
    /// How many cells apart the readings of any run are at most, along each axis.
    pub widest: [usize; AXES],
}

/// Runs of one round that share a window of the ensemble.
pub struct Batch {
    pub sites: Range<usize>,
    pub readings: usize,
    /// Whether it is one reading that moves every site of the fields.
    pub everywhere: bool,
    pub waves: Vec<Wave>,
}

/// The nth run of each tile. They touch no row in common, so one dispatch takes them all.
pub struct Wave {
    /// Its first word in the schedule's runs.
    pub at: usize,
    pub runs: usize,
    /// The most readings of one of them.
    pub longest: usize,
}

/// The most readings of a run and of a batch, and the most that they span: cells along each axis, and sites.
#[derive(Clone, Copy, Hash)]
pub struct Limits {
    pub run_readings: usize,
    pub run_cells: usize,
    pub batch_readings: usize,
    pub batch_sites: usize,
}

/// Readings of one tile that one workgroup takes in one dispatch.
struct Run {
    tile: usize,
    /// In the order of the tiles.
    readings: Range<usize>,
    sites: Range<usize>,
    /// The corners of the box that holds their cells.
    low: [usize; AXES],
    high: [usize; AXES],
    everywhere: bool,
}

impl Schedule {
    pub fn new(q: &mut Queue, model: &Model, sweep: &Sweep, stage: Option<&Stage>, limits: Limits) -> Result<Self> {
        let mut batches = Vec::new();
        let rounds = sweep.rounds(model, stage)?;
        let mut table = rounds.order.as_deref().unwrap_or_default().to_vec();
        let mut widest = [0; AXES];
        for tiles in &rounds.tiles {
            let runs = runs(model, sweep, &rounds, tiles, limits);
            widest = runs.iter().fold(widest, |widest, run| from_fn(|a| widest[a].max(run.high[a] - run.low[a])));
            let mut rest = &runs[..];
            while !rest.is_empty() {
                let (batch, later) = rest.split_at(batch_length(rest, limits));
                batches.push(Batch::new(batch, &mut table));
                rest = later;
            }
        }
        Ok(Self { batches, runs: Array::of(q, &table)?, has_order: rounds.order.is_some(), widest })
    }
}

impl Run {
    /// With the next reading, if that keeps it within the limits.
    fn joined(&self, next: &Self, limits: Limits) -> Option<Self> {
        let low = from_fn(|a| self.low[a].min(next.low[a]));
        let high = from_fn(|a| self.high[a].max(next.high[a]));
        let readings = self.readings.start..next.readings.end;
        let sites = hull(self.sites.clone(), next);
        let may_join = self.tile == next.tile && !self.everywhere && !next.everywhere;
        let fits = readings.len() <= limits.run_readings
            && sites.len() <= limits.batch_sites
            && (0..AXES).all(|a| high[a] - low[a] < limits.run_cells);
        (may_join && fits).then_some(Self { readings, sites, low, high, ..*self })
    }
}

fn runs(model: &Model, sweep: &Sweep, rounds: &Rounds, tiles: &[Range<usize>], limits: Limits) -> Vec<Run> {
    let has_fields = model.has_fields();
    let grid = model.shape();
    let alone = |tile: usize, n: usize| {
        let reading = &sweep.observed.readings.places().blank(rounds.position(n));
        let site = reading.site as usize;
        let everywhere = has_fields && sweep.moves_everything(model, reading);
        let cell = grid.cell(site);
        Run { tile, readings: n..n + 1, sites: site..site + 1, low: cell, high: cell, everywhere }
    };
    let mut runs: Vec<Run> = Vec::new();
    for (tile, own) in tiles.iter().enumerate() {
        // On one axis the readings are in order of site, so the first and the last show whether all make one run.
        let ends = (rounds.order.is_none() && own.len() > 1).then(|| [own.start, own.end - 1].map(|n| alone(tile, n)));
        if let Some(whole) = ends.and_then(|[first, last]| first.joined(&last, limits)) {
            runs.push(whole);
            continue;
        }
        for next in own.clone().map(|n| alone(tile, n)) {
            match runs.last_mut().and_then(|last| Some((last.joined(&next, limits)?, last))) {
                Some((joined, last)) => *last = joined,
                None => runs.push(next),
            }
        }
    }
    runs
}

/// How many of the runs go in the first batch.
fn batch_length(runs: &[Run], limits: Limits) -> usize {
    let mut sites = runs[0].sites.clone();
    let mut readings = 0;
    let fits = |run: &&Run| {
        readings += run.readings.len();
        sites = hull(sites.clone(), run);
        !run.everywhere && readings <= limits.batch_readings && sites.len() <= limits.batch_sites
    };
    runs.iter().take_while(fits).count().max(1)
}

fn hull(sites: Range<usize>, run: &Run) -> Range<usize> {
    sites.start.min(run.sites.start)..sites.end.max(run.sites.end)
}

impl Batch {
    /// Appends its runs to `table`.
    fn new(runs: &[Run], table: &mut Vec<u32>) -> Self {
        let mut by_wave = Vec::<Vec<[[usize; 3]; 3]>>::new();
        let mut readings = 0;
        for tile in runs.chunk_by(|a, b| a.tile == b.tile) {
            by_wave.resize_with(by_wave.len().max(tile.len()), Vec::new);
            for (wave, run) in by_wave.iter_mut().zip(tile) {
                wave.push([[run.readings.start, run.readings.len(), readings], run.low, run.high]);
                readings += run.readings.len();
            }
        }
        let append = |runs: &Vec<[[usize; 3]; 3]>| {
            let at = table.len();
            table.extend(runs.as_flattened().as_flattened().iter().map(|&word| word as u32));
            Wave { at, runs: runs.len(), longest: runs.iter().map(|[[_, count, _], ..]| *count).max().unwrap_or(0) }
        };
        let sites = runs.iter().fold(runs[0].sites.clone(), hull);
        Self { sites, readings, everywhere: runs[0].everywhere, waves: by_wave.iter().map(append).collect() }
    }
}
