//! Times whole cycles of the default filter on a twin experiment: forecast, analysis and host code.

use super::device::Timing;
use super::{CycleTraffic, Figures, Settings, Size, Work};
use crate::backend::{BackendKind, Precision};
use crate::error::{Error, Result};
use crate::experiment::Experiment;
use crate::filter::{Filter, Options};
use crate::run::rms;

/// The first cycles find the truth from afar, and take several passes each. They are not timed.
const SETTLING: usize = 10;

pub fn measure(work: Work, size: Size, backend: BackendKind, settings: &Settings) -> Result<Figures> {
    let mut overrides = vec![
        ("state.x.size", size.d.to_string()),
        ("filter.members", size.members.to_string()),
        ("filter.precision", if settings.precision == Precision::F16 { "f16" } else { "f32" }.into()),
        ("twin.cycles", (SETTLING + Settings::MOST_REPEATS).to_string()),
    ];
    if work == Work::CycleKnown {
        overrides.extend(
            [("model.constants.lambda", 2), ("model.constants.gamma", 5), ("model.constants.F", 8)]
                .map(|(key, value)| (key, value.to_string())),
        );
    }
    let overrides: Vec<_> = overrides.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
    let example = if work == Work::Cycle { "lorenz96-arctan" } else { "paper-lorenz96" };
    let options = Options { backend, threads: settings.threads, ..Options::default() };
    let (problem, mut source) = Experiment::load_with(example, &overrides, None)?.open(&options)?;
    let mut filter = Filter::start(problem, &options)?;

    let mut next = || source.next()?.ok_or_else(|| Error::Input("the twin ran out of cycles".into()));
    let mut error = f64::NAN;
    for _ in 0..SETTLING {
        let arrival = next()?;
        let truth = arrival.truth.map(|truth| truth.state).unwrap_or_default();
        let mean = filter.assimilate(&arrival.batch)?.mean;
        error = rms(mean.iter().zip(&truth).map(|(a, b)| a - b)) / rms(truth.iter().copied());
    }
    // The prior's mean has an error of 1.
    if error.is_nan() || error > 0.5 {
        return Err(Error::Device(format!(
            "after {SETTLING} cycles the filter's error is {error:.2} of the truth's size"
        )));
    }

    // The state stays on the backend, as it does in a run that writes none.
    let start = filter.traffic();
    let timings = settings.repeat(|| {
        let batch = next()?.batch;
        Timing::of(|| filter.step(&batch).map(drop))
    })?;
    let traffic = (backend == BackendKind::Gpu).then(|| CycleTraffic::new(filter.traffic() - start, &timings));
    Ok(Figures { timing: timings[timings.len() / 2], nominal: None, traffic, error })
}
