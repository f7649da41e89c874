//! A tile of one axis, in a private copy of its rows. Long ones have their members across the lanes,
//! and short ones are turned into [`Blocks`].
//!
//! A reading moves few rows here, and the next needs one of them at once. So each is regressed as it comes.

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, V, add_multiple, load_part, padded, simd, splat};
use super::assimilate::Effects;
use super::blocks::Blocks;
use super::region::Region;
use super::{LONGEST_SHORT_ROW, Plan};
use crate::geometry::regular::taper::{Footprint, Stretch};

pub struct Line {
    region: Region,
    /// Long rows are padded to whole vectors. Short ones are here only on their way.
    stride: usize,
    values: Aligned,
    blocks: Option<Blocks>,
    /// The latest reading's, which the next mostly has too.
    stretch: Stretch,
    weights: Vec<f32>,
    scratch: Vec<f32>,
}

impl Line {
    pub fn new(plan: &Plan) -> Self {
        let is_short = plan.columns <= LONGEST_SHORT_ROW;
        Self {
            region: Region::whole(plan.grid.shape()),
            stride: if is_short { plan.columns } else { padded(plan.columns) },
            values: Aligned::default(),
            blocks: is_short.then(|| Blocks::new(plan.columns)),
            stretch: Stretch::default(),
            weights: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// Copies a region's rows from the matrix, or `back` to it.
    pub fn exchange(&mut self, plan: &Plan, region: Region, back: bool) {
        let count = region.shape.cells();
        let rows = plan.window_rows(count);
        let length = if self.blocks.is_some() { padded(rows) } else { rows } * self.stride;
        self.region = region;
        self.values.grow(length);
        if back {
            self.turn(plan, length, back);
        }
        plan.x.visit(plan, region, back, &mut self.scratch, |v, position, theirs| {
            let ours = &mut self.values[(plan.first_row(v, count) + position) * self.stride..];
            // Rows without padding go as one.
            let columns = if self.stride == plan.columns { theirs.len() } else { plan.columns };
            for (theirs, ours) in theirs.chunks_exact_mut(columns).zip(ours.chunks_mut(self.stride.max(columns))) {
                if back { theirs.copy_from_slice(&ours[..columns]) } else { ours[..columns].copy_from_slice(theirs) }
            }
        });
        if !back {
            self.turn(plan, length, back);
        }
    }

    fn turn(&mut self, plan: &Plan, length: usize, back: bool) {
        if let Some(blocks) = &mut self.blocks {
            simd!(plan.level, s => blocks.exchange(s, &mut self.values[..length], back));
        }
    }

    /// The window's row for a variable at one of its cells.
    #[inline(always)]
    fn row(&self, plan: &Plan, variable: usize, cell: usize) -> usize {
        let own = &plan.model.variables[variable];
        let steps = if own.is_field() { self.region.steps_to(own.shape, [cell, 0, 0])[0] } else { 0 };
        plan.first_row(variable, self.region.shape.0[0]) + steps
    }

    #[inline(always)]
    pub fn copy_row(&self, plan: &Plan, variable: usize, cell: usize, to: &mut [f32]) {
        let row = self.row(plan, variable, cell);
        match &self.blocks {
            Some(blocks) => to.iter_mut().zip(blocks.row(row)).for_each(|(to, x)| *to = x),
            None => to.copy_from_slice(&self.values[row * self.stride..][..self.stride]),
        }
    }

    /// Adds a multiple of the row.
    #[inline(always)]
    pub fn add_row<S: Simd>(&self, s: S, plan: &Plan, variable: usize, cell: usize, weight: f32, to: &mut [f32]) {
        let row = self.row(plan, variable, cell);
        match &self.blocks {
            Some(blocks) => to.iter_mut().zip(blocks.row(row)).for_each(|(to, x)| *to += weight * x),
            None => add_multiple(s, weight, &self.values[row * self.stride..][..self.stride], to),
        }
    }

    /// Moves the rows that are near a reading.
    #[inline(always)]
    pub fn regress<S: Simd>(
        &mut self,
        s: S,
        plan: &Plan,
        Footprint { first, stretches }: Footprint,
        effects: &Effects,
    ) {
        let Self { region, stride, values, blocks, stretch, weights, .. } = self;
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
                true => [(0, wrapped), (start, before_end)],
                false if plan.sweep.moves_scalars => [(0, &[1.0][..]), (0, &[])],
                false => continue,
            };
            for (step, weights) in parts.into_iter().filter(|(_, weights)| !weights.is_empty()) {
                let row = plan.first_row(v, length) + step;
                match blocks {
                    Some(blocks) => blocks.weigh(row, weights),
                    None => effects.apply(s, &mut values[row * *stride..], plan.sweep.members, weights),
                }
            }
        }
        if let Some(blocks) = blocks {
            blocks.regress(s, plan.sweep.members, effects);
        }
    }
}

impl Effects {
    /// To long rows, as many as `taper` has weights for.
    #[inline(always)]
    fn apply<S: Simd>(&self, s: S, rows: &mut [f32], members: usize, taper: &[f32]) {
        let regressor = self.regressor.as_chunks::<LANES>().0;
        let whole = members / LANES;
        for (row, weight) in rows.chunks_exact_mut(self.increments.len()).zip(taper) {
            // The regressor sums to 0, so any value of the row serves in place of its mean.
            let origin = splat(s, row[0]);
            let mut sum = splat(s, 0.0);
            for (x, regressor) in row.as_chunks::<LANES>().0[..whole].iter().zip(regressor) {
                sum = (V::load_array_ref(s, x) - origin).mul_add(*regressor, sum);
            }
            if whole * LANES < members {
                sum = (load_part(s, &row[whole * LANES..members], origin) - origin).mul_add(regressor[whole], sum);
            }
            add_multiple(s, sum.reduce_sum() * weight, &self.increments, row);
        }
    }
}
