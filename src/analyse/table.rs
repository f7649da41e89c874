//! The table of readings, as it comes in and as it goes out.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::expression;
use super::layout::Layout;
use crate::analysis::readings::{Fate, Quantity, Readings, Tap};
use crate::error::{Error, Result};
use crate::geometry::place::Place;
use crate::observations::names::{Fit, Names, listed, quoted, synonyms, unconverted, unguarded};
use crate::observations::{PlainTable, in_file, read_plain};
use crate::output::tables::cell;

const NEEDED: [&str; 3] = ["variable", "value", "sd"];

/// Each reason to leave a reading out: its key in the summary, and how a warning puts it.
pub const REASONS: [(Fate, &str, &str); 6] = [
    (Fate::Missing, "missing", ""),
    (Fate::MissingCode, "missing_code", "as codes for a missing value"),
    (Fate::Outside, "outside", "as outside the grid"),
    (Fate::Masked, "masked", "as on masked cells"),
    (Fate::Undefined, "undefined", "as the expression has no value in some member"),
    (Fate::GrossError, "gross_error", "for a gross error (`filter.gross_error` sets the limit)"),
];

/// Readings with the columns `variable`, `value` and `sd`, and one for each coordinate.
#[derive(Clone, Debug)]
pub struct ReadingTable {
    pub(super) path: PathBuf,
    pub(super) contents: Option<Arc<[u8]>>,
}

impl ReadingTable {
    /// Delimited text or a workbook.
    pub fn file(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().into(), contents: None }
    }

    /// What such a file would hold. Errors call it `observations`.
    pub fn bytes(contents: impl AsRef<[u8]>) -> Self {
        Self { path: "observations".into(), contents: Some(contents.as_ref().into()) }
    }

    /// Each reading's variable, and the other columns by name. NaN is a blank cell.
    pub fn columns(variables: &[&str], columns: &[(&str, &[f64])]) -> Result<Self> {
        if let Some((name, values)) = columns.iter().find(|column| column.1.len() != variables.len()) {
            let counts = format!("{} values for {} readings", values.len(), variables.len());
            return Err(Error::Input(format!("the column {} has {counts}; give one for each", quoted(name))));
        }
        let mut text = header(["variable"].into_iter().chain(columns.iter().map(|column| column.0)));
        for (n, variable) in variables.iter().enumerate() {
            // The quotes keep a name that starts like a comment from being taken for one.
            text += &format!("\"'{}\"", variable.replace('"', "\"\""));
            push_numbers(&mut text, columns.iter().map(|column| column.1[n]));
            text.push('\n');
        }
        Ok(Self::bytes(text))
    }
}

fn header<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(cell).collect::<Vec<_>>().join(",") + "\n"
}

fn push_numbers(text: &mut String, numbers: impl Iterator<Item = f64>) {
    let mut digits = zmij::Buffer::new();
    for number in numbers {
        text.push(',');
        text.push_str(if number.is_nan() { "" } else { digits.format(number) });
    }
}

pub struct Table {
    /// In the table's order.
    pub readings: Readings,
    /// The coordinates that it has, and each reading's; NaN where its variable has no such coordinate.
    names: Vec<String>,
    coordinates: Vec<f64>,
    ignored: Vec<String>,
    notices: Vec<String>,
}

impl Table {
    pub fn read(table: &ReadingTable, layout: &Layout) -> Result<Self> {
        in_file(&table.path, Self::parse(&read_plain(&table.path, table.contents.clone(), &NEEDED)?, layout))
    }

    fn parse(table: &PlainTable, layout: &Layout) -> Result<Self, String> {
        let mut coordinates: Vec<&str> = Vec::new();
        for name in layout.variables.iter().flat_map(|variable| variable.grid.coordinates()) {
            coordinates.extend(Some(name).filter(|name| !coordinates.contains(name)));
        }
        let wanted = Names::new(NEEDED.into_iter().chain(coordinates.iter().copied()));
        let column = |name: &str| {
            let own = wanted.find(name)?.0;
            let fits = table.columns.iter().zip(0..).filter_map(|(name, at)| Some((wanted.find(name)?, at)));
            fits.filter(|((n, _), _)| *n == own).min().map(|(_, at)| at)
        };
        let [named, value_at, sd_at] = NEEDED.map(|name| column(name).unwrap_or(0));
        let by_synonym = |name: &str| {
            let kin = Names::new(synonyms(name));
            table.columns.iter().position(|own| kin.find(own).is_some() && wanted.find(own).is_none())
        };
        let placed = |name| Some((name, column(name).or_else(|| by_synonym(name))?));
        let columns: Vec<(&str, usize)> = coordinates.iter().copied().filter_map(placed).collect();
        let is_read = |at: usize| [named, value_at, sd_at].contains(&at) || columns.iter().any(|c| c.1 == at);
        let others = table.columns.iter().enumerate().filter(|&(at, name)| !is_read(at) && !name.is_empty());
        let mut parsed = Self {
            readings: Readings::default(),
            names: columns.iter().map(|column| column.0.into()).collect(),
            coordinates: vec![],
            ignored: others.map(|(_, name)| name.clone()).collect(),
            notices: Vec::new(),
        };

        let variables = Names::new(layout.names());
        // Each quantity's number, by its name and by every spelling of it.
        let mut known = HashMap::<String, usize>::new();
        let mut taps = Vec::new();
        // How many coordinates are given to readings whose variables do not have them, and where the first is.
        let mut unused = (0, None);
        for row in 0..table.rows() {
            let name = unguarded(table.text(row, named));
            let quantities = &mut parsed.readings.quantities;
            if !known.contains_key(name) {
                let quantity = match quantity(name, &variables, layout) {
                    Ok(quantity) => quantity,
                    Err(_) if table.skips(row, named, &[value_at, sd_at]) => continue,
                    Err(why) => return Err(table.at(row, named, &why)),
                };
                let number = *known.entry(quantity.name.clone()).or_insert(quantities.len());
                quantities.extend((number == quantities.len()).then_some(quantity));
                known.insert(name.into(), number);
            }
            let quantity = known[name];
            let value = table.reading(row, value_at)?;
            let sd = table.number(row, sd_at)?;
            if value.is_infinite() {
                return Err(table.at(row, value_at, "the value is not finite; leave it blank if it is missing"));
            } else if !(value.is_nan() || (sd > 0.0 && sd.is_finite())) {
                return Err(table.at(row, sd_at, "every reading needs an sd above 0"));
            }
            let start = parsed.coordinates.len();
            parsed.coordinates.resize(start + columns.len(), f64::NAN);
            let written = &mut parsed.coordinates[start..];
            let mut coordinate = |wanted: &str| {
                let needs = || format!("a reading of {} needs its {}", quoted(name), quoted(wanted));
                let n = columns.iter().position(|found| found.0 == wanted).ok_or_else(|| {
                    table.at(row, named, &format!("{}; add that column to {}", needs(), listed(&table.columns)))
                })?;
                written[n] = table.coordinate(row, columns[n].1)?;
                let given = written[n].is_finite() || value.is_nan();
                if given { Ok(written[n]) } else { Err(table.at(row, columns[n].1, &needs())) }
            };
            let mut place = Some(Place::EVERYWHERE);
            taps.clear();
            for &variable in &quantities[quantity].variables {
                let grid = &layout.variables[variable].grid;
                let given: Vec<f64> = grid.coordinates().map(&mut coordinate).collect::<Result<_, _>>()?;
                let (own, cells) = given.iter().all(|x| x.is_finite()).then(|| grid.locate(&given)).flatten().unzip();
                place = place.zip(own).map(|(place, own)| place.or(own));
                taps.extend(cells.into_iter().flatten().map(|(cell, weight)| Tap::new(variable, cell, weight)));
            }
            for (&(_, at), _) in columns.iter().zip(&parsed.coordinates[start..]).filter(|(_, x)| x.is_nan()) {
                if table.coordinate(row, at).is_ok_and(|x| !x.is_nan()) {
                    unused = (unused.0 + 1, unused.1.or(Some((row, at))));
                }
            }
            let taps = if place.is_some() { &taps[..] } else { &[] };
            parsed.readings.push(quantity, value, sd, place.unwrap_or(Place::EVERYWHERE), taps);
        }
        let has_unit =
            |&at: &usize| is_read(at) && wanted.find(&table.columns[at]).is_some_and(|own| own.1 == Fit::WithUnit);
        parsed.notices.extend((0..table.columns.len()).filter(has_unit).map(|at| unconverted(&table.columns[at])));
        if let (count, Some((row, at))) = unused {
            let why = format!("this is ignored, since its variable has no such coordinate ({count} such cells in all)");
            parsed.notices.push(table.at(row, at, &why));
        }
        parsed.notices.extend(table.notices());
        Ok(parsed)
    }

    fn coordinates(&self, n: usize) -> &[f64] {
        &self.coordinates[n * self.names.len()..][..self.names.len()]
    }

    /// Names the columns that are ignored, says how many readings are left out and why, and names the first few.
    pub fn warnings(&self) -> Vec<String> {
        let readings = &self.readings;
        let describe = |n: usize| {
            let given = self.names.iter().zip(self.coordinates(n)).filter(|(_, x)| !x.is_nan());
            let place: String = given.map(|(name, x)| format!(", {} {x}", quoted(name))).collect();
            format!("{} = {}{place}", quoted(&readings.quantity_of(n).name), readings.value[n] as f32)
        };
        let warning = |(fate, _, why): (Fate, &str, &str)| {
            let count = readings.with(fate).count();
            let first = readings.with(fate).take(3).map(describe).collect::<Vec<_>>().join("; ");
            let more = if count > 3 { "; readings.csv has the rest" } else { "" };
            let readings = if count == 1 { "reading is" } else { "readings are" };
            (count > 0 && fate != Fate::Missing).then(|| format!("{count} {readings} left out, {why}: {first}{more}."))
        };
        let ignored = || format!("These columns of the table are ignored: {}.", listed(&self.ignored));
        let notices = self.notices.iter().map(|notice| format!("In the table, {notice}."));
        (!self.ignored.is_empty())
            .then(ignored)
            .into_iter()
            .chain(notices)
            .chain(REASONS.into_iter().filter_map(warning))
            .collect()
    }

    /// `readings.csv`.
    pub fn csv(&self) -> String {
        let results = ["value", "sd", "prior", "prior_sd", "posterior", "posterior_sd", "used", "reason"];
        let mut text = header(["variable"].into_iter().chain(self.names.iter().map(String::as_str)).chain(results));
        let readings = &self.readings;
        for n in 0..readings.count() {
            text += &cell(&readings.quantity_of(n).name);
            let results = [[readings.value[n], readings.sd[n]], readings.prior[n], readings.posterior[n]];
            push_numbers(&mut text, self.coordinates(n).iter().chain(results.as_flattened()).copied());
            match REASONS.iter().find(|reason| reason.0 == readings.fate[n]) {
                Some((_, key, _)) => text += &format!(",false,{}\n", key.replace('_', " ")),
                None => text += ",true,\n",
            }
        }
        text
    }
}

/// A variable by its exact name, or else an expression, or else a variable by a looser spelling.
fn quantity(text: &str, variables: &Names, layout: &Layout) -> Result<Quantity, String> {
    let plain = |n: usize| Quantity::new(layout.variables[n].name.clone(), vec![n], None);
    let is_expression = text.contains(['+', '-', '*', '/', '^', '(']);
    match variables.find(text) {
        Some((n, fit)) if fit == Fit::Exact || !is_expression => Ok(plain(n)),
        Some((n, _)) => Ok(expression::compile(text, layout).unwrap_or_else(|_| plain(n))),
        None if !is_expression => Err(layout.lacks(text)),
        None => expression::compile(text, layout)
            .map_err(|why| format!("{} is neither a variable nor an expression in them: {why}", quoted(text))),
    }
}
