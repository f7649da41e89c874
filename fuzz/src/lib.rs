//! What the fuzz targets do with their bytes.
//!
//! The parsers' source is included by path, so that wgpu and faer are not built with instrumentation.

// The included files have more in them than the parsers use.
#![allow(dead_code, unused_imports)]

#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/experiment/mod.rs"]
mod experiment;
#[path = "../../src/backend/kernels.rs"]
mod kernels;
#[path = "../../src/model/mod.rs"]
mod model;
#[path = "../../src/observations/mod.rs"]
mod observations;
#[path = "../../src/filter/problem.rs"]
mod problem;
#[path = "../../src/backend/random.rs"]
mod random;
mod stand_ins;

use std::sync::LazyLock;

use experiment::Experiment;
use observations::TableSpec;
use stand_ins::{backend, filter};
use toml::Value;

/// Reads the bytes as an experiment file, as its equations, as each kind of expression, and as a time.
pub fn experiment(bytes: &[u8]) {
    let Ok(text) = std::str::from_utf8(bytes) else { return };
    if !text.parse().is_ok_and(|table| is_costly(&Value::Table(table)))
        && let Ok(experiment) = Experiment::from_toml(text)
    {
        Experiment::from_toml(&experiment.to_toml()).expect("a resolved experiment opens again");
        return;
    }
    let quoted = Value::from(text).to_string();
    let keys = ["model.equations", "state.u.mean", "state.x.noise", "observations.channels.a.of"];
    for key in keys.into_iter().chain(["observations.channels.a.sd", "time.start"]) {
        let _ = MODELS[0].clone().set(key, &quoted);
    }
    let _ =
        MODELS[0].clone().set("model.equations", &Value::from(format!("du[i]/dt = rain\ndx/dt = {text}")).to_string());
    let _ = MODELS[1].problem().axis.span(text);
}

/// Whether a file rightly takes long or opens others: it has a large field, or a prior from a file.
fn is_costly(value: &Value) -> bool {
    value.as_table().is_some_and(|table| {
        table.iter().any(|(key, value)| match (key.as_str(), value) {
            ("size", Value::Integer(size)) => *size > 5000,
            ("size", _) => true,
            ("mean" | "sd", Value::Table(_)) => true,
            _ => is_costly(value),
        })
    })
}

/// Reads the bytes as a table for each of a few experiments. What is accepted must be fit for a filter.
pub fn table(bytes: &[u8]) {
    let mut spec = TableSpec { contents: Some(bytes.into()), ..TableSpec::default() };
    let keys =
        [("decimal", ","), ("date_order", "mdy"), ("encoding", "shift_jis"), ("clock", "hour"), ("missing", "9")];
    if let Some(&(key, value)) = keys.get(bytes.len() % 16) {
        spec.set(key, &value.into()).unwrap();
    }
    for experiment in MODELS.iter() {
        let model = experiment.model();
        let axis = &experiment.problem().axis;
        let Ok(table) = observations::read(&spec, model, axis) else { continue };
        let mut count = 0;
        let mut last = None;
        for batch in (0..table.len()).map(|n| table.batch(n)) {
            assert!(batch.time >= axis.origin() && last.replace(batch.time) < Some(batch.time));
            assert!(!axis.label(batch.time).is_empty());
            for &reading in &batch.readings {
                assert!((reading.site as usize) < model.sites);
                model.channels[reading.channel as usize].resolve(reading, batch.time, &mut Vec::new()).unwrap();
                count += 1;
            }
        }
        assert_eq!(count, table.channels.iter().map(|tally| tally.count).sum::<u64>());
    }
}

static MODELS: LazyLock<[Experiment; 4]> = LazyLock::new(|| {
    let experiment = |equation: &str, time: &str, channels: &str| {
        let inputs = if equation.contains("rain") { r#"["rain"]"# } else { "[]" };
        let text = format!(
            r#"model = {{ equations = "du[i]/dt = x - u[i+1]\ndx/dt = {equation}", inputs = {inputs}, dt = 1 }}
            state = {{ u = {{ mean = 0, sd = 1, size = 4 }}, x = {{ mean = 0, sd = 1 }} }}
            parameters.k = {{ mean = 1, sd = 1 }}
            time = {{ {time} }}
            observations.channels = {{ {channels} }}"#
        );
        Experiment::from_toml(&text).unwrap()
    };
    let scalars = r#"a = { of = "x", sd = 1 }, b = { of = "u[2]", sd = 1, transform = "log" }"#;
    [
        experiment("k * rain", "start = 0", r#"a = { of = "x" }"#),
        experiment("k", r#"start = 2024-03-01, unit = "day""#, scalars),
        experiment("k", r#"start = 2024-01-31T06:00:00+01:00, unit = "month""#, scalars),
        experiment("k", r#"unit = "hour""#, r#"u = { of = "u[i]", sd = "1 + value^2" }"#),
    ]
});
