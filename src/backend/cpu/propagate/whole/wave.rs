//! The order in which a few steps' stages cover a grid that is too large for the cache.
//!
//! The stages follow each other along the first axis, each just out of reach of the one before. None
//! can go near the axis's ends, whose ghosts may come from the other end, until the one before it has
//! been there. So each keeps one lag further from them, and they take their turns there afterwards.

use std::ops::Range;

use super::super::super::tape::QUARTER;
use super::padded::Padded;

/// The values of all variables that a stage takes at a time.
const BAND: usize = 8 << 10;

/// The most from the first stage to the last, unless a single step has more.
const LENGTH: usize = 32 << 10;

/// The most in a grid whose arrays stay in a second cache of 1 MiB anyway.
const CACHED: usize = 64 << 10;

/// Positions are in an array of the tile. Ranges meet on quarters of a block, past which a tape does not run.
#[derive(Clone)]
pub struct Wave {
    /// How many steps go together: 1, 2 or 4.
    pub steps: u32,
    inside: Range<usize>,
    lag: usize,
    /// `None` if each stage is to finish before the next starts.
    band: Option<usize>,
}

impl Wave {
    /// A step has so many `stages`. With sums over the grid, each needs all of the one before.
    pub fn new(padded: &Padded, width: usize, variables: usize, stages: usize, has_sums: bool) -> Self {
        let inside = padded.inside();
        let inside = inside.start * width / QUARTER * QUARTER..inside.end * width;
        let lag = (padded.cells_in_reach() * width).next_multiple_of(QUARTER);
        let band = (BAND / variables).next_multiple_of(QUARTER).max(QUARTER);
        let steps = [4, 2].into_iter().find(|&steps| steps as usize * stages * lag * variables <= LENGTH).unwrap_or(1);
        let is_worth_it = !has_sums && inside.len() * variables > CACHED;
        Self { steps: if is_worth_it { steps } else { 1 }, inside, lag, band: is_worth_it.then_some(band) }
    }

    /// All that a stage must cover.
    pub fn inside(&self) -> Range<usize> {
        self.inside.clone()
    }

    /// Where the nth stage needs no ghost of the first axis. It may be empty.
    fn middle(&self, n: usize) -> Range<usize> {
        let margin = QUARTER + (n + 1) * self.lag;
        self.inside.start + margin..(self.inside.end / QUARTER * QUARTER).saturating_sub(margin)
    }

    /// The middles of so many stages, in pieces.
    pub fn middles(&self, count: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        let band = self.band.unwrap_or(1);
        let fronts = if self.band.is_some() { self.middle(0) } else { 0..0 }.step_by(band);
        let piece = move |back: usize, n: usize| {
            let middle = self.middle(n);
            let [start, end] = [back, back + band].map(|at| at.saturating_sub(n * self.lag));
            (n, start.max(middle.start)..end.min(middle.end))
        };
        fronts.flat_map(move |back| (0..count).map(move |n| piece(back, n))).filter(|(_, range)| !range.is_empty())
    }

    /// What is then left of the nth.
    pub fn ends(&self, n: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let Range { start, end } = self.inside;
        let middle = Some(self.middle(n)).filter(|middle| self.band.is_some() && !middle.is_empty());
        let middle = middle.unwrap_or(end..end);
        [start..middle.start, middle.end..end].into_iter().filter(|range| !range.is_empty())
    }
}
