//! NetCDF files, classic and NetCDF-4, as the `netcdf-reader` crate parses them.
//!
//! A file's length is held against its header when it is opened, and an array's size against the limit before
//! anything is allocated for it.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use netcdf_reader::{FileStorage, NcFile, NcGroup, NcReadable, NcVariable};

use super::array::{Array, Kind, Scalar, size};
use super::coding::{Coding, stored_as};
use crate::observations::limits;
use crate::observations::names::quoted;
use crate::observations::source::Source;

const DAMAGED: &str = "the NetCDF file is damaged, or was cut short";

/// The crate's types for numbers, by how they are stored.
macro_rules! with_type {
    ($scalar:expr, $function:ident $arguments:tt) => {
        match ($scalar.kind, $scalar.bytes) {
            (Kind::Float, 4) => $function::<f32> $arguments,
            (Kind::Float, _) => $function::<f64> $arguments,
            (Kind::Signed, 1) => $function::<i8> $arguments,
            (Kind::Signed, 2) => $function::<i16> $arguments,
            (Kind::Signed, 4) => $function::<i32> $arguments,
            (Kind::Signed, _) => $function::<i64> $arguments,
            (Kind::Unsigned, 1) => $function::<u8> $arguments,
            (Kind::Unsigned, 2) => $function::<u16> $arguments,
            (Kind::Unsigned, 4) => $function::<u32> $arguments,
            (Kind::Unsigned, _) => $function::<u64> $arguments,
        }
    };
}

pub struct NetCdf {
    file: NcFile,
    pub root: NcGroup,
}

impl NetCdf {
    pub fn open(source: &Source) -> Result<Self, String> {
        require_length(source, hdf5_length(&source.head(64)?).unwrap_or(0))?;
        let file = guarded(|| match source {
            Source::File { path, .. } => NcFile::from_storage(Arc::new(FileStorage::open(path)?)),
            Source::Memory(bytes) => NcFile::from_shared_bytes(bytes.clone()),
        })?;
        let root = guarded(|| file.root_group().cloned())?;
        let names: HashSet<&String> = root.dimensions.iter().map(|dimension| &dimension.name).collect();
        if names.len() < root.dimensions.len() {
            return Err(format!("{DAMAGED}: two dimensions have one name"));
        }
        let opened = Self { file, root };
        if opened.is_classic() {
            require_length(source, opened.classic_length().ok_or(DAMAGED)?)?;
        }
        Ok(opened)
    }

    pub fn is_classic(&self) -> bool {
        self.file.as_classic().is_some()
    }

    /// Where the last value of a classic file ends.
    fn classic_length(&self) -> Option<u64> {
        let fixed = self.root.variables.iter().filter(|variable| !variable.is_record_var);
        // The crate has checked the records.
        fixed.map(|variable| variable.data_offset.checked_add(variable._data_size)).try_fold(0, |a, b| Some(b?.max(a)))
    }

    pub fn read(&self, variable: &NcVariable) -> Result<Array, String> {
        let name = quoted(&variable.name);
        let stored = stored_as(variable).ok_or_else(|| format!("the variable {name} does not hold numbers"))?;
        let bytes = size(variable.shape(), stored).unwrap_or(u64::MAX);
        limits::within(&format!("the variable {name}"), bytes, limits::ARRAY_BYTES)?;
        let data = with_type!(stored, whole(&self.file, variable, bytes as usize));
        let data = data.map_err(|why| format!("variable {name}: {why}"))?;
        let (scalar, coding) = Coding::of(variable, stored);
        let axes = variable.dimensions.iter().rev().map(|dimension| (dimension.name.clone(), dimension.size as usize));
        Ok(Array { coding, ..Array::new(axes, scalar, data) })
    }
}

/// A variable's `bytes`, in this machine's order.
fn whole<T: NcReadable + bytemuck::Pod>(file: &NcFile, variable: &NcVariable, bytes: usize) -> Result<Vec<u8>, String> {
    let too_large = || format!("there is not enough memory for its {} MiB", bytes >> 20);
    let mut values = bytemuck::allocation::try_zeroed_vec::<T>(bytes / size_of::<T>()).map_err(|()| too_large())?;
    if bytes > 0 {
        guarded(|| file.read_variable_into(&variable.name, &mut values))?;
    }
    let mut data = Vec::new();
    data.try_reserve_exact(bytes).map_err(|_| too_large())?;
    data.extend_from_slice(bytemuck::cast_slice(&values));
    Ok(data)
}

/// Words the crate's failures. A panic in it is one more sign of a damaged file.
fn guarded<T>(call: impl FnOnce() -> netcdf_reader::Result<T>) -> Result<T, String> {
    let result = catch_unwind(AssertUnwindSafe(call)).map_err(|_| DAMAGED)?;
    result.map_err(|error| match error.to_string() {
        cause if cause.contains("unsupported filter") => format!(
            "its compression is not one that is read ({cause}); save it with zlib, or convert it with `nccopy -d 4`"
        ),
        cause => format!("{DAMAGED} ({})", cause.escape_debug()),
    })
}

fn require_length(source: &Source, needed: u64) -> Result<(), String> {
    let bytes = source.bytes();
    if needed <= bytes {
        return Ok(());
    }
    Err(format!("the NetCDF file was cut short: it has {bytes} bytes, and its header says {needed}"))
}

/// The length that an HDF5 superblock gives its file: the third address in it.
fn hdf5_length(head: &[u8]) -> Option<u64> {
    let (width, first) = match *head.strip_prefix(b"\x89HDF\r\n\x1a\n")? {
        [0, _, _, _, _, width, ..] => (width, 24),
        [1, _, _, _, _, width, ..] => (width, 28),
        [2 | 3, width, ..] => (width, 12),
        _ => return None,
    };
    let bytes = usize::from(width);
    let address = head.get(first..)?.get(..3 * bytes).filter(|_| matches!(width, 4 | 8))?;
    Some(Scalar { kind: Kind::Unsigned, bytes, big_endian: false }.get(address, 2) as u64)
}
