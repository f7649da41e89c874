//! Normal distributions in a few dimensions, which may be singular.

use faer::Mat;

use crate::filter::Particles;
use crate::linear::{self, dot};

pub type Matrix = Mat<f64>;

pub fn from_rows(values: &[f64], rows: usize, columns: usize) -> Matrix {
    Mat::from_fn(rows, columns, |r, c| values[r * columns + c])
}

pub fn to_rows(matrix: &Matrix) -> Vec<f64> {
    (0..matrix.nrows()).flat_map(|r| (0..matrix.ncols()).map(move |c| matrix[(r, c)])).collect()
}

pub fn times(matrix: &Matrix, x: &[f64]) -> Vec<f64> {
    (0..matrix.nrows()).map(|r| x.iter().enumerate().map(|(c, x)| matrix[(r, c)] * x).sum()).collect()
}

/// matrix·(x − origin) + shift for each of `count` points, which come and go as a row a coordinate.
/// An empty `origin` or `shift` stands for zeros.
pub fn map_rows(matrix: &Matrix, points: &[f64], count: usize, origin: &[f64], shift: &[f64]) -> Vec<f64> {
    let mut mapped = vec![0.0; matrix.nrows() * count];
    for (r, sums) in mapped.chunks_mut(count).enumerate() {
        for (c, row) in points.chunks(count).enumerate() {
            let factor = matrix[(r, c)];
            let origin = origin.get(c).copied().unwrap_or(0.0);
            sums.iter_mut().zip(row).for_each(|(sum, x)| *sum += factor * (x - origin));
        }
        shift.get(r).into_iter().for_each(|shift| sums.iter_mut().for_each(|sum| *sum += shift));
    }
    mapped
}

/// The eigenvalues, none below 0, and eigenvectors of a covariance. NaN in gives NaN out.
pub fn eigen(covariance: &Matrix) -> (Vec<f64>, Matrix) {
    let n = covariance.nrows();
    if n <= 1 && covariance.is_all_finite() {
        return ((0..n).map(|i| covariance[(i, i)].max(0.0)).collect(), Mat::identity(n, n));
    }
    linear::eigen(covariance.as_ref()).unwrap_or_else(|| (vec![f64::NAN; n], Mat::identity(n, n)))
}

/// Gram-Schmidt. A vector that the earlier ones span becomes 0.
pub fn orthonormalise(vectors: &mut [Vec<f64>]) {
    for n in 0..vectors.len() {
        let (earlier, later) = vectors.split_at_mut(n);
        let vector = &mut later[0];
        let whole = dot(vector, vector);
        for axis in earlier {
            let along = dot(vector, axis);
            vector.iter_mut().zip(axis).for_each(|(x, axis)| *x -= along * *axis);
        }
        let rest = dot(vector, vector);
        let factor = if rest > 1e-12 * whole { 1.0 / rest.sqrt() } else { 0.0 };
        vector.iter_mut().for_each(|x| *x *= factor);
    }
}

pub fn deviations(covariance: &Matrix) -> Vec<f64> {
    (0..covariance.nrows()).map(|i| covariance[(i, i)].max(0.0).sqrt()).collect()
}

/// A square root L of a covariance, with L·Lᵀ = C, and its inverse.
pub struct Root {
    pub forward: Matrix,
    pub inverse: Matrix,
}

impl Root {
    /// The symmetric root in units of `scale`, after `ridge` is added to the variances in those
    /// units. A variable of scale 0 is left out.
    pub fn new(covariance: &Matrix, scale: &[f64], ridge: f64) -> Self {
        let n = scale.len();
        let per: Vec<f64> = scale.iter().map(|&s| if s > 0.0 { 1.0 / s } else { 0.0 }).collect();
        let (values, vectors) = eigen(&Mat::from_fn(n, n, |r, c| covariance[(r, c)] * per[r] * per[c]));
        let roots: Vec<f64> = values.iter().map(|value| (value + ridge).sqrt()).collect();
        let up = Mat::from_fn(n, n, |r, c| scale[r] * vectors[(r, c)] * roots[c]);
        let down = Mat::from_fn(n, n, |r, c| per[c] * vectors[(c, r)] / roots[r]);
        Self { forward: up * vectors.transpose(), inverse: vectors * down }
    }

    pub fn of(covariance: &Matrix) -> Self {
        Self::new(covariance, &deviations(covariance), 1e-12)
    }
}

#[derive(Clone)]
pub struct Gaussian {
    pub mean: Vec<f64>,
    pub covariance: Matrix,
}

impl Gaussian {
    pub fn fit(particles: &Particles) -> Self {
        let (mean, rows): (Vec<f64>, Vec<&[f64]>) = (particles.mean(), particles.rows().collect());
        let centred = |(row, mean): (&&[f64], &f64)| row.iter().map(|x| x - mean).collect();
        let anomalies: Vec<Vec<f64>> = rows.iter().zip(&mean).map(centred).collect();
        let mut covariance = Mat::zeros(mean.len(), mean.len());
        for (a, own) in anomalies.iter().enumerate() {
            let weighted: Vec<f64> = own.iter().zip(&particles.weights).map(|(x, w)| x * w).collect();
            for (b, other) in anomalies[..=a].iter().enumerate() {
                covariance[(a, b)] = dot(&weighted, other);
                covariance[(b, a)] = covariance[(a, b)];
            }
        }
        Self { mean, covariance }
    }
}

/// 0 if either has no spread, or is not finite.
pub fn squared_correlation(a: &[f64], b: &[f64]) -> f64 {
    let both = Gaussian::fit(&Particles::even([a, b].concat(), a.len())).covariance;
    let squared = both[(0, 1)].powi(2) / (both[(0, 0)] * both[(1, 1)]);
    if squared.is_finite() { squared } else { 0.0 }
}
