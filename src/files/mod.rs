//! Files as bytes and arrays, the limits on their sizes, and errors that name them.

pub mod array;
pub mod coding;
pub mod data;
pub mod extent;
pub mod limits;
pub mod npy;
pub mod source;

use std::io;
use std::path::Path;

use crate::error::{Error, Result};

/// Puts the file's name before a reader's refusal.
pub fn in_file<T>(path: &Path, result: Result<T, String>) -> Result<T> {
    result.map_err(|why| {
        let joint = if why.starts_with("line ") || why.starts_with("sheet ") { "," } else { ":" };
        Error::Input(format!("{}{joint} {why}", path.display()))
    })
}

/// Turns what the operating system said of `path` into an error that names it.
pub fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Write { path: path.into(), cause }
}
