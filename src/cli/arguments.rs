//! The arguments that several commands share.

use std::path::PathBuf;

use clap::ValueHint;

use crate::backend::BackendKind;
use crate::error::Result;
use crate::experiment::{Draft, Experiment};
use crate::filter::Options;

/// Which experiment, and what to change in it.
#[derive(clap::Args)]
pub struct ExperimentArguments {
    /// An experiment file, or the name of a built-in example
    #[arg(value_hint = ValueHint::FilePath)]
    pub experiment: PathBuf,
    /// A table of readings, in place of the experiment's own table or twin
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub obs: Option<PathBuf>,
    /// Change a key of the experiment, as in filter.members=20; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = key_and_value)]
    pub overrides: Vec<(String, String)>,
}

impl ExperimentArguments {
    pub fn load(&self) -> Result<Experiment> {
        self.draft(None)?.check()
    }

    /// With `method` in place of the experiment's own.
    pub fn draft(&self, method: Option<&str>) -> Result<Draft> {
        let method = method.map(|name| ("filter.method".to_owned(), name.to_owned()));
        let overrides: Vec<_> = self.overrides.iter().cloned().chain(method).collect();
        Draft::load_with(&self.experiment, &overrides, self.obs.as_deref())
    }
}

pub fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.trim().is_empty() => Ok((key.trim().into(), value.trim().into())),
        _ => Err("write a key, `=` and a value, as in `filter.members=20`"),
    }
}

/// Where a filter runs, and with which random numbers.
#[derive(clap::Args)]
pub struct EngineArguments {
    /// Where the heavy work runs
    #[arg(long, value_enum, default_value_t)]
    pub backend: BackendKind,
    /// Decides a twin's truth, its readings and the filter's draws [default: 1]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// CPU threads; the results do not depend on it [default: every core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=4096))]
    pub threads: Option<u16>,
}

impl EngineArguments {
    pub fn options(&self) -> Options {
        let usual = Options::default();
        let threads = self.threads.map_or(usual.threads, usize::from);
        Options { backend: self.backend, seed: self.seed.unwrap_or(usual.seed), threads, ..usual }
    }
}
