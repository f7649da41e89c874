//! Readings at points, in the formats of other assimilation systems and of archives.

use std::path::Path;
use std::sync::Arc;

use super::in_file;
use crate::error::Result;

/// The readings of one file. Each vector but `names` and `notices` has an entry for each reading.
#[derive(Debug, Default)]
pub struct Points {
    /// "IODA", "obs_seq" or "CF points".
    pub format: &'static str,
    /// The distinct quantities, as the file names them.
    pub names: Vec<String>,
    /// Each reading's, as an index into `names`.
    pub name: Vec<usize>,
    /// NaN if it is missing.
    pub value: Vec<f64>,
    /// NaN if the file gives none.
    pub sd: Vec<f64>,
    /// Those that the file has, of `latitude` and `longitude` (degrees), `depth` and `height` (m), `pressure` (hPa),
    /// `level` (from 0), `time` (seconds since 1970 UTC) and `x` (DART's `loc1d`). NaN where a reading lacks it.
    pub coordinates: Vec<(&'static str, Vec<f64>)>,
    /// Whether the file's own quality flag rejects it.
    pub flagged: Vec<bool>,
    /// The members' prior predictions, if the file has them.
    pub predicted: Option<Predicted>,
    pub notices: Vec<String>,
}

/// Each member's own prediction of each reading.
#[derive(Debug, Default)]
pub struct Predicted {
    pub members: usize,
    /// Of shape (readings, members), members fastest. NaN where there is none.
    pub values: Vec<f64>,
}

/// `None` if the source is in none of the formats, and so is a table. With its `contents`, the path only names it.
pub fn read_points(_path: &Path, _contents: Option<Arc<[u8]>>) -> Result<Option<Points>> {
    Ok(None)
}

/// A matrix of shape (readings, members), from .npy, NetCDF or a table.
pub fn read_predicted(path: &Path, _readings: usize, _members: usize) -> Result<Predicted> {
    in_file(path, Err("predictions are not read yet".into()))
}

/// The CF standard names that a quantity's name stands for, the likeliest first.
pub fn standard_names(_name: &str) -> Vec<&'static str> {
    Vec::new()
}
