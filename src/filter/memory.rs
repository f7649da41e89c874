//! What a run needs of the machine's memory, known before anything large is allocated.

use super::Options;
use super::archive::PIECE;
use super::methods::{Sizes, sizes, smoothing_bytes};
use super::problem::{MethodKind, Problem};
use crate::backend::cpu::forecast_bytes;
use crate::backend::{BackendKind, Precision, scratch_bytes};
use crate::error::{Error, Result};
use crate::ranks::Ranks;
use crate::ranks::room::{Room, amount, threads_of};

/// For each state value: the prior, this cycle's estimate and the last, a reading, a twin's truth,
/// and a method's working arrays.
const BYTES_A_ROW: f64 = 208.0;

/// For each state value and buffer: the moments of its members.
const BYTES_A_BUFFER_ROW: f64 = 16.0;

/// For each particle and parameter: its value, and the copies made in resampling.
const BYTES_A_PARTICLE: f64 = 32.0;

/// For each value of the piece of a buffer that a checkpoint holds: as it is stored, and as it is written.
const BYTES_A_PIECE_VALUE: f64 = 16.0;

/// For each state value of a cycle that is held for smoothing: its mean, its sd and a twin's truth.
const BYTES_A_HELD_ROW: u64 = 24;

/// The bytes that a run needs of this machine at its peak.
/// A GPU's buffers count too, since they may share the host's memory.
pub fn needed(problem: &Problem, backend: BackendKind) -> u64 {
    let sizes = sizes(problem);
    let sizes = Sizes { rows: (sizes.rows as f64 * own_part(problem)) as usize, ..sizes };
    let value = match backend {
        BackendKind::Reference => 8.0,
        _ if problem.settings.precision == Precision::F16 && problem.model.has_fields() => 2.0,
        _ => 4.0,
    };
    // A model given as code is stepped on the host, in f64, and transposed on the way.
    let copies = value * sizes.buffers as f64 + if problem.code.is_some() { 16.0 } else { 0.0 };
    let particles = BYTES_A_PARTICLE * sizes.particles as f64 * (problem.parameters.len() + 1) as f64;
    let scratch = scratch_bytes(backend, (4.0 * sizes.rows as f64 * sizes.columns as f64) as u64);
    // A whole grid is stepped in an f32 copy of the ensemble.
    let forecast = match problem.model.is_line() {
        true => 0.0,
        false => {
            let copy = 4.0 * sizes.rows as f64 * sizes.columns as f64;
            copy + forecast_bytes(&problem.share.cut(&problem.model), sizes.columns) as f64
        }
    };
    let checkpoint = BYTES_A_PIECE_VALUE * (sizes.rows as f64 * sizes.columns as f64).min(PIECE as f64);
    let others = forecast + particles + checkpoint + sizes.host_bytes as f64 + scratch as f64;
    let a_row = sizes.columns as f64 * copies + BYTES_A_ROW + BYTES_A_BUFFER_ROW * sizes.buffers as f64;
    (sizes.rows as f64 * a_row + others) as u64 * neighbours(problem)
}

/// The part of the state that this process has.
fn own_part(problem: &Problem) -> f64 {
    problem.rows() as f64 / problem.model.rows() as f64
}

/// The ranks that draw on this machine's memory.
fn neighbours(problem: &Problem) -> u64 {
    problem.share.ranks.node().ranks as u64
}

/// Refuses a run that cannot fit.
pub fn check(problem: &Problem, options: &Options) -> Result<()> {
    let needed = needed(problem, options.backend);
    let Some(room) = room(problem, options).shortage(needed) else { return Ok(()) };
    let halve = problem.model.has_fields() && problem.settings.precision == Precision::F32;
    Err(Error::Input(format!(
        "`{}` with {} members of {} values needs about {} of memory, and {room}; lower `filter.members`, `filter.particles` or the state's size{}",
        problem.settings.method.name(),
        sizes(problem).members,
        problem.model.rows(),
        amount(needed),
        if halve { ", or set `filter.precision = \"f16\"`" } else { "" }
    )))
}

/// Refuses a state that cannot fit with any settings, before its prior is built.
pub fn check_rows(rows: usize, ranks: &Ranks) -> Result<(), String> {
    let needed = ((rows / ranks.count() * ranks.node().ranks) as f64 * BYTES_A_ROW) as u64;
    // A small state leaves the verdict to `check`, which knows more.
    match (needed > 256 << 20).then(|| Room::now(0, ranks).shortage(needed)).flatten() {
        Some(room) => Err(format!(
            "a state of {rows} values needs at least {} of memory, and {room}; lower its size",
            amount(needed)
        )),
        None => Ok(()),
    }
}

/// The caller's thread is one of those that work.
fn room(problem: &Problem, options: &Options) -> Room {
    Room::now(threads_of(options.threads) - 1, &problem.share.ranks)
}

/// The most past cycles that a filter has room to hold for smoothing. A method that cannot smooth is refused.
pub fn longest_lag(problem: &Problem, options: &Options) -> Result<u64> {
    let room = room(problem, options).bytes.unwrap_or(u64::MAX).saturating_sub(needed(problem, options.backend));
    Ok(room / held_cycle_bytes(problem)?)
}

/// A checkpoint copies what the method holds.
fn held_cycle_bytes(problem: &Problem) -> Result<u64> {
    let own = smoothing_bytes(problem).ok_or_else(|| {
        let advice = match problem.settings.method {
            MethodKind::United => " this model with these settings; run without `--smooth`",
            _ => "; use the default method, `united`, or run without `--smooth`",
        };
        Error::Input(format!("`{}` cannot smooth{advice}", problem.settings.method.name()))
    })?;
    Ok((((2 * own) as f64 * own_part(problem)) as u64 + BYTES_A_HELD_ROW * problem.rows() as u64) * neighbours(problem))
}

/// Refuses to smooth a run of so many `cycles` if those that it would hold cannot fit.
pub fn check_smoothing(problem: &Problem, options: &Options, cycles: u64) -> Result<()> {
    let Some(smoothing) = options.smooth else { return Ok(()) };
    check(problem, options)?;
    let longest = longest_lag(problem, options)?;
    let held = smoothing.lag().min(cycles.saturating_sub(1));
    if held > longest { Err(too_long_a_lag(problem, held, longest)) } else { Ok(()) }
}

/// The refusal to hold so many past cycles, where there is room for the `longest` lag.
pub fn too_long_a_lag(problem: &Problem, held: u64, longest: u64) -> Error {
    let each = held_cycle_bytes(problem).unwrap_or(0);
    // The free memory changes from moment to moment, so the advice leaves a margin.
    let fits = longest / 4 * 3;
    Error::Input(format!(
        "smoothing over {held} cycles needs about {} more memory, and only {} is left; use a lag that fits, such as `--smooth {fits}`",
        amount(held.saturating_mul(each)),
        amount(longest * each)
    ))
}
