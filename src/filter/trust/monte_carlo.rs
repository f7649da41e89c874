//! The Monte Carlo error of the parameters' means.
//!
//! Weights alone leave an error of 1 / √(effective particles), in posterior sds. A method that then
//! renews its particles from their own cloud takes that error into its prior. There it stays, and
//! fades only as later readings outweigh that prior.

use serde::{Deserialize, Serialize};

use crate::filter::estimate::Estimate;
use crate::filter::particles::effective_share;
use crate::filter::problem::{MethodKind, Problem};
use crate::filter::sizes;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::model::AXES;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Errors {
    /// For each parameter, the squared error that renewals have left, in posterior variances.
    inherited: Vec<f64>,
    /// Each one's sd after the last cycle.
    sd: Vec<f64>,
    /// The particles' effective share then.
    share: f64,
    /// The taper's half-width then.
    half_width: Option<f64>,
}

impl Errors {
    /// Adds a cycle that came `span` after the one before.
    pub fn record(&mut self, problem: &Problem, estimate: &Estimate, weights: &[f64], span: f64) {
        if estimate.parameters.is_empty() {
            return;
        }
        let share = effective_share(weights);
        // Weighing makes the weights less even, but for chance; a renewal evens them out.
        let renewed = estimate.readings > 0 && (share > 1.0 - 1e-9 || share > 1.1 * self.share);
        // It comes once the readings have left about half of the particles that counted before.
        let effective = share.min(self.share.max(0.5)) / 2.0 * weights.len() as f64;
        let added = estimate.health.sampling_error.unwrap_or(if renewed { 1.0 / effective } else { 0.0 });
        self.inherited.resize(estimate.parameters.len(), 0.0);
        self.sd.resize(estimate.parameters.len(), 0.0);
        for (n, (now, prior)) in estimate.parameters.iter().zip(&problem.parameters).enumerate() {
            // An error in the prior's mean reaches the posterior's times the ratio of their variances.
            let forecast_sd = self.sd[n].hypot(prior.drift * span.sqrt());
            let kept = (self.sd[n] / forecast_sd * now.sd / forecast_sd).powi(2).min(1.0);
            self.inherited[n] = (self.inherited[n] * kept + added).min(1e6);
            self.sd[n] = now.sd;
        }
        self.share = share;
        self.half_width = estimate.health.localization;
    }

    /// What the members of a field add to the squared error, as a share of the variance of a posterior
    /// that the readings decide. Each reading's likelihood rests on about a half-width of chance
    /// correlations, of variance 1 / J each. On several axes, as measured, every field adds as many.
    pub fn of_members(&self, problem: &Problem) -> f64 {
        if problem.settings.method != MethodKind::United || !problem.model.has_fields() {
            return 0.0;
        }
        let axes = &problem.model.axes;
        let widest = axes.iter().map(|axis| axis.size).max().unwrap_or(1) as f64 / 2.0;
        let spacing = HalfWidths([1.0; AXES]).distance(&problem.model.axes);
        let half_width = self.half_width.map_or(widest, |width| (width / spacing).min(widest));
        let fields = if axes.len() > 1 { problem.model.declared().iter().filter(|v| v.is_field()).count() } else { 1 };
        fields as f64 * half_width / sizes(problem).members as f64
    }

    /// The particles' part for each of `count` parameters, in posterior sds.
    pub fn of_particles(&self, count: usize, weights: &[f64]) -> Vec<f64> {
        let own: f64 = weights.iter().map(|w| w * w).sum();
        (0..count).map(|n| (own + self.inherited.get(n).unwrap_or(&0.0)).sqrt()).collect()
    }
}
