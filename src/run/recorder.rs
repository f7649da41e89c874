//! Writes a run's results to its folder, and decides when a checkpoint is due.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::exit::{BRIEF, Standing};
use super::files;
use super::history::History;
use super::identity::Identity;
use super::ledger::{Latest, Ledger};
use crate::error::Result;
use crate::experiment::{Experiment, StateOutput, Streams};
use crate::filter::paths::Paths;
use crate::filter::{Estimate, Filter, Forecast, Options, ParameterEstimate, Particles, Problem, Smoothed};
use crate::output::folder::{self, Folder};
use crate::output::report::{Known, Report, Sample};
use crate::output::stream::{Draft, Extent, Stream};
use crate::output::{Summary, checkpoint, paths, state, tables};
use crate::readings::Batch;

/// With more rows than this, some 250 MB, a table of states holds only its last time unless told otherwise.
const HUGE: u64 = 5_000_000;

/// So it does if subjects times times pass the first of these, and the second times the rows of their table. Each
/// subject at all the others' times would take the square of their number.
const SPARSE: [u64; 2] = [100_000, 10];

/// The states to write of `times` times.
pub fn state_output(experiment: &Experiment, times: u64) -> StateOutput {
    let at_others_times = times.saturating_mul(experiment.model().subjects.len() as u64);
    let is_sparse = experiment.rows_of_subjects().is_some_and(|rows| at_others_times > SPARSE[0].max(SPARSE[1] * rows));
    let usual = if is_huge(experiment, times) || is_sparse { StateOutput::Last } else { StateOutput::All };
    experiment.output_state().unwrap_or(usual)
}

/// Whether only the last of a forecast's `times` times is written.
pub fn cuts_forecast(experiment: &Experiment, times: usize) -> bool {
    is_huge(experiment, times as u64) && experiment.output_state() != Some(StateOutput::All)
}

fn is_huge(experiment: &Experiment, times: u64) -> bool {
    times > 1 && times.saturating_mul(experiment.model().rows() as u64) > HUGE
}

/// What a checkpoint needs to know of the run, beside the ledger. A new field needs a default.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub identity: Identity,
    pub history: History,
    pub states: StateOutput,
    #[serde(default)]
    pub smooths: bool,
    #[serde(default)]
    pub twin_streams: Streams,
    /// Whether it may end with a closing sample. One that was begun without keeps the results that it had.
    #[serde(default)]
    pub closes: bool,
    /// How far each growing file had got.
    pub files: BTreeMap<String, Extent>,
}

impl Manifest {
    /// The files of states, if the run writes them for these times.
    fn state_files(&self, problem: &Problem, times: StateOutput) -> Vec<&'static str> {
        files::of_states(problem, self.smooths).filter(|_| self.states == times).collect()
    }
}

pub struct Recorder {
    folder: Folder,
    manifest: Manifest,
    report: Report,
    /// The files that gain a record each cycle.
    growing: Vec<(&'static str, Stream)>,
    /// The cycle of the checkpoint in the folder.
    saved: u64,
    started: Instant,
    /// When that checkpoint was done, and how long it took.
    last_save: (Instant, Duration),
}

impl Recorder {
    /// Writes the checkpoint of a run that has done nothing yet. It comes before any other file,
    /// so that a folder with results can always be resumed.
    pub fn first_checkpoint(folder: &Folder, manifest: &Manifest, report: &Report) -> Result<()> {
        folder.replace_checkpoint(|stream| checkpoint::write(stream, &(manifest, Ledger::default()), report, None))
    }

    /// Opens the files where the checkpoint of cycle `saved` left them.
    pub fn open(
        experiment: &Experiment,
        folder: Folder,
        manifest: Manifest,
        report: Report,
        saved: u64,
    ) -> Result<Self> {
        let problem = experiment.problem();
        let mut growing = Vec::new();
        for name in [folder::PARAMETERS].into_iter().chain(manifest.state_files(problem, StateOutput::All)) {
            let path = folder.file(name);
            let mut stream = match manifest.files.get(name) {
                Some(&extent) => Stream::reopen(&path, extent, folder.ranks())?,
                None => {
                    let mut stream = Stream::create(&path, folder.ranks())?;
                    begin(name, &mut stream, problem, experiment.title())?;
                    stream
                }
            };
            if name == folder::NETCDF { state::commit(&mut stream, 0) } else { stream.commit(0).map(drop) }?;
            growing.push((name, stream));
        }
        let now = Instant::now();
        Ok(Self { folder, manifest, report, growing, saved, started: now, last_save: (now, Duration::ZERO) })
    }

    /// Writes the experiment so that it runs from the folder, with its table if that is on no disk.
    pub fn write_experiment(&self, experiment: &Experiment, options: &Options) -> Result<()> {
        let mut document = experiment.document().clone();
        document.entry("format").or_insert(1.into());
        document.entry("title").or_insert(experiment.title().into());
        if let Some((name, contents)) = files::held_table(experiment) {
            self.folder.replace(&name, |stream| stream.write(contents))?;
            document["observations"]["file"] = name.into();
        }
        let mark = folder::RESOLVED_MARK;
        let version = env!("CARGO_PKG_VERSION");
        let seed = options.seed;
        let smooth = options.smooth.map(|smoothing| format!(" --smooth {smoothing}")).unwrap_or_default();
        let name = files::experiment_name(self.folder.claim());
        let text =
            format!("{mark} {version}. To repeat the run: unifilter run {name} --seed {seed}{smooth}\n{document}");
        self.folder.replace_text(name, || text)
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn closes(&self) -> bool {
        self.manifest.closes
    }

    pub fn writes_every_state(&self) -> bool {
        self.manifest.states == StateOutput::All
    }

    /// What the report takes of a batch's cycle.
    pub fn sample<'a>(&self, problem: &Problem, batch: &'a Batch, lean: bool) -> Result<Sample<'a>> {
        self.report.sample(problem, batch, lean)
    }

    /// The estimate has the rows that the sample wants.
    pub fn record(
        &mut self,
        problem: &Problem,
        batch: &Batch,
        sample: &Sample,
        estimate: &Estimate,
        known: Option<Known>,
    ) -> Result<()> {
        let Estimate { time, mean, sd, parameters, derived, .. } = estimate;
        for (name, stream) in self.growing.iter_mut().filter(|(name, _)| *name != folder::SMOOTHED) {
            append(name, stream, problem, *time, [mean, sd], parameters, [&derived.of_parameters, &derived.of_state])?;
        }
        self.manifest.history.record(batch, self.folder.ranks())?;
        self.report.record(problem, sample, estimate, known)
    }

    /// Rows that come after the last checkpoint are cut off by a resumed run, as those must be
    /// which later readings will still change.
    pub fn record_smoothed(&mut self, problem: &Problem, smoothed: &Smoothed) -> Result<()> {
        if let Some((name, stream)) = self.growing.iter_mut().find(|(name, _)| *name == folder::SMOOTHED) {
            append(
                name,
                stream,
                problem,
                smoothed.time,
                [&smoothed.mean, &smoothed.sd],
                &[],
                [&[], &smoothed.derived],
            )?;
        }
        self.report.record_smoothed(problem, smoothed)
    }

    /// By default a kill loses a tenth of the work at most, and checkpoints take a twentieth of the time at most.
    /// One also comes before a cycle that is `expected` to be too long for a stop to wait for.
    pub fn checkpoint_is_due(&self, every: Option<Duration>, expected: Duration) -> bool {
        let (when, cost) = self.last_save;
        let since = when.elapsed();
        let usual = (self.started.elapsed() / 10).clamp(Duration::from_secs(1), Duration::from_secs(300));
        let is_cheap = |work: Duration| work >= 20 * cost;
        match every {
            Some(every) => since >= every,
            None if expected >= BRIEF => is_cheap(since.max(expected)),
            None => since >= usual && is_cheap(since),
        }
    }

    /// With so many `cycles` done, and no summary.
    pub fn standing(&self, cycles: u64) -> Standing {
        let unsaved = (cycles > self.saved).then(|| self.last_save.0.elapsed());
        Standing { saved: Some(self.saved), unsaved, summary: None }
    }

    /// Not if a file was missing and has been begun anew, for the checkpoint still describes the old one.
    pub fn has_saved(&self, cycle: u64) -> bool {
        self.saved == cycle
            && (cycle == 0 || self.growing.iter().all(|(name, _)| self.manifest.files.contains_key(*name)))
    }

    /// `begun` is when the work for it began.
    pub fn checkpoint(&mut self, filter: &mut Filter, ledger: &Ledger, latest: &Latest, begun: Instant) -> Result<()> {
        for (name, stream) in &self.growing {
            self.manifest.files.insert((*name).into(), stream.sync()?);
        }
        let header = (&self.manifest, ledger);
        let filter = Some((filter, [&latest.mean[..], &latest.sd]));
        self.folder.replace_checkpoint(|stream| checkpoint::write(stream, &header, &self.report, filter))?;
        self.saved = ledger.cycles;
        self.last_save = (Instant::now(), begun.elapsed());
        Ok(())
    }

    /// Waits until the rows that came after the last checkpoint are on the disk.
    pub fn sync(&self) -> Result<()> {
        self.growing.iter().try_for_each(|(_, stream)| stream.sync().map(drop))
    }

    /// Writes the files of states, where they do not grow with each cycle.
    pub fn write_last_state(&self, problem: &Problem, title: &str, latest: Option<&Latest>) -> Result<()> {
        self.manifest.state_files(problem, StateOutput::Last).iter().try_for_each(|name| {
            Draft::write(&self.folder.file(name), self.folder.ranks(), |stream| {
                begin(name, stream, problem, title)?;
                latest.map_or(Ok(()), |last| {
                    let derived = [&last.derived.of_parameters[..], &last.derived.of_state];
                    append(name, stream, problem, last.time, [&last.mean, &last.sd], &last.parameters, derived)
                })
            })?
            .publish()
        })
    }

    /// Writes the forecasts that `make` hands to its argument: of `times` times, all or only the last.
    pub fn write_forecast(
        &mut self,
        experiment: &Experiment,
        times: &[f64],
        make: impl FnOnce(&mut dyn FnMut(&Forecast) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let problem = experiment.problem();
        let all = !cuts_forecast(experiment, times.len());
        let create = |name: &str, header: &str| {
            let mut stream = Stream::create(&self.folder.file(name), self.folder.ranks())?;
            stream.push(header.as_bytes());
            stream.commit(0).map(|_| stream)
        };
        let mut states = create(folder::FORECAST, tables::FORECAST_HEADER)?;
        let mut channels = create(folder::READINGS_FORECAST, tables::READINGS_FORECAST_HEADER)?;
        make(&mut |forecast| {
            self.report.record_forecast(problem, forecast)?;
            let Forecast { time, mean, sd, q05, q95, derived, readings } = forecast;
            if all || times.last() == Some(time) {
                let time = problem.axis.label(*time);
                tables::state_rows(&mut states, problem, &time, &[mean, sd, q05, q95])?;
                tables::derived_rows(&mut states, &time, derived, 4)?;
                tables::reading_rows(&mut channels, &time, readings)?;
            }
            states.commit(1)?;
            channels.commit(1).map(drop)
        })?;
        states.sync()?;
        channels.sync().map(drop)
    }

    /// Writes draws from the parameters' posterior, if there are parameters.
    pub fn write_posterior(&self, filter: &Filter) -> Result<()> {
        let names = filter.parameter_names();
        if names.is_empty() {
            return Ok(());
        }
        let (names, draws): (Vec<_>, Vec<_>) =
            names.iter().cloned().zip(filter.draws()).chain(filter.derived_draws()).unzip();
        self.folder.replace(folder::POSTERIOR, |stream| tables::wide(stream, &names, &draws))
    }

    pub fn write_paths(&self, problem: &Problem, title: &str, draws: &Paths) -> Result<()> {
        self.folder.replace(folder::PATHS, |stream| paths::write(stream, problem, title, draws))
    }

    pub fn write_report(&self, problem: &Problem, summary: &Summary, particles: &Particles) -> Result<()> {
        let page = || self.report.render(problem, &summary.title, &summary.to_json(), particles);
        self.folder.replace_text(folder::REPORT, page)
    }

    pub fn write_summary(&self, summary: &Summary) -> Result<()> {
        self.folder.seal(summary.to_text().as_bytes())
    }
}

fn begin(name: &str, stream: &mut Stream, problem: &Problem, title: &str) -> Result<()> {
    match name {
        folder::NETCDF => state::begin(stream, problem, title),
        folder::STATE | folder::SMOOTHED => stream.write(tables::STATE_HEADER.as_bytes()),
        _ => stream.write(tables::PARAMETERS_HEADER.as_bytes()),
    }
}

fn append(
    name: &str,
    stream: &mut Stream,
    problem: &Problem,
    time: f64,
    state: [&[f64]; 2],
    parameters: &[ParameterEstimate],
    [of_parameters, of_state]: [&[ParameterEstimate]; 2],
) -> Result<()> {
    let label = &problem.axis.label(time);
    match name {
        folder::NETCDF => {
            return state::append(stream, problem, time, state, &[parameters, of_parameters, of_state].concat());
        }
        folder::STATE | folder::SMOOTHED => {
            tables::state_rows(stream, problem, label, &state)?;
            tables::derived_rows(stream, label, of_state, 2)?;
        }
        _ => {
            [parameters, of_parameters].iter().try_for_each(|beliefs| tables::parameter_rows(stream, label, beliefs))?
        }
    }
    stream.commit(1).map(drop)
}
