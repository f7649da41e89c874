//! Applies the readings to a variable, a piece at a time.

use std::ops::Range;

use rayon::prelude::*;

use super::ensemble::Variable;
use super::parameters::Transform;
use super::place::{Place, squared_distance};
use super::store::{Piece, Store};
use super::sweep::{Sweep, centre, moments};
use crate::error::{Error, Result};
use crate::observations::names::quoted;

/// So many neighbouring cells share one search for the readings near them.
const GROUP: usize = 32;

pub struct Update<'a> {
    pub members: usize,
    pub sweep: &'a Sweep,
    /// There is one if a parameter needs it.
    pub transform: Option<&'a Transform>,
    /// On the prior's anomalies. Without it, what chance took from the spread is given back afterwards.
    pub inflation: Option<f64>,
}

/// What became of one cell.
#[derive(Clone, Copy, Default)]
struct Outcome {
    /// The members that are not masked here.
    present: usize,
    changed: bool,
    prior: [f64; 2],
    posterior: [f64; 2],
}

/// Sums over a variable's cells that no member has masked.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct Totals {
    pub cells: u64,
    pub partly_masked: u64,
    /// Values that were cut to what their file can hold.
    pub cut: u64,
    pub prior_mean: f64,
    pub posterior_mean: f64,
    pub prior_variance: f64,
    pub posterior_variance: f64,
    pub squared_increment: f64,
}

impl Update<'_> {
    pub fn variable(&self, store: &Store, n: usize, variable: &Variable, bounds: [f64; 2]) -> Result<Totals> {
        let width = self.members + 1;
        let mut totals = Totals::default();
        let mut rows = Vec::new();
        for cells in store.own_pieces(n) {
            let mut piece = store.read(n, cells.clone())?;
            rows.resize(cells.len() * width, 0.0);
            let groups = rows.par_chunks_mut(GROUP * width).enumerate().flat_map_iter(|(group, rows)| {
                let first = cells.start + group * GROUP;
                self.group(&piece, variable, first..first + rows.len() / width, rows, bounds)
            });
            let outcomes: Vec<Outcome> = groups.collect();
            for ((cell, outcome), row) in cells.zip(&outcomes).zip(rows.chunks(width)) {
                totals.add(outcome, self.members);
                totals.cut += if outcome.changed { piece.set(cell, row) } else { 0 };
            }
            if outcomes.iter().any(|outcome| outcome.changed) {
                piece.write()?;
            }
        }
        let totals = store.ranks.reduce(totals, Totals::merge)?;
        if !(totals.posterior_variance + totals.squared_increment).is_finite() {
            return Err(Error::Input(format!(
                "the analysis of {} overflows; look for huge values in the members or the readings, and give a mask \
                 a `_FillValue`",
                quoted(&variable.name)
            )));
        }
        Ok(totals)
    }

    /// Leaves each changed cell's new members at the start of its row.
    fn group(
        &self,
        piece: &Piece,
        variable: &Variable,
        cells: Range<usize>,
        rows: &mut [f64],
        bounds: [f64; 2],
    ) -> Vec<Outcome> {
        let places: Vec<Place> = cells.clone().map(|cell| variable.grid.place(cell)).collect();
        // A node without coordinates is infinitely far from every reading.
        let points = || places.iter().map(|place| &place.point).filter(|point| !point[0].is_infinite());
        let near = points().nth(points().count() / 2).map_or(Vec::new(), |middle| {
            self.sweep.near(middle, points().map(|point| squared_distance(point, middle)).fold(0.0, f64::max).sqrt())
        });
        let cell = |((cell, place), row): ((usize, &Place), &mut [f64])| {
            let present = piece.get(cell, &mut row[..self.members]);
            if present < self.members {
                return Outcome { present, ..Outcome::default() };
            }
            centre(row, self.inflation.unwrap_or(1.0));
            let prior = moments(row);
            let (moved, sd) = match self.transform.filter(|_| variable.is_parameter()) {
                _ if prior[1] == 0.0 => (false, 0.0),
                Some(transform) => {
                    row.copy_from_slice(&transform.apply(row));
                    (moments(row) != prior, transform.held_out_sd(row))
                }
                None => {
                    let chance = self.sweep.replay(row, place, &near);
                    (chance > 0.0, moments(row)[1] * (chance / 2.0).exp())
                }
            };
            let changed = moved || (prior[1] > 0.0 && self.inflation.is_some_and(|factor| factor > 1.0));
            if !changed {
                return Outcome { present, changed, prior, posterior: prior };
            }
            let [mean, own] = moments(row);
            let widening = if self.inflation.is_none() && own > 0.0 { (sd.min(prior[1]) / own).max(1.0) } else { 1.0 };
            row.iter_mut().for_each(|x| *x = (mean + widening * *x).clamp(bounds[0], bounds[1]));
            Outcome { present, changed, prior, posterior: of_members(&row[..self.members]) }
        };
        cells.zip(&places).zip(rows.chunks_mut(self.members + 1)).map(cell).collect()
    }
}

/// The mean and the sd of the members' values.
pub fn of_members(values: &[f64]) -> [f64; 2] {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    [mean, (values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt()]
}

impl Totals {
    fn add(&mut self, &Outcome { present, prior, posterior, .. }: &Outcome, members: usize) {
        self.merge(Self {
            cells: u64::from(present == members),
            partly_masked: u64::from((1..members).contains(&present)),
            cut: 0,
            prior_mean: prior[0],
            posterior_mean: posterior[0],
            prior_variance: prior[1].powi(2),
            posterior_variance: posterior[1].powi(2),
            squared_increment: (posterior[0] - prior[0]).powi(2),
        });
    }

    fn merge(&mut self, more: Self) {
        self.cells += more.cells;
        self.partly_masked += more.partly_masked;
        self.cut += more.cut;
        self.prior_mean += more.prior_mean;
        self.posterior_mean += more.posterior_mean;
        self.prior_variance += more.prior_variance;
        self.posterior_variance += more.posterior_variance;
        self.squared_increment += more.squared_increment;
    }
}
