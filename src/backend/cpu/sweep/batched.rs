//! Up to sixteen tiles at a time, in a private copy of their rows that gives each tile a lane.

use std::ops::Range;

use fearless_simd::f32x4;
use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, load, padded, several, simd, splat, store, transposed};
use super::Plan;
use super::assimilate::{Assimilator, Batch, Moved, Row, lanes};
use super::report::Report;
use super::steps::Steps;
use crate::model::program::Tap;

/// The tiles that are turned into lanes together.
const QUAD: usize = 4;

pub struct BatchedTiles<'a> {
    plan: &'a Plan<'a>,
    assimilator: Assimilator<'a, LANES>,
    window: Window,
}

impl<'a> BatchedTiles<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        Self { plan, assimilator: Assimilator::new(plan), window: Window::default() }
    }

    pub fn sweep(&mut self, tiles: &[Range<usize>], report: &mut Report) {
        let Self { plan, assimilator, window } = self;
        let readings = plan.readings;
        window.cover(plan, tiles);
        window.exchange(plan, tiles, false);
        for (n, step) in Steps::new(readings, tiles).enumerate() {
            let position = plan.reach[0] + step.distance;
            let mut rest = step.lanes;
            let channels = step.readings.map(|n| readings[n].channel);
            while let Some(channel) = lanes(rest).next().map(|lane| channels[lane]) {
                let alike = (0..LANES).fold(0, |bits, lane| bits | u32::from(channels[lane] == channel) << lane);
                let lanes = rest & alike;
                let joins = rest != step.lanes;
                let batch = Batch { channel: channel as usize, lanes, readings: &step.readings, joins };
                assimilator.assimilate(&batch, |tap| Some(window.row(plan, tap, position)), report);
                rest &= !alike;
            }
            simd!(plan.level, s => window.regress(s, plan, position, assimilator.moved(), n % 2 == 1));
        }
        window.exchange(plan, tiles, true);
    }
}

#[derive(Default)]
struct Window {
    rows: usize,
    /// The sites of the longest tile's window.
    count: usize,
    columns: usize,
    /// A vector for each variable and site: the first member as it came.
    origins: Aligned,
    /// A vector for each of their columns, less the origin. The regressor sums to 0, so an offset
    /// serves in place of an anomaly.
    offsets: Aligned,
    /// The windows of a quad of tiles, one after another, as the matrix has them.
    flat: Aligned,
    scratch: Vec<f32>,
}

impl Window {
    fn cover(&mut self, plan: &Plan, tiles: &[Range<usize>]) {
        self.columns = plan.columns;
        self.count = tiles.iter().map(|tile| plan.region(tile).shape.cells()).max().unwrap_or(1);
        self.rows = plan.window_rows(self.count);
        self.origins.grow(self.rows * LANES);
        self.offsets.grow(self.length() * LANES);
        self.flat.grow(self.length() * QUAD);
    }

    /// The values of one tile, with room for the last row's last four to run over.
    fn length(&self) -> usize {
        padded(self.rows * self.columns + QUAD)
    }

    #[inline(always)]
    fn row(&self, plan: &Plan, tap: Tap, position: usize) -> Row<'_> {
        let variable = tap.variable as usize;
        let cell = position.wrapping_add_signed(tap.offset[0] as isize);
        let row =
            plan.first_row(variable, self.count) + if plan.model.variables[variable].is_field() { cell } else { 0 };
        let offsets = &self.offsets[row * self.columns * LANES..][..self.columns * LANES];
        Row { origins: &self.origins.as_chunks().0[row], offsets }
    }

    /// Copies the rows from the matrix, or `back` to it.
    fn exchange(&mut self, plan: &Plan, tiles: &[Range<usize>], back: bool) {
        let length = self.length();
        for (quad, tiles) in tiles.chunks(QUAD).enumerate() {
            if back {
                simd!(plan.level, s => self.turn::<_, true>(s, quad));
            }
            for (tile, flat) in tiles.iter().zip(self.flat.chunks_exact_mut(length)) {
                plan.x.visit(plan, plan.region(tile), back, &mut self.scratch, |v, position, theirs| {
                    let ours = &mut flat[(plan.first_row(v, self.count) + position) * self.columns..][..theirs.len()];
                    if back { theirs.copy_from_slice(ours) } else { ours.copy_from_slice(theirs) }
                });
            }
            if !back {
                simd!(plan.level, s => self.turn::<_, false>(s, quad));
            }
        }
    }

    /// Turns the flat windows into a quad of lanes, or `BACK`. What runs over the end of a row is
    /// put right by the next.
    #[inline(always)]
    fn turn<S: Simd, const BACK: bool>(&mut self, s: S, quad: usize) {
        const N: usize = QUAD;
        let length = self.length();
        let columns = self.columns;
        let quad = quad % (LANES / QUAD);
        let flat = &mut self.flat[..];
        let offsets = self.offsets.as_chunks_mut::<LANES>().0;
        let origins = &mut self.origins.as_chunks_mut::<LANES>().0[..self.rows];
        for (row, origin) in origins.iter_mut().enumerate() {
            let origin = &mut origin.as_chunks_mut::<QUAD>().0[quad];
            if !BACK {
                *origin = several!(k => flat[k * length + row * columns]);
            }
            let origin = f32x4::load_array_ref(s, origin);
            for at in (row * columns..(row + 1) * columns).step_by(QUAD) {
                let offsets = &mut offsets[at..at + QUAD];
                if BACK {
                    let values = several!(k => f32x4::from_slice(s, &offsets[k][quad * QUAD..][..QUAD]) + origin);
                    for (k, values) in transposed(values).into_iter().enumerate() {
                        values.store_slice(&mut flat[k * length + at..][..QUAD]);
                    }
                } else {
                    let values = several!(k => f32x4::from_slice(s, &flat[k * length + at..][..QUAD]));
                    for (to, values) in offsets.iter_mut().zip(transposed(values)) {
                        (values - origin).store_slice(&mut to[quad * QUAD..][..QUAD]);
                    }
                }
            }
        }
    }

    /// Moves the rows round a position. Going `backwards` every other time starts with the rows
    /// that are still in the first cache.
    #[inline(always)]
    fn regress<S: Simd>(&mut self, s: S, plan: &Plan, position: usize, moved: Moved, backwards: bool) {
        let taper = &plan.taper[..];
        let offsets = self.offsets.as_chunks_mut::<LANES>().0;
        let columns = self.columns;
        let blocks = taper.len().div_ceil(4);
        for (variable, _) in plan.model.variables.iter().enumerate().filter(|(_, v)| v.is_field()) {
            let first = plan.first_row(variable, self.count) + position - taper.len() / 2;
            for block in 0..blocks {
                let start = 4 * if backwards { blocks - 1 - block } else { block };
                let rows = &mut offsets[(first + start) * columns..];
                // The taper's length is odd.
                match taper[start..] {
                    [a, b, c, d, ..] => regress(s, rows, [a, b, c, d], moved),
                    [a, b, c] => regress(s, rows, [a, b, c], moved),
                    _ => regress(s, rows, [taper[start]], moved),
                }
            }
        }
    }
}

/// Moves the first N rows.
#[inline(always)]
fn regress<S: Simd, const N: usize>(s: S, mut rows: &mut [[f32; LANES]], taper: [f32; N], moved: Moved) {
    let regressor = moved.regressor.as_chunks::<LANES>().0;
    let increments = moved.increments.as_chunks::<LANES>().0;
    let columns = increments.len();
    let members = moved.members.min(increments.len());
    let rows = [(); N].map(|()| &mut rows.split_off_mut(..columns).unwrap_or_default()[..columns]);
    let mut sums = [splat(s, 0.0); N];
    for (c, regressor) in regressor[..members].iter().enumerate() {
        sums = several!(k => load(s, &rows[k][c]).mul_add(load(s, regressor), sums[k]));
    }
    let slopes = several!(k => sums[k] * taper[k]);
    for (c, increment) in increments.iter().enumerate() {
        let increment = load(s, increment);
        for k in 0..N {
            store(increment.mul_add(slopes[k], load(s, &rows[k][c])), &mut rows[k][c]);
        }
    }
}
