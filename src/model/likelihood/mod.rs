//! How a channel's readings scatter about what the model predicts. Each likelihood is one [`Law`] in a file of its
//! own, which the host, the nested form and a field's adjustment all use.

pub mod adjustment;
mod beta_binomial;
mod binomial;
mod gamma;
mod law;
mod negative_binomial;
mod normal;
mod poisson;
mod real;
mod student;
mod written;

use rand::Rng;

use super::program::Program;
use super::special::{Tails, incomplete_beta, incomplete_gamma, ln_normal_cdf, normal_cdf, student_tails};
use super::{Censoring, Reading};
pub use law::{Cdf, Prediction, Support};
use law::{Description, Law};
use real::Real;
pub use real::deviance;

/// Makes the enum of the laws, and hands its methods on to them.
macro_rules! laws {
    ($($file:ident::$law:ident),*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Distribution {
            $($law),*
        }

        impl Distribution {
            pub const ALL: &[Self] = &[$(Self::$law),*];

            pub fn description(self) -> &'static Description {
                match self { $(Self::$law => &$file::$law::DESCRIPTION),* }
            }

            /// [`Law::log_density`].
            pub fn at_value<T: Real>(self, y: T, prediction: Prediction<T>) -> T {
                match self { $(Self::$law => $file::$law::log_density(y, prediction)),* }
            }

            pub fn below<T: Real>(self, y: T, prediction: Prediction<T>) -> Cdf<T> {
                match self { $(Self::$law => $file::$law::below(y, prediction)),* }
            }

            pub fn rough_miss<T: Real>(self, y: T, prediction: Prediction<T>) -> T {
                match self { $(Self::$law => $file::$law::rough_miss(y, prediction)),* }
            }

            pub fn information<T: Real>(self, rise: T, of_scale: T, prediction: Prediction<T>) -> T {
                match self { $(Self::$law => $file::$law::information(rise, of_scale, prediction)),* }
            }

            fn moments(self, prediction: Prediction<f64>) -> (f64, f64) {
                match self { $(Self::$law => $file::$law::mean_and_variance(prediction)),* }
            }

            fn draw(self, prediction: Prediction<f64>, rng: &mut impl Rng) -> f64 {
                match self { $(Self::$law => $file::$law::sample(prediction, rng)),* }
            }

            fn summed(self, y: f64, prediction: Prediction<f64>) -> f64 {
                match self { $(Self::$law => $file::$law::summed(y, prediction)),* }
            }
        }
    };
}

laws!(
    normal::Normal,
    student::Student,
    poisson::Poisson,
    negative_binomial::NegativeBinomial,
    binomial::Binomial,
    gamma::Gamma,
    beta_binomial::BetaBinomial,
    written::Written
);

#[derive(Clone, Debug)]
pub struct Likelihood {
    pub distribution: Distribution,
    /// One output, for the law's `scale_key`. An `sd` above 0 that reads no parameter, input or state is not here:
    /// [`Reading::sd`] holds it.
    pub scale: Option<Program>,
    /// One output, for the law's `shape_key`.
    pub shape: Option<Program>,
}

impl Default for Likelihood {
    fn default() -> Self {
        Self { distribution: Distribution::Normal, scale: None, shape: None }
    }
}

impl Likelihood {
    /// Whether the noise is normal, with an sd that is known once the reading is.
    pub fn is_plain(&self) -> bool {
        self.distribution == Distribution::Normal && self.scale.is_none()
    }

    /// Whether the readings have no noise.
    pub fn is_exact(&self) -> bool {
        self.distribution == Distribution::Normal && self.scale.as_ref().is_some_and(|sd| sd.constant(0) == Some(0.0))
    }
}

impl Distribution {
    pub fn name(self) -> &'static str {
        self.description().name
    }

    pub fn support(self) -> Support {
        self.description().support
    }

    /// Whether its readings are whole numbers.
    pub fn is_count(self) -> bool {
        matches!(self.support(), Support::Counts | Support::Successes)
    }

    pub fn takes_sd(self) -> bool {
        self.description().scale_key == Some("sd")
    }

    /// Whether its tails have a closed form, which censored readings and fields need.
    pub fn has_tails(self) -> bool {
        !matches!(self.below(1.0, Prediction::new(&[1.0; 3])), Cdf::Unknown)
    }

    /// `None` if the numbers make no distribution.
    fn checked(self, of: f64, scale: f64, shape: f64) -> Option<Prediction<f64>> {
        let Description { scale_key, shape_key, support, .. } = self.description();
        let positive = |x: f64| x.is_finite() && x > 0.0;
        let has_shape = if *support == Support::Successes { shape.is_finite() } else { positive(shape) };
        let holds = of.is_finite() && (scale_key.is_none() || positive(scale)) && (shape_key.is_none() || has_shape);
        holds.then(|| Prediction::new(&[of, scale, shape]))
    }

    /// The same, with any sd.
    fn loosely(self, of: f64, scale: f64, shape: f64) -> Option<Prediction<f64>> {
        self.checked(of, if self.takes_sd() { 1.0 } else { scale }, shape)
            .map(|checked| Prediction { scale, ..checked })
    }

    /// The log density or log probability of a reading, constants included. That of a censored one is
    /// of lying strictly beyond its value. NaN if the numbers make no distribution.
    pub fn log_density(self, reading: &Reading, of: f64, scale: f64, shape: f64) -> f64 {
        let Some(prediction) = self.checked(of, scale, shape) else { return f64::NAN };
        let y = reading.value;
        match (reading.censoring, self.below(y, prediction)) {
            (Censoring::None, _) => self.at_value(y, prediction),
            (Censoring::Below, Cdf::Normal(z)) => ln_normal_cdf(z),
            (Censoring::Above, Cdf::Normal(z)) => ln_normal_cdf(-z),
            (Censoring::Below, _) => self.beyond(y, of, scale, shape).lower.ln(),
            (Censoring::Above, _) => self.tails(y, of, scale, shape).upper.ln(),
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
        let Some(prediction) = self.checked(of, scale, shape) else { return Tails::of_lower(f64::NAN) };
        let limit = if self.is_count() { y.floor() + 1.0 } else { y };
        match self.below(limit, prediction) {
            Cdf::Normal(z) => Tails { lower: normal_cdf(z), upper: normal_cdf(-z) },
            Cdf::Student { z, df } => student_tails(z, df),
            Cdf::Gamma { a, x } => incomplete_gamma(a, x),
            Cdf::Poisson { k, .. } | Cdf::Beta { k, .. } if k <= 0.0 => Tails::of_lower(0.0),
            Cdf::Poisson { k, mean } => incomplete_gamma(k, mean).swapped(),
            Cdf::Beta { b, .. } if b <= 0.0 => Tails::of_lower(1.0),
            Cdf::Beta { k, b, chances } => incomplete_beta(k, b, chances[0]).swapped(),
            Cdf::Unknown => Tails::of_lower(self.summed(limit, prediction)),
        }
    }

    /// A reading drawn at random. NaN if the numbers make no distribution, though an sd may be 0.
    pub fn sample(self, of: f64, scale: f64, shape: f64, rng: &mut impl Rng) -> f64 {
        self.loosely(of, scale, shape).map_or(f64::NAN, |prediction| self.draw(prediction, rng))
    }

    pub fn mean_and_variance(self, of: f64, scale: f64, shape: f64) -> (f64, f64) {
        let prediction = if scale == 0.0 { self.loosely(of, scale, shape) } else { self.checked(of, scale, shape) };
        prediction.map_or((f64::NAN, f64::NAN), |prediction| self.moments(prediction))
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::Distribution::{BetaBinomial, Binomial, Gamma, NegativeBinomial, Normal, Poisson, Student};
    use super::*;

    const CASES: [(Distribution, f64, f64); 7] = [
        (Gamma, 3.0, 4.5),
        (BetaBinomial, 0.3, 12.0),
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
            let first = if distribution.is_count() { 0.0 } else { -199.9975 };
            let first = if distribution == Gamma { 0.0025 } else { first };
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
