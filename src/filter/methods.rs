//! Chooses a method, and says how large it is before anything is allocated.

use super::engine::{Engine, Started};
use super::problem::{MethodKind, Problem};
use super::{kalman, paper, united};
use crate::error::Result;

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
    match problem.settings.method {
        MethodKind::United => united::sizes(problem),
        MethodKind::UnitedPaper | MethodKind::Ensf => paper::sizes(problem),
        MethodKind::AugEnkf | MethodKind::Letkf => kalman::sizes(problem),
    }
}

/// The bytes that a method holds of each past cycle to smooth it; `None` if it cannot smooth.
pub fn smoothing_bytes(problem: &Problem) -> Option<u64> {
    (problem.settings.method == MethodKind::United).then(|| united::smoothing_bytes(problem))?
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    match engine.problem.settings.method {
        MethodKind::United => united::start(engine),
        MethodKind::UnitedPaper | MethodKind::Ensf => paper::start(engine),
        MethodKind::AugEnkf | MethodKind::Letkf => kalman::start(engine),
    }
}
