//! Chooses the half-widths by cross-validation among the members.
//!
//! A quarter of the members at a time are left out and taken as truths. Each is read at the real stations with the
//! real noise, and the others are analysed. The best half-width has the least error on a sample of cells. That is
//! steadier than the one real truth would be, above all where the readings are noisy or few.

use rand::RngExt;
use rand_distr::StandardNormal;
use rayon::prelude::*;

use super::ensemble::Ensemble;
use super::place::{Place, Point, Taper, squared_distance};
use super::settings::Settings;
use super::store::Store;
use super::sweep::{Predicted, Sweep, centre, moments};
use super::tree::Tree;
use crate::backend::random::{Key, Purpose};
use crate::error::Result;

const FOLDS: usize = 4;
/// No further fold is run once this many members have been truths.
const ENOUGH_TRUTHS: usize = 40;
/// Of more readings than this, one patch is taken.
const MOST_READINGS: usize = 400;
const SAMPLE_CELLS: usize = 320;
/// How many cells are looked at to find those of the sample, when they must lie in a patch.
const MOST_TRIES: usize = 1 << 20;
/// Half-widths are tried from the narrowest, in steps of √2, until so many in a row are worse than the best.
const PATIENCE: usize = 3;

/// A cell of the sample.
struct Cell {
    place: Place,
    row: Vec<f64>,
    /// One over its variable's mean variance, so that variables count alike whatever their units.
    weight: f64,
}

struct Trial<'a> {
    members: usize,
    readings: Vec<&'a Predicted>,
    /// The centre and the radius of the readings, if they are not all there are.
    patch: Option<(Point, f64)>,
    cells: Vec<Cell>,
}

/// The taper, with the half-widths that the settings leave open chosen.
pub fn choose(ensemble: &Ensemble, store: &Store, readings: &[Predicted], settings: &Settings) -> Result<Taper> {
    let levels = ensemble.variables.iter().map(|variable| variable.grid.levels()).max().unwrap_or(1);
    let flat = levels == 1 || settings.localization == Some(f64::INFINITY);
    let mut taper = Taper {
        sphere: ensemble.is_on_sphere(),
        half_width: settings.localization.unwrap_or(f64::INFINITY),
        levels: settings.vertical_localization.unwrap_or(f64::INFINITY),
    };
    let choose_levels = !flat && settings.vertical_localization.is_none();
    if readings.is_empty() || (settings.localization.is_some() && !choose_levels) {
        return Ok(taper);
    }
    let mut trial = Trial::new(readings, ensemble.members);
    trial.sample(ensemble, store, settings.inflation.unwrap_or(1.0))?;
    if settings.localization.is_none() {
        taper = trial.best(trial.half_widths().into_iter().map(|half_width| Taper { half_width, ..taper }), taper);
    }
    if choose_levels {
        let ladder = ladder(0.5, 2.0 * levels as f64).chain([f64::INFINITY]);
        taper = trial.best(ladder.map(|levels| Taper { levels, ..taper }), taper);
    }
    Ok(taper)
}

/// Steps of √2, each to two digits so that it can be typed.
fn ladder(low: f64, high: f64) -> impl Iterator<Item = f64> {
    let steps = (0..).map(move |n| low * 2_f64.powf(f64::from(n) / 2.0));
    steps.take_while(move |&width| width <= high).map(|width| format!("{width:.1e}").parse().unwrap_or(width))
}

impl<'a> Trial<'a> {
    fn new(all: &'a [Predicted], members: usize) -> Self {
        let middle = all[all.len() / 2].place.point;
        let distance = |&n: &usize| squared_distance(&all[n].place.point, &middle).sqrt();
        let mut chosen: Vec<usize> = (0..all.len()).collect();
        let mut patch = None;
        if all.len() > MOST_READINGS {
            let first_left_out =
                chosen.select_nth_unstable_by(MOST_READINGS, |a, b| distance(a).total_cmp(&distance(b)));
            patch = Some((middle, distance(first_left_out.1))).filter(|patch| patch.1 > 0.0);
            chosen.truncate(MOST_READINGS);
            chosen.sort_unstable();
        }
        Self { members, readings: chosen.into_iter().map(|n| &all[n]).collect(), patch, cells: Vec::new() }
    }

    /// Draws the sample of cells from every field.
    fn sample(&mut self, ensemble: &Ensemble, store: &Store, inflation: f64) -> Result<()> {
        let fields = || ensemble.variables.iter().enumerate().filter(|(_, variable)| !variable.is_parameter());
        let wanted = SAMPLE_CELLS.div_ceil(fields().count().max(1));
        let mut rng = Key::new(0, Purpose::Prior, 0).rng();
        for (v, variable) in fields() {
            let grid = &variable.grid;
            // The patch's rim lacks the readings beyond it.
            let inside = |place: &Place| {
                self.patch
                    .is_none_or(|(centre, radius)| squared_distance(&place.point, &centre) <= radius * radius / 2.0)
            };
            let drawn = (0..MOST_TRIES).map(|_| rng.random_range(0..grid.cells())).map(|cell| (cell, grid.place(cell)));
            // Most of a grid may be masked.
            let drawn = drawn.filter(|(_, place)| inside(place)).take(4 * wanted);
            let wants = drawn.enumerate().map(|(n, (cell, place))| (cell, (n, place))).collect();
            let mut found = Vec::new();
            store.visit(
                v,
                wants,
                |members| [members, &[0.0]].concat(),
                |(n, place), mut row| {
                    centre(&mut row, inflation);
                    found.push((n, place, row));
                },
            )?;
            found.sort_unstable_by_key(|cell| cell.0);
            found.truncate(wanted);
            let variance: f64 = found.iter().map(|cell| moments(&cell.2)[1].powi(2)).sum();
            let cells = found.into_iter().map(|(_, place, row)| Cell { place, row, weight: 1.0 / variance });
            self.cells.extend(cells.filter(|_| variance > 0.0));
        }
        if self.cells.is_empty() {
            let own = |reading: &&Predicted| Cell { place: reading.place, row: reading.row.clone(), weight: 1.0 };
            self.cells = self.readings.iter().map(own).collect();
        }
        Ok(())
    }

    /// From where a reading barely reaches the nearest cells to where it reaches them all.
    fn half_widths(&self) -> Vec<f64> {
        let tree = Tree::new(self.readings.iter().map(|reading| reading.place.point).zip(0..));
        let from = self.readings.iter().map(|reading| reading.place.point);
        let distances = from.flat_map(|a| self.cells.iter().map(move |cell| squared_distance(&a, &cell.place.point)));
        let farthest = distances.fold(0.0, f64::max).sqrt();
        let gap = |cell: &Cell| tree.nearest(&cell.place.point, 1e-5 * farthest).map(|(_, distance)| distance);
        let mut gaps: Vec<f64> = self.cells.iter().filter_map(gap).collect();
        gaps.sort_unstable_by(f64::total_cmp);
        let Some(&near) = gaps.get(gaps.len() / 20).filter(|&&gap| gap > 0.0) else { return vec![f64::INFINITY] };
        match self.patch {
            Some((_, radius)) => ladder(near / 2.0, radius.max(near)).collect(),
            None => ladder(near / 2.0, 2.0 * farthest).chain([f64::INFINITY]).collect(),
        }
    }

    fn best(&self, tapers: impl Iterator<Item = Taper>, otherwise: Taper) -> Taper {
        let folds = ENOUGH_TRUTHS.div_ceil(self.members.div_ceil(FOLDS)).min(FOLDS).min(self.members);
        let mut best = (f64::INFINITY, otherwise);
        let mut worse = 0;
        for taper in tapers {
            // Summed in order, so that the number of threads does not matter.
            let errors: Vec<f64> = (0..folds).into_par_iter().map(|fold| self.error(fold, taper)).collect();
            let error: f64 = errors.into_iter().sum();
            worse = if error > 1.002 * best.0 { worse + 1 } else { 0 };
            if error < best.0 {
                best = (error, taper);
            } else if worse == PATIENCE {
                break;
            }
        }
        best.1
    }

    /// The squared error with one fold of the members as truths.
    fn error(&self, fold: usize, taper: Taper) -> f64 {
        let (truths, kept): (Vec<usize>, Vec<usize>) = (0..self.members).partition(|j| j % FOLDS == fold);
        // Each mean is counted from its truth, so that it is the error, and its reading is just the noise.
        let recast = |row: &[f64]| -> Vec<f64> {
            let mean = kept.iter().map(|&j| row[j]).sum::<f64>() / kept.len() as f64;
            kept.iter().map(|&j| row[j] - mean).chain(truths.iter().map(|&j| mean - row[j])).collect()
        };
        let mut rng = Key::new(0, Purpose::Prior, 1 + fold as u64).rng();
        let simulate = |reading: &&Predicted| {
            let noise = truths.iter().map(|_| reading.variance.sqrt() * rng.sample::<f64, _>(StandardNormal));
            Predicted { row: recast(&reading.row), values: noise.collect(), ..**reading }
        };
        let readings: Vec<Predicted> = self.readings.iter().map(simulate).collect();
        let sweep = Sweep::run(&readings, kept.len(), taper);
        let error = |cell: &Cell| {
            let mut row = recast(&cell.row);
            sweep.replay(&mut row, &cell.place, &sweep.near(&cell.place.point, 0.0));
            cell.weight * row[kept.len()..].iter().map(|error| error * error).sum::<f64>()
        };
        self.cells.iter().map(error).sum()
    }
}
