//! The direct filter: Bayes' rule on the parameter particles, given what the sweep found.

use faer::Mat;
use rand::{Rng, RngExt};

use super::gaussian::{Gaussian, Matrix, Root, eigen, map_rows, times};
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
    /// At `count` points, given as a row for each parameter.
    fn at(&self, points: &[f64], count: usize) -> Vec<f64> {
        let weights = self.probes.weight_rows(points, count);
        let mut totals = vec![0.0; count];
        let mut factors = vec![0.0; count];
        let products = self.gram.chunks(weights.len() / count + 1).skip(1);
        for (q, (products, own)) in products.zip(weights.chunks(count)).enumerate() {
            // The matrix is symmetric, so its lower half serves.
            factors.iter_mut().zip(own).for_each(|(factor, w)| *factor = products[0] - products[q + 1] / 2.0 * w);
            for (product, other) in products[1..=q].iter().zip(weights.chunks(count)) {
                factors.iter_mut().zip(other).for_each(|(factor, w)| *factor -= product * w);
            }
            totals.iter_mut().zip(own.iter().zip(&factors)).for_each(|(total, (w, factor))| *total += w * factor);
        }
        totals
    }

    /// Its gradient, and the Gauss-Newton approximation of its negative Hessian.
    fn derivatives(&self, theta: &[f64]) -> (Vec<f64>, Matrix) {
        let weights = self.probes.weights(theta);
        let slopes = self.probes.tangent(theta, &vec![1.0; theta.len()]);
        let mut gradient = vec![0.0; theta.len()];
        let mut curvature = Mat::zeros(theta.len(), theta.len());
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
    let mut log_weights = likelihood.at(&prior.values, prior.count());
    log_weights.iter_mut().zip(&prior.weights).for_each(|(sum, weight)| *sum += weight.ln());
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

/// Points in the units of the Laplace approximation, with their parameters and the logarithm of
/// the posterior's density over the approximation's. Each coordinate has a row.
struct Cloud {
    z: Vec<f64>,
    theta: Vec<f64>,
    log_ratios: Vec<f64>,
}

impl Cloud {
    fn select(&self, parents: &[u32]) -> Self {
        let select = |rows: &[f64]| {
            rows.chunks(parents.len()).flat_map(|row| parents.iter().map(|&k| row[k as usize])).collect()
        };
        Self { z: select(&self.z), theta: select(&self.theta), log_ratios: select(&self.log_ratios) }
    }

    /// Each point's log density, when the share `done` of the ratio has been taken in.
    fn log_targets(&self, done: f64) -> Vec<f64> {
        let mut targets: Vec<f64> = self.log_ratios.iter().map(|ratio| done * ratio).collect();
        add_squares(&mut targets, -0.5, &self.z);
        targets
    }

    /// Replaces point k by that of `other`.
    fn take(&mut self, other: &Self, k: usize) {
        for n in (k..self.z.len()).step_by(self.log_ratios.len()) {
            self.z[n] = other.z[n];
            self.theta[n] = other.theta[n];
        }
        self.log_ratios[k] = other.log_ratios[k];
    }
}

/// Adds a multiple of each point's squared length.
fn add_squares(sums: &mut [f64], factor: f64, points: &[f64]) {
    for row in points.chunks(sums.len()) {
        sums.iter_mut().zip(row).for_each(|(sum, x)| *sum += factor * x * x);
    }
}

impl<'a> Posterior<'a> {
    fn new(prior: &Particles, bounds: &'a [ParameterPrior], likelihood: &'a Likelihood<'a>) -> Self {
        let Gaussian { mean, covariance } = Gaussian::fit(prior);
        Self { mean, root: Root::of(&covariance), bounds, likelihood }
    }

    /// Points in the prior's standard units.
    fn standard(&self, points: &[f64], count: usize) -> Vec<f64> {
        map_rows(&self.root.inverse, points, count, &self.mean, &[])
    }

    fn log_densities(&self, points: &[f64], count: usize) -> Vec<f64> {
        let mut densities = self.likelihood.at(points, count);
        add_squares(&mut densities, -0.5, &self.standard(points, count));
        for (row, prior) in points.chunks(count).zip(self.bounds) {
            let outside = densities.iter_mut().zip(row).filter(|(_, x)| !(prior.min..=prior.max).contains(x));
            outside.for_each(|(density, _)| *density = f64::NEG_INFINITY);
        }
        densities
    }

    /// The mode, found by Gauss-Newton from the probes' centre; a root of the covariance there,
    /// in the prior's standard units; and the logarithm of its volume over the prior's.
    fn laplace(&self) -> (Vec<f64>, Matrix, f64) {
        let mut mode = self.likelihood.probes.centre.clone();
        let p = self.mean.len();
        let mut rounds = 0;
        loop {
            let (gradient, curvature) = self.likelihood.derivatives(&mode);
            let prior = &self.root.forward;
            let (gains, axes) = eigen(&(prior.transpose() * curvature * prior));
            let narrowed = Mat::from_fn(p, p, |r, c| axes[(r, c)] / (1.0 + gains[c]).sqrt());
            let root = prior * &narrowed;
            let pull = times(&narrowed.transpose().to_owned(), &self.standard(&mode, 1));
            let push = times(&root.transpose().to_owned(), &gradient);
            let z: Vec<f64> = push.iter().zip(pull).map(|(push, pull)| push - pull).collect();
            let step = times(&root, &z);
            let here = self.log_densities(&mode, 1)[0];
            let moved = |halvings| {
                let each = mode.iter().zip(&step).zip(self.bounds);
                each.map(|((x, step), prior)| (x + step * 0.5f64.powi(halvings)).clamp(prior.min, prior.max)).collect()
            };
            let better: Option<Vec<f64>> =
                (0..20).map(moved).find(|x: &Vec<f64>| self.log_densities(x, 1)[0] > here + 1e-4);
            rounds += 1;
            match better {
                Some(better) if rounds < 50 => mode = better,
                _ => return (mode, narrowed, -gains.iter().map(|gain| gain.ln_1p()).sum::<f64>() / 2.0),
            }
        }
    }

    /// Draws from the Laplace approximation, then tempers towards the posterior with resampling and
    /// Metropolis moves for as long as the weights are too uneven. Mostly they never are.
    fn sample(&self, count: usize, rng: &mut impl Rng) -> Option<Updated> {
        let (mode, narrowed, mut log_evidence) = self.laplace();
        let p = self.mean.len();
        let root = &self.root.forward * &narrowed;
        // A parameter without spread has no standard units to come back to, so its share of z is taken here.
        let pinned = Mat::from_fn(p, p, |r, c| if self.root.forward[(r, r)] == 0.0 { narrowed[(r, c)] } else { 0.0 });
        let place = |z: Vec<f64>| {
            let theta = map_rows(&root, &z, count, &[], &mode);
            let mut log_ratios = self.log_densities(&theta, count);
            add_squares(&mut log_ratios, 0.5, &z);
            add_squares(&mut log_ratios, -0.5, &map_rows(&pinned, &z, count, &[], &[]));
            Cloud { z, theta, log_ratios }
        };
        let mut cloud = place(standard_rows(p, count, rng));
        let mut done = 0.0;
        let mut stage = 0;
        loop {
            let weigh = |share: f64| normalise(&cloud.log_ratios.iter().map(|ratio| share * ratio).collect::<Vec<_>>());
            let inside = cloud.log_ratios.iter().filter(|ratio| ratio.is_finite()).count() as f64 / count as f64;
            let mut share = 1.0 - done;
            let (mut weights, mut log_total) = weigh(share)?;
            stage += 1;
            while effective_share(&weights) < RENEW_BELOW * inside && stage < MOST_STAGES {
                share /= 2.0;
                (weights, log_total) = weigh(share)?;
            }
            log_evidence += log_total - (count as f64).ln();
            if share == 1.0 - done && (effective_share(&weights) >= RENEW_BELOW || stage >= MOST_STAGES) {
                let mut values = cloud.theta;
                for (row, prior) in values.chunks_mut(count).zip(self.bounds) {
                    row.iter_mut().for_each(|x| *x = x.clamp(prior.min, prior.max));
                }
                return Some(Updated { particles: Particles { values, weights }, log_evidence });
            }
            done = (done + share).min(1.0);
            cloud = cloud.select(&resample(&weights, count, rng));
            for _ in 0..MOVES {
                let stride = Root::of(&Gaussian::fit(&Particles::even(cloud.z.clone(), count)).covariance).forward;
                let mut kicks = vec![0.0; p * count];
                let mut chances = vec![0.0_f64; count];
                for (k, chance) in chances.iter_mut().enumerate() {
                    (0..p).for_each(|i| kicks[i * count + k] = normal(rng) * 1.7 / (p as f64).sqrt());
                    *chance = rng.random();
                }
                let moves = map_rows(&stride, &kicks, count, &[], &[]);
                let proposed = place(moves.iter().zip(&cloud.z).map(|(a, b)| a + b).collect());
                let new = proposed.log_targets(done);
                let old = cloud.log_targets(done);
                (0..count).filter(|&k| chances[k].ln() < new[k] - old[k]).for_each(|k| cloud.take(&proposed, k));
            }
        }
    }
}

/// Normal draws in p dimensions whose mean is exactly 0 and, given enough, covariance exactly I.
fn standard_rows(p: usize, count: usize, rng: &mut impl Rng) -> Vec<f64> {
    let cloud = Particles::even((0..p * count).map(|_| normal(rng)).collect(), count);
    let Gaussian { mean, covariance } = Gaussian::fit(&cloud);
    let whiten = if count > p { Root::of(&covariance).inverse } else { Mat::identity(p, p) };
    map_rows(&whiten, &cloud.values, count, &mean, &[])
}

/// [`standard_rows`] as points, one after another.
pub fn standard_cloud(p: usize, count: usize, rng: &mut impl Rng) -> Vec<f64> {
    transposed(&standard_rows(p, count, rng), count)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::random::{Key, Purpose};

    /// One reading y of θ with unit noise has the residuals (y, then each probe's offset).
    #[test]
    fn a_posterior_pressed_against_a_bound_matches_quadrature() {
        let prior = ParameterPrior { min: 0.0, ..ParameterPrior::normal(5.0, 1.0) };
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
