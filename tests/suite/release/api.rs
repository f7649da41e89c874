//! The Rust interface. Most of this is checked by the compiler.

use std::fmt::Debug;
use std::ops::{ControlFlow, Range};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use unifilter::{
    BackendKind, Batch, BatchBuilder, Draft, Dynamics, Error, Estimate, Event, Experiment, Filter, Forecast,
    ForecastSummary, Health, Options, ParameterEstimate, ParameterSummary, Result, RunOptions, Seconds, StateVariable,
    Status, Step, Summary, VariableSummary,
};

use crate::common::DECAY;

macro_rules! fields {
    ($owner:ty { $($field:ident: $kind:ty),* $(,)? }) => { $(const _: fn(&$owner) -> &$kind = |owner| &owner.$field;)* };
}

macro_rules! functions {
    ($($function:path: $signature:ty;)*) => { $(const _: $signature = $function;)* };
}

macro_rules! traits {
    ($($kind:ty: [$($bound:path),*];)*) => {
        $(const _: () = {
            const fn has<T: $($bound +)*>() {}
            has::<$kind>()
        };)*
    };
}

fields!(Options { backend: BackendKind, seed: u64, threads: usize });
fields!(RunOptions {
    filter: Options,
    out: Option<PathBuf>,
    resume: bool,
    overwrite: bool,
    forecast: Option<String>,
    checkpoint_every: Option<Duration>,
});
fields!(Estimate {
    cycle: u64,
    time: f64,
    mean: Vec<f64>,
    sd: Vec<f64>,
    parameters: Vec<ParameterEstimate>,
    readings: usize,
    log_likelihood: f64,
    health: Health,
    warnings: Vec<String>,
});
fields!(ParameterEstimate { name: String, mean: f64, sd: f64, q05: f64, q95: f64 });
fields!(Health {
    innovation: Option<f64>,
    effective_share: Option<f64>,
    inflation: Option<f64>,
    localization: Option<f64>,
});
fields!(Forecast { time: f64, mean: Vec<f64>, sd: Vec<f64>, q05: Vec<f64>, q95: Vec<f64> });
fields!(StateVariable { name: String, range: Range<usize>, is_field: bool });
fields!(Summary {
    format: u32,
    title: String,
    status: Status,
    error: Option<String>,
    method: String,
    backend: String,
    device: String,
    software_adapter: bool,
    seed: u64,
    members: usize,
    particles: usize,
    cycles: u64,
    observations: u64,
    time: Option<String>,
    parameters: Vec<(String, ParameterSummary)>,
    state: Vec<(String, VariableSummary)>,
    state_rmse: Option<f64>,
    state_spread: Option<f64>,
    log_likelihood: f64,
    forecast: Option<ForecastSummary>,
    seconds: Seconds,
    bytes_read_back: u64,
    warnings: Vec<String>,
});
fields!(ParameterSummary { mean: f64, sd: f64, q05: f64, q95: f64, rmse: Option<f64> });
fields!(VariableSummary { size: usize, mean: f64, sd: f64 });
fields!(ForecastSummary { time: String, state: Vec<(String, VariableSummary)> });
fields!(Seconds { setup: f64, filter: f64 });

functions! {
    Experiment::load: fn(PathBuf) -> Result<Experiment>;
    Experiment::from_toml: fn(&str) -> Result<Experiment>;
    Experiment::with_dynamics: fn(&str, Arc<dyn Dynamics>) -> Result<Experiment>;
    Experiment::set: fn(&mut Experiment, &str, &str) -> Result<()>;
    Experiment::set_table: fn(&mut Experiment, &str, Vec<u8>) -> Result<()>;
    Experiment::title: fn(&Experiment) -> &str;
    Experiment::notices: fn(&Experiment) -> &[String];
    Experiment::is_twin: fn(&Experiment) -> bool;
    Experiment::to_toml: fn(&Experiment) -> String;
    Experiment::variables: fn(&Experiment) -> Vec<StateVariable>;
    Experiment::parameter_names: fn(&Experiment) -> &[String];
    Experiment::input_names: fn(&Experiment) -> &[String];
    Experiment::uses_dates: fn(&Experiment) -> bool;
    Experiment::format_time: fn(&Experiment, f64) -> String;

    Draft::load: fn(PathBuf) -> Result<Draft>;
    Draft::from_toml: fn(&str) -> Result<Draft>;
    Draft::set: fn(&mut Draft, &str, &str) -> Result<()>;
    Draft::set_table: fn(&mut Draft, &str, Vec<u8>) -> Result<()>;
    Draft::set_dynamics: fn(&mut Draft, Arc<dyn Dynamics>);
    Draft::check: fn(Draft) -> Result<Experiment>;

    Filter::new: fn(&Experiment, &Options) -> Result<Filter>;
    Filter::assimilate: fn(&mut Filter, &Batch) -> Result<Estimate>;
    Filter::forecast: fn(&mut Filter, &[f64], fn(Forecast) -> Result<()>) -> Result<()>;
    Filter::notices: fn(&Filter) -> &[String];
    Filter::batch: fn(&Filter, f64) -> BatchBuilder;
    Filter::time: fn(&Filter) -> f64;
    Filter::parse_time: fn(&Filter, &str) -> Result<f64>;
    Filter::format_time: fn(&Filter, f64) -> String;
    Filter::variables: fn(&Filter) -> Vec<StateVariable>;
    Filter::parameter_names: fn(&Filter) -> &[String];
    Filter::particle_values: for<'a> fn(&'a Filter, &str) -> Option<&'a [f64]>;
    Filter::particle_weights: fn(&Filter) -> &[f64];

    BatchBuilder::scalar: fn(BatchBuilder, &str, f64) -> BatchBuilder;
    BatchBuilder::scalar_with_sd: fn(BatchBuilder, &str, f64, f64) -> BatchBuilder;
    BatchBuilder::field: fn(BatchBuilder, &str, Vec<(usize, f64)>) -> BatchBuilder;
    BatchBuilder::field_with_sd: fn(BatchBuilder, &str, Vec<(usize, f64, f64)>) -> BatchBuilder;
    BatchBuilder::input: fn(BatchBuilder, &str, f64) -> BatchBuilder;
    BatchBuilder::build: fn(BatchBuilder) -> Result<Batch>;

    Summary::to_json: fn(&Summary) -> serde_json::Value;
    unifilter::run: fn(&Experiment, &RunOptions, fn(Event) -> ControlFlow<()>) -> Result<Summary>;
}

traits! {
    BackendKind: [Copy, Debug, Default, Eq];
    Batch: [Clone, Debug, Default, PartialEq, Send, Sync];
    BatchBuilder: [Debug, Send];
    Draft: [Clone, Send, Sync];
    Error: [std::error::Error, Send, Sync];
    Estimate: [Clone, Debug, PartialEq, Send, Sync];
    Event<'static>: [Copy];
    Experiment: [Clone, Debug, Send, Sync];
    Filter: [Send];
    Forecast: [Clone, Debug, PartialEq, Send, Sync];
    ForecastSummary: [Clone, Debug, PartialEq, Serialize];
    Health: [Copy, Debug, Default, PartialEq];
    Options: [Copy, Debug, Default];
    ParameterEstimate: [Clone, Debug, PartialEq];
    ParameterSummary: [Copy, Debug, PartialEq, Serialize];
    RunOptions: [Clone, Debug, Default, Send, Sync];
    Seconds: [Copy, Debug, Default, PartialEq, Serialize, DeserializeOwned];
    StateVariable: [Clone, Debug, Eq];
    Status: [Copy, Debug, Eq, Serialize];
    Step<'static>: [Debug];
    Summary: [Clone, Debug, PartialEq, Serialize, Send, Sync];
    VariableSummary: [Copy, Debug, PartialEq, Serialize];
}

const _: [BackendKind; 4] = [BackendKind::Auto, BackendKind::Gpu, BackendKind::Cpu, BackendKind::Reference];
const _: [Status; 3] = [Status::Complete, Status::Stopped, Status::Failed];
const _: [fn(String) -> Error; 2] = [Error::Input, Error::Device];
const _: fn(Box<dyn std::error::Error + Send + Sync>) -> Error = Error::Model;
const _: fn(Error) = |error| match error {
    Error::Diverged { cycle, time, cause, .. } => drop::<(u64, String, String)>((cycle, time, cause)),
    Error::Write { path, cause, .. } => drop::<(PathBuf, std::io::Error)>((path, cause)),
    _ => {}
};

#[test]
fn the_defaults_are_as_they_were() {
    let options = RunOptions::default();
    assert_eq!((options.filter.backend, options.filter.seed, options.filter.threads), (BackendKind::Auto, 1, 0));
    assert!(options.out.is_none() && options.forecast.is_none() && !options.resume && !options.overwrite);
}

#[test]
fn a_run_tells_its_events_in_order_with_the_whole_state() {
    let mut options = RunOptions::default();
    options.forecast = Some("2".into());
    let mut told = Vec::new();
    let observer = |event: Event| {
        match event {
            Event::Started { filter, done, cycles, .. } => told.push(("started", filter.time(), done + cycles)),
            Event::Cycle { filter, estimate, .. } => {
                assert_eq!((estimate.mean.len(), estimate.sd.len()), (1, 1));
                told.push(("cycle", filter.time(), estimate.cycle));
            }
            Event::Forecast(forecast) => told.push(("forecast", forecast.time, 0)),
            Event::Warning(text) => assert!(!text.is_empty()),
            _ => {}
        }
        ControlFlow::Continue(())
    };
    unifilter::run(&Experiment::from_toml(DECAY).unwrap(), &options, observer).unwrap();
    let cycles = (1..=20).map(|n| ("cycle", n as f64, n));
    let forecasts = [("forecast", 21.0, 0), ("forecast", 22.0, 0)];
    assert_eq!(told, [("started", 0.0, 20)].into_iter().chain(cycles).chain(forecasts).collect::<Vec<_>>());
}

/// Two tanks, of which the second fills at `rate` times the inflow.
struct Tanks;

impl Dynamics for Tanks {
    fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let Step { time, dt, members, states, parameters, inputs, .. } = step;
        assert!((0.0..2.0).contains(&time) && states.len() == 2 * members);
        states.chunks_mut(2).zip(parameters).for_each(|(state, rate)| state[1] += dt * rate * inputs[0]);
        Ok(())
    }
}

#[test]
fn a_model_given_as_code_sees_one_member_after_another() {
    let text = r#"
        model = { dt = 0.5, inputs = ["inflow"] }
        state = { a = { mean = 7, sd = 0.01 }, b = { mean = 0, sd = 0.01 } }
        parameters.rate = { mean = 3, sd = 0.01 }
        observations.channels.y = { of = "b", sd = 1 }
    "#;
    let mut filter =
        Filter::new(&Experiment::with_dynamics(text, Arc::new(Tanks)).unwrap(), &Options::default()).unwrap();
    let estimate = filter.assimilate(&filter.batch(2.0).input("inflow", 0.5).build().unwrap()).unwrap();
    assert!((estimate.mean[0] - 7.0).abs() < 0.01 && (estimate.mean[1] - 3.0).abs() < 0.01, "{estimate:?}");
}
