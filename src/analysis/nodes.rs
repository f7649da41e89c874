//! The local ensemble transform, solved at nodes and blended between them.
//!
//! Each rung of the ladder has a lattice of its own, whose spacing follows its half-width. A column walks down from the
//! widest rung. The corners of its cell where that half-width is allowed take their share of it, and what is left goes
//! on to the next rung. So the analysis is continuous, and its nodes are as dense as its readings need.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use rayon::prelude::*;
use rustc_hash::FxHashMap as HashMap;

use super::Analysis;
use super::localization::{Localization, Stations};
use super::memo::Memo;
use super::predictions::Rows;
use crate::backend::blocks::{Near, Real, Solve, TILE, Term};
use crate::error::Result;
use crate::geometry::lattice::{Cell, Lattice, Position};
use crate::geometry::place::Place;

/// The nodes in a half-width. It is fitted on random fields: 2 lowers the error by 1% at most, and 1.1 adds up to 6%.
const DENSITY: f64 = 1.5;
/// The values of the transforms that are kept for a thread, in each of two generations.
pub const KEPT_VALUES: usize = 1 << 22;

/// The bits of a place, and a rung.
type Key = ([u64; 4], usize);

/// The transforms of one set of columns.
pub struct Transforms<'a> {
    /// All those that are used, which decide the half-width at a place, and those that the transforms take.
    pub all: &'a Stations<'a>,
    pub stations: &'a Stations<'a>,
    pub rows: &'a Rows<'a>,
    pub localization: &'a Localization,
    pub widening: f64,
    /// On the rungs below this, each column is a node of its own.
    pub first_lattice: usize,
}

#[derive(Clone, Copy)]
pub struct Node {
    rung: usize,
    place: Place,
    key: Key,
}

impl Node {
    fn new(rung: usize, place: Place) -> Self {
        Self { rung, place, key: (place.bits(), rung) }
    }
}

/// The nodes that a tile blends, each with its weight in each column.
pub type Blend = Vec<(Node, [f32; TILE])>;

/// The corners of a cell that are allowed, each with its number.
type Allowed = Arc<[(usize, Node)]>;

/// One rung's lattice, and the last cell that was visited.
struct Walk {
    lattice: Lattice,
    last: Option<(Cell, Allowed)>,
    /// Whether all of the present tile lies in a cell that has no such corner, once that is known.
    is_idle: Option<bool>,
}

/// What is known of the nodes.
pub struct Nodes<'a, R> {
    transforms: &'a Transforms<'a>,
    /// Whether each is allowed.
    verdicts: Memo<Key, bool>,
    /// By rung.
    cells: Memo<(usize, Cell), Allowed>,
    /// The matrices W, in a newer and an older generation. A node without readings has an empty one.
    solved: [HashMap<Key, Vec<R>>; 2],
}

/// The nodes of a lattice for each column, if it has these `spacings`.
pub fn nodes_per_column(half_width: f64, spacings: &[f64]) -> f64 {
    spacings.iter().map(|spacing| (spacing * DENSITY / half_width).min(2.0)).product()
}

/// Stations and their weights, as the kernels take them.
pub fn near<'a>(rows: &'a Rows, stations: Vec<(usize, f64)>) -> Result<Vec<Near<'a>>> {
    stations.into_iter().map(|(station, weight)| Ok(Near { row: rows.get(station)?, weight: weight as f32 })).collect()
}

impl<'a, R: Real> Nodes<'a, R> {
    pub fn new(transforms: &'a Transforms) -> Self {
        Self { transforms, verdicts: Memo::new(), cells: Memo::new(), solved: Default::default() }
    }

    /// Of each tile of some columns.
    pub fn blends(&self, places: &[Place]) -> Vec<Blend> {
        let &Transforms { stations, localization, .. } = self.transforms;
        let walk = |rung: usize| {
            let taper = localization.taper(rung);
            let levels = (taper.levels / DENSITY).floor().max(1.0);
            let lattice = Lattice::new(taper.sphere, taper.half_width / DENSITY, levels);
            Walk { lattice, last: None, is_idle: None }
        };
        let mut walks: Vec<Walk> = (0..localization.ladder.len()).map(walk).collect();
        let blend = |places| if stations.chosen.is_empty() { Blend::new() } else { self.blend(&mut walks, places) };
        places.chunks(TILE).map(blend).collect()
    }

    fn allowed<'w>(
        &self,
        rung: usize,
        lattice: &Lattice,
        last: &'w mut Option<(Cell, Allowed)>,
        cell: Cell,
    ) -> &'w Allowed {
        let &Transforms { all, localization, .. } = self.transforms;
        let allows = |node: &Node| self.verdicts.get(node.key, || localization.allows(all, &node.place, rung));
        let corners = || cell.corners().map(|n| (n, Node::new(rung, lattice.node(&cell, n))));
        let find = || corners().filter(|(_, node)| allows(node)).collect();
        last.take_if(|last| last.0 != cell);
        &last.get_or_insert_with(|| (cell, self.cells.get((rung, cell), find))).1
    }

    fn blend(&self, walks: &mut [Walk], places: &[Place]) -> Blend {
        let &Transforms { all, stations, localization, first_lattice, .. } = self.transforms;
        let mut blend = Blend::new();
        let mut add = |node: &Node, column: usize, weight: f64| {
            let at = blend.iter().rposition(|term| term.0.key == node.key).unwrap_or_else(|| {
                blend.push((*node, [0.0; TILE]));
                blend.len() - 1
            });
            blend[at].1[column] += weight as f32;
        };
        let positions: Vec<Position> = places.iter().map(|place| Position::of(place, localization.sphere)).collect();
        let bounds = Position::bounds(&positions).filter(|_| !places.iter().any(Place::is_nowhere));
        walks.iter_mut().for_each(|walk| walk.is_idle = None);
        for (column, place) in places.iter().enumerate().filter(|(_, place)| !place.is_nowhere()) {
            // A half-width that the user set promises that nothing moves beyond its reach.
            if localization.is_fixed() && !is_reached(stations, localization, place) {
                continue;
            }
            let mut left = 1.0;
            for (rung, Walk { lattice, last, is_idle }) in walks.iter_mut().enumerate().rev() {
                if rung < first_lattice {
                    let rung = (0..=rung).rfind(|&rung| localization.allows(all, place, rung)).unwrap_or(0);
                    add(&Node::new(rung, *place), column, left);
                    break;
                }
                // Most rungs are far too wide here, and the tile's box shows that for all its columns.
                let in_empty_cell = |bounds: [Position; 2]| {
                    let [low, high] = bounds.map(|corner| lattice.locate(&corner).0);
                    low == high && self.allowed(rung, lattice, last, low).is_empty()
                };
                if *is_idle.get_or_insert_with(|| bounds.is_some_and(in_empty_cell)) {
                    continue;
                }
                let (cell, shares) = lattice.locate(&positions[column]);
                let mut taken = 0.0;
                for (corner, node) in self.allowed(rung, lattice, last, cell).iter() {
                    let weight = lattice.weight(&cell, &shares, *corner);
                    if weight > 0.0 {
                        add(node, column, left * weight);
                        taken += weight;
                    }
                }
                left *= 1.0 - taken;
                if left < 1e-9 {
                    break;
                }
            }
        }
        blend
    }

    /// Solves the nodes of the first `strips`: of as many as there is room for, which it returns.
    pub fn solve<'b>(&mut self, analysis: &Analysis, strips: impl Iterator<Item = &'b [Blend]>) -> Result<usize> {
        let &Transforms { stations, rows, localization, widening, .. } = self.transforms;
        let members = rows.members;
        let room = KEPT_VALUES * rayon::current_num_threads() / (members * members);
        if self.solved[0].len() > room {
            self.solved = [HashMap::default(), std::mem::take(&mut self.solved[0])];
        }
        let [newer, older] = &mut self.solved;
        let (mut new, mut taken) = (Vec::new(), 0);
        for blends in strips {
            for (node, _) in blends.iter().flatten() {
                let Entry::Vacant(entry) = newer.entry(node.key) else { continue };
                let kept = older.remove(&node.key);
                new.extend(kept.is_none().then_some(node));
                entry.insert(kept.unwrap_or_default());
            }
            taken += 1;
            if new.len() > room {
                break;
            }
        }
        let list = |node: &&Node| {
            let rows = rows.under(localization.taper(node.rung).half_width);
            Ok((node.key, near(rows, localization.near(stations, &node.place, node.rung))?))
        };
        let solve = |nodes: &[&Node]| {
            analysis.progress.check()?;
            let lists = nodes.par_iter().map(list).collect::<Result<Vec<_>>>()?;
            let (keys, lists): (Vec<Key>, Vec<_>) = lists.into_iter().filter(|own| !own.1.is_empty()).unzip();
            let solved = analysis.kernels.solve::<R>(Solve { members, widening, root: true }, &lists)?;
            Ok(keys.into_par_iter().zip(solved).map(|(key, solved)| (key, increments(&solved, members))).collect())
        };
        let batches = new.par_chunks(analysis.kernels.block_nodes(members));
        newer.extend(batches.map(solve).collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten());
        Ok(taken)
    }

    /// A solved blend, without the nodes that have no reading near.
    pub fn terms(&self, blend: &Blend) -> Vec<Term<'_, R>> {
        let terms = blend.iter().map(|(node, weights)| Term { item: &self.solved[0][&node.key], weights: *weights });
        terms.filter(|term| !term.item.is_empty()).collect()
    }
}

fn is_reached(stations: &Stations, localization: &Localization, place: &Place) -> bool {
    let mut is_reached = false;
    stations.visit(place, &localization.taper(0), 0.0, |_, _| {
        is_reached = true;
        false
    });
    is_reached
}

/// W = root − I + w·1ᵀ, which takes anomalies to increments. Its columns are centred, so that it ignores a shift of
/// the mean by an earlier sweep.
fn increments<R: Real>(solved: &[R], members: usize) -> Vec<R> {
    let (root, weights) = solved.split_at(members * members);
    let mut means = vec![-1.0; members];
    for (row, &weight) in root.chunks(members).zip(weights) {
        means.iter_mut().zip(row).for_each(|(sum, &x)| *sum += x.into() + weight.into());
    }
    means.iter_mut().for_each(|sum| *sum /= members as f64);
    let mut matrix = Vec::with_capacity(root.len());
    for (k, (row, &weight)) in root.chunks(members).zip(weights).enumerate() {
        matrix.extend(row.iter().zip(&means).map(|(&x, mean)| R::of(x.into() + weight.into() - mean)));
        matrix[k * members + k] = R::of(row[k].into() - 1.0 + weight.into() - means[k]);
    }
    matrix
}
