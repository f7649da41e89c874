//! The probes: a few runs of the model that stand in for those of all K particles.
//!
//! The first is at a centre, and each parameter has one on either side of it. A parabola through
//! each three gives the state, or a predicted reading, at any other parameters.

use super::gaussian::{Gaussian, deviations};
use crate::filter::ParameterPrior;

/// The least step, as a share of the parameter, that f32 arithmetic resolves well.
const FINEST_STEP: f64 = 1e-4;

#[derive(Clone)]
pub struct Probes {
    pub centre: Vec<f64>,
    /// For each parameter, the offsets of its two probes: unequal and not 0, or both 0.
    offsets: Vec<(f64, f64)>,
}

/// How many probes p parameters take.
pub fn count(parameters: usize) -> usize {
    if parameters == 0 { 0 } else { 2 * parameters + 1 }
}

impl Probes {
    /// Probes `widening` sds from the belief's mean, within the bounds and the first prior's width.
    pub fn around(belief: &Gaussian, priors: &[ParameterPrior], widening: f64) -> Self {
        // On values that f32 holds, the backends run exactly the parameters that the host assumes.
        let held = |x: f64, prior: &ParameterPrior| f64::from(x as f32).clamp(prior.min, prior.max);
        let centre: Vec<f64> = belief.mean.iter().zip(priors).map(|(&x, prior)| held(x, prior)).collect();
        let sides = |((&centre, sd), prior): ((&f64, f64), &ParameterPrior)| {
            let step = (widening * sd).min(prior.sd.max(sd)).max(FINEST_STEP * centre.abs());
            let (up, down) = (held(centre + step, prior) - centre, held(centre - step, prior) - centre);
            match (up > -0.1 * down, -down > 0.1 * up) {
                (true, true) => (up, down),
                (true, false) => (up, up / 2.0),
                (false, _) => (down / 2.0, down),
            }
        };
        let offsets = centre.iter().zip(deviations(&belief.covariance)).zip(priors).map(sides).collect();
        Self { centre, offsets }
    }

    /// Probes at ± each step from the origin.
    pub fn symmetric(steps: &[f64]) -> Self {
        Self { centre: vec![0.0; steps.len()], offsets: steps.iter().map(|&step| (step, -step)).collect() }
    }

    /// How far each parameter's farther probe is.
    pub fn steps(&self) -> Vec<f64> {
        self.offsets.iter().map(|(a, b)| a.abs().max(b.abs())).collect()
    }

    /// The parameters of each column of a buffer, one after another; the members are at the centre.
    pub fn columns(&self, members: usize) -> Vec<Vec<f64>> {
        let mut columns = vec![self.centre.clone(); members + count(self.centre.len())];
        for (i, (a, b)) in self.offsets.iter().enumerate() {
            columns[members + 1 + 2 * i][i] += a;
            columns[members + 2 + 2 * i][i] += b;
        }
        columns
    }

    /// The weights of the 2p differences from the first probe that give the change at `theta`.
    pub fn weights<'a>(&'a self, theta: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
        self.each(theta, |x, own, other| x * (x - other) / (own * (own - other)))
    }

    /// The derivative of each weight by its own parameter.
    pub fn slopes<'a>(&'a self, theta: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
        self.each(theta, |x, own, other| (2.0 * x - other) / (own * (own - other)))
    }

    /// The weights that give the change along `direction` on the tangent at `theta`.
    pub fn tangent(&self, theta: &[f64], direction: &[f64]) -> Vec<f64> {
        self.slopes(theta).enumerate().map(|(q, slope)| slope * direction[q / 2]).collect()
    }

    fn each<'a>(&'a self, theta: &'a [f64], f: impl Fn(f64, f64, f64) -> f64 + 'a) -> impl Iterator<Item = f64> + 'a {
        let axes = self.offsets.iter().zip(&self.centre).zip(theta);
        axes.flat_map(
            move |((&(a, b), centre), theta)| {
                if a == b { [0.0; 2] } else { [f(theta - centre, a, b), f(theta - centre, b, a)] }
            },
        )
    }
}
