//! A table that no experiment describes, known only by the names of some of its columns.

use super::Text;
use super::cells::shown;
use super::header::DELIMITERS;
use super::number::{self, Number};
use super::rows::{Row, Rows, TYPED};
use crate::observations::limits;
use crate::observations::names::{Names, listed, quoted};

pub struct PlainTable {
    pub columns: Vec<String>,
    rows: Vec<Row>,
    delimiter: u8,
    in_sheet: bool,
    /// The decimal mark, if a number in the table shows it.
    mark: Option<u8>,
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
                    return Self::below(&row, rows, delimiter, in_sheet).map_err(|why| text.locate(why));
                } else if (count, row.width()) > (nearest.0, nearest.1.width()) {
                    nearest = (count, row.clone());
                }
            }
        }
        let found = listed(&nearest.1.cells().collect::<Vec<_>>());
        let found = if found.is_empty() { "it is empty".into() } else { format!("it has {found}") };
        Err(text.locate(format!("the table needs the columns {}, and {found}", listed(needed))))
    }

    fn below(header: &Row, mut rest: Rows, delimiter: u8, in_sheet: bool) -> Result<Self, String> {
        let columns: Vec<String> = header.cells().map(|cell| cell.replace(TYPED, "")).collect();
        let repeated =
            (0..columns.len().min(1000)).find(|&n| !columns[n].is_empty() && columns[..n].contains(&columns[n]));
        if let Some(n) = repeated {
            return Err(format!("line {}: there are two columns {}; keep one", header.line, quoted(&columns[n])));
        }
        let mut rows = Vec::new();
        let mut row = Row::default();
        while rest.next(&mut row)? {
            let stray = row.cells().skip(columns.len()).any(|cell| !cell.is_empty());
            if row.is_comment || row.cells().eq(header.cells()) {
                continue;
            } else if stray || (delimiter == b' ' && row.width() != columns.len()) {
                let (line, cells, names) = (row.line, row.width(), columns.len());
                return Err(format!(
                    "line {line}: the row has {cells} cells and the header has {names}; give it as many"
                ));
            }
            rows.push(row.clone());
        }
        let shows = |cell| if let Some(Number::With(mark, _)) = number::parse(cell) { Some(mark) } else { None };
        let mark = rows.iter().flat_map(Row::cells).find_map(shows);
        Ok(Self { columns, rows, delimiter, in_sheet, mark })
    }

    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    pub fn text(&self, row: usize, column: usize) -> &str {
        self.rows[row].cell(column).trim_start_matches(TYPED)
    }

    /// Whether a row has nothing past its first cell, as a note below a table has.
    pub fn is_note(&self, row: usize) -> bool {
        self.rows[row].cells().filter(|cell| !cell.is_empty()).count() == 1 && !self.rows[row].cell(0).is_empty()
    }

    /// NaN for a missing one.
    pub fn number(&self, row: usize, column: usize) -> Result<f64, String> {
        let cell = self.rows[row].cell(column);
        let plainly_point =
            !self.in_sheet && (self.delimiter == b',' || (self.delimiter != b';' && cell.contains('.')));
        let why = match (number::parse(cell), self.mark.or(plainly_point.then_some(b'.'))) {
            _ if number::is_missing(cell) => return Ok(f64::NAN),
            (Some(Number::Plain(x)), _) | (Some(Number::Either(x, _)), Some(b'.')) => return Ok(x),
            (Some(Number::Either(_, x)), Some(_)) => return Ok(x),
            (Some(Number::With(own, x)), mark) if mark == Some(own) => return Ok(x),
            (Some(Number::With(..)), _) => "has another decimal mark than earlier numbers; write them one way",
            (Some(Number::Either(..)), None) => "could be a fraction or thousands; write it with one more decimal",
            (None, _) => "is not a number; correct it, or leave it blank if it is missing",
        };
        Err(self.at(row, column, &format!("{} {why}", shown(cell))))
    }

    /// A refusal with its place.
    pub fn at(&self, row: usize, column: usize, why: &str) -> String {
        format!("line {}, column {}: {why}", self.rows[row].line, quoted(&self.columns[column]))
    }
}
