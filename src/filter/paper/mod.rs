//! `united-paper`, Algorithm 1 of Bao, Zhang and Zhang (arXiv:2312.10503), and `ensf`, which is its
//! score filter alone. The ensemble stays on the backend.

mod direct;
pub mod schedule;
mod score;
mod smoothing;

use super::engine::{Analysis, Belief, Cycle, Engine, Method, Started, overflow, repeated};
use super::methods::Sizes;
use super::particles::{Particles, resample};
use super::problem::{MethodKind, Problem};
use super::state::Resident;
use crate::backend::evidence::Totals;
use crate::backend::kernels::{Linearise, Mix, Moments};
use crate::backend::legs::Run;
use crate::backend::random::{Key, Purpose};
use crate::backend::{Buffer, Vector};
use crate::error::Result;
use direct::Transition;
use score::{Prior, ScoreFilter};

const MEMBERS: usize = 50;
const PARTICLES: usize = 400;
const ITERATIONS: usize = 3;

struct Paper {
    score: ScoreFilter,
    /// L, the rounds of the direct filter; 0 when no parameter is estimated.
    iterations: usize,
    /// Takes each analysis, and changes places with the belief's ensemble after the last.
    analysis: Buffer,
    /// Takes each forecast but the last, which is made in place. Only with rounds.
    forecast: Option<Buffer>,
}

impl Paper {
    /// Forecasts `x` in place under the given parameters and takes the readings in, which leaves
    /// the members in `self.analysis`. Returns their moments, how the forecast met the readings, and
    /// the forecast's mean.
    fn filter_state(
        &self,
        engine: &mut Engine,
        x: Buffer,
        parameters: &[f64],
        cycle: &Cycle,
        round: u64,
    ) -> Result<(Moments, Totals, Vector)> {
        let z = self.analysis;
        let each = repeated(parameters, x.columns);
        let run = engine.forecast_plan(cycle, &each, x.columns);
        engine.propagate(x, &Run { key: run.key.child(round), ..run })?;
        let forecast = engine.backend.moments(x, x.columns, &[])?;
        let magnitudes = engine.magnitudes(&forecast)?;
        let Moments { mean, variance, .. } = &forecast;
        let linearised =
            engine.backend.linearise(&Linearise { observed: cycle.observed, mean, variance, parameters })?;
        let smoothing = smoothing::smoothing(engine, &linearised.sharpness)?;
        if !engine.are_finite(magnitudes)? {
            let which = "a member of the score filter, which cannot drop one";
            return Err(engine.diverged(cycle, overflow(which)));
        }
        let totals = engine.backend.wait(linearised.totals)?;
        let Some(smoothing) = smoothing else {
            copy_within_bounds(engine, x, z)?;
            return Ok((forecast.clone(), totals, forecast.mean));
        };
        let prior = Prior { members: x, mean, smoothing, parameters };
        let key = engine.key(Purpose::Analysis, cycle.number).child(round);
        self.score.analyse(engine, &prior, cycle.observed, z, key)?;
        if engine.problem.model.variables.iter().any(|v| v.min.is_finite() || v.max.is_finite()) {
            copy_within_bounds(engine, z, z)?;
        }
        Ok((engine.backend.moments(z, z.columns, &[])?, totals, forecast.mean))
    }
}

impl Method for Paper {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let x = belief.ensemble;
        let particles = &mut belief.particles;
        let mut analysis = Analysis::default();
        // Only the first forecast is made without this cycle's readings, so only it is judged by them.
        let mut first = None;
        if let Some(forecast) = self.forecast {
            let mut rng = engine.key(Purpose::Parameters, cycle.number).rng();
            particles.drift(&engine.problem.parameters, cycle.span, &mut rng);
            let informed = cycle.steps.count > 0 && cycle.observed.readings.count() > 0;
            let start = engine.backend.moments(x, x.columns, &[])?.mean;
            for round in (1..=self.iterations as u64).take_while(|_| informed) {
                copy_within_bounds(engine, x, forecast)?;
                let (end, totals, _) = self.filter_state(engine, forecast, &particles.mean(), cycle, round)?;
                first.get_or_insert(totals);
                let state = Transition { round, start: &start, end: &end, scratch: forecast };
                let weighed = direct::update(engine, particles, cycle, &state)?;
                analysis.health.effective_share = Some(weighed.effective_share);
                analysis.overflowed += weighed.overflowed;
            }
        }
        let (end, last, forecast) = self.filter_state(engine, x, &particles.mean(), cycle, 0)?;
        std::mem::swap(&mut belief.ensemble, &mut self.analysis);
        let totals = first.unwrap_or(last);
        Ok(Analysis {
            resident: Some(Resident { moments: end, misses: totals.misses, inflation: None }),
            forecast: Some(forecast),
            log_likelihood: totals.log_density(),
            innovations: totals.innovations,
            ..analysis
        })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        copy_within_bounds(engine, belief.ensemble, self.analysis)?;
        let parents = resample(&belief.particles.weights, self.analysis.columns, &mut key.rng());
        Ok((self.analysis, belief.particles.select(&parents)))
    }
}

fn copy_within_bounds(engine: &mut Engine, from: Buffer, to: Buffer) -> Result<()> {
    engine.backend.mix(from, to, &Mix { members: from.columns, inflation: None, mirrors: &[], blend: &[], clamp: true })
}

pub fn sizes(problem: &Problem) -> Sizes {
    let settings = &problem.settings;
    let members = settings.members.unwrap_or(MEMBERS);
    let estimates = settings.method == MethodKind::UnitedPaper && !problem.parameters.is_empty();
    let particles = if estimates { settings.particles.unwrap_or(PARTICLES) } else { 0 };
    let buffers = 2 + usize::from(estimates) + usize::from(ScoreFilter::new(problem, members).batch > 1);
    Sizes { members, particles, rows: problem.model.rows(), columns: members, buffers, host_bytes: 0 }
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    let Sizes { members, particles: count, .. } = sizes(&engine.problem);
    let ensemble = engine.allocate(members)?;
    engine.draw_prior(ensemble, members)?;
    let mut score = ScoreFilter::new(&engine.problem, members);
    score.denoised = (score.batch > 1).then(|| engine.allocate(members)).transpose()?;
    let paper = Paper {
        score,
        iterations: engine.problem.settings.iterations.unwrap_or(ITERATIONS),
        analysis: engine.allocate(members)?,
        forecast: (count > 0).then(|| engine.allocate(members)).transpose()?,
    };
    let particles = if count > 0 {
        engine.prior_particles(count)
    } else {
        Particles::even(engine.problem.parameters.iter().map(|p| p.mean.clamp(p.min, p.max)).collect(), 1)
    };
    let belief = Belief { ensemble, particles };
    Ok(Started { method: Box::new(paper), belief, notices: notices(&engine.problem, count > 0) })
}

fn notices(Problem { model, settings, .. }: &Problem, estimates: bool) -> Vec<String> {
    let mut notices = Vec::new();
    if estimates {
        notices.push(
            "The spread of `united-paper`'s parameters follows its jitter, and is no measure of their uncertainty. \
             The default method, `united`, gives one."
                .into(),
        );
    } else if !model.parameters.is_empty() {
        notices.push(format!(
            "`ensf` estimates no parameter: it holds `{}` at the prior's mean, as if known. \
             `united` and `united-paper` estimate parameters.",
            model.parameters.join("`, `")
        ));
    }
    for (key, value) in [("localization", settings.localization), ("inflation", settings.inflation)] {
        if value.is_some() {
            notices.push(format!(
                "`filter.{key}` has no effect on `{}`, where a reading moves only what it reads, and the reverse SDE sets the spread.",
                settings.method.name()
            ));
        }
    }
    notices
}
