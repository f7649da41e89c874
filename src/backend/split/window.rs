//! A window of slabs as a small model on a backend of its own, and the rows and readings that fill it.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::Split;
use crate::backend::{Backend, Buffer, Layout, Precision, ReadingSet, Request, Stored, open};
use crate::error::Result;
use crate::model::{Model, Reading};
use crate::share::{Share, Transfer, Window};

/// A window with more values is given up after each use. Opening it costs little beside its work.
const MOST_KEPT: usize = 1 << 20;

/// What a window is for. Each use keeps its latest.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    Forecast(usize),
    Sweep { parity: usize, number: usize },
    PseudoStep,
}

pub struct Windows {
    whole: Arc<Model>,
    /// For a backend like that of the rank's own slabs.
    request: Request,
    kept: HashMap<Purpose, Held>,
}

pub struct Held {
    slabs: Window,
    pub model: Arc<Model>,
    pub backend: Box<dyn Backend>,
    /// Each with its number, for a kernel that has two alike.
    buffers: Vec<(Buffer, Precision, usize)>,
    /// Where its last readings were.
    pub layout: Layout,
}

impl Windows {
    pub fn new(whole: Arc<Model>, request: Request) -> Self {
        Self { whole, request, kept: HashMap::new() }
    }

    pub fn take(&mut self, purpose: Purpose, slabs: Window) -> Result<Held> {
        if let Some(held) = self.kept.remove(&purpose).filter(|held| held.slabs == slabs) {
            return Ok(held);
        }
        let model = self.whole.cut(slabs.clone());
        let backend = open(&Request { share: Share::whole(&model), model: model.clone(), ..self.request })?;
        Ok(Held { slabs, model, backend, buffers: Vec::new(), layout: Layout::default() })
    }

    pub fn put_back(&mut self, purpose: Purpose, held: Held) {
        if held.buffers.iter().map(|(x, ..)| x.rows * x.columns).sum::<usize>() <= MOST_KEPT {
            self.kept.insert(purpose, held);
        }
    }
}

impl Split {
    /// A window's buffer that stands for `x`.
    pub(super) fn buffer_in(&self, held: &mut Held, x: Buffer, number: usize) -> Result<Buffer> {
        let rows = x.rows / self.own.rows() * held.model.rows();
        let wanted = (rows, x.columns, self.precisions[x.id], number);
        if let Some(found) = held.buffers.iter().find(|own| (own.0.rows, own.0.columns, own.1, own.2) == wanted) {
            return Ok(found.0);
        }
        let buffer = held.backend.allocate(rows, x.columns, wanted.2)?;
        held.buffers.push((buffer, wanted.2, number));
        Ok(buffer)
    }
}

/// A buffer's rows in some slabs, for each variable of each state in it.
pub type Slabs = Vec<Stored>;

pub fn export(backend: &mut dyn Backend, model: &Model, x: Buffer, slabs: Range<usize>) -> Result<Slabs> {
    model.stacked(x.rows).rows_in(slabs).map(|rows| backend.export(x, rows)).collect()
}

pub fn import(backend: &mut dyn Backend, model: &Model, x: Buffer, slabs: Range<usize>, values: Slabs) -> Result<()> {
    model
        .stacked(x.rows)
        .rows_in(slabs)
        .zip(values)
        .try_for_each(|(rows, stored)| backend.import(x, rows.start, &stored))
}

/// The positions of the readings in some slabs of their model.
pub fn positions(model: &Model, readings: &ReadingSet, slabs: &Range<usize>) -> Range<usize> {
    readings.at(slabs.start * model.slab_sites()..slabs.end * model.slab_sites())
}

/// An owner's readings in a transfer, with their sites in the window.
pub fn readings_in(model: &Model, readings: &ReadingSet, transfer: &Transfer) -> Vec<Reading> {
    let [from, to] = [&transfer.owned, &transfer.held].map(|slabs| (slabs.start * model.slab_sites()) as u32);
    let moved = |reading: &Reading| Reading { site: reading.site - from + to, ..*reading };
    readings[positions(model, readings, &transfer.owned)].iter().map(moved).collect()
}
