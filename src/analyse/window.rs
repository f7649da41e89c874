//! A reading's time, against the members'.

use super::keys::Keys;
use super::listing::{Listing, Time};
use super::times::Times;
use crate::geometry::grid::Axis;
use crate::names::quoted;
use crate::readings::calendar::seconds_of;

/// Without a window, a reading further than so many seconds from the members' time is told of.
const LONG_AFTER: f64 = 12.0 * 3600.0;

#[derive(Clone)]
pub struct Window<'a> {
    times: &'a Times,
    /// The column of the readings' times.
    pub column: usize,
    /// In the units of the members' times, if it is set.
    reach: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct Moment {
    /// The number in its cell, or the one that its date stands for.
    pub given: f64,
    pub is_date: bool,
    /// In the members' units. Within a window's reach of their first or last, it is that.
    time: f64,
    pub is_within: bool,
    /// Whether it is taken as if at the members' one time, though it is far from that.
    pub is_late: bool,
}

impl<'a> Window<'a> {
    /// `None` unless both the members and the readings have times.
    pub fn new(times: Option<&'a Times>, column: Option<usize>, keys: &Keys) -> Result<Option<Self>, String> {
        let Some(text) = &keys.window else {
            return Ok(times.zip(column).map(|(times, column)| Self { times, column, reach: None }));
        };
        let times = times.ok_or("`observations.window` is set, and the members have no time")?;
        let column = column.ok_or("`observations.window` is set, and the readings have no `time`; add that column")?;
        let in_own_units = text.parse().ok().filter(|_| !times.is_spelled);
        let reach =
            in_own_units.or_else(|| Some(seconds_of(text)? / times.clock?.seconds)).filter(|reach| *reach >= 0.0);
        let example = if times.clock.is_some() { "such as `3h`" } else { "in the members' units" };
        let refusal = || format!("`observations.window` is {}, and must be a length of time {example}", quoted(text));
        Ok(Some(Self { times, column, reach: Some(reach.ok_or_else(refusal)?) }))
    }

    /// A row's time. One that cannot be understood is an error only if it is of consequence.
    pub fn moment(&self, listing: &Listing, row: usize, is_required: bool) -> Result<Option<Moment>, String> {
        let moment = match self.read(listing, row) {
            Err(_) if self.times.dimension.is_none() && self.reach.is_none() => return Ok(None),
            moment => moment?,
        };
        if moment.time.is_nan() && self.reach.is_some() && is_required {
            let why = "under `observations.window`, every reading needs its time, as a date";
            return Err(listing.at(row, Some(self.column), why));
        }
        Ok(Some(moment))
    }

    fn read(&self, listing: &Listing, row: usize) -> Result<Moment, String> {
        let times = self.times;
        let refuse = |why: &str| listing.at(row, Some(self.column), why);
        let (given, is_date) = match listing.time(row, self.column)? {
            Time::Number(number) => (number, false),
            Time::Date(date) => {
                let undated = || {
                    refuse(&format!(
                        "{} does not count from a date, so give a number in its units",
                        quoted(&times.name)
                    ))
                };
                (
                    times
                        .clock
                        .ok_or_else(undated)?
                        .count(date)
                        .ok_or_else(|| refuse("the members' calendar has no such day"))?,
                    true,
                )
            }
        };
        // Where a file spells its dates, a number has no units but its axis's.
        let time = if is_date || !times.is_spelled { given } else { f64::NAN };
        let [first, last] = times.span();
        let nearest = time.clamp(first, last);
        let beyond = (time - nearest).abs();
        let is_far = times.clock.is_some_and(|clock| beyond * clock.seconds > LONG_AFTER);
        Ok(Moment {
            given,
            is_date,
            time: if self.reach.is_some() { nearest } else { time },
            is_within: self.reach.is_none_or(|reach| beyond <= reach),
            is_late: is_far && self.reach.is_none() && times.dimension.is_none(),
        })
    }

    /// As a value of the members' axis of time.
    pub fn along(&self, axis: &Axis, moment: Moment) -> f64 {
        let is_in_axis_units = !moment.is_date && self.times.name != axis.name;
        if is_in_axis_units { moment.given } else { axis.value_at(self.times.position(moment.time)) }
    }
}
