//! The readings' distributions, in forms that have no loop and keep their digits in f32.
//!
//! Counts use Loader's saddle-point form, in which no large terms cancel. The tails of counts and of
//! Student's t go through normal scores, which are good to about 0.01 in probability.

use std::f64::consts::{PI, TAU};

use crate::model::Distribution;
use crate::model::algebra::Term;

/// A count's least mean. It keeps the log density finite where the model predicts nothing.
const LEAST_MEAN: f64 = 1e-10;
/// A normal score that stands for certainty.
const CERTAIN: f64 = 30.0;

/// What the model says of a reading: the channel's `of`, its scale and its shape.
#[derive(Clone, Copy)]
pub struct Prediction<'a> {
    pub of: Term<'a>,
    pub scale: Term<'a>,
    pub shape: Term<'a>,
}

impl<'a> Prediction<'a> {
    fn mean(self) -> Term<'a> {
        self.of.at_least(LEAST_MEAN)
    }

    fn trials(self) -> Term<'a> {
        (self.shape + 0.5).floor().at_least(0.0)
    }

    /// A count as a split of trials: the chances of success and failure in each.
    fn chances(self, distribution: Distribution) -> [Term<'a>; 2] {
        match distribution {
            Distribution::Binomial => [self.of, 1.0 - self.of].map(|p| p.clamp(LEAST_MEAN, 1.0)),
            _ => [self.mean(), self.shape].map(|part| part / (self.mean() + self.shape)),
        }
    }
}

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
        self.side.abs().choose(tail, self.log_density_at_value(prediction))
    }

    fn log_density_at_value(&self, prediction: Prediction<'a>) -> Term<'a> {
        let Prediction { of, scale, shape } = prediction;
        let y = self.value;
        let z = (y - of) * (1.0 / scale);
        // The binomial probability of y successes and so many failures.
        let split = |failures: Term<'a>| {
            let n = y + failures;
            let [p, q] = prediction.chances(self.distribution);
            let ways = stirling_rest(n) - stirling_rest(y) - stirling_rest(failures);
            ways - deviance(y, n * p) - deviance(failures, n * q)
        };
        match self.distribution {
            Distribution::Normal => -0.5 * TAU.ln() - scale.ln() - 0.5 * z.square(),
            Distribution::Student => {
                // Beyond this, f32 loses the tails' digits, and they are a normal's.
                let df = shape.clamp(f64::NEG_INFINITY, 1e4);
                let constant = ln_half_step(0.5 * df) - 0.5 * (PI * df).ln();
                constant - scale.ln() - 0.5 * (df + 1.0) * (1.0 + z.square() * (1.0 / df)).ln()
            }
            Distribution::Poisson => -stirling_rest(y) - deviance(y, prediction.mean()),
            Distribution::NegativeBinomial => (shape / (shape + y)).ln() + split(shape),
            Distribution::Binomial => {
                let failures = prediction.trials() - y;
                (-failures).choose(y.algebra.number(-1e35), split(failures.at_least(0.0)))
            }
        }
    }

    /// Φ⁻¹ of P(Y < y). Between whole numbers a count's is interpolated smoothly.
    fn score_below(&self, y: Term<'a>, prediction: Prediction<'a>) -> Term<'a> {
        let Prediction { of, scale, shape } = prediction;
        let number = |value| y.algebra.number(value);
        let z = (y - of) * (1.0 / scale);
        // P(Y ≥ y) is the incomplete beta function Iₚ(y, b).
        let beta = |b: Term<'a>| {
            let [p, q] = prediction.chances(self.distribution);
            let deviances = deviance(y, (y + b) * p) + deviance(b, (y + b) * q);
            b.choose(-saddle_point(b * p - y * q, deviances, 1.0 / y, 1.0 / b), number(CERTAIN))
        };
        let count = match self.distribution {
            Distribution::Normal => return z,
            Distribution::Student => {
                // Wallace's approximation.
                let df = shape.clamp(f64::NEG_INFINITY, 1e4);
                let size = (8.0 * df + 1.0) / (8.0 * df + 3.0) * (df * (1.0 + z.square() / df).ln()).sqrt();
                return z.choose(size, -size);
            }
            Distribution::Poisson => {
                -saddle_point(prediction.mean() - y, deviance(y, prediction.mean()), 1.0 / y, number(0.0))
            }
            Distribution::NegativeBinomial => beta(shape),
            Distribution::Binomial => beta(prediction.trials() - y + 1.0),
        };
        y.choose(count, number(-CERTAIN))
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

    /// The miss in sds on a scale where it is roughly normal: logs for counts, log-odds for shares.
    pub fn rough_miss(&self, prediction: Prediction<'a>) -> Term<'a> {
        let Prediction { of, scale, shape } = prediction;
        let count = self.value + 0.5;
        let log_miss = (count / (prediction.mean() + 0.5)).ln();
        match self.distribution {
            Distribution::Normal | Distribution::Student => (self.value - of) / scale,
            Distribution::Poisson => log_miss * count.sqrt(),
            Distribution::NegativeBinomial => log_miss * (1.0 / (1.0 / count + 1.0 / shape).sqrt()),
            Distribution::Binomial => {
                let trials = prediction.trials();
                let failures = (trials - self.value).at_least(0.0) + 0.5;
                let expected = trials * of.clamp(0.0, 1.0);
                let odds_ratio = count * (trials - expected + 0.5) / (failures * (expected + 0.5));
                odds_ratio.ln() * (1.0 / (1.0 / count + 1.0 / failures).sqrt())
            }
        }
    }

    /// Fisher's information about s, from the predictions at s = −1, 0 and 1 and the `rise` of `of`.
    pub fn information(
        &self,
        rise: Term<'a>,
        below: Prediction<'a>,
        centre: Prediction<'a>,
        above: Prediction<'a>,
    ) -> Term<'a> {
        let Prediction { scale, shape, .. } = centre;
        let mean = centre.mean().max(rise.abs());
        let of_scale = 0.5 * (above.scale / below.scale).ln().square();
        match self.distribution {
            Distribution::Normal => (rise / scale).square() + of_scale,
            Distribution::Student => ((shape + 1.0) * (rise / scale).square() + shape * of_scale) / (shape + 3.0),
            Distribution::Poisson => rise.square() / mean,
            Distribution::NegativeBinomial => rise.square() / (mean + mean.square() / shape),
            Distribution::Binomial => centre.trials() * rise.square() / (mean * (1.0 - centre.of).max(rise.abs())),
        }
    }
}

/// a ln(a/μ) + μ − a.
fn deviance<'a>(a: Term<'a>, mean: Term<'a>) -> Term<'a> {
    let ratio = mean * (1.0 / a);
    a.choose(a * ((ratio - 1.0) - ratio.ln()).at_least(0.0), mean)
}

/// ln y! − y ln y + y, by Stirling's series at y + 4 or, for a large y, at y.
fn stirling_rest(y: Term) -> Term {
    let w = y + 4.0;
    let series = (1.0 / 12.0 - 1.0 / (360.0 * w.square())) / w + (0.5 * TAU.ln() - 4.0);
    let small = y * (w / y.at_least(1e-20)).ln() + 3.5 * w.ln() + series - ((y + 1.0) * (y + 2.0) * (y + 3.0)).ln();
    (y - 20.0).choose(0.5 * (TAU * y).ln() + 1.0 / (12.0 * y), small)
}

/// ln Γ(a + ½) − ln Γ(a), by its asymptotic series at a + 2.
fn ln_half_step(a: Term) -> Term {
    let w = a + 2.0;
    let series = 0.5 * w.ln() - (1.0 / 8.0 - 1.0 / (192.0 * w.square())) / w;
    series + (a / (a + 0.5) * ((a + 1.0) / (a + 1.5))).ln()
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
