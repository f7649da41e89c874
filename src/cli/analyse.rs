//! `unifilter analyse`.

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::ValueHint;
use indicatif::ProgressBar;

use super::arguments::key_and_value;
use super::signals::Signals;
use super::terminal::{self, number};
use crate::analyse::{AnalyseOptions, AnalysisSummary, Change, Predictions, analyse_on, check};
use crate::analysis::learned::Learned;
use crate::backend::BackendKind;
use crate::error::Result;
use crate::names::listed;
use crate::output::folder::SUMMARY;
use crate::progress::Progress;
use crate::ranks::Ranks;

const EXAMPLES: &str = "\
Examples:
  unifilter analyse ensemble.nc --obs buoys.csv --out analysis
  unifilter analyse member-*.nc --obs buoys.csv --out analysis --set state.salinity.min=0
  unifilter analyse member-*.nc --obs tuesday.csv --out tuesday --previous monday
  unifilter analyse restart-*.nc --obs floats.csv --set grid.file=mesh_mask.nc --check";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// One NetCDF file with a member dimension, or one for each member
    #[arg(required = true, value_name = "ENSEMBLE", value_hint = ValueHint::FilePath)]
    files: Vec<PathBuf>,
    /// The readings: columns variable, value, sd, and one for each coordinate; or IODA, obs_seq or CF points
    #[arg(long, value_name = "TABLE", value_hint = ValueHint::FilePath, required_unless_present = "check")]
    obs: Option<PathBuf>,
    /// The folder for the updated files, readings.csv, summary.json and report.html
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, required_unless_present = "check")]
    out: Option<PathBuf>,
    /// Only tell what is understood: the grids, what would be updated, and where the readings fall
    #[arg(long)]
    check: bool,
    /// A TOML file of the keys that --set takes
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
    /// Each member's own prediction of each reading: .npy, NetCDF or a table, of shape (readings, members)
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    predicted: Option<PathBuf>,
    /// Pass K of N over the same readings, with the simulator run between them; from the second on, give --previous
    #[arg(long, value_name = "K/N", value_parser = pass)]
    iteration: Option<(usize, usize)>,
    /// The members' dimension [default: member, realization, ensemble or number]
    #[arg(long, value_name = "NAME")]
    member_dim: Option<String>,
    /// Set a key, as in filter.localization=2000 or state.rain.min=0; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = key_and_value)]
    settings: Vec<(String, String)>,
    /// The folder of the analysis before, whose inflation and half-widths go on
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    previous: Option<PathBuf>,
    /// Where the heavy work runs
    #[arg(long, value_enum, default_value_t)]
    backend: BackendKind,
    /// Replace the results of an earlier analysis
    #[arg(long)]
    overwrite: bool,
    /// CPU threads; the results do not depend on it [default: every core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=4096))]
    threads: Option<u16>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

fn pass(text: &str) -> Result<(usize, usize), &'static str> {
    let numbers = text.split_once('/').and_then(|(pass, of)| pass.trim().parse().ok().zip(of.trim().parse().ok()));
    numbers.ok_or("give this pass and the number of all, as in 2/6")
}

impl Arguments {
    fn options(&self) -> Result<AnalyseOptions> {
        Ok(AnalyseOptions {
            member_dim: self.member_dim.clone(),
            config: self.config.clone(),
            settings: self.settings.clone(),
            overwrite: self.overwrite,
            threads: self.threads.map_or(0, usize::from),
            backend: self.backend,
            previous: self.previous.as_deref().map(Learned::read).transpose()?,
            predicted: self.predicted.clone().map(Predictions::File),
            iteration: self.iteration,
            progress: Progress::default(),
        })
    }
}

pub fn execute(arguments: Arguments, ranks: &Ranks) -> anyhow::Result<()> {
    let Arguments { files, json, .. } = &arguments;
    let (Some(obs), Some(out), false) = (&arguments.obs, &arguments.out, arguments.check) else {
        let understood = ranks.together(|| check(files, arguments.obs.as_deref(), &arguments.options()?))?;
        if ranks.leads() {
            understood.warnings().iter().for_each(terminal::warn);
            terminal::print(if *json { format!("{:#}", understood.to_json()) } else { understood.to_string() })?;
        }
        return Ok(());
    };
    let summary = ranks.together(|| {
        let earlier = arguments.previous.as_ref().map(|folder| folder.join(SUMMARY));
        let options = arguments.options()?;
        let work = || analyse_on(ranks, files, obs, earlier.as_deref(), out, &options);
        watched(&options.progress, ranks.leads(), work)
    })?;
    if !ranks.leads() {
        return Ok(());
    }
    summary.warnings.iter().for_each(terminal::warn);
    let text = match json {
        true => format!("{:#}", summary.to_json()),
        false => format!("{}\n\nResults are in {}", describe(&summary), out.display()),
    };
    Ok(terminal::print(text)?)
}

/// Does the work while another thread shows its progress, and passes Ctrl-C on to it.
fn watched<T>(progress: &Progress, shown: bool, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let stopped = progress.clone();
    let _signals = Signals::catch(move |_| stopped.stop())?;
    let bar = if shown { terminal::progress(100, "of the cells") } else { ProgressBar::hidden() };
    let outcome = std::thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        let bar = &bar;
        scope.spawn(move || {
            while ended.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                bar.set_position((100.0 * progress.share()) as u64);
            }
        });
        work()
    });
    bar.finish_and_clear();
    outcome
}

fn describe(summary: &AnalysisSummary) -> String {
    let AnalysisSummary { members, used, readings, .. } = summary;
    let unit = if summary.sphere { " km" } else { "" };
    let taper = match summary.localization_range {
        [None, _] => "no taper".into(),
        [Some(least), None] => format!("half-widths from {least}{unit} up"),
        [Some(least), Some(greatest)] if least < greatest => format!("half-widths {least} to {greatest}{unit}"),
        [Some(width), _] => format!("half-width {width}{unit}"),
    };
    let levels =
        summary.vertical_localization.map_or(String::new(), |levels| format!(", {levels} levels in the vertical"));
    let row = |(name, c): (&String, &Change)| {
        let figures = [c.prior_mean, c.prior_sd, c.mean, c.sd, c.increment].map(number);
        std::iter::once(name.escape_debug().to_string()).chain(figures).collect()
    };
    let mut rows =
        vec![["", "mean before", "sd before", "mean after", "sd after", "increment"].map(String::from).to_vec()];
    rows.extend(summary.parameters.iter().chain(&summary.variables).map(row));
    let layout = summary.layout.map_or(String::new(), |model| format!(" in {model}'s layout"));
    let spared = Some(listed(&summary.not_updated)).filter(|names| !names.is_empty());
    let spared = spared.map_or(String::new(), |names| format!("\n\nNot updated: {names}"));
    let table = terminal::table(&rows, 1);
    format!("{members} members{layout}, {used} of {readings} readings used, {taper}{levels}\n\n{table}{spared}")
}
