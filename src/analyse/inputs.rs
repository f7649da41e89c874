//! The files of an ensemble, and the check that they all have their variables on one grid.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use netcdf_reader::NcVariable;

use super::doubts::Stamps;
use super::horizontal::differ;
use super::keys::Keys;
use super::layout::{Layout, check_members};
use super::source::{Member, Shelf, Source};
use crate::error::{Error, Result};
use crate::files::coding::{is_packed, stored_as};
use crate::files::in_file;
use crate::names::quoted;
use crate::netcdf::NetCdf;

pub struct Input {
    pub path: PathBuf,
    /// Its path in the output folder.
    pub name: PathBuf,
    pub is_classic: bool,
    pub members: usize,
}

/// The members of some files, along a dimension of theirs.
pub struct Files<'a>(pub &'a [Input], pub Option<String>);

impl Files<'_> {
    /// A member's file, and its number there.
    fn find(&self, mut member: usize) -> (&Input, usize) {
        let mut inputs = self.0;
        while member >= inputs[0].members {
            member -= inputs[0].members;
            inputs = &inputs[1..];
        }
        (&inputs[0], member)
    }
}

impl Shelf for Files<'_> {
    fn count(&self) -> usize {
        self.0.iter().map(|input| input.members).sum()
    }

    fn name(&self, member: usize) -> String {
        match self.find(member) {
            (input, _) if input.members == 1 => input.path.display().to_string(),
            (input, index) => format!("{}, member {index}", input.path.display()),
        }
    }

    fn open(&self, member: usize, work: &mut dyn FnMut(Member) -> Result<(), String>) -> Result<()> {
        let (input, index) = self.find(member);
        in_file(&input.path, work(Member { source: &NetCdf::at(&input.path)?, dimension: self.1.as_deref(), index }))
    }
}

/// The layout of the first of so many `files`, which has this `name`, with the grid's own files beside it.
pub fn survey(first: &dyn Source, name: &Path, member: Option<&str>, files: usize, keys: &Keys) -> Result<Layout> {
    let grids = keys.grid_files.iter().map(|path| NetCdf::at(path)).collect::<Result<Vec<_>>>()?;
    let grids: Vec<&dyn Source> = grids.iter().map(|grid| grid as _).collect();
    in_file(name, Layout::survey(first, &grids, member, files, keys))
}

pub fn open(paths: &[PathBuf], member: Option<&str>, keys: &Keys) -> Result<(Layout, Vec<Input>)> {
    let names = output_names(paths)?;
    let first = NetCdf::at(&paths[0])?;
    let mut times = Stamps::default();
    let mut layout = survey(&first, &paths[0], member, paths.len(), keys)?;
    let mut inputs = Vec::new();
    let mut members = 0_usize;
    for (path, name) in paths.iter().zip(names) {
        let file = NetCdf::at(path)?;
        let alike = Alike { file: &file, first: &first, member: layout.member.as_deref() };
        let checked = layout.variables.iter().try_for_each(|variable| alike.shape(&variable.name).map(drop));
        let checked = checked.and_then(|()| layout.coordinates.iter().try_for_each(|name| alike.values(name)));
        let differs = |why| format!("{why} in {}; the members must share one grid", paths[0].display());
        in_file(path, checked.map_err(differs))?;
        times.note(&path.display().to_string(), &file, &layout);
        members = members.saturating_add(layout.members(&file.root));
        inputs.push(Input {
            path: path.clone(),
            name,
            is_classic: file.is_classic(),
            members: layout.members(&file.root),
        });
    }
    in_file(&paths[0], check_members(members))?;
    layout.doubts.extend(times.doubt());
    Ok((layout, inputs))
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
        if own.dtype == first.dtype
            && !(is_packed(own) || is_packed(first))
            && self.file.numbers(own, None)? == self.first.numbers(first, None)?
        {
            return Ok(());
        }
        let own = self.file.read(own)?;
        let first = self.first.read(first)?;
        for n in 0..own.count().min(first.count()) {
            let [own, first] = [own.get(n)?, first.get(n)?];
            if differ(own, first) {
                return Err(format!("{} is {own} at position {n}, and {first}", quoted(name)));
            }
        }
        Ok(())
    }
}
