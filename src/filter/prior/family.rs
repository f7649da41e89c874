//! The priors that are not normal on the scale that they are sampled on.

use rand::{Rng, RngExt};

use crate::filter::particles::normal;
use crate::model::special::{Tails, incomplete_beta, incomplete_gamma, ln_beta, ln_gamma, student_tails};
use crate::model::{Distribution, Scale};

/// Below exp(−this), the first term of an incomplete function's series is all of it.
const TINY_LOG: f64 = 40.0;

/// Each before any cut. Its methods take and give sampled values, so that a tiny gamma or beta keeps its digits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    /// On the log scale.
    Gamma { shape: f64, rate: f64 },
    /// On the logit scale.
    Beta { a: f64, b: f64 },
    /// On the linear scale, or on the log scale if it is cut at 0 or above.
    Student { location: f64, scale: f64, df: f64 },
}

impl Family {
    pub fn log_density(self, x: f64, on: Scale) -> f64 {
        match self {
            Self::Gamma { shape, rate } => shape * (x + rate.ln()) - rate * x.exp() - ln_gamma(shape),
            Self::Beta { a, b } => -a * softplus(-x) - b * softplus(x) - ln_beta(a, b),
            Self::Student { location, scale, df } => {
                let value = on.natural(x);
                let reading = crate::model::Reading::new(0, 0, value, scale);
                Distribution::Student.log_density(&reading, location, scale, df) + on.slope(value).ln()
            }
        }
    }

    pub fn tails(self, x: f64, on: Scale) -> Tails {
        match self {
            Self::Gamma { .. } if x == f64::INFINITY => Tails::of_lower(1.0),
            Self::Gamma { shape, rate } => match x + rate.ln() {
                log if log < -TINY_LOG => Tails::of_lower((shape * log - ln_gamma(shape + 1.0)).exp()),
                log => incomplete_gamma(shape, log.exp().min(1e300)),
            },
            Self::Beta { a, b } if x > 0.0 => Self::Beta { a: b, b: a }.tails(-x, on).swapped(),
            Self::Beta { a, b } if x < -TINY_LOG => Tails::of_lower((a * x - ln_beta(a, b)).exp() / a),
            Self::Beta { a, b } => incomplete_beta(a, b, on.natural(x)),
            Self::Student { location, scale, df } => student_tails((on.natural(x) - location) / scale, df),
        }
    }

    /// Not finite for a Student's draw below 0 on the log scale.
    pub fn draw(self, on: Scale, rng: &mut impl Rng) -> f64 {
        match self {
            Self::Gamma { shape, rate } => ln_gamma_draw(shape, rng) - rate.ln(),
            Self::Beta { a, b } => ln_gamma_draw(a, rng) - ln_gamma_draw(b, rng),
            Self::Student { location, scale, df } => {
                let spread = (0.5 * ((df / 2.0).ln() - ln_gamma_draw(df / 2.0, rng))).exp();
                on.sampled(location + scale * spread * normal(rng))
            }
        }
    }

    /// The probability between two values, from the tail in which it keeps its digits.
    pub fn mass(self, low: f64, high: f64, on: Scale) -> f64 {
        let [low, high] = [low, high].map(|x| self.tails(x, on));
        if low.lower > 0.5 { low.upper - high.upper } else { high.lower - low.lower }
    }

    /// The value that has a `share` of the probability between `low` and `high` below it, by bisection on asinh.
    pub fn quantile(self, share: f64, [low, high]: [f64; 2], on: Scale) -> f64 {
        let wanted = share * self.mass(low, high, on);
        let mut ends = [low, high].map(|x| x.clamp(-1e150, 1e150).asinh());
        for _ in 0..64 {
            let middle = ends[0].midpoint(ends[1]);
            ends[usize::from(self.mass(low, middle.sinh(), on) > wanted)] = middle;
        }
        ends[0].sinh().clamp(low, high)
    }
}

/// ln(1 + eˣ).
fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

/// The log of a gamma draw of scale 1: G(a) is distributed as G(a + 1) U^(1/a).
fn ln_gamma_draw(shape: f64, rng: &mut impl Rng) -> f64 {
    let raised = rand_distr::Gamma::new(shape + 1.0, 1.0).map_or(f64::NAN, |gamma| rng.sample(gamma));
    raised.ln() + (1.0 - rng.random::<f64>()).ln() / shape
}
