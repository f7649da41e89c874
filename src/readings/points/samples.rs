//! The elements of a NetCDF variable of readings, and what other variables hold for each of them.
//!
//! Another variable applies if each of its dimensions is one of the readings', or is reached from one through a ragged
//! array's counts or indices. That one rule covers all of CF's representations, and IODA's channels.

use netcdf_reader::{NcType, NcVariable};

use super::require_room;
use crate::files::coding::{stored_as, text};
use crate::names::quoted;
use crate::netcdf::NetCdf;

/// The position of a sample that belongs to no instance.
const NOWHERE: usize = usize::MAX;

/// A ragged array's map from each index along one dimension to an index along another.
pub struct Link {
    samples: String,
    instances: String,
    instance: Vec<usize>,
}

impl Link {
    /// Those that the file's `sample_dimension` and `instance_dimension` attributes describe.
    pub fn all(file: &NetCdf) -> Result<Vec<Self>, String> {
        let mut links = Vec::new();
        for variable in &file.root.variables {
            let [own] = &variable.dimensions[..] else { continue };
            let counted = text(variable, "sample_dimension");
            let Some(other) = counted.clone().or_else(|| text(variable, "instance_dimension")) else { continue };
            let about = |why: String| format!("the variable {}: {why}", quoted(&variable.name));
            let found = file.root.dimensions.iter().find(|dimension| dimension.name == other && other != own.name);
            let size = found.ok_or_else(|| about(format!("{} is no other dimension; name one", quoted(&other))))?.size;
            require_room(size.max(own.size) as usize, 0)?;
            let numbers = numbers(file, variable)?;
            let total: f64 = numbers.iter().filter(|x| !x.is_nan()).sum();
            let is_wrong = |x: f64| x < 0.0 || x.fract() > 0.0 || (counted.is_none() && x >= size as f64);
            if let Some(x) = numbers.iter().find(|&&x| is_wrong(x)) {
                return Err(about(format!("{x} does not fit {}, of length {size}; count from 0", quoted(&other))));
            } else if counted.is_none() {
                let instance = numbers.iter().map(|&x| if x.is_nan() { NOWHERE } else { x as usize }).collect();
                links.push(Self { samples: own.name.clone(), instances: other, instance });
            } else if total <= size as f64 {
                let runs = numbers.iter().enumerate().flat_map(|(n, &count)| std::iter::repeat_n(n, count as usize));
                let instance = runs.chain(std::iter::repeat(NOWHERE)).take(size as usize).collect();
                links.push(Self { samples: other, instances: own.name.clone(), instance });
            } else {
                return Err(about(format!(
                    "its counts add up to {total}, and {} has {size}; correct them",
                    quoted(&other)
                )));
            }
        }
        Ok(links)
    }
}

pub struct Samples<'a> {
    pub file: &'a NetCdf,
    pub variable: &'a NcVariable,
    pub count: usize,
    links: &'a [Link],
}

/// The way to a dimension: from one of the readings' own, through some links.
type Route<'a> = (usize, Vec<&'a Link>);

impl<'a> Samples<'a> {
    pub fn new(file: &'a NetCdf, variable: &'a NcVariable, links: &'a [Link]) -> Self {
        Self { file, variable, links, count: count(variable) }
    }

    fn route(&self, dimension: &str) -> Option<Route<'a>> {
        let from = |axis: usize| {
            let mut at = &self.variable.dimensions[axis].name;
            let mut links = Vec::new();
            while at != dimension {
                let link = self.links.iter().find(|link| link.samples == *at && links.len() < self.links.len())?;
                links.push(link);
                at = &link.instances;
            }
            Some((axis, links))
        };
        (0..self.variable.dimensions.len()).find_map(from)
    }

    /// The route and the length of each of a variable's dimensions but those of length 1, the fastest first.
    fn routes(&self, other: &NcVariable) -> Option<Vec<(Route<'a>, usize)>> {
        let long = other.dimensions.iter().rev().filter(|dimension| dimension.size != 1);
        long.map(|dimension| Some((self.route(&dimension.name)?, dimension.size as usize))).collect()
    }

    pub fn reach(&self, other: &NcVariable) -> bool {
        self.routes(other).is_some()
    }

    /// Whether a variable changes along one of the readings' dimensions.
    pub fn varies_along(&self, other: &NcVariable, axis: usize) -> bool {
        self.routes(other).is_some_and(|routes| routes.iter().any(|((own, _), _)| *own == axis))
    }

    /// A variable's number for each reading. NaN where it is missing.
    pub fn of(&self, other: &NcVariable) -> Result<Vec<f64>, String> {
        self.spread(other, numbers(self.file, other)?)
    }

    /// The same, from `values` that stand for the variable's own.
    pub fn spread(&self, other: &NcVariable, values: Vec<f64>) -> Result<Vec<f64>, String> {
        let misfit = || {
            let [other, own] = [other, self.variable].map(|variable| quoted(&variable.name));
            format!("the dimensions of {other} do not fit those of {own}; give it the same")
        };
        let routes = self.routes(other).filter(|_| values.len() == count(other)).ok_or_else(misfit)?;
        let shape: Vec<usize> = self.variable.dimensions.iter().map(|dimension| dimension.size as usize).collect();
        let mut positions = vec![0_usize; self.count];
        let mut stride = 1_usize;
        for ((axis, links), length) in routes {
            if links.is_empty() && length != shape[axis] {
                return Err(misfit());
            }
            let inner = shape[axis + 1..].iter().fold(1_usize, |a, &b| a.saturating_mul(b));
            for (n, position) in positions.iter_mut().enumerate() {
                let follow = |index: usize, link: &&Link| link.instance.get(index).copied().unwrap_or(NOWHERE);
                let index = links.iter().fold(n / inner % shape[axis], follow);
                *position = position.saturating_add(index.saturating_mul(stride));
            }
            stride = stride.saturating_mul(length);
        }
        Ok(positions.into_iter().map(|n| values.get(n).copied().unwrap_or(f64::NAN)).collect())
    }

    /// What `number` makes of a variable's text, for each reading.
    pub fn of_text(
        &self,
        other: &NcVariable,
        mut number: impl FnMut(&str) -> Result<f64, String>,
    ) -> Result<Vec<f64>, String> {
        let about = |why| format!("the variable {}: {why}", quoted(&other.name));
        if !is_text(other) {
            return Err(about("it holds no text; save it as strings".into()));
        }
        let (bytes, mut length) = self.file.characters(other)?;
        let mut strings = other.clone();
        if other.dtype == NcType::Char && !self.reach(other) {
            length = strings.dimensions.pop().map_or(1, |dimension| dimension.size as usize).max(1);
        }
        let mut values = Vec::new();
        let mut last = None;
        for own in bytes.chunks(length) {
            let x = match last {
                Some((text, x)) if text == own => x,
                _ => number(String::from_utf8_lossy(own).trim_matches([' ', '\0'])).map_err(about)?,
            };
            last = Some((own, x));
            values.push(x);
        }
        self.spread(&strings, values)
    }
}

pub fn is_text(variable: &NcVariable) -> bool {
    matches!(variable.dtype, NcType::Char | NcType::String)
}

pub fn is_numeric(variable: &NcVariable) -> bool {
    stored_as(variable).is_some()
}

pub fn count(variable: &NcVariable) -> usize {
    variable.num_elements().ok().and_then(|count| count.try_into().ok()).unwrap_or(usize::MAX)
}

/// A variable's values. NaN for those that are missing or infinite, and for JEDI's codes, which are near the least
/// number of their type and are not always declared.
pub fn numbers(file: &NetCdf, variable: &NcVariable) -> Result<Vec<f64>, String> {
    require_room(count(variable), 0)?;
    let array = file.read(variable)?;
    let least = match variable.dtype {
        NcType::Int => f64::from(i32::MIN + 5),
        NcType::Int64 => i64::MIN as f64,
        _ => -3.3e38,
    };
    let least = if array.coding.scale == 1.0 { least } else { f64::MIN };
    (0..array.count()).map(|n| array.get(n).map(|x| if x > least && x.is_finite() { x } else { f64::NAN })).collect()
}
