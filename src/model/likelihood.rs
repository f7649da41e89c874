//! How a channel's readings scatter about what the model predicts.

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

use super::program::Program;
use super::special::{Tails, incomplete_beta, incomplete_gamma, ln_gamma, ln_normal_cdf};
use super::special::{ln_normal_density, ln_rising, normal_cdf};
use super::{Censoring, Reading, draws};

/// Each takes up to three numbers: the channel's `of`, a scale and a shape. It ignores those that it has no use for.
///
/// A count's mean below 0 counts as 0, and a probability is kept within 0 and 1, since an integrator may overshoot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Distribution {
    /// Mean and sd.
    #[default]
    Normal,
    /// Centre, scale and degrees of freedom.
    Student,
    /// Mean.
    Poisson,
    /// Mean, and the dispersion k as the shape: the variance is mean + mean²/k.
    NegativeBinomial,
    /// Probability, and the trials as the shape, rounded to a whole number.
    Binomial,
}

#[derive(Clone, Debug, Default)]
pub struct Likelihood {
    pub distribution: Distribution,
    /// One output: an sd that reads parameters, inputs or the state. With `None`, [`Reading::sd`] holds it.
    pub scale: Option<Program>,
    /// One output: `df`, `dispersion` or `trials`.
    pub shape: Option<Program>,
}

impl Likelihood {
    /// Whether the noise is normal, with an sd that is known once the reading is.
    pub fn is_plain(&self) -> bool {
        self.distribution == Distribution::Normal && self.scale.is_none()
    }
}

impl Distribution {
    pub const ALL: [Self; 5] = [Self::Normal, Self::Student, Self::Poisson, Self::NegativeBinomial, Self::Binomial];

    pub fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::Student => "student",
            Self::Poisson => "poisson",
            Self::NegativeBinomial => "negative-binomial",
            Self::Binomial => "binomial",
        }
    }

    /// The key of a channel that gives the shape.
    pub fn shape_key(self) -> Option<&'static str> {
        match self {
            Self::Normal | Self::Poisson => None,
            Self::Student => Some("df"),
            Self::NegativeBinomial => Some("dispersion"),
            Self::Binomial => Some("trials"),
        }
    }

    /// Whether its readings are whole numbers. These have no scale.
    pub fn is_count(self) -> bool {
        !matches!(self, Self::Normal | Self::Student)
    }

    /// `of` and the shape within their ranges; `None` if the numbers make no distribution.
    fn checked(self, of: f64, scale: f64, shape: f64) -> Option<(f64, f64)> {
        let positive = |x: f64| x.is_finite() && x > 0.0;
        let checked = match self {
            Self::Normal => positive(scale).then_some((of, shape)),
            Self::Student => (positive(scale) && positive(shape)).then_some((of, shape)),
            Self::Poisson => Some((of.max(0.0), shape)),
            Self::NegativeBinomial => positive(shape).then_some((of.max(0.0), shape)),
            Self::Binomial => shape.is_finite().then_some((of.clamp(0.0, 1.0), shape.round().max(0.0))),
        };
        checked.filter(|_| of.is_finite())
    }

    /// The log density or log probability of a reading, constants included. That of a censored one is
    /// of lying strictly beyond its value. NaN if the numbers make no distribution.
    pub fn log_density(self, reading: &Reading, of: f64, scale: f64, shape: f64) -> f64 {
        let Some((of, shape)) = self.checked(of, scale, shape) else { return f64::NAN };
        let y = reading.value;
        let z = (y - of) / scale;
        // k·ln x, where 0·ln 0 is 0.
        let times = |k: f64, ln_x: f64| if k == 0.0 { 0.0 } else { k * ln_x };
        match (self, reading.censoring) {
            (Self::Normal, Censoring::Below) => ln_normal_cdf(z),
            (Self::Normal, Censoring::Above) => ln_normal_cdf(-z),
            (_, Censoring::Below) => self.beyond(y, of, scale, shape).lower.ln(),
            (_, Censoring::Above) => self.tails(y, of, scale, shape).upper.ln(),
            (Self::Normal, _) => ln_normal_density(z) - scale.ln(),
            (Self::Student, _) => {
                let constant = ln_rising(shape / 2.0, 0.5) - 0.5 * (std::f64::consts::PI * shape).ln();
                constant - scale.ln() - (shape + 1.0) / 2.0 * (z * z / shape).ln_1p()
            }
            (Self::Poisson, _) => times(y, of.ln()) - of - ln_gamma(y + 1.0),
            (Self::NegativeBinomial, _) => {
                let ways = ln_rising(shape, y) - ln_gamma(y + 1.0);
                ways + times(y, (of / (of + shape)).ln()) - shape * (of / shape).ln_1p()
            }
            (Self::Binomial, _) if y > shape => f64::NEG_INFINITY,
            (Self::Binomial, _) => {
                let ways = ln_rising(shape - y + 1.0, y) - ln_gamma(y + 1.0);
                ways + times(y, of.ln()) + times(shape - y, (-of).ln_1p())
            }
        }
    }

    /// P(Y ≤ y).
    pub fn cdf(self, y: f64, of: f64, scale: f64, shape: f64) -> f64 {
        self.tails(y, of, scale, shape).lower
    }

    /// P(Y < y) and P(Y > y). For a count they leave out P(Y = y).
    pub fn beyond(self, y: f64, of: f64, scale: f64, shape: f64) -> Tails {
        let tails = self.tails(y, of, scale, shape);
        if self.is_count() { Tails { lower: self.cdf(y.ceil() - 1.0, of, scale, shape), ..tails } } else { tails }
    }

    /// P(Y ≤ y) and P(Y > y).
    pub fn tails(self, y: f64, of: f64, scale: f64, shape: f64) -> Tails {
        let Some((of, shape)) = self.checked(of, scale, shape) else { return Tails::of_lower(f64::NAN) };
        let z = (y - of) / scale;
        let k = y.floor();
        match self {
            Self::Normal => Tails { lower: normal_cdf(z), upper: normal_cdf(-z) },
            Self::Student => {
                let far = Tails::of_lower(incomplete_beta(shape / 2.0, 0.5, shape / (shape + z * z)).lower / 2.0);
                if z < 0.0 { far } else { far.swapped() }
            }
            _ if k < 0.0 => Tails::of_lower(0.0),
            Self::Poisson => incomplete_gamma(k + 1.0, of).swapped(),
            Self::NegativeBinomial => incomplete_beta(k + 1.0, shape, of / (of + shape)).swapped(),
            Self::Binomial if k >= shape => Tails::of_lower(1.0),
            Self::Binomial => incomplete_beta(k + 1.0, shape - k, of).swapped(),
        }
    }

    /// A reading drawn at random. NaN if the numbers make no distribution, though a scale may be 0.
    pub fn sample(self, of: f64, scale: f64, shape: f64, rng: &mut impl Rng) -> f64 {
        let Some((of, shape)) = self.checked(of, 1.0, shape) else { return f64::NAN };
        let mut normal = || rng.sample::<f64, _>(StandardNormal);
        match self {
            Self::Normal => of + scale * normal(),
            Self::Student => of + scale * normal() * (shape / 2.0 / draws::gamma(shape / 2.0, normal())).sqrt(),
            Self::Poisson => draws::poisson(of, normal()),
            Self::NegativeBinomial => draws::poisson(of / shape * draws::gamma(shape, normal()), normal()),
            Self::Binomial => draws::binomial(shape, of, normal()),
        }
    }

    /// A Student's variance is infinite up to 2 degrees of freedom, and its centre stands for its mean.
    pub fn mean_and_variance(self, of: f64, scale: f64, shape: f64) -> (f64, f64) {
        let Some((of, shape)) = self.checked(of, scale, shape) else { return (f64::NAN, f64::NAN) };
        match self {
            Self::Normal => (of, scale * scale),
            Self::Student => (of, scale * scale * shape / (shape - 2.0).max(0.0)),
            Self::Poisson => (of, of),
            Self::NegativeBinomial => (of, of + of * of / shape),
            Self::Binomial => (shape * of, shape * of * (1.0 - of)),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::Distribution::{Binomial, NegativeBinomial, Normal, Poisson, Student};
    use super::*;

    const CASES: [(Distribution, f64, f64); 5] = [
        (Normal, 3.0, 0.0),
        (Student, 3.0, 7.0),
        (Poisson, 3.5, 0.0),
        (NegativeBinomial, 3.5, 1.7),
        (Binomial, 0.3, 12.0),
    ];
    const SCALE: f64 = 1.5;

    fn reading(value: f64, censoring: Censoring) -> Reading {
        Reading { censoring, ..Reading::new(0, 0, value, f64::NAN) }
    }

    #[test]
    fn densities_add_up_to_the_tails_and_the_moments() {
        for (distribution, of, shape) in CASES {
            let step = if distribution.is_count() { 1.0 } else { 0.005 };
            let first = if distribution.is_count() { 0.0 } else { -200.0025 };
            let mass = |y, censoring| distribution.log_density(&reading(y, censoring), of, SCALE, shape).exp();
            let points = (0..).map(|n| first + f64::from(n) * step).take_while(|&y| y < 200.0);
            let masses: Vec<(f64, f64)> = points.map(|y| (y, step * mass(y, Censoring::None))).collect();
            let expected = |f: &dyn Fn(f64) -> f64| masses.iter().map(|&(y, mass)| mass * f(y)).sum::<f64>();
            let (mean, variance) = distribution.mean_and_variance(of, SCALE, shape);
            let pairs = [
                (expected(&|_| 1.0), 1.0),
                (expected(&|y| y), mean),
                (expected(&|y| (y - mean).powi(2)), variance),
                (expected(&|y| f64::from(y < 2.0)), mass(2.0, Censoring::Below)),
                (expected(&|y| f64::from(y > 6.0)), mass(6.0, Censoring::Above)),
                (expected(&|y| f64::from(y <= 4.0)), distribution.cdf(4.0, of, SCALE, shape)),
            ];
            assert!(pairs.iter().all(|(a, b)| (a - b).abs() < 1e-6), "{distribution:?}: {pairs:?}");
        }
    }

    #[test]
    fn samples_follow_the_cdf() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        for (distribution, of, shape) in CASES {
            let samples: Vec<f64> = (0..20_000).map(|_| distribution.sample(of, SCALE, shape, &mut rng)).collect();
            for y in [0.0, 2.0, 4.0, 7.0] {
                let share = samples.iter().filter(|&&x| x <= y).count() as f64 / 20_000.0;
                assert!((share - distribution.cdf(y, of, SCALE, shape)).abs() < 0.012, "{distribution:?} at {y}");
            }
        }
    }

    #[test]
    fn a_mean_of_zero_allows_only_zero() {
        for distribution in [Poisson, NegativeBinomial, Binomial] {
            let density = |y| distribution.log_density(&reading(y, Censoring::None), -1e-9, f64::NAN, 5.0);
            assert_eq!([density(0.0), density(1.0)], [0.0, f64::NEG_INFINITY]);
            assert_eq!(distribution.cdf(0.0, 0.0, f64::NAN, 5.0), 1.0);
        }
    }
}
