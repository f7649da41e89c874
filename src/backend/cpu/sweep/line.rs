//! A tile of one axis, in a private copy of its rows that is padded to whole vectors.
//!
//! A reading moves few rows here, and the next needs one of them at once. So each is regressed as it comes.

use fearless_simd::prelude::*;

use super::super::simd::{
    Aligned, LANES, V, add_multiple, copy, eight_sums, first_lanes, load, load_part, padded, several, simd, splat,
    store, vectors,
};
use super::Plan;
use super::assimilate::Moved;
use super::region::Region;
use crate::backend::taper::{Footprint, Stretch};

pub struct Line {
    region: Region,
    stride: usize,
    values: Aligned,
    /// The latest reading's, which the next mostly has too.
    stretch: Stretch,
    weights: Vec<f32>,
    scratch: Vec<f32>,
}

impl Line {
    pub fn new(plan: &Plan) -> Self {
        Self {
            region: Region::whole(plan.grid.shape()),
            stride: padded(plan.columns),
            values: Aligned::default(),
            stretch: Stretch::default(),
            weights: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Copies a region's rows from the matrix, or `back` to it.
    pub fn exchange(&mut self, plan: &Plan, region: Region, back: bool) {
        let Plan { level, x, columns, .. } = plan;
        let count = region.shape.cells();
        self.region = region;
        self.values.grow(plan.window_rows(count) * self.stride);
        x.visit(plan, region, back, &mut self.scratch, |v, position, theirs| {
            let ours = self.values[(plan.first_row(v, count) + position) * self.stride..].chunks_exact_mut(self.stride);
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

    /// A variable's row at one of its cells.
    #[inline(always)]
    pub fn row(&self, plan: &Plan, variable: usize, cell: usize) -> &[f32] {
        let own = &plan.model.variables[variable];
        let steps = if own.is_field() { self.region.steps_to(own.shape, [cell, 0, 0])[0] } else { 0 };
        &self.values[(plan.first_row(variable, self.region.shape.0[0]) + steps) * self.stride..][..self.stride]
    }

    /// Moves the rows that are near a reading.
    #[inline(always)]
    pub fn regress<S: Simd>(&mut self, s: S, plan: &Plan, Footprint { first, stretches }: Footprint, moved: Moved) {
        let Self { region, stride, values, stretch, weights, .. } = self;
        if std::mem::replace(stretch, stretches[0]) != *stretch {
            weights.clear();
            weights.extend((0..stretch.count).map(|step| plan.sweep.taper.weights[stretch.distance(step)] as f32));
        }
        // A footprint wraps round the window only where that holds all of the axis.
        let length = region.shape.0[0];
        let start = region.steps_to(plan.grid.shape(), first)[0];
        let (before_end, wrapped) = weights.split_at(weights.len().min(length - start));
        for (v, variable) in plan.model.variables.iter().enumerate() {
            let parts = match variable.is_field() {
                true => [(start, before_end), (0, wrapped)],
                false if plan.sweep.moves_scalars => [(0, &[1.0][..]), (0, &[])],
                false => continue,
            };
            for (step, weights) in parts.into_iter().filter(|(_, weights)| !weights.is_empty()) {
                let rows = &mut values[(plan.first_row(v, length) + step) * *stride..][..weights.len() * *stride];
                moved.apply(s, rows, plan.sweep.members, weights);
            }
        }
    }
}

impl Moved<'_> {
    /// `taper` has a weight for each row.
    #[inline(always)]
    fn apply<S: Simd>(&self, s: S, rows: &mut [f32], members: usize, taper: &[f32]) {
        match self.increments.len() / LANES {
            1 => self.apply_short::<S, 1>(s, rows, members, taper),
            2 => self.apply_short::<S, 2>(s, rows, members, taper),
            3 => self.apply_short::<S, 3>(s, rows, members, taper),
            4 => self.apply_short::<S, 4>(s, rows, members, taper),
            _ => self.apply_long(s, rows, members, taper),
        }
    }

    /// Keeps the reading's rows in registers, and sums across the lanes for eight rows at once.
    #[inline(always)]
    fn apply_short<S: Simd, const N: usize>(&self, s: S, rows: &mut [f32], members: usize, taper: &[f32]) {
        let regressor = several!(k => load(s, &self.regressor[k * LANES..]));
        let increments = several!(k => load(s, &self.increments[k * LANES..]));
        let is_member = several!(k => first_lanes(s, members.saturating_sub(k * LANES)));
        for (group, rows) in rows.as_chunks_mut::<LANES>().0.as_chunks_mut::<N>().0.chunks_mut(8).enumerate() {
            macro_rules! sums {
                ($n:literal) => {{
                    let row = &rows[$n.min(rows.len() - 1)];
                    let mut sum = splat(s, 0.0);
                    for k in 0..N {
                        // The regressor sums to 0, so any value of the row serves in place of its mean.
                        let offsets = is_member[k].select(V::load_array_ref(s, &row[k]) - row[0][0], splat(s, 0.0));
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
    fn apply_long<S: Simd>(&self, s: S, rows: &mut [f32], members: usize, taper: &[f32]) {
        let regressor = self.regressor.as_chunks::<LANES>().0;
        let whole = members / LANES;
        for (n, row) in rows.chunks_exact_mut(self.increments.len()).enumerate() {
            let origin = splat(s, row[0]);
            let mut sum = splat(s, 0.0);
            for (x, regressor) in row.as_chunks::<LANES>().0[..whole].iter().zip(regressor) {
                sum = (V::load_array_ref(s, x) - origin).mul_add(*regressor, sum);
            }
            if whole * LANES < members {
                sum = (load_part(s, &row[whole * LANES..members], origin) - origin).mul_add(regressor[whole], sum);
            }
            add_multiple(s, sum.reduce_sum() * taper[n], self.increments, row);
        }
    }
}
