//! What a file's variables are, by the CF conventions: which are coordinates, and what grid each of the others has.

use std::collections::{HashMap, HashSet};

use netcdf_reader::{NcDimension, NcGroup, NcVariable};

use crate::geometry::grid::{Axis, Grid, Role};
use crate::geometry::mesh::Mesh;
use crate::geometry::place::on_sphere;
use crate::observations::arrays::{Dataset, Kind, is_packed, since, stored_as, text};
use crate::observations::names::{listed, quoted};

/// A node at a corner of a periodic grid's halo is there four times.
const MOST_REPEATS: usize = 4;

/// Whether a variable is a latitude or a longitude: its units are `degrees_north`, `degreeE` or the like.
fn horizontal(variable: &NcVariable) -> Option<Role> {
    let units = text(variable, "units")?.to_lowercase();
    let name = text(variable, "standard_name").unwrap_or_default();
    let direction = if is_in_radians(variable) { "" } else { units.strip_prefix("degree")? };
    match (direction.trim_start_matches(['s', '_', ' ']), name.as_str()) {
        ("north" | "n", _) | ("", "latitude") => Some(Role::Latitude),
        ("east" | "e", _) | ("", "longitude") => Some(Role::Longitude),
        _ => None,
    }
}

/// A grid whose own axes are in radians stays flat, since its half-width is in those units.
fn is_in_radians(variable: &NcVariable) -> bool {
    let units = text(variable, "units").unwrap_or_default().to_lowercase();
    ["rad", "radian", "radians"].contains(&units.as_str()) && !variable.is_coordinate_variable()
}

pub fn is_time(variable: &NcVariable) -> bool {
    text(variable, "units").is_some_and(|units| since(&units).is_some()) || variable.name.eq_ignore_ascii_case("time")
}

/// The variables that an attribute lists.
fn named_in(variable: &NcVariable, attribute: &str) -> Vec<String> {
    text(variable, attribute).unwrap_or_default().split_whitespace().map(str::to_owned).collect()
}

/// The variables that may be analysed: floats and packed integers that describe no grid and no time.
pub fn data_variables(file: &NcGroup) -> impl Iterator<Item = &NcVariable> {
    let all = &file.variables;
    let attributes = ["coordinates", "bounds", "climatology", "grid_mapping"];
    let describing: HashSet<String> = all.iter().flat_map(|v| attributes.map(|a| named_in(v, a))).flatten().collect();
    all.iter().filter(move |variable| {
        stored_as(variable).is_some_and(|scalar| scalar.kind == Kind::Float || is_packed(variable))
            && !(variable.is_coordinate_variable() || describing.contains(&variable.name))
            && !(horizontal(variable).is_some() || is_time(variable))
    })
}

/// Finds grids in a file.
pub struct Survey<'a> {
    file: &'a dyn Dataset,
    member: Option<&'a str>,
    /// Off the sphere, which coordinate of a point each dimension has been given.
    spaces: HashMap<String, usize>,
    /// The coordinates that were read, which the other files must share.
    pub coordinates: HashSet<String>,
}

impl<'a> Survey<'a> {
    pub fn new(file: &'a dyn Dataset, member: Option<&'a str>) -> Self {
        Self { file, member, spaces: HashMap::new(), coordinates: HashSet::new() }
    }

    /// Without the members' own, and those of one cell.
    fn dimensions<'v>(&self, variable: &'v NcVariable) -> Vec<&'v NcDimension> {
        variable.dimensions.iter().filter(|d| d.size != 1 && Some(d.name.as_str()) != self.member).collect()
    }

    /// A variable's latitude or longitude. The one that it names wins, and then the one with the most dimensions.
    fn find(&self, variable: &NcVariable, role: Role) -> Option<&'a NcVariable> {
        let own = self.dimensions(variable);
        let named = named_in(variable, "coordinates");
        let fits = |c: &&NcVariable| {
            horizontal(c) == Some(role) && self.dimensions(c).iter().all(|d| own.iter().any(|o| o.name == d.name))
        };
        let rank = |c: &&NcVariable| (named.contains(&c.name) || c.is_coordinate_variable(), self.dimensions(c).len());
        self.file.root().variables.iter().rev().filter(fits).max_by_key(rank)
    }

    /// How many of a variable's latitude and longitude vary over its cells.
    pub fn horizontal_rank(&self, variable: &NcVariable) -> usize {
        let found = [Role::Latitude, Role::Longitude].into_iter().filter_map(|role| self.find(variable, role));
        found.filter(|coordinate| !self.dimensions(coordinate).is_empty()).count()
    }

    fn values(&mut self, coordinate: &NcVariable) -> Result<Vec<f64>, String> {
        let dimensions = self.dimensions(coordinate);
        if !dimensions.is_empty() {
            self.coordinates.insert(coordinate.name.clone());
        }
        let array = self.file.read(coordinate)?;
        let spread = |positions: Vec<usize>, d: &&NcDimension| {
            let stride = array.stride(Some(&d.name));
            positions.iter().flat_map(|at| (0..d.size as usize).map(move |n| at + n * stride)).collect()
        };
        let positions: Vec<usize> = dimensions.iter().fold(vec![0], spread);
        let of_member = |member: usize| {
            let first = if member > 0 { member * array.stride(self.member) } else { 0 };
            positions.iter().map(|at| array.get(first + at)).collect::<Result<Vec<f64>, _>>()
        };
        let values = of_member(0)?;
        let own = coordinate.dimensions.iter().find(|d| Some(d.name.as_str()) == self.member);
        // Levels may move a little from member to member, and the first member's stand for all.
        for member in 1..own.filter(|_| horizontal(coordinate).is_some()).map_or(0, |d| d.size as usize) {
            if of_member(member)?.into_iter().zip(&values).any(|(own, &first)| differ(own, first)) {
                let name = quoted(&coordinate.name);
                return Err(format!("{name} differs between members 0 and {member}; the members must share one grid"));
            }
        }
        let unit = if horizontal(coordinate).is_some() { angle_unit(coordinate) } else { 1.0 };
        Ok(values.into_iter().map(|value| unit * value).collect())
    }

    /// Whether a variable lies on a staggered twin of another's grid, without a latitude and longitude of its own.
    pub fn is_unplaced(&self, variable: &NcVariable, placed: &NcVariable) -> bool {
        let coordinates = [Role::Latitude, Role::Longitude].into_iter().filter_map(|role| self.find(placed, role));
        let mut across: Vec<&NcDimension> = coordinates.flat_map(|coordinate| self.dimensions(coordinate)).collect();
        across.sort_by_key(|d| &d.name);
        across.dedup_by_key(|d| &d.name);
        let is_level = |d: &NcDimension| {
            self.coordinate(variable, &d.name).is_some_and(is_vertical)
                || (self.dimensions(placed).iter().any(|own| own.name == d.name)
                    && across.iter().all(|own| own.name != d.name))
        };
        let is_across = |d: &&&NcDimension| !is_level(d) && across.iter().any(|own| own.size.abs_diff(d.size) <= 1);
        self.horizontal_rank(variable) < self.horizontal_rank(placed)
            && across.len() == 2
            && self.dimensions(variable).iter().filter(is_across).count() >= 2
    }

    /// `horizontal_rank` is the greatest among the ensemble's variables. Above 0, the ensemble is on the sphere.
    pub fn grid(&mut self, variable: &NcVariable, horizontal_rank: usize) -> Result<Grid, String> {
        let mut stride = 1;
        let mut grid = Grid { axes: Vec::new(), mesh: None, fixed: None, angle_unit: 1.0 };
        for dimension in self.dimensions(variable).into_iter().rev() {
            let name = dimension.name.clone();
            let values = (0..dimension.size).map(|n| n as f64).collect();
            grid.axes.insert(
                0,
                Axis { dimension: name.clone(), name, values, stride, role: Role::Other, has_layers: false },
            );
            stride *= dimension.size as usize;
        }
        // A zonal mean beside whole fields is near everything.
        if horizontal_rank > 0 && self.horizontal_rank(variable) == horizontal_rank {
            self.put_on_sphere(variable, &mut grid)?;
        }
        let mut spatial = Vec::new();
        for (n, axis) in grid.axes.iter_mut().enumerate().filter(|(_, axis)| axis.role == Role::Other) {
            let coordinate = self.coordinate(variable, &axis.dimension);
            if let Some(coordinate) = coordinate {
                axis.name.clone_from(&coordinate.name);
                axis.values = self.values(coordinate)?;
                axis.has_layers = has_layers(coordinate);
            }
            let timelike = coordinate.is_some_and(is_time) || axis.dimension.eq_ignore_ascii_case("time");
            if !timelike && (horizontal_rank == 0 || coordinate.and_then(horizontal).is_none()) {
                spatial.push((n, coordinate));
            }
        }
        if horizontal_rank == 0 {
            self.put_in_space(variable, &mut grid, &spatial)?;
        } else if let Some(&(n, _)) = spatial.iter().max_by_key(|(_, coordinate)| coordinate.is_some_and(is_vertical)) {
            grid.axes[n].role = Role::Level;
        }
        let in_order = |values: &[f64]| values.is_sorted_by(|a, b| a < b) || values.is_sorted_by(|a, b| a > b);
        match grid.axes.iter().find(|axis| !in_order(&axis.values)) {
            Some(Axis { name, .. }) => Err(format!(
                "the coordinate {} neither rises nor falls all along, or has missing values; sort the file by it",
                quoted(name)
            )),
            None => Ok(grid),
        }
    }

    /// The variable of a dimension's name, or else one along it that `variable` lists among its coordinates.
    fn coordinate(&self, variable: &NcVariable, dimension: &str) -> Option<&'a NcVariable> {
        let along = |name: &str| {
            let found = self.file.root().variables.iter().find(|c| c.name == name && stored_as(c).is_some());
            found.filter(|c| matches!(self.dimensions(c)[..], [only] if only.name == dimension))
        };
        along(dimension).or_else(|| named_in(variable, "coordinates").iter().find_map(|name| along(name)))
    }

    fn put_on_sphere(&mut self, variable: &NcVariable, grid: &mut Grid) -> Result<(), String> {
        let roles = [Role::Latitude, Role::Longitude];
        let found = roles.map(|role| self.find(variable, role));
        grid.angle_unit = found.into_iter().flatten().next().map_or(1.0, angle_unit);
        let position = |d: &NcDimension| grid.axes.iter().position(|axis| axis.dimension == d.name);
        let along = found.map(|c| c.iter().flat_map(|c| self.dimensions(c)).filter_map(position).collect::<Vec<_>>());
        if let ([Some(north), Some(east)], true) = (found, along[0] == along[1] && along[0].len() <= 2) {
            let extent = |n: usize| (grid.axes[n].values.len(), grid.axes[n].stride);
            let axes = match along[0][..] {
                [rows, columns] => [extent(rows), extent(columns)],
                _ => [(1, 1), extent(along[0][0])],
            };
            let angles: Vec<(f64, f64)> = self.values(north)?.into_iter().zip(self.values(east)?).collect();
            // Halos may repeat a node. Many at 0°N 0°E are land that no processor wrote.
            let has_blanks = angles.iter().filter(|&&angles| angles == (0.0, 0.0)).count() > MOST_REPEATS;
            let point =
                |(a, b): (f64, f64)| if has_blanks && (a, b) == (0.0, 0.0) { [f64::NAN; 3] } else { on_sphere(a, b) };
            let points = angles.into_iter().map(point);
            grid.mesh = Some(Mesh::new([north.name.clone(), east.name.clone()], axes, points));
            along[0].iter().for_each(|&n| grid.axes[n].role = Role::Mesh);
            return Ok(());
        }
        let mut fixed = [0.0; 2];
        for (n, coordinate) in found.iter().enumerate().filter_map(|(n, c)| Some((n, (*c)?))) {
            let values = self.values(coordinate)?;
            match along[n][..] {
                [] => fixed[n] = values[0],
                [only] => {
                    let values = if roles[n] == Role::Longitude { unwrapped(values) } else { values };
                    grid.axes[only] =
                        Axis { name: coordinate.name.clone(), values, role: roles[n], ..grid.axes[only].clone() };
                }
                _ => {
                    return Err(format!(
                        "the latitude and the longitude of {} must have one dimension each, or the same two",
                        quoted(&variable.name)
                    ));
                }
            }
        }
        grid.fixed = Some(fixed);
        Ok(())
    }

    /// A dimension keeps its direction in every variable. A new one, as on a staggered grid, goes by its coordinate's
    /// `axis`, or else by its position from the last.
    fn put_in_space(
        &mut self,
        variable: &NcVariable,
        grid: &mut Grid,
        spatial: &[(usize, Option<&NcVariable>)],
    ) -> Result<(), String> {
        let known = |&(n, _): &(usize, _)| self.spaces.get(&grid.axes[n].dimension).copied();
        let mut taken: Vec<usize> = spatial.iter().filter_map(known).collect();
        for (position, &(n, coordinate)) in spatial.iter().rev().enumerate() {
            let letter = coordinate.and_then(|c| text(c, "axis")).and_then(|axis| "XYZ".find(&axis.to_uppercase()));
            let free = letter.into_iter().chain([position, 0, 1, 2]).find(|space| *space < 3 && !taken.contains(space));
            let space = self.spaces.get(&grid.axes[n].dimension).copied().or(free).ok_or_else(|| {
                let names: Vec<&str> = spatial.iter().map(|&(n, _)| grid.axes[n].name.as_str()).collect();
                format!("{} has the axes {}, and at most three can be in space", quoted(&variable.name), listed(&names))
            })?;
            self.spaces.insert(grid.axes[n].dimension.clone(), space);
            taken.push(space);
            grid.axes[n].role = Role::Space(space);
        }
        Ok(())
    }
}

fn is_vertical(coordinate: &NcVariable) -> bool {
    coordinate.attribute("positive").is_some() || text(coordinate, "axis").is_some_and(|axis| axis == "Z")
}

/// Pressure levels are no layers, and 0 is no surface there.
fn has_layers(coordinate: &NcVariable) -> bool {
    let units = text(coordinate, "units").unwrap_or_default().to_lowercase();
    let is_pressure = ["pa", "hpa", "mb", "mbar", "millibar", "millibars"].contains(&units.as_str());
    (is_vertical(coordinate) || coordinate.name.eq_ignore_ascii_case("depth")) && !is_pressure
}

/// In degrees.
fn angle_unit(coordinate: &NcVariable) -> f64 {
    if is_in_radians(coordinate) { 1_f64.to_degrees() } else { 1.0 }
}

/// Whether two values of a coordinate differ. One may be in single precision and the other in double.
pub fn differ(a: f64, b: f64) -> bool {
    a.is_nan() != b.is_nan() || (a - b).abs() > 2e-7 * a.abs()
}

/// Longitudes without their jump at the date line or at Greenwich.
fn unwrapped(mut longitudes: Vec<f64>) -> Vec<f64> {
    for n in 1..longitudes.len() {
        let step = longitudes[n] - longitudes[n - 1];
        if step.abs() > 180.0 {
            longitudes[n] -= 360.0 * (step / 360.0).round();
        }
    }
    longitudes
}
