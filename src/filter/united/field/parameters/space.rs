//! The parameters of the local form: their priors, their coefficients, and where a cloud of them lies.

use super::coefficients::Coefficients;
use crate::filter::united::gaussian::{Gaussian, Matrix, Root, from_rows, map_rows};
use crate::filter::{ParameterPrior, Particles, Problem};

/// The step of a derivative of the coefficients, as a share of the prior's width.
const DERIVATIVE_STEP: f64 = 1e-6;
const NEWTON_STEPS: usize = 3;
/// A coefficient has no useful mean if one particle gives this share of its variance.
const HEAVY_TAIL: f64 = 0.25;

pub struct Space {
    pub priors: Vec<ParameterPrior>,
    pub coefficients: Coefficients,
    /// The parameters that have replicas, since they change the spread.
    pub spreading: Vec<usize>,
}

/// Coordinates η about a centre c, with ψ = ψ(c) + U·η. Near c, η is θ − c less its part along any ridge.
#[derive(Clone)]
pub struct Chart {
    /// ψ(c).
    pub origin: Vec<f64>,
    /// U, with a column for each parameter.
    pub directions: Matrix,
    /// Gives the η that is shortest in units of the priors' widths.
    pub inverse: Matrix,
}

impl Space {
    pub fn new(problem: &Problem, spreading: Vec<usize>) -> Self {
        Self { priors: problem.parameters.clone(), coefficients: Coefficients::of(problem, &spreading), spreading }
    }

    /// Whether every likelihood is normal in the parameters.
    pub fn is_linear(&self) -> bool {
        self.coefficients.are_the_parameters() && self.spreading.is_empty()
    }

    /// ψ when one parameter is `offset` from the centre.
    pub fn along(&self, centre: &[f64], axis: usize, offset: f64) -> Vec<f64> {
        let mut point = centre.to_vec();
        point[axis] += offset;
        self.coefficients.at(&point, 1)
    }

    /// The chart whose directions are the secants between each parameter's two `offsets`.
    pub fn chart(&self, centre: &[f64], offsets: &[[f64; 2]]) -> Chart {
        let origin = self.coefficients.at(centre, 1);
        let p = centre.len();
        let secant = |(i, &[a, b]): (usize, &[f64; 2])| {
            let ends = self.along(centre, i, a).into_iter().zip(self.along(centre, i, b));
            ends.map(move |(at_a, at_b)| (at_a - at_b) / (a - b))
                .map(|slope| if slope.is_finite() { slope } else { 0.0 })
        };
        let secants: Vec<f64> = offsets.iter().enumerate().flat_map(secant).collect();
        let directions = from_rows(&secants, p, origin.len()).transpose().to_owned();
        // S·Uᵀ (U·S·Uᵀ)⁻¹, where S holds the priors' variances.
        let weighted = Matrix::from_fn(p, origin.len(), |i, j| self.priors[i].spread().powi(2) * directions[(j, i)]);
        let whiten = Root::of(&(&directions * &weighted)).inverse;
        Chart { origin, inverse: weighted * whiten.transpose() * &whiten, directions }
    }

    fn tangent_chart(&self, centre: &[f64]) -> Chart {
        let offsets = |(x, prior): (&f64, &ParameterPrior)| {
            [1.0, -1.0].map(|side| (x + side * DERIVATIVE_STEP * prior.spread()).clamp(prior.min, prior.max) - x)
        };
        self.chart(centre, &centre.iter().zip(&self.priors).map(offsets).collect::<Vec<_>>())
    }

    /// How far a parameter must move from `centre` to change a coefficient by as much as its value.
    pub fn size(&self, centre: &[f64], axis: usize) -> f64 {
        let step = DERIVATIVE_STEP * self.priors[axis].spread();
        let values = self.coefficients.at(centre, 1).into_iter().zip(self.along(centre, axis, step));
        values.map(|(here, there)| (here * step / (there - here)).abs()).fold(f64::INFINITY, f64::min)
    }

    /// Parameters whose coefficients are the particles' mean ones, and the covariance of η about
    /// them. The particles' own mean would lie off a curved ridge, or between two peaks.
    pub fn summarise(&self, particles: &Particles) -> Gaussian {
        if self.coefficients.are_the_parameters() {
            return Gaussian::fit(particles);
        }
        self.summarise_coefficients(particles).unwrap_or_else(|| Gaussian::fit(particles))
    }

    /// The mean of [`Self::summarise`].
    pub fn centre(&self, particles: &Particles) -> Vec<f64> {
        if self.coefficients.are_the_parameters() { particles.mean() } else { self.summarise(particles).mean }
    }

    fn summarise_coefficients(&self, particles: &Particles) -> Option<Gaussian> {
        let living: Vec<u32> = (0..particles.count() as u32).filter(|&k| particles.weights[k as usize] > 0.0).collect();
        let count = living.len();
        let points = particles.select(&living).values;
        let weights = living.iter().map(|&k| particles.weights[k as usize]).collect();
        let psi = Particles { values: self.coefficients.at(&points, count), weights };
        let Gaussian { mean, covariance } = Gaussian::fit(&psi);

        // The square of a value's distance from the mean, in sds.
        let square =
            |j: usize, x: f64| if covariance[(j, j)] == 0.0 { 0.0 } else { (x - mean[j]).powi(2) / covariance[(j, j)] };
        let mut distances = vec![0.0; count];
        for (j, row) in psi.rows().enumerate() {
            row.iter().zip(&psi.weights).all(|(&x, w)| w * square(j, x) < HEAVY_TAIL).then_some(())?;
            distances.iter_mut().zip(row).for_each(|(sum, &x)| *sum += square(j, x));
        }
        let nearest = (0..count).min_by(|&a, &b| distances[a].total_cmp(&distances[b]))?;

        let distance =
            |point: &[f64]| self.coefficients.at(point, 1).iter().enumerate().map(|(j, &x)| square(j, x)).sum::<f64>();
        let mut centre: Vec<f64> = points.iter().skip(nearest).step_by(count).copied().collect();
        let mut chart = self.tangent_chart(&centre);
        for _ in 0..NEWTON_STEPS {
            let mut moved = map_rows(&chart.inverse, &mean, 1, &chart.origin, &centre);
            moved.iter_mut().zip(&self.priors).for_each(|(x, prior)| *x = x.clamp(prior.min, prior.max));
            if distance(&moved) < distance(&centre) {
                chart = self.tangent_chart(&moved);
                centre = moved;
            }
        }
        Some(Gaussian { mean: centre, covariance: &chart.inverse * covariance * chart.inverse.transpose() })
    }
}
