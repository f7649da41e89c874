//! Which columns of the readings give the coordinates of each variable.

use super::layout::Layout;
use super::listing::{Listing, NEEDED, best_column};
use crate::geometry::grid::Role;
use crate::geometry::units::{Measure, in_header, is_radian};
use crate::names::{Names, synonyms, unconverted};

#[derive(Clone, Copy)]
pub struct Column {
    pub at: usize,
    /// Takes its numbers to the grid's units, or to m or hPa.
    pub factor: f64,
}

/// One of those that place a reading on a grid.
pub struct Coordinate {
    pub name: String,
    pub role: Role,
    /// Unless it is a mesh's latitude or longitude.
    pub axis: Option<usize>,
    pub column: Option<Column>,
    pub is_time: bool,
}

/// How the readings of one variable are placed.
pub struct Access {
    /// In the order that `Grid::locate` takes them.
    pub coordinates: Vec<Coordinate>,
    /// The columns of depths, heights or pressures, each with what it measures and the vertical that it is held against.
    pub soundings: Vec<(Column, Measure, usize)>,
    /// A column that counts the levels from 0.
    pub level: Option<usize>,
    /// In place of a latitude and a longitude: for each axis of a mesh, the column that counts along it.
    pub nodes: Vec<(usize, usize)>,
}

pub struct Columns {
    /// For each variable.
    pub access: Vec<Access>,
    pub time: Option<usize>,
    /// The columns that are read, each with its name in `readings.csv`.
    pub read: Vec<(usize, String)>,
    pub notices: Vec<String>,
}

struct Search<'a> {
    headers: &'a [String],
    layout: &'a Layout,
    /// The table's own names, and then the files' coordinates.
    names: Vec<&'a str>,
    lookup: Names,
    read: Vec<(usize, String)>,
    converted: Vec<usize>,
}

impl Columns {
    pub fn find(listing: &Listing, layout: &Layout) -> Self {
        let mut names = NEEDED.to_vec();
        for name in layout.variables.iter().flat_map(|variable| variable.grid.coordinates()) {
            names.extend(Some(name).filter(|name| !names.contains(name)));
        }
        let lookup = Names::new(names.iter().copied());
        let headers = listing.columns();
        let mut search = Search { headers, layout, names, lookup, read: Vec::new(), converted: Vec::new() };
        let access = (0..layout.variables.len()).map(|n| search.access(n)).collect();
        let time =
            layout.times.as_ref().and_then(|times| search.named(&["time"]).or_else(|| search.named(&[&times.name])));
        time.inspect(|&at| search.note(at, "time"));
        let Search { read, converted, .. } = search;
        let is_read = |at: &usize| listing.is_needed(*at) || read.iter().any(|own| own.0 == *at);
        let is_as_it_stands =
            |at: &usize| !converted.contains(at) && !layout.coordinate_units.contains_key(&headers[*at]);
        let with_units =
            (0..headers.len()).filter(|at| in_header(&headers[*at]).is_some() && is_read(at) && is_as_it_stands(at));
        let notices = with_units.map(|at| unconverted(&headers[at])).collect();
        Self { access, time, read, notices }
    }
}

impl Search<'_> {
    fn named(&self, names: &[&str]) -> Option<usize> {
        best_column(self.headers, &Names::new(names.iter().copied()), |_| true)
    }

    fn of_coordinate(&self, name: &str) -> Option<usize> {
        best_column(self.headers, &self.lookup, |n| self.names[n] == name)
    }

    fn note(&mut self, at: usize, name: &str) {
        if self.read.iter().all(|own| own.0 != at) {
            self.read.push((at, name.into()));
        }
    }

    /// Those in its header, or else those of the files' coordinate that it is named for.
    fn units(&self, at: usize) -> Option<&str> {
        let known = &self.layout.coordinate_units;
        let header = &self.headers[at];
        let named = || known.get(header).or_else(|| known.get(self.names[self.lookup.find(header)?.0]));
        in_header(header).or_else(|| named().map(String::as_str))
    }

    fn angle(&mut self, name: &str, usual: &'static str) -> Option<Column> {
        let own = self.of_coordinate(name);
        let at = own.or_else(|| self.named(&synonyms(usual).collect::<Vec<_>>()))?;
        self.note(at, if own.is_some() || synonyms(name).next().is_some() { name } else { usual });
        let is_in_degrees = self.headers[at].eq_ignore_ascii_case(usual) || !self.units(at).is_some_and(is_radian);
        self.converted.extend(
            Some(at).filter(|_| !is_in_degrees || self.units(at).is_some_and(|units| units.starts_with(['d', '°']))),
        );
        Some(Column { at, factor: if is_in_degrees { 1.0 } else { 1_f64.to_degrees() } })
    }

    /// The column of an axis's own coordinate. A unit in its header is converted, if the coordinate's is known.
    fn axis(&mut self, name: &str) -> Option<Column> {
        let by_synonym = || {
            self.named(&synonyms(name).collect::<Vec<_>>()).filter(|&at| self.lookup.find(&self.headers[at]).is_none())
        };
        let at = self.of_coordinate(name).or_else(by_synonym)?;
        let own = self.layout.coordinate_units.get(name);
        let ratio = |measure: Measure| Some(measure.in_unit(in_header(&self.headers[at])?)? / measure.in_unit(own?)?);
        let factor = Measure::ALL.into_iter().find_map(ratio);
        self.converted.extend(factor.map(|_| at));
        self.note(at, if factor.is_some_and(|factor| factor != 1.0) { &self.headers[at] } else { name });
        Some(Column { at, factor: factor.unwrap_or(1.0) })
    }

    /// A column of depths, heights or pressures, by that name or by the `own` one of the files' coordinate.
    fn sounding(&mut self, measure: Measure, own: Option<&str>) -> Option<Column> {
        let at = self
            .named(&[measure.name(), if measure == Measure::Height { "altitude" } else { measure.name() }])
            .or_else(|| self.named(&[own?]))?;
        let factor = self.units(at).and_then(|units| measure.in_unit(units));
        self.converted.extend(factor.map(|_| at));
        let is_usual =
            factor.is_none_or(|factor| factor == 1.0) && Names::new([measure.name()]).find(&self.headers[at]).is_some();
        self.note(at, if is_usual { measure.name() } else { &self.headers[at] });
        Some(Column { at, factor: factor.unwrap_or(1.0) })
    }

    fn access(&mut self, variable: usize) -> Access {
        let layout = self.layout;
        let (grid, verticals) = (&layout.variables[variable].grid, &layout.details[variable].verticals);
        let mut coordinates = Vec::new();
        for (n, axis) in grid.axes.iter().enumerate().filter(|(_, axis)| axis.role != Role::Mesh) {
            // Levels that are called `height` and have no such units, as ICON's, yield to the heights themselves.
            let units = layout.coordinate_units.get(&axis.name).map_or("", String::as_str);
            let yields = verticals.iter().any(|own| {
                own.axis == n
                    && own.text != axis.name
                    && axis.name.eq_ignore_ascii_case(own.measure.name())
                    && own.measure.in_unit(units).is_none()
            });
            let column = match axis.role {
                Role::Latitude => self.angle(&axis.name, "latitude"),
                Role::Longitude => self.angle(&axis.name, "longitude"),
                _ if yields => None,
                _ => self.axis(&axis.name),
            };
            let is_time = layout.times.as_ref().is_some_and(|times| times.dimension.as_ref() == Some(&axis.dimension));
            coordinates.push(Coordinate { name: axis.name.clone(), role: axis.role, axis: Some(n), column, is_time });
        }
        let mut nodes = Vec::new();
        if let Some(mesh) = &grid.mesh {
            for (name, (role, usual)) in
                mesh.names.iter().zip([(Role::Latitude, "latitude"), (Role::Longitude, "longitude")])
            {
                coordinates.push(Coordinate {
                    name: usual.into(),
                    role,
                    axis: None,
                    column: self.angle(name, usual),
                    is_time: false,
                });
            }
            if coordinates.iter().any(|own| own.axis.is_none() && own.column.is_none()) {
                let across = grid.axes.iter().enumerate().filter(|(_, axis)| axis.role == Role::Mesh);
                nodes = across
                    .map(|(n, axis)| Some((n, self.named(&[&axis.dimension])?)))
                    .collect::<Option<_>>()
                    .unwrap_or_default();
                nodes.iter().for_each(|&(n, at)| self.note(at, &grid.axes[n].dimension));
            }
        }
        // Each measure is held against the vertical of its own kind before one that it has to be converted to. A
        // sonde has both a pressure and a height, and measures the first.
        let mut pairs: Vec<(Measure, usize)> =
            Measure::ALL.into_iter().flat_map(|own| (0..verticals.len()).map(move |n| (own, n))).collect();
        pairs.retain(|&(own, n)| own.convert(0.0, verticals[n].measure, 0.0).is_some());
        pairs.sort_by_key(|&(own, n)| (own != verticals[n].measure, own != Measure::Pressure));
        let sounding = |(measure, n): (Measure, usize)| {
            let is_own = verticals[n].measure == measure && grid.axes.iter().all(|axis| axis.name != verticals[n].text);
            let own = Some(&*verticals[n].text)
                .filter(|text| is_own && layout.coordinate_units.contains_key(*text) && verticals[n].keeps_sign());
            Some((self.sounding(measure, own)?, measure, n))
        };
        let soundings = pairs.into_iter().filter_map(sounding).collect();
        let level = self.named(&["level"]).filter(|_| grid.levels() > 1 && !self.names.contains(&"level"));
        level.inspect(|&at| self.note(at, "level"));
        Access { coordinates, soundings, level, nodes }
    }
}
