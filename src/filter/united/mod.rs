//! `united`, the default method. `docs/method.md` explains it.

mod direct;
mod gaussian;
mod inflation;
mod informed;
mod joint;
mod local;
mod localization;
mod mixture;
mod probes;

use super::engine::{Engine, Started};
use super::{Problem, Sizes};
use crate::error::Result;

pub fn knob(name: &str, default: f64) -> f64 {
    static ALL: std::sync::LazyLock<std::collections::BTreeMap<String, f64>> = std::sync::LazyLock::new(|| {
        std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("UF_")?.to_string(), v.parse().ok()?))).collect()
    });
    ALL.get(name).copied().unwrap_or(default)
}

/// A kernel mixture needs this many members for each unknown.
const MEMBERS_PER_UNKNOWN: usize = 10;

/// The size of the joint cloud, if the problem has no field and the cloud is large enough.
fn joint_size(problem: &Problem) -> Option<usize> {
    let (settings, p) = (&problem.settings, problem.parameters.len());
    let count = match p {
        0 => settings.members.unwrap_or(4000),
        _ => settings.particles.unwrap_or(8000).max(settings.members.unwrap_or(0)),
    };
    (!problem.model.has_fields() && count >= MEMBERS_PER_UNKNOWN * (problem.model.rows() + p)).then_some(count)
}

pub fn sizes(problem: &Problem) -> Sizes {
    let (model, settings, p) = (&problem.model, &problem.settings, problem.parameters.len());
    if let Some(count) = joint_size(problem) {
        let n = model.rows() + p;
        let (rows, particles) = (n + n.max(model.channels.len()), if p == 0 { 0 } else { count });
        let host_bytes = 8 * (count * (2 * p + 8) + 12 * rows * rows) as u64;
        return Sizes { members: count, particles, rows, columns: count, buffers: 2, host_bytes };
    }
    let members = settings.members.unwrap_or(match model.rows() {
        _ if model.variables.iter().any(|v| !v.is_field()) => 200,
        ..=10_000 => 64,
        _ => 32,
    });
    let particles = if p == 0 { 0 } else { settings.particles.unwrap_or(1000) };
    let host_bytes = 8 * (particles * (8 * p + 16)) as u64;
    Sizes { members, particles, rows: model.rows(), columns: members + probes::count(p), buffers: 2, host_bytes }
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    let (sizes, mut notices) = (sizes(&engine.problem), Vec::new());
    if engine.problem.settings.localization.is_some() && !engine.problem.model.has_fields() {
        notices.push("`filter.localization` is not used, since the model has no field: every reading updates every variable instead.".into());
    }
    let start = if joint_size(&engine.problem).is_some() { joint::start } else { local::start };
    let (method, belief) = start(engine, sizes)?;
    Ok(Started { method, belief, notices })
}
