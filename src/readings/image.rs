//! A channel that is read at the same places at every time, with one sd. Its values stay as their file has them,
//! and are checked and handed on a row at a time, in loops that the compiler turns into vectors.

use std::sync::Arc;

use crate::files::array::Array;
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

/// Of the values in a row that are not missing.
pub struct Survey {
    pub count: u64,
    pub min: f64,
    pub max: f64,
    /// The last that is among some suspect ones.
    pub sentinel: Option<f64>,
}

impl Image {
    pub fn survey(&self, row: usize, sentinels: &[f64]) -> Survey {
        let mut survey = Survey { count: 0, min: f64::INFINITY, max: f64::NEG_INFINITY, sentinel: None };
        self.visit(row, |_, piece| {
            let [low, high] = extremes(piece);
            survey.count += piece.iter().filter(|x| !x.is_nan()).count() as u64;
            survey.min = survey.min.min(low);
            survey.max = survey.max.max(high);
            if sentinels.iter().any(|&sentinel| low <= sentinel) {
                survey.sentinel = piece.iter().copied().rfind(|x| sentinels.contains(x)).or(survey.sentinel);
            }
        });
        survey
    }

    /// Hands on a row's values piece by piece, each with the position of its first. Those that are missing are NaN.
    fn visit(&self, row: usize, mut take: impl FnMut(usize, &[f64])) {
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

/// The least and the greatest of some numbers, without those that are NaN. It works in lanes.
fn extremes(values: &[f64]) -> [f64; 2] {
    let [mut low, mut high] = [[f64::INFINITY; 8], [f64::NEG_INFINITY; 8]];
    let mut take = |some: &[f64]| {
        for ((low, high), &x) in low.iter_mut().zip(&mut high).zip(some) {
            *low = if x < *low { x } else { *low };
            *high = if x > *high { x } else { *high };
        }
    };
    let (whole, rest) = values.as_chunks::<8>();
    whole.iter().for_each(|some| take(some));
    take(rest);
    [low.into_iter().fold(f64::INFINITY, f64::min), high.into_iter().fold(f64::NEG_INFINITY, f64::max)]
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "an image of {} places for slot {}", self.places.len(), self.slot)
    }
}
