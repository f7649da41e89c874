//! Each row's mean and variance.

use super::{Matrix, anomalies, dot, mean};
use crate::backend::kernels::Moments;
use crate::model::Model;

pub fn moments(model: &Model, x: &Matrix, members: usize, loadings: &[f64]) -> Moments {
    let mut moments = Moments::default();
    for row in 0..model.rows() {
        let (values, probes) = x[row].split_at(members);
        let a = anomalies(values);
        moments.mean.push(mean(values));
        moments.variance.push(dot(&a, &a) / (members.max(2) - 1) as f64);
        if !loadings.is_empty() {
            let differences: Vec<f64> = probes[1..].iter().map(|x| x - probes[0]).collect();
            moments.explained.push(loadings.chunks(differences.len()).map(|l| dot(l, &differences).powi(2)).sum());
        }
    }
    moments
}
