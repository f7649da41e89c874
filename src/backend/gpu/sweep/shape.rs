//! The shape of a sweep's workgroups, and how much of the ensemble they keep in workgroup memory.

use crate::backend::gpu::bounded_loop;
use crate::backend::gpu::tuning::{ITERATIONS, LARGEST_GROUP, Tuning};
use crate::backend::sweep::{FLOW_STEPS, MODE_STEPS};
use crate::error::Result;

/// The members that a thread takes, and the quads of a row, unless the workgroup is at its largest.
const MEMBERS_OF_THREAD: usize = 4;
const QUADS_OF_THREAD: usize = 8;

/// The operations of a program that count as one iteration of a loop.
const NODES_OF_ITERATION: usize = 16;

/// The words of workgroup memory to choose from. With less, more workgroups run at once.
const BUDGETS: [usize; 3] = [2048, 4096, 8192];

/// The sizes of one sweep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sizes {
    pub members: usize,
    pub probes: usize,
    pub scalars: usize,
    /// How many of the scalars readings only read: all or none.
    pub fixed_scalars: usize,
    pub fields: usize,
    pub sites: usize,
    /// The most state values that a reading reads.
    pub taps: usize,
    /// The cells that each is interpolated from.
    pub corners: usize,
    pub axes: usize,
    /// The cells of a box that holds any reading's footprint.
    pub footprint: usize,
    /// The sites of the longest tile.
    pub tile_sites: usize,
    /// The farthest that a reading moves a row, and the farthest that it moves or reads one.
    pub reach: usize,
    pub halo: usize,
    /// The most riders and nodes of an adjustment; no nodes if every reading is normal.
    pub riders: usize,
    pub adjustment_nodes: usize,
}

pub struct Shape {
    /// The threads that take one reading.
    pub group: usize,
    /// Their loop iterations in `shaders/sweep/assimilate.wgsl`.
    pub assimilation_effort: usize,
    /// `None` if the rows that one reading touches do not fit in workgroup memory, and on several axes.
    pub tile: Option<Tile>,
}

/// The terms of `shaders/sweep/tile.wgsl`.
pub struct Tile {
    pub rows: usize,
    pub stride: usize,
    /// The threads that share a row.
    pub team: usize,
    /// The most sites that the readings of a run may span.
    pub run_sites: usize,
    /// A thread's loop iterations for each reading.
    pub effort: usize,
}

impl Sizes {
    pub fn columns(self) -> usize {
        self.members + self.probes
    }

    /// How many rows a reading moves.
    pub fn rows_moved(self) -> usize {
        self.scalars - self.fixed_scalars + self.fields * self.footprint
    }
}

impl Shape {
    pub fn new(sizes: Sizes, tuning: &Tuning) -> Result<Self> {
        let wanted = sizes.columns().div_ceil(MEMBERS_OF_THREAD).next_power_of_two();
        let group = wanted.max(tuning.one_subgroup()).min(LARGEST_GROUP);
        let reads = if sizes.corners > 1 { sizes.taps * sizes.corners } else { 1 };
        let passes = (4 + FLOW_STEPS + 2 * sizes.riders) * reads;
        let adjustment =
            if sizes.adjustment_nodes > 0 { sizes.probes + sizes.adjustment_nodes / NODES_OF_ITERATION } else { 0 };
        let assimilation_effort = (sizes.columns().div_ceil(group) + 1) * passes + MODE_STEPS + 1 + adjustment;
        bounded_loop(assimilation_effort, "members")?;

        let mut tile = None;
        for budget in BUDGETS.into_iter().filter(|&budget| budget <= tuning.workgroup_memory && sizes.axes <= 1) {
            tile = Tile::within(budget, sizes, group, assimilation_effort);
            if tile.as_ref().is_some_and(|tile| tile.run_sites >= sizes.tile_sites) {
                break;
            }
        }
        Ok(Self { group, assimilation_effort, tile })
    }

    /// The loop iterations of all the threads that take a reading in one dispatch.
    pub fn work_of_reading(&self) -> usize {
        self.group * self.tile.as_ref().map_or(self.assimilation_effort, |tile| tile.effort)
    }

    /// The most readings of a run, and the most sites that they may span.
    pub fn longest_run(&self) -> (usize, usize) {
        self.tile.as_ref().map_or((1, 1), |tile| ((ITERATIONS / tile.effort).max(1), tile.run_sites))
    }
}

impl Tile {
    fn within(budget: usize, sizes: Sizes, group: usize, assimilation_effort: usize) -> Option<Self> {
        let quads = sizes.columns().div_ceil(4);
        let team = quads.div_ceil(QUADS_OF_THREAD).next_power_of_two().min(group);
        // An odd stride puts neighbouring rows in different banks of the memory.
        let stride = quads | 1;
        // Beside the rows there are the increments, the regressors and the reductions' exchange.
        let rows = budget.checked_sub(8 * quads + 2 * group)? / (4 * stride);
        let held_sites = rows.checked_sub(sizes.scalars)?.checked_div(sizes.fields).unwrap_or(1);
        let run_sites = if held_sites >= sizes.sites { sizes.sites } else { held_sites.saturating_sub(2 * sizes.halo) };
        let passes = sizes.rows_moved().div_ceil(group / team) + 2;
        let effort = sizes.taps + assimilation_effort + passes * (3 * quads.div_ceil(team) + 4);
        (run_sites > 0).then_some(Self { rows, stride, team, run_sites, effort })
    }
}
