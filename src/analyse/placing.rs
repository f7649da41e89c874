//! Finds each reading's place, and the cells that it is interpolated from.

use std::sync::Arc;

use smallvec::SmallVec;

use super::columns::{Access, Columns, Coordinate};
use super::keys::{Keys, matches};
use super::layout::Layout;
use super::listing::{Listing, Time};
use super::soundings::Sounding;
use crate::analysis::readings::{Fate, Tap};
use crate::geometry::grid::{Grid, Role, product};
use crate::geometry::place::{Place, angles};
use crate::observations::calendar::seconds_of;
use crate::observations::names::{listed, quoted};

/// Without a window, readings further than so many seconds from the members' time are told of.
const LONG_AFTER: f64 = 12.0 * 3600.0;

pub struct Placer<'a> {
    listing: &'a Listing,
    layout: &'a Layout,
    pub columns: Columns,
    /// In the units of the members' times.
    window: Option<f64>,
    /// The grid on which a reading is placed that came with its predictions and names no variable.
    anchor: usize,
    /// The row at hand: what was read from each column, and its time in the members' units.
    pub cells: Vec<f64>,
    time: f64,
    pub is_date: bool,
    pub taps: Vec<Tap>,
    pub soundings: Vec<Sounding>,
    /// How many readings are taken as if at the members' time, though far from it; and how many are given no place.
    pub late: usize,
    pub placeless: usize,
}

/// A reading, as far as it matters to its place.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub row: usize,
    /// Its number among the readings.
    pub reading: usize,
    pub variables: &'a [usize],
    pub is_given: bool,
    /// Whether it is an error if it lacks a coordinate.
    pub must_be_whole: bool,
}

/// A reading's coordinates on a grid. If it has a depth, a height or a pressure, the first level stands in for that.
struct Found {
    coordinates: SmallVec<[f64; 6]>,
    sounding: Option<(usize, f64)>,
}

impl<'a> Placer<'a> {
    pub fn new(listing: &'a Listing, layout: &'a Layout, keys: &Keys) -> Result<Self, String> {
        let columns = Columns::find(listing, layout);
        let window = |text: &String| {
            let times = layout.times.as_ref().ok_or("`observations.window` is set, and the members have no time")?;
            columns.time.ok_or("`observations.window` is set, and the readings have no `time`; add that column")?;
            let length = text
                .parse()
                .ok()
                .filter(|_| !times.is_spelled)
                .or_else(|| Some(seconds_of(text)? / times.clock?.seconds));
            let example = if times.clock.is_some() { "such as `3h`" } else { "in the members' units" };
            length
                .filter(|length: &f64| *length >= 0.0)
                .ok_or(format!("`observations.window` is {}, and must be a length of time {example}", quoted(text)))
        };
        let window = keys.window.as_ref().map(window).transpose()?;
        let fullness = |&n: &usize| {
            (layout.variables[n].update, !layout.details[n].verticals.is_empty(), layout.variables[n].grid.cells())
        };
        let anchor = (0..layout.variables.len()).rev().max_by_key(fullness).unwrap_or(0);
        let cells = vec![f64::NAN; listing.columns().len()];
        Ok(Self {
            listing,
            layout,
            columns,
            window,
            anchor,
            cells,
            time: f64::NAN,
            is_date: false,
            taps: vec![],
            soundings: vec![],
            late: 0,
            placeless: 0,
        })
    }

    /// Leaves the reading's [`taps`](Self::taps) and [`cells`](Self::cells). Returns its place, or why it has none.
    pub fn place(&mut self, row: Row) -> Result<Result<Place, Fate>, String> {
        self.cells.fill(f64::NAN);
        self.taps.clear();
        let is_in_window = self.read_time(row)?;
        let first_sounding = self.soundings.len();
        let anchor = [self.anchor];
        let mut place = Some(Place::EVERYWHERE);
        for &variable in if row.variables.is_empty() && row.is_given { &anchor } else { row.variables } {
            let grid = &self.layout.variables[variable].grid;
            let Found { mut coordinates, sounding } = self.coordinates(row, variable)?;
            // A reading that came with its predictions may lie off the grid, and may lack coordinates.
            let off_grid = row.is_given.then(|| Place { point: grid.point_at(&coordinates), level: f64::NAN });
            let mut lacks_level = false;
            if row.is_given {
                for (x, own) in
                    coordinates.iter_mut().zip(&self.columns.access[variable].coordinates).filter(|own| own.0.is_nan())
                {
                    lacks_level |= own.role == Role::Level;
                    *x = own.axis.map_or(f64::NAN, |axis| grid.axes[axis].values[0]);
                }
            }
            let located = coordinates.iter().all(|x| x.is_finite()).then(|| grid.locate(&coordinates)).flatten();
            let Some((found, cells)) = located else {
                place = place.zip(off_grid).map(|(place, own)| place.or(own));
                continue;
            };
            let level = if lacks_level || sounding.is_some() { f64::NAN } else { found.level };
            let mut own = Place { level, ..off_grid.unwrap_or(found) };
            if !row.is_given {
                self.taps.extend(cells.iter().map(|&(cell, weight)| Tap::new(variable, cell, weight)));
            }
            if let Some((vertical, value)) = sounding {
                if let Role::Space(n) = grid.axes[self.layout.details[variable].verticals[vertical].axis].role {
                    own.point[n] = f64::NAN;
                }
                let shares = |own: &&mut Sounding| Arc::ptr_eq(&self.layout.variables[own.variables[0]].grid, grid);
                match self.soundings[first_sounding..].iter_mut().find(shares) {
                    Some(earlier) => earlier.variables.push(variable),
                    None => self.soundings.push(Sounding {
                        reading: row.reading,
                        variables: [variable].into_iter().collect(),
                        vertical,
                        value,
                        cells,
                    }),
                }
            }
            // Of an expression's variables, one with levels says where it is, and not one at the surface.
            place = place.map(|place| if grid.levels() > 1 { own.or(place) } else { place.or(own) });
        }
        let is_nowhere = place.is_some_and(|place| place.point.iter().all(|x| x.is_nan()));
        self.placeless += usize::from(row.is_given && is_nowhere && row.variables.is_empty());
        let place = if is_in_window { place.ok_or(Fate::Outside) } else { Err(Fate::OutOfWindow) };
        if place.is_err() {
            self.taps.clear();
            self.soundings.truncate(first_sounding);
        }
        Ok(place)
    }

    /// Returns whether the reading is within the window.
    fn read_time(&mut self, Row { row, must_be_whole, .. }: Row) -> Result<bool, String> {
        self.time = f64::NAN;
        let (Some(at), Some(times)) = (self.columns.time, &self.layout.times) else { return Ok(true) };
        let is_needed = times.dimension.is_some() || self.window.is_some();
        let refuse = |why: String| if is_needed { Err(self.listing.at(row, Some(at), &why)) } else { Ok(true) };
        let time = self.listing.time(row, at);
        self.is_date = matches!(time, Ok(Time::Date(_)));
        (self.cells[at], self.time) = match time {
            Ok(Time::Number(number)) => (number, if times.is_spelled { f64::NAN } else { number }),
            Ok(Time::Date(date)) => match times.clock.map(|clock| clock.count(date)) {
                Some(Some(time)) => (time, time),
                Some(None) => return refuse("the members' calendar has no such day".into()),
                None => {
                    return refuse(format!(
                        "{} does not count from a date, so give a number in its units",
                        quoted(&times.name)
                    ));
                }
            },
            Err(why) => return if is_needed { Err(why) } else { Ok(true) },
        };
        let [first, last] = times.span();
        let beyond = (self.time - self.time.clamp(first, last)).abs();
        let Some(window) = self.window else {
            let is_late =
                times.dimension.is_none() && times.clock.is_some_and(|clock| beyond * clock.seconds > LONG_AFTER);
            self.late += usize::from(is_late);
            return Ok(true);
        };
        if self.time.is_nan() && must_be_whole {
            return refuse("under `observations.window`, every reading needs its time, as a date".into());
        }
        self.time = self.time.clamp(first, last);
        Ok(beyond <= window)
    }

    fn cell(&mut self, row: usize, at: usize) -> Result<f64, String> {
        if self.cells[at].is_nan() {
            self.cells[at] = self.listing.coordinate(row, at)?;
        }
        Ok(self.cells[at])
    }

    /// NaN for those that it lacks.
    fn coordinates(&mut self, reading: Row, variable: usize) -> Result<Found, String> {
        let Row { row, is_given, must_be_whole, .. } = reading;
        let layout = self.layout;
        let (grid, verticals) = (&*layout.variables[variable].grid, &layout.details[variable].verticals);
        let mut found = Found { coordinates: SmallVec::new(), sounding: None };
        let mut latitude = 45.0;
        for n in 0..self.columns.access[variable].coordinates.len() {
            let Coordinate { role, axis, column, is_time, .. } = self.columns.access[variable].coordinates[n];
            let own = match column {
                Some(column) if Some(column.at) != self.columns.time || !is_time => {
                    self.cell(row, column.at)? * column.factor
                }
                _ => f64::NAN,
            };
            let time = axis.filter(|_| is_time && own.is_nan()).and_then(|axis| self.time_along(grid, axis));
            found.coordinates.push(time.unwrap_or(own));
            latitude = if role == Role::Latitude && own.is_finite() { own } else { latitude };
        }
        self.by_nodes(row, variable, &mut found.coordinates)?;
        for n in 0..found.coordinates.len() {
            let Coordinate { role, axis, .. } = self.columns.access[variable].coordinates[n];
            for k in 0..self.columns.access[variable].soundings.len() {
                let (column, measure, vertical) = self.columns.access[variable].soundings[k];
                // One that is not needed is still no stray cell.
                let _ = self.cell(row, column.at);
                if let Some(axis) =
                    axis.filter(|&axis| found.coordinates[n].is_nan() && axis == verticals[vertical].axis)
                    && let Some(value) = measure.convert(
                        self.cell(row, column.at)? * column.factor,
                        verticals[vertical].measure,
                        latitude,
                    )
                    && value.is_finite()
                {
                    (found.coordinates[n], found.sounding) = (grid.axes[axis].values[0], Some((vertical, value)));
                }
            }
            if let (Role::Level, Some(axis), Some(at), true) =
                (role, axis, self.columns.access[variable].level, found.coordinates[n].is_nan())
            {
                found.coordinates[n] = grid.axes[axis].value_at(self.cell(row, at)?);
            }
        }
        let access = &self.columns.access[variable];
        let is_across = |own: &Coordinate| matches!(own.role, Role::Latitude | Role::Longitude);
        let has_angle =
            access.coordinates.iter().zip(&found.coordinates).any(|(own, x)| is_across(own) && x.is_finite());
        let lacks = |(own, x): &(&Coordinate, &f64)| !x.is_finite() && (!is_given || (has_angle && is_across(own)));
        match access.coordinates.iter().zip(&found.coordinates).find(lacks) {
            Some((own, _))
                if must_be_whole
                    || (self.listing.is_table() && !is_given && self.columns_of(access, own).is_empty()) =>
            {
                Err(self.refusal(row, variable, own))
            }
            _ => Ok(found),
        }
    }

    /// The row's time as a value of the time axis. A number is one already.
    fn time_along(&self, grid: &Grid, axis: usize) -> Option<f64> {
        let (times, at) = (self.layout.times.as_ref()?, self.columns.time?);
        let is_number = !self.is_date && times.name != grid.axes[axis].name;
        Some(if is_number { self.cells[at] } else { grid.axes[axis].value_at(times.position(self.time)) })
    }

    /// Gives a reading the latitude and the longitude of a mesh's node, if it is placed by the node's numbers.
    fn by_nodes(&mut self, row: usize, variable: usize, coordinates: &mut [f64]) -> Result<(), String> {
        let grid = &self.layout.variables[variable].grid;
        if self.columns.access[variable].nodes.is_empty() {
            return Ok(());
        }
        let mut cells = vec![(0, 1.0)];
        for (axis, at) in self.columns.access[variable].nodes.clone() {
            let index = self.cell(row, at)?;
            if index.is_nan() {
                return Ok(());
            }
            cells = product(&cells, &grid.axes[axis].bracket(index).unwrap_or_default(), grid.axes[axis].stride);
        }
        if let [.., north, east] = coordinates {
            let point = [0, 1, 2].map(|n| cells.iter().map(|&(cell, weight)| weight * grid.place(cell).point[n]).sum());
            // No mesh has this latitude.
            [*north, *east] = if cells.is_empty() { [180.0, 0.0] } else { angles(&point) };
        }
        Ok(())
    }

    /// Those that could give a coordinate.
    fn columns_of(&self, access: &Access, own: &Coordinate) -> Vec<usize> {
        let is_level = own.role == Role::Level;
        let soundings =
            access.soundings.iter().filter(|_| is_level || matches!(own.role, Role::Space(_))).map(|own| own.0.at);
        let nodes = access.nodes.iter().filter(|_| own.axis.is_none()).map(|own| own.1);
        let others = [access.level.filter(|_| is_level), self.columns.time.filter(|_| own.is_time)];
        own.column
            .map(|column| column.at)
            .into_iter()
            .chain(soundings)
            .chain(nodes)
            .chain(others.into_iter().flatten())
            .collect()
    }

    fn refusal(&self, row: usize, variable: usize, own: &Coordinate) -> String {
        let layout = self.layout;
        let verticals = layout.details[variable].verticals.iter().filter(|vertical| Some(vertical.axis) == own.axis);
        let mut names: Vec<String> = verticals
            .map(|vertical| vertical.measure.name())
            .chain([if own.is_time { "time" } else { &own.name }])
            .map(quoted)
            .collect();
        names.dedup();
        let needs = format!("a reading of {} needs its {}", quoted(self.listing.name(row)), names.join(" or "));
        if let Some(&at) = self.columns_of(&self.columns.access[variable], own).first() {
            return self.listing.at(row, Some(at), &needs);
        }
        let has = |names: &[&str]| {
            self.listing.columns().iter().any(|own| names.iter().any(|name| own.to_lowercase().starts_with(name)))
        };
        let name = quoted(self.listing.name(row));
        let otherwise = format!("{needs}; add that column to {}", listed(self.listing.columns()));
        let why = match own.role {
            Role::Space(_) if has(&["lat"]) => {
                format!("{name} has no latitude and longitude. {}. Without them, {otherwise}", layout.how_to_place())
            }
            Role::Level if has(&["depth", "height", "pressure"]) => {
                let of_model = layout
                    .model_keys
                    .describing
                    .iter()
                    .filter(|rule| ["depth", "height", "pressure", "thickness"].contains(&rule.property));
                let wanted: Vec<&str> = of_model
                    .filter(|rule| matches(&rule.names, &layout.variables[variable].name))
                    .filter_map(|rule| Some(&**rule.value.first()?))
                    .collect();
                let hint = if wanted.is_empty() {
                    String::new()
                } else {
                    format!(" (the layout's are `{}`)", wanted.join("`, `"))
                };
                format!(
                    "the levels of {name} are not known in the table's terms. Name the file with them in `grid.file`, or set \
                     `state.NAME.depth`, `.height` or `.pressure`{hint}. Without them, {otherwise}"
                )
            }
            _ => otherwise,
        };
        self.listing.at(row, None, &why)
    }
}
