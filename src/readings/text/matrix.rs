//! A table of nothing but numbers, which may have a header above them and labels to their left.

use super::Text;
use super::cells::shown;
use super::header::DELIMITERS;
use super::number::{self, Number};
use super::rows::{Row, Rows};

/// The rows that are looked at for the delimiter and the decimal mark.
const SURVEYED: usize = 50;
const NO_NUMBER: &str = "is not a number; correct it, or leave it blank if it is missing";

#[derive(Default)]
pub struct Matrix {
    pub width: usize,
    /// Row by row, the first column too. NaN for a missing number and for a label.
    pub values: Vec<f64>,
    /// A header of words, which has two cells or more.
    pub header: Option<Vec<String>>,
    /// The first word in the first column, with its line.
    pub label: Option<(String, u64)>,
    /// The rows that have nothing but delimiters.
    pub blank_rows: Vec<usize>,
    /// The most cells in a row, without the blank ones at its end.
    pub filled_width: usize,
}

impl Matrix {
    /// One of over `most` cells is refused as `too_large`.
    pub fn read(text: &Text, most: usize, too_large: &str) -> Result<Self, String> {
        Self::fill(text, most, too_large).map_err(|why| text.locate(why))
    }

    pub fn rows(&self) -> usize {
        self.values.len().checked_div(self.width).unwrap_or(0)
    }

    fn fill(text: &Text, most: usize, too_large: &str) -> Result<Self, String> {
        let in_sheet = text.sheet.is_some();
        let (delimiter, mut mark) = survey(text)?;
        let mut rows = Rows::open(text, delimiter)?;
        let mut row = Row::default();
        let mut matrix = Self::default();
        let mut has_numbers = false;
        while rows.next_or_blank(&mut row)? {
            let line = row.line;
            // A title or a note has one cell.
            let is_note = row.width() <= 1 && number::parse(row.cell(0)).is_none();
            if row.is_comment || is_note || row.cell(0).starts_with("sep=") {
                continue;
            }
            let filled = (0..row.width()).rfind(|&n| !row.cell(n).is_empty()).map_or(0, |n| n + 1);
            if !has_numbers && is_header(&row) {
                let header = Some(row.cells().map(String::from).collect());
                let width = if in_sheet { row.width() } else { 0 };
                matrix = Self { header, width, filled_width: filled, ..Self::default() };
                continue;
            }
            // A sheet's row ends at its last value.
            if matrix.width == 0 || (in_sheet && row.width() > matrix.width) {
                matrix.widen(row.width());
            } else if filled > matrix.width || (row.width() < matrix.width && !in_sheet) {
                let (own, others) = (row.width(), matrix.width);
                return Err(format!(
                    "line {line}: the row has {own} cells and those above have {others}; give it as many"
                ));
            }
            if matrix.values.len() + matrix.width > most {
                return Err(too_large.into());
            }
            if filled == 0 {
                matrix.blank_rows.push(matrix.rows());
            }
            matrix.filled_width = matrix.filled_width.max(filled);
            for column in 0..matrix.width {
                let cell = row.cell(column);
                let x = if column == 0 && is_word(cell) {
                    matrix.label.get_or_insert_with(|| (cell.to_owned(), line));
                    f64::NAN
                } else {
                    let x = settle(cell, delimiter, &mut mark);
                    x.map_err(|why| format!("line {line}, column {}: {} {why}", column + 1, shown(cell)))?
                };
                has_numbers |= !x.is_nan();
                matrix.values.push(x);
            }
        }
        let has_fractions = || matrix.values.iter().step_by(matrix.width).any(|x| x.fract().abs() > 0.0);
        match &matrix.label {
            Some((word, line)) if has_fractions() => Err(format!("line {line}, column 1: {} {NO_NUMBER}", shown(word))),
            _ => Ok(matrix),
        }
    }

    fn widen(&mut self, width: usize) {
        let padded = |row: &[f64]| [row, &vec![f64::NAN; width - row.len()]].concat();
        self.values = self.values.chunks(self.width.max(1)).flat_map(padded).collect();
        self.width = width;
    }
}

fn is_word(cell: &str) -> bool {
    !number::is_missing(cell) && number::parse(cell).is_none()
}

/// Whether most cells past the first are words. One word among numbers is a slip, and is refused.
fn is_header(row: &Row) -> bool {
    let words = row.cells().skip(1).filter(|cell| is_word(cell)).count();
    words > row.cells().skip(1).filter(|cell| number::parse(cell).is_some()).count()
}

/// The delimiter that gives the most numbers and the fewest words, and the decimal mark if a number shows it.
fn survey(text: &Text) -> Result<(u8, Option<u8>), String> {
    let mut best = (i64::MIN, b',', None);
    for (delimiter, _) in DELIMITERS.into_iter().filter(|&(delimiter, _)| text.sheet.is_none() || delimiter == b'\t') {
        let mut rows = Rows::open(text, delimiter)?;
        let mut row = Row::default();
        let (mut score, mut mark) = (0, None);
        for _ in 0..SURVEYED {
            if rows.next(&mut row) != Ok(true) {
                break;
            } else if row.is_comment || row.width() == 1 || is_header(&row) {
                continue;
            }
            for cell in row.cells().filter(|cell| !cell.is_empty()) {
                score += if is_word(cell) { -1 } else { 1 };
                if let Some(Number::With(own, _)) = number::parse(cell) {
                    mark.get_or_insert(own);
                }
            }
        }
        if score > best.0 {
            best = (score, delimiter, mark);
        }
    }
    Ok((best.1, best.2))
}

fn settle(cell: &str, delimiter: u8, mark: &mut Option<u8>) -> Result<f64, &'static str> {
    match number::parse(cell) {
        Some(Number::Plain(x)) => Ok(x),
        Some(Number::With(own, x)) if *mark.get_or_insert(own) == own => Ok(x),
        Some(Number::With(..)) => Err("has another decimal mark than earlier numbers; write them one way"),
        Some(Number::Either(point, comma)) => match *mark {
            Some(mark) => Ok(if mark == b'.' { point } else { comma }),
            None if delimiter != b';' && cell.contains('.') => Ok(point),
            None => Err("could be a fraction or thousands; write it with one more decimal"),
        },
        None if number::is_missing(cell) => Ok(f64::NAN),
        None => Err(NO_NUMBER),
    }
}
