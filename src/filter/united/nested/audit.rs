//! Checks approximate normal filters against particle filters, which have noise but no bias.
//!
//! At some draws from the posterior, δ is the difference of the two log-likelihoods. Its mean is the
//! error of the log evidence, and its slope along a standardised unknown is the error of that one's
//! mean in sds. A [`Tilt`] corrects both. What is left of δ cannot be corrected.

use super::inner::Inner;
use super::members::{self, Replicates};
use super::mixture::Component;
use super::proposal::{Axes, column};
use super::replayer::Replayer;
use super::sampler::Sampler;
use crate::backend::replay::Lanes;
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::archive::{Archive, misfit};
use crate::linear::dot;

/// The members grow while their estimates have more variance than this, up to `MOST_MEMBERS`.
const QUIET: f64 = 0.2;
const MOST_MEMBERS: usize = 1024;
/// And while the audit costs less than two replays by the sampler, or than this many operations.
const CHEAP: f64 = 5e8;
/// With more variance than this, the particle filters only give a bound from below.
const MOST_NOISE: f64 = 3.0;

/// The limits of what a normal filter can stand for: δ's slope, and the sd of its remainder.
const MOST_SLOPE: f64 = 0.6;
const MOST_SCATTER: f64 = 0.4;
/// δ's mean may be this, and that much more for each cycle. A larger one means a wrong state.
const MOST_LEVEL: (f64, f64) = (1.0, 0.03);
/// With no unknown, particle filters cost little, and the limit is this.
const MOST_LEVEL_ALONE: f64 = 0.3;

/// A factor exp(level + slope·(θ − origin)) on the weights. The second term is cut at ±`reach`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tilt {
    level: f64,
    /// The standard errors of the level, and of the slope along each whitened unknown, where they are applied.
    pub errors: [f64; 2],
    reach: f64,
    origin: Vec<f64>,
    slope: Vec<f64>,
}

impl Tilt {
    /// One that corrects the evidence alone.
    pub fn of_level(level: f64, errors: [f64; 2]) -> Self {
        Self { level, errors, ..Self::default() }
    }

    /// The tilted weights, which sum to 1, and the log of what they summed to.
    pub fn apply(&self, particles: &Particles) -> (Vec<f64>, f64) {
        if self.slope.is_empty() {
            return (particles.weights.clone(), self.level);
        }
        let mut weights = vec![0.0; particles.count()];
        for ((row, slope), origin) in particles.rows().zip(&self.slope).zip(&self.origin) {
            weights.iter_mut().zip(row).for_each(|(sum, x)| *sum += slope * (x - origin));
        }
        weights
            .iter_mut()
            .zip(&particles.weights)
            .for_each(|(sum, weight)| *sum = weight * sum.max(-self.reach).min(self.reach).exp());
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        (weights, self.level + total.ln())
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.number("tilt.level", &mut self.level)?;
        archive.fixed("tilt.errors", &mut self.errors)?;
        archive.number("tilt.reach", &mut self.reach)?;
        archive.growing("tilt.origin", &mut self.origin)?;
        archive.growing("tilt.slope", &mut self.slope)?;
        if self.origin.len() == self.slope.len() { Ok(()) } else { Err(misfit()) }
    }
}

pub struct Finding {
    /// The normal filter's error over the most that is let pass.
    pub severity: f64,
    pub tilt: Tilt,
    /// The members that a particle filter needs.
    pub members: usize,
}

/// `None` if the particle filters are too noisy to tell. `width` is the number of members to try
/// first, and becomes the number that was used.
pub fn audit(
    sampler: &Sampler,
    replayer: &mut Replayer,
    particle: &mut Inner,
    width: &mut usize,
) -> Result<Option<Finding>> {
    let record = replayer.record;
    let system = &sampler.inner.system;
    let count = 24 + 4 * system.unknowns.len();
    let cycle = record.cycles() - 1;
    let [filters, members] = sampler.shape();
    particle.learn(&record.actions);
    let budget = CHEAP.max(2.0 * (filters * members) as f64 * sampler.inner.work(&record.calls));
    let affordable = members::rounded(budget / (2.0 * count as f64 * particle.work(&record.calls)));
    *width = affordable.min(*width);
    let mut replicates = Replicates::run(&sampler.particles, replayer, particle, [count, *width], cycle)?;
    let wanted =
        members::rounded(*width as f64 * replicates.noise() / QUIET).min(affordable).min(MOST_MEMBERS.max(2 * members));
    if wanted >= 2 * *width {
        *width = wanted;
        replicates = Replicates::run(&sampler.particles, replayer, particle, [count, wanted], cycle)?;
    }
    let noise = replicates.noise();
    let members = members::rounded(*width as f64 * noise / members::AIM);

    let chosen = sampler.particles.select(&replicates.chosen);
    let mut normal = Inner::normal(system.clone());
    let mut lanes = Lanes::zeros(count, 1, normal.layout.slots());
    let approximate = replayer.run(&mut normal, &chosen.values, &mut lanes, 0..record.calls.len())?;
    // A normal filter that died where particles lived is as wrong as can be.
    let difference = |n: &u32| {
        let [a, b] = replicates.pairs[*n as usize];
        // The log of an unbiased estimate is low by about half its variance, which varies with the unknowns.
        let bias = if noise > MOST_NOISE { 0.0 } else { ((a - b).powi(2) / 4.0).min(MOST_NOISE) };
        ((a + b) / 2.0 + bias - approximate[*n as usize]).min(1e3)
    };
    let lived = |n: &u32| replicates.pairs[*n as usize].iter().all(|estimate| estimate.is_finite());
    let kept: Vec<u32> = (0..count as u32).filter(lived).collect();
    if kept.len() < count - count / 4 {
        return Ok(None);
    }
    let fit = Regression::new(sampler, &chosen.select(&kept), &kept.iter().map(difference).collect::<Vec<_>>());
    let most_level =
        if system.unknowns.is_empty() { MOST_LEVEL_ALONE } else { MOST_LEVEL.0 + MOST_LEVEL.1 * cycle as f64 };
    if noise > MOST_NOISE {
        let severity = (fit.mean - 3.0 * fit.error) / most_level;
        return Ok((severity > 1.0).then(|| Finding { severity, tilt: Tilt::default(), members }));
    }

    let level = if fit.mean.abs() > 3.0 * fit.error + noise / 4.0 { fit.mean } else { 0.0 };
    // Chance makes δ's variance 4 times too large once in 2,000 audits.
    let by_chance = (noise + noise * noise) / 2.0;
    let scatter = if fit.residual > 4.0 * by_chance { (fit.residual - by_chance).sqrt() } else { 0.0 };
    let (slope, tilt) = fit.tilt(level);
    let severity = (slope / MOST_SLOPE).max(scatter / MOST_SCATTER).max(level.abs() / most_level);
    Ok(Some(Finding { severity, tilt, members }))
}

/// Of δ on the whitened unknowns.
struct Regression {
    /// The normal that whitens them; `None` if there are none.
    normal: Option<Component>,
    mean: f64,
    slope: Vec<f64>,
    /// The variance that is left, and the standard error of the mean and of each slope.
    residual: f64,
    error: f64,
}

impl Regression {
    fn new(sampler: &Sampler, draws: &Particles, differences: &[f64]) -> Self {
        let priors = &sampler.inner.system.unknowns;
        let size = priors.len();
        let n = differences.len();
        let normal = (size > 0).then(|| Component::of(&Axes { priors, open: false }.points(draws, 0..n).0));
        let mut white = vec![vec![0.0; size]; n];
        for (normal, (k, white)) in normal.iter().cycle().zip(white.iter_mut().enumerate()) {
            normal.whiten(&column(draws, k), white);
        }
        // Whitened draws are orthogonal, so each slope is a plain mean of products.
        let mean = differences.iter().sum::<f64>() / n as f64;
        let points = || white.iter().zip(differences).map(|(z, delta)| (z, delta - mean));
        let slope: Vec<f64> =
            (0..size).map(|i| points().map(|(z, delta)| z[i] * delta).sum::<f64>() / n as f64).collect();
        let squares: f64 = points().map(|(z, delta)| (delta - dot(z, &slope)).powi(2)).sum();
        let residual = squares / (n - size - 1) as f64;
        Self { normal, mean, slope, residual, error: (residual / n as f64).sqrt() }
    }

    /// The length of the slope, which is 0 if chance can explain it, and the tilt by it.
    fn tilt(&self, level: f64) -> (f64, Tilt) {
        let of_level = if level == 0.0 { 0.0 } else { self.error };
        let size = self.slope.len();
        let squared = dot(&self.slope, &self.slope);
        // About the 99.5% point of the length that noise alone gives.
        let by_chance = ((size as f64).sqrt() + 2.2) * self.error;
        let Some(normal) = self.normal.as_ref().filter(|_| squared > by_chance * by_chance) else {
            return (0.0, Tilt::of_level(level, [of_level, 0.0]));
        };
        // James and Stein's shrinkage takes the noise out of its length.
        let share = 1.0 - size as f64 * self.error.powi(2) / squared;
        let along = |i: usize| {
            let step = normal.conditional_sd(i);
            let mut point = normal.mean.clone();
            let mut white = vec![0.0; size];
            point[i] += step;
            normal.whiten(&point, &mut white);
            share * dot(&white, &self.slope) / step
        };
        let length = share * squared.sqrt();
        (
            length,
            Tilt {
                level,
                errors: [of_level, self.error],
                reach: (3.0 * length).min(3.0),
                origin: normal.mean.clone(),
                slope: (0..size).map(along).collect(),
            },
        )
    }
}
