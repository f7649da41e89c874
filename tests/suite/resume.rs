//! Checkpoints: a run in pieces is the run in one piece, and a wrong resumption is refused.

use std::fs;
use std::path::Path;

use crate::common::{DECAY, RING, Sandbox, number};

const TABLE: &str = "time,y\n0,1.05\n1,0.88\n2.5,0.81\n3,NA\n4,0.66\n7,0.52\n";

/// A sandbox with `decay.toml`, the whole table, and its first four rows run into `out`.
fn after_four_rows() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY);
    sandbox.write("all.csv", TABLE);
    sandbox.write("first.csv", &TABLE[..TABLE.find("4,0.66").unwrap()]);
    sandbox.run("run decay.toml --obs first.csv --out out --checkpoint-every 0").succeeds();
    sandbox
}

#[test]
fn a_twin_with_more_cycles_goes_on_exactly() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    sandbox.write("decay.toml", DECAY);
    let paper = "--set filter.pseudo_steps=5";
    let mut cases = vec![
        "decay.toml --set parameters.rate.drift=0.01".to_owned(),
        "ring.toml --set output.state=last".into(),
        "ring.toml --set filter.precision=f16".into(),
        "ring.toml --backend reference".into(),
        "ring.toml --method letkf".into(),
        "ring.toml --method aug-enkf".into(),
        format!("ring.toml --method united-paper {paper}"),
        format!("lorenz96-arctan --method ensf {paper}"),
    ];
    if cfg!(feature = "gpu") {
        cases.push("ring.toml --backend gpu".into());
    }
    for case in cases {
        let run = |cycles, rest| {
            sandbox.run(&format!("run {case} --set twin.cycles={cycles} --forecast 1 {rest}")).succeeds()
        };
        run(7, "--out whole --overwrite");
        run(2, "--out pieces --overwrite --threads 1");
        run(7, "--resume pieces");
        sandbox.assert_same_results("whole", "pieces");
        assert!(run(7, "--resume pieces --out pieces").stderr.contains("No reading is later"));
        sandbox.assert_same_results("whole", "pieces");
    }
}

#[test]
fn a_table_may_gain_rows_or_hold_only_the_new_ones() {
    for table in [TABLE, "time,y\n4,0.66\n7,0.52\n", "time,y\n7,0.52\n2.5,0.81\n4,0.66\n3,\n"] {
        let sandbox = after_four_rows();
        sandbox.run("run decay.toml --obs all.csv --out whole").succeeds();
        sandbox.write("new.csv", table);
        let outcome = sandbox.run("run out/experiment.toml --obs new.csv --resume out").succeeds();
        assert!(!outcome.stderr.contains("checkpoint"), "{}", outcome.stderr);
        sandbox.assert_same("whole", "out", &["state.csv", "parameters.csv"]);
    }
}

#[test]
fn changed_earlier_readings_are_noticed_and_not_used() {
    for (old, new, place) in
        [("0.81", "0.18", "up to 2.5"), ("3,NA", "3,0.7", "up to 3"), ("\n1,", "\n0.5,1\n1,", "up to 1")]
    {
        let sandbox = after_four_rows();
        sandbox.run("run decay.toml --obs all.csv --out whole").succeeds();
        sandbox.write("new.csv", TABLE.replace(old, new));
        let warnings = sandbox.run("run decay.toml --obs new.csv --resume out --json").json()["warnings"].to_string();
        assert!(warnings.contains("were changed") && warnings.contains(place), "{warnings}");
        sandbox.assert_same("whole", "out", &["state.csv", "parameters.csv"]);
    }
}

#[test]
fn a_changed_experiment_is_refused_with_the_difference() {
    let sandbox = after_four_rows();
    let before = sandbox.read("out/state.csv");
    sandbox.write("squared.toml", DECAY.replace("-rate * x", "-rate * x^2"));
    let cases: [(&str, &[&str]); 7] = [
        ("squared.toml", &["dx/dt", "-rate*x^2"]),
        ("decay.toml --set model.dt=0.25", &["`model.dt` was 0.5 and is now 0.25"]),
        ("decay.toml --set parameters.rate.sd=0.2", &["parameters.rate.sd"]),
        ("decay.toml --set observations.channels.y.sd=1", &["observations.channels.y.sd"]),
        ("decay.toml --set filter.members=77", &["filter.members"]),
        ("decay.toml --seed 2", &["the seed was 1 and is now 2"]),
        ("decay.toml --method letkf", &["united", "letkf"]),
    ];
    for (arguments, words) in cases {
        sandbox.run(&format!("run {arguments} --obs all.csv --resume out")).fails(2, words);
    }
    sandbox.run("run decay.toml --obs all.csv --resume out --out elsewhere").fails(2, &["elsewhere"]);
    assert_eq!(sandbox.read("out/state.csv"), before);

    sandbox.write("respelt.toml", DECAY.replace("-rate * x", "-rate*x  # decay").replace("mean = 1,", "mean = 1.0,"));
    sandbox.run("run respelt.toml --obs all.csv --method united --set title=Other --resume out").succeeds();
}

#[test]
fn a_checkpoint_opens_on_any_backend() {
    let sandbox = Sandbox::new();
    sandbox.write("ring.toml", RING);
    let backends: &[&str] =
        if cfg!(feature = "gpu") { &["cpu", "gpu", "reference", "cpu"] } else { &["cpu", "reference", "cpu"] };
    for precision in ["f32", "f16"] {
        let run = |cycles: usize, rest: &str| {
            sandbox
                .run(&format!(
                    "run ring.toml --set filter.precision={precision} --set twin.cycles={cycles} --json {rest}"
                ))
                .json()
        };
        let whole = run(2 * backends.len(), "--out whole --overwrite");
        for (n, backend) in backends.iter().enumerate() {
            let folder = if n == 0 { "--out pieces --overwrite" } else { "--resume pieces" };
            let summary = run(2 * (n + 1), &format!("--backend {backend} {folder}"));
            assert!(summary["backend"] == *backend && !summary["warnings"].to_string().contains("changed"));
        }
        let rows = sandbox.rows("pieces/state.csv");
        let expected = sandbox.rows("whole/state.csv");
        assert_eq!(rows.len(), expected.len());
        let furthest =
            rows.iter().zip(&expected).map(|(a, b)| (number(&a[3]) - number(&b[3])).abs()).fold(0.0, f64::max);
        assert!(furthest < 0.5 * whole["state_spread"].as_f64().unwrap(), "{precision}: {furthest}");
    }
}

#[test]
fn a_damaged_checkpoint_gives_way_to_the_one_before() {
    let damages: [fn(&mut Vec<u8>); 4] =
        [|bytes| bytes.truncate(bytes.len() / 2), Vec::clear, |bytes| bytes[2000] ^= 1, |bytes| bytes[8] = 3];
    for damage in damages {
        let sandbox = after_four_rows();
        sandbox.run("run decay.toml --obs all.csv --out whole").succeeds();
        let mut bytes = fs::read(sandbox.path("out/checkpoint.bin")).unwrap();
        damage(&mut bytes);
        sandbox.write("out/checkpoint.bin", bytes);
        // The row of time 3 would be lost, since only the damaged checkpoint held it.
        sandbox.write("new.csv", "time,y\n4,0.66\n");
        sandbox.run("run decay.toml --obs new.csv --resume out").fails(2, &["time 3", "whole table"]);
        let outcome = sandbox.run("run decay.toml --obs all.csv --resume out").succeeds();
        assert!(outcome.stderr.contains("damaged") && outcome.stderr.contains("cycle 3"), "{}", outcome.stderr);
        sandbox.assert_same_results("whole", "out");
    }
}

#[test]
fn without_a_sound_checkpoint_nothing_is_touched() {
    let sandbox = after_four_rows();
    let before = sandbox.read("out/state.csv");
    let mut later = fs::read(sandbox.path("out/checkpoint.bin")).unwrap();
    let end = later.len() - 4;
    later[8] = 3;
    let crc = crc32fast::hash(&later[8..end]);
    later[end..].copy_from_slice(&crc.to_le_bytes());
    sandbox.write("out/checkpoint.bin", later);
    sandbox.run("run decay.toml --obs all.csv --resume out").fails(2, &["format 3", "newer"]);
    sandbox.write("out/checkpoint.bin", "UNIFCKPT");
    sandbox.write("out/checkpoint.previous.bin", "");
    sandbox.run("run decay.toml --obs all.csv --resume out").fails(2, &["checkpoint.bin", "damaged"]);
    assert_eq!(sandbox.read("out/state.csv"), before);
}

#[test]
fn an_edited_table_of_results_is_not_extended() {
    let sandbox = after_four_rows();
    sandbox.write("out/state.csv", sandbox.read("out/state.csv").replace(',', ";"));
    sandbox.run("run decay.toml --obs all.csv --resume out").fails(2, &["state.csv", "changed"]);
    fs::remove_file(sandbox.path("out/state.csv")).unwrap();
    assert!(
        sandbox.run("run decay.toml --obs all.csv --resume out").succeeds().stderr.contains("state.csv was missing")
    );
    assert_eq!((sandbox.rows("out/state.csv").len(), sandbox.rows("out/parameters.csv").len()), (2, 6));
}

#[test]
fn a_table_that_was_begun_anew_without_new_readings_is_extended() {
    let sandbox = after_four_rows();
    fs::remove_file(sandbox.path("out/state.csv")).unwrap();
    sandbox.run("run decay.toml --obs first.csv --resume out").succeeds();
    sandbox.run("run decay.toml --obs all.csv --resume out").succeeds();
    assert_eq!(sandbox.rows("out/state.csv").len(), 2);
}

#[test]
fn the_files_of_format_1_still_open() {
    let sandbox = Sandbox::new();
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    for (name, folder) in [("experiment.toml", "."), ("readings.csv", "."), ("checkpoint.bin", "out")] {
        sandbox.write(&format!("{folder}/{name}"), fs::read(fixtures.join(name)).unwrap());
    }
    let summary = sandbox.run("run experiment.toml --resume out --json").json();
    assert_eq!((&summary["cycles"], &summary["observations"]), (&6.into(), &24.into()));
    assert!(!summary["warnings"].to_string().contains("were changed"));
    assert_eq!(sandbox.rows("out/parameters.csv")[0][0], "2020-03-05");
    // The readings were made with a heating of 2, and the prior is 1 ± 1.
    assert!((summary["parameters"]["heating"]["mean"].as_f64().unwrap() - 2.0).abs() < 0.3, "{summary}");
}
