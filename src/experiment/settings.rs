//! The tables that hold no expression: `[filter]`, `[output]`, `[time]` and how to read the readings.

use std::sync::Arc;

use super::fault::Checked;
use super::section::{Section, Takes, time_value};
use crate::backend::Precision;
use crate::filter::{MethodKind, Schedule, Settings};
use crate::readings::{TableSpec, TimeAxis};

const FILTER_KEYS: &[&str] = &[
    "method",
    "members",
    "particles",
    "localization",
    "inflation",
    "precision",
    "pseudo_steps",
    "batch",
    "iterations",
    "jitter",
    "schedule",
];
/// The most members, and the most particles.
const MAX_SAMPLES: usize = 10_000_000;

/// Which cycles' states are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StateOutput {
    All,
    Last,
    None,
}

pub fn filter(root: &Section) -> Checked<Settings> {
    let filter = root.section_of("filter", FILTER_KEYS)?;
    let endless = |value: &toml::Value| value.as_float() == Some(f64::INFINITY) || value.as_str() == Some("none");
    let localization = match filter.get("localization") {
        Some(value) if endless(value) => Some(f64::INFINITY),
        _ => filter
            .number("localization", Takes::Positive)
            .map_err(|_| filter.must_be("localization", "a half-width in cells above 0, or \"none\""))?,
    };
    Ok(Settings {
        smoothing: None,
        began_in_format_1: false,
        keeps_subjects_together: false,
        has_own_members: false,
        method: filter.choice("method", &MethodKind::ALL.map(|method| (method.name(), method)))?.unwrap_or_default(),
        members: filter.count("members", 2..=MAX_SAMPLES)?,
        particles: filter.count("particles", 2..=MAX_SAMPLES)?,
        localization,
        inflation: filter.number("inflation", Takes::AtLeast(1.0))?,
        precision: filter.choice("precision", &[("f32", Precision::F32), ("f16", Precision::F16)])?.unwrap_or_default(),
        pseudo_steps: filter.count("pseudo_steps", 1..=100_000)?,
        batch: filter.count("batch", 1..=MAX_SAMPLES)?,
        iterations: filter.count("iterations", 1..=1000)?,
        jitter: filter.number("jitter", Takes::AtLeast(0.0))?,
        schedule: filter
            .choice("schedule", &[("stable", Schedule::Stable), ("authors", Schedule::Authors)])?
            .unwrap_or_default(),
    })
}

pub fn output(root: &Section) -> Checked<Option<StateOutput>> {
    let choices = [("all", StateOutput::All), ("last", StateOutput::Last), ("none", StateOutput::None)];
    root.section_of("output", &["state"])?.choice("state", &choices)
}

pub fn time(root: &Section) -> Checked<TimeAxis> {
    let time = root.section_of("time", &["start", "unit"])?;
    TimeAxis::new(time.get("start").map(time_value).as_ref(), time.text("unit")?)
        .map_err(|message| time.fault(if message.starts_with("`time.unit`") { "unit" } else { "start" }, message))
}

/// The table to read, if the experiment names one.
pub fn table(root: &Section, contents: Option<Arc<[u8]>>) -> Checked<Option<TableSpec>> {
    let observations = root.section_of("observations", &[TableSpec::KEYS, &["channels", "reset_at"]].concat())?;
    let mut spec = TableSpec { contents, ..TableSpec::default() };
    for (key, value) in TableSpec::KEYS.iter().filter_map(|key| Some((key, observations.get(key)?))) {
        spec.set(key, value).map_err(|message| observations.fault(key, message))?;
    }
    Ok(observations.has("file").then_some(spec))
}
