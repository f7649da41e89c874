//! The arguments and results of the kernels. `reference/` states what each one computes.
//!
//! A buffer is a matrix with a row for each state value and a column for each member. Matrices on
//! the host are row-major. Parameters come as p rows of one value for each column.
//!
//! The first J columns of a buffer are its *members*. Any further ones are *probes*: states run
//! without noise under chosen parameters, whose differences from the first probe tell how the
//! state's mean depends on the parameters.

use super::evidence::Totals;
use super::random::Key;
use super::{Pending, ReadingSet, Vector};
use crate::model::Steps;

/// The readings of one time, and what operators read beside the state and the parameters.
#[derive(Clone, Copy)]
pub struct Observed<'a> {
    pub readings: &'a ReadingSet,
    pub time: f64,
    pub inputs: &'a [f64],
}

/// x ← scale·x + shift + sd·ξ, with one number a row. Column c draws `key.normal(row, c, 0)`.
#[derive(Clone, Copy)]
pub struct Draw<'a> {
    pub first_row: usize,
    /// 0 overwrites, whatever was there.
    pub scale: f64,
    /// Its length is the number of rows changed.
    pub shift: &'a Vector,
    pub sd: Option<&'a Vector>,
    /// Later columns are scaled and shifted, and get no noise.
    pub noisy_columns: usize,
    pub key: Key,
}

/// Runs the model: bounds first, and then for each step the update, the noise and the bounds.
/// The derived variables are set last.
#[derive(Clone, Copy, Debug)]
pub struct Propagate<'a> {
    pub steps: Steps,
    /// How many of them an earlier call has taken.
    pub first_step: u32,
    pub parameters: &'a [f64],
    pub inputs: &'a [f64],
    /// Later columns get no process noise.
    pub noisy_columns: usize,
    /// Step n of column c draws `key.normal(row, c, n)`, and for correlated noise the same of `key.of_knots`.
    pub key: Key,
}

/// The direct filter's likelihood: for each particle, one state is propagated under its
/// parameters and compared with a target. No buffer of particles by rows is made.
#[derive(Clone, Copy)]
pub struct Weigh<'a> {
    pub start: &'a Vector,
    pub target: &'a Vector,
    /// The weight of each variable's squared misses.
    pub precision: &'a [f64],
    pub particles: usize,
    /// Particle k is column k.
    pub run: Propagate<'a>,
}

/// The most reflections in a [`Mix`].
pub const MIRRORS: usize = 3;

/// Rebuilds each row from its members' mean m, their anomalies a and the probes' differences D:
/// column c becomes m + inflation·(reflected a)\[c\] + Σ_q D\[q\]·blend\[q\]\[c\], where a probe has no a.
#[derive(Clone, Copy)]
pub struct Mix<'a> {
    pub members: usize,
    /// One factor a row, or `None` for 1.
    pub inflation: Option<&'a Vector>,
    /// Up to [`MIRRORS`] unit vectors of J numbers, one after another. The anomalies are reflected in each in turn.
    pub mirrors: &'a [f64],
    /// A row for each probe but the first, with a number for each column of the result.
    pub blend: &'a [f64],
    /// Whether the members are then kept within their bounds. A scalar's are clamped, and a field's
    /// folded back as `reference/fold.rs` says, with their mean kept if there are mirrors.
    pub clamp: bool,
}

/// Each row's statistics.
#[derive(Clone)]
pub struct Moments {
    /// The members' mean.
    pub mean: Vector,
    /// Their variance, over J − 1; 0 for one member.
    pub variance: Vector,
    /// Σ_r (Σ_q loadings\[r\]\[q\]·D\[q\])², what the parameters add. `None` without loadings.
    pub explained: Option<Vector>,
}

/// Takes the operators as their tangents at a forecast's mean, and its values as independent.
#[derive(Clone, Copy)]
pub struct Linearise<'a> {
    pub observed: Observed<'a>,
    pub mean: &'a Vector,
    pub variance: &'a Vector,
    /// The p parameters that operators read.
    pub parameters: &'a [f64],
}

pub struct Linearised {
    pub totals: Pending<Totals>,
    /// For each reading, its precision in the state's units, ‖∇g‖²/R; 0 where ∇g is not finite.
    pub sharpness: Vector,
}

/// One step of the reverse SDE, from the sample z and its denoised value û.
#[derive(Clone, Copy, Debug)]
pub struct PseudoStep {
    /// α and β² at the start of the step.
    pub alpha: f64,
    pub beta2: f64,
    /// The factors of z, of û (or of the score, under [`Scheme::Euler`]) and of the noise.
    pub keep: f64,
    pub pull: f64,
    pub noise: f64,
    /// The weight of the likelihood's term.
    pub likelihood: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    /// Exact for the prior, then an implicit step for the likelihood.
    Exact,
    /// An explicit step, with the score cut at ±`clip`.
    Euler { clip: f64 },
}

/// The reverse SDE of the score filter. Operators see the state `centre + z`.
#[derive(Clone, Copy)]
pub struct Diffusion<'a> {
    pub scheme: Scheme,
    pub steps: &'a [PseudoStep],
    /// One number a row.
    pub centre: &'a Vector,
    pub observed: Observed<'a>,
    /// The p parameters that operators read, the same for every column.
    pub parameters: &'a [f64],
    /// Step n of column c draws `key.normal(row, c, n)`.
    pub key: Key,
}

/// Each column of the result is matrix·(column − origin) + shift.
#[derive(Clone, Copy, Debug)]
pub struct Affine<'a> {
    /// Its length is the number of leading rows read.
    pub origin: &'a [f64],
    /// `shift.len()` rows of `origin.len()` numbers.
    pub matrix: &'a [f64],
    /// Its length is the number of leading rows made.
    pub shift: &'a [f64],
}

/// The weighted mean of some rows, and the weighted mean of the products of their anomalies.
#[derive(Clone, Debug, Default)]
pub struct Covariance {
    pub mean: Vec<f64>,
    pub matrix: Vec<f64>,
}
