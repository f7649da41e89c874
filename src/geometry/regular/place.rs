//! Where a reading is: at a site, or between the cells round it.

use super::axes::{AXES, Shape};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    /// The cell at or before it along each axis.
    pub site: u32,
    /// The share of the way from there to the next cell, from 0 to under 1.
    pub between: [f32; AXES],
}

impl Place {
    /// Stands for any place beyond the grid.
    pub const OUTSIDE: Self = Self::at(u32::MAX);

    pub const fn at(site: u32) -> Self {
        Self { site, between: [0.0; AXES] }
    }

    #[inline]
    pub fn is_between(self) -> bool {
        self.bits() != [0; AXES]
    }

    /// Of `between`. They rise as the shares do.
    #[inline]
    pub fn bits(self) -> [u32; AXES] {
        self.between.map(f32::to_bits)
    }

    /// Its index along each axis, with the fraction.
    #[inline]
    pub fn indices(self, grid: Shape) -> [f64; AXES] {
        let cell = grid.cell(self.site as usize);
        std::array::from_fn(|a| cell[a] as f64 + f64::from(self.between[a]))
    }

    /// The site and the multilinear weight of a corner. Bit a of `corner` picks the next cell along
    /// axis a. `None` for one that has no weight.
    #[inline]
    pub fn corner(self, grid: Shape, corner: usize) -> Option<(usize, f64)> {
        let is_next = |a: usize| corner >> a & 1 == 1;
        if (0..AXES).any(|a| is_next(a) && self.between[a] == 0.0) {
            return None;
        }
        if !self.is_between() {
            return Some((self.site as usize, 1.0));
        }
        let mut cell = grid.cell(self.site as usize);
        let mut weight = 1.0;
        for (a, share) in self.between.map(f64::from).into_iter().enumerate() {
            weight *= if is_next(a) { share } else { 1.0 - share };
            if is_next(a) {
                cell[a] = (cell[a] + 1) % grid.0[a];
            }
        }
        Some((grid.number(cell), weight))
    }
}
