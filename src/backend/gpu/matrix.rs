//! A matrix on the device: shards of consecutive rows, in either precision.
//!
//! Kernels see only f32. Half-precision rows are widened into a scratch buffer a chunk at a time.

use std::ops::Range;

use half::f16;
use wgpu::Buffer;

use super::queue::{Queue, STORAGE, Slot, floats, widen};
use super::shader::{args, shader};
use super::tuning::SMALL_WINDOW;
use crate::backend::{Precision, Stored};
use crate::error::Result;

/// A chunk has at most this share of a window in rows, which bounds the arrays of a number a row that go with it.
const WORDS_OF_ROW: usize = 32;

args!(PackArgs { at: u32, packed_at: u32, rows: u32, columns: u32 });

pub struct DeviceMatrix {
    pub rows: usize,
    pub columns: usize,
    packed: bool,
    /// The words of f32 that a kernel takes at a time.
    pub window: usize,
    /// Powers of two, so that a chunk of one matrix lies within a shard of any other.
    shard_rows: usize,
    chunk_rows: usize,
    shards: Vec<Buffer>,
}

/// Some rows of a matrix as f32, from word `at` of a buffer.
pub struct View {
    pub buffer: Buffer,
    pub at: u32,
}

/// `range`, cut at the multiples of `step`.
pub fn cut(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    let piece = move |start: usize| (start < range.end).then(|| start..range.end.min((start / step + 1) * step));
    std::iter::successors(piece(range.start), move |last| piece(last.end))
}

/// `rows`, in chunks that can be viewed in each of the matrices.
pub fn chunks(rows: Range<usize>, matrices: &[&DeviceMatrix]) -> impl Iterator<Item = Range<usize>> + use<> {
    cut(rows, matrices.iter().map(|x| x.chunk_rows).min().unwrap_or(1))
}

fn power_of_two_within(n: usize) -> usize {
    1 << n.max(1).ilog2()
}

impl DeviceMatrix {
    pub fn new(q: &mut Queue, rows: usize, columns: usize, precision: Precision) -> Result<Self> {
        let packed = precision == Precision::F16;
        let tuning = q.tuning;
        // Widened rows must not take back the memory that half precision saves.
        let least = tuning.window.min(SMALL_WINDOW) / 64;
        let window = if packed { (rows * columns / 32).clamp(least, tuning.window) } else { tuning.window };
        let mut x = Self { rows, columns, packed, window, shard_rows: 0, chunk_rows: 0, shards: Vec::new() };
        let fitting = tuning.shard / x.stride().max(1);
        x.shard_rows = if rows <= fitting { rows.next_power_of_two() } else { power_of_two_within(fitting) };
        let most_rows = tuning.window.max(SMALL_WINDOW) / WORDS_OF_ROW;
        x.chunk_rows = power_of_two_within((window / columns.max(1)).min(most_rows)).min(x.shard_rows);
        for shard in cut(0..rows, x.shard_rows) {
            x.shards.push(q.allocate(shard.len() * x.stride(), (rows - shard.end) * x.stride(), STORAGE)?);
        }
        Ok(x)
    }

    pub fn is_packed(&self) -> bool {
        self.packed
    }

    /// The words of a stored row.
    fn stride(&self) -> usize {
        if self.packed { 1 + self.columns.div_ceil(2) } else { self.columns }
    }

    /// The shard that stores these rows, and their words in it.
    fn locate(&self, rows: &Range<usize>) -> (&Buffer, Range<usize>) {
        let start = rows.start % self.shard_rows * self.stride();
        (&self.shards[rows.start / self.shard_rows], start..start + rows.len() * self.stride())
    }

    /// The buffer that holds the whole matrix as f32, if one does.
    pub fn whole(&self) -> Option<&Buffer> {
        self.shards.first().filter(|_| !self.packed && self.shards.len() == 1)
    }

    fn pack_args(&self, rows: usize, at: usize, packed_at: usize) -> PackArgs {
        PackArgs { at: at as u32, packed_at: packed_at as u32, rows: rows as u32, columns: self.columns as u32 }
    }

    /// Copies rows out, to word `at` of a buffer.
    pub fn gather(&self, q: &mut Queue, rows: Range<usize>, to: &Buffer, at: usize) -> Result<()> {
        for piece in cut(rows.clone(), self.shard_rows) {
            let (shard, words) = self.locate(&piece);
            let at = at + (piece.start - rows.start) * self.columns;
            if self.packed {
                let args = self.pack_args(piece.len(), at, words.start);
                let pairs = self.columns.div_ceil(2);
                q.dispatch(&shader!("unpack"), &args, &[to, shard], piece.len() * pairs)?;
            } else {
                q.copy(shard, words, to, at)?;
            }
        }
        Ok(())
    }

    /// Copies rows in, from word `at` of a buffer.
    pub fn scatter(&self, q: &mut Queue, rows: Range<usize>, from: &Buffer, at: usize) -> Result<()> {
        for piece in cut(rows.clone(), self.shard_rows) {
            let (shard, words) = self.locate(&piece);
            let at = at + (piece.start - rows.start) * self.columns;
            if self.packed {
                let shader = shader!("pack").team(q.tuning.team(self.columns, 2));
                q.dispatch(&shader, &self.pack_args(piece.len(), at, words.start), &[from, shard], piece.len())?;
            } else {
                q.copy(from, at..at + words.len(), shard, words.start)?;
            }
        }
        Ok(())
    }

    /// A place for a chunk that is about to be overwritten. `keep` makes the change last.
    pub fn blank(&self, q: &mut Queue, rows: &Range<usize>, slot: Slot) -> Result<View> {
        if self.packed {
            return Ok(View { buffer: q.reserve(slot, rows.len() * self.columns)?, at: 0 });
        }
        let (shard, words) = self.locate(rows);
        Ok(View { buffer: shard.clone(), at: words.start as u32 })
    }

    /// A chunk, to read or change.
    pub fn view(&self, q: &mut Queue, rows: &Range<usize>, slot: Slot) -> Result<View> {
        let view = self.blank(q, rows, slot)?;
        if self.packed {
            self.gather(q, rows.clone(), &view.buffer, 0)?;
        }
        Ok(view)
    }

    pub fn keep(&self, q: &mut Queue, rows: &Range<usize>, view: &View) -> Result<()> {
        if self.packed { self.scatter(q, rows.clone(), &view.buffer, 0) } else { Ok(()) }
    }

    pub fn write(&self, q: &mut Queue, first_row: usize, values: &[f64]) -> Result<()> {
        for rows in chunks(first_row..first_row + values.len() / self.columns, &[self]) {
            let view = self.blank(q, &rows, Slot::A)?;
            let words = floats(&values[(rows.start - first_row) * self.columns..][..rows.len() * self.columns]);
            q.upload(&words, &view.buffer, view.at as usize)?;
            self.keep(q, &rows, &view)?;
        }
        Ok(())
    }

    pub fn read(&self, q: &mut Queue, rows: Range<usize>) -> Result<Vec<f64>> {
        let mut values = Vec::with_capacity(rows.len() * self.columns);
        for rows in chunks(rows, &[self]) {
            let View { buffer, at } = self.view(q, &rows, Slot::A)?;
            let words = at as usize..at as usize + rows.len() * self.columns;
            q.download(&buffer, words, |words| values.extend(widen(words)))?;
        }
        Ok(values)
    }

    /// From a matrix of the same shape and precision.
    pub fn copy(&self, q: &mut Queue, from: &Self) -> Result<()> {
        for rows in cut(0..self.rows, self.shard_rows) {
            let (shard, words) = from.locate(&rows);
            q.copy(shard, words, self.locate(&rows).0, 0)?;
        }
        Ok(())
    }

    /// From another matrix of as many columns, to the rows from `first_row` on.
    pub fn copy_rows(&self, q: &mut Queue, from: &Self, rows: Range<usize>, first_row: usize) -> Result<()> {
        for chunk in chunks(rows.clone(), &[from]) {
            let view = from.view(q, &chunk, Slot::A)?;
            let start = first_row + chunk.start - rows.start;
            self.scatter(q, start..start + chunk.len(), &view.buffer, view.at as usize)?;
        }
        Ok(())
    }

    pub fn export(&self, q: &mut Queue, rows: Range<usize>) -> Result<Stored> {
        let mut values = Vec::new();
        let mut headers = Vec::new();
        let mut offsets = Vec::<f16>::new();
        if self.packed {
            offsets.reserve_exact(rows.len() * self.columns);
        } else {
            values.reserve_exact(rows.len() * self.columns);
        }
        for rows in chunks(rows, &[self]) {
            let (shard, words) = self.locate(&rows);
            q.download(shard, words, |words| {
                if !self.packed {
                    return values.extend_from_slice(bytemuck::cast_slice(words));
                }
                for row in words.chunks(self.stride()) {
                    headers.push(row[0]);
                    offsets.extend_from_slice(&bytemuck::cast_slice(&row[1..])[..self.columns]);
                }
            })?;
        }
        Ok(if self.packed { Stored::F16 { headers, offsets } } else { Stored::F32(values) })
    }

    pub fn import(&self, q: &mut Queue, first_row: usize, stored: &Stored) -> Result<()> {
        for to in chunks(first_row..first_row + stored.len() / self.columns, &[self]) {
            let (shard, words) = self.locate(&to);
            let rows = to.start - first_row..to.end - first_row;
            let cells = rows.start * self.columns..rows.end * self.columns;
            match stored {
                Stored::F32(values) if !self.packed => {
                    q.upload(bytemuck::cast_slice(&values[cells]), shard, words.start)?
                }
                Stored::F16 { headers, offsets } if self.packed => {
                    let mut packed = vec![0; words.len()];
                    let given = headers[rows].iter().zip(offsets[cells].chunks(self.columns));
                    for (row, (&header, offsets)) in packed.chunks_mut(self.stride()).zip(given) {
                        row[0] = header;
                        bytemuck::cast_slice_mut(&mut row[1..])[..self.columns].copy_from_slice(offsets);
                    }
                    q.upload(&packed, shard, words.start)?;
                }
                _ => self.write(q, to.start, &stored.rows(rows, self.columns))?,
            }
        }
        Ok(())
    }
}
