//! The units in which places are given.

/// What a vertical coordinate measures. Depths and heights are kept in m, and pressures in hPa.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Depth,
    Height,
    Pressure,
}

impl Measure {
    pub const ALL: [Self; 3] = [Self::Depth, Self::Height, Self::Pressure];

    pub fn name(self) -> &'static str {
        ["depth", "height", "pressure"][self as usize]
    }

    pub fn unit(self) -> &'static str {
        if self == Self::Pressure { "hPa" } else { "m" }
    }

    /// The m or the hPa in a unit, if it is one of this measure.
    pub fn in_unit(self, unit: &str) -> Option<f64> {
        let lower = unit.trim().to_lowercase();
        match (self == Self::Pressure, lower.strip_suffix('s').unwrap_or(&lower)) {
            (false, "m" | "meter" | "metre" | "gpm") => Some(1.0),
            (false, "km" | "kilometer" | "kilometre") => Some(1e3),
            (false, "cm" | "centimeter" | "centimetre") => Some(1e-2),
            (false, "mm") => Some(1e-3),
            (false, "ft" | "feet" | "foot") => Some(0.3048),
            (true, "hpa" | "hectopascal" | "mb" | "mbar" | "millibar") => Some(1.0),
            (true, "pa" | "pascal") => Some(1e-2),
            (true, "kpa") => Some(10.0),
            (true, "dbar" | "db" | "decibar") => Some(100.0),
            (true, "bar") => Some(1e3),
            _ => None,
        }
    }

    /// A value of this measure as another, if it can be. A pressure is the sea's.
    pub fn convert(self, value: f64, to: Self, latitude: f64) -> Option<f64> {
        match (self, to) {
            _ if self == to => Some(value),
            (Self::Depth, Self::Height) | (Self::Height, Self::Depth) => Some(-value),
            (Self::Pressure, Self::Depth) => Some(sea_depth(value, latitude)),
            _ => None,
        }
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

pub fn is_radian(unit: &str) -> bool {
    ["rad", "radian", "radians"].contains(&&*unit.trim().to_lowercase())
}

/// What a header such as `Depth (km)` has in brackets.
pub fn in_header(column: &str) -> Option<&str> {
    Some(column.trim_end().strip_suffix([')', ']'])?.rsplit_once(['(', '['])?.1)
}
