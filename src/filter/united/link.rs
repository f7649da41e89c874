//! How the stored state follows from the parameters of the coming forecast.

use rand::Rng;

use super::direct::standard_cloud;
use super::gaussian::{Gaussian, Matrix, Root, times};
use super::probes::{Probes, by_rows};
use crate::filter::{ParameterPrior, Particles};

pub struct Link {
    stored: Probes,
    /// The parameters' mean.
    mean: Vec<f64>,
    /// The regression of the old parameters on the new: the identity unless they drift.
    regression: Matrix,
    /// For each member, a draw of what the regression leaves open.
    remainders: Vec<Vec<f64>>,
}

impl Link {
    /// For an ensemble whose probes are at ± `steps` from the particles' mean.
    pub fn new(steps: &[f64], particles: &Particles) -> Self {
        let regression = Matrix::identity(steps.len(), steps.len());
        Self { stored: Probes::symmetric(steps), mean: particles.mean(), regression, remainders: Vec::new() }
    }

    /// Lets the particles drift. They then say less about the state, and the rest goes to the members.
    pub fn drift(
        &mut self,
        particles: &mut Particles,
        priors: &[ParameterPrior],
        span: f64,
        members: usize,
        rng: &mut impl Rng,
    ) {
        if priors.iter().all(|prior| prior.drift * span == 0.0) {
            return;
        }
        let p = priors.len();
        let old = Gaussian::fit(particles).covariance;
        let walk = Matrix::from_fn(p, p, |r, c| if r == c { priors[r].drift.powi(2) * span } else { 0.0 });
        let whiten = Root::of(&(&old + walk)).inverse;
        self.regression = &old * whiten.transpose() * &whiten;
        let open = Root::of(&(&old - &self.regression * &old)).forward;
        self.remainders = standard_cloud(p, members, rng).chunks(p).map(|z| times(&open, z)).collect();
        particles.drift(priors, span, rng);
        self.mean = particles.mean();
    }

    /// The `Mix::blend` that starts each column at the state for its parameters.
    pub fn blend(&self, columns: &[Vec<f64>]) -> Vec<f64> {
        let weights = |(c, theta): (usize, &Vec<f64>)| {
            let offset: Vec<f64> = theta.iter().zip(&self.mean).map(|(x, mean)| x - mean).collect();
            let mut old = times(&self.regression, &offset);
            old.iter_mut().zip(self.remainders.get(c).into_iter().flatten()).for_each(|(x, open)| *x += open);
            self.stored.tangent(&self.stored.centre, &old)
        };
        by_rows(&columns.iter().enumerate().map(weights).collect::<Vec<_>>())
    }
}
