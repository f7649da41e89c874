//! Sums over the state. Kernels leave partial sums in `work`, and they are added here: in a fixed
//! tree with no atomics, so that results repeat to the bit, and across windows in f64.

use super::queue::{Queue, widen};
use super::shader::{args, shader};
use crate::error::Result;

/// The terms that a thread adds.
const BLOCK: usize = 64;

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
        q.dispatch(&shader!("sum").count("BLOCK", BLOCK), &args, &[], sums.rows * self.width)?;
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

    pub fn add_to(self, q: &mut Queue, totals: &mut [f64]) -> Result<()> {
        let at = self.reduced_to(q, 1)?.at;
        q.results(at..at + self.width, |sums| add(totals, sums))
    }
}

/// Adds rows of partial sums that were read back.
pub fn add(totals: &mut [f64], rows: &[u32]) {
    for row in rows.chunks(totals.len().max(1)) {
        totals.iter_mut().zip(widen(row)).for_each(|(total, term)| *total += term);
    }
}
