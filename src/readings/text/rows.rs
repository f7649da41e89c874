//! Splits lines into cells: CSV quoting, forgiving of spaces, with comments and true line numbers.

use super::Text;
use crate::files::limits;
use crate::readings::encoding::Lines;

/// Marks a workbook's number. It always has a decimal point, whatever the text cells around it have.
pub const TYPED: char = '\u{fdd0}';

#[derive(Clone, Default)]
pub struct Row {
    /// The line on which it begins.
    pub line: u64,
    /// Whether it began with a comment's mark, which is left out of its cells.
    pub is_comment: bool,
    text: String,
    /// Where each cell ends in `text`.
    ends: Vec<usize>,
}

impl Row {
    pub fn of<'a>(line: u64, cells: impl Iterator<Item = &'a str>) -> Self {
        let mut row = Self { line, ..Self::default() };
        row.extend(cells);
        row
    }

    pub fn extend<'a>(&mut self, cells: impl Iterator<Item = &'a str>) {
        for cell in cells {
            self.text.push_str(cell);
            self.ends.push(self.text.len());
        }
    }

    pub fn width(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self) -> usize {
        self.text.len() + self.ends.len()
    }

    /// A cell without the spaces around it; blank beyond the row's end.
    pub fn cell(&self, column: usize) -> &str {
        let Some(&end) = self.ends.get(column) else { return "" };
        let cell = &self.text[column.checked_sub(1).map_or(0, |before| self.ends[before])..end];
        match cell.as_bytes() {
            [b'!'..=b'~', .., b'!'..=b'~'] | [b'!'..=b'~'] => cell,
            _ => cell.trim_matches(is_padding),
        }
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }
}

/// Spaces of every kind, and the invisible marks that exports leave.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\0' | '\u{1a}' | '\u{feff}' | '\u{200b}')
}

/// What follows the mark of a comment. A spreadsheet's `#N/A` or `#REF!` is a value.
fn comment(line: &str) -> Option<&str> {
    let line = line.trim_start_matches([' ', '\u{feff}']);
    let line = line.strip_prefix('"').filter(|rest| rest.starts_with('#')).unwrap_or(line);
    if !line.starts_with(['#', '%', '/', '`']) {
        return None;
    }
    let error = line[1..].trim_start_matches(|c: char| c.is_ascii_uppercase() || "/0".contains(c));
    let is_error = line.starts_with("#N/A") || (error.len() + 3 < line.len() && error.starts_with(['!', '?']));
    ["#", "%", "//", "```"]
        .iter()
        .find(|mark| line.starts_with(**mark) && !is_error)
        .map(|m| line.trim_start_matches(m))
}

pub struct Rows {
    pub lines: Lines,
    line: String,
    /// A space stands for any run of spaces and tabs.
    delimiter: u8,
}

impl Rows {
    pub fn open(text: &Text, delimiter: u8) -> Result<Self, String> {
        Ok(Self { lines: Lines::open(&text.source, text.encoding)?, line: String::new(), delimiter })
    }

    /// Replaces `row` with the next one that is not blank. False when there are no more.
    pub fn next(&mut self, row: &mut Row) -> Result<bool, String> {
        while self.next_or_blank(row)? {
            if row.cells().any(|cell| !cell.is_empty()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The same, but it may be blank.
    pub fn next_or_blank(&mut self, row: &mut Row) -> Result<bool, String> {
        if !self.lines.next(&mut self.line)? {
            return Ok(false);
        }
        self.split(row).map(|()| true).map_err(|why| format!("line {}: {why}", row.line))
    }

    fn split(&mut self, row: &mut Row) -> Result<(), String> {
        let comment = comment(&self.line);
        let mut at = comment.map_or(0, |rest| self.line.len() - rest.len());
        row.line = self.lines.number;
        row.is_comment = comment.is_some();
        row.text.clear();
        row.ends.clear();
        let delimiter = self.delimiter;
        let spaced = self.delimiter == b' ';
        loop {
            at += self.line[at..].bytes().take_while(|&b| b == b' ' || (spaced && b == b'\t')).count();
            if spaced && at == self.line.len() {
                return Ok(());
            }
            let quoted = self.line[at..].starts_with('"');
            if quoted {
                at = self.quoted(at + 1, row)?;
            }
            let rest = &self.line[at..];
            let end = rest.bytes().position(|b| b == delimiter || (spaced && b == b'\t'));
            let cell = &rest[..end.unwrap_or(rest.len())];
            if quoted && !cell.trim_matches(is_padding).is_empty() {
                if self.lines.number > row.line {
                    return Err(UNCLOSED.into());
                }
                // The quote stays, so that `"1"2` is never 12.
                row.text.push('"');
            }
            row.text.push_str(cell);
            row.ends.push(row.text.len());
            if row.ends.len() > limits::COLUMNS {
                return Err(format!("there are more columns than the limit of {}; use a long table", limits::COLUMNS));
            }
            let Some(end) = end else { return Ok(()) };
            at += end + 1;
        }
    }

    /// Copies a quoted cell, which may go on over lines. Returns the place after its closing quote.
    fn quoted(&mut self, mut at: usize, row: &mut Row) -> Result<usize, String> {
        loop {
            let rest = &self.line[at..];
            let Some(quote) = rest.find('"') else {
                row.text.push_str(rest);
                if row.is_comment {
                    return Ok(self.line.len());
                } else if row.text.len() > limits::ROW_BYTES || !self.lines.next(&mut self.line)? {
                    return Err(UNCLOSED.into());
                }
                row.text.push('\n');
                at = 0;
                continue;
            };
            row.text.push_str(&rest[..quote]);
            at += quote + 1;
            if !self.line[at..].starts_with('"') {
                return Ok(at);
            }
            row.text.push('"');
            at += 1;
        }
    }
}

const UNCLOSED: &str = "a quotation mark opens a cell and is not closed; close it, or remove it";
