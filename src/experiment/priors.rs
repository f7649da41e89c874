//! Reads the state's prior.

use toml::Value;

use super::arrays;
use super::fault::Checked;
use super::model::Built;
use super::section::{Section, Takes, as_number};
use crate::model::Variable;
use crate::model::language::{Change, Scope};
use crate::model::program::NodeId;
use crate::share::Share;

const FORMS: &str = "a number, an array, an expression in quotes, or `{ file = \"….npy\" }`";

/// A number for each of a rank's cells of a variable.
#[derive(Clone)]
pub enum Profile {
    Uniform(f64),
    Values(Vec<f64>),
}

impl Profile {
    /// Reads `mean` or `sd`. An expression's `t` is `time`.
    pub fn read(
        section: &Section,
        key: &str,
        variable: &Variable,
        share: &Share,
        scope: &mut Scope,
        time: f64,
    ) -> Checked<Option<Self>> {
        let takes = if key == "sd" { Takes::AtLeast(0.0) } else { Takes::Finite };
        let axes = scope.axes().to_vec();
        let dims = variable.dims(&axes);
        let cells = share.cells(variable);
        let dotted = section.dotted(key);
        let check_count = |count: usize| {
            let Variable { name, size, .. } = variable;
            let advice = "make them agree with its `size` or `dims`";
            let misfit =
                || section.refuse(key, format!("`{dotted}` has {count} values, and `{name}` has {size}; {advice}"));
            if count == *size { Ok(()) } else { misfit() }
        };
        let values: Vec<f64> = match section.get(key) {
            None => return Ok(None),
            Some(Value::Integer(_) | Value::Float(_)) => return Ok(section.number(key, takes)?.map(Self::Uniform)),
            Some(Value::Array(_)) => {
                let all = arrays::written(section, key, &dims)?;
                check_count(all.len())?;
                all[cells.clone()].to_vec()
            }
            Some(Value::Table(_)) => {
                let source = section.section_of(key, &["file", "variable"])?;
                let array = arrays::stored(&source, &variable.name, &dims, &share.ranks)?;
                check_count(array.count())?;
                arrays::read(&source, &array, cells.clone())?
            }
            Some(Value::String(_)) => {
                let program = section.compile(key, |text| scope.known(text, variable.axes()))?.unwrap_or_default();
                let mut scratch = Vec::new();
                cells.clone().map(|n| scope.known_at(&program, variable.shape.cell(n), time, &mut scratch)).collect()
            }
            Some(_) => return Err(section.must_be(key, FORMS)),
        };
        match values.iter().position(|&x| !takes.allows(x)) {
            Some(n) => {
                let i = cells.start + n;
                section.refuse(key, format!("`{dotted}` is {} at index {i}, and must be {}", values[n], takes.words()))
            }
            None => Ok(Some(Self::Values(values))),
        }
    }

    pub fn at(&self, n: usize) -> f64 {
        match self {
            Self::Uniform(value) => *value,
            Self::Values(values) => values[n],
        }
    }
}

/// The mean and the sd of each of a rank's rows. Where they depend on the model, these are of a
/// standard normal, and the model gains the jump x ← mean + sd·x.
pub fn state(
    root: &Section,
    built: &mut Built,
    share: &Share,
    time: f64,
    notices: &mut Vec<String>,
) -> Checked<(Vec<f64>, Vec<f64>)> {
    let state = root.section("state")?;
    let guess = root.section("twin")?.section("guess")?;
    let scope = &mut built.scope;
    let rows = share.rows(&built.model.variables);
    let mut means = Vec::with_capacity(rows);
    let mut sds = Vec::with_capacity(rows);
    let mut changes = Vec::new();
    for (n, variable @ Variable { name, min, max, .. }) in built.model.declared().iter().enumerate() {
        let section = state.section(name)?;
        let cells = 0..share.cells(variable).len();
        let [shift, factor] = modelled(&section, variable, scope)?;
        if shift.is_some() && guess.has(name) {
            return guess.refuse(name, format!("the start of `{name}` depends on the model, so it takes no guess"));
        }
        let one = scope.number(1.0);
        changes.extend(shift.map(|shift| Change { variable: n, shift, factor: factor.unwrap_or(one) }));
        let mut read = |key| Profile::read(&section, key, variable, share, scope, time);
        let mean = match (shift.map_or_else(|| read("mean"), |_| Ok(None))?, guess.has(name)) {
            (None, false) if shift.is_none() => return Err(section.must_be("mean", FORMS)),
            (None, _) => Profile::Uniform(0.0),
            (Some(mean), true) => {
                notices.push(format!("the filter starts from `twin.guess.{name}`, and not from `state.{name}.mean`"));
                mean
            }
            (Some(mean), false) => {
                let is_beyond = cells.clone().any(|n| !(*min..=*max).contains(&mean.at(n)));
                if root.among_ranks(share.ranks.any(is_beyond))? {
                    notices.push(format!(
                        "`state.{name}.mean` goes beyond `min` or `max`, which the state is kept within"
                    ));
                }
                mean
            }
        };
        let sd = if factor.is_some() { Some(Profile::Uniform(1.0)) } else { read("sd")? };
        let sd = sd.ok_or_else(|| section.must_be("sd", "how far off the mean may be: 0 if it is exact"))?;
        means.extend(cells.clone().map(|n| mean.at(n)));
        sds.extend(cells.map(|n| sd.at(n)));
    }
    // A forecast sets the derived variables, even one of no steps.
    means.resize(rows, 0.0);
    sds.resize(rows, 0.0);
    built.model.timetable.start = scope.start_jump(&changes).map(|jump| built.model.add_jump(jump));
    built.model.timetable.recall = scope.start_jump(&[]).map(|jump| built.model.add_jump(jump));
    Ok((means, sds))
}

/// The mean if it or the sd reads a parameter or an input, and the sd if it does.
fn modelled(section: &Section, variable: &Variable, scope: &mut Scope) -> Checked<[Option<NodeId>; 2]> {
    let mut compile = |key| match section.get(key) {
        Some(value) if value.is_str() || as_number(value).is_some_and(f64::is_finite) => {
            section.compile(key, |text| scope.start(text, variable.axes()))
        }
        _ => Ok(None),
    };
    let mean = compile("mean")?;
    let sd = compile("sd")?.filter(|&(_, modelled)| modelled);
    if sd.is_some() && mean.is_none() {
        return Err(section.must_be("mean", "a number or an expression, as `sd` depends on the model"));
    }
    let mean = mean.filter(|&(_, modelled)| modelled || sd.is_some());
    Ok([mean, sd].map(|part| part.map(|(node, _)| node)))
}
