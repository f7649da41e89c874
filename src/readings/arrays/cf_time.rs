//! The times of a NetCDF file, whose `units` are like "hours since 1990-01-01".

use netcdf_reader::NcVariable;

use crate::files::coding::text;
use crate::names::quoted;
use crate::readings::TimeAxis;
use crate::readings::date::{Orders, Spelled, Stamp};
use crate::readings::time::{duration, is_calendar_unit, unit_seconds};

/// How a time variable's numbers become model times.
pub enum Clock {
    /// They are multiplied by this.
    Scaled(f64),
    /// They count units of so many seconds from a date.
    Since(f64, Stamp),
}

impl Clock {
    /// With a notice, where the times are not plainly in the model's unit.
    pub fn of(variable: &NcVariable, axis: &TimeAxis) -> Result<(Self, Option<String>), String> {
        let units = text(variable, "units").unwrap_or_default();
        let about = |why: &str| about(variable, why);
        let is_dated = matches!(axis, TimeAxis::Dates { .. });
        // On an axis of numbers, only CF's own spelling is refused as dates. Any other counts from the model's 0.
        let Some((unit, date)) = since(&units).filter(|_| is_dated || units.contains(" since ")) else {
            if is_dated {
                return Err(about("`time.start` is a date, so they must be like \"days since 2024-01-31\""));
            }
            let theirs = seconds_in(since(&units).map_or(&units, |parts| parts.0)).ok();
            let factor = theirs.zip(axis.unit()).map(|(theirs, ours)| theirs / ours);
            let notice = match factor {
                Some(_) if unit_seconds(&units).is_ok() => None,
                Some(_) => Some("they are converted to `time.unit`; without that key they are taken as they stand"),
                None if theirs.is_some() => {
                    Some("they are taken as model time; set `time.unit` to have them converted")
                }
                None if ["", "1"].contains(&&*units) || axis.unit().is_none() => None,
                None => Some("that is no unit of time that is known, so they are taken as model time"),
            };
            return Ok((Self::Scaled(factor.unwrap_or(1.0)), notice.map(about)));
        };
        let (seconds, origin) = epoch(variable, unit, date).map_err(|why| about(&why))?;
        Ok((Self::Since(seconds, origin), None))
    }

    pub fn time(&self, value: f64, axis: &TimeAxis) -> Result<f64, String> {
        match *self {
            _ if value.is_nan() => Err("the time is missing".into()),
            Self::Scaled(factor) => Ok(value * factor),
            Self::Since(seconds, origin) => {
                let local = duration(value * seconds).and_then(|elapsed| origin.local.checked_add(elapsed).ok());
                // With no offset given, CF's times are in UTC.
                let offset = origin.offset.or(Some(0));
                axis.time_of(Stamp { local: local.ok_or("the time is beyond the calendar")?, offset })
            }
        }
    }
}

/// The seconds in a time variable's unit, and the seconds from 1970 UTC to its origin.
pub fn unix_clock(variable: &NcVariable) -> Result<(f64, f64), String> {
    let units = text(variable, "units").unwrap_or_default();
    let parts = since(&units).ok_or("they must be like \"days since 2024-01-31\"".into());
    let epoch = parts.and_then(|(unit, date)| epoch(variable, unit, date));
    epoch.map(|(seconds, origin)| (seconds, from_1970(origin))).map_err(|why| about(variable, &why))
}

/// The seconds in the unit of a variable's times, and the date that they count from. The calendar must be the real one.
fn epoch(variable: &NcVariable, unit: &str, date: &str) -> Result<(f64, Stamp), String> {
    let seconds = seconds_in(unit)?;
    if is_calendar_unit(seconds) {
        return Err("months and years have no agreed length in NetCDF; save the times in days".into());
    }
    let origin = origin(date).ok_or("the date is not like 2024-01-31 06:00:00")?;
    match text(variable, "calendar").map(|name| name.to_lowercase()).as_deref().unwrap_or("standard") {
        "proleptic_gregorian" => Ok((seconds, origin)),
        "standard" | "gregorian" if origin.local.year() > 1582 => Ok((seconds, origin)),
        // NCEI's templates say `julian`, whose leap years are the real ones from 1901 to 2099.
        "julian" if (1901..2100).contains(&origin.local.year()) => Ok((seconds, origin)),
        "standard" | "gregorian" => {
            Err("that date is in the Julian calendar; count the times from a date after 1582".into())
        }
        other => Err(format!("the calendar {} is not the real one; convert it, or save plain numbers", quoted(other))),
    }
}

fn about(variable: &NcVariable, why: &str) -> String {
    let units = text(variable, "units").unwrap_or_default();
    format!("the units of {} are {}: {why}", quoted(&variable.name), quoted(&units))
}

/// The seconds from 1970 to a date with its year first, which is in UTC unless it has an offset.
pub fn unix_time(date: &str) -> Option<f64> {
    origin(date).map(from_1970)
}

fn from_1970(stamp: Stamp) -> f64 {
    stamp.at_offset(0).duration_since(jiff::civil::date(1970, 1, 1).into()).as_secs_f64()
}

/// The unit and the date of "hours since 1990-01-01", in any letter case and with any of UDUNITS' words for "since".
pub fn since(units: &str) -> Option<(&str, &str)> {
    let (unit, rest) = units.trim().split_once(char::is_whitespace)?;
    let (word, date) = rest.trim_start().split_once(char::is_whitespace)?;
    let is_since = word.eq_ignore_ascii_case("since")
        || (["after", "from", "ref", "@"].contains(&&*word.to_lowercase()) && seconds_in(unit).is_ok());
    is_since.then_some((unit, date.trim_start()))
}

pub fn seconds_in(unit: &str) -> Result<f64, String> {
    let is_nano = ["ns", "nsec", "nanosecond", "nanoseconds"].iter().any(|name| name.eq_ignore_ascii_case(unit));
    if is_nano { Ok(1e-9) } else { unit_seconds(unit) }
}

/// The date after "since", in the loose forms that UDUNITS allows: `1900-1-1 0:0:0.0 0:00`, `2024-01-31 6`.
pub fn origin(date: &str) -> Option<Stamp> {
    let date = date.trim();
    let (day, rest) = date.split_at(date.find(|c: char| !c.is_ascii_digit() && c != '-').unwrap_or(date.len()));
    let rest = rest.trim_start_matches([' ', 'T', 't']);
    let (clock, zone) = rest.split_at(rest.find(|c: char| !"0123456789:.".contains(c)).unwrap_or(rest.len()));
    let zone = zone.trim();
    // The year may have fewer than four digits, and always comes first.
    let zeros = "0".repeat(4_usize.saturating_sub(day.find('-').unwrap_or(4)));
    let missing = match clock.len() {
        0 => "00:00",
        1 | 2 => ":00",
        _ => "",
    };
    let sign = if zone.starts_with(|c: char| c.is_ascii_digit()) { "+" } else { "" };
    let parse = |text: &str| Spelled::parse(text)?.under(Orders::YEAR_FIRST, 2000);
    parse(&format!("{zeros}{day}T{clock}{missing} {sign}{zone}")).or_else(|| parse(date))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origins_are_read_as_udunits_allows() {
        for (date, utc) in [
            ("1900-01-01", "1900-01-01T00:00:00"),
            ("1900-1-1 0:0:0", "1900-01-01T00:00:00"),
            ("1900-01-01 00:00:0.0 0:00", "1900-01-01T00:00:00"),
            ("1900-01-01 0:00", "1900-01-01T00:00:00"),
            ("1992-10-8 15:15:42.5 -6:00", "1992-10-08T21:15:42.5"),
            ("2024-01-31 06:00:00 1:00", "2024-01-31T05:00:00"),
            ("2024-01-31 6", "2024-01-31T06:00:00"),
            ("2024-01-31T18Z", "2024-01-31T18:00:00"),
            ("2024-01-31 UTC", "2024-01-31T00:00:00"),
            ("800-01-01", "0800-01-01T00:00:00"),
        ] {
            assert_eq!(origin(date).map(|stamp| stamp.at_offset(0).to_string()).as_deref(), Some(utc), "{date}");
        }
        assert_eq!(origin("the flood"), None);
    }
}
