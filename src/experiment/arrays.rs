//! Reads arrays with a number for each cell, written out or in a file: priors, and array constants.

use std::ops::Range;
use std::path::Path;

use toml::Value;

use super::fault::Checked;
use super::section::{Section, as_number};
use super::state::named_axes;
use crate::model::language::{Meaning, Scope};
use crate::model::{AXES, Axis, Values};
use crate::ranks::Ranks;
use crate::readings::CellArray;

/// As in "48 by 32".
fn shape(dims: &[&Axis]) -> String {
    dims.iter().map(|axis| axis.size.to_string()).collect::<Vec<_>>().join(" by ")
}

/// The array at `key`: nested in the shape of `dims`, or flat with the last axis running fastest.
pub fn written(section: &Section, key: &str, dims: &[&Axis]) -> Checked<Vec<f64>> {
    let mut items: Vec<&Value> = section.items(key).iter().collect();
    let is_nested = dims.len() > 1 && items.iter().any(|item| item.is_array());
    let misshapen = || section.must_be(key, &format!("{} numbers, nested in that order", shape(dims)));
    if is_nested && items.len() != dims[0].size {
        return Err(misshapen());
    }
    for axis in dims.iter().skip(1).filter(|_| is_nested) {
        let rows: Option<Vec<_>> =
            items.iter().map(|row| row.as_array().filter(|row| row.len() == axis.size)).collect();
        items = rows.ok_or_else(misshapen)?.into_iter().flatten().collect();
    }
    items.into_iter().map(as_number).collect::<Option<_>>().ok_or_else(|| section.must_be(key, "all numbers"))
}

/// The array in a section's `file`. In NetCDF it is the `variable`, which is by default called `name`.
pub fn stored(source: &Section, name: &str, dims: &[&Axis], ranks: &Ranks) -> Checked<CellArray> {
    let file = source.text("file")?.ok_or_else(|| source.must_be("file", "the path of a .npy or NetCDF file"))?;
    let name = source.text("variable")?.unwrap_or(name);
    CellArray::open(Path::new(file), name, dims, ranks).map_err(|error| source.fault("file", error.to_string()))
}

/// Its numbers for some cells.
pub fn read(source: &Section, array: &CellArray, cells: Range<usize>) -> Checked<Vec<f64>> {
    array.read(cells).map_err(|error| source.fault("file", error.to_string()))
}

/// Each of several ranks checks a part of the file now, and later loads what it uses.
fn stored_values(source: &Section, array: CellArray, ranks: &Ranks) -> Checked<Values> {
    let checked = read(source, &array, ranks.part_of(array.count()))?;
    if ranks.is_alone() {
        return Ok(checked.into());
    }
    // If the file is spoilt meanwhile, the run ends as any does whose numbers are not finite.
    Ok(Values::paged(array.count(), move |cells| {
        array.read(cells.clone()).unwrap_or_else(|_| vec![f64::NAN; cells.len()])
    }))
}

pub fn is_array(constants: &Section, name: &str) -> bool {
    constants.get(name).is_some_and(|value| value.is_array() || value.is_table())
}

/// An entry of `model.constants` that is an array.
pub fn constant(constants: &Section, name: &str, axes: &[Axis], scope: &mut Scope, ranks: &Ranks) -> Checked<Meaning> {
    if axes.is_empty() {
        return Err(constants.must_be(name, "a number: an array needs a field, whose axes it lies on"));
    }
    let table = constants.get(name).filter(|value| value.is_table());
    let table = table.map(|_| constants.section_of(name, &["values", "dims", "file", "variable"])).transpose()?;
    let (section, key) = table.as_ref().map_or((constants, name), |table| (table, "values"));
    let depth = std::iter::successors(section.get(key), |value| value.as_array()?.first()).count().saturating_sub(1);
    let dims = match &table {
        Some(table) if table.has("dims") => named_axes(table, axes, "that a field lies on")?,
        _ if axes.len() == 1 => vec![0; depth.clamp(1, AXES)],
        _ => (0..axes.len()).collect(),
    };
    let own: Vec<&Axis> = dims.iter().map(|&a| &axes[a]).collect();
    let values = match table.as_ref().filter(|table| table.has("file")) {
        Some(table) if table.has("values") => return table.refuse("values", "give `values` or a `file`, not both"),
        Some(table) => stored_values(table, stored(table, name, &own, ranks)?, ranks)?,
        None if !section.has(key) => return Err(section.must_be(key, "an array of numbers, or give a `file`")),
        None => {
            let values = written(section, key, &own)?;
            if let Some(n) = values.iter().position(|x| !x.is_finite()) {
                return constants.refuse(name, format!("`{name}` is {} at index {n}, and must be finite", values[n]));
            }
            values.into()
        }
    };
    if values.len() as f64 != own.iter().map(|axis| axis.size as f64).product::<f64>() {
        let advice = "for other axes, write `{ dims = […], values = […] }`";
        let message = format!("`{name}` has {} values, and its axes are {}; {advice}", values.len(), shape(&own));
        return constants.refuse(name, message);
    }
    Ok(scope.add_array(values, dims))
}
