//! `united` for fields: members for the state given the parameters, probes for how it depends on
//! them, and particles for the parameters.

use super::gaussian::Root;
use super::inflation::Relaxation;
use super::link::Link;
use super::localization::Correlations;
use super::passes::Pass;
use super::probes::{Probes, by_rows};
use super::{evidence, informed};
use crate::backend::Buffer;
use crate::backend::kernels::{Mix, Moments};
use crate::backend::random::Key;
use crate::error::Result;
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Method, log_density};
use crate::filter::particles::{effective_share, resample};
use crate::filter::{Health, Particles, Sizes};

// The names in the belief's memory. Checkpoints store them.
/// The step of each parameter's probes in the stored ensemble.
pub const PROBE_STEPS: &str = "probe_steps";
/// Each row's inflation, which the next forecast applies.
pub const INFLATION: &str = "inflation";
/// `Relaxation::learned`.
const RELAXATION: &str = "relaxation";
/// `recovery::surprise`.
pub const SURPRISE: &str = "surprise";
pub const CORRELATIONS: &str = "correlations";

pub struct Local {
    pub members: usize,
    pub forecast: Buffer,
    pub informed: Vec<bool>,
    /// Whether this cycle is likely to need several passes. It changes no result.
    pub searching: bool,
    /// For `sample`, once it needs a buffer without probes.
    draws: Option<Buffer>,
}

pub fn start(engine: &mut Engine, sizes: Sizes) -> Result<(Box<dyn Method>, Belief)> {
    let ensemble = engine.allocate(sizes.columns)?;
    let forecast = engine.allocate(sizes.columns)?;
    let problem = &engine.problem;
    let memory = [
        (PROBE_STEPS, vec![0.0; problem.parameters.len()]),
        (INFLATION, vec![1.0; sizes.rows]),
        (RELAXATION, vec![0.0]),
        (SURPRISE, vec![0.0; evidence::blocks(&problem.model)]),
        (CORRELATIONS, Correlations::unknown(&problem.model).0),
    ];
    let memory = memory.into_iter().map(|(name, values)| (name.into(), values)).collect();
    let informed = informed::unknowns(problem);
    let method = Local { members: sizes.members, forecast, informed, searching: true, draws: None };
    Ok((Box::new(method), Belief { ensemble, particles: engine.prior_particles(sizes.particles), memory }))
}

impl Method for Local {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let pass = self.passes(engine, belief, cycle)?;
        let Moments { mean, variance, explained } = self.store(engine, belief, &pass)?;
        belief.particles = pass.updated.particles;
        self.searching = pass.lost;

        let model = &engine.problem.model;
        let learned = belief.memory[RELAXATION][0];
        let relaxation =
            Relaxation::new(pass.half_width.min(model.sites as f64), self.members, learned, &pass.evidence);
        let factors = match engine.problem.settings.inflation {
            None => relaxation.factors(model, &self.informed, &pass.evidence, &pass.forecast_variance, &variance),
            Some(factor) => {
                let factor =
                    |informed: bool| if informed && !cycle.observed.readings.is_empty() { factor } else { 1.0 };
                let variables = model.variables.iter().zip(&self.informed);
                variables.flat_map(|(v, &informed)| std::iter::repeat_n(factor(informed), v.size)).collect()
            }
        };
        let health = Health {
            effective_share: (!model.parameters.is_empty()).then(|| effective_share(&belief.particles.weights)),
            inflation: Some(factors.iter().sum::<f64>() / factors.len() as f64),
            localization: Some(pass.half_width).filter(|width| width.is_finite() && model.has_fields()),
            ..Health::default()
        };
        let learned =
            [(PROBE_STEPS, pass.probes.steps()), (INFLATION, factors), (RELAXATION, vec![relaxation.learned])];
        belief.memory.extend(learned.map(|(name, values)| (name.into(), values)));

        let mut sd = variance;
        sd.iter_mut().zip(explained).for_each(|(variance, more)| *variance += more);
        sd.iter_mut().for_each(|sd| *sd = sd.sqrt());
        let log_likelihood = log_density(&pass.swept.innovations, &pass.swept.scales) + pass.updated.log_evidence;
        let innovations = pass.swept.innovations;
        let overflowed = pass.overflowed;
        let lost = pass.lost;
        Ok(Analysis { mean, sd, log_likelihood, innovations, health, overflowed, lost })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let members = self.members;
        let inflation = &belief.memory[INFLATION];
        let mut x = self.forecast;
        let mut drawn = Particles::even(Vec::new(), members);
        let mut blend = Vec::new();
        if belief.particles.count() > 0 {
            x = self.draws.map_or_else(|| engine.allocate(members), Ok)?;
            self.draws = Some(x);
            drawn = belief.particles.select(&resample(&belief.particles.weights, members, &mut key.rng()));
            let columns: Vec<Vec<f64>> = (0..members).map(|j| drawn.rows().map(|row| row[j]).collect()).collect();
            blend = Link::new(&belief.memory[PROBE_STEPS], &belief.particles).blend(&columns);
        }
        engine.backend.mix(
            belief.ensemble,
            x,
            &Mix { members, inflation, mirrors: &[], blend: &blend, clamp: true },
        )?;
        Ok((x, drawn))
    }
}

impl Local {
    /// Makes the analysis the stored ensemble: its members at the parameters' new mean, and its
    /// probes along the tangent there.
    fn store(&mut self, engine: &mut Engine, belief: &mut Belief, pass: &Pass) -> Result<Moments> {
        let stored = Probes::symmetric(&pass.probes.steps());
        let theta = &pass.posterior.mean;
        let weights = |offset: &Vec<f64>| {
            pass.probes.weights(theta).into_iter().zip(pass.probes.tangent(theta, offset)).map(|(a, b)| a + b).collect()
        };
        let blend = by_rows(&stored.columns(self.members).iter().map(weights).collect::<Vec<_>>());
        let unbounded = engine.problem.model.variables.iter().all(|v| v.min.is_infinite() && v.max.is_infinite());
        if blend.is_empty() && unbounded {
            std::mem::swap(&mut self.forecast, &mut belief.ensemble);
        } else {
            let mix = Mix { members: self.members, inflation: &[], mirrors: &[], blend: &blend, clamp: true };
            engine.backend.mix(self.forecast, belief.ensemble, &mix)?;
        }
        let root = (!theta.is_empty()).then(|| Root::of(&pass.posterior.covariance).forward);
        let axes = root.iter().flat_map(|root| (0..theta.len()).map(|axis| root.col_as_slice(axis)));
        let loadings: Vec<f64> = axes.flat_map(|axis| stored.tangent(&stored.centre, axis)).collect();
        engine.backend.moments(belief.ensemble, self.members, &loadings)
    }
}
