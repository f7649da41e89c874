//! Weighted parameter particles.

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

use super::estimate::ParameterEstimate;
use super::prior::ParameterPrior;
use crate::linear::sum_pairs;
use crate::model::Scale;

pub fn normal(rng: &mut impl Rng) -> f64 {
    rng.sample(StandardNormal)
}

/// Random unit vectors whose entries sum to 0, one after another. Reflecting the members' anomalies
/// in them keeps the members' mean and covariance.
pub fn mirrors(count: usize, members: usize, rng: &mut impl Rng) -> Vec<f64> {
    let mut mirrors: Vec<f64> = (0..count * members).map(|_| normal(rng)).collect();
    for mirror in mirrors.chunks_mut(members) {
        let mean = mirror.iter().sum::<f64>() / members as f64;
        let length = mirror.iter().map(|x| (x - mean).powi(2)).sum::<f64>().sqrt();
        mirror.iter_mut().for_each(|x| *x = (*x - mean) / length);
    }
    mirrors
}

impl ParameterPrior {
    /// A draw. That of a normal which is cut at the bounds is by rejection (Robert 1995).
    pub fn draw(&self, rng: &mut impl Rng) -> f64 {
        if self.sd == 0.0 || self.min == self.max {
            return self.mean.clamp(self.min, self.max);
        }
        if let Some((family, _)) = self.family {
            // Bounds that few draws fall within are met by the quantile function.
            let is_within = |x: &f64| x.abs() < 1e150 && (self.min..=self.max).contains(x);
            let drawn = (0..40).map(|_| family.draw(self.scale, rng)).find(is_within);
            return drawn.unwrap_or_else(|| family.quantile(rng.random(), [self.min, self.max], self.scale));
        }
        let low = (self.min - self.mean) / self.sd;
        let high = (self.max - self.mean) / self.sd;
        // Mirrored if need be, so that the interval's far end is the upper one.
        let sign = if high < -low { -1.0 } else { 1.0 };
        let (low, high) = if sign < 0.0 { (-high, -low) } else { (low, high) };
        let peak = low.max(0.0);
        loop {
            let (z, log_accept) = if (high - low) * (1.0 + peak) < 2.0 {
                let z = low + (high - low) * rng.random::<f64>();
                (z, (peak - z) * (peak + z) / 2.0)
            } else if low > 0.5 {
                let beyond = -(1.0 - rng.random::<f64>()).ln() / low;
                (low + beyond, -beyond * beyond / 2.0)
            } else {
                (normal(rng), 0.0)
            };
            if (low..=high).contains(&z) && rng.random::<f64>().ln() < log_accept {
                return (self.mean + sign * z * self.sd).clamp(self.min, self.max);
            }
        }
    }

    /// Brings a value back within the bounds, as a mirror would.
    pub fn reflect(&self, x: f64) -> f64 {
        if (self.min..=self.max).contains(&x) {
            return x;
        }
        let width = self.max - self.min;
        let (edge, inward) = if x < self.min { (self.min, 1.0) } else { (self.max, -1.0) };
        let depth = if width > 0.0 { (x - edge).abs() % (2.0 * width) } else { 0.0 };
        (edge + inward * depth.min(2.0 * width - depth)).clamp(self.min, self.max)
    }
}

/// Weights that sum to 1, and the logarithm of what they summed to. What is not finite has weight
/// 0; `None` if that is all of them.
pub fn normalise(log_weights: &[f64]) -> Option<(Vec<f64>, f64)> {
    let top = log_weights.iter().copied().filter(|w| w.is_finite()).reduce(f64::max)?;
    let mut weights: Vec<f64> = log_weights.iter().map(|w| if w.is_finite() { (w - top).exp() } else { 0.0 }).collect();
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|w| *w /= total);
    Some((weights, top + total.ln()))
}

/// ln Σ exp.
pub fn log_sum(terms: &[f64]) -> f64 {
    let top = terms.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if top.is_finite() {
        top + terms.iter().map(|term| (term - top).exp()).sum::<f64>().ln()
    } else {
        f64::NEG_INFINITY
    }
}

/// The effective sample size of weights that sum to 1, as a share of their number.
pub fn effective_share(weights: &[f64]) -> f64 {
    1.0 / (sum_pairs(weights, weights, |a, b| a * b) * weights.len() as f64)
}

/// Systematic resampling: the parents of `count` new particles. None has weight 0.
pub fn resample(weights: &[f64], count: usize, rng: &mut impl Rng) -> Vec<u32> {
    let last = weights.iter().rposition(|&w| w > 0.0).unwrap_or(0);
    let offset: f64 = rng.random();
    let mut parent = 0;
    let mut reached = weights[0];
    let next = |n| {
        while parent < last && reached <= (n as f64 + offset) / count as f64 {
            parent += 1;
            reached += weights[parent];
        }
        parent as u32
    };
    (0..count).map(next).collect()
}

/// K points in the space of the p parameters.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Particles {
    /// p rows of K values.
    pub values: Vec<f64>,
    /// K weights that sum to 1.
    pub weights: Vec<f64>,
}

impl Particles {
    pub fn from_prior(priors: &[ParameterPrior], count: usize, rng: &mut impl Rng) -> Self {
        let mut values = Vec::with_capacity(priors.len() * count);
        for prior in priors {
            values.extend((0..count).map(|_| prior.draw(rng)));
        }
        Self::even(values, count)
    }

    /// Particles of equal weight.
    pub fn even(values: Vec<f64>, count: usize) -> Self {
        Self { values, weights: vec![1.0 / count as f64; count] }
    }

    pub fn count(&self) -> usize {
        self.weights.len()
    }

    /// Each parameter's K values.
    pub fn rows(&self) -> std::slice::Chunks<'_, f64> {
        self.values.chunks(self.count().max(1))
    }

    pub fn mean(&self) -> Vec<f64> {
        self.rows().map(|row| row[0] + sum_pairs(row, &self.weights, |x, w| w * (x - row[0]))).collect()
    }

    /// Equally weighted copies of the given particles.
    pub fn select(&self, parents: &[u32]) -> Self {
        let values = self.rows().flat_map(|row| parents.iter().map(|&k| row[k as usize])).collect();
        Self::even(values, parents.len())
    }

    /// Adds normal noise of each parameter's `sd`, mirrored at its bounds.
    pub fn jitter(&mut self, priors: &[ParameterPrior], sd: impl Fn(&ParameterPrior) -> f64, rng: &mut impl Rng) {
        let count = self.count().max(1);
        for (row, prior) in self.values.chunks_mut(count).zip(priors).filter(|(_, prior)| sd(prior) > 0.0) {
            row.iter_mut().for_each(|x| *x = prior.reflect(*x + sd(prior) * normal(rng)));
        }
    }

    /// Lets the parameters take their random walk for `span` of time.
    pub fn drift(&mut self, priors: &[ParameterPrior], span: f64, rng: &mut impl Rng) {
        self.jitter(priors, |prior| prior.drift * span.sqrt(), rng);
    }

    /// The same particles on the parameters' own scales.
    pub fn natural(&self, scales: &[Scale]) -> Self {
        let values = self.rows().zip(scales).flat_map(|(row, scale)| row.iter().map(|&x| scale.natural(x))).collect();
        Self { values, weights: self.weights.clone() }
    }

    pub fn estimates(&self, names: &[String]) -> Vec<ParameterEstimate> {
        let describe = |((row, mean), name): ((&[f64], f64), &String)| {
            let sd = sum_pairs(row, &self.weights, |x, w| w * (x - mean).powi(2)).sqrt();
            let points = || row.iter().copied().zip(self.weights.iter().copied());
            let [q05, q95] = [(-1.0, 0.05), (1.0, 0.95)].map(|(side, share): (f64, f64)| {
                // Most clouds have the quantile this far out, where there are few points to select from.
                let mut tail = Vec::with_capacity(row.len() / 4);
                tail.extend(points().filter(|point| side * (point.0 - mean) > 1.35 * sd));
                let weight: f64 = tail.iter().map(|point| point.1).sum();
                let within = if side < 0.0 { share } else { share - (1.0 - weight) };
                if weight > 0.051 {
                    quantile(&mut tail, within)
                } else {
                    quantile(&mut points().collect::<Vec<_>>(), share)
                }
            });
            ParameterEstimate { name: name.clone(), mean, sd, q05, q95 }
        };
        self.rows().zip(self.mean()).zip(names).map(describe).collect()
    }
}

/// The first value at which the weights reach `share`, by selection rather than a full sort.
fn quantile(mut points: &mut [(f64, f64)], mut share: f64) -> f64 {
    while points.len() > 1 {
        let half = points.len() / 2;
        points.select_nth_unstable_by(half, |a, b| a.0.total_cmp(&b.0));
        let (lower, upper) = points.split_at_mut(half);
        let below: f64 = lower.iter().map(|point| point.1).sum();
        if below >= share {
            points = lower;
        } else {
            points = upper;
            share -= below;
        }
    }
    points[0].0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::{ProptestConfig, prop, prop_assert, proptest};
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::backend::random::{Key, Purpose};

    #[test]
    fn resampling_copies_in_proportion_and_stays_in_range() {
        let mut rng = Key::new(1, Purpose::Analysis, 0).rng();
        let mut copies = [0.0; 4];
        for _ in 0..20_000 {
            resample(&[0.4, 0.3, 0.2, 0.1], 4, &mut rng).iter().for_each(|&k| copies[k as usize] += 1.0 / 20_000.0);
            assert!(resample(&[0.0, 0.5, 0.49, 0.0], 4, &mut rng).iter().all(|k| (1..=2).contains(k)));
        }
        assert!(copies.iter().zip([1.6, 1.2, 0.8, 0.4]).all(|(a, b): (&f64, f64)| (a - b).abs() < 0.015), "{copies:?}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn each_particle_gets_its_share_of_copies_to_within_one(
            log_weights in prop::collection::vec(-20.0..5.0_f64, 1..40),
            count in 1..200_usize,
            seed: u64,
        ) {
            let (weights, _) = normalise(&log_weights).unwrap();
            let parents = resample(&weights, count, &mut Key::new(seed, Purpose::Analysis, 0).rng());
            for (k, weight) in (0..).zip(weights) {
                let copies = parents.iter().filter(|&&parent| parent == k).count();
                prop_assert!((copies as f64 - weight * count as f64).abs() < 1.0 + 1e-9);
            }
        }
    }

    #[test]
    fn cut_priors_have_the_mean_that_quadrature_gives() {
        let mut rng = Key::new(2, Purpose::Parameters, 0).rng();
        for (min, max) in [(0.0, f64::INFINITY), (8.0, f64::INFINITY), (-9.0, -3.0), (0.3, 0.4), (-1.0, 2.0)] {
            let prior = ParameterPrior { min, max, ..ParameterPrior::normal(0.0, 1.0) };
            let grid = || (0..40_000).map(|n| min + (f64::from(n) + 0.5) / 40_000.0 * (max.min(15.0) - min));
            let mean = grid().map(|x| x * (-x * x / 2.0).exp()).sum::<f64>()
                / grid().map(|x| (-x * x / 2.0).exp()).sum::<f64>();
            let found = &Particles::from_prior(&[prior], 20_000, &mut rng).estimates(&["a".into()])[0];
            assert!((found.mean - mean).abs() < 0.03 * found.sd, "{found:?}, not {mean}");
        }
    }

    #[test]
    fn quantiles_follow_the_weights() {
        let particles = Particles { values: vec![4.0, 1.0, 3.0, 2.0, 9.0], weights: vec![0.5, 0.04, 0.4, 0.06, 0.0] };
        let found = &particles.estimates(&["a".into()])[0];
        assert_eq!((found.q05, found.q95), (2.0, 4.0));
    }
}
