//! Adaptive tempering (Jasra, Stephens, Doucet and Tsagaris 2011): a likelihood is taken in as powers that add up to 1,
//! each as large as leaves enough particles. Each form renews its particles between the stages in its own way.

use crate::filter::particles::effective_share;

/// The last stage takes all that is left.
pub const MOST_STAGES: usize = 300;

/// Where the particles are too few already, a stage leaves this share of them. It is a choice, and is not fitted.
const LEFT_OF_FEW: f64 = 0.7;

pub struct Stage {
    pub power: f64,
    /// They sum to 1.
    pub weights: Vec<f64>,
    /// The logarithm of the weighted mean of the likelihood to that power.
    pub log_evidence: f64,
}

/// Multiplies the weights by the likelihoods to the power `most`, or to a lower one that leaves the `least` effective
/// share. What is not finite gets weight 0; `None` if no particle is left.
pub fn stage(weights: &[f64], log_likelihoods: &[f64], most: f64, least: f64) -> Option<Stage> {
    let each = || log_likelihoods.iter().copied().zip(weights);
    let top = each().filter(|(own, weight)| own.is_finite() && **weight > 0.0).map(|pair| pair.0).reduce(f64::max)?;
    let weighed = |power: f64| {
        let factor = |own: f64| if own <= top && own.is_finite() { (power * (own - top)).exp() } else { 0.0 };
        let mut weights: Vec<f64> = each().map(|(own, weight)| weight * factor(own)).collect();
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        Stage { power, weights, log_evidence: power * top + total.ln() }
    };
    let whole = weighed(most);
    if effective_share(&whole.weights) >= least {
        return Some(whole);
    }
    // No power brings back the particles that have no likelihood at all.
    let wanted = least.min(LEFT_OF_FEW * effective_share(&weighed(0.0).weights));
    if effective_share(&whole.weights) >= wanted {
        return Some(whole);
    }
    // Bisection on the log of the power, which a very sharp reading makes tiny. It ends within 2%.
    let mut range = [-300.0, most.ln()];
    for _ in 0..14 {
        let middle = range[0].midpoint(range[1]);
        range[usize::from(effective_share(&weighed(middle.exp()).weights) < wanted)] = middle;
    }
    Some(weighed(range[0].exp()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Particles from N(0, 1) under exp(−k·x²/2) keep the effective share √(1 + 2k) / (1 + k), and the likelihood's
    /// mean is 1 / √(1 + k).
    #[test]
    fn a_stage_of_a_normal_likelihood_leaves_the_share_that_is_asked_for() {
        let count = 20_000;
        let quantile = |n: usize| crate::model::special::normal_quantile((n as f64 + 0.5) / count as f64);
        let log_likelihoods: Vec<f64> = (0..count).map(|n| -1e6 * quantile(n).powi(2) / 2.0).collect();
        let weights = vec![1.0 / count as f64; count];
        let taken = stage(&weights, &log_likelihoods, 1.0, 0.6).unwrap();
        let k = 1e6 * taken.power;
        assert!((3.9..=4.0).contains(&k), "{k}");
        assert!((taken.log_evidence + k.ln_1p() / 2.0).abs() < 1e-4);
        assert_eq!(stage(&weights, &log_likelihoods, 1e-6, 0.6).unwrap().power, 1e-6);
        assert!(stage(&weights, &vec![f64::NAN; count], 1.0, 0.6).is_none());
    }
}
