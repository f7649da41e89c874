//! Arithmetic that a likelihood is written in once: it runs on numbers, and records programs on terms.

use std::f64::consts::TAU;
use std::ops::{Add, Div, Mul, Neg, Sub};

use crate::model::algebra::Term;
use crate::model::special;

pub trait Real:
    Copy
    + Neg<Output = Self>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Add<f64, Output = Self>
    + Sub<f64, Output = Self>
    + Mul<f64, Output = Self>
    + Div<f64, Output = Self>
{
    /// A constant of the same kind.
    fn number(self, value: f64) -> Self;
    fn ln(self) -> Self;
    fn sqrt(self) -> Self;
    fn abs(self) -> Self;
    fn floor(self) -> Self;
    /// Both drop a NaN.
    fn max(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    /// `above` where this is above 0, and else `otherwise`.
    fn choose(self, above: Self, otherwise: Self) -> Self;
    /// 0 in place of a negative value. A NaN is kept.
    fn positive_part(self) -> Self;
    fn ln_1p(self) -> Self;
    fn ln_gamma(self) -> Self;
    /// ln y! − y ln y + y.
    fn stirling_rest(self) -> Self;
    /// ln Γ(a + ½) − ln Γ(a).
    fn ln_half_step(self) -> Self;

    fn inverse(self) -> Self {
        self.number(1.0) / self
    }

    /// 1 − x.
    fn complement(self) -> Self {
        self.number(1.0) - self
    }

    fn square(self) -> Self {
        self * self
    }
}

/// a ln(a/μ) + μ − a.
pub fn deviance<T: Real>(a: T, mean: T) -> T {
    let ratio = mean * a.inverse();
    a.choose(a * ((ratio - 1.0) - ratio.ln()).positive_part(), mean)
}

/// The log of the binomial probability of so many successes and failures, in Loader's saddle-point form. No large
/// terms cancel there, so it keeps its digits in f32.
pub fn ln_split<T: Real>(successes: T, failures: T, [p, q]: [T; 2]) -> T {
    let n = successes + failures;
    let ways = n.stirling_rest() - successes.stirling_rest() - failures.stirling_rest();
    ways - deviance(successes, n * p) - deviance(failures, n * q)
}

/// The methods that a type has of its own.
macro_rules! own {
    ($kind:ident: $($method:ident($($argument:ident),*)),*) => {
        $(fn $method(self $(, $argument: Self)*) -> Self {
            $kind::$method(self $(, $argument)*)
        })*
    };
}

impl Real for f64 {
    own!(f64: ln(), sqrt(), abs(), floor(), max(other), min(other), ln_1p());

    fn number(self, value: f64) -> Self {
        value
    }

    fn choose(self, above: Self, otherwise: Self) -> Self {
        if self > 0.0 { above } else { otherwise }
    }

    fn positive_part(self) -> Self {
        if self < 0.0 { 0.0 } else { self }
    }

    fn ln_gamma(self) -> Self {
        special::ln_gamma(self)
    }

    fn stirling_rest(self) -> Self {
        match self {
            0.0 => 0.0,
            y if y > 1e3 => 0.5 * (TAU * y).ln() + 1.0 / (12.0 * y),
            y => special::ln_gamma(y + 1.0) - y * y.ln() + y,
        }
    }

    fn ln_half_step(self) -> Self {
        special::ln_rising(self, 0.5)
    }
}

impl Real for Term<'_> {
    own!(Term: ln(), sqrt(), abs(), floor(), max(other), min(other), choose(above, otherwise), positive_part(), ln_gamma());

    fn number(self, value: f64) -> Self {
        self.algebra.number(value)
    }

    fn ln_1p(self) -> Self {
        (1.0 + self).ln()
    }

    /// By Stirling's series at y + 4 or, for a large y, at y.
    fn stirling_rest(self) -> Self {
        let y = self;
        let w = y + 4.0;
        let series = (1.0 / 12.0 - 1.0 / (360.0 * w.square())) / w + (0.5 * TAU.ln() - 4.0);
        let small = y * (w / y.at_least(1e-20)).ln() + 3.5 * w.ln() + series - ((y + 1.0) * (y + 2.0) * (y + 3.0)).ln();
        (y - 20.0).choose(0.5 * (TAU * y).ln() + 1.0 / (12.0 * y), small)
    }

    /// By its asymptotic series at a + 2.
    fn ln_half_step(self) -> Self {
        let a = self;
        let w = a + 2.0;
        let series = 0.5 * w.ln() - (1.0 / 8.0 - 1.0 / (192.0 * w.square())) / w;
        series + (a / (a + 0.5) * ((a + 1.0) / (a + 1.5))).ln()
    }
}
