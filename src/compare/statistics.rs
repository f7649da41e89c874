//! Medians over runs, and the score of one normal forecast.

use serde::Serialize;

/// A figure over the runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Range {
    /// Failed runs rank as the worst, so there is none when half of the runs failed.
    pub median: Option<f64>,
    /// Of the runs that finished.
    pub worst: Option<f64>,
}

impl Range {
    /// Of a figure that is better when lower, from the runs that finished and the number that did not.
    pub fn of(values: impl Iterator<Item = f64> + Clone, failures: usize) -> Self {
        let ranked = values.clone().chain(std::iter::repeat_n(f64::INFINITY, failures));
        Self { median: median(ranked).filter(|m| m.is_finite()), worst: values.reduce(f64::max) }
    }

    /// Of a figure that is better when higher.
    pub fn of_gain(values: impl Iterator<Item = f64> + Clone, failures: usize) -> Self {
        let Self { median, worst } = Self::of(values.map(|x| -x), failures);
        Self { median: median.map(|x| -x), worst: worst.map(|x| -x) }
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_unstable_by(f64::total_cmp);
    let last = values.len().checked_sub(1)?;
    Some(f64::midpoint(values[last / 2], values[last.div_ceil(2)]))
}

pub fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), x| (sum + x, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// The continuous ranked probability score of a normal whose mean misses by `miss`.
pub fn crps(miss: f64, sd: f64) -> f64 {
    if sd == 0.0 {
        return miss.abs();
    }
    let z = miss.abs() / sd;
    let bell = (-z * z / 2.0).exp();
    // erf(z/√2), by formula 7.1.26 of Abramowitz and Stegun, within 1.5e-7.
    let t = 1.0 / (1.0 + 0.327_591_1 * z * std::f64::consts::FRAC_1_SQRT_2);
    let series = [1.061_405_429, -1.453_152_027, 1.421_413_741, -0.284_496_736, 0.254_829_592];
    let erf = 1.0 - bell * series.iter().fold(0.0, |sum, term| (sum + term) * t);
    miss.abs() * erf + sd * (std::f64::consts::SQRT_2 * bell - 1.0) / std::f64::consts::PI.sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_runs_rank_as_the_worst() {
        let errors = [3.0, 1.0, 2.0].into_iter();
        assert_eq!(Range::of(errors.clone(), 0), Range { median: Some(2.0), worst: Some(3.0) });
        assert_eq!(Range::of(errors.clone(), 1).median, Some(2.5));
        assert_eq!(Range::of(errors.clone(), 3), Range { median: None, worst: Some(3.0) });
        assert_eq!(Range::of_gain(errors, 1), Range { median: Some(1.5), worst: Some(1.0) });
    }

    #[test]
    fn crps_is_the_integral_that_defines_it() {
        for (miss, sd) in [(0.0, 1.0), (1.5, 0.5), (-0.75, 2.0)] {
            let step = 1e-3;
            let mut below = 0.0;
            let mut integral = 0.0;
            for x in (-20_000..20_000).map(|n| (f64::from(n) + 0.5) * step) {
                let mass = step * (-(x / sd).powi(2) / 2.0).exp() / (sd * std::f64::consts::TAU.sqrt());
                integral += step * (below + mass / 2.0 - f64::from(x > miss)).powi(2);
                below += mass;
            }
            assert!((crps(miss, sd) - integral).abs() < 1e-5, "{miss} {sd}: {integral}");
        }
        assert_eq!(crps(-2.0, 0.0), 2.0);
    }
}
