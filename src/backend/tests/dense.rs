//! The small dense kernels of the joint analysis.

use super::*;
use crate::backend::kernels::{Affine, Observed};

on_every_target!(
    with teams:
    predictions, covariances, maps, overflow_stays_in_its_column,
);

/// Rows and columns.
const SIZES: [(usize, usize); 4] = [(5, 2), (8, 33), (70, 300), (6, MANY)];

fn predictions(target: Target) {
    let model = models::scalars();
    let readings = readings(&model, 1.0, 1.0, |_, _| true);
    target.agrees(&model, 1e-5, |b| {
        let mut outputs = Vec::new();
        for columns in [2, 33, MANY] {
            let x = ensemble(b, 10, columns, 2.0, 0.2)?;
            b.observe(x, &Observed { readings: &readings, time: 1.0, inputs: &[] }, 6)?;
            outputs.push(contents(b, x)?);
        }
        Ok(outputs)
    });
}

/// Uneven weights, of which the first is 0 when there are more than two.
fn weights(columns: usize) -> Vec<f64> {
    let raw: Vec<f64> = (0..columns).map(|c| if columns > 2 { c % 5 } else { c + 1 } as f64).collect();
    let total: f64 = raw.iter().sum();
    raw.iter().map(|w| w / total).collect()
}

fn covariances(target: Target) {
    target.agrees(&models::scalars(), 1e-4, |b| {
        let mut outputs = Vec::new();
        for (rows, columns) in SIZES {
            for (mean, sd) in [(0.5, 1.0), (1000.1, 0.01), (0.1, 0.0)] {
                let x = ensemble(b, rows, columns, mean, sd)?;
                let covariance = b.covariance(x, rows - 1, &weights(columns))?;
                outputs.extend([("mean", covariance.mean), ("covariance", covariance.matrix)]);
            }
        }
        Ok(outputs)
    });
}

fn maps(target: Target) {
    target.agrees(&models::scalars(), 1e-5, |b| {
        let mut outputs = Vec::new();
        for (rows, columns) in SIZES {
            let from = ensemble(b, rows, columns, 100.0, 1.0)?;
            let to = ensemble(b, rows, columns + 3, 0.0, 1.0)?;
            let origin = normals(1, rows - 1, 100.0, 1.0);
            let shift = normals(2, rows - 2, 0.0, 1.0);
            let map =
                Affine { origin: &origin, matrix: &normals(3, origin.len() * shift.len(), 0.0, 1.0), shift: &shift };
            let parents: Vec<u32> = (0..to.columns).map(|c| (c * 7 % columns) as u32).collect();
            b.affine(from, to, &parents, &map)?;
            outputs.extend([contents(b, to)?, ("distances", b.distances(from, &map)?)]);
        }
        Ok(outputs)
    });
}

fn overflow_stays_in_its_column(target: Target) {
    let mut values = normals(1, 3 * 33, 0.0, 1.0);
    values[0] = f64::NAN;
    values[33 + 5] = f64::INFINITY;
    values[66 + 10] = f64::NEG_INFINITY;
    let map = Affine { origin: &[0.0; 3], matrix: &[1.0, 0.0, 0.0], shift: &[0.5] };
    target.agrees(&models::scalars(), 1e-5, |b| {
        let x = filled(b, 33, Precision::F32, &values)?;
        let covariance = b.covariance(x, 3, &weights(33))?;
        Ok(vec![("distances", b.distances(x, &map)?), ("mean", covariance.mean), ("covariance", covariance.matrix)])
    });
}
