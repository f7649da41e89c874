//! Runs an experiment from its first reading to its last.

mod score;

pub use score::{Score, rms};
