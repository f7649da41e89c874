//! A channel that is read at the same places at every time, with its own sd. Its values stay as their file has them,
//! and are checked and handed on a row at a time, in loops that the compiler turns into vectors.

use std::sync::Arc;

use super::arrays::Array;
use crate::model::{Columns, Places, Reading};

/// The values that are decoded at a time, which stay in the first cache.
const PIECE: usize = 2048;

pub struct Image {
    pub slot: usize,
    /// No two are the same.
    pub places: Places,
    /// A row for each time, with a value for each place.
    pub values: Arc<Array>,
    /// The numbers in `observations.missing`.
    pub missing: Vec<f64>,
}

impl Image {
    /// Hands on a row's values piece by piece, each with the position of its first. Those that are missing are NaN.
    pub fn visit(&self, row: usize, mut take: impl FnMut(usize, &[f64])) {
        let mut room = [0.0; PIECE];
        let count = self.places.len();
        for first in (0..count).step_by(PIECE) {
            let piece = &mut room[..PIECE.min(count - first)];
            self.values.get_held(row * count + first, piece);
            for &word in &self.missing {
                piece.iter_mut().for_each(|x| *x = if *x == word { f64::NAN } else { *x });
            }
            take(first, piece);
        }
    }

    /// Adds those of a row's readings that are not missing.
    pub fn add_to(&self, row: usize, readings: &mut Columns) {
        self.visit(row, |mut first, piece| {
            let is_whole = !piece.iter().fold(false, |any, x| any | x.is_nan());
            if is_whole {
                return readings.extend(&self.places, first, piece);
            }
            for given in piece.split(|x| x.is_nan()) {
                readings.extend(&self.places, first, given);
                first += given.len() + 1;
            }
        });
    }

    pub fn readings(&self, row: usize) -> impl Iterator<Item = Reading> + use<> {
        let mut readings = Columns::default();
        self.add_to(row, &mut readings);
        (0..readings.len()).map(move |n| readings.get(n))
    }

    pub fn bytes(&self) -> usize {
        self.values.count() * self.values.scalar.bytes + size_of::<[u32; 2]>() * self.places.len()
    }
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "an image of {} places for slot {}", self.places.len(), self.slot)
    }
}
