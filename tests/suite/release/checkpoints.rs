//! The checkpoints that releases wrote, for each method, form and precision.

use std::fs;

use serde_json::Value;

use super::{copy_files, fixture};
use crate::common::Sandbox;

/// What a summary says of each parameter and variable: its name, mean and sd.
fn beliefs(summary: &Value) -> Vec<(&String, f64, f64)> {
    let all = ["parameters", "state"].iter().flat_map(|part| summary[part].as_object().unwrap());
    all.map(|(name, belief)| (name, belief["mean"].as_f64().unwrap(), belief["sd"].as_f64().unwrap())).collect()
}

/// Checks each mean to `tolerance` sds, and each sd to that share.
#[track_caller]
fn assert_near(case: &str, found: &Value, expected: &Value, tolerance: f64) {
    for key in ["status", "method", "cycles", "observations", "time"] {
        assert_eq!(found[key], expected[key], "{case}: {key}");
    }
    assert_eq!(beliefs(found).len(), beliefs(expected).len());
    for ((name, mean, sd), (_, then, then_sd)) in beliefs(found).into_iter().zip(beliefs(expected)) {
        let near = (mean - then).abs() <= tolerance * then_sd && (sd - then_sd).abs() <= tolerance * then_sd;
        assert!(near, "{case}: {name} is {mean} ± {sd}, and was {then} ± {then_sd}");
    }
}

#[test]
fn every_checkpoint_of_format_1_opens_and_goes_on_as_it_did() {
    resume_each(".");
}

#[test]
fn so_does_every_one_of_format_2() {
    resume_each("../checkpoint-2");
    resume_each("../checkpoint-2-subjects");
}

fn resume_each(folder: &str) {
    let cases = fs::read_to_string(fixture(folder).join("cases.txt")).unwrap();
    for line in cases.lines() {
        let [case, arguments, first, whole] = line.split('|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("a case has four parts: {line}")
        };
        let case = &format!("{folder}/{case}");
        let released: Value = fs::read_to_string(fixture(case).join("released.json")).unwrap().parse().unwrap();
        let resume = |readings: &str| {
            let sandbox = Sandbox::new();
            copy_files(&sandbox, folder, ".");
            copy_files(&sandbox, case, "out");
            sandbox.run(&format!("run {arguments} {readings} --resume out --json")).json()
        };
        assert_near(case, &resume(first), &released["first"], 1e-6);
        let summary = resume(whole);
        assert_near(case, &summary, &released["whole"], 0.4);
        let warnings = summary["warnings"].to_string();
        assert!(!warnings.contains("were changed") && !warnings.contains("Another version"), "{case}: {warnings}");
        let gap = summary["log_likelihood"].as_f64().unwrap() - released["whole"]["log_likelihood"].as_f64().unwrap();
        assert!(gap.abs() < 1.5, "{case}: the log likelihood is {gap} from what it was");
    }
}

#[test]
fn the_tables_of_a_released_run_are_extended() {
    let sandbox = Sandbox::new();
    copy_files(&sandbox, ".", ".");
    copy_files(&sandbox, "local-f32", "out");
    let before = ["out/state.csv", "out/parameters.csv"].map(|name| (name, sandbox.read(name)));
    let netcdf = fs::read(sandbox.path("out/state.nc")).unwrap();
    sandbox.run("run ring.toml --obs ring.csv --resume out").succeeds();
    for (name, start) in before {
        assert!(sandbox.read(name).starts_with(&start), "{name}");
    }
    assert_eq!((sandbox.rows("out/state.csv").len(), sandbox.rows("out/parameters.csv").len()), (8 * 8, 8));
    // The count of records lies in the first eight bytes.
    assert!(fs::read(sandbox.path("out/state.nc")).unwrap()[8..].starts_with(&netcdf[8..]));
}
