//! Results: the summary, tables, the checkpoint and the report.

pub mod checkpoint;
pub mod classic;
pub mod extent;
pub mod folder;
pub mod hdf5;
pub mod netcdf;
pub mod paths;
pub mod ranges;
pub mod report;
pub mod stream;
mod summary;
pub mod tables;

pub use summary::{ForecastSummary, ParameterSummary, Seconds, Status, Summary, VariableSummary};
