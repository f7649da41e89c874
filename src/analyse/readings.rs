//! The table of readings: where each one is, what the members predict for it, and whether it is used.

use std::path::Path;

use super::ensemble::Ensemble;
use super::grid::Weights;
use super::place::Place;
use super::store::Store;
use super::sweep::{Predicted, centre, moments};
use crate::error::Result;
use crate::observations::names::{Names, listed, quoted, unguarded};
use crate::observations::{PlainTable, in_file, read_plain};
use crate::output::stream::Stream;
use crate::output::tables::cell;

const NEEDED: [&str; 3] = ["variable", "value", "sd"];

/// A reading with less than this share of its weight on cells that are not masked is on the mask.
const LEAST_WEIGHT: f64 = 0.499;

/// The median size of a standard normal.
const MEDIAN_SIZE: f64 = 0.6745;

/// A variable needs so many readings for their median miss to mean anything.
const FEWEST_FOR_MEDIAN: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Used,
    Missing,
    Outside,
    Masked,
    GrossError,
}

pub struct Reading {
    pub variable: usize,
    pub value: f64,
    sd: f64,
    /// In the order of [`Readings::coordinates`]; NaN where its variable has no such coordinate.
    coordinates: Vec<f64>,
    place: Place,
    pub cells: Weights,
    pub fate: Fate,
    /// The mean and the sd of the members' predictions.
    pub prior: [f64; 2],
    pub posterior: [f64; 2],
}

pub struct Readings {
    /// In the table's order.
    pub all: Vec<Reading>,
    coordinates: Vec<String>,
    pub warnings: Vec<String>,
}

impl Reading {
    /// How far it is from the prior, in sds of that miss.
    pub fn miss(&self) -> f64 {
        (self.value - self.prior[0]) / self.prior[1].hypot(self.sd)
    }
}

impl Readings {
    pub fn read(path: &Path, ensemble: &Ensemble) -> Result<Self> {
        in_file(path, Self::parse(&read_plain(path, &NEEDED)?, ensemble))
    }

    fn parse(table: &PlainTable, ensemble: &Ensemble) -> Result<Self, String> {
        let mut coordinates: Vec<&str> = Vec::new();
        for name in ensemble.variables.iter().flat_map(|variable| variable.grid.coordinates()) {
            coordinates.extend(Some(name).filter(|name| !coordinates.contains(name)));
        }
        let wanted = Names::new(NEEDED.into_iter().chain(coordinates.iter().copied()));
        let column = |name: &str| {
            let own = wanted.find(name)?.0;
            let fits = table.columns.iter().zip(0..).filter_map(|(name, at)| Some((wanted.find(name)?, at)));
            fits.filter(|((n, _), _)| *n == own).min().map(|(_, at)| at)
        };
        let [named, value_at, sd_at] = NEEDED.map(|name| column(name).unwrap_or(0));
        let coordinates: Vec<(&str, usize)> =
            coordinates.iter().filter_map(|&name| Some((name, column(name)?))).collect();
        let variables = Names::new(ensemble.names());
        let mut all = Vec::new();
        for row in 0..table.rows() {
            let name = unguarded(table.text(row, named));
            let variable = match variables.find(name) {
                Some((variable, _)) => variable,
                None if table.is_note(row) => continue,
                None => return Err(table.at(row, named, &ensemble.lacks(name))),
            };
            let value = table.number(row, value_at)?;
            let sd = table.number(row, sd_at)?;
            if value.is_infinite() {
                return Err(table.at(row, value_at, "the value is not finite; leave it blank if it is missing"));
            } else if !(value.is_nan() || (sd > 0.0 && sd.is_finite())) {
                return Err(table.at(row, sd_at, "every reading needs an sd above 0"));
            }
            let grid = &ensemble.variables[variable].grid;
            let mut written = vec![f64::NAN; coordinates.len()];
            let mut coordinate = |wanted: &str| {
                let needs = || format!("a reading of {} needs its {}", quoted(name), quoted(wanted));
                let n = coordinates.iter().position(|found| found.0 == wanted).ok_or_else(|| {
                    table.at(row, named, &format!("{}; add that column to {}", needs(), listed(&table.columns)))
                })?;
                written[n] = table.number(row, coordinates[n].1)?;
                let given = written[n].is_finite() || value.is_nan();
                if given { Ok(written[n]) } else { Err(table.at(row, coordinates[n].1, &needs())) }
            };
            let given: Vec<f64> = grid.coordinates().map(&mut coordinate).collect::<Result<_, _>>()?;
            let located = given.iter().all(|x| x.is_finite()).then(|| grid.locate(&given)).flatten();
            let fate = match located {
                _ if value.is_nan() => Fate::Missing,
                Some(_) => Fate::Used,
                None => Fate::Outside,
            };
            let (place, cells) = located.unwrap_or((Place::EVERYWHERE, Vec::new()));
            let [prior, posterior] = [[f64::NAN; 2]; 2];
            all.push(Reading { variable, value, sd, coordinates: written, place, cells, fate, prior, posterior });
        }
        let is_read = |at: usize| [named, value_at, sd_at].contains(&at) || coordinates.iter().any(|c| c.1 == at);
        let others = table.columns.iter().enumerate().filter(|&(at, name)| !is_read(at) && !name.is_empty());
        let others: Vec<&String> = others.map(|(_, name)| name).collect();
        let warnings =
            (!others.is_empty()).then(|| format!("These columns of the table are ignored: {}.", listed(&others)));
        let coordinates = coordinates.into_iter().map(|(name, _)| name.to_owned()).collect();
        Ok(Self { all, coordinates, warnings: warnings.into_iter().collect() })
    }

    /// Each reading's row of predictions; empty for one that is off the grid or on the mask.
    fn predict(&self, ensemble: &Ensemble, store: &Store, inflation: f64) -> Result<Vec<Vec<f64>>> {
        let members = ensemble.members;
        // The weighted sums of the members, and last the sum of the weights.
        let mut rows = vec![vec![0.0; members + 1]; self.all.len()];
        for variable in 0..ensemble.variables.len() {
            let own = self.all.iter().enumerate().filter(|(_, reading)| reading.variable == variable);
            let wanted =
                own.flat_map(|(n, reading)| reading.cells.iter().map(move |&(cell, weight)| (cell, (n, weight))));
            store.visit(variable, wanted.collect(), <[f64]>::to_vec, |(n, weight), values| {
                rows[n].iter_mut().zip(values.iter().chain(&[1.0])).for_each(|(sum, value)| *sum += weight * value);
            })?;
        }
        for row in &mut rows {
            let weight = row[members];
            row.iter_mut().for_each(|sum| *sum /= weight);
            centre(row, inflation);
            if weight < LEAST_WEIGHT {
                row.clear();
            }
        }
        Ok(rows)
    }

    /// Checks the readings against the members, and returns those to use, in an order that the table's has no part in.
    pub fn screen(&mut self, ensemble: &Ensemble, store: &Store, inflation: f64, limit: f64) -> Result<Vec<Predicted>> {
        let rows = self.predict(ensemble, store, inflation)?;
        for (reading, row) in self.all.iter_mut().zip(&rows) {
            if !row.is_empty() {
                reading.prior = moments(row);
            } else if reading.fate == Fate::Used {
                reading.fate = Fate::Masked;
            }
        }
        for (n, variable) in ensemble.variables.iter().enumerate() {
            self.leave_out_gross_errors(n, &variable.name, limit);
        }
        let mut used: Vec<_> = self.all.iter().zip(rows).filter(|(reading, _)| reading.fate == Fate::Used).collect();
        used.sort_by_cached_key(|(r, _)| {
            let numbers = r.coordinates.iter().chain([&r.value, &r.sd]).map(|x| x.to_bits());
            (r.variable, r.cells[0].0, numbers.collect::<Vec<_>>())
        });
        let predicted =
            |(r, row): (&Reading, _)| Predicted { place: r.place, row, values: vec![r.value], variance: r.sd * r.sd };
        Ok(used.into_iter().map(predicted).collect())
    }

    /// When most readings miss, it is the ensemble that is wrong. The limit then widens with their median miss.
    fn leave_out_gross_errors(&mut self, variable: usize, name: &str, limit: f64) {
        let mut own: Vec<_> = self.all.iter_mut().filter(|r| r.variable == variable && r.fate == Fate::Used).collect();
        own.sort_by(|a, b| a.miss().abs().total_cmp(&b.miss().abs()));
        let usual = if own.len() < FEWEST_FOR_MEDIAN { 1.0 } else { own[own.len() / 2].miss().abs() / MEDIAN_SIZE };
        if usual > 3.0 {
            self.warnings.push(format!(
                "The readings of {} miss the ensemble by {usual:.1} times what its spread and their `sd` allow, so the \
                 result is too sure of itself. Check their units and `sd`, or widen the ensemble with `filter.inflation`.",
                quoted(name)
            ));
        }
        own.into_iter().filter(|r| r.miss().abs() > limit * usual.max(1.0)).for_each(|r| r.fate = Fate::GrossError);
    }

    pub fn note_posterior(&mut self, ensemble: &Ensemble, store: &Store) -> Result<()> {
        let rows = self.predict(ensemble, store, 1.0)?;
        let known = self.all.iter_mut().zip(rows).filter(|(_, row)| !row.is_empty());
        known.for_each(|(reading, row)| reading.posterior = moments(&row));
        Ok(())
    }

    pub fn with(&self, fate: Fate) -> impl Iterator<Item = &Reading> {
        self.all.iter().filter(move |reading| reading.fate == fate)
    }

    /// Says how many readings are left out and why, and names the first few.
    pub fn left_out(&self, ensemble: &Ensemble) -> Vec<String> {
        let describe = |reading: &Reading| {
            let given = self.coordinates.iter().zip(&reading.coordinates).filter(|(_, x)| !x.is_nan());
            let place: String = given.map(|(name, x)| format!(", {} {x}", quoted(name))).collect();
            format!("{} = {}{place}", quoted(&ensemble.variables[reading.variable].name), reading.value as f32)
        };
        let warning = |(fate, why): (Fate, &str)| {
            let count = self.with(fate).count();
            let first = self.with(fate).take(3).map(describe).collect::<Vec<_>>().join("; ");
            let more = if count > 3 { "; readings.csv has the rest" } else { "" };
            let readings = if count == 1 { "reading is" } else { "readings are" };
            (count > 0).then(|| format!("{count} {readings} left out, {why}: {first}{more}."))
        };
        let reasons = [
            (Fate::Outside, "as outside the grid"),
            (Fate::Masked, "as on masked cells"),
            (Fate::GrossError, "for a gross error (`filter.gross_error` sets the limit)"),
        ];
        reasons.into_iter().filter_map(warning).collect()
    }

    /// `readings.csv`.
    pub fn write(&self, stream: &mut Stream, ensemble: &Ensemble) -> Result<()> {
        let coordinates: String = self.coordinates.iter().map(|name| format!(",{}", cell(name))).collect();
        let header = format!("variable{coordinates},value,sd,prior,prior_sd,posterior,posterior_sd,used,reason\n");
        stream.write(header.as_bytes())?;
        let mut digits = zmij::Buffer::new();
        for reading in &self.all {
            stream.push(cell(&ensemble.variables[reading.variable].name).as_bytes());
            let results = [[reading.value, reading.sd], reading.prior, reading.posterior];
            for &number in reading.coordinates.iter().chain(results.as_flattened()) {
                stream.push(b",");
                stream.push(if number.is_nan() { b"" } else { digits.format(number).as_bytes() });
            }
            stream.write(match reading.fate {
                Fate::Used => b",true,\n",
                Fate::Missing => b",false,missing\n",
                Fate::Outside => b",false,outside\n",
                Fate::Masked => b",false,masked\n",
                Fate::GrossError => b",false,gross error\n",
            })?;
        }
        Ok(())
    }
}
