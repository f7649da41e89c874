//! Runs that are killed, interrupted, doubled or short of disk.

#![cfg(unix)]

use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::common::{Outcome, RING, Sandbox};

fn with_ring() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox
}

#[test]
fn fifty_kills_at_random_moments_lose_nothing_and_double_nothing() {
    let sandbox = with_ring();
    let mut rng = SmallRng::seed_from_u64(1);
    let run = "run ring.toml --set twin.cycles=150 --forecast 2 --threads 1 --checkpoint-every 0.003";
    let begun = Instant::now();
    sandbox.run(&format!("{run} --out whole")).succeeds();
    let mut longest = begun.elapsed() / 2;
    let whole = sandbox.read("whole/state.csv");
    let next = || {
        let flag = if sandbox.path("out/checkpoint.bin").exists() { "--resume" } else { "--out" };
        sandbox.command(&format!("{run} {flag} out"))
    };
    // Only the kills that came after the first row count.
    let mut kills = 0;
    while kills < 50 {
        let mut child = next().stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        sleep(longest.mul_f64(rng.random()));
        child.kill().unwrap();
        let ended = child.wait_with_output().unwrap();
        let written = std::fs::read_to_string(sandbox.path("out/state.csv")).unwrap_or_default();
        assert!(whole.starts_with(&written));
        match ended.status.code() {
            None if written.lines().count() > 1 => kills += 1,
            None => longest = longest.mul_f64(1.1),
            Some(status) => {
                assert_eq!(status, 0, "{}", String::from_utf8_lossy(&ended.stderr));
                sandbox.assert_same_results("whole", "out");
                std::fs::remove_dir_all(sandbox.path("out")).unwrap();
                longest = longest.mul_f64(0.9);
            }
        }
    }
    Outcome::of(&mut next()).succeeds();
    sandbox.assert_same_results("whole", "out");
}

/// A run that would go on for hours, and is killed when dropped.
struct Endless(Child);

impl Endless {
    /// Returns once it has written a row.
    fn start(sandbox: &Sandbox) -> Self {
        let line = "run ring.toml --set twin.cycles=100000000 --set output.state=all --checkpoint-every 1000 --out out";
        let mut run = Self(sandbox.command(line).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        while !std::fs::read_to_string(sandbox.path("out/parameters.csv")).is_ok_and(|rows| rows.contains(",F,")) {
            assert!(run.0.try_wait().unwrap().is_none());
            sleep(Duration::from_millis(2));
        }
        run
    }
}

impl Drop for Endless {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn ctrl_c_and_sigterm_leave_a_checkpoint_of_the_last_cycle() {
    for signal in ["INT", "TERM"] {
        let sandbox = with_ring();
        let mut run = Endless::start(&sandbox);
        // Twice, as `timeout` sends it.
        Outcome::of(
            Command::new("sh").args(["-c", &format!("kill -{signal} {0}; kill -{signal} {0} || true", run.0.id())]),
        )
        .succeeds();
        assert_eq!(run.0.wait().unwrap().code(), Some(1));
        let done = sandbox.rows("out/parameters.csv").len();
        assert!(sandbox.read("out/summary.json").contains(r#""status": "stopped""#));

        let run = |cycles, rest| {
            sandbox.run(&format!("run ring.toml --set output.state=all --set twin.cycles={cycles} {rest}"))
        };
        assert!(run(done, "--resume out").succeeds().stderr.contains("No reading is later"));
        run(done + 3, "--resume out").succeeds();
        run(done + 3, "--out whole").succeeds();
        sandbox.assert_same_results("whole", "out");
    }
}

#[test]
fn a_cycle_of_hours_is_left_with_the_cycles_before_it_saved() {
    let sandbox = with_ring();
    let early = "time,channel,index,value\n1,y,0,3\n2,y,2,3\n";
    sandbox.write("far.csv", format!("{early}200000,y,4,3\n"));
    sandbox.write("near.csv", format!("{early}3,y,4,3\n"));
    let line = "run ring.toml --backend reference --set filter.members=200 --obs";
    let mut command = sandbox.command(&format!("{line} far.csv --out out"));
    let mut run = Endless(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    let has_saved = || {
        let is_later = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).contains(r#""cycle":2,"#);
        std::fs::read(sandbox.path("out/checkpoint.bin")).is_ok_and(is_later)
    };
    while !has_saved() {
        assert!(run.0.try_wait().unwrap().is_none());
        sleep(Duration::from_millis(2));
    }
    Outcome::of(Command::new("sh").args(["-c", &format!("kill -TERM {}", run.0.id())])).succeeds();
    assert_eq!(run.0.wait().unwrap().code(), Some(1));
    let summary: serde_json::Value = sandbox.read("out/summary.json").parse().unwrap();
    assert_eq!((&summary["status"], &summary["cycles"]), (&"stopped".into(), &2.into()));

    sandbox.run(&format!("{line} near.csv --resume out")).succeeds();
    sandbox.run(&format!("{line} near.csv --out whole")).succeeds();
    sandbox.assert_same_results("whole", "out");
}

#[test]
fn a_second_run_in_one_folder_is_refused() {
    let sandbox = with_ring();
    let _first = Endless::start(&sandbox);
    for flags in ["--out out", "--out out --overwrite", "--resume out"] {
        sandbox.run(&format!("run ring.toml {flags}")).fails(2, &["another run"]);
    }
}

#[test]
fn a_table_that_cannot_grow_keeps_its_whole_cycles() {
    let sandbox = with_ring();
    let run = "run ring.toml --set twin.cycles=400 --checkpoint-every 0.01";
    sandbox.run(&format!("{run} --out whole")).succeeds();
    // A limit on the size of files fails a write part of the way through, as a full disk does.
    sandbox.run_under("-f 250", &format!("{run} --out out")).fails(1, &["cannot write"]);
    let kept = sandbox.rows("out/state.csv");
    assert!(kept.len().is_multiple_of(16) && !kept.is_empty() && sandbox.rows("whole/state.csv").starts_with(&kept));
    sandbox.run(&format!("{run} --resume out")).succeeds();
    sandbox.assert_same_results("whole", "out");
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_spoils_no_file_that_is_being_replaced() {
    let sandbox = with_ring();
    sandbox.run("run ring.toml --out whole").succeeds();
    for name in ["checkpoint.bin", "report.html", "summary.json", "experiment.toml"] {
        sandbox.run("run ring.toml --set twin.cycles=10 --out out --overwrite").succeeds();
        let file = sandbox.path(&format!("out/{name}"));
        let before = std::fs::read(&file).unwrap();
        std::os::unix::fs::symlink("/dev/full", sandbox.path(&format!("out/{name}.partial"))).unwrap();
        sandbox.run("run ring.toml --resume out").fails(1, &[name, "No space left"]);
        // The old summary and report would describe the shorter tables.
        let is_outdated = ["report.html", "summary.json"].contains(&name);
        assert!(std::fs::read(&file).ok() == Some(before).filter(|_| !is_outdated));
        sandbox.run("run ring.toml --resume out").succeeds();
        sandbox.assert_same_results("whole", "out");
    }
}
