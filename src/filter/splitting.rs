//! Among how many ranks a problem is split. One that is large enough and cannot be is refused by name.

use super::problem::{MethodKind, Settings};
use super::united;
use crate::backend::sweep;
use crate::error::{Error, Result};
use crate::geometry::regular::blocks::BLOCK;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::model::{AXES, Anchor, Boundary, Channel, Model};

/// The fewest sites that a rank has.
const FEWEST_SITES: usize = 48;

pub struct Plan {
    pub ranks: usize,
    /// Why that is fewer than were offered.
    pub notice: Option<String>,
}

pub fn plan(model: &Model, settings: &Settings, offered: usize) -> Result<Plan> {
    let alone = |why: &str| {
        let notice =
            format!("The model is too small to split, since {why}: it runs on rank 0, and the other ranks wait.");
        Ok(Plan { ranks: 1, notice: Some(notice) })
    };
    if !model.has_fields() {
        return alone("it has no field");
    }
    // The sweep's tiles, if nothing but their size kept the axis whole.
    let is_cut = |reach| sweep::tiles_along(model, [true; AXES], reach).counts()[0] > 1;
    let axis = &model.axes[0];
    if !is_cut([0; AXES]) {
        let longer = model.axes.iter().max_by_key(|other| other.size).filter(|other| other.size > axis.size);
        let advice = longer.map(|other| format!(" (`{}` has more, and could come first in `dims`)", other.name));
        return alone(&format!(
            "its first axis, `{}`, has only {} cells{}",
            axis.name,
            axis.size,
            advice.unwrap_or_default()
        ));
    }
    if let Some(what) = obstacle(model, settings) {
        return Err(refusal(&what));
    }
    let width = settings.localization.filter(|_| settings.method == MethodKind::United);
    if width.is_some_and(|width| !is_cut(HalfWidths::of(&model.axes, width).reach(model.grid()))) {
        return alone(&format!("`filter.localization` reaches over an eighth of `{}`", axis.name));
    }
    let ranks = offered.min(axis.size / BLOCK).min(model.sites / FEWEST_SITES).max(1);
    let notice = (ranks < offered).then(|| {
        format!(
            "The grid has room for {ranks} of the {offered} ranks along its first axis, `{}`; the others wait.",
            axis.name
        )
    });
    Ok(Plan { ranks, notice })
}

pub fn refusal(what: &str) -> Error {
    Error::Input(format!("{what} cannot be split among ranks; run on one process"))
}

fn obstacle(model: &Model, settings: &Settings) -> Option<String> {
    let axis = &model.axes[0].name;
    let is_united = settings.method == MethodKind::United;
    if !is_united && settings.method != MethodKind::Ensf {
        return Some(format!("unlike `united` and `ensf`, the method `{}`", settings.method.name()));
    } else if !is_united && settings.batch.is_some_and(|batch| batch > 1) {
        return Some("a `filter.batch` above 1, which weighs whole states,".into());
    } else if is_united && settings.localization.is_some_and(f64::is_infinite) {
        return Some("an analysis with `filter.localization = \"none\"`".into());
    } else if model.forecast_sums().into_iter().any(|n| model.sums[n].axis == 0) {
        return Some(format!("a `sum`, a `mean` or a fixed index along `{axis}`"));
    }
    if let Some(field) = model.variables.iter().find(|v| v.is_field() && !v.axes()[0]) {
        return Some(format!("`{}`, which does not lie on the first axis, `{axis}`,", field.name));
    }
    if let Some(field) = model.variables.iter().find(|v| v.boundaries[0] == Some(Boundary::Periodic) && !model.wraps(0))
    {
        return Some(format!("`{}`, which is periodic along `{axis}` beside a field that is not,", field.name));
    }
    let has_modes = is_united && united::spares_scalars(model);
    if let Some(scalar) = model.variables.iter().find(|v| !v.is_field() && !has_modes) {
        return Some(format!("the scalar `{}`, which every reading moves,", scalar.name));
    }
    let is_placed = |channel: &&Channel| match channel.anchor {
        Anchor::Nowhere => has_modes,
        _ => model.located(channel)[0],
    };
    let everywhere = model.channels.iter().find(|channel| !is_placed(channel))?;
    Some(format!("the channel `{}`, whose readings have no place along `{axis}`,", everywhere.name))
}
