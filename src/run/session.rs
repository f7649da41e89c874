//! One call of [`run`](super::run): the set-up, the loop over the cycles, and the end.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::arrivals::Arrivals;
use super::exit::{Exit, Standing};
use super::history::timetable_digest;
use super::identity::Identity;
use super::ledger::{self, Latest, Ledger};
use super::observer::Observer;
use super::recorder::{self, Manifest, Recorder};
use super::resume::Found;
use super::truths::Truths;
use super::{Event, RunOptions, files, horizon, score};
use crate::backend::BackendKind;
use crate::error::{Error, Result};
use crate::experiment::{Arrival, Experiment, StateOutput, Streams};
use crate::filter::{
    Diagnosis, Estimate, Filter, Forecast, Options, Smoothed, Wanted, forecast_readings, memory, paths,
};
use crate::output::folder::Folder;
use crate::output::report::{Report, Sample};
use crate::output::{ForecastSummary, Status, Summary, VariableSummary};
use crate::ranks::Ranks;

const LAST_STATE: &str =
    "Only the last state is written, since all would be huge; `output.state = \"all\"` keeps them.";
const NO_SMOOTHED_ROWS: &str =
    "smoothed.csv has the rows of state.csv, so it holds no past time; `output.state = \"all\"` keeps them.";
const UNSMOOTHED: &str = "Derived quantities are not smoothed for this model: only the nested form can do that.";
const NO_PATHS: &str = "paths.nc is not written: the run no longer holds its readings, since it changed to the joint form \
                        or had over a million. `--smooth all` gives each time's mean and sd.";
const LAST_FORECAST: &str =
    "Only the forecast's end is written, since all its times would be huge; `output.state = \"all\"` keeps them.";

pub struct Session<'a> {
    experiment: &'a Experiment,
    ranks: &'a Ranks,
    observer: Observer<'a>,
    exit: &'a Exit,
    /// The summary of a run that is left at its last checkpoint, and its folder.
    at_checkpoint: Option<Arc<(Summary, PathBuf)>>,
    /// The time that the last cycle took, and the model time that it covered.
    last_cycle: (Duration, f64),
    filter: Filter,
    source: Arrivals,
    /// An arrival that was taken from the source and not yet used.
    next: Option<Arrival>,
    /// The cycles there will be in all.
    cycles: u64,
    ledger: Ledger,
    latest: Option<Latest>,
    truths: Truths,
    notices: Vec<String>,
    recorder: Option<Recorder>,
    /// Whether the filter and the files are at the same cycle, so that a checkpoint can be taken.
    in_step: bool,
    /// Whether the observer can do without each cycle's state.
    lean: bool,
    /// Whether it must do with the last one, since the subjects are so many.
    spares_states: bool,
    checkpoint_every: Option<Duration>,
    forecast_span: Option<f64>,
    draws: Option<usize>,
    /// What earlier pieces of the run read back.
    bytes_before: u64,
}

impl<'a> Session<'a> {
    /// The quick refusals come first, and the folder is changed only when nothing is left to refuse.
    pub fn open(
        experiment: &'a Experiment,
        options: &RunOptions,
        exit: &'a Exit,
        callback: &'a mut dyn FnMut(Event) -> ControlFlow<()>,
    ) -> Result<Self> {
        let begun = Instant::now();
        let forecast_span =
            options.forecast.as_ref().map(|text| horizon::span(text, experiment.problem())).transpose()?;
        if options.draws.is_some() && options.out.is_none() {
            return Err(Error::Input("draws go to paths.nc in the results' folder; name one with `--out`".into()));
        }
        let ranks = &experiment.problem().share.ranks;
        let claim = |path| files::claim(experiment, options, path);
        let found = match (&options.out, options.resume) {
            (Some(path), true) => {
                let identity = Identity::of(experiment, &options.filter)?;
                Some(Found::in_folder(path, claim(path), &identity, experiment.problem())?)
            }
            (Some(path), false) => ranks.once(|| Folder::check(&claim(path))).map(|()| None)?,
            (None, true) => return Err(Error::Input("to resume a run, set `out` to its folder".into())),
            (None, false) => None,
        };
        let streams = found.as_ref().map_or(Streams::ByUnit, Found::twin_streams);
        let (source, filter) = exit.open_during(Standing::default(), || -> Result<_> {
            let (problem, source) = experiment.open_with(&options.filter, streams)?;
            memory::check_smoothing(&problem, &options.filter, source.len() as u64)?;
            options.draws.map_or(Ok(()), |draws| paths::check(&problem, draws, source.len() as u64))?;
            Ok((source, Filter::start(problem, &options.filter)?))
        })?;
        let mut notices = [experiment.notices(), source.notices(), filter.notices()].concat();
        let backend = filter.backend();
        notices.extend(backend.software.then(|| {
            format!(
                "The shaders run on a software adapter, {}, and not on a GPU: `--backend cpu` is faster.",
                backend.device
            )
        }));
        let cycles = source.len() as u64;
        // Ranks must pass their messages in order, and a model's code expects one caller.
        let works_ahead = backend.kind == BackendKind::Gpu && ranks.is_alone() && filter.problem().code.is_none();
        let mut session = Self {
            experiment,
            ranks,
            observer: Observer::new(callback),
            exit,
            at_checkpoint: None,
            last_cycle: Default::default(),
            filter,
            cycles,
            source: if works_ahead { Arrivals::ahead(source)? } else { Arrivals::InTurn(source) },
            next: None,
            ledger: Ledger::default(),
            latest: None,
            truths: Truths::default(),
            notices,
            recorder: None,
            in_step: true,
            lean: options.lean,
            spares_states: experiment.problem().is_crowded()
                && recorder::state_output(experiment, cycles) != StateOutput::All,
            checkpoint_every: options.checkpoint_every,
            forecast_span,
            draws: options.draws,
            bytes_before: 0,
        };
        let opened = match (found, &options.out) {
            (Some(found), _) => Some(session.resume(found)?),
            (None, Some(path)) => Some(session.begin(Folder::take(claim(path), ranks)?, &options.filter)?),
            (None, None) => None,
        };
        if let Some((folder, manifest, report)) = opened {
            if manifest.states == StateOutput::Last && experiment.output_state().is_none() {
                session.notices.push(LAST_STATE.into());
            }
            if manifest.smooths && manifest.states != StateOutput::All {
                session.notices.push(NO_SMOOTHED_ROWS.into());
            }
            let recorder = Recorder::open(experiment, folder, manifest, report, session.ledger.cycles)?;
            recorder.write_experiment(experiment, &options.filter)?;
            session.recorder = Some(recorder);
            session.prepare_exit()?;
        }
        session.ledger.seconds.setup += begun.elapsed().as_secs_f64();
        Ok(session)
    }

    fn begin(&mut self, folder: Folder, options: &Options) -> Result<(Folder, Manifest, Report)> {
        let manifest = Manifest {
            identity: Identity::of(self.experiment, options)?,
            history: Default::default(),
            states: recorder::state_output(self.experiment, self.cycles),
            smooths: options.smooth.is_some(),
            twin_streams: Streams::ByUnit,
            closes: true,
            files: Default::default(),
        };
        let report = Report::new(self.filter.problem());
        self.observer.warn(&folder.clear(&[])?);
        Recorder::first_checkpoint(&folder, &manifest, &report)?;
        Ok((folder, manifest, report))
    }

    fn resume(&mut self, found: Found) -> Result<(Folder, Manifest, Report)> {
        let resumed = found.resume(&mut self.filter, &mut self.source, self.cycles, self.exit)?;
        self.observer.warn(&resumed.remarks);
        self.notices.extend(resumed.notices);
        self.cycles = resumed.ledger.cycles + resumed.remaining;
        self.bytes_before = resumed.ledger.bytes_read_back;
        self.ledger = resumed.ledger;
        self.latest = resumed.latest;
        self.truths = resumed.truths;
        self.next = resumed.next;
        Ok((resumed.folder, resumed.manifest, resumed.report))
    }

    /// Each step of the end is tried whatever went before, and the first error is the one returned.
    pub fn run(mut self) -> Result<Summary> {
        self.observer.warn(&self.notices);
        self.observer.tell(Event::Started { filter: &self.filter, done: self.ledger.cycles, cycles: self.cycles });
        let mut outcome = self.together(Self::cycles).and(self.together(Self::compare_progress));
        outcome = outcome.and(self.together(Self::checkpoint));
        let title = self.experiment.title();
        let mut state = Vec::new();
        outcome = outcome.and(self.together(Self::write_last_state).map(|variables| state = variables));
        let closes = self.latest.is_some() && self.recorder.as_ref().is_none_or(Recorder::closes);
        if outcome.is_ok() && closes && self.ledger.cycles == self.cycles {
            outcome = self.together(Self::close);
        }
        let mut diagnosis = Diagnosis::default();
        if outcome.is_ok() && self.latest.is_some() {
            diagnosis = self.diagnose();
            outcome =
                self.together(|own| own.recorder.iter().try_for_each(|recorder| recorder.write_posterior(&own.filter)));
        }
        if outcome.is_ok() && self.ledger.cycles == self.cycles {
            self.at_checkpoint = None;
            outcome = self.together(|own| own.smooth(Filter::smoothed_rest));
        }
        let mut forecast = None;
        if let Some(span) = self.forecast_span.filter(|_| outcome.is_ok()) {
            self.at_checkpoint = None;
            outcome = self.together(|own| own.long(|own| own.forecast(span))).map(|end| forecast = end);
        }
        let is_whole = self.ledger.cycles == self.cycles && self.forecast_span.is_some() == forecast.is_some();
        if let Some(draws) = self.draws.filter(|_| outcome.is_ok() && is_whole) {
            outcome = self.long(|own| own.write_paths(draws));
        }
        outcome = outcome.and(self.together(|own| own.recorder.iter().try_for_each(Recorder::sync)));

        self.count_bytes();
        let mut summary =
            self.ledger.summary(title, &self.filter, self.latest.as_ref(), state, &self.notices, diagnosis);
        if summary.cycles < self.cycles || (self.forecast_span.is_some() && forecast.is_none()) {
            note_stop(&mut summary, self.cycles);
        }
        summary.forecast = forecast;
        if let Some(recorder) = &self.recorder {
            let particles = self.latest.as_ref().map(|latest| latest.particles.clone()).unwrap_or_default();
            note_failure(&mut summary, &outcome);
            outcome = outcome.and(recorder.write_report(self.filter.problem(), &summary, &particles));
            note_failure(&mut summary, &outcome);
            outcome = outcome.and(recorder.write_summary(&summary));
        }
        outcome.map(|()| summary)
    }

    /// A step that fails on every rank if it fails on one.
    fn together<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let ranks = self.ranks;
        ranks.together(|| step(self))
    }

    /// Work that a stop need not wait for.
    fn long<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let Some(recorder) = &self.recorder else { return work(self) };
        let mut standing = recorder.standing(self.ledger.cycles);
        standing.summary = self.at_checkpoint.clone().filter(|_| standing.unsaved.is_none());
        let exit = self.exit;
        exit.open_during(standing, || work(self))
    }

    /// The files are those of the checkpoint. The results have not been judged, so they are not called trusted.
    fn prepare_exit(&mut self) -> Result<()> {
        let Some(recorder) = &self.recorder else { return Ok(()) };
        let latest = self.latest.as_ref();
        let describe =
            |last: &Latest| ledger::variables(self.filter.problem(), &last.mean, &last.sd, &last.derived.of_state);
        let state = latest.map_or(Ok(Vec::new()), describe)?;
        let title = self.experiment.title();
        let mut summary = self.ledger.summary(title, &self.filter, latest, state, &self.notices, Diagnosis::default());
        note_stop(&mut summary, self.cycles);
        summary.trusted = false;
        self.at_checkpoint = self.ranks.leads().then(|| Arc::new((summary, recorder.path().into())));
        Ok(())
    }

    /// A failure may have found the ranks at different places. What they do not all have is given up.
    fn compare_progress(&mut self) -> Result<()> {
        let own = (self.ledger.cycles, true, self.in_step);
        let (_, are_level, in_step) = self.ranks.reduce(own, |all, next| {
            *all = (all.0, all.1 && next.1 && all.0 == next.0, all.2 && next.2);
        })?;
        self.in_step = in_step && are_level;
        self.latest.take_if(|_| !are_level);
        Ok(())
    }

    /// Writes the last cycle's state if it is still to be had, and describes it.
    fn write_last_state(&mut self) -> Result<Vec<(String, VariableSummary)>> {
        let fetched = self.together(Self::fetch_state);
        let problem = self.filter.problem();
        let last = self.latest.as_ref().filter(|latest| fetched.is_ok() && latest.has_state(problem));
        self.recorder
            .iter()
            .try_for_each(|recorder| recorder.write_last_state(problem, self.experiment.title(), last))?;
        fetched?;
        last.map_or(Ok(Vec::new()), |last| ledger::variables(problem, &last.mean, &last.sd, &last.derived.of_state))
    }

    fn cycles(&mut self) -> Result<()> {
        while !self.observer.stops(self.ranks)? {
            let Some(arrival) = self.long(Self::next_arrival)? else { break };
            let expected = self.expected(arrival.batch.time - self.filter.time());
            if let Some(recorder) = &self.recorder
                && self.ranks.any(recorder.checkpoint_is_due(self.checkpoint_every, expected))?
            {
                self.checkpoint()?;
            }
            self.cycle(arrival)?;
        }
        Ok(())
    }

    fn next_arrival(&mut self) -> Result<Option<Arrival>> {
        self.next.take().map_or_else(|| self.source.next(), |next| Ok(Some(next)))
    }

    /// A guess at how long a cycle over this `gap` will take: as long as the last, or longer with its forecast.
    fn expected(&self, gap: f64) -> Duration {
        let (took, last_gap) = self.last_cycle;
        let factor = (gap / last_gap.max(self.filter.problem().model.dt)).max(1.0);
        Duration::try_from_secs_f64(factor * took.as_secs_f64()).unwrap_or(Duration::MAX)
    }

    fn cycle(&mut self, arrival: Arrival) -> Result<()> {
        let batch = &arrival.batch;
        let gap = batch.time - self.filter.time();
        let recorder = self.recorder.as_ref();
        let is_last = self.ledger.cycles + 1 == self.cycles;
        let lean = (self.lean || (self.spares_states && !is_last))
            && arrival.truth.is_none()
            && !recorder.is_some_and(Recorder::writes_every_state);
        let sample = recorder.map(|recorder| recorder.sample(self.filter.problem(), batch, lean)).transpose()?;
        let wanted = sample.as_ref().map_or(if lean { Wanted::Rows(&[]) } else { Wanted::All }, Sample::wanted);
        let begun = Instant::now();
        let assimilated = self.long(|own| own.filter.advance(batch, wanted));
        self.last_cycle = (begun.elapsed(), gap);
        self.ledger.seconds.filter += self.last_cycle.0.as_secs_f64();
        // One rank's refusal may reach another that has begun the cycle.
        self.in_step = matches!(assimilated, Err(Error::Input(_))) && self.ranks.is_alone();
        let mut estimate = assimilated?;
        let problem = self.filter.problem();
        let known = score::known(problem, &arrival, &estimate)?;
        if let (Some(recorder), Some(sample)) = (&mut self.recorder, &sample) {
            recorder.record(problem, batch, sample, &estimate, known)?;
        }
        estimate.keep_rows(if lean { 0 } else { problem.declared_rows() });
        self.ledger.record_inputs(self.filter.inputs());
        self.ledger.record(&estimate, known, gap);
        self.observer.warn(&estimate.warnings);
        self.observer.tell(Event::Cycle { filter: &self.filter, estimate: &estimate });
        let Estimate { time, mean, sd, parameters, derived, .. } = estimate;
        self.latest = Some(Latest { time, mean, sd, parameters, derived, particles: self.filter.particles().clone() });
        self.truths.hold(&arrival, self.filter.held_cycles());
        self.smooth(Filter::newly_smoothed)?;
        self.in_step = true;
        Ok(())
    }

    /// Brings the last cycle's state to the host, unless the filter has gone past it.
    fn fetch_state(&mut self) -> Result<()> {
        if let Some(latest) = self
            .latest
            .as_mut()
            .filter(|latest| !latest.has_state(self.filter.problem()) && latest.time == self.filter.time())
        {
            (latest.mean, latest.sd) = self.filter.state()?;
            if latest.derived.of_state.len() < self.filter.problem().model.reported.of_state.names.len() {
                latest.derived = self.filter.derived()?;
            }
        }
        Ok(())
    }

    /// Writes, scores and tells the smoothed states that `take` gets from the filter.
    fn smooth(&mut self, take: fn(&mut Filter) -> Result<Vec<Smoothed>>) -> Result<()> {
        let begun = Instant::now();
        let states = self.long(|own| take(&mut own.filter))?;
        self.ledger.seconds.filter += begun.elapsed().as_secs_f64();
        let derived = self.filter.problem().model.reported.of_state.names.len();
        if states.iter().any(|smoothed| smoothed.derived.len() < derived)
            && !self.notices.iter().any(|own| own == UNSMOOTHED)
        {
            self.notices.push(UNSMOOTHED.into());
            self.observer.warn(&[UNSMOOTHED.into()]);
        }
        for smoothed in &states {
            if let Some(recorder) = &mut self.recorder {
                recorder.record_smoothed(self.filter.problem(), smoothed)?;
            }
            self.ledger.smoothed.record_smoothed(self.filter.problem(), smoothed, self.truths.at(smoothed.time))?;
            self.observer.tell(Event::Smoothed(smoothed));
        }
        Ok(())
    }

    /// Takes the filter's closing sample of the parameters, if it has one. No checkpoint follows, so a resumed run goes
    /// on from the last cycle's.
    fn close(&mut self) -> Result<()> {
        let begun = Instant::now();
        let closed = self.long(|own| own.filter.close());
        self.ledger.seconds.filter += begun.elapsed().as_secs_f64();
        let Some(((parameters, revision), latest)) = closed?.zip(self.latest.as_mut()) else { return Ok(()) };
        self.ledger.log_likelihood += revision;
        latest.parameters = parameters;
        latest.particles = self.filter.particles().clone();
        latest.derived.of_parameters = self.filter.derived_of_parameters(&mut Vec::new());
        Ok(())
    }

    /// Tells what the cycles have not told already. No checkpoint follows, so a resumed run judges anew.
    fn diagnose(&mut self) -> Diagnosis {
        let diagnosis = self.filter.diagnose();
        let mut warnings = diagnosis.warnings();
        warnings.extend(self.latest.iter().flat_map(|latest| &latest.derived.warnings).cloned());
        warnings.retain(|warning| !self.ledger.warnings.contains(warning));
        self.observer.warn(&warnings);
        self.ledger.warnings.extend(warnings);
        diagnosis
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.ledger.timetable_digest = timetable_digest(self.filter.problem(), self.filter.time());
        if !self.in_step || self.recorder.as_ref().is_none_or(|recorder| recorder.has_saved(self.ledger.cycles)) {
            return Ok(());
        }
        let begun = Instant::now();
        self.in_step = false;
        self.fetch_state()?;
        self.count_bytes();
        if let (Some(recorder), Some(latest)) = (&mut self.recorder, &self.latest) {
            recorder.checkpoint(&mut self.filter, &self.ledger, latest, begun)?;
        }
        self.in_step = true;
        self.prepare_exit()
    }

    fn count_bytes(&mut self) {
        self.ledger.bytes_read_back = self.bytes_before + self.filter.traffic().bytes_read_back;
    }

    fn write_paths(&mut self, draws: usize) -> Result<()> {
        let times = self.forecast_span.map(|span| self.ledger.pace.times(self.filter.time(), span)).unwrap_or_default();
        paths::check(self.filter.problem(), draws, self.cycles + times.len() as u64)?;
        let Some(paths) = self.filter.paths(draws, &times)? else {
            self.notices.push(NO_PATHS.into());
            self.observer.warn(&[NO_PATHS.into()]);
            return Ok(());
        };
        self.recorder.iter().try_for_each(|own| own.write_paths(self.filter.problem(), self.experiment.title(), &paths))
    }

    /// The forecast's end, or `None` if it was stopped before.
    fn forecast(&mut self, span: f64) -> Result<Option<ForecastSummary>> {
        if self.observer.stops(self.ranks)? {
            return Ok(None);
        }
        let times = self.ledger.pace.times(self.filter.time(), span);
        let problem = self.experiment.problem();
        let held = horizon::held_inputs(problem, &self.ledger.input_ranges, self.filter.time() + span);
        self.observer.warn(held.as_slice());
        self.notices.extend(held);
        if self.recorder.is_some() {
            let left_out = problem.model.channels.iter().find_map(|channel| {
                let why = forecast_readings::obstacle(channel)?;
                Some(format!("The readings of `{}` are not forecast, since {why}.", channel.name))
            });
            let cut = recorder::cuts_forecast(self.experiment, times.len()).then(|| LAST_FORECAST.into());
            let notices: Vec<String> = cut.into_iter().chain(left_out).collect();
            self.observer.warn(&notices);
            self.notices.extend(notices);
        }
        let mut end = None;
        let mut make = |write: &mut dyn FnMut(&Forecast) -> Result<()>| {
            self.filter.forecast_while(&times, |forecast| {
                write(&forecast)?;
                self.observer.tell(Event::Forecast(&forecast));
                if times.last() == Some(&forecast.time) {
                    let state = ledger::variables(problem, &forecast.mean, &forecast.sd, &forecast.derived)?;
                    end = Some(ForecastSummary { time: problem.axis.label(forecast.time), state });
                }
                Ok(!self.observer.stops(self.ranks)?)
            })
        };
        match &mut self.recorder {
            Some(recorder) => recorder.write_forecast(self.experiment, &times, make)?,
            None => make(&mut |_| Ok(()))?,
        }
        Ok(end)
    }
}

fn note_stop(summary: &mut Summary, cycles: u64) {
    summary.status = Status::Stopped;
    summary.error = Some(format!("the run was stopped after {} of {cycles} cycles", summary.cycles));
}

fn note_failure(summary: &mut Summary, outcome: &Result<()>) {
    if let Err(error) = outcome {
        summary.status = Status::Failed;
        summary.trusted = false;
        summary.error = Some(error.to_string());
    }
}
