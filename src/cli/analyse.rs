//! `unifilter analyse`.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use indicatif::ProgressBar;

use super::arguments::key_and_value;
use super::signals::Signals;
use super::terminal::{self, number};
use crate::analyse::{AnalyseOptions, AnalysisSummary, Change, analyse_on, meanwhile};
use crate::analysis::Progress;
use crate::analysis::learned::Learned;
use crate::backend::BackendKind;
use crate::error::Result;
use crate::output::folder::SUMMARY;
use crate::ranks::Ranks;

const EXAMPLES: &str = "\
Examples:
  unifilter analyse ensemble.nc --obs buoys.csv --out analysis
  unifilter analyse member-*.nc --obs buoys.csv --out analysis --set state.salinity.min=0
  unifilter analyse member-*.nc --obs tuesday.csv --out tuesday --previous monday";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// One NetCDF file with a member dimension, or one for each member
    #[arg(required = true, value_name = "ENSEMBLE", value_hint = ValueHint::FilePath)]
    files: Vec<PathBuf>,
    /// The readings: columns variable, value, sd, and one for each coordinate
    #[arg(long, value_name = "TABLE", value_hint = ValueHint::FilePath)]
    obs: PathBuf,
    /// The folder for the updated files, readings.csv, summary.json and report.html
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: PathBuf,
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

pub fn execute(arguments: Arguments, ranks: &Ranks) -> anyhow::Result<()> {
    let Arguments { files, obs, out, member_dim, settings, previous, backend, overwrite, threads, json } = arguments;
    let summary = ranks.together(|| {
        let earlier = previous.as_ref().map(|folder| folder.join(SUMMARY));
        let previous = previous.as_deref().map(Learned::read).transpose()?;
        let threads = threads.map_or(0, usize::from);
        let progress = Progress::default();
        let options = AnalyseOptions { member_dim, settings, overwrite, threads, backend, previous, progress };
        let work = || analyse_on(ranks, &files, &obs, earlier.as_deref(), &out, &options);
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
    let watch = || {
        bar.set_position((100.0 * progress.share()) as u64);
        Ok(())
    };
    let (outcome, _) = meanwhile(Duration::from_millis(100), watch, work);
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
    format!("{members} members, {used} of {readings} readings used, {taper}{levels}\n\n{}", terminal::table(&rows, 1))
}
