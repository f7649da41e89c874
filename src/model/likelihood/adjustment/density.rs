//! A reading's density and normal score, in forms that have no loop and keep their digits in f32.
//!
//! Tails go through normal scores, which are good to about 0.01 in probability.

use std::f64::consts::TAU;

use crate::model::Distribution;
use crate::model::algebra::Term;
use crate::model::likelihood::{self, Cdf, deviance};

/// The least mean or probability. It keeps the log density finite where the model predicts nothing.
pub const LEAST_MEAN: f64 = 1e-10;
/// A normal score that stands for certainty.
const CERTAIN: f64 = 30.0;

pub type Prediction<'a> = likelihood::Prediction<Term<'a>>;

pub struct Observation<'a> {
    pub distribution: Distribution,
    pub value: Term<'a>,
    /// −1 or 1 if it is only known to lie below or above its value, and else 0.
    pub side: Term<'a>,
    pub uniform: Term<'a>,
}

impl<'a> Observation<'a> {
    /// As `Distribution::log_density`.
    pub fn log_density(&self, prediction: Prediction<'a>) -> Term<'a> {
        let mut limit = self.value;
        if self.distribution.is_count() {
            // The least count on the upper side of the limit.
            limit = self.side.choose(limit.floor() + 1.0, -(-limit).floor());
        }
        let tail = ln_normal_cdf(-self.side * self.score_below(limit, prediction));
        self.side.abs().choose(tail, self.distribution.at_value(self.value, prediction))
    }

    /// Φ⁻¹ of P(Y < y). Between whole numbers a count's is interpolated smoothly.
    fn score_below(&self, y: Term<'a>, prediction: Prediction<'a>) -> Term<'a> {
        let number = |value| y.algebra.number(value);
        let gamma = |a: Term<'a>, x: Term<'a>| saddle_point(x - a, deviance(a, x), 1.0 / a, number(0.0));
        match self.distribution.below(y, prediction) {
            Cdf::Normal(z) => z,
            Cdf::Student { z, df } => {
                // Wallace's approximation.
                let size = (8.0 * df + 1.0) / (8.0 * df + 3.0) * (df * (1.0 + z.square() / df).ln()).sqrt();
                z.choose(size, -size)
            }
            Cdf::Gamma { a, x } => gamma(a, x),
            Cdf::Poisson { k, mean } => k.choose(-gamma(k, mean), number(-CERTAIN)),
            Cdf::Beta { k, b, chances: [p, q] } => {
                let deviances = deviance(k, (k + b) * p) + deviance(b, (k + b) * q);
                let score = -saddle_point(b * p - k * q, deviances, 1.0 / k, 1.0 / b);
                k.choose(b.choose(score, number(CERTAIN)), number(-CERTAIN))
            }
            Cdf::Unknown => self.distribution.rough_miss(y, prediction),
        }
    }

    /// The reading's normal score, with a count spread at random over its probability.
    pub fn score(&self, prediction: Prediction<'a>) -> Term<'a> {
        let spread = if self.distribution.is_count() { self.value + self.uniform } else { self.value };
        self.score_below(spread, prediction)
    }

    /// A censored reading or a count of 0 covers a whole tail, whose probability is the reading's
    /// own. This gives such a reading a score at random within that tail, and any other `otherwise`.
    pub fn score_in_tail(&self, log_mass: Term<'a>, otherwise: Term<'a>) -> Term<'a> {
        let lower = normal_score(log_mass + self.uniform.ln());
        let exact = if self.distribution.is_count() { self.value.choose(otherwise, lower) } else { otherwise };
        self.side.choose(-lower, (-self.side).choose(lower, exact))
    }

    /// Fisher's information about s, from the predictions at s = −1, 0 and 1 and the `rise` of `of`.
    pub fn information(
        &self,
        rise: Term<'a>,
        below: Prediction<'a>,
        centre: Prediction<'a>,
        above: Prediction<'a>,
    ) -> Term<'a> {
        self.distribution.information(rise, 0.5 * (above.scale / below.scale).ln().square(), centre)
    }
}

/// Barndorff-Nielsen's r* = r + ln(u/r)/r: the normal score of the incomplete beta function with
/// shapes a and b, or of the incomplete gamma function where 1/b is 0.
fn saddle_point<'a>(excess: Term<'a>, deviance: Term<'a>, over_a: Term<'a>, over_b: Term<'a>) -> Term<'a> {
    let size = (2.0 * deviance).sqrt();
    let r = excess.choose(size, -size);
    let root = (over_a + over_b).sqrt();
    let at_centre = (over_a - over_b) / (3.0 * root);
    r + (size - 0.1).choose((excess * root / r).ln() / r, at_centre)
}

/// ln Φ(z), from Abramowitz and Stegun's 26.2.17, and from Mills' ratio in the far tail.
fn ln_normal_cdf(z: Term) -> Term {
    let a = z.abs();
    let t = 1.0 / (1.0 + 0.231_641_9 * a);
    let terms = [1.330_274_429, -1.821_255_978, 1.781_477_937, -0.356_563_782, 0.319_381_530];
    let series = terms.iter().fold(z.algebra.number(0.0), |sum, &term| (sum + term) * t);
    let ratio = (a - 4.0).choose(1.0 / (a + 1.0 / (a + 2.0 / a)), series);
    let far = ratio.ln() - 0.5 * (a.square() + TAU.ln());
    z.choose((1.0 - far.at_least(-60.0).exp()).ln(), far)
}

/// Φ⁻¹(p) from ln p, to 0.0005, by Abramowitz and Stegun's 26.2.23.
fn normal_score(ln_p: Term) -> Term {
    let is_upper = ln_p - 0.5_f64.ln();
    let t = (-2.0 * is_upper.choose((1.0 - ln_p.exp()).at_least(1e-7).ln(), ln_p)).sqrt();
    let size =
        t - (2.515_517 + t * (0.802_853 + t * 0.010_328)) / (1.0 + t * (1.432_788 + t * (0.189_269 + t * 0.001_308)));
    is_upper.choose(size, -size)
}
