//! Which slabs of the grid each rank has.
//!
//! A rank's buffers, vectors and arrays of the state have the rows of its own slabs, and the scalars.
//! They are numbered as in the [cut](Model::cut) model. A process that runs alone has them all.

mod halo;
mod layout;
mod picks;

use std::ops::Range;
use std::sync::Arc;

pub use halo::{Transfer, Way, Window};
pub use layout::{Layout, Stretch};
pub use picks::Picks;

use crate::error::Result;
use crate::geometry::regular::blocks::BLOCK;
use crate::geometry::regular::partition::{Axis, Grid, Halo, Partition};
use crate::model::{Model, Variable};
use crate::ranks::{ExactSum, Ranks};

/// Squares are finite once their terms are multiplied by this.
const SHRINK: f64 = 1e-160;

#[derive(Clone)]
pub struct Share {
    pub ranks: Ranks,
    slabs: usize,
    /// A rank has whole *units* of so many slabs. The last unit takes what is left over.
    unit: usize,
    /// Of the units. Ranks beyond its pieces have nothing.
    partition: Partition,
    own: Range<usize>,
}

impl Share {
    /// A filter's: whole blocks, so that each block's evidence is on one rank.
    pub fn new(ranks: &Ranks, model: &Model) -> Self {
        Self::in_units(ranks, model, BLOCK)
    }

    pub fn whole(model: &Model) -> Self {
        Self::new(&Ranks::default(), model)
    }

    pub fn in_units(ranks: &Ranks, model: &Model, unit: usize) -> Self {
        let slabs = model.slabs();
        let units = (slabs / unit).max(1);
        let grid = Grid::new([Axis { size: units, periodic: false }]);
        let partition = Partition::new(grid, [(ranks.count().min(units), Halo::default())]);
        let share = Self { ranks: ranks.clone(), slabs, unit, partition, own: 0..0 };
        Self { own: share.of(ranks.rank()), ..share }
    }

    /// Among the ranks that have slabs, if this one does.
    pub fn among_holders(&self) -> Option<Self> {
        Some(Self { ranks: self.ranks.first(self.partition.pieces())?, ..self.clone() })
    }

    pub fn is_split(&self) -> bool {
        !self.ranks.is_alone()
    }

    pub fn own(&self) -> Range<usize> {
        self.own.clone()
    }

    fn unit_start(&self, unit: usize) -> usize {
        if unit < (self.slabs / self.unit).max(1) { unit * self.unit } else { self.slabs }
    }

    /// A rank's slabs.
    pub fn of(&self, rank: usize) -> Range<usize> {
        if rank >= self.partition.pieces() {
            return self.slabs..self.slabs;
        }
        let [span, ..] = self.partition.piece(rank);
        self.unit_start(span.own.start)..self.unit_start(span.own.end)
    }

    pub fn owner(&self, slab: usize) -> usize {
        self.partition.owner((slab / self.unit).min((self.slabs / self.unit).max(1) - 1))
    }

    /// This rank's units: each one's number and slabs.
    pub fn units(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let units = (self.own.start / self.unit..).map(|n| (n, self.unit_start(n)..self.unit_start(n + 1)));
        units.take_while(|(_, slabs)| slabs.start < self.own.end)
    }

    /// The model of this rank's slabs.
    pub fn cut(&self, model: &Arc<Model>) -> Arc<Model> {
        model.cut(self.own.start as isize..self.own.end as isize)
    }

    pub fn sites(&self, model: &Model) -> Range<usize> {
        self.own.start * model.slab_sites()..self.own.end * model.slab_sites()
    }

    /// This rank's cells of a variable of the whole model.
    pub fn cells(&self, variable: &Variable) -> Range<usize> {
        variable.cells_in(self.own())
    }

    /// Each of some variables from the first on, with this rank's rows of it.
    pub fn variables<'a>(&self, variables: &'a [Variable]) -> impl Iterator<Item = (&'a Variable, Range<usize>)> {
        variables.iter().scan(0, |next, variable| {
            let first = *next;
            *next += self.cells(variable).len();
            Some((variable, first..*next))
        })
    }

    /// How many rows it has of those.
    pub fn rows(&self, variables: &[Variable]) -> usize {
        variables.iter().map(|variable| self.cells(variable).len()).sum()
    }

    /// Its own number for a row of the whole model, if it has that row.
    pub fn row(&self, model: &Model, row: usize) -> Option<usize> {
        if !self.is_split() {
            return Some(row);
        }
        let (variable, rows) = self.variables(&model.variables).find(|(variable, _)| row < variable.rows().end)?;
        let cells = self.cells(variable);
        let cell = row - variable.first_row;
        cells.contains(&cell).then(|| rows.start + cell - cells.start)
    }

    /// Whether this rank's values of a variable count in a sum. All ranks have the scalars, and the first's do.
    pub fn counts(&self, variable: &Variable) -> bool {
        variable.axes()[0] || self.ranks.leads()
    }

    /// For each declared variable, the sum over all the ranks of a term for each row.
    pub fn sums(&self, model: &Model, term: impl Fn(&Variable, usize) -> f64) -> Result<Vec<f64>> {
        let sum = |(variable, rows): (&Variable, Range<usize>)| match self.counts(variable) {
            true => ExactSum::of(rows.map(|row| term(variable, row))),
            false => ExactSum::default(),
        };
        Ok(ExactSum::values(&self.ranks.add_up(self.variables(model.declared()).map(sum).collect())?))
    }

    /// For each declared variable, the root of such a sum of squares, finite even where the squares are not.
    pub fn lengths(&self, model: &Model, term: impl Fn(&Variable, usize) -> f64) -> Result<Vec<f64>> {
        let mut lengths: Vec<f64> =
            self.sums(model, |v, row| term(v, row).powi(2))?.into_iter().map(f64::sqrt).collect();
        if lengths.iter().any(|length| length.is_infinite()) {
            let shrunk = self.sums(model, |v, row| (SHRINK * term(v, row)).powi(2))?;
            let huge = lengths.iter_mut().zip(shrunk).filter(|(length, _)| length.is_infinite());
            huge.for_each(|(length, sum)| *length = sum.sqrt() / SHRINK);
        }
        Ok(lengths)
    }

    /// The root mean square of a term for each declared row.
    pub fn root_mean_square(&self, model: &Model, term: impl Fn(usize) -> f64) -> Result<f64> {
        let scale = (model.declared_rows() as f64).sqrt().recip();
        Ok(self.lengths(model, |_, row| scale * term(row))?.into_iter().fold(0.0, f64::hypot))
    }
}
