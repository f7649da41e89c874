//! Which variables the members of an ensemble have, on which grids, and which of them are updated.

use std::collections::HashMap;
use std::sync::Arc;

use netcdf_reader::{NcGroup, NcVariable};

use super::catalogue::Catalogue;
use super::conventions::{self, data_variables};
use super::keys::{Keys, matches, ruling};
use super::source::{Member, Source, member_axis};
use super::survey::{Mask, Survey};
use super::times::Times;
use super::vertical::Vertical;
use super::{layouts, levels};
use crate::analysis::members::Variable;
use crate::files::coding::text;
use crate::geometry::grid::Grid;
use crate::names::{listed, nearest, quoted};

const MEMBER_DIMENSIONS: [&str; 4] = ["member", "realization", "ensemble", "number"];
const MOST_MEMBERS: usize = 5000;
/// Of one variable in one member, and along one of its dimensions.
const MOST_CELLS: u64 = 1 << 34;
const LONGEST_AXIS: u64 = 1 << 27;

#[derive(Default)]
pub struct Layout {
    /// The model whose layout it is, if that is known, and the keys of that layout.
    pub model: Option<&'static str>,
    pub model_keys: Keys,
    /// In the file's order.
    pub variables: Vec<Variable>,
    pub details: Vec<Details>,
    /// For each variable, the cells that one member has in a row, before the next member's.
    pub runs: Vec<usize>,
    /// The members' dimension, unless each has a file of its own.
    pub member: Option<String>,
    pub times: Option<Times>,
    /// The names of the members' coordinates that were read.
    pub coordinates: Vec<String>,
    /// The units of each variable that is a coordinate.
    pub coordinate_units: HashMap<String, String>,
    /// The variables that are left as they are, since nothing says where their cells lie; each with whether it would
    /// have been updated.
    pub unplaced: Vec<(String, bool)>,
    /// What the layout expects, and no file has.
    pub absent: Vec<String>,
    /// Why a grid file is of no use.
    pub idle_file: Option<String>,
    /// What the files give reason to doubt.
    pub doubts: Vec<String>,
}

/// What is known of a variable, beside what the analysis needs.
#[derive(Clone, Default)]
pub struct Details {
    pub units: String,
    pub standard_name: String,
    /// Where its latitude and longitude come from.
    pub placed_by: String,
    pub verticals: Arc<[Vertical]>,
    pub mask: Option<Mask>,
    /// Whether a key says what its least value is, even if it has none.
    pub has_set_floor: bool,
    /// Whether the user's keys say if it is updated.
    pub has_set_update: bool,
    /// Whether its file keeps a checksum of it, as MOM6's restarts do.
    pub has_checksum: bool,
}

impl Layout {
    /// From the first of so many `files`, and the grid's own.
    pub fn survey(
        file: &dyn Source,
        grids: &[&dyn Source],
        asked: Option<&str>,
        files: usize,
        keys: &Keys,
    ) -> Result<Self, String> {
        let member = member_dimension(file.root(), asked, files)?;
        let position = |v: &NcVariable| member_axis(v, member);
        let mut found: Vec<&NcVariable> = data_variables(file.root()).collect();
        found.retain(|v| (member.is_none() || position(v).is_some()) && !v.shape().contains(&0));
        check_sizes(&found)?;

        let first = Member { source: file, dimension: member, index: 0 };
        let mut catalogue = Catalogue::new(first, grids);
        let (model, model_keys) = layouts::choose(keys.layout.as_deref(), &catalogue)?.unzip();
        let model_keys = model_keys.unwrap_or_default();
        // A layout's relations and SGRID's may run opposite ways, so they are not mixed.
        let known = if model_keys.dimensions.is_empty() {
            conventions::staggering(&catalogue)
        } else {
            model_keys.dimensions.clone()
        };
        catalogue.relate(known.into_iter().chain(keys.dimensions.iter().cloned()));
        let both = [keys, &model_keys];
        let updates = updates(&found, both);
        let mut survey = Survey::new(&catalogue, both)?;

        let shared = share_grids(&mut survey, &found, &updates)?;

        let mut layout = Self { model, member: member.map(String::from), times: Times::of(first)?, ..Self::default() };
        for (n, &own) in found.iter().enumerate() {
            let Some((grid, details)) = &shared[n] else {
                layout.unplaced.push((own.name.clone(), updates[n]));
                continue;
            };
            let mask = if details.mask.is_some() { details.mask.clone() } else { survey.sea_mask(own, grid)? };
            let [units, standard_name] = ["units", "standard_name"].map(|name| text(own, name).unwrap_or_default());
            let has_set_floor = both.iter().any(|keys| ruling(&keys.state, &own.name, "min").is_some());
            let has_set_update = keys.update.is_some() || ruling(&keys.state, &own.name, "update").is_some();
            let has_checksum = own.attribute("checksum").is_some();
            layout.details.push(Details {
                units,
                standard_name,
                mask,
                has_set_floor,
                has_set_update,
                has_checksum,
                ..details.clone()
            });
            layout.variables.push(Variable {
                update: updates[n],
                ..limited(Variable::new(own.name.clone(), grid.clone()), own, both)?
            });
            layout.runs.push(own.shape()[position(own).map_or(0, |n| n + 1)..].iter().product::<u64>() as usize);
        }
        if let Some((n, why)) = catalogue.idle_file() {
            let file = keys.grid_files[n].display();
            layout.idle_file = Some(format!("`grid.file` is {file}, and {why}; name the members' own grid"));
        }
        layout.check_names(keys)?;
        layout.coordinate_units = conventions::coordinate_units(&catalogue);
        layout.absent = both
            .iter()
            .flat_map(|keys| &keys.expects)
            .filter(|names| catalogue.holders(names).next().is_none())
            .cloned()
            .collect();
        layout.coordinates = catalogue.coordinates.take().into_iter().collect();
        Ok(Self { model_keys, ..layout })
    }

    /// Every name in the user's keys must be some variable's, and something must be updated.
    fn check_names(&self, keys: &Keys) -> Result<(), String> {
        let rules = keys.describing.iter().map(|rule| &rule.names).chain(keys.state.iter().map(|rule| &rule.names));
        let is_known = |names: &&String| self.variables.iter().any(|variable| matches(names, &variable.name));
        let is_spared = |names: &&String| self.unplaced.iter().any(|(name, updates)| matches(names, name) && !updates);
        if let Some(names) =
            rules.chain(keys.update.iter().flatten()).find(|names| !is_known(names) && !is_spared(names))
        {
            return Err(format!("a key cannot be set: {}", self.lacks(names)));
        }
        match self.unplaced.iter().find(|own| own.1) {
            _ if self.variables.iter().any(|variable| variable.update) => Ok(()),
            Some((name, _)) => Err(self.lacks(name)),
            None => Err("no variable is to be updated; name some in `filter.update`".into()),
        }
    }

    /// Those in one file.
    pub fn members(&self, file: &NcGroup) -> usize {
        self.member.as_ref().and_then(|name| file.dimension(name)).map_or(1, |dimension| dimension.size as usize)
    }

    pub fn names(&self) -> Vec<&str> {
        self.variables.iter().map(|variable| variable.name.as_str()).collect()
    }

    /// The refusal of a name that is none of the variables'.
    pub fn lacks(&self, name: &str) -> String {
        if self.unplaced.iter().any(|own| own.0 == name) {
            return format!("{} has no latitude and longitude of its own. {}", quoted(name), self.how_to_place());
        }
        let names = self.names();
        format!("the members have no variable {}, only {}.{}", quoted(name), listed(&names), nearest(name, &names))
    }

    pub fn how_to_place(&self) -> String {
        if let Some(idle) = &self.idle_file {
            return idle.clone();
        }
        match self.model.filter(|_| !self.absent.is_empty()) {
            Some(model) => format!(
                "{model}'s layout needs {}; name the file of its grid or mesh in `grid.file`",
                listed(&self.absent)
            ),
            None => {
                "Name the file that has them in `grid.file`, set `state.NAME.latitude` and `.longitude`, or say how it \
                     is staggered, as in `grid.dimensions.x_u = \"x + 0.5\"`"
                    .into()
            }
        }
    }
}

/// A grid, and what is known of all the variables on it.
type Shared = (Arc<Grid>, Details);

/// Each variable's, unless it cannot be placed. Variables of one kind share one.
fn share_grids(survey: &mut Survey, found: &[&NcVariable], updates: &[bool]) -> Result<Vec<Option<Shared>>, String> {
    let kinds: Vec<_> = found.iter().map(|variable| survey.kind(variable)).collect();
    let kind_of: Vec<usize> =
        (0..found.len()).map(|n| kinds.iter().position(|kind| *kind == kinds[n]).unwrap_or(n)).collect();
    let mut firsts: Vec<usize> = (0..found.len()).filter(|&n| kind_of[n] == n).collect();
    // Those with the most axes settle which way each dimension points.
    firsts.sort_by_key(|&n| std::cmp::Reverse(found[n].ndim()));
    let horizontals = firsts.iter().map(|&n| survey.horizontal(found[n])).collect::<Result<Vec<_>, _>>()?;
    let fullest = (0..firsts.len()).min_by_key(|&k| std::cmp::Reverse(horizontals[k].rank())).unwrap_or(0);
    let mut grids = Vec::new();
    for (&n, own) in firsts.iter().zip(&horizontals) {
        if survey.is_unplaced(found[n], own.rank(), found[firsts[fullest]], &horizontals[fullest]) {
            continue;
        }
        match survey.grid(found[n], own, horizontals[fullest].rank()) {
            Ok((grid, verticals)) => grids.push((n, grid, verticals, own.describe())),
            Err(why) if (0..found.len()).any(|other| kind_of[other] == n && updates[other]) => return Err(why),
            Err(_) => {}
        }
    }
    levels::compare(survey.catalogue(), &mut grids.iter_mut().map(|own| (&mut own.1, &own.2[..])).collect::<Vec<_>>());
    let mut shared = HashMap::new();
    for (n, grid, verticals, placed_by) in grids {
        let details = Details {
            placed_by,
            verticals: verticals.into(),
            mask: survey.mask(found[n], &grid)?,
            ..Details::default()
        };
        shared.insert(n, (Arc::new(grid), details));
    }
    Ok(kind_of.iter().map(|first| shared.get(first).cloned()).collect())
}

fn check_sizes(found: &[&NcVariable]) -> Result<(), String> {
    let too_large = |v: &&&NcVariable| {
        v.num_elements().map_or(true, |count| count > MOST_CELLS) || v.shape().iter().any(|&n| n > LONGEST_AXIS)
    };
    if let Some(large) = found.iter().find(too_large) {
        let limits = format!("{MOST_CELLS} values, or {LONGEST_AXIS} along a dimension");
        return Err(format!("the variable {} is past the limit of {limits}", quoted(&large.name)));
    } else if found.is_empty() {
        return Err("the members have no variable of floats or packed integers, so there is nothing to analyse".into());
    }
    Ok(())
}

/// Whether each variable is to be updated. A layout's list counts only if the files have something on it.
fn updates(found: &[&NcVariable], keys: [&Keys; 2]) -> Vec<bool> {
    let is_on = |list: &[String], variable: &NcVariable| list.iter().any(|names| matches(names, &variable.name));
    let of_model = keys[1].update.as_ref().filter(|list| found.iter().any(|variable| is_on(list, variable)));
    let list = keys[0].update.as_ref().or(of_model);
    let updates = |variable: &&NcVariable| match ruling(&keys[0].state, &variable.name, "update") {
        Some(rule) => rule.value > 0.0,
        None => list.is_none_or(|list| is_on(list, variable)),
    };
    found.iter().map(updates).collect()
}

/// With the bounds and the period that the keys or the conventions give it.
fn limited(variable: Variable, own: &NcVariable, keys: [&Keys; 2]) -> Result<Variable, String> {
    let set = |property| keys.iter().find_map(|keys| ruling(&keys.state, &own.name, property)).map(|rule| rule.value);
    let least = set("min").or(conventions::is_amount(own).then_some(0.0)).filter(|least| least.is_finite());
    let bounds = [least.unwrap_or(f64::NEG_INFINITY), set("max").unwrap_or(f64::INFINITY)];
    if bounds[0] > bounds[1] {
        return Err(format!("the `min` of {} is above its `max`", quoted(&own.name)));
    }
    let period = set("period").or(conventions::period(own)).filter(|period| period.is_finite());
    // An angle's bounds would cut it where it comes round.
    Ok(Variable { bounds: if period.is_some() { variable.bounds } else { bounds }, period, ..variable })
}

pub fn check_members(members: usize) -> Result<(), String> {
    match members {
        2..=MOST_MEMBERS => Ok(()),
        _ => Err(format!("an analysis takes 2 to {MOST_MEMBERS} members, and there are {members}")),
    }
}

fn member_dimension<'a>(file: &'a NcGroup, asked: Option<&str>, files: usize) -> Result<Option<&'a str>, String> {
    let names: Vec<&str> = file.dimensions.iter().map(|dimension| dimension.name.as_str()).collect();
    let usual = MEMBER_DIMENSIONS.iter().find_map(|usual| names.iter().find(|name| name.eq_ignore_ascii_case(usual)));
    match (asked.map_or(usual, |asked| names.iter().find(|name| **name == asked)), asked) {
        (Some(name), _) => Ok(Some(name)),
        (None, Some(asked)) => {
            Err(format!("there is no dimension {}, only {}.{}", quoted(asked), listed(&names), nearest(asked, &names)))
        }
        (None, None) if files > 1 => Ok(None),
        (None, None) => Err(format!(
            "none of the dimensions ({}) is called {}; name the members' with `--member-dim`, or give a file for each \
             member",
            listed(&names),
            listed(&MEMBER_DIMENSIONS)
        )),
    }
}
