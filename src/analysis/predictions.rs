//! What the members predict for the readings.
//!
//! A station is a reading's position in [`Readings::order`]. Stations are predicted in groups, each when it is first
//! needed, so that a rank holds only the groups near its part.

use std::ops::Range;
use std::sync::OnceLock;

use rayon::prelude::*;

use super::Analysis;
use super::members::{Stage, centre, gather};
use super::readings::{Fate, Readings};
use crate::error::Result;
use crate::linear::dot;
use crate::ranks::Message;

pub const GROUP: usize = 1024;

/// A reading with less than this share of its weight on cells that are not masked is on the mask.
pub const LEAST_WEIGHT: f64 = 0.499;

/// Gives the members' values in some rising cells of a variable, cell by cell.
pub type Gather<'a> = &'a dyn Fn(usize, &[usize]) -> Result<Vec<f64>>;

/// For each reading, the prior members' values of each operand in turn, with their anomalies times the `inflation`.
/// It is empty for one on the mask. For one that came with its predictions, it holds those.
pub fn operands(analysis: &Analysis, readings: &Readings, which: &[usize], inflation: &[f64]) -> Result<Vec<Vec<f64>>> {
    let prior = |variable, cells: &[usize]| gather(analysis.members, Stage::Prior, variable, cells);
    interpolate(analysis, readings, which, &prior, Some(inflation))
}

/// As [`operands`], of any values.
pub fn interpolate(
    analysis: &Analysis,
    readings: &Readings,
    which: &[usize],
    gather: Gather,
    inflation: Option<&[f64]>,
) -> Result<Vec<Vec<f64>>> {
    analysis.progress.check()?;
    let members = analysis.members.count();
    let variables = |n: usize| &readings.quantity_of(n).variables;
    let blank = |&n: &usize| match readings.given(n) {
        Some(given) => inflated(given, inflation.map_or(1.0, |factors| common_factor(analysis, variables(n), factors))),
        None => vec![0.0; variables(n).len() * members],
    };
    let mut found: Vec<Vec<f64>> = which.iter().map(blank).collect();
    let mut weights = vec![0.0; members];
    let mut wanted: Vec<_> = which.iter().flat_map(|&n| readings.taps(n)).map(|tap| (tap.variable, tap.cell)).collect();
    wanted.sort_unstable();
    wanted.dedup();
    for wanted in wanted.chunk_by(|a, b| a.0 == b.0) {
        let variable = wanted[0].0;
        let cells: Vec<usize> = wanted.iter().map(|want| want.1).collect();
        let values = gather(variable, &cells)?;
        let is_masked: Vec<bool> = values.chunks(members).map(|cell| dot(cell, cell).is_nan()).collect();
        let period = analysis.variables[variable].period;
        let is_open = |(n, operands): &(&usize, &mut Vec<f64>)| !operands.is_empty() && readings.given(**n).is_none();
        for (&n, operands) in which.iter().zip(&mut found).filter(is_open) {
            let Some(position) = variables(n).iter().position(|&own| own == variable) else { continue };
            let operand = &mut operands[position * members..][..members];
            // An angle is taken on the branch of its reading, or else of its first cell.
            let mut branch =
                Some(readings.value[n]).filter(|y| readings.quantity_of(n).formula.is_none() && !y.is_nan());
            let mut weight = 0.0;
            weights.fill(0.0);
            for tap in readings.taps(n).iter().filter(|tap| tap.variable == variable) {
                let at = cells.partition_point(|&cell| cell < tap.cell);
                if is_masked[at] {
                    continue;
                }
                let cell = &values[at * members..][..members];
                let turns = period.map_or(0.0, |period| {
                    let mean = cell.iter().sum::<f64>() / members as f64;
                    let turns = period * ((branch.unwrap_or(mean) - mean) / period).round();
                    branch = Some(mean + turns).filter(|_| weight == 0.0).or(branch);
                    turns
                });
                match tap.factors {
                    None => operand.iter_mut().zip(cell).for_each(|(sum, x)| *sum += tap.weight * (x + turns)),
                    Some(start) => {
                        for (j, &factor) in readings.factors[start..][..members].iter().enumerate() {
                            operand[j] += tap.weight * f64::from(factor) * (cell[j] + turns);
                            weights[j] += tap.weight * f64::from(factor);
                        }
                    }
                }
                weight += tap.weight;
            }
            let moves = weights.iter().any(|&own| own > 0.0);
            if moves {
                operand.iter_mut().zip(&weights).for_each(|(sum, own)| *sum *= weight / own);
            }
            let [mean, _] = centre(operand);
            let factor = inflation.map_or(1.0, |factors| factors[variable]);
            operand.iter_mut().for_each(|x| *x = (mean + factor * *x) * (1.0 / weight));
            if weight < LEAST_WEIGHT || mean.is_nan() {
                operands.clear();
            }
        }
    }
    Ok(found)
}

/// The mean inflation of a reading's variables, or of all that are updated if it names none.
fn common_factor(analysis: &Analysis, own: &[usize], factors: &[f64]) -> f64 {
    let counts = |n: &usize| own.contains(n) || (own.is_empty() && analysis.variables[*n].update);
    let factors: Vec<f64> = (0..factors.len()).filter(counts).map(|n| factors[n]).collect();
    factors.iter().sum::<f64>() / factors.len() as f64
}

fn inflated(values: &[f64], factor: f64) -> Vec<f64> {
    let mut values = values.to_vec();
    let [mean, _] = centre(&mut values);
    values.iter_mut().for_each(|x| *x = mean + factor * *x);
    values
}

/// Each member's prediction of a reading, from its [`operands`].
pub fn predict(readings: &Readings, n: usize, operands: Vec<f64>, members: usize) -> Result<Vec<f64>, Fate> {
    if operands.is_empty() {
        return Err(Fate::Masked);
    } else if readings.given(n).is_some() {
        return Some(operands).filter(|given| given.iter().all(|x| x.is_finite())).ok_or(Fate::Undefined);
    }
    let Some(formula) = &readings.quantity_of(n).formula else { return Ok(operands) };
    let mut own = Vec::new();
    let member = |j: usize| {
        own.clear();
        own.extend(operands[j..].iter().step_by(members));
        Some(formula.evaluate(&own).0).filter(|value| value.is_finite()).ok_or(Fate::Undefined)
    };
    (0..members).map(member).collect()
}

/// The digests of this rank's groups of stations, which its threads share.
pub fn own_groups<T: Send>(
    analysis: &Analysis,
    stations: usize,
    digest: impl Fn(Range<usize>) -> Result<T> + Sync + Send,
) -> Result<Vec<T>> {
    let groups = analysis.ranks.part_of(stations.div_ceil(GROUP));
    groups.into_par_iter().map(|group| digest(group * GROUP..stations.min((group + 1) * GROUP))).collect()
}

/// Every rank's items, in order.
pub fn of_all<T: Message>(analysis: &Analysis, groups: Vec<Vec<T>>) -> Result<Vec<T>> {
    analysis.ranks.concat(groups.into_iter().flatten().collect())
}

/// Adds a reading's row as the kernels take it: the anomalies s and the innovation d over sd·√(J − 1), and |s|².
pub fn push_row(rows: &mut Vec<f64>, readings: &Readings, n: usize, anomalies: &[f64], [mean, variance]: [f64; 2]) {
    let noise = readings.noise_variance(n, variance);
    let scale = 1.0 / (noise * (anomalies.len() - 1) as f64).sqrt();
    rows.extend(anomalies.iter().map(|anomaly| scale * anomaly));
    rows.extend([scale * (readings.value[n] - mean), variance / noise]);
}

type Source<'a> = Box<dyn Fn(usize) -> Result<Vec<f64>> + Sync + 'a>;

/// Each station's row.
pub struct Rows<'a> {
    pub members: usize,
    groups: Vec<OnceLock<Vec<f64>>>,
    source: Source<'a>,
    /// Where errors correlate: the rows for narrow tapers, by half-width from the widest down.
    narrower: Vec<(f64, Rows<'a>)>,
}

impl<'a> Rows<'a> {
    /// Those of the prior. The first groups are `known` already.
    pub fn predicted(
        analysis: &'a Analysis,
        readings: &'a Readings,
        order: &'a [usize],
        inflation: &'a [f64],
        known: Vec<Vec<f64>>,
    ) -> Self {
        let members = analysis.members.count();
        let source = move |group: usize| {
            let which = &order[group * GROUP..order.len().min((group + 1) * GROUP)];
            let mut rows = Vec::with_capacity(which.len() * (members + 2));
            for (&n, operands) in which.iter().zip(operands(analysis, readings, which, inflation)?) {
                let mut values = predict(readings, n, operands, members).unwrap_or(vec![0.0; members]);
                let moments = centre(&mut values);
                push_row(&mut rows, readings, n, &values, moments);
            }
            Ok(rows)
        };
        let mut groups: Vec<_> = known.into_iter().map(OnceLock::from).collect();
        groups.resize_with(order.len().div_ceil(GROUP), OnceLock::new);
        Self { members, groups, source: Box::new(source), narrower: Vec::new() }
    }

    /// What `change` makes of each station's anomalies and innovation, for so many `members`.
    pub fn changed(&'a self, members: usize, change: impl Fn(usize, &mut Vec<f64>) + Copy + Sync + 'a) -> Self {
        let source = move |group: usize| {
            let mut rows = Vec::new();
            for (station, row) in (group * GROUP..).zip(self.group(group)?.chunks(self.members + 2)) {
                let mut row = row[..=self.members].to_vec();
                change(station, &mut row);
                rows.extend(&row);
                rows.push(dot(&row[..members], &row[..members]));
            }
            Ok(rows)
        };
        let narrower = self.narrower.iter().map(|(half_width, rows)| (*half_width, rows.changed(members, change)));
        self.derived(members, Box::new(source)).with_narrower(narrower.collect())
    }

    /// Each station's row as a weighted sum of others, or as it is if it has no such `terms`.
    pub fn combined(&'a self, terms: impl Fn(usize) -> Vec<(usize, f64)> + Sync + 'a) -> Self {
        let members = self.members;
        let source = move |group: usize| {
            let mut rows = self.group(group)?.to_vec();
            let own = rows.chunks_mut(members + 2).zip((group * GROUP..).map(&terms));
            for (row, terms) in own.filter(|(_, terms)| !terms.is_empty()) {
                row.fill(0.0);
                for (station, weight) in terms {
                    row.iter_mut().zip(self.get(station)?).for_each(|(sum, x)| *sum += weight * x);
                }
                row[members + 1] = dot(&row[..members], &row[..members]);
            }
            Ok(rows)
        };
        self.derived(members, Box::new(source))
    }

    fn derived(&self, members: usize, source: Source<'a>) -> Self {
        Self { members, groups: self.groups.iter().map(|_| OnceLock::new()).collect(), source, narrower: Vec::new() }
    }

    pub fn with_narrower(self, narrower: Vec<(f64, Self)>) -> Self {
        Self { narrower, ..self }
    }

    /// Those for a taper: of the narrowest half-width that is no narrower than its own, to within a tenth.
    pub fn under(&self, half_width: f64) -> &Self {
        self.narrower.iter().rfind(|own| 1.1 * own.0 >= half_width).map_or(self, |own| &own.1)
    }

    /// Drops what was predicted so far.
    pub fn forget(&mut self) {
        self.groups.iter_mut().for_each(|group| drop(group.take()));
        self.narrower.iter_mut().for_each(|own| own.1.forget());
    }

    fn group(&self, group: usize) -> Result<&[f64]> {
        if let Some(rows) = self.groups[group].get() {
            return Ok(rows);
        }
        let rows = (self.source)(group)?;
        Ok(self.groups[group].get_or_init(|| rows))
    }

    pub fn get(&self, station: usize) -> Result<&[f64]> {
        let width = self.members + 2;
        Ok(&self.group(station / GROUP)?[station % GROUP * width..][..width])
    }
}
