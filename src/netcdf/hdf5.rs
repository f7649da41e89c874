//! What `netcdf-reader` leaves undone in a NetCDF-4 file, from the HDF5 beneath it.

use std::collections::HashMap;

use encoding_rs::WINDOWS_1252;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::datatype::Datatype;
use hdf5_reader::messages::layout::{ChunkIndexing, DataLayout};
use hdf5_reader::{Attribute, Hdf5File};
use netcdf_reader::{NcAttrValue, NcAttribute, NcGroup, NcVariable};

use crate::names::{listed, quoted};

/// The C library puts this before the name of a variable that shares a dimension's, and is not its coordinate.
const HIDDEN: &str = "_nc4_non_coord_";

/// Gives the variables the names that the C library shows, and returns the path of each in the file. If the root has
/// no data of its own, it takes that of its groups.
pub fn name_variables(root: &mut NcGroup) -> Result<HashMap<String, String>, String> {
    let mut found: Vec<(String, NcVariable)> = root.variables.drain(..).map(|own| (own.name.clone(), own)).collect();
    let mut dimensions = root.dimensions.clone();
    let mut pending: Vec<(String, &NcGroup)> = Vec::new();
    if found.iter().all(|(_, variable)| variable.is_coordinate_variable()) {
        pending.extend(root.groups.iter().rev().map(|group| (leaf(&group.name).to_owned(), group)));
    }
    while let Some((path, group)) = pending.pop() {
        for dimension in &group.dimensions {
            match dimensions.iter().find(|other| other.name == dimension.name) {
                Some(other) if other.size != dimension.size => return Err(clash(root, &dimension.name)),
                Some(_) => {}
                None => dimensions.push(dimension.clone()),
            }
        }
        found.extend(group.variables.iter().map(|own| (format!("{path}/{}", own.name), own.clone())));
        pending.extend(group.groups.iter().rev().map(|inner| (format!("{path}/{}", leaf(&inner.name)), inner)));
    }
    root.dimensions = dimensions;
    let mut paths = HashMap::new();
    for (path, mut variable) in found {
        variable.name = variable.name.strip_prefix(HIDDEN).unwrap_or(&variable.name).to_owned();
        if paths.insert(variable.name.clone(), path).is_some() {
            return Err(clash(root, &variable.name));
        }
        root.variables.push(variable);
    }
    Ok(paths)
}

fn leaf(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

fn clash(root: &NcGroup, name: &str) -> String {
    let groups: Vec<&str> = root.groups.iter().map(|group| leaf(&group.name)).collect();
    format!(
        "the variables are in the groups {}, and {} is in more than one; save one group as a file, as \
         `xarray.open_dataset(path, group=…).to_netcdf(…)` does",
        listed(&groups),
        quoted(name)
    )
}

/// Puts back the attributes that were passed over since their text is not UTF-8.
pub fn restore_text(
    file: &Hdf5File,
    root: &mut NcGroup,
    paths: &HashMap<String, String>,
) -> hdf5_reader::error::Result<()> {
    let legacy = |attribute: Attribute| {
        let is_legacy = matches!(attribute.datatype, Datatype::String { .. }) && attribute.read_string().is_err();
        let text = WINDOWS_1252.decode_without_bom_handling(&attribute.raw_data).0.trim_end_matches('\0').into();
        (is_legacy && attribute.shape.is_empty())
            .then_some(NcAttribute { name: attribute.name, value: NcAttrValue::Chars(text) })
    };
    root.attributes.extend(file.root_group()?.attributes()?.into_iter().filter_map(legacy));
    for variable in &mut root.variables {
        variable.attributes.extend(file.dataset(&paths[&variable.name])?.attributes().into_iter().filter_map(legacy));
    }
    Ok(())
}

/// Whether the crate would put a dataset's chunks in the wrong places. It numbers those of a fixed array, or of no
/// index, by the dataset's shape, where HDF5 goes by its largest shape. netCDF-C writes no such dataset.
pub fn is_misread(file: &Hdf5File, path: &str) -> hdf5_reader::error::Result<bool> {
    let dataset = file.dataset(path)?;
    let (Some(chunk), Some(most)) = (dataset.chunks(), dataset.max_dims()) else { return Ok(false) };
    let counts =
        |shape: &[u64]| Vec::from_iter(shape.iter().zip(&chunk).skip(1).map(|(n, &own)| n.div_ceil(own.max(1).into())));
    let is_numbered = |message: &HdfMessage| {
        let HdfMessage::DataLayout(message) = message else { return false };
        let DataLayout::Chunked { chunk_indexing, .. } = &message.layout else { return false };
        matches!(chunk_indexing, Some(ChunkIndexing::Implicit | ChunkIndexing::FixedArray { .. }))
    };
    Ok(counts(most) != counts(dataset.shape())
        && file.get_or_parse_header(dataset.address())?.messages.iter().any(is_numbered))
}

/// The bytes of the chunks that a pass through a variable, in order, comes back to.
pub fn working_set(shape: &[u64], chunk: &[u32], bytes: u64) -> u64 {
    let Some(axis) = chunk.iter().take(shape.len()).position(|&length| length > 1) else { return 0 };
    let padded = |(&length, &chunk): (&u64, &u32)| length.div_ceil(chunk.max(1).into()).saturating_mul(chunk.into());
    let rest = shape.iter().zip(chunk).skip(axis + 1).map(padded);
    rest.fold(bytes.saturating_mul(chunk[axis].into()), u64::saturating_mul)
}

/// Whether a position of an array of this `shape` is past what was `written` along some axis.
pub fn is_unwritten(mut position: u64, shape: &[u64], written: &[u64]) -> bool {
    shape.iter().zip(written).rev().any(|(&length, &written)| {
        let index = position % length;
        position /= length;
        index >= written
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_comes_back_to_one_row_of_chunks() {
        assert_eq!(working_set(&[9, 3000, 3000], &[1, 3000, 3000], 8), 72_000_000);
        assert_eq!(working_set(&[9, 3000, 2900], &[1, 100, 1000], 4), 100 * 3000 * 4);
        assert_eq!(working_set(&[9, 30, 30], &[9, 10, 10], 4), 9 * 900 * 4);
    }
}
