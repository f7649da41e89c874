//! NumPy's .npy format.

use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;

use npyz::{DType, Endianness, NpyHeader, Order, TypeChar};

use super::array::{Array, Kind, Scalar, size};
use super::data::Data;
use crate::observations::source::{Source, unreadable};

const NOT_NUMBERS: &str = "the array does not hold plain numbers; save it with `numpy.save(path, array.astype(float))`";

/// The array, with its axes named by their numbers. If it may be `paged`, a large one stays in its file.
pub fn read(source: &Source, paged: bool) -> Result<Array, String> {
    // The header is a Python literal. Only a short, flat one is handed to the parser.
    let head = source.head(1024)?;
    let (start, length) = match head[..] {
        [_, _, _, _, _, _, 1, _, a, b, ..] => (10, u32::from_le_bytes([a, b, 0, 0])),
        [_, _, _, _, _, _, _, _, a, b, c, d, ..] => (12, u32::from_le_bytes([a, b, c, d])),
        _ => (0, u32::MAX),
    };
    let literal = head.get(start..).and_then(|rest| rest.get(..length as usize));
    let literal =
        literal.ok_or("the header of the .npy file is cut short, or is not that of an array of plain numbers")?;
    if literal.iter().filter(|byte| b"([{".contains(byte)).count() > 2 {
        return Err(NOT_NUMBERS.into());
    }
    let digits = literal.split(|byte| !byte.is_ascii_digit()).map(|run| run.len().saturating_sub(1));
    if digits.sum::<usize>() > 12 {
        return Err("the array is larger than its file".into());
    }

    let mut stream = source.open()?;
    let header = NpyHeader::from_reader(&mut stream).map_err(|_| "the header of the .npy file is damaged")?;
    let DType::Plain(dtype) = header.dtype() else { return Err(NOT_NUMBERS.into()) };
    let kind = match (dtype.type_char(), dtype.size_field()) {
        (TypeChar::Float, 2 | 4 | 8) => Kind::Float,
        (TypeChar::Int, 1 | 2 | 4 | 8) => Kind::Signed,
        (TypeChar::Uint | TypeChar::Bool, 1 | 2 | 4 | 8) => Kind::Unsigned,
        _ => return Err(NOT_NUMBERS.into()),
    };
    let scalar = Scalar { kind, bytes: dtype.size_field() as usize, big_endian: dtype.endianness() == Endianness::Big };
    let start = stream.stream_position().map_err(unreadable)?;
    let bytes = size(header.shape().iter().copied(), scalar).filter(|&bytes| bytes <= source.bytes());
    let count = bytes.ok_or("the array is larger than its file, which was cut short")? as usize / scalar.bytes;
    let source = source.clone();
    let load = move |positions: Range<usize>| {
        let mut bytes = vec![0; positions.len() * scalar.bytes];
        let mut stream = source.open()?;
        stream.seek(SeekFrom::Start(start + (positions.start * scalar.bytes) as u64)).map_err(unreadable)?;
        stream.read_exact(&mut bytes).map_err(unreadable).map(|()| bytes)
    };
    let data =
        if paged && Data::is_large(count as u64) { Data::paged(count, load) } else { Data::Whole(load(0..count)?) };

    let mut axes: Vec<_> =
        header.shape().iter().enumerate().map(|(n, &length)| (n.to_string(), length as usize)).collect();
    if header.order() == Order::C {
        axes.reverse();
    }
    Ok(Array::new(axes.into_iter(), scalar, data))
}
