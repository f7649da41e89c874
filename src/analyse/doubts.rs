//! Signs that the members' files do not mean what the analysis takes them to mean.

use super::conventions::is_in_degrees;
use super::layout::Layout;
use super::source::{Member, Source, member_axis};
use super::times::Times;
use crate::analysis::Outcome;
use crate::analysis::members::Variable;
use crate::analysis::readings::Readings;
use crate::geometry::grid::{Axis, Role};
use crate::names::{is_latitude, is_longitude, listed, quoted};

/// A field whose mean is so many of its sds from 0 does not come to exactly 0 by itself, as rain or ice does.
const FAR_FROM_ZERO: f64 = 10.0;

/// Each member's first time: on a scale that all share, as its file gives it, and where that is.
#[derive(Default)]
pub struct Stamps {
    variable: String,
    all: Vec<(f64, String, String)>,
}

impl Stamps {
    pub fn note(&mut self, name: &str, source: &dyn Source, layout: &Layout) {
        let dimension = layout.member.as_deref();
        let Some(variable) = layout.times.as_ref().and_then(|times| source.root().variable(&times.name)) else {
            return;
        };
        let has_own = member_axis(variable, dimension).is_some();
        self.variable.clone_from(&variable.name);
        for index in 0..if has_own { layout.members(source.root()) } else { 1 } {
            let Ok(Some(times)) = Times::of(Member { source, dimension, index }) else { continue };
            let place = if has_own { format!("{name}, member {index}") } else { name.into() };
            let first = times.values[0];
            self.all.push((times.clock.map_or(first, |clock| clock.absolute(first)), times.label(first), place));
        }
    }

    /// Names a member whose time is not the median one.
    pub fn doubt(mut self) -> Option<String> {
        self.all.sort_by(|a, b| a.0.total_cmp(&b.0));
        let usual = self.all.get(self.all.len() / 2)?;
        // A model that adds up its steps may end a rounding error away.
        let odd: Vec<_> = self.all.iter().filter(|own| (own.0 - usual.0).abs() > 1e-12 * usual.0.abs()).collect();
        let (_, time, place) = odd.first()?;
        Some(format!(
            "The members are not of one time: {} is {time} in {place}, and {} in {} of the {}. Check that each member \
             ran to its end.",
            quoted(&self.variable),
            usual.1,
            self.all.len() - odd.len(),
            self.all.len()
        ))
    }
}

/// Those that are known before a member is read. `read` lists the variables that readings measure.
pub fn of_layout(layout: &Layout, read: &[usize]) -> Vec<String> {
    let mut doubts = layout.doubts.clone();
    let unplaced: Vec<&str> = layout.unplaced.iter().filter(|own| own.1).map(|own| &*own.0).collect();
    if !unplaced.is_empty() {
        let advice = layout.how_to_place();
        doubts.push(format!(
            "These are left as they are, since they have no latitude and longitude of their own: {}. {advice}.",
            listed(&unplaced)
        ));
    } else if !layout.absent.is_empty() || layout.idle_file.is_some() {
        doubts.push(format!("Places or masks may be wrong: {}.", layout.how_to_place()));
    }
    doubts.extend(flat_globe(&layout.variables));
    let those = |holds: &dyn Fn(usize, &Variable) -> bool| {
        let names: Vec<&str> =
            layout.variables.iter().enumerate().filter(|(n, own)| holds(*n, own)).map(|own| &*own.1.name).collect();
        (!names.is_empty()).then(|| listed(&names))
    };
    doubts.extend(those(&|n, own| own.update && layout.details[n].has_checksum).map(|names| {
        format!("The `checksum` of {names} is left as it was. MOM6 then needs `RESTART_CHECKSUMS_REQUIRED = False`.")
    }));
    let is_alone = |n: usize| read.contains(&n) && !read.iter().any(|&other| layout.variables[other].update);
    doubts.extend(those(&|n, _| layout.model.is_some() && is_alone(n) && !layout.details[n].has_set_update).map(|names| {
        format!("The model does not restart from {names}, so that is read and not updated. `state.NAME.update=true` updates it.")
    }));
    doubts
}

pub fn of_analysis(layout: &Layout, outcome: &Outcome, readings: &Readings) -> Vec<String> {
    let read = readings.variables();
    let mut doubts = of_layout(layout, &read);
    doubts.extend(several_sets_of_levels(&layout.variables).filter(|_| outcome.levels.is_finite()));
    for (n, ((variable, details), updated)) in
        layout.variables.iter().zip(&layout.details).zip(&outcome.updated).enumerate()
    {
        let name = quoted(&variable.name);
        let [mean, variance, ..] = updated.totals.means();
        if is_in_degrees(&details.units) && variable.period.is_none() && variance > 0.0 {
            doubts.push(format!(
                "{name} is an angle, and is taken as a plain number, as if 359 were far from 1. If it can come round, set `state.NAME.period=360`."
            ));
        }
        let zeros = updated.totals.zeros;
        if zeros > 0 && read.contains(&n) && mean.abs() > FAR_FROM_ZERO * variance.sqrt() {
            doubts.push(format!(
                "{zeros} cells of {name} are 0 in every member, far from its other values, and readings beside them take them in. If they are land, set `state.NAME.mask`, or give it `_FillValue = 0`."
            ));
        }
    }
    let repeats = readings.repeats(&outcome.order);
    if repeats > 0 {
        doubts.push(format!(
            "Some readings are given more than once; each repeat ({repeats} in all) counts as a new measurement."
        ));
    }
    doubts
}

fn axes(variables: &[Variable]) -> impl Iterator<Item = &Axis> {
    variables.iter().flat_map(|variable| &variable.grid.axes)
}

fn flat_globe(variables: &[Variable]) -> Option<String> {
    let flat = |is_named: fn(&str) -> bool| {
        axes(variables).find(|axis| matches!(axis.role, Role::Space(_)) && is_named(&axis.name))
    };
    let [north, east] = [flat(is_latitude)?, flat(is_longitude)?].map(|axis| quoted(&axis.name));
    Some(format!(
        "The grid is taken as flat, with distances in its own units. For a sphere and km, give {north} and {east} the `units` degrees_north and degrees_east."
    ))
}

/// Layers and their interfaces differ by one in number, and are taken rightly to half a level.
fn several_sets_of_levels(variables: &[Variable]) -> Option<String> {
    let levels = || axes(variables).filter(|axis| axis.role == Role::Level);
    let many = levels().max_by_key(|axis| axis.values.len())?;
    let uncompared = variables.iter().filter(|variable| variable.update && variable.grid.level_numbers.is_empty());
    let few = uncompared
        .flat_map(|variable| &variable.grid.axes)
        .find(|axis| axis.role == Role::Level && axis.values.len().abs_diff(many.values.len()) > 1)?;
    Some(format!(
        "{} and {} are different sets of levels, and the vertical taper compares them by their numbers. Set `filter.vertical_localization` to `none`, or give both their depths, heights or pressures.",
        quoted(&few.name),
        quoted(&many.name)
    ))
}
