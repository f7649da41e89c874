//! The direct filter: Bayes' rule on the parameter particles.
//!
//! The posterior is kept as a formula, the prior times the likelihood of all readings so far, and
//! the particles are a sample of it. New particles are drawn from the formula, so the errors of one
//! renewal are not handed on to the next.

use faer::Scale;
use rand::Rng;

use super::likelihood::Likelihood;
use super::moves::{Densities, RENEW_BELOW, Updated, temper};
use super::probes::Probes;
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::particles::{effective_share, normal, normalise};
use crate::filter::united::field::bounds::FAR;
use crate::filter::united::gaussian::{Gaussian, Matrix, Root, deviations, eigen, from_rows, map_rows, times, to_rows};
use crate::filter::{ParameterPrior, Particles};

pub struct Posterior {
    /// Before it is cut at the bounds.
    prior: Gaussian,
    pub likelihood: Likelihood,
    /// [`Updated::errors`].
    errors: Vec<f64>,
}

impl Posterior {
    pub fn new(probes: Probes) -> Self {
        let priors = &probes.space.priors;
        let p = priors.len();
        let variance = |prior: &ParameterPrior| if prior.max > prior.min { prior.sd.powi(2) } else { 0.0 };
        let mean = |prior: &ParameterPrior| {
            if variance(prior) > 0.0 { prior.mean } else { prior.mean.clamp(prior.min, prior.max) }
        };
        let covariance = Matrix::from_fn(p, p, |r, c| if r == c { variance(&priors[r]) } else { 0.0 });
        let prior = Gaussian { mean: priors.iter().map(mean).collect(), covariance };
        Self { prior, likelihood: Likelihood::flat(probes), errors: vec![0.0; p] }
    }

    /// A normal fitted to the particles, for when the likelihood that made them is not known.
    pub fn fitted(probes: Probes, particles: &Particles) -> Self {
        Self { prior: Gaussian::fit(particles), ..Self::new(probes) }
    }

    fn bounds(&self) -> &[ParameterPrior] {
        &self.likelihood.probes.space.priors
    }

    /// Takes the random walk that the particles have just taken. The past readings then speak of
    /// other values, and are folded into a normal prior: exactly, if the posterior is normal.
    pub fn drift(&mut self, walk: &Matrix, particles: &Particles) {
        let probes = self.likelihood.probes.clone();
        let exact = probes.space.is_linear().then(|| {
            let Laplace { mean, root, .. } = Laplace::new(&self.prior, &self.likelihood);
            Gaussian { mean, covariance: &root.forward * root.forward.transpose() + walk }
        });
        let is_clear = |normal: &Gaussian| {
            let each = normal.mean.iter().zip(deviations(&normal.covariance)).zip(self.bounds());
            each.into_iter().all(|((mean, sd), prior)| (mean - prior.min).min(prior.max - mean) >= FAR * sd)
        };
        self.prior = exact.filter(is_clear).unwrap_or_else(|| Gaussian::fit(particles));
        self.likelihood = Likelihood::flat(probes);
    }

    /// Weighs the particles by `new`, and only when too few would count renews them. `None` if the
    /// likelihood is nowhere finite.
    pub fn update(&self, particles: &Particles, new: &Likelihood, rng: &mut impl Rng) -> Option<Updated> {
        let count = particles.count();
        let errors = self.errors.clone();
        if new.readings == 0.0 || count == 0 {
            let log_evidence = new.at(&new.probes.centre, 1)[0];
            return Some(Updated { particles: particles.clone(), log_evidence, errors });
        }
        let mut log_weights = self.log_ratios(new, &particles.values, count);
        log_weights.iter_mut().zip(&particles.weights).for_each(|(sum, weight)| *sum += weight.ln());
        let (weights, log_evidence) = normalise(&log_weights)?;
        let share = effective_share(&weights);
        if share >= RENEW_BELOW {
            return Some(Updated {
                particles: Particles { values: particles.values.clone(), weights },
                log_evidence,
                errors,
            });
        }

        let mut renewed = if new.probes.space.is_linear() {
            let mut drawn = self.draw(&new.times(&self.likelihood), count, rng)?;
            // While many of the old particles count, they know the evidence well enough.
            drawn.log_evidence = match share > 0.25 * effective_share(&particles.weights) {
                true => log_evidence,
                false => drawn.log_evidence - self.draw(&self.likelihood, count, rng)?.log_evidence,
            };
            drawn
        } else {
            let whiten = Root::of(&self.prior.covariance).inverse;
            let densities = |points: &[f64]| Densities {
                first: self.log_densities(&whiten, &self.likelihood, points, count),
                ratio: self.log_ratios(new, points, count),
            };
            temper(Updated { particles: particles.clone(), log_evidence: 0.0, errors }, &densities, rng)?
        };
        // Draws outside the bounds have weight 0, and must not be run.
        for (row, prior) in renewed.particles.values.chunks_mut(count).zip(self.bounds()) {
            row.iter_mut().for_each(|x| *x = x.clamp(prior.min, prior.max));
        }
        Some(renewed)
    }

    /// Makes an update stand, and states the likelihood in the terms of the `next` probes.
    pub fn accept(&mut self, new: &Likelihood, errors: &[f64], next: &Probes) {
        if !next.centre.is_empty() {
            self.likelihood = new.times(&self.likelihood).about(next);
            self.errors = errors.to_vec();
        }
    }

    /// The Monte Carlo error of each parameter's mean, in posterior sds.
    pub fn monte_carlo_errors(&self, particles: &Particles) -> Vec<f64> {
        let weighing: f64 = particles.weights.iter().map(|w| w * w).sum();
        self.errors.iter().map(|resampling| (resampling + weighing).sqrt()).collect()
    }

    /// The logarithm of the posterior with `new` over that without. At the probes' centre it is `new`'s own.
    fn log_ratios(&self, new: &Likelihood, points: &[f64], count: usize) -> Vec<f64> {
        let old = &self.likelihood;
        let power = old.power(Some(new));
        let mut ratios = new.at(points, count);
        if power < 1.0 {
            let change = power - old.power(None);
            let [new_centre, old_centre] = [new, old].map(|own| own.at(&new.probes.centre, 1)[0]);
            for (ratio, old) in ratios.iter_mut().zip(old.at(points, count)) {
                *ratio = new_centre + power * (*ratio - new_centre) + change * (old - old_centre);
            }
        }
        ratios
    }

    /// Of the prior times a likelihood, but for the prior's constant. `whiten` is the inverse of its root.
    fn log_densities(&self, whiten: &Matrix, likelihood: &Likelihood, points: &[f64], count: usize) -> Vec<f64> {
        let power = likelihood.power(None);
        let mut densities: Vec<f64> = likelihood.at(points, count).iter().map(|own| power * own).collect();
        add_squares(&mut densities, -0.5, &map_rows(whiten, points, count, &self.prior.mean, &[]));
        for (row, prior) in points.chunks(count).zip(self.bounds()) {
            let outside = densities.iter_mut().zip(row).filter(|(_, x)| !(prior.min..=prior.max).contains(x));
            outside.for_each(|(density, _)| *density = f64::NEG_INFINITY);
        }
        densities
    }

    /// New particles for the prior times a normal likelihood, and the integral of that product. They
    /// are drawn from a normal, which is exact unless a bound is near, and tempered if need be.
    fn draw(&self, likelihood: &Likelihood, count: usize, rng: &mut impl Rng) -> Option<Updated> {
        // A normal that is wider than its bounds would waste most draws.
        let narrowing = |(sd, prior): (f64, &ParameterPrior)| ((prior.max - prior.min) / (3.0 * sd)).min(1.0);
        let shares: Vec<f64> =
            deviations(&self.prior.covariance).into_iter().zip(self.bounds()).map(narrowing).collect();
        let p = shares.len();
        let covariance = Matrix::from_fn(p, p, |r, c| shares[r] * self.prior.covariance[(r, c)] * shares[c]);
        let laplace = Laplace::new(&Gaussian { mean: self.prior.mean.clone(), covariance }, likelihood);
        let mode = laplace.mode(self.bounds());

        let whiten = Root::of(&self.prior.covariance).inverse;
        let densities = |points: &[f64]| {
            let mut first = vec![0.0; count];
            add_squares(&mut first, -0.5, &map_rows(&laplace.root.inverse, points, count, &mode, &[]));
            let mut ratio = self.log_densities(&whiten, likelihood, points, count);
            ratio.iter_mut().zip(&first).for_each(|(ratio, first)| *ratio -= first);
            Densities { first, ratio }
        };
        let values = map_rows(&laplace.root.forward, &standard_rows(p, count, rng), count, &[], &mode);
        let start = Updated {
            particles: Particles::even(values, count),
            log_evidence: laplace.log_volume,
            errors: vec![0.0; p],
        };
        temper(start, &densities, rng)
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let p = self.prior.mean.len();
        let mut covariance = to_rows(&self.prior.covariance);
        archive.fixed("prior_mean", &mut self.prior.mean)?;
        archive.fixed("prior_covariance", &mut covariance)?;
        archive.fixed("resampling_errors", &mut self.errors)?;
        self.prior.covariance = from_rows(&covariance, p, p);
        self.likelihood.archive(archive)
    }
}

/// A normal prior times a likelihood that is normal in θ, without bounds.
struct Laplace {
    mean: Vec<f64>,
    root: Root,
    /// The logarithm of the root's determinant over the prior's.
    log_volume: f64,
}

impl Laplace {
    /// With the prior's root L, the information G and the score g at the prior's mean m, the
    /// covariance is C = L (I + LᵀGL)⁻¹ Lᵀ, and the mean is m + C·g.
    fn new(prior: &Gaussian, likelihood: &Likelihood) -> Self {
        let p = prior.mean.len();
        let gram = &likelihood.terms[0].gram;
        let information = gram.submatrix(1, 1, p, p).to_owned();
        let own = Root::of(&prior.covariance);
        let (gains, axes) = eigen(&(own.forward.transpose() * &information * &own.forward));
        let forward = own.forward * Matrix::from_fn(p, p, |r, c| axes[(r, c)] / (1.0 + gains[c]).sqrt());
        let inverse = Matrix::from_fn(p, p, |r, c| axes[(c, r)] * (1.0 + gains[r]).sqrt()) * own.inverse;

        let score = map_rows(&information, &likelihood.probes.centre, 1, &prior.mean, &gram.col_as_slice(0)[1..]);
        let mean = map_rows(&forward, &times(&forward.transpose().to_owned(), &score), 1, &[], &prior.mean);
        let log_volume = -gains.iter().map(|gain| gain.ln_1p()).sum::<f64>() / 2.0;
        Self { mean, root: Root { forward, inverse }, log_volume }
    }

    /// Near the likeliest point within the bounds: the mean, given each bound that it crosses, the worst first.
    fn mode(&self, bounds: &[ParameterPrior]) -> Vec<f64> {
        let mut mode = self.mean.clone();
        let mut covariance = &self.root.forward * self.root.forward.transpose();
        for _ in bounds {
            let gap = |i: usize| mode[i].clamp(bounds[i].min, bounds[i].max) - mode[i];
            let depth = |i: usize| gap(i).powi(2) / covariance[(i, i)];
            let crossing = (0..mode.len()).filter(|&i| depth(i).is_normal() && covariance[(i, i)] > 0.0);
            let Some(i) = crossing.max_by(|&a, &b| depth(a).total_cmp(&depth(b))) else { break };
            let gap = gap(i);
            let column = covariance.subcols(i, 1).to_owned();
            mode.iter_mut().enumerate().for_each(|(j, x)| *x += column[(j, 0)] / column[(i, 0)] * gap);
            covariance -= Scale(1.0 / column[(i, 0)]) * &column * column.transpose();
            covariance[(i, i)] = 0.0;
        }
        mode.iter().zip(bounds).map(|(x, prior)| x.clamp(prior.min, prior.max)).collect()
    }
}

/// Adds a multiple of each point's squared length.
fn add_squares(sums: &mut [f64], factor: f64, points: &[f64]) {
    for row in points.chunks(sums.len()) {
        sums.iter_mut().zip(row).for_each(|(sum, x)| *sum += factor * x * x);
    }
}

/// Normal draws in p dimensions, a row for each, whose mean is exactly 0 and, given enough, covariance exactly I.
pub fn standard_rows(p: usize, count: usize, rng: &mut impl Rng) -> Vec<f64> {
    let cloud = Particles::even((0..p * count).map(|_| normal(rng)).collect(), count);
    let Gaussian { mean, covariance } = Gaussian::fit(&cloud);
    let whiten = if count > p { Root::of(&covariance).inverse } else { Matrix::identity(p, p) };
    map_rows(&whiten, &cloud.values, count, &mean, &[])
}
