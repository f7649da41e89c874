//! The library's error type.

use std::path::PathBuf;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an experiment could not be read or run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An experiment, table or setting is wrong. The text names the place and the fix.
    #[error("{0}")]
    Input(String),
    /// The filter's numbers stopped being finite.
    #[error("the filter diverged in cycle {cycle}, at time {time}: {cause}")]
    #[non_exhaustive]
    Diverged {
        /// The failed cycle, counted from 1.
        cycle: u64,
        /// Its time, as the results print it.
        time: String,
        /// The likely cause, and what to try.
        cause: String,
    },
    /// The compute device is missing, lost or out of memory.
    #[error("{0}")]
    Device(String),
    /// A model supplied as code reported a failure.
    #[error("the model failed: {0}")]
    Model(Box<dyn std::error::Error + Send + Sync>),
    /// An analysis was asked to stop.
    #[error("the analysis was stopped")]
    Interrupted,
    /// Results could not be written.
    #[error("cannot write {}: {cause}", path.display())]
    #[non_exhaustive]
    Write {
        /// The file or folder.
        path: PathBuf,
        /// What the operating system said.
        cause: std::io::Error,
    },
}

impl Error {
    /// 2 for bad input, 1 for a run that failed.
    pub(crate) fn exit_status(&self) -> u8 {
        if matches!(self, Self::Input(_)) { 2 } else { 1 }
    }
}

/// " Did you mean `x`?" for the known name nearest to `name`, or nothing when none is near.
pub(crate) fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let wanted = name.to_lowercase();
    let near_enough = 1 + wanted.chars().count() / 3;
    known
        .into_iter()
        .map(|k| (strsim::damerau_levenshtein(&wanted, &k.to_lowercase()), k))
        .min_by_key(|&(distance, _)| distance)
        .filter(|&(distance, _)| distance <= near_enough)
        .map(|(_, k)| format!(" Did you mean `{k}`?"))
        .unwrap_or_default()
}
