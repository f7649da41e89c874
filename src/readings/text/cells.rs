//! Reads cells as numbers and times, holding one table to one decimal mark and one order of dates.
//!
//! A cell that could be two things is settled by the rest of the table, or refused.

use super::Text;
use super::degrees::Degrees;
use super::header::Header;
use super::number::{self, Number};
use super::rows::TYPED;
use crate::model::Censoring;
use crate::names::{quoted, unguarded};
use crate::readings::clock::parse_elapsed;
use crate::readings::collector::Collector;
use crate::readings::date::{Orders, Spelled, Stamp};
use crate::readings::time::is_calendar_unit;
use crate::readings::{TableSpec, TimeAxis};

pub struct Cells<'a> {
    text: &'a Text,
    header: &'a Header,
    spec: &'a TableSpec,
    axis: &'a TimeAxis,
    /// The decimal mark, and why it is that one.
    decimal: Option<(u8, String)>,
    told_of_thousands: bool,
    /// The orders that fit every date so far, and the line that last narrowed them.
    orders: Orders,
    orders_line: u64,
    /// Whether the first date had an offset from UTC, and its line.
    zoned: Option<(bool, u64)>,
    shifted: bool,
    notices: Vec<String>,
}

/// A cell as its author sees it.
pub fn shown(cell: &str) -> String {
    quoted(&cell.replace(TYPED, ""))
}

fn mark_name(mark: u8) -> &'static str {
    if mark == b'.' { "point" } else { "comma" }
}

impl<'a> Cells<'a> {
    pub fn new(text: &'a Text, header: &'a Header, spec: &'a TableSpec, axis: &'a TimeAxis) -> Self {
        let decimal = spec.decimal.map(|mark| (mark, "`observations.decimal` asks for".into()));
        let orders = spec.date_order.unwrap_or(Orders::ALL);
        Self {
            text,
            header,
            spec,
            axis,
            decimal,
            told_of_thousands: spec.decimal.is_some(),
            orders,
            orders_line: 0,
            zoned: None,
            shifted: false,
            notices: vec![],
        }
    }

    pub fn is_missing(&self, cell: &str) -> bool {
        number::is_missing(cell) || self.spec.missing.iter().any(|word| word.eq_ignore_ascii_case(cell))
    }

    /// A number, or NaN for a missing one.
    pub fn number(&mut self, cell: &str, line: u64) -> Result<f64, String> {
        if self.is_missing(cell) {
            return Ok(f64::NAN);
        }
        let number = number::parse(cell).ok_or_else(|| {
            let advice = match number::is_undetected(cell) {
                true => "write the limit that the reading is below, as in `<0.5`",
                false => "correct it",
            };
            format!(
                "{} is not a number; {advice}, or if the reading is missing leave it blank or list it in \
                 `observations.missing`",
                shown(cell)
            )
        })?;
        self.settle(number, cell, line)
    }

    /// A number of the column `name`, which may be an angle such as `48.21W`.
    pub fn coordinate(&mut self, name: &str, cell: &str, line: u64) -> Result<f64, String> {
        self.number(cell, line).or_else(|why| {
            let angle = Degrees::parse(cell).ok_or(why)?;
            let numbers: Vec<f64> = angle.parts.iter().map(|part| self.number(part, line)).collect::<Result<_, _>>()?;
            angle.value(name, &numbers).map_err(|why| format!("{} {why}", shown(cell)))
        })
    }

    /// Whether a missing reading may be one below a limit of detection, and no key says that it is not.
    pub fn may_be_undetected(&self, cell: &str) -> bool {
        number::may_be_undetected(cell) && !self.spec.missing.iter().any(|word| number::may_be_undetected(word))
    }

    /// A reading, which is censored if it is written as `<0.5` or `>200`.
    pub fn reading(&mut self, cell: &str, line: u64) -> Result<(Censoring, f64), String> {
        let Some((censoring, inclusive, limit)) = number::limit(cell).filter(|_| !self.is_missing(cell)) else {
            return Ok((Censoring::None, self.number(cell, line)?));
        };
        let limit = number::parse(limit).ok_or_else(|| {
            format!("{} names no limit; write it as a number, as in `<0.5`, or leave the cell blank", shown(cell))
        })?;
        let limit = self.settle(limit, cell, line)?;
        // The next number over makes `≤5` take in a count of 5, and changes nothing else.
        Ok(match (censoring, inclusive) {
            (Censoring::Below, true) => (censoring, limit.next_up()),
            (_, true) => (censoring, limit.next_down()),
            _ => (censoring, limit),
        })
    }

    fn settle(&mut self, number: Number, cell: &str, line: u64) -> Result<f64, String> {
        match (number, &self.decimal) {
            (Number::Plain(x), _) => Ok(x),
            (Number::With(mark, x), Some((known, _))) if mark == *known => Ok(x),
            (Number::With(mark, _), Some((known, why))) => Err(format!(
                "{} is a number only with a decimal {}, but {why} a decimal {}; write the numbers one way",
                shown(cell),
                mark_name(mark),
                mark_name(*known)
            )),
            (Number::With(mark, x), None) => {
                self.decimal = Some((mark, format!("{} on line {line} shows", shown(cell))));
                Ok(x)
            }
            (Number::Either(point, comma), Some((known, why))) => {
                let (x, other) = if *known == b'.' { (point, comma) } else { (comma, point) };
                if x.abs() > other.abs() && !std::mem::replace(&mut self.told_of_thousands, true) {
                    let cell = shown(cell);
                    let mark = mark_name(*known);
                    self.notices.push(format!("{cell} on line {line} is read as {x}, since {why} a decimal {mark}"));
                }
                Ok(x)
            }
            (Number::Either(point, comma), None) => {
                self.decimal = Some(self.find_decimal(cell, line, point, comma)?);
                self.settle(number, cell, line)
            }
        }
    }

    /// The decimal mark of a table in which `cell`, such as 1,234, is the first number with any mark.
    fn find_decimal(&mut self, cell: &str, line: u64, point: f64, comma: f64) -> Result<(u8, String), String> {
        let layout = &self.header.layout;
        let time = layout.time.as_ref().filter(|_| matches!(self.axis, TimeAxis::Numeric { .. }));
        let shown_by = self.header.survey(self.text, |row| {
            layout.numeric.iter().chain(time).find_map(|&column| match number::in_reading(row.cell(column))? {
                Number::With(mark, _) => {
                    Some((mark, format!("{} on line {} shows", shown(row.cell(column)), row.line)))
                }
                _ => None,
            })
        })?;
        if let Some(found) = shown_by {
            return Ok(found);
        }
        // Those who write decimal commas part their cells with semicolons, or at times with tabs.
        let delimiter = self.header.delimiter;
        let has_point = cell.contains('.');
        let cell = shown(cell);
        if delimiter == b';' || self.text.sheet.is_some() || (delimiter != b',' && !has_point) {
            return Err(format!(
                "{cell} is {point} with a decimal point and {comma} with a decimal comma, and no other number tells \
                 which is meant; set `observations.decimal` to \".\" or \",\""
            ));
        } else if delimiter != b',' || !has_point {
            self.told_of_thousands = true;
            self.notices.push(format!(
                "{cell} on line {line} is read as {point}; for {comma}, set `observations.decimal = \",\"`"
            ));
        }
        Ok((b'.', format!("{cell} on line {line} was read with")))
    }

    /// The model time in a cell; `None` if it does not look like one.
    pub fn time(&mut self, cell: &str, line: u64) -> Result<Option<f64>, String> {
        let cell = unguarded(cell);
        let &TimeAxis::Dates { start, unit_seconds } = self.axis else { return self.numeric_time(cell, line) };
        let bare = cell.trim_start_matches(TYPED);
        let spelled = match number::parse(cell) {
            None => Spelled::parse(bare),
            Some(Number::Plain(_)) if bare.len() == 4 && is_calendar_unit(unit_seconds) => {
                Spelled::parse(&format!("{bare}-01-01"))
            }
            Some(number) => {
                let compact = Spelled::parse(bare).filter(|_| matches!(number, Number::Plain(_)));
                Some(compact.ok_or_else(|| {
                    format!(
                        "{} is a number, but `time.start` is a date; if it is a spreadsheet's serial number, format \
                         the column as dates, or else make `time.start` a number",
                        shown(cell)
                    )
                })?)
            }
        };
        let Some(spelled) = spelled else { return Ok(None) };
        let Some(stamp) = self.stamp(spelled, cell, line, start.local.year())? else { return Ok(None) };
        let (zoned, first) = *self.zoned.get_or_insert((stamp.offset.is_some(), line));
        if zoned != stamp.offset.is_some() {
            let (this, that) = if zoned { ("no", "one") } else { ("an", "none") };
            return Err(format!(
                "{} has {this} offset from UTC, and line {first} has {that}; give all times an offset, or none",
                shown(cell)
            ));
        }
        self.shifted |= start.offset.is_none() && stamp.offset.is_some_and(|offset| offset != 0);
        self.axis.time_of(stamp).map(Some)
    }

    /// The refusal of a cell in which [`time`](Self::time) found none.
    pub fn not_a_time(&self, cell: &str) -> String {
        match self.axis {
            TimeAxis::Numeric { .. } => format!("the time {} is not a number", shown(cell)),
            TimeAxis::Dates { .. } => {
                format!("{} is not a date; write it like 2024-01-31, or 2024-01-31T06:00+01:00", shown(cell))
            }
        }
    }

    fn numeric_time(&mut self, cell: &str, line: u64) -> Result<Option<f64>, String> {
        if let Some(number) = number::parse(cell) {
            return self.settle(number, cell, line).map(Some);
        } else if let Some(seconds) = parse_elapsed(cell) {
            let unit = self.axis.unit().ok_or_else(|| {
                format!("{} is in hours and minutes, so `time.unit` must say what the model's unit is", shown(cell))
            })?;
            if self.notices.iter().all(|notice| notice != CLOCK_NOTICE) && cell.matches(':').count() == 1 {
                self.notices.push(CLOCK_NOTICE.into());
            }
            return Ok(Some(seconds / unit));
        }
        let stamp = Spelled::parse(cell).and_then(|spelled| spelled.readings(self.orders, 1990).0);
        stamp.map(|stamp| self.axis.time_of(stamp)).transpose()
    }

    fn stamp(&mut self, spelled: Spelled, cell: &str, line: u64, year: i16) -> Result<Option<Stamp>, String> {
        let Some(orders) = spelled.narrow(self.orders, year) else {
            if spelled.narrow(Orders::ALL, year).is_none() {
                return Ok(None);
            }
            let why = match self.orders_line {
                0 => "`observations.date_order` gives".into(),
                line => format!("line {line} has"),
            };
            return Err(format!("{} is not a date in the order that {why}; write the dates one way", shown(cell)));
        };
        if orders != self.orders {
            self.orders = orders;
            self.orders_line = line;
        }
        if spelled.readings(orders, year).1.is_some() {
            let time = self.header.layout.time;
            let mut left = (self.orders, self.orders_line);
            self.header.survey(self.text, |row| {
                let narrowed = Spelled::parse(unguarded(row.cell(time?)))?.narrow(left.0, year)?;
                left = if narrowed == left.0 { left } else { (narrowed, row.line) };
                (narrowed.each().count() == 1).then_some(())
            })?;
            (self.orders, self.orders_line) = left;
        }
        let (stamp, other) = spelled.readings(self.orders, year);
        if other.is_none() {
            return Ok(stamp);
        }
        let choice = |(order, name)| Some(format!("\"{name}\" for {}", spelled.under(order, year)?.local.date()));
        let choices: Vec<String> = self.orders.each().filter_map(choice).collect();
        Err(format!(
            "the date {} is ambiguous, and no other row tells the order of day and month; set \
             `observations.date_order` to {}",
            shown(cell),
            choices.join(", or ")
        ))
    }

    /// Tells the collector what was found.
    pub fn describe(&self, collector: &mut Collector) {
        if let Some((mark, _)) = self.decimal {
            collector.form(format!("decimal {}", mark_name(mark)));
        }
        if let [(_, name)] = self.orders.each().collect::<Vec<_>>()[..] {
            collector.form(format!("dates in the order {name}"));
        }
        if self.shifted {
            collector
                .notice("the times have offsets and `time.start` has none, so it and the results are in UTC".into());
        }
        self.notices.iter().for_each(|notice| collector.notice(notice.clone()));
    }
}

const CLOCK_NOTICE: &str = "times such as 1:30 are read as hours and minutes; write 0:01:30 for minutes and seconds";
