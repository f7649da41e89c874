//! Tables of readings, doses and covariates as laboratories and clinics keep them.

use serde_json::Value;

use crate::common::{Sandbox, number};

/// Runs an experiment beside its tables, and gives the summary and what was printed.
fn run(sandbox: &Sandbox, flags: &str) -> (Value, String) {
    let outcome = sandbox.run(&format!("run e.toml --out out --overwrite --json {flags}")).succeeds();
    (outcome.stdout.parse().unwrap(), outcome.stderr)
}

fn with(files: &[(&str, &str)]) -> Sandbox {
    let sandbox = Sandbox::new();
    files.iter().for_each(|(name, text)| sandbox.write(name, text));
    sandbox
}

/// A variable's mean in each cycle, to three decimals.
fn means(sandbox: &Sandbox, variable: &str) -> Vec<f64> {
    let rows = sandbox.rows("out/state.csv");
    rows.iter().filter(|row| row[1] == variable).map(|row| (number(&row[3]) * 1e3).round() / 1e3).collect()
}

#[track_caller]
fn assert_told(printed: &str, words: &[&str]) {
    words.iter().for_each(|words| assert!(printed.contains(words), "no `{words}` in: {printed}"));
}

/// Each total counts the time since it was reset.
const TOTALS: &str = r#"
model = { equations = "dslow/dt = sun; dfast/dt = sun", inputs = ["sun"], dt = 1 }
state = { slow = { mean = 0, sd = 0, reset = true }, fast = { mean = 0, sd = 0, reset = true } }
observations = { file = "o.csv", channels = { slow.sd = 9, fast.sd = 9 } }
"#;

/// A row for each of nine days, with readings of `slow` on some, and of `fast` on all.
fn daily(read: &[u32], subject: &str) -> String {
    (1..=9).map(|day| format!("{subject},{day},{},1,1\n", if read.contains(&day) { "3" } else { "" })).collect()
}

#[test]
fn a_total_runs_from_one_of_its_readings_to_the_next() {
    let steady = [1.0, 2.0, 3.0].repeat(3);
    for (read, flags, expected) in [
        (&[3, 6, 9][..], "", steady.clone()),
        (&[6, 9], "", steady.clone()),
        (&[2, 5, 9], "", vec![1.0, 2.0, 1.0, 2.0, 3.0, 1.0, 2.0, 3.0, 4.0]),
        (&[1, 2, 3, 6, 7, 8], "", vec![1.0; 9]),
        (&[3, 6, 9], "--set observations.reset_at=rows", vec![1.0; 9]),
        (&[6, 9], "--set observations.reset_at=readings", vec![1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 1.0, 2.0, 3.0]),
    ] {
        let sandbox = with(&[("e.toml", TOTALS), ("o.csv", &format!("who,time,slow,fast,sun\n{}", daily(read, "a")))]);
        let (_, printed) = run(&sandbox, flags);
        assert_eq!((means(&sandbox, "slow"), means(&sandbox, "fast")), (expected, vec![1.0; 9]), "{read:?} {flags}");
        assert_eq!(printed.contains("`slow`") && printed.contains("reset_at"), flags.is_empty(), "{printed}");
    }
    let table = format!("who,time,slow,fast,sun\n{}{}", daily(&[3, 6, 9], "a"), daily(&[4, 8], "b"));
    let sandbox = with(&[("e.toml", TOTALS), ("o.csv", &table)]);
    run(&sandbox, "--set observations.subject=who");
    assert_eq!((means(&sandbox, "slow[a]"), means(&sandbox, "fast[b]")), (steady, vec![1.0; 9]));
    assert_eq!(means(&sandbox, "slow[b]"), [1.0, 2.0, 3.0, 4.0, 1.0, 2.0, 3.0, 4.0, 1.0]);
}

const SHARE: &str = r#"
model = { equations = "next x = x", inputs = ["n"] }
state.x = { mean = 0, sd = 0 }
parameters.p = { distribution = "uniform", min = 0, max = 1 }
observations = { file = "o.csv", channels.k = { of = "p", distribution = "binomial", trials = "n" } }
"#;

#[test]
fn replicates_keep_their_own_trials() {
    let rows = "who,time,k,n\na,1,1,2\na,1,8,40\nb,1,3,3\nb,2,0,5\na,2,2,4\nb,2,6,14\n";
    let sandbox = with(&[("e.toml", SHARE), ("o.csv", rows)]);
    // 20 of 68 under a flat prior.
    let is_right = |summary: &Value| (summary["parameters"]["p"]["mean"].as_f64().unwrap() - 21.0 / 70.0).abs() < 0.01;
    for flags in ["--set observations.subject=who", ""] {
        let (summary, printed) = run(&sandbox, flags);
        assert!(is_right(&summary) && summary["observations"] == 6, "{summary}");
        assert_told(&printed, &["differ in `n`"]);
    }
    // A run that ended between two rows of one time goes on with the second.
    sandbox.write("o.csv", "who,time,k,n\na,1,1,2\n");
    run(&sandbox, "");
    sandbox.write("o.csv", rows);
    let summary = sandbox.run("run e.toml --resume out --json").json();
    assert!(is_right(&summary) && summary["observations"] == 6, "{summary}");

    sandbox.write("o.csv", "time,k,n\n1,1,2\n2,1,\n");
    assert_told(&run(&sandbox, "").1, &["`k` has no `n`, first at time 2"]);
    sandbox.write("o.csv", "time,channel,value\n1,k,1\n1,n,2\n1,k,8\n1,n,40\n");
    sandbox.run("check e.toml").fails(2, &["both 2 and 40"]);
}

#[test]
fn a_run_that_drops_readings_below_a_limit_is_not_trusted() {
    let sandbox = with(&[("e.toml", SHARE), ("o.csv", "time,k,n\n1,4,9\n2,ND,9\n3,5,9\n")]);
    let (summary, printed) = run(&sandbox, "");
    assert_eq!(summary["trusted"], false);
    assert_told(&printed, &["o.csv: line 3 has `ND`", "limit of detection"]);
    let (summary, printed) = run(&sandbox, "--set observations.missing=ND");
    assert!(summary["trusted"] == true && !printed.contains("ND"), "{printed}");
}

/// `x` is the doses so far, plus the weight for each unit of time.
const WARD: &str = r#"
model = { equations = "dx/dt = weight", dt = 1 }
state.x = { mean = 0, sd = 0 }
inputs.weight.file = "people.csv"
events = [{ file = "doses.csv", add.x = "dose" }]
observations = { file = "o.csv", subject = "id", channels.x.sd = 99 }
"#;

fn ward() -> Sandbox {
    with(&[
        ("e.toml", WARD),
        ("o.csv", "id,time,x\n1,2,20\n2,2,40\nMean,2,30\nSD,2,14\n"),
        ("people.csv", "id,weight,age\n1.0,3,50\n2.0,4,60\nMean,3.5,55\n"),
        ("doses.csv", "id,time,dose,rate\n01,0,10,5\n02,0,30,5\n03,0,70,5\nTotal,,110,\n"),
    ])
}

#[test]
fn a_clinics_tables_are_matched_by_subject_and_all_that_is_left_out_is_told() {
    let sandbox = ward();
    let (summary, printed) = run(&sandbox, "");
    assert_eq!((means(&sandbox, "x[1]"), means(&sandbox, "x[2]")), (vec![16.0], vec![38.0]));
    assert_eq!(summary["observations"], 2);
    let skipped = ["o.csv: line 4 (and 1 more) was skipped", "people.csv: line 4 was", "doses.csv: line 5 was", "`03`"];
    assert_told(&printed, &skipped);
    assert_told(&printed, &["people.csv: ignored the column `age`", "doses.csv: ignored the column `rate`"]);
    sandbox.write("o.csv", "id,time,x\n1,2,20\nMean,2,30\n");
    run(&sandbox, "--set observations.keep=Mean");
    assert_eq!(means(&sandbox, "x[Mean]"), [7.0]);
}

#[test]
fn what_a_clinics_tables_leave_open_is_refused() {
    for (file, text, words) in [
        ("people.csv", "id,day,weight\n1,0,3\n1,1,5\n2,0,4\n", "no column `time`"),
        ("people.csv", "id,weight\n1,heavy\n2,4\n", "`heavy`"),
        ("people.csv", "id,weight\n1,3\n", "no value for `2`"),
        ("doses.csv", "id,time,dose\nann,0,1\n", "the subject `ann`"),
        ("doses.csv", "id,time,dose,fed\n1,0,1,N\n2,,1,N\n", "no time"),
    ] {
        let sandbox = ward();
        sandbox.write(file, text);
        sandbox.run("check e.toml").fails(2, &[words]);
    }
}

#[test]
fn one_table_may_hold_readings_doses_and_a_covariate_that_starts_late() {
    let experiment = WARD.replace("inputs.weight.file = \"people.csv\"", "").replace("doses.csv", "o.csv");
    let table = "id,time,x,dose,weight,note\nMax,1,,10,1,\nMax,3,13,,,\nMin,2,4,,,\nMin,3,6,,2,\n";
    let sandbox = with(&[("e.toml", &experiment.replace("dt = 1", "dt = 1, inputs = ['weight']")), ("o.csv", table)]);
    let (_, printed) = run(&sandbox, "");
    assert_eq!([means(&sandbox, "x[Max]"), means(&sandbox, "x[Min]")], [[1.0, 12.0, 13.0], [2.0, 4.0, 6.0]]);
    assert_told(&printed, &["ignored the column `note`", "`weight` starts at 3 for `Min`"]);
    assert_eq!(printed.matches("ignored").count(), 1, "{printed}");
}

#[test]
fn times_may_be_arithmetic() {
    let experiment = r#"
        model = { equations = "dx/dt = push", dt = 1 }
        state.x = { mean = 0, sd = 0 }
        time = { start = "1/4", unit = "day" }
        inputs.push = { times = [0, "3/2"], values = [0, "1/5"] }
        events = [{ at = "1/3", every = "2/3", until = "5/3", add.x = 1 }, { at = 1, every = "24/8 h", count = 99, add.x = 10 }]
        observations = { file = "o.csv", channels.x.sd = 9 }"#;
    let sandbox = with(&[("e.toml", experiment), ("o.csv", "time,x\n2,83\n")]);
    run(&sandbox, "");
    assert_eq!(means(&sandbox, "x"), [83.1]);
    sandbox.run("check e.toml --set inputs.push.times=[0,'2024-01-05']").fails(2, &["not a number"]);
}

#[test]
fn a_map_that_overflows_is_not_blamed_on_its_step() {
    let experiment = "model.equations = 'next x = exp(x)'\nstate.x = { mean = 9, sd = 1 }\n\
                      observations = { file = 'o.csv', channels.x.sd = 1 }";
    let sandbox = with(&[("e.toml", experiment), ("o.csv", "time,x\n9,1\n")]);
    assert!(!sandbox.run("run e.toml").fails(1, &["overflowed", "narrower priors"]).stderr.contains("model.dt"));
}
