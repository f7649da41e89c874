//! The members' predictions of the readings, from a file of their own.

use std::path::Path;

use netcdf_reader::NcVariable;

use super::quantities::{has, words};
use super::samples::{count, is_numeric};
use super::{Predicted, ioda, obs_seq, open, require_room};
use crate::files::array::Array;
use crate::files::npy;
use crate::files::source::{Format, Source};
use crate::files::{in_file, limits};
use crate::names::{listed, quoted};
use crate::netcdf::NetCdf;
use crate::readings::sheet;
use crate::readings::text::{Matrix, Text};

/// Words in the name of the members' dimension, and in that of the readings'.
const MEMBERS: &str = "member members mem realization realizations realisation ensemble ens number";
const READINGS: &str = "reading readings obs observation observations nobs location locations nlocs";

/// A matrix of shape (readings, members), from .npy, NetCDF or a table, or the one in an IODA or obs_seq file.
/// `files` has each member's own.
pub fn read_predicted(path: &Path, readings: usize, files: &[String]) -> crate::error::Result<Predicted> {
    let members = files.len();
    let shape = Shape { readings, members };
    let read = || {
        require_room(readings, members)?;
        let source = Source::at(path, if path.is_file() { u64::MAX } else { limits::ARRAY_BYTES })?;
        let values = match source.format()? {
            Format::Npy => shape.of_npy(&source)?,
            Format::NetCdf => match open(&source)? {
                file if ioda::is_ioda(&file) => shape.of_points(ioda::read(&file)?.predicted)?,
                file => shape.of_netcdf(&file)?,
            },
            Format::Workbook => sheet::first(&source, |text| shape.of_table(text, files))?,
            Format::Text => match obs_seq::read(&source)? {
                Some(points) => shape.of_points(points.predicted)?,
                None => shape.of_table(&Text::plain(source, None), files)?,
            },
        };
        if let Some(n) = values.iter().position(|x| x.is_infinite()) {
            let (reading, member) = (n / members + 1, n % members + 1);
            return Err(format!(
                "member {member}'s prediction of reading {reading} is infinite; give a number, or NaN"
            ));
        }
        Ok(Predicted { members, values })
    };
    in_file(path, read())
}

#[derive(Clone, Copy)]
struct Shape {
    readings: usize,
    members: usize,
}

fn names(list: &str, name: &str) -> bool {
    words(name).iter().any(|word| has(list, word.trim_end_matches(|c: char| c.is_ascii_digit())))
}

impl Shape {
    fn misfit(self, found: &str) -> String {
        let Self { readings, members } = self;
        format!(
            "{found}; give a row for each of the {readings} readings and a column for each of the {members} members"
        )
    }

    /// The values of a matrix in which readings and members are so far apart.
    fn gather(
        self,
        [down, across]: [usize; 2],
        get: impl Fn(usize) -> Result<f64, String>,
    ) -> Result<Vec<f64>, String> {
        let mut values = Vec::with_capacity(self.readings * self.members);
        for reading in 0..self.readings {
            for member in 0..self.members {
                values.push(get(reading * down + member * across)?);
            }
        }
        Ok(values)
    }

    fn of_points(self, predicted: Option<Predicted>) -> Result<Vec<f64>, String> {
        let Predicted { members, values } =
            predicted.ok_or_else(|| self.misfit("the file has no members' predictions"))?;
        if (members, values.len()) == (self.members, self.readings * self.members) {
            return Ok(values);
        }
        Err(self.misfit(&format!("the file has {} readings by {members} members", values.len() / members)))
    }

    fn of_npy(self, source: &Source) -> Result<Vec<f64>, String> {
        // One that is far too large stays in its file, and is refused by its shape.
        let mut array = npy::read(source, source.bytes() / 16 > (self.readings * self.members) as u64)?;
        // The axes are named by their numbers, and are put as they would be in C's order.
        array.axes.sort_by(|a, b| b.name.cmp(&a.name));
        self.of_array(&array, "the array")
    }

    /// The one variable of the right size, or the one named `predicted`.
    fn of_netcdf(self, file: &NetCdf) -> Result<Vec<f64>, String> {
        let data = file.root.variables.iter().filter(|own| is_numeric(own) && !own.is_coordinate_variable());
        let data: Vec<&NcVariable> = data.collect();
        let mut fitting: Vec<&NcVariable> = data.iter().copied().filter(|own| own.name == "predicted").collect();
        if fitting.is_empty() {
            fitting.extend(data.iter().filter(|own| count(own) == self.readings * self.members));
        }
        match fitting[..] {
            [one] if count(one) == self.readings * self.members => {
                self.of_array(&file.read(one)?, &format!("the variable {}", quoted(&one.name)))
            }
            [_, _, ..] => {
                let names: Vec<&String> = fitting.iter().map(|own| &own.name).collect();
                Err(format!("{} could each be the predictions; name one of them `predicted`", listed(&names)))
            }
            _ => {
                let largest = fitting.pop().or_else(|| data.iter().copied().max_by_key(|own| count(own)));
                let lengths =
                    |own: &NcVariable| own.shape().iter().map(u64::to_string).collect::<Vec<_>>().join(" by ");
                let found = largest.map(|own| format!("the variable {} is {}", quoted(&own.name), lengths(own)));
                Err(self.misfit(&found.unwrap_or("the file has no array of numbers".into())))
            }
        }
    }

    fn of_array(self, array: &Array, what: &str) -> Result<Vec<f64>, String> {
        let Self { readings, members } = self;
        let strides = match &array.axes[..] {
            [] | [_] if array.count() == readings * members && readings.min(members) <= 1 => [members, 1],
            [last, first] => {
                let says = |a: &str, b: &str| names(READINGS, a) || (names(MEMBERS, b) && !names(READINGS, b));
                let is_turned = match (says(&first.name, &last.name), says(&last.name, &first.name)) {
                    (straight, turned) if straight != turned => turned,
                    _ => first.length != readings,
                };
                let (down, across) = if is_turned { (last, first) } else { (first, last) };
                if (down.length, across.length) != (readings, members) {
                    let named = names(MEMBERS, &across.name).then(|| format!(", with {} members", across.length));
                    return Err(self.misfit(&format!("{what} is {}{}", array.shape(), named.unwrap_or_default())));
                }
                [down.stride, across.stride]
            }
            _ => return Err(self.misfit(&format!("{what} has {} values, as {}", array.count(), array.shape()))),
        };
        self.gather(strides, |n| array.get(n))
    }

    fn of_table(self, text: &Text, files: &[String]) -> Result<Vec<f64>, String> {
        let Self { readings, members } = self;
        let most = 2 * (readings + 1) * (members + 1) + (1 << 20);
        let mut matrix = Matrix::read(text, most, &self.misfit("the table is far too large"))?;
        if let Some(columns) = matrix.header.as_deref().and_then(|header| by_file(header, files)) {
            drop_blank_rows(&mut matrix, readings);
            if matrix.rows() != readings {
                return Err(self.misfit(&format!("the table has {} rows", matrix.rows())));
            }
            let of_row =
                |row: &[f64]| columns.iter().map(|&at| row.get(at).copied().unwrap_or(f64::NAN)).collect::<Vec<_>>();
            return Ok(matrix.values.chunks(matrix.width.max(1)).flat_map(of_row).collect());
        }
        require_order(matrix.header.as_deref().unwrap_or_default())?;
        let width = matrix.width;
        let tops = margin(matrix.header.is_none().then(|| matrix.values.iter().take(matrix.filled_width.min(width))));
        drop_blank_rows(&mut matrix, readings + usize::from(tops.contains(&1)));
        let rows = matrix.rows();
        let mut found = None;
        for is_turned in [false, true] {
            for &top in tops {
                for &left in left_margin(&matrix, top) {
                    let [down, across] = if is_turned { [members, readings] } else { [readings, members] };
                    let columns = width.saturating_sub(left);
                    found.get_or_insert((rows.saturating_sub(top), columns, top, left));
                    // Blank columns at the right are members only if they are needed.
                    if rows != top + down || !(matrix.filled_width.min(width)..=width).contains(&(left + across)) {
                        continue;
                    }
                    let labels =
                        matrix.label.iter().map(|label| &label.0).chain(matrix.header.iter().map(|own| &own[0]));
                    let rows_are_members =
                        left == 1 && labels.into_iter().any(|label| names(MEMBERS, label) && label != "number");
                    let strides =
                        if is_turned || (rows_are_members && readings == members) { [1, width] } else { [width, 1] };
                    return self.gather(strides, |n| Ok(matrix.values[top * width + left + n]));
                }
            }
        }
        let (rows, columns, top, left) = found.unwrap_or_default();
        let header = if top == 1 || matrix.header.is_some() { ", below a header" } else { "" };
        let labels = match &matrix.label {
            Some((word, line)) => format!(", beside labels such as {} in line {line}", quoted(word)),
            None if left == 1 => ", beside an index".into(),
            None => String::new(),
        };
        Err(self.misfit(&format!("the table has {rows} rows and {columns} columns of numbers{header}{labels}")))
    }
}

/// Each member's column, if the header names all their files, with or without their endings.
fn by_file(header: &[String], files: &[String]) -> Option<Vec<usize>> {
    let column = |file: &String| {
        let names = [Path::new(file).into(), Path::new(file).with_extension("")];
        header.iter().position(|own| !own.is_empty() && names.iter().any(|name| name.ends_with(own)))
    };
    let columns: Vec<usize> = files.iter().map(column).collect::<Option<_>>()?;
    (0..columns.len()).all(|n| !columns[..n].contains(&columns[n])).then_some(columns)
}

fn stem(name: &str) -> &str {
    name.trim_end_matches(|c: char| c.is_ascii_digit())
}

/// Columns are taken in their order, so numbered ones that are out of order leave a doubt.
fn require_order(header: &[String]) -> Result<(), String> {
    let number = |name: &str| name[stem(name).len()..].parse::<u64>().ok();
    let goes_back = |a: &str, b: &str| stem(a) == stem(b) && number(b).is_some() && number(a) >= number(b);
    match header.windows(2).find(|pair| goes_back(&pair[0], &pair[1])) {
        Some([a, b]) => Err(format!(
            "the column {} comes before {}; put the columns in the order of the members, and number them so",
            quoted(a),
            quoted(b)
        )),
        _ => Ok(()),
    }
}

/// Whether a first row or column of numbers may be labels (1), may be data (0), or both.
///
/// It may be labels if it counts up by one from 0 or 1, perhaps after a corner. It must be if that corner is blank, or
/// if it counts from 0 to 2 or more: so a table that is a row or a column short is refused, and not shifted.
fn margin<'a>(line: Option<impl Iterator<Item = &'a f64>>) -> &'static [usize] {
    let line: Vec<f64> = line.into_iter().flatten().copied().collect();
    let counts = |line: &[f64]| {
        line.first().is_some_and(|&first| {
            [0.0, 1.0].contains(&first) && line.iter().zip(0..).all(|(&x, n)| x == first + f64::from(n))
        })
    };
    match line[..] {
        [corner, ref rest @ ..] if corner.is_nan() && counts(rest) && rest.len() > 1 => &[1],
        [0.0, _, _, ..] if counts(&line) => &[1],
        [corner, ref rest @ ..] if counts(&line) || (corner.is_nan() && counts(rest)) => &[0, 1],
        _ => &[0],
    }
}

fn left_margin(matrix: &Matrix, top: usize) -> &'static [usize] {
    let column = || matrix.values.iter().step_by(matrix.width.max(1)).skip(top);
    let is_named_apart = match &matrix.header {
        Some(header) => stem(&header[0]) != stem(&header[1]),
        None => top == 1 && matrix.values[0].is_nan(),
    };
    let are_integers = column().all(|x| x.fract() == 0.0);
    match margin(Some(column())) {
        _ if matrix.label.is_some() => &[1],
        [0] if is_named_apart && are_integers => &[0, 1],
        [0, 1] | [0] if matrix.header.is_none() && is_named_apart => &[1],
        own => own,
    }
}

/// A row of bare delimiters is a reading without predictions, unless there are too many rows with it.
fn drop_blank_rows(matrix: &mut Matrix, wanted: usize) {
    let (rows, width) = (matrix.rows(), matrix.width);
    let blank = std::mem::take(&mut matrix.blank_rows);
    if rows <= wanted || blank.is_empty() {
        return;
    }
    if rows - blank.len() >= wanted {
        let kept = matrix.values.chunks(width).enumerate().filter(|(n, _)| blank.binary_search(n).is_err());
        matrix.values = kept.flat_map(|(_, row)| row).copied().collect();
    } else if (wanted..rows).all(|n| blank.binary_search(&n).is_ok()) {
        matrix.values.truncate(wanted * width);
    }
}
