//! Fits the localization to the ensemble, by the error that the update makes on a member that is left out.
//!
//! That error has a closed form (see `Solve`), and is summed over a sample of cells, the probes. Only the one constant
//! C is fitted: a half-width for each place would follow the chance correlations there.

use std::collections::BTreeMap;

use rand::RngExt;
use rayon::prelude::*;

use crate::analysis::Analysis;
use crate::analysis::localization::{Localization, Stations};
use crate::analysis::members::{Stage, Variable, centre, gather};
use crate::analysis::nodes::near;
use crate::analysis::predictions::Rows;
use crate::backend::blocks::{Kernels, Near, Solve};
use crate::backend::random::{Key, Purpose};
use crate::error::Result;
use crate::geometry::grid::scattered;
use crate::geometry::place::{Place, squared_distance};
use crate::linear::dot;

const PROBES: usize = 128;
/// The most members that the fit takes, since a probe costs their cube.
pub const FITTED_MEMBERS: usize = 128;
/// Beyond those, C is taken to grow as this power of the members. On a random plane the fitted C grows as their square
/// at 16 and as their first power at 128, and this continues that fall.
const GROWTH: f64 = 0.625;
/// C is doubled until so many trials in a row are worse than the best.
const PATIENCE: usize = 3;
/// The weight of the earlier analyses' errors, beside 1 for this one's.
const MEMORY: f64 = 0.9;
/// A vertical taper multiplies the nodes by the levels, and harms a column's balance. It has to save this share of
/// the error's variance.
const VERTICAL_GAIN: f64 = 0.1;

pub type Curve = BTreeMap<i32, f64>;

pub struct Fit {
    pub localization: Localization,
    /// The least, the median and the greatest at the probes.
    pub half_widths: [f64; 3],
    pub curve: Curve,
}

struct Probe {
    place: Place,
    /// Over the root of their variable's summed variance, so that variables count alike whatever their units.
    anomalies: Vec<f64>,
}

/// What is known of a probe at each rung: N·h³, and the error.
#[derive(Clone, Default)]
struct Known {
    loads: Vec<f64>,
    errors: BTreeMap<usize, f64>,
}

struct Trial<'a> {
    analysis: &'a Analysis<'a>,
    stations: &'a Stations<'a>,
    rows: &'a Rows<'a>,
    /// This rank's.
    probes: &'a [Probe],
    localization: Localization,
    widening: f64,
    known: Vec<Known>,
}

pub fn fit(analysis: &Analysis, stations: &Stations, rows: &Rows, widening: f64, previous: &Curve) -> Result<Fit> {
    let settings = analysis.settings;
    let deepest = analysis.variables.iter().map(|variable| variable.grid.levels()).max().unwrap_or(1);
    let fits_levels = settings.levels.is_none() && deepest > 1 && settings.half_width != Some(f64::INFINITY);
    let half_width = settings.half_width.unwrap_or(f64::INFINITY);
    let mut localization = Localization::fixed(stations.sphere, half_width, settings.levels.unwrap_or(f64::INFINITY));
    let members = rows.members.min(FITTED_MEMBERS);
    let is_open = !stations.chosen.is_empty() && (settings.half_width.is_none() || fits_levels);
    let probes = if is_open { probes(analysis, stations, members)? } else { Vec::new() };
    if probes.is_empty() {
        return Ok(Fit { localization, half_widths: [half_width; 3], curve: previous.clone() });
    }
    if settings.half_width.is_none() {
        localization.ladder = ladder(analysis, stations, &probes);
    }
    let scale = ((rows.members - 1) as f64 / (members - 1) as f64).sqrt();
    let fewer = rows.changed(members, |_, row| {
        row.truncate(members);
        centre(row);
        row.iter_mut().for_each(|s| *s *= scale);
        row.push(0.0);
    });
    let own = &probes[analysis.ranks.part_of(probes.len())];
    let trial = |localization: Localization| {
        let rows = if members < rows.members { &fewer } else { rows };
        Trial {
            analysis,
            stations,
            rows,
            probes: own,
            localization,
            widening,
            known: vec![Known::default(); own.len()],
        }
    };

    let mut best = trial(localization);
    let mut curve = best.fit_budget(previous)?;
    if fits_levels {
        let whole = best.error()?;
        let mut least = (whole, f64::INFINITY);
        for levels in (0..=deepest.ilog2()).rev().map(|n| f64::from(1 << n) / 2.0) {
            let error = trial(Localization { levels, ..best.localization.clone() }).error()?;
            if error >= least.0 {
                break;
            }
            least = (error, levels);
        }
        if least.0 < (1.0 - VERTICAL_GAIN) * whole {
            best = trial(Localization { levels: least.1, ..best.localization });
            curve = best.fit_budget(previous)?;
        }
    }
    let mut localization = best.localization;
    localization.budget *= (rows.members as f64 / members as f64).powf(GROWTH);
    let half_width = |probe: &Probe| localization.taper(localization.rung_at(stations, &probe.place)).half_width;
    let mut widths: Vec<f64> = probes.iter().map(half_width).collect();
    widths.sort_unstable_by(f64::total_cmp);
    Ok(Fit { half_widths: [0, widths.len() / 2, widths.len() - 1].map(|n| widths[n]), localization, curve })
}

/// Steps of √2, from where a reading barely reaches the next cell to where it reaches all. Each has two digits, so
/// that it can be typed.
fn ladder(analysis: &Analysis, stations: &Stations, probes: &[Probe]) -> Vec<f64> {
    let spacings = analysis.variables.iter().flat_map(|variable| variable.grid.spacings());
    let finest = spacings.fold(f64::INFINITY, f64::min);
    let mut farthest = finest;
    for station in scattered(stations.chosen.len(), PROBES).map(|n| stations.place(stations.chosen[n])) {
        let distances = probes.iter().map(|probe| squared_distance(&probe.place.point, &station.point).sqrt());
        farthest = distances.fold(farthest, f64::max);
    }
    if !farthest.is_finite() {
        return vec![f64::INFINITY];
    }
    let [first, last] = [finest.max(1e-9 * farthest) / 2.0, 4.0 * farthest].map(|h| (2.0 * h.log2()).ceil() as i32);
    let rounded = |width: f64| format!("{width:.1e}").parse().unwrap_or(width);
    (first..=last).map(|n| rounded(2_f64.powf(f64::from(n) / 2.0))).collect()
}

/// Cells of every field that are not masked. Of a large ensemble, a third lie at all distances from readings, since
/// those may cover little of the grid.
fn probes(analysis: &Analysis, stations: &Stations, members: usize) -> Result<Vec<Probe>> {
    /// Most of a grid may be masked, so cells are drawn again up to so many times.
    const ROUNDS: usize = 6;
    let is_field = |(_, variable): &(usize, &Variable)| {
        variable.update && variable.grid.axes.iter().any(|axis| axis.is_in_space())
    };
    let fields: Vec<_> = analysis.drivers().iter().enumerate().filter(is_field).collect();
    let fields: Vec<_> = scattered(fields.len(), PROBES / 4).map(|n| fields[n]).collect();
    let wanted = PROBES.div_ceil(fields.len().max(1));
    let mut rng = Key::new(0, Purpose::Prior, 1).rng();
    let mut probes = Vec::new();
    for (n, Variable { grid, .. }) in fields {
        let on_grid = |station: &usize| {
            let tap = stations.readings.taps(stations.order[*station]).first()?;
            Some(tap.cell).filter(|_| tap.variable == n)
        };
        let read: Vec<usize> = stations.chosen.iter().filter_map(on_grid).collect();
        let mut draw = |count: usize| match read[..] {
            _ if grid.cells() <= wanted => count % grid.cells(),
            [_, ..] if count % 3 == 2 => {
                let mut cell = read[rng.random_range(0..read.len())];
                for axis in grid.axes.iter().filter(|axis| axis.is_in_space()) {
                    let [index, length] = [axis.index(cell), axis.values.len()];
                    let offset = (length as f64).powf(rng.random()) as usize - 1;
                    let moved =
                        if rng.random() { (index + offset).min(length - 1) } else { index.saturating_sub(offset) };
                    cell = cell - index * axis.stride + moved * axis.stride;
                }
                cell
            }
            _ => rng.random_range(0..grid.cells()),
        };
        let mut own: Vec<Probe> = Vec::new();
        for _ in 0..if grid.cells() <= wanted { 1 } else { ROUNDS } {
            let mut cells: Vec<usize> = (0..wanted).map(&mut draw).collect();
            cells.sort_unstable();
            cells.dedup();
            let values = gather(analysis.members, Stage::Prior, n, &cells)?;
            for (&cell, values) in cells.iter().zip(values.chunks(analysis.members.count())) {
                let mut probe = Probe { place: grid.place(cell), anomalies: values[..members].to_vec() };
                if centre(&mut probe.anomalies)[1].is_normal() && !probe.place.is_nowhere() {
                    own.push(probe);
                }
            }
            if 4 * own.len() >= 3 * wanted {
                break;
            }
        }
        let scale = own.iter().map(|probe| dot(&probe.anomalies, &probe.anomalies)).sum::<f64>().sqrt();
        own.iter_mut().flat_map(|probe| &mut probe.anomalies).for_each(|x| *x /= scale);
        probes.extend(own);
    }
    Ok(probes)
}

/// zMzᵀ, as [`Solve`] defines it. For a single z, K alone is needed.
fn kept_variance(z: &[f64], node: Vec<Near>, widening: f64) -> Result<f64> {
    let members = z.len();
    let node = [node];
    if node[0].is_empty() {
        return Ok(dot(z, z));
    }
    // On the CPU, so that every backend has the same half-widths.
    let kalman = Kernels::cpu().solve::<f32>(Solve { members, widening: 0.0, root: false }, &node)?.concat();
    let kalman: Vec<f64> = kalman.into_iter().map(f64::from).collect();
    let mut residual: Vec<f64> = kalman.chunks(members).take(members).map(|row| dot(row, z)).collect();
    centre(&mut residual);
    let along_ones = kalman[..members * members].iter().sum::<f64>() / members as f64;
    let trace: f64 = kalman.iter().step_by(members + 1).take(members).sum();
    let c = (members - 1) as f64 / (trace - along_ones);
    let noise = |near: &Near| (f64::from(near.weight) * dot(&near.row[..members], &residual)).powi(2);
    let left_out = c * c * dot(&residual, &residual) + node[0].iter().map(noise).sum::<f64>();
    Ok(widening * left_out + (1.0 - widening) * dot(z, &residual))
}

impl Trial<'_> {
    /// Sets C to where the error is least, with the `previous` analyses' errors counted too. Returns those errors.
    fn fit_budget(&mut self, previous: &Curve) -> Result<Curve> {
        if self.localization.is_fixed() {
            return Ok(previous.clone());
        }
        // Past its ends, the earlier curve is taken as level.
        let earlier = |power: i32| previous.range(power..).next().or(previous.last_key_value()).map_or(0.0, |e| *e.1);
        let mut curve = Curve::new();
        let mut best = (f64::INFINITY, 0);
        let mut worse = 0;
        self.localization.budget = 0.0;
        self.error()?;
        while let Some(next) = self.next_load()? {
            // Up to the next load, no probe would change its rung.
            let power = next.log2().ceil() as i32;
            self.localization.budget = 2_f64.powi(power).max(next);
            let score = self.error()?.ln() + MEMORY * earlier(power);
            curve.insert(power, score);
            worse = if score > best.0 + 0.002 { worse + 1 } else { 0 };
            if score < best.0 {
                best = (score, power);
            } else if worse == PATIENCE {
                break;
            }
        }
        self.localization.budget = if best.0.is_finite() { 2_f64.powi(best.1) } else { f64::INFINITY };
        Ok(curve.into_iter().map(|(power, score)| (power, score - best.0)).filter(|pair| pair.1.is_finite()).collect())
    }

    /// The least N·h³ above C at any probe, unless all are on the top rung.
    fn next_load(&self) -> Result<Option<f64>> {
        let loads = self.known.iter().flat_map(|known| &known.loads).filter(|&&load| load > self.localization.budget);
        let least = self.analysis.ranks.reduce(loads.fold(f64::INFINITY, |a, &b| a.min(b)), |a, b| *a = a.min(b))?;
        Ok(least.is_finite().then_some(least))
    }

    /// The left-out error, summed over the probes.
    fn error(&mut self) -> Result<f64> {
        let Self { analysis, stations, rows, localization, widening, .. } = self;
        let error = |(probe, known): (&Probe, &mut Known)| {
            analysis.progress.check()?;
            let ladder = &localization.ladder;
            // The loads are those of the rungs from the second on.
            while known.loads.len() + 1 < ladder.len() && known.loads.last() <= Some(&localization.budget) {
                let rung = known.loads.len() + 1;
                let count = stations.count(&probe.place, &localization.taper(rung), f64::INFINITY);
                known.loads.push(count * ladder[rung].powi(3));
            }
            let rung = known.loads.partition_point(|&load| load <= localization.budget);
            if let Some(&error) = known.errors.get(&rung) {
                return Ok(error);
            }
            let rows = rows.under(localization.taper(rung).half_width);
            let node = near(rows, localization.near(stations, &probe.place, rung))?;
            Ok(*known.errors.entry(rung).or_insert(kept_variance(&probe.anomalies, node, *widening)?))
        };
        let errors = self.probes.par_iter().zip(&mut self.known).map(error).collect::<Result<Vec<f64>>>()?;
        Ok(self.analysis.ranks.concat(errors)?.into_iter().sum())
    }
}
