//! Reads one reading's coordinates on one variable's grid, and says what it lacks.

use smallvec::SmallVec;

use super::columns::{Access, Column, Coordinate};
use super::keys::matches;
use super::layout::Layout;
use super::listing::Listing;
use super::window::{Moment, Window};
use crate::geometry::grid::{Grid, Role, product};
use crate::geometry::place::angles;
use crate::names::{listed, quoted};

pub struct Reader<'a> {
    pub listing: &'a Listing,
    pub layout: &'a Layout,
    pub variable: usize,
    pub access: &'a Access,
    pub row: usize,
    pub time: Option<(&'a Window<'a>, Moment)>,
    /// What was read from each column of the row, so far.
    pub cells: &'a mut [f64],
}

/// As `Grid::locate` takes them, with NaN for those that it lacks.
pub struct Found {
    pub coordinates: SmallVec<[f64; 6]>,
    /// If it has a depth, a height or a pressure: the variable's vertical, and its value there. The first level then
    /// stands in among the coordinates.
    pub sounding: Option<(usize, f64)>,
}

impl<'a> Reader<'a> {
    fn grid(&self) -> &'a Grid {
        &self.layout.variables[self.variable].grid
    }

    fn cell(&mut self, at: usize) -> Result<f64, String> {
        if self.cells[at].is_nan() {
            self.cells[at] = self.listing.coordinate(self.row, at)?;
        }
        Ok(self.cells[at])
    }

    fn scaled(&mut self, column: Column) -> Result<f64, String> {
        Ok(self.cell(column.at)? * column.factor)
    }

    pub fn read(&mut self) -> Result<Found, String> {
        let access = self.access;
        let coordinates = access.coordinates.iter().map(|own| self.own(own)).collect::<Result<_, _>>()?;
        let mut found = Found { coordinates, sounding: None };
        self.by_nodes(&mut found.coordinates)?;
        let north = access.coordinates.iter().position(|own| own.role == Role::Latitude);
        let latitude = north.map_or(45.0, |n| found.coordinates[n]);
        for (x, own) in found.coordinates.iter_mut().zip(&access.coordinates) {
            let Some(axis) = own.axis.filter(|_| x.is_nan()) else { continue };
            let values = &self.grid().axes[axis];
            if let Some(sounding) = self.sounding(axis, latitude)? {
                (*x, found.sounding) = (values.values[0], Some(sounding));
            } else if let Some(at) = access.level.filter(|_| own.role == Role::Level) {
                *x = values.value_at(self.cell(at)?);
            }
        }
        // A height beside the pressure that is used is no stray cell.
        access.soundings.iter().for_each(|own| drop(self.cell(own.0.at)));
        Ok(found)
    }

    /// From the coordinate's own column, or from the time's.
    fn own(&mut self, coordinate: &Coordinate) -> Result<f64, String> {
        let time = self.time.zip(coordinate.axis).filter(|_| coordinate.is_time);
        let column = coordinate.column.filter(|column| time.is_none_or(|((window, _), _)| window.column != column.at));
        let own = column.map_or(Ok(f64::NAN), |column| self.scaled(column))?;
        Ok(time
            .filter(|_| own.is_nan())
            .map_or(own, |((window, moment), axis)| window.along(&self.grid().axes[axis], moment)))
    }

    /// The first of the row's depth, height and pressure that can be held against the levels along an axis.
    fn sounding(&mut self, axis: usize, latitude: f64) -> Result<Option<(usize, f64)>, String> {
        let verticals = &self.layout.details[self.variable].verticals;
        for &(column, measure, n) in self.access.soundings.iter().filter(|own| verticals[own.2].axis == axis) {
            let value = measure.convert(self.scaled(column)?, verticals[n].measure, latitude);
            if let Some(value) = value.filter(|value| value.is_finite()) {
                return Ok(Some((n, value)));
            }
        }
        Ok(None)
    }

    /// Gives a reading the latitude and the longitude of a mesh's node, if it is placed by the node's numbers.
    fn by_nodes(&mut self, coordinates: &mut [f64]) -> Result<(), String> {
        let ([.., north, east], [_, ..]) = (coordinates, &self.access.nodes[..]) else { return Ok(()) };
        let grid = self.grid();
        let mut cells = vec![(0, 1.0)];
        for &(axis, at) in &self.access.nodes {
            let index = self.cell(at)?;
            if index.is_nan() {
                return Ok(());
            }
            cells = product(&cells, &grid.axes[axis].bracket(index).unwrap_or_default(), grid.axes[axis].stride);
        }
        let point = [0, 1, 2].map(|n| cells.iter().map(|&(cell, weight)| weight * grid.place(cell).point[n]).sum());
        // No mesh has this latitude, so the reading is outside.
        [*north, *east] = if cells.is_empty() { [180.0, 0.0] } else { angles(&point) };
        Ok(())
    }

    /// Refuses a reading that lacks a coordinate, if it `is_required` or if the table has no column for it at all. One
    /// that came with its predictions may lack any but half of its place on the sphere.
    pub fn check(&self, found: &Found, is_given: bool, is_required: bool) -> Result<(), String> {
        let each = || self.access.coordinates.iter().zip(&found.coordinates);
        let is_across = |own: &Coordinate| matches!(own.role, Role::Latitude | Role::Longitude);
        let has_angle = each().any(|(own, x)| is_across(own) && x.is_finite());
        let lacking = each().find(|(own, x)| !x.is_finite() && (!is_given || (has_angle && is_across(own))));
        let is_error = |own: &&Coordinate| is_required || (self.listing.is_table() && self.columns_of(own).is_empty());
        lacking.map(|lacking| lacking.0).filter(is_error).map_or(Ok(()), |own| Err(self.refusal(own)))
    }

    /// Those that could give a coordinate.
    fn columns_of(&self, own: &Coordinate) -> Vec<usize> {
        let access = self.access;
        let is_level = own.role == Role::Level;
        let soundings =
            access.soundings.iter().filter(|_| is_level || matches!(own.role, Role::Space(_))).map(|own| own.0.at);
        let nodes = access.nodes.iter().filter(|_| own.axis.is_none()).map(|own| own.1);
        let others = [access.level.filter(|_| is_level), self.time.map(|time| time.0.column).filter(|_| own.is_time)];
        own.column
            .map(|column| column.at)
            .into_iter()
            .chain(soundings)
            .chain(nodes)
            .chain(others.into_iter().flatten())
            .collect()
    }

    fn refusal(&self, own: &Coordinate) -> String {
        let Self { layout, row, variable, .. } = *self;
        let verticals = layout.details[variable].verticals.iter().filter(|vertical| Some(vertical.axis) == own.axis);
        let mut names: Vec<String> = verticals
            .map(|vertical| vertical.measure.name())
            .chain([if own.is_time { "time" } else { &own.name }])
            .map(quoted)
            .collect();
        names.dedup();
        let needs = format!("a reading of {} needs its {}", quoted(self.listing.name(row)), names.join(" or "));
        if let Some(&at) = self.columns_of(own).first() {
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
