//! One method on one seed.

use std::time::Instant;

use serde::Serialize;

use super::standing::{Named, Standing};
use super::statistics::{crps, mean};
use crate::error::{Error, Result};
use crate::experiment::{Experiment, Truth};
use crate::filter::{Estimate, Filter, Options};
use crate::run::{Score, known, rms};

/// The half-width of a normal's central 90% interval, in sds.
const NINETY_PERCENT: f64 = 1.644_853_6;

/// The most points in a curve. In a longer run each stands for several cycles.
const POINTS: usize = 200;

#[derive(Serialize)]
pub struct Trial {
    pub seed: u64,
    /// Why the run failed, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(flatten)]
    pub figures: Option<Figures>,
}

/// Those that need a truth are taken over the second half of the cycles.
#[derive(Default, Serialize)]
pub struct Figures {
    pub state_rmse: Option<f64>,
    pub state_spread: Option<f64>,
    /// The share of true values within the 90% interval of a normal with the reported mean and sd.
    pub state_coverage: Option<f64>,
    /// The mean score of that normal.
    pub crps: Option<f64>,
    pub log_likelihood: f64,
    /// The root mean square of the readings' misses over their predicted sds, in the second half.
    pub innovation: Option<f64>,
    /// In the filter alone.
    pub seconds: f64,
    pub warnings: Vec<String>,
    pub parameters: Named<Parameter>,
    pub curves: Option<Curves>,
}

/// A parameter in the last cycle, and its error over the second half.
#[derive(Serialize)]
pub struct Parameter {
    pub mean: f64,
    pub sd: f64,
    pub q05: f64,
    pub q95: f64,
    pub truth: Option<f64>,
    pub rmse: Option<f64>,
}

/// Errors over time.
#[derive(Default, Serialize)]
pub struct Curves {
    pub time: Vec<f64>,
    pub state_rmse: Vec<f64>,
    pub state_spread: Vec<f64>,
    /// How far each parameter's mean is from the truth.
    pub parameters: Named<Vec<f64>>,
}

impl Curves {
    /// Takes a cycle into the mean of the last point, in which `earlier` cycles are already.
    fn record(&mut self, estimate: &Estimate, truth: &Truth, earlier: usize) {
        let add = |curve: &mut Vec<f64>, x: f64| match curve.last_mut() {
            Some(last) if earlier > 0 => *last += (x - *last) / (earlier + 1) as f64,
            _ => curve.push(x),
        };
        add(&mut self.time, estimate.time);
        add(&mut self.state_rmse, rms(misses(estimate, truth)));
        add(&mut self.state_spread, rms(estimate.sd.iter().copied()));
        if self.parameters.0.is_empty() {
            self.parameters.0 = estimate.parameters.iter().map(|p| (p.name.clone(), Vec::new())).collect();
        }
        for (((_, curve), p), truth) in self.parameters.0.iter_mut().zip(&estimate.parameters).zip(&truth.parameters) {
            add(curve, (p.mean - truth).abs());
        }
    }
}

fn misses<'a>(estimate: &'a Estimate, truth: &'a Truth) -> impl ExactSizeIterator<Item = f64> + Clone + 'a {
    estimate.mean.iter().zip(&truth.state).map(|(mean, truth)| mean - truth)
}

/// Runs the experiment, and adds what came of it to `standing`.
pub fn run(experiment: &Experiment, options: &Options, standing: &mut Standing) -> Result<()> {
    let (problem, mut source) = experiment.open(options)?;
    let mut filter = Filter::start(problem, options)?;
    if standing.runs.is_empty() {
        standing.describe(&filter, experiment.notices().iter().chain(source.notices()));
    }
    let cycles = source.len();
    let mut figures = Figures::default();
    let mut score = Score::default();
    let mut last = None;
    let mut covered = Vec::new();
    let mut scores = Vec::new();
    let mut innovations = Vec::new();
    for cycle in 0.. {
        let Some(arrival) = source.next()? else { break };
        let started = Instant::now();
        let estimate = match filter.assimilate(&arrival.batch) {
            Err(error @ Error::Diverged { .. }) => {
                standing.runs.push(Trial { seed: options.seed, error: Some(error.to_string()), figures: None });
                return Ok(());
            }
            other => other?,
        };
        figures.seconds += started.elapsed().as_secs_f64();
        figures.log_likelihood += estimate.log_likelihood;
        figures.warnings.extend_from_slice(&estimate.warnings);
        score.record(&estimate, known(filter.problem(), &arrival, &estimate)?);
        let settled = cycle >= cycles / 2;
        innovations.extend(estimate.health.innovation.filter(|_| settled));
        if let Some(truth) = &arrival.truth {
            figures.curves.get_or_insert_default().record(&estimate, truth, cycle % cycles.div_ceil(POINTS));
            if settled {
                let pairs = || misses(&estimate, truth).zip(&estimate.sd);
                covered.extend(mean(pairs().map(|(miss, sd)| f64::from(miss.abs() <= NINETY_PERCENT * sd))));
                scores.extend(mean(pairs().map(|(miss, &sd)| crps(miss, sd))));
            }
        }
        last = Some((estimate.parameters, arrival.truth));
    }

    // The doubts go first, since the tables show only a run's first warning.
    let doubts = filter.diagnose().doubts;
    figures.warnings.retain(|warning| !doubts.contains(warning));
    figures.warnings.splice(..0, doubts);

    let (parameters, truth) = last.unwrap_or_default();
    for (n, p) in parameters.into_iter().enumerate() {
        let truth = truth.as_ref().map(|truth| truth.parameters[n]);
        let rmse = score.parameter_rmse(n);
        figures.parameters.0.push((p.name, Parameter { mean: p.mean, sd: p.sd, q05: p.q05, q95: p.q95, truth, rmse }));
    }
    let figures = Figures {
        state_rmse: score.state_rmse(),
        state_spread: score.state_spread(),
        state_coverage: mean(covered.into_iter()),
        crps: mean(scores.into_iter()),
        innovation: (!innovations.is_empty()).then(|| rms(innovations.into_iter())),
        ..figures
    };
    standing.runs.push(Trial { seed: options.seed, error: None, figures: Some(figures) });
    Ok(())
}
