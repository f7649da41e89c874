//! A parameter's prior, as the page draws it.

use crate::backend::random::{Key, Purpose};
use crate::filter::{ParameterEstimate, ParameterPrior, Particles, Problem};

const GRID: usize = 4000;

/// On the parameter's own scale.
pub struct Prior {
    given: ParameterPrior,
    /// Summed on a grid.
    pub moments: ParameterEstimate,
    /// The same on the scale that it is sampled on.
    sampled: ParameterEstimate,
    /// In order, if it is tied to other parameters. They then stand for its density.
    draws: Vec<f64>,
}

impl Prior {
    /// The marginal priors of the first `most` parameters.
    pub fn all(problem: &Problem, most: usize) -> Vec<Self> {
        let mut drawn = None;
        let marginal = |(n, &given): (usize, &ParameterPrior)| {
            let is_tied = problem.joint.touches(n);
            if !is_tied && given.family.is_none() {
                return Self::new(given);
            }
            let all =
                drawn.get_or_insert_with(|| problem.prior_draws(GRID, &mut Key::new(0, Purpose::Parameters, 0).rng()));
            let mut draws = all.values[n * GRID..][..GRID].to_vec();
            draws.sort_by(f64::total_cmp);
            let prior = Self::of_points(given, &Particles::even(draws.clone(), GRID));
            if is_tied { Self { draws, ..prior } } else { prior }
        };
        problem.parameters.iter().enumerate().take(most).map(marginal).collect()
    }

    fn of_points(given: ParameterPrior, points: &Particles) -> Self {
        let moments = |points: &Particles| points.estimates(&[String::new()]).remove(0);
        Self { given, moments: moments(&points.natural(&[given.scale])), sampled: moments(points), draws: Vec::new() }
    }

    fn new(given: ParameterPrior) -> Self {
        let mode = given.mean.clamp(given.min, given.max);
        // Far in the tail the density falls off within a fraction of an sd.
        let reach = 6.0 * given.sd / ((mode - given.mean).abs() / given.sd / 2.0).max(1.0);
        let low = given.min.max(mode - reach);
        let high = given.max.min(mode + reach);
        let step = (high - low) / GRID as f64;
        let values: Vec<f64> = (0..GRID).map(|n| low + (n as f64 + 0.5) * step).collect();
        let heights: Vec<f64> =
            values.iter().map(|&x| (given.log_density(x) - given.log_density(mode)).exp()).collect();
        let total: f64 = heights.iter().sum();
        let grid = Particles { values, weights: heights.iter().map(|height| height / total).collect() };
        Self::of_points(given, &grid)
    }

    /// How many sds a value lies from the mean, on the scale that it is sampled on; 0 without a spread.
    pub fn distance(&self, x: f64) -> f64 {
        let ParameterEstimate { mean, sd, .. } = self.sampled;
        if sd > 0.0 { (self.given.scale.sampled(x) - mean).abs() / sd } else { 0.0 }
    }

    pub fn density(&self, x: f64) -> f64 {
        let scale = self.given.scale;
        let sampled = scale.sampled(x);
        if !sampled.is_finite() {
            return 0.0;
        }
        if self.draws.is_empty() {
            return self.given.log_density(sampled).exp() / scale.slope(x);
        }
        // The share of the draws in a window of a tenth of the 90% interval.
        let width = (self.sampled.q95 - self.sampled.q05) / 10.0;
        let [below, upto] = [-0.5, 0.5].map(|side| self.draws.partition_point(|&draw| draw < sampled + side * width));
        (upto - below) as f64 / (GRID as f64 * width.max(f64::MIN_POSITIVE) * scale.slope(x))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_normal_is_drawn_on_its_own_scale() {
        let prior = Prior::new(ParameterPrior { scale: crate::model::Scale::Log, ..ParameterPrior::normal(0.0, 0.5) });
        assert!((prior.moments.mean - 0.125_f64.exp()).abs() < 1e-4);
        assert!((prior.density(2.0) - 0.152_614).abs() < 1e-5);
        assert_eq!(prior.density(0.0), 0.0);
        assert!((prior.distance(1.5_f64.exp()) - 3.0).abs() < 1e-3);
    }

    #[test]
    fn a_half_normal_has_its_known_quantiles() {
        let given = ParameterPrior { min: 0.0, ..ParameterPrior::normal(0.0, 2.0) };
        let prior = Prior::new(given);
        assert!((prior.moments.q95 - 2.0 * 1.96).abs() < 0.005);
        assert!((prior.moments.mean - 2.0 * 0.7979).abs() < 0.005);
        assert!((prior.density(0.0) - 0.3989).abs() < 1e-4);
        assert_eq!(prior.density(-0.1), 0.0);
        assert_eq!(Prior::new(ParameterPrior { mean: 3.0, sd: 0.0, ..given }).moments.q05, 3.0);
    }
}
