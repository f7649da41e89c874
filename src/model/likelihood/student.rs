//! Student's t: `of` is its centre, and the shape its degrees of freedom.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::Real;
use crate::model::draws;

pub struct Student;

impl Law for Student {
    const DESCRIPTION: Description = Description {
        name: "student",
        scale_key: Some("sd"),
        shape_key: Some("df"),
        support: Support::Line,
        remedy: " or a channel's `sd`",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        let df = degrees(p);
        let constant = (df * 0.5).ln_half_step() - (df * std::f64::consts::PI).ln() * 0.5;
        constant - p.scale.ln() - (df + 1.0) * 0.5 * (p.standard(y).square() * df.inverse()).ln_1p()
    }

    fn below<T: Real>(y: T, p: Prediction<T>) -> Cdf<T> {
        Cdf::Student { z: p.standard(y), df: degrees(p) }
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        (y - p.of) / p.scale
    }

    fn information<T: Real>(rise: T, of_scale: T, p: Prediction<T>) -> T {
        ((p.shape + 1.0) * (rise / p.scale).square() + p.shape * of_scale) / (p.shape + 3.0)
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        // The variance is infinite up to 2 degrees of freedom, and the centre stands for the mean.
        (p.of, p.scale * p.scale * p.shape / (p.shape - 2.0).max(0.0))
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        let half = p.shape / 2.0;
        p.of + p.scale * standard_normal(rng) * (half / draws::gamma(half, standard_normal(rng))).sqrt()
    }
}

/// A prediction with a floor is worked out in f32, which loses the tails' digits beyond 10,000. They are a normal's there.
fn degrees<T: Real>(p: Prediction<T>) -> T {
    if p.least > 0.0 { p.shape.min(p.shape.number(1e4)) } else { p.shape }
}
