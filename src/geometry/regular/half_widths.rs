//! The taper on a regular grid, as a table of weights.

use super::axes::{AXES, Axis};
use super::partition::Grid;
use super::taper::Taper;
use crate::geometry::taper::gaspari_cohn;

/// A smaller weight is taken as 0.
const NEGLIGIBLE: f64 = 1e-3;

/// A taper that is learned leaves out weights up to this: those of 30% of its cells on a plane, and 40% in a volume.
const RIM: f64 = 0.02;

/// The taper's half-width along each axis, in cells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HalfWidths(pub [f64; AXES]);

impl HalfWidths {
    /// From one in the axes' units.
    pub fn of(axes: &[Axis], distance: f64) -> Self {
        Self(std::array::from_fn(|a| distance / axes.get(a).map_or(1.0, |axis| axis.spacing)))
    }

    /// Their geometric mean in the axes' units, over the axes that have several cells.
    pub fn distance(self, axes: &[Axis]) -> f64 {
        let each = || self.0.iter().zip(axes).filter(|(_, axis)| axis.size > 1);
        let distances: Vec<f64> = each().map(|(width, axis)| width * axis.spacing).collect();
        match distances[..] {
            [] => self.0[0],
            [first, ..] if distances.iter().all(|&other| other == first) => first,
            _ => distances.iter().product::<f64>().powf(1.0 / distances.len() as f64),
        }
    }

    /// The weight at so many cells along each axis.
    pub fn weight(self, cells: [f64; AXES]) -> f64 {
        let squares =
            cells.iter().zip(self.0).map(|(&cells, width)| if cells == 0.0 { 0.0 } else { (cells / width).powi(2) });
        Some(gaspari_cohn(squares.sum::<f64>().sqrt())).filter(|&weight| weight > NEGLIGIBLE).unwrap_or(0.0)
    }

    /// How many cells away the taper ends, along each axis.
    pub fn reach(self, grid: Grid) -> [usize; AXES] {
        self.reach_above(grid, NEGLIGIBLE)
    }

    fn reach_above(self, grid: Grid, least: f64) -> [usize; AXES] {
        let farthest = grid.axes.map(|axis| if axis.periodic { axis.size / 2 } else { axis.size - 1 });
        std::array::from_fn(|a| {
            (1..=farthest[a]).take_while(|&cells| gaspari_cohn(cells as f64 / self.0[a]) > least).count()
        })
    }

    pub fn table(self, grid: Grid) -> Taper {
        self.table_above(grid, NEGLIGIBLE)
    }

    pub fn table_without_rim(self, grid: Grid) -> Taper {
        self.table_above(grid, RIM)
    }

    fn table_above(self, grid: Grid, least: f64) -> Taper {
        let kept = |weight: f64| if weight > least { weight } else { 0.0 };
        Taper::new(self.reach_above(grid, least), |cells| kept(self.weight(cells.map(|cells| cells as f64))))
    }
}
