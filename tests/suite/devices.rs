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
    fn the_check_passes_a_sound_device_and_no_faulty_one() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        let report = sandbox.run("devices --check").succeeds().stdout;
        for words in ["transform", "a plane, with correlated noise", "dispatches", "Every check passed"] {
            assert!(report.contains(words), "{report}");
        }
        let report = with_fault(&sandbox, "fast-math", "devices --check").fails(1, &["self-test"]).stdout;
        assert!(report.contains("FAILED") && !report.contains("passed"), "{report}");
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

    /// Only a device that `auto` tries can fail, and so leave a notice.
    #[test]
    fn auto_tries_no_device_for_serial_work() {
        let line = "run lorenz96-sakov --json --set twin.cycles=1 --set twin.spin_up=0";
        let few_tiles = "--set state.x.size=4000 --set filter.members=300";
        let wide_tiles = "--set state.x.size=60000 --set filter.localization=150";
        for settings in [few_tiles, wide_tiles] {
            let outcome = with_fault(&Sandbox::new(), "fast-math", &format!("{line} {settings}"));
            assert!(!outcome.stderr.contains("self-test"), "{}", outcome.stderr);
            assert_eq!(outcome.json()["backend"], "cpu");
        }
    }

    const MOST_BYTES_A_CYCLE: u64 = 32 << 10;

    /// The summary's count for a run. Few members make the bound no easier, and the test quick.
    fn bytes_read_back(sandbox: &Sandbox, line: &str) -> u64 {
        let settings = "--json --backend gpu --set filter.members=6 --set output.state=none";
        sandbox.run(&format!("run {line} {settings}")).json()["bytes_read_back"].as_u64().unwrap()
    }

    fn lorenz96(size: u64, cycles: u64) -> String {
        format!("paper-lorenz96 --set state.x.size={size} --set twin.cycles={cycles}")
    }

    /// Writes a twin's readings as a table, and returns the experiment that reads it.
    fn table(sandbox: &Sandbox, size: u64, cycles: u64) -> String {
        sandbox.run(&format!("simulate {} --out table-{size}-{cycles}", lorenz96(size, cycles))).succeeds();
        format!("table-{size}-{cycles}/experiment.toml")
    }

    #[test]
    fn a_cycle_from_a_table_reads_back_at_most_32_kib_at_any_size() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        for size in [20_000, 200_000] {
            // The run ends by fetching the last mean and sd.
            let bytes = bytes_read_back(&sandbox, &table(&sandbox, size, 2)) - 8 * size;
            assert!(bytes <= MOST_BYTES_A_CYCLE, "{bytes} bytes in two cycles of {size} variables");
        }
    }

    #[test]
    fn a_results_folder_adds_no_state_to_a_cycle() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        // Both runs end with a checkpoint of one size, and have no other, however slow the machine is.
        let [one, three] = [1, 3].map(|cycles| {
            let experiment = table(&sandbox, 20_000, cycles);
            bytes_read_back(&sandbox, &format!("{experiment} --out {cycles} --checkpoint-every 86400"))
        });
        assert!(three - one <= 2 * MOST_BYTES_A_CYCLE, "{one} bytes in one cycle, and {three} in three");
    }

    #[test]
    fn a_twin_reads_back_8_bytes_a_variable_more_in_every_method_that_is_resident() {
        if !has_adapter() {
            return;
        }
        let sandbox = Sandbox::new();
        let quick = "--set filter.pseudo_steps=4 --set filter.particles=20 --set filter.iterations=1";
        for (method, settings) in [("united", ""), ("ensf", quick), ("united-paper", quick)] {
            let bytes = bytes_read_back(&sandbox, &format!("{} --method {method} {settings}", lorenz96(20_000, 2)));
            assert!(bytes <= 2 * 8 * 20_000 + MOST_BYTES_A_CYCLE, "{method}: {bytes} bytes in two cycles");
        }
    }

    #[test]
    fn a_settled_cycle_blocks_at_most_twice() {
        if !has_adapter() {
            return;
        }
        let line = "bench --backend gpu --kernels cycle,cycle-parameters --sizes 5000x12 --seconds 0 --json";
        let json = Sandbox::new().run(line).json();
        for case in 0..2 {
            let traffic = &json["results"][case]["traffic"];
            let figure = |name: &str| traffic[name].as_f64().unwrap();
            assert!((1.0..=2.0).contains(&figure("waits")), "{traffic}");
            assert!((figure("waits")..=4.0).contains(&figure("submissions")), "{traffic}");
            assert!(figure("bytes_read_back") <= MOST_BYTES_A_CYCLE as f64, "{traffic}");
            // 8 bytes a reading where the places stay, and 20 for half the sites where they move.
            assert!((40_000.0..90_000.0).contains(&figure("bytes_sent")), "{traffic}");
            assert!(figure("host_share") > 0.0 && figure("host_share") < 1.0, "{traffic}");
        }
    }

    #[test]
    fn a_settled_cycle_on_a_plane_blocks_at_most_twice() {
        if !has_adapter() {
            return;
        }
        let line = "bench --backend gpu --kernels cycle-plane --sizes 2048x32 --seconds 0 --json";
        let json = Sandbox::new().run(line).json();
        let traffic = &json["results"][0]["traffic"];
        let figure = |name: &str| traffic[name].as_f64().unwrap();
        assert!((1.0..=2.0).contains(&figure("waits")), "{traffic}");
        assert!(figure("bytes_read_back") <= MOST_BYTES_A_CYCLE as f64, "{traffic}");
    }
}
