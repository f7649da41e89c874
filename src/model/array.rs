//! Array constants, as expressions read them.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Index, Range};
use std::sync::{Arc, OnceLock};

use super::{AXES, Boundary};

/// The values in a page.
const PAGE: usize = 1 << 16;

type Load = dyn Fn(Range<usize>) -> Vec<f64> + Send + Sync;

/// An array's numbers. Those of a file come in a page at a time, so that a rank holds only what it uses.
pub struct Values {
    count: usize,
    pages: Vec<OnceLock<Vec<f64>>>,
    load: Box<Load>,
}

impl Values {
    /// `load` gives the numbers at some positions.
    pub fn paged(count: usize, load: impl Fn(Range<usize>) -> Vec<f64> + Send + Sync + 'static) -> Self {
        Self { count, pages: (0..count.div_ceil(PAGE)).map(|_| OnceLock::new()).collect(), load: Box::new(load) }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// Those at some positions, a piece at a time. No page is kept that was not held already.
    pub fn pieces(&self, positions: Range<usize>) -> impl Iterator<Item = Cow<'_, [f64]>> {
        (positions.start / PAGE..positions.end.div_ceil(PAGE)).map(move |page| {
            let first = page * PAGE;
            let part = positions.start.max(first)..positions.end.min(first + PAGE);
            match self.pages[page].get() {
                Some(held) => held[part.start - first..part.end - first].into(),
                None => (self.load)(part).into(),
            }
        })
    }
}

impl From<Vec<f64>> for Values {
    fn from(values: Vec<f64>) -> Self {
        let pages = values.chunks(PAGE).map(|page| page.to_vec().into()).collect();
        Self { count: values.len(), pages, load: Box::new(|_| Vec::new()) }
    }
}

impl Index<usize> for Values {
    type Output = f64;
    fn index(&self, n: usize) -> &f64 {
        let first = n / PAGE * PAGE;
        &self.pages[n / PAGE].get_or_init(|| (self.load)(first..self.count.min(first + PAGE)))[n % PAGE]
    }
}

impl fmt::Debug for Values {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} values", self.count)
    }
}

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
    pub values: Arc<Values>,
    /// What the fixed indices add to a value's position.
    pub first: usize,
    pub walks: Vec<Walk>,
}

impl Array {
    /// At a cell of the whole grid. Beyond the ends, an array follows the axis's boundary as a field does.
    pub fn at(&self, cell: [usize; AXES]) -> f64 {
        let moved = |walk: &Walk| walk.boundary.fold(cell[walk.axis] as i64 + i64::from(walk.offset), walk.size);
        let position: Option<usize> = self.walks.iter().map(|walk| Some(moved(walk)? * walk.stride)).sum();
        position.map_or(0.0, |position| self.values[self.first + position])
    }
}
