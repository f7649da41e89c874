//! The ensemble as an analysis sees it: variables on grids, whose values are read and written a few spans at a time.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::geometry::grid::Grid;

pub struct Variable {
    pub name: String,
    pub grid: Arc<Grid>,
    /// The least and the greatest value that an update may give.
    pub bounds: [f64; 2],
    /// Without this it is only read, and never written.
    pub update: bool,
    /// Of an angle: the step after which it comes round. A cell's members must then be on one branch.
    pub period: Option<f64>,
}

impl Variable {
    pub fn new(name: String, grid: Arc<Grid>) -> Self {
        Self { name, grid, bounds: [f64::NEG_INFINITY, f64::INFINITY], update: true, period: None }
    }

    pub fn is_parameter(&self) -> bool {
        self.grid.axes.is_empty()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Asked for a cell before it is written, unless ranks share the work.
    Prior,
    /// Asked for once every cell is written.
    Posterior,
}

/// Some spans of cells: span by span, and within each member by member. A masked value is NaN.
pub enum Values<S = Vec<f32>, D = Vec<f64>> {
    Single(S),
    Double(D),
}

impl Default for Values {
    fn default() -> Self {
        Self::Single(Vec::new())
    }
}

/// Calls a generic function with the vector in some [`Values`].
macro_rules! with_vector {
    ($values:expr, $vector:ident => $body:expr) => {
        match $values {
            Values::Single($vector) => $body,
            Values::Double($vector) => $body,
        }
    };
}
pub(crate) use with_vector;

/// What became of some values as they were written.
#[derive(Clone, Copy, Default)]
pub struct Written {
    /// How many were beyond what can be stored, and were cut.
    pub cut: u64,
    /// Whether any may read back as another number.
    pub are_rounded: bool,
}

impl std::ops::AddAssign for Written {
    fn add_assign(&mut self, more: Self) {
        self.cut += more.cut;
        self.are_rounded |= more.are_rounded;
    }
}

/// Spans rise and do not overlap.
pub trait Members: Sync {
    fn count(&self) -> usize;

    /// Gives `into` the type and the length that it needs.
    fn read(&self, stage: Stage, variable: usize, spans: &[Range<usize>], into: &mut Values) -> Result<()>;

    /// Is called once for every cell that is updated.
    fn write(&self, variable: usize, spans: &[Range<usize>], values: &Values) -> Result<Written>;
}

/// Cell by cell, the members' values. The cells must rise.
pub fn gather(members: &dyn Members, stage: Stage, variable: usize, cells: &[usize]) -> Result<Vec<f64>> {
    fn transposed<T: Copy + Into<f64>>(mut values: &[T], spans: &[Range<usize>], members: usize) -> Vec<f64> {
        let mut by_cell = Vec::with_capacity(values.len());
        for cells in spans.iter().map(Range::len) {
            for n in 0..cells {
                by_cell.extend((0..members).map(|j| values[j * cells + n].into()));
            }
            values = &values[members * cells..];
        }
        by_cell
    }
    let spans: Vec<_> = cells.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len()).collect();
    let mut values = Values::default();
    members.read(stage, variable, &spans, &mut values)?;
    Ok(with_vector!(values, values => transposed(&values, &spans, members.count())))
}

/// Turns values into anomalies, and returns their mean and variance.
pub fn centre(values: &mut [f64]) -> [f64; 2] {
    // From the first member, so that members which are all equal have no spread at all.
    let first = values[0];
    let mean = first + crate::linear::sum_pairs(values, values, |x, _| x - first) / values.len() as f64;
    values.iter_mut().for_each(|x| *x -= mean);
    [mean, crate::linear::dot(values, values) / (values.len() - 1) as f64]
}
