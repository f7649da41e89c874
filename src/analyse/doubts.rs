//! Signs that the members' files do not mean what the analysis takes them to mean.

use std::collections::BTreeMap;
use std::path::Path;

use super::conventions::{differ, is_time};
use super::layout::Layout;
use crate::analysis::Outcome;
use crate::analysis::members::Variable;
use crate::geometry::grid::{Axis, Role};
use crate::observations::arrays::{Dataset, text};
use crate::observations::names::{listed, quoted};

/// A field whose mean is so many of its sds from 0 does not come to exactly 0 by itself, as rain or ice does.
const FAR_FROM_ZERO: f64 = 10.0;

/// Each file's first time, by the name and the units of the variable that holds it.
#[derive(Default)]
pub struct Times(BTreeMap<[String; 2], Vec<(f64, String)>>);

impl Times {
    pub fn note(&mut self, path: &Path, file: &dyn Dataset) {
        // The forecasts of a lagged ensemble rightly begin at different reference times.
        for variable in file.root().variables.iter().filter(|v| is_time(v) && !v.name.to_lowercase().contains("ref")) {
            let first = file.read(variable).ok().filter(|array| array.count() > 0).and_then(|array| array.get(0).ok());
            let key = [variable.name.clone(), text(variable, "units").unwrap_or_default()];
            self.0.entry(key).or_default().extend(first.map(|time| (time, path.display().to_string())));
        }
    }

    /// Names the files whose time is not the median one.
    pub fn doubt(self) -> Option<String> {
        self.0.into_iter().find_map(|([name, units], mut files)| {
            files.sort_by(|a, b| a.0.total_cmp(&b.0));
            let usual = files.get(files.len() / 2)?.0;
            let odd: Vec<_> = files.iter().filter(|file| differ(file.0, usual)).collect();
            let (time, path) = odd.first()?;
            Some(format!(
                "The members are not of one time: {} is {time} in {path}, and {usual} in {} of the {} files ({units}). \
                 Check that each member ran to its end.",
                quoted(&name),
                files.len() - odd.len(),
                files.len()
            ))
        })
    }
}

/// `read` lists the variables that readings measure.
pub fn of_analysis(layout: &Layout, outcome: &Outcome, read: &[usize]) -> Vec<String> {
    let mut doubts = layout.doubts.clone();
    if !layout.unplaced.is_empty() {
        doubts.push(format!(
            "These are left as they are, since they have no latitude and longitude of their own: {}. Give them both, as variables.",
            listed(&layout.unplaced)
        ));
    }
    doubts.extend(flat_globe(&layout.variables));
    doubts.extend(several_sets_of_levels(&layout.variables).filter(|_| outcome.levels.is_finite()));
    for (n, ((variable, units), updated)) in
        layout.variables.iter().zip(&layout.units).zip(&outcome.updated).enumerate()
    {
        let name = quoted(&variable.name);
        let [mean, variance, ..] = updated.totals.means();
        let is_angle = ["degree", "degrees", "degree_true", "degrees_true"].contains(&units.to_lowercase().as_str());
        if is_angle && variance > 0.0 {
            doubts.push(format!(
                "{name} is an angle, and is taken as a plain number, as if 359 were far from 1. If it can come round, analyse its two components."
            ));
        }
        let zeros = updated.totals.zeros;
        if zeros > 0 && read.contains(&n) && mean.abs() > FAR_FROM_ZERO * variance.sqrt() {
            doubts.push(format!(
                "{zeros} cells of {name} are 0 in every member, far from its other values, and readings beside them take them in. If they are land, give it `_FillValue = 0`."
            ));
        }
    }
    if outcome.repeats > 0 {
        doubts.push(format!(
            "Some readings are given more than once; each repeat ({} in all) counts as a new measurement.",
            outcome.repeats
        ));
    }
    doubts
}

fn axes(variables: &[Variable]) -> impl Iterator<Item = &Axis> {
    variables.iter().flat_map(|variable| &variable.grid.axes)
}

fn flat_globe(variables: &[Variable]) -> Option<String> {
    let flat = |names: [&str; 2]| {
        axes(variables).find(|axis| matches!(axis.role, Role::Space(_)) && names.contains(&&*axis.name.to_lowercase()))
    };
    let [north, east] = [flat(["lat", "latitude"])?, flat(["lon", "longitude"])?].map(|axis| quoted(&axis.name));
    Some(format!(
        "The grid is taken as flat, with distances in its own units. For a sphere and km, give {north} and {east} the `units` degrees_north and degrees_east."
    ))
}

/// Layers and their interfaces differ by one in number, and are taken rightly to half a level.
fn several_sets_of_levels(variables: &[Variable]) -> Option<String> {
    let levels = || axes(variables).filter(|axis| axis.role == Role::Level);
    let [few, many] = [levels().min_by_key(|axis| axis.values.len())?, levels().max_by_key(|axis| axis.values.len())?];
    (many.values.len() > few.values.len() + 1).then(|| {
        format!(
            "{} and {} are different sets of levels, and the vertical taper compares them by their numbers. Set `filter.vertical_localization` to `none`, or put the variables on one set.",
            quoted(&few.name),
            quoted(&many.name)
        )
    })
}
