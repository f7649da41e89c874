//! Runs a model whose grid is not a line: each thread takes the whole grid, for a few columns at a time.
//!
//! Sums and correlated noise then need no exchange between threads, and no halo is worked out twice.

mod noise;
mod padded;
mod tile;

use std::ops::Range;

use fearless_simd::Level;

use super::super::matrix::{Matrix, Rows};
use super::super::tape::Tape;
use super::super::team::Team;
use super::stages::{Stages, outputs_tape};
use crate::backend::kernels::{Propagate, Weigh};
use crate::model::Model;
use crate::model::program::Leaf;
use padded::Padded;
use tile::{Plan, Tile};

/// The values of all variables in a tile, unless one column has more. Their arrays fit a second cache of 512 KiB.
const TILE_VALUES: usize = 16 << 10;

/// The fewest rows that are transposed at a time.
const BLOCK_ROWS: usize = 256;

/// What is worked out once for a model. The tables have a value for each padded cell.
pub struct Whole {
    padded: Padded,
    /// For each of `Stages::spatial`: its values, or for a sum its term.
    spatial: Vec<Spatial>,
    derived: Tape,
    /// For each of `Stages::noisy`, the rows of its normals. Correlated noise has those of its knots instead.
    rows: Vec<Vec<u32>>,
}

enum Spatial {
    Table(Vec<f32>),
    Sum(Tape),
}

impl Whole {
    pub fn new(level: Level, model: &Model, stages: &Stages) -> Self {
        let padded = Padded::new(model);
        let spatial = |&leaf: &Leaf| match leaf {
            Leaf::Sum(n) => Spatial::Sum(outputs_tape(level, model, &model.sums[n as usize].term, &stages.spatial)),
            Leaf::Array(n) => Spatial::Table(padded.table(|cell| model.arrays[n as usize].at(cell) as f32)),
            _ => Spatial::Table(padded.table(|cell| {
                (0..).zip(cell).find(|(a, _)| leaf == Leaf::Site(*a)).map_or(0.0, |(_, index)| index as f32)
            })),
        };
        let rows = |&source: &usize| match model.variables.get(source) {
            Some(variable) => match &variable.noise_correlation {
                Some(correlation) => (0..correlation.knots().cells()).map(|n| correlation.row(n) as u32).collect(),
                None => padded.table(|cell| variable.row(cell) as u32),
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
            padded,
        }
    }

    fn plan<'a>(
        &'a self,
        team: &Team,
        model: &'a Model,
        stages: &'a Stages,
        run: &'a Propagate,
        columns: usize,
    ) -> Plan<'a> {
        let fitting = TILE_VALUES / (self.padded.cells * (model.variables.len() + stages.spatial.len() / 4));
        let tiles = columns.div_ceil(fitting.max(1)).max(1).next_multiple_of(team.threads);
        Plan { level: team.level, model, stages, whole: self, run, columns, width: columns.div_ceil(tiles).max(1) }
    }

    pub fn propagate(&self, team: &Team, model: &Model, stages: &Stages, x: &mut Matrix, run: &Propagate) {
        let plan = self.plan(team, model, stages, run, x.columns);
        let length = model.rows() * plan.width;
        let mut states = vec![0.0; plan.tiles() * length];
        transpose(team, &plan, x, &mut states, false);
        let tiles = states.chunks_mut(length).enumerate();
        team.each(plan.work(), tiles, || Tile::new(&plan), |tile, (n, state)| tile.advance(state, plan.tile(n)));
        transpose(team, &plan, x, &mut states, true);
    }

    pub fn weigh(&self, team: &Team, model: &Model, stages: &Stages, weigh: &Weigh) -> Vec<f64> {
        let plan = self.plan(team, model, stages, &weigh.run, weigh.particles);
        let workspace = || (Tile::new(&plan), vec![0.0; model.rows() * plan.width]);
        let sums = team.map(plan.work(), plan.tiles(), workspace, |(tile, state), n| {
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

    fn work(&self) -> usize {
        let step = self.run.steps.count as usize * self.stages.cost();
        (self.model.sites * self.columns).saturating_mul(200 + step) / 1000
    }
}

/// Copies the matrix to `states`, which has each tile's rows together, or `back` from there.
fn transpose(team: &Team, plan: &Plan, x: &mut Matrix, states: &mut [f32], back: bool) {
    let Plan { width, columns, .. } = *plan;
    let rows = plan.model.rows();
    let height = x.block_height().max(BLOCK_ROWS);
    let mut tiles: Vec<_> = states.chunks_mut(rows * width).map(|state| state.chunks_mut(height * width)).collect();
    let parts = move |block| (block, tiles.iter_mut().flat_map(Iterator::next).collect::<Vec<_>>());
    let copy = |scratch: &mut Vec<f32>, (mut block, parts): (Rows, Vec<&mut [f32]>)| {
        let values = block.open(scratch);
        for (n, part) in parts.into_iter().enumerate() {
            let own = plan.tile(n);
            let pairs = values.chunks_exact_mut(columns).zip(part.chunks_exact_mut(width));
            // A call to copy one value would cost several times as much.
            match (width, back) {
                (1, false) => pairs.for_each(|(row, to)| to[0] = row[n]),
                (1, true) => pairs.for_each(|(row, from)| row[n] = from[0]),
                (_, false) => pairs.for_each(|(row, to)| to[..own.len()].copy_from_slice(&row[own.clone()])),
                (_, true) => pairs.for_each(|(row, from)| row[own.clone()].copy_from_slice(&from[..own.len()])),
            }
        }
        if back {
            block.close(scratch);
        }
    };
    team.each(rows * columns, x.rows_mut(0..rows).blocks(height).map(parts), Vec::new, copy);
}
