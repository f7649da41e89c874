//! One tile at a time, in a private copy of its rows that is padded to whole vectors.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::super::simd::{
    Aligned, LANES, V, add_multiple, copy, eight_sums, first_lanes, load, load_part, padded, several, simd, splat,
    store, vectors,
};
use super::Plan;
use super::assimilate::{Assimilator, Batch, Moved, Row};
use super::region::{Region, lines, stepped};
use super::report::Report;
use crate::backend::taper::{Footprint, Stretch, Taper};
use crate::model::program::Tap;
use crate::model::{AXES, Place, Reading};

pub struct SingleTile<'a> {
    plan: &'a Plan<'a>,
    assimilator: Assimilator<'a, 1>,
    window: Window,
    /// For a reading between cells, a row for each of its channel's taps.
    interpolated: Aligned,
}

impl<'a> SingleTile<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        Self { plan, assimilator: Assimilator::new(plan), window: Window::new(plan), interpolated: Aligned::default() }
    }

    pub fn sweep(&mut self, tile: Range<usize>, report: &mut Report) {
        let Self { plan, assimilator, window, interpolated } = self;
        window.cover(plan, &tile);
        window.exchange(plan, false);
        for n in tile {
            let reading = &plan.readings[n];
            let place = reading.place();
            let taps = &plan.channels[reading.channel as usize].taps;
            if place.is_between() {
                window.interpolate(plan, taps, place, interpolated);
            }
            let row = |tap: Tap| {
                let offsets = if place.is_between() {
                    plan.model.rows_read(tap, place).next()?;
                    &interpolated[taps.iter().position(|&own| own == tap)? * window.stride..][..window.stride]
                } else {
                    window.row(plan, tap, plan.model.row(tap, reading.site as usize)?)
                };
                Some(Row { origins: &[0.0; LANES], offsets })
            };
            let batch = Batch { channel: reading.channel as usize, lanes: 1, readings: &[n], joins: false };
            assimilator.assimilate(&batch, row, report);
            simd!(plan.level, s => window.regress(s, plan, reading, assimilator.moved()));
        }
        window.exchange(plan, true);
    }
}

struct Window {
    region: Region,
    /// Each variable's part of the region, and its first row here.
    parts: Vec<(Region, usize)>,
    /// For each variable, that of the latest reading. The next mostly has the same.
    patterns: Vec<Pattern>,
    stride: usize,
    values: Aligned,
    scratch: Vec<f32>,
}

/// The taper over a footprint, as lines along a variable's fastest axis without the zeros at their ends.
#[derive(Clone, Default)]
struct Pattern {
    stretches: [Stretch; AXES],
    /// The steps to each line's first cell, and its part of the weights.
    lines: Vec<([usize; AXES], Range<usize>)>,
    weights: Vec<f32>,
}

impl Pattern {
    fn fill(&mut self, taper: &Taper, footprint: &Footprint, axis: usize) {
        self.stretches = footprint.stretches;
        self.lines.clear();
        self.weights.clear();
        let along = self.stretches[axis];
        let step = taper.shape.strides()[axis];
        for mut steps in lines(footprint.shape(), axis) {
            steps[axis] = along.centre[0];
            let line =
                &taper.weights[taper.shape.number(std::array::from_fn(|a| self.stretches[a].distance(steps[a])))..];
            let weight = |n: usize| line[along.distance(n) * step];
            let Some(first) = (0..along.count).find(|&n| weight(n) > 0.0) else { continue };
            let start = self.weights.len();
            self.weights.extend((first..along.count).map(|n| weight(n) as f32).take_while(|&weight| weight > 0.0));
            steps[axis] = first;
            self.lines.push((steps, start..self.weights.len()));
        }
    }
}

impl Window {
    fn new(plan: &Plan) -> Self {
        Self {
            region: Region::whole(plan.grid.shape()),
            parts: Vec::new(),
            patterns: vec![Pattern::default(); plan.model.variables.len()],
            stride: padded(plan.columns),
            values: Aligned::default(),
            scratch: Vec::new(),
        }
    }

    fn cover(&mut self, plan: &Plan, tile: &Range<usize>) {
        self.region = plan.region(tile);
        self.parts.clear();
        let mut rows = 0;
        for variable in &plan.model.variables {
            let part = self.region.on(variable.axes());
            self.parts.push((part, rows));
            rows += part.shape.cells();
        }
        self.values.grow(rows * self.stride);
    }

    /// A row of the state that a tap reads.
    #[inline(always)]
    fn row(&self, plan: &Plan, tap: Tap, row: usize) -> &[f32] {
        let variable = &plan.model.variables[tap.variable as usize];
        let (part, first_row) = &self.parts[tap.variable as usize];
        let steps = part.steps_to(variable.shape, variable.shape.cell(row - variable.first_row));
        &self.values[(first_row + part.shape.number(steps)) * self.stride..][..self.stride]
    }

    fn interpolate(&self, plan: &Plan, taps: &[Tap], place: Place, to: &mut Aligned) {
        to.grow(taps.len() * self.stride);
        for (&tap, to) in taps.iter().zip(to.chunks_exact_mut(self.stride)) {
            to.fill(0.0);
            for (row, weight) in plan.model.rows_read(tap, place) {
                simd!(plan.level, s => add_multiple(s, weight as f32, self.row(plan, tap, row), to));
            }
        }
    }

    /// Copies the rows from the matrix, or `back` to it.
    fn exchange(&mut self, plan: &Plan, back: bool) {
        let Plan { level, x, columns, .. } = plan;
        x.visit(plan, self.region, back, &mut self.scratch, |v, position, theirs| {
            let ours = &mut self.values[(self.parts[v].1 + position) * self.stride..];
            if *columns == self.stride {
                let ours = &mut ours[..theirs.len()];
                return if back { theirs.copy_from_slice(ours) } else { ours.copy_from_slice(theirs) };
            }
            let ours = ours.chunks_exact_mut(self.stride);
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
        let taper = plan.sweep.taper;
        let footprint = taper.footprint(&plan.grid, reading.place(), plan.located[reading.channel as usize]);
        let variables = plan.model.variables.iter().zip(&self.parts).zip(&mut self.patterns);
        for ((variable, (part, first_row)), pattern) in variables {
            if !(variable.is_field() || plan.sweep.moves_scalars) {
                continue;
            }
            let own = footprint.on(variable.axes());
            let axis = variable.shape.fastest();
            if pattern.stretches != own.stretches {
                pattern.fill(taper, &own, axis);
            }
            // A footprint wraps round the window only where that holds all of an axis.
            let first = part.steps_to(variable.shape, own.first);
            let length = part.shape.0[axis];
            for (steps, weights) in &pattern.lines {
                let mut row = first_row + stepped(part.shape, first, *steps);
                let mut start = first[axis] + steps[axis];
                start -= if start >= length { length } else { 0 };
                let mut weights = &pattern.weights[weights.clone()];
                while !weights.is_empty() {
                    let count = weights.len().min(length - start);
                    moved.apply(s, &mut self.values[row * self.stride..][..count * self.stride], weights);
                    weights = &weights[count..];
                    row -= std::mem::take(&mut start);
                }
            }
        }
    }
}

impl Moved<'_> {
    /// `taper` has a weight for each row, and may have more.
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
            let slopes = (sums * load_part(s, &taper[8 * group..], splat(s, 1.0))).to_array();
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
            add_multiple(s, sum.reduce_sum() * taper[n], self.increments, row);
        }
    }
}
