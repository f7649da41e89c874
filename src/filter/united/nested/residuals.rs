//! Each reading's miss as a standard normal, from draws of the forecast.

use rand::{Rng, RngExt};

use super::inner::{Action, Inner};
use super::record::Record;
use crate::backend::replay::Lanes;
use crate::filter::Particles;
use crate::filter::particles::resample;
use crate::filter::residuals;
use crate::model::program::Leaf;
use crate::model::{Distribution, Reading};

const DRAWS: usize = 256;
/// Tails are costly, so they are taken at every so many draws.
const TAIL_STRIDE: usize = 4;
/// The draws cannot tell how far a reading lies beyond this many sds.
const EDGE: f64 = 2.0;

/// Randomised quantile residuals (Dunn and Smyth 1996) of the latest cycle's readings, from the filters before
/// the update and their weighted `unknowns`.
pub fn of_forecast(
    inner: &Inner,
    lanes: &Lanes,
    unknowns: &Particles,
    record: &Record,
    rng: &mut impl Rng,
) -> Vec<f32> {
    let calls = &record.calls[record.readings(record.cycles() - 1)];
    if calls.is_empty() {
        return Vec::new();
    }
    let chosen = resample(&unknowns.weights, DRAWS, rng);
    let states = inner.draws(lanes, &chosen, rng);
    let count = unknowns.count();
    let mut scratch = Vec::new();
    let mut residuals = Vec::with_capacity(calls.len());
    for call in calls {
        let Action::Read(read) = record.actions[call.routine as usize] else { continue };
        let (distribution, program) = &inner.system.channels[read.channel as usize];
        if *distribution == Distribution::Written {
            continue;
        }
        let mut predictions = Vec::with_capacity(DRAWS);
        for (n, &k) in chosen.iter().enumerate() {
            let leaf = |leaf| match leaf {
                Leaf::State(tap) => states[tap.variable as usize * DRAWS + n],
                Leaf::Parameter(p) => unknowns.values[p as usize * count + k as usize],
                given => call.given(given, 0, &record.inputs),
            };
            let mut outputs = program.evaluate(&mut scratch, leaf);
            let [of, scale, shape] = std::array::from_fn(|_| outputs.next().unwrap_or(f64::NAN));
            let (mean, variance) = distribution.mean_and_variance(of, scale, shape);
            if mean.is_finite() && variance >= 0.0 {
                predictions.push(([of, scale, shape], mean, variance));
            }
        }
        let [mean, variance] = pooled(predictions.iter().map(|&(_, mean, variance)| [mean, variance]));
        let by_moments = (call.value - mean) / variance.sqrt();
        let is_plain = inner.system.is_normal(read);
        let residual = if is_plain {
            by_moments
        } else {
            let reading = Reading { censoring: read.censoring, ..Reading::new(read.channel, 0, call.value, call.sd) };
            let members = predictions.iter().step_by(TAIL_STRIDE).map(|prediction| (1.0, prediction.0));
            let by_tails = f64::from(residuals::of(&reading, *distribution, rng.random(), members));
            // Sharp readings outside the draws would all seem infinitely far.
            let mut far = if variance.is_finite() { by_moments.abs() } else { 40.0 };
            if distribution.is_count() {
                // A skewed forecast is nearer to normal in the logarithm.
                let logs =
                    predictions.iter().map(|&(_, mean, variance)| [mean.ln_1p(), variance / (1.0 + mean).powi(2)]);
                let [mean, variance] = pooled(logs);
                far = far.min((call.value.ln_1p() - mean).abs() / variance.sqrt());
            }
            let far = far.max(EDGE);
            by_tails.clamp(-far, far)
        };
        residuals.push(if residual.is_nan() { 0.0 } else { residual.clamp(-1e15, 1e15) as f32 });
    }
    residuals
}

/// The mean and the variance of an even mixture, from those of its parts.
fn pooled(parts: impl ExactSizeIterator<Item = [f64; 2]> + Clone) -> [f64; 2] {
    let count = parts.len() as f64;
    let mean = parts.clone().map(|[own, _]| own).sum::<f64>() / count;
    [mean, parts.map(|[own, variance]| (own - mean).powi(2) + variance).sum::<f64>() / count]
}
