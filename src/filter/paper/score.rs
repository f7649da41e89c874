//! The ensemble score filter's analysis: from noise to the posterior, along the reverse SDE.

use super::schedule::{self, Plan};
use crate::backend::kernels::{Diffusion, Draw, Mix, Observed};
use crate::backend::random::Key;
use crate::backend::{Backend, Buffer};
use crate::error::Result;
use crate::filter::problem::{Problem, Schedule};

/// A forecast ensemble, and what is known of it.
pub struct Prior<'a> {
    /// Overwritten by the analysis.
    pub members: Buffer,
    pub mean: &'a [f64],
    /// ε, the variance of the kernel round each member.
    pub smoothing: f64,
    /// As operators read them.
    pub parameters: &'a [f64],
}

pub struct ScoreFilter {
    pub schedule: Schedule,
    pub pseudo_steps: usize,
    /// M.
    pub batch: usize,
    /// Whether all pseudo-steps run in one pass.
    pub fused: bool,
    /// For û, where the batch is above 1.
    pub denoised: Option<Buffer>,
}

impl ScoreFilter {
    /// The settings, with defaults for those left out.
    pub fn new(Problem { model, settings, .. }: &Problem, members: usize) -> Self {
        let batch = settings.batch.unwrap_or(1).min(members);
        let usual_steps = if settings.schedule == Schedule::Authors { 200 } else { 100 };
        Self {
            schedule: settings.schedule,
            pseudo_steps: settings.pseudo_steps.unwrap_or(usual_steps),
            batch,
            fused: batch == 1 && model.channels.iter().all(|channel| channel.taps.len() <= 1),
            denoised: None,
        }
    }

    /// Puts draws from the posterior in `z`.
    pub fn analyse(
        &self,
        backend: &mut dyn Backend,
        prior: &Prior,
        observed: Observed,
        z: Buffer,
        key: Key,
    ) -> Result<()> {
        let u = prior.members;
        let zeros = vec![0.0; z.rows];
        let (Plan { scheme, steps, scale }, centre) = match self.schedule {
            Schedule::Stable => (schedule::stable(self.pseudo_steps, prior.smoothing), prior.mean),
            Schedule::Authors => (schedule::authors(self.pseudo_steps), &zeros[..]),
        };
        let sd = vec![scale; z.rows];
        let noise = Draw { first_row: 0, scale: 0.0, shift: &zeros, sd: &sd, noisy_columns: z.columns, key };
        backend.draw(z, &noise)?;
        match self.schedule {
            Schedule::Stable => shift(backend, u, &negated(centre), key)?,
            Schedule::Authors => standardise(backend, z, key)?,
        }
        let diffusion =
            Diffusion { scheme, steps: &steps, centre, observed, parameters: prior.parameters, key: key.child(0) };
        if self.fused {
            backend.paired(u, z, &diffusion)?;
        } else {
            for (n, step) in steps.iter().enumerate() {
                if let Some(denoised) = self.denoised {
                    backend.score(u, z, denoised, self.batch, step.alpha, step.beta2)?;
                }
                backend.reverse_step(z, self.denoised.unwrap_or(u), &diffusion, n)?;
            }
        }
        if self.schedule == Schedule::Stable { shift(backend, z, centre, key) } else { Ok(()) }
    }
}

fn negated(values: &[f64]) -> Vec<f64> {
    values.iter().map(|x| -x).collect()
}

fn shift(backend: &mut dyn Backend, x: Buffer, shift: &[f64], key: Key) -> Result<()> {
    backend.draw(x, &Draw { first_row: 0, scale: 1.0, shift, sd: &[], noisy_columns: 0, key })
}

/// Gives each row a mean of 0 and a variance of 1.
fn standardise(backend: &mut dyn Backend, z: Buffer, key: Key) -> Result<()> {
    let moments = backend.moments(z, z.columns, &[])?;
    let factors: Vec<f64> = moments.variance.iter().map(|&v| if v > 0.0 { v.sqrt().recip() } else { 1.0 }).collect();
    backend.mix(z, z, &Mix { members: z.columns, inflation: &factors, mirrors: &[], blend: &[], clamp: false })?;
    shift(backend, z, &negated(&moments.mean), key)
}
