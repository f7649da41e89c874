//! `report.html`: one page that needs no network and no script.

use serde::{Deserialize, Serialize};

use crate::filter::{Estimate, Forecast, Particles, Problem};
use crate::observations::Batch;

/// What the page shows of a run so far.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {}

impl Report {
    pub fn new(_problem: &Problem) -> Self {
        Self {}
    }

    /// `truth` is a twin's true state and parameters.
    pub fn record(&mut self, _: &Problem, _: &Batch, _: &Estimate, _truth: Option<(&[f64], &[f64])>) {}

    pub fn record_forecast(&mut self, _: &Problem, _: &Forecast) {}

    pub fn render(&self, _: &Problem, _title: &str, _summary: &serde_json::Value, _: &Particles) -> String {
        String::new()
    }
}

/// The page for the JSON of `compare`.
pub fn comparison(_: &serde_json::Value) -> String {
    String::new()
}
