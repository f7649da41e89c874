//! An array with a number for each cell of a field: a prior, or a constant.

use super::super::source::{Format, Source};
use super::array::Axis as Stored;
use super::{Variables, npy};
use crate::model::Axis;

/// A NetCDF variable whose dimensions are named as `dims` may have them in any order.
pub fn read(source: &Source, name: &str, dims: &[&Axis]) -> Result<Vec<f64>, String> {
    let array = match source.format()? {
        Format::Npy => npy::read(source)?,
        Format::NetCdf => Variables::open(source)?.require(name, "the state")?.1,
        _ => return Err("this is not a .npy or NetCDF file".into()),
    };
    let dims: Vec<&Axis> = dims.iter().copied().filter(|axis| axis.size > 1).collect();
    let mut stored: Vec<_> = array.axes.iter().rev().collect();
    // Those of a .npy file are named by their numbers, whichever runs fastest.
    stored.sort_by_key(|own| own.name.parse::<usize>().ok());
    let named = |own: &str| dims.iter().position(|axis| axis.name == own);
    if stored.iter().all(|own| named(&own.name).is_some()) {
        stored.sort_by_key(|own| named(&own.name));
    }
    let fits = |(n, (own, axis)): (usize, (&&Stored, &&Axis))| {
        own.length == axis.size && (own.name == axis.name || named(&own.name).is_none_or(|place| place == n))
    };
    if stored.len() > 1 && !(stored.len() == dims.len() && stored.iter().zip(&dims).enumerate().all(fits)) {
        let sizes: Vec<String> = dims.iter().map(|axis| format!("{} ({})", axis.size, axis.name)).collect();
        let wanted = if dims.len() > 1 { format!("be {}", sizes.join(" by ")) } else { "have one dimension".into() };
        return Err(format!("the array for `{name}` is {}, and must {wanted}; save one state", array.shape()));
    }
    let value = |n: usize| {
        let digit =
            |(rest, at): (usize, usize), own: &&Stored| (rest / own.length, at + rest % own.length * own.stride);
        let finite = Some(array.get(stored.iter().rev().fold((n, 0), digit).1)).filter(|x| x.is_finite());
        finite.ok_or_else(|| format!("the value for `{name}` at index {n} is missing or not finite"))
    };
    (0..array.count()).map(value).collect()
}
