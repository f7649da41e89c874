//! A tile of several axes, in a private copy of its rows: a [`Layer`] for each set of axes that variables lie on.

use fearless_simd::prelude::*;

use super::super::simd::simd;
use super::Plan;
use super::assimilate::Effects;
use super::backlog::Backlog;
use super::layer::Layer;
use super::region::Region;
use crate::geometry::regular::taper::Footprint;
use crate::model::Variable;

pub struct Layers {
    layers: Vec<Layer>,
    /// For each variable, its layer and its number there.
    homes: Vec<(usize, usize)>,
    backlog: Backlog,
    scratch: Vec<f32>,
}

impl Layers {
    pub fn new(plan: &Plan) -> Self {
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

    /// Copies a region's rows from the matrix, or `back` to it.
    pub fn exchange(&mut self, plan: &Plan, region: Region, back: bool) {
        if back {
            self.finish(plan);
        } else {
            self.layers.iter_mut().for_each(|layer| layer.cover(region));
        }
        plan.x.visit(plan, region, back, &mut self.scratch, |v, position, theirs| {
            let (layer, own) = self.homes[v];
            simd!(plan.level, s => self.layers[layer].exchange(s, own, position, theirs, back));
        });
    }

    /// Adds a multiple of a variable's row at one of its cells.
    #[inline(always)]
    pub fn add_row<S: Simd>(&mut self, s: S, variable: usize, cell: usize, weight: f32, to: &mut [f32]) {
        let (layer, own) = self.homes[variable];
        self.layers[layer].add_row(s, &self.backlog, [own, cell], weight, to);
    }

    /// Moves the rows that are near a reading, by the time that they are next read.
    #[inline(always)]
    pub fn regress<S: Simd>(&mut self, s: S, plan: &Plan, footprint: Footprint, effects: &Effects) {
        self.backlog.push(s, effects);
        for layer in self.layers.iter_mut().filter(|layer| layer.has_fields() || plan.sweep.moves_scalars) {
            layer.take(s, &mut self.backlog, plan.sweep.taper, footprint);
        }
        if self.backlog.is_full() {
            self.finish(plan);
        }
    }

    fn finish(&mut self, plan: &Plan) {
        simd!(plan.level, s => for layer in &mut self.layers {
            layer.finish(s, &self.backlog);
        });
        self.backlog.clear();
    }
}
