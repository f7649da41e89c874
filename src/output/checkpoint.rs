//! The checkpoint file.
//!
//! It is little-endian: eight magic bytes, the format as a u32, a row of arrays, and the
//! CRC-32 of all that follows the magic. An array is its length in bytes, as a u64, and its values.
//! The first three hold JSON: the run's ledger, the report, and an [`Outline`] of the other arrays,
//! or `null` before the first cycle.
//!
//! In format 2 the method's named arrays may have any length, and a method may have forms that
//! format 1 lacks. A run that began in format 1 keeps its form, and its outline says so.
//!
//! The file is the same on any number of ranks. Each writes and reads its own parts of the arrays.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use bytemuck::Pod;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::report::Report;
use super::stream::{Stream, checksum};
use crate::backend::Stored;
use crate::backend::share::Layout;
use crate::error::{Error, Result};
use crate::filter::{Filed, Journal, Particles, Problem, Saved, Snapshot, Taken, misfit};
use crate::ranks::Ranks;

const MAGIC: &[u8; 8] = b"UNIFCKPT";
const FORMAT: u32 = 2;

const _: () = assert!(cfg!(target_endian = "little"), "checkpoints hold arrays as they lie in memory");

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Numbers {
    F64,
    F32,
    F16,
}

#[derive(Serialize, Deserialize)]
struct Outline {
    cycle: u64,
    time: f64,
    warned: std::collections::BTreeMap<String, u32>,
    #[serde(default)]
    journal: Journal,
    ensemble: Numbers,
    memory: Vec<String>,
    #[serde(default = "is_so_in_format_1")]
    began_in_format_1: bool,
}

fn is_so_in_format_1() -> bool {
    true
}

/// What a checkpoint holds.
pub struct Checkpoint<Ledger> {
    pub ledger: Ledger,
    /// `None` if this version lays its report out in another way.
    pub report: Option<Report>,
    /// The filter, and the state's mean and sd at its last cycle. `None` before the first.
    pub filter: Option<(Filed, [Array; 2])>,
}

pub fn write(
    stream: &mut Stream,
    ledger: &impl Serialize,
    report: &Report,
    filter: Option<(&Problem, &Taken, [&[f64]; 2])>,
) -> Result<()> {
    stream.push(MAGIC);
    stream.push(&FORMAT.to_le_bytes());
    let outline = filter.map(|(_, snapshot, _)| Outline {
        cycle: snapshot.cycle,
        time: snapshot.time,
        warned: snapshot.warned.clone(),
        journal: snapshot.journal.clone(),
        ensemble: match snapshot.ensemble.0.first() {
            Some(Stored::F64(_)) | None => Numbers::F64,
            Some(Stored::F32(_)) => Numbers::F32,
            Some(Stored::F16 { .. }) => Numbers::F16,
        },
        memory: snapshot.memory.keys().cloned().collect(),
        began_in_format_1: snapshot.began_in_format_1,
    });
    for json in [serde_json::to_vec(ledger), serde_json::to_vec(report), serde_json::to_vec(&outline)] {
        write_array(stream, &json.expect("the keys of these maps are all text"), &Layout::default())?;
    }
    if let Some((problem, Snapshot { inputs, ensemble: (ensemble, columns), particles, memory, .. }, state)) = filter {
        let rows = |width: usize| problem.share.layout(&problem.model.variables, width);
        let (headers, values): (Vec<&[u32]>, Vec<&[u8]>) = ensemble.iter().map(headers_and_bytes).unzip();
        let width = values.iter().map(|part| part.len()).sum::<usize>()
            / ensemble.iter().map(Stored::len).sum::<usize>().max(1);
        if headers.iter().any(|part| !part.is_empty()) {
            write_parts(stream, headers, &rows(1))?;
        }
        write_parts(stream, values, &rows(columns * width))?;
        for values in [inputs, &particles.values, &particles.weights] {
            write_array(stream, values, &Layout::default())?;
        }
        state.into_iter().try_for_each(|values| write_array(stream, values, &state_layout(problem)))?;
        memory.values().try_for_each(|kept| write_array(stream, &kept.values, &kept.layout))?;
    }
    let crc = stream.commit(0)?.crc;
    stream.write(&crc.to_le_bytes())
}

/// Of the state's mean, and of its sd.
pub fn state_layout(problem: &Problem) -> Layout {
    problem.share.layout(problem.model.declared(), 1)
}

fn headers_and_bytes(stored: &Stored) -> (&[u32], &[u8]) {
    match stored {
        Stored::F64(values) => (&[], bytemuck::cast_slice(values)),
        Stored::F32(values) => (&[], bytemuck::cast_slice(values)),
        Stored::F16 { headers, offsets } => (headers, bytemuck::cast_slice(offsets)),
    }
}

fn write_array<T: Pod>(stream: &mut Stream, values: &[T], layout: &Layout) -> Result<()> {
    write_parts(stream, vec![values], layout)
}

/// Writes an array of which this rank's values are in some parts.
fn write_parts<T: Pod>(stream: &mut Stream, mut parts: Vec<&[T]>, layout: &Layout) -> Result<()> {
    let stretches = layout.by_own_length(parts.iter().map(|part| part.len()).sum());
    let length: usize = stretches.iter().map(|stretch| stretch.length).sum();
    stream.push(&((length * size_of::<T>()) as u64).to_le_bytes());
    for stretch in stretches {
        let mut left = stretch.own.len();
        let mut own: Vec<&[u8]> = Vec::new();
        for part in &mut parts {
            let taken = part.split_off(..left.min(part.len())).unwrap_or_default();
            left -= taken.len();
            own.push(bytemuck::cast_slice(taken));
        }
        if stretch.is_common() {
            own.iter().try_for_each(|bytes| stream.write(bytes))
        } else {
            stream.write_share(&own)
        }?;
    }
    Ok(())
}

/// The error's kind is `Unsupported` for a sound file of a later format.
pub fn read<Ledger: DeserializeOwned>(path: &Path, problem: &Problem) -> io::Result<Checkpoint<Ledger>> {
    let mut arrays = Array::of_file(path, &problem.share.ranks)?;
    let ledger = serde_json::from_slice(&arrays.next()?.whole()?)?;
    let report = serde_json::from_slice(&arrays.next()?.whole()?).ok();
    let Some(outline) = serde_json::from_slice::<Option<Outline>>(&arrays.next()?.whole()?)? else {
        return Ok(Checkpoint { ledger, report, filter: None });
    };
    let Outline { cycle, time, warned, journal, ensemble: numbers, memory, began_in_format_1 } = outline;
    let first = arrays.next()?;
    let last = if matches!(numbers, Numbers::F16) { arrays.next()? } else { first.clone() };
    let (share, model) = (problem.share.clone(), problem.model.clone());
    let ensemble = Box::new(move |columns: usize| {
        let rows = |width: usize| share.layout(&model.variables, width);
        Ok(match numbers {
            Numbers::F64 => Stored::F64(last.own(&rows(columns))?),
            Numbers::F32 => Stored::F32(last.own(&rows(columns))?),
            Numbers::F16 => Stored::F16 { headers: first.own(&rows(1))?, offsets: last.own(&rows(columns))? },
        })
    });
    let inputs = arrays.next()?.whole()?;
    let particles = Particles { values: arrays.next()?.whole()?, weights: arrays.next()?.whole()? };
    let state = [arrays.next()?, arrays.next()?];
    let named = |name: String| Ok((name, Box::new(arrays.next()?) as Box<dyn Saved>));
    let memory = memory.into_iter().map(named).collect::<io::Result<_>>()?;
    let snapshot: Filed =
        Snapshot { cycle, time, inputs, ensemble, particles, memory, began_in_format_1, warned, journal };
    Ok(Checkpoint { ledger, report, filter: Some((snapshot, state)) })
}

/// Some bytes of a file whose checksum holds: an array, or a row of arrays.
#[derive(Clone)]
pub struct Array {
    file: Rc<File>,
    bytes: Range<u64>,
}

impl Array {
    fn of_file(path: &Path, ranks: &Ranks) -> io::Result<Self> {
        let mut file = File::open(path)?;
        let mut start = [0; 12];
        let mut crc = [0; 4];
        let end = file.metadata()?.len().saturating_sub(crc.len() as u64);
        if end < start.len() as u64 {
            return Err(damaged());
        }
        file.read_exact(&mut start)?;
        let (magic, format) = start.split_at(MAGIC.len());
        let found = checksum(&mut file, end, ranks)?;
        file.seek(SeekFrom::Start(end))?;
        file.read_exact(&mut crc)?;
        if magic != MAGIC || found != u32::from_le_bytes(crc) {
            return Err(damaged());
        }
        let format: u32 = bytemuck::pod_read_unaligned(format);
        if !(1..=FORMAT).contains(&format) {
            let text =
                format!("it is of format {format}, and this unifilter reads formats up to {FORMAT}; use a newer one");
            return Err(io::Error::new(io::ErrorKind::Unsupported, text));
        }
        Ok(Self { file: file.into(), bytes: start.len() as u64..end })
    }

    /// Takes the first of a row of arrays.
    fn next(&mut self) -> io::Result<Self> {
        let mut length = [0_u64];
        self.read_into(0, &mut length)?;
        let start = self.bytes.start + size_of_val(&length) as u64;
        self.bytes.start = start.checked_add(length[0]).filter(|&end| end <= self.bytes.end).ok_or_else(damaged)?;
        Ok(Self { file: self.file.clone(), bytes: start..self.bytes.start })
    }

    /// `None` if it ends within a value.
    fn count<T>(&self) -> Option<usize> {
        let bytes = (self.bytes.end - self.bytes.start) as usize;
        bytes.is_multiple_of(size_of::<T>()).then(|| bytes / size_of::<T>())
    }

    fn read_into<T: Pod>(&self, first: usize, values: &mut [T]) -> io::Result<()> {
        let mut file = &*self.file;
        file.seek(SeekFrom::Start(self.bytes.start + (first * size_of::<T>()) as u64))?;
        file.read_exact(bytemuck::cast_slice_mut(values))
    }

    fn whole<T: Pod>(&self) -> io::Result<Vec<T>> {
        let mut values = bytemuck::zeroed_vec(self.count::<T>().ok_or_else(damaged)?);
        self.read_into(0, &mut values).map(|()| values)
    }

    /// This rank's values.
    fn own<T: Pod>(&self, layout: &Layout) -> Result<Vec<T>> {
        let stretches = self.count::<T>().and_then(|count| layout.by_whole_length(count)).ok_or_else(misfit)?;
        let mut values = bytemuck::zeroed_vec(stretches.iter().map(|stretch| stretch.own.len()).sum());
        let (mut first, mut filled) = (0, 0);
        for stretch in stretches {
            let read = self.read_into(first + stretch.own.start, &mut values[filled..][..stretch.own.len()]);
            read.map_err(|cause| Error::Input(format!("cannot read the checkpoint: {cause}")))?;
            first += stretch.length;
            filled += stretch.own.len();
        }
        Ok(values)
    }
}

impl Saved for Array {
    fn length(&self) -> Option<usize> {
        self.count::<f64>()
    }

    fn read(&self, layout: &Layout) -> Result<Vec<f64>> {
        self.own(layout)
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is cut short or damaged, for its checksum does not match")
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn an_array_that_ends_within_a_value_is_refused() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytemuck::cast_slice(&[1.0_f64, 2.0])).unwrap();
        let sound = Array { file: file.into(), bytes: 0..16 };
        assert_eq!(sound.whole::<f64>().unwrap(), [1.0, 2.0]);
        assert_eq!(sound.read(&Layout::default()).unwrap(), [1.0, 2.0]);

        let ragged = Array { bytes: 0..12, ..sound };
        assert_eq!(ragged.whole::<f64>().unwrap_err().kind(), io::ErrorKind::InvalidData);
        assert!(ragged.read(&Layout::default()).is_err());
    }
}
