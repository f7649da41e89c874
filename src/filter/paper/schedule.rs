//! The pseudo-steps of the reverse SDE, from t = 1 (noise) down to t = 0 (the analysis).

use crate::backend::kernels::{PseudoStep, Scheme};

pub struct Plan {
    pub scheme: Scheme,
    pub steps: Vec<PseudoStep>,
    /// The sd of the noise at t = 1.
    pub scale: f64,
}

/// α = 1 − t and β² = α²ε + (scale·t)², in steps that are exact for the prior.
///
/// The paper's scale is 1, and its readings' noise is 0.01 to 0.1. Far from that ratio the
/// analysis ignores the readings or copies them, so there the scale follows the `smoothing` ε.
pub fn stable(count: usize, smoothing: f64) -> Plan {
    let scale = f64::min(100.0 * smoothing.sqrt(), 1.0).max(10.0 * smoothing.sqrt());
    let beta2 = |t: f64| (1.0 - t).powi(2) * smoothing + (scale * t).powi(2);
    let step = |k: usize| {
        let t = (count - k) as f64 / count as f64;
        let s = (count - k - 1) as f64 / count as f64;
        let alpha = 1.0 - t;
        let a = (1.0 - t) / (1.0 - s);
        // β²(t) − a²β²(s), in which ε cancels.
        let variance = scale * scale * (t * t - (a * s).powi(2));
        let shrink = beta2(s) / beta2(t);
        PseudoStep {
            alpha,
            beta2: beta2(t),
            keep: a * shrink,
            pull: (1.0 - s) - a * shrink * alpha,
            noise: (variance * shrink).sqrt(),
            likelihood: variance * (1.0 - t),
        }
    };
    Plan { scheme: Scheme::Exact, steps: (0..count).map(step).collect(), scale }
}

/// The Euler steps of Bao, Zhang and Zhang (arXiv:2309.00983): α = 1 − t/2, β² = 0.025 + 0.975t.
pub fn authors(count: usize) -> Plan {
    let dt = 1.0 / count as f64;
    let step = |k: usize| {
        let t = (count - k) as f64 * dt;
        let alpha = 1.0 - t / 2.0;
        let beta2 = 0.025 + 0.975 * t;
        let drift = -0.5 / alpha;
        let diffusion = (0.975 - 2.0 * drift * beta2) * dt;
        PseudoStep {
            alpha,
            beta2,
            keep: 1.0 - drift * dt,
            pull: diffusion,
            noise: diffusion.sqrt(),
            likelihood: 1.0 - t,
        }
    };
    Plan { scheme: Scheme::Euler { clip: 1000.0 }, steps: (0..count).map(step).collect(), scale: 1.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean and variance that the steps give a sample whose member is 1, with no reading.
    fn without_readings(plan: &Plan) -> (f64, f64) {
        plan.steps.iter().fold((0.0, plan.scale.powi(2)), |(mean, variance), step| {
            let (keep, pull) = match plan.scheme {
                Scheme::Exact => (step.keep, step.pull),
                Scheme::Euler { .. } => (step.keep - step.pull / step.beta2, step.pull * step.alpha / step.beta2),
            };
            (keep * mean + pull, keep * keep * variance + step.noise.powi(2))
        })
    }

    #[test]
    fn the_stable_steps_end_exactly_at_the_smoothed_prior() {
        for (count, smoothing) in [(1, 0.01), (7, 1e-12), (100, 0.0025), (100, 1e6)] {
            let (mean, variance) = without_readings(&stable(count, smoothing));
            assert!((mean - 1.0).abs() < 1e-9, "{count} {smoothing}: {mean}");
            // The noise at t = 1 knows nothing of the member, so ε is made up by the steps alone.
            assert!((variance / smoothing - 1.0).abs() < 1e-9, "{count} {smoothing}: {variance}");
        }
    }

    #[test]
    fn the_authors_steps_end_near_their_smoothed_prior() {
        let (mean, variance) = without_readings(&authors(2000));
        assert!((mean - 1.0).abs() < 0.01 && (variance / 0.025 - 1.0).abs() < 0.05, "{mean} {variance}");
    }
}
