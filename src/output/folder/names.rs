//! The names of the files that the commands write, and how each begins.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::output::{checkpoint, tables};

pub const CHECKPOINT: &str = "checkpoint.bin";
pub const PREVIOUS_CHECKPOINT: &str = "checkpoint.previous.bin";
pub const SUMMARY: &str = "summary.json";
pub const EXPERIMENT: &str = "experiment.toml";
/// A run's copy of its experiment, where [`EXPERIMENT`] may not be replaced.
pub const OTHER_EXPERIMENT: &str = "experiment.resolved.toml";
/// With the table's extension, the copy of a table that was on no disk.
pub const HELD_TABLE: &str = "experiment.table.";
pub const STATE: &str = "state.csv";
pub const NETCDF: &str = "state.nc";
pub const PARAMETERS: &str = "parameters.csv";
pub const FORECAST: &str = "forecast.csv";
pub const READINGS_FORECAST: &str = "forecast-readings.csv";
pub const SMOOTHED: &str = "smoothed.csv";
pub const POSTERIOR: &str = "posterior.csv";
pub const PATHS: &str = "paths.nc";
pub const REPORT: &str = "report.html";
pub const READINGS: &str = "readings.csv";
pub const COMPARISON: &str = "comparison.json";
pub const OBSERVATIONS: &str = "observations.csv";
pub const TRUTH: &str = "truth.csv";
pub const TRUE_PARAMETERS: &str = "true-parameters.csv";

/// How a run's copy of its experiment starts, which tells it from one that the user wrote.
pub const RESOLVED_MARK: &str = "# Resolved by unifilter";

/// What writes to a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Command {
    Run,
    Analyse,
    Simulate,
    Compare,
}

impl Command {
    pub(super) const ALL: [Self; 4] = [Self::Run, Self::Analyse, Self::Simulate, Self::Compare];

    /// The file that says a result is whole. It is written last and removed first.
    pub(super) fn seal(self) -> &'static str {
        match self {
            Self::Run | Self::Analyse => SUMMARY,
            Self::Simulate => EXPERIMENT,
            Self::Compare => COMPARISON,
        }
    }

    /// Empty for a file that may begin in any way.
    fn start_of(self, name: &Path) -> &'static [u8] {
        let text = match (self, name.to_str().unwrap_or_default()) {
            (Self::Run, CHECKPOINT | PREVIOUS_CHECKPOINT) => return checkpoint::MAGIC,
            (Self::Run, EXPERIMENT | OTHER_EXPERIMENT) => RESOLVED_MARK,
            (Self::Run, STATE | SMOOTHED) => tables::STATE_HEADER,
            (Self::Run, NETCDF | PATHS) => "CDF",
            (Self::Run, PARAMETERS) => tables::PARAMETERS_HEADER,
            (Self::Run, FORECAST) => tables::FORECAST_HEADER,
            (Self::Run, READINGS_FORECAST) => tables::READINGS_FORECAST_HEADER,
            (Self::Simulate, TRUTH) => tables::TRUTH_HEADER,
            (Self::Simulate, TRUE_PARAMETERS) => tables::TRUE_PARAMETERS_HEADER,
            (_, REPORT) => "<!doctype html>",
            _ => "",
        };
        text.as_bytes()
    }

    /// Whether the file is there and begins as this command's would. A kill may have cut it short.
    pub(super) fn may_have_written(self, folder: &Path, name: &Path) -> bool {
        let (path, expected) = (folder.join(name), self.start_of(name));
        let mut found = Vec::new();
        let mut read = || File::open(&path)?.take(expected.len() as u64).read_to_end(&mut found);
        path.is_file() && read().is_ok() && expected.starts_with(&found)
    }
}
