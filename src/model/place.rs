//! A model's grid, and the places of its readings on that.

use super::program::Tap;
use super::{AXES, Anchor, Channel, Model, Place, Shape};
use crate::geometry::regular::blocks::Blocks;
use crate::geometry::regular::partition::{Axis, Grid};

/// A coordinate within this share of a cell is at that cell. Past an open end the second holds,
/// which forgives one that was stored in single precision.
const AT_A_CELL: f64 = 1e-6;
const AT_AN_END: f64 = 1e-3;

impl Channel {
    /// The cells at which it can be read. A table's `index` counts them.
    pub fn shape(&self) -> Shape {
        self.grid.only(self.axes)
    }

    pub fn site_of(&self, index: usize) -> u32 {
        self.grid.number(self.shape().cell(index)) as u32
    }

    pub fn index_of(&self, site: u32) -> usize {
        self.shape().number(self.grid.cell(site as usize))
    }

    /// The positions among the grid's axes of those that place its readings.
    pub fn placing_axes(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        (0..AXES).filter(|&a| self.anchor == Anchor::Indexed && self.axes[a])
    }
}

impl Model {
    pub fn grid(&self) -> Grid {
        let sizes = self.shape().0;
        let axes = std::array::from_fn(|a| Axis { size: sizes[a], periodic: self.wraps(a) });
        Grid { axes, rank: self.axes.len().max(1) }
    }

    /// All the sites in the order of their numbers, as one axis.
    pub fn line(&self) -> Grid {
        Grid::new([Axis { size: self.sites, periodic: self.wraps(0) }])
    }

    /// They are cut along the axes that all fields have.
    pub fn blocks(&self) -> Blocks {
        Blocks::new(self.grid(), self.common_axes())
    }

    /// The rows that a tap reads from a place, with their weights. Those beyond a boundary of zeros are left out.
    #[inline]
    pub fn rows_read(&self, tap: Tap, place: Place) -> impl Iterator<Item = (usize, f64)> + '_ {
        let corners = if place.is_between() { 1 << self.axes.len() } else { 1 };
        let sites = (0..corners).filter_map(move |corner| place.corner(self.shape(), corner));
        sites.filter_map(move |(site, weight)| Some((self.row(tap, site)?, weight)))
    }

    /// The place at these coordinates, of which only those along the channel's axes count. They
    /// must be finite. An axis that wraps has no outside.
    pub fn locate(&self, channel: &Channel, coordinates: [f64; AXES]) -> Place {
        let mut cell = [0; AXES];
        let mut between = [0.0; AXES];
        for a in channel.placing_axes() {
            let axis = &self.axes[a];
            let last = (axis.size - 1) as f64;
            let index = (self.on_grid(a, coordinates[a]) - axis.start) / axis.spacing;
            let index = match index {
                _ if self.wraps(a) && index.is_finite() => index.rem_euclid(axis.size as f64),
                _ if (-AT_AN_END..=last + AT_AN_END).contains(&index) => index.clamp(0.0, last),
                _ => return Place::OUTSIDE,
            };
            let index = if (index - index.round()).abs() < AT_A_CELL || axis.size == 1 { index.round() } else { index };
            cell[a] = index as usize % axis.size;
            between[a] = index.fract().abs() as f32;
        }
        Place { site: self.shape().number(cell) as u32, between }
    }

    /// A coordinate along axis `a`. A longitude off the grid is turned by 360 degrees, if that puts it on.
    pub fn on_grid(&self, a: usize, x: f64) -> f64 {
        let axis = &self.axes[a];
        let cells = axis.coordinate(-AT_AN_END)..=axis.coordinate((axis.size - 1) as f64 + AT_AN_END);
        if !axis.is_longitude || cells.contains(&x) || self.circles_globe(a) {
            return x;
        }
        let turned = x - 360.0 * ((x - cells.start()) / 360.0).floor();
        if cells.contains(&turned) { turned } else { x }
    }

    /// Whether a coordinate is over a cell past an end of a periodic axis, other than one round the globe.
    pub fn wraps_round(&self, a: usize, x: f64) -> bool {
        let axis = &self.axes[a];
        let near = axis.coordinate(-1.0)..=axis.coordinate(axis.size as f64);
        !near.contains(&x) && self.wraps(a) && !self.circles_globe(a)
    }

    fn circles_globe(&self, a: usize) -> bool {
        let axis = &self.axes[a];
        (axis.size as f64 * axis.spacing - 360.0).abs() < 0.5 * axis.spacing && self.wraps(a)
    }

    /// Where a place is, in the units of each axis.
    pub fn coordinates(&self, place: Place) -> impl Iterator<Item = f64> + '_ {
        self.axes.iter().zip(place.indices(self.shape())).map(|(axis, index)| axis.coordinate(index))
    }

    /// Along which axes a channel's readings lie somewhere. Along the others they are near everything.
    pub fn located(&self, channel: &Channel) -> [bool; AXES] {
        let is_read = |a: usize| channel.all_taps().iter().any(|tap| self.variables[tap.variable as usize].axes()[a]);
        std::array::from_fn(|a| match channel.anchor {
            Anchor::Nowhere => false,
            Anchor::Indexed => channel.axes[a],
            Anchor::Fixed(_) => is_read(a),
        })
    }

    /// The axes that every field lies on.
    pub fn common_axes(&self) -> [bool; AXES] {
        std::array::from_fn(|a| a < self.axes.len() && self.variables.iter().all(|v| !v.is_field() || v.axes()[a]))
    }
}
