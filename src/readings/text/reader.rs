//! Turns each row below the header into readings, passes over it, or refuses it.

use std::collections::HashMap;

use encoding_rs::Encoding;

use super::asides::{self, Oddities, Oddity};
use super::cells::{Cells, shown};
use super::header::{DELIMITERS, Header};
use super::layout::{Layout, Long, Wanted};
use super::nonmem::{Compartments, Course, Marks};
use super::rows::{Row, TYPED};
use super::subjects::{Subjects, Whose};
use super::{Text, number};
use crate::model::{AXES, Censoring, Model, Place};
use crate::names::{listed, nearest, quoted};
use crate::readings::collector::{Collector, is_indexed, slot_names};
use crate::readings::{Table, TableSpec, TimeAxis, Unused};

const UNDETECTED: &str = ": write the limit of detection in its place, as in `<0.5`. If it means \"no data\", set \
                          `observations.missing = [\"ND\"]`";

pub struct Reader<'a> {
    text: &'a Text,
    model: &'a Model,
    axis: &'a TimeAxis,
    spec: &'a TableSpec,
    wanted: &'a Wanted<'a>,
    header: &'a Header,
    cells: Cells<'a>,
    /// For each subject, and the position of the one whose row is being read.
    collectors: Vec<(Collector<'a>, Course)>,
    current: usize,
    compartments: Compartments,
    subjects: Subjects<'a>,
    /// Neighbouring rows often share these cells, which are then not read again.
    last_time: (String, f64),
    last_channel: (String, Option<usize>),
    /// The slot of each spelling in the channel column; `None` for one that is ignored.
    channels: HashMap<String, Option<usize>>,
    oddities: Oddities,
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
        let mut reader = Self {
            text,
            model,
            axis,
            spec,
            wanted,
            header,
            cells: Cells::new(text, header, spec, axis),
            collectors: Vec::new(),
            current: 0,
            compartments: Compartments::default(),
            subjects: Subjects::new(spec, text, header),
            last_time: (String::new(), f64::NAN),
            last_channel: (String::new(), None),
            channels: HashMap::new(),
            oddities: Oddities::default(),
        };
        reader.turn_to(0);
        reader
    }

    fn turn_to(&mut self, subject: usize) {
        if subject == self.collectors.len() {
            let mut collector = Collector::new(self.spec, self.model, self.axis);
            self.layout().columns.iter().for_each(|column| collector.in_every_row(column.slot));
            self.collectors.push((collector, Course::default()));
        }
        self.current = subject;
    }

    fn collector(&mut self) -> &mut Collector<'a> {
        &mut self.collectors[self.current].0
    }

    fn layout(&self) -> &'a Layout {
        &self.header.layout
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

    fn reading(&mut self, row: &Row, column: usize, slot: usize) -> Result<(Censoring, f64), String> {
        let cell = row.cell(column);
        let reading = self.cells.reading(cell, row.line);
        let reading = self.at(row, column, reading)?;
        let is_measured = || slot < self.model.channels.len() && !self.spec.beside;
        if reading.1.is_nan() && self.cells.may_be_undetected(cell) && is_measured() {
            self.oddities.note(Oddity::Undetected, row);
        }
        Ok(reading)
    }

    pub fn row(&mut self, row: &Row) -> Result<(), String> {
        let layout = self.layout();
        if row.is_comment {
            if asides::is_switched_off(row, layout.names.len()) {
                self.oddities.note(Oddity::Comment, row);
            }
            return Ok(());
        }
        let time = self.time(row);
        // A row of the wrong width has its cells in the wrong columns, which explains any other fault.
        if !matches!(time, Ok(None)) {
            self.check_width(row)?;
        }
        let time_column = layout.time.unwrap_or(0);
        let Some(time) = self.at(row, time_column, time)? else { return Ok(()) };
        match self.subjects.whose(row, time)? {
            Whose::Subject(subject) => self.turn_to(subject),
            Whose::Summary => {
                self.oddities.note(Oddity::Summary, row);
                return Ok(());
            }
        }
        let marks = self.marks(row)?;
        let moment = if self.spec.beside || layout.marks == [None; 4] { 0.0 } else { self.model.moment(time) };
        let time = self.collectors[self.current].1.time(marks, time, moment);
        let begun = time.and_then(|time| self.collector().row(time));
        self.at(row, time_column, begun)?;
        if self.spec.doses && layout.long.is_none() {
            return if marks.is_event() { self.dose_row(row, marks) } else { Ok(()) };
        }
        for column in &layout.columns {
            let site = self.collector().site(column.slot, column.index);
            let site = self.at(&self.header.row, column.at, site)?;
            let in_dv = layout.dv == Some(column.at);
            if column.slot < self.model.channels.len() && !marks.has_reading(in_dv) {
                continue;
            }
            let value = self.reading(row, column.at, column.slot)?;
            if let Some(at) = layout.marks[3].filter(|_| in_dv && !self.collector().is_missing(value.1)) {
                let checked = self.compartments.check(self.spec, marks.compartment);
                self.at(row, at, checked)?;
            }
            let compartment = self.spec.compartments.get(column.slot).copied().flatten();
            if compartment.is_none_or(|own| own == marks.compartment) {
                self.add(row, column.at, (column.slot, site), value, column.sd)?;
            }
        }
        layout.long.as_ref().map_or(Ok(()), |long| self.long_row(row, long))
    }

    fn marks(&mut self, row: &Row) -> Result<Marks, String> {
        let columns = self.layout().marks;
        let [amount, evid, mdv, compartment] = columns.map(|column| self.number(row, column));
        let marks = Marks { amount: amount?, evid: evid?, mdv: mdv?, compartment: compartment? };
        marks.fault().map_or(Ok(marks), |(n, why)| self.at(row, columns[n].unwrap_or(0), Err(why.into())))
    }

    /// A blank is 0 in NONMEM's own columns, and in any column of a reset.
    fn dose_row(&mut self, row: &Row, marks: Marks) -> Result<(), String> {
        let Layout { columns, dose_columns, .. } = self.layout();
        let cells = columns.iter().map(|column| Some(column.at)).chain(dose_columns.iter().copied());
        for (slot, at) in cells.enumerate() {
            let value = self.number(row, at)?;
            let at = at.unwrap_or(0);
            if value.is_nan() && slot < columns.len() && marks.evid != 3.0 {
                return self.at(row, at, Err("the row is a dose, and this cell is blank; fill it in".into()));
            }
            self.add(row, at, (slot, Place::at(0)), (Censoring::None, if value.is_nan() { 0.0 } else { value }), None)?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        row: &Row,
        at: usize,
        to: (usize, Place),
        value: (Censoring, f64),
        sd: Option<usize>,
    ) -> Result<(), String> {
        let is_read = to.0 < self.model.channels.len() && !self.collector().is_missing(value.1);
        let sd = self.number(row, sd.filter(|_| is_read))?;
        let added = self.collector().bound(to.0, to.1, value, sd);
        self.at(row, at, added)
    }

    fn long_row(&mut self, row: &Row, long: &Long) -> Result<(), String> {
        let slot = self.slot(row.cell(long.channel), row.cell(long.value));
        let Some(slot) = self.at(row, long.channel, slot)? else { return Ok(()) };
        let index = self.number(row, long.index)?;
        let value = self.reading(row, long.value, slot)?;
        let mut coordinates = [f64::NAN; AXES];
        for (coordinate, &column) in coordinates.iter_mut().zip(&long.coordinates) {
            let Some(column) = column else { continue };
            let number = self.cells.coordinate(&self.layout().names[column], row.cell(column), row.line);
            *coordinate = self.at(row, column, number)?;
        }
        let column = long.index.or(long.coordinates.into_iter().flatten().next()).unwrap_or(long.channel);
        let place = match index.is_nan() && self.collector().is_missing(value.1) {
            true => Ok(Place::at(0)),
            false => self.collector().place(slot, index, coordinates),
        };
        let place = self.at(row, column, place)?;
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
        let day = layout.time.map_or("", |column| row.cell(column));
        let joined = layout.clock.map(|clock| format!("{day} {}", row.cell(clock)));
        let cell = joined.as_deref().map_or(day, str::trim);
        if !cell.is_empty() && cell == self.last_time.0 {
            return Ok(Some(self.last_time.1));
        } else if let Some(time) = self.cells.time(cell, row.line)? {
            cell.clone_into(&mut self.last_time.0);
            self.last_time.1 = time;
            return Ok(Some(time));
        }
        let values = || layout.numeric.iter().map(|&column| row.cell(column));
        let blank = values().all(|value| self.cells.is_missing(value));
        let is_missing = self.cells.is_missing(cell);
        if (blank && is_missing) || row.cells().eq(self.header.row.cells()) {
            return Ok(None);
        }
        let is_word = !cell.trim_start_matches(TYPED).starts_with(|c: char| c.is_numeric() || c == '-');
        let is_somebodys =
            layout.time.is_none() && layout.subject.is_some_and(|at| !self.cells.is_missing(row.cell(at)));
        let units = self.collectors[0].0.rows() == 0
            && !is_somebodys
            && values().all(|value| number::in_reading(value).is_none());
        let summary = if is_missing { layout.time.is_some() && self.is_labelled(row) } else { asides::is_label(cell) };
        if (is_word || is_missing) && (blank || units || summary) {
            self.oddities.note(Oddity::Note, row);
            Ok(None)
        } else if layout.time.is_none() {
            Ok(Some(self.axis.origin()))
        } else if is_missing {
            Err("the row has readings and no time; fill it in, or remove the row".into())
        } else {
            Err(self.cells.not_a_time(cell))
        }
    }

    /// Whether a cell says that the row sums up others. A channel may be called `total`, and a subject `Max`.
    fn is_labelled(&self, row: &Row) -> bool {
        let is_known = |cell: &str| self.wanted.slots.find(cell).is_some() || self.subjects.has(cell);
        asides::labels(row).any(|cell| !is_known(cell))
    }

    fn check_width(&mut self, row: &Row) -> Result<(), String> {
        let names = &self.layout().names;
        let named = asides::named(names);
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
                self.oddities.note_width(row, named, in_sheet);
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

    pub fn finish(mut self, encoding: &'static Encoding) -> Result<Vec<(Option<String>, Table)>, String> {
        let mut names = std::mem::take(&mut self.subjects.names).into_iter();
        let collectors = std::mem::take(&mut self.collectors);
        let finish = |(collector, _)| {
            let name = names.next();
            self.table(collector, name.as_deref(), encoding).map(|table| (name, table))
        };
        collectors.into_iter().map(finish).collect()
    }

    fn table(
        &self,
        mut collector: Collector,
        subject: Option<&str>,
        encoding: &'static Encoding,
    ) -> Result<Table, String> {
        let Self { header, model, .. } = *self;
        let layout = &header.layout;
        let line = if self.text.sheet.is_some() { "row" } else { "line" };
        collector.form(if layout.long.is_some() { "long table" } else { "wide table" });
        match (&self.text.sheet, DELIMITERS.iter().find(|(delimiter, _)| *delimiter == header.delimiter)) {
            (None, Some((_, name))) => collector.form(format!("{} with {name}", encoding.name())),
            (sheet, _) => collector.form(format!("sheet {}", quoted(sheet.as_deref().unwrap_or_default()))),
        }
        collector.form(format!("header on {line} {}", header.row.line));
        if let Some(time) = layout.time {
            collector.form(format!("times in column {}", shown(&layout.names[time])));
        }
        let mut counts = vec![0; slot_names(model).count()];
        layout.columns.iter().for_each(|column| counts[column.slot] += 1);
        for (slot, &count) in counts.iter().enumerate() {
            collector.source(slot, if count == 0 { "its rows".into() } else { format!("{count} columns") });
        }
        for column in layout.columns.iter().filter(|column| !is_indexed(model, column.slot)) {
            collector.source(column.slot, format!("column {}", quoted(&layout.names[column.at])));
        }
        layout.notices.iter().for_each(|notice| collector.notice(notice.clone()));
        for notice in self.oddities.notices(self.text.sheet.is_some(), UNDETECTED) {
            collector.notice(notice);
        }
        self.cells.describe(&mut collector);
        let table = collector.finish(subject)?;
        Ok(Table {
            unused: Unused::new(self.spec, self.text.sheet.clone(), "column", layout.unused.clone()),
            lacks_limits: self.oddities.has(Oddity::Undetected),
            ..table
        })
    }
}
