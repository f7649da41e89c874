//! One analysis of an ensemble's files.

use std::path::PathBuf;

use pyo3::prelude::*;
use unifilter::AnalyseOptions;

use crate::errors::{exception, warn};

/// The members' dimension, the keys to set, whether to overwrite, and the threads.
type Options = (Option<String>, Vec<(String, String)>, bool, usize);

/// Returns the summary as JSON.
#[pyfunction]
pub fn analyse(py: Python<'_>, files: Vec<PathBuf>, table: PathBuf, out: PathBuf, given: Options) -> PyResult<String> {
    let mut options = AnalyseOptions::default();
    (options.member_dim, options.settings, options.overwrite, options.threads) = given;
    let summary = py.detach(|| unifilter::analyse(&files, &table, &out, &options)).map_err(exception)?;
    warn(py, &summary.warnings)?;
    Ok(summary.to_json().to_string())
}
