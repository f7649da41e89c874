//! `united` for fields: members for the state given the parameters, probes and replicas for how it
//! depends on them, and particles for the parameters. `docs/fields.md` has the equations.

mod bounds;
mod doubts;
mod inflation;
pub mod layout;
mod parameters;
mod passes;
mod recovery;
mod retired;
pub mod scalars;
pub mod smoother;
mod stages;
mod store;
mod strays;
mod transforms;

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::gaussian::{from_rows, to_rows};
use super::{draw_prior, informed};
use crate::analysis::widths::correlations::Correlations;
use crate::backend::kernels::Mix;
use crate::backend::random::Key;
use crate::backend::{Buffer, Pending, Vector};
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Marginals, Method};
use crate::filter::particles::{effective_share, resample};
use crate::filter::state::Resident;
use crate::filter::{Health, Particles, Sizes};
use crate::model::Variable;
use crate::ranks::ExactSum;
use inflation::Relaxation;
use layout::Layout;
use parameters::direct::{Posterior, standard_rows};
use parameters::probes::Probes;
use parameters::sensitivity::{Sensitivity, Spacing};
use parameters::space::Space;
use parameters::{roles, tangents};
use passes::Accepted;
use recovery::Record;
use scalars::Scalars;
use smoother::Smoother;
use transforms::{Transformed, Transforms};

pub struct Local {
    pub members: usize,
    /// One for each replica.
    pub forecasts: Vec<Buffer>,
    pub scalars: Scalars,
    /// For each variable, 1 if readings can tell anything about it, and else 0.
    pub informed: Vec<f64>,
    pub learned: Learned,
    pub smoother: Option<Smoother>,
    /// `None` if the problem does not suit them.
    pub transforms: Option<Transforms>,
    /// Whether this cycle is likely to need several passes. It changes no result.
    pub searching: bool,
    /// For `sample`, once it needs a buffer without probes.
    draws: Option<Buffer>,
}

/// What is carried from cycle to cycle, beside the belief.
pub struct Learned {
    /// The stored ensembles of all replicas but the first, which is the belief's.
    pub replicas: Vec<Buffer>,
    /// Its likelihood's probes are those of the stored ensembles.
    pub posterior: Posterior,
    /// 1 once `posterior` is that of the particles. A checkpoint of format 1 has only those.
    has_posterior: f64,
    pub sensitivity: Sensitivity,
    /// The recent mean of the largest share of a scalar's variance that is not linear in the modes.
    pub curvature: f64,
    /// The step of each parameter's probes in the stored ensembles.
    pub probe_steps: Vec<f64>,
    /// Each row's inflation, which the next forecast applies.
    pub inflation: Vector,
    /// [`Relaxation::learned`].
    pub relaxation: f64,
    pub record: Record,
    pub correlations: Correlations,
}

pub fn start(engine: &mut Engine, sizes: Sizes) -> Result<(Box<dyn Method>, Belief)> {
    let members = sizes.members;
    let Layout { spreading, scalars } = Layout::of(&engine.problem);
    let space = Arc::new(Space::new(&engine.problem, spreading));
    let mut replicas = (0..sizes.buffers).map(|_| engine.allocate(sizes.columns)).collect::<Result<Vec<_>>>()?;
    let forecasts = replicas.split_off(sizes.buffers / 2);
    let ensemble = replicas.remove(0);
    draw_prior(engine, ensemble, members)?;
    bounds::cut_prior(engine, ensemble, members)?;
    scalars.start(engine, ensemble, members + 1 + 2 * space.priors.len())?;
    replicas.iter().try_for_each(|&replica| engine.backend.copy(ensemble, replica))?;

    let particles = engine.prior_particles(sizes.particles);
    let inflation = engine.filled(1.0)?;
    let smoother = Smoother::new(engine, sizes.columns)?;
    let problem = &engine.problem;
    let sensitivity = Sensitivity::new(&space, roles::may_be_chaotic(problem));
    let probes = sensitivity.probes(&space, &space.summarise(&particles), Spacing::new(0));
    let learned = Learned {
        replicas,
        posterior: Posterior::new(probes),
        has_posterior: 0.0,
        sensitivity,
        curvature: 0.0,
        probe_steps: vec![0.0; problem.parameters.len()],
        inflation,
        relaxation: 0.0,
        record: Record::blank(engine),
        correlations: Correlations::unknown(problem.model.grid()),
    };
    let informed = informed::unknowns(problem).into_iter().take(problem.model.variables.len()).map(f64::from).collect();
    let transforms = transforms::suit(problem, &sizes).then(Transforms::default);
    let method =
        Local { members, forecasts, scalars, informed, learned, smoother, transforms, searching: true, draws: None };
    Ok((Box::new(method), Belief { ensemble, particles }))
}

impl Method for Local {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        self.adopt(engine, belief);
        let pass = self.passes(engine, belief, cycle)?;
        let next = pass.sensitivity.probes(&pass.likelihood.probes.space, &pass.posterior, pass.spacing);
        let moments = self.store(engine, belief, cycle, &pass, &next)?;
        let inflation = self.learn_inflation(engine, cycle, &pass, &moments.variance)?;
        self.learned.posterior.accept(&pass.likelihood, &pass.updated.errors, &next);
        self.doubt(engine, cycle, &pass)?;
        let Accepted { sensitivity, swept, updated, overflowed, strays, lost, .. } = pass;
        if let (Some(transforms), Some(transformed)) = (&mut self.transforms, swept.transformed) {
            transforms.learned = transformed.learned;
            transforms.are_on = swept.load.keeps_transforms();
        }
        belief.particles = updated.particles;
        self.learned.sensitivity = sensitivity;
        self.learned.probe_steps = next.steps();
        self.learned.record = swept.surprise.record;
        self.learned.correlations = swept.correlations;
        self.searching = lost;

        let model = &engine.problem.model;
        let health = Health {
            effective_share: (!model.parameters.is_empty()).then(|| effective_share(&belief.particles.weights)),
            localization: Some(swept.half_widths.distance(&model.axes))
                .filter(|width| width.is_finite() && model.has_fields()),
            replaced: strays.count(),
            ..Health::default()
        };
        Ok(Analysis {
            resident: Some(Resident { moments, misses: swept.totals.misses, inflation: Some(inflation) }),
            forecast: Some(swept.forecast.mean),
            log_likelihood: updated.log_evidence,
            innovations: swept.totals.innovations,
            health,
            overflowed,
            lost,
            ..Analysis::default()
        })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        self.draw(engine, belief, key, Some(self.learned.inflation.clone()))
    }

    fn members(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<Buffer> {
        Ok(self.draw(engine, belief, key, None)?.0)
    }

    /// None has those of a scalar that modes carry.
    fn holders(&self, belief: &Belief, variable: &Variable) -> Vec<Buffer> {
        if variable.is_field() || self.scalars.is_empty() { self.stored(belief) } else { Vec::new() }
    }

    fn monte_carlo_error(&self, belief: &Belief) -> Option<Vec<f64>> {
        Some(self.learned.posterior.monte_carlo_errors(&belief.particles))
    }

    fn smoothed(
        &mut self,
        engine: &mut Engine,
        belief: &Belief,
        cycles: RangeInclusive<u64>,
    ) -> Result<Vec<Marginals>> {
        self.smoother.as_ref().map_or(Ok(Vec::new()), |smoother| smoother.smoothed(engine, &belief.particles, cycles))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        let learned = &mut self.learned;
        if let Some(smoother) = &mut self.smoother {
            smoother.archive(archive, &learned.posterior.likelihood.probes)?;
        }
        if let Some(transforms) = &mut self.transforms {
            transforms.archive(archive)?;
        }
        for (n, &replica) in (1..).zip(&learned.replicas) {
            archive.buffer(&format!("replica_{n}"), replica)?;
        }
        learned.posterior.archive(archive)?;
        archive.number("has_posterior", &mut learned.has_posterior)?;
        learned.sensitivity.archive(archive)?;
        archive.number("scalar_curvature", &mut learned.curvature)?;
        archive.fixed("probe_steps", &mut learned.probe_steps)?;
        archive.vector("inflation", &mut learned.inflation)?;
        archive.number("relaxation", &mut learned.relaxation)?;
        archive.blocks("surprise", &mut learned.record.sums)?;
        archive.blocks("block_relaxation", &mut learned.record.added)?;
        archive.fixed("correlations", &mut learned.correlations.0)
    }
}

impl Local {
    /// The probes of the stored ensembles.
    fn probes(&self) -> &Probes {
        &self.learned.posterior.likelihood.probes
    }

    /// Each replica's stored ensemble.
    fn stored(&self, belief: &Belief) -> Vec<Buffer> {
        [&[belief.ensemble], &self.learned.replicas[..]].concat()
    }

    /// Gives each member a draw of the parameters and the modes.
    fn draw(
        &mut self,
        engine: &mut Engine,
        belief: &Belief,
        key: Key,
        inflation: Option<Vector>,
    ) -> Result<(Buffer, Particles)> {
        self.adopt(engine, belief);
        let members = self.members;
        let mut rng = key.rng();
        let mut x = self.forecasts[0];
        if x.columns > members {
            x = self.draws.map_or_else(|| engine.allocate(members), Ok)?;
            self.draws = Some(x);
        }
        let drawn = match belief.particles.count() {
            0 => Particles::even(Vec::new(), members),
            _ => belief.particles.select(&resample(&belief.particles.weights, members, &mut rng)),
        };
        let mut points = self.probes().locate(&drawn.values, members);
        points.extend(standard_rows(self.scalars.kept(), members, &mut rng));
        let directions = self.learned.probe_steps.len() + self.scalars.modes();
        points.resize(directions * members, 0.0);
        let blend = &to_rows(&tangents::weights(&self.learned.probe_steps, &from_rows(&points, directions, members)));
        let mix = Mix { members, inflation: inflation.as_ref(), mirrors: &[], blend, clamp: true };
        engine.backend.mix(belief.ensemble, x, &mix)?;
        Ok((x, drawn))
    }

    /// After a checkpoint of format 1, its particles are the prior, and its members are at their mean.
    fn adopt(&mut self, engine: &mut Engine, belief: &Belief) {
        if self.learned.has_posterior == 0.0 && engine.problem.settings.began_in_format_1 {
            let probes = Probes::around(&self.probes().space, &belief.particles.mean(), &self.learned.probe_steps);
            self.learned.posterior = Posterior::fitted(probes, &belief.particles);
            doubts::of_first_format(engine);
        }
        self.learned.has_posterior = 1.0;
    }

    /// Sets the next forecast's inflation from the analysis's `variance`. Returns the parts of its mean.
    fn learn_inflation(
        &mut self,
        engine: &mut Engine,
        cycle: &Cycle,
        pass: &Accepted,
        variance: &Vector,
    ) -> Result<Pending<Vec<ExactSum>>> {
        let swept = &pass.swept;
        if let Some(Transformed { inflation, .. }) = &swept.transformed {
            // The transforms inflate the forecast themselves.
            self.learned.inflation = engine.filled(1.0)?;
            let mean = ExactSum::of(inflation.iter().map(|factor| factor / inflation.len() as f64));
            return Ok(Pending::ready(vec![mean]));
        }
        // Inflation that answers to the innovations would take the place of a parameter that sets the spread.
        let relaxation = if self.learned.replicas.is_empty() {
            let is_linear = !pass.sensitivity.may_be_chaotic;
            Relaxation::adapted(self.members, self.learned.relaxation, &swept.totals.sums, is_linear)
        } else {
            Relaxation::least(self.members)
        };
        let ([factors], mean) = match engine.problem.settings.inflation {
            None => {
                let variances = [&swept.forecast.variance, variance];
                relaxation.factors(engine, &self.informed, &swept.surprise.nearby, variances)?
            }
            Some(_) if cycle.observed.readings.count() == 0 => inflation::fixed(engine, &self.informed, 1.0)?,
            Some(factor) => inflation::fixed(engine, &self.informed, factor)?,
        };
        self.learned.relaxation = relaxation.learned();
        self.learned.inflation = factors;
        Ok(mean)
    }
}
