//! Finds the keys of `[filter]` that do nothing for a problem.

use super::document::Document;
use super::examples;
use crate::filter::{MethodKind, Problem, sizes};

/// A notice for each such key. The examples hold their papers' settings for `compare`, which are not the user's own.
pub fn settings(document: &Document, problem: &Problem) -> Vec<String> {
    let is_example = examples::ALL.iter().any(|example| example.toml == &*document.text);
    let is_own = |key: &&String| {
        !is_example || document.edited.iter().any(|path| path[..] == ["filter"] || path[..] == ["filter", key])
    };
    let keys =
        document.table.get("filter").and_then(|filter| filter.as_table()).into_iter().flat_map(|table| table.keys());
    let notice = |key: &String| why(problem, key).map(|why| format!("`filter.{key}` does nothing here: {why}"));
    keys.filter(is_own).filter_map(notice).collect()
}

/// Why the key, which the user has set, has no effect; `None` if it has one.
fn why(problem: &Problem, key: &str) -> Option<String> {
    let method = problem.settings.method;
    let name = method.name();
    let all_known = problem.parameters.is_empty();
    match key {
        "pseudo_steps" | "batch" | "schedule" if !matches!(method, MethodKind::UnitedPaper | MethodKind::Ensf) => {
            Some(format!("it is a setting of `united-paper` and `ensf`, and the method is `{name}`"))
        }
        "iterations" | "jitter" if method != MethodKind::UnitedPaper => {
            Some(format!("it is a setting of `united-paper`, and the method is `{name}`"))
        }
        "iterations" | "jitter" | "particles" if all_known => Some("the model has no unknown parameter".into()),
        "particles" if !matches!(method, MethodKind::United | MethodKind::UnitedPaper) => {
            Some(format!("`{name}` has no particles, and `filter.members` sets its size"))
        }
        "precision" if !problem.model.has_fields() => {
            Some("only a model with a field is stored in half precision".into())
        }
        "members" | "particles" if !changes_sizes(problem, key) => {
            let other = if key == "members" { "particles" } else { "members" };
            Some(format!("for this model `filter.{other}` sets the size of `{name}`"))
        }
        _ => None,
    }
}

/// Whether one more member, or one more particle, would make the run any larger.
fn changes_sizes(problem: &Problem, key: &str) -> bool {
    let mut larger = problem.clone();
    let count = if key == "members" { &mut larger.settings.members } else { &mut larger.settings.particles };
    *count = count.map(|count| count + 1);
    sizes(&larger) != sizes(problem)
}
