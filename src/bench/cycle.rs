//! Times whole cycles of the default filter on a twin experiment: forecast, analysis and host code.

use std::collections::VecDeque;

use super::device::Timing;
use super::profile::{Ledger, Profiled};
use super::{CycleTraffic, Entrant, Figures, Settings, Size, Work};
use crate::backend::{BackendKind, Precision};
use crate::error::{Error, Result};
use crate::experiment::Draft;
use crate::filter::{Filter, Options};
use crate::run::rms;

/// The first cycles find the truth from afar, and take several passes each. They are not timed.
const SETTLING: usize = 10;

/// About the most readings that are made before they are needed.
const READINGS_AHEAD: usize = 20_000_000;

/// The example that is run, and the keys that give it its size.
fn experiment(work: Work, d: usize) -> (&'static str, Vec<(&'static str, usize)>) {
    let size = ("state.x.size", d);
    match work {
        Work::Cycle => ("lorenz96-arctan", vec![size]),
        Work::CycleRing => ("lorenz96-sakov", vec![size]),
        Work::CycleKnown => {
            let known = [("model.constants.lambda", 2), ("model.constants.gamma", 5), ("model.constants.F", 8)];
            ("paper-lorenz96", [&[size], &known[..]].concat())
        }
        Work::CyclePlane => {
            let side = (d / 2).isqrt();
            let stations = ("twin.sites.station.stations", (side * side).div_ceil(10));
            ("ginzburg-landau", vec![("grid.x.size", side), ("grid.y.size", side), stations])
        }
        _ => ("paper-lorenz96", vec![size]),
    }
}

pub fn measure(work: Work, size: Size, entrant: &Entrant, settings: &Settings) -> Result<Figures> {
    let backend = entrant.kind;
    let (example, mut keys) = experiment(work, size.d);
    // The plane's unread field takes longer to find.
    let settling = if work == Work::CyclePlane { 4 * SETTLING } else { SETTLING };
    keys.extend([("filter.members", size.members), ("twin.cycles", settling + 4 * Settings::MOST_REPEATS)]);
    let mut overrides: Vec<_> = keys.into_iter().map(|(key, value)| (key.to_owned(), value.to_string())).collect();
    overrides
        .push(("filter.precision".into(), if settings.precision == Precision::F16 { "f16" } else { "f32" }.into()));
    // Somewhere on a long ring, the paper's steps of Euler would overflow.
    overrides.extend((example == "paper-lorenz96").then(|| ("model.integrator".into(), "rk4".into())));
    let options = Options { backend, threads: settings.threads, ..Options::default() };
    let (problem, mut source) = Draft::load_with(example, &overrides, None)?.check()?.open(&options)?;
    let ledger = Ledger::default();
    let model = problem.model.clone();
    let mut filter =
        Filter::start_within(problem, &options, |inner| Box::new(Profiled { inner, model, ledger: ledger.clone() }))?;

    let mut next = || source.next()?.ok_or_else(|| Error::Input("the twin ran out of cycles".into()));
    let mut error = f64::NAN;
    for _ in 0..settling {
        let arrival = next()?;
        let truth = arrival.truth.map(|truth| truth.state).unwrap_or_default();
        let mean = filter.assimilate(&arrival.batch)?.mean;
        error = rms(mean.iter().zip(&truth).map(|(a, b)| a - b)) / rms(truth.iter().copied());
    }
    // The prior's mean has an error of 1.
    if error.is_nan() || error > 0.5 {
        return Err(Error::Device(format!(
            "after {settling} cycles the filter's error is {error:.2} of the truth's size"
        )));
    }

    // The state stays on the backend, as it does in a run that writes none. Some batches are made ahead, since a GPU
    // slows its clock while it waits for the twin.
    let ahead = (READINGS_AHEAD / size.d).clamp(3, 50);
    let mut batches = VecDeque::new();
    let start = filter.traffic();
    let mut repeat = |filter: &mut Filter| {
        settings.repeat(|| {
            if batches.is_empty() {
                batches = (0..ahead).map(|_| Ok(next()?.batch)).collect::<Result<_>>()?;
            }
            let batch = batches.pop_front().unwrap_or_default();
            Timing::of(|| filter.step(&batch).map(drop))
        })
    };
    let timings = repeat(&mut filter)?;
    let traffic = (backend == BackendKind::Gpu).then(|| CycleTraffic::new(filter.traffic() - start, &timings));
    ledger.open();
    let profiled = repeat(&mut filter)?;
    let stages = ledger.close(profiled.len(), profiled.iter().map(|timing| timing.wall).sum(), &entrant.description);
    Ok(Figures { timing: timings[timings.len() / 2], nominal: None, traffic, stages, error })
}
