//! Results: the summary, tables, the checkpoint and the report.

pub mod report;
