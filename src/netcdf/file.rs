//! NetCDF files, classic and NetCDF-4, as the `netcdf-reader` crate parses them.
//!
//! A file's length is held against its header when it is opened, and an array's size against the limit before
//! anything is allocated for it.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use hdf5_reader::Hdf5File;
use netcdf_reader::classic::ClassicFile;
use netcdf_reader::classic::data::NcReadType;
use netcdf_reader::{BytesStorage, DynStorage, FileStorage, NcFile, NcGroup, NcMetadataMode, NcOpenOptions};
use netcdf_reader::{NcSliceInfo, NcSliceInfoElem, NcType, NcVariable};

use super::hdf5;
use crate::files::array::{Array, Kind, Scalar, size};
use crate::files::coding::{Coding, fill, stored_as};
use crate::files::data::Data;
use crate::files::source::{Format, HDF5_SIGNATURE, Source};
use crate::files::{in_file, limits};
use crate::names::quoted;

const DAMAGED: &str = "the NetCDF file is damaged, or was cut short";

/// The bytes of inflated chunks that are kept, unless a file needs more.
const CHUNK_CACHE: usize = 64 << 20;

pub struct NetCdf {
    file: NcFile,
    /// Beneath a NetCDF-4 file.
    pub hdf5: Option<Hdf5File>,
    pub root: NcGroup,
    /// Where in the file each of the root's variables is.
    paths: HashMap<String, String>,
    /// The lengths of those that stop short of an unlimited dimension's end.
    written: HashMap<String, Vec<u64>>,
}

impl NetCdf {
    /// A file of any size, to be read in parts.
    pub fn at(path: &Path) -> crate::error::Result<Self> {
        let open = |source: Source| match (&source, source.format()) {
            (Source::Memory(_), _) => Err("this is a stream, and must be a file".into()),
            (_, Ok(Format::NetCdf)) => Self::open(&source, false),
            _ => Err("this is not a NetCDF file, or it was cut short".into()),
        };
        in_file(path, Source::at(path, if path.is_file() { u64::MAX } else { limits::TEXT_BYTES }).and_then(open))
    }

    /// Its variables are read one after another, or else in pages `by_turns`.
    pub fn open(source: &Source, by_turns: bool) -> Result<Self, String> {
        Self::open_after(source, by_turns, |_| ())
    }

    /// The same, once `arrange` has chosen the variables of a NetCDF-4 file's root. Their names are their paths.
    pub fn open_after(source: &Source, by_turns: bool, arrange: fn(&mut NcGroup)) -> Result<Self, String> {
        require_length(source, hdf5_length(&source.head(64)?).unwrap_or(0))?;
        let storage: DynStorage = match source {
            Source::File { path, .. } => Arc::new(guarded(|| Ok(FileStorage::open(path)?))?),
            Source::Memory(bytes) => Arc::new(BytesStorage::from_shared(bytes.clone())),
        };
        let parse = |metadata_mode, chunk_cache_bytes| {
            let options = NcOpenOptions { metadata_mode, chunk_cache_bytes, ..NcOpenOptions::default() };
            let file = guarded(|| NcFile::from_storage_with_options(storage.clone(), options))?;
            guarded(|| file.root_group().cloned()).map(|root| (file, root))
        };
        let mut mode = NcMetadataMode::Strict;
        let (file, mut root) = parse(mode, CHUNK_CACHE).or_else(|why| {
            mode = NcMetadataMode::Lossy;
            if why.contains("invalid string data") { parse(mode, CHUNK_CACHE) } else { Err(why) }
        })?;
        let names: HashSet<&String> = root.dimensions.iter().map(|dimension| &dimension.name).collect();
        if names.len() < root.dimensions.len() {
            return Err(format!("{DAMAGED}: two dimensions have one name"));
        }
        arrange(&mut root);
        let paths = if file.as_classic().is_some() { unpad_names(&mut root) } else { hdf5::name_variables(&mut root)? };
        let mut opened = Self { file, hdf5: None, root, paths, written: HashMap::new() };
        if opened.is_classic() {
            require_length(source, opened.classic_length().ok_or(DAMAGED)?)?;
            return Ok(opened);
        }
        let beneath = guarded(|| Ok(Hdf5File::from_storage(storage.clone())?))?;
        let cache = guarded(|| opened.look_beneath(&beneath, mode == NcMetadataMode::Lossy, by_turns))?;
        opened.hdf5 = Some(beneath);
        if cache > CHUNK_CACHE as u64 {
            opened.file = parse(mode, cache.min(limits::ARRAY_BYTES) as usize)?.0;
        }
        Ok(opened)
    }

    /// Reads the HDF5 of a file that needs it. Returns the size of a cache with which no chunk is inflated twice.
    fn look_beneath(&mut self, file: &Hdf5File, lacks_text: bool, by_turns: bool) -> netcdf_reader::Result<u64> {
        let bytes = |variable: &NcVariable| size(variable.shape(), stored_as(variable)?);
        let is_short = |variable: &NcVariable| bytes(variable).is_some_and(|bytes| variable._data_size < bytes);
        let together = |a: u64, b: u64| if by_turns { a.saturating_add(b) } else { a.max(b) };
        let is_large = self.root.variables.iter().filter_map(bytes).fold(0, together) > CHUNK_CACHE as u64;
        if !(lacks_text || is_large || self.root.variables.iter().any(is_short)) {
            return Ok(0);
        }
        if lacks_text {
            hdf5::restore_text(file, &mut self.root, &self.paths)?;
        }
        let mut cache = 0;
        for variable in &self.root.variables {
            let Some(stored) = stored_as(variable) else { continue };
            let dataset = file.dataset(&self.paths[&variable.name])?;
            if is_short(variable) {
                self.written.insert(variable.name.clone(), dataset.shape().to_vec());
            }
            let chunk = dataset.chunks().unwrap_or_default();
            cache = together(cache, hdf5::working_set(dataset.shape(), &chunk, stored.bytes as u64));
        }
        Ok(cache)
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
        array(variable, |stored| self.bytes(variable, stored).map(Data::Whole))
    }

    /// The same, but a large variable stays in the file.
    pub fn read_paged(self: &Arc<Self>, variable: &NcVariable) -> Result<Array, String> {
        let Some(count) = variable.num_elements().ok().filter(|&count| Data::is_large(count)) else {
            return self.read(variable);
        };
        let (file, own) = (self.clone(), variable.clone());
        array(variable, |stored| Ok(Data::paged(count as usize, move |positions| file.part(&own, stored, positions))))
    }

    /// The bytes of the values at some positions of a variable that is `stored` so. They pass through f64.
    pub fn part(&self, variable: &NcVariable, stored: Scalar, positions: Range<usize>) -> Result<Vec<u8>, String> {
        self.check_layout(variable)?;
        let boxes = boxes(variable.shape(), positions.start as u64..positions.end as u64);
        let mut bytes = boxes.map(|part| self.slab(variable, stored, &part)).collect::<Result<Vec<_>, _>>()?.concat();
        self.fill_unwritten(variable, stored, positions.start, &mut bytes);
        Ok(bytes)
    }

    /// The crate reads zeros past the end of a variable that was defined without filling. `bytes` begin at `first`.
    fn fill_unwritten(&self, variable: &NcVariable, stored: Scalar, first: usize, bytes: &mut [u8]) {
        let Some(written) = self.written.get(&variable.name) else { return };
        let shape = variable.shape();
        let fill = fill(variable, stored);
        for n in (0..bytes.len() / stored.bytes).filter(|n| hdf5::is_unwritten((first + n) as u64, &shape, written)) {
            stored.set(bytes, n, fill);
        }
    }

    /// Of a variable within the file.
    pub fn path<'a>(&'a self, variable: &'a NcVariable) -> &'a str {
        self.paths.get(&variable.name).unwrap_or(&variable.name)
    }

    fn check_layout(&self, variable: &NcVariable) -> Result<(), String> {
        match &self.hdf5 {
            Some(file) if guarded(|| Ok(hdf5::is_misread(file, self.path(variable))?))? => Err(format!(
                "the variable {} has room to grow up to a limit, in a layout of HDF5 that is not read; copy the file \
                 with `nccopy`",
                quoted(&variable.name)
            )),
            _ => Ok(()),
        }
    }

    fn slab(&self, variable: &NcVariable, stored: Scalar, part: &NcSliceInfo) -> Result<Vec<u8>, String> {
        let values = guarded(|| self.file.read_variable_slice_as_f64(self.path(variable), part));
        let values = values.map_err(|why| format!("the variable {}: {why}", quoted(&variable.name)))?;
        let mut bytes = vec![0; values.len() * stored.bytes];
        values.iter().enumerate().for_each(|(n, &x)| stored.set(&mut bytes, n, x));
        Ok(bytes)
    }

    /// The text of a variable, and the length to which each of its strings is padded.
    pub fn characters(&self, variable: &NcVariable) -> Result<(Vec<u8>, usize), String> {
        let count = variable.num_elements().unwrap_or(u64::MAX);
        let what = format!("the text of {}", quoted(&variable.name));
        limits::within(&what, count, limits::TEXT_BYTES)?;
        if self.is_classic() {
            // The crate gives a classic file's characters only as strings along the last dimension.
            let strings = guarded(|| self.file.read_variable_as_strings(self.path(variable)))?;
            let length = variable.dimensions.last().map_or(1, |dimension| dimension.size as usize);
            return Ok((padded(&strings, length), 1));
        } else if variable.dtype == NcType::Char {
            return Ok((guarded(|| self.file.read_variable_raw_bytes(self.path(variable)))?, 1));
        }
        let strings = guarded(|| self.file.read_variable_as_strings(self.path(variable)))?;
        let length = strings.iter().map(String::len).max().unwrap_or(0).max(1);
        limits::within(&what, count * length as u64, limits::TEXT_BYTES)?;
        Ok((padded(&strings, length), length))
    }

    /// The bytes of a variable that is `stored` so, in this machine's order.
    pub fn bytes(&self, variable: &NcVariable, stored: Scalar) -> Result<Vec<u8>, String> {
        let what = format!("the variable {}", quoted(&variable.name));
        let bytes = size(variable.shape(), stored).unwrap_or(u64::MAX);
        limits::within(&what, bytes, limits::ARRAY_BYTES)?;
        self.check_layout(variable)?;
        let data = bytemuck::allocation::try_zeroed_vec(bytes as usize);
        let mut data = data.map_err(|()| format!("there is not enough memory for {what}, of {} MiB", bytes >> 20))?;
        let read = || match self.file.as_classic() {
            _ if bytes == 0 => Ok(()),
            Some(file) => classic_reader(stored)(file, self.path(variable), &mut data),
            None => self.file.read_variable_native_bytes_into(self.path(variable), &mut data),
        };
        guarded(read).map_err(|why| format!("{what}: {why}"))?;
        self.fill_unwritten(variable, stored, 0, &mut data);
        Ok(data)
    }
}

fn padded(strings: &[String], length: usize) -> Vec<u8> {
    strings.iter().flat_map(|text| text.bytes().chain(std::iter::repeat(0)).take(length)).collect()
}

/// An early C library left zeros after a name that it shortened. Returns the stored name of each such variable.
fn unpad_names(root: &mut NcGroup) -> HashMap<String, String> {
    let unpad = |variable: &mut NcVariable| {
        let name = variable.name.split_once('\0')?.0.to_owned();
        Some((name.clone(), std::mem::replace(&mut variable.name, name)))
    };
    root.variables.iter_mut().filter_map(unpad).collect()
}

fn array(variable: &NcVariable, data: impl FnOnce(Scalar) -> Result<Data, String>) -> Result<Array, String> {
    let name = quoted(&variable.name);
    let stored = stored_as(variable).ok_or_else(|| format!("the variable {name} does not hold numbers"))?;
    let (scalar, coding) = Coding::of(variable, stored);
    let axes = variable.dimensions.iter().rev().map(|dimension| (dimension.name.clone(), dimension.size as usize));
    Ok(Array { coding, ..Array::new(axes, scalar, data(stored)?) })
}

/// A few boxes that cover some consecutive positions of an array, in order.
fn boxes(shape: Vec<u64>, mut positions: Range<u64>) -> impl Iterator<Item = NcSliceInfo> {
    let strides: Vec<u64> = (0..shape.len()).map(|axis| shape[axis + 1..].iter().product()).collect();
    std::iter::from_fn(move || {
        let Range { start: first, end } = positions;
        // The box is whole along every axis after this one.
        let axis = strides.iter().position(|&stride| first.is_multiple_of(stride) && first + stride <= end)?;
        let index = |a: usize| first / strides[a] % shape[a];
        let count = ((end - first) / strides[axis]).min(shape[axis] - index(axis));
        positions.start += count * strides[axis];
        let along = |a: usize| {
            let length = match a.cmp(&axis) {
                Ordering::Less => 1,
                Ordering::Equal => count,
                Ordering::Greater => shape[a],
            };
            NcSliceInfoElem::Slice { start: index(a), end: index(a) + length, step: 1 }
        };
        Some(NcSliceInfo { selections: (0..shape.len()).map(along).collect() })
    })
}

/// The crate reads a classic variable only as its own type.
fn classic_reader(stored: Scalar) -> fn(&ClassicFile, &str, &mut [u8]) -> netcdf_reader::Result<()> {
    fn read<T: NcReadType + bytemuck::Pod>(
        file: &ClassicFile,
        name: &str,
        data: &mut [u8],
    ) -> netcdf_reader::Result<()> {
        if let Ok(values) = bytemuck::try_cast_slice_mut(data) {
            return file.read_variable_into::<T>(name, values);
        }
        let mut aligned: Vec<T> = bytemuck::pod_collect_to_vec(data);
        file.read_variable_into(name, &mut aligned).map(|()| data.copy_from_slice(bytemuck::cast_slice(&aligned)))
    }
    match (stored.kind, stored.bytes) {
        (Kind::Float, 4) => read::<f32>,
        (Kind::Float, _) => read::<f64>,
        (Kind::Signed, 1) => read::<i8>,
        (Kind::Signed, 2) => read::<i16>,
        (Kind::Signed, 4) => read::<i32>,
        (Kind::Signed, _) => read::<i64>,
        (Kind::Unsigned, 1) => read::<u8>,
        (Kind::Unsigned, 2) => read::<u16>,
        (Kind::Unsigned, 4) => read::<u32>,
        (Kind::Unsigned, _) => read::<u64>,
    }
}

/// Words the crate's failures. A panic in it is one more sign of a damaged file.
pub fn guarded<T>(call: impl FnOnce() -> netcdf_reader::Result<T>) -> Result<T, String> {
    let result = catch_unwind(AssertUnwindSafe(call)).map_err(|_| DAMAGED)?;
    result.map_err(|error| match error.to_string() {
        cause if cause.contains("unsupported filter") => format!(
            "its compression is not one that is read ({cause}); save it with zlib, or convert it with `nccopy -d 4`"
        ),
        cause if cause.contains("unsupported encoding") => format!(
            "it uses a part of HDF5 that is not read ({}); copy the variables that are needed with `nccopy -V`",
            cause.escape_debug()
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
    let (width, first) = match *head.strip_prefix(&HDF5_SIGNATURE)? {
        [0, _, _, _, _, width, ..] => (width, 24),
        [1, _, _, _, _, width, ..] => (width, 28),
        [2 | 3, width, ..] => (width, 12),
        _ => return None,
    };
    let bytes = usize::from(width);
    let address = head.get(first..)?.get(..3 * bytes).filter(|_| matches!(width, 4 | 8))?;
    Some(Scalar { kind: Kind::Unsigned, bytes, big_endian: false }.get(address, 2) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_larger_than_the_usual_cache_is_inflated_once() {
        let bytes = include_bytes!("../../tests/fixtures/tables/one-chunk4.nc");
        let file = Arc::new(NetCdf::open(&Source::Memory(bytes[..].into()), true).unwrap());
        let array = file.read_paged(file.root.variable("u").unwrap()).unwrap();
        assert!(array.count() * 8 > CHUNK_CACHE);
        assert_eq!([0, 100_000, array.count() - 1].map(|n| array.get(n).unwrap()), [0.0, 0.0, 7.0]);
        assert_eq!(file.file.chunk_cache_stats().unwrap().misses, 1);
    }

    #[test]
    fn boxes_cover_their_positions_in_order() {
        let shape = [3, 4, 5];
        for (start, end) in (0..=60).flat_map(|start| (start..=60).map(move |end| (start, end))) {
            let positions = |part: NcSliceInfo| {
                part.selections.iter().zip(shape).fold(vec![0], |outer, (along, length)| {
                    let &NcSliceInfoElem::Slice { start, end, .. } = along else { panic!() };
                    assert!(end <= length);
                    outer.iter().flat_map(|n| (start..end).map(move |index| n * length + index)).collect()
                })
            };
            let parts: Vec<Vec<u64>> = boxes(shape.to_vec(), start..end).map(positions).collect();
            assert!(parts.len() <= 5);
            assert_eq!(parts.concat(), Vec::from_iter(start..end));
        }
    }
}
