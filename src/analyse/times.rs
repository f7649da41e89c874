//! The time of the members, or their times if they hold several.

use netcdf_reader::{NcType, NcVariable};

use super::conventions::is_time;
use super::source::{Member, dimensions};
use crate::files::coding::text;
use crate::readings::calendar::{Calendar, Clock, date_of};

pub struct Times {
    /// The variable that holds them.
    pub name: String,
    /// Its dimension, if there are several.
    pub dimension: Option<String>,
    pub values: Vec<f64>,
    /// What the values count, if that is from a date.
    pub clock: Option<Clock>,
    /// Whether the file spells them out. The values are then seconds since 1970.
    pub is_spelled: bool,
}

pub fn is_called_time(name: &str) -> bool {
    ["time", "time_counter", "ocean_time"].iter().any(|own| own.eq_ignore_ascii_case(name))
}

impl Times {
    /// Dates that are spelled out, as by WRF and MPAS, come first, and then a time that counts from a date.
    pub fn of(member: Member) -> Result<Option<Self>, String> {
        let variables = &member.source.root().variables;
        let is_spelled = |v: &&NcVariable| v.dtype == NcType::Char && ["Times", "xtime"].contains(&&*v.name);
        if let Some(times) = variables.iter().filter(is_spelled).find_map(|variable| Self::spelled(member, variable)) {
            return Ok(Some(times));
        }
        // The forecasts of a lagged ensemble rightly begin at different reference times.
        let is_valid_time = |v: &&NcVariable| {
            let names = format!("{} {}", v.name, text(v, "standard_name").unwrap_or_default()).to_lowercase();
            is_time(v)
                && !names.contains("ref")
                && v.dtype != NcType::Char
                && dimensions(v, member.dimension).len() <= 1
        };
        let clock = |v: &NcVariable| Clock::of(&text(v, "units")?, &text(v, "calendar").unwrap_or_default());
        let rank = |v: &&NcVariable| {
            (clock(v).is_none(), dimensions(v, member.dimension).is_empty(), !v.is_coordinate_variable())
        };
        let Some(variable) = variables.iter().filter(is_valid_time).min_by_key(rank) else { return Ok(None) };
        let values = member.values(variable).unwrap_or_default();
        let dimension = dimensions(variable, member.dimension).pop().map(|own| own.0);
        let times = Self { name: variable.name.clone(), dimension, values, clock: clock(variable), is_spelled: false };
        Ok(Some(times).filter(|times| !times.values.is_empty() && times.values.iter().all(|time| time.is_finite())))
    }

    fn spelled(member: Member, variable: &NcVariable) -> Option<Self> {
        let length = variable.dimensions.last().filter(|last| last.size > 0)?.size as usize;
        let clock = Clock::seconds_since_1970(Calendar::Gregorian);
        let seconds = |letters: &[u8]| {
            let text = String::from_utf8_lossy(letters).trim_matches([' ', '\0']).replace('_', "T");
            clock.count(date_of(&text).ok()?)
        };
        let all: Vec<f64> = member.source.letters(variable)?.chunks(length).map(seconds).collect::<Option<_>>()?;
        let mut own = dimensions(variable, member.dimension);
        own.pop();
        let count = own.first().map_or(1, |own| own.1);
        let values = all.chunks(count).nth(member.index).or(all.chunks(count).next())?.to_vec();
        Some(Self {
            name: variable.name.clone(),
            dimension: own.pop().map(|own| own.0),
            values,
            clock: Some(clock),
            is_spelled: true,
        })
    }

    /// The first and the last.
    pub fn span(&self) -> [f64; 2] {
        [f64::min, f64::max].map(|end| self.values.iter().copied().reduce(end).unwrap_or(f64::NAN))
    }

    /// The position of a time among them, with its fraction. Beyond their ends it goes on by the last step.
    pub fn position(&self, time: f64) -> f64 {
        let rises = self.values[0] < self.values[self.values.len() - 1];
        let before = self.values.partition_point(|&own| (own <= time) == rises).clamp(1, self.values.len() - 1) - 1;
        before as f64 + (time - self.values[before]) / (self.values[before + 1] - self.values[before])
    }

    /// As a message gives one.
    pub fn label(&self, time: f64) -> String {
        self.clock.and_then(|clock| clock.date(time)).map_or_else(|| time.to_string(), |date| date.to_string())
    }
}
