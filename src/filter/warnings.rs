//! Turns what a cycle found into sentences for the user.

use std::collections::BTreeMap;

use super::engine::{Analysis, Cycle, Engine};
use super::state::Survey;
use crate::backend::BackendKind;
use crate::backend::evidence::{Misses, OUTLIER};
use crate::error::Result;
use crate::model::language::time;
use crate::model::{Anchor, Channel, Reading};

/// How often one kind of warning is given.
const REPEATS: u32 = 5;

/// How often each kind of warning has been given.
pub type Counts = BTreeMap<String, u32>;

pub fn of_cycle(
    engine: &mut Engine,
    cycle: &Cycle,
    analysis: &Analysis,
    survey: &Survey,
    counts: &mut Counts,
) -> Result<Vec<String>> {
    if let Some(reason) =
        coarse_state(engine, survey).or_else(|| coarse_time(engine, cycle)).filter(|_| !analysis.in_f64)
    {
        engine.doubt("precision", || reason);
    }
    let time = || engine.problem.axis.label(cycle.observed.time);
    let cure = if engine.problem.model.has_rates() { "A smaller `model.dt` or narrower" } else { "Narrower" };
    let replaced = (analysis.health.replaced > 0).then(|| {
        format!(
            "At time {} the model overflowed for {} of the members, which copies of others replaced. {cure} priors would avoid it.",
            time(),
            analysis.health.replaced
        )
    });
    let overflow = (analysis.overflowed > 0).then(|| {
        format!(
            "At time {} the model overflowed for {} particles, which were given weight zero. {cure} priors would avoid it.",
            time(),
            analysis.overflowed
        )
    });
    let lost = analysis.lost.then(|| {
        let sequel = match engine.problem.settings.inflation {
            None => "had lost the truth, and widened its spread to find it again.",
            Some(_) => "has lost the truth. Leave `filter.inflation` unset to let it recover.",
        };
        format!("At time {} the readings were far from the forecast: the filter {sequel}", time())
    });
    let outlier = outlier(engine, cycle, &survey.misses)?;
    let found = [("overflow", overflow), ("replaced", replaced), ("lost", lost), ("outlier", outlier)];
    Ok(found.into_iter().filter_map(|(kind, text)| unless_repeated(kind, text?, counts)).collect())
}

/// Of a batch's readings that lie outside the grid. Those of a table never get this far.
pub fn of_outside(engine: &Engine, time: f64, outside: usize, counts: &mut Counts) -> Option<String> {
    let time = || engine.problem.axis.label(time);
    let text = (outside > 0)
        .then(|| format!("At time {} the readings outside the grid, {outside} in all, were left out.", time()));
    unless_repeated("outside", text?, counts)
}

fn unless_repeated(kind: &str, text: String, counts: &mut Counts) -> Option<String> {
    let count = counts.entry(kind.into()).or_default();
    (*count < REPEATS).then(|| {
        *count += 1;
        if *count == REPEATS { text + " Later cases are not reported." } else { text }
    })
}

fn outlier(engine: &Engine, cycle: &Cycle, misses: &Misses) -> Result<Option<String>> {
    let Some((n, miss)) = misses.farthest else { return Ok(None) };
    let ranks = &engine.problem.share.ranks;
    let [before, _] = ranks.before(cycle.observed.readings.len())?;
    let in_whole = |own: Reading| Reading { site: engine.own.whole_site(own.site as usize) as u32, ..own };
    let own = n.checked_sub(before).and_then(|n| cycle.observed.readings.nth(n)).map(in_whole);
    let Some(reading) = ranks.concat(Vec::from_iter(own))?.pop() else { return Ok(None) };
    let channel = &engine.problem.model.channels[reading.channel as usize];
    let model = &engine.problem.model;
    let index = match channel.anchor {
        Anchor::Indexed if reading.place().is_between() || model.axes.len() > 1 => {
            let coordinates: Vec<f64> = model.coordinates(reading.place()).collect();
            let named = |a: usize| format!("{} = {}", model.axes[a].name, coordinates[a] as f32);
            format!(" at {}", channel.placing_axes().map(named).collect::<Vec<_>>().join(", "))
        }
        Anchor::Indexed => format!(" at index {}", reading.site),
        _ => String::new(),
    };
    let others = match misses.outliers - 1 {
        0 => String::new(),
        more => format!(", and {more} more are over {OUTLIER} sd"),
    };
    Ok(Some(format!(
        "At time {} the reading of `{}`{index} is {miss:.0} sd from the forecast{others}. Check the reading, its `sd` and the model.",
        engine.problem.axis.label(cycle.observed.time),
        channel.name
    )))
}

const USE_REFERENCE: &str = "Shift or rescale it, or use `--backend reference`, which works in f64 and can.";

fn coarse_state(engine: &Engine, survey: &Survey) -> Option<String> {
    let (v, level) = survey.coarse.filter(|_| engine.backend.info().kind != BackendKind::Reference)?;
    let name = &engine.problem.model.variables[v].name;
    Some(format!("`{name}` is near {level:.3e} with a spread so small that f32 cannot hold it. {USE_REFERENCE}"))
}

fn coarse_time(engine: &Engine, cycle: &Cycle) -> Option<String> {
    let model = &engine.problem.model;
    let time = cycle.observed.time;
    let mut programs = model.channels.iter().flat_map(Channel::programs).chain(model.forecast_programs());
    let coarse = time.abs() * f64::from(f32::EPSILON) > model.dt / 10.0
        && programs.any(|program| time::is_rounded(program, time, cycle.observed.inputs))
        && engine.backend.info().kind != BackendKind::Reference;
    coarse.then(|| {
        format!(
            "`t` is near {time:.3e} where it meets a parameter or the state, and there f32 cannot hold it to a \
             step of {}. Subtract its start first, or use `--backend reference`.",
            model.dt
        )
    })
}
