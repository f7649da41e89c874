//! Finds a variable's latitude and longitude, and puts its grid on the sphere.

use std::sync::Arc;

use netcdf_reader::NcVariable;

use super::catalogue::{Catalogue, Entry, Link};
use super::conventions::{coordinate, horizontal, is_time, named_in};
use super::field::{Field, Recipe};
use super::source::{Dimension, member_axis};
use crate::files::coding::text;
use crate::geometry::grid::{Axis, Grid, Role};
use crate::geometry::mesh::Mesh;
use crate::geometry::place::{Point, RADIUS, on_sphere};
use crate::geometry::triangles::Elements;
use crate::geometry::units::is_radian;
use crate::linear::dot;
use crate::names::quoted;

/// A node at a corner of a periodic grid's halo is there four times.
const MOST_REPEATS: usize = 4;
const ROLES: [Role; 2] = [Role::Latitude, Role::Longitude];

/// A latitude or a longitude, and how it lies along a variable's axes.
#[derive(Clone)]
pub struct Angle<'a> {
    recipe: Recipe<'a>,
    own: Vec<Dimension>,
    links: Vec<Link>,
    /// If the variable is on a mesh's faces or edges: the nodes of each. The links are then those of this table.
    elements: Option<Arc<Elements>>,
}

/// A variable's latitude and longitude, as far as it has them.
#[derive(Clone, Default)]
pub struct Horizontal<'a>([Option<Angle<'a>>; 2]);

pub struct Finder<'a, 'b> {
    pub catalogue: &'b Catalogue<'a>,
    /// The tables of a mesh's elements, each with its dimension.
    tables: Vec<(Entry<'a>, Dimension, Arc<Elements>)>,
}

impl<'a, 'b> Finder<'a, 'b> {
    pub fn new(catalogue: &'b Catalogue<'a>, connectivity: &[String]) -> Result<Self, String> {
        let mut tables: Vec<(Entry, _, _)> = Vec::new();
        for entry in connectivity.iter().filter_map(|name| catalogue.find(name)) {
            let is_new = tables.iter().all(|table| table.0.variable.name != entry.variable.name);
            let (Ok([first, second]), true) =
                (<[Dimension; 2]>::try_from(catalogue.dimensions(entry.variable)), is_new)
            else {
                continue;
            };
            let values = catalogue.values_of(entry, 0)?;
            let start =
                entry.variable.attribute("start_index").and_then(|own| own.value.as_f64_vec()?.first().copied());
            let start = start.or_else(|| text(entry.variable, "start_index")?.parse().ok());
            let start = start.unwrap_or(if values.contains(&0.0) { 0.0 } else { 1.0 });
            let corners_first = first.1 < second.1 && !(3..=4).contains(&second.1);
            let (along, corners) = if corners_first { (second, first.1) } else { (first, second.1) };
            let at = |n: usize| if corners_first { n % corners * along.1 + n / corners } else { n };
            let nodes = (0..values.len())
                .map(|n| Some(values[at(n)] - start).filter(|node| *node >= 0.0).map(|node| node as usize));
            let elements = Arc::new(Elements::new(corners, nodes));
            tables.push((entry, along, elements));
        }
        Ok(Self { catalogue, tables })
    }

    fn angle(&self, recipe: &Recipe<'a>, target: &[Dimension]) -> Option<Angle<'a>> {
        let catalogue = self.catalogue;
        let fullest =
            recipe.operands.iter().flatten().max_by_key(|entry| catalogue.dimensions(entry.variable).len())?;
        let own = catalogue.dimensions(fullest.variable);
        let linked = |own: &[Dimension], entry: &Entry| {
            catalogue.links(own, entry.is_of_members, target).into_iter().collect::<Option<Vec<Link>>>()
        };
        let (mut links, elements) = linked(&own, fullest).map(|links| (links, None)).or_else(|| {
            let mut tables = self.tables.iter().filter(|table| matches!(own[..], [(_, nodes)] if table.2.suits(nodes)));
            tables.find_map(|(entry, along, elements)| {
                Some((linked(std::slice::from_ref(along), entry)?, Some(elements.clone())))
            })
        })?;
        recipe.shift(&mut links, target);
        Some(Angle { recipe: recipe.clone(), own, links, elements })
    }

    /// Of the pairs that fit a variable, the first that needs no interpolation, or else the first.
    pub fn described(&self, pairs: &[[Recipe<'a>; 2]], target: &[Dimension]) -> Result<Option<Horizontal<'a>>, String> {
        let fit = |[north, east]: &[Recipe<'a>; 2]| Some([self.angle(north, target)?, self.angle(east, target)?]);
        let mut fitting: Vec<[Angle; 2]> = pairs.iter().filter_map(fit).collect();
        fitting.sort_by_key(|pair| pair[0].is_derived());
        for pair in fitting {
            // Some files have a coordinate that was never filled in.
            let is_blank = |angle: &Angle| {
                let values = angle.recipe.operands[0].map(|entry| self.catalogue.values(entry)).transpose()?;
                Ok::<_, String>(values.is_some_and(|values| values.len() > 1 && values.iter().all(|&x| x == values[0])))
            };
            if !(is_blank(&pair[0])? && is_blank(&pair[1])?) {
                return Ok(Some(Horizontal(pair.map(Some))));
            }
        }
        Ok(None)
    }

    /// By CF. The one that the variable names wins, then one on its own cells, then the one with the most dimensions.
    pub fn by_attributes(&self, variable: &NcVariable) -> Horizontal<'a> {
        let target = self.catalogue.dimensions(variable);
        let named = named_in(variable, "coordinates");
        let find = |role: Role| {
            let entries = self.catalogue.entries().filter(|entry| horizontal(entry.variable) == Some(role));
            let angles = entries.filter_map(|entry| Some((entry.variable, self.angle(&Recipe::bare(entry), &target)?)));
            let rank = |(own, angle): &(&NcVariable, Angle)| {
                let is_named = named.contains(&own.name) || own.is_coordinate_variable();
                std::cmp::Reverse((!angle.is_derived(), is_named, angle.links.len()))
            };
            angles.min_by_key(rank).map(|found| found.1)
        };
        Horizontal(ROLES.map(find))
    }

    /// In degrees, along its own dimensions.
    fn degrees(&self, angle: &Angle) -> Result<Vec<f64>, String> {
        let catalogue = self.catalogue;
        for &entry in angle.recipe.operands.iter().flatten() {
            let first = catalogue.coordinate_values(entry)?;
            let own = member_axis(entry.variable, catalogue.first.dimension).filter(|_| entry.is_of_members);
            for member in 1..own.map_or(0, |axis| entry.variable.dimensions[axis].size as usize) {
                if catalogue.values_of(entry, member)?.into_iter().zip(&*first).any(|(own, &first)| differ(own, first))
                {
                    let name = quoted(&entry.variable.name);
                    return Err(format!(
                        "{name} differs between members 0 and {member}; the members must share one grid"
                    ));
                }
            }
        }
        let recipe = Recipe { shift: None, ..angle.recipe.clone() };
        let field = recipe.bind(catalogue, &angle.own, None, false)?;
        let field =
            field.ok_or_else(|| format!("the variables of {} do not share their dimensions", quoted(&recipe.text)))?;
        let units = recipe.only().and_then(|entry| text(entry.variable, "units"));
        let unit = if units.is_some_and(|units| is_radian(&units)) { 1_f64.to_degrees() } else { 1.0 };
        Ok(field.tabulated().0.into_iter().map(|value| unit * value).collect())
    }

    pub fn put_on_sphere(&self, variable: &NcVariable, found: &Horizontal, grid: &mut Grid) -> Result<(), String> {
        let shape: Vec<usize> = grid.axes.iter().map(|axis| axis.values.len()).collect();
        let moved = |values: Vec<f64>, angle: &Angle| {
            Field::of(values.into(), angle.links.clone(), shape.clone()).tabulated().0
        };
        let mismatched = || {
            let name = quoted(&variable.name);
            format!("the latitude and the longitude of {name} must have one dimension each, or the same two")
        };
        if let [Some(north), Some(east)] = &found.0
            && north.own == east.own
            && !north.links.is_empty()
        {
            let mut points = points(self.degrees(north)?, self.degrees(east)?);
            if let Some(elements) = &north.elements {
                points = elements.middles(&points).into_iter().map(on_surface).collect();
            }
            if north.is_derived() || !north.links.is_sorted_by_key(|link| link.axis) {
                let [x, y, z] = [0, 1, 2].map(|n| moved(points.iter().map(|point| point[n]).collect(), north));
                points = (0..x.len()).map(|n| on_surface([x[n], y[n], z[n]])).collect();
            }
            let names = [north, east].map(|angle| angle.recipe.text.clone());
            return self.lay_mesh(variable, names, &found.axes(), &points, grid).ok_or_else(mismatched);
        }
        let mut fixed = [0.0; 2];
        for (n, angle) in found.0.iter().enumerate().filter_map(|(n, angle)| Some((n, angle.as_ref()?))) {
            let values = self.degrees(angle)?;
            match angle.links[..] {
                [] => fixed[n] = values[0],
                [Link { axis, .. }] => {
                    let values = moved(if ROLES[n] == Role::Longitude { unwrapped(values) } else { values }, angle);
                    grid.axes[axis] =
                        Axis { name: angle.recipe.text.clone(), values, role: ROLES[n], ..grid.axes[axis].clone() };
                }
                _ => return Err(mismatched()),
            }
        }
        grid.fixed = Some(fixed);
        Ok(())
    }

    /// The first of the `axes` may be the time, with which a nest may move.
    fn lay_mesh(
        &self,
        variable: &NcVariable,
        names: [String; 2],
        axes: &[usize],
        points: &[Point],
        grid: &mut Grid,
    ) -> Option<()> {
        if points.len() != axes.iter().map(|&n| grid.axes[n].values.len()).product::<usize>() {
            return None;
        }
        let first = (grid.axes[axes[0]].dimension.clone(), grid.axes[axes[0]].values.len());
        let is_timed = super::times::is_called_time(&first.0)
            || coordinate(self.catalogue, variable, &first).is_some_and(|own| is_time(own.variable));
        let (time, axes) = axes.split_at(usize::from(axes.len() > 1 && is_timed));
        let extent = |n: usize| (grid.axes[n].values.len(), grid.axes[n].stride);
        let extents = match *axes {
            [rows, columns] => [extent(rows), extent(columns)],
            [nodes] => [(1, 1), extent(nodes)],
            _ => return None,
        };
        let nodes = extents[0].0 * extents[1].0;
        let faces = self
            .tables
            .iter()
            .map(|table| &table.2)
            .find(|faces| axes.len() == 1 && faces.are_faces() && faces.suits(nodes));
        let mesh = |points: &[Point]| Mesh::new(names.clone(), extents, points.iter().copied(), faces.cloned());
        let bits = |points| bytemuck::cast_slice::<Point, u64>(points);
        grid.mesh = Some(mesh(&points[..nodes]));
        if points.chunks(nodes).any(|later| bits(later) != bits(&points[..nodes])) {
            grid.moving = Some((time[0], points.chunks(nodes).map(mesh).collect()));
        }
        axes.iter().for_each(|&n| grid.axes[n].role = Role::Mesh);
        Some(())
    }
}

impl Angle<'_> {
    /// Whether it has to be interpolated to the variable's cells.
    fn is_derived(&self) -> bool {
        self.elements.is_some() || self.links.iter().any(|link| link.offset != 0.0)
    }
}

impl Horizontal<'_> {
    /// How many of the two vary over the variable's cells.
    pub fn rank(&self) -> usize {
        self.0.iter().flatten().filter(|angle| !angle.links.is_empty()).count()
    }

    /// The variable's axes along which they do.
    pub fn axes(&self) -> Vec<usize> {
        let mut axes: Vec<usize> =
            self.0.iter().flatten().flat_map(|angle| &angle.links).map(|link| link.axis).collect();
        axes.sort_unstable();
        axes.dedup();
        axes
    }

    /// Where they come from, in words.
    pub fn describe(&self) -> String {
        let names: Vec<String> = self.0.iter().flatten().map(|angle| quoted(&angle.recipe.text)).collect();
        let how = match self.0.iter().flatten().find(|angle| angle.is_derived()) {
            Some(Angle { elements: Some(_), .. }) => ", in the middle of each element",
            Some(_) => ", staggered",
            None => "",
        };
        names.join(" and ") + how
    }
}

fn points(north: Vec<f64>, east: Vec<f64>) -> Vec<Point> {
    let angles = || north.iter().copied().zip(east.iter().copied());
    // Halos may repeat a node. Many at 0°N 0°E are land that no processor wrote.
    let has_blanks = angles().filter(|&angles| angles == (0.0, 0.0)).count() > MOST_REPEATS;
    angles().map(|(a, b)| if has_blanks && (a, b) == (0.0, 0.0) { [f64::NAN; 3] } else { on_sphere(a, b) }).collect()
}

fn on_surface(point: Point) -> Point {
    point.map(|x| x * RADIUS / dot(&point, &point).sqrt())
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
