//! Array constants, as expressions read them.

use std::sync::Arc;

use super::{AXES, Boundary};

/// How one dimension of an array follows the site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Walk {
    pub axis: usize,
    /// Added to the site's index along that axis.
    pub offset: i32,
    pub size: usize,
    pub boundary: Boundary,
    /// Between neighbours in the array's values.
    pub stride: usize,
}

/// An array constant under some indices, such as `depth[i+1, j]` or `contact[i, 3]`.
#[derive(Clone, Debug)]
pub struct Array {
    pub values: Arc<[f64]>,
    /// What the fixed indices add to a value's position.
    pub first: usize,
    pub walks: Vec<Walk>,
}

impl Array {
    /// Beyond the ends, an array follows the axis's boundary as a field does.
    pub fn at(&self, cell: [usize; AXES]) -> f64 {
        let moved = |walk: &Walk| walk.boundary.fold(cell[walk.axis] as i64 + i64::from(walk.offset), walk.size);
        let position: Option<usize> = self.walks.iter().map(|walk| Some(moved(walk)? * walk.stride)).sum();
        position.map_or(0.0, |position| self.values[self.first + position])
    }
}
