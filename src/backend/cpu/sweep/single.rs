//! One tile at a time, in a private copy of its rows. A reading's own row has its members across the lanes.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, padded, simd};
use super::Plan;
use super::assimilate::{Assimilator, Batch, Row};
use super::backlog::Backlog;
use super::layer::Layer;
use super::region::Region;
use super::report::Report;
use crate::model::program::Tap;
use crate::model::{Reading, Variable};

pub struct SingleTile<'a> {
    plan: &'a Plan<'a>,
    assimilator: Assimilator<'a, 1>,
    window: Window,
    /// For each of a reading's taps, its row of whole vectors, and whether it has one: beyond a zero boundary it has not.
    rows: Aligned,
    is_read: Vec<bool>,
}

impl<'a> SingleTile<'a> {
    pub fn new(plan: &'a Plan<'a>) -> Self {
        let taps = plan.channels.iter().map(|channel| channel.taps.len()).max().unwrap_or(0);
        let rows = Aligned::new(taps * padded(plan.columns));
        Self { plan, assimilator: Assimilator::new(plan), window: Window::new(plan), rows, is_read: vec![false; taps] }
    }

    pub fn sweep(&mut self, tile: Range<usize>, report: &mut Report) {
        let Self { plan, assimilator, window, rows, is_read } = self;
        let stride = padded(plan.columns);
        let region = plan.region(&tile);
        window.layers.iter_mut().for_each(|layer| layer.cover(region));
        window.exchange(plan, region, false);
        for n in tile.clone() {
            let reading = &plan.readings[n];
            let taps = &plan.channels[reading.channel as usize].taps;
            simd!(plan.level, s => for (t, &tap) in taps.iter().enumerate() {
                is_read[t] = window.read(s, plan, tap, reading, &mut rows[t * stride..][..stride]);
            });
            let row = |tap: Tap| {
                let t = taps.iter().position(|&own| own == tap).filter(|&t| is_read[t])?;
                Some(Row { origins: &[0.0; LANES], offsets: &rows[t * stride..][..stride] })
            };
            let batch = Batch { channel: reading.channel as usize, lanes: 1, readings: &[n], joins: false };
            assimilator.assimilate(&batch, row, report);
            simd!(plan.level, s => {
                window.backlog.push(s, assimilator.moved());
                window.regress(s, plan, reading, n + 1 == tile.end);
            });
        }
        window.exchange(plan, region, true);
    }
}

struct Window {
    layers: Vec<Layer>,
    /// For each variable, its layer and its number there.
    homes: Vec<(usize, usize)>,
    backlog: Backlog,
    scratch: Vec<f32>,
}

impl Window {
    fn new(plan: &Plan) -> Self {
        let mut layers: Vec<Layer> = Vec::new();
        let home = |variable: &Variable| {
            let layer = layers.iter().position(|layer| layer.axes == variable.axes()).unwrap_or(layers.len());
            if layer == layers.len() {
                layers.push(Layer::new(variable, plan.columns));
            }
            (layer, layers[layer].add_variable())
        };
        let homes = plan.model.variables.iter().map(home).collect();
        let backlog = Backlog::new(plan.sweep.members, plan.columns, plan.readings.len());
        Self { layers, homes, backlog, scratch: Vec::new() }
    }

    /// Copies the rows from the matrix, or `back` to it.
    fn exchange(&mut self, plan: &Plan, region: Region, back: bool) {
        plan.x.visit(plan, region, back, &mut self.scratch, |v, position, theirs| {
            let (layer, own) = self.homes[v];
            simd!(plan.level, s => self.layers[layer].exchange(s, own, position, theirs, back));
        });
    }

    /// The row that a tap reads at a reading's place, if there is one.
    #[inline(always)]
    fn read<S: Simd>(&mut self, s: S, plan: &Plan, tap: Tap, reading: &Reading, to: &mut [f32]) -> bool {
        let (layer, own) = self.homes[tap.variable as usize];
        let first_row = plan.model.variables[tap.variable as usize].first_row;
        let mut is_read = false;
        to.fill(0.0);
        for (row, weight) in plan.model.rows_read(tap, reading.place()) {
            self.layers[layer].add_row(s, &self.backlog, [own, row - first_row], weight as f32, to);
            is_read = true;
        }
        is_read
    }

    /// Moves the rows that are near the backlog's latest reading: by now, if it is the tile's last.
    #[inline(always)]
    fn regress<S: Simd>(&mut self, s: S, plan: &Plan, reading: &Reading, is_last: bool) {
        let taper = plan.sweep.taper;
        let footprint = taper.footprint(&plan.grid, reading.place(), plan.located[reading.channel as usize]);
        let finishes = is_last || self.backlog.is_full();
        for layer in self.layers.iter_mut().filter(|layer| layer.has_fields() || plan.sweep.moves_scalars) {
            layer.take(s, &mut self.backlog, taper, footprint);
            if finishes {
                layer.finish(s, &self.backlog);
            }
        }
        if finishes {
            self.backlog.clear();
        }
    }
}
