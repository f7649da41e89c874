//! The binomial: `of` is its probability, and the shape its trials.

use rand::Rng;

use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::{Real, ln_split};
use crate::model::draws;

pub struct Binomial;

impl Law for Binomial {
    const DESCRIPTION: Description = Description {
        name: "binomial",
        scale_key: None,
        shape_key: Some("trials"),
        support: Support::Successes,
        remedy: ", or make the counts `beta-binomial` or `negative-binomial`",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        let failures = p.trials() - y;
        (-failures).choose(p.impossible(), ln_split(y, failures.positive_part(), p.chances()))
    }

    fn below<T: Real>(y: T, p: Prediction<T>) -> Cdf<T> {
        Cdf::Beta { k: y, b: p.trials() - y + 1.0, chances: p.chances() }
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        let [successes, failures] = [y + 0.5, (p.trials() - y).positive_part() + 0.5];
        let expected = p.trials() * p.of.max(y.number(0.0)).min(y.number(1.0));
        let odds_ratio = successes * (p.trials() - expected + 0.5) / (failures * (expected + 0.5));
        odds_ratio.ln() * (successes.inverse() + failures.inverse()).sqrt().inverse()
    }

    fn information<T: Real>(rise: T, _: T, p: Prediction<T>) -> T {
        p.trials() * rise.square() / (p.mean().max(rise.abs()) * p.of.complement().max(rise.abs()))
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        let [success, failure] = p.chances();
        (p.trials() * success, p.trials() * success * failure)
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        draws::binomial(p.trials(), p.chances()[0], standard_normal(rng))
    }
}
