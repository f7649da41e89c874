//! The weight that a reading has at a distance.

use crate::backend::grid::Grid;
use crate::model::Model;

/// The function of Gaspari and Cohn (1999), of a distance in half-widths: 1 at 0, and 0 from 2 on.
pub fn gaspari_cohn(q: f64) -> f64 {
    match q {
        ..1.0 => 1.0 + q * q * (-5.0 / 3.0 + q * (5.0 / 8.0 + q * (0.5 - q / 4.0))),
        ..2.0 => 4.0 + q * (-5.0 + q * (5.0 / 3.0 + q * (5.0 / 8.0 + q * (q / 12.0 - 0.5)))) - 2.0 / (3.0 * q),
        _ => 0.0,
    }
}

/// The greatest distance at which no site is reached from both sides.
pub fn farthest(model: &Model) -> usize {
    Grid::of(model).axes[0].farthest()
}

/// The taper at each distance from 0 until it vanishes.
pub fn table(model: &Model, half_width: f64) -> Vec<f64> {
    let further = (1..=farthest(model)).map(|distance| gaspari_cohn(distance as f64 / half_width));
    std::iter::once(1.0).chain(further.take_while(|&weight| weight > 1e-3)).collect()
}
