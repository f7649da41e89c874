//! One tile at a time. A reading's own row has its members across the lanes.

use std::ops::Range;

use super::super::simd::{Aligned, LANES, add_multiple, padded, simd};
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
    /// A row for each of a channel's taps, where the window has none that serves as it is.
    gathered: Aligned,
}

enum Window {
    Line(Line),
    Layers(Layers),
}

impl<'a> SingleTile<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        let window =
            if plan.model.axes.len() > 1 { Window::Layers(Layers::new(plan)) } else { Window::Line(Line::new(plan)) };
        Self { plan, assimilator: Assimilator::new(plan), window, gathered: Aligned::default() }
    }

    pub fn sweep(&mut self, tile: Range<usize>, report: &mut Report) {
        let Self { plan, assimilator, window, gathered } = self;
        let stride = padded(plan.columns);
        let region = plan.region(&tile);
        window.exchange(plan, region, false);
        for n in tile {
            let reading = &plan.readings[n];
            let channel = reading.channel as usize;
            let place = reading.place();
            let taps = &plan.channels[channel].taps;
            if place.is_between() || matches!(window, Window::Layers(_)) {
                window.gather(plan, taps, place, gathered);
            }
            let row = |tap: Tap| {
                let offsets = match &*window {
                    Window::Line(line) if !place.is_between() => {
                        let v = tap.variable as usize;
                        line.row(
                            plan,
                            v,
                            plan.model.row(tap, reading.site as usize)? - plan.model.variables[v].first_row,
                        )
                    }
                    _ => {
                        plan.model.rows_read(tap, place).next()?;
                        &gathered[taps.iter().position(|&own| own == tap)? * stride..][..stride]
                    }
                };
                Some(Row { origins: &[0.0; LANES], offsets })
            };
            assimilator.assimilate(&Batch { channel, lanes: 1, readings: &[n], joins: false }, row, report);
            let footprint = plan.sweep.taper.footprint(&plan.grid, place, plan.located[channel]);
            match window {
                Window::Line(line) => simd!(plan.level, s => line.regress(s, plan, footprint, assimilator.moved())),
                Window::Layers(layers) => {
                    simd!(plan.level, s => layers.regress(s, plan, footprint, assimilator.moved()))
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

    /// What each tap reads at a place, from the cells round it.
    fn gather(&mut self, plan: &Plan, taps: &[Tap], place: Place, to: &mut Aligned) {
        let stride = padded(plan.columns);
        to.grow(taps.len() * stride);
        for (&tap, to) in taps.iter().zip(to.chunks_exact_mut(stride)) {
            let v = tap.variable as usize;
            to.fill(0.0);
            for (row, weight) in plan.model.rows_read(tap, place) {
                let cell = row - plan.model.variables[v].first_row;
                simd!(plan.level, s => match self {
                    Self::Line(line) => add_multiple(s, weight as f32, line.row(plan, v, cell), to),
                    Self::Layers(layers) => layers.add_row(s, v, cell, weight as f32, to),
                });
            }
        }
    }
}
