//! The special functions of the common distributions, in f64.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// A normal's central 90% lies within this many sds of its mean.
pub const Z90: f64 = 1.644_853_626_951_472;

/// Series and continued fractions stop at this relative change.
const TOLERANCE: f64 = 1e-15;
/// They need some √a terms, so this serves counts up to about 10¹⁰.
const MAX_TERMS: u32 = 1_000_000;

/// ln Γ(x), for x above 0.
pub fn ln_gamma(x: f64) -> f64 {
    libm::lgamma(x)
}

/// ln Γ(a + n) − ln Γ(a), which keeps its digits when a is far larger than n.
pub fn ln_rising(a: f64, n: f64) -> f64 {
    if a < 1e4 {
        return ln_gamma(a + n) - ln_gamma(a);
    }
    // The difference of two of Stirling's series.
    (a - 0.5) * (n / a).ln_1p() + n * (a + n).ln() - n - n / (12.0 * a * (a + n))
}

/// ln B(a, b), which keeps its digits when one is far larger than the other.
pub fn ln_beta(a: f64, b: f64) -> f64 {
    ln_gamma(a.min(b)) - ln_rising(a.max(b), a.min(b))
}

/// Φ(z).
pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * FRAC_1_SQRT_2)
}

/// ln φ(z).
pub fn ln_normal_density(z: f64) -> f64 {
    -0.5 * (z * z + TAU.ln())
}

/// ln Φ(z), also where Φ(z) underflows.
pub fn ln_normal_cdf(z: f64) -> f64 {
    if z > -35.0 {
        return normal_cdf(z).ln();
    }
    // Mills' ratio: Φ(z) = φ(z)/|z|·(1 − 1/z² + 3/z⁴ − 15/z⁶ + …).
    let inverse_square = z.powi(-2);
    ln_normal_density(z) - (-z).ln() + (inverse_square * (inverse_square * (3.0 - 15.0 * inverse_square) - 1.0)).ln_1p()
}

/// Φ⁻¹(p).
pub fn normal_quantile(p: f64) -> f64 {
    if p > 0.5 {
        return -normal_quantile(1.0 - p);
    }
    if p <= 0.0 {
        return f64::NEG_INFINITY;
    }
    // Newton's steps on ln Φ.
    (0..3).fold(rough_normal_quantile(p), |z, _| {
        let ln_cdf = ln_normal_cdf(z);
        z - (ln_cdf - p.ln()) * (ln_cdf - ln_normal_density(z)).exp()
    })
}

/// Within 0.003, for p between 0 and 1: Abramowitz and Stegun's 26.2.22.
pub fn rough_normal_quantile(p: f64) -> f64 {
    let t = (-2.0 * p.min(1.0 - p).ln()).sqrt();
    let lower = (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t)) - t;
    if p > 0.5 { -lower } else { lower }
}

/// The probabilities on either side of a point. The smaller one keeps its digits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tails {
    pub lower: f64,
    pub upper: f64,
}

impl Tails {
    pub fn of_lower(lower: f64) -> Self {
        Self { lower, upper: 1.0 - lower }
    }

    pub fn swapped(self) -> Self {
        Self { lower: self.upper, upper: self.lower }
    }
}

/// The regularised incomplete gamma functions P(a, x) and Q(a, x).
pub fn incomplete_gamma(a: f64, x: f64) -> Tails {
    let front = (a * x.ln() - x - ln_gamma(a)).exp();
    if x < a + 1.0 {
        Tails::of_lower(front * lower_gamma_ratio(a, x))
    } else {
        Tails::of_lower(front * upper_gamma_ratio(a, x)).swapped()
    }
}

/// γ(a, x) / (xᵃ e⁻ˣ) = Σ xᵏ / (a (a + 1) … (a + k)), for x below a + 1.
pub(super) fn lower_gamma_ratio(a: f64, x: f64) -> f64 {
    let mut term = 1.0 / a;
    let mut sum = term;
    for k in 1..MAX_TERMS {
        term *= x / (a + f64::from(k));
        sum += term;
        if term < TOLERANCE * sum || term.is_nan() {
            break;
        }
    }
    sum
}

/// Γ(a, x) / (xᵃ e⁻ˣ) by Legendre's continued fraction, for x from a + 1 on.
pub(super) fn upper_gamma_ratio(a: f64, x: f64) -> f64 {
    1.0 / continued_fraction(x + 1.0 - a, |k| (k * (a - k), x + 1.0 - a + 2.0 * k))
}

/// The regularised incomplete beta function Iₓ(a, b), and its complement.
pub fn incomplete_beta(a: f64, b: f64, x: f64) -> Tails {
    // The continued fraction converges fast below the mean, and Iₓ(a, b) = 1 − I₁₋ₓ(b, a).
    let lower = |a: f64, b: f64, x: f64| {
        let front = (a * x.ln() + b * (-x).ln_1p() - ln_beta(a, b)).exp() / a;
        let term = |k: f64| {
            let m = (k / 2.0).floor();
            let factor = if k == 2.0 * m { m * (b - m) } else { -(a + m) * (a + b + m) };
            (factor * x / ((a + k - 1.0) * (a + k)), 1.0)
        };
        Tails::of_lower(front / continued_fraction(1.0, term))
    };
    if x < (a + 1.0) / (a + b + 2.0) { lower(a, b, x) } else { lower(b, a, 1.0 - x).swapped() }
}

/// Those of Student's t at z.
pub fn student_tails(z: f64, df: f64) -> Tails {
    let far = Tails::of_lower(incomplete_beta(df / 2.0, 0.5, df / (df + z * z)).lower / 2.0);
    if z < 0.0 { far } else { far.swapped() }
}

/// first + a₁/(b₁ + a₂/(b₂ + …)) by Lentz's method, where `term(k)` is (aₖ, bₖ).
fn continued_fraction(first: f64, term: impl Fn(f64) -> (f64, f64)) -> f64 {
    let off_zero = |x: f64| if x == 0.0 { 1e-300 } else { x };
    let mut value = first;
    let mut numerators = first;
    let mut denominators = 0.0;
    for k in 1..MAX_TERMS {
        let (a, b) = term(f64::from(k));
        numerators = off_zero(b + a / numerators);
        denominators = 1.0 / off_zero(b + a * denominators);
        let change = numerators * denominators;
        value *= change;
        if (change - 1.0).abs() < TOLERANCE || change.is_nan() {
            break;
        }
    }
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_normal_quantile_inverts_the_cdf_far_into_the_tail() {
        for z in [-37.0, -8.0, -1.959_963_984_540_054, -0.3, 0.0, 2.5] {
            assert!((normal_quantile(normal_cdf(z)) - z).abs() < 1e-10, "{z}");
        }
        assert!((normal_cdf(-1.959_963_984_540_054) - 0.025).abs() < 1e-15);
        assert!((ln_normal_cdf(-36.0) - normal_cdf(-36.0).ln()).abs() < 1e-7);
    }

    #[test]
    fn incomplete_functions_have_their_closed_forms() {
        for x in [0.01, 0.7, 3.0, 40.0] {
            assert!((incomplete_gamma(2.0, x).upper / ((1.0 + x) * (-x).exp()) - 1.0).abs() < 1e-12);
            assert!((incomplete_gamma(0.5, x).upper / libm::erfc(x.sqrt()) - 1.0).abs() < 1e-12);
        }
        for x in [0.001_f64, 0.4, 0.95] {
            let arcsine = x.sqrt().asin() / std::f64::consts::FRAC_PI_2;
            assert!((incomplete_beta(0.5, 0.5, x).lower - arcsine).abs() < 1e-13);
            assert!((incomplete_beta(1.0, 30.0, x).upper / (1.0 - x).powi(30) - 1.0).abs() < 1e-11);
        }
        assert!((ln_rising(1e12, 2.0) - (1e12_f64 * (1e12 + 1.0)).ln()).abs() < 1e-12);
    }
}
