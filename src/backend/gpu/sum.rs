//! Sums over the state. Kernels leave partial sums in `work`, and they are added here: in a fixed
//! tree with no atomics, so that results repeat to the bit, and across windows in f64.

use std::sync::{Arc, Mutex};

use super::device::lock;
use super::queue::{Queue, Slot, widen};
use super::shader::{args, shader};
use crate::backend::Pending;
use crate::error::Result;

/// The terms that a thread adds.
pub const BLOCK: usize = 64;

args!(SumArgs { from_at: u32, to_at: u32, rows: u32, width: u32, adding: u32 });

/// A matrix in `work`, whose rows are to be added up.
#[derive(Clone, Copy)]
pub struct Terms {
    pub at: usize,
    pub rows: usize,
    pub width: usize,
}

impl Terms {
    /// How far into `work` it reaches, with the levels of the tree after it.
    pub fn end(self) -> usize {
        let levels = std::iter::successors(Some(self.rows), |&rows| (rows > 1).then(|| rows.div_ceil(BLOCK)));
        self.at + levels.sum::<usize>() * self.width
    }

    fn level(self, q: &mut Queue, to_at: usize, adding: bool) -> Result<Self> {
        let rows = self.rows as u32;
        let width = self.width as u32;
        let args = SumArgs { from_at: self.at as u32, to_at: to_at as u32, rows, width, adding: adding.into() };
        let sums = Self { at: to_at, rows: self.rows.div_ceil(BLOCK), ..self };
        q.dispatch(&shader!("sum").count("BLOCK", BLOCK).effort(BLOCK), &args, &[], sums.rows * self.width)?;
        Ok(sums)
    }

    fn reduced_to(mut self, q: &mut Queue, rows: usize) -> Result<Self> {
        while self.rows > rows {
            self = self.level(q, self.at + self.rows * self.width, false)?;
        }
        Ok(self)
    }

    /// Puts the sums at `at` in `work`, or adds them to what is there.
    pub fn sum_on_device(self, q: &mut Queue, at: usize, adding: bool) -> Result<()> {
        self.reduced_to(q, BLOCK)?.level(q, at, adding).map(drop)
    }

    /// Has the sums added to a total, from its place `first` on, when the host next waits.
    pub fn add_to(self, q: &mut Queue, total: &Total, first: usize) -> Result<()> {
        if self.width == 0 {
            return Ok(());
        }
        let at = self.reduced_to(q, 1)?.at;
        let total = total.0.clone();
        let work = q.reserve(Slot::Work, 0)?;
        q.request(&work, at..at + self.width, move |sums| {
            lock(&total)[first..].iter_mut().zip(widen(sums)).for_each(|(total, sum)| *total += sum);
        })
    }
}

/// Numbers on the host, to which partial sums are added as they are read back.
pub struct Total(Arc<Mutex<Vec<f64>>>);

impl Total {
    pub fn zeros(length: usize) -> Self {
        Self(Arc::new(Mutex::new(vec![0.0; length])))
    }

    fn take(&self) -> Vec<f64> {
        std::mem::take(&mut lock(&self.0))
    }

    /// What `finish` makes of the numbers, once every sum is in.
    pub fn pending<T: Send + Sync + 'static>(self, q: &mut Queue, finish: fn(Vec<f64>) -> T) -> Pending<T> {
        let pending = Pending::new();
        let promised = pending.clone();
        q.after_requests(move || promised.fill(finish(self.take())));
        pending
    }

    pub fn wait(self, q: &mut Queue) -> Result<Vec<f64>> {
        q.finish()?;
        Ok(self.take())
    }
}
