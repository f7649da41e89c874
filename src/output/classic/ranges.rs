//! Keeps the attribute `actual_range` true of variables whose values were changed.

use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use netcdf_reader::{NcAttrValue, NcAttribute, NcVariable};

use super::Header;
use crate::error::Result;
use crate::observations::arrays::{Coding, NetCdf, stored_as};
use crate::observations::in_file;
use crate::output::stream::cannot_write;

const NAME: &str = "actual_range";
/// The most values that are read at a time.
const SLAB_VALUES: usize = 1 << 20;

pub fn has_range(variable: &NcVariable) -> bool {
    variable.attribute(NAME).and_then(|own| own.value.as_f64_vec()).is_some_and(|ends| ends.len() == 2)
}

/// Rewrites the ranges of the variables `names` in a classic file, in place.
pub fn refresh_ranges(path: &Path, names: &[String]) -> Result<()> {
    let source = NetCdf::at(path)?;
    let failed = cannot_write(path);
    let mut file = OpenOptions::new().read(true).write(true).open(path).map_err(&failed)?;
    let mut header = Vec::new();
    let length = source.root.variables.iter().map(|variable| variable.data_offset).min().unwrap_or(0);
    (&file).take(length).read_to_end(&mut header).map_err(&failed)?;
    let wide = header.get(3) == Some(&5);
    let mut at = 0;
    // Each is found after the one before, since two variables may have the same range.
    for variable in &source.root.variables {
        let Some(old) = variable.attribute(NAME) else { continue };
        let entry = encoded(old, wide);
        let Some(found) = header[at..].windows(entry.len()).position(|bytes| bytes == entry) else { continue };
        at += found + entry.len();
        if has_range(variable)
            && names.contains(&variable.name)
            && let Some(value) = in_file(path, range(&source, variable, &old.value))?
        {
            let new = encoded(&NcAttribute { name: NAME.into(), value }, wide);
            write_at(&mut file, at - entry.len(), &new).map_err(&failed)?;
        }
    }
    file.sync_data().map_err(&failed)
}

fn write_at(file: &mut File, at: usize, bytes: &[u8]) -> std::io::Result<()> {
    file.seek(SeekFrom::Start(at as u64))?;
    file.write_all(bytes)
}

/// An attribute as a header lists it.
fn encoded(attribute: &NcAttribute, wide: bool) -> Vec<u8> {
    let mut header = Header { bytes: Vec::new(), wide, length: 0 };
    header.attributes(std::slice::from_ref(attribute));
    // Without the list's tag and count.
    header.bytes.split_off(if wide { 12 } else { 8 })
}

/// In the type of the `old` one: floats are values, and integers are stored numbers.
fn range(source: &NetCdf, variable: &NcVariable, old: &NcAttrValue) -> Result<Option<NcAttrValue>, String> {
    let Some(stored) = stored_as(variable) else { return Ok(None) };
    let (scalar, coding) = Coding::of(variable, stored);
    let count = variable.num_elements().unwrap_or(0) as usize;
    let mut ends = [f64::INFINITY, f64::NEG_INFINITY];
    for first in (0..count).step_by(SLAB_VALUES) {
        let part = first..count.min(first + SLAB_VALUES);
        let bytes = source.part(variable, stored, part.clone())?;
        let numbers = (0..part.len()).map(|n| scalar.get(&bytes, n)).filter(|&x| coding.value(x).is_finite());
        ends = numbers.fold(ends, |[least, most], x| [least.min(x), most.max(x)]);
    }
    let [a, b] = ends.map(|x| coding.value(x));
    let values = [a.min(b), a.max(b)];
    let whole = [ends[0].floor() as i64, ends[1].ceil() as i64];
    Ok(match old {
        _ if ends[0] > ends[1] => None,
        NcAttrValue::Doubles(_) => Some(NcAttrValue::Doubles(values.into())),
        NcAttrValue::Floats(_) => Some(NcAttrValue::Floats(values.map(|x| x as f32).into())),
        NcAttrValue::Bytes(_) => Some(NcAttrValue::Bytes(whole.map(|n| n as i8).into())),
        NcAttrValue::Shorts(_) => Some(NcAttrValue::Shorts(whole.map(|n| n as i16).into())),
        NcAttrValue::Ints(_) => Some(NcAttrValue::Ints(whole.map(|n| n as i32).into())),
        NcAttrValue::Int64s(_) => Some(NcAttrValue::Int64s(whole.into())),
        NcAttrValue::UBytes(_) => Some(NcAttrValue::UBytes(whole.map(|n| n as u8).into())),
        NcAttrValue::UShorts(_) => Some(NcAttrValue::UShorts(whole.map(|n| n as u16).into())),
        NcAttrValue::UInts(_) => Some(NcAttrValue::UInts(whole.map(|n| n as u32).into())),
        NcAttrValue::UInt64s(_) => Some(NcAttrValue::UInt64s(whole.map(|n| n as u64).into())),
        _ => None,
    })
}
