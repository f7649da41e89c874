//! Takes a tile of cells to numbers of a standard size for the kernels, and back.
//!
//! A cell's members are counted from its first, in units of the summed sizes of those differences. So f32 rounds only
//! to 10⁻⁷ of a cell's spread, whatever its mean and its units. The kernels ignore the shift.

use serde::{Deserialize, Serialize};

use super::inflation::WELL_READ;
use crate::backend::blocks::{Real, TILE};
use crate::backend::cpu::blocks::prefetch;
use crate::ranks::ExactSum;

pub type Lanes = [f64; TILE];

#[inline(always)]
fn lanes<T: Real>(each: impl Fn(usize) -> T) -> [T; TILE] {
    let mut lanes = [T::of(0.0); TILE];
    for (n, lane) in lanes.iter_mut().enumerate() {
        *lane = each(n);
    }
    lanes
}

#[inline(always)]
fn cast<T: Real, U: Real>(from: &[T; TILE]) -> [U; TILE] {
    lanes(|n| U::of(from[n].into()))
}

#[derive(Clone, Copy, Default)]
pub struct Moments {
    pub mean: Lanes,
    pub variance: Lanes,
}

impl Moments {
    /// Of rows of members that are not far from 0, beside their spread.
    #[inline(always)]
    fn of<R: Real>(z: &[R]) -> Self {
        let rows = z.as_chunks::<TILE>().0;
        let [mut sums, mut squares] = [[R::of(0.0); TILE]; 2];
        for row in rows {
            sums = lanes(|n| sums[n] + (row[n] - rows[0][n]));
            squares = lanes(|n| squares[n] + (row[n] - rows[0][n]) * (row[n] - rows[0][n]));
        }
        let [first, sums, squares]: [Lanes; 3] = [cast(&rows[0]), cast(&sums), cast(&squares)];
        let [each, degrees] = [1.0 / rows.len() as f64, 1.0 / (rows.len() - 1) as f64];
        Self {
            mean: lanes(|n| first[n] + sums[n] * each),
            variance: lanes(|n| (squares[n] - sums[n] * sums[n] * each) * degrees),
        }
    }
}

/// A tile before its update: x = origin + unit·z. The origin is NaN where any member is masked.
#[derive(Clone, Copy, Default)]
pub struct Prior {
    origin: Lanes,
    unit: Lanes,
    z: Moments,
}

impl Prior {
    #[inline(always)]
    fn in_units(&self, z: &Moments) -> Moments {
        Moments {
            mean: lanes(|n| self.origin[n] + self.unit[n] * z.mean[n]),
            variance: lanes(|n| self.unit[n] * self.unit[n] * z.variance[n]),
        }
    }

    #[inline(always)]
    pub fn moments(&self) -> Moments {
        self.in_units(&self.z)
    }
}

/// A tile in the rows of a layer, which are its members.
#[derive(Clone, Copy)]
pub struct Tile {
    /// Its first.
    pub column: usize,
    /// How many values on the same tile is in the next layer.
    pub ahead: usize,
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
    /// A ragged tile is filled with zeros.
    #[inline(always)]
    fn load<T: Real>(self, row: &[T]) -> [T; TILE] {
        let own = &row[self.column..];
        own.first_chunk().copied().unwrap_or_else(|| lanes(|n| own.get(n).copied().unwrap_or(T::of(0.0))))
    }

    #[inline(always)]
    fn store<T: Real>(self, values: [T; TILE], row: &mut [T]) {
        let own = &mut row[self.column..];
        match own.first_chunk_mut() {
            Some(whole) => *whole = values,
            None => own.iter_mut().zip(values).for_each(|(x, value)| *x = value),
        }
    }

    /// The same member in the next layer. There are too many members for the processor to guess it.
    #[inline(always)]
    fn ask_for_next<T: Real>(self, row: &[T]) {
        if let Some(own) = row[self.column..].first_chunk::<TILE>() {
            prefetch(own, self.ahead as isize);
        }
    }

    /// Fills z, with 0 where a cell is masked or has no spread.
    #[inline(always)]
    pub fn standardise<T: Real, R: Real>(self, rows: &[&mut [T]], z: &mut [R]) -> Prior {
        let zero = T::of(0.0);
        let first = self.load(rows[0]);
        let mut sum = [zero; TILE];
        for row in rows {
            let x = self.load(row);
            self.ask_for_next(row);
            sum = lanes(|n| sum[n] + T::of((x[n] - first[n]).into().abs()));
        }
        let sum: Lanes = cast(&sum);
        let inverse = lanes(|n| T::of(1.0 / sum[n]));
        let unit = lanes(|n| if inverse[n].into() < f64::INFINITY { sum[n] } else { 0.0 });
        let inverse = lanes(|n| if unit[n] > 0.0 { inverse[n] } else { zero });
        for (row, z) in rows.iter().zip(z.as_chunks_mut::<TILE>().0) {
            let x = self.load(row);
            let scaled = lanes(|n| (x[n] - first[n]) * inverse[n]);
            *z = cast(&lanes(|n| if scaled[n] > T::of(-2.0) { scaled[n] } else { zero }));
        }
        Prior { origin: lanes(|n| if sum[n].is_nan() { f64::NAN } else { first[n].into() }), unit, z: Moments::of(z) }
    }

    /// How many of its first `columns` are masked in some members but not in all.
    pub fn partly_masked<T: Real>(self, rows: &[&mut [T]], prior: &Prior, columns: usize) -> u64 {
        let has_value = |n: usize| rows.iter().any(|row| !row[self.column + n].into().is_nan());
        (0..columns).filter(|&n| prior.origin[n].is_nan() && has_value(n)).count() as u64
    }

    /// Gives the columns that change their new values from z, which it spoils. Returns the moments of all.
    #[inline(always)]
    pub fn restore<T: Real, R: Real>(
        self,
        rows: &mut [&mut [T]],
        prior: &Prior,
        z: &mut [R],
        finish: &Finish,
    ) -> Moments {
        let &Finish { changes, widening, inflation, is_set, bounds } = finish;
        let own = Moments::of(z);
        // The share of the inflated prior's variance that is left.
        let kept = lanes(|n| {
            let kept = own.variance[n] * widening[n] / prior.z.variance[n];
            let stays = ((1.0 - kept) * (1.0 / WELL_READ)).clamp(0.0, 1.0);
            let most = stays + (1.0 - stays) * inflation.powi(-2);
            if kept > most && !is_set { most } else { kept }
        });
        let takes = lanes(|n| if changes[n] && prior.unit[n] > 0.0 { 1.0 } else { 0.0 });
        let mean = lanes(|n| prior.z.mean[n] + takes[n] * inflation * (own.mean[n] - prior.z.mean[n]));
        let variance =
            lanes(|n| prior.z.variance[n] * if takes[n] > 0.0 { inflation * inflation * kept[n] } else { 1.0 });
        let scale = lanes(|n| if own.variance[n] > 0.0 { (variance[n] / own.variance[n]).sqrt() } else { 0.0 });
        let [centre, scale, new_centre]: [[R; TILE]; 3] = [cast(&own.mean), cast(&scale), cast(&mean)];
        let [origin, unit, takes]: [[T; TILE]; 3] = [cast(&prior.origin), cast(&prior.unit), cast(&takes)];
        let [low, high] = bounds.map(T::of);
        for (row, z) in rows.iter_mut().zip(z.as_chunks::<TILE>().0) {
            let old = self.load(row);
            self.ask_for_next(row);
            let z: [T; TILE] = cast(&lanes(|n| new_centre[n] + scale[n] * (z[n] - centre[n])));
            let x = lanes(|n| origin[n] + unit[n] * z[n]);
            let x = lanes(|n| if x[n] < low { low } else { x[n] });
            let x = lanes(|n| if x[n] > high { high } else { x[n] });
            let x = lanes(|n| if takes[n] > T::of(0.0) { x[n] } else { old[n] });
            self.store(x, row);
        }
        match bounds.iter().any(|bound| bound.is_finite()) {
            true => self.standardise(rows, z).moments(),
            false => prior.in_units(&Moments { mean, variance }),
        }
    }
}

/// Sums over a variable's cells that no member has masked.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Totals {
    pub cells: u64,
    pub partly_masked: u64,
    /// Those that are 0 in every member.
    pub zeros: u64,
    /// Values that were cut to what can be stored.
    pub cut: u64,
    /// The prior's mean and variance, the posterior's, and the squared increment.
    sums: [ExactSum; 5],
}

/// The same for the layers of one tile. A tile is the same however the work is shared out, and so are its sums.
#[derive(Clone, Default)]
pub struct TileTotals {
    cells: Lanes,
    zeros: Lanes,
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
        let is_zero = |n: usize| prior.mean[n].abs() + prior.variance[n] == 0.0;
        self.zeros = lanes(|n| self.zeros[n] + if is_zero(n) { counts[n] } else { 0.0 });
    }
}

impl Totals {
    pub(super) fn add(&mut self, tile: &TileTotals) {
        self.cells += tile.cells.iter().sum::<f64>() as u64;
        self.zeros += tile.zeros.iter().sum::<f64>() as u64;
        self.sums.iter_mut().zip(&tile.sums).for_each(|(sum, lanes)| sum.add(lanes.iter().sum()));
    }

    pub(super) fn merge(&mut self, more: &Self) {
        self.cells += more.cells;
        self.partly_masked += more.partly_masked;
        self.zeros += more.zeros;
        self.cut += more.cut;
        ExactSum::merge_each(&mut self.sums, &more.sums);
    }

    /// Over the cells: the prior's mean and variance, the posterior's, and the squared increment.
    pub fn means(&self) -> [f64; 5] {
        self.sums.each_ref().map(|sum| sum.value() / self.cells.max(1) as f64)
    }
}
