//! The `unifilter` command: one file for each subcommand.

mod analyse;
mod arguments;
mod bench;
mod check;
mod compare;
mod completions;
mod devices;
mod estimates;
mod examples;
mod init;
mod run;
mod signals;
mod simulate;
mod terminal;

use std::ffi::OsString;
use std::time::Duration;

use clap::{Parser, Subcommand};

use crate::error::Error;
use crate::filter::splitting;
use crate::ranks::Ranks;
use crate::ranks::launch::{self, Refusal};

const TIME_TO_SPEAK: Duration = Duration::from_secs(2);

const EXAMPLES: &str = "\
Examples:
  unifilter examples                          List the built-in experiments
  unifilter run paper-sir                     Run one, and print the estimates
  unifilter init paper-sir mine               Write it out to edit
  unifilter check mine/experiment.toml        See how it and its data are understood
  unifilter run mine/experiment.toml --out results
                                              Keep tables, a checkpoint and report.html

Exit status: 0 for success, 2 for bad input or usage, 1 for a run that failed.";

/// Estimates a dynamical model's hidden state and its parameters together, online.
#[derive(Parser)]
#[command(name = "unifilter", bin_name = "unifilter", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Estimate the state and the parameters of an experiment
    Run(run::Arguments),
    /// Update an ensemble that another program wrote as NetCDF, by a table of readings
    Analyse(analyse::Arguments),
    /// Write a twin's truth and readings, and an experiment that reads them
    Simulate(simulate::Arguments),
    /// Validate an experiment, and show how it and its table are understood
    Check(check::Arguments),
    /// List the built-in examples
    Examples,
    /// Write an example out as experiment.toml, with its data, to edit
    Init(init::Arguments),
    /// Run several methods on the same truths and readings, over many seeds
    Compare(compare::Arguments),
    /// List the GPU adapters and the CPU, and say which one `--backend` takes
    Devices(devices::Arguments),
    /// Measure the speed of each kernel and of whole cycles on this machine
    Bench(bench::Arguments),
    /// Print a completion script for a shell
    Completions(completions::Arguments),
}

impl Command {
    fn execute(self, ranks: &Ranks) -> anyhow::Result<()> {
        let refuse = |name: &str| Err(splitting::refusal(&format!("unlike `run` and `analyse`, `{name}`")).into());
        match self {
            Self::Run(arguments) => run::execute(&arguments, ranks),
            Self::Analyse(arguments) => analyse::execute(arguments, ranks),
            _ if !ranks.leads() => Ok(()),
            Self::Simulate(_) if !ranks.is_alone() => refuse("simulate"),
            Self::Compare(_) if !ranks.is_alone() => refuse("compare"),
            Self::Bench(_) if !ranks.is_alone() => refuse("bench"),
            Self::Simulate(arguments) => simulate::execute(&arguments),
            Self::Check(arguments) => check::execute(&arguments),
            Self::Examples => examples::execute(),
            Self::Init(arguments) => init::execute(&arguments),
            Self::Compare(arguments) => compare::execute(&arguments),
            Self::Devices(arguments) => devices::execute(&arguments),
            Self::Bench(arguments) => bench::execute(&arguments),
            Self::Completions(arguments) => completions::execute(&arguments),
        }
    }
}

/// Runs the command line, whose first item is the program's name, and returns its exit status.
///
/// Of several ranks, the first speaks for all, and its status is the job's.
pub fn command_line(arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> u8 {
    signals::survive_size_limit();
    launch::with_ranks(|ranks| on_rank(arguments, &ranks)).unwrap_or_else(|Refusal { speaks, error }| {
        // A launcher ends the job when one rank fails, so the others give one of them time to say why.
        if !speaks {
            std::thread::sleep(TIME_TO_SPEAK);
            return error.exit_status();
        }
        fail(&error.into())
    })
}

fn on_rank(arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>, ranks: &Ranks) -> u8 {
    match Cli::try_parse_from(arguments).map(|cli| cli.command.execute(ranks)) {
        _ if !ranks.leads() => 0,
        Ok(outcome) => outcome.map_or_else(|error| fail(&error), |()| 0),
        Err(usage) => {
            // With the reader gone there is nobody left to tell.
            let _ = usage.print();
            if usage.use_stderr() { 2 } else { 0 }
        }
    }
}

fn fail(error: &anyhow::Error) -> u8 {
    terminal::note(format_args!("error: {error:#}"));
    error.downcast_ref::<Error>().map_or(1, Error::exit_status)
}
