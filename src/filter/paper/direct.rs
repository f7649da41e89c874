//! The direct filter: parameter particles weighed by how well they carry one mean state to the next.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::Moments;
use crate::backend::leaves;
use crate::backend::legs::Run;
use crate::backend::random::Purpose;
use crate::backend::{Buffer, Vector};
use crate::error::Result;
use crate::filter::engine::{Aim, Cycle, EVERYONE, Engine, overflow};
use crate::filter::particles::{Particles, effective_share, normalise, resample};
use crate::filter::prior::ParameterPrior;
use crate::model::Variable;
use crate::model::program::Leaf;

/// The default jitter, as a share of each prior's sd.
const JITTER: f64 = 0.05;

/// The most values at which noise that depends on the state is measured.
const NOISE_VALUES: usize = 1000;

/// One round's view of the state.
pub struct Transition<'a> {
    pub round: u64,
    /// The last cycle's mean.
    pub start: &'a Vector,
    /// This cycle's latest analysis.
    pub end: &'a Moments,
    /// A buffer that may be overwritten.
    pub scratch: Buffer,
}

/// How the weighing went.
pub struct Weighed {
    pub effective_share: f64,
    pub overflowed: usize,
}

/// Jitters, weighs and resamples the particles.
pub fn update(engine: &mut Engine, particles: &mut Particles, cycle: &Cycle, state: &Transition) -> Result<Weighed> {
    let key = engine.key(Purpose::Parameters, cycle.number).child(state.round);
    let mut rng = key.rng();
    let count = particles.count();
    let jitter = engine.problem.settings.jitter;
    let precision = precisions(engine, cycle, state, &particles.mean())?;
    let sd = |prior: &ParameterPrior| if prior.sd == 0.0 { 0.0 } else { jitter.unwrap_or(JITTER * prior.spread()) };
    particles.jitter(&engine.problem.parameters, sd, &mut rng);

    let run = Run { key: key.child(0), ..engine.forecast_plan(cycle, &particles.values, count) };
    let aim = Aim { start: state.start, target: &state.end.mean, precision: &precision, particles: count };
    let log_weights: Vec<f64> = engine.weigh(&run, aim, state.scratch)?.iter().map(|misfit| -misfit / 2.0).collect();
    let (weights, _) = normalise(&log_weights).ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?;
    *particles = particles.select(&resample(&weights, count, &mut rng));
    let overflowed = log_weights.iter().filter(|w| !w.is_finite()).count();
    Ok(Weighed { effective_share: effective_share(&weights), overflowed })
}

static SUM: LazyLock<Formula> = LazyLock::new(|| Formula::new(|[x]| Outputs { stored: vec![], summed: vec![x] }));

/// For each variable, one over the variance that its process noise gathers in the cycle. Where it
/// has none, the variance of the analysis stands in.
fn precisions(engine: &mut Engine, cycle: &Cycle, state: &Transition, parameters: &[f64]) -> Result<Vec<f64>> {
    let ([], spreads) = engine.map_rows(&SUM, &[Operand::Each(&state.end.variance)])?;
    let model = &*engine.problem.model;
    let stride = model.rows().div_ceil(NOISE_VALUES);
    let sites = (0..model.sites).step_by(stride);
    let reads_state = model.noise.leaves().any(|leaf| matches!(leaf, Leaf::State(_)));
    let picked = |v: &Variable| sites.clone().map(|site| v.row(model.shape().cell(site))).collect::<BTreeSet<_>>();
    let rows: Vec<usize> = model.variables.iter().filter(|_| reads_state).flat_map(picked).collect();
    let start = engine.backend.download(state.start, Some(&rows))?;
    let start = engine.backend.wait(start)?;
    let start = |row: usize| start[rows.partition_point(|&picked| picked < row)];
    let share = cycle.steps.dt * f64::from(cycle.steps.count) / sites.len() as f64;
    let mut variances = vec![0.0; model.variables.len()];
    let mut scratch = Vec::new();
    for site in sites {
        let leaf = leaves(model, (site, cycle.steps.start), cycle.inputs, start, |p| parameters[p]);
        variances
            .iter_mut()
            .zip(model.noise.evaluate(&mut scratch, leaf))
            .for_each(|(sum, sd)| *sum += share * sd * sd);
    }
    let precision = |((noise, spread), v): ((f64, f64), &Variable)| {
        let variance = if noise > 0.0 { noise } else { spread / v.size as f64 };
        if variance > 0.0 { variance.recip() } else { 0.0 }
    };
    Ok(variances.into_iter().zip(engine.backend.wait_for_sums(spreads)?).zip(&model.variables).map(precision).collect())
}
