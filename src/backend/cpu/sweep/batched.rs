//! Up to sixteen tiles at a time, in a private copy of their rows that gives each tile a lane.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, V, is_wide, load, padded, simd, store};
use super::super::transpose::{to_columns, to_rows};
use super::Plan;
use super::ahead::Ahead;
use super::assimilate::{Assimilator, Batch, Row, lanes};
use super::queue::{DEPTH, Queue};
use super::region::Region;
use super::report::Report;
use super::steps::Steps;
use crate::model::program::Tap;

/// The most rows that are regressed together.
const MOST_ROWS: usize = 6;

pub struct BatchedTiles<'a> {
    plan: &'a Plan<'a>,
    assimilator: Assimilator<'a, LANES>,
    window: Window,
    queue: Queue,
    /// A row for each tap of a channel, with the regressions that wait already made.
    fresh: Aligned,
    ahead: Ahead,
}

impl<'a> BatchedTiles<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        let side = plan.sweep.taper.weights.iter().map(|&weight| weight as f32).chain([0.0; MOST_ROWS]);
        let taper = side.clone().rev().chain(side.skip(1)).collect();
        Self {
            plan,
            assimilator: Assimilator::new(plan),
            window: Window { offsets: plan.workers.lend(), flat: plan.workers.lend(), taper, ..Window::default() },
            queue: Queue::new(plan.sweep.members, plan.columns),
            fresh: Aligned::new(plan.most_taps() * plan.columns * LANES),
            ahead: Ahead::default(),
        }
    }

    /// The same thread takes the `next` tiles after these.
    pub fn sweep(&mut self, tiles: &[Range<usize>], next: &[Range<usize>], report: &mut Report) {
        let Self { plan, assimilator, window, queue, fresh, ahead } = self;
        let readings = plan.readings;
        let length = plan.columns * LANES;
        let reach = plan.sweep.taper.reach()[0];
        window.cover(plan, tiles);
        window.load(plan);
        ahead.aim(plan, next);
        let mut steps = Steps::new(readings, tiles);
        while let Some(step) = simd!(plan.level, _s => steps.next()) {
            ahead.step();
            let position = plan.reach[0] + step.distance;
            // Readings wait together only while they share most of their neighbours.
            let is_far = queue.positions.first().is_some_and(|first| 3 * (position - first) > 2 * reach + 1);
            if is_far || queue.positions.len() == DEPTH {
                window.flush(plan, queue);
            }
            let mut rest = step.lanes;
            let channels = &step.channels;
            while let Some(channel) = lanes(rest).next().map(|lane| channels[lane]) {
                let alike = (0..LANES).fold(0, |bits, lane| bits | u32::from(channels[lane] == channel) << lane);
                let lanes = rest & alike;
                let joins = rest != step.lanes;
                let taps = &plan.channels[channel as usize].taps;
                for (&tap, to) in taps.iter().zip(fresh.chunks_exact_mut(length)) {
                    simd!(plan.level, s => window.foresee(s, plan, queue, tap, position, to));
                }
                let row = |tap: Tap| {
                    let offsets = &fresh[taps.iter().position(|&own| own == tap)? * length..][..length];
                    Some(Row { origins: &window.origins.as_chunks().0[window.row(plan, tap, position)], offsets })
                };
                let batch = Batch { channel: channel as usize, lanes, readings: &step.readings, joins };
                assimilator.assimilate(&batch, row, report);
                rest &= !alike;
            }
            simd!(plan.level, s => queue.push(s, position, &mut assimilator.effects));
        }
        window.flush(plan, queue);
        window.store(plan);
    }
}

impl Drop for BatchedTiles<'_> {
    fn drop(&mut self) {
        self.plan.workers.take_back(&mut self.window.flat);
        self.plan.workers.take_back(&mut self.window.offsets);
    }
}

#[derive(Default)]
struct Window {
    /// Each tile's.
    regions: Vec<Region>,
    rows: usize,
    /// The sites of the longest tile's window.
    count: usize,
    columns: usize,
    /// A vector for each variable and site: the first member as it came.
    origins: Aligned,
    /// A vector for each of their columns, less the origin. The regressor sums to 0, so an offset
    /// serves in place of an anomaly.
    offsets: Aligned,
    /// The tiles' windows, one after another, as the matrix has them.
    flat: Aligned,
    scratch: Vec<f32>,
    /// From one end of its reach to the other, with zeros on both sides for the rows that go together.
    taper: Vec<f32>,
}

impl Window {
    fn cover(&mut self, plan: &Plan, tiles: &[Range<usize>]) {
        self.columns = plan.columns;
        self.regions.clear();
        self.regions.extend(tiles.iter().map(|tile| plan.region(tile)));
        self.count = self.regions.iter().map(|region| region.shape.cells()).max().unwrap_or(1);
        self.rows = plan.window_rows(self.count);
        self.origins.grow(self.rows * LANES);
        self.offsets.grow(self.length() * LANES);
        self.flat.grow(self.length() * LANES);
    }

    /// The values of one tile. An odd number of vectors keeps the tiles in different sets of the cache.
    fn length(&self) -> usize {
        padded(self.rows * self.columns) | LANES
    }

    #[inline(always)]
    fn row(&self, plan: &Plan, tap: Tap, position: usize) -> usize {
        let variable = tap.variable as usize;
        let cell = position.wrapping_add_signed(tap.offset[0] as isize);
        plan.first_row(variable, self.count) + if plan.model.variables[variable].is_field() { cell } else { 0 }
    }

    /// Copies the flat windows from the matrix, or `back` to it.
    fn exchange(&mut self, plan: &Plan, back: bool) {
        let length = self.length();
        for (&region, flat) in self.regions.iter().zip(self.flat.chunks_exact_mut(length)) {
            plan.x.visit(plan, region, back, &mut self.scratch, |v, position, theirs| {
                let ours = &mut flat[(plan.first_row(v, self.count) + position) * self.columns..][..theirs.len()];
                if back { theirs.copy_from_slice(ours) } else { ours.copy_from_slice(theirs) }
            });
        }
    }

    fn load(&mut self, plan: &Plan) {
        self.exchange(plan, false);
        let length = self.length();
        let offsets = self.offsets.as_chunks_mut().0.chunks_exact_mut(self.columns);
        let rows = offsets.zip(self.origins.as_chunks_mut().0).take(self.rows).enumerate();
        simd!(plan.level, s => for (row, (offsets, origin)) in rows {
            to_columns(s, &self.flat[row * self.columns..], length, offsets);
            *origin = offsets[0];
            for x in offsets {
                store(load(s, x) - load(s, origin), x);
            }
        });
    }

    fn store(&mut self, plan: &Plan) {
        let length = self.length();
        let offsets = self.offsets.as_chunks_mut().0.chunks_exact_mut(self.columns);
        let rows = offsets.zip(self.origins.as_chunks::<LANES>().0).take(self.rows).enumerate();
        simd!(plan.level, s => for (row, (offsets, origin)) in rows {
            for x in &mut *offsets {
                store(load(s, x) + load(s, origin), x);
            }
            to_rows(s, offsets, &mut self.flat[row * self.columns..], length);
        });
        self.exchange(plan, true);
    }

    /// A copy of the row that a tap reads, as it will be once the queue is flushed.
    #[inline(always)]
    fn foresee<S: Simd>(&self, s: S, plan: &Plan, queue: &Queue, tap: Tap, position: usize, to: &mut [f32]) {
        let to = to.as_chunks_mut::<LANES>().0;
        let from = &self.offsets.as_chunks::<LANES>().0[self.row(plan, tap, position) * self.columns..];
        let cell = position.wrapping_add_signed(tap.offset[0] as isize);
        let is_field = plan.model.variables[tap.variable as usize].is_field();
        match if is_field { queue.positions.len() } else { 0 } {
            0 => to.iter_mut().zip(from).for_each(|(to, from)| *to = *from),
            1 => queue.foresee::<S, 1>(s, from, to, tapers(&self.taper, queue, cell)),
            2 => queue.foresee::<S, 2>(s, from, to, tapers(&self.taper, queue, cell)),
            _ => queue.foresee::<S, { DEPTH - 1 }>(s, from, to, tapers(&self.taper, queue, cell)),
        }
    }

    /// Makes the regressions that wait.
    fn flush(&mut self, plan: &Plan, queue: &mut Queue) {
        simd!(plan.level, s => match queue.positions.len() {
            0 => {}
            1 => self.regress::<_, 1, MOST_ROWS>(s, plan, queue),
            _ if is_wide(s.level()) => self.regress::<_, DEPTH, 4>(s, plan, queue),
            _ => self.regress::<_, DEPTH, 3>(s, plan, queue),
        });
        queue.positions.clear();
    }

    /// By K readings, N rows at a time: as many as leave their slopes in registers.
    #[inline(always)]
    fn regress<S: Simd, const K: usize, const N: usize>(&mut self, s: S, plan: &Plan, queue: &Queue) {
        let offsets = self.offsets.as_chunks_mut::<LANES>().0;
        let reach = plan.sweep.taper.reach()[0];
        let end = queue.positions[queue.positions.len() - 1] + reach + 1;
        for (variable, _) in plan.model.variables.iter().enumerate().filter(|(_, v)| v.is_field()) {
            let mut cell = queue.positions[0] - reach;
            while cell < end {
                let rows = &mut offsets[(plan.first_row(variable, self.count) + cell) * self.columns..];
                if cell + N <= end {
                    queue.regress::<S, S::f32s, K, N>(s, rows, tapers(&self.taper, queue, cell));
                    cell += N;
                } else {
                    queue.regress::<S, V<S>, K, 1>(s, rows, tapers(&self.taper, queue, cell));
                    cell += 1;
                }
            }
        }
    }
}

/// The weights of the queue's first K readings at N cells. One that is not there has none.
#[inline(always)]
fn tapers<'t, const K: usize, const N: usize>(taper: &'t [f32], queue: &Queue, first: usize) -> [&'t [f32; N]; K] {
    let mut tapers = [&[0.0; N]; K];
    for (k, own) in tapers.iter_mut().enumerate() {
        if let Some(position) = queue.positions.get(k) {
            let start = (first + taper.len() / 2).wrapping_sub(*position);
            *own = taper.get(start..).and_then(<[f32]>::first_chunk).unwrap_or(own);
        }
    }
    tapers
}
