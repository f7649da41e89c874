//! A past estimate that readings no longer update, though they still move the parameters.

use std::sync::Arc;

use super::parameters::probes::Probes;
use super::parameters::space::Space;
use crate::filter::Particles;
use crate::filter::engine::Marginals;
use crate::filter::united::gaussian::{Gaussian, times};
use crate::linear::dot;
use crate::share::Layout;

/// Given the parameters, a row is normal with the mean `mean + tangent·η` and this `variance`.
pub struct Retired {
    /// Those of its time, which define η.
    probes: Probes,
    mean: Vec<f64>,
    variance: Vec<f64>,
    /// Each row's derivative by each η.
    tangents: Vec<f64>,
}

impl Retired {
    /// One that stays as it is.
    pub fn new(Marginals { mean, sd }: Marginals, probes: &Probes) -> Self {
        let tangents = vec![0.0; mean.len() * probes.centre.len()];
        Self { probes: probes.clone(), mean, variance: sd.iter().map(|sd| sd * sd).collect(), tangents }
    }

    /// Takes each row's tangents from its probes' values, and takes out what the `particles` now add along them.
    pub fn follow_parameters<'a>(&mut self, rows: impl Iterator<Item = &'a [f64]>, particles: &Particles) {
        let steps = self.probes.steps();
        let slope = |(pair, &step): (&[f64], &f64)| if step > 0.0 { (pair[0] - pair[1]) / (2.0 * step) } else { 0.0 };
        self.tangents = rows.flat_map(|probes| probes[1..].chunks(2).zip(&steps).map(slope)).collect();
        for (row, [shift, variance]) in self.effects(particles).into_iter().enumerate() {
            self.mean[row] -= shift;
            self.variance[row] = (self.variance[row] - variance).max(0.0);
        }
    }

    pub fn marginals(&self, particles: &Particles) -> Marginals {
        let effects = self.effects(particles);
        Marginals {
            mean: self.mean.iter().zip(&effects).map(|(mean, [shift, _])| mean + shift).collect(),
            sd: self.variance.iter().zip(&effects).map(|(own, [_, added])| (own + added).sqrt()).collect(),
        }
    }

    /// The mean and the variance of tangent·η over the particles, for each row.
    fn effects(&self, particles: &Particles) -> Vec<[f64; 2]> {
        if self.tangents.iter().all(|&slope| slope == 0.0) {
            return vec![[0.0; 2]; self.mean.len()];
        }
        let living: Vec<u32> = (0..particles.count() as u32).filter(|&k| particles.weights[k as usize] > 0.0).collect();
        let values = self.probes.locate(&particles.select(&living).values, living.len());
        let weights = living.iter().map(|&k| particles.weights[k as usize]).collect();
        let eta = Gaussian::fit(&Particles { values, weights });
        let effect = |tangent: &[f64]| [dot(tangent, &eta.mean), dot(tangent, &times(&eta.covariance, tangent))];
        self.tangents.chunks(eta.mean.len()).map(effect).collect()
    }

    /// For a checkpoint.
    pub fn numbers(&self) -> Vec<f64> {
        [&self.probes.centre, self.probes.offsets.as_flattened(), &self.mean, &self.variance, &self.tangents].concat()
    }

    /// Of those, for p parameters, from that of so many numbers for each row.
    pub fn layout(rows: impl Fn(usize) -> Layout, p: usize) -> Layout {
        Layout::common(3 * p).then(rows(1)).then(rows(1)).then(rows(p))
    }

    /// From the [`numbers`](Self::numbers) of several.
    pub fn from_numbers(all: &[f64], rows: usize, space: &Arc<Space>) -> impl Iterator<Item = Self> {
        let p = space.priors.len();
        all.chunks_exact(3 * p + (2 + p) * rows).map(move |numbers| {
            let (centre, rest) = numbers.split_at(p);
            let (offsets, rest) = rest.split_at(2 * p);
            Self {
                probes: Probes::new(space, centre.to_vec(), offsets.as_chunks().0.to_vec()),
                mean: rest[..rows].to_vec(),
                variance: rest[rows..2 * rows].to_vec(),
                tangents: rest[2 * rows..].to_vec(),
            }
        })
    }
}
