//! What the updated members predict for the readings.
//!
//! Most readings are predicted from a piece of the ensemble while that is still in memory. Only those that lie across
//! two pieces, or whose values are rounded as they are stored, need a second look at the members. Both ways give the
//! same bits.

use std::ops::Range;

use super::Analysis;
use super::members::{Stage, Values, centre, gather, with_vector};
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

/// Some columns of a stack, as they are now stored.
pub struct Piece<'a> {
    pub stack: &'a Stack,
    pub columns: Range<usize>,
    /// Of the whole grid.
    pub all_columns: usize,
    /// For each part of the stack.
    pub values: &'a [Values],
}

impl Piece<'_> {
    /// A cell's part, the position of its layer in that, and its column in the piece.
    fn find(&self, variable: usize, cell: usize) -> Option<[usize; 3]> {
        let column = Some(cell % self.all_columns).filter(|column| self.columns.contains(column))?;
        let part = self.stack.parts.iter().position(|part| part.variable == variable)?;
        let layer = self.stack.parts[part].layers.binary_search(&(cell / self.all_columns)).ok()?;
        Some([part, layer, column - self.columns.start])
    }

    fn gather(&self, members: usize, variable: usize, cells: &[usize]) -> Vec<f64> {
        fn extend<T: Copy + Into<f64>>(all: &mut Vec<f64>, values: &[T], members: usize, stride: usize) {
            all.extend((0..members).map(|j| values[j * stride].into()));
        }
        let stride = self.columns.len();
        let mut all = Vec::with_capacity(cells.len() * members);
        for [part, layer, column] in cells.iter().filter_map(|&cell| self.find(variable, cell)) {
            let start = layer * members * stride + column;
            with_vector!(&self.values[part], values => extend(&mut all, &values[start..], members, stride));
        }
        all
    }

    /// Of the readings that lie wholly in it. They are in their [`order`](Readings::order).
    pub fn predict(&self, analysis: &Analysis, readings: &Readings, order: &[usize]) -> Result<Vec<Predicted>> {
        let holds = |tap: &Tap| self.find(tap.variable, tap.cell).is_some();
        let gather = |variable, cells: &[usize]| Ok(self.gather(analysis.members.count(), variable, cells));
        let mut predicted = Vec::new();
        for part in &self.stack.parts {
            let before =
                |column| order.partition_point(|&n| readings.column(n, |_| self.all_columns) < (part.variable, column));
            let near = order[before(self.columns.start)..before(self.columns.end)].iter().copied();
            let inside: Vec<usize> = near.filter(|&n| readings.taps(n).iter().all(holds)).collect();
            for which in inside.chunks(GROUP) {
                predicted.extend(moments(analysis, readings, which, &gather)?);
            }
        }
        Ok(predicted)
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
