//! `Distribution::log_density` as terms, for a reading that comes with the call.

use crate::model::algebra::Term;
use std::f64::consts::{PI, TAU};

use super::system::Read;
use crate::backend::replay::Call;
use crate::model::{Censoring, Distribution};

/// A negative binomial with this dispersion has a Poisson's tails, to the mean over it.
const NEARLY_POISSON: f64 = 1e8;

/// What the model says of a reading: the channel's `of`, its scale and its shape.
#[derive(Clone, Copy)]
pub struct Prediction<'a> {
    pub of: Term<'a>,
    pub scale: Term<'a>,
    pub shape: Term<'a>,
}

impl<'a> Prediction<'a> {
    pub fn new(outputs: &[Term<'a>]) -> Self {
        Self { of: outputs[0], scale: outputs[1], shape: outputs[2] }
    }

    pub fn trials(self) -> Term<'a> {
        (self.shape + 0.5).floor().positive_part()
    }

    fn probability(self) -> Term<'a> {
        1.0 - (1.0 - self.of.positive_part()).positive_part()
    }

    pub fn log_density(self, distribution: Distribution, read: Read) -> Term<'a> {
        if read.censoring != Censoring::None {
            return self.log_tail(distribution, read);
        }
        let Self { of, scale, shape } = self;
        let algebra = of.algebra;
        let y = algebra.leaf(Call::VALUE);
        let z = (y - of) * (1.0 / scale);
        let mean = of.positive_part();
        // k ln x, where 0 ln 0 is 0.
        let times_ln = |k: Term<'a>, x: Term<'a>| k.choose(k * x.ln(), algebra.number(0.0));
        match distribution {
            Distribution::Normal => -0.5 * TAU.ln() - scale.ln() - 0.5 * z.square(),
            Distribution::Student => {
                let power = 0.5 * (shape + 1.0);
                let constant = ln_gamma(power) - ln_gamma(0.5 * shape) - 0.5 * (PI * shape).ln();
                constant - scale.ln() - power * (1.0 + z.square() * (1.0 / shape)).ln()
            }
            Distribution::Poisson => times_ln(y, mean) - mean - ln_gamma(y + 1.0),
            Distribution::NegativeBinomial => {
                let constant = ln_gamma(shape + y) - ln_gamma(shape) - ln_gamma(y + 1.0) + shape * shape.ln();
                constant + times_ln(y, mean) - (shape + y) * (mean + shape).ln()
            }
            Distribution::Binomial => {
                let n = self.trials();
                let p = self.probability();
                let ways = ln_gamma(n + 1.0) - ln_gamma(y + 1.0) - ln_gamma(n - y + 1.0);
                (y - n).choose(algebra.number(0.0).ln(), ways + times_ln(y, p) + times_ln(n - y, 1.0 - p))
            }
        }
    }

    /// The log probability of lying strictly beyond the reading.
    fn log_tail(self, distribution: Distribution, read: Read) -> Term<'a> {
        let Self { of, scale, shape } = self;
        let algebra = of.algebra;
        let y = algebra.leaf(Call::VALUE);
        let below = read.censoring == Censoring::Below;
        let z = (if below { y - of } else { of - y }) / scale;
        // The least count on the upper side of the limit.
        let k = if below { -(-y).floor() } else { y.floor() + 1.0 };
        let certain = |holds: bool| algebra.number(f64::from(holds)).ln();
        // P(Y ≥ k) = Iₓ(k, b), and P(Y < k) = I₁₋ₓ(b, k).
        let count = |b: Term<'a>, x: Term<'a>, rest: Term<'a>| {
            let tail =
                if below { ln_beta_cdf(b, k, rest, x, read.terms) } else { ln_beta_cdf(k, b, x, rest, read.terms) };
            k.choose(b.choose(tail, certain(below)), certain(!below))
        };
        match distribution {
            Distribution::Normal => either_tail(z, ln_normal_tail(z.abs())),
            Distribution::Student => {
                let total = shape + z.square();
                let both = ln_beta_cdf(0.5 * shape, algebra.number(0.5), shape / total, z.square() / total, read.terms);
                either_tail(z, both + 0.5_f64.ln())
            }
            Distribution::Binomial => count(self.trials() - k + 1.0, self.probability(), 1.0 - self.probability()),
            Distribution::Poisson | Distribution::NegativeBinomial => {
                let size = if distribution == Distribution::Poisson { algebra.number(NEARLY_POISSON) } else { shape };
                let mean = of.positive_part();
                count(size, mean / (mean + size), size / (mean + size))
            }
        }
    }
}

/// The log of a probability that is `ln_small`, or its complement where `flip` is above 0.
fn either_tail<'a>(flip: Term<'a>, ln_small: Term<'a>) -> Term<'a> {
    flip.choose((1.0 - ln_small.exp()).ln(), ln_small)
}

/// ln Γ(x), by Stirling's series at x + 6.
fn ln_gamma(x: Term) -> Term {
    let w = x + 6.0;
    let r = 1.0 / w.square();
    let stirling = (w - 0.5) * w.ln() - w + 0.5 * TAU.ln() + (1.0 / 12.0 - r * (1.0 / 360.0 - r * (1.0 / 1260.0))) / w;
    stirling - (1..6).fold(x, |product, n| product * (x + f64::from(n))).ln()
}

/// ln Φ(−a) for a ≥ 0, to 1e-7: it is −a²/2 + ln t + a polynomial fitted in t = 1 / (1 + a/3).
pub fn ln_normal_tail(a: Term) -> Term {
    const FIT: [f64; 11] = [
        -2.017_550_879_827,
        1.000_013_282_584,
        0.388_395_231_432_8,
        0.118_061_209_584_4,
        -0.100_338_784_261_1,
        0.055_909_152_752_26,
        -0.439_131_090_283_1,
        0.233_555_312_406_3,
        0.322_658_618_368_4,
        -0.350_315_161_393,
        0.095_596_000_645_33,
    ];
    let t = 3.0 / (a + 3.0);
    FIT.iter().rev().fold(a.algebra.number(0.0), |sum, &term| sum * t + term) + t.ln() - 0.5 * a.square()
}

/// ln Iₓ(a, b), with `rest` = 1 − x, from `pairs` pairs of terms of its continued fraction.
fn ln_beta_cdf<'a>(a: Term<'a>, b: Term<'a>, x: Term<'a>, rest: Term<'a>, pairs: u32) -> Term<'a> {
    // The fraction converges fast below the mean, and Iₓ(a, b) = 1 − I₁₋ₓ(b, a).
    let flip = x * (a + b + 2.0) - (a + 1.0);
    let ln_front = a * x.ln() + b * rest.ln() + (ln_gamma(a + b) - ln_gamma(a) - ln_gamma(b));
    // A term over x, for either order of a and b. Both are the same at every node of a quadrature.
    let factor = |a: Term<'a>, b: Term<'a>, n: u32| {
        let m = f64::from(n / 2);
        let above = if n % 2 == 1 { -(a + m) * (a + b + m) } else { m * (b - m) };
        above / ((a + f64::from(n - 1)) * (a + f64::from(n)))
    };
    let near = flip.choose(rest, x);
    let deeper = |below: Term<'a>, n: u32| 1.0 + flip.choose(factor(b, a, n), factor(a, b, n)) * near / below;
    let fraction = (1..=2 * pairs + 1).rev().fold(x.algebra.number(1.0), deeper);
    either_tail(flip, ln_front - (flip.choose(b, a) * fraction).ln())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Reading;
    use crate::model::algebra::Algebra;

    #[test]
    fn every_density_and_tail_is_that_of_the_model() {
        use Distribution::{Binomial, NegativeBinomial, Normal, Poisson, Student};
        let cases = [
            (Normal, 3.0, 0.0, [-20.0, 2.0, 3.5, 9.0]),
            (Student, 3.0, 3.5, [-20.0, 2.0, 3.5, 9.0]),
            (Student, 3.0, 80.0, [-2.0, 0.5, 3.5, 6.0]),
            (Poisson, 3.5, 0.0, [0.0, 1.0, 4.0, 15.0]),
            (Poisson, 0.0, 0.0, [0.0, 1.0, 4.0, 15.0]),
            (Poisson, 2000.0, 0.0, [1900.0, 1999.0, 2003.0, 2150.0]),
            (NegativeBinomial, 30.0, 1.7, [0.0, 5.0, 31.0, 400.0]),
            (Binomial, 0.3, 12.0, [0.0, 4.0, 12.0, 13.0]),
            (Binomial, 1.0, 12.0, [0.0, 4.0, 12.0, 13.0]),
        ];
        for (distribution, of, shape, values) in cases {
            for censoring in [Censoring::None, Censoring::Below, Censoring::Above] {
                for value in values {
                    let reading = Reading { censoring, ..Reading::new(0, 0, value, 1.5) };
                    let algebra = Algebra::default();
                    let prediction = Prediction::new(&[0, 1, 2].map(|n| algebra.state(n)));
                    let program =
                        algebra.program(&[prediction.log_density(distribution, Read::of(&reading, distribution))]);
                    let leaf = |leaf| match leaf {
                        crate::model::program::Leaf::State(tap) => [of, 1.5, shape][tap.variable as usize],
                        _ => value,
                    };
                    let found = program.evaluate(&mut Vec::new(), leaf).next().unwrap();
                    let exact = distribution.log_density(&reading, of, 1.5, shape);
                    let close = found == exact || (found - exact).abs() < 3e-4;
                    assert!(close, "{distribution:?} {reading:?} at {of}: {found}, not {exact}");
                }
            }
        }
    }
}
