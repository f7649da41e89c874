//! What one analysis hands on to the next. It is a stored format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::passes::Passes;

pub const FORMAT: u32 = 1;

/// What a series of analyses has learned: its inflation and its half-widths. The default is that of a first analysis.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Learned {
    pub(crate) format: u32,
    /// Each variable's t, as `Inflation` has it.
    pub(crate) inflation: BTreeMap<String, f64>,
    /// For each log₂ C of `Localization` that was tried, the share by which its error was above the least.
    pub(crate) widths: BTreeMap<i32, f64>,
    /// Only after a pass of an iterative smoother.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) passes: Option<Passes>,
}

impl Default for Learned {
    fn default() -> Self {
        Self { format: FORMAT, inflation: BTreeMap::new(), widths: BTreeMap::new(), passes: None }
    }
}
