//! Dates as the numbers of a model's file, in CF's calendars.

use super::arrays::{origin, seconds_in, since};
pub use super::date::Stamp;
use super::time::{is_calendar_unit, unambiguous};

const DAY: f64 = 86_400.0;
const BEFORE_MONTH: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Calendar {
    /// Julian until October 1582, and Gregorian from then on.
    Standard,
    Gregorian,
    Julian,
    NoLeap,
    AllLeap,
    Days360,
}

/// Units such as `hours since 1990-01-01`.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// In a unit.
    pub seconds: f64,
    origin: f64,
    calendar: Calendar,
}

/// A date that can be read in one way only.
pub fn date_of(text: &str) -> Result<Stamp, String> {
    unambiguous(text, None)
}

/// The seconds in a length of time such as `3h` or `90 minutes`.
pub fn seconds_of(text: &str) -> Option<f64> {
    let (count, unit) = text.split_at(text.trim_end().trim_end_matches(char::is_alphabetic).len());
    Some(count.trim().parse::<f64>().ok()? * seconds_in(unit).ok()?)
}

impl Calendar {
    /// Since the calendar's year 0, in UTC. `None` for a day that it does not have.
    fn seconds(self, stamp: Stamp) -> Option<f64> {
        let date = stamp.local;
        let [year, month, day] = [date.year(), date.month().into(), date.day().into()].map(i64::from);
        // A leap day counts from March on.
        let leaps = |every: i64| (year - i64::from(month <= 2)).div_euclid(every);
        let plain = 365 * year + BEFORE_MONTH[month as usize - 1] + day;
        let days = match self {
            Self::Standard if (year, month, day) < (1582, 10, 15) => plain + leaps(4) - 2,
            Self::Standard | Self::Gregorian => plain + leaps(4) - leaps(100) + leaps(400),
            Self::Julian => plain + leaps(4),
            Self::NoLeap if (month, day) == (2, 29) => return None,
            Self::NoLeap => plain,
            Self::AllLeap => plain + leaps(1),
            Self::Days360 if day > 30 => return None,
            Self::Days360 => 360 * year + 30 * month + day,
        };
        let in_day = date.time().duration_since(jiff::civil::Time::midnight()).as_secs_f64();
        Some(days as f64 * DAY + in_day - f64::from(stamp.offset.unwrap_or(0)))
    }
}

impl Clock {
    pub fn of(units: &str, calendar: &str) -> Option<Self> {
        let calendar = match calendar.to_lowercase().as_str() {
            "" | "standard" | "gregorian" => Calendar::Standard,
            "proleptic_gregorian" => Calendar::Gregorian,
            "julian" => Calendar::Julian,
            "noleap" | "no_leap" | "365_day" => Calendar::NoLeap,
            "all_leap" | "366_day" => Calendar::AllLeap,
            "360_day" => Calendar::Days360,
            _ => return None,
        };
        let (unit, date) = since(units)?;
        let seconds = seconds_in(unit).ok().filter(|&seconds| !is_calendar_unit(seconds))?;
        Some(Self { seconds, origin: calendar.seconds(origin(date)?)?, calendar })
    }

    pub fn seconds_since_1970(calendar: Calendar) -> Self {
        let start = Stamp { local: jiff::civil::date(1970, 1, 1).into(), offset: None };
        Self { seconds: 1.0, origin: calendar.seconds(start).unwrap_or(0.0), calendar }
    }

    /// The number that stands for a date.
    pub fn count(&self, stamp: Stamp) -> Option<f64> {
        Some((self.calendar.seconds(stamp)? - self.origin) / self.seconds)
    }

    /// The date that a number stands for, to the second, in the real calendar.
    pub fn date(&self, count: f64) -> Option<jiff::Timestamp> {
        let seconds = self.absolute(count) - Self::seconds_since_1970(self.calendar).origin;
        let is_real = self.calendar == Calendar::Gregorian || (self.calendar == Calendar::Standard && seconds > -1e10);
        jiff::Timestamp::from_second(seconds.round() as i64).ok().filter(|_| is_real)
    }

    /// What a number stands for, as seconds that clocks of one calendar agree on.
    pub fn absolute(&self, count: f64) -> f64 {
        self.origin + count * self.seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_calendar_counts_its_own_days() {
        // The last two are those of the NCEP reanalysis, whose hours count from a Julian date.
        for (units, calendar, date, count) in [
            ("days since 2000-01-01", "", "2001-03-01", Some(425.0)),
            ("days since 2000-01-01", "noleap", "2001-03-01", Some(424.0)),
            ("days since 2000-01-01", "all_leap", "2001-03-01", Some(426.0)),
            ("days since 2000-01-01", "360_day", "2001-03-01T12:00+12:00", Some(420.0)),
            ("days since 1900-02-01", "julian", "1900-03-01", Some(29.0)),
            ("days since 1900-02-01", "gregorian", "1900-03-01", Some(28.0)),
            ("days since 2000-01-01", "noleap", "2004-02-29", None),
            ("hours since 1-1-1 00:00:0.0", "standard", "1948-01-01", Some(17_067_072.0)),
            ("hours since 1-1-1 00:00:0.0", "proleptic_gregorian", "1948-01-01", Some(17_067_024.0)),
        ] {
            assert_eq!(Clock::of(units, calendar).unwrap().count(date_of(date).unwrap()), count, "{units} {calendar}");
        }
    }
}
