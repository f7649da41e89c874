//! Moves a chunked variable between its file and a plain copy, a brick at a time.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::path::Path;

use rayon::prelude::*;

use super::blocks::{Found, unexpected};
use super::filters::Filters;
use super::index::Chunk;
use super::region::{Bricks, Region};
use crate::error::Result;
use crate::files::extent::{Extent, unreadable};
use crate::files::{cannot_write, in_file};
use crate::progress::Progress;

/// A brick's size, unless a chunk is larger. The plain copy is then read and written in long runs.
const BRICK_BYTES: u64 = 4 << 20;

/// The files between which values move. Each brick opens them anew, since not every system lets threads share one.
#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    pub input: &'a Path,
    /// It has the plain copies.
    pub scratch: &'a Path,
    /// How many bricks may be held at a time.
    pub lanes: usize,
    pub progress: &'a Progress,
}

pub struct Chunked {
    /// NetCDF's, which may be longer than HDF5's along an unlimited dimension.
    whole: Region,
    stored_shape: Vec<u64>,
    chunk_shape: Vec<u64>,
    bricks: Bricks,
    /// Brick by brick.
    pub chunks: Vec<Chunk>,
    pub filters: Filters,
    /// The value that stands where no chunk does.
    fill: Vec<u8>,
}

impl Chunked {
    /// The shapes are NetCDF's, HDF5's and a chunk's.
    pub fn new(shapes: [&[u64]; 3], mut chunks: Vec<Chunk>, filters: Filters, fill: Vec<u8>) -> Found<Self> {
        let [shape, stored, chunk] = shapes;
        if shape.len() != stored.len() || shape.iter().zip(stored).any(|(length, stored)| length < stored) {
            return Err(unexpected("its shape"));
        }
        let bricks = Bricks::new(shape, chunk, BRICK_BYTES / fill.len() as u64);
        chunks.sort_by(|a, b| (bricks.holding(&a.first), &a.first).cmp(&(bricks.holding(&b.first), &b.first)));
        if chunks.windows(2).any(|pair| pair[0].first == pair[1].first) {
            return Err(unexpected("the index of its chunks"));
        }
        let whole = Region::whole(shape);
        Ok(Self { whole, stored_shape: stored.into(), chunk_shape: chunk.into(), bricks, chunks, filters, fill })
    }

    /// Of the plain copy.
    pub fn bytes(&self) -> u64 {
        self.whole.values() * self.value_bytes()
    }

    fn value_bytes(&self) -> u64 {
        self.fill.len() as u64
    }

    /// Whether some values have no place in the file.
    pub fn has_gaps(&self) -> bool {
        self.chunks.iter().map(|chunk| self.regions(chunk)[1].values()).sum::<u64>() < self.whole.values()
    }

    /// All of a chunk, and the part that holds values.
    fn regions(&self, chunk: &Chunk) -> [Region; 2] {
        let all = Region { first: chunk.first.clone(), shape: self.chunk_shape.clone() };
        [all.clone(), all.within(&self.stored_shape)]
    }

    fn chunks_in(&self, brick: u64) -> &[Chunk] {
        let before = |brick| self.chunks.partition_point(|chunk| self.bricks.holding(&chunk.first) < brick);
        &self.chunks[before(brick)..before(brick + 1)]
    }

    /// Shows `each` the runs of a chunk's values, in the chunk and in its brick.
    fn pair(&self, chunk: &Chunk, brick: &Region, mut each: impl FnMut(Range<usize>, Range<usize>)) {
        let [all, used] = self.regions(chunk);
        used.runs([&all, brick], self.value_bytes()).for_each(|[own, in_brick]| each(own, in_brick));
    }

    fn chunk_bytes(&self) -> usize {
        self.chunk_shape.iter().product::<u64>() as usize * self.fill.len()
    }

    /// What reads one chunk after another from the input.
    fn decoder(&self, input: &Path) -> Result<impl Fn(&Chunk) -> Result<Vec<u8>>> {
        let file = in_file(input, File::open(input).map_err(unreadable))?;
        Ok(move |chunk: &Chunk| {
            let mut stored = vec![0; (chunk.bytes.end - chunk.bytes.start) as usize];
            let read = Extent::WHOLE.read(&file, chunk.bytes.start, &mut stored).map_err(unreadable);
            let skipped = chunk.entry.map_or(0, |entry| entry.skipped.value);
            in_file(input, read.and_then(|()| self.filters.undo(stored, skipped, self.chunk_bytes())))
        })
    }

    /// Does some work on every brick, and gives `take` the outcomes in order, for as long as it returns true.
    fn each_brick<T: Send>(
        &self,
        transfer: Transfer,
        work: impl Fn(&Region, &[Chunk]) -> Result<T> + Sync,
        mut take: impl FnMut(T) -> Result<bool>,
    ) -> Result<bool> {
        let count = self.bricks.count();
        for first in (0..count).step_by(transfer.lanes) {
            transfer.progress.check()?;
            let bricks = (first..count.min(first + transfer.lanes as u64)).into_par_iter();
            for outcome in bricks.map(|n| work(&self.bricks.region(n), self.chunks_in(n))).collect::<Vec<_>>() {
                if !take(outcome?)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Writes the plain `copy`.
    pub fn unpack(&self, transfer: Transfer, copy: &Extent) -> Result<()> {
        let unpack = |brick: &Region, chunks: &[Chunk]| {
            let decode = self.decoder(transfer.input)?;
            let mut values = self.fill.repeat(brick.values() as usize);
            for chunk in chunks {
                let bytes = decode(chunk)?;
                self.pair(chunk, brick, |own, in_brick| values[in_brick].copy_from_slice(&bytes[own]));
            }
            let failed = cannot_write(transfer.scratch);
            let file = OpenOptions::new().write(true).open(transfer.scratch).map_err(&failed)?;
            let mut runs = brick.runs([brick, &self.whole], self.value_bytes());
            runs.try_for_each(|[own, all]| copy.write(&file, all.start as u64, &values[own])).map_err(&failed)
        };
        self.each_brick(transfer, unpack, |()| Ok(true)).map(drop)
    }

    fn read(&self, scratch: &Path, copy: &Extent, brick: &Region) -> Result<Vec<u8>> {
        let mut values = vec![0; brick.values() as usize * self.fill.len()];
        let mut runs = brick.runs([brick, &self.whole], self.value_bytes());
        let read = |file| runs.try_for_each(|[own, all]| copy.read(&file, all.start as u64, &mut values[own]));
        in_file(scratch, File::open(scratch).and_then(read).map_err(unreadable))?;
        Ok(values)
    }

    /// Whether the plain `copy` differs from the input.
    pub fn differs(&self, transfer: Transfer, copy: &Extent) -> Result<bool> {
        let is_same = |brick: &Region, chunks: &[Chunk]| {
            let (decode, values) = (self.decoder(transfer.input)?, self.read(transfer.scratch, copy, brick)?);
            let mut is_same = true;
            for chunk in chunks {
                let bytes = if is_same { decode(chunk)? } else { break };
                self.pair(chunk, brick, |own, in_brick| is_same &= values[in_brick] == bytes[own]);
            }
            Ok(is_same)
        };
        Ok(!self.each_brick(transfer, is_same, Ok)?)
    }

    /// Hands `put` what is to be stored of each chunk, in the order of the chunks.
    pub fn pack(
        &self,
        transfer: Transfer,
        copy: &Extent,
        mut put: impl FnMut(&Chunk, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let pack = |brick: &Region, chunks: &[Chunk]| {
            let (decode, values) = (self.decoder(transfer.input)?, self.read(transfer.scratch, copy, brick)?);
            let mut encode = self.filters.encoder();
            let pack = |chunk: &Chunk| {
                // What lies past the edge is kept: it becomes values when an unlimited dimension grows.
                let [all, used] = self.regions(chunk);
                let mut bytes = if all.shape == used.shape { vec![0; self.chunk_bytes()] } else { decode(chunk)? };
                self.pair(chunk, brick, |own, in_brick| bytes[own].copy_from_slice(&values[in_brick]));
                encode(bytes).map_err(cannot_write(transfer.scratch))
            };
            chunks.iter().map(pack).collect::<Result<Vec<_>>>()
        };
        let mut chunks = self.chunks.iter();
        let mut put =
            |brick: Vec<Vec<u8>>| brick.iter().zip(&mut chunks).try_for_each(|(bytes, chunk)| put(chunk, bytes));
        self.each_brick(transfer, pack, |brick| put(brick).map(|()| true)).map(drop)
    }
}
