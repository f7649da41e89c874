//! Turns each row below the header into readings, passes over it, or refuses it.

use std::collections::HashMap;

use encoding_rs::Encoding;

use super::cells::{Cells, shown};
use super::header::{DELIMITERS, Header};
use super::layout::{Layout, Long, Wanted};
use super::rows::{Row, TYPED};
use super::subjects::Subjects;
use super::{Text, number};
use crate::model::{AXES, Censoring, Model, Place};
use crate::observations::collector::{Collector, is_indexed, slot_names};
use crate::observations::names::{listed, nearest, quoted};
use crate::observations::{Table, TableSpec, TimeAxis};

/// Rows that are read on, and told of in a notice.
#[derive(Clone, Copy)]
enum Oddity {
    Note,
    Comment,
    Short,
    Unnamed,
}

const ODDITIES: [&str; 4] = [
    "was skipped, as it holds units, totals or a note",
    "was skipped as a comment, though it has a row's cells",
    "has fewer cells than the header, and the rest are taken as missing",
    "has a value in a column with no name, which is ignored",
];

const SUMMARIES: [&str; 9] = ["total", "totals", "grand total", "sum", "mean", "average", "median", "min", "max"];

pub struct Reader<'a> {
    text: &'a Text,
    model: &'a Model,
    wanted: &'a Wanted<'a>,
    header: &'a Header,
    cells: Cells<'a>,
    collector: Collector<'a>,
    subjects: Subjects<'a>,
    /// Neighbouring rows often share these cells, which are then not read again.
    last_time: (String, f64),
    last_channel: (String, Option<usize>),
    /// The slot of each spelling in the channel column; `None` for one that is ignored.
    channels: HashMap<String, Option<usize>>,
    /// How often each oddity was met, and first on which line.
    oddities: [(u64, u64); ODDITIES.len()],
}

impl<'a> Reader<'a> {
    pub fn new(
        text: &'a Text,
        header: &'a Header,
        wanted: &'a Wanted<'a>,
        spec: &'a TableSpec,
        model: &'a Model,
        axis: &'a TimeAxis,
    ) -> Self {
        Self {
            text,
            model,
            wanted,
            header,
            cells: Cells::new(text, header, spec, axis),
            collector: Collector::new(spec, model, axis),
            subjects: Subjects::new(spec, &header.layout),
            last_time: (String::new(), f64::NAN),
            last_channel: (String::new(), None),
            channels: HashMap::new(),
            oddities: [(0, 0); ODDITIES.len()],
        }
    }

    fn layout(&self) -> &'a Layout {
        &self.header.layout
    }

    fn note(&mut self, oddity: Oddity, row: &Row) {
        let (count, first) = &mut self.oddities[oddity as usize];
        (*count, *first) = (*count + 1, if *count == 0 { row.line } else { *first });
    }

    /// Says where a refusal is.
    fn at<T>(&self, row: &Row, column: usize, result: Result<T, String>) -> Result<T, String> {
        result.map_err(|why| format!("line {}, column {}: {why}", row.line, quoted(&self.layout().names[column])))
    }

    fn number(&mut self, row: &Row, column: Option<usize>) -> Result<f64, String> {
        let Some(column) = column else { return Ok(f64::NAN) };
        let number = self.cells.number(row.cell(column), row.line);
        self.at(row, column, number)
    }

    fn reading(&mut self, row: &Row, column: usize) -> Result<(Censoring, f64), String> {
        let reading = self.cells.reading(row.cell(column), row.line);
        self.at(row, column, reading)
    }

    pub fn row(&mut self, row: &Row) -> Result<(), String> {
        let layout = self.layout();
        if row.is_comment {
            let has_number = |&column: &usize| number::parse(row.cell(column)).is_some();
            if row.width() >= layout.names.len() && layout.numeric.iter().any(has_number) {
                self.note(Oddity::Comment, row);
            }
            return Ok(());
        }
        let time = self.time(row);
        // A row of the wrong width has its cells in the wrong columns, which explains any other fault.
        if !matches!(time, Ok(None)) {
            self.check_width(row)?;
        }
        let Some(time) = self.at(row, layout.time, time)? else { return Ok(()) };
        if !self.subjects.wants(row, time)? {
            return Ok(());
        }
        let begun = self.collector.row(time);
        self.at(row, layout.time, begun)?;
        for column in &layout.columns {
            let site = self.at(&self.header.row, column.at, self.collector.site(column.slot, column.index))?;
            let value = self.reading(row, column.at)?;
            self.add(row, column.at, (column.slot, site), value, column.sd)?;
        }
        layout.long.as_ref().map_or(Ok(()), |long| self.long_row(row, long))
    }

    fn add(
        &mut self,
        row: &Row,
        at: usize,
        to: (usize, Place),
        value: (Censoring, f64),
        sd: Option<usize>,
    ) -> Result<(), String> {
        let sd =
            self.number(row, sd.filter(|_| to.0 < self.model.channels.len() && !self.collector.is_missing(value.1)))?;
        let added = self.collector.bound(to.0, to.1, value, sd);
        self.at(row, at, added)
    }

    fn long_row(&mut self, row: &Row, long: &Long) -> Result<(), String> {
        let slot = self.slot(row.cell(long.channel), row.cell(long.value));
        let Some(slot) = self.at(row, long.channel, slot)? else { return Ok(()) };
        let index = self.number(row, long.index)?;
        let value = self.reading(row, long.value)?;
        let mut coordinates = [f64::NAN; AXES];
        for (coordinate, &column) in coordinates.iter_mut().zip(&long.coordinates) {
            *coordinate = self.number(row, column)?;
        }
        let column = long.index.or(long.coordinates.into_iter().flatten().next()).unwrap_or(long.channel);
        let place = match index.is_nan() && self.collector.is_missing(value.1) {
            true => Place::at(0),
            false => self.at(row, column, self.collector.place(slot, index, coordinates))?,
        };
        self.add(row, long.value, (slot, place), value, long.sd)
    }

    /// The slot that a long table's row is for, unless it is to be passed over.
    fn slot(&mut self, name: &str, value: &str) -> Result<Option<usize>, String> {
        if name.is_empty() {
            return if self.cells.is_missing(value) { Ok(None) } else { Err("the reading has no channel".into()) };
        } else if name == self.last_channel.0 {
            return Ok(self.last_channel.1);
        }
        let slot = match self.channels.get(name) {
            Some(&slot) => slot,
            None => {
                let bare = name.trim_start_matches(TYPED);
                let slot = self.wanted.slots.find(bare);
                let ignored = self.wanted.ignored.find(bare);
                if slot.is_none() && ignored.is_none() {
                    let known: Vec<&str> = slot_names(self.model).collect();
                    return Err(format!(
                        "the experiment has no channel {}, only {}.{} To pass over its rows, list it in \
                         `observations.ignore`",
                        quoted(bare),
                        listed(&known),
                        nearest(bare, &known)
                    ));
                }
                let slot = slot.filter(|&(_, fit)| ignored.is_none_or(|(_, other)| fit < other)).map(|(slot, _)| slot);
                *self.channels.entry(name.into()).or_insert(slot)
            }
        };
        name.clone_into(&mut self.last_channel.0);
        self.last_channel.1 = slot;
        Ok(slot)
    }

    /// The row's time, or `None` for a row that holds no data.
    fn time(&mut self, row: &Row) -> Result<Option<f64>, String> {
        let layout = self.layout();
        let joined = layout.clock.map(|clock| format!("{} {}", row.cell(layout.time), row.cell(clock)));
        let cell = joined.as_deref().map_or(row.cell(layout.time), str::trim);
        if !cell.is_empty() && cell == self.last_time.0 {
            return Ok(Some(self.last_time.1));
        } else if let Some(time) = self.cells.time(cell, row.line)? {
            cell.clone_into(&mut self.last_time.0);
            self.last_time.1 = time;
            return Ok(Some(time));
        }
        let values = || layout.numeric.iter().map(|&column| row.cell(column));
        let blank = values().all(|value| self.cells.is_missing(value));
        if (blank && self.cells.is_missing(cell)) || row.cells().eq(self.header.row.cells()) {
            return Ok(None);
        }
        let is_word = !cell.trim_start_matches(TYPED).starts_with(|c: char| c.is_numeric() || c == '-');
        let units = self.collector.rows() == 0 && values().all(|value| number::in_reading(value).is_none());
        let summary = SUMMARIES.contains(&cell.trim_end_matches(':').to_lowercase().as_str());
        if is_word && (blank || units || summary) {
            self.note(Oddity::Note, row);
            Ok(None)
        } else if self.cells.is_missing(cell) {
            Err("the row has readings and no time; fill it in, or remove the row".into())
        } else {
            Err(self.cells.not_a_time(cell))
        }
    }

    fn check_width(&mut self, row: &Row) -> Result<(), String> {
        let names = &self.layout().names;
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let stray = (named..row.width()).rev().find(|&column| !row.cell(column).is_empty());
        let in_sheet = self.text.sheet.is_some();
        let advice = match self.header.delimiter {
            b' ' if row.width() != names.len() => {
                "with spaces between cells, write NA for a missing one, and quote a date that has a time"
            }
            b',' if stray.is_some() && row.width() > names.len() => {
                "put quotes round a cell that holds a comma, such as \"1,234\""
            }
            _ if stray.is_some() && row.width() > names.len() && !in_sheet => {
                "name each column, or remove the extra cells"
            }
            _ => {
                if stray.is_some() {
                    self.note(Oddity::Unnamed, row);
                } else if row.width() < named && !in_sheet {
                    self.note(Oddity::Short, row);
                }
                return Ok(());
            }
        };
        Err(format!(
            "line {}: the row has {} cells and the header has {}; {advice}",
            row.line,
            row.width(),
            names.len()
        ))
    }

    pub fn finish(self, encoding: &'static Encoding) -> Result<Table, String> {
        let Self { mut collector, header, model, .. } = self;
        let layout = &header.layout;
        let line = if self.text.sheet.is_some() { "row" } else { "line" };
        collector.form(if layout.long.is_some() { "long table" } else { "wide table" });
        match (&self.text.sheet, DELIMITERS.iter().find(|(delimiter, _)| *delimiter == header.delimiter)) {
            (None, Some((_, name))) => collector.form(format!("{} with {name}", encoding.name())),
            (sheet, _) => collector.form(format!("sheet {}", quoted(sheet.as_deref().unwrap_or_default()))),
        }
        collector.form(format!("header on {line} {}", header.row.line));
        collector.form(format!("times in column {}", shown(&layout.names[layout.time])));
        let mut counts = vec![0; slot_names(model).count()];
        layout.columns.iter().for_each(|column| counts[column.slot] += 1);
        for (slot, &count) in counts.iter().enumerate() {
            collector.source(slot, if count == 0 { "its rows".into() } else { format!("{count} columns") });
        }
        for column in layout.columns.iter().filter(|column| !is_indexed(model, column.slot)) {
            collector.source(column.slot, format!("column {}", quoted(&layout.names[column.at])));
        }
        layout.notices.iter().for_each(|notice| collector.notice(notice.clone()));
        for ((count, first), what) in self.oddities.into_iter().zip(ODDITIES).filter(|((count, _), _)| *count > 0) {
            let more = if count > 1 { format!(" (and {} more)", count - 1) } else { String::new() };
            collector.notice(format!("{line} {first}{more} {what}"));
        }
        self.cells.describe(&mut collector);
        Ok(Table { subjects: self.subjects.names, ..collector.finish()? })
    }
}
