//! A mixture of normals, fitted to points by expectation-maximisation.

use std::f64::consts::TAU;

use rand::{Rng, RngExt};

use crate::filter::particles::normal;

/// Each component gives this share of its weight to a wider twin, which covers the tails.
const TWIN_SHARE: f64 = 0.08;
/// The weight of the one normal that guards a mixture of several.
const GUARD_SHARE: f64 = 0.15;
const ROUNDS: usize = 5;

/// Weighted points, one after another.
#[derive(Clone, Default)]
pub struct Points {
    pub size: usize,
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
}

impl Points {
    pub fn iter(&self) -> impl Iterator<Item = (&[f64], f64)> + Clone {
        self.values.chunks(self.size).zip(self.weights.iter().copied())
    }
}

#[derive(Clone)]
pub struct Component {
    weight: f64,
    pub mean: Vec<f64>,
    covariance: Vec<f64>,
    /// The covariance's Cholesky factor, by rows.
    root: Vec<f64>,
    /// The lower triangle of its inverse, by rows.
    inverse: Vec<f64>,
    /// The log of the weight times the density at the mean.
    log_peak: f64,
}

impl Component {
    fn new(weight: f64, mean: Vec<f64>, covariance: Vec<f64>) -> Self {
        let size = mean.len();
        let mut root = vec![0.0; size * size];
        for i in 0..size {
            for j in 0..=i {
                let left =
                    covariance[i * size + j] - (0..j).map(|k| root[i * size + k] * root[j * size + k]).sum::<f64>();
                // The floors are about what rounding leaves of a variance.
                let floor = 1e-14 * covariance[i * size + i] + (1e-15 * mean[i]).powi(2) + 1e-200;
                root[i * size + j] = if i == j { left.max(floor).sqrt() } else { left / root[j * size + j] };
            }
        }
        let log_peak = weight.ln() - (0..size).map(|i| root[i * size + i].ln() + 0.5 * TAU.ln()).sum::<f64>();
        let mut inverse: Vec<f64> = Vec::with_capacity(size * (size + 1) / 2);
        for i in 0..size {
            for j in 0..=i {
                let earlier: f64 = (j..i).map(|k| root[i * size + k] * inverse[k * (k + 1) / 2 + j]).sum();
                inverse.push((f64::from(i == j) - earlier) / root[i * size + i]);
            }
        }
        Self { weight, mean, covariance, root, inverse, log_peak }
    }

    /// The normal with the points' mean and covariance.
    pub fn of(points: &Points) -> Self {
        let mut moments = Moments::about(&points.values[..points.size]);
        points.iter().for_each(|(x, weight)| moments.add(x, weight));
        let (mean, covariance) = moments.result();
        Self::new(1.0, mean, covariance)
    }

    fn times(self, factor: f64) -> Self {
        Self { weight: self.weight * factor, log_peak: self.log_peak + factor.ln(), ..self }
    }

    /// The sd of a coordinate, given the earlier ones.
    pub fn conditional_sd(&self, i: usize) -> f64 {
        self.root[i * (self.mean.len() + 1)]
    }

    /// Puts in `white` the standard normals that x comes from, and returns their squared length.
    pub fn whiten(&self, x: &[f64], white: &mut [f64]) -> f64 {
        let size = x.len();
        let white = &mut white[..size];
        for i in 0..size {
            white[i] = x[i] - self.mean[i];
        }
        // From the last row up, so that each overwrites a miss that no other row needs.
        let mut squares = 0.0;
        for i in (0..size).rev() {
            let row = &self.inverse[i * (i + 1) / 2..][..=i];
            let mut sum = 0.0;
            for j in 0..row.len() {
                sum += row[j] * white[j];
            }
            white[i] = sum;
            squares += sum * sum;
        }
        squares
    }

    /// Two halves, side by side along the direction in which it is longest when measured in `units`.
    fn split(&self, units: &[f64]) -> [Self; 2] {
        let size = self.mean.len();
        let times = |x: &[f64]| -> Vec<f64> {
            self.covariance.chunks(size).map(|row| row.iter().zip(x).map(|(c, x)| c * x).sum()).collect()
        };
        // Power iteration, for the function `across`·x with the greatest variance.
        let mut across: Vec<f64> = units.iter().zip(1..).map(|(unit, n)| f64::from(n).sqrt() / unit).collect();
        let mut along = Vec::new();
        for _ in 0..12 {
            along = times(&across);
            let sd = along.iter().zip(&across).map(|(a, b)| a * b).sum::<f64>().max(1e-300).sqrt();
            along.iter_mut().for_each(|x| *x /= sd);
            across = along.iter().zip(units).map(|(x, unit)| x / (unit * unit)).collect();
        }
        [-0.8, 0.8].map(|by: f64| {
            let mean = self.mean.iter().zip(&along).map(|(mean, along)| mean + by * along).collect();
            let narrowed =
                self.covariance.iter().enumerate().map(|(n, c)| c - by * by * along[n / size] * along[n % size]);
            Self::new(self.weight / 2.0, mean, narrowed.collect())
        })
    }
}

/// Running sums for a mean and a covariance, about an origin near the mean.
struct Moments {
    origin: Vec<f64>,
    weight: f64,
    first: Vec<f64>,
    second: Vec<f64>,
}

impl Moments {
    fn about(origin: &[f64]) -> Self {
        let size = origin.len();
        Self { origin: origin.to_vec(), weight: 0.0, first: vec![0.0; size], second: vec![0.0; size * size] }
    }

    fn add(&mut self, x: &[f64], weight: f64) {
        self.weight += weight;
        for (i, row) in self.second.chunks_mut(x.len()).enumerate() {
            let term = weight * (x[i] - self.origin[i]);
            self.first[i] += term;
            row[..=i]
                .iter_mut()
                .zip(x.iter().zip(&self.origin))
                .for_each(|(sum, (x, origin))| *sum += term * (x - origin));
        }
    }

    fn result(&self) -> (Vec<f64>, Vec<f64>) {
        let size = self.origin.len();
        let shift = |i: usize| self.first[i] / self.weight;
        let entry = |i: usize, j: usize| self.second[i.max(j) * size + i.min(j)] / self.weight - shift(i) * shift(j);
        (
            (0..size).map(|i| self.origin[i] + shift(i)).collect(),
            (0..size * size).map(|n| entry(n / size, n % size)).collect(),
        )
    }
}

#[derive(Clone)]
pub struct Mixture {
    components: Vec<Component>,
    /// The sd of each coordinate over all the points.
    units: Vec<f64>,
    /// A twin's variance over its component's.
    widening: f64,
}

/// Working space for densities, which also keeps each component's and each twin's share of the last one.
#[derive(Default)]
pub struct Shares {
    white: Vec<f64>,
    shares: Vec<f64>,
}

impl Mixture {
    pub fn single(points: &Points) -> Self {
        let whole = Component::of(points);
        let units = (0..points.size).map(|i| whole.covariance[i * (points.size + 1)].max(1e-200).sqrt()).collect();
        Self { components: vec![whole], units, widening: 1.0 + 6.0 / (points.size as f64).sqrt() }
    }

    /// With twice the components, refitted.
    pub fn doubled(&self, points: &Points) -> Self {
        let components = self.components.iter().flat_map(|component| component.split(&self.units)).collect();
        let mut mixture = Self { components, units: self.units.clone(), ..*self };
        (0..ROUNDS).for_each(|_| mixture.refit(points));
        mixture
    }

    /// With the normal of all the points beside its components, for the thin ends of a ridge that they miss.
    pub fn guarded(mut self, points: &Points) -> Self {
        if self.components.len() > 1 {
            self.components = self.components.into_iter().map(|component| component.times(1.0 - GUARD_SHARE)).collect();
            self.components.push(Component::of(points).times(GUARD_SHARE));
        }
        self
    }

    fn refit(&mut self, points: &Points) {
        let mut moments: Vec<Moments> =
            self.components.iter().map(|component| Moments::about(&component.mean)).collect();
        let mut space = Shares::default();
        for (x, weight) in points.iter() {
            self.log_density(x, &mut space);
            for (moments, shares) in moments.iter_mut().zip(space.shares.chunks(2)) {
                let share = shares[0] + shares[1];
                if share > 1e-2 {
                    moments.add(x, weight * share);
                }
            }
        }
        let total: f64 = points.weights.iter().sum();
        let refitted = |(old, moments): (&Component, Moments)| {
            // The old covariance counts as a few points, so that a component cannot collapse on fewer.
            let count = moments.weight / total * points.weights.len() as f64;
            let trust = count / (count + points.size as f64 + 2.0);
            let (mean, mut covariance) = moments.result();
            covariance.iter_mut().zip(&old.covariance).for_each(|(new, old)| *new = trust * *new + (1.0 - trust) * old);
            (count >= 1.0).then(|| Component::new(moments.weight / total, mean, covariance))
        };
        let kept: Vec<Component> = self.components.iter().zip(moments).filter_map(refitted).collect();
        let sum: f64 = kept.iter().map(|component| component.weight).sum();
        if !kept.is_empty() {
            self.components = kept.into_iter().map(|component| component.times(1.0 / sum)).collect();
        }
    }

    pub fn log_density(&self, x: &[f64], space: &mut Shares) -> f64 {
        let own = (1.0 - TWIN_SHARE).ln();
        let twin = TWIN_SHARE.ln() - 0.5 * x.len() as f64 * self.widening.ln();
        space.white.resize(x.len(), 0.0);
        space.shares.clear();
        for component in &self.components {
            let half = 0.5 * component.whiten(x, &mut space.white);
            space.shares.extend([component.log_peak + own - half, component.log_peak + twin - half / self.widening]);
        }
        let top = space.shares.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        space
            .shares
            .iter_mut()
            .for_each(|share| *share = if *share - top > -16.0 { (*share - top).exp() } else { 0.0 });
        let total: f64 = space.shares.iter().sum();
        space.shares.iter_mut().for_each(|share| *share /= total);
        top + total.ln()
    }

    /// Moves x so that the mixture stays its distribution, reversibly: a component is picked given x,
    /// and x keeps a share `memory` of its distance from that one's mean. With no memory the
    /// component is picked afresh, so that x is an independent draw. `space` has x's shares.
    pub fn shake(&self, x: &mut [f64], memory: f64, space: &Shares, rng: &mut impl Rng) {
        let chance = |n: usize| match memory > 0.0 {
            true => space.shares[n],
            false => self.components[n / 2].weight * [1.0 - TWIN_SHARE, TWIN_SHARE][n % 2],
        };
        let mut left: f64 = rng.random();
        let last = 2 * self.components.len() - 1;
        let picked = (0..last).find(|&n| {
            left -= chance(n);
            left < 0.0
        });
        let picked = picked.unwrap_or(last);
        let Component { mean, root, .. } = &self.components[picked / 2];
        let scale = ((1.0 - memory * memory) * [1.0, self.widening][picked % 2]).sqrt();
        let noise: Vec<f64> = x.iter().map(|_| scale * normal(rng)).collect();
        for ((x, mean), row) in x.iter_mut().zip(mean).zip(root.chunks(mean.len())) {
            *x = mean + memory * (*x - mean) + row.iter().zip(&noise).map(|(entry, z)| entry * z).sum::<f64>();
        }
    }
}
