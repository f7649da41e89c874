//! Finds each reading's place, and the cells that it is interpolated from.

use std::sync::Arc;

use super::columns::Columns;
use super::coordinates::{Found, Reader};
use super::keys::Keys;
use super::layout::Layout;
use super::listing::Listing;
use super::soundings::Sounding;
use super::window::{Moment, Window};
use crate::analysis::readings::{Fate, Tap};
use crate::geometry::grid::{Role, Weights};
use crate::geometry::place::Place;

#[derive(Clone)]
pub struct Placer<'a> {
    listing: &'a Listing,
    layout: &'a Layout,
    pub columns: Arc<Columns>,
    window: Option<Window<'a>>,
    /// The variable on whose grid a reading is placed that came with its predictions and names none.
    anchor: usize,
    /// Of the last reading: what was read from each column, and its taps.
    pub cells: Vec<f64>,
    pub taps: Vec<Tap>,
    pub soundings: Vec<Sounding>,
    /// Whether any time was given as a date.
    pub has_dates: bool,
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
    /// Whether it came with its predictions.
    pub is_given: bool,
    /// Whether it is an error if it lacks a coordinate.
    pub is_required: bool,
}

impl<'a> Placer<'a> {
    pub fn new(listing: &'a Listing, layout: &'a Layout, keys: &Keys) -> Result<Self, String> {
        let columns = Columns::find(listing, layout);
        let fullness = |&n: &usize| {
            let variable = &layout.variables[n];
            (variable.update, !layout.details[n].verticals.is_empty(), variable.grid.cells())
        };
        Ok(Self {
            listing,
            layout,
            window: Window::new(layout.times.as_ref(), columns.time, keys)?,
            columns: columns.into(),
            anchor: (0..layout.variables.len()).rev().max_by_key(fullness).unwrap_or(0),
            cells: vec![f64::NAN; listing.columns().len()],
            taps: Vec::new(),
            soundings: Vec::new(),
            has_dates: false,
            late: 0,
            placeless: 0,
        })
    }

    /// Takes over what a clone has noted of later readings.
    pub fn merge(&mut self, more: Self) {
        self.soundings.extend(more.soundings);
        self.has_dates |= more.has_dates;
        self.late += more.late;
        self.placeless += more.placeless;
    }

    /// Leaves the reading's [`taps`](Self::taps) and [`cells`](Self::cells). Returns its place, or why it has none.
    pub fn place(&mut self, row: Row) -> Result<Result<Place, Fate>, String> {
        self.cells.fill(f64::NAN);
        self.taps.clear();
        let moment = self.moment(row)?;
        let anchor = [self.anchor];
        let is_nameless = row.is_given && row.variables.is_empty();
        let mut place = Some(Place::EVERYWHERE);
        for &variable in if is_nameless { &anchor } else { row.variables } {
            // Of an expression's variables, one with levels says where it is, and not one at the surface.
            let has_levels = self.layout.variables[variable].grid.levels() > 1;
            let own = self.on_grid(row, variable, moment)?;
            place = place.zip(own).map(|(place, own)| if has_levels { own.or(place) } else { place.or(own) });
        }
        self.placeless += usize::from(is_nameless && place.is_some_and(|place| place.point.iter().all(|x| x.is_nan())));
        let place =
            if moment.is_none_or(|own| own.is_within) { place.ok_or(Fate::Outside) } else { Err(Fate::OutOfWindow) };
        if place.is_err() {
            self.taps.clear();
            while self.soundings.pop_if(|own| own.reading == row.reading).is_some() {}
        }
        Ok(place)
    }

    fn moment(&mut self, row: Row) -> Result<Option<Moment>, String> {
        let Some(window) = &self.window else { return Ok(None) };
        let moment = window.moment(self.listing, row.row, row.is_required)?;
        if let Some(moment) = moment {
            self.cells[window.column] = moment.given;
            self.has_dates |= moment.is_date;
            self.late += usize::from(moment.is_late);
        }
        Ok(moment)
    }

    /// Its place on one variable's grid, unless it is outside.
    fn on_grid(&mut self, row: Row, variable: usize, moment: Option<Moment>) -> Result<Option<Place>, String> {
        let Self { listing, layout, .. } = *self;
        let (grid, access) = (&layout.variables[variable].grid, &self.columns.access[variable]);
        let time = self.window.as_ref().zip(moment);
        let mut reader = Reader { listing, layout, variable, access, row: row.row, time, cells: &mut self.cells };
        let found = reader.read()?;
        reader.check(&found, row.is_given, row.is_required)?;
        let Found { mut coordinates, sounding } = found;

        // A reading that came with its predictions may lie off the grid. It needs cells only to find its level.
        let off_grid = row.is_given.then(|| Place { point: grid.point_at(&coordinates), level: f64::NAN });
        let mut has_level = sounding.is_none();
        for (x, own) in coordinates.iter_mut().zip(&access.coordinates).filter(|own| row.is_given && own.0.is_nan()) {
            has_level &= own.role != Role::Level;
            *x = own.axis.map_or(f64::NAN, |axis| grid.axes[axis].values[0]);
        }
        let located = coordinates.iter().all(|x| x.is_finite()).then(|| grid.locate(&coordinates)).flatten();
        let Some((place, cells)) = located else { return Ok(off_grid) };
        let mut place = Place { level: if has_level { place.level } else { f64::NAN }, ..off_grid.unwrap_or(place) };
        self.taps
            .extend(cells.iter().filter(|_| !row.is_given).map(|&(cell, weight)| Tap::new(variable, cell, weight)));
        if let Some((vertical, value)) = sounding {
            if let Role::Space(n) = grid.axes[layout.details[variable].verticals[vertical].axis].role {
                place.point[n] = f64::NAN;
            }
            self.sound(row.reading, variable, vertical, value, cells);
        }
        Ok(Some(place))
    }

    /// Notes that a reading's level is still to be found. Its variables on one grid share that work.
    fn sound(&mut self, reading: usize, variable: usize, vertical: usize, value: f64, cells: Weights) {
        let grid = |variable: usize| &self.layout.variables[variable].grid;
        let mut earlier = self.soundings.iter_mut().rev().take_while(|own| own.reading == reading);
        match earlier.find(|own| Arc::ptr_eq(grid(own.variables[0]), grid(variable))) {
            Some(earlier) => earlier.variables.push(variable),
            None => self.soundings.push(Sounding {
                reading,
                variables: smallvec::smallvec![variable],
                vertical,
                value,
                cells,
            }),
        }
    }
}
