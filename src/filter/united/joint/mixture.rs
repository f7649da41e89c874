//! Bayes' rule for a prior that is a kernel mixture over the members.
//!
//! Member j stands for a normal of covariance h²P, centred at μ + a(z_j − μ), where μ and P are the
//! cloud's mean and covariance and a² + h² = 1. A bandwidth h of 0 is a particle filter, and 1 a
//! Kalman filter. The predicted readings are rows of z too, so the posterior is again a mixture,
//! and the end of its reverse diffusion can be drawn directly.

use faer::Mat;

use crate::backend::kernels::{Affine, Covariance};
use crate::filter::united::gaussian::{Matrix, eigen, from_rows, times, to_rows};
use crate::model::Reading;

/// An affine map that owns its numbers.
pub struct Map {
    pub origin: Vec<f64>,
    matrix: Vec<f64>,
    shift: Vec<f64>,
}

impl Map {
    pub fn new(origin: Vec<f64>, matrix: &Matrix, shift: Vec<f64>) -> Self {
        Self { origin, matrix: to_rows(matrix), shift }
    }

    pub fn affine(&self) -> Affine<'_> {
        Affine { origin: &self.origin, matrix: &self.matrix, shift: &self.shift }
    }

    /// The mean and covariance of the map of a cloud.
    pub fn moments(&self, cloud: &Covariance) -> (Vec<f64>, Matrix) {
        let rows = self.shift.len();
        let n = self.origin.len();
        let matrix = from_rows(&self.matrix, rows, n);
        let offset: Vec<f64> = cloud.mean.iter().zip(&self.origin).map(|(mean, origin)| mean - origin).collect();
        let mean = times(&matrix, &offset).iter().zip(&self.shift).map(|(a, b)| a + b).collect();
        (mean, &matrix * from_rows(&cloud.matrix, n, n) * matrix.transpose())
    }
}

/// A cloud seen along the axes in which its predicted readings are unrelated and their noise is 1.
pub struct Mixture {
    mean: Vec<f64>,
    /// The covariance of the n unknowns, and theirs with each axis.
    covariance: Matrix,
    cross: Matrix,
    /// From the cloud's rows to the axes.
    project: Matrix,
    /// Along each axis, the cloud's variance and the readings' miss from its mean.
    variances: Vec<f64>,
    misses: Vec<f64>,
}

/// One application of a share of the likelihood.
#[derive(Clone, Copy)]
pub struct Stage {
    pub share: f64,
    /// h².
    pub kernel: f64,
}

impl Mixture {
    pub fn new(cloud: Covariance, readings: &[Reading]) -> Self {
        let rows = cloud.mean.len();
        let m = readings.len();
        let n = rows - m;
        let all = from_rows(&cloud.matrix, rows, rows);
        let (variances, axes) =
            eigen(&Mat::from_fn(m, m, |a, b| all[(n + a, n + b)] / (readings[a].sd * readings[b].sd)));
        let project =
            Mat::from_fn(m, rows, |axis, r| if r < n { 0.0 } else { axes[(r - n, axis)] / readings[r - n].sd });
        let miss = |r: usize| if r < n { 0.0 } else { readings[r - n].value - cloud.mean[r] };
        let misses = times(&project, &(0..rows).map(miss).collect::<Vec<_>>());
        let cross = all.subrows(0, n) * project.transpose();
        Self { mean: cloud.mean, covariance: all.submatrix(0, 0, n, n).to_owned(), cross, project, variances, misses }
    }

    /// The greatest ratio of the cloud's variance to the readings' noise.
    pub fn sharpness(&self) -> f64 {
        self.variances.iter().copied().fold(0.0, f64::max)
    }

    /// By how much the readings' squared misses, in predicted sds, exceed their number.
    pub fn surprise(&self, share: f64) -> f64 {
        let precisions = self.precisions(Stage { share, kernel: 1.0 });
        precisions.iter().zip(&self.misses).map(|(precision, miss)| precision * miss * miss - 1.0).sum()
    }

    /// Along each axis, 1 over the variance of a reading about one kernel's centre.
    fn precisions(&self, stage: Stage) -> Vec<f64> {
        self.variances.iter().map(|v| stage.share / (1.0 + stage.share * stage.kernel * v)).collect()
    }

    /// A member's log weight is the number returned, less half the squared length of its map.
    pub fn misfit(&self, stage: Stage) -> (Map, f64) {
        let roots: Vec<f64> = self.precisions(stage).iter().map(|p| p.sqrt()).collect();
        let a = (1.0 - stage.kernel).sqrt();
        let matrix = Mat::from_fn(roots.len(), self.mean.len(), |axis, r| -a * roots[axis] * self.project[(axis, r)]);
        let shift = roots.iter().zip(&self.misses).map(|(root, miss)| root * miss).collect();
        let volume: f64 = self.variances.iter().map(|v| (stage.share * stage.kernel * v).ln_1p()).sum();
        (Map::new(self.mean.clone(), &matrix, shift), -volume / 2.0)
    }

    /// The map from a member to its kernel's posterior centre, and each kernel's covariance then.
    pub fn posterior(&self, stage: Stage) -> (Map, Matrix) {
        let n = self.covariance.nrows();
        let precisions = self.precisions(stage);
        let a = (1.0 - stage.kernel).sqrt();
        let gain = Mat::from_fn(n, precisions.len(), |r, axis| stage.kernel * self.cross[(r, axis)] * precisions[axis]);
        let matrix = (Matrix::identity(n, self.mean.len()) - &gain * &self.project) * faer::Scale(a);
        let shift = times(&gain, &self.misses).iter().zip(&self.mean).map(|(a, b)| a + b).collect();
        let kernel = (&self.covariance - &gain * self.cross.transpose()) * faer::Scale(stage.kernel);
        (Map::new(self.mean.clone(), &matrix, shift), kernel)
    }
}
