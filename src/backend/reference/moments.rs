//! Each row's mean and variance.

use super::{PlainMatrix, anomalies, dot, mean};
use crate::backend::kernels::Moments;
use crate::model::Model;

pub fn moments(model: &Model, x: &PlainMatrix, members: usize, loadings: &[f64]) -> Moments {
    let mut means = Vec::new();
    let mut variances = Vec::new();
    let mut explained = Vec::new();
    for row in 0..model.rows() {
        let (values, probes) = x[row].split_at(members);
        let a = anomalies(values);
        means.push(mean(values));
        variances.push(dot(&a, &a) / (members.max(2) - 1) as f64);
        if !loadings.is_empty() {
            let differences: Vec<f64> = probes[1..].iter().map(|x| x - probes[0]).collect();
            explained.push(loadings.chunks(differences.len()).map(|l| dot(l, &differences).powi(2)).sum());
        }
    }
    Moments {
        mean: means.into(),
        variance: variances.into(),
        explained: (!loadings.is_empty()).then(|| explained.into()),
    }
}
