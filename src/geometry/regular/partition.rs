//! The sites as a grid of one to three axes, and the one way in which it is cut into pieces.
//!
//! The CPU's strips, the sweep's tiles, a device's windows and the ranks' shares are all pieces of a [`Partition`].

use std::ops::Range;

use super::axes::{AXES, Shape};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Axis {
    pub size: usize,
    pub periodic: bool,
}

/// Sites are numbered with the last axis running fastest. Axes that are not used have one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    pub axes: [Axis; AXES],
    /// How many are used. It is at least 1.
    pub rank: usize,
}

impl Grid {
    pub fn new<const N: usize>(axes: [Axis; N]) -> Self {
        const { assert!(N <= AXES) };
        Self { axes: padded(axes, Axis { size: 1, periodic: false }), rank: N.max(1) }
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        Shape(self.axes.map(|axis| axis.size))
    }
}

impl Axis {
    /// The greatest distance at which no cell is reached from both sides.
    pub fn farthest(self) -> usize {
        if self.periodic { (self.size - 1) / 2 } else { self.size - 1 }
    }

    /// The cell `offset` further on; `None` beyond an open end.
    pub fn neighbour(self, cell: usize, offset: i64) -> Option<usize> {
        let size = self.size as i64;
        let place = cell as i64 + offset;
        (self.periodic || (0..size).contains(&place)).then(|| place.rem_euclid(size) as usize)
    }
}

/// How many cells before and after its own a piece reads, along one axis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Halo {
    pub before: usize,
    pub after: usize,
}

#[cfg(feature = "gpu")]
impl Halo {
    pub fn both_ways(cells: usize) -> Self {
        Self { before: cells, after: cells }
    }

    /// What so many steps read, if each reads this.
    pub fn times(self, steps: usize) -> Self {
        Self { before: self.before * steps, after: self.after * steps }
    }

    pub fn total(self) -> usize {
        self.before + self.after
    }
}

/// A grid cut into boxes whose sides differ by at most one cell. They are numbered as sites are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition {
    grid: Grid,
    counts: [usize; AXES],
    halos: [Halo; AXES],
}

/// A piece along one axis.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub own: Range<usize>,
    /// Its halos, in the neighbouring pieces. They are empty at an open end and on an uncut axis.
    pub before: Range<usize>,
    pub after: Range<usize>,
}

impl Partition {
    /// Cuts each axis into so many pieces, none of which may be shorter than a halo.
    pub fn new<const N: usize>(grid: Grid, cuts: [(usize, Halo); N]) -> Self {
        let cuts = padded(cuts, (1, Halo::default()));
        Self { grid, counts: cuts.map(|cut| cut.0), halos: cuts.map(|cut| cut.1) }
    }

    /// Pieces that can be changed together with their halos, a colour at a time, with no cell in
    /// two of one colour. Each has at least `shortest` cells a side. An axis with no `reach` is not cut.
    pub fn coloured(grid: Grid, reach: [Option<usize>; AXES], shortest: usize) -> Self {
        // An even number, so that two colours do on a ring. Fewer than four gain nothing.
        let count = |size: usize, reach: usize| Some(size / shortest.max(2 * reach) / 2 * 2).filter(|&n| n >= 4);
        let cut = |a: usize| {
            let reach = reach[a]?;
            Some((count(grid.axes[a].size, reach)?, Halo { before: reach, after: reach }))
        };
        Self::new::<AXES>(grid, std::array::from_fn(|a| cut(a).unwrap_or((1, Halo::default()))))
    }

    /// The pieces along each axis.
    pub fn counts(&self) -> [usize; AXES] {
        self.counts
    }

    pub fn pieces(&self) -> usize {
        self.counts.iter().product()
    }

    pub fn piece(&self, n: usize) -> [Span; AXES] {
        let places = Shape(self.counts).cell(n);
        std::array::from_fn(|a| {
            let Axis { size, periodic } = self.grid.axes[a];
            let count = self.counts[a];
            let own = (places[a] * size).div_ceil(count)..((places[a] + 1) * size).div_ceil(count);
            let wraps = periodic && count > 1;
            let before = if wraps || own.start > 0 { self.halos[a].before } else { 0 };
            let after = if wraps || own.end < size { self.halos[a].after } else { 0 };
            let first = (own.start + size - before) % size;
            let next = own.end % size;
            Span { own, before: first..first + before, after: next..next + after }
        })
    }

    /// The piece that owns a site.
    pub fn owner(&self, site: usize) -> usize {
        let coordinates = self.grid.shape().cell(site);
        (0..AXES).fold(0, |n, a| n * self.counts[a] + coordinates[a] * self.counts[a] / self.grid.axes[a].size)
    }

    /// Pieces alternate in colour along each axis that is cut.
    pub fn colours(&self) -> usize {
        self.counts.iter().map(|&count| count.min(2)).product()
    }

    pub fn colour(&self, n: usize) -> usize {
        let places = Shape(self.counts).cell(n);
        (0..AXES).fold(0, |colour, a| colour * self.counts[a].min(2) + places[a] % 2)
    }
}

fn padded<T: Copy, const N: usize>(given: [T; N], rest: T) -> [T; AXES] {
    std::array::from_fn(|a| given.get(a).copied().unwrap_or(rest))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn sites(grid: &Grid, cells: [Vec<usize>; AXES]) -> Vec<usize> {
        let along = |sites: Vec<usize>, a: usize| {
            sites.iter().flat_map(|site| cells[a].iter().map(move |cell| site * grid.axes[a].size + cell)).collect()
        };
        (0..AXES).fold(vec![0], along)
    }

    fn axis() -> impl Strategy<Value = Axis> {
        (1..30_usize, any::<bool>()).prop_map(|(size, periodic)| Axis { size, periodic })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn pieces_own_each_site_once_and_those_of_a_colour_never_meet(
            axes in [axis(), axis(), axis()],
            reach in 0..4_usize,
        ) {
            let grid = Grid::new(axes);
            let partition = Partition::coloured(grid, [Some(reach); AXES], 2);
            let mut owned = Vec::new();
            let mut touched = vec![HashSet::new(); partition.colours()];
            for n in 0..partition.pieces() {
                let spans = partition.piece(n);
                let own = sites(&grid, spans.clone().map(|span| span.own.collect()));
                prop_assert!(own.iter().all(|&site| partition.owner(site) == n));
                owned.extend(own);
                let held: [Vec<usize>; AXES] =
                    spans.clone().map(|span| span.before.chain(span.own).chain(span.after).collect());
                for (a, span) in spans.iter().enumerate() {
                    let offsets = || -(reach as i64)..=reach as i64;
                    let mut near = span.own.clone().flat_map(|c| offsets().filter_map(move |k| axes[a].neighbour(c, k)));
                    prop_assert!(near.all(|cell| held[a].contains(&cell)));
                }
                prop_assert!(sites(&grid, held).into_iter().all(|site| touched[partition.colour(n)].insert(site)));
            }
            owned.sort_unstable();
            prop_assert!(owned.into_iter().eq(0..axes.iter().map(|axis| axis.size).product()));
        }
    }
}
