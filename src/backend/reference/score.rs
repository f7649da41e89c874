//! The J×M Gaussian weights, and the softmax mean that gives the prior's score.

use super::PlainMatrix;

pub fn score(
    rows: usize,
    u: &PlainMatrix,
    z: &PlainMatrix,
    denoised: &mut PlainMatrix,
    batch: usize,
    alpha: f64,
    beta2: f64,
) {
    for j in 0..z.columns {
        let members: Vec<usize> = (0..batch).map(|m| (j / batch * batch + m) % u.columns).collect();
        let distance = |m: usize| (0..rows).map(|r| (z[r][j] - alpha * u[r][m]).powi(2)).sum::<f64>();
        let logits: Vec<f64> = members.iter().map(|&m| -distance(m) / (2.0 * beta2)).collect();
        let top = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let weights: Vec<f64> = logits.iter().map(|l| (l - top).exp()).collect();
        let total: f64 = weights.iter().sum();
        for r in 0..rows {
            denoised[r][j] = members.iter().zip(&weights).map(|(&m, w)| w * u[r][m]).sum::<f64>() / total;
        }
    }
}
