//! ε, the variance of the kernel round each member, chosen from how sharp the readings are.

use crate::backend::{Backend, Vector};
use crate::error::Result;

/// The most readings from which it is chosen.
const SAMPLE: usize = 500;

/// The noise variance of the sharper readings in the state's units, R/g′², at its lower quartile.
/// `None` if no reading depends on the state.
pub fn smoothing(backend: &mut dyn Backend, sharpness: &Vector) -> Result<Option<f64>> {
    // Odd, so that two channels read in turn are both met.
    let stride = sharpness.len().div_ceil(SAMPLE) | 1;
    let picks: Vec<usize> = (0..sharpness.len()).step_by(stride).collect();
    let sample = backend.download(sharpness, Some(&picks))?;
    match lower_quartile(&backend.wait(sample)?) {
        None if stride > 1 => Ok(lower_quartile(&backend.fetch(sharpness)?)),
        found => Ok(found),
    }
}

fn lower_quartile(sharpness: &[f64]) -> Option<f64> {
    let mut variances: Vec<f64> = sharpness.iter().map(|s| s.recip()).filter(|v| v.is_normal()).collect();
    variances.sort_unstable_by(f64::total_cmp);
    variances.get(variances.len() / 4).copied()
}
