//! Reads what `lag` and `last` give before the start, and adds their hidden variables to the model's.

use toml::Value;

use super::fault::Checked;
use super::section::{Section, Takes};
use crate::model::language::{Past, Scope};
use crate::model::program::NodeId;
use crate::model::{AXES, Memory, Shape, Update, Variable};

/// With each hidden variable's rate or next value.
pub fn read(
    root: &Section,
    variables: &mut Vec<Variable>,
    scope: &mut Scope,
    notices: &mut Vec<String>,
) -> Checked<(Memory, Vec<NodeId>)> {
    let has_maps = variables.iter().any(|v| v.update == Update::Map);
    let mut histories = Vec::new();
    for (n, Variable { name, .. }) in variables.iter().enumerate() {
        let section = root.section("state")?.section(name)?;
        if !has_maps && section.get("history").is_some_and(Value::is_array) {
            return Err(section.must_be("history", "a number or an expression in `t`, since the model has no map"));
        }
        if section.has("history") && !scope.lags(n) {
            notices.push(format!("`state.{name}.history` does nothing, since no `lag` reads `{name}`"));
        }
        histories.push(past(&section, "history", scope)?);
    }
    let channels = root.section("observations")?.section("channels")?;
    let before = channels.keys().map(|name| past(&channels.section(name)?, "before", scope));
    let before = before.collect::<Checked<Vec<_>>>()?;
    let (memory, update, equations) = scope.close_memory(&histories, &before);
    for (n, name) in channels.keys().enumerate() {
        if before[n].is_some() && memory.readings.iter().all(|own| own.channel != n) {
            notices.push(format!("the `before` of `{name}` does nothing, since no `last` reads it"));
        }
    }
    for _ in 0..memory.variables {
        let hidden = Variable::new("a past value", Shape::of(&[]), [None; AXES], variables.len());
        variables.push(Variable { update, ..hidden });
    }
    Ok((memory, equations))
}

fn past(section: &Section, key: &str, scope: &mut Scope) -> Checked<Option<Past>> {
    if !section.get(key).is_some_and(Value::is_array) {
        return section.compile(key, |text| scope.past(text));
    }
    let values = section.numbers(key, Takes::Finite).filter(|values| !values.is_empty());
    values
        .map(|values| Some(Past::Values(values)))
        .ok_or_else(|| section.must_be(key, "finite numbers, the oldest first"))
}
