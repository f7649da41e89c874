//! Chooses a method, and says how large it is before anything is allocated.

use super::engine::{Engine, Started};
use super::problem::Problem;
use crate::error::{Error, Result};

/// The sizes that a method settles on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// J.
    pub members: usize,
    /// K; 0 when every parameter is known.
    pub particles: usize,
    /// The rows and columns of each of its buffers, and how many those are.
    pub rows: usize,
    pub columns: usize,
    pub buffers: usize,
    /// Bytes of large arrays on the host, beyond the few numbers a row that every method has.
    pub host_bytes: u64,
}

pub fn sizes(problem: &Problem) -> Sizes {
    Sizes { members: 2, particles: 0, rows: problem.model.rows(), columns: 2, buffers: 1, host_bytes: 0 }
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    Err(Error::Input(format!("`{}` is not built yet", engine.problem.settings.method.name())))
}
