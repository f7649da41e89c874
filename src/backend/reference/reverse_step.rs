//! One pseudo-step of the reverse SDE.

use super::{PlainMatrix, leaves_at};
use crate::backend::kernels::{Diffusion, Scheme};
use crate::model::Model;

pub fn reverse_step(model: &Model, z: &mut PlainMatrix, denoised: &PlainMatrix, diffusion: &Diffusion, n: usize) {
    let step = diffusion.steps[n];
    let rows = 0..model.rows();
    for j in 0..z.columns {
        let noise = |r| step.noise * diffusion.key.normal(model.whole_row(r), j, n as u32);
        match diffusion.scheme {
            Scheme::Exact => {
                rows.clone().for_each(|r| z[r][j] = step.keep * z[r][j] + step.pull * denoised[r][j] + noise(r));
                let (force, stiffness) = likelihood(model, z, j, diffusion);
                rows.clone()
                    .for_each(|r| z[r][j] += step.likelihood * force[r] / (1.0 + step.likelihood * stiffness[r]));
            }
            Scheme::Euler { clip } => {
                let (force, _) = likelihood(model, z, j, diffusion);
                for r in rows.clone() {
                    let score = (step.alpha * denoised[r][j] - z[r][j]) / step.beta2 + step.likelihood * force[r];
                    z[r][j] = step.keep * z[r][j] + step.pull * score.clamp(-clip, clip) + noise(r);
                }
            }
        }
    }
}

/// For each row of sample j, the log-likelihood's gradient Σ G(y − g)/R and a bound on its
/// curvature, Σ |G|·‖G‖₁/R. The bound keeps the step stable when readings share variables.
fn likelihood(model: &Model, z: &PlainMatrix, j: usize, diffusion: &Diffusion) -> (Vec<f64>, Vec<f64>) {
    let mut force = vec![0.0; model.rows()];
    let mut stiffness = vec![0.0; model.rows()];
    let observed = diffusion.observed;
    let mut scratch = Vec::new();
    for reading in observed.readings.iter() {
        let channel = &model.channels[reading.channel as usize];
        let place = reading.place();
        let state = |r: usize| diffusion.centre.host()[r] + z[r][j];
        let leaf = leaves_at(model, (place, observed.time), observed.inputs, state, |p| diffusion.parameters[p]);
        let g: Vec<f64> = channel.gradient.evaluate(&mut scratch, leaf).collect();
        let norm: f64 = g[1..].iter().map(|slope| slope.abs()).sum();
        // A sample outside the operator's domain, as for `log`, feels no pull.
        if !(g[0].is_finite() && norm.is_finite()) {
            continue;
        }
        for (tap, slope) in channel.taps.iter().zip(&g[1..]) {
            for (r, weight) in model.rows_read(*tap, place) {
                let slope = weight * slope;
                force[r] += slope * (reading.value - g[0]) / reading.sd.powi(2);
                stiffness[r] += slope.abs() * norm / reading.sd.powi(2);
            }
        }
    }
    (force, stiffness)
}
