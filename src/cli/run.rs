//! `unifilter run`.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::bail;
use clap::ValueHint;
use indicatif::ProgressBar;

use super::arguments::{EngineArguments, ExperimentArguments};
use super::signals::Signals;
use super::{TIME_TO_SPEAK, estimates, terminal};
use crate::error::Error;
use crate::filter::{Options, Smoothing};
use crate::output::{Status, Summary};
use crate::ranks::Ranks;
use crate::run::{Event, Exit, RunOptions, run_with_exit};

const EXAMPLES: &str = "\
Examples:
  unifilter run paper-lorenz96 --set filter.members=20 --json
  unifilter run flu.toml --obs week-1.csv --out results --forecast 14
  unifilter run nile --smooth all --out results
  unifilter run flu.toml --obs weeks-1-2.csv --resume results";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    experiment: ExperimentArguments,
    /// united (the default), united-paper, ensf, aug-enkf or letkf
    #[arg(long, value_name = "NAME")]
    method: Option<String>,
    #[command(flatten)]
    engine: EngineArguments,
    /// Write the tables, the summary, a checkpoint and report.html to this folder
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    /// Let --out replace the results of an earlier run
    #[arg(long, requires = "out", conflicts_with = "resume")]
    overwrite: bool,
    /// Go on from this folder's checkpoint with the later readings, and extend its files
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    resume: Option<PathBuf>,
    /// Forecast this far past the last reading: model time, or with dates such as 14d or "2 weeks"
    #[arg(long, value_name = "SPAN", allow_hyphen_values = true)]
    forecast: Option<String>,
    /// Also estimate each past state from later readings: all of them, or those of the N cycles after it
    #[arg(long, value_name = "all|N", allow_negative_numbers = true)]
    smooth: Option<Smoothing>,
    /// Write N joint draws of the parameters, the smoothed path and the forecast to paths.nc
    #[arg(long, value_name = "N")]
    draws: Option<usize>,
    /// The time between checkpoints; 0 for every cycle [default: a tenth of the time run so far]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    checkpoint_every: Option<Duration>,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse().ok().and_then(|x| Duration::try_from_secs_f64(x).ok()).ok_or("give a number of seconds, 0 or more")
}

impl Arguments {
    fn options(&self) -> Result<RunOptions, Error> {
        if let (Some(out), Some(resume)) = (&self.out, &self.resume)
            && out != resume
            && out.canonicalize().ok().is_none_or(|out| resume.canonicalize().ok() != Some(out))
        {
            let out = out.display();
            let resume = resume.display();
            return Err(Error::Input(format!(
                "`--resume` extends the files in {resume}; leave out `--out`, or copy that folder to {out} and resume the copy"
            )));
        }
        Ok(RunOptions {
            filter: Options { smooth: self.smooth, ..self.engine.options() },
            out: self.resume.clone().or(self.out.clone()),
            resume: self.resume.is_some(),
            overwrite: self.overwrite,
            forecast: self.forecast.clone(),
            draws: self.draws,
            checkpoint_every: self.checkpoint_every,
            lean: true,
        })
    }
}

/// A run that does not come to a stop by itself is left in the middle of its work.
fn catch_signals(exit: &Exit, out: &Path, ranks: &Ranks) -> Result<Signals, Error> {
    let (exit, out, leads) = (exit.clone(), out.to_owned(), ranks.leads());
    // A launcher ends the job when one rank leaves, so rank 0 goes first.
    let delay = if leads { Duration::ZERO } else { TIME_TO_SPEAK };
    Signals::catch(move |waited| {
        exit.take(waited.saturating_sub(delay), |saved| {
            match saved {
                _ if !leads => {}
                Some(saved) => terminal::note(format_args!(
                    "error: the run was stopped in the middle of its work, with {saved} cycles saved; go on with `--resume {}`",
                    out.display()
                )),
                None => terminal::note("error: the run was stopped before its first cycle, and has changed no result"),
            }
            // The other threads are still at work, so nothing may be torn down under them.
            signal_hook::low_level::exit(1)
        });
    })
}

/// `None` on a rank that the grid has no room for.
fn run_on(arguments: &Arguments, options: &RunOptions, offered: &Ranks) -> Result<Option<Summary>, Error> {
    let Some(draft) = arguments.experiment.draft(arguments.method.as_deref())?.split(offered)? else { return Ok(None) };
    let experiment = draft.check()?;
    let ranks = &experiment.problem().share.ranks;
    let mut options = options.clone();
    options.filter.threads = ranks.threads(options.filter.threads);
    let exit = Exit::default();
    let signals = options.out.as_deref().map(|out| catch_signals(&exit, out, ranks)).transpose()?;
    let mut bar = ProgressBar::hidden();
    let outcome = run_with_exit(&experiment, &options, &exit, |event| {
        match event {
            _ if !ranks.leads() => {}
            Event::Started { done, cycles, .. } => {
                bar = terminal::progress(cycles, "cycles").with_position(done);
                bar.reset_eta();
            }
            Event::Warning(text) => bar.suspend(|| terminal::warn(text)),
            Event::Cycle { .. } => bar.inc(1),
            Event::Smoothed(_) => {}
            Event::Forecast(_) => bar.set_message("cycles, now forecasting"),
        }
        if signals.as_ref().is_some_and(Signals::ask_to_stop) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    });
    bar.finish_and_clear();
    outcome.map(Some)
}

pub fn execute(arguments: &Arguments, ranks: &Ranks) -> anyhow::Result<()> {
    let options = ranks.together(|| arguments.options())?;
    let summary = ranks.together(|| run_on(arguments, &options, ranks))?;
    let Some(summary) = summary.filter(|_| ranks.leads()) else { return Ok(()) };
    if arguments.json {
        terminal::print(format_args!("{:#}", summary.to_json()))?;
    } else {
        terminal::print(estimates::describe(&summary, options.out.as_deref()))?;
    }
    if let (Status::Stopped, Some(why), Some(out)) = (summary.status, &summary.error, &options.out) {
        bail!("{why}; go on with `--resume {}`", out.display());
    }
    Ok(())
}
