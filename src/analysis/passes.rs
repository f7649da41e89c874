//! An iterative smoother takes the same readings in several passes, with the simulator run between them (ES-MDA:
//! Emerick and Reynolds 2013).
//!
//! A pass takes a share of the likelihood, by dividing the errors' variances by it, and the shares sum to 1. They grow
//! geometrically (Rafiee and Reynolds 2017), from one that leaves the readings on average as uncertain as the members.

use serde::{Deserialize, Serialize};

use super::readings::{Fate, Readings};
use crate::ranks::ExactSum;

/// How far a series of passes is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Passes {
    pub done: usize,
    pub of: usize,
    /// The last one's share, and the factor by which the next is larger.
    pub share: f64,
    pub growth: f64,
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
        Self { done: 1, of, share: 1.0 / total(range[0]), growth: range[0] }
    }

    /// Whether the next share is one at all, as it is unless the file was changed.
    pub fn is_sound(self) -> bool {
        self.share > 0.0 && self.growth >= 1.0 && self.share * self.growth < 1.0
    }

    pub fn next(self) -> Self {
        Self { done: self.done + 1, share: self.share * self.growth, ..self }
    }
}
