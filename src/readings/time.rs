//! The time axis: plain numbers, or dates counted in a unit.

use jiff::civil::{DateTime, Time};
use jiff::{SignedDuration, Span};
use toml::Value;

use super::date::{Orders, Spelled, Stamp};
use crate::error::suggestion;

const DAY: f64 = 86_400.0;
/// The mean month. With dates, this unit and the year follow the calendar instead.
const MONTH: f64 = YEAR / 12.0;
const YEAR: f64 = 365.25 * DAY;

/// Each unit's name, short forms and seconds. `m` could be a minute or a month, so it is neither.
const UNITS: [(&str, &[&str], f64); 9] = [
    ("microsecond", &["us", "µs"], 1e-6),
    ("millisecond", &["ms", "msec"], 1e-3),
    ("second", &["s", "sec"], 1.0),
    ("minute", &["min"], 60.0),
    ("hour", &["h", "hr"], 3600.0),
    ("day", &["d"], DAY),
    ("week", &["w", "wk"], 7.0 * DAY),
    ("month", &["mo"], MONTH),
    ("year", &["y", "yr"], YEAR),
];

/// The seconds in a unit such as `day`, `Days` or `d`.
pub(super) fn unit_seconds(name: &str) -> Result<f64, String> {
    let lower = name.trim().to_lowercase();
    let find = |word: &str| UNITS.iter().find(|(long, short, _)| *long == word || short.contains(&word));
    let unit = find(&lower).or_else(|| find(lower.strip_suffix('s').filter(|word| word.len() > 1)?));
    unit.map(|unit| unit.2).ok_or_else(|| {
        let names = UNITS.map(|unit| unit.0);
        format!("`{name}` is not a unit of time; the units are {}.{}", names.join(", "), suggestion(name, names))
    })
}

/// Whether a unit's length depends on the calendar.
pub(super) fn is_calendar_unit(seconds: f64) -> bool {
    seconds >= MONTH
}

/// How model time relates to the times that users read and write.
#[derive(Clone, Debug, PartialEq)]
pub enum TimeAxis {
    /// Times are numbers, and the prior holds at `start`.
    Numeric { start: f64, unit_seconds: Option<f64> },
    /// Model time counts units from `start`, when the prior holds.
    Dates { start: Stamp, unit_seconds: f64 },
}

impl TimeAxis {
    /// The axis of `time.start` and `time.unit`.
    pub fn new(start: Option<&Value>, unit: Option<&str>) -> Result<Self, String> {
        let unit = unit.map(unit_seconds).transpose();
        let text = match start {
            None => "0".into(),
            Some(Value::String(text)) => text.trim().to_owned(),
            Some(other) => other.to_string(),
        };
        if let Some(start) = finite(&text) {
            // Numbers may count anything, such as generations.
            return Ok(Self::Numeric { start, unit_seconds: unit.unwrap_or(None) });
        }
        let start =
            unambiguous(&text, None).map_err(|why| format!("`time.start` must be a number or a date: {why}"))?;
        let unit_seconds = unit.map_err(|why| format!("`time.unit`: {why}"))?.ok_or(
            "`time.start` is a date, so `time.unit` must say what one unit of model time is, as in `unit = \"day\"`",
        )?;
        Ok(Self::Dates { start, unit_seconds })
    }

    /// The model time at which the prior holds.
    pub fn origin(&self) -> f64 {
        match self {
            Self::Numeric { start, .. } => *start,
            Self::Dates { .. } => 0.0,
        }
    }

    /// With dates: the start in UTC, and the seconds in a unit (on average, for months and years).
    pub fn calendar(&self) -> Option<(DateTime, f64)> {
        let Self::Dates { start, unit_seconds } = self else { return None };
        Some((start.at_offset(0), *unit_seconds))
    }

    /// The seconds from the start to a model time. NaN when the unit is not known.
    pub fn seconds(&self, time: f64) -> f64 {
        match self {
            Self::Numeric { start, unit_seconds } => (time - start) * unit_seconds.unwrap_or(f64::NAN),
            Self::Dates { start, unit_seconds } => {
                elapsed(start.local, *unit_seconds, time).map_or(time * unit_seconds, |d| d.as_secs_f64())
            }
        }
    }

    /// The model time of a number or a date, as [`label`](Self::label) prints them.
    pub fn time(&self, text: &str) -> Result<f64, String> {
        match self {
            Self::Numeric { .. } => finite(text).ok_or_else(|| format!("the time `{text}` is not a number")),
            Self::Dates { start, .. } => self.time_of(unambiguous(text, Some(start.local.year()))?),
        }
    }

    /// Whether text is spelled as a date, though it may also be arithmetic, as 2024-01-31 is.
    pub fn is_date(text: &str) -> bool {
        Spelled::parse(text).is_some()
    }

    /// The model time of a date. One with no offset from UTC has the start's, and a start with none is in UTC.
    pub(super) fn time_of(&self, stamp: Stamp) -> Result<f64, String> {
        let &Self::Dates { start, unit_seconds } = self else {
            return Err(format!(
                "the times are dates, so `[time]` needs the date at which the prior holds and the model's unit, \
                 as in `start = \"{}\"` and `unit = \"day\"`",
                stamp.local.date()
            ));
        };
        let from = start.local;
        let to = stamp.at_offset(start.offset.unwrap_or(0));
        if !is_calendar_unit(unit_seconds) {
            return Ok(from.duration_until(to).as_secs_f64() / unit_seconds);
        }
        let mut months = 12 * i64::from(to.year() - from.year()) + i64::from(to.month() - from.month());
        months -= i64::from(month(from, months).is_some_and(|(begin, _)| begin > to));
        let (begin, length) = month(from, months).ok_or("the date is out of range")?;
        Ok((months as f64 + begin.duration_until(to).as_secs_f64() / length) / (unit_seconds / MONTH))
    }

    /// A length of time such as "14", "14d" or "2 weeks", in model time.
    pub fn span(&self, text: &str) -> Result<f64, String> {
        let (count, unit) = text.split_at(text.trim_end().trim_end_matches(char::is_alphabetic).len());
        let count = finite(count)
            .filter(|&count| count > 0.0)
            .ok_or_else(|| format!("`{text}` is not a length of time above 0, such as `14`, `14d` or `2 weeks`"))?;
        if unit.trim().is_empty() {
            return Ok(count);
        }
        let seconds = unit_seconds(unit)?;
        let own = self.unit().ok_or_else(|| {
            format!("`{text}` has a unit and the model has none; set `time.unit`, or give a plain number")
        })?;
        Some(count * seconds / own).filter(|span| span.is_finite()).ok_or_else(|| format!("`{text}` is too long"))
    }

    /// The seconds in a unit of model time, if they are known.
    pub(super) fn unit(&self) -> Option<f64> {
        match *self {
            Self::Numeric { unit_seconds, .. } => unit_seconds,
            Self::Dates { unit_seconds, .. } => Some(unit_seconds),
        }
    }

    /// A model time as results and messages print it: an ISO date, or a number without rounding noise.
    pub fn label(&self, time: f64) -> String {
        let &Self::Dates { start, unit_seconds } = self else { return tidy(time, self.origin()) };
        let Some(date) = elapsed(start.local, unit_seconds, time).and_then(|d| start.local.checked_add(d).ok()) else {
            return tidy(time, 0.0);
        };
        match start.offset {
            None if unit_seconds >= DAY && date.time() == Time::midnight() => date.date().to_string(),
            None => date.to_string(),
            Some(0) => format!("{date}Z"),
            Some(offset) => {
                let sign = if offset < 0 { '-' } else { '+' };
                let minutes = offset.abs() / 60;
                format!("{date}{sign}{:02}:{:02}", minutes / 60, minutes % 60)
            }
        }
    }
}

fn finite(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|x: &f64| x.is_finite())
}

/// A date that stands alone, with no column to tell the order of its parts.
pub(super) fn unambiguous(text: &str, near_year: Option<i16>) -> Result<Stamp, String> {
    let spelled = Spelled::parse(text).filter(|spelled| near_year.is_some() || !spelled.has_short_year());
    match spelled.map(|spelled| spelled.readings(Orders::ALL, near_year.unwrap_or(0))) {
        Some((Some(stamp), None)) => Ok(stamp),
        Some((Some(a), Some(b))) => {
            Err(format!("`{text}` could be {} or {}; write it in that form", a.local.date(), b.local.date()))
        }
        _ => Err(format!("`{text}` is not a date such as 2024-01-31 or 2024-01-31T06:00")),
    }
}

/// When the month that is `count` months after `start` begins, and its seconds.
fn month(start: DateTime, count: i64) -> Option<(DateTime, f64)> {
    let after = |count: i64| start.checked_add(Span::new().try_months(count).ok()?).ok();
    let begin = after(count)?;
    Some((begin, begin.duration_until(after(count + 1)?).as_secs_f64()))
}

/// The real time from `start` to a model time.
fn elapsed(start: DateTime, unit_seconds: f64, time: f64) -> Option<SignedDuration> {
    if !is_calendar_unit(unit_seconds) {
        return duration(time * unit_seconds);
    }
    let months = time * (unit_seconds / MONTH);
    let (begin, length) = month(start, months.floor() as i64)?;
    duration(start.duration_until(begin).as_secs_f64() + (months - months.floor()) * length)
}

/// Seconds to the nearest microsecond, or millisecond when the rest is only rounding.
pub(super) fn duration(seconds: f64) -> Option<SignedDuration> {
    let millis = (seconds * 1e3).round();
    let whole = (seconds * 1e3 - millis).abs() <= 4.0 * f64::EPSILON * millis.abs();
    (seconds.abs() < 1e12).then(|| match whole {
        true => SignedDuration::from_millis(millis as i64),
        false => SignedDuration::from_micros((seconds * 1e6).round() as i64),
    })
}

/// Whether two times differ only by the rounding of numbers as large as `scale`.
pub(super) fn same_time(a: f64, b: f64, scale: f64) -> bool {
    (a - b).abs() <= 2.0 * f64::EPSILON * scale.abs()
}

/// A time that was reached from `origin`, cut to 12 digits if that removes nothing but rounding.
fn tidy(time: f64, origin: f64) -> String {
    let scale = time.abs().max(origin.abs());
    let decimals = (11.0 - scale.log10().floor()).clamp(0.0, 40.0) as usize;
    let short = format!("{time:.decimals$}").parse().ok().filter(|&short| same_time(short, time, scale));
    // Adding 0 turns -0 into 0.
    let time = short.unwrap_or(time) + 0.0;
    if time == 0.0 || (1e-9..1e16).contains(&time.abs()) { time.to_string() } else { format!("{time:e}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn axis(start: &str, unit: &str) -> TimeAxis {
        TimeAxis::new(Some(&start.into()), Some(unit)).unwrap()
    }

    #[test]
    fn numbers_are_labelled_without_rounding_noise() {
        assert_eq!(axis("0", "day").label(0.1 + 0.2), "0.3");
        assert_eq!(axis("-0.3", "day").label(-0.3 + 3.0 * 0.1), "0");
        assert_eq!(axis("0", "day").label(1.0 / 3.0), "0.3333333333333333");
        assert_eq!(axis("0", "s").label(1_700_000_000.000_25), "1700000000.00025");
        assert!((1..5000).all(|k| axis("1900", "y").label(1900.0 + f64::from(k) * 0.05).len() <= 7));
    }

    #[test]
    fn dates_go_there_and_back() {
        for (start, unit, text, time) in [
            ("1978-01-21", "day", "1978-02-04", 14.0),
            ("1978-01-21", "days", "1978-01-21T08:00:00", 1.0 / 3.0),
            ("1978-01-21", "h", "1978-01-22T00:00:00", 24.0),
            ("2020-01-01T00:00+05:30", "minute", "2020-01-01T00:01:30.75+05:30", 1.5125),
            ("2020-01-01", "month", "2020-03-01", 2.0),
            ("2020-01-31", "month", "2020-02-29", 1.0),
            ("2021-01-01", "month", "2021-02-15", 1.5),
            ("1900-01-01", "year", "2020-07-01", 120.5),
        ] {
            let axis = axis(start, unit);
            assert_eq!((axis.time(text), axis.label(time)), (Ok(time), text.into()));
        }
        assert_eq!(axis("2020-01-01T00:00+01:00", "hour").time("2020-01-01T00:00Z"), Ok(1.0));
        assert_eq!(axis("2020-01-01", "month").seconds(2.0), 60.0 * DAY);
    }

    #[test]
    fn spans_take_units() {
        let days = axis("2020-01-01", "day");
        assert_eq!(["14", "14d", "2 weeks", "336h", "1.4e1"].map(|s| days.span(s).unwrap()), [14.0; 5]);
        for bad in ["", "-1", "0", "3m", "inf", "soon"] {
            assert!(days.span(bad).is_err(), "{bad}");
        }
        assert!(axis("0", "generation").span("3d").unwrap_err().contains("time.unit"));
    }

    #[test]
    fn a_start_is_never_guessed() {
        let refusal = |start: &str, unit| TimeAxis::new(Some(&start.into()), unit).unwrap_err();
        assert!(refusal("03/04/2020", Some("day")).contains("2020-04-03 or 2020-03-04"));
        assert!(refusal("2020-04-03", None).contains("time.unit"));
        assert!(refusal("2020-04-03", Some("dya")).contains("Did you mean `day`"));
    }
}
