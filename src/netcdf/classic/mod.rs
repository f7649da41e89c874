//! The classic NetCDF formats as they are written: a header, the fixed variables and then the records, all big-endian.

mod convert;
mod ranges;
#[cfg(test)]
pub mod tests;

pub use convert::convert;
use netcdf_reader::classic::data::compute_record_stride;
use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType, NcVariable};
pub use ranges::set_ranges;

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

pub fn big_endian_bytes(value: &NcAttrValue) -> Vec<u8> {
    encoded(value).2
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
