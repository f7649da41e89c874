//! Windows: the way that kernels which read neighbouring sites see a matrix, and so the one place
//! where halos pass between shards.
//!
//! A window is a small model's worth of rows: every scalar, and a stretch of each field, in the
//! order declared. The stretch wraps round the ends whatever the boundary; shaders know each
//! position's site, and apply the boundary themselves. On several axes it is a stretch of
//! the sites' numbers, and where the fields differ in their axes it is always the whole state.

use std::ops::Range;

use wgpu::Buffer;

use super::array;
use super::matrix::DeviceMatrix;
use super::queue::{Queue, Slot};
use crate::backend::Vector;
use crate::error::Result;
use crate::geometry::regular::partition::{Halo, Partition};
use crate::model::{AXES, Model};

pub struct Window<'a> {
    model: &'a Model,
    /// The sites that it is there to change. The rest are its halos.
    pub own: Range<usize>,
    /// The site at position 0, and the number of positions.
    pub origin: usize,
    pub span: usize,
    /// Each variable's first row.
    pub first_rows: Vec<usize>,
}

/// How many of the variables are fields.
pub fn fields(model: &Model) -> usize {
    model.variables.iter().filter(|v| v.is_field()).count()
}

/// The most positions in a window of this many words.
pub fn positions(model: &Model, words: usize, columns: usize) -> usize {
    if model.shares_axes() { (words / (columns * fields(model).max(1))).max(1) } else { usize::MAX }
}

/// How far apart the numbers of two sites can be, if they are within `reach` cells along each axis.
pub fn sites_spanned(model: &Model, reach: [usize; AXES]) -> usize {
    let slab = model.sites / model.shape().0[0];
    (reach[0] + 1) * slab - 1
}

impl<'a> Window<'a> {
    /// If the halos would meet, the window holds every site, in its own position.
    pub fn new(model: &'a Model, own: Range<usize>, halo: Halo) -> Self {
        let span = if model.shares_axes() { model.sites.min(own.len() + halo.total()) } else { model.sites };
        let origin = if span == model.sites { 0 } else { (own.start + model.sites - halo.before) % model.sites };
        let sizes = model.variables.iter().map(|v| v.size.min(span));
        let first_rows = sizes.scan(0, |next, size| Some(std::mem::replace(next, *next + size))).collect();
        Self { model, own, origin, span, first_rows }
    }

    pub fn whole(model: &'a Model) -> Self {
        Self::new(model, 0..model.sites, Halo::default())
    }

    /// Windows of about `positions` that between them own every site once. None is all halo.
    pub fn cover(model: &'a Model, positions: usize, halo: Halo) -> Vec<Self> {
        let sites = model.sites;
        let halos = halo.total();
        let count = sites.div_ceil(positions.saturating_sub(halos).max(1)).min(sites / (halos + 1));
        let count = if sites <= positions { 1 } else { count.max(1) };
        let partition = Partition::new(model.line(), [(count, halo)]);
        let pieces = (0..partition.pieces()).map(|n| partition.piece(n));
        pieces.map(|[span, ..]| Self::new(model, span.own, halo)).collect()
    }

    pub fn rows(&self) -> usize {
        self.model.variables.iter().map(|v| v.size.min(self.span)).sum()
    }

    pub fn position(&self, site: usize) -> usize {
        if site >= self.origin { site - self.origin } else { site + self.model.sites - self.origin }
    }

    /// The positions of its own sites.
    pub fn own_positions(&self) -> Range<usize> {
        let start = self.position(self.own.start);
        start..start + self.own.len()
    }

    /// Where it has a row of the state that belongs to this variable.
    pub fn row(&self, variable: usize, state_row: usize) -> usize {
        let v = &self.model.variables[variable];
        self.first_rows[variable] + if v.is_field() { self.position(state_row - v.first_row) } else { 0 }
    }

    /// The state's rows at some positions, as runs, each with its first row in the window.
    pub fn runs(&self, positions: Range<usize>, scalars: bool) -> Vec<(Range<usize>, usize)> {
        let sites = self.model.sites;
        let start = (self.origin + positions.start) % sites;
        let before_end = positions.len().min(sites - start);
        let mut runs: Vec<(Range<usize>, usize)> = Vec::new();
        let mut add = |first: usize, count: usize, row: usize| match runs.last_mut() {
            Some((last, at)) if last.end == first && *at + last.len() == row => last.end += count,
            _ if count > 0 => runs.push((first..first + count, row)),
            _ => {}
        };
        for (v, &row) in self.model.variables.iter().zip(&self.first_rows) {
            if v.size == sites && v.is_field() {
                add(v.first_row + start, before_end, row + positions.start);
                add(v.first_row, positions.len() - before_end, row + positions.start + before_end);
            } else if scalars || v.is_field() {
                add(v.first_row, v.size, row);
            }
        }
        runs
    }

    /// Copies its part of a vector with a number for each row of the state, to word `at` of a buffer.
    pub fn gather(&self, q: &mut Queue, vector: &Vector, to: &Buffer, at: usize) -> Result<()> {
        self.runs(0..self.span, true)
            .into_iter()
            .try_for_each(|(rows, row)| array::gather(q, vector, rows, to, at + row))
    }

    /// Its rows of `x`. That is the matrix itself if the window is all of it.
    pub fn load(&self, q: &mut Queue, x: &DeviceMatrix, slot: Slot) -> Result<Buffer> {
        if let Some(whole) = x.whole().filter(|_| self.span == self.model.sites) {
            return Ok(whole.clone());
        }
        self.copy(q, x, slot)
    }

    fn copy(&self, q: &mut Queue, x: &DeviceMatrix, slot: Slot) -> Result<Buffer> {
        let buffer = q.reserve(slot, self.rows() * x.columns)?;
        for (rows, at) in self.runs(0..self.span, true) {
            x.gather(q, rows, &buffer, at * x.columns)?;
        }
        Ok(buffer)
    }

    /// Puts some positions back in `x`, and the scalars if asked.
    pub fn store(
        &self,
        q: &mut Queue,
        x: &DeviceMatrix,
        from: &Buffer,
        positions: Range<usize>,
        scalars: bool,
    ) -> Result<()> {
        if x.whole() == Some(from) {
            return Ok(());
        }
        self.runs(positions, scalars).into_iter().try_for_each(|(rows, at)| x.scatter(q, rows, from, at * x.columns))
    }

    pub fn is_last(&self) -> bool {
        self.own.end == self.model.sites
    }
}

/// Replaces `x` a window at a time, as if all at once: each halo holds the values from before.
///
/// `change` gets a window loaded in slot A, and returns the buffer with its own sites' new values.
/// The scalars are taken from the last one.
pub fn update(
    q: &mut Queue,
    model: &Model,
    x: &DeviceMatrix,
    halo: Halo,
    mut change: impl FnMut(&mut Queue, &Window, Buffer) -> Result<Buffer>,
) -> Result<()> {
    let windows = Window::cover(model, positions(model, x.window, x.columns), halo);
    for (n, window) in windows.iter().enumerate() {
        if windows.len() == 1 {
            let loaded = window.load(q, x, Slot::A)?;
            let changed = change(q, window, loaded)?;
            return window.store(q, x, &changed, 0..window.span, true);
        }
        let loaded = window.copy(q, x, Slot::A)?;
        let own = window.own_positions();
        // Two halos are gone from `x` by the time they are needed: the end of the window before,
        // and for the last window the start of the first.
        let halos = q.reserve(Slot::Halos, fields(model) * halo.total() * x.columns)?;
        let field_rows = window.first_rows.iter().zip(&model.variables).filter(|(_, v)| v.is_field());
        for (field, (&row, _)) in field_rows.enumerate() {
            let words = |first: usize, count: usize| first * x.columns..(first + count) * x.columns;
            let end_before = words(field * halo.total(), halo.before);
            let first_start = words(field * halo.total() + halo.before, halo.after);
            if n == 0 {
                q.copy(&loaded, words(row + own.start, halo.after), &halos, first_start.start)?;
            } else {
                q.copy(&halos, end_before.clone(), &loaded, row * x.columns)?;
            }
            if window.is_last() {
                q.copy(&halos, first_start, &loaded, (row + own.end) * x.columns)?;
            } else {
                q.copy(&loaded, words(row + own.end - halo.before, halo.before), &halos, end_before.start)?;
            }
        }
        let changed = change(q, window, loaded)?;
        window.store(q, x, &changed, own, window.is_last())?;
    }
    Ok(())
}
