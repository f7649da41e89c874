//! Streams the cells through the kernels.
//!
//! Each rank and thread takes a part of the columns. It reads a piece of them at a time, with all the layers that
//! share their terms, and updates that in blocks of tiles. A tile is the same whatever the parts are, and so is every
//! bit of the result.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::Analysis;
use super::cells::{Finish, Lanes, Moments, Prior, Tile, TileTotals, Totals};
use super::inflation::Inflation;
use super::members::{Stage, Values, with_vector};
use super::nodes::{KEPT_VALUES, Nodes, Transforms};
use super::plan::{Plan, Plans, is_placeless};
use super::posterior::{Piece, Predicted};
use super::stacks::{Part, Stack, families};
use crate::backend::blocks::{Action, Apply, Kernels, Real, TILE, Term, overflow};
use crate::backend::cpu::blocks::vectorised;
use crate::error::Result;
use crate::geometry::grid::Grid;
use crate::geometry::place::Place;
use crate::names::quoted;

/// The values of all members that a thread holds at a time: an eighth of its part, within these bounds. Small pieces
/// make short reads and writes.
pub const PIECE_VALUES: [usize; 2] = [1 << 22, 1 << 24];

/// What became of a variable.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Updated {
    pub totals: Totals,
    /// Each watched cell with its mean and sd, before and after. They are NaN where it is masked.
    pub watched: Vec<(usize, [[f64; 2]; 2])>,
}

/// What is found on the way through the cells.
#[derive(Serialize, Deserialize)]
pub struct Found {
    pub variables: Vec<Updated>,
    /// Some of the readings, as the updated members predict them.
    pub predicted: Vec<Predicted>,
}

impl Found {
    fn new(analysis: &Analysis) -> Self {
        Self { variables: vec![Updated::default(); analysis.variables.len()], predicted: Vec::new() }
    }

    fn merge(&mut self, more: Self) {
        for (all, more) in self.variables.iter_mut().zip(more.variables) {
            all.totals.merge(&more.totals);
            all.watched.extend(more.watched);
        }
        self.predicted.extend(more.predicted);
    }
}

pub fn update(analysis: &Analysis, plans: &Plans, inflation: &Inflation, watch: &[Vec<usize>]) -> Result<Found> {
    let Analysis { variables, ranks, .. } = *analysis;
    let mut found = Found::new(analysis);
    let cells = variables.iter().filter(|variable| variable.update).map(|variable| variable.grid.cells());
    analysis.progress.begin(cells.sum::<usize>() / ranks.count());
    let threads = rayon::current_num_threads();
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
            let job = Job { analysis, plan, transforms: &transforms, inflation, watch, grid, stacks: &stacks };
            let tiles = ranks.part_of(grid.columns().div_ceil(TILE));
            let edge = |thread: usize| grid.columns().min(TILE * (tiles.start + tiles.len() * thread / threads));
            let part = |thread: usize| match analysis.kernels {
                Kernels::Reference => Worker::<f64>::new(&job).run(edge(thread)..edge(thread + 1)),
                _ => Worker::<f32>::new(&job).run(edge(thread)..edge(thread + 1)),
            };
            let parts = (0..threads).into_par_iter().map(part).collect::<Result<Vec<_>>>()?;
            parts.into_iter().for_each(|part| found.merge(part));
        }
    }
    let mut found = ranks.reduce(found, Found::merge)?;
    for (variable, updated) in variables.iter().zip(&mut found.variables) {
        updated.watched.sort_unstable_by_key(|watched| watched.0);
        if !updated.totals.means().iter().all(|mean| mean.is_finite()) {
            return Err(overflow(&format!("the analysis of {}", quoted(&variable.name))));
        }
    }
    Ok(found)
}

/// The variables that share a grid's columns, and how they are updated.
struct Job<'a> {
    analysis: &'a Analysis<'a>,
    plan: &'a Plan<'a>,
    transforms: &'a Transforms<'a>,
    inflation: &'a Inflation,
    watch: &'a [Vec<usize>],
    grid: &'a Grid,
    stacks: &'a [Stack],
}

/// One thread's work on a job.
struct Worker<'a, R> {
    job: &'a Job<'a>,
    nodes: Nodes<'a, R>,
    /// The piece: its columns, and the values of each part of its stack.
    columns: Range<usize>,
    values: Vec<Values>,
    /// The block: z, and the prior, by tile and layer.
    z: Vec<R>,
    priors: Vec<Prior>,
    found: Found,
}

/// What is to become of the columns of a tile.
struct Fates {
    columns: usize,
    changes: [bool; TILE],
    widening: Lanes,
}

impl<'a, R: Real> Worker<'a, R> {
    fn new(job: &'a Job) -> Self {
        let found = Found::new(job.analysis);
        let nodes = Nodes::new(job.transforms);
        Self { job, nodes, columns: 0..0, values: Vec::new(), z: Vec::new(), priors: Vec::new(), found }
    }

    fn run(mut self, columns: Range<usize>) -> Result<Found> {
        let deepest = self.job.stacks.iter().map(Stack::layers).max().unwrap_or(1);
        let column = deepest * self.job.analysis.members.count();
        let most = ((column * columns.len() / 8).clamp(PIECE_VALUES[0], PIECE_VALUES[1]) / column).max(1);
        let even = columns.len().div_ceil(columns.len().div_ceil(most).max(1));
        // With an odd number of tiles, the members of one do not crowd into a few sets of the cache.
        let length = (even.div_ceil(TILE) | 1) * TILE;
        for first in columns.clone().step_by(length) {
            self.columns = first..columns.end.min(first + length);
            let places: Vec<Place> = self.columns.clone().map(|column| self.job.grid.place(column)).collect();
            self.job.stacks.iter().try_for_each(|stack| self.piece(stack, &places))?;
        }
        Ok(self.found)
    }

    fn piece(&mut self, stack: &Stack, places: &[Place]) -> Result<()> {
        let Job { analysis: analysis @ &Analysis { members, progress, .. }, plan, .. } = *self.job;
        let (all, Range { start, end }) = (self.job.grid.columns(), self.columns.clone());
        let spans = |part: &Part| part.layers.iter().map(|layer| layer * all + start..layer * all + end).collect();
        let spans: Vec<Vec<Range<usize>>> = stack.parts.iter().map(spans).collect();
        self.values.resize_with(self.values.len().max(spans.len()), Values::default);
        for ((part, spans), values) in stack.parts.iter().zip(&spans).zip(&mut self.values) {
            members.read(Stage::Prior, part.variable, spans, values)?;
            // The last tile may be ragged.
            with_vector!(values, values => values.resize(values.len() + TILE, 0.0));
        }
        let mut done = 0;
        while done < places.len() {
            progress.check()?;
            done += self.block(stack, &places[done..], done)?;
        }
        let mut are_rounded = false;
        for ((part, spans), values) in stack.parts.iter().zip(&spans).zip(&self.values) {
            let written = members.write(part.variable, spans, values)?;
            self.found.variables[part.variable].totals.cut += written.cut;
            are_rounded |= written.are_rounded;
        }
        if analysis.settings.predicts_again && !are_rounded {
            let piece = Piece { stack, columns: start..end, all_columns: all, values: &self.values };
            self.found.predicted.extend(piece.predict(analysis, plan.all.readings, plan.all.order)?);
        }
        progress.add(places.len() * stack.layers());
        Ok(())
    }

    /// Updates a block from column `first` of the piece on, which has these `places`. Returns its number of columns.
    fn block(&mut self, stack: &Stack, places: &[Place], first: usize) -> Result<usize> {
        let Job { analysis, plan, transforms, inflation, .. } = *self.job;
        let members = analysis.members.count();
        let layers = stack.layers();
        let most = (analysis.kernels.block_values() / (layers * members * TILE)).max(1);
        let (mut steps, mut blends, mut fates) = (Vec::new(), Vec::new(), Vec::new());
        let mut held = 0;
        for places in places.chunks(TILE).take(most) {
            let places: Vec<Place> = places.iter().map(|place| stack.place(place)).collect();
            let (terms, chance) = plan.sweep.as_ref().map(|sweep| sweep.terms::<R>(&places)).unwrap_or_default();
            let blend = if transforms.stations.chosen.is_empty() { Vec::new() } else { self.nodes.blend(&places) };
            // A column with a node of its own is the worst case. On a lattice, the tiles around share the nodes.
            held += terms.len() * 2 * TILE + if blend.len() >= TILE { blend.len() * members * members } else { 0 };
            let widening = chance.map(|chance| if chance > 0.0 { (inflation.widening * chance).exp() } else { 1.0 });
            let changes = std::array::from_fn(|n| n < places.len() && inflation.is_set && inflation.factors[0] > 1.0);
            fates.push(Fates { columns: places.len(), changes, widening });
            steps.push(terms);
            blends.push(blend);
            if held > 4 * KEPT_VALUES {
                break;
            }
        }
        let matrices = self.nodes.solve(analysis.kernels, &blends)?;
        let mut each = matrices.iter();
        let mut terms = |blend: &super::nodes::Blend| {
            let terms = blend.iter().zip(&mut each).map(|(term, matrix)| Term { item: matrix, weights: term.1 });
            terms.filter(|term| !term.item.is_empty()).collect::<Vec<_>>()
        };
        let blends: Vec<_> = blends.iter().map(&mut terms).collect();
        for ((fates, steps), blend) in fates.iter_mut().zip(&steps).zip(&blends) {
            for term in steps.iter().chain(blend) {
                (0..TILE).for_each(|n| fates.changes[n] |= term.weights[n] != 0.0);
            }
        }

        self.z.resize(fates.len() * layers * members * TILE, R::of(0.0));
        self.priors.resize(fates.len() * layers, Prior::default());
        self.standardise(stack, first, fates.len());
        for (action, tiles) in [(Action::Replay, &steps), (Action::Transform, &blends)] {
            analysis.kernels.apply(&Apply { action, members, layers, tiles }, &mut self.z)?;
        }
        self.restore(stack, first, &fates);
        Ok(fates.len() * TILE)
    }

    /// Where a block's tile is in a layer of the piece. Tiles are visited along a layer, which is how they lie.
    fn tile(&self, layer: usize, column: usize) -> Tile {
        let members = self.job.analysis.members.count();
        Tile { start: layer * members * self.columns.len() + column, stride: self.columns.len(), members }
    }

    fn standardise(&mut self, stack: &Stack, first: usize, tiles: usize) {
        let layers = stack.layers();
        for (position, (p, n)) in stack.positions().enumerate() {
            for t in 0..tiles {
                let tile = self.tile(n, first + t * TILE);
                let z = &mut self.z[(t * layers + position) * tile.members * TILE..][..tile.members * TILE];
                let prior = &mut self.priors[t * layers + position];
                let columns = TILE.min(self.columns.len() - first - t * TILE);
                self.found.variables[stack.parts[p].variable].totals.partly_masked += with_vector!(&self.values[p], values => {
                    *prior = vectorised(#[inline(always)] || tile.standardise(values, z));
                    tile.partly_masked(values, prior, columns)
                });
            }
        }
    }

    fn restore(&mut self, stack: &Stack, first: usize, fates: &[Fates]) {
        let Job { analysis, inflation, watch, grid, .. } = *self.job;
        let layers = stack.layers();
        let mut totals = vec![TileTotals::default(); fates.len()];
        for (position, (p, n)) in stack.positions().enumerate() {
            let Part { variable, layers: ref own } = stack.parts[p];
            let first_cell = own[n] * grid.columns() + self.columns.start + first;
            let mut watch = &watch[variable][watch[variable].partition_point(|&cell| cell < first_cell)..];
            for (t, (fates, totals)) in fates.iter().zip(&mut totals).enumerate() {
                let tile = self.tile(n, first + t * TILE);
                let z = &mut self.z[(t * layers + position) * tile.members * TILE..][..tile.members * TILE];
                let prior = &self.priors[t * layers + position];
                let finish = Finish {
                    changes: &fates.changes,
                    widening: &fates.widening,
                    inflation: inflation.factors[variable],
                    is_set: inflation.is_set,
                    bounds: analysis.variables[variable].bounds,
                };
                let moments = with_vector!(&mut self.values[p], values => vectorised(#[inline(always)] || {
                    let moments = [prior.moments(), tile.restore(values, prior, z, &finish)];
                    totals.add(&moments[0], &moments[1], finish.inflation, fates.columns);
                    moments
                }));
                let start = first_cell + t * TILE;
                while let Some((&cell, rest)) = watch.split_first().filter(|(cell, _)| **cell < start + fates.columns) {
                    let of = |moments: &Moments| [moments.mean[cell - start], moments.variance[cell - start].sqrt()];
                    self.found.variables[variable].watched.push((cell, moments.each_ref().map(of)));
                    watch = rest;
                }
                if n + 1 == own.len() {
                    self.found.variables[variable].totals.add(&std::mem::take(totals));
                }
            }
        }
    }
}
