//! Runs a model whose grid is not a line: each thread takes the whole grid, for a few columns at a time.
//!
//! Sums and correlated noise then need no exchange between threads, and no halo is worked out twice.

mod noise;
mod padded;
mod tile;
mod wave;

use std::collections::HashSet;
use std::ops::Range;

use fearless_simd::{Level, Simd};

use super::super::matrix::{CpuMatrix, Rows};
use super::super::simd::{AHEAD, LANES, prefetch, simd};
use super::super::tape::Tape;
use super::super::transpose::{to_columns, to_rows};
use super::super::workers::{WORTH_A_THREAD, Workers};
use super::stages::{ARRAYS, Stages, is_spatial, outputs_tape};
use crate::backend::kernels::{Propagate, Weigh};
use crate::model::Model;
use crate::model::program::{Leaf, Program};
use padded::Padded;
use tile::{Plan, Tile};

/// The values of all variables in a tile, unless one column has more. Their arrays fit a second cache of 512 KiB.
const TILE_VALUES: usize = 16 << 10;

/// The fewest rows that are transposed at a time.
const BLOCK_ROWS: usize = 256;

/// The most bytes that the threads' arrays take together, unless two threads need more.
const THREADS_BYTES: usize = 1 << 30;

/// About the bytes of one column's arrays: five for each variable, six more if it has noise, and the sums.
fn column_bytes(model: &Model) -> usize {
    let noisy = (0..model.variables.len()).filter(|&v| model.noise.constant(v) != Some(0.0)).count() + model.draws;
    let spatial = model.forecast_programs().flat_map(Program::leaves).filter(|&leaf| is_spatial(leaf));
    let arrays = ARRAYS * model.variables.len() + 6 * noisy + spatial.collect::<HashSet<_>>().len() + 1;
    size_of::<f32>() * arrays * model.sites
}

fn most_threads(model: &Model) -> usize {
    (THREADS_BYTES / column_bytes(model)).max(2)
}

/// The most bytes that a forecast of so many columns takes, beside an f32 copy of them.
pub fn forecast_bytes(model: &Model, columns: usize) -> u64 {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (most_threads(model).min(cores).min(columns) * column_bytes(model)) as u64
}

/// What is worked out once for a model. The tables have a value for each padded cell.
pub struct Whole {
    padded: Padded,
    /// For each of `Stages::spatial`: its values, or for a sum its term.
    spatial: Vec<Spatial>,
    derived: Tape,
    /// For each of `Stages::noisy`, the rows of its normals. Correlated noise has those of its knots instead.
    rows: Vec<Vec<u32>>,
    most_threads: usize,
}

enum Spatial {
    Table(Vec<f32>),
    Sum(Box<Tape>),
}

impl Whole {
    pub fn new(level: Level, model: &Model, stages: &Stages) -> Self {
        let padded = Padded::new(model);
        let spatial = |&leaf: &Leaf| match leaf {
            Leaf::Sum(n) => {
                Spatial::Sum(outputs_tape(level, model, &model.sums[n as usize].term, &stages.spatial).into())
            }
            Leaf::Array(n) => {
                Spatial::Table(padded.table(|cell| model.arrays[n as usize].at(model.whole_cell(cell)) as f32))
            }
            Leaf::Site(axis) => Spatial::Table(padded.table(|cell| model.whole_cell(cell)[axis] as f32)),
            _ => unreachable!("no other leaf is spatial"),
        };
        let rows = |&source: &usize| match model.variables.get(source) {
            Some(variable) => match &variable.noise_correlation {
                Some(correlation) => (0..correlation.knots().cells()).map(|n| correlation.row(n) as u32).collect(),
                None => padded.table(|cell| model.whole_row(variable.row(cell)) as u32),
            },
            None => {
                let draw = (source - model.variables.len()) as u32;
                padded.table(|cell| model.draw_row(draw, model.shape().number(cell)) as u32)
            }
        };
        Self {
            spatial: stages.spatial.iter().map(spatial).collect(),
            derived: outputs_tape(level, model, &model.derived, &stages.spatial),
            rows: stages.noisy.iter().map(rows).collect(),
            most_threads: most_threads(model),
            padded,
        }
    }

    fn plan<'a>(
        &'a self,
        workers: &Workers,
        model: &'a Model,
        stages: &'a Stages,
        run: &'a Propagate,
        columns: usize,
    ) -> Plan<'a> {
        let fitting = TILE_VALUES / (self.padded.cells * (model.variables.len() + stages.spatial.len() / 4));
        let tiles = columns.div_ceil(fitting.max(1)).max(1).next_multiple_of(workers.threads);
        Plan { level: workers.level, model, stages, whole: self, run, columns, width: columns.div_ceil(tiles).max(1) }
    }

    pub fn propagate(&self, workers: &Workers, model: &Model, stages: &Stages, x: &mut CpuMatrix, run: &Propagate) {
        let plan = self.plan(workers, model, stages, run, x.columns);
        let length = model.rows() * plan.width;
        let mut scratch = workers.lend();
        scratch.grow(plan.tiles() * length);
        let states = &mut scratch[..plan.tiles() * length];
        // A last tile that is not full has columns that nothing is copied to.
        states[x.columns / plan.width * length..].fill(0.0);
        transpose(workers, &plan, x, states, false);
        let tiles = states.chunks_mut(length).enumerate();
        workers.each(plan.work(), tiles, || Tile::new(&plan), |tile, (n, state)| tile.advance(state, plan.tile(n)));
        transpose(workers, &plan, x, states, true);
        workers.take_back(&mut scratch);
    }

    pub fn weigh(&self, workers: &Workers, model: &Model, stages: &Stages, weigh: &Weigh) -> Vec<f64> {
        let plan = self.plan(workers, model, stages, &weigh.run, weigh.particles);
        let workspace = || (Tile::new(&plan), vec![0.0; model.rows() * plan.width]);
        let sums = workers.map(plan.work(), plan.tiles(), workspace, |(tile, state), n| {
            state.chunks_mut(plan.width).zip(weigh.start.host()).for_each(|(row, &start)| row.fill(start as f32));
            tile.advance(state, plan.tile(n));
            let mut sums = vec![0.0; plan.tile(n).len()];
            for (variable, precision) in model.variables.iter().zip(weigh.precision) {
                let ends = state[variable.first_row * plan.width..].chunks(plan.width);
                for (ends, target) in ends.zip(&weigh.target.host()[variable.rows()]) {
                    sums.iter_mut()
                        .zip(ends)
                        .for_each(|(sum, &end)| *sum += precision * (f64::from(end) - target).powi(2));
                }
            }
            sums
        });
        sums.concat()
    }
}

impl Plan<'_> {
    fn tiles(&self) -> usize {
        self.columns.div_ceil(self.width)
    }

    /// The columns of a tile.
    fn tile(&self, n: usize) -> Range<usize> {
        n * self.width..self.columns.min((n + 1) * self.width)
    }

    /// Understated where more threads would take too much memory.
    fn work(&self) -> usize {
        let step = (self.run.steps.count - self.run.first_step) as usize * self.stages.cost();
        let work = (self.model.sites * self.columns).saturating_mul(200 + step) / 1000;
        work.min(self.whole.most_threads * WORTH_A_THREAD)
    }
}

/// Copies the matrix to `states`, which has each tile's rows together, or `back` from there.
fn transpose(workers: &Workers, plan: &Plan, x: &mut CpuMatrix, states: &mut [f32], back: bool) {
    let Plan { width, columns, .. } = *plan;
    let rows = plan.model.rows();
    let height = x.block_height().max(BLOCK_ROWS);
    let mut tiles: Vec<_> = states.chunks_mut(rows * width).map(|state| state.chunks_mut(height * width)).collect();
    let parts = move |block| (block, tiles.iter_mut().flat_map(Iterator::next).collect::<Vec<_>>());
    let copy = |scratch: &mut Vec<f32>, (mut block, mut parts): (Rows, Vec<&mut [f32]>)| {
        let values = block.open(scratch);
        let done = match width == 1 && columns >= LANES {
            true => simd!(workers.level, s => turn_squares(s, values, &mut parts, back)),
            false => 0,
        };
        for (n, part) in parts.into_iter().enumerate() {
            let own = plan.tile(n);
            let lines = part.chunks_exact_mut(width).zip(values.chunks_exact_mut(columns)).skip(done);
            // A call to copy one value would cost several times as much.
            match (width, back) {
                (1, false) => lines.for_each(|(to, row)| to[0] = row[n]),
                (1, true) => lines.for_each(|(from, row)| row[n] = from[0]),
                (_, false) => lines.for_each(|(to, row)| to[..own.len()].copy_from_slice(&row[own.clone()])),
                (_, true) => lines.for_each(|(from, row)| row[own.clone()].copy_from_slice(&from[..own.len()])),
            }
        }
        if back {
            block.close(scratch);
        }
    };
    workers.each(rows * columns, x.rows_mut(0..rows).blocks(height).map(parts), Vec::new, copy);
}

/// Copies rows of 16 values or more to their `columns`, or `back`, in whole squares. Returns how many it did.
#[inline(always)]
fn turn_squares<S: Simd>(s: S, rows: &mut [f32], columns: &mut [&mut [f32]], back: bool) -> usize {
    let stride = columns.len();
    let count = rows.len() / stride / LANES * LANES;
    let mut square = [[0.0; LANES]; LANES];
    for (row, rows) in rows.chunks_exact_mut(stride * LANES).enumerate() {
        prefetch(rows, AHEAD);
        for first in (0..stride).step_by(LANES).map(|first| first.min(stride - LANES)) {
            let parts = columns[first..].iter_mut().map(|column| &mut column.as_chunks_mut::<LANES>().0[row]);
            let parts = parts.inspect(|part| prefetch(*part, 4 * LANES as isize));
            if back {
                square.iter_mut().zip(parts).for_each(|(line, part)| *line = *part);
                to_rows(s, &square, &mut rows[first..], stride);
            } else {
                to_columns(s, &rows[first..], stride, &mut square);
                square.iter().zip(parts).for_each(|(line, part)| *part = *line);
            }
        }
    }
    count
}
