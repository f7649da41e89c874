//! Recognises results that no register lists: those of release 0.1.0, and those copied without their hidden files.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::names::*;
use super::register::Names;

const OF_A_RUN: [&str; 13] = [
    PREVIOUS_CHECKPOINT,
    CHECKPOINT,
    SUMMARY,
    EXPERIMENT,
    OTHER_EXPERIMENT,
    STATE,
    NETCDF,
    PARAMETERS,
    FORECAST,
    READINGS_FORECAST,
    SMOOTHED,
    POSTERIOR,
    REPORT,
];

/// The names that a result of this command may have, if the folder shows that there is one.
pub fn results(folder: &Path, command: Command) -> Names {
    let json = |name: &str| serde_json::from_slice::<Value>(&text(folder, name).into_bytes()).unwrap_or_default();
    let has = |name: &str| {
        command.may_have_written(folder, name.as_ref()) && folder.join(name).metadata().is_ok_and(|file| file.len() > 0)
    };
    match command {
        Command::Run => {
            let has_summary = json(SUMMARY)["cycles"].is_u64();
            if !has_summary && ![CHECKPOINT, PREVIOUS_CHECKPOINT, EXPERIMENT].into_iter().any(has) {
                return Names::new();
            }
            let own = OF_A_RUN.into_iter().filter(|&name| has_summary || name != SUMMARY);
            own.map(PathBuf::from).chain(companions(folder, HELD_TABLE)).collect()
        }
        Command::Analyse => match json(SUMMARY) {
            summary if summary["left_out"].is_object() => {
                let members = summary["files"].as_array().into_iter().flatten().filter_map(Value::as_str);
                members.chain([SUMMARY, REPORT, READINGS]).map(PathBuf::from).collect()
            }
            _ => Names::new(),
        },
        Command::Simulate if has(TRUTH) && has(TRUE_PARAMETERS) => {
            let own = [EXPERIMENT, OBSERVATIONS, TRUTH, TRUE_PARAMETERS].map(PathBuf::from);
            own.into_iter().chain(companions(folder, "guess-")).collect()
        }
        Command::Compare if json(COMPARISON)["methods"].is_array() => [COMPARISON, REPORT].map(PathBuf::from).into(),
        _ => Names::new(),
    }
}

/// Empty if there is no such file.
fn text(folder: &Path, name: &str) -> String {
    let path = Some(folder.join(name)).filter(|path| path.is_file());
    path.and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default()
}

/// The files whose names start so, and that the folder's experiment reads.
fn companions(folder: &Path, start: &str) -> Vec<PathBuf> {
    let experiment = text(folder, EXPERIMENT);
    let names = experiment.split('"').filter(|quoted| quoted.starts_with(start));
    names.map(PathBuf::from).collect()
}
