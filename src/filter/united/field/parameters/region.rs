//! The trust region of a cycle's passes.
//!
//! Each pass is a Gauss-Newton step: the likelihood is linear about the probes, and the next ones go to its posterior.
//! Far from the truth such steps overshoot, and swing ever wider. So none goes much beyond what the probes have seen.

use crate::filter::united::gaussian::{Gaussian, deviations};
use crate::linear::dot;

pub struct TrustRegion {
    /// The parameters' sds before the readings. A move is counted in these, or in the probes' steps if they are longer.
    sds: Vec<f64>,
    radius: f64,
    /// The move that the last pass asked for.
    last: Vec<f64>,
}

impl TrustRegion {
    pub fn new(before: &Gaussian) -> Self {
        Self { sds: deviations(&before.covariance), radius: 1.0, last: Vec::new() }
    }

    /// Where to go `from` probes with these `steps`, on the way `to` their posterior. The radius doubles while the
    /// passes agree on the direction, and halves when one turns back.
    pub fn towards(&mut self, from: &[f64], steps: &[f64], to: &[f64]) -> Vec<f64> {
        let unit = |i: usize| self.sds[i].max(steps[i]).max(f64::MIN_POSITIVE);
        let wanted: Vec<f64> = (0..from.len()).map(|i| (to[i] - from[i]) / unit(i)).collect();
        if !self.last.is_empty() {
            self.radius *= if dot(&wanted, &self.last) > 0.0 { 2.0 } else { 0.5 };
        }
        let length = wanted.iter().fold(0.0, |longest: f64, x| longest.max(x.abs()));
        self.last = wanted;
        if length <= self.radius {
            return to.to_vec();
        }
        from.iter().zip(to).map(|(from, to)| from + self.radius / length * (to - from)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::filter::united::gaussian::Matrix;

    /// Where so many passes end, if each asks to go to `next`.
    fn searched(passes: usize, start: f64, next: impl Fn(f64) -> f64) -> f64 {
        let mut region = TrustRegion::new(&Gaussian { mean: vec![start], covariance: Matrix::identity(1, 1) });
        (0..passes).fold(start, |x, _| region.towards(&[x], &[0.1], &[next(x)])[0])
    }

    /// Newton's method for atan x = 0 swings ever wider from beyond 1.39.
    #[test]
    fn steps_that_overshoot_find_the_root() {
        assert!(searched(10, 9.0, |x| x - x.atan() * (1.0 + x * x)).abs() < 1e-6);
    }

    #[test]
    fn a_posterior_a_thousand_sds_away_is_reached_in_ten_passes() {
        assert_eq!([9, 10].map(|passes| searched(passes, 0.0, |_| 1000.0)), [511.0, 1000.0]);
    }
}
