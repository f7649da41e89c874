//! Where a rank's numbers lie in an array that a file has whole.

use std::ops::Range;

use super::Share;
use crate::geometry::regular::blocks::BLOCK;
use crate::model::{Model, Variable};

/// A part of the array, and this rank's numbers within it.
#[derive(Clone, Debug)]
pub struct Stretch {
    pub length: usize,
    pub own: Range<usize>,
}

impl Stretch {
    fn common(length: usize) -> Self {
        Self { length, own: 0..length }
    }

    /// Whether every rank has all of it.
    pub fn is_common(&self) -> bool {
        self.own.len() == self.length
    }
}

/// Stretches that repeat to the array's end. With none, every rank has the whole array.
#[derive(Clone, Debug, Default)]
pub struct Layout(Vec<Stretch>);

impl Layout {
    /// So many numbers that every rank has.
    pub fn common(length: usize) -> Self {
        Self(vec![Stretch::common(length)])
    }

    pub fn then(mut self, next: Self) -> Self {
        self.0.extend(next.0);
        self
    }

    /// Of an array of which this rank has so many numbers.
    pub fn by_own_length(&self, length: usize) -> Vec<Stretch> {
        self.repeated(length, |stretch| stretch.own.len()).unwrap_or_default()
    }

    /// Of an array of this length; `None` if it cannot have it.
    pub fn by_whole_length(&self, length: usize) -> Option<Vec<Stretch>> {
        self.repeated(length, |stretch| stretch.length)
    }

    fn repeated(&self, length: usize, each: fn(&Stretch) -> usize) -> Option<Vec<Stretch>> {
        if self.0.iter().all(Stretch::is_common) {
            return Some(vec![Stretch::common(length)]);
        }
        let period: usize = self.0.iter().map(each).sum();
        length
            .is_multiple_of(period)
            .then(|| self.0.iter().cycle().take(length / period * self.0.len()).cloned().collect())
    }
}

impl Share {
    /// Of `width` numbers for each row of some variables.
    pub fn layout(&self, variables: &[Variable], width: usize) -> Layout {
        let stretch = |variable: &Variable| {
            let cells = self.cells(variable);
            Stretch { length: variable.size * width, own: cells.start * width..cells.end * width }
        };
        Layout(variables.iter().map(stretch).collect())
    }

    /// Of a number for each block.
    pub fn layout_of_blocks(&self, model: &Model) -> Layout {
        let blocks = model.blocks();
        let layers = blocks.counts.0[0];
        let [start, end] =
            [self.own.start, self.own.end].map(|slab| (slab / BLOCK).min(layers) * blocks.count() / layers);
        if self.is_split() {
            Layout(vec![Stretch { length: blocks.count(), own: start..end }])
        } else {
            Layout::default()
        }
    }
}
