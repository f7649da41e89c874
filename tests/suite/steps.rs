//! Times that are large or rounded, and keys that do nothing.

use std::f64::consts::TAU;

use crate::common::{DECAY, Outcome, RING, Sandbox, backends, filter};

#[test]
fn a_map_takes_one_step_between_times_that_were_rounded() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "months.toml",
        r#"
        model = { equations = "next x = x + 1", dt = "1/12" }
        state.x = { mean = 0, sd = 0 }
        time.start = 2000
        observations = { file = "months.csv", channels.x = { sd = 100 } }
        "#,
    );
    let months = (1..=30).map(|k| (format!("{:.3}", 2000.0 + f64::from(k) / 12.0), f64::from(k)));
    let between = [("2000.041", 0.0), ("2000.080", 0.0), ("2001.160", 13.0)].map(|(time, step)| (time.into(), step));
    let mut rows: Vec<(String, f64)> = months.chain(between).collect();
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    sandbox.write("months.csv", rows.iter().fold("time,x\n".to_owned(), |table, row| table + &row.0 + ",0\n"));
    sandbox.run("run months.toml --backend cpu --out out").succeeds();
    let found: Vec<(f64, f64)> =
        sandbox.rows("out/state.csv").iter().map(|row| (row[0].parse().unwrap(), row[3].parse().unwrap())).collect();
    assert_eq!(found, rows.iter().map(|(time, step)| (time.parse().unwrap(), *step)).collect::<Vec<_>>());
}

/// Each model is run from time 0 and from a whole number of periods later, where f32 steps by 128.
#[test]
fn a_large_time_changes_nothing() {
    const LATE: f64 = 300.0 * 5_666_667.0;
    let scalar = r#"
        model = { equations = "dx/dt = cos(2 * pi * (t + lag) / 300) / 50 + tanh((t - lag - START) / 50) / 99", dt = 5 }
        state = { x = { mean = 0, sd = 1 } }
        parameters.lag = { mean = 20, sd = 5 }
        observations.channels.y = { of = "x + sin(2 * pi * t / 300 + x / 9)", sd = 0.5 }
    "#;
    let field = r#"
        model = { equations = "du[i]/dt = sin(i - 2 * pi * t / 300) / 20 - u[i] / 50", dt = 5 }
        state.u = { size = 12, mean = 0, sd = 1 }
        observations.channels.y = { of = "u[3] + sin(2 * pi * t / 300 + u[3] / 9)", sd = 0.5 }
    "#;
    for backend in backends() {
        for (model, method) in [(scalar, "letkf"), (scalar, "united-paper"), (field, "united"), (field, "ensf")] {
            let [early, late] = [0.0, LATE].map(|start| {
                let settings = format!("time.start = {start}\nfilter = {{ method = '{method}', members = 30 }}");
                let mut filter = filter(&(model.replace("START", &start.to_string()) + &settings), backend);
                let mut estimates = Vec::new();
                for time in [10.0, 20.0, 30.0] {
                    let batch = filter.batch(start + time).scalar("y", (TAU * time / 300.0).sin()).build().unwrap();
                    let estimate = filter.assimilate(&batch).unwrap();
                    assert!(estimate.warnings.is_empty(), "{:?}", estimate.warnings);
                    estimates.extend(estimate.mean);
                }
                estimates
            });
            let gap = early.iter().zip(&late).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
            assert!(gap < 2e-3, "{backend:?}, {method}: {gap}");
        }
    }
}

#[test]
fn a_key_that_does_nothing_gets_a_notice() {
    let sandbox = Sandbox::new();
    sandbox.write("decay.toml", DECAY.replace("members = 400", ""));
    sandbox.write("ring.toml", RING);
    for (line, notice) in [
        ("ring.toml --set filter.pseudo_steps=5", "`filter.pseudo_steps` does nothing here"),
        ("ring.toml --set filter.batch=5", "`filter.batch` does nothing here"),
        ("ring.toml --set filter.schedule=stable", "`filter.schedule` does nothing here"),
        ("paper-sir --set filter.jitter=0.1", "`filter.jitter` does nothing here"),
        ("ring.toml --set filter.method=letkf", "`filter.particles` does nothing here"),
        ("decay.toml --set filter.precision=f16", "`filter.precision` does nothing here"),
        (
            "decay.toml --set model.constants.drop=2 --set model.constants.dorp=1 --set state.x.noise=drop",
            "`dorp`. Did you mean `drop`?",
        ),
    ] {
        let stderr = sandbox.run(&format!("check {line}")).succeeds().stderr;
        assert!(stderr.lines().count() == 1 && stderr.contains(notice), "{line}: {stderr}");
    }
    for line in ["ring.toml", "paper-sir", "ring.toml --set filter.method=united-paper --set filter.jitter=0.1"] {
        assert_eq!(sandbox.run(&format!("check {line}")).succeeds().stderr, "", "{line}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_state_past_the_memory_is_refused_before_its_prior_is_built() {
    let line = "ulimit -v 1000000; exec \"$0\" run paper-lorenz96 --set state.x.size=9e7";
    Outcome::of(std::process::Command::new("sh").args(["-c", line, env!("CARGO_BIN_EXE_unifilter")]))
        .fails(2, &["memory"]);
}
