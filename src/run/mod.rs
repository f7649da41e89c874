//! A whole experiment: readings from their source, through the filter, to the results.

mod arrivals;
mod exit;
mod files;
mod history;
mod horizon;
mod identity;
mod ledger;
mod observer;
mod recorder;
mod resume;
mod score;
mod session;
mod simulate;
#[cfg(test)]
mod tests;
mod truths;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

pub use exit::Exit;
pub use score::{Score, known, rms};
pub use simulate::simulate;

use crate::error::Result;
use crate::experiment::Experiment;
use crate::filter::{Estimate, Filter, Forecast, Options, Smoothed};
use crate::output::Summary;

/// How [`run`] runs an experiment. By default it writes nothing and makes no forecast.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// The backend, the seed, the threads and the smoothing.
    pub filter: Options,
    /// The folder for the results.
    pub out: Option<PathBuf>,
    /// Whether to go on from the checkpoint in `out`, with the readings that are later than it.
    pub resume: bool,
    /// Whether a new run may replace the results in `out`.
    pub overwrite: bool,
    /// How far to forecast past the last reading: model time such as `"14"`, or with dates `"2 weeks"`.
    pub forecast: Option<String>,
    /// How many joint draws of the parameters, the path and the forecast to write to `paths.nc` in `out`.
    pub draws: Option<usize>,
    /// The time between checkpoints. By default a tenth of the time run so far, from 1 s to 5 minutes.
    pub checkpoint_every: Option<Duration>,
    /// Whether the observer can do without each cycle's `mean` and `sd`, which may then be empty.
    /// A state that is neither written nor scored then stays on the backend. With over 1,000 variables of
    /// subjects, and unless all states are written, only the last cycle has them in any case.
    pub lean: bool,
}

/// What [`run`] tells its observer.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The filter is ready for its first cycle.
    #[non_exhaustive]
    Started {
        /// The filter, at its prior or its checkpoint.
        filter: &'a Filter,
        /// The cycles done before this call, by a run that is being resumed.
        done: u64,
        /// The cycles there will be in all.
        cycles: u64,
    },
    /// Something that the user should know.
    Warning(&'a str),
    /// A cycle is done, and its rows are written.
    #[non_exhaustive]
    Cycle {
        /// The filter after it.
        filter: &'a Filter,
        /// What it found.
        estimate: &'a Estimate,
    },
    /// One cycle's smoothed state is final. They come in order: a lag behind the cycles, or after the last.
    Smoothed(&'a Smoothed),
    /// One time of the forecast is done.
    Forecast(&'a Forecast),
}

/// Runs an experiment on its table or twin, as `unifilter run` does, and returns the summary.
///
/// It prints nothing and handles no signal. If `observer` returns `Break`, the run writes its
/// checkpoint and results and returns with [`Status::Stopped`](crate::Status::Stopped). A run that
/// fails keeps the rows it wrote, and leaves a summary and a report that say why.
pub fn run(
    experiment: &Experiment,
    options: &RunOptions,
    observer: impl FnMut(Event<'_>) -> ControlFlow<()>,
) -> Result<Summary> {
    run_with_exit(experiment, options, &Exit::default(), observer)
}

/// [`run`], for a caller that may end the process rather than wait for a long cycle.
pub fn run_with_exit(
    experiment: &Experiment,
    options: &RunOptions,
    exit: &Exit,
    mut observer: impl FnMut(Event<'_>) -> ControlFlow<()>,
) -> Result<Summary> {
    session::Session::open(experiment, options, exit, &mut observer)?.run()
}
