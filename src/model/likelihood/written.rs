//! A channel's own `log_density`, which is its scale. Nothing else is known of it.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support};
use super::real::Real;

pub struct Written;

impl Law for Written {
    const DESCRIPTION: Description = Description {
        name: "log_density",
        scale_key: Some("log_density"),
        shape_key: None,
        support: Support::Line,
        remedy: "",
    };

    fn log_density<T: Real>(_: T, p: Prediction<T>) -> T {
        p.scale
    }

    fn below<T: Real>(_: T, _: Prediction<T>) -> Cdf<T> {
        Cdf::Unknown
    }

    fn rough_miss<T: Real>(y: T, _: Prediction<T>) -> T {
        y.number(0.0)
    }

    fn information<T: Real>(rise: T, _: T, _: Prediction<T>) -> T {
        rise.number(0.0)
    }

    fn mean_and_variance(_: Prediction<f64>) -> (f64, f64) {
        (f64::NAN, f64::NAN)
    }

    fn sample(_: Prediction<f64>, _: &mut impl Rng) -> f64 {
        f64::NAN
    }
}
