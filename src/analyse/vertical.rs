//! A variable's levels in metres or as pressures, and the level at which a reading lies among them.

use super::field::{Field, Line};
use super::source::Member;
use crate::geometry::grid::{Grid, SLACK, scattered};
use crate::geometry::units::Measure;

/// The columns over which a typical profile is taken.
const COLUMNS: usize = 64;
/// The air's pressure is never so high in hPa, and is far higher in Pa near the ground.
const IS_PASCAL: f64 = 2000.0;
/// Where levels follow the sea's surface, that may lie so many metres below 0: the largest tides have a range of 16.
const LOW_WATER: f64 = 10.0;

#[derive(Clone)]
pub struct Vertical {
    pub measure: Measure,
    /// Where it comes from.
    pub text: String,
    /// The variable's axis of levels.
    pub axis: usize,
    /// Its mean at each level.
    pub typical: Vec<f64>,
    /// Whether it is the same in every column.
    pub is_flat: bool,
    /// What the files hold, which may be the layers' thicknesses.
    given: Field,
    is_thickness: bool,
    field: Field,
    scale: f64,
}

impl Vertical {
    /// `None` unless the field varies along one of the `axes` that may be levels. `unit` is in m or hPa, if it is known.
    pub fn new(
        measure: Option<Measure>,
        given: Field,
        unit: Option<f64>,
        text: &str,
        grid: &Grid,
        axes: &[usize],
    ) -> Option<Self> {
        let change = |axis: &usize| {
            let profile = typical(&given, grid, *axis);
            profile.windows(2).map(|pair| (pair[1] - pair[0]).abs()).filter(|step| step.is_finite()).sum::<f64>()
        };
        let axis = match axes.iter().copied().filter(|&axis| given.varies_along(axis)).collect::<Vec<_>>()[..] {
            [only] => only,
            ref several => *several.iter().max_by(|a, b| change(a).total_cmp(&change(b)))?,
        };
        // A thickness has no measure of its own, and says nothing of the interfaces' variables.
        let is_thickness = measure.is_none();
        if is_thickness && given.is_shifted_along(axis) {
            return None;
        }
        let field = if is_thickness { given.summed_along(axis) } else { given.clone() };
        let profile = typical(&field, grid, axis);
        let greatest = profile.iter().copied().filter(|x| x.is_finite()).reduce(f64::max)?;
        let (measure, scale) = match (measure.unwrap_or(Measure::Depth), unit) {
            (Measure::Pressure, None) => (Measure::Pressure, if greatest > IS_PASCAL { 0.01 } else { 1.0 }),
            (Measure::Height, _) if greatest <= 0.0 => (Measure::Depth, -unit.unwrap_or(1.0)),
            (measure, _) => (measure, unit.unwrap_or(1.0)),
        };
        let is_flat = (0..grid.axes.len()).all(|other| other == axis || !field.varies_along(other));
        let typical = profile.into_iter().map(|x| scale * x).collect();
        Some(Self { measure, text: text.into(), axis, typical, is_flat, given, is_thickness, field, scale })
    }

    /// Whether its values have the sign that the file gives them.
    pub fn keeps_sign(&self) -> bool {
        self.scale > 0.0
    }

    pub fn may_move(&self) -> bool {
        self.given.may_move()
    }

    /// Another member's, unless they are the same.
    pub fn of_member(&self, member: Member) -> Result<Option<Self>, String> {
        let own = |given: Field| {
            let field = if self.is_thickness { given.summed_along(self.axis) } else { given.clone() };
            Self { given, field, ..self.clone() }
        };
        Ok(self.given.of_member(member)?.map(own))
    }

    /// The end of its levels that is at the ground or the sea's surface.
    pub fn surface(&self) -> usize {
        let known = || self.typical.iter().copied().filter(|x| x.is_finite());
        let rises = known().next() < known().next_back();
        let is_air = self.measure == Measure::Pressure && known().all(|pressure| pressure < IS_PASCAL);
        if rises != is_air { 0 } else { self.typical.len() - 1 }
    }

    /// Its typical first and last level, in words.
    pub fn span(&self) -> String {
        let known = || self.typical.iter().copied().filter(|x| x.is_finite());
        let [from, to] = [known().next(), known().next_back()].map(|x| x.unwrap_or(f64::NAN));
        format!("{from:.1} to {to:.1} {}", self.measure.unit())
    }

    /// Where a value lies among its typical levels, as [`bracket`] gives it.
    pub fn among_typical(&self, value: f64) -> Option<(usize, f64)> {
        bracket(&|level| self.typical[level], self.typical.len(), self.measure, value, 0)
    }

    /// The column through a weighted mean of some cells.
    pub fn column(&self, cells: &[(usize, f64)]) -> Line {
        self.field.line(cells, self.axis)
    }

    /// The level, with its fraction, at which a column has a value. The search begins `near` a level.
    ///
    /// Beyond the column's ends it is the nearer end, as an error. It is NaN where there is no column.
    pub fn level_of(&self, column: &Line, value: f64, near: f64) -> Result<f64, f64> {
        let at = |level: usize| self.scale * self.field.at(column, level);
        let (level, share) = bracket(&at, self.typical.len(), self.measure, value, near as usize).ok_or(f64::NAN)?;
        let found = level as f64 + share.clamp(0.0, 1.0);
        // A level is the middle of a layer, and the top layer reaches up to the surface.
        let is_in_top_layer = || {
            let (top, step) = (at(found as usize), (at(level + 1) - at(level)).abs());
            let deepest = if self.is_flat { (0.5 + SLACK) * step } else { step + LOW_WATER };
            self.measure == Measure::Depth && value < top && top <= deepest && value >= top.min(0.0) - SLACK * step
        };
        if (-SLACK..=1.0 + SLACK).contains(&share) || is_in_top_layer() { Ok(found) } else { Err(found) }
    }
}

/// Of the levels of a profile, the first of the two around a value, or of the two at the end that it is beyond; and how
/// far the value is from that towards the next. Pressures go by their logarithms.
fn bracket(
    at: &dyn Fn(usize) -> f64,
    levels: usize,
    measure: Measure,
    value: f64,
    near: usize,
) -> Option<(usize, f64)> {
    let share = |level: usize| {
        let [a, b] = [at(level), at(level + 1)];
        let is_logarithmic = measure == Measure::Pressure && a > 0.0 && b > 0.0 && value > 0.0 && a.max(b) < IS_PASCAL;
        if is_logarithmic { (value / a).ln() / (b / a).ln() } else { (value - a) / (b - a) }
    };
    let mut level = near.min(levels - 2);
    for _ in 0..levels {
        match share(level) {
            share if !share.is_finite() => break,
            share if share < 0.0 && level > 0 => level -= 1,
            share if share > 1.0 && level + 2 < levels => level += 1,
            share => return Some((level, share)),
        }
    }
    // Levels are missing, or layers have no thickness.
    let shares = (0..levels - 1).map(|level| (level, share(level))).filter(|found| found.1.is_finite());
    let distance =
        |&(level, share): &(usize, f64)| (share - share.clamp(0.0, 1.0)).abs() * (at(level + 1) - at(level)).abs();
    shares.min_by(|a, b| distance(a).total_cmp(&distance(b)))
}

fn typical(field: &Field, grid: &Grid, axis: usize) -> Vec<f64> {
    let lines: Vec<Line> = scattered(grid.cells(), COLUMNS).map(|cell| field.line(&[(cell, 1.0)], axis)).collect();
    let mean = |level: usize| {
        let values: Vec<f64> = lines.iter().map(|line| field.at(line, level)).filter(|x| x.is_finite()).collect();
        values.iter().sum::<f64>() / values.len() as f64
    };
    (0..grid.axes[axis].values.len()).map(mean).collect()
}
