//! Reads the parameters' priors.

use super::fault::Checked;
use super::section::{Section, Takes, as_number};
use crate::filter::ParameterPrior;
use crate::model::Scale;

const KEYS: &[&str] = &["mean", "sd", "distribution", "median", "log_sd", "logit_sd", "min", "max", "drift"];

#[derive(Clone, Copy)]
struct Family {
    name: &'static str,
    scale: Scale,
    /// The keys of its centre and its spread. A uniform has only bounds.
    keys: Option<[&'static str; 2]>,
}

const FAMILIES: [Family; 4] = [
    Family { name: "normal", scale: Scale::Linear, keys: Some(["mean", "sd"]) },
    Family { name: "log-normal", scale: Scale::Log, keys: Some(["median", "log_sd"]) },
    Family { name: "logit-normal", scale: Scale::Logit, keys: Some(["median", "logit_sd"]) },
    Family { name: "uniform", scale: Scale::Linear, keys: None },
];

pub fn priors(root: &Section, names: &[String]) -> Checked<Vec<ParameterPrior>> {
    let parameters = root.section("parameters")?;
    let read = |name: &String| {
        if parameters.get(name).and_then(as_number).is_some() {
            return Err(parameters
                .must_be(name, "a prior, as in `{ mean = …, sd = … }`; a known value goes in `model.constants`"));
        }
        prior(&parameters.section_of(name, KEYS)?)
    };
    names.iter().map(read).collect()
}

fn prior(section: &Section) -> Checked<ParameterPrior> {
    let Family { scale, keys, .. } = family(section)?;
    let (min, max) = section.bounds()?;
    let drift = section.number("drift", Takes::AtLeast(0.0))?.unwrap_or(0.0);
    let Some([centre, spread]) = keys else {
        let min = section.needed_number("min", Takes::Finite)?;
        let max = section.needed_number("max", Takes::Finite)?;
        let prior = ParameterPrior { drift, ..ParameterPrior::uniform(min, max) };
        return if prior.sd.is_finite() { Ok(prior) } else { Err(section.must_be("max", "nearer to `min`")) };
    };
    let mean = scale.sampled(value(section, centre, scale)?.ok_or_else(|| section.must_be(centre, range(scale)))?);
    let sd = section.needed_number(spread, Takes::AtLeast(0.0))?;
    let low = scale.sampled(min);
    let high = scale.sampled(max);
    // A cut normal may peak outside its bounds, but not so far that next to none of it is left.
    if (mean - mean.clamp(low, high)).abs() > 30.0 * sd {
        return Err(section.must_be(centre, &format!("within the bounds, {min} to {max}")));
    }
    Ok(ParameterPrior { mean, sd, min: low, max: high, drift, scale })
}

/// Refuses the keys that belong to another family.
fn family(section: &Section) -> Checked<Family> {
    let chosen = section.choice("distribution", &FAMILIES.map(|family| (family.name, family)))?.unwrap_or(FAMILIES[0]);
    let [first, second] = chosen.keys.unwrap_or(["min", "max"]);
    let mut all = FAMILIES.iter().filter_map(|family| family.keys).flatten();
    match all.find(|key| section.has(key) && ![first, second].contains(key)) {
        Some(key) => section.refuse(
            key,
            format!(
                "a {} prior takes `{first}` and `{second}`, and no `{key}`; `distribution` chooses another",
                chosen.name
            ),
        ),
        None => Ok(chosen),
    }
}

/// A value that a parameter on this scale can take.
pub fn value(section: &Section, key: &str, scale: Scale) -> Checked<Option<f64>> {
    match section.number(key, Takes::Finite)? {
        Some(x) if !scale.sampled(x).is_finite() => Err(section.must_be(key, range(scale))),
        found => Ok(found),
    }
}

pub fn range(scale: Scale) -> &'static str {
    match scale {
        Scale::Linear => "a finite number",
        Scale::Log => "a finite number above 0",
        Scale::Logit => "a number above 0 and below 1",
    }
}
