//! The classic NetCDF formats (CDF-1, CDF-2 and CDF-5), with CF's packing and missing values.
//!
//! Every count in a header is held against the file's size before anything is allocated for it.

use std::collections::HashSet;
use std::io::{Read, Seek, SeekFrom};

use super::array::{Array, Kind, Scalar, size};
use crate::observations::names::quoted;
use crate::observations::source::{Source, Stream, unreadable};

const DAMAGED: &str = "the NetCDF file is damaged, or was cut short";
const TEXT: u64 = 2;

/// A type's storage, and the value that the library leaves where nothing was written.
fn type_of(code: u64) -> Result<(Scalar, f64), String> {
    let (kind, bytes, fill) = match code {
        1 => (Kind::Signed, 1, f64::NAN),
        TEXT | 7 => (Kind::Unsigned, 1, f64::NAN),
        3 => (Kind::Signed, 2, -32_767.0),
        4 => (Kind::Signed, 4, -2_147_483_647.0),
        5 => (Kind::Float, 4, 9.969_209_968_386_869e36),
        6 => (Kind::Float, 8, 9.969_209_968_386_869e36),
        8 => (Kind::Unsigned, 2, u16::MAX.into()),
        9 => (Kind::Unsigned, 4, u32::MAX.into()),
        10 => (Kind::Signed, 8, i64::MIN as f64),
        11 => (Kind::Unsigned, 8, u64::MAX as f64),
        _ => return Err(DAMAGED.into()),
    };
    Ok((Scalar { kind, bytes, big_endian: true }, fill))
}

struct Attribute {
    name: String,
    scalar: Scalar,
    is_text: bool,
    data: Vec<u8>,
}

pub struct Variable {
    pub name: String,
    dimensions: Vec<usize>,
    attributes: Vec<Attribute>,
    code: u64,
    begin: u64,
}

impl Variable {
    fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|attribute| attribute.name == name)
    }

    pub fn text(&self, name: &str) -> Option<String> {
        let attribute = self.attribute(name).filter(|attribute| attribute.is_text)?;
        Some(String::from_utf8_lossy(&attribute.data).trim_matches([' ', '\0']).to_owned())
    }

    /// An attribute's numbers. Those of the variable's own size are read as it is, which `_Unsigned` may change.
    fn numbers(&self, name: &str, own: Scalar) -> Vec<f64> {
        let Some(Attribute { scalar, is_text, data, .. }) = self.attribute(name) else { return Vec::new() };
        if *is_text {
            return self.text(name).and_then(|text| text.parse().ok()).into_iter().collect();
        }
        let alike = scalar.bytes == own.bytes && scalar.kind == Kind::Signed && own.kind == Kind::Unsigned;
        (0..(data.len() / scalar.bytes).min(64)).map(|n| if alike { own } else { *scalar }.get(data, n)).collect()
    }
}

pub struct NetCdf {
    stream: Box<dyn Stream>,
    bytes: u64,
    version: u8,
    /// Names and lengths. The record dimension has length 0.
    dimensions: Vec<(String, u64)>,
    records: u64,
    pub variables: Vec<Variable>,
}

impl NetCdf {
    pub fn open(source: &Source) -> Result<Self, String> {
        let stream = source.open()?;
        let bytes = source.bytes();
        let mut file = Self { stream, bytes, version: 1, dimensions: Vec::new(), records: 0, variables: Vec::new() };
        file.version = file.integer(4)? as u8;
        file.records = file.count()?;
        file.dimensions = file.list(|file| Ok((file.name()?, file.count()?)))?;
        if file.dimensions.iter().map(|(name, _)| name).collect::<HashSet<_>>().len() < file.dimensions.len() {
            return Err(DAMAGED.into());
        }
        file.attributes()?;
        file.variables = file.list(|file| {
            let name = file.name()?;
            let rank = file.count()?;
            let dimension = |_| match file.count()? {
                n if n < file.dimensions.len() as u64 && rank <= 32 => Ok(n as usize),
                _ => Err(DAMAGED.to_owned()),
            };
            let dimensions = (0..rank).map(dimension).collect::<Result<_, _>>()?;
            let attributes = file.attributes()?;
            let code = file.integer(4)?;
            let _size = file.count()?;
            let begin = file.integer(if file.version == 1 { 4 } else { 8 })?;
            Ok(Variable { name, dimensions, attributes, code, begin })
        })?;
        Ok(file)
    }

    fn integer(&mut self, bytes: usize) -> Result<u64, String> {
        let mut buffer = [0; 8];
        self.stream.read_exact(&mut buffer[8 - bytes..]).map_err(unreadable)?;
        Ok(u64::from_be_bytes(buffer))
    }

    fn count(&mut self) -> Result<u64, String> {
        self.integer(if self.version == 5 { 8 } else { 4 })
    }

    /// A count, then that many items of `each` bytes, padded to a multiple of four.
    fn padded(&mut self, each: usize) -> Result<Vec<u8>, String> {
        let bytes =
            self.count()?.checked_mul(each as u64).filter(|&bytes| bytes <= self.bytes).ok_or(DAMAGED)? as usize;
        let mut data = vec![0; bytes.next_multiple_of(4)];
        self.stream.read_exact(&mut data).map_err(unreadable)?;
        data.truncate(bytes);
        Ok(data)
    }

    fn name(&mut self) -> Result<String, String> {
        Ok(String::from_utf8_lossy(&self.padded(1)?).into_owned())
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T, String>) -> Result<Vec<T>, String> {
        let _tag = self.integer(4)?;
        let count = self.count()?;
        if count > 1 << 16 {
            return Err(DAMAGED.into());
        }
        (0..count).map(|_| item(self)).collect()
    }

    fn attributes(&mut self) -> Result<Vec<Attribute>, String> {
        self.list(|file| {
            let name = file.name()?;
            let code = file.integer(4)?;
            let (scalar, _) = type_of(code)?;
            Ok(Attribute { name, scalar, is_text: code == TEXT, data: file.padded(scalar.bytes)? })
        })
    }

    /// Whether a variable is the coordinate of the dimension of its name.
    pub fn is_coordinate(&self, variable: &Variable) -> bool {
        matches!(variable.dimensions[..], [only] if self.dimensions[only].0 == variable.name)
    }

    fn has_records(&self, variable: &Variable) -> bool {
        variable.dimensions.first().is_some_and(|&first| self.dimensions[first].1 == 0)
    }

    /// The bytes of a variable, or of one of its records.
    fn slab(&self, variable: &Variable) -> Result<u64, String> {
        let inner = &variable.dimensions[usize::from(self.has_records(variable))..];
        let bytes = size(inner.iter().map(|&n| self.dimensions[n].1), type_of(variable.code)?.0);
        bytes.filter(|&bytes| bytes > 0 && bytes < 1 << 40).ok_or_else(|| DAMAGED.into())
    }

    /// The bytes from one record to the next. A lone record variable is not padded.
    fn record_bytes(&self) -> Result<u64, String> {
        let slabs = self.variables.iter().filter(|v| self.has_records(v)).map(|v| self.slab(v));
        Ok(match slabs.collect::<Result<Vec<_>, _>>()?[..] {
            [only] => only,
            ref slabs => slabs.iter().map(|slab| slab.next_multiple_of(4)).sum(),
        })
    }

    pub fn read(&mut self, n: usize) -> Result<Array, String> {
        let variable = &self.variables[n];
        if variable.code == TEXT {
            return Err(format!("the variable {} holds text, not numbers", quoted(&variable.name)));
        }
        let slab = self.slab(variable)?;
        let (records, step) = if self.has_records(variable) { (self.records, self.record_bytes()?) } else { (1, slab) };
        let end = u128::from(variable.begin) + u128::from(records) * u128::from(step) + u128::from(slab);
        if records > 0 && end - u128::from(step) > u128::from(self.bytes) {
            return Err(DAMAGED.into());
        }
        let mut data = vec![0; (records * slab) as usize];
        self.stream.seek(SeekFrom::Start(variable.begin)).map_err(unreadable)?;
        for record in data.chunks_mut(slab as usize) {
            self.stream.read_exact(record).map_err(unreadable)?;
            self.stream.seek_relative((step - slab) as i64).map_err(unreadable)?;
        }

        let (mut scalar, unwritten) = type_of(variable.code)?;
        if scalar.kind == Kind::Signed && variable.text("_Unsigned").is_some_and(|text| text == "true") {
            scalar.kind = Kind::Unsigned;
        }
        let axis = |&n: &usize| match &self.dimensions[n] {
            (name, 0) => (name.clone(), records as usize),
            (name, length) => (name.clone(), *length as usize),
        };
        let mut array = Array::new(variable.dimensions.iter().rev().map(axis), scalar, data);
        let numbers = |name| variable.numbers(name, scalar);
        let first = |name, otherwise| numbers(name).first().copied().unwrap_or(otherwise);
        array.fills = [vec![first("_FillValue", unwritten)], numbers("missing_value")].concat();
        if (scalar.kind, scalar.bytes) == (Kind::Float, 4) {
            // A fill may be given with more precision than the data has.
            array.fills.iter_mut().for_each(|fill| *fill = f64::from(*fill as f32));
        }
        array.valid = match numbers("valid_range")[..] {
            [min, max] => (min, max),
            _ => (first("valid_min", f64::NEG_INFINITY), first("valid_max", f64::INFINITY)),
        };
        array.scale = first("scale_factor", 1.0);
        array.offset = first("add_offset", 0.0);
        Ok(array)
    }
}
