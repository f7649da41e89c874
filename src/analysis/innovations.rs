//! Whether the readings fall where the ensemble expects them.

use serde::Serialize;

use super::members::centre;
use super::readings::Readings;

/// An ensemble is called too narrow if the mean squared miss is above this, which is an sd 22% too small,
const WIDE_MISS: f64 = 1.5;
/// and above 1 by so many times what it varies when a member is the truth. Neighbouring readings miss together, so
/// their number alone would not tell.
const SIGNIFICANCE: f64 = 4.0;

/// The used readings of one variable or expression, less the members' mean prediction of them.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Innovations {
    /// How many they are.
    pub readings: usize,
    /// Their mean: the ensemble's bias, with the sign turned.
    pub mean: f64,
    /// Their root mean square.
    pub rms: f64,
    /// What the members' spread and the readings' `sd` make one expect of that.
    pub expected: f64,
    /// The root mean square of each over what is expected of it. It is near 1 if the ensemble is right.
    pub ratio: f64,
    /// Whether the ratio is higher than chance explains.
    pub too_narrow: bool,
    /// How many readings lie above none of the members, above one, and so on.
    pub rank_histogram: Vec<usize>,
}

impl Innovations {
    /// `own_misses` has the mean squared miss with each member as the truth.
    pub(super) fn of(readings: &Readings, used: &[usize], ranks: &[usize], mut own_misses: Vec<f64>) -> Self {
        let mean = |of: &dyn Fn(usize) -> f64| used.iter().map(|&n| of(n)).sum::<f64>() / used.len() as f64;
        let innovation = |n: usize| readings.value[n] - readings.prior[n][0];
        let squared_miss = mean(&|n| readings.miss(n).powi(2));
        // A few members can understate the variance, which is at least that of independent readings.
        let chance = centre(&mut own_misses)[1].max(2.0 / used.len() as f64).sqrt();
        let mut rank_histogram = vec![0; own_misses.len() + 1];
        used.iter().for_each(|&n| rank_histogram[ranks[n]] += 1);
        Self {
            readings: used.len(),
            mean: mean(&innovation),
            rms: mean(&|n| innovation(n).powi(2)).sqrt(),
            expected: mean(&|n| readings.prior[n][1].powi(2) + readings.sd[n].powi(2)).sqrt(),
            ratio: squared_miss.sqrt(),
            too_narrow: squared_miss > WIDE_MISS.max(1.0 + SIGNIFICANCE * chance),
            rank_histogram,
        }
    }
}
