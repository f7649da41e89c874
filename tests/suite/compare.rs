//! `unifilter compare`.

use crate::common::Sandbox;

#[test]
fn each_run_is_the_one_that_run_makes() {
    let sandbox = Sandbox::new();
    let both = sandbox.run("compare paper-sir --methods letkf,aug-enkf:members=30 --repeats 2 --seed 5 --json").json();
    let alone = sandbox.run("run paper-sir --method aug-enkf --set filter.members=30 --seed 6 --json").json();
    let method = &both["methods"][1];
    let run = &both["methods"][1]["runs"][1];
    for figure in ["/seed", "/state_rmse", "/state_spread", "/log_likelihood", "/parameters/beta/rmse"] {
        assert_eq!(run.pointer(figure).unwrap(), alone.pointer(figure).unwrap(), "{figure}");
    }
    let [first, second] = [0, 1].map(|n| method["runs"][n]["state_rmse"].as_f64().unwrap());
    assert_eq!(method["state_rmse"]["median"], f64::midpoint(first, second));
    assert_eq!(method["state_rmse"]["worst"], first.max(second));
}

#[test]
fn a_run_that_cannot_be_trusted_says_so_here_too() {
    let line = "shallow-water --set filter.members=24 --set twin.cycles=20 --seed 1 --json";
    let doubts = &Sandbox::new().run(&format!("run {line}")).json()["doubts"];
    let compared = Sandbox::new().run(&format!("compare {line} --methods united --repeats 1")).json();
    assert!(doubts.to_string().contains("Another seed"), "{doubts}");
    assert_eq!(compared["methods"][0]["runs"][0]["warnings"][0], doubts[0]);
}

#[test]
fn an_exact_filter_is_scored_as_calibrated() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "walk.toml",
        r#"model = { equations = "dx/dt = 0", dt = 1 }
        state.x = { mean = 0, sd = 1, noise = 1 }
        observations.channels.y = { of = "x", sd = 1 }
        twin = { cycles = 2000, interval = 1 }"#,
    );
    let json = sandbox.run("compare walk.toml --methods letkf --repeats 3 --json").json();
    // The steady variance of this filter is the golden ratio less 1.
    let crps = (0.618 / std::f64::consts::PI).sqrt();
    for (figure, exact) in [("/state_coverage", 0.9), ("/crps/median", crps), ("/innovation", 1.0)] {
        let found = json["methods"][0].pointer(figure).unwrap().as_f64().unwrap();
        assert!((found / exact - 1.0).abs() < 0.05, "{figure}: {found}");
    }
    assert_eq!(json["methods"][0]["curves"]["time"].as_array().unwrap().len(), 200);
}

#[test]
fn a_run_that_diverges_is_counted_and_the_rest_go_on() {
    let sandbox = Sandbox::new();
    let outcome =
        sandbox.run("compare lorenz63 --methods letkf:inflation=1e9,letkf --set twin.cycles=20 --repeats 2 --json");
    assert!(outcome.stderr.contains("failed in 2 of 2 runs"), "{}", outcome.stderr);
    let methods = &outcome.json()["methods"];
    assert!(methods[0]["failures"] == 2 && methods[0]["state_rmse"]["median"].is_null());
    assert!(methods[1]["failures"] == 0 && methods[1]["state_rmse"]["median"].is_number());
}

#[test]
fn results_are_written_and_never_replaced_unasked() {
    let sandbox = Sandbox::new();
    let line = "compare paper-sir --methods letkf --repeats 1 --out out";
    assert!(sandbox.run(line).succeeds().stdout.contains("CRPS"));
    assert!(sandbox.read("out/report.html").contains("letkf") && sandbox.read("out/comparison.json").contains("letkf"));
    sandbox.run(line).fails(2, &["--overwrite"]);
    sandbox.run(&format!("{line} --overwrite")).succeeds();
}

#[test]
fn bad_methods_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.run("compare paper-sir --methods letkf,aug_enkf").fails(2, &["`aug-enkf`"]);
    sandbox.run("compare paper-sir --methods letkf:memebrs=5").fails(2, &["`members`"]);
    sandbox
        .run("compare paper-lorenz96 --methods aug-enkf:members=100000 --set state.x.size=1000000")
        .fails(2, &["GiB"]);
}
