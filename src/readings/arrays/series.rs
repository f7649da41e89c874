//! One channel or input of a NetCDF file: an image of a field, a list of stations, or one number a time.

use std::ops::Range;
use std::sync::Arc;

use super::Variables;
use crate::files::array::{Array, Axis};
use crate::model::{self, AXES, Model, Place, Places, Reading, Shape};
use crate::names::{Names, listed, quoted, synonyms};
use crate::readings::Portion;
use crate::readings::collector::{Collector, cells, is_indexed, named_axes};

/// An array with its strides along the time, and along each of the series' other dimensions.
struct Strided {
    array: Arc<Array>,
    down: usize,
    along: [usize; AXES],
}

impl Strided {
    fn new(array: Array, time: Option<&str>, others: &[Axis]) -> Self {
        let along = std::array::from_fn(|d| others.get(d).map_or(0, |axis| array.stride(Some(&axis.name))));
        Self { down: array.stride(time), along, array: array.into() }
    }

    fn position(&self, t: usize, cell: [usize; AXES]) -> usize {
        t * self.down + self.along.iter().zip(cell).map(|(stride, index)| stride * index).sum::<usize>()
    }

    fn get(&self, t: usize, cell: [usize; AXES]) -> Result<f64, String> {
        self.array.get(self.position(t, cell))
    }
}

/// Where the readings' coordinates along one axis come from.
enum Coordinate {
    /// A variable, whether it [was of short decimals](Array::were_short), and its values as they were
    /// meant unless it stays in its file.
    Variable(Strided, bool, Vec<f64>),
    /// A dimension that has each of the axis's cells.
    Dimension(usize, model::Axis),
}

impl Coordinate {
    fn of(variable: Strided) -> Result<Self, String> {
        let array = &variable.array;
        let short = array.were_short(0..array.count())?;
        let held = 0..if array.data.is_whole() { array.count() } else { 0 };
        let meant = held.map(|n| array.meant(n, short)).collect::<Result<_, _>>()?;
        Ok(Self::Variable(variable, short, meant))
    }

    fn at(&self, t: usize, cell: [usize; AXES]) -> Result<f64, String> {
        match self {
            Self::Variable(variable, short, meant) => {
                let n = variable.position(t, cell);
                meant.get(n).map_or_else(|| variable.array.meant(n, *short), |&x| Ok(x))
            }
            Self::Dimension(d, axis) => Ok(axis.coordinate(cell[*d].min(axis.size - 1) as f64)),
        }
    }

    /// The dimension along which it varies, if it varies along nothing else.
    fn dimension(&self) -> Option<usize> {
        match self {
            Self::Variable(own, ..) if own.down > 0 || own.array.axes.len() > 1 => None,
            Self::Variable(own, ..) => own.along.iter().position(|&stride| stride > 0),
            Self::Dimension(d, _) => Some(*d),
        }
    }
}

/// How readings are placed.
enum Placing {
    /// Every cell is there, in the order of the index.
    InOrder,
    Indices(Strided),
    Coordinates(Vec<(usize, Coordinate)>),
}

pub struct Series {
    pub name: String,
    /// Of its dimensions other than the time's, as the file orders them.
    shape: Shape,
    values: Strided,
    placing: Placing,
    sds: Option<Strided>,
    /// The cells that are read: some runs, again and again with this period.
    runs: Vec<Range<usize>>,
    period: usize,
}

/// Finds the variables that go with a channel's.
struct Companions<'a> {
    from: &'a mut Variables,
    /// The channel's name, and its variable's.
    name: &'a str,
    found: &'a str,
    time: Option<&'a str>,
    others: &'a [Axis],
}

impl Companions<'_> {
    /// `NAME_suffix`, or else `suffix`.
    fn take(&mut self, suffix: &str) -> Result<Option<Strided>, String> {
        for name in [format!("{}_{suffix}", self.name), suffix.into()] {
            let Some((n, array)) = self.from.take(&name)? else { continue };
            let is_shared =
                |axis: &Axis| Some(&*axis.name) == self.time || self.others.iter().any(|own| own.name == axis.name);
            if !array.axes.iter().all(is_shared) {
                return Err(format!(
                    "the variable {} has a dimension that {} lacks",
                    quoted(&self.from.names[n]),
                    self.found
                ));
            }
            return Ok(Some(Strided::new(array, self.time, self.others)));
        }
        Ok(None)
    }

    /// The name under which each axis has a variable of coordinates, its own or a synonym, if they all have one.
    fn coordinate_names(&self, model: &Model, slot: usize) -> Option<Vec<String>> {
        let is_shared = |name: &str| Some(name) == self.time || self.others.iter().any(|own| own.name == name);
        let fits = |name: &str| {
            let variable = self.from.heeded(&format!("{}_{name}", self.name)).or_else(|| self.from.heeded(name));
            variable.is_some_and(|own| own.dimensions.iter().all(|d| d.size == 1 || is_shared(&d.name)))
        };
        let name = |(_, axis): (usize, &model::Axis)| {
            let synonym = || synonyms(&axis.name).find(|name| fits(name)).map(String::from);
            if fits(&axis.name) { Some(axis.name.clone()) } else { synonym() }
        };
        named_axes(model, slot).map(name).collect::<Option<Vec<_>>>().filter(|names| !names.is_empty())
    }

    fn placing(&mut self, model: &Model, slot: usize) -> Result<Placing, String> {
        let variables = self.coordinate_names(model, slot);
        // pandas numbers the rows of a table in a dimension `index`.
        let numbers_rows = variables.is_some()
            && self.from.heeded(&format!("{}_index", self.name)).is_none()
            && self
                .from
                .lookup
                .find("index")
                .is_some_and(|(n, _)| self.from.file.root.variables[n].is_coordinate_variable());
        if !numbers_rows && let Some(indices) = self.take("index")? {
            return Ok(Placing::Indices(indices));
        }
        let is_loose =
            |names: &Vec<String>| names.iter().zip(named_axes(model, slot)).any(|(name, own)| *name != own.1.name);
        let variables = variables.filter(|names| numbers_rows || is_loose(names));
        if let Some(names) = &variables {
            let passed_over = if numbers_rows { ", and not by the dimension `index`" } else { "" };
            self.from.notices.push(format!(
                "readings are placed by {}{passed_over}; to pass those over, list them in `observations.ignore`",
                listed(names)
            ));
        }
        let dimensions = Names::new(self.others.iter().map(|axis| axis.name.as_str()));
        let mut coordinates = Vec::new();
        let mut lacking = Vec::new();
        for (n, (a, axis)) in named_axes(model, slot).enumerate() {
            match (self.take(variables.as_ref().map_or(&axis.name, |names| &names[n]))?, dimensions.find(&axis.name)) {
                (Some(variable), _) => coordinates.push((a, Coordinate::of(variable)?)),
                (None, Some((d, _))) if self.others[d].length == axis.size => {
                    coordinates.push((a, Coordinate::Dimension(d, axis.clone())));
                }
                (None, None) if axis.size == 1 => coordinates.push((a, Coordinate::Dimension(0, axis.clone()))),
                _ => lacking.push(axis.name.as_str()),
            }
        }
        if lacking.is_empty() && !coordinates.is_empty() {
            return Ok(Placing::Coordinates(coordinates));
        }
        let lengths: Vec<usize> = self.others.iter().map(|axis| axis.length).collect();
        let sizes: Vec<usize> = model.channels[slot].shape().0.into_iter().filter(|&size| size > 1).collect();
        let is_given = |name: &str| !lacking.contains(&name) || dimensions.find(name).is_some();
        let is_named = named_axes(model, slot).any(|(_, axis)| axis.size > 1 && is_given(&axis.name));
        if !is_named && (lengths == sizes || lengths == [cells(model, slot)]) {
            return Ok(Placing::InOrder);
        }
        let Self { name, found, .. } = self;
        let by = |lengths: &[usize]| {
            if lengths.is_empty() {
                "1".into()
            } else {
                lengths.iter().map(usize::to_string).collect::<Vec<_>>().join(" by ")
            }
        };
        let advice = match lacking[..] {
            [] => format!("a variable `{name}_index` that says which cell each is, counting from 0"),
            _ => format!("a variable for each reading's {}, or `{name}_index` for its cell", listed(&lacking)),
        };
        Err(format!("the variable {found} has {} cells and the field has {}; add {advice}", by(&lengths), by(&sizes)))
    }
}

impl Series {
    pub(super) fn find(
        from: &mut Variables,
        model: &Model,
        slot: usize,
        name: &str,
        time: Option<&str>,
    ) -> Result<Self, String> {
        let channel = model.channels.get(slot);
        let most = channel.map_or(0, |channel| channel.placing_axes().count());
        let (n, values) = from.require(name, if channel.is_some() { "the channel" } else { "the input" })?;
        let found = quoted(&from.names[n]);
        let others: Vec<_> =
            values.axes.iter().rev().filter(|axis| Some(axis.name.as_str()) != time).cloned().collect();
        let constant = channel.is_some() && time.is_some() && values.axes.len() == others.len();
        let repeats =
            others.iter().enumerate().any(|(d, axis)| others[..d].iter().any(|other| other.name == axis.name));
        if constant || repeats || others.len() > most || values.axes.len() > others.len() + 1 {
            let more = ["no other", "at most one more", "at most two more", "at most three more"][most];
            let dimensions: Vec<_> = values.axes.iter().rev().map(|axis| &axis.name).collect();
            return Err(format!(
                "the variable {found} has the dimensions ({}), and must have the time's and {more}",
                listed(&dimensions)
            ));
        }
        let mut companions = Companions { from, name, found: &found, time, others: &others };
        let placing = if is_indexed(model, slot) { companions.placing(model, slot)? } else { Placing::InOrder };
        let sds = if channel.is_some_and(|c| c.sd.is_none()) { companions.take("sd")? } else { None };
        let shape = Shape(std::array::from_fn(|d| others.get(d).map_or(1, |axis| axis.length)));
        let values = Strided::new(values, time, &others);
        let period = shape.cells();
        Ok(Self { name: found, shape, values, placing, sds, runs: std::iter::once(0..period).collect(), period })
    }

    /// Leaves out the cells that are other ranks', where those are the same at every time. Returns whether
    /// that leaves each cell to one rank.
    pub fn narrow(&mut self, portion: &Portion, model: &Model, slot: usize) -> Result<bool, String> {
        let coordinate = match &self.placing {
            _ if portion.ranks.is_alone() => None,
            Placing::InOrder => {
                self.runs[0] = portion.indices(model, slot);
                None
            }
            Placing::Indices(_) => None,
            Placing::Coordinates(each) => each.iter().find(|(a, _)| *a == 0).map(|(_, coordinate)| coordinate),
        };
        let Some((coordinate, d)) = coordinate.and_then(|own| Some((own, own.dimension()?))) else { return Ok(false) };
        let step = self.shape.strides()[d];
        self.period = self.shape.0[d] * step;
        self.runs.clear();
        let mut point = std::array::from_fn(|a| model.axes.get(a).map_or(0.0, |axis| axis.start));
        for first in (0..self.period).step_by(step.max(1)) {
            point[0] = coordinate.at(0, self.shape.cell(first))?;
            let place = if point[0].is_finite() { model.locate(&model.channels[slot], point) } else { Place::OUTSIDE };
            match self.runs.last_mut() {
                _ if !portion.has(place) => {}
                Some(run) if run.end == first => run.end += step,
                _ => self.runs.push(first..first + step),
            }
        }
        Ok(true)
    }

    pub fn cells(&self) -> impl Iterator<Item = usize> {
        let starts = (0..self.shape.cells()).step_by(self.period.max(1));
        starts.flat_map(|start| self.runs.iter().flat_map(move |run| start + run.start..start + run.end))
    }

    /// Its values and their places, if it has a row at each time and the places stay. `trial` is a collector for them
    /// alone: what it would remark on or refuse is left to [`add`](Self::add), which asks only about what is not missing.
    pub fn as_image(&self, mut trial: Collector, slot: usize) -> Option<(Arc<Array>, Places)> {
        let stays = |coordinate: &Coordinate| !matches!(coordinate, Coordinate::Variable(own, ..) if own.down > 0);
        let places_stay = match &self.placing {
            Placing::InOrder => true,
            Placing::Indices(indices) => indices.down == 0,
            Placing::Coordinates(each) => each.iter().all(|(_, coordinate)| stays(coordinate)),
        };
        let has_rows = self.values.down == self.shape.cells() && self.values.array.data.is_whole();
        if !(places_stay && has_rows && self.sds.is_none() && trial.takes_images(slot)) {
            return None;
        }
        let mut places = Places::default();
        for n in 0..self.shape.cells() {
            let place = self.place(&mut trial, slot, 0, n).ok().filter(|place| place.site != Place::OUTSIDE.site)?;
            places.push(&Reading::placed(slot as u32, place, 0.0, f64::NAN));
        }
        (!trial.has_strays() && places.are_distinct()).then(|| (self.values.array.clone(), places))
    }

    fn place(&self, collector: &mut Collector, slot: usize, t: usize, n: usize) -> Result<Place, String> {
        let cell = self.shape.cell(n);
        match &self.placing {
            Placing::InOrder => collector.site(slot, n as f64),
            Placing::Indices(indices) => collector.site(slot, indices.get(t, cell)?),
            Placing::Coordinates(each) => {
                let mut coordinates = [f64::NAN; AXES];
                for (a, coordinate) in each {
                    coordinates[*a] = coordinate.at(t, cell)?;
                }
                collector.place(slot, f64::NAN, coordinates)
            }
        }
    }

    pub fn add(&self, collector: &mut Collector, slot: usize, t: usize, n: usize) -> Result<(), String> {
        let cell = self.shape.cell(n);
        let value = self.values.get(t, cell)?;
        let place = if value.is_nan() { Place::at(0) } else { self.place(collector, slot, t, n)? };
        collector.value(slot, place, value, self.sds.as_ref().map_or(Ok(f64::NAN), |sds| sds.get(t, cell))?)
    }
}
