//! A twin's true states at the cycles that are still to be smoothed.

use std::collections::VecDeque;

use crate::experiment::Arrival;

#[derive(Default)]
pub struct Truths(VecDeque<(f64, Vec<f64>)>);

impl Truths {
    /// Adds the arrival's truth, if it has one, and keeps the latest `most`.
    pub fn hold(&mut self, arrival: &Arrival, most: usize) {
        if let Some(truth) = arrival.truth.as_ref().filter(|_| most > 0) {
            self.0.push_back((arrival.batch.time, truth.state.clone()));
        }
        self.0.drain(..self.0.len().saturating_sub(most));
    }

    pub fn at(&self, time: f64) -> Option<&[f64]> {
        let position = self.0.binary_search_by(|(held, _)| held.total_cmp(&time)).ok()?;
        Some(&self.0[position].1)
    }
}
