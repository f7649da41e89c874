//! The checkpoint file.
//!
//! It is little-endian: eight magic bytes, the format as a u32, a row of arrays, and the
//! CRC-32 of all that follows the magic. An array is its length in bytes, as a u64, and its values.
//! The first three hold JSON: the run's ledger, the report, and an [`Outline`] of the other arrays,
//! or `null` before the first cycle.
//!
//! In format 2 the method's named arrays may have any length, and a method may have forms that
//! format 1 lacks. A run that began in format 1 keeps its form, and its outline says so.
//!
//! The file is the same on any number of ranks. Each writes and reads its own parts of the arrays.
//! A buffer passes between the backend and the file a piece at a time.

mod read;
mod write;

pub use read::{Checkpoint, read};
use serde::{Deserialize, Serialize};
pub use write::write;

use crate::filter::{Journal, Problem};
use crate::share::Layout;

pub const MAGIC: &[u8; 8] = b"UNIFCKPT";
const FORMAT: u32 = 2;

const _: () = assert!(cfg!(target_endian = "little"), "checkpoints hold arrays as they lie in memory");

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Numbers {
    F64,
    F32,
    F16,
}

#[derive(Serialize, Deserialize)]
struct Outline {
    cycle: u64,
    time: f64,
    warned: std::collections::BTreeMap<String, u32>,
    #[serde(default)]
    journal: Journal,
    ensemble: Numbers,
    memory: Vec<String>,
    #[serde(default = "is_so_in_format_1")]
    began_in_format_1: bool,
}

fn is_so_in_format_1() -> bool {
    true
}

/// Of the state's mean, and of its sd.
pub fn state_layout(problem: &Problem) -> Layout {
    problem.share.layout(problem.model.declared(), 1)
}
