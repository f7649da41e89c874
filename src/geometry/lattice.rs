//! Evenly spread nodes, between which something smooth is interpolated.
//!
//! In flat space they are a regular grid. On the sphere they lie on circles of latitude, with fewer on the shorter
//! ones. Nodes are never listed: each follows from its indices.

use std::array::from_fn;
use std::f64::consts::{PI, TAU};

use super::place::{Place, RADIUS, on_sphere};

/// Three directions in space, and the level.
const DIRECTIONS: usize = 4;
const CORNERS: usize = 1 << DIRECTIONS;

/// A place as a lattice measures it. On the sphere: the shares of the way from pole to pole, and round the axis.
#[derive(Clone, Copy)]
pub struct Position([f64; DIRECTIONS]);

impl Position {
    pub fn of(&Place { point: [x, y, z], level }: &Place, sphere: bool) -> Self {
        match sphere {
            true => Self([(z / RADIUS).clamp(-1.0, 1.0).acos() / PI, y.atan2(x) / TAU + 0.5, f64::NAN, level]),
            false => Self([x, y, z, level]),
        }
    }

    /// The least and the greatest corner of their box, if all have the same directions. A cell that holds both holds all.
    pub fn bounds(all: &[Self]) -> Option<[Self; 2]> {
        let first = *all.first()?;
        let is_alike = |own: &Self| own.0.map(f64::is_nan) == first.0.map(f64::is_nan);
        let corner = |end: fn(f64, f64) -> f64| Self(from_fn(|n| all.iter().map(|own| own.0[n]).fold(first.0[n], end)));
        all.iter().all(is_alike).then(|| [corner(f64::min), corner(f64::max)])
    }
}

/// The box of nodes around a position. Bit n of a corner's number says whether it is the further one in direction n.
///
/// On the sphere the indices are a circle's, that of a node on it, and that of a node on the next circle.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Cell {
    indices: [i64; DIRECTIONS],
    /// A bit for each direction in which the position has a coordinate.
    directions: usize,
}

impl Cell {
    pub fn corners(self) -> impl Iterator<Item = usize> {
        (0..CORNERS).filter(move |corner| corner & !self.directions == 0)
    }
}

/// How far across its cell a position is, along each index.
pub struct Shares([f64; DIRECTIONS]);

pub struct Lattice {
    sphere: bool,
    /// The nodes in a unit of each direction. On the sphere, the first is the number of steps from pole to pole.
    densities: [f64; DIRECTIONS],
    /// The last circle that was asked for, and the nodes on it and on the next.
    circle: (i64, [f64; 2]),
}

impl Lattice {
    /// With nodes at most `stride` apart, and on every so many `levels`. Along an infinite stride it has no direction.
    pub fn new(sphere: bool, stride: f64, levels: f64) -> Self {
        let across = if sphere { (PI * RADIUS / stride).ceil() } else { 1.0 / stride };
        let densities = [across, across, across, 1.0 / levels].map(|d| if d > 0.0 { d } else { f64::NAN });
        Self { sphere, densities, circle: (-1, [1.0; 2]) }
    }

    fn nodes_on(&self, circle: i64) -> f64 {
        let steps = self.densities[0];
        (2.0 * steps * (PI * circle as f64 / steps).sin()).ceil().max(1.0)
    }

    #[inline]
    pub fn locate(&mut self, position: &Position) -> (Cell, Shares) {
        let mut scaled: [f64; DIRECTIONS] = from_fn(|n| position.0[n] * self.densities[n]);
        let directions = (0..DIRECTIONS).map(|n| usize::from(!scaled[n].is_nan()) << n).sum();
        if self.sphere && !scaled[0].is_nan() {
            scaled[0] = scaled[0].min(self.densities[0].next_down());
            let circle = scaled[0] as i64;
            if circle != self.circle.0 {
                self.circle = (circle, [circle, circle + 1].map(|circle| self.nodes_on(circle)));
            }
            [scaled[1], scaled[2]] = self.circle.1.map(|nodes| position.0[1] * nodes);
        }
        // The floor, and 0 for NaN.
        let indices = scaled.map(|x| (x as i64).saturating_sub(i64::from(x < x as i64 as f64)));
        (Cell { indices, directions }, Shares(from_fn(|n| (scaled[n] - indices[n] as f64).max(0.0))))
    }

    /// Which index a corner goes by in a direction.
    fn index_for(&self, corner: usize, direction: usize) -> usize {
        if self.sphere && direction == 1 { 1 + (corner & 1) } else { direction }
    }

    /// A corner's multilinear weight.
    pub fn weight(&self, cell: &Cell, shares: &Shares, corner: usize) -> f64 {
        let along = |direction: usize| {
            let share = shares.0[self.index_for(corner, direction)];
            if corner >> direction & 1 == 1 { share } else { 1.0 - share }
        };
        (0..DIRECTIONS).filter(|direction| cell.directions >> direction & 1 == 1).map(along).product()
    }

    /// A corner's place, to the bit the same from every cell that has it.
    pub fn node(&self, cell: &Cell, corner: usize) -> Place {
        let index = |direction: usize| match cell.directions >> direction & 1 {
            1 => cell.indices[self.index_for(corner, direction)] as f64 + (corner >> direction & 1) as f64,
            _ => f64::NAN,
        };
        let [x, y, z, level] = from_fn(|direction| index(direction) / self.densities[direction]);
        if !self.sphere || x.is_nan() {
            return Place { point: [x, y, z], level };
        }
        let nodes = self.nodes_on(index(0) as i64);
        Place { point: on_sphere(90.0 - 180.0 * x, 360.0 * (index(1) % nodes / nodes - 0.5)), level }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::geometry::place::squared_distance;

    #[test]
    fn the_corners_are_near_a_place_and_their_mean_is_on_it() {
        let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
        for n in 0..2000 {
            let sphere = n % 2 == 0;
            let [a, b, level] = [rng.random_range(-90.0..90.0), rng.random_range(-180.0..180.0), rng.random()];
            let pole = if n % 100 == 0 { 90_f64.copysign(a) } else { a };
            let point = if sphere { on_sphere(pole, b) } else { [40.0 * a, f64::NAN, 40.0 * b] };
            let place = Place { point, level: 9.0 * level };
            let mut lattice = Lattice::new(sphere, 300.0, 2.0);
            let (cell, shares) = lattice.locate(&Position::of(&place, sphere));
            assert_eq!(cell.corners().count(), 8);
            let mut mean = Place { point: [0.0; 3], level: 0.0 };
            for corner in cell.corners() {
                let node = lattice.node(&cell, corner);
                let weight = lattice.weight(&cell, &shares, corner);
                assert!(weight >= 0.0 && squared_distance(&node.point, &point).sqrt() < 2.0 * 300.0);
                (0..3).for_each(|n| mean.point[n] += weight * node.point[n]);
                mean.level += weight * node.level;
            }
            // Round a pole the circles bend within a cell.
            let tolerance = if sphere { 40.0 } else { 1e-9 };
            assert!(squared_distance(&mean.point, &point).sqrt() < tolerance, "{place:?}");
            assert!((mean.level - place.level).abs() < 1e-12);
        }
    }
}
