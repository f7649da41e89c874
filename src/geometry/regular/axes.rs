//! The axes of a model's grid, and how cells are numbered on them.

/// The most axes in a grid.
pub const AXES: usize = 3;

/// The axes of a scalar.
pub const NOWHERE: [bool; AXES] = [false; AXES];

/// What a field holds beyond its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Boundary {
    Periodic,
    Zero,
    /// A mirror on the outer edge of the end cell, so nothing flows out: `u[-1]` is `u[0]`.
    Reflect,
}

impl Boundary {
    /// The cell that stands for `cell` on an axis of `size` cells; `None` reads as 0.
    #[inline]
    pub fn fold(self, cell: i64, size: usize) -> Option<usize> {
        let n = size as i64;
        match self {
            _ if (0..n).contains(&cell) => Some(cell as usize),
            Self::Periodic => Some(cell.rem_euclid(n) as usize),
            Self::Zero => None,
            Self::Reflect => {
                let s = cell.rem_euclid(2 * n);
                Some(s.min(2 * n - 1 - s) as usize)
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Axis {
    pub name: String,
    pub size: usize,
    /// That of the fields which give none of their own.
    pub boundary: Boundary,
    /// Cell n lies at `start + n * spacing`, and `spacing` is above 0.
    pub start: f64,
    pub spacing: f64,
    /// Whether it is in degrees east, so that coordinates 360 apart are one place.
    pub is_longitude: bool,
}

impl Axis {
    /// The name of the axis that a field's `size` stands for.
    pub const INDEX: &str = "index";

    /// The axis that a field's `size` stands for.
    pub fn index(size: usize, boundary: Boundary) -> Self {
        Self { name: Self::INDEX.into(), size, boundary, start: 0.0, spacing: 1.0, is_longitude: false }
    }

    /// Where a cell lies, or a place between cells.
    pub fn coordinate(&self, cell: f64) -> f64 {
        self.start + cell * self.spacing
    }
}

/// The cells along each of the grid's axes, with 1 for an axis that is lacking. The last axis runs fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape(pub [usize; AXES]);

impl Shape {
    pub fn of(axes: &[Axis]) -> Self {
        Self(std::array::from_fn(|a| axes.get(a).map_or(1, |axis| axis.size)))
    }

    /// Without the axes that are not `kept`.
    pub fn only(self, kept: [bool; AXES]) -> Self {
        Self(std::array::from_fn(|a| if kept[a] { self.0[a] } else { 1 }))
    }

    pub fn cells(self) -> usize {
        self.0.iter().product()
    }

    /// The last axis that has several cells, along which their numbers follow one another.
    #[inline]
    pub fn fastest(self) -> usize {
        self.0.iter().rposition(|&size| size > 1).unwrap_or(0)
    }

    /// What a step along each axis adds to a cell's number: 0 along one that is lacking.
    #[inline]
    pub fn strides(self) -> [usize; AXES] {
        let [_, second, third] = self.0;
        let full = [second * third, third, 1];
        std::array::from_fn(|a| if self.0[a] > 1 { full[a] } else { 0 })
    }

    /// Cell number `n`, by its index along each axis.
    #[inline]
    pub fn cell(self, n: usize) -> [usize; AXES] {
        match self.0 {
            [_, 1, 1] => [n, 0, 0],
            [_, second, third] => [n / (second * third), n / third % second, n % third],
        }
    }

    /// A cell's number. Its index along an axis that is lacking does not count.
    #[inline]
    pub fn number(self, cell: [usize; AXES]) -> usize {
        let strides = self.strides();
        strides[0] * cell[0] + strides[1] * cell[1] + strides[2] * cell[2]
    }
}
