//! A buffer's storage: rows of contiguous columns without padding, in single or half precision.
//!
//! Kernels see f32 either way. Half-precision rows pass through a scratch vector.

use std::ops::Range;

use bytemuck::allocation::try_zeroed_vec;
use fearless_simd::Level;
use fearless_simd::prelude::*;
use half::f16;
use half::slice::HalfFloatSliceExt;

use super::simd::{Aligned, load_part, narrow, simd, splat, store_part, vectors};
use super::workers::Workers;
use crate::backend::stored::{row_header, split_header};
use crate::backend::{Precision, Stored};

/// The values in a block of rows, which is the usual piece of work.
const BLOCK_VALUES: usize = 1 << 14;

#[derive(Default)]
pub struct CpuMatrix {
    pub columns: usize,
    /// Either this is empty, or the next two are.
    values: Aligned,
    headers: Vec<u32>,
    offsets: Vec<f16>,
}

/// Some consecutive rows of a matrix, to change.
#[derive(Default)]
pub struct Rows<'a> {
    pub range: Range<usize>,
    pub columns: usize,
    values: &'a mut [f32],
    headers: &'a mut [u32],
    offsets: &'a mut [f16],
}

impl CpuMatrix {
    pub fn bytes(rows: usize, columns: usize, precision: Precision) -> f64 {
        rows as f64 * if precision == Precision::F16 { 2.0 * columns as f64 + 4.0 } else { 4.0 * columns as f64 }
    }

    /// `None` if the allocator refuses.
    pub fn zeros(rows: usize, columns: usize, precision: Precision) -> Option<Self> {
        let length = rows.checked_mul(columns)?;
        let empty = Self { columns, ..Self::default() };
        Some(match precision {
            Precision::F32 => Self { values: Aligned::try_new(length)?, ..empty },
            Precision::F16 => {
                Self { headers: try_zeroed_vec(rows).ok()?, offsets: try_zeroed_vec(length).ok()?, ..empty }
            }
        })
    }

    /// The rows in a block.
    pub fn block_height(&self) -> usize {
        (BLOCK_VALUES / self.columns.max(1)).max(1)
    }

    /// The address of the first row, and the bytes of each.
    pub fn layout(&self) -> [usize; 2] {
        match self.headers.is_empty() {
            true => [self.values.as_ptr().addr(), self.columns * size_of::<f32>()],
            false => [self.offsets.as_ptr().addr(), self.columns * size_of::<f16>()],
        }
    }

    #[inline]
    pub fn view<'a>(&'a self, rows: Range<usize>, scratch: &'a mut Vec<f32>) -> &'a [f32] {
        let cells = rows.start * self.columns..rows.end * self.columns;
        if self.headers.is_empty() {
            &self.values[cells]
        } else {
            unpack(&self.headers[rows], &self.offsets[cells], self.columns, scratch)
        }
    }

    pub fn rows_mut(&mut self, range: Range<usize>) -> Rows<'_> {
        let Self { columns, values, headers, offsets } = self;
        let mut all = Rows { range: 0..range.end, columns: *columns, values, headers, offsets };
        all.take(range.start);
        all.take(range.len())
    }

    pub fn read(&self, rows: Range<usize>) -> Vec<f64> {
        self.view(rows, &mut Vec::new()).iter().map(|&x| f64::from(x)).collect()
    }

    /// Overwrites rows, a block at a time, with what `values` gives for each block.
    pub fn write<T: AsRef<[f64]>>(&mut self, rows: Range<usize>, values: impl Fn(Range<usize>) -> T) {
        let height = self.block_height();
        let mut scratch = Vec::new();
        for mut block in self.rows_mut(rows).blocks(height) {
            narrow(values(block.range.clone()).as_ref(), block.open(&mut scratch));
            block.close(&mut scratch);
        }
    }

    /// From a matrix of the same shape and precision.
    pub fn copy(&mut self, workers: &Workers, from: &Self, rows: usize) {
        let columns = self.columns;
        let height = self.block_height();
        let copy = |_: &mut (), Rows { range, values, headers, offsets, .. }: Rows| {
            let cells = range.start * columns..range.end * columns;
            if headers.is_empty() {
                values.copy_from_slice(&from.values[cells]);
            } else {
                headers.copy_from_slice(&from.headers[range]);
                offsets.copy_from_slice(&from.offsets[cells]);
            }
        };
        workers.each(rows * columns / 4, self.rows_mut(0..rows).blocks(height), || (), copy);
    }

    /// From another matrix of as many columns, to the rows from `first_row` on.
    pub fn copy_rows(&mut self, from: &Self, rows: Range<usize>, first_row: usize) {
        let height = self.block_height();
        let mut source = Vec::new();
        let mut scratch = Vec::new();
        for mut block in self.rows_mut(first_row..first_row + rows.len()).blocks(height) {
            let start = block.range.start - first_row + rows.start;
            let values = from.view(start..start + block.range.len(), &mut source);
            block.open(&mut scratch).copy_from_slice(values);
            block.close(&mut scratch);
        }
    }

    pub fn export(&self, rows: Range<usize>) -> Stored {
        let cells = rows.start * self.columns..rows.end * self.columns;
        if self.headers.is_empty() {
            Stored::F32(self.values[cells].to_vec())
        } else {
            Stored::F16 { headers: self.headers[rows].to_vec(), offsets: self.offsets[cells].to_vec() }
        }
    }

    pub fn import(&mut self, first_row: usize, stored: &Stored) {
        let columns = self.columns;
        let rows = first_row..first_row + stored.len() / columns;
        let cells = rows.start * columns..rows.end * columns;
        match stored {
            Stored::F32(values) if self.headers.is_empty() => self.values[cells].copy_from_slice(values),
            Stored::F16 { headers, offsets } if !self.headers.is_empty() => {
                self.headers[rows].copy_from_slice(headers);
                self.offsets[cells].copy_from_slice(offsets);
            }
            _ => self.write(rows, |block| stored.rows(block.start - first_row..block.end - first_row, columns)),
        }
    }
}

impl<'a> Rows<'a> {
    /// Splits off the first `count` rows.
    pub fn take(&mut self, count: usize) -> Self {
        fn front<'a, T>(slice: &mut &'a mut [T], count: usize) -> &'a mut [T] {
            slice.split_off_mut(..count).unwrap_or_default()
        }
        let first = self.range.start;
        let columns = self.columns;
        self.range.start += count;
        Self {
            range: first..first + count,
            columns,
            values: front(&mut self.values, count * columns),
            headers: front(&mut self.headers, count),
            offsets: front(&mut self.offsets, count * columns),
        }
    }

    /// Borrows some of these rows, numbered as in the matrix.
    pub fn part(&mut self, range: Range<usize>) -> Rows<'_> {
        let Self { range: whole, columns, values, headers, offsets } = self;
        let mut all = Rows { range: whole.clone(), columns: *columns, values, headers, offsets };
        all.take(range.start - whole.start);
        all.take(range.len())
    }

    pub fn blocks(mut self, height: usize) -> impl ExactSizeIterator<Item = Self> + Send {
        (0..self.range.len().div_ceil(height)).map(move |_| self.take(height.min(self.range.len())))
    }

    /// The values. To keep a change, [`Self::close`] must follow with the same scratch.
    #[inline]
    pub fn open<'b>(&'b mut self, scratch: &'b mut Vec<f32>) -> &'b mut [f32] {
        if self.headers.is_empty() { self.values } else { unpack(self.headers, self.offsets, self.columns, scratch) }
    }

    #[inline]
    pub fn close(&mut self, scratch: &mut [f32]) {
        if !self.headers.is_empty() {
            pack(scratch, self.columns, self.headers, self.offsets);
        }
    }
}

fn unpack<'a>(headers: &[u32], offsets: &[f16], columns: usize, values: &'a mut Vec<f32>) -> &'a mut [f32] {
    values.resize(offsets.len(), 0.0);
    offsets.convert_to_f32_slice(values);
    simd!(Level::new(), s => for (row, &header) in values.chunks_exact_mut(columns).zip(headers) {
        let (base, scale) = split_header(header);
        rescale(s, row, 0.0, scale, base);
    });
    values
}

fn pack(values: &mut [f32], columns: usize, headers: &mut [u32], offsets: &mut [f16]) {
    simd!(Level::new(), s => {
        for (row, header) in values.chunks_exact(columns).zip(headers.iter_mut()) {
            *header = header_of(s, row);
        }
        for (row, &header) in values.chunks_exact_mut(columns).zip(headers.iter()) {
            let (base, scale) = split_header(header);
            rescale(s, row, base, 1.0 / scale, 0.0);
        }
    });
    offsets.convert_from_f32_slice(values);
}

/// x ← (x − origin)·scale + shift.
#[inline(always)]
fn rescale<S: Simd>(s: S, row: &mut [f32], origin: f32, scale: f32, shift: f32) {
    for c in vectors(row.len()) {
        let x = load_part(s, &row[c..], splat(s, 0.0));
        store_part((x - origin).mul_add(scale, shift), &mut row[c..]);
    }
}

/// Leaves out the values that are not finite, so that one overflow spoils no other column.
#[inline(always)]
fn header_of<S: Simd>(s: S, row: &[f32]) -> u32 {
    let first = row.iter().copied().find(|x| x.is_finite()).unwrap_or(0.0);
    let zero = splat(s, 0.0);
    let origin = splat(s, first);
    let mut sum = zero;
    let mut low = zero;
    let mut high = zero;
    for c in vectors(row.len()) {
        let x = load_part(s, &row[c..], origin) - origin;
        let x = x.is_finite().select(x, zero);
        sum = x.mul_add(1.0 / row.len() as f32, sum);
        low = low.min(x);
        high = high.max(x);
    }
    let offset = sum.reduce_sum();
    row_header(first + offset, (high - offset).max(-low + offset).reduce_max())
}
