//! The taper's half-width, learned from how far the members' correlations stand above chance.

use crate::backend::sweep::Lags;
use crate::backend::{Buffer, Pending};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::filter::taper;
use crate::model::Model;

/// The longest distance looked at.
const MOST_LAGS: usize = 64;
/// Enough sites to average over in one cycle.
const SAMPLE_SITES: usize = 256;
/// The weight that earlier cycles keep in each new one.
const MEMORY: f64 = 0.95;
/// The weight from which one more cycle changes little.
const SETTLED: f64 = 3.0;
/// What a distance must be worth to count, so that the noise of far ones does not add up.
const LEAST_WORTH: f64 = 0.05;
/// Half-widths to a correlation length. Errors change little from 1.5 to 3.5.
const WIDTH_PER_LENGTH: f64 = 2.5;

/// The weight of the evidence so far, then the mean squared correlation at each distance.
#[derive(Clone)]
pub struct Correlations(pub Vec<f64>);

impl Correlations {
    pub fn unknown(model: &Model) -> Self {
        Self(vec![0.0; 1 + taper::farthest(model).min(MOST_LAGS)])
    }

    /// Takes a share of their weight from the earlier cycles.
    pub fn forget(&mut self, share: f64) {
        self.0[0] *= 1.0 - share;
    }

    pub fn is_settled(&self) -> bool {
        self.0[0] >= SETTLED
    }

    /// Asks for a forecast's correlations, unless there is only one site.
    pub fn measure(&self, engine: &mut Engine, x: Buffer, members: usize) -> Result<Option<Pending<Vec<f64>>>> {
        let count = self.0.len() - 1;
        let stride = engine.problem.model.sites.div_ceil(SAMPLE_SITES);
        (count > 0).then(|| engine.backend.lags(x, &Lags { members, count, stride })).transpose()
    }

    /// Adds what was measured.
    pub fn learn(&mut self, found: &[f64]) {
        let (weight, means) = self.0.split_at_mut(1);
        if found[0] > 0.0 && found.iter().all(|r| r.is_finite()) {
            weight[0] = weight[0] * MEMORY + 1.0;
            means.iter_mut().zip(found).for_each(|(mean, new)| *mean += (new - *mean) / weight[0]);
        }
    }

    /// A distance is worth the share of its squared correlation that is not chance, which is about
    /// the taper that would do best there. The correlation length is the sum of those worths.
    pub fn half_width(&self, members: usize) -> f64 {
        let chance = 1.0 / (members - 1) as f64;
        let lengths = self.0[1..].iter().scan(0.5, |length, &squared| {
            *length += if squared > 0.0 { 1.0 - chance / squared } else { 0.0 } - LEAST_WORTH;
            Some(*length)
        });
        WIDTH_PER_LENGTH * lengths.fold(0.5, f64::max)
    }
}
