//! What a NetCDF variable is a coordinate of, and its values in the units of [`Points`](super::Points).

use netcdf_reader::NcVariable;

use super::quantities::has;
use crate::files::coding::text;
use crate::geometry::units::Measure;
use crate::names::{is_latitude, is_longitude, quoted};
use crate::readings::arrays::{since, unix_clock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Latitude,
    Longitude,
    Time,
    Depth,
    Height,
    Pressure,
    SeaPressure,
}

/// An attribute in lower case; empty if there is none.
pub fn lower(variable: &NcVariable, name: &str) -> String {
    text(variable, name).unwrap_or_default().to_lowercase()
}

impl Role {
    pub const ALL: [Self; 7] =
        [Self::Latitude, Self::Longitude, Self::Time, Self::Depth, Self::Height, Self::Pressure, Self::SeaPressure];

    /// What a variable could be the coordinate of, by CF's attributes or else by its name.
    pub fn of(variable: &NcVariable) -> Option<Self> {
        let [standard, units, positive, axis] =
            ["standard_name", "units", "positive", "axis"].map(|n| lower(variable, n));
        let name = if standard.is_empty() { variable.name.to_lowercase() } else { standard.clone() };
        let compass = units.strip_prefix("degree").map_or("", |rest| rest.trim_start_matches(['s', '_']));
        let is_vertical = axis == "z" || (standard.is_empty() && !positive.is_empty());
        let in_decibars = Measure::Pressure.in_unit(&units) == Some(100.0);
        Some(match &*name {
            _ if is_latitude(&name) || has("north n", compass) => Self::Latitude,
            _ if is_longitude(&name) || has("east e", compass) => Self::Longitude,
            _ if name == "time" || since(&units).is_some() => Self::Time,
            "sea_water_pressure" | "sea_water_pressure_due_to_sea_water" => Self::SeaPressure,
            _ if in_decibars && (is_vertical || has("pressure pres depth z", &name)) => Self::SeaPressure,
            "air_pressure" | "pressure" => Self::Pressure,
            _ if is_vertical && Measure::Pressure.in_unit(&units).is_some() => Self::Pressure,
            _ if !is_vertical && !has("depth height altitude height_above_mean_sea_level", &name) => return None,
            _ if positive == "down" || (positive.is_empty() && name == "depth") => Self::Depth,
            _ if positive == "up" || name.starts_with("height") || name == "altitude" => Self::Height,
            _ => return None,
        })
    }

    pub fn is_vertical(self) -> bool {
        !matches!(self, Self::Latitude | Self::Longitude | Self::Time)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Latitude => "latitude",
            Self::Longitude => "longitude",
            Self::Time => "time",
            Self::Depth | Self::SeaPressure => "depth",
            Self::Height => "height",
            Self::Pressure => "pressure",
        }
    }

    /// Converts a variable's `values` to degrees, seconds since 1970, m or hPa. A pressure without units is in
    /// those of `usual_pressure`.
    pub fn convert(self, variable: &NcVariable, values: &mut [f64], usual_pressure: &str) -> Result<(), String> {
        let units = lower(variable, "units");
        let or = |usual| if units.is_empty() { usual } else { &*units };
        let known = |factor: Option<f64>, usual: &str| {
            let [name, units] = [&variable.name, &units].map(|text| quoted(text));
            factor
                .map(|factor| (factor, 0.0))
                .ok_or_else(|| format!("the units of {name} are {units}; give it in {usual}"))
        };
        let (scale, offset) = match self {
            Self::Time => unix_clock(variable)?,
            // Any ending, as with degrees: `radians_north`.
            Self::Latitude | Self::Longitude if units.starts_with("rad") => (1_f64.to_degrees(), 0.0),
            Self::Latitude | Self::Longitude => known(or("deg").contains("deg").then_some(1.0), "degrees")?,
            Self::Depth | Self::Height => known(Measure::Depth.in_unit(or("m")), "m")?,
            Self::Pressure => known(Measure::Pressure.in_unit(or(usual_pressure)), "Pa or hPa")?,
            Self::SeaPressure => known(Measure::Pressure.in_unit(or("dbar")), "dbar")?,
        };
        values.iter_mut().for_each(|x| *x = *x * scale + offset);
        Ok(())
    }
}
