//! The beta-binomial: a binomial whose probability is beta(k·of, k·(1 − of)), where the dispersion k is the scale.

use rand::{Rng, RngExt};

use super::binomial::Binomial;
use super::law::{Cdf, Description, Law, Prediction, Support, standard_normal};
use super::real::Real;
use crate::model::draws;
use crate::model::special::incomplete_beta;

/// Past so many trials, the tails are those of the beta with the same moments.
const MOST_SUMMED: f64 = 500.0;

pub struct BetaBinomial;

impl Law for BetaBinomial {
    const DESCRIPTION: Description = Description {
        name: "beta-binomial",
        scale_key: Some("dispersion"),
        shape_key: Some("trials"),
        support: Support::Successes,
        remedy: ", or lower a channel's `dispersion`",
    };

    fn log_density<T: Real>(y: T, p: Prediction<T>) -> T {
        let ([a, b], n) = (shapes(p), p.trials());
        let failures = (n - y).positive_part();
        let ways = (n + 1.0).ln_gamma() - (y + 1.0).ln_gamma() - (failures + 1.0).ln_gamma();
        let shared = p.scale.choose(ways + p.scale.ln_gamma() - (n + p.scale).ln_gamma(), p.impossible());
        let own = ((y + a).ln_gamma() - a.ln_gamma()) + ((failures + b).ln_gamma() - b.ln_gamma());
        (y - n).choose(p.impossible(), shared + own)
    }

    fn below<T: Real>(_: T, _: Prediction<T>) -> Cdf<T> {
        Cdf::Unknown
    }

    fn rough_miss<T: Real>(y: T, p: Prediction<T>) -> T {
        Binomial::rough_miss(y, p) / widening(p).sqrt()
    }

    fn information<T: Real>(rise: T, of_scale: T, p: Prediction<T>) -> T {
        Binomial::information(rise, of_scale, p) / widening(p)
    }

    fn mean_and_variance(p: Prediction<f64>) -> (f64, f64) {
        let (mean, variance) = Binomial::mean_and_variance(p);
        (mean, variance * widening(p))
    }

    fn sample(p: Prediction<f64>, rng: &mut impl Rng) -> f64 {
        let [a, b] = shapes(p).map(|shape| draws::gamma(shape, standard_normal(rng)));
        // Both underflow only where the probability is next to 0 or 1.
        let chance = if a + b > 0.0 { a / (a + b) } else { f64::from(rng.random::<f64>() < p.of) };
        draws::binomial(p.trials(), chance, standard_normal(rng))
    }

    fn summed(y: f64, p: Prediction<f64>) -> f64 {
        let n = p.trials();
        if n <= MOST_SUMMED || y <= 0.0 || y > n {
            return (0..y.min(n + 1.0) as u32).map(|k| Self::log_density(k.into(), p).exp()).sum::<f64>().min(1.0);
        }
        let [a, b] = shapes(Prediction { scale: n / widening(p) - 1.0, ..p });
        incomplete_beta(a, b, (y - 0.5) / n).lower
    }
}

/// Those of the beta, kept above 0.
fn shapes<T: Real>(p: Prediction<T>) -> [T; 2] {
    p.chances().map(|chance| chance * p.scale + 1e-200)
}

/// Its variance over the binomial's.
fn widening<T: Real>(p: Prediction<T>) -> T {
    (p.trials() + p.scale) / (p.scale + 1.0)
}
