//! The commands as a user meets them.

use std::process::Stdio;

use crate::common::{DECAY, Outcome, Sandbox};

#[test]
fn every_command_has_help_and_bad_usage_exits_with_2() {
    let sandbox = Sandbox::new();
    for command in ["", "run", "simulate", "init", "completions"] {
        assert!(sandbox.run(&format!("{command} --help")).succeeds().stdout.contains("Examples:\n  "));
    }
    sandbox.run("completion bash").fails(2, &["completions"]);
    sandbox.run("run paper-sir --backend cuda").fails(2, &["cuda", "reference"]);
    sandbox.run("run paper-sir --set members").fails(2, &["filter.members=20"]);
    sandbox.run("simulate paper-sir").fails(2, &["--out"]);
}

#[test]
fn completions_cover_the_flags() {
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert!(Sandbox::new().run(&format!("completions {shell}")).succeeds().stdout.contains("forecast"));
    }
}

#[test]
fn bad_input_gets_one_message_and_leaves_no_files() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY);
    sandbox.write("words.csv", "time,y\n1,0.5\n2,plenty\n");
    let cases: [(&str, &[&str]); 12] = [
        ("paper-sir --set filter.memers=20", &["memers", "members"]),
        ("paper-sir --set parameters.beta.sd=-1", &["parameters.beta.sd"]),
        ("lorenz96-sakov --set state.x.size=3", &["size", "4"]),
        ("absent.toml", &["absent.toml"]),
        ("paper-sri", &["paper-sir"]),
        ("decay.toml --obs absent.csv", &["absent.csv"]),
        ("decay.toml --obs words.csv", &["words.csv", "plenty", "line 3"]),
        ("paper-sir --method unitd", &["united"]),
        ("paper-sir --forecast soon", &["soon"]),
        ("paper-sir --forecast -3", &["-3"]),
        ("nile --forecast 2000000", &["steps"]),
        ("lorenz96-sakov --set state.x.size=1000000 --set filter.members=10000000", &["TiB", "filter.members"]),
    ];
    for (arguments, words) in cases {
        assert_eq!(sandbox.run(&format!("run {arguments} --out results --json")).fails(2, words).stdout, "");
        assert!(!sandbox.path("results").exists());
    }
    sandbox.run("run paper-sir --out words.csv").fails(2, &["words.csv", "folder"]);
    sandbox.run("run paper-sir --resume nowhere").fails(2, &["nowhere", "checkpoint"]);
    sandbox.run("simulate nile --out results").fails(2, &["[twin]"]);
}

#[cfg(target_os = "linux")]
#[test]
fn without_an_adapter_gpu_fails_and_auto_uses_the_cpu() {
    let sandbox = Sandbox::new();
    let without_drivers = |backend: &str| {
        let mut command =
            sandbox.command(&format!("run lorenz96-sakov --set twin.cycles=2 --json --backend {backend}"));
        for list in ["VK_DRIVER_FILES", "VK_ICD_FILENAMES", "__EGL_VENDOR_LIBRARY_FILENAMES"] {
            command.env(list, sandbox.path("none.json"));
        }
        Outcome::of(&mut command)
    };
    without_drivers("gpu").fails(1, &["--backend cpu"]);
    assert_eq!(without_drivers("auto").json()["backend"], "cpu");
}

#[cfg(feature = "gpu")]
#[test]
fn a_software_adapter_is_named_as_one() {
    let outcome = Sandbox::new().run("run lorenz96-sakov --set twin.cycles=2 --json --backend gpu");
    let warned = outcome.stderr.contains("software adapter");
    let summary = outcome.json();
    assert_eq!(summary["backend"], "gpu");
    assert_eq!(summary["software_adapter"], warned);
    assert!(warned || !summary["device"].as_str().unwrap().contains("llvmpipe"));
    assert!(summary["bytes_read_back"].as_u64().unwrap() > 0);
}

#[test]
fn a_run_ends_with_its_estimates_and_writes_nothing_unasked() {
    let sandbox = Sandbox::new();
    let outcome = sandbox.run("run nile --set filter.members=200 --forecast 5").succeeds();
    for words in ["100 cycles and 100 readings", "\ndrop ", "state at 1970", "forecast for 1975"] {
        assert!(outcome.stdout.contains(words), "{}", outcome.stdout);
    }
    assert!(!outcome.stderr.contains('\u{1b}'), "a progress bar went to a pipe");
    assert_eq!(std::fs::read_dir(sandbox.path("")).unwrap().count(), 0);
}

#[test]
fn warnings_go_to_standard_error_and_into_the_summary() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY);
    sandbox.write("table.csv", "time,y,observer\n1,1.0,Ann\n2,5000,Bo\n");
    let outcome = sandbox.run("run decay.toml --obs table.csv --json");
    let printed = outcome.stderr.clone();
    let summary = outcome.json();
    let warnings = summary["warnings"].as_array().unwrap().iter().map(|text| text.as_str().unwrap());
    assert_eq!(printed, warnings.map(|text| format!("warning: {text}\n")).collect::<String>());
    assert!(printed.contains("observer") && printed.contains("time 2"), "{printed}");
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let sandbox = Sandbox::new();
    for line in
        ["examples", "--help", "completions zsh", "run lorenz63 --set twin.cycles=2 --set filter.localization=2"]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = sandbox.command(line);
        command.stdout(writer.try_clone().unwrap()).stderr(writer).stdin(Stdio::null());
        assert_eq!(command.status().unwrap().code(), Some(0), "{line}");
    }
}

#[test]
fn init_writes_each_example_with_its_data_and_never_over_an_edit() {
    let sandbox = Sandbox::new();
    let listing = sandbox.run("examples").succeeds().stdout;
    let names: Vec<&str> = listing.lines().filter_map(|line| line.split_whitespace().next()).collect();
    assert!(names.contains(&"paper-lorenz96") && names.contains(&"nile"));
    for name in names {
        sandbox.run(&format!("init {name} own/{name}")).succeeds();
        unifilter::Experiment::load(sandbox.path(&format!("own/{name}/experiment.toml"))).unwrap();
    }
    let estimates =
        |name| sandbox.run(&format!("run {name} --set filter.members=100 --json")).json()["parameters"].take();
    assert_eq!(estimates("own/nile/experiment.toml"), estimates("nile"));

    sandbox.write("own/nile/experiment.toml", "edited");
    sandbox.run("init nile own/nile").fails(2, &["experiment.toml", "--overwrite"]);
    assert_eq!(sandbox.read("own/nile/experiment.toml"), "edited");
    sandbox.run("init nile own/nile --overwrite").succeeds();
    sandbox.run("init nil other").fails(2, &["`nile`"]);
}

#[test]
fn a_simulated_experiment_gives_the_results_of_its_twin() {
    let large = "lorenz96-sparse --set state.x.size=1002 --set twin.spin_up=0.1";
    for twin in ["paper-lorenz96", "seir", "predator-prey", "reaction-diffusion", large] {
        let sandbox = Sandbox::new();
        let twin = format!("{twin} --seed 7 --set twin.cycles=3 --set filter.members=20");
        sandbox.run(&format!("simulate {twin} --out data")).succeeds();
        sandbox.run(&format!("run {twin} --out twin")).succeeds();
        let summary = sandbox.run("run data/experiment.toml --seed 7 --out table --json").json();
        assert!(summary.get("state_rmse").is_none());
        sandbox.assert_same("twin", "table", &["state.csv", "parameters.csv"]);
        assert_eq!(sandbox.rows("data/truth.csv").len(), sandbox.rows("twin/state.csv").len());
        sandbox.run(&format!("simulate {twin} --out data")).fails(2, &["truth.csv", "--overwrite"]);
    }
}

#[test]
fn a_name_that_looks_like_a_formula_is_written_as_text_and_read_back() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY.replace("y = {", "\"=SUM(1,2)\" = {"));
    sandbox.run("simulate decay.toml --out data").succeeds();
    assert!(sandbox.rows("data/observations.csv").iter().all(|row| row[1] == "'=SUM(1,2)"));
    assert_eq!(sandbox.run("run data/experiment.toml --json").json()["observations"], 20);
}
