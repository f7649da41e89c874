//! The direct filter: Bayes' rule on the parameter particles, given what the sweep found.

use faer::Mat;
use rand::{Rng, RngExt};

use super::gaussian::{Gaussian, Matrix, Root, eigen, times, to_rows};
use super::probes::Probes;
use crate::filter::engine::transposed;
use crate::filter::kalman::dot;
use crate::filter::particles::{effective_share, normal, normalise, resample};
use crate::filter::{ParameterPrior, Particles};

/// The particles are renewed when their effective share falls under this.
const RENEW_BELOW: f64 = 0.6;
const MOST_STAGES: usize = 40;
const MOVES: usize = 4;

/// The readings' log-likelihood at any parameters, relative to that at the probes' centre.
pub struct Likelihood<'a> {
    pub probes: &'a Probes,
    /// `Swept::gram`.
    pub gram: &'a [f64],
}

impl Likelihood<'_> {
    fn at(&self, theta: &[f64], weights: &mut Vec<f64>) -> f64 {
        weights.clear();
        weights.extend((0..2 * theta.len()).map(|q| self.probes.weight(q, theta)));
        let rows = self.gram.chunks(weights.len() + 1).skip(1);
        let term = |(row, w): (&[f64], &f64)| w * (row[0] - dot(&row[1..], weights) / 2.0);
        rows.zip(&*weights).map(term).sum()
    }

    /// Its gradient, and the Gauss-Newton approximation of its negative Hessian.
    fn derivatives(&self, theta: &[f64]) -> (Vec<f64>, Matrix) {
        let (weights, slopes) = (self.probes.weights(theta), self.probes.tangent(theta, &vec![1.0; theta.len()]));
        let (mut gradient, mut curvature) = (vec![0.0; theta.len()], Mat::zeros(theta.len(), theta.len()));
        for (q, row) in self.gram.chunks(weights.len() + 1).skip(1).enumerate() {
            gradient[q / 2] += slopes[q] * (row[0] - dot(&row[1..], &weights));
            for (r, product) in row[1..].iter().enumerate() {
                curvature[(q / 2, r / 2)] += slopes[q] * product * slopes[r];
            }
        }
        (gradient, curvature)
    }
}

pub struct Updated {
    pub particles: Particles,
    /// The logarithm of the likelihood's mean over the prior.
    pub log_evidence: f64,
}

/// Weighs the particles, and only when too few would count draws new ones. `None` if the
/// likelihood is nowhere finite.
pub fn update(
    prior: &Particles,
    bounds: &[ParameterPrior],
    likelihood: &Likelihood,
    rng: &mut impl Rng,
) -> Option<Updated> {
    let (points, mut scratch) = (transposed(&prior.values, prior.count()), Vec::new());
    let mut weigh = |(theta, weight): (&[f64], &f64)| weight.ln() + likelihood.at(theta, &mut scratch);
    let log_weights: Vec<f64> = points.chunks(bounds.len()).zip(&prior.weights).map(&mut weigh).collect();
    let (weights, log_evidence) = normalise(&log_weights)?;
    let shares = (effective_share(&weights), effective_share(&prior.weights));
    let weighed = Updated { particles: Particles { values: prior.values.clone(), weights }, log_evidence };
    if shares.0 >= RENEW_BELOW {
        return Some(weighed);
    }
    let mut renewed = Posterior::new(prior, bounds, likelihood).sample(prior.count(), rng)?;
    // While many of the old particles count, they know the evidence better: they need no normal fit.
    if shares.0 > 0.25 * shares.1 {
        renewed.log_evidence = log_evidence;
    }
    Some(renewed)
}

/// The likelihood times a normal fitted to the prior particles and cut at the bounds.
struct Posterior<'a> {
    mean: Vec<f64>,
    root: Root,
    bounds: &'a [ParameterPrior],
    likelihood: &'a Likelihood<'a>,
}

impl<'a> Posterior<'a> {
    fn new(prior: &Particles, bounds: &'a [ParameterPrior], likelihood: &'a Likelihood<'a>) -> Self {
        let Gaussian { mean, covariance } = Gaussian::fit(prior);
        Self { mean, root: Root::of(&covariance), bounds, likelihood }
    }

    /// The parameters in the prior's standard units.
    fn standard(&self, theta: &[f64]) -> impl Iterator<Item = f64> {
        let along = move |r| (0..theta.len()).map(|c| self.root.inverse[(r, c)] * (theta[c] - self.mean[c])).sum();
        (0..theta.len()).map(along)
    }

    fn log_density(&self, theta: &[f64], scratch: &mut Vec<f64>) -> f64 {
        if theta.iter().zip(self.bounds).any(|(x, prior)| !(prior.min..=prior.max).contains(x)) {
            return f64::NEG_INFINITY;
        }
        self.likelihood.at(theta, scratch) - self.standard(theta).map(|u| u * u).sum::<f64>() / 2.0
    }

    /// The mode, found by Gauss-Newton from the probes' centre; a root of the covariance there;
    /// and the logarithm of its volume over the prior's.
    fn laplace(&self) -> (Vec<f64>, Matrix, f64) {
        let (mut mode, mut scratch, p) = (self.likelihood.probes.centre.clone(), Vec::new(), self.mean.len());
        let mut rounds = 0;
        loop {
            let (gradient, curvature) = self.likelihood.derivatives(&mode);
            let prior = &self.root.forward;
            let (gains, axes) = eigen(&(prior.transpose() * curvature * prior));
            let narrowed = Mat::from_fn(p, p, |r, c| axes[(r, c)] / (1.0 + gains[c]).sqrt());
            let root = prior * &narrowed;
            let pull = times(&narrowed.transpose().to_owned(), &self.standard(&mode).collect::<Vec<_>>());
            let push = times(&root.transpose().to_owned(), &gradient);
            let z: Vec<f64> = push.iter().zip(pull).map(|(push, pull)| push - pull).collect();
            let (step, here) = (times(&root, &z), self.log_density(&mode, &mut scratch));
            let moved = |halvings| {
                let each = mode.iter().zip(&step).zip(self.bounds);
                each.map(|((x, step), prior)| (x + step * 0.5f64.powi(halvings)).clamp(prior.min, prior.max)).collect()
            };
            let better: Option<Vec<f64>> =
                (0..20).map(moved).find(|x: &Vec<f64>| self.log_density(x, &mut scratch) > here + 1e-4);
            rounds += 1;
            match better {
                Some(better) if rounds < 50 => mode = better,
                _ => return (mode, root, -gains.iter().map(|gain| gain.ln_1p()).sum::<f64>() / 2.0),
            }
        }
    }

    /// Draws from the Laplace approximation, then tempers towards the posterior with resampling and
    /// Metropolis moves for as long as the weights are too uneven. Mostly they never are.
    fn sample(&self, count: usize, rng: &mut impl Rng) -> Option<Updated> {
        let ((mode, root, mut log_evidence), p) = (self.laplace(), self.mean.len());
        // A point z is in the approximation's standard units.
        let (rows, mut theta, mut scratch) = (to_rows(&root), vec![0.0; p], Vec::new());
        let parameter = |i: usize, z: &[f64]| mode[i] + dot(&rows[i * p..][..p], z);
        let mut log_ratio = |z: &[f64]| {
            theta.iter_mut().enumerate().for_each(|(i, x)| *x = parameter(i, z));
            self.log_density(&theta, &mut scratch) + dot(z, z) / 2.0
        };
        let mut points = standard_cloud(p, count, rng);
        let (mut ratios, mut done, mut stage) = (points.chunks(p).map(&mut log_ratio).collect::<Vec<_>>(), 0.0, 0);
        loop {
            let weigh = |share: f64| normalise(&ratios.iter().map(|ratio| share * ratio).collect::<Vec<_>>());
            let inside = ratios.iter().filter(|ratio| ratio.is_finite()).count() as f64 / count as f64;
            let mut share = 1.0 - done;
            let (mut weights, mut log_total) = weigh(share)?;
            stage += 1;
            while effective_share(&weights) < RENEW_BELOW * inside && stage < MOST_STAGES {
                share /= 2.0;
                (weights, log_total) = weigh(share)?;
            }
            log_evidence += log_total - (count as f64).ln();
            if share == 1.0 - done && (effective_share(&weights) >= RENEW_BELOW || stage >= MOST_STAGES) {
                let bounded = |i: usize, z: &[f64]| parameter(i, z).clamp(self.bounds[i].min, self.bounds[i].max);
                let values = (0..p).flat_map(|i| points.chunks(p).map(move |z| bounded(i, z))).collect();
                return Some(Updated { particles: Particles { values, weights }, log_evidence });
            }
            done = (done + share).min(1.0);
            let parents = resample(&weights, count, rng);
            points = parents.iter().flat_map(|&k| &points[k as usize * p..][..p]).copied().collect();
            ratios = parents.iter().map(|&k| ratios[k as usize]).collect();
            for _ in 0..MOVES {
                let cloud = Gaussian::fit(&Particles::even(transposed(&points, p), count));
                let stride = Root::of(&cloud.covariance).forward * faer::Scale(1.7 / (p as f64).sqrt());
                for (z, ratio) in points.chunks_mut(p).zip(&mut ratios) {
                    let mut moved = times(&stride, &(0..p).map(|_| normal(rng)).collect::<Vec<_>>());
                    moved.iter_mut().zip(&*z).for_each(|(step, z)| *step += z);
                    let new = log_ratio(&moved);
                    if rng.random::<f64>().ln() < done * (new - *ratio) + (dot(z, z) - dot(&moved, &moved)) / 2.0 {
                        z.copy_from_slice(&moved);
                        *ratio = new;
                    }
                }
            }
        }
    }
}

/// Normal points in p dimensions, one after another, whose mean is exactly 0 and, given enough of
/// them, covariance exactly I.
pub fn standard_cloud(p: usize, count: usize, rng: &mut impl Rng) -> Vec<f64> {
    let cloud = Particles::even((0..p * count).map(|_| normal(rng)).collect(), count);
    let Gaussian { mean, covariance } = Gaussian::fit(&cloud);
    let whiten = if count > p { Root::of(&covariance).inverse } else { Mat::identity(p, p) };
    let entry = |k: usize, r: usize| (0..p).map(|c| whiten[(r, c)] * (cloud.values[c * count + k] - mean[c])).sum();
    (0..count * p).map(|n| entry(n / p, n % p)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::random::{Key, Purpose};

    /// One reading y of θ with unit noise has the residuals (y, then each probe's offset).
    #[test]
    fn a_posterior_pressed_against_a_bound_matches_quadrature() {
        let prior = ParameterPrior { mean: 5.0, sd: 1.0, min: 0.0, max: f64::INFINITY, drift: 0.0 };
        let mut rng = Key::new(1, Purpose::Parameters, 0).rng();
        let particles = Particles::from_prior(&[prior], 20_000, &mut rng);
        let probes = Probes::around(&Gaussian::fit(&particles), &[prior], 1.0);
        let offsets: Vec<f64> = probes.columns(0).iter().map(|theta| theta[0] - probes.centre[0]).collect();
        for y in [5.5, 9.0, -15.0] {
            let residuals = [y - probes.centre[0], offsets[1], offsets[2]];
            let gram: Vec<f64> = (0..9).map(|n| residuals[n / 3] * residuals[n % 3]).collect();
            let updated = update(&particles, &[prior], &Likelihood { probes: &probes, gram: &gram }, &mut rng).unwrap();
            let density = |x: f64| (-(x - 5.0).powi(2) / 2.0 - (x - y).powi(2) / 2.0).exp();
            let moment =
                |n| (0..15_000).map(|k| (f64::from(k) + 0.5) / 1e3).map(|x| x.powi(n) * density(x)).sum::<f64>();
            let mean = moment(1) / moment(0);
            let sd = (moment(2) / moment(0) - mean * mean).sqrt();
            let found = &updated.particles.estimates(&["a".into()])[0];
            assert!(
                (found.mean - mean).abs() < 0.06 * sd && (found.sd / sd - 1.0).abs() < 0.06,
                "{found:?}, not {mean} ± {sd}"
            );
        }
    }
}
