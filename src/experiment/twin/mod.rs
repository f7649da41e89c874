//! Twin experiments: `[twin]` is read here, and `simulation` makes the truth and its readings.

mod readings;
mod simulation;
#[cfg(test)]
mod tests;
mod truth;
mod units;

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fault::Checked;
use super::model::{Built, MAX_ROWS};
use super::priors::Profile;
use super::section::{Section, Takes};
use super::subjects::Subjects;
use super::{parameters, state};
use crate::filter::prior::Domain;
use crate::model::correlation::Correlation;
use crate::model::program::Program;
use crate::model::{AXES, Anchor, Axis, Distribution, MAX_STEPS, Model, NOWHERE};
use crate::readings::TimeAxis;
use crate::share::Share;
pub use simulation::Simulation;
pub use units::Streams;

const KEYS: &[&str] = &[
    "cycles",
    "interval",
    "parameters",
    "start",
    "spin_up",
    "spin_up_dt",
    "guess",
    "sites",
    "inputs",
    "limits",
    "events",
];
const MAX_CYCLES: usize = 100_000_000;
const MAX_STATIONS: usize = 10_000_000;

pub struct Twin {
    /// The filter's model, but for any constant to which `twin.parameters` gives another value.
    model: Arc<Model>,
    pub cycles: usize,
    interval: f64,
    /// On their own scales.
    parameters: Vec<f64>,
    /// One for each variable.
    starts: Vec<Start>,
    /// How long the truth runs without noise before time starts, and its longest step.
    spin_up: (f64, f64),
    /// One for each channel.
    sites: Vec<Sites>,
    /// Each known input, as an expression in `t`.
    inputs: Vec<Program>,
    /// For each channel, the readings below the first and above the second are censored.
    limits: Vec<(f64, f64)>,
    events: Vec<Event>,
}

/// The normal from which a variable's truth is drawn. What is `None` is as in its prior.
/// The profiles have the filter's cells on this rank.
#[derive(Clone)]
struct Start {
    mean: Option<Profile>,
    sd: Option<Profile>,
    correlation: Option<Arc<Correlation>>,
    /// If set, the prior's mean becomes the truth plus noise of this sd, which is correlated as the prior is.
    guess: Option<f64>,
}

/// Where a channel is read in each cycle. Cells are counted as by a table's `index`.
#[derive(Clone, Copy)]
enum Sites {
    Stride {
        first: usize,
        stride: usize,
    },
    /// So many, drawn anew each cycle. No site is drawn for two channels.
    Drawn(usize),
    /// Points anywhere between the cells, drawn once or, if they are `moving`, anew each cycle.
    Stations {
        count: usize,
        moving: bool,
    },
}

/// Something that happens to the truth, and of which the filter is not told.
struct Event {
    cycle: usize,
    /// Before this cycle's readings, each value x gains noise of sd `kick`·|x|.
    kick: f64,
    /// Positions and new values, in force from this cycle's forecast on.
    parameters: Vec<(usize, f64)>,
}

impl Twin {
    pub fn read(
        root: &Section,
        built: &mut Built,
        subjects: &Subjects,
        whole: &Arc<Model>,
        share: &Share,
        axis: &TimeAxis,
    ) -> Checked<Self> {
        let twin = root.section_of("twin", KEYS)?;
        let cycles = twin
            .count("cycles", 1..=MAX_CYCLES)?
            .ok_or_else(|| twin.must_be("cycles", "the number of times to read"))?;
        let (parameters, changed) = true_values(root, &twin, &built.model)?;
        let true_model = if changed.is_empty() {
            whole.clone()
        } else {
            let mut own = Built::read(root, built.coded, &changed, &share.ranks, &mut Vec::new())?;
            Arc::new(subjects.model(root, &mut own, axis, &mut Vec::new(), &mut Vec::new())?)
        };
        if twin.has("guess") && !subjects.names.is_empty() {
            return twin.refuse("guess", "subjects share one prior, so they take no guess; remove it");
        }
        let copies = subjects.names.len().max(1);
        let starts = starts(root, &twin, built, share, axis.origin())?;
        let model = &built.model;
        let interval = span(&twin, "interval", axis, model.dt)?.filter(|&interval| interval > 0.0);
        let interval = interval.ok_or_else(|| twin.must_be("interval", "the time between readings, above 0"))?;
        if interval < 1e-12 * axis.origin().abs() || !(axis.origin() + cycles as f64 * interval).is_finite() {
            return Err(twin.must_be("interval", "a length that gives distinct, finite times from `time.start`"));
        }
        let spin_up_dt = twin.number("spin_up_dt", Takes::Positive)?.unwrap_or(model.dt);
        let spin_up = (span(&twin, "spin_up", axis, spin_up_dt)?.unwrap_or(0.0), spin_up_dt);
        if let Some(channel) = model.channels.iter().find(|channel| channel.lacks_sd()) {
            let section = root.section("observations")?.section("channels")?.section(&channel.name)?;
            return Err(section.must_be("sd", "the noise that the twin adds to its readings"));
        }
        if let Some(channel) = model.channels.iter().find(|own| own.likelihood.distribution == Distribution::Written) {
            let section = root.section("observations")?.section("channels")?.section(&channel.name)?;
            return section
                .refuse("log_density", "a twin cannot draw readings from a `log_density`; name a `distribution`");
        }
        let inputs = twin.section_of("inputs", &names(&model.inputs))?;
        let input = |name: &String| {
            let program = inputs.compile(name, |text| built.scope.known(text, NOWHERE))?;
            program.ok_or_else(|| inputs.must_be(name, "a number, or an expression in `t`"))
        };
        Ok(Self {
            inputs: repeated(model.inputs.iter().map(input).collect::<Checked<_>>()?, copies),
            starts: repeated(starts, copies),
            sites: repeated(sites(&twin, model)?, copies),
            limits: repeated(limits(&twin, model)?, copies),
            events: events(&twin, model)?,
            model: true_model,
            cycles,
            interval,
            parameters,
            spin_up,
        })
    }
}

/// One subject's list for them all.
fn repeated<T: Clone>(list: Vec<T>, subjects: usize) -> Vec<T> {
    std::iter::repeat_n(list, subjects).flatten().collect()
}

fn names(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

/// The parameters' names, with one for all the elements of a vector.
fn parameter_keys(model: &Model) -> Vec<&str> {
    let mut keys: Vec<&str> = model.parameters.iter().map(|name| parameters::split_name(name).0).collect();
    keys.dedup();
    keys
}

/// A length of time that takes no more steps of `dt` than a forecast may.
fn span(twin: &Section, key: &str, axis: &TimeAxis, dt: f64) -> Checked<Option<f64>> {
    match twin.span(key, axis)? {
        Some(span) if span / dt > MAX_STEPS => Err(twin.must_be(key, &format!("at most {MAX_STEPS} steps of {dt}"))),
        span => Ok(span),
    }
}

type Constants<'a> = Vec<(&'a str, f64)>;

/// The true values of the unknown parameters, and the constants that differ in the truth.
fn true_values<'a>(root: &Section<'a>, twin: &Section, model: &Model) -> Checked<(Vec<f64>, Constants<'a>)> {
    let constants = root.section("model")?.section("constants")?;
    let known: Vec<&str> = parameter_keys(model).into_iter().chain(constants.keys()).collect();
    let truths = twin.section_of("parameters", &known)?;
    let value = |(n, &scale): (usize, _)| {
        let lacking = || truths.must_be(parameters::split_name(&model.parameters[n]).0, Domain::Of(scale).words());
        parameters::value(&truths, &model.parameters, n, scale)?.ok_or_else(lacking)
    };
    let values = model.scales.iter().enumerate().map(value).collect::<Checked<_>>()?;
    let mut changed = Vec::new();
    for name in constants.keys().filter(|name| truths.has(name)) {
        let given = constants.number(name, Takes::Finite)?;
        let value = truths.number(name, Takes::Finite)?.filter(|&value| Some(value) != given);
        changed.extend(value.map(|value| (name, value)));
    }
    Ok((values, changed))
}

fn starts(root: &Section, twin: &Section, built: &mut Built, share: &Share, time: f64) -> Checked<Vec<Start>> {
    let variables: Vec<&str> = built.model.declared().iter().map(|v| v.name.as_str()).collect();
    let starts = twin.section_of("start", &variables)?;
    let guesses = twin.section_of("guess", &variables)?;
    let mut found = Vec::new();
    for variable in built.model.declared() {
        let start = starts.section_of(&variable.name, &["mean", "sd", "length"])?;
        let mut read = |key| Profile::read(&start, key, variable, share, &mut built.scope, time);
        let mean = read("mean")?;
        let sd = read("sd")?;
        let guess = guesses.number(&variable.name, Takes::AtLeast(0.0))?;
        if mean.is_none() && guess.is_some() && !root.section("state")?.section(&variable.name)?.has("mean") {
            return Err(start.must_be("mean", "where the truth starts, as the prior has no `mean`"));
        }
        let own = state::correlation(&start, "length", &built.model.axes, variable)?;
        let correlation = if start.has("length") { own } else { variable.prior_correlation.clone() };
        found.push(Start { mean, sd, correlation, guess });
    }
    Ok(found)
}

fn sites(twin: &Section, model: &Model) -> Checked<Vec<Sites>> {
    let all = twin.section_of("sites", &model.channels.iter().map(|c| c.name.as_str()).collect::<Vec<_>>())?;
    let mut found = Vec::new();
    // For the channels on each set of axes: their shares so far, and the cells that those come to.
    let mut taken: BTreeMap<[bool; AXES], (f64, usize)> = BTreeMap::new();
    for channel in &model.channels {
        let section = all.section_of(&channel.name, &["share", "stride", "first", "stations", "moving"])?;
        let cells = channel.shape().cells();
        let stride = section.count("stride", 1..=MAX_ROWS)?;
        let first =
            section.count("first", 0..=if channel.anchor == Anchor::Indexed { cells } else { model.sites } - 1)?;
        let share = section.number("share", Takes::Share)?;
        let stations = section.count("stations", 1..=MAX_STATIONS)?;
        let moving = section.flag("moving")?;
        let (shared, drawn) = taken.entry(channel.axes).or_default();
        found.push(match (channel.anchor, share, stations) {
            (Anchor::Nowhere | Anchor::Fixed(_), ..) if all.has(&channel.name) => {
                return all.refuse(
                    &channel.name,
                    format!("`{}` has no `i` in its `of`, so it has no sites to choose", channel.name),
                );
            }
            (Anchor::Nowhere | Anchor::Fixed(_), ..) => Sites::Stride { first: 0, stride: MAX_ROWS },
            (_, _, Some(_)) if share.is_some() || stride.or(first).is_some() => {
                return section
                    .refuse("stations", "give `stations`, a `share`, or a `stride` and `first`; not two of them");
            }
            (_, _, Some(_)) if model.axes[0].name == Axis::INDEX => {
                return section
                    .refuse("stations", "stations need coordinates; name the axis in `[grid]`, or give a `share`");
            }
            (_, _, Some(count)) => Sites::Stations { count, moving },
            _ if moving => return section.refuse("moving", "only `stations` can be moving; give their number"),
            (_, None, _) => Sites::Stride { first: first.unwrap_or(0), stride: stride.unwrap_or(1) },
            _ if stride.or(first).is_some() => {
                return section.refuse("share", "give a `share`, or a `stride` and `first`, not both");
            }
            (_, Some(share), _) if *shared + share > 1.0 + 1e-9 => {
                return section
                    .refuse("share", "the shares add up to more than 1, and no site is drawn for two channels");
            }
            (_, Some(share), _) => {
                *shared += share;
                let total = ((*shared * cells as f64 + 1e-6) as usize).clamp(1, cells);
                Sites::Drawn(total - std::mem::replace(drawn, total))
            }
        });
    }
    Ok(found)
}

fn limits(twin: &Section, model: &Model) -> Checked<Vec<(f64, f64)>> {
    let all = twin.section_of("limits", &model.channels.iter().map(|c| c.name.as_str()).collect::<Vec<_>>())?;
    model.channels.iter().map(|channel| all.section_of(&channel.name, &["min", "max"])?.bounds()).collect()
}

fn events(twin: &Section, model: &Model) -> Checked<Vec<Event>> {
    let event = |section: &Section| {
        let cycle =
            section.count("cycle", 1..=MAX_CYCLES)?.ok_or_else(|| section.must_be("cycle", "a number from 1 on"))?;
        let changes = section.section_of("parameters", &parameter_keys(model))?;
        let mut parameters = Vec::new();
        for (n, &scale) in model.scales.iter().enumerate() {
            parameters.extend(parameters::value(&changes, &model.parameters, n, scale)?.map(|value| (n, value)));
        }
        Ok(Event { cycle, kick: section.number("kick", Takes::AtLeast(0.0))?.unwrap_or(0.0), parameters })
    };
    twin.sections_of("events", &["cycle", "kick", "parameters"])?.iter().map(event).collect()
}
