//! The normal: `of` is its mean, and the scale its sd.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::Real;

pub struct Normal;

impl Law for Normal {
    const DESCRIPTION: Description = Description {
        name: "normal",
        scale_key: Some("sd"),
        shape_key: None,
        support: Support::Line,
        remedy: " or a channel's `sd`, or make it `student` if a few readings are wild",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        y.number(-0.5 * std::f64::consts::TAU.ln()) - p.scale.ln() - p.standard(y).square() * 0.5
    }

    fn below<T: Real>(y: T, p: Prediction<T>) -> Cdf<T> {
        Cdf::Normal(p.standard(y))
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        (y - p.of) / p.scale
    }

    fn information<T: Real>(rise: T, of_scale: T, p: Prediction<T>) -> T {
        (rise / p.scale).square() + of_scale
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        (p.of, p.scale * p.scale)
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        p.of + p.scale * standard_normal(rng)
    }
}
