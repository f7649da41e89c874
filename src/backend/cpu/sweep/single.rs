//! One tile at a time. A reading's own row has its members across the lanes.

use std::ops::Range;

use fearless_simd::Simd;

use super::super::simd::{Aligned, LANES, padded, simd};
use super::Plan;
use super::assimilate::{Assimilator, Batch, Row};
use super::layers::Layers;
use super::line::Line;
use super::region::Region;
use super::report::Report;
use crate::model::Place;
use crate::model::program::Tap;

pub struct SingleTile<'a> {
    plan: &'a Plan<'a>,
    assimilator: Assimilator<'a, 1>,
    window: Window,
    /// A row for each of a channel's taps, and whether it is within the boundary.
    gathered: Aligned,
    are_inside: Vec<bool>,
}

enum Window {
    Line(Line),
    Layers(Layers),
}

impl<'a> SingleTile<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        let window =
            if plan.model.axes.len() > 1 { Window::Layers(Layers::new(plan)) } else { Window::Line(Line::new(plan)) };
        let gathered = Aligned::new(plan.most_taps() * padded(plan.columns));
        Self { plan, assimilator: Assimilator::new(plan), window, gathered, are_inside: vec![false; plan.most_taps()] }
    }

    pub fn sweep(&mut self, tile: Range<usize>, report: &mut Report) {
        let Self { plan, assimilator, window, gathered, are_inside } = self;
        let stride = padded(plan.columns);
        let region = plan.region(&tile);
        window.exchange(plan, region, false);
        for n in tile {
            let reading = &plan.readings[n];
            let channel = reading.channel as usize;
            let place = reading.place();
            let taps = &plan.channels[channel].taps;
            simd!(plan.level, s => window.gather(s, plan, taps, place, gathered, are_inside));
            let row = |tap: Tap| {
                let n = taps.iter().position(|&own| own == tap).filter(|&n| are_inside[n])?;
                Some(Row { origins: &[0.0; LANES], offsets: &gathered[n * stride..][..stride] })
            };
            assimilator.assimilate(&Batch { channel, lanes: 1, readings: &[n], joins: false }, row, report);
            let footprint = plan.sweep.taper.footprint(&plan.grid, place, plan.located[channel]);
            match window {
                Window::Line(line) => simd!(plan.level, s => line.regress(s, plan, footprint, &assimilator.effects)),
                Window::Layers(layers) => {
                    simd!(plan.level, s => layers.regress(s, plan, footprint, &assimilator.effects))
                }
            }
        }
        window.exchange(plan, region, true);
    }
}

impl Window {
    fn exchange(&mut self, plan: &Plan, region: Region, back: bool) {
        match self {
            Self::Line(line) => line.exchange(plan, region, back),
            Self::Layers(layers) => layers.exchange(plan, region, back),
        }
    }

    /// What each tap reads at a place, from the cells round it, and whether it reads any.
    #[inline(always)]
    fn gather<S: Simd>(&mut self, s: S, plan: &Plan, taps: &[Tap], place: Place, to: &mut [f32], any: &mut [bool]) {
        for ((&tap, to), any) in taps.iter().zip(to.chunks_exact_mut(padded(plan.columns))).zip(any) {
            let v = tap.variable as usize;
            if let Self::Line(line) = self
                && !place.is_between()
            {
                let row = plan.model.row_from(tap, [place.site as usize, 0, 0]);
                *any = row.inspect(|row| line.copy_row(plan, v, row - plan.model.variables[v].first_row, to)).is_some();
                continue;
            }
            to.fill(0.0);
            *any = false;
            for (row, weight) in plan.model.rows_read(tap, place) {
                let cell = row - plan.model.variables[v].first_row;
                match self {
                    Self::Line(line) => line.add_row(s, plan, v, cell, weight as f32, to),
                    Self::Layers(layers) => layers.add_row(s, v, cell, weight as f32, to),
                }
                *any = true;
            }
        }
    }
}
