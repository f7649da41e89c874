//! Each command is killed at random moments, and runs out of disk at random sizes.
//!
//! What is checked must hold at every moment, so the machine's speed decides only which moments are tried.

#![cfg(unix)]

use std::collections::BTreeMap;
use std::fs;
use std::process::Stdio;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::common::{RING, Sandbox};

const TRIALS: usize = 8;

type Files = BTreeMap<String, Vec<u8>>;

/// All the files of the sandbox, which is the output folder and holds the inputs too.
fn files(sandbox: &Sandbox) -> Files {
    sandbox.names(".").into_iter().map(|name| (name.clone(), fs::read(sandbox.path(&name)).unwrap())).collect()
}

fn put_back(sandbox: &Sandbox, files: &Files) {
    sandbox.names(".").iter().for_each(|name| fs::remove_file(sandbox.path(name)).unwrap());
    files.iter().for_each(|(name, contents)| sandbox.write(name, contents));
}

fn drop_times(json: &mut Value) {
    match json {
        Value::Object(fields) => {
            fields.remove("seconds");
            fields.values_mut().for_each(drop_times);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_times),
        _ => {}
    }
}

/// Without drafts, hidden files and what depends on the time taken.
fn results(mut files: Files) -> Files {
    files.retain(|name, _| !name.starts_with('.') && !name.ends_with(".partial") && name != "checkpoint.previous.bin");
    let is_comparison = files.contains_key("comparison.json");
    for (name, contents) in &mut files {
        if name.ends_with(".json") {
            let mut json = serde_json::from_slice(contents).unwrap();
            drop_times(&mut json);
            *contents = json.to_string().into();
        } else if name == "checkpoint.bin" || (name == "report.html" && is_comparison) {
            contents.clear();
        }
    }
    files
}

/// Kills a command once its folder has been seen to change so many times.
fn kill(sandbox: &Sandbox, line: &str, changes: u32) {
    let look = || {
        let length = |name: &String| sandbox.path(name).metadata().map_or(0, |file| file.len());
        sandbox.names(".").into_iter().map(|name| (length(&name), name)).collect::<Vec<_>>()
    };
    let mut last = look();
    let mut child = sandbox.command(line).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let mut seen = 0;
    while seen < changes && child.try_wait().unwrap().is_none() {
        let now = look();
        seen += u32::from(now != last);
        last = now;
        std::thread::yield_now();
    }
    child.kill().unwrap();
    child.wait().unwrap();
}

/// Wrecks the `later` command in a folder that holds the result of the `earlier`, which is whole if it has its `seal`.
fn wreck(seed: u64, earlier: &str, later: &str, seal: &str) {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING.replace("members = 20", "members = 8").replace("cycles = 20", "cycles = 3"));
    sandbox.write("smoothed.csv", "The user's own.");
    sandbox.with_members(0);
    let source = Sandbox::new();
    source.with_members(4);
    let [earlier, later] = [earlier, later].map(|line| {
        format!("{line} --backend cpu --threads 1").replace("MEMBERS/", &format!("{}", source.path("").display()))
    });
    let inputs = files(&sandbox);
    let members = files(&source);
    sandbox.run(&earlier).succeeds();
    let start = files(&sandbox);
    sandbox.run(&later).succeeds();
    let end = files(&sandbox);
    let wholes = [results(start.clone()), results(end.clone())];
    let blocks = end.values().map(Vec::len).max().unwrap() / 512 + 1;

    let mut rng = SmallRng::seed_from_u64(seed);
    let mut short_of_disk = 0;
    for trial in 0..2 * TRIALS {
        put_back(&sandbox, &start);
        if trial < TRIALS {
            kill(&sandbox, &later, rng.random_range(1..=14));
        } else {
            // Small files are as many as large ones.
            let limit = (blocks as f64).powf(rng.random()) as usize;
            let outcome = sandbox.run_under(&format!("-f {limit}"), &later);
            if outcome.status != Some(0) {
                outcome.fails(1, &["cannot write"]);
                short_of_disk += 1;
            }
        }
        let found = files(&sandbox);
        assert!(inputs.iter().all(|(name, contents)| found.get(name) == Some(contents)), "{later}, trial {trial}");
        assert!(files(&source) == members);
        let has_failed = |seal: &Vec<u8>| String::from_utf8_lossy(seal).contains(r#""status": "failed""#);
        if found.get(seal).is_some_and(|seal| !has_failed(seal)) {
            assert!(wholes.contains(&results(found)), "{later}, trial {trial}: {:?}", sandbox.names("."));
        }

        sandbox.run(&later).succeeds();
        let mended = files(&sandbox);
        assert_eq!(Vec::from_iter(mended.keys()), Vec::from_iter(end.keys()), "{later}, trial {trial}");
        assert!(results(mended) == wholes[1], "{later}, trial {trial}");
    }
    assert!(short_of_disk > 0);
}

#[test]
fn of_a_run_that_replaces_another() {
    wreck(1, "run ring.toml --out . --forecast 1", "run ring.toml --out . --overwrite --seed 2", "summary.json");
}

#[test]
fn of_a_run_that_is_extended() {
    let later = "run ring.toml --resume . --set twin.cycles=6 --forecast 0.5 --checkpoint-every 0";
    wreck(2, "run ring.toml --out . --forecast 1", later, "summary.json");
}

#[test]
fn of_an_analysis() {
    let earlier = "analyse MEMBERS/1.nc MEMBERS/2.nc MEMBERS/3.nc --obs gauges.csv --out .";
    wreck(3, earlier, "analyse MEMBERS/1.nc MEMBERS/4.nc --obs gauges.csv --out . --overwrite", "summary.json");
}

#[test]
fn of_a_simulation() {
    wreck(4, "simulate ring.toml --out .", "simulate ring.toml --out . --overwrite --seed 2", "experiment.toml");
}

#[test]
fn of_a_comparison() {
    let earlier = "compare ring.toml --methods letkf --repeats 1 --out .";
    wreck(5, earlier, &format!("{earlier} --overwrite --seed 2"), "comparison.json");
}
