//! The weight that a reading has at a distance.

use super::place::RADIUS;

/// The integral of [`gaspari_cohn`], over both sides.
pub const AREA: f64 = 2.0 * (7.0 / 6.0 - 2.0 / 3.0 * std::f64::consts::LN_2);

/// The function of Gaspari and Cohn (1999), of a distance in half-widths: 1 at 0, and 0 from 2 on.
#[inline(always)]
pub fn gaspari_cohn(q: f64) -> f64 {
    let inner = 1.0 + q * q * (-5.0 / 3.0 + q * (5.0 / 8.0 + q * (0.5 - q / 4.0)));
    let outer = 4.0 + q * (-5.0 + q * (5.0 / 3.0 + q * (5.0 / 8.0 + q * (q / 12.0 - 0.5)))) - 2.0 / (3.0 * q);
    // Both are worked out, so that a loop over it has no branch.
    let outer = if q < 2.0 { outer } else { 0.0 };
    if q < 1.0 { inner } else { outer }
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

    /// Turns squared distances in a straight line into weights.
    #[inline(always)]
    pub fn weigh(&self, values: &mut [f64]) {
        values.iter_mut().for_each(|x| *x = x.sqrt());
        // A great circle over a chord is 2R·asin(chord / 2R). Below 1,274 km the series is good to 5 parts in 10⁸.
        let share = 0.5 / RADIUS;
        if self.sphere && self.reach() * share < 0.1 {
            let longer = |x: f64| 1.0 + x * x * (1.0 / 6.0 + x * x * (3.0 / 40.0));
            values.iter_mut().for_each(|x| *x *= longer(*x * share));
        } else if self.sphere && self.half_width.is_finite() {
            values.iter_mut().for_each(|x| *x = (*x * share).min(1.0).asin() / share);
        }
        let scale = 1.0 / self.half_width;
        for x in values {
            *x = gaspari_cohn(*x * scale);
        }
    }

    /// The factor for so many levels up or down.
    #[inline]
    pub fn vertical(&self, height: f64) -> f64 {
        if self.levels.is_finite() && height.abs() > 0.0 { gaspari_cohn(height.abs() / self.levels) } else { 1.0 }
    }
}
