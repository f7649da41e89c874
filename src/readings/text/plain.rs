//! A table that no experiment describes, known only by the names of some of its columns.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::asides::{self, Oddities, Oddity};
use super::cells::shown;
use super::degrees::Degrees;
use super::header::DELIMITERS;
use super::number::{self, Number};
use super::rows::{Row, Rows, TYPED};
use super::{Text, locate};
use crate::files::limits;
use crate::names::{Names, listed, quoted};

pub struct PlainTable {
    pub columns: Vec<String>,
    cells: Cells,
    delimiter: u8,
    sheet: Option<String>,
    /// The decimal mark, if a number in the table shows it.
    mark: Option<u8>,
    remarks: Mutex<Remarks>,
}

/// What is noticed as the cells are read, in whatever order.
struct Remarks {
    oddities: Oddities,
    /// The row and the column of the first number whose mark was taken to part thousands, and the notice of that.
    thousands: Option<([usize; 2], String)>,
}

/// The text of all the rows, in one piece.
#[derive(Default)]
struct Cells {
    /// Their cells, one row after another.
    all: Row,
    /// Each row's line, and the position of its first cell among those.
    rows: Vec<(u64, usize)>,
}

impl Cells {
    fn push(&mut self, row: &Row) {
        self.rows.push((row.line, self.all.width()));
        self.all.extend(row.cells());
    }

    fn positions(&self, row: usize) -> std::ops::Range<usize> {
        self.rows[row].1..self.rows.get(row + 1).map_or(self.all.width(), |next| next.1)
    }

    /// Blank beyond the row's end.
    fn get(&self, row: usize, column: usize) -> &str {
        self.positions(row).nth(column).map_or("", |position| self.all.cell(position))
    }

    fn row(&self, row: usize) -> Row {
        Row::of(self.rows[row].0, self.positions(row).map(|position| self.all.cell(position)))
    }
}

impl PlainTable {
    /// The header is the first row that has all the `needed` names.
    pub fn read(text: &Text, needed: &[&str]) -> Result<Self, String> {
        let wanted = Names::new(needed.iter().copied());
        let in_sheet = text.sheet.is_some();
        let mut nearest = (0, Row::default());
        for (delimiter, _) in DELIMITERS.into_iter().filter(|&(delimiter, _)| !in_sheet || delimiter == b'\t') {
            let mut rows = Rows::open(text, delimiter)?;
            let mut row = Row::default();
            for _ in 0..limits::HEADER_ROWS {
                // A quote may be unclosed only under the wrong delimiter.
                if rows.next(&mut row) != Ok(true) {
                    break;
                }
                let has = |n: &usize| row.cells().any(|cell| wanted.find(cell).is_some_and(|found| found.0 == *n));
                let count = (0..needed.len()).filter(has).count();
                if count == needed.len() {
                    return Self::below(&row, rows, delimiter, text.sheet.clone()).map_err(|why| text.locate(why));
                } else if (count, row.width()) > (nearest.0, nearest.1.width()) {
                    nearest = (count, row.clone());
                }
            }
        }
        let found = listed(&nearest.1.cells().collect::<Vec<_>>());
        let found = if found.is_empty() { "it is empty".into() } else { format!("it has {found}") };
        Err(text.locate(format!("the table needs the columns {}, and {found}", listed(needed))))
    }

    fn below(header: &Row, mut rest: Rows, delimiter: u8, sheet: Option<String>) -> Result<Self, String> {
        let in_sheet = sheet.is_some();
        let columns: Vec<String> = header.cells().map(|cell| cell.replace(TYPED, "")).collect();
        let repeated =
            (0..columns.len().min(1000)).find(|&n| !columns[n].is_empty() && columns[..n].contains(&columns[n]));
        if let Some(n) = repeated {
            return Err(format!("line {}: there are two columns {}; keep one", header.line, quoted(&columns[n])));
        }
        let mut cells = Cells::default();
        let mut row = Row::default();
        let mut oddities = Oddities::default();
        let named = asides::named(&columns);
        while rest.next(&mut row)? {
            let stray = row.cells().skip(columns.len()).any(|cell| !cell.is_empty());
            if row.is_comment && asides::is_switched_off(&row, columns.len()) {
                oddities.note(Oddity::Comment, &row);
            }
            if row.is_comment || row.cells().eq(header.cells()) {
                continue;
            } else if stray || (delimiter == b' ' && row.width() != columns.len()) {
                let (line, cells, names) = (row.line, row.width(), columns.len());
                return Err(format!(
                    "line {line}: the row has {cells} cells and the header has {names}; give it as many"
                ));
            }
            if row.width() != named && !is_note(&row) {
                oddities.note_width(&row, named, in_sheet);
            }
            cells.push(&row);
        }
        let shows = |cell| if let Some(Number::With(mark, _)) = number::parse(cell) { Some(mark) } else { None };
        let mark = cells.all.cells().find_map(shows);
        Ok(Self { columns, cells, delimiter, sheet, mark, remarks: Remarks { oddities, thousands: None }.into() })
    }

    fn remarks(&self) -> MutexGuard<'_, Remarks> {
        self.remarks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn rows(&self) -> usize {
        self.cells.rows.len()
    }

    pub fn text(&self, row: usize, column: usize) -> &str {
        self.cells.get(row, column).trim_start_matches(TYPED)
    }

    /// Passes over a row whose column `named` names nothing, if it holds a note, totals, or the `numeric` ones' units.
    pub fn skips(&self, row: usize, named: usize, numeric: &[usize]) -> bool {
        let own = &self.cells.row(row);
        let values = || numeric.iter().map(|&column| own.cell(column));
        let units = row == 0 && values().all(|cell| number::in_reading(cell).is_none());
        let name = own.cell(named);
        let sums_up = if name.is_empty() { asides::labels(own).next().is_some() } else { asides::is_label(name) };
        let skips = is_note(own) || units || sums_up;
        if skips {
            self.remarks().oddities.note(Oddity::Note, own);
        }
        skips
    }

    /// NaN for a missing one.
    pub fn number(&self, row: usize, column: usize) -> Result<f64, String> {
        self.settle(row, column, self.cells.get(row, column))
    }

    /// The same, for a measured value.
    pub fn reading(&self, row: usize, column: usize) -> Result<f64, String> {
        let value = self.number(row, column)?;
        if value.is_nan() && number::may_be_undetected(self.cells.get(row, column)) {
            self.remarks().oddities.note(Oddity::Undetected, &self.cells.row(row));
        }
        Ok(value)
    }

    /// The same, for what may be an angle such as `48.21W`.
    pub fn coordinate(&self, row: usize, column: usize) -> Result<f64, String> {
        self.number(row, column).or_else(|why| {
            let cell = self.cells.get(row, column);
            let angle = Degrees::parse(cell).ok_or(why)?;
            let numbers: Vec<f64> =
                angle.parts.iter().map(|part| self.settle(row, column, part)).collect::<Result<_, _>>()?;
            let value = angle.value(&self.columns[column], &numbers);
            value.map_err(|why| self.at(row, column, &format!("{} {why}", shown(cell))))
        })
    }

    fn settle(&self, row: usize, column: usize, cell: &str) -> Result<f64, String> {
        let plainly_point =
            self.sheet.is_none() && (self.delimiter == b',' || (self.delimiter != b';' && cell.contains('.')));
        let why = match (number::parse(cell), self.mark.or(plainly_point.then_some(b'.'))) {
            _ if number::is_missing(cell) => return Ok(f64::NAN),
            (Some(Number::Plain(x)), _) => return Ok(x),
            (Some(Number::Either(point, comma)), Some(mark)) => {
                let (x, other) = if mark == b'.' { (point, comma) } else { (comma, point) };
                if x.abs() > other.abs() {
                    let first = &mut self.remarks().thousands;
                    first.take_if(|first| first.0 > [row, column]);
                    let notice = || self.at(row, column, &format!("{} is read as {x}", shown(cell)));
                    first.get_or_insert_with(|| ([row, column], notice()));
                }
                return Ok(x);
            }
            (Some(Number::With(own, x)), mark) if mark == Some(own) => return Ok(x),
            (Some(Number::With(..)), _) => "has another decimal mark than earlier numbers; write them one way",
            (Some(Number::Either(..)), None) => "could be a fraction or thousands; write it with one more decimal",
            (None, _) => "is not a number; correct it, or leave it blank if it is missing",
        };
        Err(self.at(row, column, &format!("{} {why}", shown(cell))))
    }

    /// What the user should know about the rows and cells that were read so far.
    pub fn notices(&self) -> Vec<String> {
        let undetected = ": give a value, such as half the limit, with an sd to match. If not, leave the cell blank";
        let remarks = self.remarks();
        let mut notices = remarks.oddities.notices(self.sheet.is_some(), undetected);
        notices.extend(remarks.thousands.iter().map(|first| first.1.clone()));
        notices
    }

    /// A refusal with its place.
    pub fn at(&self, row: usize, column: usize, why: &str) -> String {
        locate(
            self.sheet.as_deref(),
            format!("line {}, column {}: {why}", self.cells.rows[row].0, quoted(&self.columns[column])),
        )
    }
}

/// Whether a row has nothing past its first cell, as a note below a table has.
fn is_note(row: &Row) -> bool {
    row.cells().skip(1).all(str::is_empty)
}
