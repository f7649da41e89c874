//! An array with a number for each cell of a field: a prior, or a constant.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::Variables;
use crate::error::Result;
use crate::files::array::{Array, Axis as Stored};
use crate::files::source::{Format, Source};
use crate::files::{in_file, limits, npy};
use crate::model::Axis;
use crate::ranks::Ranks;

/// The most values that are put in the file's order at a time.
const SORTED: usize = 1 << 20;

/// The numbers of a .npy file, or of a variable of a NetCDF file.
pub struct CellArray {
    path: PathBuf,
    name: String,
    array: Array,
    /// In the field's order.
    axes: Vec<Stored>,
}

impl CellArray {
    /// The array is flat, or has the shape of `dims`. A NetCDF variable whose dimensions are named as
    /// those may have them in any order.
    pub fn open(path: &Path, name: &str, dims: &[&Axis], ranks: &Ranks) -> Result<Self> {
        let open = || {
            let source = Source::at(path, limits::file_bytes(ranks))?;
            let array = match source.format()? {
                Format::Npy => npy::read(&source, !ranks.is_alone())?,
                Format::NetCdf => Variables::open(&source, !ranks.is_alone())?.require(name, "the state")?.1,
                _ => return Err("this is not a .npy or NetCDF file".into()),
            };
            Ok(Self { path: path.into(), name: name.into(), axes: ordered_axes(&array, name, dims)?, array })
        };
        in_file(path, open())
    }

    pub fn count(&self) -> usize {
        self.array.count()
    }

    /// Those of some cells, which count with the last axis running fastest. None may be missing.
    pub fn read(&self, cells: Range<usize>) -> Result<Vec<f64>> {
        let digit = |(rest, at): (usize, usize), own: &Stored| (rest / own.length, at + rest % own.length * own.stride);
        let mut values = vec![0.0; cells.len()];
        for (values, first) in values.chunks_mut(SORTED).zip(cells.step_by(SORTED)) {
            let place = |n: usize| (self.axes.iter().rev().fold((first + n, 0), digit).1, n);
            let mut places: Vec<(usize, usize)> = (0..values.len()).map(place).collect();
            if !self.array.data.is_whole() {
                places.sort_unstable();
            }
            for (position, n) in places {
                let missing =
                    || format!("the value for `{}` at index {} is missing or not finite", self.name, first + n);
                let finite = |x: f64| Some(x).filter(|x| x.is_finite()).ok_or_else(missing);
                values[n] = in_file(&self.path, self.array.get(position).and_then(finite))?;
            }
        }
        Ok(values)
    }
}

fn ordered_axes(array: &Array, name: &str, dims: &[&Axis]) -> Result<Vec<Stored>, String> {
    let dims: Vec<&Axis> = dims.iter().copied().filter(|axis| axis.size > 1).collect();
    let mut stored: Vec<Stored> = array.axes.iter().rev().cloned().collect();
    // Those of a .npy file are named by their numbers, whichever runs fastest.
    stored.sort_by_key(|own| own.name.parse::<usize>().ok());
    let named = |own: &str| dims.iter().position(|axis| axis.name == own);
    if stored.iter().all(|own| named(&own.name).is_some()) {
        stored.sort_by_key(|own| named(&own.name));
    }
    let fits = |(n, (own, axis)): (usize, (&Stored, &&Axis))| {
        own.length == axis.size && (own.name == axis.name || named(&own.name).is_none_or(|place| place == n))
    };
    if stored.len() > 1 && !(stored.len() == dims.len() && stored.iter().zip(&dims).enumerate().all(fits)) {
        let sizes: Vec<String> = dims.iter().map(|axis| format!("{} ({})", axis.size, axis.name)).collect();
        let wanted = if dims.len() > 1 { format!("be {}", sizes.join(" by ")) } else { "have one dimension".into() };
        return Err(format!("the array for `{name}` is {}, and must {wanted}; save one state", array.shape()));
    }
    Ok(stored)
}
