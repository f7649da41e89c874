//! Domain localisation: each box of cells has its own update, from the readings near it.

use std::ops::Range;

use super::ensemble::Ensemble;
use super::matrix::RowMajor;
use super::transform::{Evidence, Transform};
use crate::geometry::regular::half_widths::HalfWidths;
use crate::geometry::regular::partition::Grid;
use crate::model::{AXES, Anchor, Model, Reading, Shape, Variable};

/// Neighbouring sites share an update, up to this share of the half-width. The taper then errs by
/// a few percent at most.
const STRETCH: f64 = 0.3;

/// The share of a parameter's loss of spread that is given back. Chance correlations with the
/// readings take spread in every cycle, and no process noise restores it.
const RELAXATION: f64 = 0.5;

/// Updates the ensemble, and returns the rows that some reading reached. Parameters and scalars
/// take the mean of their local updates. `None` if the evidence is not finite.
pub fn update(
    ensemble: &mut Ensemble,
    model: &Model,
    readings: &[Reading],
    evidence: &Evidence,
    widths: HalfWidths,
) -> Option<Vec<usize>> {
    let scalars = model.variables.iter().filter(|v| !v.is_field()).map(|v| v.first_row);
    let shared: Vec<usize> = scalars.chain(model.rows()..ensemble.mean.len()).collect();
    let columns = ensemble.anomalies.columns;
    let mut sum = RowMajor { columns, values: vec![0.0; shared.len() * columns] };
    let mut reached = Vec::new();
    let mut updates = 0.0;

    let near = Neighbourhood::new(model, readings, widths);
    let sizes = model.shape().0;
    // A box spans all of an axis that some field lacks.
    let side =
        |a: usize| if near.cut[a] { ((STRETCH * widths.0[a]).max(1.0) as usize).min(sizes[a]) } else { sizes[a] };
    let boxes = Shape(std::array::from_fn(|a| sizes[a].div_ceil(side(a))));
    for place in (0..boxes.cells()).map(|n| boxes.cell(n)) {
        let cells: Cells = std::array::from_fn(|a| place[a] * side(a)..sizes[a].min((place[a] + 1) * side(a)));
        let weights = near.weights(&cells);
        if weights.is_empty() {
            continue;
        }
        let fields = model.variables.iter().filter(|v| v.is_field());
        let own: Vec<usize> = fields.flat_map(|v| rows_in(v, &cells)).collect();
        let anomalies = ensemble.anomalies.gather(own.iter().chain(&shared).map(|&row| (row, 1.0)));
        let increments = Transform::new(&evidence.weighted(&weights))?.increments(&anomalies);
        own.iter().zip(increments.rows()).for_each(|(&row, increment)| ensemble.add(row, increment));
        sum.values.iter_mut().zip(&increments.values[own.len() * columns..]).for_each(|(sum, x)| *sum += x);
        reached.extend(own);
        updates += 1.0;
    }
    if updates > 0.0 {
        sum.values.iter_mut().for_each(|sum| *sum /= updates);
        for (&row, increment) in shared.iter().zip(sum.rows()) {
            let before = ensemble.sd(row);
            ensemble.add(row, increment);
            if row >= model.rows() {
                ensemble.relax(row, before, RELAXATION);
            }
        }
        reached.extend(shared);
    }
    Some(reached)
}

type Cells = [Range<usize>; AXES];

fn rows_in<'a>(field: &'a Variable, cells: &'a Cells) -> impl Iterator<Item = usize> + 'a {
    let own = Shape(cells.each_ref().map(Range::len)).only(field.axes());
    let cell = move |n: usize| std::array::from_fn(|a| cells[a].start + own.cell(n)[a]);
    (0..own.cells()).map(move |n| field.first_row + field.shape.number(cell(n)))
}

/// Finds the readings near a place. Distance counts along the axes that all fields have.
struct Neighbourhood<'a> {
    readings: &'a [Reading],
    grid: Grid,
    cut: [bool; AXES],
    widths: HalfWidths,
    /// For each channel, the axes along which its readings have a distance.
    located: Vec<[bool; AXES]>,
    /// The readings that lack some of those, and so are looked at from everywhere.
    loose: Vec<usize>,
    /// The position of each site's first reading, and then the end.
    starts: Vec<usize>,
}

impl<'a> Neighbourhood<'a> {
    fn new(model: &Model, readings: &'a [Reading], widths: HalfWidths) -> Self {
        let cut = model.common_axes();
        let each = model.channels.iter().map(|channel| model.located(channel));
        let located: Vec<[bool; AXES]> = each.map(|axes| std::array::from_fn(|a| axes[a] && cut[a])).collect();
        let loose = (0..readings.len()).filter(|&n| located[readings[n].channel as usize] != cut).collect();
        let anchored = |r: &Reading| model.channels[r.channel as usize].anchor != Anchor::Nowhere;
        let start = |site| readings.partition_point(|r| !anchored(r) || (r.site as usize) < site);
        let starts = (0..=model.sites).map(start).collect();
        Self { readings, grid: model.grid(), cut, widths, located, loose, starts }
    }

    /// Each reading that counts at the middle of a box, with its taper.
    fn weights(&self, cells: &Cells) -> Vec<(usize, f64)> {
        let middle = cells.each_ref().map(|cells| (cells.start + cells.end - 1) as f64 / 2.0);
        let [first, second, third] = std::array::from_fn(|a| self.within_reach(a, middle[a]));
        let shape = self.grid.shape();
        let mut near = self.loose.clone();
        for [i, j] in first.iter().flat_map(|&i| second.iter().map(move |&j| [i, j])) {
            let sites = third.iter().map(|&k| shape.number([i, j, k]));
            let all = sites.flat_map(|site| self.starts[site]..self.starts[site + 1]);
            near.extend(all.filter(|&n| self.located[self.readings[n].channel as usize] == self.cut));
        }
        near.into_iter().map(|n| (n, self.taper(&self.readings[n], middle))).filter(|&(_, taper)| taper > 0.0).collect()
    }

    /// The indices along an axis of the sites whose readings may count.
    fn within_reach(&self, a: usize, middle: f64) -> Vec<usize> {
        let axis = self.grid.axes[a];
        let count = axis.size as i64;
        let widest = count as f64 / if axis.periodic { 2.0 } else { 1.0 };
        let reach = if self.cut[a] { (2.0 * self.widths.0[a] + 1.0).min(widest) } else { widest };
        let low = (middle - reach).ceil() as i64;
        let high = (middle + reach).floor() as i64;
        let places = if axis.periodic { low..=high.min(low + count - 1) } else { low.max(0)..=high.min(count - 1) };
        places.map(|place| place.rem_euclid(count) as usize).collect()
    }

    fn taper(&self, reading: &Reading, middle: [f64; AXES]) -> f64 {
        let indices = reading.place().indices(self.grid.shape());
        self.widths.weight(std::array::from_fn(|a| {
            let axis = self.grid.axes[a];
            let apart = if self.located[reading.channel as usize][a] { (indices[a] - middle[a]).abs() } else { 0.0 };
            if axis.periodic { apart.min(axis.size as f64 - apart) } else { apart }
        }))
    }
}
