//! Some slabs of a model as a model of their own. A *slab* is the cells at one index of the first axis.
//!
//! Sites and rows count from the cut's start. What depends on where a cell is, such as its random
//! numbers, its indices and its arrays, is as in the whole model.

use std::ops::Range;
use std::sync::Arc;

use super::{AXES, Boundary, Model, Place, Variable};

#[derive(Clone, Debug)]
pub struct Cut {
    whole: Arc<Model>,
    /// The whole's slab that is the cut's first.
    first: usize,
}

impl Model {
    /// On an axis that wraps, the slabs may go past either end. Every field must lie on the first axis.
    ///
    /// Where it is cut the new model has a wall, so what a stencil gives near there is of no use.
    pub fn cut(self: &Arc<Self>, slabs: Range<isize>) -> Arc<Self> {
        let size = self.slabs();
        if slabs == (0..size as isize) {
            return self.clone();
        }
        let first = slabs.start.rem_euclid(size as isize) as usize;
        let mut model = Self { cut: Some(Cut { whole: self.clone(), first }), ..Self::clone(self) };
        model.axes[0].size = slabs.len();
        let shape = model.shape();
        model.sites = shape.cells();
        let mut first_row = 0;
        for v in &mut model.variables {
            v.boundaries[0] =
                v.boundaries[0].map(|own| if own == Boundary::Periodic { Boundary::Reflect } else { own });
            v.shape = shape.only(v.axes());
            v.size = v.shape.cells();
            v.first_row = first_row;
            first_row += v.size;
            for correlation in [&mut v.prior_correlation, &mut v.noise_correlation].into_iter().flatten() {
                *correlation = Arc::new(correlation.cut(first..first + slabs.len()));
            }
        }
        Arc::new(model)
    }

    pub fn slabs(&self) -> usize {
        self.shape().0[0]
    }

    /// The sites in each.
    pub fn slab_sites(&self) -> usize {
        self.sites / self.slabs()
    }

    /// For each variable, its rows in some slabs.
    pub fn rows_in(&self, slabs: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        self.variables.iter().map(move |v| {
            let cells = v.cells_in(slabs.clone());
            v.first_row + cells.start..v.first_row + cells.end
        })
    }

    pub fn is_cut(&self) -> bool {
        self.cut.is_some()
    }

    /// The model that it is cut from, or else itself.
    pub fn whole(&self) -> &Self {
        self.cut.as_ref().map_or(self, |cut| &cut.whole)
    }

    /// The whole's number of its first slab.
    pub fn first_slab(&self) -> usize {
        self.cut.as_ref().map_or(0, |cut| cut.first)
    }

    #[inline]
    pub fn whole_cell(&self, mut cell: [usize; AXES]) -> [usize; AXES] {
        if let Some(Cut { whole, first }) = &self.cut {
            cell[0] = round(first + cell[0], whole.slabs());
        }
        cell
    }

    #[inline]
    pub fn whole_site(&self, site: usize) -> usize {
        let Some(Cut { whole, first }) = &self.cut else { return site };
        round(first * whole.axes[1..].iter().map(|axis| axis.size).product::<usize>() + site, whole.sites)
    }

    /// A place's index along each axis of the whole grid, with the fraction.
    #[inline]
    pub fn indices(&self, place: Place) -> [f64; AXES] {
        Place { site: self.whole_site(place.site as usize) as u32, ..place }.indices(self.whole().shape())
    }

    #[inline]
    pub fn whole_row(&self, row: usize) -> usize {
        self.whole_run(row).0
    }

    /// Some rows in runs that follow one another in the whole too.
    pub fn whole_runs(&self, mut rows: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let (_, length) = (!rows.is_empty()).then(|| self.whole_run(rows.start))?;
            let run = rows.start..rows.start + length.min(rows.len());
            rows.start = run.end;
            Some(run)
        })
    }

    /// A row's number in the whole, and how many from it on follow one another in both.
    #[inline]
    fn whole_run(&self, row: usize) -> (usize, usize) {
        let Some(Cut { whole, first }) = &self.cut else { return (row, usize::MAX) };
        let v = self.variables.partition_point(|v| v.rows().end <= row);
        let (own, whole) = (&self.variables[v], &whole.variables[v]);
        let cell = round(first * whole.shape.strides()[0] + row - own.first_row, whole.size);
        (whole.first_row + cell, (whole.size - cell).min(own.rows().end - row))
    }
}

impl Variable {
    /// One that lacks the first axis has all its cells in every slab.
    pub fn cells_in(&self, slabs: Range<usize>) -> Range<usize> {
        let each = self.size / self.shape.0[0];
        if self.axes()[0] { slabs.start * each..slabs.end * each } else { 0..self.size }
    }
}

/// The remainder, which seldom takes a division.
#[inline]
fn round(n: usize, size: usize) -> usize {
    if n < size { n } else { n % size }
}
