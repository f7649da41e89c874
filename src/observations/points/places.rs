//! What a NetCDF variable is a coordinate of, and its values in the units of [`Points`](super::Points).

use netcdf_reader::NcVariable;

use super::quantities::has;
use crate::observations::arrays::{since, text, unix_clock};
use crate::observations::names::{is_latitude, is_longitude, quoted};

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

const LENGTHS: [(&str, f64); 4] = [
    ("m meter meters metre metres gpm", 1.0),
    ("km kilometer kilometers kilometre kilometres", 1e3),
    ("cm centimeter centimeters centimetre centimetres", 0.01),
    ("ft foot feet", 0.3048),
];
/// In hPa.
const PRESSURES: [(&str, f64); 5] = [
    ("hpa hectopascal hectopascals mb mbar millibar millibars", 1.0),
    ("pa pascal pascals", 0.01),
    ("kpa", 10.0),
    ("dbar decibar decibars db", 100.0),
    ("bar bars", 1e3),
];

/// An attribute in lower case; empty if there is none.
pub fn lower(variable: &NcVariable, name: &str) -> String {
    text(variable, name).unwrap_or_default().to_lowercase()
}

fn factor(table: &[(&str, f64)], units: &str) -> Option<f64> {
    table.iter().find(|(names, _)| has(names, units)).map(|&(_, factor)| factor)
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
        let in_decibars = factor(&PRESSURES, &units) == Some(100.0);
        Some(match &*name {
            _ if is_latitude(&name) || has("north n", compass) => Self::Latitude,
            _ if is_longitude(&name) || has("east e", compass) => Self::Longitude,
            _ if name == "time" || since(&units).is_some() => Self::Time,
            "sea_water_pressure" | "sea_water_pressure_due_to_sea_water" => Self::SeaPressure,
            _ if in_decibars && (is_vertical || has("pressure pres depth z", &name)) => Self::SeaPressure,
            "air_pressure" | "pressure" => Self::Pressure,
            _ if is_vertical && factor(&PRESSURES, &units).is_some() => Self::Pressure,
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
            Self::Latitude | Self::Longitude if units.starts_with("rad") => (1_f64.to_degrees(), 0.0),
            Self::Latitude | Self::Longitude => known(or("deg").contains("deg").then_some(1.0), "degrees")?,
            Self::Depth | Self::Height => known(factor(&LENGTHS, or("m")), "m")?,
            Self::Pressure => known(factor(&PRESSURES, or(usual_pressure)), "Pa or hPa")?,
            Self::SeaPressure => known(factor(&PRESSURES, or("dbar")), "dbar")?,
        };
        values.iter_mut().for_each(|x| *x = *x * scale + offset);
        Ok(())
    }
}

/// The depth in m at a pressure of the sea in hPa, in a standard ocean (Fofonoff and Millard 1983, UNESCO technical
/// papers in marine science 44).
pub fn sea_depth(pressure: f64, latitude: f64) -> f64 {
    let p = pressure / 100.0;
    let x = latitude.to_radians().sin().powi(2);
    let gravity = 9.780_318 * (1.0 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * p;
    (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.726_59) * p / gravity
}
