//! A run says when it cannot be trusted, and what its readings leave open.

use serde_json::{Value, json};

use crate::common::{DECAY, RING, Sandbox, number};

/// A level that settles at twice `inflow`, an expression in `a` and `b`.
fn tank(inflow: &str) -> String {
    format!(
        r#"
        model.equations = "next x = x / 2 + {inflow}"
        state.x = {{ mean = 4, sd = 1, noise = 0.1 }}
        parameters = {{ a = {{ mean = 1.5, sd = 0.5 }}, b = {{ mean = 1.5, sd = 0.5 }} }}
        observations.channels.x.sd = 0.1
        twin = {{ cycles = 30, interval = 1, parameters = {{ a = 1.2, b = 1.4 }} }}
        "#
    )
}

/// The summary, once it is checked that standard error and the report have every warning too.
fn run(sandbox: &Sandbox, line: &str) -> Value {
    let outcome = sandbox.run(&format!("run {line} --json --out out --overwrite"));
    let stderr = outcome.stderr.clone();
    let summary = outcome.json();
    for warning in summary["warnings"].as_array().unwrap().iter().map(|text| text.as_str().unwrap()) {
        assert_eq!(stderr.matches(warning).count(), 1, "{stderr}");
        assert!(sandbox.read("out/report.html").contains(warning.split(['`', '\'']).next().unwrap()), "{warning}");
    }
    summary
}

#[test]
fn readings_noisier_than_stated_make_a_run_untrusted() {
    let sandbox = Sandbox::new();
    for (text, sd) in [(DECAY, 0.012), (RING, 0.03)] {
        sandbox.write("model.toml", text.replace("members = 400", ""));
        sandbox.run("simulate model.toml --out data --overwrite").succeeds();
        let healthy = run(&sandbox, "data/experiment.toml");
        assert_eq!((&healthy["trusted"], &healthy["warnings"]), (&json!(true), &json!([])));

        let line = format!("data/experiment.toml --set observations.channels.y.sd={sd} --set state.x.noise=0.001");
        let summary = run(&sandbox, &line);
        assert_eq!((&summary["status"], &summary["trusted"]), (&json!("complete"), &json!(false)), "{summary}");
        let doubt = &summary["doubts"][0];
        assert!(doubt.as_str().unwrap().contains("`noise`") && summary["warnings"].as_array().unwrap().contains(doubt));
        assert!(
            sandbox.read("out/report.html").contains("</h1>\n<p class=\"notice failure\">This run cannot be trusted")
        );
        assert!(sandbox.run(&format!("run {line}")).succeeds().stdout.contains("cannot be trusted"));
    }
}

#[test]
fn one_bad_channel_or_one_wild_reading_is_enough() {
    let sandbox = Sandbox::new();
    let others =
        ["p", "q", "r", "s", "u"].map(|name| format!("observations.channels.{name} = {{ of = 'x', sd = 0.1 }}\n"));
    sandbox.write("tank.toml", tank("a + b * sin(t)") + &others.concat());
    sandbox.run("simulate tank.toml --out data --set observations.channels.r.sd=0.35").succeeds();
    let doubts = run(&sandbox, "data/experiment.toml --set observations.channels.r.sd=0.1")["doubts"].to_string();
    assert!(doubts.contains("The later readings of `r` miss"), "{doubts}");

    sandbox.write("wild.csv", sandbox.read("data/observations.csv") + "8,p,,8\n");
    let doubts = run(&sandbox, "data/experiment.toml --obs wild.csv")["doubts"].to_string();
    assert!(doubts.contains("The readings miss") && doubts.contains("`student`"), "{doubts}");
}

#[test]
fn overdispersed_counts_fit_only_their_own_distribution() {
    let sandbox = Sandbox::new();
    let counts = |likelihood: &str| {
        format!(
            "model.equations = 'next x = x'\nstate.x = {{ mean = 6, sd = 1, min = 0.1 }}\n\
             observations.channels.n = {{ of = 'x', {likelihood} }}\ntwin = {{ cycles = 200, interval = 1 }}"
        )
    };
    sandbox.write("wide.toml", counts("distribution = 'negative-binomial', dispersion = 1"));
    sandbox.write("narrow.toml", counts("distribution = 'poisson'"));
    sandbox.run("simulate wide.toml --out data").succeeds();
    assert_eq!(run(&sandbox, "wide.toml")["warnings"], json!([]));
    assert!(sandbox.read("out/report.html").contains("The residuals look healthy"));
    let doubts = run(&sandbox, "narrow.toml --obs data/observations.csv")["doubts"].to_string();
    assert!(doubts.contains("`negative-binomial`"), "{doubts}");
}

#[test]
fn parameters_that_the_readings_leave_open_are_named() {
    let sandbox = Sandbox::new();
    for (inflow, unmoved, confounded) in [
        ("a + b * sin(t)", json!([]), json!([])),
        ("a + 1e-4 * b", json!(["b"]), json!([])),
        ("a * b", json!([]), json!([["a", "b"]])),
        ("a + b", json!([]), json!([["a", "b"]])),
    ] {
        sandbox.write("tank.toml", tank(inflow));
        let summary = run(&sandbox, "tank.toml");
        assert_eq!((&summary["unmoved"], &summary["confounded"]), (&unmoved, &confounded), "{inflow}");
        assert_eq!(summary["warnings"].to_string().contains("`b`"), !inflow.contains("sin"), "{summary}");
        assert_eq!(summary["trusted"], true, "{summary}");
    }
}

#[test]
fn the_monte_carlo_error_is_the_scatter_over_seeds() {
    let sandbox = Sandbox::new();
    for (text, name, setting) in [
        (DECAY, "rate", "filter.particles=400"),
        (DECAY, "rate", "parameters.rate.drift=0.003"),
        (DECAY, "rate", "filter.method=aug-enkf"),
        (RING, "F", "filter.particles=1000"),
    ] {
        sandbox.write("model.toml", text);
        sandbox.run("simulate model.toml --out data --overwrite").succeeds();
        let estimate = |seed| {
            let summary = sandbox.run(&format!("run data/experiment.toml --set {setting} --seed {seed} --json")).json();
            ["mean", "mc_error"].map(|key| summary["parameters"][name][key].as_f64().unwrap())
        };
        let runs: Vec<[f64; 2]> = (1..=16).map(estimate).collect();
        let [mean, stated] = [0, 1].map(|n| runs.iter().map(|run| run[n]).sum::<f64>() / 16.0);
        let scatter = (runs.iter().map(|run| (run[0] - mean).powi(2)).sum::<f64>() / 15.0).sqrt();
        assert!((0.4..2.5).contains(&(stated / scatter)), "{setting}: {stated}, and the means scatter by {scatter}");
    }
}

#[test]
fn too_few_members_for_a_long_series_make_a_run_untrusted() {
    let sandbox = Sandbox::new();
    sandbox.write("tank.toml", tank("a + b * sin(t)"));
    let summary = run(&sandbox, "tank.toml --method aug-enkf --set filter.members=20 --set twin.cycles=300");
    assert!(summary["doubts"].to_string().contains("Another seed would move the mean of `a` and `b`"), "{summary}");
}

#[test]
fn the_table_of_draws_is_the_posterior() {
    let sandbox = Sandbox::new();
    sandbox.write("tank.toml", tank("a + b * sin(t)"));
    let summary = run(&sandbox, "tank.toml");
    assert!(sandbox.read("out/posterior.csv").starts_with("a,b\n"));
    let rows = sandbox.rows("out/posterior.csv");
    assert_eq!(summary["particles"], rows.len());
    for (column, name) in ["a", "b"].into_iter().enumerate() {
        let [mean, sd] = ["mean", "sd"].map(|key| summary["parameters"][name][key].as_f64().unwrap());
        let z: Vec<f64> = rows.iter().map(|row| (number(&row[column]) - mean) / sd).collect();
        let average = |terms: &mut dyn Iterator<Item = f64>| terms.sum::<f64>() / z.len() as f64;
        assert!(
            average(&mut z.iter().copied()).abs() < 0.1 && (average(&mut z.iter().map(|z| z * z)) - 1.0).abs() < 0.15
        );
        // Copies of one particle are not neighbours, so any stretch of the rows is a fair sample.
        assert!(average(&mut z.windows(2).map(|pair| pair[0] * pair[1])).abs() < 0.15);
    }
}
