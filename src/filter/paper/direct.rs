//! The direct filter: parameter particles weighed by how well they carry one mean state to the next.

use crate::backend::Buffer;
use crate::backend::kernels::Moments;
use crate::backend::leaves;
use crate::backend::legs::Run;
use crate::backend::random::Purpose;
use crate::error::Result;
use crate::filter::engine::{Aim, Cycle, EVERYONE, Engine, overflow};
use crate::filter::particles::{Particles, effective_share, normalise, resample};
use crate::filter::prior::ParameterPrior;
use crate::model::{Model, Variable};

/// The default jitter, as a share of each prior's sd.
const JITTER: f64 = 0.05;

/// The most sites at which noise that depends on the state is measured.
const NOISE_SITES: usize = 1000;

/// One round's view of the state.
pub struct Transition<'a> {
    pub round: u64,
    /// The last cycle's mean.
    pub start: &'a [f64],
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
    let precision = precisions(&engine.problem.model, cycle, state, &particles.mean());
    let sd = |prior: &ParameterPrior| if prior.sd == 0.0 { 0.0 } else { jitter.unwrap_or(JITTER * prior.spread()) };
    particles.jitter(&engine.problem.parameters, sd, &mut rng);

    let run = Run { key: key.child(0), ..engine.run(cycle, &particles.values, count) };
    let aim = Aim { start: state.start, target: &state.end.mean, precision: &precision, particles: count };
    let log_weights: Vec<f64> = engine.weigh(&run, aim, state.scratch)?.iter().map(|misfit| -misfit / 2.0).collect();
    let (weights, _) = normalise(&log_weights).ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?;
    *particles = particles.select(&resample(&weights, count, &mut rng));
    let overflowed = log_weights.iter().filter(|w| !w.is_finite()).count();
    Ok(Weighed { effective_share: effective_share(&weights), overflowed })
}

/// For each variable, one over the variance that its process noise gathers in the cycle. Where it
/// has none, the variance of the analysis stands in.
fn precisions(model: &Model, cycle: &Cycle, state: &Transition, parameters: &[f64]) -> Vec<f64> {
    let sites = (0..model.sites).step_by(model.sites.div_ceil(NOISE_SITES));
    let share = cycle.steps.dt * f64::from(cycle.steps.count) / sites.len() as f64;
    let mut variances = vec![0.0; model.variables.len()];
    let mut scratch = Vec::new();
    for site in sites {
        let leaf = leaves(model, (site, cycle.steps.start), cycle.inputs, |row| state.start[row], |p| parameters[p]);
        variances
            .iter_mut()
            .zip(model.noise.evaluate(&mut scratch, leaf))
            .for_each(|(sum, sd)| *sum += share * sd * sd);
    }
    let precision = |(noise, v): (f64, &Variable)| {
        let variance =
            if noise > 0.0 { noise } else { state.end.variance[v.rows()].iter().sum::<f64>() / v.size as f64 };
        if variance > 0.0 { variance.recip() } else { 0.0 }
    };
    variances.into_iter().zip(&model.variables).map(precision).collect()
}
