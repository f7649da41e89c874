//! Takes a tile of cells to standard anomalies for the kernels, and back.
//!
//! The mean and the sd stay here in f64, so f32 in the kernels rounds only to 10⁻⁷ of a cell's spread.

use serde::{Deserialize, Serialize};

use crate::backend::blocks::{Real, TILE};
use crate::ranks::ExactSum;

/// Learned inflation stays in a cell in full once the readings remove this share of its variance. Where they remove
/// none, none of it stays, or it would grow from cycle to cycle unchecked. It is fitted, on a half-read Lorenz-96.
const WELL_READ: f64 = 0.2;

pub type Lanes = [f64; TILE];

#[inline(always)]
fn lanes(each: impl Fn(usize) -> f64) -> Lanes {
    let mut lanes = [0.0; TILE];
    for (n, lane) in lanes.iter_mut().enumerate() {
        *lane = each(n);
    }
    lanes
}

#[derive(Clone, Copy, Default)]
pub struct Moments {
    pub mean: Lanes,
    pub variance: Lanes,
}

/// A tile of one layer among a piece's values: member j's are from `start + j·stride` on.
#[derive(Clone, Copy)]
pub struct Tile {
    pub start: usize,
    pub stride: usize,
    pub members: usize,
}

/// What is to become of a tile.
pub struct Finish<'a> {
    /// Whether each column is updated.
    pub changes: &'a [bool; TILE],
    /// A factor on each column's variance.
    pub widening: &'a Lanes,
    /// On the prior's anomalies.
    pub inflation: f64,
    /// Whether the user set the inflation, so that it holds everywhere and nothing limits the spread.
    pub is_set: bool,
    pub bounds: [f64; 2],
}

impl Tile {
    /// There must be a whole tile of values after each start.
    #[inline(always)]
    fn member<T: Real>(self, values: &[T], j: usize) -> Lanes {
        let own = &values[self.start + j * self.stride..][..TILE];
        lanes(|n| own[n].into())
    }

    /// They are NaN where any member is masked.
    #[inline(always)]
    pub fn moments<T: Real>(self, values: &[T]) -> Moments {
        // From the first member, so that members which are all equal have no spread at all.
        let first = self.member(values, 0);
        let [mut sums, mut squares] = [[0.0; TILE]; 2];
        for j in 1..self.members {
            let x = self.member(values, j);
            for n in 0..TILE {
                sums[n] += x[n] - first[n];
                squares[n] += (x[n] - first[n]) * (x[n] - first[n]);
            }
        }
        let [each, degrees] = [1.0 / self.members as f64, 1.0 / (self.members - 1) as f64];
        Moments {
            mean: lanes(|n| first[n] + sums[n] * each),
            variance: lanes(|n| (squares[n] - sums[n] * sums[n] * each) * degrees),
        }
    }

    /// How many of its first `columns` are masked in some members but not in all.
    pub fn partly_masked<T: Real>(self, values: &[T], prior: &Moments, columns: usize) -> u64 {
        let has_value = |n: usize| (0..self.members).any(|j| !values[self.start + j * self.stride + n].into().is_nan());
        (0..columns).filter(|&n| prior.mean[n].is_nan() && has_value(n)).count() as u64
    }

    /// z = (x − mean) / sd, and 0 where there is no spread.
    #[inline(always)]
    pub fn standardise<T: Real, R: Real>(self, values: &[T], prior: &Moments, z: &mut [R]) {
        let scale = lanes(|n| 1.0 / prior.variance[n].sqrt());
        for (j, z) in z.as_chunks_mut::<TILE>().0.iter_mut().enumerate() {
            let x = self.member(values, j);
            for n in 0..TILE {
                z[n] = R::of(if prior.variance[n] > 0.0 { (x[n] - prior.mean[n]) * scale[n] } else { 0.0 });
            }
        }
    }

    /// Gives the columns that change their new values from z. Returns the moments of all.
    #[inline(always)]
    pub fn restore<T: Real, R: Real>(self, values: &mut [T], prior: &Moments, z: &[R], finish: &Finish) -> Moments {
        let &Finish { changes, widening, inflation, is_set, bounds: [low, high] } = finish;
        let own = Self { start: 0, stride: TILE, ..self }.moments(z);
        // The share of the inflated prior's variance that is left.
        let kept = lanes(|n| {
            let kept = own.variance[n] * widening[n];
            let stays = ((1.0 - kept) * (1.0 / WELL_READ)).clamp(0.0, 1.0);
            let most = stays + (1.0 - stays) / (inflation * inflation);
            if is_set || kept < most || kept.is_nan() { kept } else { most }
        });
        let sd = lanes(|n| inflation * prior.variance[n].sqrt());
        let mean = lanes(|n| prior.mean[n] + sd[n] * own.mean[n]);
        let scale = lanes(|n| if own.variance[n] > 0.0 { sd[n] * (kept[n] / own.variance[n]).sqrt() } else { 0.0 });
        let takes = lanes(|n| if changes[n] && prior.variance[n] > 0.0 { 1.0 } else { 0.0 });
        for (j, z) in z.as_chunks::<TILE>().0.iter().enumerate() {
            let old = self.member(values, j);
            let new = lanes(|n| {
                let x = mean[n] + scale[n] * (z[n].into() - own.mean[n]);
                let x = if x < low { low } else { x };
                let x = if x > high { high } else { x };
                if takes[n] > 0.0 { x } else { old[n] }
            });
            let to = &mut values[self.start + j * self.stride..][..TILE];
            for n in 0..TILE {
                to[n] = T::of(new[n]);
            }
        }
        if low.is_finite() || high.is_finite() {
            return self.moments(values);
        }
        Moments {
            mean: lanes(|n| if takes[n] > 0.0 { mean[n] } else { prior.mean[n] }),
            variance: lanes(|n| if takes[n] > 0.0 { sd[n] * sd[n] * kept[n] } else { prior.variance[n] }),
        }
    }
}

/// Sums over a variable's cells that no member has masked.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Totals {
    pub cells: u64,
    pub partly_masked: u64,
    /// Values that were cut to what can be stored.
    pub cut: u64,
    /// The prior's mean and variance, the posterior's, and the squared increment.
    sums: [ExactSum; 5],
}

/// The same for the layers of one tile. A tile is the same however the work is shared out, and so are its sums.
#[derive(Default)]
pub struct TileTotals {
    cells: Lanes,
    sums: [Lanes; 5],
}

impl TileTotals {
    #[inline(always)]
    pub fn add(&mut self, prior: &Moments, posterior: &Moments, inflation: f64, columns: usize) {
        let counts = lanes(|n| if n < columns && !prior.mean[n].is_nan() { 1.0 } else { 0.0 });
        let inflated = lanes(|n| inflation * inflation * prior.variance[n]);
        let increments = lanes(|n| (posterior.mean[n] - prior.mean[n]).powi(2));
        let terms = [&prior.mean, &inflated, &posterior.mean, &posterior.variance, &increments];
        for (sums, terms) in self.sums.iter_mut().zip(terms) {
            *sums = lanes(|n| sums[n] + if counts[n] > 0.0 { terms[n] } else { 0.0 });
        }
        self.cells = lanes(|n| self.cells[n] + counts[n]);
    }
}

impl Totals {
    pub(super) fn add(&mut self, tile: &TileTotals) {
        self.cells += tile.cells.iter().sum::<f64>() as u64;
        self.sums.iter_mut().zip(&tile.sums).for_each(|(sum, lanes)| sum.add(lanes.iter().sum()));
    }

    pub(super) fn merge(&mut self, more: &Self) {
        self.cells += more.cells;
        self.partly_masked += more.partly_masked;
        self.cut += more.cut;
        ExactSum::merge_each(&mut self.sums, &more.sums);
    }

    /// Over the cells: the prior's mean and variance, the posterior's, and the squared increment.
    pub fn means(&self) -> [f64; 5] {
        self.sums.each_ref().map(|sum| sum.value() / self.cells.max(1) as f64)
    }
}
