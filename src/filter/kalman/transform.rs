//! The Kalman update of an ensemble, as a map of its anomalies.
//!
//! With J members and m readings, A (m×J) holds the predicted readings' anomalies over their noise
//! sd and √(J − 1), and D the misses over that sd. The update adds X′Aᵀ(I + AAᵀ)⁻¹D / √(J − 1) to
//! members whose anomalies are X′. One eigendecomposition gives it, of size m or J, whichever is less.

use rand::Rng;

use super::matrix::{RowMajor, mean, product};
use crate::filter::particles::normal;
use crate::linear::{dot, eigen};
use crate::model::Reading;

/// The readings of a cycle, whitened.
pub struct Evidence {
    /// A.
    pub spread: RowMajor,
    /// D: one column for the square-root filter, and one for each member once it is perturbed.
    pub misses: RowMajor,
}

impl Evidence {
    /// From each member's prediction of each reading.
    pub fn new(mut predicted: RowMajor, readings: &[Reading]) -> Self {
        let root = ((predicted.columns - 1) as f64).sqrt();
        let values = predicted.centre().iter().zip(readings).map(|(mean, r)| (r.value - mean) / r.sd).collect();
        for (row, reading) in predicted.rows_mut().zip(readings) {
            let factor = 1.0 / (root * reading.sd);
            row.iter_mut().for_each(|a| *a *= factor);
        }
        Self { spread: predicted, misses: RowMajor { columns: 1, values } }
    }

    /// Each reading's miss over its predicted sd, and that sd.
    pub fn innovations(&self, readings: &[Reading]) -> (Vec<f32>, Vec<f32>) {
        let judge = |(n, reading): (usize, &Reading)| {
            let scale = (1.0 + dot(self.spread.row(n), self.spread.row(n))).sqrt();
            ((mean(self.misses.row(n)) / scale) as f32, (scale * reading.sd) as f32)
        };
        readings.iter().enumerate().map(judge).unzip()
    }

    /// Gives each member its own noisy copy of the readings. The noise sums to zero over the members.
    pub fn perturb(&mut self, rng: &mut impl Rng) {
        let members = self.spread.columns;
        let root = ((members - 1) as f64).sqrt();
        let mut misses =
            RowMajor { columns: members, values: self.spread.values.iter().map(|_| normal(rng)).collect() };
        misses.centre();
        for ((row, spread), miss) in misses.rows_mut().zip(self.spread.rows()).zip(&self.misses.values) {
            row.iter_mut().zip(spread).for_each(|(noise, a)| *noise += miss - root * a);
        }
        self.misses = misses;
    }

    /// Some of the readings, each with its precision multiplied by a weight.
    pub fn weighted(&self, weights: &[(usize, f64)]) -> Self {
        let factors = || weights.iter().map(|&(n, weight)| (n, weight.sqrt()));
        Self { spread: self.spread.gather(factors()), misses: self.misses.gather(factors()) }
    }
}

/// The increments of members whose anomalies are X′ are X′·`left`ᵀ·`right`.
pub struct Transform {
    left: RowMajor,
    right: RowMajor,
    /// −2 log of the whitened readings' joint density, without its factors of 2π.
    pub deviance: f64,
}

impl Transform {
    /// `None` if the evidence is not finite. It needs one reading at least.
    pub fn new(Evidence { spread: a, misses }: &Evidence) -> Option<Self> {
        let few_readings = a.height() <= a.columns;
        let (eigenvalues, left, projected) = if few_readings {
            let (eigenvalues, u) = eigen(product(a.view(), a.transposed()).view())?;
            (eigenvalues, product(u.transpose(), a.view()), product(u.transpose(), misses.view()))
        } else {
            let (eigenvalues, v) = eigen(product(a.transposed(), a.view()).view())?;
            let projected = product(v.transpose(), product(a.transposed(), misses.view()).view());
            let values = (0..a.columns).flat_map(|k| v.col_as_slice(k)).copied().collect();
            (eigenvalues, RowMajor { columns: a.columns, values }, projected)
        };
        let root = ((a.columns - 1) as f64).sqrt();
        let mut right = RowMajor::empty(a.columns);
        let mut log_determinant = 0.0;
        let mut squares = 0.0;
        for ((lambda, direction), miss) in eigenvalues.iter().zip(left.rows()).zip(projected.rows()) {
            let gain = 1.0 / ((1.0 + lambda) * root);
            if let [miss] = miss {
                // The symmetric square root shrinks this direction by 1/s. Its row of `left` has
                // the squared length λ if there are few readings, and 1 otherwise.
                let s = (1.0 + lambda).sqrt();
                let shrink = if few_readings { 1.0 } else { *lambda } / (s * (1.0 + s));
                right.values.extend(direction.iter().map(|along| gain * miss - shrink * along));
            } else {
                right.values.extend(miss.iter().map(|miss| gain * miss));
            }
            log_determinant += lambda.ln_1p();
            squares += mean(miss).powi(2) / (1.0 + lambda);
        }
        if !few_readings {
            squares = (misses.rows().map(|miss| mean(miss).powi(2)).sum::<f64>() - squares).max(0.0);
        }
        Some(Self { left, right, deviance: log_determinant + squares })
    }

    pub fn increments(&self, anomalies: &RowMajor) -> RowMajor {
        product(product(anomalies.view(), self.left.transposed()).view(), self.right.view())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::random::{Key, Purpose};
    use crate::filter::kalman::ensemble::Ensemble;

    const ROWS: usize = 9;

    fn covariance(ensemble: &Ensemble) -> Vec<f64> {
        let a = &ensemble.anomalies;
        (0..ROWS * ROWS).map(|n| dot(a.row(n / ROWS), a.row(n % ROWS)) / (a.columns - 1) as f64).collect()
    }

    /// The textbook filter on readings of the first rows, one at a time. Returns the deviance.
    fn kalman(mean: &mut [f64], p: &mut [f64], readings: &[Reading]) -> f64 {
        let mut deviance = 0.0;
        for (row, reading) in readings.iter().enumerate() {
            let column = p[row * ROWS..][..ROWS].to_vec();
            let miss = reading.value - mean[row];
            let variance = column[row] + reading.sd.powi(2);
            mean.iter_mut().zip(&column).for_each(|(mean, c)| *mean += c * miss / variance);
            p.iter_mut().enumerate().for_each(|(n, p)| *p -= column[n / ROWS] * column[n % ROWS] / variance);
            deviance += miss * miss / variance + (variance / reading.sd.powi(2)).ln();
        }
        deviance
    }

    #[test]
    fn the_update_is_kalmans_for_the_members_own_covariance() {
        let mut rng = Key::new(1, Purpose::Analysis, 0).rng();
        let close = |a: &[f64], b: &[f64]| a.iter().zip(b).all(|(a, b)| (a - b).abs() < 1e-9);
        for (columns, count) in [(2, 1), (5, 3), (5, 5), (5, 8), (33, 9)] {
            for perturbed in [false, true] {
                let members = RowMajor { columns, values: (0..ROWS * columns).map(|_| normal(&mut rng)).collect() };
                let reading = |site| Reading::new(0, site, normal(&mut rng), 0.3 + f64::from(site));
                let readings: Vec<Reading> = (0..count).map(reading).collect();
                let mut evidence = Evidence::new(members.gather((0..readings.len()).map(|row| (row, 1.0))), &readings);
                if perturbed {
                    evidence.perturb(&mut rng);
                }
                let mut ensemble = Ensemble::new(members);
                let transform = Transform::new(&evidence).unwrap();
                let mut mean = ensemble.mean.clone();
                let mut p = covariance(&ensemble);
                let deviance = kalman(&mut mean, &mut p, &readings);
                let increments = transform.increments(&ensemble.anomalies);
                increments.rows().enumerate().for_each(|(row, increments)| ensemble.add(row, increments));
                ensemble.rotate(&mut rng);
                assert!(close(&ensemble.mean, &mean) && close(&[transform.deviance], &[deviance]), "{columns} {count}");
                // Perturbed readings give the covariance only on average.
                assert_eq!(close(&covariance(&ensemble), &p), !perturbed, "{columns} {count}");
            }
        }
    }
}
