//! NumPy's .npy format, as `numpy.lib.format` describes it. The crates that read it parse the header with `pest`,
//! which needs a C compiler for the target.

use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;

use super::array::{Array, Kind, Scalar, size};
use super::data::Data;
use super::source::{Source, unreadable};

const NOT_NUMBERS: &str = "the array does not hold plain numbers; save it with `numpy.save(path, array.astype(float))`";
const DAMAGED: &str = "the header of the .npy file is damaged";

/// What precedes the values: a Python literal such as `{'descr': '<f8', 'fortran_order': False, 'shape': (3, 4), }`.
struct Header {
    scalar: Scalar,
    shape: Vec<u64>,
    first_axis_fastest: bool,
    /// Where the values begin.
    start: u64,
}

impl Header {
    const MOST_BYTES: u64 = 1024;

    fn parse(head: &[u8]) -> Result<Self, &'static str> {
        let (before, length) = match *head {
            [_, _, _, _, _, _, 1, _, a, b, ..] => (10, u32::from_le_bytes([a, b, 0, 0])),
            [_, _, _, _, _, _, 2 | 3, _, a, b, c, d, ..] => (12, u32::from_le_bytes([a, b, c, d])),
            _ => return Err(DAMAGED),
        };
        let literal = head[before..].get(..length as usize);
        let literal =
            literal.ok_or("the header of the .npy file is cut short, or is not that of an array of plain numbers")?;
        let literal: String = String::from_utf8_lossy(literal).replace('"', "'").split_whitespace().collect();
        let after = |key: &str| literal.split_once(&format!("'{key}':")).map(|(_, rest)| rest).ok_or(DAMAGED);

        // A record's type is a list, and a number's is text.
        let descr = after("descr")?.strip_prefix('\'').and_then(|rest| rest.split('\'').next());
        let scalar = descr.and_then(scalar).ok_or(NOT_NUMBERS)?;
        let first_axis_fastest = match after("fortran_order")?.split([',', '}']).next() {
            Some("True") => true,
            Some("False") => false,
            _ => return Err(DAMAGED),
        };
        let (lengths, _) = after("shape")?.strip_prefix('(').and_then(|rest| rest.split_once(')')).ok_or(DAMAGED)?;
        // Python 2 ends a long integer with `L`.
        let lengths = lengths.split_terminator(',').map(|length| length.trim_end_matches('L').parse());
        let shape = lengths.collect::<Result<_, _>>().map_err(|_| DAMAGED)?;
        Ok(Self { scalar, shape, first_axis_fastest, start: before as u64 + u64::from(length) })
    }
}

/// The type that `<f8` and its like name: byte order, kind, bytes.
fn scalar(descr: &str) -> Option<Scalar> {
    let &[order @ (b'<' | b'>' | b'|'), kind, digit] = descr.as_bytes() else { return None };
    let kind = match (kind, digit) {
        (b'f', b'2' | b'4' | b'8') => Kind::Float,
        (b'i', b'1' | b'2' | b'4' | b'8') => Kind::Signed,
        (b'u' | b'b', b'1' | b'2' | b'4' | b'8') => Kind::Unsigned,
        _ => return None,
    };
    Some(Scalar { kind, bytes: usize::from(digit - b'0'), big_endian: order == b'>' })
}

/// The bytes of a file of doubles, with the last axis fastest.
pub fn write(shape: &[usize], values: &[f64]) -> Vec<u8> {
    let lengths: String = shape.iter().map(|length| format!("{length}, ")).collect();
    let literal = format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({lengths}), }}");
    // Spaces and a newline bring the values to a multiple of 64 bytes.
    let width = (10 + literal.len() + 1).next_multiple_of(64) - 11;
    let mut bytes = b"\x93NUMPY\x01\x00".to_vec();
    bytes.extend((width as u16 + 1).to_le_bytes());
    bytes.extend(format!("{literal:width$}\n").bytes());
    bytes.extend(values.iter().flat_map(|value| value.to_le_bytes()));
    bytes
}

/// The array, with its axes named by their numbers. If it may be `paged`, a large one stays in its file.
pub fn read(source: &Source, paged: bool) -> Result<Array, String> {
    let Header { scalar, shape, first_axis_fastest, start } = Header::parse(&source.head(Header::MOST_BYTES)?)?;
    let bytes = size(shape.iter().copied(), scalar).filter(|&bytes| bytes <= source.bytes());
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

    let mut axes: Vec<_> = shape.iter().enumerate().map(|(n, &length)| (n.to_string(), length as usize)).collect();
    if !first_axis_fastest {
        axes.reverse();
    }
    Ok(Array::new(axes.into_iter(), scalar, data))
}
