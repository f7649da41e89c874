//! A reading's log density as a term, for a reading that comes with the call. Tails are worked out for f64.

use super::system::Read;
use crate::backend::replay::Call;
use crate::model::algebra::Term;
use crate::model::likelihood::{Cdf, Prediction};
use crate::model::{Censoring, Distribution};

/// P(a, x) is Iₚ(a, b) at this b and p = x / (x + b), to about x over b.
const NEARLY_GAMMA: f64 = 1e8;

/// That of a censored reading is of lying strictly beyond its value.
pub fn log_density<'a>(distribution: Distribution, read: Read, prediction: Prediction<Term<'a>>) -> Term<'a> {
    let algebra = prediction.of.algebra;
    let y = algebra.leaf(Call::VALUE);
    if read.censoring == Censoring::None {
        return distribution.at_value(y, prediction);
    }
    let below = read.censoring == Censoring::Below;
    let limit = match (distribution.is_count(), below) {
        (false, _) => y,
        // The least count on the upper side of the limit.
        (true, true) => -(-y).floor(),
        (true, false) => y.floor() + 1.0,
    };
    let towards = |z: Term<'a>| if below { z } else { -z };
    let certain = |holds: bool| algebra.number(f64::from(holds)).ln();
    // Iₚ(a, b), or its complement I₁₋ₚ(b, a).
    let beta = |a, b, [p, q]: [Term<'a>; 2], complement: bool| {
        if complement { ln_beta_cdf(b, a, q, p, read.terms) } else { ln_beta_cdf(a, b, p, q, read.terms) }
    };
    let many = algebra.number(NEARLY_GAMMA);
    let gamma = |a, x: Term<'a>, complement| beta(a, many, [x / (x + many), many / (x + many)], complement);
    match distribution.below(limit, prediction) {
        Cdf::Normal(z) => either_tail(towards(z), z.abs().ln_normal_tail()),
        Cdf::Student { z, df } => {
            let total = df + z.square();
            let both = beta(0.5 * df, algebra.number(0.5), [df / total, z.square() / total], false);
            either_tail(towards(z), both + 0.5_f64.ln())
        }
        Cdf::Gamma { a, x } => gamma(a, x, !below),
        Cdf::Poisson { k, mean } => k.choose(gamma(k, mean, below), certain(!below)),
        Cdf::Beta { k, b, chances } => k.choose(b.choose(beta(k, b, chances, below), certain(below)), certain(!below)),
        // Such a reading is refused.
        Cdf::Unknown => certain(false),
    }
}

/// The log of a probability that is `ln_small`, or its complement where `flip` is above 0.
fn either_tail<'a>(flip: Term<'a>, ln_small: Term<'a>) -> Term<'a> {
    flip.choose((1.0 - ln_small.exp()).ln(), ln_small)
}

/// ln Iₓ(a, b), with `rest` = 1 − x, from `pairs` pairs of terms of its continued fraction.
fn ln_beta_cdf<'a>(a: Term<'a>, b: Term<'a>, x: Term<'a>, rest: Term<'a>, pairs: u32) -> Term<'a> {
    // The fraction converges fast below the mean, and Iₓ(a, b) = 1 − I₁₋ₓ(b, a).
    let flip = x * (a + b + 2.0) - (a + 1.0);
    let ln_front = a * x.ln() + b * rest.ln() + ((a + b).ln_gamma() - a.ln_gamma() - b.ln_gamma());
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
        use Distribution::{Binomial, Gamma, NegativeBinomial, Normal, Poisson, Student};
        let cases = [
            (Normal, 3.0, 0.0, [-20.0, 2.0, 3.5, 9.0]),
            (Student, 3.0, 3.5, [-20.0, 2.0, 3.5, 9.0]),
            (Student, 3.0, 80.0, [-2.0, 0.5, 3.5, 6.0]),
            (Gamma, 3.0, 0.7, [0.01, 2.0, 3.5, 30.0]),
            (Gamma, 3.0, 400.0, [2.5, 2.99, 3.1, 4.0]),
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
                        algebra.program(&[log_density(distribution, Read::of(&reading, distribution), prediction)]);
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
