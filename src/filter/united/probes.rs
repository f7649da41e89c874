//! The probes: a few runs of the model that stand in for those of all K particles.
//!
//! The first is at a centre, and each parameter has one on either side of it. A parabola through
//! each three gives the state, or a predicted reading, at any other parameters.

use super::gaussian::{Gaussian, deviations};
use crate::filter::ParameterPrior;
use crate::filter::engine::transposed;

/// The least step, as a share of the parameter, that f32 arithmetic resolves well.
const FINEST_STEP: f64 = 1e-4;

#[derive(Clone)]
pub struct Probes {
    pub centre: Vec<f64>,
    /// For each parameter, the offsets of its two probes: unequal and not 0, or both 0.
    offsets: Vec<(f64, f64)>,
    /// For each probe but the first, (u, v) such that its weight at offset x is x(ux + v).
    parabolas: Vec<(f64, f64)>,
}

/// How many probes p parameters take.
pub fn count(parameters: usize) -> usize {
    if parameters == 0 { 0 } else { 2 * parameters + 1 }
}

/// The row-major matrix that has these columns.
pub fn by_rows(columns: &[Vec<f64>]) -> Vec<f64> {
    transposed(&columns.concat(), columns[0].len())
}

impl Probes {
    fn new(centre: Vec<f64>, offsets: Vec<(f64, f64)>) -> Self {
        let parabola = |own: f64, other: f64| {
            let u = if own == other { 0.0 } else { 1.0 / (own * (own - other)) };
            (u, -other * u)
        };
        let parabolas = offsets.iter().flat_map(|&(a, b)| [parabola(a, b), parabola(b, a)]).collect();
        Self { centre, offsets, parabolas }
    }

    /// Probes `widening` sds from the belief's mean, within the bounds and the first prior's width.
    pub fn around(belief: &Gaussian, priors: &[ParameterPrior], widening: f64) -> Self {
        // On values that f32 holds, the backends run exactly the parameters that the host assumes.
        let held = |x: f64, prior: &ParameterPrior| f64::from(x as f32).clamp(prior.min, prior.max);
        let centre: Vec<f64> = belief.mean.iter().zip(priors).map(|(&x, prior)| held(x, prior)).collect();
        let sides = |((&centre, sd), prior): ((&f64, f64), &ParameterPrior)| {
            let step = (widening * sd).min(prior.spread().max(sd)).max(FINEST_STEP * centre.abs());
            let up = held(centre + step, prior) - centre;
            let down = held(centre - step, prior) - centre;
            match (up > -0.1 * down, -down > 0.1 * up) {
                (true, true) => (up, down),
                (true, false) => (up, up / 2.0),
                (false, _) => (down / 2.0, down),
            }
        };
        let offsets = centre.iter().zip(deviations(&belief.covariance)).zip(priors).map(sides).collect();
        Self::new(centre, offsets)
    }

    /// Probes at ± each step from the origin.
    pub fn symmetric(steps: &[f64]) -> Self {
        Self::new(vec![0.0; steps.len()], steps.iter().map(|&step| (step, -step)).collect())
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

    /// Whether these probes are near enough, in place and width, to those now wanted.
    pub fn cover(&self, wanted: &Self) -> bool {
        let shifts = self.centre.iter().zip(&wanted.centre).map(|(a, b)| (a - b).abs());
        let steps = self.steps().into_iter().zip(wanted.steps());
        steps.zip(shifts).all(|((own, wanted), shift)| shift <= 3.0 * wanted && own <= 4.0 * wanted)
    }

    /// The weights of the 2p differences from the first probe that give the change at each of
    /// `count` points: 2p rows, from a row for each parameter.
    pub fn weight_rows(&self, points: &[f64], count: usize) -> Vec<f64> {
        let mut weights = Vec::with_capacity(2 * points.len());
        for (q, (u, v)) in self.parabolas.iter().enumerate() {
            let offsets = points[q / 2 * count..][..count].iter().map(|theta| theta - self.centre[q / 2]);
            weights.extend(offsets.map(|x| x * (u * x + v)));
        }
        weights
    }

    pub fn weights(&self, theta: &[f64]) -> Vec<f64> {
        self.weight_rows(theta, 1)
    }

    /// The weights that give the change along `direction` on the tangent at `theta`.
    pub fn tangent(&self, theta: &[f64], direction: &[f64]) -> Vec<f64> {
        let slope =
            |(q, (u, v)): (usize, &(f64, f64))| (2.0 * u * (theta[q / 2] - self.centre[q / 2]) + v) * direction[q / 2];
        self.parabolas.iter().enumerate().map(slope).collect()
    }
}
