//! Smoothing in the joint form: the ensemble Rauch-Tung-Striebel smoother.
//!
//! Each forecast leaves the regression of the cloud's unknowns z (the state, then the parameters)
//! before it on those after it. Given z at one cycle, later readings say nothing more about the
//! cycle before, so the regressions carry the last cycle's moments back. That is exact for a linear
//! model. Otherwise what a straight line misses stays in the smoothed spread.

use std::ops::RangeInclusive;

use faer::Mat;

use crate::filter::engine::Marginals;
use crate::filter::united::gaussian::{Gaussian, Matrix, Root, deviations, from_rows, times, to_rows};
use crate::model::Model;

/// Added to the forecast's correlations: directions thinner than this are rounding in an f32 cloud.
const RIDGE: f64 = 1e-6;

/// z before a forecast is `before + gain·(z after − after)`, plus noise of covariance `residual`.
pub struct Regression {
    before: Vec<f64>,
    after: Vec<f64>,
    gain: Matrix,
    residual: Matrix,
}

/// The mean of the members, which come as a row for each unknown, and their anomalies times the
/// roots of their weights. A member of weight 0 is not read.
fn centre(members: &[f64], weights: &[f64]) -> (Vec<f64>, Matrix) {
    let count = weights.len();
    let mean_of = |row: &[f64]| row.iter().zip(weights).filter(|(_, w)| **w > 0.0).map(|(x, w)| x * w).sum();
    let mean: Vec<f64> = members.chunks(count).map(mean_of).collect();
    let anomaly = |r: usize, c: usize| (members[r * count + c] - mean[r]) * weights[c].sqrt();
    let anomalies = Mat::from_fn(mean.len(), count, |r, c| if weights[c] > 0.0 { anomaly(r, c) } else { 0.0 });
    (mean, anomalies)
}

impl Regression {
    /// From the same members before and after the forecast. Inflation by `factors` counts as noise
    /// added to the forecast.
    pub fn fit(before: &[f64], after: &[f64], weights: &[f64], factors: &[f64]) -> Self {
        let (before, earlier) = centre(before, weights);
        let (after, later) = centre(after, weights);
        let mut forecast = &later * later.transpose();
        factors.iter().enumerate().for_each(|(r, factor)| forecast[(r, r)] *= factor * factor);
        let whiten = Root::new(&forecast, &deviations(&forecast), RIDGE).inverse;
        let explained = &earlier * later.transpose() * whiten.transpose();
        let residual = &earlier * earlier.transpose() - &explained * explained.transpose();
        // A fit of n slopes explains n members' worth of noise by chance.
        let chance = (before.len() as f64 * weights.iter().map(|w| w * w).sum::<f64>()).min(0.5);
        Self { before, after, gain: explained * whiten, residual: residual * faer::Scale(1.0 / (1.0 - chance)) }
    }

    fn carry_back(&self, later: &Gaussian) -> Gaussian {
        let surprise: Vec<f64> = later.mean.iter().zip(&self.after).map(|(mean, after)| mean - after).collect();
        let mean = times(&self.gain, &surprise).iter().zip(&self.before).map(|(a, b)| a + b).collect();
        Gaussian { mean, covariance: &self.gain * &later.covariance * self.gain.transpose() + &self.residual }
    }

    /// How many numbers hold one, for n unknowns.
    pub fn size(n: usize) -> usize {
        2 * n * (n + 1)
    }

    /// Adds it to those held, and drops the oldest beyond `lag`.
    pub fn hold(self, held: &mut Vec<f64>, lag: u64) {
        let size = Self::size(self.before.len());
        held.extend([self.before, self.after, to_rows(&self.gain), to_rows(&self.residual)].concat());
        if (held.len() / size) as u64 > lag {
            held.drain(..size);
        }
    }

    fn from_numbers(numbers: &[f64], n: usize) -> Self {
        let (means, matrices) = numbers.split_at(2 * n);
        let gain = from_rows(matrices, n, n);
        let residual = from_rows(&matrices[n * n..], n, n);
        Self { before: means[..n].to_vec(), after: means[n..].to_vec(), gain, residual }
    }
}

/// The state so many cycles `ago`, the oldest first, from the last cycle's moments and the regressions held.
pub fn smooth(model: &Model, mut belief: Gaussian, held: &[f64], ago: RangeInclusive<usize>) -> Vec<Marginals> {
    let n = belief.mean.len();
    let mut states = Vec::new();
    for (back, numbers) in (1..=*ago.end()).zip(held.rchunks_exact(Regression::size(n))) {
        belief = Regression::from_numbers(numbers, n).carry_back(&belief);
        if ago.contains(&back) {
            let mean = belief.mean.iter().zip(&model.variables).map(|(&mean, v)| v.clamp(mean)).collect();
            states.push(Marginals { mean, sd: deviations(&belief.covariance)[..model.rows()].to_vec() });
        }
    }
    states.reverse();
    states
}
