//! `summary.json` of an analysis.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::analysis::Totals;
use crate::analysis::innovations::Innovations;
use crate::analysis::learned::Learned;

/// What one analysis did. `docs/analyse.md` describes its JSON.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AnalysisSummary {
    /// The version of this layout.
    pub format: u32,
    /// The model whose layout the files were found to have.
    pub layout: Option<&'static str>,
    /// The ensemble's size.
    pub members: usize,
    /// The table's rows of readings.
    pub readings: usize,
    /// How many of them were used.
    pub used: usize,
    /// How many were left out, for each reason.
    pub left_out: BTreeMap<&'static str, usize>,
    /// How many of the used ones went through the serial sweep. The others went through the ensemble transform.
    pub swept: usize,
    /// The taper's half-width, as the median over a sample of cells; `None` if there is no taper.
    pub localization: Option<f64>,
    /// The least and the greatest in that sample.
    pub localization_range: [Option<f64>; 2],
    /// Whether distances are on the sphere, in km.
    pub sphere: bool,
    /// The vertical half-width, in levels.
    pub vertical_localization: Option<f64>,
    /// Each field that differs among the members.
    pub variables: BTreeMap<String, Change>,
    /// Each parameter that does.
    pub parameters: BTreeMap<String, Change>,
    /// The variables that are not updated, by the layout or by the keys, or since they cannot be placed.
    pub not_updated: Vec<String>,
    /// Each variable or expression that is read.
    pub innovations: BTreeMap<String, Innovations>,
    /// What the next analysis of a series goes on from.
    pub learned: Learned,
    /// The members' files, within the output folder. An ensemble in memory is `ensemble.nc`, written or not.
    pub files: Vec<String>,
    /// What the user should know.
    pub warnings: Vec<String>,
    /// `cpu`, `gpu` or `reference`.
    pub backend: String,
    /// The adapter or the instruction set.
    pub device: String,
    /// The processes that shared the work.
    pub ranks: usize,
    /// The time taken.
    pub seconds: f64,
}

/// A variable before and after. For a field, means are over its cells, and the rest are root mean squares.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// The cells that are not masked.
    pub cells: u64,
    /// The members' mean before.
    pub prior_mean: f64,
    /// Their sd before, with the inflation.
    pub prior_sd: f64,
    /// Their mean after.
    pub mean: f64,
    /// Their sd after.
    pub sd: f64,
    /// How far the mean moved.
    pub increment: f64,
    /// The factor on the anomalies before, set or learned.
    pub inflation: f64,
    /// The least value that the update could give, if it has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    /// The greatest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
}

impl AnalysisSummary {
    /// The summary as `summary.json` has it.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self)
    }
}

impl Change {
    pub(super) fn of(totals: &Totals, inflation: f64, bounds: [f64; 2]) -> Self {
        let [min, max] = bounds.map(|bound| Some(bound).filter(|bound| bound.is_finite()));
        let [prior_mean, prior_variance, mean, variance, squared_increment] = totals.means();
        let [prior_sd, sd, increment] = [prior_variance, variance, squared_increment].map(f64::sqrt);
        Self { cells: totals.cells, prior_mean, prior_sd, mean, sd, increment, inflation, min, max }
    }
}
