//! Rows that hold no data, or not all of it, and the notices that tell of them. Every kind of table shares these.

use super::number;
use super::rows::Row;
use crate::names::unguarded;

/// Labels of a row that sums up others.
const SUMMARIES: &str = "total|totals|grand total|subtotal|sum|mean|means|average|avg|median|geometric mean|geomean|\
                         overall|summe|gesamt|mittelwert|moyenne";
/// The same, but each could also be somebody's name or initials.
const STATISTICS: &str = "min|max|minimum|maximum|sd|std|stdev|std dev|se|sem|cv|cv%|%cv|n|count";

/// Whether a cell is one of `labels`, as `Mean:` and `Mean (n = 6)` are.
fn is_among(labels: &str, cell: &str) -> bool {
    let label = unguarded(cell).split(['(', ':']).next().unwrap_or_default().trim();
    labels.split('|').any(|known| known.eq_ignore_ascii_case(label))
}

pub fn is_summary(cell: &str) -> bool {
    is_among(SUMMARIES, cell)
}

fn is_statistic(cell: &str) -> bool {
    is_among(STATISTICS, cell)
}

pub fn is_label(cell: &str) -> bool {
    is_summary(cell) || is_statistic(cell)
}

/// The cells that say of a row, which lacks what data has, that it sums up others. `Total dose` then does too, and
/// `N` or `Max` where it comes first.
pub fn labels(row: &Row) -> impl Iterator<Item = &str> {
    let cells = row.cells().filter(|cell| !cell.is_empty()).enumerate();
    let says_so = |n: usize, cell: &str| {
        is_summary(cell) || cell.split_whitespace().next().is_some_and(is_summary) || (n == 0 && is_statistic(cell))
    };
    cells.filter(move |&(n, cell)| says_so(n, cell)).map(|(_, cell)| cell)
}

/// Whether a comment is a row of data that someone has switched off.
pub fn is_switched_off(comment: &Row, width: usize) -> bool {
    comment.width() >= width && comment.cells().any(|cell| number::parse(cell).is_some())
}

#[derive(Clone, Copy)]
pub enum Oddity {
    Note,
    Summary,
    Comment,
    Short,
    Unnamed,
    Undetected,
}

const ODDITIES: [&str; 6] = [
    "was skipped, as it holds units, totals or a note",
    "was skipped, as it sums up the subjects; if its label is a subject's name, list that in `observations.keep`",
    "was skipped as a comment, though it has a row's cells",
    "has fewer cells than the header, and the rest are taken as missing",
    "has a value in a column with no name, which is ignored",
    "has `ND`, which is left out as missing. If it means \"not detected\", the results are too high",
];

/// How often each oddity was met, and first on which line.
#[derive(Default)]
pub struct Oddities([(u64, u64); ODDITIES.len()]);

impl Oddities {
    pub fn note(&mut self, oddity: Oddity, row: &Row) {
        let (count, first) = &mut self.0[oddity as usize];
        *first = if *count == 0 { row.line } else { row.line.min(*first) };
        *count += 1;
    }

    /// Notes a row that has more or fewer cells than there are `named` columns. A sheet leaves off blank ones.
    pub fn note_width(&mut self, row: &Row, named: usize, in_sheet: bool) {
        if (named..row.width()).any(|column| !row.cell(column).is_empty()) {
            self.note(Oddity::Unnamed, row);
        } else if row.width() < named && !in_sheet {
            self.note(Oddity::Short, row);
        }
    }

    pub fn has(&self, oddity: Oddity) -> bool {
        self.0[oddity as usize].0 > 0
    }

    /// `undetected` is the advice that follows the notice of `ND`.
    pub fn notices(&self, in_sheet: bool, undetected: &str) -> Vec<String> {
        let line = if in_sheet { "row" } else { "line" };
        let notice = |(n, &(count, first)): (usize, &(u64, u64))| {
            let more = if count > 1 { format!(" (and {} more)", count - 1) } else { String::new() };
            let advice = if n == Oddity::Undetected as usize { undetected } else { "" };
            (count > 0).then(|| format!("{line} {first}{more} {}{advice}", ODDITIES[n]))
        };
        self.0.iter().enumerate().filter_map(notice).collect()
    }
}

/// The columns up to the last that has a name.
pub fn named(names: &[String]) -> usize {
    names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1)
}
