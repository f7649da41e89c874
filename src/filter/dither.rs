//! Which variables take steps so small that f32 would lose a part of them.

use std::sync::Arc;

use super::Problem;
use crate::backend::leaves;
use crate::backend::random::{Key, Purpose};
use crate::error::Result;
use crate::model::Update;
use crate::model::program::Tap;

/// A step or a spread under this share of the value keeps fewer than 14 of f32's bits.
const SMALL: f64 = 1e-3;

/// The draws from the prior that are looked at, each at another site.
const DRAWS: usize = 16;

impl Problem {
    /// Sets `Model::dithered`. Dither costs a few operations a step, so only these variables get it:
    /// those whose steps or spread are small at the prior, and sums of other things, which grow.
    pub fn dither_small_steps(&mut self) -> Result<()> {
        let model = &*self.model;
        let key = Key::new(0, Purpose::Prior, 0);
        let inputs = model.inputs_at(self.axis.origin(), &vec![1.0; model.inputs.len()]);
        let centre: Vec<f64> = self.parameters.iter().map(|prior| prior.mean.clamp(prior.min, prior.max)).collect();
        let (mean, sd) = self.start_given(&centre, &vec![1.0; model.inputs.len()]);
        let sites = (0..DRAWS).map(|draw| draw * model.sites / DRAWS);
        let taps = || model.dynamics.taps().chain((0..model.variables.len() as u32).map(Tap::here));
        let mut rows: Vec<usize> =
            sites.clone().flat_map(|site| taps().filter_map(move |tap| model.row(tap, site))).collect();
        rows.sort_unstable();
        let picks = self.share.picks(model, &rows);
        let [mean, sd] = [picks.of(&mean)?, picks.of(&sd)?];
        let at = |row: usize| rows.partition_point(|&picked| picked < row);
        // For each variable, the sums of its size, its sd and its step.
        let mut sums = vec![[0.0; 3]; model.variables.len()];
        let mut scratch = Vec::new();
        for (draw, site) in sites.enumerate() {
            let state = |row: usize| mean[at(row)] + sd[at(row)] * key.normal(row, draw, 0);
            let parameter = |p: usize| {
                let prior = &self.parameters[p];
                prior.reflect(centre[p] + prior.spread() * key.normal(p, draw, 1))
            };
            let leaf = leaves(model, (site, self.axis.origin()), &inputs, state, parameter);
            let outputs = model.dynamics.evaluate(&mut scratch, leaf);
            for ((v, output), [size, spread, step]) in model.variables.iter().zip(outputs).zip(&mut sums) {
                let row = v.row(model.shape().cell(site));
                let change = if v.update == Update::Rate { model.dt * output } else { output - state(row) };
                *size += state(row).abs();
                *spread += sd[at(row)];
                *step += if change.is_finite() { change.abs() } else { 0.0 };
            }
        }
        let needs_dither = |(v, &[size, spread, step]): (usize, &[f64; 3])| {
            let is_sum = || model.dynamics.select(&[v]).taps().all(|tap| tap.variable as usize != v);
            let is_small = step < SMALL * size || (spread > 0.0 && spread < SMALL * size);
            self.code.is_none() && model.can_dither(v) && (is_small || is_sum())
        };
        let dithered = sums.iter().enumerate().map(needs_dither).collect();
        Arc::make_mut(&mut self.model).dithered = dithered;
        Ok(())
    }
}
