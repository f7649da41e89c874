//! The serial ensemble square-root filter, with the readings' predictions as rows of their own (Anderson and
//! Collins 2007).
//!
//! The sweep runs once over the predictions, and notes what each reading did. Any cell can then replay the steps near
//! it by itself. The readings go from coarse to fine: in raster order each would be met by the tapered, and so
//! wrong, increments of all its neighbours on one side.

use super::Analysis;
use super::formula::Formula;
use super::localization::{Localization, Stations};
use super::members::centre;
use super::predictions::{GROUP, Rows, operands};
use crate::backend::blocks::{Real, TILE, Term};
use crate::backend::flow::Scalar;
use crate::error::Result;
use crate::geometry::place::Place;
use crate::linear::dot;
use crate::ranks::room::Room;

pub struct Sweep<'a> {
    members: usize,
    /// All those that are used, which decide the half-width at a place.
    all: &'a Stations<'a>,
    pub own: Stations<'a>,
    localization: Localization,
    /// Each of its own stations' turn.
    turns: Vec<usize>,
    /// For each step the regressor, whose dot product with a row is its slope on the reading's, and then what the
    /// step adds to a row of slope 1.
    steps: Vec<f64>,
    singles: Vec<f32>,
    /// The share of its own row's variance that each step removes.
    gains: Vec<f64>,
}

impl<'a> Sweep<'a> {
    pub fn run(
        analysis: &Analysis,
        all: &'a Stations,
        chosen: Vec<usize>,
        rows: &Rows,
        localization: Localization,
        inflation: &[f64],
    ) -> Result<Self> {
        let Stations { readings, order, .. } = *all;
        let members = rows.members;
        // Each step holds two numbers for every member, in f64 and again in f32.
        let needed = 24 * members as u64 * chosen.len() as u64;
        Room::now(0, analysis.ranks).check_readings(members, chosen.len(), needed)?;
        // A curved reading moves its variable, whose row then stands in for its own.
        let curve = |station: usize| readings.curve(order[station]);
        let curved: Vec<usize> = chosen.iter().copied().filter(|&station| curve(station).is_some()).collect();
        let mut variables = Vec::new();
        for group in curved.chunks(GROUP) {
            let which: Vec<usize> = group.iter().map(|&station| order[station]).collect();
            variables.extend(operands(analysis, readings, &which, inflation)?);
        }
        let own = all.only(chosen);
        let sequence = own.tree.coarse_to_fine();
        let turns = vec![usize::MAX; order.len()];
        let (steps, singles, gains) = (Vec::new(), Vec::new(), Vec::new());
        let mut sweep = Self { members, all, own, localization, turns, steps, singles, gains };
        for (turn, station) in sequence.into_iter().enumerate() {
            analysis.progress.check()?;
            let n = order[station];
            let (mut row, value) = match curved.binary_search(&station) {
                Ok(position) => (std::mem::take(&mut variables[position]), readings.value[n]),
                Err(_) => rows.get(station).map(|row| (row[..members].to_vec(), row[members]))?,
            };
            let [before, _] = centre(&mut row);
            sweep.replay(&mut row, all.place(station));
            let [shift, variance] = centre(&mut row);
            let mean = before + shift;
            // A row that is no variable's is in units of sd·√(J − 1).
            let curved_noise = |_| readings.noise_variance(n, readings.prior[n][1].powi(2));
            let r = curve(station).map_or(1.0 / (members - 1) as f64, curved_noise);
            let scalar = Scalar { m: mean, v: variance, y: value, r };
            let (increments, gain) = match variance.is_normal() {
                true => assimilate(&scalar, &row, curve(station)),
                false => (vec![0.0; members], 0.0),
            };
            let squares = variance * (members - 1) as f64;
            sweep.steps.extend(row.iter().map(|a| if variance.is_normal() { a / squares.sqrt() } else { 0.0 }));
            sweep.steps.extend(increments.iter().map(|u| if variance.is_normal() { u / squares.sqrt() } else { 0.0 }));
            sweep.gains.push(gain);
            sweep.turns[station] = turn;
        }
        sweep.singles = sweep.steps.iter().map(|&x| x as f32).collect();
        Ok(sweep)
    }

    /// The turns so far that reach a place, in order, with their weights.
    fn near(&self, place: &Place) -> Vec<(usize, f64)> {
        let mut near = self.localization.near(&self.own, place, self.localization.rung_at(self.all, place));
        near.iter_mut().for_each(|step| step.0 = self.turns[step.0]);
        near.retain(|step| step.0 != usize::MAX);
        near.sort_unstable_by_key(|step| step.0);
        near
    }

    /// Takes anomalies through the steps so far. Their mean is then the shift of the mean.
    pub fn replay(&self, row: &mut [f64], place: &Place) {
        for (turn, weight) in self.near(place) {
            let (regressor, increments) =
                self.steps[2 * turn * self.members..][..2 * self.members].split_at(self.members);
            let slope = weight * dot(row, regressor);
            row.iter_mut().zip(increments).for_each(|(x, increment)| *x += slope * increment);
        }
    }

    /// A tile's steps, and for each column the logarithm of the factor by which chance correlations alone would cut
    /// its variance: a squared correlation is 1 / (J − 1) by chance.
    pub fn terms<R: Real>(&self, places: &[Place]) -> (Vec<Term<'_, R>>, [f64; TILE]) {
        let steps: &[R] =
            if size_of::<R>() == 4 { bytemuck::cast_slice(&self.singles) } else { bytemuck::cast_slice(&self.steps) };
        let mut found = Vec::new();
        let mut chance = [0.0; TILE];
        for (column, place) in places.iter().enumerate().filter(|(_, place)| !place.is_nowhere()) {
            for (turn, weight) in self.near(place) {
                found.push((turn, column, weight as f32));
                chance[column] += weight * self.gains[turn] / (self.members - 1) as f64;
            }
        }
        // Each column's are in order already, which a stable sort makes use of.
        found.sort_by_key(|step| step.0);
        let term = |steps_of: &[(usize, usize, f32)]| {
            let mut weights = [0.0; TILE];
            steps_of.iter().for_each(|&(_, column, weight)| weights[column] = weight);
            Term { item: &steps[2 * steps_of[0].0 * self.members..][..2 * self.members], weights }
        };
        (found.chunk_by(|a, b| a.0 == b.0).map(term).collect(), chance)
    }
}

/// The increments of a row's members, and the share of their variance that those remove. Without a `curve`, the
/// reading measures the row itself.
fn assimilate(scalar: &Scalar, anomalies: &[f64], curve: Option<&Formula>) -> (Vec<f64>, f64) {
    let mut g = |x: f64| curve.map_or((x, 1.0), |formula| formula.evaluate(&[x]));
    let fit = match curve {
        Some(_) => scalar.mode(&anomalies.iter().map(|anomaly| scalar.m + anomaly).collect::<Vec<_>>(), &mut g),
        None => scalar.newton(scalar.m, g(scalar.m)),
    };
    (scalar.increments(anomalies, &fit, curve.is_some().then_some(&mut g)), 1.0 - scalar.r / scalar.predicted(&fit))
}
