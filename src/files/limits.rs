//! The largest inputs that are read. docs/tables.md states the same figures.

use crate::ranks::Ranks;

/// A table or an array's file.
pub fn file_bytes(ranks: &Ranks) -> u64 {
    (2 << 30) * ranks.count() as u64
}

/// A NetCDF variable, once it is decompressed.
pub const ARRAY_BYTES: u64 = 2 << 30;
/// The table of `analyse`, which is held whole.
pub const PLAIN_TABLE_BYTES: u64 = 128 << 20;
/// The readings in a file of points. docs/readings.md states this one.
pub const POINTS: usize = 20_000_000;
/// An experiment file.
pub const TEXT_BYTES: u64 = 32 << 20;
/// One row of a text table.
pub const ROW_BYTES: usize = 32 << 20;
pub const COLUMNS: usize = 2_000_000;
/// How far down a file its header is looked for.
pub const HEADER_ROWS: usize = 1000;
/// A workbook once it is unzipped, and each of its sheets as text.
pub const WORKBOOK_BYTES: u64 = 1 << 30;

/// The refusal of `what`, which has `bytes` where `limit` are allowed.
pub fn within(what: &str, bytes: u64, limit: u64) -> Result<(), String> {
    if bytes <= limit {
        return Ok(());
    }
    Err(format!("{what} is larger than the limit of {} MiB", limit >> 20))
}
