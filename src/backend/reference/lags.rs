//! How correlation falls off with distance.

use super::{Matrix, anomalies, dot};
use crate::backend::sweep::Lags;
use crate::model::Model;

pub fn lags(model: &Model, x: &Matrix, lags: &Lags) -> Vec<f64> {
    let mut sums = vec![0.0; lags.count];
    let mut pairs = vec![0.0; lags.count];
    for v in model.variables.iter().filter(|v| v.is_field()) {
        let at = |site: usize| anomalies(&x[v.first_row + site % model.sites][..lags.members]);
        for site in (0..model.sites).step_by(lags.stride) {
            let a = at(site);
            for lag in (1..=lags.count).filter(|lag| model.is_periodic() || site + lag < model.sites) {
                let b = at(site + lag);
                let aa = dot(&a, &a);
                let bb = dot(&b, &b);
                let ab = dot(&a, &b);
                if aa > 0.0 && bb > 0.0 {
                    sums[lag - 1] += (ab / aa) * (ab / bb);
                    pairs[lag - 1] += 1.0;
                }
            }
        }
    }
    sums.iter().zip(pairs).map(|(sum, pairs)| sum / f64::max(pairs, 1.0)).collect()
}
