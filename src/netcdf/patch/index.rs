//! Where a dataset's values are in its file, by its header's layout message.

use std::ops::Range;

use super::blocks::{Block, Blocks, Field, Found, Seal, unexpected};
use super::header::{EXTERNAL_FILES, Header, LAYOUT};
use super::trees::{btree_1, btree_2, extensible_array, fixed_array};

/// The format's limit.
const LARGEST_CHUNK: u64 = u32::MAX as u64;

pub enum Storage {
    /// The values follow each other as they are. In a header, they are under its seal.
    Plain(Range<u64>, Option<Seal>),
    /// The chunks' shape, and those that exist.
    Chunks(Vec<u64>, Vec<Chunk>),
}

pub struct Chunk {
    /// The indices of its first value.
    pub first: Vec<u64>,
    pub bytes: Range<u64>,
    /// A filtered chunk may change its size, and so its place.
    pub entry: Option<Entry>,
}

/// What an index says of a filtered chunk.
#[derive(Clone, Copy)]
pub struct Entry {
    pub address: Field,
    pub size: Field,
    /// A bit for each filter that was skipped.
    pub skipped: Field,
    pub seal: Option<Seal>,
}

/// What is needed of a dataset to find its chunks.
pub struct Dataset<'a> {
    pub shape: &'a [u64],
    /// `u64::MAX` along an unlimited dimension.
    pub most: &'a [u64],
    pub value_bytes: u64,
    pub is_filtered: bool,
}

impl Dataset<'_> {
    pub fn storage(&self, blocks: &Blocks, header: &Header) -> Found<Storage> {
        let mut layout = header.messages(LAYOUT).next().ok_or_else(|| unexpected("its header"))?;
        let (version, class) = (layout.number(1)?, layout.number(1)?);
        let bytes = self.shape.iter().fold(self.value_bytes, |bytes, &length| bytes.saturating_mul(length));
        match (version, class) {
            _ if header.messages(EXTERNAL_FILES).next().is_some() => Err("its values are in other files".into()),
            (3..=5, 0) if layout.number(2)? == bytes => {
                Ok(Storage::Plain(blocks.within(layout.place(), bytes)?, layout.seal))
            }
            (3..=5, 1) => Ok(match layout.address()? {
                Some(start) => Storage::Plain(blocks.within(start, bytes)?, None),
                None => Storage::Chunks(vec![1; self.shape.len()], Vec::new()),
            }),
            (3, 2) => self.old_chunks(blocks, layout),
            (4 | 5, 2) => self.new_chunks(blocks, layout),
            _ => Err(format!("its layout has version {version} and class {class}")),
        }
    }

    /// `count` lengths of so many `bytes` come next, of which the last is a value's size.
    fn index<'a>(&'a self, blocks: &'a Blocks, layout: &mut Block, count: u64, bytes: u64) -> Found<Index<'a>> {
        let mut chunk = (0..count).map(|_| layout.number(bytes)).collect::<Found<Vec<_>>>()?;
        let chunk_bytes = chunk.iter().fold(1, |product: u64, &length| product.saturating_mul(length));
        let fits = chunk.pop() == Some(self.value_bytes) && chunk.len() == self.shape.len();
        if !fits || !(1..=LARGEST_CHUNK).contains(&chunk_bytes) || self.most.len() != chunk.len() {
            return Err(unexpected("the shape of its chunks"));
        }
        Ok(Index { dataset: self, blocks, chunk, chunk_bytes, found: Vec::new() })
    }

    fn old_chunks(&self, blocks: &Blocks, mut layout: Block) -> Found<Storage> {
        let (count, root) = (layout.number(1)?, layout.address()?);
        let mut index = self.index(blocks, &mut layout, count, 4)?;
        let mut visit = |mut record: Block, _| {
            let (size, skipped) = (record.field(4)?, record.field(4)?);
            let mut first = (0..count).map(|_| record.number(8)).collect::<Found<Vec<_>>>()?;
            first.pop();
            let address = record.field(record.units.address_bytes)?;
            index.add(first, address.value, self.is_filtered.then_some(Entry { address, size, skipped, seal: None }))
        };
        root.map_or(Ok(()), |root| btree_1(blocks, root, 8 + 8 * count, None, &mut visit))?;
        Ok(Storage::Chunks(index.chunk, index.found))
    }

    fn new_chunks(&self, blocks: &Blocks, mut layout: Block) -> Found<Storage> {
        let (flags, count, bytes) = (layout.number(1)?, layout.number(1)?, layout.number(1)?);
        let mut index = self.index(blocks, &mut layout, count, bytes)?;
        if self.is_filtered && flags & 1 == 1 {
            return Err("the chunks at its edges skip its filters".into());
        }
        let kind = layout.number(1)?;
        if kind == 1 {
            let sizes = match self.is_filtered {
                true => Some((layout.field(layout.units.length_bytes)?, layout.field(4)?)),
                false => None,
            };
            let address = layout.field(layout.units.address_bytes)?;
            let entry = sizes.map(|(size, skipped)| Entry { address, size, skipped, seal: layout.seal });
            index.add(vec![0; self.shape.len()], address.value, entry)?;
            return Ok(Storage::Chunks(index.chunk, index.found));
        }
        // The index's own header repeats the parameters that come before its address.
        layout.take([(3, 1), (4, 5), (5, 6)].iter().find(|own| own.0 == kind).map_or(0, |own| own.1))?;
        match (kind, layout.address()?) {
            (2..=5, None) => {}
            (2, Some(start)) if !self.is_filtered => index.add_all(start)?,
            (3, Some(header)) => fixed_array(blocks, header, &mut |record, n| index.add_record(record, Some(n)))?,
            (4, Some(header)) => extensible_array(blocks, header, &mut |record, n| index.add_record(record, Some(n)))?,
            (5, Some(header)) => btree_2(blocks, header, &mut |record, _| index.add_record(record, None))?,
            _ => return Err(unexpected("the index of its chunks")),
        }
        Ok(Storage::Chunks(index.chunk, index.found))
    }
}

/// A dataset's chunks, as they are found.
struct Index<'a> {
    dataset: &'a Dataset<'a>,
    blocks: &'a Blocks,
    chunk: Vec<u64>,
    chunk_bytes: u64,
    found: Vec<Chunk>,
}

impl Index<'_> {
    fn add(&mut self, first: Vec<u64>, address: u64, entry: Option<Entry>) -> Found<()> {
        let Some(start) = self.blocks.units.place(address) else { return Ok(()) };
        if first.iter().zip(&self.chunk).any(|(first, length)| first % length != 0) {
            return Err(unexpected("the place of a chunk"));
        }
        let bytes = self.blocks.within(start, entry.map_or(self.chunk_bytes, |entry| entry.size.value))?;
        if first.iter().zip(self.dataset.shape).all(|(first, length)| first < length) {
            self.found.push(Chunk { first, bytes, entry });
        }
        Ok(())
    }

    /// Along each dimension, of the dataset at its largest.
    fn most_chunks(&self, axis: usize) -> u64 {
        self.dataset.most[axis].div_ceil(self.chunk[axis]).max(1)
    }

    /// An array numbers the chunks with the last dimension fastest, but an unlimited one slowest.
    fn first_of(&self, mut n: u64) -> Vec<u64> {
        let mut axes: Vec<usize> = (0..self.chunk.len()).rev().collect();
        axes.sort_by_key(|&axis| self.dataset.most[axis] == u64::MAX);
        let mut first = vec![0; axes.len()];
        for axis in axes {
            first[axis] = n % self.most_chunks(axis) * self.chunk[axis];
            n /= self.most_chunks(axis);
        }
        first
    }

    /// Without an index, all the chunks follow each other.
    fn add_all(&mut self, start: u64) -> Found<()> {
        let count = (0..self.chunk.len()).fold(1, |count: u64, axis| count.saturating_mul(self.most_chunks(axis)));
        self.blocks.within(start, count.saturating_mul(self.chunk_bytes))?;
        let address = start - self.blocks.units.base;
        (0..count).try_for_each(|n| self.add(self.first_of(n), address + n * self.chunk_bytes, None))
    }

    /// One of an array, which has a number, or of a B-tree, which ends with its place among the chunks.
    fn add_record(&mut self, mut record: Block, number: Option<u64>) -> Found<()> {
        let address = record.field(record.units.address_bytes)?;
        let mut entry = None;
        if self.dataset.is_filtered {
            let rest = 4 + if number.is_some() { 0 } else { 8 * self.chunk.len() as u64 };
            let size = record.field(record.left().saturating_sub(rest))?;
            entry = Some(Entry { address, size, skipped: record.field(4)?, seal: record.seal });
        }
        let first = match number {
            Some(n) => self.first_of(n),
            None => self.chunk.iter().map(|&n| Ok(record.number(8)?.saturating_mul(n))).collect::<Found<_>>()?,
        };
        if record.left() > 0 {
            return Err(unexpected("the index of its chunks"));
        }
        self.add(first, address.value, entry)
    }
}
