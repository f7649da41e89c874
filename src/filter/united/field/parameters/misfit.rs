//! The log density of one sweep's readings, and the bias that a finite ensemble leaves in it.

use faer::Scale;

use crate::backend::evidence::{Sums, Totals};
use crate::filter::united::field::stages::Swept;
use crate::filter::united::gaussian::{Matrix, from_rows};
use crate::geometry::taper;
use crate::model::Model;

/// A sweep's Gram matrix, and the rest of −2 ln L.
pub struct Misfit {
    pub gram: Matrix,
    pub log_variance: f64,
}

impl Misfit {
    pub fn of(gram: &[f64], totals: &Totals) -> Self {
        let size = gram.len().isqrt();
        let gram = if size == 0 { Matrix::zeros(1, 1) } else { from_rows(gram, size, size) };
        Self { log_variance: -2.0 * totals.log_density() - gram[(0, 0)], gram }
    }

    /// Removes the bias that would pass for a larger spread.
    pub fn unbiased(self, error: SamplingError) -> Self {
        Self {
            gram: self.gram * Scale(1.0 / (1.0 + error.share)),
            log_variance: self.log_variance - error.log_variance,
        }
    }
}

/// The bias of order 1/J in a sweep's sums, where the members have the share g of each predicted variance s².
///
/// The noise in their variance raises the mean of 1/s² by the share 2g²/(J − 1), and lowers that of
/// ln s² by half as much. The noise in their mean adds g/J to that of z². And each earlier reading
/// nearby leaves s² short by the share 2g²/(J − 1) times its taper, through its chance correlation.
/// Measured against exact filters, the true correlations that the taper cuts give half of that back.
#[derive(Clone, Copy)]
pub struct SamplingError {
    /// By what share Σ z² is too large, and by how much the rest of −2 ln L is.
    pub share: f64,
    log_variance: f64,
}

impl SamplingError {
    pub fn of(swept: &Swept, model: &Model, members: usize) -> Self {
        let Sums { count, gain, information, .. } = swept.totals.sums;
        let sites = model.sites as f64;
        let sides = swept.half_widths.0.into_iter().zip(model.shape().0);
        let nearby =
            count / sites * sides.map(|(width, size)| (taper::AREA * width).clamp(1.0, size as f64)).product::<f64>();
        let earlier = (nearby - 1.0).max(0.0) / 2.0;
        let squared_gains = information / (members - 1) as f64;
        Self {
            share: (2.0 + earlier) * squared_gains / count.max(1.0),
            log_variance: gain / members as f64 - (1.0 + earlier) * squared_gains,
        }
    }
}
