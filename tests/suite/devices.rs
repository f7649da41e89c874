//! Choosing a backend, with and without a driver.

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

#[test]
#[cfg(feature = "gpu")]
fn a_whole_run_on_the_gpu_matches_the_cpu() {
    let sandbox = Sandbox::new();
    let devices = sandbox.run("devices").succeeds().stdout;
    if devices.contains("No GPU adapter") && std::env::var("CI").as_deref() != Ok("true") {
        return eprintln!("skipped: no GPU adapter");
    }
    let [gpu, cpu] = ["gpu", "cpu"].map(|backend| sandbox.run(&format!("{SHORT} --backend {backend}")).json());
    assert_eq!(gpu["backend"], "gpu");
    assert!(devices.contains(gpu["device"].as_str().unwrap()), "{devices}");
    assert!(gpu["bytes_read_back"].as_u64().unwrap() > 0);
    for name in ["lambda", "gamma", "F"] {
        let get = |summary: &serde_json::Value, key| summary["parameters"][name][key].as_f64().unwrap();
        assert!((get(&gpu, "mean") - get(&cpu, "mean")).abs() < 0.5 * get(&cpu, "sd"), "{gpu}\n{cpu}");
    }
}
