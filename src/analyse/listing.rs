//! The readings as their file lists them, whatever its format.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::source::Shelf;
use super::table::{header, push_numbers};
use crate::error::{Error, Result};
use crate::geometry::units::Measure;
use crate::names::{Names, quoted, unguarded};
use crate::readings::calendar::{Stamp, date_of};
use crate::readings::{PlainTable, Points, Predicted, read_plain, read_points, read_predicted};

pub const NEEDED: [&str; 3] = ["variable", "value", "sd"];

/// Readings with the columns `variable`, `value` and `sd`, and one for each coordinate.
#[derive(Clone, Debug)]
pub struct ReadingTable {
    pub(super) path: PathBuf,
    pub(super) contents: Option<Arc<[u8]>>,
}

impl ReadingTable {
    /// Delimited text, a workbook, or a file in one of the formats of `docs/readings.md`.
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

/// Each member's own prediction of each reading, of shape (readings, members) and in the table's order. A reading whose
/// predictions are all NaN is interpolated as usual.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Predictions {
    /// A .npy or NetCDF file, or a table.
    File(PathBuf),
    /// With the members fastest.
    Values(Arc<[f64]>),
}

impl Predictions {
    pub(super) fn read(&self, readings: usize, shelf: &dyn Shelf) -> Result<Vec<f64>> {
        let members = shelf.count();
        let files = || (0..members).map(|member| shelf.name(member)).collect::<Vec<_>>();
        match self {
            Self::File(path) => Ok(read_predicted(path, readings, &files())?.values),
            Self::Values(values) if values.len() == readings * members => Ok(values.to_vec()),
            Self::Values(values) => Err(Error::Input(format!(
                "`predicted` has {} values, and must have the shape ({readings}, {members}) of the readings and the members",
                values.len()
            ))),
        }
    }
}

pub enum Time {
    Number(f64),
    Date(Stamp),
}

pub enum Listing {
    /// With the positions of the [`NEEDED`] columns. Only `variable` may be absent.
    Table(Box<PlainTable>, Option<usize>, [usize; 2]),
    /// With the headers of its coordinates.
    Points(Box<Points>, Vec<String>),
}

impl Listing {
    pub fn open(ReadingTable { path, contents }: &ReadingTable, is_predicted: bool) -> Result<Self> {
        if let Some(points) = read_points(path, contents.clone())? {
            let header = |name: &str| match Measure::ALL.into_iter().find(|measure| measure.name() == name) {
                Some(measure) => format!("{name} ({})", measure.unit()),
                None => name.into(),
            };
            let headers = points.coordinates.iter().map(|own| header(own.0)).collect();
            return Ok(Self::Points(Box::new(points), headers));
        }
        let table = read_plain(path, contents.clone(), &NEEDED[usize::from(is_predicted)..])?;
        let [name, value, sd] = NEEDED.map(|name| best_column(&table.columns, &Names::new([name]), |_| true));
        Ok(Self::Table(Box::new(table), name, [value, sd].map(|at| at.unwrap_or(0))))
    }

    pub fn columns(&self) -> &[String] {
        match self {
            Self::Table(table, ..) => &table.columns,
            Self::Points(_, headers) => headers,
        }
    }

    /// Whether a column is one of the [`NEEDED`].
    pub fn is_needed(&self, column: usize) -> bool {
        matches!(self, Self::Table(_, name, numbers) if *name == Some(column) || numbers.contains(&column))
    }

    /// Whether it was typed, so that each of its names and cells is meant to be used.
    pub fn is_table(&self) -> bool {
        matches!(self, Self::Table(..))
    }

    pub fn rows(&self) -> usize {
        match self {
            Self::Table(table, ..) => table.rows(),
            Self::Points(points, _) => points.value.len(),
        }
    }

    pub fn name(&self, row: usize) -> &str {
        match self {
            Self::Table(table, name, _) => name.map_or("", |name| unguarded(table.text(row, name))),
            Self::Points(points, _) => &points.names[points.name[row]],
        }
    }

    /// Passes over a row that names no variable, if it holds a note, totals or units.
    pub fn skips(&self, row: usize) -> bool {
        matches!(self, Self::Table(table, Some(name), numbers) if table.skips(row, *name, numbers))
    }

    /// Its value and its sd. `otherwise` is the sd where it has none.
    pub fn reading(&self, row: usize, otherwise: Option<f64>) -> Result<[f64; 2], String> {
        let (value, sd, columns) = match self {
            Self::Table(table, _, [value, sd]) => {
                (table.reading(row, *value)?, table.number(row, *sd)?, [Some(*value), Some(*sd)])
            }
            Self::Points(points, _) => (points.value[row], points.sd[row], [None; 2]),
        };
        let sd = otherwise.filter(|_| sd.is_nan()).unwrap_or(sd);
        if value.is_infinite() {
            Err(self.at(row, columns[0], "the value is not finite; leave it blank if it is missing"))
        } else if value.is_nan() || self.is_flagged(row) || (sd > 0.0 && sd.is_finite()) {
            Ok([value, sd])
        } else {
            let key = quoted(&format!("observations.{}.sd", self.name(row)));
            Err(self.at(
                row,
                columns[1],
                &format!("every reading needs an sd above 0; {key} gives one where there is none"),
            ))
        }
    }

    pub fn is_flagged(&self, row: usize) -> bool {
        matches!(self, Self::Points(points, _) if points.flagged[row])
    }

    /// NaN where it is blank.
    pub fn coordinate(&self, row: usize, column: usize) -> Result<f64, String> {
        match self {
            Self::Table(table, ..) => table.coordinate(row, column),
            Self::Points(points, _) => Ok(points.coordinates[column].1[row]),
        }
    }

    pub fn time(&self, row: usize, column: usize) -> Result<Time, String> {
        match self {
            Self::Table(table, ..) => table.number(row, column).map(Time::Number).or_else(|_| {
                let text = table.text(row, column).replace('_', "T");
                date_of(&text).map(Time::Date).map_err(|why| table.at(row, column, &why))
            }),
            Self::Points(points, _) => {
                let seconds = points.coordinates[column].1[row];
                let stamp =
                    jiff::Timestamp::from_millisecond((1e3 * seconds) as i64).ok().filter(|_| seconds.is_finite());
                let date = |stamp| Time::Date(Stamp { local: jiff::tz::Offset::UTC.to_datetime(stamp), offset: None });
                Ok(stamp.map_or(Time::Number(f64::NAN), date))
            }
        }
    }

    /// Equal for rows that say just the same, and all but surely for no others.
    pub fn fingerprint(&self, row: usize) -> u64 {
        let mut hasher = DefaultHasher::new();
        match self {
            Self::Table(table, ..) => {
                (0..table.columns.len()).for_each(|column| table.text(row, column).hash(&mut hasher))
            }
            Self::Points(points, _) => {
                let numbers = points.coordinates.iter().map(|own| &own.1).chain([&points.value, &points.sd]);
                numbers.for_each(|column| column[row].to_bits().hash(&mut hasher));
                points.name[row].hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    /// The members' predictions that its file holds.
    pub fn take_predicted(&mut self) -> Option<Predicted> {
        if let Self::Points(points, _) = self { points.predicted.take() } else { None }
    }

    /// A refusal with its place: a column, or else the reading's name.
    pub fn at(&self, row: usize, column: Option<usize>, why: &str) -> String {
        match self {
            Self::Table(table, name, [value, _]) => table.at(row, column.or(*name).unwrap_or(*value), why),
            Self::Points(..) => format!("reading {} ({}): {why}", row + 1, quoted(self.name(row))),
        }
    }

    pub fn notices(&self) -> Vec<String> {
        match self {
            Self::Table(table, ..) => table.notices(),
            Self::Points(points, _) => points.notices.clone(),
        }
    }
}

/// The column that fits one of the `names` best, of those whose name is `wanted`.
pub fn best_column(columns: &[String], names: &Names, wanted: impl Fn(usize) -> bool) -> Option<usize> {
    let fits = columns.iter().enumerate().filter_map(|(at, column)| Some((names.find(column)?, at)));
    fits.filter(|((name, _), _)| wanted(*name)).map(|((_, fit), at)| (fit, at)).min().map(|found| found.1)
}
