//! The ensemble score filter's analysis: from noise to the posterior, along the reverse SDE.

use std::sync::LazyLock;

use super::schedule::{self, Plan};
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::{Diffusion, Draw, Mix, Observed};
use crate::backend::random::Key;
use crate::backend::{Buffer, Vector};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::filter::problem::{Problem, Schedule};

/// A forecast ensemble, and what is known of it.
pub struct Prior<'a> {
    /// Overwritten by the analysis.
    pub members: Buffer,
    pub mean: &'a Vector,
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
    /// For û, where the batch is above 1.
    pub denoised: Option<Buffer>,
}

impl ScoreFilter {
    /// The settings, with defaults for those left out.
    pub fn new(Problem { settings, .. }: &Problem, members: usize) -> Self {
        let batch = settings.batch.unwrap_or(1).min(members);
        let usual_steps = if settings.schedule == Schedule::Authors { 200 } else { 100 };
        Self {
            schedule: settings.schedule,
            pseudo_steps: settings.pseudo_steps.unwrap_or(usual_steps),
            batch,
            denoised: None,
        }
    }

    /// Puts draws from the posterior in `z`.
    pub fn analyse(&self, engine: &mut Engine, prior: &Prior, observed: Observed, z: Buffer, key: Key) -> Result<()> {
        let u = prior.members;
        let zeros = engine.filled(0.0)?;
        let (Plan { scheme, steps, scale }, centre) = match self.schedule {
            Schedule::Stable => (schedule::stable(self.pseudo_steps, prior.smoothing), prior.mean),
            Schedule::Authors => (schedule::authors(self.pseudo_steps), &zeros),
        };
        let sd = engine.filled(scale)?;
        let noise = Draw { first_row: 0, scale: 0.0, shift: &zeros, sd: Some(&sd), noisy_columns: z.columns, key };
        engine.backend.draw(z, &noise)?;
        match self.schedule {
            Schedule::Stable => {
                let back = engine.scaled(Operand::Each(centre), -1.0)?;
                shift(engine, u, &back, key)?;
            }
            Schedule::Authors => standardise(engine, z, key)?,
        }
        let diffusion =
            Diffusion { scheme, steps: &steps, centre, observed, parameters: prior.parameters, key: key.child(0) };
        let backend = &mut engine.backend;
        if self.batch == 1 && observed.readings.are_pointwise(&engine.problem.model) {
            backend.paired(u, z, &diffusion)?;
        } else {
            for (n, step) in steps.iter().enumerate() {
                if let Some(denoised) = self.denoised {
                    backend.score(u, z, denoised, self.batch, step.alpha, step.beta2)?;
                }
                backend.reverse_step(z, self.denoised.unwrap_or(u), &diffusion, n)?;
            }
        }
        if self.schedule == Schedule::Stable { shift(engine, z, centre, key) } else { Ok(()) }
    }
}

fn shift(engine: &mut Engine, x: Buffer, shift: &Vector, key: Key) -> Result<()> {
    engine.backend.draw(x, &Draw { first_row: 0, scale: 1.0, shift, sd: None, noisy_columns: 0, key })
}

/// The shift and the factor that give a row a mean of 0 and a variance of 1.
static STANDARD: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[mean, variance]| Outputs {
        stored: vec![0.0 - mean, variance.choose(1.0 / variance.sqrt(), 1.0)],
        summed: vec![],
    })
});

fn standardise(engine: &mut Engine, z: Buffer, key: Key) -> Result<()> {
    let moments = engine.backend.moments(z, z.columns, &[])?;
    let ([back, factors], _) = engine.map_rows(&STANDARD, &[&moments.mean, &moments.variance].map(Operand::Each))?;
    let mix = Mix { members: z.columns, inflation: Some(&factors), mirrors: &[], blend: &[], clamp: false };
    engine.backend.mix(z, z, &mix)?;
    shift(engine, z, &back, key)
}
