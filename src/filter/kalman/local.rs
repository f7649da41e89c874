//! Domain localisation: each stretch of sites has its own update, from the readings near it.

use std::ops::Range;

use super::ensemble::Ensemble;
use super::matrix::Matrix;
use super::transform::{Evidence, Transform};
use crate::filter::taper::gaspari_cohn;
use crate::model::{Anchor, Model, Reading};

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
    half_width: f64,
) -> Option<Vec<usize>> {
    let scalars = model.variables.iter().filter(|v| !v.is_field()).map(|v| v.first_row);
    let shared: Vec<usize> = scalars.chain(model.rows()..ensemble.mean.len()).collect();
    let columns = ensemble.anomalies.columns;
    let mut sum = Matrix { columns, values: vec![0.0; shared.len() * columns] };
    let mut reached = Vec::new();
    let mut updates = 0.0;

    let near = Neighbourhood::new(model, readings, half_width);
    let width = (STRETCH * half_width).max(1.0) as usize;
    for first in (0..model.sites).step_by(width) {
        let sites = first..model.sites.min(first.saturating_add(width));
        let weights = near.weights(&sites);
        if weights.is_empty() {
            continue;
        }
        let fields = model.variables.iter().filter(|v| v.is_field());
        let own: Vec<usize> = fields.flat_map(|v| sites.clone().map(|site| v.first_row + site)).collect();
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

/// Finds the readings near a place.
struct Neighbourhood {
    /// The position of each site's first reading, and then the end. Those before the first site's
    /// are anchored nowhere, and so near everything.
    starts: Vec<usize>,
    periodic: bool,
    half_width: f64,
}

impl Neighbourhood {
    fn new(model: &Model, readings: &[Reading], half_width: f64) -> Self {
        let anchored = |r: &Reading| model.channels[r.channel as usize].anchor != Anchor::Nowhere;
        let start = |site| readings.partition_point(|r| !anchored(r) || (r.site as usize) < site);
        Self { starts: (0..=model.sites).map(start).collect(), periodic: model.is_periodic(), half_width }
    }

    /// Each reading that counts at the middle of `sites`, with its taper.
    fn weights(&self, sites: &Range<usize>) -> Vec<(usize, f64)> {
        let count = self.starts.len() as i64 - 1;
        let middle = (sites.start + sites.end - 1) as f64 / 2.0;
        let reach = (2.0 * self.half_width).min(count as f64 / if self.periodic { 2.0 } else { 1.0 });
        let low = (middle - reach).ceil() as i64;
        let high = (middle + reach).floor() as i64;
        let places = if self.periodic { low..=high.min(low + count - 1) } else { low.max(0)..=high.min(count - 1) };
        let mut weights: Vec<(usize, f64)> = (0..self.starts[0]).map(|n| (n, 1.0)).collect();
        for place in places {
            let site = place.rem_euclid(count) as usize;
            let taper = gaspari_cohn((place as f64 - middle).abs() / self.half_width);
            if taper > 1e-3 {
                weights.extend((self.starts[site]..self.starts[site + 1]).map(|n| (n, taper)));
            }
        }
        weights
    }
}
