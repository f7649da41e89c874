//! The times of a NetCDF file, whose `units` are like "hours since 1990-01-01".

use super::netcdf::Variable;
use crate::observations::TimeAxis;
use crate::observations::date::{Orders, Spelled, Stamp};
use crate::observations::names::quoted;
use crate::observations::time::{duration, is_calendar_unit, unit_seconds};

/// How a time variable's numbers become model times.
pub enum Clock {
    /// They are multiplied by this.
    Scaled(f64),
    /// They count units of so many seconds from a date.
    Since(f64, Stamp),
}

impl Clock {
    pub fn of(variable: &Variable, axis: &TimeAxis) -> Result<Self, String> {
        let units = variable.text("units").unwrap_or_default();
        let refuse = |why: &str| format!("the units of {} are {}: {why}", quoted(&variable.name), quoted(&units));
        let Some((unit, date)) = units.split_once(" since ") else {
            return match (axis, unit_seconds(&units), axis.unit()) {
                (TimeAxis::Dates { .. }, ..) => {
                    Err(refuse("`time.start` is a date, so they must be like \"days since 2024-01-31\""))
                }
                (_, Ok(theirs), Some(ours)) => Ok(Self::Scaled(theirs / ours)),
                _ => Ok(Self::Scaled(1.0)),
            };
        };
        let seconds = if unit == "nanoseconds" { 1e-9 } else { unit_seconds(unit).map_err(|why| refuse(&why))? };
        if is_calendar_unit(seconds) {
            return Err(refuse("months and years have no agreed length in NetCDF; save the times in days"));
        }
        // The year may have fewer than four digits, and always comes first.
        let date = date.trim();
        let padded = format!("{}{date}", "0".repeat(4_usize.saturating_sub(date.find('-').unwrap_or(4))));
        let origin = Spelled::parse(&padded).and_then(|spelled| spelled.under(Orders::YEAR_FIRST, 2000));
        let origin = origin.ok_or_else(|| refuse("the date is not like 2024-01-31 06:00:00"))?;
        match variable.text("calendar").map(|name| name.to_lowercase()).as_deref().unwrap_or("standard") {
            "proleptic_gregorian" => {}
            "standard" | "gregorian" if origin.local.year() > 1582 => {}
            "standard" | "gregorian" => {
                return Err(refuse("that date is in the Julian calendar; count the times from a date after 1582"));
            }
            other => {
                let why =
                    format!("the calendar {} is not the real one; convert it, or save plain numbers", quoted(other));
                return Err(refuse(&why));
            }
        }
        Ok(Self::Since(seconds, origin))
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
