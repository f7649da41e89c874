//! Where cells and readings lie.

/// The Earth's, in km.
pub const RADIUS: f64 = 6371.0;

/// A position in space. On the sphere it is Cartesian too, in km from the centre.
pub type Point = [f64; 3];

/// A coordinate that a variable lacks is NaN, and counts for no distance: a parameter is near everything.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub point: Point,
    /// Counted in levels, of one set for all grids.
    pub level: f64,
}

impl Place {
    pub const EVERYWHERE: Self = Self { point: [f64::NAN; 3], level: f64::NAN };

    /// With the other's coordinates where it lacks its own.
    pub fn or(self, other: Self) -> Self {
        let either = |own: f64, other: f64| if own.is_nan() { other } else { own };
        Self { point: [0, 1, 2].map(|n| either(self.point[n], other.point[n])), level: either(self.level, other.level) }
    }

    /// Whether it is a mesh's node without coordinates, which is infinitely far from everything.
    pub fn is_nowhere(&self) -> bool {
        self.point[0].is_infinite()
    }

    /// Equal only for equal places.
    pub fn bits(&self) -> [u64; 4] {
        let [x, y, z] = self.point;
        [x, y, z, self.level].map(|x| if x.is_nan() { u64::MAX } else { x.to_bits() })
    }
}

/// The point at a latitude and a longitude in degrees.
pub fn on_sphere(latitude: f64, longitude: f64) -> Point {
    let (north, across) = latitude.to_radians().sin_cos();
    let (east, ahead) = longitude.to_radians().sin_cos();
    [RADIUS * across * ahead, RADIUS * across * east, RADIUS * north]
}

/// The latitude and the longitude, in degrees, that a point has from the centre.
pub fn angles(&[x, y, z]: &Point) -> [f64; 2] {
    [z.atan2(x.hypot(y)), y.atan2(x)].map(f64::to_degrees)
}

/// The squared length of the straight line between two points.
#[inline]
pub fn squared_distance(a: &Point, b: &Point) -> f64 {
    let along = |n: usize| Some((a[n] - b[n]) * (a[n] - b[n])).filter(|square| *square > 0.0).unwrap_or(0.0);
    along(0) + along(1) + along(2)
}
