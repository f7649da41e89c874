//! What the readings say of a forecast, from its mean and variance alone.

use super::leaves_at;
use crate::backend::Pending;
use crate::backend::kernels::{Linearise, Linearised};
use crate::backend::tally::Innovations;
use crate::model::Model;

pub fn linearise(model: &Model, given: &Linearise) -> Linearised {
    let (innovations, sharpness) = misses(model, given);
    let (_, tally) = innovations.tally(model, given.observed.readings);
    Linearised { totals: Pending::ready(tally.totals()), sharpness: sharpness.into() }
}

/// Each reading's innovation, and its sharpness.
pub fn misses(model: &Model, given: &Linearise) -> (Innovations, Vec<f64>) {
    let observed = given.observed;
    let mean = given.mean.host();
    let variance = given.variance.host();
    let mut innovations = Innovations::zeros(observed.readings.len());
    let mut sharpness = Vec::with_capacity(observed.readings.len());
    let mut scratch = Vec::new();
    for (n, reading) in observed.readings.iter().enumerate() {
        let channel = &model.channels[reading.channel as usize];
        let place = reading.place();
        let leaf = leaves_at(model, (place, observed.time), observed.inputs, |row| mean[row], |p| given.parameters[p]);
        let mut outputs = channel.gradient.evaluate(&mut scratch, leaf);
        let miss = reading.value - outputs.next().unwrap_or(f64::NAN);
        let mut spread = 0.0;
        let mut steepness = 0.0;
        for (&tap, slope) in channel.taps.iter().zip(outputs) {
            for (row, weight) in model.rows_read(tap, place) {
                spread += (slope * weight).powi(2) * variance[row];
            }
            steepness +=
                slope * slope * place.between.iter().map(|&s| f64::from(s * s + (1.0 - s).powi(2))).product::<f64>();
        }
        // Outside the operator's domain the reading says nothing.
        let (miss, spread) = if (miss + spread).is_finite() { (miss, spread) } else { (0.0, 0.0) };
        let total = spread + reading.sd.powi(2);
        innovations.scores[n] = (miss / total.sqrt()) as f32;
        innovations.scales[n] = total.sqrt() as f32;
        innovations.gains[n] = (spread / total) as f32;
        sharpness.push(if steepness.is_finite() { steepness / reading.sd.powi(2) } else { 0.0 });
    }
    (innovations, sharpness)
}
