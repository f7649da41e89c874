//! The readings as the user gets them back: in `readings.csv`, and in warnings.

use std::collections::BTreeSet;

use crate::analysis::readings::{Fate, Readings};
use crate::names::{listed, quoted};
use crate::output::tables::cell;
use crate::readings::calendar::Clock;

/// Each reason to leave a reading out: its key in the summary, and how a warning puts it, if one does.
pub const REASONS: [(Fate, &str, &str); 10] = [
    (Fate::Missing, "missing", ""),
    (Fate::MissingCode, "missing_code", "as codes for a missing value"),
    (Fate::Flagged, "flagged", ""),
    (Fate::Duplicate, "duplicate", "as repeats of an earlier row (`observations.repeats = \"keep\"` counts each)"),
    (Fate::Unknown, "unknown", "as the members have no such quantity (`observations.NAME.of` gives its expression)"),
    (Fate::OutOfWindow, "out_of_window", ""),
    (Fate::Outside, "outside", "as outside the grid"),
    (Fate::Masked, "masked", "as on masked cells"),
    (Fate::Undefined, "undefined", "as some member has no finite prediction of it"),
    (Fate::GrossError, "gross_error", "for a gross error (`filter.gross_error` sets the limit)"),
];

pub fn header<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(cell).collect::<Vec<_>>().join(",") + "\n"
}

pub fn push_numbers(text: &mut String, numbers: impl Iterator<Item = f64>) {
    let mut digits = zmij::Buffer::new();
    for number in numbers {
        text.push(',');
        text.push_str(if number.is_nan() { "" } else { digits.format(number) });
    }
}

#[derive(Default)]
pub struct Table {
    /// In the table's order.
    pub readings: Readings,
    /// The coordinates that it has, and each reading's; NaN where its variable has no such coordinate.
    pub names: Vec<String>,
    pub coordinates: Vec<f64>,
    /// The position of the time among those, if it is given as dates, and what its numbers count.
    pub dates: Option<(usize, Clock)>,
    pub is_table: bool,
    pub ignored: Vec<String>,
    pub notices: Vec<String>,
}

impl Table {
    fn coordinates(&self, n: usize) -> &[f64] {
        &self.coordinates[n * self.names.len()..][..self.names.len()]
    }

    /// A coordinate as a date, if it was given as one and the calendar is the real one.
    fn date(&self, position: usize, x: f64) -> Option<jiff::Timestamp> {
        self.dates.filter(|dates| dates.0 == position && x.is_finite())?.1.date(x)
    }

    /// Names the columns that are ignored, says how many readings are left out and why, and names the first few.
    pub fn warnings(&self) -> Vec<String> {
        let readings = &self.readings;
        let describe = |n: usize| {
            let given = self.coordinates(n).iter().enumerate().filter(|(_, x)| !x.is_nan());
            let shown = |k: usize, x: f64| self.date(k, x).map_or_else(|| x.to_string(), |date| date.to_string());
            let place: String = given.map(|(k, &x)| format!(", {} {}", quoted(&self.names[k]), shown(k, x))).collect();
            format!("{} = {}{place}", quoted(&readings.quantity_of(n).name), readings.value[n] as f32)
        };
        let warning = |(fate, _, why): (Fate, &str, &str)| {
            let count = readings.with(fate).count();
            let names = || readings.with(fate).map(|n| &readings.quantity_of(n).name).collect::<BTreeSet<_>>();
            let first = match fate {
                Fate::Unknown => listed(&Vec::from_iter(names())),
                _ => readings.with(fate).take(3).map(describe).collect::<Vec<_>>().join("; "),
            };
            let more = if count > 3 && fate != Fate::Unknown { "; readings.csv has the rest" } else { "" };
            let readings = if count == 1 { "reading is" } else { "readings are" };
            (count > 0 && !why.is_empty()).then(|| format!("{count} {readings} left out, {why}: {first}{more}."))
        };
        let ignored = || format!("These columns of the table are ignored: {}.", listed(&self.ignored));
        let notices = self
            .notices
            .iter()
            .map(|notice| format!("In the {}, {notice}.", if self.is_table { "table" } else { "readings" }));
        (!self.ignored.is_empty())
            .then(ignored)
            .into_iter()
            .chain(notices)
            .chain(REASONS.into_iter().filter_map(warning))
            .collect()
    }

    /// `readings.csv`.
    pub fn csv(&self) -> String {
        let results = ["value", "sd", "prior", "prior_sd", "posterior", "posterior_sd", "used", "reason"];
        let mut text = header(["variable"].into_iter().chain(self.names.iter().map(String::as_str)).chain(results));
        let readings = &self.readings;
        for n in 0..readings.count() {
            text += &cell(&readings.quantity_of(n).name);
            let results = [[readings.value[n], readings.sd[n]], readings.prior[n], readings.posterior[n]];
            for (k, &x) in self.coordinates(n).iter().enumerate() {
                match self.date(k, x) {
                    Some(date) => text += &format!(",{date}"),
                    None => push_numbers(&mut text, std::iter::once(x)),
                }
            }
            push_numbers(&mut text, results.into_iter().flatten());
            match REASONS.iter().find(|reason| reason.0 == readings.fate[n]) {
                Some((_, key, _)) => text += &format!(",false,{}\n", key.replace('_', " ")),
                None => text += ",true,\n",
            }
        }
        text
    }
}
