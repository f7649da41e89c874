//! Which variables the members of an ensemble have, and on which grids.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use netcdf_reader::{NcGroup, NcVariable};

use super::conventions::{Survey, data_variables};
use crate::analysis::members::Variable;
use crate::observations::arrays::{Dataset, text};
use crate::observations::names::{listed, nearest, quoted};

const MEMBER_DIMENSIONS: [&str; 4] = ["member", "realization", "ensemble", "number"];
const MOST_MEMBERS: usize = 5000;
/// Of one variable in one member, and along one of its dimensions.
const MOST_CELLS: u64 = 1 << 34;
const LONGEST_AXIS: u64 = 1 << 27;

pub struct Layout {
    /// In the file's order.
    pub variables: Vec<Variable>,
    pub units: Vec<String>,
    /// For each variable, the cells that one member has in a row, before the next member's.
    pub runs: Vec<usize>,
    /// The members' dimension, unless each has a file of its own.
    pub member: Option<String>,
    /// The names of the coordinates that were read.
    pub coordinates: Vec<String>,
    /// The variables that are left as they are, since nothing says where their cells lie.
    pub unplaced: Vec<String>,
    /// What the files give reason to doubt.
    pub doubts: Vec<String>,
}

impl Layout {
    /// From the first of so many `files`.
    pub fn survey(file: &dyn Dataset, asked: Option<&str>, files: usize) -> Result<Self, String> {
        let member = member_dimension(file.root(), asked, files)?;
        let position = |v: &NcVariable| v.dimensions.iter().position(|d| Some(d.name.as_str()) == member);
        let mut found: Vec<&NcVariable> = data_variables(file.root()).collect();
        found.retain(|v| (member.is_none() || position(v).is_some()) && !v.shape().contains(&0));
        let too_large = |v: &&&NcVariable| {
            v.num_elements().map_or(true, |count| count > MOST_CELLS) || v.shape().iter().any(|&n| n > LONGEST_AXIS)
        };
        if let Some(large) = found.iter().find(too_large) {
            let limits = format!("{MOST_CELLS} values, or {LONGEST_AXIS} along a dimension");
            return Err(format!("the variable {} is past the limit of {limits}", quoted(&large.name)));
        } else if found.is_empty() {
            return Err(
                "the members have no variable of floats or packed integers, so there is nothing to analyse".into()
            );
        }
        let mut survey = Survey::new(file, member);
        let placed = found.iter().copied().max_by_key(|v| (survey.horizontal_rank(v), v.ndim()));
        let horizontal_rank = placed.map_or(0, |placed| survey.horizontal_rank(placed));
        let is_unplaced = |v: &mut &NcVariable| placed.is_some_and(|placed| survey.is_unplaced(v, placed));
        let unplaced = found.extract_if(.., is_unplaced).map(|v| v.name.clone()).collect();
        // Those with the most axes settle which way each dimension points.
        let mut by_rank = found.clone();
        by_rank.sort_by_key(|variable| std::cmp::Reverse(variable.ndim()));
        let kind =
            |v: &NcVariable| (v.dimensions.iter().map(|d| d.name.clone()).collect::<Vec<_>>(), text(v, "coordinates"));
        let mut grids = HashMap::new();
        for variable in by_rank {
            if let Entry::Vacant(entry) = grids.entry(kind(variable)) {
                entry.insert(Arc::new(survey.grid(variable, horizontal_rank)?));
            }
        }
        let variable = |v: &&NcVariable| Variable::new(v.name.clone(), grids[&kind(v)].clone());
        let run = |v: &&NcVariable| v.shape()[position(v).map_or(0, |n| n + 1)..].iter().product::<u64>() as usize;
        let mut coordinates: Vec<String> = survey.coordinates.into_iter().collect();
        coordinates.sort();
        Ok(Self {
            variables: found.iter().map(variable).collect(),
            units: found.iter().map(|v| text(v, "units").unwrap_or_default()).collect(),
            runs: found.iter().map(run).collect(),
            member: member.map(String::from),
            coordinates,
            unplaced,
            doubts: Vec::new(),
        })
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
        if self.unplaced.iter().any(|own| own == name) {
            return format!("{} has no latitude and longitude of its own; give it both, as variables", quoted(name));
        }
        let names = self.names();
        format!("the members have no variable {}, only {}.{}", quoted(name), listed(&names), nearest(name, &names))
    }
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
