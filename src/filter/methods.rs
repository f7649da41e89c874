//! Chooses a method, and says how large it is before anything is allocated.

use super::engine::{Engine, Started};
use super::problem::{MethodKind, Problem};
use super::{kalman, paper, united};
use crate::backend::sweep;
use crate::error::Result;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::model::AXES;

/// With fewer tiles than this, a sweep along one axis leaves most of a GPU idle.
const FEWEST_TILES: usize = 128;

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

/// How many values a device could work on at once: the ensemble's, or none if a cycle's work is
/// mostly serial or on the host.
pub fn parallel_values(problem: &Problem) -> usize {
    let Problem { model, settings, .. } = problem;
    let is_parallel = match settings.method {
        _ if problem.code.is_some() => false,
        MethodKind::AugEnkf | MethodKind::Letkf => false,
        // On several axes, even one tile's readings move enough rows at once.
        MethodKind::United if model.axes.len() > 1 => true,
        MethodKind::United if model.has_fields() => {
            // A taper that is learned is taken to be narrow.
            let widths =
                settings.localization.map_or(HalfWidths([0.0; AXES]), |distance| HalfWidths::of(&model.axes, distance));
            sweep::tiles(model, widths.reach(model.grid())).pieces() >= FEWEST_TILES
        }
        MethodKind::United => !united::is_nested(problem),
        MethodKind::UnitedPaper | MethodKind::Ensf => true,
    };
    let sizes = sizes(problem);
    if is_parallel { sizes.rows * sizes.columns } else { 0 }
}

/// Whether a run starts with steps under error control.
pub fn controls_error(problem: &Problem) -> bool {
    problem.model.is_always_solved()
        || (problem.settings.method == MethodKind::United && united::controls_error(problem))
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    match engine.problem.settings.method {
        MethodKind::United => united::start(engine),
        MethodKind::UnitedPaper | MethodKind::Ensf => paper::start(engine),
        MethodKind::AugEnkf | MethodKind::Letkf => kalman::start(engine),
    }
}
