//! Reads a checkpoint. Its large arrays stay in the file until they are asked for.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use bytemuck::Pod;
use serde::de::DeserializeOwned;

use super::{FORMAT, MAGIC, Numbers, Outline};
use crate::backend::{Buffer, Stored};
use crate::error::{Error, Result};
use crate::filter::{Filed, Particles, Problem, Saved, SavedEnsemble, Snapshot, misfit};
use crate::model::Model;
use crate::output::report::Report;
use crate::output::stream::checksum;
use crate::ranks::Ranks;
use crate::share::{Layout, Share, Stretch};

/// What a checkpoint holds.
pub struct Checkpoint<Ledger> {
    pub ledger: Ledger,
    /// `None` if this version lays its report out in another way.
    pub report: Option<Report>,
    /// The filter, and the state's mean and sd at its last cycle. `None` before the first.
    pub filter: Option<(Filed, [Array; 2])>,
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
    let headers = (numbers == Numbers::F16).then(|| arrays.next()).transpose()?;
    let (share, model) = (problem.share.clone(), problem.model.clone());
    let ensemble = Box::new(Ensemble { numbers, headers, values: arrays.next()?, share, model });
    let inputs = arrays.next()?.whole()?;
    let particles = Particles { values: arrays.next()?.whole()?, weights: arrays.next()?.whole()? };
    let state = [arrays.next()?, arrays.next()?];
    let named = |name: String| Ok((name, Box::new(arrays.next()?) as Box<dyn Saved>));
    let memory = memory.into_iter().map(named).collect::<io::Result<_>>()?;
    let snapshot: Filed =
        Snapshot { cycle, time, inputs, ensemble, particles, memory, began_in_format_1, warned, journal };
    Ok(Checkpoint { ledger, report, filter: Some((snapshot, state)) })
}

struct Ensemble {
    numbers: Numbers,
    /// Of the rows, in half precision.
    headers: Option<Array>,
    values: Array,
    share: Share,
    model: Arc<Model>,
}

impl Ensemble {
    /// Some rows of an array that has `width` values for each row of `x`.
    fn rows<T: Pod>(&self, array: &Array, width: usize, rows: &Range<usize>, x: Buffer) -> Result<Vec<T>> {
        let stretches = array.stretches::<T>(&self.share.layout(&self.model.variables, width))?;
        if own_length(&stretches) != x.rows * width {
            return Err(misfit());
        }
        array.own(&stretches, rows.start * width..rows.end * width)
    }
}

impl SavedEnsemble for Ensemble {
    fn read(&self, rows: Range<usize>, x: Buffer) -> Result<Stored> {
        Ok(match (&self.headers, self.numbers) {
            (Some(headers), _) => Stored::F16 {
                headers: self.rows(headers, 1, &rows, x)?,
                offsets: self.rows(&self.values, x.columns, &rows, x)?,
            },
            (None, Numbers::F64) => Stored::F64(self.rows(&self.values, x.columns, &rows, x)?),
            (None, _) => Stored::F32(self.rows(&self.values, x.columns, &rows, x)?),
        })
    }
}

fn own_length(stretches: &[Stretch]) -> usize {
    stretches.iter().map(|stretch| stretch.own.len()).sum()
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

    fn stretches<T>(&self, layout: &Layout) -> Result<Vec<Stretch>> {
        self.count::<T>().and_then(|count| layout.by_whole_length(count)).ok_or_else(misfit)
    }

    /// A part of this rank's values.
    fn own<T: Pod>(&self, stretches: &[Stretch], part: Range<usize>) -> Result<Vec<T>> {
        let mut values = bytemuck::zeroed_vec(part.len());
        let (mut first, mut passed) = (0, 0);
        for stretch in stretches {
            let [start, end] = [passed, passed + stretch.own.len()].map(|n| n.clamp(part.start, part.end));
            if start < end {
                let into = &mut values[start - part.start..end - part.start];
                let read = self.read_into(first + stretch.own.start + start - passed, into);
                read.map_err(|cause| Error::Input(format!("cannot read the checkpoint: {cause}")))?;
            }
            first += stretch.length;
            passed += stretch.own.len();
        }
        if part.end > passed { Err(misfit()) } else { Ok(values) }
    }
}

impl Saved for Array {
    fn length(&self) -> Option<usize> {
        self.count::<f64>()
    }

    fn read(&self, layout: &Layout, part: Option<Range<usize>>) -> Result<Vec<f64>> {
        let stretches = self.stretches::<f64>(layout)?;
        self.own(&stretches, part.unwrap_or(0..own_length(&stretches)))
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
        assert_eq!(sound.read(&Layout::default(), None).unwrap(), [1.0, 2.0]);

        let ragged = Array { bytes: 0..12, ..sound };
        assert_eq!(ragged.whole::<f64>().unwrap_err().kind(), io::ErrorKind::InvalidData);
        assert!(ragged.read(&Layout::default(), None).is_err());
    }
}
