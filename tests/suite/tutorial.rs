//! Follows docs/tutorial.md with its own files and commands, and holds it to what it says.

use crate::common::Sandbox;

const PAGE: &str = include_str!("../../docs/tutorial.md");

/// The lines of the page's code blocks in one language.
fn blocks(language: &str) -> Vec<&'static str> {
    let bodies = PAGE.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language));
    bodies.flat_map(|body| body.trim().lines()).collect()
}

/// The estimate, its sd and the truth in a parameter's row of the page's table.
fn promised(name: &str) -> [f64; 3] {
    let row = PAGE.lines().find(|line| line.starts_with(&format!("| `{name}` |"))).unwrap();
    let numbers: Vec<f64> = row.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    numbers[2..].try_into().unwrap()
}

#[test]
fn the_tutorial_does_what_it_says() {
    let sandbox = Sandbox::new();
    let csv = blocks("csv").join("\n") + "\n";
    sandbox.write("tea.csv", &csv);
    sandbox.write("tea.toml", blocks("toml").join("\n"));
    let [check, run, append, resume, wrong] = blocks("sh")[..] else { panic!("the commands have changed") };
    let execute =
        |line: &str, flags: &str| sandbox.run(&format!("{} {flags}", line.strip_prefix("unifilter").unwrap()));

    let shown = execute(check, "").succeeds().stdout;
    assert!(blocks("text").iter().all(|line| shown.contains(line)), "{shown}");

    let first = execute(run, "--json").json();
    let figure =
        |summary: &serde_json::Value, name: &str, field: &str| summary["parameters"][name][field].as_f64().unwrap();
    for name in ["k", "room", "error"] {
        let ([mean, sd, truth], found) = (promised(name), figure(&first, name, "mean"));
        assert!((found - mean).abs() < 0.3 * sd && (found - truth).abs() < 2.0 * sd, "{first}");
        assert!((figure(&first, name, "sd") / sd - 1.0).abs() < 0.2, "{first}");
    }
    assert_eq!(sandbox.rows("results/forecast.csv").last().unwrap()[0], "2024-11-05T16:30:00");
    assert!(sandbox.path("results/report.html").exists());

    sandbox.write("tea.csv", format!("{csv}{}\n", append.split('"').nth(1).unwrap()));
    let second = execute(resume, "--json").json();
    assert_eq!(sandbox.rows("results/state.csv").len(), 13);
    assert!(figure(&second, "room", "sd") < figure(&first, "room", "sd"));

    let third = execute(&wrong.replace('"', ""), "--json").json();
    assert!(third["warnings"].to_string().contains("from the forecast"), "{third}");
    assert!(figure(&third, "error", "mean") > 4.0 * figure(&second, "error", "mean"), "{third}");
    let [with, without] = [second, third].map(|summary| summary["log_likelihood"].as_f64().unwrap());
    assert!((17.0..25.0).contains(&(with - without)), "{with} {without}");
}
