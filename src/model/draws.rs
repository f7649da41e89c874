//! Random draws as quantile functions of a standard normal z, so that each uses one counter-based number.
//!
//! Small ones invert the cdf exactly. Large ones use the Cornish-Fisher expansion, at a fixed cost.
//! The other backends compute the same formulas in f32.

use super::special::{ln_gamma, ln_normal_cdf, lower_gamma_ratio, normal_cdf, upper_gamma_ratio};

/// From this mean on, a count comes from the expansion.
pub const LARGE_MEAN: f64 = 12.0;
/// Below that mean, counts less likely than this lie in the far upper tail, and are not drawn.
pub const LEAST_MASS: f64 = 1e-9;
/// From this shape on, a gamma variate comes from the expansion.
pub const LARGE_SHAPE: f64 = 10.0;

/// A mean below 0 counts as 0.
pub fn poisson(mean: f64, z: f64) -> f64 {
    if mean.is_finite() { count(mean.max(0.0), 0.0, z) } else { f64::NAN }
}

/// The trials are rounded down, and the probability is kept within 0 and 1.
pub fn binomial(trials: f64, probability: f64, z: f64) -> f64 {
    let n = trials.floor().max(0.0);
    let p = probability.clamp(0.0, 1.0);
    match p {
        _ if n == 0.0 && trials.is_finite() => 0.0,
        _ if !trials.is_finite() || p.is_nan() => f64::NAN,
        ..=0.5 => count(n * p, p, z).min(n),
        _ => n - count(n * (1.0 - p), 1.0 - p, -z).min(n),
    }
}

/// A binomial count with this mean and a probability p of at most ½. At p = 0 it is Poisson.
fn count(mean: f64, p: f64, z: f64) -> f64 {
    let q = 1.0 - p;
    if mean >= LARGE_MEAN {
        let sd = (mean * q).sqrt();
        let skew = (2.0 + 2.0 * p + (q - p) * z * z) / 6.0;
        let kurtosis = z * (14.0 * p * q - 2.0 - (1.0 + 2.0 * p * q) * z * z) / (72.0 * sd);
        return (mean + sd * z + skew + kurtosis).floor().max(0.0);
    }
    // P(0) = qⁿ, and P(k + 1) = P(k)·(mean − p k) / (q (k + 1)).
    let mut mass = if p > 0.0 { mean / p * (-p).ln_1p() } else { -mean }.exp();
    let mut left = normal_cdf(z) - mass;
    let mut k = 0.0;
    while left > 0.0 && mass > LEAST_MASS {
        mass *= (mean - p * k) / (q * (k + 1.0));
        left -= mass;
        k += 1.0;
    }
    k
}

/// Of scale 1. A shape of 0 or less gives 0.
pub fn gamma(shape: f64, z: f64) -> f64 {
    match shape {
        ..=0.0 => 0.0,
        ..LARGE_SHAPE => small_gamma(shape, z),
        _ => {
            let root = shape.sqrt();
            let square = z * z;
            let third = z * (square - 7.0) / 36.0;
            let fourth = (16.0 - square * (7.0 + 3.0 * square)) / 810.0;
            shape + root * z + (square - 1.0) / 3.0 + (third + fourth / root) / root
        }
    }
}

/// Newton's method in y = ln x, on the logarithm of the nearer tail. Both are concave in y, so it converges.
fn small_gamma(a: f64, z: f64) -> f64 {
    let ln_gamma = ln_gamma(a);
    let ln_lower = ln_normal_cdf(z);
    let ln_upper = ln_normal_cdf(-z);
    // P(a, x) ≤ xᵃ/Γ(a + 1) bounds the root from below. Wilson and Hilferty's cube is often nearer.
    let least = (ln_lower + ln_gamma + a.ln()) / a;
    let cube = a * (1.0 - 1.0 / (9.0 * a) + z / (3.0 * a.sqrt())).powi(3);
    let mut y = least.max(cube.ln());
    for _ in 0..30 {
        let x = y.exp();
        let ln_front = a * y - x - ln_gamma;
        let step = if x < a + 1.0 {
            let ratio = lower_gamma_ratio(a, x);
            (ln_lower - ln_front - ratio.ln()) * ratio
        } else {
            let ratio = upper_gamma_ratio(a, x);
            (ln_front + ratio.ln() - ln_upper) * ratio
        };
        y = (y + step).max(least);
        // The error left is about the square of the step.
        if step.abs() < 1e-4 {
            break;
        }
    }
    y.exp()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Distribution;
    use crate::model::special::{incomplete_gamma, normal_quantile};

    const POINTS: u32 = 20_000;

    fn grid() -> impl Iterator<Item = f64> {
        (0..POINTS).map(|n| normal_quantile((f64::from(n) + 0.5) / f64::from(POINTS)))
    }

    /// The largest gap between the draws' cdf and the exact one.
    fn gap(draw: impl Fn(f64) -> f64, cdf: impl Fn(f64) -> f64) -> f64 {
        let draws: Vec<f64> = grid().map(draw).collect();
        assert!(draws.is_sorted());
        let share = |k: f64| draws.partition_point(|&x| x <= k) as f64 / f64::from(POINTS);
        draws.chunk_by(|a, b| a == b).map(|same| (share(same[0]) - cdf(same[0])).abs()).fold(0.0, f64::max)
    }

    #[test]
    fn counts_follow_their_distributions() {
        for mean in [0.01, 1.0, 11.9, 12.0, 40.0, 1e5] {
            let found = gap(|z| poisson(mean, z), |k| Distribution::Poisson.cdf(k, mean, 0.0, 0.0));
            assert!(found < if mean < LARGE_MEAN { 3e-5 } else { 3e-4 }, "{mean}: {found}");
        }
        for (n, p) in [(1.0, 0.3), (5.0, 0.9), (23.0, 0.5), (24.0, 0.5), (60.0, 0.8), (1e6, 1e-6), (1e6, 0.3)] {
            let found = gap(|z| binomial(n, p, z), |k| Distribution::Binomial.cdf(k, p, 0.0, n));
            assert!(found < 3e-4, "{n}, {p}: {found}");
        }
    }

    #[test]
    fn counts_stay_in_their_range() {
        assert_eq!([binomial(7.9, 1.5, -5.0), binomial(7.0, -1.0, 5.0), binomial(-3.0, 0.5, 5.0)], [7.0, 0.0, 0.0]);
        assert_eq!([binomial(24.0, 0.5, 6.0), poisson(-1.0, 5.0), poisson(12.0, -6.0)], [24.0, 0.0, 0.0]);
        assert_eq!(binomial(0.0, f64::NAN, 0.0), 0.0);
        assert!(
            [poisson(f64::NAN, 0.0), binomial(3.0, f64::NAN, 0.0), gamma(f64::NAN, 0.0)].iter().all(|x| x.is_nan())
        );
    }

    #[test]
    fn gamma_variates_invert_the_cdf() {
        for shape in [0.02, 0.3, 1.0, 4.5, 9.99, 10.0, 300.0] {
            for z in grid().step_by(97).chain([-4.0, 5.5]) {
                let miss = normal_quantile(incomplete_gamma(shape, gamma(shape, z)).upper) + z;
                assert!(miss.abs() < if shape < LARGE_SHAPE { 1e-6 } else { 0.03 }, "{shape} at {z}: {miss}");
            }
        }
    }
}
