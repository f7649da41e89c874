//! A dataset's filters, such as its compression, in both directions.

use std::io::{self, Write};

use flate2::Compression;
use flate2::write::ZlibEncoder;
use hdf5_reader::checksum::fletcher32;
use hdf5_reader::filters::*;
use hdf5_reader::messages::filter_pipeline::FilterDescription;

use super::blocks::Found;
use crate::netcdf::guarded;

/// Those that are read and not written. HDF5 lets a chunk skip any filter.
const SKIPPED: [(u16, &str); 3] = [(FILTER_SZIP, "szip"), (FILTER_NBIT, "n-bit"), (FILTER_SCALEOFFSET, "scale-offset")];
const WRITTEN: [u16; 3] = [FILTER_DEFLATE, FILTER_SHUFFLE, FILTER_FLETCHER32];

pub struct Filters {
    list: Vec<FilterDescription>,
    value_bytes: usize,
}

impl Filters {
    pub fn new(list: Vec<FilterDescription>, value_bytes: usize) -> Found<Self> {
        let is_known = |id| WRITTEN.contains(&id) || SKIPPED.iter().any(|own| own.0 == id);
        match list.iter().enumerate().find(|(n, filter)| *n >= u32::BITS as usize || !is_known(filter.id)) {
            Some((_, filter)) => Err(format!("its compression, filter {}, is not one that is read", filter.id)),
            None => Ok(Self { list, value_bytes }),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// The names of those that a chunk skips when it is written.
    pub fn skipped_names(&self) -> impl Iterator<Item = &'static str> {
        SKIPPED.into_iter().filter(|own| self.list.iter().any(|filter| filter.id == own.0)).map(|own| own.1)
    }

    /// A bit for each of them.
    pub fn skipped(&self) -> u64 {
        self.list.iter().enumerate().map(|(n, filter)| u64::from(!WRITTEN.contains(&filter.id)) << n).sum()
    }

    /// A chunk of so many `bytes`, from what is stored of it.
    pub fn undo(&self, stored: Vec<u8>, skipped: u64, bytes: usize) -> Result<Vec<u8>, String> {
        let undo =
            || apply_pipeline_with_limit(&stored, &self.list, skipped as u32, self.value_bytes, None, Some(bytes));
        let chunk = if self.is_empty() { stored } else { guarded(|| Ok(undo()?))? };
        if chunk.len() == bytes { Ok(chunk) } else { Err("the NetCDF file is damaged: a chunk is too short".into()) }
    }

    /// What applies them to one chunk after another.
    pub fn encoder(&self) -> impl FnMut(Vec<u8>) -> io::Result<Vec<u8>> {
        // It takes longer to make than to run on a small chunk.
        let mut deflater = None;
        move |mut bytes| {
            for filter in &self.list {
                match filter.id {
                    FILTER_SHUFFLE => bytes = shuffled(&bytes, self.value_bytes),
                    FILTER_FLETCHER32 => bytes.extend(fletcher32(&bytes).to_le_bytes()),
                    FILTER_DEFLATE => {
                        let encoder = deflater.get_or_insert_with(|| ZlibEncoder::new(Vec::new(), level(filter)));
                        encoder.write_all(&bytes)?;
                        bytes = encoder.reset(Vec::new())?;
                    }
                    _ => {}
                }
            }
            Ok(bytes)
        }
    }
}

/// Level 1 of zlib-rs has fixed codes, which make noisy floats larger. Its level 2 is what zlib calls 1.
fn level(deflate: &FilterDescription) -> Compression {
    Compression::new(deflate.client_data.first().map_or(6, |&level| if level == 1 { 2 } else { level.min(9) }))
}

/// Every value's first byte, then every second byte, and so on. Bytes after the last whole value stay.
fn shuffled(bytes: &[u8], value_bytes: usize) -> Vec<u8> {
    let values = bytes.chunks_exact(value_bytes);
    let mut shuffled = Vec::with_capacity(bytes.len());
    (0..value_bytes).for_each(|n| shuffled.extend(values.clone().map(|value| value[n])));
    shuffled.extend(values.remainder());
    shuffled
}
