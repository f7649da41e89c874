//! What the readings say of a forecast, from its mean and variance alone.

use crate::backend::kernels::{Moments, Observed};
use crate::backend::leaves;
use crate::model::Model;

/// The most readings from which the smoothing is chosen.
const SAMPLE: usize = 1000;

/// The operators linearised at the forecast's mean, with its values taken as independent.
pub struct Linearised {
    /// For each reading, its miss over its predicted sd.
    pub innovations: Vec<f32>,
    /// That predicted sd.
    pub scales: Vec<f32>,
    /// ε: the noise variance of the sharper readings in the state's units, R/g′², at its lower
    /// quartile. `None` if no reading depends on the state.
    pub smoothing: Option<f64>,
}

impl Linearised {
    pub fn new(model: &Model, observed: &Observed, forecast: &Moments, parameters: &[f64]) -> Self {
        let count = observed.readings.len();
        let mut innovations = Vec::with_capacity(count);
        let mut scales = Vec::with_capacity(count);
        let mut variances = Vec::new();
        let mut scratch = Vec::new();
        // Odd, so that two channels read in turn are both met.
        let stride = (count / SAMPLE) | 1;
        for (n, reading) in observed.readings.iter().enumerate() {
            let channel = &model.channels[reading.channel as usize];
            let site = reading.site as usize;
            let leaf =
                leaves(model, (site, observed.time), observed.inputs, |row| forecast.mean[row], |p| parameters[p]);
            let mut outputs = channel.gradient.evaluate(&mut scratch, leaf);
            let miss = reading.value - outputs.next().unwrap_or(f64::NAN);
            let mut spread = 0.0;
            let mut steepness = 0.0;
            for (&tap, slope) in channel.taps.iter().zip(outputs) {
                spread += slope * slope * model.row(tap, site).map_or(0.0, |row| forecast.variance[row]);
                steepness += slope * slope;
            }
            // Outside the operator's domain the reading says nothing.
            let (miss, spread) = if (miss + spread).is_finite() { (miss, spread) } else { (0.0, 0.0) };
            let scale = (spread + reading.sd.powi(2)).sqrt();
            innovations.push((miss / scale) as f32);
            scales.push(scale as f32);
            let variance = reading.sd.powi(2) / steepness;
            if variance.is_normal() && (variances.len() < SAMPLE / 10 || n % stride == 0) {
                variances.push(variance);
            }
        }
        variances.sort_unstable_by(f64::total_cmp);
        Self { innovations, scales, smoothing: variances.get(variances.len() / 4).copied() }
    }
}
