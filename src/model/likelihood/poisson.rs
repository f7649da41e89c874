//! The Poisson: `of` is its mean.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::{Real, deviance};
use crate::model::draws;

pub struct Poisson;

impl Law for Poisson {
    const DESCRIPTION: Description = Description {
        name: "poisson",
        scale_key: None,
        shape_key: None,
        support: Support::Counts,
        remedy: ", or make the counts `negative-binomial`",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        -y.stirling_rest() - deviance(y, p.mean())
    }

    fn below<T: Real>(y: T, p: Prediction<T>) -> Cdf<T> {
        Cdf::Poisson { k: y, mean: p.mean() }
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        ((y + 0.5) / (p.mean() + 0.5)).ln() * (y + 0.5).sqrt()
    }

    fn information<T: Real>(rise: T, _: T, p: Prediction<T>) -> T {
        rise.square() / p.mean().max(rise.abs())
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        (p.mean(), p.mean())
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        draws::poisson(p.mean(), standard_normal(rng))
    }
}
