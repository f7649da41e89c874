//! Results: the summary, tables, the checkpoint and the report.

pub mod checkpoint;
pub mod folder;
pub mod paths;
pub mod report;
pub mod state;
pub mod stream;
mod summary;
pub mod tables;

pub use summary::{ForecastSummary, ParameterSummary, Seconds, Status, Summary, VariableSummary};
