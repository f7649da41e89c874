//! What the updated members predict for the readings.
//!
//! Most readings are predicted from a piece of the ensemble while that is still in memory. Only those that lie across
//! two pieces, or whose values are rounded as they are stored, need a second look at the members. Both ways give the
//! same bits.

use rayon::prelude::*;

use super::Analysis;
use super::members::{Stage, Values, centre, gather, with_vector};
use super::piece::{Layer, Strip};
use super::predictions::{GROUP, Gather, interpolate, of_all, own_groups, predict};
use super::readings::{Readings, Tap};
use super::stacks::Stack;
use crate::error::Result;

/// A reading's number, with the mean and the sd of its predictions. They are NaN if it has none, or only the
/// simulator could make them.
pub type Predicted = (usize, [f64; 2]);

fn moments(analysis: &Analysis, readings: &Readings, which: &[usize], gather: Gather) -> Result<Vec<Predicted>> {
    let of = |(&n, operands)| match predict(readings, n, operands, analysis.members.count()) {
        Ok(mut values) if readings.given(n).is_none() => {
            let [mean, variance] = centre(&mut values);
            (n, [mean, variance.sqrt()])
        }
        _ => (n, [f64::NAN; 2]),
    };
    Ok(which.iter().zip(interpolate(analysis, readings, which, gather, None)?).map(of).collect())
}

/// The strips of a piece, as they are now stored.
pub struct Stored<'a> {
    pub stack: &'a Stack,
    pub strips: &'a [Strip<'a>],
    /// Of the whole grid.
    pub all_columns: usize,
}

impl Stored<'_> {
    /// A cell's layer in its strip, and its column in that.
    fn find(&self, variable: usize, cell: usize) -> Option<(&Layer<'_>, usize)> {
        let first = &self.strips[0].columns;
        let column = (cell % self.all_columns).checked_sub(first.start)?;
        let (strip, column) = (self.strips.get(column / first.len())?, column % first.len());
        let layer = &strip.layers[self.stack.position(variable, cell / self.all_columns)?];
        (column < strip.columns.len()).then_some((layer, column))
    }

    fn gather(&self, members: usize, variable: usize, cells: &[usize]) -> Vec<f64> {
        fn extend<T: Copy + Into<f64>>(all: &mut Vec<f64>, rows: &[&mut [T]], column: usize) {
            all.extend(rows.iter().map(|row| row[column].into()));
        }
        let mut all = Vec::with_capacity(cells.len() * members);
        for (layer, column) in cells.iter().filter_map(|&cell| self.find(variable, cell)) {
            with_vector!(&layer.rows, rows => extend(&mut all, rows, column));
        }
        all
    }

    /// Of the readings that lie wholly in it. They are in their [`order`](Readings::order).
    pub fn predict(&self, analysis: &Analysis, readings: &Readings, order: &[usize]) -> Result<Vec<Predicted>> {
        let holds = |tap: &Tap| self.find(tap.variable, tap.cell).is_some();
        let from_strip = |strip: &Strip| {
            let gather = |variable, cells: &[usize]| Ok(self.gather(analysis.members.count(), variable, cells));
            let mut predicted = Vec::new();
            for part in &self.stack.parts {
                let before = |column| {
                    order.partition_point(|&n| readings.column(n, |_| self.all_columns) < (part.variable, column))
                };
                let near = order[before(strip.columns.start)..before(strip.columns.end)].iter().copied();
                let inside: Vec<usize> = near.filter(|&n| readings.taps(n).iter().all(holds)).collect();
                for which in inside.chunks(GROUP) {
                    predicted.extend(moments(analysis, readings, which, &gather)?);
                }
            }
            Ok(predicted)
        };
        Ok(self.strips.par_iter().map(from_strip).collect::<Result<Vec<_>>>()?.concat())
    }
}

/// Each reading's mean and sd. Those that are not `known` yet are predicted from the stored members.
pub fn complete(
    analysis: &Analysis,
    readings: &Readings,
    order: &[usize],
    known: Vec<Predicted>,
) -> Result<Vec<[f64; 2]>> {
    let mut is_known = vec![false; readings.count()];
    known.iter().for_each(|own| is_known[own.0] = true);
    let rest: Vec<usize> = order.iter().copied().filter(|&n| !is_known[n]).collect();
    let groups = own_groups(analysis, rest.len(), |own| {
        let stored = |variable, cells: &[usize]| gather(analysis.members, Stage::Posterior, variable, cells);
        moments(analysis, readings, &rest[own], &stored)
    })?;
    let mut all = vec![[f64::NAN; 2]; readings.count()];
    known.into_iter().chain(of_all(analysis, groups)?).for_each(|(n, moments)| all[n] = moments);
    Ok(all)
}
