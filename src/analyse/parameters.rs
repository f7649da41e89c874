//! The parameters' update, which no taper touches.
//!
//! A tapered sweep would count a parameter's error anew in every region, and overshoot. So parameters get the
//! untapered filter, held as what it does to the members: one J × J matrix.

use super::sweep::{Predicted, Step, dot};

/// Row j is what becomes of a row that is 1 in member j: T, and the shift of the mean in one more column.
pub struct Transform(Vec<Vec<f64>>);

impl Transform {
    pub fn new(readings: &[Predicted], members: usize) -> Self {
        let unit = |j| (0..=members).map(|k| f64::from(j == k)).collect();
        let mut transform = Self((0..members).map(unit).collect());
        for reading in readings {
            let step = Step::new(reading, &transform.apply(&reading.row), members);
            transform.0.iter_mut().for_each(|row| step.apply(row, 1.0));
        }
        transform
    }

    pub fn apply(&self, row: &[f64]) -> Vec<f64> {
        let members = self.0.len();
        let mut moved = vec![0.0; members + 1];
        moved[members] = row[members];
        for (anomaly, weights) in row.iter().zip(&self.0) {
            moved.iter_mut().zip(weights).for_each(|(x, weight)| *x += anomaly * weight);
        }
        moved
    }

    /// The sd of the error that the update makes when each member in turn is left out and taken as the truth.
    ///
    /// The update is a ridge regression whose residuals are r = T Tᵀ a. Left out, member j's residual is
    /// r / (|Tⱼ|² − 1/J); the readings' noise adds |aT|² − |r|². With many readings and few members this is far
    /// above the members' own spread, which the chance correlations have eaten.
    pub fn held_out_sd(&self, moved: &[f64]) -> f64 {
        let members = self.0.len();
        let count = members as f64;
        let moved = &moved[..members];
        let added = |weights: &Vec<f64>| {
            let weights = &weights[..members];
            let residual = dot(weights, moved);
            let left_out = residual / (dot(weights, weights) - 1.0 / count).max(f64::EPSILON);
            left_out.powi(2) / count - residual.powi(2) / (count - 1.0)
        };
        (dot(moved, moved) / (count - 1.0) + self.0.iter().map(added).sum::<f64>()).sqrt()
    }
}
