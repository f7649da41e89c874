//! Where cells and readings lie, and the weight that a reading has at a distance.

use crate::filter::gaspari_cohn;

/// The Earth's, in km.
pub const RADIUS: f64 = 6371.0;

/// A position in space. On the sphere it is Cartesian too, in km from the centre.
pub type Point = [f64; 3];

/// A coordinate that a variable lacks is NaN, and counts for no distance: a parameter is near everything.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub point: Point,
    /// Counted in levels.
    pub level: f64,
}

impl Place {
    pub const EVERYWHERE: Self = Self { point: [f64::NAN; 3], level: f64::NAN };
}

/// The point at a latitude and a longitude in degrees.
pub fn on_sphere(latitude: f64, longitude: f64) -> Point {
    let (north, across) = latitude.to_radians().sin_cos();
    let (east, ahead) = longitude.to_radians().sin_cos();
    [RADIUS * across * ahead, RADIUS * across * east, RADIUS * north]
}

/// The squared length of the straight line between two points.
pub fn squared_distance(a: &Point, b: &Point) -> f64 {
    let along = |n: usize| Some((a[n] - b[n]) * (a[n] - b[n])).filter(|square| *square > 0.0).unwrap_or(0.0);
    along(0) + along(1) + along(2)
}

/// The half-widths of the taper. Either may be infinite.
#[derive(Clone, Copy, Debug)]
pub struct Taper {
    pub sphere: bool,
    pub half_width: f64,
    pub levels: f64,
}

impl Taper {
    /// Points further apart than this in a straight line have weight 0.
    pub fn reach(&self) -> f64 {
        2.0 * self.half_width
    }

    pub fn weight(&self, a: &Place, b: &Place) -> f64 {
        let squared = squared_distance(&a.point, &b.point);
        if squared >= self.reach().powi(2) {
            return 0.0;
        }
        let chord = squared.sqrt();
        let distance = if self.sphere { 2.0 * RADIUS * (chord / (2.0 * RADIUS)).min(1.0).asin() } else { chord };
        let across = gaspari_cohn(distance / self.half_width);
        let height = (a.level - b.level).abs();
        if height > 0.0 { across * gaspari_cohn(height / self.levels) } else { across }
    }
}
