//! What a run has done so far, and the summary that follows from it.

use serde::{Deserialize, Serialize};

use super::horizon::Pace;
use super::score::{Score, rms};
use crate::backend::BackendKind;
use crate::experiment::Arrival;
use crate::filter::{Diagnosis, Estimate, Filter, ParameterEstimate, Particles};
use crate::model::{Model, Variable};
use crate::output::{ParameterSummary, Seconds, Status, Summary, VariableSummary};

/// The running totals. A checkpoint stores them, so a new field needs a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    pub cycles: u64,
    pub observations: u64,
    pub log_likelihood: f64,
    pub score: Score,
    pub smoothed: Score,
    pub pace: Pace,
    /// Of the events and inputs before the last checkpoint.
    pub timetable_digest: u32,
    /// Those of the cycles. The notices of the set-up are found anew each time.
    pub warnings: Vec<String>,
    pub seconds: Seconds,
    pub bytes_read_back: u64,
}

/// The last cycle that went well, which outlives a filter that fails.
pub struct Latest {
    pub time: f64,
    /// Empty while the state is still on the backend.
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
    pub parameters: Vec<ParameterEstimate>,
    pub particles: Particles,
}

impl Latest {
    pub fn has_state(&self) -> bool {
        !self.mean.is_empty()
    }
}

impl Ledger {
    /// Adds a cycle that came `gap` after the one before.
    pub fn record(&mut self, arrival: &Arrival, estimate: &Estimate, gap: f64) {
        self.cycles = estimate.cycle;
        self.observations += estimate.readings as u64;
        self.log_likelihood += estimate.log_likelihood;
        self.score.record(estimate, truth(arrival));
        self.pace.record(gap);
        self.warnings.extend_from_slice(&estimate.warnings);
    }

    /// The summary of a complete run with no forecast.
    pub fn summary(
        &self,
        title: &str,
        filter: &Filter,
        latest: Option<&Latest>,
        notices: &[String],
        diagnosis: Diagnosis,
    ) -> Summary {
        let problem = filter.problem();
        let backend = filter.backend();
        let [members, particles] = filter.sizes();
        let parameter = |(n, p): (usize, &ParameterEstimate)| {
            let rmse = self.score.parameter_rmse(n);
            let mc_error = diagnosis.monte_carlo_error.get(n).map(|share| share * p.sd);
            (p.name.clone(), ParameterSummary { mean: p.mean, sd: p.sd, q05: p.q05, q95: p.q95, mc_error, rmse })
        };
        Summary {
            format: 1,
            title: title.into(),
            status: Status::Complete,
            error: None,
            trusted: diagnosis.doubts.is_empty(),
            method: problem.settings.method.name().into(),
            backend: match backend.kind {
                BackendKind::Gpu => "gpu",
                BackendKind::Reference => "reference",
                BackendKind::Cpu | BackendKind::Auto => "cpu",
            }
            .into(),
            device: backend.device,
            software_adapter: backend.software,
            seed: filter.seed(),
            members,
            particles,
            cycles: self.cycles,
            observations: self.observations,
            time: latest.map(|latest| problem.axis.label(latest.time)),
            parameters: latest.iter().flat_map(|latest| &latest.parameters).enumerate().map(parameter).collect(),
            state: latest
                .filter(|latest| latest.has_state())
                .map(|latest| variables(&problem.model, &latest.mean, &latest.sd))
                .unwrap_or_default(),
            state_rmse: self.score.state_rmse(),
            state_spread: self.score.state_spread(),
            smoothed_rmse: self.smoothed.state_rmse(),
            smoothed_spread: self.smoothed.state_spread(),
            log_likelihood: self.log_likelihood,
            forecast: None,
            seconds: self.seconds,
            bytes_read_back: self.bytes_read_back,
            doubts: diagnosis.doubts,
            unmoved: diagnosis.unmoved,
            confounded: diagnosis.confounded,
            warnings: [notices, &self.warnings].concat(),
        }
    }
}

/// A twin's true state and parameters.
pub fn truth(arrival: &Arrival) -> Option<(&[f64], &[f64])> {
    arrival.truth.as_ref().map(|truth| (&truth.state[..], &truth.parameters[..]))
}

pub fn variables(model: &Model, mean: &[f64], sd: &[f64]) -> Vec<(String, VariableSummary)> {
    let describe = |v: &Variable| {
        let mean = mean[v.rows()].iter().map(|x| x / v.size as f64).sum();
        (v.name.clone(), VariableSummary { size: v.size, mean, sd: rms(sd[v.rows()].iter().copied()) })
    };
    model.declared().iter().map(describe).collect()
}
