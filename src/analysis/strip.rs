//! Takes one strip of a piece through the kernels, in blocks of tiles.

use super::Analysis;
use super::cells::{Finish, Lanes, Moments, Prior, Tile, TileTotals};
use super::inflation::Inflation;
use super::members::{Values, with_vector};
use super::nodes::{Blend, KEPT_VALUES, Nodes};
use super::piece::Strip;
use super::plan::Plan;
use super::stacks::{Part, Stack};
use super::update::Updated;
use crate::backend::blocks::{Action, Apply, Real, TILE};
use crate::backend::cpu::blocks::vectorised;
use crate::error::Result;
use crate::geometry::grid::Grid;
use crate::geometry::place::Place;

/// A stack on its grid's columns, and how it is updated.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub analysis: &'a Analysis<'a>,
    pub plan: &'a Plan<'a>,
    pub inflation: &'a Inflation,
    pub watch: &'a [Vec<usize>],
    pub grid: &'a Grid,
    pub stack: &'a Stack,
}

/// The places of a strip's columns, and each tile's blend of nodes.
pub struct Sites {
    pub places: Vec<Place>,
    pub blends: Vec<Blend>,
}

/// What is to become of the columns of a tile.
struct Fates {
    columns: usize,
    changes: [bool; TILE],
    widening: Lanes,
}

/// One thread's work on some strips.
pub struct Worker<'a, R> {
    job: Job<'a>,
    nodes: &'a Nodes<'a, R>,
    /// The block: z, and the prior, by tile and layer.
    z: Vec<R>,
    priors: Vec<Prior>,
    /// For each part of the stack.
    updated: Vec<Updated>,
}

impl<'a, R: Real> Worker<'a, R> {
    /// The nodes are solved already.
    pub fn new(job: Job<'a>, nodes: &'a Nodes<R>) -> Self {
        Self { job, nodes, z: Vec::new(), priors: Vec::new(), updated: Vec::new() }
    }

    /// Returns what became of each part of the stack.
    pub fn update(&mut self, strip: &mut Strip, sites: &Sites) -> Result<Vec<Updated>> {
        self.updated = vec![Updated::default(); self.job.stack.parts.len()];
        let mut done = 0;
        while done < sites.blends.len() {
            self.job.analysis.progress.check()?;
            done += self.block(strip, sites, done)?;
        }
        Ok(std::mem::take(&mut self.updated))
    }

    /// Updates a block from the strip's tile `first` on. Returns its number of tiles.
    fn block(&mut self, strip: &mut Strip, sites: &Sites, first: usize) -> Result<usize> {
        let Job { analysis, plan, inflation, stack, .. } = self.job;
        let members = analysis.members.count();
        let layers = stack.layers();
        let most = (analysis.kernels.block_values()[1] / (layers * members * TILE)).max(1);
        let (mut steps, mut blends, mut fates) = (Vec::new(), Vec::new(), Vec::new());
        let mut held = 0;
        for (places, blend) in sites.places.chunks(TILE).zip(&sites.blends).skip(first).take(most) {
            let (terms, chance) = plan.sweep.as_ref().map(|sweep| sweep.terms::<R>(places)).unwrap_or_default();
            let blend = self.nodes.terms(blend);
            let widening = chance.map(|chance| if chance > 0.0 { (inflation.widening * chance).exp() } else { 1.0 });
            let is_inflated = inflation.is_set && inflation.factors[0] > 1.0;
            let mut changes = std::array::from_fn(|n| n < places.len() && is_inflated);
            for term in terms.iter().chain(&blend) {
                (0..TILE).for_each(|n| changes[n] |= term.weights[n] != 0.0);
            }
            held += terms.len() * 2 * TILE;
            fates.push(Fates { columns: places.len(), changes, widening });
            steps.push(terms);
            blends.push(blend);
            if held > 4 * KEPT_VALUES {
                break;
            }
        }
        self.z.resize(fates.len() * layers * members * TILE, R::of(0.0));
        self.priors.resize(fates.len() * layers, Prior::default());
        self.standardise(strip, first, &fates);
        for (action, tiles) in [(Action::Replay, &steps), (Action::Transform, &blends)] {
            analysis.kernels.apply(&Apply { action, members, layers, tiles }, &mut self.z)?;
        }
        self.restore(strip, first, &fates);
        Ok(fates.len())
    }

    /// Tiles are visited along a layer, which is how they lie.
    fn standardise(&mut self, strip: &Strip, first: usize, fates: &[Fates]) {
        let size = self.job.analysis.members.count() * TILE;
        for (position, ((part, _), layer)) in self.job.stack.positions().zip(&strip.layers).enumerate() {
            for (t, fates) in fates.iter().enumerate() {
                let tile = Tile { column: (first + t) * TILE, ahead: layer.ahead };
                let at = t * strip.layers.len() + position;
                let (z, prior) = (&mut self.z[at * size..][..size], &mut self.priors[at]);
                self.updated[part].totals.partly_masked += with_vector!(&layer.rows, rows => {
                    *prior = vectorised(#[inline(always)] || tile.standardise(rows, z));
                    tile.partly_masked(rows, prior, fates.columns)
                });
            }
        }
    }

    fn restore(&mut self, strip: &mut Strip, first: usize, fates: &[Fates]) {
        let Job { analysis, inflation, watch, grid, stack, .. } = self.job;
        let (size, layers) = (analysis.members.count() * TILE, strip.layers.len());
        let mut totals = vec![TileTotals::default(); fates.len()];
        for (position, ((part, n), layer)) in stack.positions().zip(&mut strip.layers).enumerate() {
            let Part { variable, layers: ref own } = stack.parts[part];
            let first_cell = own[n] * grid.columns() + strip.columns.start + first * TILE;
            let mut watch = &watch[variable][watch[variable].partition_point(|&cell| cell < first_cell)..];
            for (t, (fates, totals)) in fates.iter().zip(&mut totals).enumerate() {
                let tile = Tile { column: (first + t) * TILE, ahead: layer.ahead };
                let at = t * layers + position;
                let (z, prior) = (&mut self.z[at * size..][..size], &self.priors[at]);
                let finish = Finish {
                    changes: &fates.changes,
                    widening: &fates.widening,
                    inflation: inflation.factors[variable],
                    is_set: inflation.is_set,
                    bounds: analysis.variables[variable].bounds,
                };
                let moments = with_vector!(&mut layer.rows, rows => vectorised(#[inline(always)] || {
                    let moments = [prior.moments(), tile.restore(rows, prior, z, &finish)];
                    totals.add(&moments[0], &moments[1], finish.inflation, fates.columns);
                    moments
                }));
                let start = first_cell + t * TILE;
                while let Some((&cell, rest)) = watch.split_first().filter(|(cell, _)| **cell < start + fates.columns) {
                    let of = |moments: &Moments| [moments.mean[cell - start], moments.variance[cell - start].sqrt()];
                    self.updated[part].watched.push((cell, moments.each_ref().map(of)));
                    watch = rest;
                }
                if n + 1 == own.len() {
                    self.updated[part].totals.add(&std::mem::take(totals));
                }
            }
        }
    }
}
