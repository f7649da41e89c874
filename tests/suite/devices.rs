//! Choosing a backend, with and without a driver that works, and what crosses from a device.

use crate::common::{Outcome, Sandbox};

const SHORT: &str = "run paper-lorenz96 --json --set twin.cycles=5 --set filter.members=20";

/// As on a machine with no Vulkan driver.
fn without_driver(line: &str) -> Outcome {
    let sandbox = Sandbox::new();
    let nowhere = sandbox.path("no-driver.json");
    let mut command = sandbox.command(line);
    Outcome::of(
        command.env("WGPU_BACKEND", "vulkan").env("VK_ICD_FILENAMES", &nowhere).env("VK_DRIVER_FILES", &nowhere),
    )
}

#[test]
fn without_a_driver_auto_runs_quietly_on_the_cpu() {
    // Large enough for `auto` to look for a GPU.
    let large = "--set state.x.size=60000 --set twin.cycles=1";
    let outcome = without_driver(&format!("{SHORT} {large}"));
    assert_eq!(outcome.stderr, Sandbox::new().run(&format!("{SHORT} {large} --backend cpu")).stderr);
    assert_eq!(outcome.json()["backend"], "cpu");
    let devices = without_driver("devices").succeeds();
    assert!(devices.stdout.contains("runs on the CPU") && devices.stderr.is_empty(), "{devices:?}");
}

#[cfg(feature = "gpu")]
mod on_a_device {
    use super::*;
    use crate::common::has_adapter;

    fn with_fault(sandbox: &Sandbox, fault: &str, line: &str) -> Outcome {
        Outcome::of(sandbox.command(line).env("UNIFILTER_GPU_FAULT", fault))
    }

    #[test]
    fn a_whole_run_matches_the_cpu() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        let devices = sandbox.run("devices").succeeds().stdout;
        let [gpu, cpu] = ["gpu", "cpu"].map(|backend| sandbox.run(&format!("{SHORT} --backend {backend}")).json());
        assert_eq!(gpu["backend"], "gpu");
        assert!(devices.contains(gpu["device"].as_str().unwrap()), "{devices}");
        for name in ["lambda", "gamma", "F"] {
            let get = |summary: &serde_json::Value, key| summary["parameters"][name][key].as_f64().unwrap();
            assert!((get(&gpu, "mean") - get(&cpu, "mean")).abs() < 0.5 * get(&cpu, "sd"), "{gpu}\n{cpu}");
        }
    }

    #[test]
    fn a_faulty_device_gives_no_result() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        let faults = [("fast-math", "self-test"), ("drop=1", "dropped"), ("drop=3", "dropped"), ("drop=12", "dropped")];
        for (fault, word) in faults {
            let outcome = with_fault(&sandbox, fault, &format!("{SHORT} --backend gpu"));
            assert_eq!(outcome.fails(1, &[word, "--backend cpu"]).stdout, "", "{fault}");
        }
        with_fault(&sandbox, "drop=0", &format!("{SHORT} --backend gpu")).fails(2, &["UNIFILTER_GPU_FAULT", "drop=N"]);
    }

    #[test]
    fn auto_passes_over_a_faulty_device_and_says_so() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        let line = "run lorenz96-sakov --json --set state.x.size=60000 --set twin.cycles=1 --set twin.spin_up=0";
        let on_cpu = sandbox.run(&format!("{line} --backend cpu")).json();
        for (fault, word) in [("fast-math", "self-test"), ("drop=2", "dropped")] {
            let outcome = with_fault(&sandbox, fault, line);
            assert!(outcome.stderr.contains("runs on the CPU") && outcome.stderr.contains(word), "{}", outcome.stderr);
            let summary = outcome.json();
            assert_eq!(summary["backend"], "cpu");
            assert_eq!(summary["log_likelihood"].as_f64().unwrap(), on_cpu["log_likelihood"].as_f64().unwrap());
        }
    }
}
