//! The linear algebra on the host that the methods share.

use faer::{Mat, MatRef, Side};

/// Σ f(a, b) in several partial sums, since one would wait on each addition.
pub fn sum_pairs(a: &[f64], b: &[f64], f: impl Fn(f64, f64) -> f64) -> f64 {
    let (a, last_a) = a.as_chunks::<8>();
    let (b, last_b) = b.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for (a, b) in a.iter().zip(b) {
        (0..8).for_each(|n| sums[n] += f(a[n], b[n]));
    }
    sums.into_iter().chain(last_a.iter().zip(last_b).map(|(&a, &b)| f(a, b))).sum()
}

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
