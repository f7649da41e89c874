//! The classic NetCDF formats as they are written: a header, the fixed variables and then the records, all big-endian.

mod convert;
mod ranges;
#[cfg(test)]
pub mod tests;

use std::fs::File;
use std::io;
use std::ops::Range;
#[cfg(unix)]
use std::os::unix::fs::FileExt;

pub use convert::convert;
use netcdf_reader::classic::data::compute_record_stride;
use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType, NcVariable};
pub use ranges::{has_range, refresh_ranges};

/// The format's tags for its lists.
const DIMENSIONS: u32 = 10;
const VARIABLES: u32 = 11;
const ATTRIBUTES: u32 = 12;

/// The codes of the types that CDF-2 has end here.
const DOUBLE: u32 = 6;

/// A variable that has no place in a file yet.
pub fn variable(name: &str, dtype: NcType, dimensions: Vec<NcDimension>, attributes: Vec<NcAttribute>) -> NcVariable {
    let is_record_var = dimensions.first().is_some_and(|first| first.is_unlimited);
    let lengths = dimensions.iter().skip(usize::from(is_record_var)).map(|dimension| dimension.size);
    let bytes = lengths.fold(dtype.size().unwrap_or(0) as u64, u64::saturating_mul);
    let (_data_size, record_size) = if is_record_var { (0, bytes) } else { (bytes, 0) };
    NcVariable {
        name: name.into(),
        dimensions,
        dtype,
        attributes,
        data_offset: 0,
        _data_size,
        is_record_var,
        record_size,
    }
}

/// Of the whole variable, or of one of its records, with the padding.
fn slab(variable: &NcVariable) -> u64 {
    variable._data_size.max(variable.record_size).next_multiple_of(4)
}

pub struct Header {
    pub bytes: Vec<u8>,
    /// CDF-5, with counts of 64 bits and more types, in place of CDF-2.
    pub wide: bool,
    /// The bytes of the whole file.
    pub length: u64,
}

impl Header {
    /// Gives the variables their places. They and the attributes must have types that CDF-5 has.
    pub fn new(group: &mut NcGroup) -> Self {
        let attributes = group.variables.iter().flat_map(|variable| &variable.attributes).chain(&group.attributes);
        let wide = attributes.map(|attribute| encoded(&attribute.value).0).any(|code| code > DOUBLE)
            || group.variables.iter().any(|v| v.dtype.classic_type_code() > Some(DOUBLE) || slab(v) >= 1 << 31);
        let mut header = Self { bytes: Vec::new(), wide, length: 0 };
        header.encode(group);
        let mut end = header.bytes.len() as u64;
        for in_records in [false, true] {
            header.length = end;
            for variable in group.variables.iter_mut().filter(|variable| variable.is_record_var == in_records) {
                variable.data_offset = end;
                end += slab(variable);
            }
        }
        header.length += records(group) * compute_record_stride(&group.variables).unwrap_or(0);
        header.encode(group);
        header
    }

    fn encode(&mut self, group: &NcGroup) {
        self.bytes = vec![b'C', b'D', b'F', if self.wide { 5 } else { 2 }];
        self.count(records(group));
        self.list(DIMENSIONS, group.dimensions.len());
        for dimension in &group.dimensions {
            self.name(&dimension.name);
            self.count(if dimension.is_unlimited { 0 } else { dimension.size });
        }
        self.attributes(&group.attributes);
        self.list(VARIABLES, group.variables.len());
        for variable in &group.variables {
            self.name(&variable.name);
            self.count(variable.ndim() as u64);
            for own in &variable.dimensions {
                self.count(group.dimensions.iter().position(|d| d.name == own.name).unwrap_or(0) as u64);
            }
            self.attributes(&variable.attributes);
            self.bytes.extend(variable.dtype.classic_type_code().unwrap_or(0).to_be_bytes());
            self.count(slab(variable));
            self.bytes.extend(variable.data_offset.to_be_bytes());
        }
    }

    fn count(&mut self, count: u64) {
        self.bytes.extend(&count.to_be_bytes()[if self.wide { 0 } else { 4 }..]);
    }

    fn list(&mut self, tag: u32, count: usize) {
        self.bytes.extend(if count == 0 { 0 } else { tag }.to_be_bytes());
        self.count(count as u64);
    }

    fn padded(&mut self, count: usize, bytes: &[u8]) {
        self.count(count as u64);
        self.bytes.extend(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }

    fn name(&mut self, name: &str) {
        self.padded(name.len(), name.as_bytes());
    }

    fn attributes(&mut self, attributes: &[NcAttribute]) {
        self.list(ATTRIBUTES, attributes.len());
        for attribute in attributes {
            let (code, count, bytes) = encoded(&attribute.value);
            self.name(&attribute.name);
            self.bytes.extend(code.to_be_bytes());
            self.padded(count, &bytes);
        }
    }
}

fn records(group: &NcGroup) -> u64 {
    group.dimensions.iter().find(|dimension| dimension.is_unlimited).map_or(0, |dimension| dimension.size)
}

/// An attribute's type code, count and bytes. Several strings become lines of one text.
fn encoded(value: &NcAttrValue) -> (u32, usize, Vec<u8>) {
    fn numbers<T: Copy, const N: usize>(code: u32, values: &[T], bytes: fn(T) -> [u8; N]) -> (u32, usize, Vec<u8>) {
        (code, values.len(), values.iter().copied().flat_map(bytes).collect())
    }
    match value {
        NcAttrValue::Bytes(values) => numbers(1, values, i8::to_be_bytes),
        NcAttrValue::Chars(text) => numbers(2, text.as_bytes(), u8::to_be_bytes),
        NcAttrValue::Strings(lines) => numbers(2, lines.join("\n").as_bytes(), u8::to_be_bytes),
        NcAttrValue::UserDefined { .. } => (2, 0, Vec::new()),
        NcAttrValue::Shorts(values) => numbers(3, values, i16::to_be_bytes),
        NcAttrValue::Ints(values) => numbers(4, values, i32::to_be_bytes),
        NcAttrValue::Floats(values) => numbers(5, values, f32::to_be_bytes),
        NcAttrValue::Doubles(values) => numbers(DOUBLE, values, f64::to_be_bytes),
        NcAttrValue::UBytes(values) => numbers(7, values, u8::to_be_bytes),
        NcAttrValue::UShorts(values) => numbers(8, values, u16::to_be_bytes),
        NcAttrValue::UInts(values) => numbers(9, values, u32::to_be_bytes),
        NcAttrValue::Int64s(values) => numbers(10, values, i64::to_be_bytes),
        NcAttrValue::UInt64s(values) => numbers(11, values, u64::to_be_bytes),
    }
}

/// Where a variable's bytes are in a file: in parts of `record` bytes that are `step` apart.
pub struct Extent {
    begin: u64,
    record: u64,
    step: u64,
}

impl Extent {
    pub fn of(group: &NcGroup, variable: &NcVariable) -> Self {
        let step = compute_record_stride(&group.variables).unwrap_or(0);
        let apart = variable.is_record_var && step > variable.record_size;
        Self { begin: variable.data_offset, record: if apart { variable.record_size } else { u64::MAX }, step }
    }

    /// The bytes of the file that hold `length` bytes of the variable, from its byte `at` on.
    pub fn ranges(&self, mut at: u64, length: u64) -> impl Iterator<Item = Range<u64>> {
        let end = at + length;
        std::iter::from_fn(move || {
            let start = self.begin + at / self.record * self.step + at % self.record;
            let count = (self.record - at % self.record).min(end - at);
            at += count;
            (count > 0).then_some(start..start + count)
        })
    }

    pub fn read(&self, file: &File, at: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        self.ranges(at, bytes.len() as u64).try_for_each(|Range { start, end }| {
            file.read_exact_at(bytes.split_off_mut(..(end - start) as usize).unwrap_or_default(), start)
        })
    }

    pub fn write(&self, file: &File, at: u64, mut bytes: &[u8]) -> io::Result<()> {
        self.ranges(at, bytes.len() as u64).try_for_each(|Range { start, end }| {
            file.write_all_at(bytes.split_off(..(end - start) as usize).unwrap_or_default(), start)
        })
    }
}

/// What Unix does in one call.
#[cfg(not(unix))]
trait FileExt: io::Read + io::Write + io::Seek + Sized {
    fn read_exact_at(mut self, bytes: &mut [u8], at: u64) -> io::Result<()> {
        self.seek(io::SeekFrom::Start(at)).and_then(|_| self.read_exact(bytes))
    }

    fn write_all_at(mut self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.seek(io::SeekFrom::Start(at)).and_then(|_| self.write_all(bytes))
    }
}

#[cfg(not(unix))]
impl FileExt for &File {}
