//! The shape of a sweep's workgroups, and how much of the ensemble they keep in workgroup memory.

use crate::backend::gpu::bounded_loop;
use crate::backend::gpu::tuning::{ITERATIONS, LARGEST_GROUP, NODES_OF_ITERATION, Tuning};
use crate::backend::sweep::{FLOW_STEPS, MODE_STEPS, PATCH_SIDES};
use crate::error::Result;

/// The members that a thread takes, and the quads of a row, unless the workgroup is at its largest.
const MEMBERS_OF_THREAD: usize = 4;
const QUADS_OF_THREAD: usize = 8;

/// The words of workgroup memory to choose from. With less, more workgroups run at once.
const BUDGETS: [usize; 3] = [2048, 4096, 8192];

/// Of `Footprint` in `shaders/sweep/rows.wgsl`.
const FOOTPRINT_WORDS: usize = 16;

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
    /// The most covariates and nodes of an adjustment; no nodes if every reading is normal.
    pub covariates: usize,
    pub adjustment_nodes: usize,
}

pub struct Shape {
    /// The threads that take one reading.
    pub group: usize,
    /// Their loop iterations in `shaders/sweep/assimilate.wgsl`.
    pub assimilation_effort: usize,
    /// `None` if a workgroup cannot hold the rows that two readings read.
    pub held: Option<Held>,
}

/// Rows that a workgroup holds through a run of readings.
pub struct Held {
    /// `None` if they are only those that the run reads, which teams carry in their registers.
    pub tile: Option<Tile>,
    pub group: usize,
    /// The threads that share a row, and the loop iterations of each to regress it.
    pub team: usize,
    pub row_effort: usize,
    /// The most readings of a run, and the most cells that they may span along an axis.
    pub run_readings: usize,
    pub run_cells: usize,
    /// A thread's loop iterations for each reading.
    pub effort: usize,
}

/// All the rows that a run touches, in workgroup memory. On one axis they may fit.
pub struct Tile {
    pub rows: usize,
    /// In quads.
    pub stride: usize,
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
        let group = wanted.max(tuning.lanes).min(LARGEST_GROUP);
        let reads = if sizes.corners > 1 { sizes.taps * sizes.corners } else { 1 };
        let passes = (4 + FLOW_STEPS + 2 * sizes.covariates) * reads;
        let adjustment =
            if sizes.adjustment_nodes > 0 { sizes.probes + sizes.adjustment_nodes / NODES_OF_ITERATION } else { 0 };
        let assimilation_effort = (sizes.columns().div_ceil(group) + 1) * passes + MODE_STEPS + 1 + adjustment;
        bounded_loop(assimilation_effort, "members")?;

        let mut tile = None;
        for budget in BUDGETS.into_iter().filter(|&budget| budget <= tuning.workgroup_memory && sizes.axes <= 1) {
            tile = Held::tile(budget, sizes, group, assimilation_effort);
            if tile.as_ref().is_some_and(|tile| tile.run_cells >= sizes.tile_sites) {
                break;
            }
        }
        let held = tile.or_else(|| Held::carried(tuning, sizes, assimilation_effort));
        Ok(Self { group, assimilation_effort, held })
    }

    /// The loop iterations of all the threads that take a reading in one dispatch.
    pub fn work_of_reading(&self) -> usize {
        self.held.as_ref().map_or(self.group * self.assimilation_effort, |held| held.group * held.effort)
    }

    /// Whether a run's effects go from one dispatch to another.
    pub fn passes_effects(&self) -> bool {
        self.held.as_ref().is_none_or(|held| held.tile.is_none())
    }

    /// The most readings of a run, and the most cells that they may span along an axis.
    pub fn longest_run(&self) -> (usize, usize) {
        self.held.as_ref().map_or((1, 1), |held| (held.run_readings, held.run_cells))
    }
}

impl Held {
    /// For no run yet.
    fn new(sizes: Sizes, group: usize) -> Self {
        let quads = sizes.columns().div_ceil(4);
        let team = quads.div_ceil(QUADS_OF_THREAD).next_power_of_two().min(group);
        let row_effort = 3 * quads.div_ceil(team) + 4;
        Self { tile: None, group, team, row_effort, run_readings: 0, run_cells: 0, effort: 0 }
    }

    /// For readings that each move so many rows.
    fn effort(&self, rows: usize, sizes: Sizes, assimilation_effort: usize) -> usize {
        sizes.taps + assimilation_effort + (rows.div_ceil(self.group / self.team) + 2) * self.row_effort
    }

    fn tile(budget: usize, sizes: Sizes, group: usize, assimilation_effort: usize) -> Option<Self> {
        let held = Self::new(sizes, group);
        let quads = sizes.columns().div_ceil(4);
        // An odd stride puts neighbouring rows in different banks of the memory.
        let stride = quads | 1;
        // Beside the rows there are the increments, the regressors and the reductions' exchange.
        let rows = budget.checked_sub(8 * quads + 2 * group)? / (4 * stride);
        let held_sites = rows.checked_sub(sizes.scalars)?.checked_div(sizes.fields).unwrap_or(1);
        let run_cells = if held_sites >= sizes.sites { sizes.sites } else { held_sites.saturating_sub(2 * sizes.halo) };
        let effort = held.effort(sizes.rows_moved(), sizes, assimilation_effort);
        let run_readings = (ITERATIONS / effort).max(1);
        (run_cells > 0).then_some(Self { tile: Some(Tile { rows, stride }), run_readings, run_cells, effort, ..held })
    }

    /// A team has one row. Workgroup memory has the effects of all a run's readings, or one reading's rows.
    fn carried(tuning: &Tuning, sizes: Sizes, assimilation_effort: usize) -> Option<Self> {
        let held = Self::new(sizes, if tuning.software { LARGEST_GROUP / 2 } else { LARGEST_GROUP });
        let read = sizes.taps.max(1) * sizes.corners;
        let row_words = sizes.columns().next_multiple_of(4);
        let room = tuning.workgroup_memory.min(BUDGETS[2]) - 2 * held.group;
        let beside_rows = room.checked_sub((2 + read) * row_words)? / FOOTPRINT_WORDS;
        let fitting = (held.group / held.team / read).min(room / (2 * row_words + FOOTPRINT_WORDS)).min(beside_rows);
        let effort = held.effort(1, sizes, assimilation_effort);
        let run_readings = fitting.min(ITERATIONS / effort);
        let run_cells = PATCH_SIDES[sizes.axes.max(1) - 1];
        (run_readings > 1).then_some(Self { run_readings, run_cells, effort, ..held })
    }
}
