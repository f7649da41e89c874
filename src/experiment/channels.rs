//! Reads `[observations.channels]`.

use super::fault::Checked;
use super::model::limit_names;
use super::section::Section;
use crate::model::language::{Operator, Part, Scope};
use crate::model::{Channel, Distribution, Likelihood, Shape, Variable};

const KEYS: &[&str] = &["of", "sd", "distribution", "df", "dispersion", "trials", "transform"];

pub fn read(
    root: &Section,
    grid: Shape,
    variables: &[Variable],
    inputs: &[String],
    scope: &mut Scope,
) -> Checked<Vec<Channel>> {
    let channels = root.section("observations")?.section("channels")?;
    limit_names(&channels)?;
    let read = |name: &str| {
        if name.trim().is_empty() || inputs.iter().any(|input| input == name) {
            return channels.refuse(name, "a channel needs a name, and one that no input has");
        }
        channel(&channels.section_of(name, KEYS)?, name, grid, variables, scope)
    };
    channels.keys().map(read).collect()
}

fn channel(section: &Section, name: &str, grid: Shape, variables: &[Variable], scope: &mut Scope) -> Checked<Channel> {
    let distribution = distribution(section)?;
    // A channel named after a variable reads that variable, unless it says otherwise.
    let itself = variables.iter().find(|v| v.name == name).map(Variable::indexed_name);
    let of = section
        .compile("of", |text| scope.part(text, None))?
        .or_else(|| scope.part(&itself?, None).ok())
        .ok_or_else(|| section.must_be("of", "what the channel measures, as an expression in quotes"))?;
    match (distribution, scope.constant(&of)) {
        (Distribution::Binomial, Some(p)) if !(0.0..=1.0).contains(&p) => {
            return Err(section.must_be("of", "a probability, from 0 to 1"));
        }
        (_, Some(mean)) if mean < 0.0 && distribution.is_count() => {
            return Err(section.must_be("of", "the count's mean, 0 or more"));
        }
        _ => {}
    }
    let sd = section.compile("sd", |text| scope.sd_part(text, Some(&of)))?;
    let shape = shape(section, distribution, &of, scope)?;
    let modelled = sd.as_ref().filter(|sd| sd.is_modelled());
    let others: Vec<&Part> = modelled.into_iter().chain(&shape).collect();
    let operator = scope.operator(&of, &others).map_err(|mistake| section.fault("of", mistake.message))?;
    let mut placed = |key: &str, part: Option<&Part>| match part {
        Some(part) => section.compile(key, |_| scope.placed(part, &operator)),
        None => Ok(None),
    };
    let likelihood = Likelihood {
        distribution,
        scale: placed("sd", modelled)?,
        shape: placed(distribution.shape_key().unwrap_or_default(), shape.as_ref())?,
    };
    let sd = placed("sd", sd.as_ref().filter(|sd| !sd.is_modelled()))?;
    let log_transform = section.choice("transform", &[("log", true), ("none", false)])?.unwrap_or(false);
    if log_transform && distribution.is_count() {
        return section.refuse("transform", "counts are read as they stand; remove `transform`");
    }
    let Operator { anchor, axes, taps, value, gradient } = operator;
    Ok(Channel {
        name: name.into(),
        anchor,
        axes,
        grid,
        taps,
        operator: value,
        gradient,
        sd,
        likelihood,
        log_transform,
    })
}

/// Refuses the keys that belong to another distribution.
fn distribution(section: &Section) -> Checked<Distribution> {
    let chosen = section.choice("distribution", &Distribution::ALL.map(|d| (d.name(), d)))?.unwrap_or_default();
    let name = chosen.name();
    if chosen.is_count() && section.has("sd") {
        return section.refuse("sd", format!("the noise of `{name}` readings follows from their mean; remove `sd`"));
    }
    for other in Distribution::ALL.into_iter().filter(|&other| other != chosen) {
        if let Some(key) = other.shape_key().filter(|key| section.has(key)) {
            let advice = format!("remove it, or set `distribution = \"{}\"`", other.name());
            return section.refuse(key, format!("`{name}` readings have no `{key}`; {advice}"));
        }
    }
    Ok(chosen)
}

fn shape(section: &Section, distribution: Distribution, of: &Part, scope: &mut Scope) -> Checked<Option<Part>> {
    let Some(key) = distribution.shape_key() else { return Ok(None) };
    let is_trials = distribution == Distribution::Binomial;
    let allowed = |x: f64| if is_trials { x >= 0.0 && x.fract() == 0.0 } else { x > 0.0 };
    let what =
        if is_trials { "a whole number, 0 or more, or an expression" } else { "a number above 0, or an expression" };
    let part = section.compile(key, |text| scope.part(text, Some(of)))?;
    part.filter(|part| scope.constant(part).is_none_or(allowed)).map(Some).ok_or_else(|| section.must_be(key, what))
}
