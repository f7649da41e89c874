//! The weight that a reading has at each distance, and the cells that it therefore moves.
//!
//! Distance counts from the cells that a reading lies between, so all of those have weight 1.

use super::axes::{AXES, Shape};
use super::partition::Grid;
use crate::geometry::regular::place::Place;

#[derive(Clone, Debug, PartialEq)]
pub struct Taper {
    /// The distances that it has along each axis, from 0 on. It is 0 beyond them.
    pub shape: Shape,
    pub weights: Vec<f64>,
}

/// The cells round a reading along one axis. Its `step`s count them from the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stretch {
    pub count: usize,
    /// The steps that are at distance 0: the first, and the last.
    pub centre: [usize; 2],
}

impl Stretch {
    /// All of an axis along which there is no distance.
    pub fn whole(size: usize) -> Self {
        Self { count: size, centre: [0, size - 1] }
    }

    #[inline]
    pub fn distance(self, step: usize) -> usize {
        self.centre[0].saturating_sub(step) + step.saturating_sub(self.centre[1])
    }
}

/// The box of cells that a reading may move. No cell is in it twice.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// The cell at step 0 of each axis, from which later steps wrap round.
    pub first: [usize; AXES],
    pub stretches: [Stretch; AXES],
}

impl Footprint {
    /// The box in a variable that lies on these axes.
    #[inline]
    pub fn on(self, axes: [bool; AXES]) -> Self {
        Self {
            first: std::array::from_fn(|a| if axes[a] { self.first[a] } else { 0 }),
            stretches: std::array::from_fn(|a| if axes[a] { self.stretches[a] } else { Stretch::whole(1) }),
        }
    }

    pub fn shape(&self) -> Shape {
        Shape(self.stretches.map(|stretch| stretch.count))
    }
}

impl Taper {
    pub fn new(reach: [usize; AXES], weight: impl Fn([usize; AXES]) -> f64) -> Self {
        let shape = Shape(reach.map(|reach| reach + 1));
        Self { shape, weights: (0..shape.cells()).map(|n| weight(shape.cell(n))).collect() }
    }

    pub fn reach(&self) -> [usize; AXES] {
        self.shape.0.map(|distances| distances - 1)
    }

    /// Each weight, and at how many cells round a site it stands.
    fn counted(&self) -> impl Iterator<Item = (f64, usize)> {
        let mirrors = |n: usize| 1 << self.shape.cell(n).iter().filter(|&&distance| distance > 0).count();
        self.weights.iter().enumerate().map(move |(n, &weight)| (weight, mirrors(n)))
    }

    /// The sum of the weights round a site.
    pub fn volume(&self) -> f64 {
        self.counted().map(|(weight, count)| weight * count as f64).sum()
    }

    /// How many cells round a site have weight.
    pub fn cells(&self) -> usize {
        self.counted().filter(|&(weight, _)| weight > 0.0).map(|(_, count)| count).sum()
    }

    /// The weight at some steps into a footprint.
    #[inline]
    pub fn at(&self, stretches: &[Stretch; AXES], steps: [usize; AXES]) -> f64 {
        self.weights[self.shape.number(std::array::from_fn(|a| stretches[a].distance(steps[a])))]
    }

    /// Of a reading that is `located` along some axes.
    #[inline]
    pub fn footprint(&self, grid: &Grid, place: Place, located: [bool; AXES]) -> Footprint {
        let cell = grid.shape().cell(place.site as usize);
        let mut footprint = Footprint { first: [0; AXES], stretches: grid.axes.map(|axis| Stretch::whole(axis.size)) };
        for (a, axis) in grid.axes.iter().enumerate().filter(|&(a, _)| located[a]) {
            let reach = self.shape.0[a] - 1;
            let next = usize::from(place.between[a] > 0.0);
            let before = reach.min(if axis.periodic { (axis.size - 1 - next) / 2 } else { cell[a] });
            let after = (reach + next).min(axis.size - 1 - if axis.periodic { before } else { cell[a] });
            footprint.first[a] = cell[a] + if before > cell[a] { axis.size } else { 0 } - before;
            footprint.stretches[a] = Stretch { count: before + 1 + after, centre: [before, before + next] };
        }
        footprint
    }
}

/// Along one axis.
impl From<Vec<f64>> for Taper {
    fn from(weights: Vec<f64>) -> Self {
        Self { shape: Shape([weights.len(), 1, 1]), weights }
    }
}
