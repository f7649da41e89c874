//! Keeps the attribute `actual_range` true of variables whose values were changed.

use std::fs::File;
use std::io;

use netcdf_reader::{NcAttrValue, NcVariable};

use crate::files::array::Scalar;
use crate::files::coding::{Coding, stored_as};
use crate::files::extent::Extent;

pub const NAME: &str = "actual_range";
/// The most values that are read at a time.
const SLAB_VALUES: usize = 1 << 20;

pub fn has_range(variable: &NcVariable) -> bool {
    variable.attribute(NAME).and_then(|own| own.value.as_f64_vec()).is_some_and(|ends| ends.len() == 2)
}

/// Of a variable whose values are in a `file`. It has the type of the old one: floats are values, and integers are
/// stored numbers.
pub fn measure(
    variable: &NcVariable,
    big_endian: bool,
    file: &File,
    extent: Extent,
) -> io::Result<Option<NcAttrValue>> {
    let (Some(stored), Some(old)) = (stored_as(variable), variable.attribute(NAME)) else { return Ok(None) };
    let (scalar, coding) = Coding::of(variable, Scalar { big_endian, ..stored });
    let count = variable.num_elements().unwrap_or(0) as usize;
    let mut ends = [f64::INFINITY, f64::NEG_INFINITY];
    let mut bytes = vec![0; count.min(SLAB_VALUES) * scalar.bytes];
    for first in (0..count).step_by(SLAB_VALUES) {
        let length = SLAB_VALUES.min(count - first);
        extent.read(file, (first * scalar.bytes) as u64, &mut bytes[..length * scalar.bytes])?;
        let numbers = (0..length).map(|n| scalar.get(&bytes, n)).filter(|&x| coding.value(x).is_finite());
        ends = numbers.fold(ends, |[least, most], x| [least.min(x), most.max(x)]);
    }
    let [a, b] = ends.map(|x| coding.value(x));
    let values = [a.min(b), a.max(b)];
    let whole = [ends[0].floor() as i64, ends[1].ceil() as i64];
    Ok(match old.value {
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
