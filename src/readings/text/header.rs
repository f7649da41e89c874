//! Finds a table's delimiter and header together, by looking for the names that the experiment uses.

use encoding_rs::WINDOWS_1252;

use super::Text;
use super::layout::{Layout, Wanted};
use super::rows::{Row, Rows};
use crate::files::limits;

pub const DELIMITERS: [(u8, &str); 5] =
    [(b',', "commas"), (b'\t', "tabs"), (b';', "semicolons"), (b'|', "bars"), (b' ', "spaces")];

pub struct Header {
    pub delimiter: u8,
    pub row: Row,
    pub layout: Layout,
}

/// A row that may be the header. The greater `rank` is likelier.
struct Candidate {
    rank: (bool, bool, usize, bool, usize),
    delimiter: u8,
    row: Row,
    layout: Result<Layout, String>,
}

impl Header {
    pub fn find(text: &Text, delimiter: Option<u8>, wanted: &Wanted) -> Result<Self, String> {
        let mut best: Option<Candidate> = None;
        let mut failure = None;
        let mut legacy = false;
        for (candidate, _) in DELIMITERS.into_iter().filter(|&(d, _)| delimiter.is_none_or(|asked| asked == d)) {
            let mut rows = Rows::open(text, candidate)?;
            let mut row = Row::default();
            let mut bytes = 0;
            let mut first = true;
            for _ in 0..limits::HEADER_ROWS {
                match rows.next(&mut row) {
                    Ok(more) if more && bytes < 1 << 20 => bytes += row.bytes(),
                    Ok(_) => break,
                    // A quote may be unclosed only under the wrong delimiter.
                    Err(why) => {
                        failure = failure.or(Some(why));
                        break;
                    }
                }
                let score = wanted.score(&row);
                let plain = !row.is_comment;
                let is_first = plain && row.width() > 1 && std::mem::take(&mut first);
                if score == 0 && !is_first && best.is_some() {
                    continue;
                }
                let layout = wanted.layout(&row);
                // A sentence can hold every name, so spaces and comments count only when nothing else serves.
                let marked = candidate != b' ';
                let rank = match layout {
                    Ok(_) if plain && marked => return Ok(Self { delimiter: candidate, row, layout: layout? }),
                    Ok(_) => (true, plain, 0, marked, 0),
                    Err(_) => (false, plain && row.width() > 1, score, marked, row.width()),
                };
                if best.as_ref().is_none_or(|best| rank > best.rank) {
                    best = Some(Candidate { rank, delimiter: candidate, row: row.clone(), layout });
                    legacy = text.encoding.is_none() && rows.lines.encoding == WINDOWS_1252;
                }
            }
        }
        match (best, failure) {
            (Some(Candidate { delimiter, row, layout: Ok(layout), .. }), _) => Ok(Self { delimiter, row, layout }),
            (Some(Candidate { row, .. }), _) if row.cells().any(|cell| cell.contains('\0')) => {
                Err("this is not text, an .xlsx workbook, NetCDF or .npy; save the table as one of those".into())
            }
            (Some(Candidate { rank: (_, _, 0, ..), .. }) | None, Some(failure)) => Err(failure),
            (Some(Candidate { row, layout: Err(why), .. }), _) => {
                let advice =
                    if legacy { " (The file is not UTF-8: `observations.encoding` names its encoding.)" } else { "" };
                Err(format!("line {}: {why}{advice}", row.line))
            }
            (None, None) => Err("the table is empty".into()),
        }
    }

    /// Calls `visit` on each row of data until it returns something.
    pub fn survey<T>(&self, text: &Text, mut visit: impl FnMut(&Row) -> Option<T>) -> Result<Option<T>, String> {
        let mut rows = self.body(text)?;
        let mut row = Row::default();
        while rows.next(&mut row)? {
            if let Some(found) = (!row.is_comment).then(|| visit(&row)).flatten() {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// The rows below the header.
    pub fn body(&self, text: &Text) -> Result<Rows, String> {
        let mut rows = Rows::open(text, self.delimiter)?;
        let mut row = Row::default();
        while rows.next(&mut row)? && row.line < self.row.line {}
        Ok(rows)
    }
}
