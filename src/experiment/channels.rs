//! Reads `[observations.channels]`.

use super::fault::Checked;
use super::model::{MAX_NAMES, limit_names};
use super::section::Section;
use crate::model::language::{Operator, Part, Scope};
use crate::model::likelihood::Support;
use crate::model::{Channel, Distribution, Likelihood, Shape, Variable};

const KEYS: &[&str] =
    &["of", "sd", "distribution", "df", "dispersion", "trials", "shape", "log_density", "transform", "before", "cmt"];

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

/// For each channel, the compartment whose rows of a NONMEM table it reads, if it names one.
pub fn compartments(root: &Section) -> Checked<Vec<Option<f64>>> {
    let channels = root.section("observations")?.section("channels")?;
    let of = |name| Ok(channels.section(name)?.count("cmt", 1..=MAX_NAMES)?.map(|number| number as f64));
    channels.keys().map(of).collect()
}

fn channel(section: &Section, name: &str, grid: Shape, variables: &[Variable], scope: &mut Scope) -> Checked<Channel> {
    let distribution = distribution(section)?;
    // A channel named after a variable reads that variable, unless it says otherwise.
    let itself = variables.iter().find(|v| v.name == name).map(Variable::indexed_name);
    let itself = if distribution == Distribution::Written { Some("0".into()) } else { itself };
    let of = section
        .compile("of", |text| scope.part(text, None))?
        .or_else(|| scope.part(&itself?, None).ok())
        .ok_or_else(|| section.must_be("of", "what the channel measures, as an expression in quotes"))?;
    match (distribution.support(), scope.constant(&of)) {
        (Support::Successes, Some(p)) if !(0.0..=1.0).contains(&p) => {
            return Err(section.must_be("of", "a probability, from 0 to 1"));
        }
        (Support::Counts, Some(mean)) if mean < 0.0 => {
            return Err(section.must_be("of", "the count's mean, 0 or more"));
        }
        (Support::Positive, Some(mean)) if mean <= 0.0 => return Err(section.must_be("of", "the mean, above 0")),
        _ => {}
    }
    let [scale_key, shape_key] = keys(distribution);
    let (sd, scale) = match section.compile("sd", |text| scope.sd_part(text, Some(&of)))? {
        Some(sd) if scope.constant(&sd) == Some(0.0) && distribution != Distribution::Normal => {
            return Err(section.must_be("sd", "above 0, or the readings normal"));
        }
        Some(sd) if sd.is_modelled() || scope.constant(&sd) == Some(0.0) => (None, Some(sd)),
        sd if distribution.takes_sd() => (sd, None),
        _ => (None, needed(section, scale_key, &of, scope)?),
    };
    let shape = needed(section, shape_key, &of, scope)?;
    let others: Vec<&Part> = scale.iter().chain(&shape).collect();
    let operator = scope.operator(&of, &others).map_err(|mistake| section.fault("of", mistake.message))?;
    let mut placed = |key: &str, part: Option<&Part>| match part {
        Some(part) => section.compile(key, |_| scope.placed(part, &operator)),
        None => Ok(None),
    };
    let likelihood = Likelihood {
        distribution,
        scale: placed(scale_key.unwrap_or_default(), scale.as_ref())?,
        shape: placed(shape_key.unwrap_or_default(), shape.as_ref())?,
    };
    let sd = placed("sd", sd.as_ref())?;
    let log_transform = section.choice("transform", &[("log", true), ("none", false)])?.unwrap_or(false);
    if log_transform && distribution.is_count() {
        return section.refuse("transform", "counts are read as they stand; remove `transform`");
    }
    if log_transform && distribution.support() == Support::Positive {
        return section.refuse("transform", "such readings are read as they stand; remove `transform`");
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

/// Those of its scale and its shape.
fn keys(distribution: Distribution) -> [Option<&'static str>; 2] {
    [distribution.description().scale_key, distribution.description().shape_key]
}

/// Refuses the keys that belong to another distribution.
fn distribution(section: &Section) -> Checked<Distribution> {
    if section.has("log_density") {
        let other = section.keys().find(|key| !["log_density", "transform", "before", "cmt"].contains(key));
        let refuse = |key| section.refuse(key, format!("`log_density` says all about the readings; remove `{key}`"));
        return other.map_or(Ok(Distribution::Written), refuse);
    }
    let named = Distribution::ALL.iter().filter(|&&own| own != Distribution::Written).map(|&own| (own.name(), own));
    let chosen = section.choice("distribution", &named.clone().collect::<Vec<_>>())?.unwrap_or(Distribution::Normal);
    let name = chosen.name();
    if !chosen.takes_sd() && section.has("sd") {
        return section.refuse("sd", format!("the noise of `{name}` readings follows from their mean; remove `sd`"));
    }
    for (other, own) in named {
        let is_foreign = |&key: &&str| section.has(key) && !keys(chosen).contains(&Some(key));
        if let Some(key) = keys(own).into_iter().flatten().find(is_foreign) {
            let advice = format!("remove it, or set `distribution = \"{other}\"`");
            return section.refuse(key, format!("`{name}` readings have no `{key}`; {advice}"));
        }
    }
    Ok(chosen)
}

/// A key that the distribution cannot do without, if it has one.
fn needed(section: &Section, key: Option<&str>, of: &Part, scope: &mut Scope) -> Checked<Option<Part>> {
    let Some(key) = key else { return Ok(None) };
    if key == "log_density" {
        return section.compile(key, |text| scope.density_part(text));
    }
    let is_trials = key == "trials";
    let allowed = |x: f64| if is_trials { x >= 0.0 && x.fract() == 0.0 } else { x > 0.0 };
    let what =
        if is_trials { "a whole number, 0 or more, or an expression" } else { "a number above 0, or an expression" };
    let part = section.compile(key, |text| scope.part(text, Some(of)))?;
    part.filter(|part| scope.constant(part).is_none_or(allowed)).map(Some).ok_or_else(|| section.must_be(key, what))
}
