//! `unifilter compare`.

use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::arguments::{EngineArguments, ExperimentArguments};
use super::terminal::{self, number, table};
use crate::compare::{Comparison, Entrant, Standing, compare};
use crate::error::Result;
use crate::experiment::{Draft, Experiment};
use crate::output::folder::{COMPARISON, Claim, Command, Earlier, Folder, REPORT};
use crate::output::report;
use crate::ranks::Ranks;

const EXAMPLES: &str = "\
Examples:
  unifilter compare paper-sir --methods united,united-paper,aug-enkf --repeats 20
  unifilter compare lorenz96-sparse --methods united:members=50,aug-enkf:members=1000
  unifilter compare lorenz96-sakov --methods letkf:inflation=1.02,letkf:inflation=1.05 --out tuning

With a table of readings there is no truth: the methods are then compared by how well they
predicted each reading, and the seeds change only their own draws.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    experiment: ExperimentArguments,
    /// The methods, each with any `filter` settings of its own, as in letkf:members=20:inflation=1.05
    #[arg(long, value_name = "A,B", value_delimiter = ',', default_value = "united,aug-enkf,letkf")]
    methods: Vec<Entrant>,
    /// How many seeds to run, from --seed on
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    repeats: u32,
    #[command(flatten)]
    engine: EngineArguments,
    /// Write comparison.json and report.html to this folder
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    /// Replace an earlier comparison in that folder
    #[arg(long, requires = "out")]
    overwrite: bool,
    /// Print JSON, with the figures of every run, in place of the tables
    #[arg(long)]
    json: bool,
}

pub fn execute(arguments: &Arguments) -> anyhow::Result<()> {
    let ExperimentArguments { experiment, obs, overrides } = &arguments.experiment;
    let load = |entrant: &Entrant| {
        let overrides = [&overrides[..], &entrant.overrides].concat();
        Ok((entrant.label.clone(), Draft::load_with(experiment, &overrides, obs.as_deref())?.check()?))
    };
    let field = arguments.methods.iter().map(load).collect::<Result<Vec<_>>>()?;
    let folder = arguments.out.as_deref().map(|out| take_folder(out, &field, arguments.overwrite)).transpose()?;
    let bar = terminal::progress(u64::from(arguments.repeats) * field.len() as u64, "runs");
    let comparison = compare(&field, &arguments.engine.options(), arguments.repeats, || bar.inc(1))?;
    drop(bar);

    warnings(&comparison).iter().for_each(terminal::warn);
    let json = serde_json::to_value(&comparison)?;
    terminal::print(if arguments.json { json.to_string() } else { tables(&comparison) })?;
    if let Some(folder) = folder {
        folder.clear(&[])?.iter().for_each(terminal::warn);
        folder.replace_text(REPORT, || report::comparison(&json))?;
        folder.seal(format!("{json}\n").as_bytes())?;
    }
    Ok(())
}

/// It is taken before the long work, so that a refusal comes at once.
fn take_folder(out: &Path, field: &[(String, Experiment)], overwrite: bool) -> Result<Folder> {
    let inputs: Vec<PathBuf> = field.iter().flat_map(|(_, experiment)| experiment.files()).collect();
    let claim = Claim::new(out, Command::Compare, Earlier::replaced_if(overwrite), &inputs);
    Folder::take(claim.writing([COMPARISON, REPORT]), &Ranks::default())
}

/// Each notice once, and for each method its first failure and its first warning.
fn warnings(comparison: &Comparison) -> Vec<String> {
    let mut lines = Vec::new();
    for Standing { label, notices, runs, .. } in &comparison.methods {
        let fresh: Vec<String> = notices.iter().filter(|notice| !lines.contains(*notice)).cloned().collect();
        lines.extend(fresh);
        let failed = runs.iter().filter_map(|run| Some((run.seed, run.error.as_ref()?)));
        let warned = runs.iter().filter_map(|run| Some((run.seed, run.figures.as_ref()?.warnings.first()?)));
        for (what, cases) in [("failed", failed.collect::<Vec<_>>()), ("warned", warned.collect())] {
            if let Some((seed, text)) = cases.first() {
                lines.push(format!(
                    "{label} {what} in {} of {} runs. With seed {seed}: {text}",
                    cases.len(),
                    runs.len()
                ));
            }
        }
    }
    lines
}

fn tables(comparison: &Comparison) -> String {
    let Comparison { title, twin, repeats, seed, methods, .. } = comparison;
    let figure = |x: Option<f64>| x.map_or("-".into(), number);
    let ratio = |x: Option<f64>| x.map_or("-".into(), |x| format!("{x:.2}"));
    let percent = |x: Option<f64>| x.map_or("-".into(), |x| format!("{:.0}%", 100.0 * x));
    let heads = |names: &str| names.split('|').map(String::from).collect::<Vec<_>>();

    let (mut states, mut parameters) = if *twin {
        let states = "method|members|state error|worst|spread/error|in 90%|CRPS|failed|seconds";
        (vec![heads(states)], vec![heads("parameter|method|error|worst|last sd|in 90%")])
    } else {
        let states = "method|members|log-likelihood|worst|miss/sd|failed|seconds";
        (vec![heads(states)], vec![heads("parameter|method|mean|sd|sd between runs")])
    };
    for m in methods {
        let mut row = vec![m.label.clone(), m.members.to_string()];
        if *twin {
            row.extend([figure(m.state_rmse.median), figure(m.state_rmse.worst), ratio(m.spread_over_error)]);
            row.extend([percent(m.state_coverage), figure(m.crps.median)]);
        } else {
            row.extend([figure(m.log_likelihood.median), figure(m.log_likelihood.worst), ratio(m.innovation)]);
        }
        row.extend([m.failures.to_string(), figure(m.seconds.median)]);
        states.push(row);
    }
    for n in 0..methods[0].parameters.0.len() {
        for m in methods {
            let (name, p) = &m.parameters.0[n];
            let mut row = vec![name.clone(), m.label.clone()];
            if *twin {
                row.extend([figure(p.rmse.median), figure(p.rmse.worst), figure(p.sd), percent(p.coverage)]);
            } else {
                row.extend([figure(p.mean), figure(p.sd), figure(p.scatter)]);
            }
            parameters.push(row);
        }
    }

    let seeds = match repeats {
        1 => format!("Seed {seed}."),
        _ => format!("Medians over seeds {seed} to {}.", seed.wrapping_add(u64::from(repeats - 1))),
    };
    let reading = if *twin {
        "Errors are over the second half of the cycles.\n\"in 90%\" is how often the 90% interval held the truth."
    } else {
        "There is no truth.\nA higher log-likelihood predicted the readings better, and an honest miss/sd is near 1."
    };
    let mut parts = vec![format!("{title}\n{seeds} {reading}"), table(&states, 1)];
    parts.extend((parameters.len() > 1).then(|| table(&parameters, 2)));
    parts.join("\n\n")
}
