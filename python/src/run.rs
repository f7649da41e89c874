//! A whole experiment.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use unifilter::{Event, Filter, RunOptions};

use crate::errors::{exception, warn};
use crate::experiment::Experiment;
use crate::filter::{Engine, options};
use crate::records::{Numbers, Records, draws, particles};

/// How often a run takes the GIL to look for Ctrl-C.
const LISTEN_EVERY: Duration = Duration::from_millis(100);

/// Unless told otherwise, only the last state is kept when all would be more values than this: 400 MB.
const HUGE: u64 = 25_000_000;

/// Reaches Python as a dict.
#[derive(Default, IntoPyObject)]
pub struct Outcome {
    summary: String,
    estimates: Records,
    forecast: Records,
    smoothed: Records,
    particles: Numbers,
    draws: Numbers,
}

impl Outcome {
    fn keep_posterior(&mut self, filter: &Filter) {
        self.particles = particles(filter);
        self.draws = draws(filter);
    }
}

struct Observer {
    outcome: Outcome,
    all_states: Option<bool>,
    rows: u64,
    cycles: u64,
    listened: Instant,
}

impl Observer {
    fn observe(&mut self, event: Event<'_>) -> PyResult<()> {
        let outcome = &mut self.outcome;
        match event {
            Event::Started { filter, done, cycles, .. } => {
                self.cycles = cycles;
                outcome.keep_posterior(filter);
                let huge = cycles - done > 1 && (cycles - done).saturating_mul(self.rows) > HUGE;
                if self.all_states.is_none() && huge {
                    self.all_states = Some(false);
                    let text = "Only the last state is returned. To get them all, set `output.state` to \"all\".";
                    Python::attach(|py| warn(py, &[text]))?;
                }
            }
            Event::Warning(text) => Python::attach(|py| warn(py, &[text]))?,
            Event::Cycle { filter, estimate, .. } => {
                // A large population has only its last state.
                self.all_states = if estimate.mean.len() < self.rows as usize { Some(false) } else { self.all_states };
                if self.all_states == Some(false) {
                    outcome.estimates.forget_states();
                }
                outcome.estimates.push_estimate(estimate);
                if estimate.cycle == self.cycles {
                    outcome.keep_posterior(filter);
                }
            }
            Event::Smoothed(smoothed) => {
                if self.all_states == Some(false) {
                    outcome.smoothed = Records::default();
                }
                outcome.smoothed.push_smoothed(smoothed);
            }
            Event::Forecast(forecast) => {
                if self.all_states == Some(false) {
                    outcome.forecast = Records::default();
                }
                outcome.forecast.push_forecast(forecast);
            }
            _ => {}
        }
        if self.listened.elapsed() > LISTEN_EVERY {
            Python::attach(|py| py.check_signals())?;
            self.listened = Instant::now();
        }
        Ok(())
    }
}

/// `folder` is `out`, `resume`, `overwrite` and `draws`. Ctrl-C stops the run at a checkpoint, then raises.
#[pyfunction]
pub fn run(
    py: Python<'_>,
    experiment: &Experiment,
    engine: Engine,
    folder: (Option<PathBuf>, bool, bool, Option<usize>),
    forecast: Option<String>,
    all_states: Option<bool>,
) -> PyResult<Outcome> {
    let mut settings = RunOptions::default();
    settings.filter = options(engine)?;
    settings.forecast = forecast;
    (settings.out, settings.resume, settings.overwrite, settings.draws) = folder;
    let rows = experiment.0.variables().last().map_or(0, |variable| variable.range.end as u64);
    let mut observer = Observer { outcome: Outcome::default(), all_states, rows, cycles: 0, listened: Instant::now() };
    let mut raised = Ok(());
    let summary = py.detach(|| {
        unifilter::run(&experiment.0, &settings, |event| {
            if raised.is_ok() {
                raised = observer.observe(event);
            }
            if raised.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })
    });
    raised?;
    Ok(Outcome { summary: summary.map_err(exception)?.to_json().to_string(), ..observer.outcome })
}
