//! `united` for fields: members for the state given the parameters, probes for how it depends on
//! them, and particles for the parameters.

use super::gaussian::Root;
use super::inflation::{self, Relaxation};
use super::informed;
use super::link::Link;
use super::localization::Correlations;
use super::passes::Accepted;
use super::probes::{Probes, by_rows};
use crate::backend::evidence::blocks;
use crate::backend::kernels::{Mix, Moments};
use crate::backend::random::Key;
use crate::backend::{Buffer, Pending, Vector};
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Method};
use crate::filter::particles::{effective_share, resample};
use crate::filter::state::Resident;
use crate::filter::{Health, Particles, Sizes};

pub struct Local {
    pub members: usize,
    pub forecast: Buffer,
    /// For each variable, 1 if readings can tell anything about it, and else 0.
    pub informed: Vec<f64>,
    pub learned: Learned,
    /// Whether this cycle is likely to need several passes. It changes no result.
    pub searching: bool,
    /// For `sample`, once it needs a buffer without probes.
    draws: Option<Buffer>,
}

/// What is carried from cycle to cycle, beside the belief.
pub struct Learned {
    /// The step of each parameter's probes in the stored ensemble.
    pub probe_steps: Vec<f64>,
    /// Each row's inflation, which the next forecast applies.
    pub inflation: Vector,
    /// [`Relaxation::learned`].
    pub relaxation: f64,
    /// Each block's running sum of surprise.
    pub surprise: Vector,
    pub correlations: Correlations,
}

pub fn start(engine: &mut Engine, sizes: Sizes) -> Result<(Box<dyn Method>, Belief)> {
    let ensemble = engine.allocate(sizes.columns)?;
    let forecast = engine.allocate(sizes.columns)?;
    let inflation = engine.filled(1.0)?;
    let problem = &engine.problem;
    let learned = Learned {
        probe_steps: vec![0.0; problem.parameters.len()],
        inflation,
        relaxation: 0.0,
        surprise: vec![0.0; blocks(&problem.model)].into(),
        correlations: Correlations::unknown(&problem.model),
    };
    let informed = informed::unknowns(problem).into_iter().take(problem.model.variables.len()).map(f64::from).collect();
    let method = Local { members: sizes.members, forecast, informed, learned, searching: true, draws: None };
    Ok((Box::new(method), Belief { ensemble, particles: engine.prior_particles(sizes.particles) }))
}

impl Method for Local {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let pass = self.passes(engine, belief, cycle)?;
        let moments = self.store(engine, belief, &pass)?;
        let inflation = self.learn_inflation(engine, cycle, &pass, &moments.variance)?;
        let Accepted { probes, swept, updated, overflowed, lost, .. } = pass;
        belief.particles = updated.particles;
        self.learned.probe_steps = probes.steps();
        self.learned.surprise = swept.surprise.sums;
        self.learned.correlations = swept.correlations;
        self.searching = lost;

        let model = &engine.problem.model;
        let health = Health {
            effective_share: (!model.parameters.is_empty()).then(|| effective_share(&belief.particles.weights)),
            localization: Some(swept.half_width).filter(|width| width.is_finite() && model.has_fields()),
            ..Health::default()
        };
        Ok(Analysis {
            resident: Some(Resident { moments, misses: swept.totals.misses, inflation: Some(inflation) }),
            log_likelihood: swept.totals.log_density() + updated.log_evidence,
            innovations: swept.totals.innovations,
            health,
            overflowed,
            lost,
            ..Analysis::default()
        })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let members = self.members;
        let mut x = self.forecast;
        let mut drawn = Particles::even(Vec::new(), members);
        let mut blend = Vec::new();
        if belief.particles.count() > 0 {
            x = self.draws.map_or_else(|| engine.allocate(members), Ok)?;
            self.draws = Some(x);
            drawn = belief.particles.select(&resample(&belief.particles.weights, members, &mut key.rng()));
            let columns: Vec<Vec<f64>> = (0..members).map(|j| drawn.rows().map(|row| row[j]).collect()).collect();
            blend = Link::new(&self.learned.probe_steps, &belief.particles).blend(&columns);
        }
        let mix = Mix { members, inflation: Some(&self.learned.inflation), mirrors: &[], blend: &blend, clamp: true };
        engine.backend.mix(belief.ensemble, x, &mix)?;
        Ok((x, drawn))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let Learned { probe_steps, inflation, relaxation, surprise, correlations } = &mut self.learned;
        archive.fixed("probe_steps", probe_steps)?;
        archive.vector("inflation", inflation)?;
        archive.number("relaxation", relaxation)?;
        archive.vector("surprise", surprise)?;
        archive.fixed("correlations", &mut correlations.0)
    }
}

impl Local {
    /// Makes the analysis the stored ensemble: its members at the parameters' new mean, and its
    /// probes along the tangent there.
    fn store(&mut self, engine: &mut Engine, belief: &mut Belief, pass: &Accepted) -> Result<Moments> {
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
            let mix = Mix { members: self.members, inflation: None, mirrors: &[], blend: &blend, clamp: true };
            engine.backend.mix(self.forecast, belief.ensemble, &mix)?;
        }
        let root = (!theta.is_empty()).then(|| Root::of(&pass.posterior.covariance).forward);
        let axes = root.iter().flat_map(|root| (0..theta.len()).map(|axis| root.col_as_slice(axis)));
        let loadings: Vec<f64> = axes.flat_map(|axis| stored.tangent(&stored.centre, axis)).collect();
        engine.backend.moments(belief.ensemble, self.members, &loadings)
    }

    /// Sets the next forecast's inflation from the analysis's `variance`. Returns the parts of its mean.
    fn learn_inflation(
        &mut self,
        engine: &mut Engine,
        cycle: &Cycle,
        pass: &Accepted,
        variance: &Vector,
    ) -> Result<Pending<Vec<f64>>> {
        let swept = &pass.swept;
        let half_width = swept.half_width.min(engine.problem.model.sites as f64);
        let relaxation = Relaxation::new(half_width, self.members, self.learned.relaxation, &swept.totals.sums);
        let ([factors], mean) = match engine.problem.settings.inflation {
            None => relaxation.factors(engine, &self.informed, &swept.near, [&swept.forecast.variance, variance])?,
            Some(_) if cycle.observed.readings.is_empty() => inflation::fixed(engine, &self.informed, 1.0)?,
            Some(factor) => inflation::fixed(engine, &self.informed, factor)?,
        };
        self.learned.relaxation = relaxation.learned;
        self.learned.inflation = factors;
        Ok(mean)
    }
}
