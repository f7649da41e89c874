//! Normal fields with the correlation exp(−r² / (2 L²)), at a cost that is linear in the cells for any L.
//!
//! White noise ξ stands on *knots*, and a cell takes Σ w·ξ over those near it, with w ∝ exp(−r² / L²). That
//! factors into one banded matrix for each axis. Knots are ¾ L apart, so a band is about 8 wide whatever L
//! is, and the correlation is within 0.002 of its formula. Beyond an open end the knots go on, so the
//! variance is even. Round a periodic axis the correlations from both directions add up.

use std::collections::VecDeque;
use std::f64::consts::PI;
use std::ops::Range;
use std::sync::OnceLock;

use super::{AXES, Axis, Boundary, Shape};

/// The most cells on an axis of a correlated field.
pub const LONGEST_AXIS: usize = 10_000_000;

/// Between knots, in units of L. They leave a ripple of 2 exp(−π² / (2 · 0.75²)) in the covariance.
const SPACING: f64 = 0.75;

/// Weights end this many L from a cell, where they are about a thousandth of the largest.
const RADIUS: f64 = 2.6;

/// One axis of a field, and the length in cells.
#[derive(Clone, Debug)]
struct Line {
    size: usize,
    periodic: bool,
    length: f64,
    /// Those that are wanted. Round a periodic axis they may go on past its end.
    cells: Range<usize>,
}

/// The weights along one axis. The squares of a cell's weights on distinct knots sum to 1.
#[derive(Debug)]
pub struct Band {
    /// The knots that its cells take, and the number of the first of them on the whole axis.
    pub knots: usize,
    pub origin: usize,
    /// Round a periodic axis, the knots from this number on repeat the first.
    pub distinct: usize,
    /// How many consecutive knots a cell takes.
    pub taps: usize,
    /// For each cell, the first of them, and then `taps` weights.
    pub first: Vec<u32>,
    pub weights: Vec<f32>,
}

impl Band {
    fn new(&Line { size, periodic, length, ref cells }: &Line) -> Self {
        let extent = size as f64;
        // Any longer one gives the same field: a constant.
        let length = length.min(extent * if periodic { 2.0 } else { 1e6 });
        let wanted = SPACING * length;
        let (taps, round, spacing, mut weights): (_, _, _, Vec<f32>) = if wanted <= 1.0 || size == 1 {
            let kernel = if size == 1 { vec![1.0] } else { short_kernel(length) };
            (kernel.len(), size, 1.0, kernel.repeat(cells.len()))
        } else {
            let round = (extent / wanted).ceil();
            let spacing = if periodic { extent / round } else { wanted };
            let taps = (2.0 * RADIUS * length / spacing).ceil() as usize + 1;
            // A cell lies within half a spacing of the middle of its knots.
            let weight = |cell: usize, tap: usize| {
                let distance = ((cell as f64 / spacing).fract() + taps as f64 / 2.0 - 1.0 - tap as f64) * spacing;
                (-(distance / length).powi(2)).exp() as f32
            };
            let weights = cells.clone().flat_map(|cell| (0..taps).map(move |tap| weight(cell % size, tap)));
            (taps, round as usize, spacing, weights.collect())
        };
        let first_knot = |cell: usize| ((cell % size) as f64 / spacing) as usize + cell / size * round;
        let origin = first_knot(cells.start);
        let first = cells.clone().map(|cell| (first_knot(cell) - origin) as u32).collect();
        let distinct = if periodic { round } else { first_knot(size - 1) + taps };
        for own in weights.chunks_mut(taps) {
            let on_knot = |knot: usize| own[knot..].iter().step_by(distinct).sum::<f32>();
            let norm = (0..taps.min(distinct)).map(|knot| on_knot(knot).powi(2)).sum::<f32>().sqrt();
            own.iter_mut().for_each(|weight| *weight /= norm);
        }
        Self { knots: first_knot(cells.end - 1) + taps - origin, origin, distinct, taps, first, weights }
    }

    /// Each cell's first knot and its weights.
    pub fn cells(&self) -> impl Iterator<Item = (usize, &[f32])> {
        self.first.iter().map(|&first| first as usize).zip(self.weights.chunks_exact(self.taps))
    }

    /// From lines of knots to lines of cells, where a knot or a cell is `inner` consecutive values.
    fn apply(&self, knots: &[f64], inner: usize) -> Vec<f64> {
        let lines = knots.chunks(self.knots * inner);
        let cells = lines.flat_map(|line| self.cells().map(move |(first, weights)| (&line[first * inner..], weights)));
        cells.flat_map(|(near, weights)| weighted(weights, near.chunks(inner))).collect()
    }
}

fn weighted<'a>(weights: &[f32], rows: impl Iterator<Item = &'a [f64]>) -> Vec<f64> {
    let mut sums = Vec::new();
    for (&weight, row) in weights.iter().zip(rows) {
        sums.resize(row.len(), 0.0);
        sums.iter_mut().zip(row).for_each(|(sum, x)| *sum += f64::from(weight) * x);
    }
    sums
}

/// For a length so short that the knots are the cells. A sampled Gaussian would be too narrow, so the weights
/// are the square root of the sampled correlation, taken in its spectrum.
fn short_kernel(length: f64) -> Vec<f32> {
    const FARTHEST: i32 = 6;
    const WAVES: i32 = 32;
    let wave = |n: i32, distance: i32| (PI * (f64::from(n) + 0.5) / f64::from(WAVES) * f64::from(distance)).cos();
    let correlation = |distance: i32| (-(f64::from(distance) / length).powi(2) / 2.0).exp();
    let power = |n: i32| 1.0 + 2.0 * (1..=2 * FARTHEST).map(|r| correlation(r) * wave(n, r)).sum::<f64>();
    let weight = |r: i32| (0..WAVES).map(|n| power(n).max(0.0).sqrt() * wave(n, r)).sum::<f64>() / f64::from(WAVES);
    let radius = (1..=FARTHEST).rev().find(|&r| weight(r).abs() > 5e-4).unwrap_or(0);
    (-radius..=radius).map(|r| weight(r) as f32).collect()
}

#[derive(Debug)]
pub struct Correlation {
    lines: [Line; AXES],
    /// Made when they are first needed, so that no rank has those of a whole axis.
    bands: OnceLock<[Band; AXES]>,
}

impl Correlation {
    /// Of a field with these boundaries. `lengths` are in the axes' units.
    pub fn new(axes: &[Axis], boundaries: [Option<Boundary>; AXES], lengths: [f64; AXES]) -> Self {
        let line = |a: usize| {
            let (size, length) = boundaries[a].map_or((1, 0.0), |_| (axes[a].size, lengths[a] / axes[a].spacing));
            Line { size, periodic: boundaries[a] == Some(Boundary::Periodic), length, cells: 0..size }
        };
        Self { lines: std::array::from_fn(line), bands: OnceLock::new() }
    }

    /// The same field in some slabs.
    pub fn cut(&self, slabs: Range<usize>) -> Self {
        let mut lines = self.lines.clone();
        lines[0].cells = slabs;
        Self { lines, bands: OnceLock::new() }
    }

    /// One for each of the grid's axes. That of an axis which the field lacks has one cell.
    pub fn bands(&self) -> &[Band; AXES] {
        self.bands.get_or_init(|| self.lines.each_ref().map(Band::new))
    }

    pub fn knots(&self) -> Shape {
        Shape(self.bands().each_ref().map(|band| band.knots))
    }

    /// The row of random numbers that the knot with this number takes.
    pub fn row(&self, knot: usize) -> usize {
        let indices = self.knots().cell(knot);
        let each = self.bands().iter().zip(indices);
        each.fold(0, |row, (band, index)| row * band.distinct + (band.origin + index) % band.distinct)
    }

    /// The axes that have work to do, last first, each with the shape that its band leaves.
    pub fn passes(&self) -> impl Iterator<Item = (usize, Shape)> + '_ {
        let mut shape = self.knots();
        (0..AXES).rev().filter(|&a| self.bands()[a].knots > 1).map(move |a| {
            shape.0[a] = self.bands()[a].first.len();
            (a, shape)
        })
    }

    /// Standard fields in so many columns, from `normal(row, column)`. They come one index of the first
    /// axis at a time, so that the whole is never held.
    pub fn draw(&self, columns: usize, normal: impl Fn(usize, usize) -> f64) -> impl Iterator<Item = Vec<f64>> {
        let [outer, middle, inner] = self.bands();
        let slab = move |n: usize| {
            let count = middle.knots * inner.knots;
            let rows = (n * count..(n + 1) * count).map(|knot| self.row(knot));
            let pairs = rows.flat_map(|row| (0..columns).map(move |column| (row, column)));
            let white: Vec<f64> = pairs.map(|(row, column)| normal(row, column)).collect();
            middle.apply(&inner.apply(&white, columns), inner.first.len() * columns)
        };
        // The last `taps` of the slabs made so far.
        let mut near = VecDeque::new();
        let mut made = 0;
        outer.cells().map(move |(first, weights)| {
            near.extend((made..first + outer.taps).map(&slab));
            made = first + outer.taps;
            near.drain(..near.len() - outer.taps);
            weighted(weights, near.iter().map(Vec::as_slice))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The exact covariance of the cells: each column is the response to one knot.
    fn covariance(axes: &[Axis], length: f64) -> impl Fn(usize, usize) -> f64 + use<> {
        let boundaries = std::array::from_fn(|a| axes.get(a).map(|axis| axis.boundary));
        let correlation = Correlation::new(axes, boundaries, [length; AXES]);
        let columns = correlation.knots().cells();
        let all: Vec<f64> = correlation.draw(columns, |row, column| f64::from(row == column)).flatten().collect();
        move |a, b| (0..columns).map(|knot| all[a * columns + knot] * all[b * columns + knot]).sum()
    }

    #[test]
    fn the_correlation_is_its_formula_at_every_length() {
        for boundary in [Boundary::Periodic, Boundary::Reflect] {
            for length in [0.0, 0.1, 0.4, 0.7, 1.0, 1.33, 1.34, 2.0, 4.0, 9.3, 30.0, 1e3, 1e300] {
                let covariance = covariance(&[Axis::index(41, boundary)], length);
                let gaussian = |r: f64| if r == 0.0 { 1.0 } else { (-(r / length).powi(2) / 2.0).exp() };
                let laps = if boundary == Boundary::Periodic { 400 } else { 0 };
                let wrapped = |r: f64| (-laps..=laps).map(|lap| gaussian(r + 41.0 * f64::from(lap))).sum::<f64>();
                for (a, b) in [0, 1, 17, 40].into_iter().flat_map(|a| (0..41).map(move |b| (a, b))) {
                    let expected = wrapped(a as f64 - b as f64) / wrapped(0.0);
                    let found = covariance(a, b);
                    assert!((found - expected).abs() < 2e-3, "{boundary:?} {length} {a} {b}: {found} {expected}");
                }
            }
        }
    }

    #[test]
    fn distances_in_a_volume_are_in_the_axes_units() {
        let axis = |size, spacing| Axis { spacing, ..Axis::index(size, Boundary::Zero) };
        let axes = [axis(5, 1.0), axis(4, 3.0), axis(6, 0.25)];
        let covariance = covariance(&axes, 2.0);
        let shape = Shape::of(&axes);
        for b in 0..shape.cells() {
            let apart = |a: usize| (shape.cell(b)[a] as f64 - shape.cell(31)[a] as f64) * axes[a].spacing;
            let squared: f64 = (0..AXES).map(|a| apart(a).powi(2)).sum();
            assert!((covariance(31, b) - (-squared / 8.0).exp()).abs() < 3e-3, "{b}");
        }
    }
}
