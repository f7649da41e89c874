//! The files of an ensemble: which variables its members have, and that they all have them on one grid.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use netcdf_reader::NcVariable;

use super::conventions::{Survey, data_variables};
use super::grid::Grid;
use crate::error::{Error, Result};
use crate::observations::arrays::{NetCdf, stored_as, text};
use crate::observations::in_file;
use crate::observations::names::{listed, nearest, quoted};

const MEMBER_DIMENSIONS: [&str; 4] = ["member", "realization", "ensemble", "number"];
const MOST_MEMBERS: usize = 5000;
/// Of one variable in one member, and along one of its dimensions.
const MOST_CELLS: u64 = 1 << 34;
const LONGEST_AXIS: u64 = 1 << 27;

pub struct Input {
    pub path: PathBuf,
    /// Its path in the output folder.
    pub name: PathBuf,
    pub members: usize,
}

pub struct Variable {
    pub name: String,
    pub units: String,
    pub grid: Arc<Grid>,
    /// The cells that one member has in a row in a file, before the next member's.
    pub run: usize,
}

impl Variable {
    pub fn is_parameter(&self) -> bool {
        self.grid.axes.is_empty()
    }
}

pub struct Ensemble {
    pub files: Vec<Input>,
    pub members: usize,
    pub variables: Vec<Variable>,
}

impl Ensemble {
    pub fn open(paths: &[PathBuf], member: Option<&str>) -> Result<Self> {
        let names = output_names(paths)?;
        let path = &paths[0];
        let first = NetCdf::at(path)?;
        let member = in_file(path, member_dimension(&first, member, paths.len()))?;
        let (variables, coordinates) = in_file(path, variables(&first, member))?;
        let mut files = Vec::new();
        for (path, name) in paths.iter().zip(names) {
            let file = NetCdf::at(path)?;
            let alike = Alike { file: &file, first: &first, member };
            let checked = variables.iter().try_for_each(|variable| alike.shape(&variable.name).map(drop));
            let checked = checked.and_then(|()| coordinates.iter().try_for_each(|name| alike.values(name)));
            let differs = |why| format!("{why} in {}; the members must share one grid", paths[0].display());
            in_file(path, checked.map_err(differs))?;
            let members = member.and_then(|name| file.root.dimension(name)).map_or(1, |d| d.size as usize);
            files.push(Input { path: path.clone(), name, members });
        }
        let members = files.iter().fold(0_usize, |sum, file| sum.saturating_add(file.members));
        if !(2..=MOST_MEMBERS).contains(&members) {
            return in_file(
                path,
                Err(format!("an analysis takes 2 to {MOST_MEMBERS} members, and there are {members}")),
            );
        }
        Ok(Self { files, members, variables })
    }

    pub fn is_on_sphere(&self) -> bool {
        self.variables.iter().any(|variable| variable.grid.is_on_sphere())
    }

    pub fn names(&self) -> Vec<&str> {
        self.variables.iter().map(|variable| variable.name.as_str()).collect()
    }

    /// The refusal of a name that is none of the variables'.
    pub fn lacks(&self, name: &str) -> String {
        let names = self.names();
        format!("the members have no variable {}, only {}.{}", quoted(name), listed(&names), nearest(name, &names))
    }
}

/// Each file's own name. Where those are alike, as in `1/restart.nc` and `2/restart.nc`, its folders are kept too.
fn output_names(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let absolute: Vec<PathBuf> = paths.iter().map(|path| std::path::absolute(path).unwrap_or(path.clone())).collect();
    let mut seen = HashSet::new();
    if let Some(again) = absolute.iter().find(|path| !seen.insert(path.canonicalize().unwrap_or(path.to_path_buf()))) {
        return Err(Error::Input(format!("{} is given twice; name each member once", again.display())));
    }
    let tail = |path: &Path, count: usize| {
        let plain = path.iter().rev().filter(|part| Path::new(part).file_name().is_some());
        plain.take(count).collect::<Vec<_>>().into_iter().rev().collect::<PathBuf>()
    };
    let depth = absolute.iter().map(|path| path.iter().count()).max().unwrap_or(0);
    let mut choices = (1..=depth).map(|count| absolute.iter().map(|path| tail(path, count)).collect::<Vec<_>>());
    let distinct = choices.find(|names| names.iter().collect::<HashSet<_>>().len() == names.len());
    distinct.ok_or_else(|| Error::Input("name the ensemble's files, each with a name of its own".into()))
}

fn member_dimension<'a>(file: &'a NetCdf, asked: Option<&str>, files: usize) -> Result<Option<&'a str>, String> {
    let names: Vec<&str> = file.root.dimensions.iter().map(|dimension| dimension.name.as_str()).collect();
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

/// The variables that each member has, in the file's order, and the names of their coordinates.
fn variables(file: &NetCdf, member: Option<&str>) -> Result<(Vec<Variable>, Vec<String>), String> {
    let position = |v: &NcVariable| v.dimensions.iter().position(|d| Some(d.name.as_str()) == member);
    let mut found: Vec<&NcVariable> = data_variables(file).collect();
    found.retain(|v| (member.is_none() || position(v).is_some()) && !v.shape().contains(&0));
    let too_large = |v: &&&NcVariable| {
        v.num_elements().map_or(true, |count| count > MOST_CELLS) || v.shape().iter().any(|&n| n > LONGEST_AXIS)
    };
    if let Some(large) = found.iter().find(too_large) {
        let limits = format!("{MOST_CELLS} values, or {LONGEST_AXIS} along a dimension");
        return Err(format!("the variable {} is past the limit of {limits}", quoted(&large.name)));
    } else if found.is_empty() {
        return Err("the members have no variable of floats or packed integers, so there is nothing to analyse".into());
    }
    let mut survey = Survey::new(file, member);
    let horizontal_rank = found.iter().map(|variable| survey.horizontal_rank(variable)).max().unwrap_or(0);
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
    let describe = |variable: &NcVariable| Variable {
        name: variable.name.clone(),
        units: text(variable, "units").unwrap_or_default(),
        grid: grids[&kind(variable)].clone(),
        run: variable.shape()[position(variable).map_or(0, |n| n + 1)..].iter().product::<u64>() as usize,
    };
    let mut coordinates: Vec<String> = survey.coordinates.into_iter().collect();
    coordinates.sort();
    Ok((found.into_iter().map(describe).collect(), coordinates))
}

/// Compares a file with the first. A difference is worded so that the first file's name can follow it.
struct Alike<'a> {
    file: &'a NetCdf,
    first: &'a NetCdf,
    member: Option<&'a str>,
}

impl Alike<'_> {
    fn shape(&self, name: &str) -> Result<[&NcVariable; 2], String> {
        let [own, first] = [self.file, self.first].map(|f| f.root.variable(name).filter(|v| stored_as(v).is_some()));
        let pair: [_; 2] =
            own.zip(first).ok_or_else(|| format!("there is no variable {}, as there is", quoted(name)))?.into();
        let [own, first] = pair.map(|variable| {
            let sized = variable.dimensions.iter().map(|d| match Some(d.name.as_str()) == self.member {
                true => quoted(&d.name),
                false => format!("{} of {}", quoted(&d.name), d.size),
            });
            sized.collect::<Vec<_>>().join(", ")
        });
        if own == first { Ok(pair) } else { Err(format!("{} has the dimensions ({own}), and ({first})", quoted(name))) }
    }

    fn values(&self, name: &str) -> Result<(), String> {
        let [own, first] = self.shape(name)?;
        let own = self.file.read(own)?;
        let first = self.first.read(first)?;
        // One file may have in single precision what another has in double.
        let differ = |a: f64, b: f64| a.is_nan() != b.is_nan() || (a - b).abs() > 2e-7 * a.abs();
        for n in 0..own.count().min(first.count()) {
            let [own, first] = [own.get(n)?, first.get(n)?];
            if differ(own, first) {
                return Err(format!("{} is {own} at position {n}, and {first}", quoted(name)));
            }
        }
        Ok(())
    }
}
