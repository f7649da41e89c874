//! The linear algebra on the host that the methods share.

use faer::{Mat, MatRef, Side};

use super::particles::sum_pairs;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| a * b)
}

/// The eigenvalues, none below 0, and the eigenvectors of a positive semidefinite matrix.
/// `None` if it is not finite.
#[inline(never)]
pub fn eigen(matrix: MatRef<f64>) -> Option<(Vec<f64>, Mat<f64>)> {
    if matrix.nrows() == 0 {
        return Some((Vec::new(), Mat::new()));
    }
    let found = matrix.is_all_finite().then(|| matrix.self_adjoint_eigen(Side::Lower))?.ok()?;
    Some(((0..matrix.nrows()).map(|k| found.S()[k].max(0.0)).collect(), found.U().to_owned()))
}
