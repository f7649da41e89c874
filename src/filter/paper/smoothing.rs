//! ε, the variance of the kernel round each member, chosen from how sharp the readings are.

use crate::backend::Vector;
use crate::error::Result;
use crate::filter::Problem;
use crate::filter::engine::Engine;
use crate::share::Share;

/// The most readings from which it is chosen.
const SAMPLE: usize = 500;

/// The noise variance of the sharper readings in the state's units, R/g′², at its lower quartile.
/// `None` if no reading depends on the state.
pub fn smoothing(engine: &mut Engine, sharpness: &Vector) -> Result<Option<f64>> {
    let Engine { backend, problem: Problem { share: Share { ranks, .. }, .. }, .. } = engine;
    // This rank's part of an even sample of all the ranks' values. The step is odd, so that two channels read in turn are both met.
    let sample = |count: usize| -> Result<_> {
        let [before, all] = ranks.before(count)?;
        let stride = all.div_ceil(SAMPLE) | 1;
        Ok(((before.next_multiple_of(stride) - before..count).step_by(stride).collect::<Vec<_>>(), stride))
    };
    let (picks, stride) = sample(sharpness.len())?;
    let own = backend.download(sharpness, Some(&picks))?;
    match lower_quartile(&ranks.concat(backend.wait(own)?)?) {
        None if stride > 1 => {
            let mut telling = backend.fetch(sharpness)?;
            telling.retain(|sharpness| sharpness.recip().is_normal());
            Ok(lower_quartile(&ranks.concat(sample(telling.len())?.0.into_iter().map(|n| telling[n]).collect())?))
        }
        found => Ok(found),
    }
}

fn lower_quartile(sharpness: &[f64]) -> Option<f64> {
    let mut variances: Vec<f64> = sharpness.iter().map(|s| s.recip()).filter(|v| v.is_normal()).collect();
    variances.sort_unstable_by(f64::total_cmp);
    variances.get(variances.len() / 4).copied()
}
