//! What each likelihood defines.

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

use super::real::Real;

/// What the model says of a reading: the channel's `of`, its scale and its shape. A law ignores those that it has no
/// key for.
#[derive(Clone, Copy)]
pub struct Prediction<T> {
    pub of: T,
    pub scale: T,
    pub shape: T,
    /// A mean or a probability is at least this, since an integrator may overshoot. Above 0, it keeps every log
    /// density finite.
    pub least: f64,
}

impl<T: Real> Prediction<T> {
    /// From those three, with no floor above 0.
    pub fn new(outputs: &[T]) -> Self {
        Self { of: outputs[0], scale: outputs[1], shape: outputs[2], least: 0.0 }
    }

    pub fn mean(self) -> T {
        if self.least > 0.0 { self.of.max(self.of.number(self.least)) } else { self.of.positive_part() }
    }

    /// The chances of success and of failure, where `of` is a probability.
    pub fn chances(self) -> [T; 2] {
        if self.least > 0.0 {
            return [self.of, self.of.complement()].map(|p| p.max(p.number(self.least)).min(p.number(1.0)));
        }
        let failure = self.of.positive_part().complement().positive_part();
        [(self.of - 1.0).choose(self.of.number(1.0), self.of.positive_part()), failure]
    }

    /// The shape, as a whole number.
    pub fn trials(self) -> T {
        (self.shape + 0.5).floor().positive_part()
    }

    /// A reading's distance from `of`, in scales.
    pub fn standard(self, y: T) -> T {
        (y - self.of) * self.scale.inverse()
    }

    /// The log density of what cannot happen.
    pub fn impossible(self) -> T {
        if self.least > 0.0 { self.of.number(-1e35) } else { self.of.number(0.0).ln() }
    }
}

/// P(Y < y) as a standard function. The host, the nested form and a field each work it out to the digits that they need.
pub enum Cdf<T> {
    Normal(T),
    Student {
        z: T,
        df: T,
    },
    /// The incomplete gamma function P(a, x).
    Gamma {
        a: T,
        x: T,
    },
    /// Its complement Q(k, mean), and 0 for a k of 0 or less.
    Poisson {
        k: T,
        mean: T,
    },
    /// 1 − Iₚ(k, b), of the chances p and 1 − p. It is 0 for a k of 0 or less, and else 1 for such a b.
    Beta {
        k: T,
        b: T,
        chances: [T; 2],
    },
    /// It has no closed form.
    Unknown,
}

/// What a channel's readings can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Support {
    Line,
    Positive,
    /// Whole numbers from 0 on.
    Counts,
    /// The same, up to the shape's trials. `of` is a probability.
    Successes,
}

/// How a likelihood is written in an experiment.
pub struct Description {
    pub name: &'static str,
    pub scale_key: Option<&'static str>,
    pub shape_key: Option<&'static str>,
    pub support: Support,
    /// What allows its readings more scatter, to follow "raise a variable's `noise`".
    pub remedy: &'static str,
}

pub trait Law {
    const DESCRIPTION: Description;

    /// The log density or log probability, constants included.
    fn log_density<T: Real>(y: T, prediction: Prediction<T>) -> T;

    /// For a count, y is whole, or else the result is interpolated smoothly.
    fn below<T: Real>(y: T, prediction: Prediction<T>) -> Cdf<T>;

    /// The miss in sds, on a scale where it is roughly normal. It guides the search for a posterior's peak.
    fn rough_miss<T: Real>(y: T, prediction: Prediction<T>) -> T;

    /// Fisher's information about a quantity that changes `of` by `rise`. `of_scale` is what a normal's sd would tell.
    fn information<T: Real>(rise: T, of_scale: T, prediction: Prediction<T>) -> T;

    fn mean_and_variance(prediction: Prediction<f64>) -> (f64, f64);

    fn sample(prediction: Prediction<f64>, rng: &mut impl Rng) -> f64;

    /// P(Y < y) on the host, where [`Law::below`] has no form for it.
    fn summed(_y: f64, _prediction: Prediction<f64>) -> f64 {
        f64::NAN
    }
}

pub fn standard_normal(rng: &mut impl Rng) -> f64 {
    rng.sample(StandardNormal)
}
