//! Estimates a dynamical model's hidden state and its parameters together, online.

#![allow(dead_code, unused_imports)]

mod backend;
mod cli;
mod compare;
mod error;
mod experiment;
mod filter;
mod model;
mod observations;
mod output;
mod run;

pub use backend::BackendKind;
#[doc(hidden)]
pub use cli::command_line;
pub use error::{Error, Result};
pub use experiment::{Draft, Experiment};
pub use filter::{Estimate, Filter, Forecast, Health, Options, ParameterEstimate, StateVariable};
pub use model::{Dynamics, Step};
pub use observations::{Batch, BatchBuilder};
pub use output::{ForecastSummary, ParameterSummary, Seconds, Status, Summary, VariableSummary};
pub use run::{Event, RunOptions, run};
