//! Estimates a dynamical model's hidden state and its parameters together, online.
//!
//! An [`Experiment`] holds a model, its priors and what is measured. A [`Filter`] takes in one
//! [`Batch`] of readings at a time, and returns an [`Estimate`] for each.
//!
//! ```
//! use unifilter::{Experiment, Filter, Options};
//!
//! let experiment = Experiment::from_toml(
//!     r#"
//!     model = { equations = "dx/dt = -rate * x", dt = 0.1 }
//!     state.x = { mean = 10, sd = 1 }
//!     parameters.rate = { mean = 0.3, sd = 0.3, min = 0 }
//!     observations.channels.gauge = { of = "x", sd = 0.1 }
//!     "#,
//! )?;
//! let mut filter = Filter::new(&experiment, &Options::default())?;
//! let mut rate = f64::NAN;
//! for (time, reading) in [(0.0, 10.0), (1.0, 6.1), (2.0, 3.7), (3.0, 2.2)] {
//!     let batch = filter.batch(time).scalar("gauge", reading).build()?;
//!     rate = filter.assimilate(&batch)?.parameters[0].mean;
//! }
//! assert!((rate - 0.5).abs() < 0.03);
//! # Ok::<(), unifilter::Error>(())
//! ```
//!
//! [`run()`] runs a whole experiment on its table or twin, with the files, checkpoints and forecast
//! of the `unifilter` command. [`Dynamics`] is for a model written in Rust.

mod analyse;
mod analysis;
mod backend;
mod bench;
mod cli;
mod compare;
mod error;
mod experiment;
mod files;
mod filter;
mod geometry;
mod linear;
mod model;
mod names;
mod netcdf;
mod output;
mod progress;
mod ranks;
mod readings;
mod run;
mod share;

pub use analyse::{
    AnalyseOptions, Analysed, AnalysisSummary, Change, Ensemble, Predictions, ReadingTable, Understood, analyse,
};
pub use analysis::innovations::Innovations;
pub use analysis::learned::Learned;
pub use backend::BackendKind;
#[doc(hidden)]
pub use cli::command_line;
pub use error::{Error, Result};
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub use experiment::fuzzing;
pub use experiment::{Draft, Experiment};
pub use filter::{
    ChannelForecast, Derived, Diagnosis, Estimate, Filter, Forecast, Health, Options, ParameterEstimate, Smoothed,
    Smoothing, StateVariable,
};
pub use model::{Dynamics, Step};
pub use output::{ForecastSummary, ParameterSummary, Seconds, Status, Summary, VariableSummary};
pub use progress::Progress;
pub use readings::{Batch, BatchBuilder};
pub use run::{Event, RunOptions, run};

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct LibraryPage;
