//! A box of cells that may wrap round the ends of each axis, whatever its boundary.

use crate::model::{AXES, Shape};

#[derive(Clone, Copy)]
pub struct Region {
    pub first: [usize; AXES],
    pub shape: Shape,
}

impl Region {
    pub fn whole(shape: Shape) -> Self {
        Self { first: [0; AXES], shape }
    }

    /// The box in a variable that lies on these axes.
    #[inline(always)]
    pub fn on(self, axes: [bool; AXES]) -> Self {
        Self { first: std::array::from_fn(|a| if axes[a] { self.first[a] } else { 0 }), shape: self.shape.only(axes) }
    }

    /// How many steps into the box a cell of the `whole` is.
    #[inline(always)]
    pub fn steps_to(&self, whole: Shape, cell: [usize; AXES]) -> [usize; AXES] {
        std::array::from_fn(|a| cell[a] + if cell[a] < self.first[a] { whole.0[a] } else { 0 } - self.first[a])
    }
}

/// The number of the cell that is so many steps on from `first`, at most once round each axis.
#[inline(always)]
pub fn stepped(shape: Shape, first: [usize; AXES], steps: [usize; AXES]) -> usize {
    let wrapped = |index: usize, size: usize| if index >= size { index - size } else { index };
    shape.number(std::array::from_fn(|a| wrapped(first[a] + steps[a], shape.0[a])))
}

/// The first cell of each line along an axis.
#[inline(always)]
pub fn lines(mut shape: Shape, axis: usize) -> impl Iterator<Item = [usize; AXES]> {
    shape.0[axis] = 1;
    (0..shape.cells()).map(move |n| shape.cell(n))
}
