//! The negative binomial: `of` is its mean, and the shape its dispersion k. The variance is mean + mean²/k.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::{Real, ln_split};
use crate::model::draws;

pub struct NegativeBinomial;

impl Law for NegativeBinomial {
    const DESCRIPTION: Description = Description {
        name: "negative-binomial",
        scale_key: None,
        shape_key: Some("dispersion"),
        support: Support::Counts,
        remedy: ", or lower a channel's `dispersion`",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        // Adding 0 or ln 0 costs nothing where the dispersion is known.
        let allowed = p.shape.choose(y.number(0.0), p.impossible());
        (p.shape / (p.shape + y)).ln() + allowed + ln_split(y, p.shape, chances(p))
    }

    fn below<T: Real>(y: T, p: Prediction<T>) -> Cdf<T> {
        Cdf::Beta { k: y, b: p.shape, chances: chances(p) }
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        ((y + 0.5) / (p.mean() + 0.5)).ln() * ((y + 0.5).inverse() + p.shape.inverse()).sqrt().inverse()
    }

    fn information<T: Real>(rise: T, _: T, p: Prediction<T>) -> T {
        let mean = p.mean().max(rise.abs());
        rise.square() / (mean + mean.square() / p.shape)
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        (p.mean(), p.mean() + p.mean().square() / p.shape)
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        draws::poisson(p.mean() / p.shape * draws::gamma(p.shape, standard_normal(rng)), standard_normal(rng))
    }
}

/// It counts the successes before k failures, with these chances.
fn chances<T: Real>(p: Prediction<T>) -> [T; 2] {
    [p.mean(), p.shape].map(|part| part / (p.mean() + p.shape))
}
