//! What `--out` holds.

use crate::common::{DECAY, Outcome, RING, Sandbox, number};

#[test]
fn a_run_that_leaves_the_state_on_the_backend_reports_the_same() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "ring.toml",
        crate::common::RING.replace("size = 16", "size = 1000").replace("of = \"x[i]", "of = \"x[i] + x[i+1]"),
    );
    sandbox.run("simulate ring.toml --out data --set twin.cycles=4").succeeds();
    let [all, last] = ["all", "last"].map(|kept| {
        sandbox.run(&format!("run data/experiment.toml --set output.state={kept} --out {kept} --json")).json()
    });
    sandbox.assert_same("all", "last", &["report.html", "parameters.csv"]);
    assert_eq!((&all["state"], &all["state_spread"]), (&last["state"], &last["state_spread"]));
    assert_eq!(sandbox.rows("all/state.csv")[3000..], sandbox.rows("last/state.csv"));
    assert_eq!(sandbox.run("run data/experiment.toml --json").json()["state"], all["state"]);
}

#[test]
fn the_tables_are_ordered_and_agree_with_the_summary() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.run("simulate ring.toml --out data").succeeds();
    let summary = sandbox.run("run ring.toml --out out --json").json();
    assert_eq!(summary, serde_json::from_str::<serde_json::Value>(&sandbox.read("out/summary.json")).unwrap());
    assert_eq!((&summary["cycles"], &summary["observations"]), (&20.into(), &160.into()));
    assert!(sandbox.read("out/state.csv").starts_with("time,variable,index,mean,sd\n0.25,x,0,"));
    assert!(sandbox.read("out/parameters.csv").starts_with("time,parameter,mean,sd,q05,q95\n0.25,F,"));

    let state = sandbox.rows("out/state.csv");
    let truth = sandbox.rows("data/truth.csv");
    assert_eq!(state.len(), 20 * 16);
    for (n, row) in state.iter().enumerate() {
        assert_eq!((number(&row[0]), number(&row[2])), ((n / 16 + 1) as f64 * 0.25, (n % 16) as f64));
    }
    let rms = |misses: &[f64]| (misses.iter().map(|x| x * x).sum::<f64>() / misses.len() as f64).sqrt();
    let close = |field: &serde_json::Value, value: f64| assert!((field.as_f64().unwrap() / value - 1.0).abs() < 1e-12);
    let misses: Vec<f64> = state.iter().zip(&truth).map(|(row, truth)| number(&row[3]) - number(&truth[3])).collect();
    close(&summary["state_rmse"], misses.chunks(16).skip(10).map(rms).sum::<f64>() / 10.0);
    let parameters = sandbox.rows("out/parameters.csv");
    let misses: Vec<f64> = parameters[10..].iter().map(|row| number(&row[2]) - 2.0).collect();
    close(&summary["parameters"]["F"]["rmse"], rms(&misses));
    for (column, key) in ["mean", "sd", "q05", "q95"].iter().enumerate() {
        assert_eq!(summary["parameters"]["F"][key], number(&parameters[19][2 + column]));
    }
}

#[test]
fn the_resolved_experiment_runs_from_its_folder() {
    let sandbox = Sandbox::new();
    sandbox.write("inputs/decay.toml", DECAY);
    sandbox.write("table.csv", "time,y\n1,0.9\n2,0.7\n");
    for experiment in ["nile", "inputs/decay.toml --obs table.csv", "inputs/decay.toml --method aug-enkf"] {
        sandbox.run(&format!("run {experiment} --set filter.members=50 --out first --overwrite")).succeeds();
        let mut again = sandbox.command("run experiment.toml --out ../second --overwrite");
        Outcome::of(again.current_dir(sandbox.path("first"))).succeeds();
        sandbox.assert_same("first", "second", &["state.csv", "parameters.csv", "report.html"]);
    }
}

#[test]
fn output_state_chooses_the_times_that_are_kept() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    for choice in ["all", "last", "none"] {
        sandbox.run(&format!("run ring.toml --set output.state={choice} --out {choice}")).succeeds();
        sandbox.assert_same("all", choice, &["parameters.csv"]);
    }
    assert_eq!(sandbox.rows("last/state.csv"), sandbox.rows("all/state.csv")[19 * 16..]);
    assert!(!sandbox.path("none/state.csv").exists() && !sandbox.path("none/state.nc").exists());
}

#[test]
fn the_netcdf_file_can_start_another_run() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.run("run ring.toml --set output.state=last --out first").succeeds();
    sandbox.write("start.csv", "time,channel,index,value\n0,y,0,NA\n0.25,y,0,2\n");
    let prior = "--set state.x.mean={file='first/state.nc',variable='x_mean'} --set state.x.sd=0";
    sandbox.run(&format!("run ring.toml --obs start.csv {prior} --backend reference --out second")).succeeds();
    for (end, start) in sandbox.rows("first/state.csv").iter().zip(sandbox.rows("second/state.csv")) {
        assert!((number(&end[3]) - number(&start[3])).abs() < 1e-9, "{end:?} {start:?}");
    }
}

#[test]
fn divergence_names_the_cycle_and_keeps_what_was_written() {
    let sandbox = Sandbox::new();
    for (overflows_from, cycle, rows) in [("2.2", "cycle 3", 2), ("0", "cycle 1", 0)] {
        sandbox
            .write("burst.toml", DECAY.replace("-rate * x", &format!("-rate * x + exp(1e5 * (t - {overflows_from}))")));
        sandbox.write("table.csv", "time,y\n1,0.9\n2,0.8\n3,0.7\n4,0.6\n");
        let outcome = sandbox.run("run burst.toml --obs table.csv --out out --overwrite --json").fails(1, &[cycle]);
        assert_eq!(outcome.stdout, "");
        assert_eq!(sandbox.rows("out/state.csv").len(), rows);
        let summary: serde_json::Value = serde_json::from_str(&sandbox.read("out/summary.json")).unwrap();
        assert_eq!((&summary["status"], &summary["cycles"]), (&"failed".into(), &rows.into()));
        assert!(sandbox.read("out/report.html").contains(cycle));
    }
}

#[test]
fn out_replaces_nothing_unasked() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.write("out/notes.txt", "mine");
    sandbox.run("run ring.toml --out out --forecast 1").succeeds();
    let before = sandbox.read("out/state.csv");
    sandbox.run("run ring.toml --out out --seed 2").fails(2, &["--resume out", "--overwrite"]);
    sandbox.run("run ring.toml --out out --overwrite --set filter.members=1").fails(2, &["members"]);
    assert_eq!(sandbox.read("out/state.csv"), before);
    sandbox.run("run ring.toml --out out --seed 2 --overwrite").succeeds();
    assert_ne!(sandbox.read("out/state.csv"), before);
    assert!(!sandbox.path("out/forecast.csv").exists());
    assert_eq!(sandbox.read("out/notes.txt"), "mine");

    sandbox.write("own/experiment.toml", RING);
    sandbox.run("run own/experiment.toml --out own --overwrite").fails(2, &["experiment.toml", "results"]);
    assert_eq!(sandbox.read("own/experiment.toml"), RING);
}

#[test]
fn the_bands_of_a_forecast_hold_nine_tenths_of_a_twins_truth() {
    let sandbox = Sandbox::new();
    let mut held = Vec::new();
    sandbox.write("ring.toml", RING);
    for seed in 1..=4 {
        let twin = format!("ring.toml --set state.x.size=200 --set filter.members=50 --seed {seed} --overwrite");
        sandbox.run(&format!("simulate {twin} --out data")).succeeds();
        sandbox.run(&format!("run {twin} --set twin.cycles=12 --forecast 2 --out out")).succeeds();
        let forecast = sandbox.rows("out/forecast.csv");
        let truth = sandbox.rows("data/truth.csv");
        assert_eq!(forecast.len(), 8 * 200);
        for (row, truth) in forecast.iter().zip(&truth[12 * 200..]) {
            assert_eq!(row[..3], truth[..3]);
            held.push((number(&row[5])..=number(&row[6])).contains(&number(&truth[3])));
        }
    }
    let share = held.iter().filter(|&&held| held).count() as f64 / held.len() as f64;
    assert!((0.85..0.95).contains(&share), "{share}");
    assert!(sandbox.read("out/forecast.csv").starts_with("time,variable,index,mean,sd,q05,q95\n"));
}
