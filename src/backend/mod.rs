//! Where the ensemble lives and the heavy arithmetic runs: one trait of kernels, three backends.

pub mod blocks;
pub mod bridge;
mod choice;
pub mod cpu;
pub mod evidence;
pub mod formula;
#[cfg(feature = "gpu")]
pub mod gpu;
pub mod kernels;
pub mod lattice;
pub mod legs;
pub mod random;
mod readings;
mod reference;
pub mod replay;
pub mod solver;
mod split;
mod stored;
pub mod sweep;
pub mod tally;
#[cfg(test)]
pub mod tests;
pub mod traffic;
mod vector;

use std::ops::Range;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::model::Model;
use crate::ranks::ExactSum;
use crate::share::Share;
#[cfg(feature = "gpu")]
pub use choice::GPU_ELEMENTS;
pub use choice::{Chosen, choose, open, scratch_bytes};
pub use cpu::workers::Workers;
use formula::{Map, Mapped};
use kernels::{Affine, Covariance, Diffusion, Draw, Linearise, Linearised, Mix, Moments, Observed, Propagate, Weigh};
pub use readings::{Layout, ReadingSet, Renewal};
pub use reference::{flow, leaves, leaves_at};
use replay::{Lanes, Replay};
pub use stored::Stored;
use sweep::{Lags, Stage, Sweep, Swept};
use tally::Innovations;
use traffic::Traffic;
pub use vector::{Pending, Vector};

/// Which backend does the heavy work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum BackendKind {
    /// A hardware GPU when the problem is large enough to gain, else the CPU.
    #[default]
    Auto,
    /// WGSL shaders, on a software adapter if there is no other.
    Gpu,
    /// SIMD and threads, in f32.
    Cpu,
    /// Plain f64 loops: slow, and the most precise.
    Reference,
}

/// How members are stored. Arithmetic is f32 either way, and the reference ignores it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Precision {
    #[default]
    F32,
    /// Half-precision offsets from an f32 mean.
    F16,
}

/// What a backend is opened for.
#[derive(Clone)]
pub struct Request {
    pub kind: BackendKind,
    pub model: Arc<Model>,
    /// The slabs of the model whose rows the backend's buffers and vectors have.
    pub share: Share,
    /// Which of the machine's GPUs it takes, counted round and round.
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    pub device: usize,
    /// How many values a device could work on at once, by which `Auto` chooses.
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    pub elements: usize,
    /// 0 for every core.
    pub threads: usize,
}

impl Request {
    /// For all of a model, on every core.
    pub fn new(kind: BackendKind, model: Arc<Model>) -> Self {
        Self { kind, share: Share::whole(&model), device: 0, elements: model.rows(), model, threads: 0 }
    }
}

/// What an open backend says of itself.
#[derive(Clone, Debug)]
pub struct Info {
    /// Never `Auto`.
    pub kind: BackendKind,
    pub device: String,
    /// Whether the shaders run on a software adapter.
    pub software: bool,
}

/// A matrix on a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffer {
    pub id: usize,
    pub rows: usize,
    pub columns: usize,
}

/// The kernels. Each is specified by its twin of the same file name in `reference/`.
///
/// A buffer has the model's rows. In a model without fields it may have more after them, which
/// only `read`, `write`, `draw` and the last four kernels touch. In one with fields it may hold several
/// states, which `mix`, `moments` and `sweep` take as those of `Model::stacked`. Values that are not finite
/// spread to a kernel's results, so that the host sees an overflow; they never stall one.
///
/// A kernel that returns nothing, vectors or [`Pending`] results only queues its work on a device.
/// One that returns plain numbers blocks, as `finish` does.
pub trait Backend: Send {
    fn info(&self) -> Info;
    fn traffic(&self) -> Traffic {
        Traffic::default()
    }
    /// Its threads on the host, which the filter may use too.
    fn workers(&self) -> &Workers {
        Workers::alone()
    }

    /// A matrix of zeros, which lives as long as the backend.
    fn allocate(&mut self, rows: usize, columns: usize, precision: Precision) -> Result<Buffer>;
    /// Overwrites whole rows from `first_row` on.
    fn write(&mut self, x: Buffer, first_row: usize, values: &[f64]) -> Result<()>;
    fn read(&mut self, x: Buffer, rows: Range<usize>) -> Result<Vec<f64>>;
    /// The exact contents, for a checkpoint or another rank.
    fn export(&mut self, x: Buffer, rows: Range<usize>) -> Result<Stored>;
    /// Takes what any backend exported, unchanged to the bit if it is of this buffer's kind.
    fn import(&mut self, x: Buffer, first_row: usize, stored: &Stored) -> Result<()>;
    /// To the bit, between two buffers of one shape and precision.
    fn copy(&mut self, from: Buffer, to: Buffer) -> Result<()>;
    /// Overwrites rows from `first_row` on with some rows of another buffer of as many columns.
    fn copy_rows(&mut self, from: Buffer, rows: Range<usize>, to: Buffer, first_row: usize) -> Result<()>;
    /// The weighted sum of other buffers of the same shape and precision. The weights sum to 1.
    fn combine(&mut self, to: Buffer, terms: &[(f64, Buffer)]) -> Result<()>;

    /// The values at `picks`, or all of them.
    fn download(&mut self, vector: &Vector, picks: Option<&[usize]>) -> Result<Pending<Vec<f64>>>;
    /// Blocks until the queued work is done, and fills in every pending result.
    fn finish(&mut self) -> Result<()>;

    fn map(&mut self, map: &Map) -> Result<Mapped>;
    fn draw(&mut self, x: Buffer, draw: &Draw) -> Result<()>;
    fn propagate(&mut self, x: Buffer, run: &Propagate) -> Result<()>;
    /// Each particle's weighted sum of squared misses.
    fn weigh(&mut self, weigh: &Weigh) -> Result<Vec<f64>>;
    /// `to` may be `from`, or have another number of columns (at least J).
    fn mix(&mut self, from: Buffer, to: Buffer, mix: &Mix) -> Result<()>;
    /// `loadings` has rows of one number for each probe but the first.
    fn moments(&mut self, x: Buffer, members: usize, loadings: &[f64]) -> Result<Moments>;

    fn linearise(&mut self, given: &Linearise) -> Result<Linearised>;
    /// The J×M score: `denoised` gets each sample's softmax mean of its batch of members.
    /// Sample j's batch is the M members from M·⌊j/M⌋ on, wrapping round.
    fn score(&mut self, u: Buffer, z: Buffer, denoised: Buffer, batch: usize, alpha: f64, beta2: f64) -> Result<()>;
    /// Takes pseudo-step number `step` on `z`.
    fn reverse_step(&mut self, z: Buffer, denoised: Buffer, diffusion: &Diffusion, step: usize) -> Result<()>;
    /// Every pseudo-step in one pass, with û = u. No operator may read two state values.
    fn paired(&mut self, u: Buffer, z: Buffer, diffusion: &Diffusion) -> Result<()>;

    /// The local score analysis, in place.
    fn sweep(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept>;
    /// A stage of it, or else all, without the evidence: it fills in the innovations of the readings
    /// that it takes, and returns their part of the Gram matrix.
    fn sweep_stage(
        &mut self,
        x: Buffer,
        sweep: &Sweep,
        stage: Option<&Stage>,
        innovations: &mut Innovations,
    ) -> Result<Vec<ExactSum>>;
    /// For each distance from 1 on, the mean squared correlation of members that far apart along an axis.
    fn lags(&mut self, x: Buffer, lags: &Lags) -> Result<Pending<Vec<f64>>>;

    /// Without fields: puts each reading's predicted values in a row, from `first_row` on.
    /// The parameters are the p rows after the state's.
    fn observe(&mut self, x: Buffer, observed: &Observed, first_row: usize) -> Result<()>;
    /// Of the first `rows` rows. The weights sum to 1, and a column of weight 0 is not read.
    fn covariance(&mut self, x: Buffer, rows: usize, weights: &[f64]) -> Result<Covariance>;
    /// Column c of `to` is the map of column `parents[c]` of `from`, another buffer.
    fn affine(&mut self, from: Buffer, to: Buffer, parents: &[u32], map: &Affine) -> Result<()>;
    /// The squared length of each column's map.
    fn distances(&mut self, x: Buffer, map: &Affine) -> Result<Vec<f64>>;

    /// Takes many small filters through some calls, in f64 and on the host. It uses no buffer.
    fn replay(&mut self, lanes: &mut Lanes, replay: &Replay) -> Result<()>;
}

impl dyn Backend + '_ {
    /// Blocks only if the result is not in yet, and then brings in all the others too.
    pub fn wait<T: Clone>(&mut self, pending: Pending<T>) -> Result<T> {
        if !pending.is_ready() {
            self.finish()?;
        }
        pending.take().ok_or_else(|| Error::Device("the device lost a result; use `--backend cpu`".into()))
    }

    /// As `wait`, for the sums of a formula.
    pub fn wait_for_sums(&mut self, sums: Pending<Vec<ExactSum>>) -> Result<Vec<f64>> {
        Ok(ExactSum::values(&self.wait(sums)?))
    }

    /// Downloads a whole vector, and waits for it.
    pub fn fetch(&mut self, vector: &Vector) -> Result<Vec<f64>> {
        let pending = self.download(vector, None)?;
        self.wait(pending)
    }
}

/// For a backend that wraps another: the methods that go to `self.inner` as they are.
macro_rules! pass_on {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&mut self, $($argument: $type),*) -> $crate::error::Result<$result> {
            self.inner.$name($($argument),*)
        }
    )*};
}
pub(crate) use pass_on;
