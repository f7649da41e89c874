//! The checkpoint file.
//!
//! It is little-endian: eight magic bytes, the format as a u32, a row of arrays, and the
//! CRC-32 of all that follows the magic. An array is its length in bytes, as a u64, and its values.
//! The first three hold JSON: the run's ledger, the report, and a [`Layout`] of the other arrays,
//! or `null` before the first cycle.
//!
//! In format 2 the method's named arrays may have any length, and a method may have forms that
//! format 1 lacks. A run that began in format 1 keeps its form, and its layout says so.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Take};
use std::path::Path;

use bytemuck::Pod;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::report::Report;
use super::stream::{Stream, checksum};
use crate::backend::Stored;
use crate::error::Result;
use crate::filter::{Journal, Particles, Snapshot};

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
struct Layout {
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
    pub filter: Option<(Snapshot, [Vec<f64>; 2])>,
}

pub fn write(
    stream: &mut Stream,
    ledger: &impl Serialize,
    report: &Report,
    filter: Option<(&Snapshot, [&[f64]; 2])>,
) -> Result<()> {
    stream.push(MAGIC);
    stream.push(&FORMAT.to_le_bytes());
    let layout = filter.map(|(snapshot, _)| Layout {
        cycle: snapshot.cycle,
        time: snapshot.time,
        warned: snapshot.warned.clone(),
        journal: snapshot.journal.clone(),
        ensemble: match snapshot.ensemble {
            Stored::F64(_) => Numbers::F64,
            Stored::F32(_) => Numbers::F32,
            Stored::F16 { .. } => Numbers::F16,
        },
        memory: snapshot.memory.keys().cloned().collect(),
        began_in_format_1: snapshot.began_in_format_1,
    });
    for json in [serde_json::to_vec(ledger), serde_json::to_vec(report), serde_json::to_vec(&layout)] {
        write_array(stream, &json.expect("the keys of these maps are all text"))?;
    }
    if let Some((Snapshot { inputs, ensemble, particles, memory, .. }, [mean, sd])) = filter {
        match ensemble {
            Stored::F64(values) => write_array(stream, values)?,
            Stored::F32(values) => write_array(stream, values)?,
            Stored::F16 { headers, offsets } => {
                write_array(stream, headers)?;
                write_array(stream, offsets)?;
            }
        }
        let fixed = [inputs, &particles.values, &particles.weights, mean, sd];
        for values in fixed.into_iter().chain(memory.values().map(Vec::as_slice)) {
            write_array(stream, values)?;
        }
    }
    let crc = stream.commit(0)?.crc;
    stream.write(&crc.to_le_bytes())
}

fn write_array(stream: &mut Stream, values: &[impl Pod]) -> Result<()> {
    stream.push(&(size_of_val(values) as u64).to_le_bytes());
    stream.write(bytemuck::cast_slice(values))
}

/// The error's kind is `Unsupported` for a sound file of a later format.
pub fn read<Ledger: DeserializeOwned>(path: &Path) -> io::Result<Checkpoint<Ledger>> {
    let mut arrays = Arrays::open(path)?;
    let ledger = serde_json::from_slice(&arrays.next()?)?;
    let report = serde_json::from_slice(&arrays.next()?).ok();
    let Some(layout) = serde_json::from_slice::<Option<Layout>>(&arrays.next()?)? else {
        return Ok(Checkpoint { ledger, report, filter: None });
    };
    let ensemble = match layout.ensemble {
        Numbers::F64 => Stored::F64(arrays.next()?),
        Numbers::F32 => Stored::F32(arrays.next()?),
        Numbers::F16 => Stored::F16 { headers: arrays.next()?, offsets: arrays.next()? },
    };
    let inputs = arrays.next()?;
    let particles = Particles { values: arrays.next()?, weights: arrays.next()? };
    let state = [arrays.next()?, arrays.next()?];
    let memory = layout.memory.into_iter().map(|name| Ok((name, arrays.next()?))).collect::<io::Result<_>>()?;
    let Layout { cycle, time, warned, journal, began_in_format_1, .. } = layout;
    let snapshot = Snapshot { cycle, time, inputs, ensemble, particles, memory, began_in_format_1, warned, journal };
    Ok(Checkpoint { ledger, report, filter: Some((snapshot, state)) })
}

/// The arrays of a file whose checksum holds.
struct Arrays(Take<BufReader<File>>);

impl Arrays {
    fn open(path: &Path) -> io::Result<Self> {
        let mut file = File::open(path)?;
        let mut start = [0; 12];
        let mut crc = [0; 4];
        let Some(length) = file.metadata()?.len().checked_sub((start.len() + crc.len()) as u64) else {
            return Err(damaged());
        };
        file.read_exact(&mut start)?;
        let (magic, format) = start.split_at(MAGIC.len());
        let found = checksum(&mut file, start.len() as u64 + length)?;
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
        file.seek(SeekFrom::Start(start.len() as u64))?;
        Ok(Self(BufReader::new(file).take(length)))
    }

    fn next<T: Pod>(&mut self) -> io::Result<Vec<T>> {
        let mut length = [0; 8];
        self.0.read_exact(&mut length)?;
        let length = u64::from_le_bytes(length);
        if length > self.0.limit() || !length.is_multiple_of(size_of::<T>() as u64) {
            return Err(damaged());
        }
        let mut values = bytemuck::zeroed_vec(length as usize / size_of::<T>());
        self.0.read_exact(bytemuck::cast_slice_mut(&mut values))?;
        Ok(values)
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is cut short or damaged, for its checksum does not match")
}
