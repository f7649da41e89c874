//! Readings that are placed by a depth, a height or a pressure. Where the levels move, each member has its own.

use rayon::prelude::*;
use smallvec::SmallVec;

use super::field::Line;
use super::layout::Layout;
use super::source::Shelf;
use super::vertical::Vertical;
use crate::analysis::readings::{Fate, Readings, Tap};
use crate::error::Result;
use crate::geometry::grid::Weights;
use crate::progress::Progress;
use crate::ranks::Ranks;

#[derive(Clone)]
pub struct Sounding {
    pub reading: usize,
    /// Its operands that share one grid.
    pub variables: SmallVec<[usize; 4]>,
    /// Which of their verticals it is held against, and its value there.
    pub vertical: usize,
    pub value: f64,
    /// Those around it in the first level.
    pub cells: Weights,
}

/// A member's level, as `Vertical::level_of` gives it.
type Level = std::result::Result<f32, f32>;

/// Where a sounding lies among the members' levels.
struct Found {
    mean: f64,
    /// Each level that some member reads, with its mean weight, and where the members' factors on that start.
    levels: SmallVec<[(usize, f64, Option<usize>); 2]>,
}

/// Moves the readings' taps from the first level to their own.
pub fn resolve(
    soundings: &[Sounding],
    readings: &mut Readings,
    layout: &Layout,
    shelf: &dyn Shelf,
    ranks: &Ranks,
    progress: &Progress,
) -> Result<()> {
    if soundings.is_empty() {
        return Ok(());
    }
    let vertical = |n: usize| &layout.details[soundings[n].variables[0]].verticals[soundings[n].vertical];
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for n in 0..soundings.len() {
        match groups.iter_mut().find(|group| std::ptr::eq(vertical(group[0]), vertical(n))) {
            Some(group) => group.push(n),
            None => groups.push(vec![n]),
        }
    }
    let mut found: Vec<std::result::Result<Found, Fate>> = soundings.iter().map(|_| Err(Fate::Outside)).collect();
    for group in groups {
        let vertical = vertical(group[0]);
        let columns: Vec<Line> = group.par_iter().map(|&n| column(&soundings[n], vertical, layout)).collect();
        let each = || group.iter().map(|&n| soundings[n].value).zip(&columns);
        let usual = |value| vertical.among_typical(value).map_or(0.0, |own| own.0 as f64);
        let first: Vec<_> = each().map(|(value, column)| vertical.level_of(column, value, usual(value))).collect();
        // It is empty for a member whose levels are the first's.
        let of_member = |member: usize| {
            progress.check()?;
            let mut own = None;
            shelf.open(member, &mut |member| vertical.of_member(member).map(|moved| own = moved))?;
            let Some(own) = own else { return Ok(Vec::new()) };
            let level = |((value, column), Ok(near) | Err(near)): ((f64, &Line), &std::result::Result<f64, f64>)| {
                own.level_of(column, value, *near).map(|level| level as f32).map_err(|level| level as f32)
            };
            Ok(each().zip(&first).map(level).collect())
        };
        let members = ranks.part_of(if vertical.may_move() { shelf.count() } else { 0 });
        let members: Vec<Vec<Level>> = ranks.concat(members.into_par_iter().map(of_member).collect::<Result<_>>()?)?;
        let moves = members.iter().any(|own| !own.is_empty());
        for (k, &n) in group.iter().enumerate() {
            let own =
                |member: &Vec<Level>| member.get(k).map_or(first[k], |level| level.map(f64::from).map_err(f64::from));
            let levels: Vec<_> = if moves { members.iter().map(own).collect() } else { vec![first[k]] };
            found[n] = weigh(&levels, readings.given(soundings[n].reading).is_some(), &mut readings.factors);
        }
    }
    let mut rest = soundings.iter().zip(&found).peekable();
    readings.move_taps(|reading, place, taps| {
        while let Some((sounding, found)) = rest.next_if(|(own, _)| own.reading == reading) {
            let Found { mean, levels } = match found {
                Ok(found) => found,
                Err(_) if taps.is_empty() => continue,
                Err(fate) => {
                    while rest.next_if(|(own, _)| own.reading == reading).is_some() {}
                    return Err(*fate);
                }
            };
            let grid = &layout.variables[sounding.variables[0]].grid;
            let axis = layout.details[sounding.variables[0]].verticals[sounding.vertical].axis;
            *place = grid.place_along(axis, *mean).or(*place);
            for tap in taps.extract_if(.., |tap| sounding.variables.contains(&tap.variable)).collect::<Vec<_>>() {
                let at = |&(level, weight, factors): &(usize, f64, _)| Tap {
                    cell: tap.cell + level * grid.axes[axis].stride,
                    weight: tap.weight * weight,
                    factors,
                    ..tap
                };
                taps.extend(levels.iter().map(at));
            }
        }
        Ok(())
    });
    Ok(())
}

/// Land has no levels, whatever its file holds there.
fn column(sounding: &Sounding, vertical: &Vertical, layout: &Layout) -> Line {
    let variable = sounding.variables[0];
    let surface = vertical.surface() * layout.variables[variable].grid.axes[vertical.axis].stride;
    let is_live = |&(cell, _): &(usize, f64)| {
        layout.details[variable].mask.as_ref().is_none_or(|mask| mask.is_live[cell + surface])
    };
    vertical.column(&sounding.cells.iter().copied().filter(is_live).collect::<Weights>())
}

/// A reading is inside if it is so for half of the members. The others take their nearest level.
fn weigh(
    levels: &[std::result::Result<f64, f64>],
    is_given: bool,
    factors: &mut Vec<f32>,
) -> std::result::Result<Found, Fate> {
    let known = || levels.iter().map(|&(Ok(level) | Err(level))| level).filter(|level| !level.is_nan());
    let mean = known().sum::<f64>() / known().count() as f64;
    if mean.is_nan() {
        return Err(Fate::Masked);
    } else if is_given {
        return Ok(Found { mean, levels: SmallVec::new() });
    } else if 2 * levels.iter().filter(|level| level.is_ok()).count() < levels.len() {
        return Err(Fate::Outside);
    }
    let [lowest, highest] = [f64::min, f64::max].map(|end| known().fold(mean, end));
    let at = |level: usize| {
        let own = |&(Ok(own) | Err(own)): &std::result::Result<f64, f64>| {
            (1.0 - (level as f64 - if own.is_nan() { mean } else { own }).abs()).max(0.0)
        };
        let weight = Some(levels.iter().map(own).sum::<f64>() / levels.len() as f64).filter(|&weight| weight > 0.0)?;
        let start = (lowest < highest).then_some(factors.len());
        factors.extend(levels.iter().filter(|_| start.is_some()).map(|level| (own(level) / weight) as f32));
        Some((level, weight, start))
    };
    Ok(Found { mean, levels: (lowest as usize..=highest.ceil() as usize).filter_map(at).collect() })
}
