//! Writes a NetCDF-4 file back as it came: a copy of its HDF5, in which some variables' values are replaced.
//!
//! Values that are stored plainly are changed where they are. Those that are [`chunked`] are analysed in a plain copy,
//! put through their [`filters`] again and given [`space`]. No structure is added to the file or taken from it: only
//! the entries of the chunks' [`index`], the end address and the checksums over those change. The layouts are those of
//! the HDF5 file format specification.

mod blocks;
mod chunked;
mod filters;
mod header;
mod index;
mod region;
mod space;
mod trees;

use std::collections::BTreeSet;
use std::fs::{File, OpenOptions};
use std::path::Path;

use blocks::{Blocks, Field, Found, Seal, unexpected};
use chunked::Chunked;
pub use chunked::Transfer;
use filters::Filters;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::{ByteOrder, Datatype, Hdf5File};
use header::{FILE_SPACE, Header};
use index::{Chunk, Dataset, Storage};
use netcdf_reader::{NcAttrValue, NcVariable};
use serde::{Deserialize, Serialize};
use space::Space;

use super::classic::big_endian_bytes;
use super::{NetCdf, guarded, ranges};
use crate::error::Result;
use crate::files::array::{Kind, Scalar};
use crate::files::cannot_write;
use crate::files::coding::{Coding, stored_as};
use crate::files::extent::{Extent, copy_around};
use crate::names::quoted;

/// Where an analysis finds a variable's values, one after another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub big_endian: bool,
    /// In the scratch file, or else in the input and its draft.
    pub is_unpacked: bool,
    /// The first byte, before and after.
    pub starts: [u64; 2],
}

struct Variable {
    name: String,
    update: bool,
    header: u64,
    place: Place,
    values: Values,
}

enum Values {
    Plain { bytes: u64, seal: Option<Seal> },
    Chunked(Box<Chunked>),
}

/// A NetCDF-4 file that can be patched.
pub struct Original {
    blocks: Blocks,
    /// The superblock's end address.
    end: (Field, Option<Seal>),
    /// The length that it stands for.
    declared: u64,
    variables: Vec<Variable>,
}

impl Original {
    /// Each variable comes with whether it is updated. Its plain copy is updated in place, unless the two are `apart`.
    pub fn survey(path: &Path, source: &NetCdf, variables: &[(&NcVariable, bool)], apart: bool) -> Found<Self> {
        let file = source.hdf5.as_ref().ok_or("it is not HDF5")?;
        let superblock = file.superblock();
        let blocks = Blocks::new(File::open(path).map_err(|cause| cause.to_string())?, superblock)?;
        let units = blocks.units;
        let addresses = 4 * units.address_bytes;
        let mut block = match superblock.version {
            version @ (0 | 1) => blocks.plain(units.base + 24 + 4 * u64::from(version), addresses, b"")?,
            _ => blocks.sealed(units.base, 12 + addresses, b"")?,
        };
        block.take(block.left() - addresses)?;
        let (base, _, end) = (block.number(units.address_bytes)?, block.address()?, block.field(units.address_bytes)?);
        // The end address counts from where the writer had the file's first byte.
        let declared = end.value.saturating_add(units.base).saturating_sub(base);
        blocks.within(0, declared)?;
        if superblock.version < 2 && block.address()?.is_some() {
            return Err("it is one of a family of files".into());
        }
        let extension = superblock.extension_address.and_then(|address| units.place(address));
        let extension = extension.map(|place| Header::at(&blocks, place)).transpose()?;
        let keeps_account = extension.is_some_and(|header| header.messages(FILE_SPACE).next().is_some());

        let mut original = Self { blocks, end: (end, block.seal), declared, variables: Vec::new() };
        let mut scratch = 0;
        for &(variable, update) in variables {
            let found = original.find(file, source.path(variable), variable, update);
            let mut found = found.map_err(|why| format!("{} cannot be patched: {why}", quoted(&variable.name)))?;
            if let Values::Chunked(chunked) = &found.values {
                if keeps_account && update && !chunked.filters.is_empty() {
                    return Err("it is compressed, and has pages or its own account of its free space".into());
                }
                found.place.starts = [scratch, scratch + if update && apart { chunked.bytes() } else { 0 }];
                scratch = found.place.starts[1] + chunked.bytes();
            }
            if original.variables.iter().any(|other| other.header == found.header) {
                return Err(format!("{} is another name for a variable", quoted(&variable.name)));
            }
            original.variables.push(found);
        }
        Ok(original)
    }

    fn find(&self, file: &Hdf5File, path: &str, variable: &NcVariable, update: bool) -> Found<Variable> {
        let dataset = guarded(|| Ok(file.dataset(path)?))?;
        let (Datatype::FixedPoint { size, byte_order, .. } | Datatype::FloatingPoint { size, byte_order }) =
            *dataset.dtype()
        else {
            return Err("it has a type of the file's own".into());
        };
        let big_endian = byte_order == ByteOrder::BigEndian;
        let stored = stored_as(variable).filter(|stored| stored.bytes == usize::from(size));
        let stored = Scalar { big_endian, ..stored.ok_or_else(|| unexpected("its type"))? };
        let parsed = guarded(|| Ok(file.get_or_parse_header(dataset.address())?))?;
        let filters = parsed.messages.iter().filter_map(|message| match message {
            HdfMessage::FilterPipeline(pipeline) => Some(pipeline.filters.clone()),
            _ => None,
        });
        let filters = Filters::new(filters.flatten().collect(), stored.bytes)?;
        let header = self.blocks.units.base + dataset.address();
        let (shape, most) = (dataset.shape(), dataset.max_dims().unwrap_or(dataset.shape()));
        let own = Dataset { shape, most, value_bytes: size.into(), is_filtered: !filters.is_empty() };
        let mut place = Place { big_endian, is_unpacked: false, starts: [0; 2] };
        let values = match own.storage(&self.blocks, &Header::at(&self.blocks, header)?)? {
            Storage::Plain(range, seal) => {
                let bytes = range.end - range.start;
                if variable.num_elements().ok() != Some(bytes / own.value_bytes) {
                    return Err(unexpected("its shape"));
                }
                place.starts = [range.start; 2];
                Values::Plain { bytes, seal }
            }
            Storage::Chunks(chunk, chunks) => {
                let given = dataset.fill_value().and_then(|fill| fill.value.clone());
                let (fill, is_missing) = fill(variable, stored, given);
                let chunked = Chunked::new([&variable.shape(), shape, &chunk], chunks, filters, fill)?;
                if update && !is_missing && chunked.has_gaps() {
                    return Err("some of its values were never written, and do not count as missing".into());
                }
                place.is_unpacked = true;
                Values::Chunked(chunked.into())
            }
        };
        Ok(Variable { name: variable.name.clone(), update, header, place, values })
    }

    pub fn places(&self) -> Vec<Place> {
        self.variables.iter().map(|variable| variable.place).collect()
    }

    fn chunked(&self) -> impl Iterator<Item = (&Variable, &Chunked)> {
        self.variables.iter().filter_map(|variable| match &variable.values {
            Values::Chunked(chunked) => Some((variable, &**chunked)),
            Values::Plain { .. } => None,
        })
    }

    /// Gives the scratch file the prior of each chunked variable.
    pub fn unpack(&self, transfer: Transfer) -> Result<()> {
        self.chunked().try_for_each(|(variable, own)| own.unpack(transfer, &Extent::at(variable.place.starts[0])))
    }

    /// Completes a `draft` that has only the updated plain values. Returns the names of the filters that were skipped.
    pub fn pack(&self, transfer: Transfer, draft: &Path) -> Result<BTreeSet<&'static str>> {
        let failed = cannot_write(draft);
        let mut changed = Vec::new();
        for (variable, chunked) in self.chunked().filter(|(variable, _)| variable.update) {
            let copy = Extent::at(variable.place.starts[1]);
            changed.extend(chunked.differs(transfer, &copy)?.then_some((chunked, copy)));
        }
        let chunks = || changed.iter().flat_map(|(chunked, _)| &chunked.chunks);
        let mut holes: Vec<_> = chunks().map(|chunk| chunk.bytes.clone()).collect();
        let mut seals: BTreeSet<Seal> = chunks().filter_map(|chunk| chunk.entry?.seal).collect();
        for variable in self.variables.iter().filter(|variable| variable.update) {
            if let Values::Plain { bytes, seal } = variable.values {
                holes.push(variable.place.starts[1]..variable.place.starts[1] + bytes);
                seals.extend(seal);
            }
        }
        copy_around(holes, transfer.input, draft).map_err(&failed)?;

        let file = OpenOptions::new().read(true).write(true).open(draft).map_err(&failed)?;
        let movable = chunks().filter(|chunk| chunk.entry.is_some()).map(|chunk| chunk.bytes.clone());
        let mut space = Space::new(movable.collect(), self.blocks.length);
        for (chunked, copy) in &changed {
            let mut put = |chunk: &Chunk, bytes: &[u8]| {
                let Some(entry) = chunk.entry else { return Extent::WHOLE.write(&file, chunk.bytes.start, bytes) };
                let start = space.take(bytes.len() as u64);
                Extent::WHOLE.write(&file, start, bytes)?;
                entry.address.set(&file, start - self.blocks.units.base)?;
                entry.size.set(&file, bytes.len() as u64)?;
                entry.skipped.set(&file, chunked.filters.skipped())
            };
            chunked.pack(transfer, copy, |chunk, bytes| put(chunk, bytes).map_err(&failed))?;
        }
        if space.end != self.blocks.length {
            let (end, seal) = self.end;
            let moved = end.value.wrapping_add(space.end).wrapping_sub(self.declared);
            end.set(&file, moved).and_then(|()| file.set_len(space.end)).map_err(&failed)?;
            seals.extend(seal);
        }
        seals.into_iter().try_for_each(|seal| seal.renew(&file)).map_err(&failed)?;
        Ok(changed.iter().flat_map(|(chunked, _)| chunked.filters.skipped_names()).collect())
    }

    /// Gives a variable of the complete `draft` its new `actual_range`, or says why it cannot.
    pub fn set_range(&self, draft: &Path, name: &str, range: &NcAttrValue) -> Result<Found<()>> {
        let mut bytes = big_endian_bytes(range);
        let find = || {
            let variable = self.variables.iter().find(|variable| variable.name == name).ok_or("it is not found")?;
            let (mut old, big_endian) =
                Header::at(&self.blocks, variable.header)?.attribute(&self.blocks, ranges::NAME)?;
            Found::Ok((old.part(bytes.len() as u64)?, big_endian))
        };
        let (old, big_endian) = match find() {
            Ok(found) => found,
            Err(why) => return Ok(Err(why)),
        };
        if !big_endian {
            let size = bytes.len() / 2;
            bytes.chunks_mut(size).for_each(<[u8]>::reverse);
        }
        let patch = |file: File| {
            Extent::WHOLE.write(&file, old.place(), &bytes)?;
            old.seal.map_or(Ok(()), |seal| seal.renew(&file))
        };
        OpenOptions::new().read(true).write(true).open(draft).and_then(patch).map_err(cannot_write(draft)).map(Ok)
    }
}

/// The bytes of what stands where nothing was written, and whether that is missing. It is, unless the file has `given`
/// a value, or integers have no number for it.
fn fill(variable: &NcVariable, stored: Scalar, given: Option<Vec<u8>>) -> (Vec<u8>, bool) {
    let (scalar, coding) = Coding::of(variable, stored);
    let bytes = given.filter(|bytes| bytes.len() == scalar.bytes).unwrap_or_else(|| {
        let mut bytes = vec![0; scalar.bytes];
        let missing = if scalar.kind == Kind::Float { Some(&f64::NAN) } else { coding.fills.first() };
        scalar.set(&mut bytes, 0, missing.copied().unwrap_or(0.0));
        bytes
    });
    let is_missing = !coding.value(scalar.get(&bytes, 0)).is_finite();
    (bytes, is_missing)
}
