//! The gamma: `of` is its mean. The variance is mean²/shape.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::{Real, deviance};
use crate::model::draws;

pub struct Gamma;

impl Law for Gamma {
    const DESCRIPTION: Description = Description {
        name: "gamma",
        scale_key: None,
        shape_key: Some("shape"),
        support: Support::Positive,
        remedy: ", or lower a channel's `shape`",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        // It is a/y times the Poisson probability of a at the mean a y / mean.
        (p.shape / y).ln() - p.shape.stirling_rest() - deviance(p.shape, p.shape * y / p.mean())
    }

    fn below<T: Real>(y: T, p: Prediction<T>) -> Cdf<T> {
        Cdf::Gamma { a: p.shape, x: p.shape * y.positive_part() / p.mean() }
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        (y / p.mean().max(y * 1e-9)).ln() * p.shape.sqrt()
    }

    fn information<T: Real>(rise: T, _: T, p: Prediction<T>) -> T {
        p.shape * (rise / p.mean().max(rise.abs())).square()
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        (p.mean(), p.mean().square() / p.shape)
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        p.mean() / p.shape * draws::gamma(p.shape, standard_normal(rng))
    }
}
