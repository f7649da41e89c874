//! Streams the cells through the kernels.
//!
//! Each rank takes a part of the columns, and holds a [`Piece`] of them at a time, with all the layers that share their
//! terms. Its threads solve the piece's nodes together, and then update a strip each. A tile is the same whatever the
//! parts and the strips are, and so is every bit of the result.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Analysis;
use super::cells::Totals;
use super::inflation::Inflation;
use super::nodes::{KEPT_VALUES, Nodes, Transforms};
use super::piece::{Piece, Strip, tasks};
use super::plan::{Plans, is_placeless};
use super::posterior::{Predicted, Stored};
use super::stacks::{Stack, families};
use super::strip::{Job, Sites, Worker};
use crate::backend::blocks::{Kernels, Real, TILE, overflow};
use crate::error::Result;
use crate::geometry::place::Place;
use crate::names::quoted;

/// The least and the most values in a piece: between them it is an eighth of the rank's part. Small pieces make short
/// reads and writes.
pub fn piece_values(threads: usize) -> [usize; 2] {
    [1 << 22, threads.max(4) << 22]
}

/// A column's place and its share of a tile's blend take about the room of so many values.
const BESIDE_VALUES: usize = 40;

/// The least tiles in a strip that repay cutting it out.
const STRIP_TILES: usize = 16;

/// What became of a variable.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Updated {
    pub totals: Totals,
    /// Each watched cell with its mean and sd, before and after. They are NaN where it is masked.
    pub watched: Vec<(usize, [[f64; 2]; 2])>,
}

impl Updated {
    fn merge(&mut self, more: Self) {
        self.totals.merge(&more.totals);
        self.watched.extend(more.watched);
    }
}

/// What is found on the way through the cells.
#[derive(Serialize, Deserialize)]
pub struct Found {
    pub variables: Vec<Updated>,
    /// Some of the readings, as the updated members predict them.
    pub predicted: Vec<Predicted>,
}

impl Found {
    fn merge(&mut self, more: Self) {
        self.variables.iter_mut().zip(more.variables).for_each(|(all, more)| all.merge(more));
        self.predicted.extend(more.predicted);
    }
}

pub fn update(analysis: &Analysis, plans: &Plans, inflation: &Inflation, watch: &[Vec<usize>]) -> Result<Found> {
    let Analysis { variables, ranks, .. } = *analysis;
    let mut found = Found { variables: vec![Updated::default(); variables.len()], predicted: Vec::new() };
    let cells = variables.iter().filter(|variable| variable.update).map(|variable| variable.grid.cells());
    analysis.progress.begin(cells.sum::<usize>() / ranks.count());
    for (plan, placeless) in [(&plans.fields, false), (&plans.placeless, true)] {
        let Some(plan) = plan else { continue };
        let swept = plan.rows_after_sweep(plans.rows);
        let own =
            (0..variables.len()).filter(|&n| variables[n].update && is_placeless(&variables[n].grid) == placeless);
        for (grid, stacks) in families(variables, own, plan.localization.levels.is_finite()) {
            let transforms = Transforms {
                all: plan.all,
                stations: plan.transformed(),
                rows: swept.as_ref().unwrap_or(plans.rows),
                localization: &plan.localization,
                widening: inflation.widening,
                first_lattice: plan.first_lattice(grid),
            };
            let job = Job { analysis, plan, inflation, watch, grid, stack: &stacks[0] };
            let tiles = ranks.part_of(grid.columns().div_ceil(TILE));
            let columns = grid.columns().min(TILE * tiles.start)..grid.columns().min(TILE * tiles.end);
            match analysis.kernels {
                Kernels::Reference => stream::<f64>(job, &stacks, &transforms, columns, &mut found)?,
                _ => stream::<f32>(job, &stacks, &transforms, columns, &mut found)?,
            }
        }
    }
    let mut found = ranks.reduce(found, Found::merge)?;
    for (variable, updated) in variables.iter().zip(&mut found.variables) {
        updated.watched.par_sort_unstable_by_key(|watched| watched.0);
        if !updated.totals.means().iter().all(|mean| mean.is_finite()) {
            return Err(overflow(&format!("the analysis of {}", quoted(&variable.name))));
        }
    }
    Ok(found)
}

/// Updates the stacks on some `columns`. `job` is any one stack's.
fn stream<R: Real>(
    job: Job,
    stacks: &[Stack],
    transforms: &Transforms,
    columns: Range<usize>,
    found: &mut Found,
) -> Result<()> {
    let column = stacks.iter().map(Stack::layers).max().unwrap_or(1) * job.analysis.members.count() + BESIDE_VALUES;
    let [least, most] = piece_values(rayon::current_num_threads());
    let most = ((column * columns.len() / 8).clamp(least, most) / column).max(1);
    let even = columns.len().div_ceil(columns.len().div_ceil(most).max(1));
    // With an odd number of tiles, the members of one do not crowd into a few sets of the cache.
    let length = (even.div_ceil(TILE) | 1) * TILE;
    let (mut nodes, mut piece) = (Nodes::<R>::new(transforms), Piece::default());
    for first in columns.clone().step_by(length) {
        let columns = first..columns.end.min(first + length);
        let places: Vec<Place> = columns.clone().into_par_iter().map(|column| job.grid.place(column)).collect();
        for stack in stacks {
            let job = Job { stack, ..job };
            let strip = strip_columns(job, columns.len());
            piece.read(job.analysis.members, stack, columns.clone(), job.grid.columns(), strip)?;
            update_piece(job, &mut nodes, &mut piece, &places, found)?;
        }
    }
    Ok(())
}

/// Of a piece with so many `columns`. A strip holds a block of the kernels, unless the threads would lack work or its
/// nodes room: each column may have its own.
fn strip_columns(Job { analysis, stack, .. }: Job, columns: usize) -> usize {
    let members = analysis.members.count();
    let [least, best] = analysis.kernels.block_values().map(|values| values.div_ceil(stack.layers() * members * TILE));
    let all = columns.div_ceil(TILE);
    let tiles = best.max(STRIP_TILES).min(all.div_ceil(tasks())).max(least);
    let tiles = tiles.min(4 * KEPT_VALUES / (TILE * members * members)).max(1);
    TILE * all.div_ceil(all.div_ceil(tiles))
}

fn update_piece<R: Real>(
    job: Job,
    nodes: &mut Nodes<R>,
    piece: &mut Piece,
    places: &[Place],
    found: &mut Found,
) -> Result<()> {
    let Job { analysis, plan, stack, grid, .. } = job;
    let columns = piece.columns.clone();
    let mut strips = piece.strips(analysis.members.count());
    let sites = |strip: &Strip| {
        let own = &places[strip.columns.start - columns.start..][..strip.columns.len()];
        let places: Vec<Place> = own.iter().map(|place| stack.place(place)).collect();
        analysis.progress.check().map(|()| Sites { blends: nodes.blends(&places), places })
    };
    let sites = strips.par_iter().map(sites).collect::<Result<Vec<_>>>()?;
    let mut done = 0;
    while done < strips.len() {
        let count = nodes.solve(analysis, sites[done..].iter().map(|sites| &sites.blends[..]))?;
        let batch = strips[done..][..count].par_iter_mut().zip(&sites[done..]);
        let batch = batch.map_init(|| Worker::new(job, nodes), |worker, (strip, sites)| worker.update(strip, sites));
        for parts in batch.collect::<Result<Vec<_>>>()? {
            stack.parts.iter().zip(parts).for_each(|(part, more)| found.variables[part.variable].merge(more));
        }
        done += count;
    }
    let written = piece.write(analysis.members, stack)?;
    if analysis.settings.predicts_again && !written.iter().any(|written| written.are_rounded) {
        let stored = Stored { stack, strips: &piece.strips(analysis.members.count()), all_columns: grid.columns() };
        found.predicted.extend(stored.predict(analysis, plan.all.readings, plan.all.order)?);
    }
    stack.parts.iter().zip(written).for_each(|(part, own)| found.variables[part.variable].totals.cut += own.cut);
    analysis.progress.add(columns.len() * stack.layers());
    Ok(())
}
