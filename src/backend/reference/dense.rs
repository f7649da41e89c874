//! The small dense kernels of the joint analysis.

use super::{PlainMatrix, leaves};
use crate::backend::kernels::{Affine, Covariance, Observed};
use crate::model::Model;

pub fn observe(model: &Model, x: &mut PlainMatrix, observed: &Observed, first_row: usize) {
    let mut scratch = Vec::new();
    for (n, reading) in observed.readings.iter().enumerate() {
        let operator = &model.channels[reading.channel as usize].operator;
        for c in 0..x.columns {
            let leaf = leaves(model, (0, observed.time), observed.inputs, |r| x[r][c], |p| x[model.rows() + p][c]);
            let predicted = operator.evaluate(&mut scratch, leaf).sum();
            x[first_row + n][c] = predicted;
        }
    }
}

pub fn covariance(x: &PlainMatrix, rows: usize, weights: &[f64]) -> Covariance {
    let average =
        |f: &dyn Fn(usize) -> f64| (0..x.columns).filter(|&c| weights[c] > 0.0).map(|c| weights[c] * f(c)).sum::<f64>();
    // Measured from one member, so that equal members have no spread at all.
    let first = weights.iter().position(|&w| w > 0.0).unwrap_or(0);
    let mean: Vec<f64> = (0..rows).map(|r| x[r][first] + average(&|c| x[r][c] - x[r][first])).collect();
    let entry = |a: usize, b: usize| average(&|c| (x[a][c] - mean[a]) * (x[b][c] - mean[b]));
    let matrix = (0..rows * rows).map(|n| entry(n / rows, n % rows)).collect();
    Covariance { mean, matrix }
}

pub fn affine(from: &PlainMatrix, to: &mut PlainMatrix, parents: &[u32], map: &Affine) {
    for row in 0..map.shift.len() {
        for (c, &parent) in parents.iter().enumerate() {
            to[row][c] = mapped(from, parent as usize, map, row);
        }
    }
}

pub fn distances(x: &PlainMatrix, map: &Affine) -> Vec<f64> {
    (0..x.columns).map(|c| (0..map.shift.len()).map(|row| mapped(x, c, map, row).powi(2)).sum()).collect()
}

/// A value that is not finite spoils the result even where its factor is 0.
fn mapped(x: &PlainMatrix, column: usize, map: &Affine, row: usize) -> f64 {
    let n = map.origin.len();
    map.shift[row] + (0..n).map(|r| map.matrix[row * n + r] * (x[r][column] - map.origin[r])).sum::<f64>()
}
