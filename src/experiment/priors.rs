//! Reads the priors of the state and of the parameters.

use std::path::Path;

use toml::Value;

use super::fault::Checked;
use super::model::Built;
use super::section::{Section, Takes, as_number};
use crate::filter::ParameterPrior;
use crate::model::language::Scope;
use crate::model::program::Leaf;
use crate::model::{Model, Variable};
use crate::observations::read_array;

const FORMS: &str = "a number, an array, an expression in quotes, or `{ file = \"….npy\" }`";

/// A number for each value of a variable.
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
        scope: &mut Scope,
        time: f64,
    ) -> Checked<Option<Self>> {
        let takes = if key == "sd" { Takes::AtLeast(0.0) } else { Takes::Finite };
        let values: Vec<f64> = match section.get(key) {
            None => return Ok(None),
            Some(Value::Integer(_) | Value::Float(_)) => return Ok(section.number(key, takes)?.map(Self::Uniform)),
            Some(Value::Array(items)) => {
                items.iter().map(as_number).collect::<Option<_>>().ok_or_else(|| section.must_be(key, "all numbers"))?
            }
            Some(Value::Table(_)) => {
                let source = section.section_of(key, &["file", "variable"])?;
                let file =
                    source.text("file")?.ok_or_else(|| source.must_be("file", "the path of a .npy or NetCDF file"))?;
                let name = source.text("variable")?.unwrap_or(&variable.name);
                read_array(Path::new(file), name).map_err(|error| source.fault("file", error.to_string()))?
            }
            Some(Value::String(_)) => {
                let program = section.compile(key, |text| scope.known(text, variable.is_field()))?.unwrap_or_default();
                let mut scratch = Vec::new();
                let mut at = |site| {
                    let leaf = |leaf| if leaf == Leaf::Site { site as f64 } else { time };
                    program.evaluate(&mut scratch, leaf).next().unwrap_or(f64::NAN)
                };
                (0..variable.size).map(&mut at).collect()
            }
            Some(_) => return Err(section.must_be(key, FORMS)),
        };
        let dotted = section.dotted(key);
        if values.len() != variable.size {
            let name = &variable.name;
            let size = variable.size;
            return section.refuse(
                key,
                format!("`{dotted}` has {} values, and `{name}` has {size}; make them agree with `size`", values.len()),
            );
        }
        match values.iter().position(|&x| !takes.allows(x)) {
            Some(i) => {
                section.refuse(key, format!("`{dotted}` is {} at index {i}, and must be {}", values[i], takes.words()))
            }
            None => Ok(Some(Self::Values(values))),
        }
    }

    pub fn at(&self, site: usize) -> f64 {
        match self {
            Self::Uniform(value) => *value,
            Self::Values(values) => values[site],
        }
    }
}

/// The mean and the sd of each row.
pub fn state(root: &Section, built: &mut Built, time: f64, notices: &mut Vec<String>) -> Checked<(Vec<f64>, Vec<f64>)> {
    let state = root.section("state")?;
    let guess = root.section("twin")?.section("guess")?;
    let mut profiles = Vec::new();
    for variable @ Variable { name, min, max, size, .. } in &built.model.variables {
        let section = state.section(name)?;
        let mut read = |key| Profile::read(&section, key, variable, &mut built.scope, time);
        let mean = match (read("mean")?, guess.has(name)) {
            (None, false) => return Err(section.must_be("mean", FORMS)),
            (None, true) => Profile::Uniform(0.0),
            (Some(mean), true) => {
                notices.push(format!("the filter starts from `twin.guess.{name}`, and not from `state.{name}.mean`"));
                mean
            }
            (Some(mean), false) => {
                if (0..*size).any(|site| !(*min..=*max).contains(&mean.at(site))) {
                    notices.push(format!(
                        "`state.{name}.mean` goes beyond `min` or `max`, which the state is kept within"
                    ));
                }
                mean
            }
        };
        let sd = read("sd")?.ok_or_else(|| section.must_be("sd", "how far off the mean may be: 0 if it is exact"))?;
        profiles.push((*size, [mean, sd]));
    }
    let rows = |which: usize| {
        let mut rows = Vec::with_capacity(built.model.rows());
        profiles.iter().for_each(|(size, pair)| rows.extend((0..*size).map(|site| pair[which].at(site))));
        rows
    };
    Ok((rows(0), rows(1)))
}

pub fn parameters(root: &Section, model: &Model) -> Checked<Vec<ParameterPrior>> {
    let parameters = root.section("parameters")?;
    let prior = |name: &String| {
        if parameters.get(name).and_then(as_number).is_some() {
            return Err(parameters
                .must_be(name, "a prior, as in `{ mean = …, sd = … }`; a known value goes in `model.constants`"));
        }
        let section = parameters.section_of(name, &["mean", "sd", "min", "max", "drift"])?;
        let mean = section.needed_number("mean", Takes::Finite)?;
        let sd = section.needed_number("sd", Takes::AtLeast(0.0))?;
        let (min, max) = section.bounds()?;
        // A cut normal may peak outside its bounds, but not so far that next to none of it is left.
        if (mean - mean.clamp(min, max)).abs() > 30.0 * sd {
            return Err(section.must_be("mean", &format!("within the bounds, {min} to {max}")));
        }
        let drift = section.number("drift", Takes::AtLeast(0.0))?.unwrap_or(0.0);
        Ok(ParameterPrior { min, max, drift, ..ParameterPrior::normal(mean, sd) })
    };
    model.parameters.iter().map(prior).collect()
}
