//! The weight that a reading has at a distance.

use super::place::RADIUS;

/// The function of Gaspari and Cohn (1999), of a distance in half-widths: 1 at 0, and 0 from 2 on.
#[inline]
pub fn gaspari_cohn(q: f64) -> f64 {
    match q {
        ..1.0 => 1.0 + q * q * (-5.0 / 3.0 + q * (5.0 / 8.0 + q * (0.5 - q / 4.0))),
        ..2.0 => 4.0 + q * (-5.0 + q * (5.0 / 3.0 + q * (5.0 / 8.0 + q * (q / 12.0 - 0.5)))) - 2.0 / (3.0 * q),
        _ => 0.0,
    }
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

    /// The weight at a squared distance in a straight line, and so many levels up or down.
    #[inline]
    pub fn at(&self, squared: f64, height: f64) -> f64 {
        let distance = if self.sphere { arc(squared.sqrt()) } else { squared.sqrt() };
        // A loop over readings makes these divisions only once.
        let across = gaspari_cohn(distance * (1.0 / self.half_width));
        let height = height.abs() * (1.0 / self.levels);
        if height > 0.0 { across * gaspari_cohn(height) } else { across }
    }
}

/// The length of a great circle over a chord: 2R·asin(chord / 2R).
#[inline]
fn arc(chord: f64) -> f64 {
    let x = chord * (0.5 / RADIUS);
    match x {
        // Below 1,274 km the series is good to 5 parts in 10⁸.
        ..0.1 => chord * (1.0 + x * x * (1.0 / 6.0 + x * x * (3.0 / 40.0))),
        _ => 2.0 * RADIUS * x.min(1.0).asin(),
    }
}
