//! How a NetCDF variable's stored numbers stand for values: CF's packing and missing values.

use netcdf_reader::{NcAttrValue, NcType, NcVariable};

use crate::files::array::{Kind, Scalar};

/// The most numbers taken from one attribute.
const MAX_NUMBERS: usize = 64;
const ANY: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

#[derive(Clone, Debug)]
pub struct Coding {
    /// Stored numbers that stand for a missing one, as does all that is outside `valid`.
    pub fills: Vec<f64>,
    pub valid: (f64, f64),
    /// A valid range that was given in the unpacked units, as stored numbers. It limits only what is written.
    pub bounds: (f64, f64),
    pub scale: f64,
    pub offset: f64,
}

impl Default for Coding {
    fn default() -> Self {
        Self { fills: Vec::new(), valid: ANY, bounds: ANY, scale: 1.0, offset: 0.0 }
    }
}

impl Coding {
    /// The coding of a variable, and how its bits are meant, which `_Unsigned` may change from `stored`.
    pub fn of(variable: &NcVariable, stored: Scalar) -> (Scalar, Self) {
        let kind = match (stored.kind, text(variable, "_Unsigned").map(|text| text.to_lowercase()).as_deref()) {
            (Kind::Signed, Some("true")) => Kind::Unsigned,
            (Kind::Unsigned, Some("false")) => Kind::Signed,
            (Kind::Signed, None) if stored.bytes == 1 && has_unsigned_range(variable) => Kind::Unsigned,
            (kind, _) => kind,
        };
        let span = 256_f64.powi(stored.bytes as i32);
        let as_data = |x: f64| match kind {
            // A fill may be given with more precision than the data has.
            Kind::Float if stored.bytes == 4 => f64::from(x as f32),
            Kind::Unsigned if kind != stored.kind && x < 0.0 => x + span,
            Kind::Signed if kind != stored.kind && x >= span / 2.0 => x - span,
            _ => x,
        };
        let first = |name| numbers(variable, name).first().copied();
        // In a byte any value may be data, and so may the default of another type than is meant.
        let fill = first("_FillValue").or((stored.bytes > 1 && kind == stored.kind).then(|| unwritten(stored)));
        let fills = fill.into_iter().chain(numbers(variable, "missing_value")).map(as_data).collect();

        // netCDF4 and xarray mask nothing by a range in the unpacked units.
        let is_unpacked = |name: &str| kind != Kind::Float && in_unpacked_units(variable, name);
        let (min, max) = range(variable, |name| !is_unpacked(name));
        let valid = (as_data(min), as_data(max));
        let scale = first("scale_factor").unwrap_or(1.0);
        let offset = first("add_offset").unwrap_or(0.0);
        let [a, b] = <[f64; 2]>::from(range(variable, is_unpacked)).map(|x| (x - offset) / scale);
        // The slack forgives a limit in single precision that is meant to be a stored number.
        let bounds = ((a.min(b) - 0.01).ceil(), (a.max(b) + 0.01).floor());
        (Scalar { kind, ..stored }, Self { fills, valid, bounds, scale, offset })
    }

    /// The value of a stored number; NaN if it is missing.
    pub fn value(&self, stored: f64) -> f64 {
        let missing = self.fills.contains(&stored) || stored < self.valid.0 || stored > self.valid.1;
        if missing { f64::NAN } else { stored * self.scale + self.offset }
    }

    /// The same for many, in place.
    pub fn decode(&self, numbers: &mut [f64]) {
        let Self { valid: (low, high), scale, offset, .. } = *self;
        for &fill in &self.fills {
            numbers.iter_mut().for_each(|x| *x = if *x == fill { f64::NAN } else { *x });
        }
        numbers.iter_mut().for_each(|x| *x = if *x < low || *x > high { f64::NAN } else { *x * scale + offset });
    }

    /// The nearest number to store for a value that does not read back as missing, and whether the value was in range.
    /// It takes the place of the number `before`. Bounds that this was already past are not meant as such.
    pub fn stored(&self, value: f64, before: f64, scalar: Scalar) -> (f64, bool) {
        let exact = (value - self.offset) / self.scale;
        let near = if scalar.kind == Kind::Float { exact } else { exact.round() };
        let (least, greatest) = scalar.range();
        let bounds = if (self.bounds.0..=self.bounds.1).contains(&before) { self.bounds } else { ANY };
        let [low, high] = [least.max(self.valid.0).max(bounds.0), greatest.min(self.valid.1).min(bounds.1)];
        let within = near.max(low).min(high);
        let mut stored =
            if scalar.kind == Kind::Float && scalar.bytes == 4 { f64::from(within as f32) } else { within };
        let inward = if stored > low.midpoint(high) { -1.0 } else { 1.0 };
        while stored.is_finite() && self.fills.contains(&stored) {
            stored += inward
                * match scalar.kind {
                    Kind::Float => (stored.abs() * f64::from(f32::EPSILON)).max(f32::MIN_POSITIVE.into()),
                    _ => (stored.abs() * f64::EPSILON).ceil().max(1.0),
                };
        }
        (stored, within == near)
    }
}

/// How a variable's numbers are stored, in this machine's byte order. `None` for text and compound types.
pub fn stored_as(variable: &NcVariable) -> Option<Scalar> {
    let kind = match variable.dtype {
        NcType::Byte | NcType::Short | NcType::Int | NcType::Int64 => Kind::Signed,
        NcType::UByte | NcType::UShort | NcType::UInt | NcType::UInt64 => Kind::Unsigned,
        NcType::Float | NcType::Double => Kind::Float,
        _ => return None,
    };
    Some(Scalar { kind, bytes: variable.dtype.size().ok()?, big_endian: cfg!(target_endian = "big") })
}

pub fn is_packed(variable: &NcVariable) -> bool {
    ["scale_factor", "add_offset"].iter().any(|name| !numbers(variable, name).is_empty())
}

/// Whether an attribute of a variable of integers is in the units of its values: floats beside packed integers are.
fn in_unpacked_units(variable: &NcVariable, name: &str) -> bool {
    let value = variable.attribute(name).map(|attribute| &attribute.value);
    is_packed(variable) && matches!(value, Some(NcAttrValue::Floats(_) | NcAttrValue::Doubles(_)))
}

/// The valid range as it is written, from those of its attributes that count.
fn range(variable: &NcVariable, counts: impl Fn(&str) -> bool) -> (f64, f64) {
    let limits = |name| if counts(name) { numbers(variable, name) } else { Vec::new() };
    let limit = |name, otherwise| limits(name).first().copied().unwrap_or(otherwise);
    match limits("valid_range")[..] {
        [min, max] => (min, max),
        _ => (limit("valid_min", ANY.0), limit("valid_max", ANY.1)),
    }
}

/// The NetCDF guide's way to mark bytes as unsigned: a range such as 0 to 255, which in bytes reads 0 to -1.
fn has_unsigned_range(variable: &NcVariable) -> bool {
    let (min, max) = range(variable, |name| !in_unpacked_units(variable, name));
    min >= 0.0 && (max < 0.0 || (128.0..=255.0).contains(&max))
}

/// The stored number that stands where nothing was written.
pub fn fill(variable: &NcVariable, stored: Scalar) -> f64 {
    numbers(variable, "_FillValue").first().copied().unwrap_or(unwritten(stored))
}

/// The NetCDF library's own.
fn unwritten(stored: Scalar) -> f64 {
    let span = 256_f64.powi(stored.bytes as i32);
    match stored.kind {
        Kind::Float => 9.969_209_968_386_869e36,
        Kind::Signed => 1.0 - span / 2.0,
        Kind::Unsigned => span - 1.0,
    }
}

/// A variable's attribute, if it is text.
pub fn text(variable: &NcVariable, name: &str) -> Option<String> {
    Some(variable.attribute(name)?.value.as_string()?.trim_matches([' ', '\0']).to_owned())
}

/// An attribute's numbers. Some writers give one as text.
fn numbers(variable: &NcVariable, name: &str) -> Vec<f64> {
    let typed = text(variable, name).and_then(|text| text.parse().ok());
    let stored = variable.attribute(name).and_then(|attribute| attribute.value.as_f64_vec());
    stored.into_iter().flatten().chain(typed).take(MAX_NUMBERS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_value_never_reads_back_as_missing() {
        let short = Scalar { kind: Kind::Signed, bytes: 2, big_endian: true };
        let coding = Coding { fills: vec![-32768.0, -1.0], scale: 0.5, offset: 100.0, ..Coding::default() };
        for (value, back, fits) in
            [(3.3, 3.5, true), (99.5, 100.0, true), (-1e9, -16283.5, false), (1e9, 16483.5, false)]
        {
            let mut bytes = [0; 4];
            let (stored, fitted) = coding.stored(value, 0.0, short);
            short.set(&mut bytes, 1, stored);
            assert_eq!((coding.value(short.get(&bytes, 1)), fitted), (back, fits));
        }
    }
}
