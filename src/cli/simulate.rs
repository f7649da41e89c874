//! `unifilter simulate`.

use std::path::PathBuf;

use clap::ValueHint;

use super::arguments::{EngineArguments, ExperimentArguments};
use super::terminal;
use crate::output::folder;
use crate::run::simulate;

const EXAMPLES: &str = "\
Examples:
  unifilter simulate paper-sir --out sir --seed 7
  unifilter run sir/experiment.toml --seed 7      The same estimates as the twin";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_arg("obs", |obs| obs.hide(true)))]
pub struct Arguments {
    #[command(flatten)]
    experiment: ExperimentArguments,
    #[command(flatten)]
    engine: EngineArguments,
    /// The folder for truth.csv, observations.csv and experiment.toml
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: PathBuf,
    /// Replace those files if they are there
    #[arg(long)]
    overwrite: bool,
}

pub fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let experiment = arguments.experiment.load()?;
    let options = arguments.engine.options();
    let out = &arguments.out;
    experiment.notices().iter().for_each(terminal::warn);
    let bar = terminal::progress(0, "cycles");
    let warn = |text: &str| bar.suspend(|| terminal::warn(text));
    let cycles = simulate(&experiment, &options, out, arguments.overwrite, warn, |done, cycles| {
        bar.set_length(cycles);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    Ok(terminal::print(format_args!(
        "Wrote {} cycles to {}. To filter them: unifilter run {} --seed {}",
        cycles?,
        out.display(),
        out.join(folder::EXPERIMENT).display(),
        options.seed
    ))?)
}
