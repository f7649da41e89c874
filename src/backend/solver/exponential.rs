//! Rates that are linear, y′ = A y + b, as compartments' are, have the solution y ← M y + c with M = exp(A·span).
//!
//! Taylor's series gives M and c for the span over 2ˢ, and s squarings, M ← M² and c ← M c + c, give the rest.

use std::f64::consts::LN_2;

use super::{Equations, Spare, Stores, flag};
use crate::model::algebra::{Algebra, Term};
use crate::model::program::Leaf;

/// With more variables than this, a squaring costs more than an explicit step.
const MOST_VARIABLES: usize = 4;
/// The series is summed where the norm of A·h is under this.
const NORM: f64 = 0.5;
/// Each squaring doubles the rounding error of a slow mode: to 2e-9 after so many.
const MOST_SQUARINGS: f64 = 24.0;

/// The rows of M, each followed by its entry of c.
type Map<'t> = Vec<Vec<Term<'t>>>;

/// The product of two such matrices, of which the second has `corner` times (0, …, 0, 1) as a last row.
fn product<'t>(left: &Map<'t>, right: &Map<'t>, corner: f64) -> Map<'t> {
    let size = left.len();
    let entry = |row: &[Term<'t>], j: usize| {
        let sum = row[0].algebra.sum((0..size).map(|k| row[k] * right[k][j]));
        if j == size { sum + corner * row[size] } else { sum }
    };
    left.iter().map(|row| (0..=size).map(|j| entry(row, j)).collect()).collect()
}

impl Equations<'_> {
    /// Whether the rates are linear, with coefficients that stay the same in an interval, and no bound but 0.
    pub(super) fn has_exponential(&self) -> bool {
        let is_moving = |leaf| matches!(leaf, Leaf::State(tap) if self.moving.contains(&(tap.variable as usize)));
        let is_plain = |&v: &usize| {
            let variable = &self.model.variables[v];
            !variable.is_bounded() || (variable.min == 0.0 && variable.max == f64::INFINITY)
        };
        (1..=MOST_VARIABLES).contains(&self.moving.len())
            && !self.solver.is_named
            && self.moving.iter().all(is_plain)
            && self.rates.leaves().all(|leaf| leaf != Leaf::Time)
            && self.rates.is_linear_in(is_moving)
    }

    /// The slots beyond the other schemes' that a map takes.
    pub(super) fn map_slots(&self) -> usize {
        self.moving.len() * (self.moving.len() + 1)
    }

    /// A, with b as its last column.
    fn generator<'t>(&self, algebra: &'t Algebra) -> Map<'t> {
        let size = self.moving.len();
        let (zero, time) = (algebra.number(0.0), algebra.leaf(Leaf::Time));
        let rows = self.jacobian(&vec![algebra.number(1.0); size], time).into_iter();
        let rows = rows.zip(self.raw_rates(&vec![zero; size], time));
        rows.map(|(row, b)| (0..size).map(|j| row.get(&j).copied().unwrap_or(zero)).chain([b]).collect()).collect()
    }

    /// The map over a short time h, by Horner's rule, to a hundredth of the tolerance.
    fn series<'t>(&self, generator: &Map<'t>, h: Term<'t>) -> Map<'t> {
        let errors = (1..).scan(NORM, |term, order| {
            *term *= NORM / f64::from(order + 1);
            Some(*term)
        });
        let order = 1 + errors.take_while(|&error| error > self.solver.tolerance / 100.0).count();
        let step: Map = generator.iter().map(|row| row.iter().map(|&entry| entry * h).collect()).collect();
        let identity = |i: usize| (0..=step.len()).map(|j| h.algebra.number(f64::from(i == j))).collect();
        let mut map: Map = (0..step.len()).map(identity).collect();
        for k in (1..=order).rev() {
            map = product(&step, &map, 1.0);
            for (i, row) in map.iter_mut().enumerate() {
                row.iter_mut()
                    .enumerate()
                    .for_each(|(j, entry)| *entry = *entry * (1.0 / k as f64) + f64::from(i == j));
            }
        }
        map
    }

    /// The map as the lanes hold it. An entry that is always 0 or 1 stays so when it is squared.
    fn held<'t>(&self, algebra: &'t Algebra) -> Map<'t> {
        let mut map = self.series(&self.generator(algebra), algebra.leaf(super::Call::SPAN));
        for (slot, entry) in (self.starts().end..).zip(map.iter_mut().flatten()) {
            if !entry.is_zero() && !entry.is(algebra.number(1.0)) {
                *entry = algebra.state(slot);
            }
        }
        map
    }

    /// Starts the map of each lane that it can serve. The others go on waiting.
    pub(super) fn scale<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let (generator, span, size) = (self.generator(algebra), algebra.leaf(super::Call::SPAN), self.moving.len());
        let norm = span * algebra.sum(generator.iter().flat_map(|row| &row[..size]).map(|entry| entry.abs()));
        let squarings = ((norm * (1.0 / NORM)).at_least(0.5).ln() * (1.0 / LN_2) + 1.0).floor().positive_part();
        let mut serves = self.get(algebra, Spare::Opening) * flag(MOST_SQUARINGS + 0.5 - squarings);
        if self.moving.iter().any(|&v| self.model.variables[v].is_bounded()) {
            // Where no variable is under 0 and none draws on another, none can reach its bound.
            let rows = generator.iter().enumerate();
            let flows =
                rows.flat_map(|(i, row)| row.iter().enumerate().filter(move |own| own.0 != i).map(|own| *own.1));
            let least = flows.chain(self.state(algebra)).fold(algebra.number(0.0), Term::min);
            serves = serves * (1.0 - flag(-least));
        }
        let map = self.series(&generator, span * (-LN_2 * squarings).exp());
        let notes = [
            (Spare::Opening, self.get(algebra, Spare::Opening) - serves),
            (Spare::Mapped, serves),
            (Spare::Squarings, serves.choose(squarings, algebra.number(0.0))),
        ];
        let entries = (self.starts().end..).zip(map.into_iter().flatten()).filter(|entry| !entry.1.is_zero());
        entries.chain(notes.map(|(spare, value)| (self.slot(spare), value))).collect()
    }

    pub(super) fn square<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let (map, left) = (self.held(algebra), self.get(algebra, Spare::Squarings));
        let pairs = product(&map, &map, 1.0).into_iter().flatten().zip(map.into_iter().flatten());
        let entries = (self.starts().end..).zip(pairs).filter(|(slot, (_, old))| old.is(algebra.state(*slot)));
        let entries = entries.map(|(slot, (new, old))| (slot, left.choose(new, old)));
        entries.chain([(self.slot(Spare::Squarings), left - 1.0)]).collect()
    }

    pub(super) fn map<'t>(&self, algebra: &'t Algebra) -> Stores<'t> {
        let (y, is_mapped) = (self.state(algebra), self.get(algebra, Spare::Mapped));
        let image = |row: &Vec<Term<'t>>| algebra.sum(row.iter().zip(&y).map(|(&entry, &y)| entry * y)) + row[y.len()];
        let next = self.bounded(&self.held(algebra).iter().map(image).collect::<Vec<_>>());
        self.own_slots().zip(next.into_iter().zip(&y).map(|(next, &y)| is_mapped.choose(next, y))).collect()
    }
}
