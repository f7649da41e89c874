//! One pseudo-step of the reverse SDE.

use super::matrix::CpuMatrix;
use super::operator::{Frames, Source, gather};
use super::paired::{Tapes, paired};
use super::tape::{Slot, Tape};
use super::workers::Workers;
use crate::backend::ReadingSet;
use crate::backend::kernels::{Diffusion, Observed, Scheme};
use crate::error::Result;
use crate::model::Model;

/// The lanes of the readings that are evaluated together.
const RUN: usize = 512;

/// A step for operators that read several state values. The likelihood's terms are summed over the
/// whole buffer, around a step of [`paired`] without readings.
pub struct Coupled<'a> {
    pub workers: &'a Workers,
    pub model: &'a Model,
    /// Each channel's `gradient`.
    pub gradients: &'a [Tape],
    pub diffusion: &'a Diffusion<'a>,
}

impl Coupled<'_> {
    pub fn step(&self, tapes: &mut Tapes, denoised: &CpuMatrix, z: &mut CpuMatrix, n: usize) -> Result<()> {
        let diffusion = self.diffusion;
        let rows = 0..self.model.rows();
        let mut scratch = Vec::new();
        let readings = &ReadingSet::default();
        let unread = Diffusion { observed: Observed { readings, ..diffusion.observed }, ..*diffusion };
        let step = diffusion.steps[n];
        let columns = z.columns;
        let likelihood = step.likelihood as f32;
        let shifts: Vec<f32> = match diffusion.scheme {
            Scheme::Exact => {
                paired(self.workers, self.model, tapes, denoised, z, &unread, n..n + 1)?;
                let (force, stiffness) = self.likelihood(z.view(rows.clone(), &mut scratch), columns);
                force
                    .iter()
                    .zip(stiffness)
                    .map(|(force, stiffness)| likelihood * force / (1.0 + likelihood * stiffness))
                    .collect()
            }
            // What the readings change in the clipped score.
            Scheme::Euler { clip } => {
                let [alpha, beta2, pull, clip] = [step.alpha, step.beta2, step.pull, clip].map(|x| x as f32);
                let before = z.view(rows.clone(), &mut scratch);
                let mut source = Vec::new();
                let priors =
                    before.iter().zip(denoised.view(rows.clone(), &mut source)).map(|(z, u)| (alpha * u - z) / beta2);
                let shift = |(prior, force): (f32, f32)| {
                    pull * ((prior + likelihood * force).clamp(-clip, clip) - prior.clamp(-clip, clip))
                };
                let shifts = priors.zip(self.likelihood(before, columns).0).map(shift).collect();
                paired(self.workers, self.model, tapes, denoised, z, &unread, n..n + 1)?;
                shifts
            }
        };
        let mut all = z.rows_mut(rows);
        all.open(&mut scratch).iter_mut().zip(shifts).for_each(|(z, shift)| *z += shift);
        all.close(&mut scratch);
        Ok(())
    }

    /// For each cell, the log-likelihood's gradient and a bound on its curvature.
    fn likelihood(&self, z: &[f32], columns: usize) -> (Vec<f32>, Vec<f32>) {
        let model = self.model;
        let diffusion = self.diffusion;
        let together = (RUN / columns).max(1);
        let mut force = vec![0.0; z.len()];
        let mut stiffness = vec![0.0; z.len()];
        let mut norms = vec![0.0_f32; columns];
        let mut misses = vec![0.0_f32; columns];
        let mut frames = Frames::new(self.workers.level, &diffusion.observed, together * columns);
        let mut readings = diffusion.observed.readings.to_vec();
        readings.sort_by_key(|reading| (reading.channel, model.whole_site(reading.site as usize)));
        for readings in readings.chunk_by(|a, b| a.channel == b.channel).flat_map(|all| all.chunks(together)) {
            let channel = readings[0].channel as usize;
            let frame = frames.get(channel, &self.gradients[channel]);
            let taps = &model.channels[channel].taps;
            for (n, reading) in readings.iter().enumerate() {
                gather(model, frame, reading.place(), n * columns..(n + 1) * columns, |source, to| match source {
                    Source::Row(row) => {
                        let centre = diffusion.centre.host()[row] as f32;
                        to.iter_mut().zip(&z[row * columns..]).for_each(|(to, z)| *to = centre + z);
                    }
                    Source::Parameter(p) => to.fill(diffusion.parameters[p] as f32),
                });
            }
            frame.run(readings.len() * columns, 0);
            for (n, reading) in readings.iter().enumerate() {
                let value = reading.value as f32;
                let precision = reading.sd.powi(-2) as f32;
                misses
                    .iter_mut()
                    .zip(&frame.array(Slot::Array(0))[n * columns..])
                    .for_each(|(miss, g)| *miss = value - g);
                norms.fill(0.0);
                for tap in 0..taps.len() {
                    norms
                        .iter_mut()
                        .zip(&frame.array(Slot::Array(1 + tap))[n * columns..])
                        .for_each(|(norm, slope)| *norm += slope.abs());
                }
                let rows = |(k, &tap)| model.rows_read(tap, reading.place()).map(move |(row, weight)| (k, row, weight));
                for (k, row, weight) in taps.iter().enumerate().flat_map(rows) {
                    let precision = precision * weight as f32;
                    let sums = force[row * columns..].iter_mut().zip(&mut stiffness[row * columns..]);
                    let terms = frame.array(Slot::Array(1 + k))[n * columns..].iter().zip(&misses).zip(&norms);
                    for ((force, stiffness), ((slope, miss), norm)) in sums.zip(terms) {
                        // A sample outside the operator's domain, as for `log`, feels no pull.
                        let inside = (miss + norm).is_finite();
                        *force += if inside { slope * miss * precision } else { 0.0 };
                        *stiffness += if inside { slope.abs() * norm * precision } else { 0.0 };
                    }
                }
            }
        }
        (force, stiffness)
    }
}
