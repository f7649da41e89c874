//! Readings and initial states from NetCDF and .npy files.

mod cf_time;
mod series;
pub mod state;

use std::sync::Arc;

use crate::files::array::Array;
use crate::files::npy;
use crate::netcdf::NetCdf;
use cf_time::Clock;
pub use cf_time::{origin, seconds_in, since, unix_clock, unix_time};
use netcdf_reader::NcVariable;
use series::Series;

use super::collector::{Collector, cells, slot_names};
use super::{Table, TableSpec, TimeAxis, Unused};
use crate::files::source::Source;
use crate::model::Model;
use crate::names::{Names, listed, nearest, quoted};

/// A matrix with a row for each time: the model time, then each channel's readings, then each input.
pub fn read_npy(source: &Source, spec: &TableSpec, model: &Model, axis: &TimeAxis) -> Result<Table, String> {
    let array = npy::read(source, !spec.portion.ranks.is_alone())?;
    let mut collector = Collector::new(spec, model, axis);
    let mut parts = vec!["0 the time".to_owned()];
    let mut width = 1;
    // For each slot, its first column and the indices that are read.
    let mut slots = Vec::new();
    let count = |slot| cells(model, slot);
    for (slot, name) in slot_names(model).enumerate() {
        let span = if count(slot) == 1 { width.to_string() } else { format!("{width} to {}", width + count(slot) - 1) };
        parts.push(format!("{span} `{name}`"));
        collector.source(slot, format!("column {span}"));
        collector.in_every_row(slot);
        slots.push((width, spec.portion.indices(model, slot)));
        width += count(slot);
    }
    let (down, across) = match &array.axes[..] {
        [row] if row.length == width => (0, 1),
        axes if axes.len() == 2 && axes.iter().any(|axis| axis.name == "1" && axis.length == width) => {
            (array.stride(Some("0")), array.stride(Some("1")))
        }
        _ => {
            return Err(format!(
                "the array has {} values, and must have a row for each time with {width} columns: {}",
                if array.axes.is_empty() { "1".into() } else { array.shape() },
                parts.join(", ")
            ));
        }
    };
    collector.form(".npy matrix");
    collector.notice(format!("the columns have no names, and are read as {}", parts.join(", ")));
    let times = array.times((0..array.count() / width).map(|row| row * down))?;
    for (row, time) in times.into_iter().enumerate() {
        let at = |column: usize| move |why: String| format!("at [{row}, {column}]: {why}");
        collector.row(time).map_err(at(0))?;
        for (slot, (first, indices)) in slots.iter().enumerate() {
            for (index, column) in indices.clone().map(|index| (index, first + index)) {
                let site = collector.site(slot, index as f64)?;
                collector.value(slot, site, array.get(row * down + column * across)?, f64::NAN).map_err(at(column))?;
            }
        }
    }
    collector.finish(None)
}

/// A variable for each channel and input, along the time's dimension and, for a field, its cells or stations.
pub fn read_netcdf(source: &Source, spec: &TableSpec, model: &Model, axis: &TimeAxis) -> Result<Table, String> {
    let mut variables = Variables::open(source, !spec.portion.ranks.is_alone())?;
    variables.ignored = Names::new(spec.ignore.iter().map(String::as_str));
    let (n, times) = variables.require(spec.time_column(), "the time, which `observations.time` names")?;
    let (clock, notice) = Clock::of(&variables.file.root.variables[n], axis)?;
    let time_name = quoted(&variables.names[n]);
    let along = match &times.axes[..] {
        [] => None,
        [only] => Some(only.name.as_str()),
        _ => return Err(format!("the variable {time_name} is {}, and must have one dimension", times.shape())),
    };
    let mut collector = Collector::new(spec, model, axis);
    collector.form(format!("NetCDF, times in variable {time_name}"));
    variables.notices.extend(notice);
    let mut series = Vec::new();
    for (slot, name) in slot_names(model).enumerate() {
        series.push(Series::find(&mut variables, model, slot, name, along)?);
        if series[slot].narrow(&spec.portion, model, slot)? {
            collector.deal(slot);
        }
        collector.source(slot, format!("variable {}", series[slot].name));
        collector.in_every_row(slot);
    }
    variables.notices.dedup();
    variables.notices.drain(..).for_each(|notice| collector.notice(notice));
    let image = |(slot, series): (usize, &Series)| {
        let (values, places) = series.as_image(Collector::new(spec, model, axis), slot)?;
        Some(collector.image(slot, values, places))
    };
    let images: Vec<Option<usize>> = series.iter().enumerate().map(image).collect();
    for (t, value) in times.times(0..times.count())?.into_iter().enumerate() {
        let time = clock.time(value, axis);
        time.and_then(|time| collector.row(time)).map_err(|why| format!("variable {time_name} at [{t}]: {why}"))?;
        for (slot, series) in series.iter().enumerate() {
            if images[slot].is_some_and(|image| collector.row_of_image(image, t)) {
                continue;
            }
            for cell in series.cells() {
                let added = series.add(&mut collector, slot, t, cell);
                added.map_err(|why| format!("variable {} at time index {t}, cell {cell}: {why}", series.name))?;
            }
        }
    }
    let unused = Unused::new(spec, None, "variable", variables.unused());
    Ok(Table { unused, ..collector.finish(None)? })
}

/// A NetCDF file's variables by name, and which of them were used.
struct Variables {
    file: Arc<NetCdf>,
    /// Whether large ones stay in the file.
    paged: bool,
    names: Vec<String>,
    lookup: Names,
    used: Vec<bool>,
    ignored: Names,
    notices: Vec<String>,
}

impl Variables {
    fn open(source: &Source, paged: bool) -> Result<Self, String> {
        let file = Arc::new(NetCdf::open(source, paged)?);
        let names: Vec<String> = file.root.variables.iter().map(|variable| variable.name.clone()).collect();
        let used = file.root.variables.iter().map(|variable| variable.is_coordinate_variable()).collect();
        let lookup = Names::new(names.iter().map(String::as_str));
        Ok(Self { lookup, file, paged, names, used, ignored: Names::new([]), notices: Vec::new() })
    }

    /// The variable of that name, unless `observations.ignore` lists it.
    fn heeded(&self, name: &str) -> Option<&NcVariable> {
        let (n, _) = self.lookup.find(name).filter(|_| self.ignored.find(name).is_none())?;
        Some(&self.file.root.variables[n])
    }

    fn take(&mut self, name: &str) -> Result<Option<(usize, Array)>, String> {
        let Some((n, _)) = self.lookup.find(name) else { return Ok(None) };
        self.used[n] = true;
        let variable = &self.file.root.variables[n];
        Ok(Some((n, if self.paged { self.file.read_paged(variable) } else { self.file.read(variable) }?)))
    }

    fn require(&mut self, name: &str, what: &str) -> Result<(usize, Array), String> {
        self.take(name)?.ok_or_else(|| {
            let all = if self.names.is_empty() { "none".into() } else { listed(&self.names) };
            let near = nearest(name, &self.names);
            let groups =
                if self.file.root.groups.is_empty() { "" } else { " Groups are read only if the root has no data." };
            format!("there is no variable `{name}` for {what}; the variables are {all}.{near}{groups}")
        })
    }

    fn unused(&self) -> Vec<String> {
        let unused =
            self.names.iter().zip(&self.used).filter(|(name, used)| !**used && self.ignored.find(name).is_none());
        unused.map(|(name, _)| name.clone()).collect()
    }
}
