//! What a run has done so far, and the summary that follows from it.

use serde::{Deserialize, Serialize};

use super::horizon::Pace;
use super::score::Score;
use crate::backend::BackendKind;
use crate::error::Result;
use crate::filter::{Derived, Diagnosis, Estimate, Filter, ParameterEstimate, Particles, Problem};
use crate::model::Variable;
use crate::output::report::Known;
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
    /// For each input that comes with the readings, its least and its greatest value. Older checkpoints have none.
    pub input_ranges: Vec<[f64; 2]>,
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
    pub derived: Derived,
    pub particles: Particles,
}

impl Latest {
    pub fn has_state(&self, problem: &Problem) -> bool {
        !self.mean.is_empty() || problem.model.declared().is_empty()
    }
}

impl Ledger {
    /// Adds a cycle that came `gap` after the one before.
    pub fn record(&mut self, estimate: &Estimate, known: Option<Known>, gap: f64) {
        self.cycles = estimate.cycle;
        self.observations += estimate.readings as u64;
        self.log_likelihood += estimate.log_likelihood;
        self.score.record(estimate, known);
        self.pace.record(gap);
        self.warnings.extend_from_slice(&estimate.warnings);
    }

    /// Notes the inputs that hold after a cycle, before it is recorded.
    pub fn record_inputs(&mut self, inputs: &[f64]) {
        if self.cycles == 0 {
            self.input_ranges = inputs.iter().map(|&x| [x, x]).collect();
        }
        self.input_ranges.iter_mut().zip(inputs).for_each(|(range, &x)| *range = [range[0].min(x), range[1].max(x)]);
    }

    /// The summary of a complete run with no forecast.
    pub fn summary(
        &self,
        title: &str,
        filter: &Filter,
        latest: Option<&Latest>,
        state: Vec<(String, VariableSummary)>,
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
        let largest_error = diagnosis.monte_carlo_error.iter().copied().reduce(f64::max);
        let quantity = |&ParameterEstimate { ref name, mean, sd, q05, q95 }| {
            let mc_error = largest_error.map(|share| share * sd);
            (name.clone(), ParameterSummary { mean, sd, q05, q95, mc_error, rmse: None })
        };
        let derived = latest.iter().flat_map(|latest| &latest.derived.of_parameters);
        Summary {
            derived: derived.filter(|belief| belief.mean.is_finite()).map(quantity).collect(),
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
            ranks: problem.share.ranks.count(),
            seed: filter.seed(),
            members,
            particles,
            cycles: self.cycles,
            observations: self.observations,
            time: latest.map(|latest| problem.axis.label(latest.time)),
            parameters: latest.iter().flat_map(|latest| &latest.parameters).enumerate().map(parameter).collect(),
            state,
            state_rmse: self.score.state_rmse(),
            state_spread: self.score.state_spread(),
            smoothed_rmse: self.smoothed.state_rmse(),
            smoothed_spread: self.smoothed.state_spread(),
            log_likelihood: self.log_likelihood,
            log_likelihood_error: diagnosis.log_likelihood_error,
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

/// The state's variables, and then the `derived` quantities that read it.
pub fn variables(
    problem: &Problem,
    mean: &[f64],
    sd: &[f64],
    derived: &[ParameterEstimate],
) -> Result<Vec<(String, VariableSummary)>> {
    let Problem { model, share, .. } = problem;
    let means = share.sums(model, |v, row| mean[row] / v.size as f64)?;
    let sds = share.lengths(model, |v, row| sd[row] / (v.size as f64).sqrt())?;
    let describe =
        |((v, mean), sd): ((&Variable, f64), f64)| (v.name.clone(), VariableSummary { size: v.size, mean, sd });
    let derived = derived.iter().filter(|belief| belief.mean.is_finite());
    let derived = derived.map(|own| (own.name.clone(), VariableSummary { size: 1, mean: own.mean, sd: own.sd }));
    Ok(model.declared().iter().zip(means).zip(sds).map(describe).chain(derived).collect())
}
