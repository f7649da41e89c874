//! Cuts the tiles' readings into runs for workgroups, and groups the runs into dispatches.

use std::ops::Range;

use crate::backend::gpu::array::Array;
use crate::backend::gpu::queue::Queue;
use crate::backend::sweep::{Rounds, Stage, Sweep};
use crate::error::Result;
use crate::model::{Model, Reading};

/// It follows from where the readings are, and so lasts from cycle to cycle.
pub struct Schedule {
    pub batches: Vec<Batch>,
    /// Each wave's runs, as `Run` in `shaders/sweep/rows.wgsl` has them.
    pub runs: Array,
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

/// The most readings, and the most sites that they span, of a run and of a batch.
#[derive(Clone, Copy, Hash)]
pub struct Limits {
    pub run_readings: usize,
    pub run_sites: usize,
    pub batch_readings: usize,
    pub batch_sites: usize,
}

/// Readings of one tile that one workgroup takes in one dispatch.
struct Run {
    tile: usize,
    readings: Range<usize>,
    sites: Range<usize>,
    everywhere: bool,
}

impl Schedule {
    pub fn new(q: &mut Queue, model: &Model, sweep: &Sweep, stage: Option<&Stage>, limits: Limits) -> Result<Self> {
        let mut batches = Vec::new();
        let mut table = Vec::new();
        let rounds = sweep.rounds(model, stage)?;
        for tiles in &rounds.tiles {
            let runs = runs(model, sweep, &rounds, tiles, limits);
            let mut rest = &runs[..];
            while !rest.is_empty() {
                let (batch, later) = rest.split_at(batch_length(rest, limits));
                batches.push(Batch::new(batch, &mut table));
                rest = later;
            }
        }
        Ok(Self { batches, runs: Array::of(q, &table)? })
    }
}

/// Readings that are not in the order of the tiles go singly.
fn runs(model: &Model, sweep: &Sweep, rounds: &Rounds, tiles: &[Range<usize>], limits: Limits) -> Vec<Run> {
    let readings = sweep.observed.readings;
    let has_fields = model.has_fields();
    let mut runs = Vec::new();
    for (tile, &Range { mut start, end }) in tiles.iter().enumerate() {
        while start < end {
            let first = rounds.position(start);
            let first_site = readings[first].site as usize;
            let everywhere = has_fields && sweep.moves_everything(model, &readings[first]);
            let most = if everywhere || rounds.order.is_some() { 1 } else { limits.run_readings.min(end - start) };
            let is_near = |reading: &Reading| reading.site as usize - first_site < limits.run_sites;
            let next = first + readings[first..first + most].partition_point(is_near);
            let sites = first_site..readings[next - 1].site as usize + 1;
            runs.push(Run { tile, readings: first..next, sites, everywhere });
            start += next - first;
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
        let mut by_wave = Vec::<Vec<[usize; 3]>>::new();
        let mut readings = 0;
        for tile in runs.chunk_by(|a, b| a.tile == b.tile) {
            by_wave.resize_with(by_wave.len().max(tile.len()), Vec::new);
            for (wave, run) in by_wave.iter_mut().zip(tile) {
                wave.push([run.readings.start, run.readings.end, readings]);
                readings += run.readings.len();
            }
        }
        let append = |runs: &Vec<[usize; 3]>| {
            let at = table.len();
            table.extend(runs.as_flattened().iter().map(|&word| word as u32));
            Wave { at, runs: runs.len(), longest: runs.iter().map(|[first, end, _]| end - first).max().unwrap_or(0) }
        };
        let sites = runs.iter().fold(runs[0].sites.clone(), hull);
        Self { sites, readings, everywhere: runs[0].everywhere, waves: by_wave.iter().map(append).collect() }
    }
}
