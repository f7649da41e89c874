//! An iterative smoother takes the same readings in several passes, with the simulator run between them (ES-MDA:
//! Emerick and Reynolds 2013).
//!
//! A pass takes a share of the likelihood, by dividing the errors' variances by it, and the shares sum to 1. They grow
//! geometrically (Rafiee and Reynolds 2017), from one that leaves the readings on average as uncertain as the members.

use serde::{Deserialize, Serialize};

use super::readings::{Fate, Readings};
use crate::error::{Error, Result};
use crate::ranks::ExactSum;

/// How far a series of passes is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Passes {
    pub done: usize,
    pub of: usize,
    /// The last one's share, and the factor by which the next is larger.
    pub share: f64,
    pub growth: f64,
    /// The sum of the readings, and that of the means and the sds of the members' predictions.
    pub sums: [f64; 2],
}

impl Passes {
    /// The first of so many, from the screened readings.
    pub fn first(of: usize, readings: &Readings) -> Self {
        let sharpness =
            |n: usize| readings.prior[n][1].powi(2) / readings.noise_variance(n, readings.prior[n][1].powi(2));
        let mean =
            ExactSum::of(readings.with(Fate::Used).map(sharpness)).value() / readings.with(Fate::Used).count() as f64;
        let total = |growth: f64| (0..of).fold(0.0, |sum, _| 1.0 + growth * sum);
        // The growth at which the first share, 1 / total, is 1 / mean; or 1, if equal shares are smaller than that.
        let mut range = [1.0, mean.max(1.0)];
        for _ in 0..60 {
            let middle = (range[0] * range[1]).sqrt();
            range[usize::from(total(middle) > mean)] = middle;
        }
        Self { done: 1, of, share: 1.0 / total(range[0]), growth: range[0], sums: sums(readings) }
    }

    /// Whether the next share is one at all, as it is unless the file was changed.
    pub fn is_sound(self) -> bool {
        self.share > 0.0 && self.growth >= 1.0 && self.share * self.growth < 1.0
    }

    /// The next, unless it has other readings, or the very same members.
    pub fn next(self, readings: &Readings) -> Result<Self> {
        let sums = sums(readings);
        let is_same = |n: usize| (sums[n] - self.sums[n]).abs() <= 1e-12 * sums[n].abs();
        let refusal = match [is_same(0), is_same(1)] {
            [true, false] => return Ok(Self { done: self.done + 1, share: self.share * self.growth, sums, ..self }),
            [false, _] => "has other readings than the pass before; give every pass the same",
            [true, true] => {
                "has the same predictions as the pass before; run the simulator on the members that it wrote"
            }
        };
        Err(Error::Input(format!("pass {}/{} {refusal}", self.done + 1, self.of)))
    }
}

fn sums(readings: &Readings) -> [f64; 2] {
    // The sds count too, so that a pass which leaves the mean where it was still shows.
    let predictions = readings.prior.iter().map(|[mean, sd]| mean + sd);
    [
        ExactSum::of(readings.value.iter().copied().filter(|x| x.is_finite())).value(),
        ExactSum::of(predictions.filter(|x| x.is_finite())).value(),
    ]
}
