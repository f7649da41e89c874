//! A variable's cells: where each lies, and which of them make the value at a reading.

use super::mesh::Mesh;
use super::place::{Place, Point, on_sphere, squared_distance};

/// A reading this share of a cell beyond a grid's edge is on the edge: coordinates are rounded when typed.
pub const SLACK: f64 = 0.01;

/// One this share of a cell from a cell's centre is on it but for rounding, and needs no neighbour.
const ON_CELL: f64 = 1e-11;

/// Cells, or positions along an axis, with weights that sum to 1.
pub type Weights = Vec<(usize, f64)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Latitude,
    Longitude,
    /// One of the axes along which the mesh's latitude and longitude vary.
    Mesh,
    /// Off the sphere: this coordinate of a point.
    Space(usize),
    /// On the sphere: the vertical.
    Level,
    /// No distance is counted along it, as along time.
    Other,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Axis {
    pub dimension: String,
    /// The name of its coordinate, which is the dimension's own if it has none.
    pub name: String,
    /// Its coordinate, or the cells' numbers. Longitudes are unwrapped, so that they never jump by 360.
    pub values: Vec<f64>,
    pub stride: usize,
    pub role: Role,
    /// Whether its cells are layers, of which the first may begin at the surface.
    pub has_layers: bool,
}

/// Cells are numbered as the file has them, with the last axis fastest. Axes of one cell are left out.
#[derive(Default)]
pub struct Grid {
    pub axes: Vec<Axis>,
    pub mesh: Option<Mesh>,
    /// On a regular grid of the sphere, the latitude and the longitude that hold where no axis gives one.
    pub fixed: Option<[f64; 2]>,
    /// For a mesh that moves, as a storm's nest does: the axis of time, and the mesh at each time.
    pub moving: Option<(usize, Vec<Mesh>)>,
    /// Where its levels lie among those that the vertical taper counts, unless they are those. A field at the surface
    /// has one such number and no axis of levels.
    pub level_numbers: Vec<f64>,
}

impl Grid {
    pub fn cells(&self) -> usize {
        self.axes.first().map_or(1, |axis| axis.stride * axis.values.len())
    }

    /// The axes from the first that has a direction in space. Those before it stack layers of the same points.
    fn column_axes(&self) -> &[Axis] {
        let layered = self.axes.iter().take_while(|axis| !axis.is_in_space()).count();
        &self.axes[self.moving.as_ref().map_or(layered, |moving| moving.0.min(layered))..]
    }

    /// The cells of a layer. Cell number `layer · columns + column` lies at its column's point.
    pub fn columns(&self) -> usize {
        self.column_axes().first().map_or(1, |axis| axis.stride * axis.values.len())
    }

    pub fn has_levels_in_columns(&self) -> bool {
        self.column_axes().iter().any(|axis| axis.role == Role::Level)
    }

    pub fn shares_columns(&self, other: &Self) -> bool {
        let names = |grid: &Self| grid.mesh.as_ref().map(|mesh| mesh.names.clone());
        self.column_axes() == other.column_axes() && self.fixed == other.fixed && names(self) == names(other)
    }

    /// The median distance between neighbouring columns, in each direction.
    pub fn spacings(&self) -> Vec<f64> {
        const SAMPLE: usize = 31;
        let along = |axis: &Axis| {
            let gap = |cell: usize| {
                let point = self.place(cell).point;
                let next = if axis.index(cell) > 0 { cell - axis.stride } else { cell + axis.stride };
                let nearest = self.mesh.as_ref().and_then(|mesh| mesh.spacing_at(&point));
                nearest.unwrap_or_else(|| squared_distance(&point, &self.place(next).point).sqrt())
            };
            let mut gaps: Vec<f64> = scattered(self.columns(), SAMPLE).map(gap).filter(|gap| gap.is_normal()).collect();
            gaps.sort_unstable_by(f64::total_cmp);
            gaps.get(gaps.len() / 2).copied()
        };
        let mut spacings: Vec<f64> = self.axes.iter().filter(|axis| axis.is_in_space()).filter_map(along).collect();
        // An unstructured mesh has one axis for two directions.
        if self.mesh.is_some() && spacings.len() == 1 {
            spacings.push(spacings[0]);
        }
        spacings
    }

    /// NaN if it is near all levels.
    pub fn level(&self, cell: usize) -> f64 {
        self.level_at(self.axis(Role::Level).map_or(f64::NAN, |axis| axis.index(cell) as f64))
    }

    fn level_at(&self, position: f64) -> f64 {
        match self.level_numbers[..] {
            [] => position,
            [surface] => surface,
            ref numbers => interpolated(numbers, position),
        }
    }

    /// A place with no coordinate but that of a position along one axis.
    pub fn place_along(&self, axis: usize, position: f64) -> Place {
        let mut place = Place::EVERYWHERE;
        match self.axes[axis].role {
            Role::Space(n) => place.point[n] = self.axes[axis].value_at(position),
            Role::Level => place.level = self.level_at(position),
            _ => {}
        }
        place
    }

    fn mesh_at(&self, cell: usize) -> Option<&Mesh> {
        self.moving.as_ref().map(|(time, meshes)| &meshes[self.axes[*time].index(cell)]).or(self.mesh.as_ref())
    }

    pub fn levels(&self) -> usize {
        self.axis(Role::Level).map_or(1, |axis| axis.values.len())
    }

    pub fn is_on_sphere(&self) -> bool {
        self.mesh.is_some() || self.fixed.is_some()
    }

    fn axis(&self, role: Role) -> Option<&Axis> {
        self.axes.iter().find(|axis| axis.role == role)
    }

    fn plain_axes(&self) -> impl Iterator<Item = &Axis> {
        self.axes.iter().filter(|axis| axis.role != Role::Mesh)
    }

    /// The coordinates that place a reading, in the order that [`locate`](Self::locate) takes them.
    pub fn coordinates(&self) -> impl Iterator<Item = &str> {
        self.plain_axes()
            .map(|axis| &axis.name)
            .chain(self.mesh.iter().flat_map(|mesh| &mesh.names))
            .map(String::as_str)
    }

    pub fn place(&self, cell: usize) -> Place {
        let coordinates = self.plain_axes().map(|axis| axis.values[axis.index(cell)]);
        let mut place = self.place_at(coordinates, self.level(cell));
        if let Some(mesh) = self.mesh_at(cell) {
            place.point = mesh.point(cell);
        }
        place
    }

    fn place_at(&self, coordinates: impl Iterator<Item = f64>, level: f64) -> Place {
        let mut point = Place::EVERYWHERE.point;
        let [mut latitude, mut longitude] = self.fixed.unwrap_or_default();
        for (axis, value) in self.plain_axes().zip(coordinates) {
            match axis.role {
                Role::Latitude => latitude = value,
                Role::Longitude => longitude = value,
                Role::Space(n) => point[n] = value,
                Role::Mesh | Role::Level | Role::Other => {}
            }
        }
        Place { point: if self.fixed.is_some() { on_sphere(latitude, longitude) } else { point }, level }
    }

    /// The point at a reading's coordinates, on the grid or off it.
    pub fn point_at(&self, coordinates: &[f64]) -> Point {
        match (&self.mesh, coordinates) {
            (Some(_), &[.., latitude, longitude]) => on_sphere(latitude, longitude),
            _ => self.place_at(coordinates.iter().copied(), f64::NAN).point,
        }
    }

    /// The place of a reading and the cells that it is interpolated from, unless it is outside the grid.
    pub fn locate(&self, coordinates: &[f64]) -> Option<(Place, Weights)> {
        let given = |role| self.plain_axes().zip(coordinates).find(|(axis, _)| axis.role == role);
        let polar = given(Role::Latitude).zip(given(Role::Longitude)).and_then(|(a, b)| across_pole(a, b));
        let horizontal = |axis: &Axis| matches!(axis.role, Role::Latitude | Role::Longitude);
        let mut cells = polar.clone().unwrap_or(vec![(0, 1.0)]);
        let mut level = f64::NAN;
        for (axis, &value) in
            self.plain_axes().zip(coordinates).filter(|(axis, _)| polar.is_none() || !horizontal(axis))
        {
            let along = axis.bracket(value)?;
            if axis.role == Role::Level {
                level = along.iter().map(|&(index, weight)| index as f64 * weight).sum();
            }
            cells = product(&cells, &along, axis.stride);
        }
        let place = Place { point: self.point_at(coordinates), level: self.level_at(level) };
        if let (Some(mesh), &[.., latitude, _]) = (&self.mesh, coordinates) {
            let around = |mesh: &Mesh| mesh.locate(&place.point).filter(|_| latitude.abs() <= 90.0);
            cells = match self.moving {
                None => product(&cells, &around(mesh)?, 1),
                Some(_) => {
                    let each = cells.iter().filter(|tap| tap.1 > 0.0);
                    each.map(|&tap| Some(product(&vec![tap], &around(self.mesh_at(tap.0)?)?, 1)))
                        .collect::<Option<Vec<_>>>()?
                        .concat()
                }
            };
        }
        cells.retain(|&(_, weight)| weight > 0.0);
        Some((place, cells))
    }
}

/// Up to `count` numbers below `length`, evenly spread however few are taken: multiples of the golden ratio.
pub fn scattered(length: usize, count: usize) -> impl Iterator<Item = usize> {
    let golden = move |n: usize| (((n as f64 + 0.5) * 0.618_033_988_749_895).fract() * length as f64) as usize;
    (0..count.min(length)).map(move |n| if length <= count { n } else { golden(n) })
}

/// Linearly between a list's values, and beyond its ends.
fn interpolated(values: &[f64], position: f64) -> f64 {
    let low = (position as usize).min(values.len() - 2);
    let share = position - low as f64;
    (1.0 - share) * values[low] + share * values[low + 1]
}

pub fn product(cells: &Weights, along: &Weights, stride: usize) -> Weights {
    let with = |&(cell, a): &(usize, f64)| along.iter().map(move |&(index, b)| (cell + index * stride, a * b));
    cells.iter().flat_map(with).collect()
}

/// Between a global grid's last latitude and the pole: from that row on both sides of the pole.
fn across_pole((north, &latitude): (&Axis, &f64), (east, &longitude): (&Axis, &f64)) -> Option<Weights> {
    let last = north.values.len() - 1;
    let height = |row: usize| north.values[row] * latitude.signum();
    let (row, inner) = if height(0) > height(last) { (0, 1) } else { (last, last - 1) };
    let gap = 90.0 - height(row);
    let beyond = latitude.abs() - height(row);
    if !(beyond > 0.0 && beyond <= gap && gap <= 1.5 * (height(row) - height(inner))) {
        return None;
    }
    let far = beyond / (2.0 * gap);
    let side =
        |longitude, share| Some(product(&vec![(row * north.stride, share)], &east.bracket(longitude)?, east.stride));
    Some([side(longitude, 1.0 - far)?, side(longitude + 180.0, far)?].concat())
}

impl Axis {
    pub fn is_in_space(&self) -> bool {
        !matches!(self.role, Role::Level | Role::Other)
    }

    pub fn index(&self, cell: usize) -> usize {
        cell / self.stride % self.values.len()
    }

    /// Its coordinate at a position with a fraction.
    pub fn value_at(&self, position: f64) -> f64 {
        interpolated(&self.values, position)
    }

    /// The one or two positions around a value of the coordinate.
    pub fn bracket(&self, value: f64) -> Option<Weights> {
        if self.role != Role::Longitude {
            return self.between(value).or_else(|| self.in_top_layer(value));
        }
        let last = self.values.len() - 1;
        let (west, east) = if self.values[0] < self.values[last] { (0, last) } else { (last, 0) };
        let span = self.values[east] - self.values[west];
        let along = (value - self.values[west]).rem_euclid(360.0);
        // A global grid closes between its last longitude and its first.
        if along > span && 360.0 - span <= 1.5 * span / last as f64 {
            let share = (along - span) / (360.0 - span);
            return Some(vec![(east, 1.0 - share), (west, share)]);
        }
        self.between(self.values[west] + along).or_else(|| self.between(self.values[west] + along - 360.0))
    }

    /// A layer's coordinate is its middle, so the one that is half a step or less from 0 reaches up to the surface.
    fn in_top_layer(&self, value: f64) -> Option<Weights> {
        let last = self.values.len() - 1;
        let holds = |&[top, next]: &[usize; 2]| {
            let [top, next] = [self.values[top], self.values[next]];
            (0.0..=1.0).contains(&(value / top)) && top.abs() <= (0.5 + SLACK) * (next - top).abs()
        };
        [[0, 1], [last, last - 1]].into_iter().find(holds).filter(|_| self.has_layers).map(|[top, _]| vec![(top, 1.0)])
    }

    fn between(&self, value: f64) -> Option<Weights> {
        let values = &self.values;
        let last = values.len() - 1;
        let rising = values[0] < values[last];
        let low = values.partition_point(|&x| if rising { x <= value } else { x >= value }).clamp(1, last) - 1;
        let share = (value - values[low]) / (values[low + 1] - values[low]);
        let inside = (-SLACK..=1.0 + SLACK).contains(&share);
        let share = if share < ON_CELL {
            0.0
        } else if share > 1.0 - ON_CELL {
            1.0
        } else {
            share
        };
        inside.then(|| vec![(low, 1.0 - share), (low + 1, share)])
    }
}
