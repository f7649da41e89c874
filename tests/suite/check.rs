//! `unifilter check`.

use crate::common::Sandbox;

const DECAY: &str = r#"
model = { equations = "dx/dt = -k * x", dt = 0.1 }
state.x = { mean = 10, sd = 1, noise = 0.1 }
parameters.k = { mean = 1, sd = 0.1, min = 0 }
time = { start = 2024-03-01, unit = "day" }
observations = { file = "pond.csv", channels.level = { of = "x", sd = 0.5 } }
"#;

fn pond() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("pond.toml", DECAY);
    sandbox.write("pond.csv", "Time;Level;Wind\n13.03.2024;0,25;1\n02.03.2024;3,5;2\n03.03.2024;;3\n");
    sandbox
}

#[test]
fn shows_how_the_model_and_the_table_were_understood() {
    let outcome = pond().run("check pond.toml").succeeds();
    let shown = outcome.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    for words in [
        "1 state value, 1 unknown parameter; rk4 with dt = 0.1",
        "semicolons",
        "decimal comma",
        "3 rows, with 2 readings and 1 missing",
        "3 times from 2024-03-02 to 2024-03-13, 1 to 10 apart",
        "memory about",
        "x rate 10 1 0.1 - -",
        "k normal, mean 1, sd 0.1 0 0 -",
        "level x column `Level` 2 1 0.25 3.5",
    ] {
        assert!(shown.contains(words), "no `{words}` in: {}", outcome.stdout);
    }
    assert_eq!(outcome.stderr, "warning: pond.csv: ignored the column `Wind`\n");
}

#[test]
fn warns_of_a_step_that_is_too_long_and_its_advice_works() {
    let sandbox = pond();
    let stiff = "check pond.toml --set parameters.k.mean=100";
    let warning = sandbox.run(stiff).succeeds().stderr;
    assert!(warning.contains("blows up") && warning.contains("`model.dt = 0.01`"), "{warning}");
    assert!(!sandbox.run(&format!("{stiff} --set model.dt=0.01")).succeeds().stderr.contains("blows up"));
}

#[test]
fn does_not_blame_the_step_for_equations_that_explode() {
    let sandbox = pond();
    sandbox.write("pond.toml", DECAY.replace("-k * x", "k * x^2"));
    let warning = sandbox.run("check pond.toml").succeeds().stderr;
    assert!(warning.contains("blows up") && warning.contains("check the equations"), "{warning}");
}

#[test]
fn refuses_a_bad_table() {
    let sandbox = pond();
    sandbox.write("other.csv", "time,level\n2024-03-02,low\n");
    sandbox.run("check pond.toml --obs other.csv").fails(2, &["other.csv, line 2, column `level`", "`low`"]);
    sandbox.run("check pond.toml --obs absent.csv").fails(2, &["absent.csv", "no such file"]);
}

#[test]
fn checks_a_twin() {
    let outcome = Sandbox::new().run("check paper-sir").succeeds();
    assert!(outcome.stdout.contains("cycles of simulated readings"), "{}", outcome.stdout);
    assert_eq!(outcome.stderr, "");
}
