//! The blocks of an HDF5 file's metadata, read so that each field's place in the file is known.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::ops::Range;

use hdf5_reader::checksum::jenkins_lookup3;
use hdf5_reader::superblock::Superblock;

use crate::files::extent::Extent;

/// What is sought in a file, or why the file cannot be patched.
pub type Found<T> = Result<T, String>;

pub const CHECKSUM_BYTES: u64 = 4;
/// Links in a damaged file may lead in circles, so its blocks may add up to only so many times its length.
const MOST_PASSES: u64 = 4;

pub fn unexpected(what: &str) -> String {
    format!("{what} is not as HDF5 lays it out")
}

/// Some bytes of the file that have a checksum at `at`: just after them, or within them, where it counts as 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seal {
    pub start: u64,
    pub end: u64,
    pub at: u64,
}

impl Seal {
    pub fn renew(self, file: &File) -> io::Result<()> {
        let mut bytes = vec![0; (self.end - self.start) as usize];
        Extent::WHOLE.read(file, self.start, &mut bytes)?;
        Extent::WHOLE.write(file, self.at, &self.checksum(bytes))
    }

    fn checksum(self, mut bytes: Vec<u8>) -> [u8; 4] {
        bytes.iter_mut().skip((self.at - self.start) as usize).take(4).for_each(|byte| *byte = 0);
        jenkins_lookup3(&bytes).to_le_bytes()
    }
}

/// A little-endian number of the file.
#[derive(Clone, Copy)]
pub struct Field {
    pub at: u64,
    pub bytes: u64,
    pub value: u64,
}

impl Field {
    pub fn set(self, file: &File, value: u64) -> io::Result<()> {
        let bytes = value.to_le_bytes();
        let (own, rest) = bytes.split_at(self.bytes as usize);
        if rest.iter().any(|&byte| byte != 0) {
            return Err(io::Error::other(format!("{value} is too large for the {} bytes that it has", own.len())));
        }
        Extent::WHOLE.write(file, self.at, own)
    }
}

/// How a file counts.
#[derive(Clone, Copy)]
pub struct Units {
    /// The place of address 0.
    pub base: u64,
    pub address_bytes: u64,
    pub length_bytes: u64,
}

impl Units {
    /// The place in the file of an address, if that is defined.
    pub fn place(self, address: u64) -> Option<u64> {
        (address != u64::MAX >> (64 - 8 * self.address_bytes)).then(|| address.saturating_add(self.base))
    }
}

pub struct Blocks {
    file: File,
    pub length: u64,
    pub units: Units,
    allowance: Cell<u64>,
}

impl Blocks {
    pub fn new(file: File, superblock: &Superblock) -> Found<Self> {
        let length = file.metadata().map_err(|cause| cause.to_string())?.len();
        let [address_bytes, length_bytes] = [superblock.offset_size, superblock.length_size].map(u64::from);
        if ![address_bytes, length_bytes].iter().all(|bytes| (2..=8).contains(bytes)) {
            return Err(unexpected("the superblock"));
        }
        let units = Units { base: superblock.base_address, address_bytes, length_bytes };
        Ok(Self { file, length, units, allowance: Cell::new(length.saturating_mul(MOST_PASSES)) })
    }

    /// Refuses bytes that the file does not have.
    pub fn within(&self, start: u64, count: u64) -> Found<Range<u64>> {
        let end = start.checked_add(count).filter(|&end| end <= self.length);
        end.map(|end| start..end).ok_or_else(|| "an address in it is past its end".into())
    }

    /// One without a checksum. It is positioned after its `signature`.
    pub fn plain(&self, start: u64, count: u64, signature: &[u8]) -> Found<Block> {
        self.within(start, count)?;
        self.allowance.set(self.allowance.get().checked_sub(count).ok_or("its links lead in circles")?);
        let mut bytes = vec![0; count as usize];
        Extent::WHOLE.read(&self.file, start, &mut bytes).map_err(|cause| cause.to_string())?;
        if !bytes.starts_with(signature) {
            return Err(unexpected(&format!("the block at byte {start}")));
        }
        Ok(Block { start, bytes, done: signature.len(), units: self.units, seal: None })
    }

    /// One that its checksum follows.
    pub fn sealed(&self, start: u64, count: u64, signature: &[u8]) -> Found<Block> {
        self.sealed_at(start, count, signature, count)
    }

    /// One whose checksum is so many bytes from its start. If that is right, so is the block's extent.
    pub fn sealed_at(&self, start: u64, count: u64, signature: &[u8], offset: u64) -> Found<Block> {
        let block = self.plain(start, count, signature)?;
        let seal = Seal { start, end: start + count, at: start + offset };
        if self.plain(seal.at, CHECKSUM_BYTES, b"")?.bytes != seal.checksum(block.bytes.clone()) {
            return Err(unexpected(&format!("the checksum at byte {}", seal.at)));
        }
        Ok(Block { seal: Some(seal), ..block })
    }
}

/// Some bytes of the file, which are taken field by field.
#[derive(Clone)]
pub struct Block {
    start: u64,
    bytes: Vec<u8>,
    done: usize,
    pub units: Units,
    /// What must be renewed if one of them changes.
    pub seal: Option<Seal>,
}

impl Block {
    /// Of the next field, in the file.
    pub fn place(&self) -> u64 {
        self.start + self.done as u64
    }

    pub fn left(&self) -> u64 {
        (self.bytes.len() - self.done) as u64
    }

    pub fn take(&mut self, count: u64) -> Found<&[u8]> {
        if count > self.left() {
            return Err(unexpected(&format!("the block at byte {}", self.start)));
        }
        self.done += count as usize;
        Ok(&self.bytes[self.done - count as usize..self.done])
    }

    /// The next bytes, as a block of their own.
    pub fn part(&mut self, count: u64) -> Found<Self> {
        Ok(Self { start: self.place(), units: self.units, seal: self.seal, bytes: self.take(count)?.into(), done: 0 })
    }

    pub fn field(&mut self, bytes: u64) -> Found<Field> {
        let at = self.place();
        if bytes > 8 {
            return Err(unexpected(&format!("the number at byte {at}")));
        }
        Ok(Field { at, bytes, value: self.take(bytes)?.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)) })
    }

    pub fn number(&mut self, bytes: u64) -> Found<u64> {
        Ok(self.field(bytes)?.value)
    }

    pub fn length(&mut self) -> Found<u64> {
        self.number(self.units.length_bytes)
    }

    /// The place that an address stands for, if it is defined.
    pub fn address(&mut self) -> Found<Option<u64>> {
        let units = self.units;
        Ok(units.place(self.number(units.address_bytes)?))
    }
}

/// The bytes in which HDF5 stores a count of up to `most`.
pub fn bytes_for(most: u64) -> u64 {
    u64::from(most.max(1).ilog2()) / 8 + 1
}
