//! One tile at a time, in a private copy of its rows that is padded to whole vectors.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::super::simd::{
    Aligned, LANES, V, add_multiple, copy, eight_sums, first_lanes, load, load_part, padded, several, simd, splat,
    store, vectors,
};
use super::Plan;
use super::assimilate::{Assimilator, Batch, Moved, Row};
use super::report::Report;
use crate::model::Reading;
use crate::model::program::Tap;

pub struct SingleTile<'a> {
    plan: &'a Plan<'a>,
    assimilator: Assimilator<'a, 1>,
    window: Window,
}

impl<'a> SingleTile<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        Self { plan, assimilator: Assimilator::new(plan), window: Window::default() }
    }

    pub fn sweep(&mut self, tile: Range<usize>, report: &mut Report) {
        let Self { plan, assimilator, window } = self;
        window.cover(plan, &tile);
        window.exchange(plan, false);
        for n in tile {
            let reading = &plan.sweep.observed.readings[n];
            let row = |tap: Tap| {
                let variable = tap.variable as usize;
                let cell = plan.model.row(tap, reading.site as usize)? - plan.model.variables[variable].first_row;
                let offsets = &window.values[window.position(plan, variable, cell) * window.stride..][..window.stride];
                Some(Row { origins: &[0.0; LANES], offsets })
            };
            let batch = Batch { channel: reading.channel as usize, lanes: 1, readings: &[n], joins: false };
            assimilator.assimilate(&batch, row, report);
            simd!(plan.level, s => window.regress(s, plan, reading, assimilator.moved()));
        }
        window.exchange(plan, true);
    }
}

#[derive(Default)]
struct Window {
    /// The first site, and how many follow it round the ring.
    first: usize,
    count: usize,
    sites: usize,
    stride: usize,
    values: Aligned,
    scratch: Vec<f32>,
}

impl Window {
    fn cover(&mut self, plan: &Plan, tile: &Range<usize>) {
        (self.first, self.count) = plan.window(tile);
        self.sites = plan.model.sites;
        self.stride = padded(plan.columns);
        self.values.grow(plan.window_rows(self.count) * self.stride);
    }

    /// The row of a variable's cell in the window.
    #[inline(always)]
    fn position(&self, plan: &Plan, variable: usize, cell: usize) -> usize {
        let first = if plan.model.variables[variable].is_field() { self.first } else { 0 };
        plan.first_row(variable, self.count) + cell + if cell < first { self.sites } else { 0 } - first
    }

    /// Copies the rows from the matrix, or `back` to it.
    fn exchange(&mut self, plan: &Plan, back: bool) {
        let Plan { level, x, columns, .. } = plan;
        x.visit(plan, (self.first, self.count), back, &mut self.scratch, |v, position, theirs| {
            let start = plan.first_row(v, self.count);
            let ours = self.values[(start + position) * self.stride..].chunks_exact_mut(self.stride);
            simd!(*level, s => for (theirs, ours) in theirs.chunks_exact_mut(*columns).zip(ours) {
                if back {
                    copy(s, &ours[..*columns], theirs);
                } else {
                    for c in vectors(*columns) {
                        store(load_part(s, &theirs[c..], splat(s, 0.0)), &mut ours[c..]);
                    }
                }
            });
        });
    }

    /// Moves the rows that are near a reading.
    #[inline(always)]
    fn regress<S: Simd>(&mut self, s: S, plan: &Plan, reading: &Reading, moved: Moved) {
        let model = plan.model;
        let taper = &plan.taper[..];
        let everywhere = plan.sweep.moves_everything(model, reading);
        let reach = taper.len() / 2;
        let site = reading.site as usize;
        let sites = self.sites;
        let before = reach.saturating_sub(site);
        let after = (site + reach + 1).saturating_sub(sites);
        let wraps = before + after > 0 && model.is_periodic();
        for (v, variable) in
            model.variables.iter().enumerate().filter(|(_, v)| v.is_field() || plan.sweep.moves_scalars)
        {
            let runs = if everywhere || !variable.is_field() {
                [(0, &[][..], variable.size), (0, &[], 0), (0, &[], 0)]
            } else {
                let inside = before..taper.len() - after;
                let (before, after) = if wraps { (before, after) } else { (0, 0) };
                [
                    (site + inside.start - reach, &taper[inside.start..], inside.len()),
                    (sites - before, taper, before),
                    (0, &taper[inside.end..], after),
                ]
            };
            for (first, taper, count) in runs {
                if count > 0 {
                    let at = self.position(plan, v, first) * self.stride;
                    moved.apply(s, &mut self.values[at..at + count * self.stride], taper);
                }
            }
        }
    }
}

impl Moved<'_> {
    /// An empty `taper` stands for ones.
    #[inline(always)]
    fn apply<S: Simd>(&self, s: S, rows: &mut [f32], taper: &[f32]) {
        match self.increments.len() / LANES {
            1 => self.apply_short::<S, 1>(s, rows, taper),
            2 => self.apply_short::<S, 2>(s, rows, taper),
            3 => self.apply_short::<S, 3>(s, rows, taper),
            4 => self.apply_short::<S, 4>(s, rows, taper),
            _ => self.apply_long(s, rows, taper),
        }
    }

    /// Keeps the reading's rows in registers, and sums across the lanes for eight rows at once.
    #[inline(always)]
    fn apply_short<S: Simd, const N: usize>(&self, s: S, rows: &mut [f32], taper: &[f32]) {
        let regressor = several!(k => load(s, &self.regressor[k * LANES..]));
        let increments = several!(k => load(s, &self.increments[k * LANES..]));
        let members = several!(k => first_lanes(s, self.members.saturating_sub(k * LANES)));
        for (group, rows) in rows.as_chunks_mut::<LANES>().0.as_chunks_mut::<N>().0.chunks_mut(8).enumerate() {
            macro_rules! sums {
                ($n:literal) => {{
                    let row = &rows[$n.min(rows.len() - 1)];
                    let mut sum = splat(s, 0.0);
                    for k in 0..N {
                        // The regressor sums to 0, so any value of the row serves in place of its mean.
                        let offsets = members[k].select(V::load_array_ref(s, &row[k]) - row[0][0], splat(s, 0.0));
                        sum = offsets.mul_add(regressor[k], sum);
                    }
                    sum
                }};
            }
            let sums = eight_sums([sums!(0), sums!(1), sums!(2), sums!(3), sums!(4), sums!(5), sums!(6), sums!(7)]);
            let slopes = (sums * load_part(s, taper.get(8 * group..).unwrap_or_default(), splat(s, 1.0))).to_array();
            for (row, &slope) in rows.iter_mut().zip(&slopes) {
                *row = several!(k => increments[k].mul_add(slope, row[k]).to_array());
            }
        }
    }

    #[inline(always)]
    fn apply_long<S: Simd>(&self, s: S, rows: &mut [f32], taper: &[f32]) {
        let regressor = self.regressor.as_chunks::<LANES>().0;
        let whole = self.members / LANES;
        for (n, row) in rows.chunks_exact_mut(self.increments.len()).enumerate() {
            let origin = splat(s, row[0]);
            let mut sum = splat(s, 0.0);
            for (x, regressor) in row.as_chunks::<LANES>().0[..whole].iter().zip(regressor) {
                sum = (V::load_array_ref(s, x) - origin).mul_add(*regressor, sum);
            }
            if whole * LANES < self.members {
                sum = (load_part(s, &row[whole * LANES..self.members], origin) - origin).mul_add(regressor[whole], sum);
            }
            add_multiple(s, sum.reduce_sum() * taper.get(n).unwrap_or(&1.0), self.increments, row);
        }
    }
}
