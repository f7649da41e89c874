//! A look at a sample of each variable's cells, before anything is updated: for a member that is broken, for amounts
//! that are never negative, and for the range of an angle.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use rayon::prelude::*;

use super::adapted::Adapted;
use super::broken::{FEWEST_CELLS, Finding};
use super::layout::Layout;
use crate::analysis::members::{Members, Stage, gather};
use crate::error::{Error, Result};
use crate::names::quoted;

/// The sample is so many evenly spaced runs of so many cells.
const RUNS: [usize; 2] = [24, 48];

#[derive(Default)]
pub struct Inspection {
    pub warnings: Vec<String>,
    /// For each variable that is an angle, the least value of its range.
    pub branches: Vec<Option<f64>>,
}

/// What one variable's sample shows.
struct Look {
    is_amount: bool,
    branch: Option<f64>,
    broken: Option<Finding>,
    /// For each member, of its values in the cells in which the members differ; and how many those are.
    prints: (Vec<u64>, usize),
}

/// Looks at the variables that are updated or `read`, and gives a floor of 0 to those that rest on it. `names` are the
/// members'.
pub fn inspect(
    stored: &dyn Members,
    layout: &mut Layout,
    read: &[usize],
    names: &[String],
    is_trusted: bool,
) -> Result<Inspection> {
    let members = stored.count();
    let masked = Adapted { stored, layout, branches: &[] };
    let look = |n: usize| {
        let variable = &layout.variables[n];
        let cells = if variable.update || read.contains(&n) { variable.grid.cells() } else { 0 };
        let run = |k: usize| (k * cells / RUNS[0]..(k + 1) * cells / RUNS[0]).take(RUNS[1]);
        let sample = gather(&masked, Stage::Prior, n, &(0..RUNS[0]).flat_map(run).collect::<Vec<_>>())?;
        let has_negative = sample.iter().any(|&x| x < 0.0);
        // Only a bound makes several members exactly 0 where others are not.
        let rests = |cell: &&[f64]| cell.iter().filter(|&&x| x == 0.0).count() >= 2 && cell.iter().any(|&x| x > 0.0);
        let branch = variable.period.map(|period| if has_negative { -period / 2.0 } else { 0.0 });
        Ok(Look {
            is_amount: !has_negative && branch.is_none() && sample.chunks(members).filter(rests).count() >= 2,
            branch,
            broken: Finding::of(&sample, members)
                .filter(|found| !is_trusted && (branch.is_none() || found.is_of_gaps())),
            prints: prints(&sample, members),
        })
    };
    let looks: Vec<Look> = (0..layout.variables.len()).into_par_iter().map(look).collect::<Result<_>>()?;
    let mut warnings = Vec::from_iter(twins(&looks, names).filter(|_| !is_trusted));
    for ((variable, details), look) in layout.variables.iter_mut().zip(&layout.details).zip(&looks) {
        if look.is_amount && !details.has_set_floor && variable.bounds[1] >= 0.0 {
            variable.bounds[0] = 0.0;
        }
        let Some(found) = &look.broken else { continue };
        let finding = format!("{}: {} {found}", names[found.member], quoted(&variable.name));
        if found.is_sure() {
            let advice = "run that member again, or leave it out. If it is sound, set `filter.check_members=false`";
            return Err(Error::Input(format!("{finding}; {advice}")));
        }
        warnings.push(format!("Check {finding}."));
    }
    Ok(Inspection { warnings, branches: looks.iter().map(|look| look.branch).collect() })
}

fn prints(sample: &[f64], members: usize) -> (Vec<u64>, usize) {
    let varying: Vec<&[f64]> =
        sample.chunks(members).filter(|cell| cell.iter().any(|x| (x - cell[0]).abs() > 0.0)).collect();
    let print = |member: usize| {
        let mut hasher = DefaultHasher::new();
        // Members of an amount may well agree in being 0.
        let has_value = varying.iter().filter(|cell| cell[member] != 0.0).count() >= FEWEST_CELLS;
        varying.iter().for_each(|cell| hasher.write_u64(cell[member].to_bits()));
        if has_value || varying.is_empty() { hasher.finish() } else { member as u64 }
    };
    ((0..members).map(print).collect(), varying.len())
}

/// Names two members that are the same in every variable, as a file and its copy are.
fn twins(looks: &[Look], names: &[String]) -> Option<String> {
    let telling: Vec<&Vec<u64>> = looks.iter().filter(|look| look.prints.1 > 0).map(|look| &look.prints.0).collect();
    let mut seen = HashMap::new();
    let earlier = |member: usize| {
        Some((seen.insert(telling.iter().map(|prints| prints[member]).collect::<Vec<_>>(), member)?, member))
    };
    let (first, second) = (0..names.len()).find_map(earlier).filter(|_| !telling.is_empty())?;
    Some(format!("Two members seem to be copies of each other: {}, and {}.", names[first], names[second]))
}
