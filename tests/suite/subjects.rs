//! Several subjects in one table.

use crate::common::{Sandbox, number};

/// Each subject's level is drawn about the shared `mu`, and stays.
const LEVELS: &str = r#"
model.equations = "next x = x"
state.x = { mean = "mu", sd = 1 }
parameters.mu = { mean = 0, sd = 2 }
observations = { file = "y.csv", subject = "ID", channels.y = { of = "x", sd = 0.5 } }
"#;

const TABLE: &str = "ID,time,y\nann,1,2.0\nann,2,2.6\nbob,1,0.1\nbob,3,0.5\ncy,2,3.9\ncy,4,3.3\n";

/// The mean of a variable in the last rows that have it.
fn last_mean(sandbox: &Sandbox, file: &str, variable: &str) -> f64 {
    number(&sandbox.rows(file).iter().rfind(|row| row[1] == variable).unwrap()[3])
}

#[test]
fn subjects_share_the_parameters_and_keep_their_own_states() {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", LEVELS);
    sandbox.write("y.csv", TABLE);
    // A subject's two readings average to mu, with variance 1 + 0.5² / 2.
    let averages = [("ann", 2.3), ("bob", 0.3), ("cy", 3.6)];
    let precision: f64 = 1.0 / 4.0 + 3.0 / 1.125;
    let mu = (2.3 + 0.3 + 3.6) / 1.125 / precision;
    for method in ["united", "aug-enkf"] {
        let flags = if method == "united" { "" } else { "--set filter.members=2000" };
        let summary =
            sandbox.run(&format!("run e.toml --set filter.method={method} {flags} --out {method} --json")).json();
        let [mean, sd] = ["mean", "sd"].map(|field| summary["parameters"]["mu"][field].as_f64().unwrap());
        assert!((mean - mu).abs() < 0.15 * sd && (sd * precision.sqrt() - 1.0).abs() < 0.1, "{method}: {mean} {sd}");
        for (name, average) in averages {
            let found = last_mean(&sandbox, &format!("{method}/state.csv"), &format!("x[{name}]"));
            assert!((found - (mu + 8.0 * average) / 9.0).abs() < 0.06, "{method}, {name}: {found}");
        }
    }
}

#[test]
fn subjects_are_never_pooled_by_mistake() {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", LEVELS.replace("subject = \"ID\", ", ""));
    for column in ["Subject", "ID", "site"] {
        sandbox.write("y.csv", TABLE.replace("ID", column));
        sandbox
            .run("run e.toml")
            .fails(2, &["y.csv, line 4", &format!("subject = \"{column}\""), "observations.ignore"]);
        sandbox.run(&format!("check e.toml --set observations.ignore={column}")).succeeds();
    }
    // One subject, and an id that only numbers the rows.
    sandbox.write("y.csv", "id,subject,time,y\n1,ann,1,2\n2,ann,2,3\n3,ann,2,1\n");
    sandbox.run("check e.toml").succeeds();
    sandbox.run("check e.toml --set observations.subject=who").fails(2, &["no column `who`"]);
    sandbox.run("check e.toml --set model.subjects=2").fails(2, &["`ann`", "model.subjects"]);
}

#[test]
fn each_subject_has_its_own_events_inputs_and_resets() {
    let sandbox = Sandbox::new();
    let experiment = r#"
        model = { equations = "dx/dt = weight + 10 * heat + 100 * sun; dlap/dt = 1", inputs = ["weight"], dt = 1 }
        state = { x = { mean = "weight", sd = 0 }, lap = { mean = 0, sd = 0, reset = true } }
        inputs = { heat.file = "heat.csv", sun = { times = [0, 4], values = [0, 4], interpolate = true } }
        events = [{ file = "y.csv", add.x = "dose" }, { at = 1, subjects = ["b"], add.x = 0.25 }]
        observations = { file = "y.csv", subject = "subject", ignore = "dose", channels.x.sd = 1 }"#;
    sandbox.write("e.toml", experiment);
    sandbox.write("y.csv", "subject,time,x,weight,dose\na,1,,1,1000\na,4,,1,\nb,2,,2,\nb,3,,2,5000\nb,4,,2,\n");
    sandbox.write("heat.csv", "time,subject,heat\n0,b,3\n0,a,1\n2,a,0\n");
    sandbox.run("run e.toml --out out").succeeds();
    for (variable, expected) in [("x[a]", 1825.0), ("x[b]", 5930.25), ("lap[a]", 3.0), ("lap[b]", 1.0)] {
        let found = last_mean(&sandbox, "out/state.csv", variable);
        assert!((found - expected).abs() < 0.01, "{variable}: {found}");
    }
}

#[test]
fn a_simulated_twin_of_subjects_runs_as_the_twin_does() {
    let sandbox = Sandbox::new();
    let twin = LEVELS.replace("file = \"y.csv\", subject = \"ID\", ", "");
    sandbox
        .write("e.toml", format!("model.subjects = 3{twin}twin = {{ cycles = 4, interval = 1, parameters.mu = 1 }}"));
    sandbox.run("simulate e.toml --out data").succeeds();
    let rows = sandbox.rows("data/observations.csv");
    assert_eq!((rows.len(), rows[2][..3].join(",")), (12, "1,3,y".into()));
    let [direct, replayed] =
        ["e.toml", "data/experiment.toml"].map(|file| sandbox.run(&format!("run {file} --json")).json());
    assert_eq!(direct["parameters"]["mu"]["mean"], replayed["parameters"]["mu"]["mean"]);
}

#[test]
fn a_name_is_the_same_however_its_spaces_and_accents_are_encoded() {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", LEVELS);
    sandbox.write("y.csv", "ID,time,y\nZo\u{eb} B,1,2\nZoe\u{308}\u{a0} B,2,3\nzo\u{eb} b,2,1\n");
    let outcome = sandbox.run("check e.toml").succeeds();
    assert!(outcome.stdout.contains("2, each with a state") && outcome.stderr.contains("two subjects"), "{outcome:?}");
}
