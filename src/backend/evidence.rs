//! What a cycle's innovations say, summed over all readings and near each block of sites.
//!
//! A reading has an innovation of z predicted sds. A share g of its predicted variance, its gain,
//! is the ensemble's, and the rest is noise. Its predicted density is φ(z) / scale.

use super::{Pending, Vector};

/// The most that one squared innovation counts for, so that a single wild reading steers nothing.
pub const CAP: f64 = 12.0;

/// An innovation of this many sds does not come by chance, even among a billion readings.
pub const OUTLIER: f32 = 8.0;

/// Up to this many readings, the host gets each innovation as well as the sums.
pub const LISTED: usize = 4096;

pub struct Evidence {
    /// For each block, over its own readings and those of the blocks that it touches. Readings that
    /// are anchored nowhere count only if there is one block.
    pub near: Sums<Vector>,
    pub totals: Pending<Totals>,
}

/// Sums over readings.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sums<T = f64> {
    pub count: T,
    /// Σ (z² − 1), with z² capped and as it is.
    pub excess: T,
    pub whole_excess: T,
    /// Σ g.
    pub gain: T,
    /// Σ g(z² − 1) and Σ g². Their ratio estimates by what share the ensemble's variance is short.
    pub score: T,
    pub information: T,
}

/// In the order of the fields.
impl<T> From<[T; 6]> for Sums<T> {
    fn from([count, excess, whole_excess, gain, score, information]: [T; 6]) -> Self {
        Self { count, excess, whole_excess, gain, score, information }
    }
}

impl Sums {
    #[inline]
    pub fn each(&self) -> [f64; 6] {
        [self.count, self.excess, self.whole_excess, self.gain, self.score, self.information]
    }

    #[inline]
    pub fn of(squared_innovation: f64, gain: f64) -> Self {
        let excess = squared_innovation.min(CAP) - 1.0;
        let whole_excess = squared_innovation - 1.0;
        Self { count: 1.0, excess, whole_excess, gain, score: gain * excess, information: gain * gain }
    }
}

impl std::ops::AddAssign for Sums {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.excess += other.excess;
        self.whole_excess += other.whole_excess;
        self.gain += other.gain;
        self.score += other.score;
        self.information += other.information;
    }
}

/// Over all the readings.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub sums: Sums,
    /// Σ ln scale.
    pub log_scales: f64,
    pub misses: Misses,
    /// Each z, if there are at most [`LISTED`].
    pub innovations: Vec<f32>,
}

impl Totals {
    /// The logarithm of the readings' predicted density.
    pub fn log_density(&self) -> f64 {
        -self.log_scales - (self.misses.squares + self.sums.count * std::f64::consts::TAU.ln()) / 2.0
    }
}

/// The innovations in brief.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Misses {
    pub count: usize,
    /// Σ z and Σ z².
    pub sum: f64,
    pub squares: f64,
    /// How many are beyond ± [`OUTLIER`], and the position and |z| of the farthest of those.
    pub outliers: usize,
    pub farthest: Option<(usize, f32)>,
}

impl Misses {
    pub fn of(innovations: &[f32]) -> Self {
        let mut misses = Self { count: innovations.len(), ..Self::default() };
        for (n, &z) in innovations.iter().enumerate() {
            misses.sum += f64::from(z);
            misses.squares += f64::from(z).powi(2);
            if z.abs() > OUTLIER {
                misses.outliers += 1;
                misses.farthest = misses.farthest.filter(|farthest| farthest.1 > z.abs()).or(Some((n, z.abs())));
            }
        }
        misses
    }
}
