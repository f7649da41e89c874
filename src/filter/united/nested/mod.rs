//! `united` for a few variables with static parameters: each parameter particle carries a filter of
//! the state, and moves replay the readings, so that the error does not grow with their number.

mod audit;
mod chaos;
mod choice;
mod closing;
mod course;
mod fallback;
mod fault;
mod fresh;
mod inner;
mod members;
mod mixture;
mod paths;
pub mod population;
mod proposal;
mod ranking;
mod record;
mod renewal;
mod replayer;
mod residuals;
mod sampler;
mod smoother;
mod state;
mod steering;
mod tally;

use std::ops::RangeInclusive;

use super::joint;
use crate::backend::BackendKind;
use crate::backend::random::{Key, Purpose};
use crate::backend::{Buffer, Precision};
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::engine::{Analysis, Belief, Closing, Cycle, EVERYONE, Engine, Marginals, Method, Started, overflow};
use crate::filter::particles::resample;
use crate::filter::paths::{Past, picks};
use crate::filter::{Particles, Problem, Sizes, support};
use choice::Kind;
use course::{Course, NextAudit};
use fallback::Fallback;
use inner::{Inner, Source, System, Variant};
use record::Record;
use replayer::Replayer;
use sampler::{Sampler, Setback};
pub use smoother::bytes_a_cycle as smoothing_bytes;
use smoother::{Setting, Smoother};

/// The most linked variables, since a normal filter's cost grows with their cube.
const MOST_LINKED: usize = 64;
/// The draws from which a forecast is made.
const FORECAST_DRAWS: usize = 4000;

pub struct Nested {
    problem: Problem,
    record: Record,
    sampler: Sampler,
    next_audit: NextAudit,
    /// The sum of the log-likelihoods that cycles have reported.
    reported: f64,
    smoother: Option<Smoother>,
}

/// Whether this form is the one for a problem. The joint form keeps what it does as well or better:
/// curved models with normal noise and no static parameter, and clouds that the user has shaped.
pub fn suits(problem: &Problem) -> bool {
    let Problem { model, settings, .. } = problem;
    if model.has_fields() || problem.code.is_some() || settings.began_in_format_1 {
        return false;
    } else if population::suits(problem) {
        return true;
    }
    let system = System::new(problem, Variant::default());
    let is_plain = model.draws == 0 && model.channels.iter().all(|channel| channel.likelihood.is_plain());
    let has_static = system.sources.iter().any(|source| matches!(source, Source::Unknown(_)));
    let is_kalman = system.is_always_exact() && settings.members.is_none();
    if model.is_always_solved() && !controls_error(problem) {
        return false;
    }
    let is_needed = !is_plain || support::needs_nested(problem).is_some();
    system.largest_part() <= MOST_LINKED && (is_needed || (settings.inflation.is_none() && (has_static || is_kalman)))
}

/// Whether the form, if it runs, starts under error control.
pub fn controls_error(problem: &Problem) -> bool {
    let alone = || first_inner(problem).system.solver().is_some();
    problem.model.solver.is_some() && population::controls_error(problem).unwrap_or_else(alone)
}

/// Why the form cannot take a problem's exact readings, if it cannot.
pub fn obstacle(problem: &Problem) -> Option<String> {
    let one = population::of_one(problem);
    let problem = one.as_ref().unwrap_or(problem);
    let system = System::new(problem, Variant::default());
    let why = |channel: u32| match () {
        () if system.part_of(channel) == 0 => Some("the parameters alone decide what it reads"),
        () if !system.is_linear(&system.channels[channel as usize].1) => Some("its `of` is not linear in the state"),
        () => system.needs_particles().then_some("the model needs a particle filter"),
    };
    let (channel, why) = system.exact_channels().find_map(|channel| Some((channel, why(channel)?)))?;
    let name = &problem.model.channels[channel as usize].name;
    Some(format!("the readings of `{name}` cannot be exact, since {why}; give it an `sd` above 0"))
}

fn first_inner(problem: &Problem) -> Inner {
    Kind::first(problem, &System::new(problem, Variant::default())).inner(problem)
}

/// The joint form's sizes, if it stands by: for a curved model of few variables, with normal noise.
fn fallback_sizes(problem: &Problem) -> Option<Sizes> {
    let sizes = joint::sizes(problem).filter(|_| problem.model.rows() <= MOST_LINKED && problem.model.draws == 0)?;
    let can_stand_by = support::needs_nested(problem).is_none();
    (can_stand_by && !System::new(problem, Variant::default()).is_always_exact()).then_some(sizes)
}

pub fn sizes(problem: &Problem) -> Sizes {
    if let Some(sizes) = population::sizes(problem) {
        return sizes;
    }
    let inner = first_inner(problem);
    let [count, width] = choice::shape(problem, &inner);
    let alone = Sizes {
        members: 0,
        particles: 0,
        rows: problem.model.rows(),
        columns: FORECAST_DRAWS,
        buffers: 1,
        host_bytes: 0,
    };
    let shared = fallback_sizes(problem).unwrap_or(alone);
    let filters = 3.0 * 8.0 * inner.layout.slots() as f64 * count as f64 * width as f64;
    Sizes {
        members: count.saturating_mul(width),
        particles: if problem.parameters.is_empty() { 0 } else { count },
        host_bytes: shared.host_bytes.saturating_add(filters as u64),
        ..shared
    }
}

pub fn start(engine: &mut Engine, sizes: Sizes, mut notices: Vec<String>) -> Result<Started> {
    if engine.backend.info().kind == BackendKind::Gpu {
        notices.push("A GPU would not make a model this small any faster, so the CPU filters it.".into());
    }
    if let Some(started) = population::start(engine, sizes, &mut notices)? {
        return Ok(started);
    }
    let record = Record::new();
    let inner = first_inner(&engine.problem);
    if inner.system.exact_channels().next().is_some() && !inner.system.is_always_exact() {
        notices.push(UNAUDITED.into());
    }
    let shape = choice::shape(&engine.problem, &inner);
    let key = engine.key(Purpose::Parameters, 0);
    let replayer = &mut Replayer::new(engine.backend.as_mut(), &record, key);
    let sampler = Sampler::at_prior(&engine.problem, replayer, inner, shape)?;
    let particles = sampler.parameters(&sampler.particles.weights, &mut key.rng());
    let nested = Nested {
        problem: engine.problem.clone(),
        record,
        sampler,
        next_audit: NextAudit::FIRST,
        reported: 0.0,
        smoother: None,
    };
    let (method, ensemble): (Box<dyn Method>, _) = match fallback_sizes(&engine.problem) {
        Some(sizes) => {
            let (joint, belief) = joint::start(engine, sizes)?;
            (Box::new(Fallback { nested, joint, is_joint: false }), belief.ensemble)
        }
        None => (Box::new(nested), engine.backend.allocate(sizes.rows, sizes.columns, Precision::F32)?),
    };
    Ok(Started { method, belief: Belief { ensemble, particles }, notices })
}

impl Nested {
    /// One cycle; `None` if it `may_give_up`, and does.
    fn attempt(
        &mut self,
        engine: &mut Engine,
        belief: &mut Belief,
        cycle: &Cycle,
        may_give_up: bool,
    ) -> Result<Option<Analysis>> {
        let is_full = self.record.entries() > record::MOST_ENTRIES && engine.problem.settings.smoothing.is_none();
        if is_full || !self.record.is_whole {
            self.record.forget();
        }
        self.record.push(&engine.problem, cycle);
        let latest = self.record.cycles() - 1;
        let key = engine.key(Purpose::Analysis, cycle.number);
        let problem = &engine.problem;
        let mut replayer = Replayer::new(engine.backend.as_mut(), &self.record, key);

        let pilots = self.sampler.steer_to(&mut replayer, latest)?;
        let overflowed = self.sampler.forecast(&mut replayer, latest)?;
        let Sampler { inner, filters, .. } = &self.sampler;
        let (lanes, unknowns) = match &pilots {
            Some(pilots) => (&pilots.lanes, pilots.unknowns.clone()),
            None => (&filters.lanes, self.sampler.survivors()),
        };
        let innovations = residuals::of_forecast(inner, lanes, &unknowns, &self.record, &mut replayer.rng());
        let mut course =
            Course { problem, replayer, sampler: &mut self.sampler, next_audit: &mut self.next_audit, may_give_up };
        match course.update()? {
            None => {}
            Some(Setback::Wild) => return Ok(None),
            Some(_) if overflowed > 0 => return Err(engine.diverged(cycle, overflow(EVERYONE))),
            Some(_) => return Err(engine.diverged(cycle, IMPOSSIBLE)),
        }
        let Marginals { mean, sd } = self.sampler.state(&self.sampler.posterior().0, engine.problem.model.rows());
        Ok(Some(Analysis {
            mean,
            sd,
            innovations,
            overflowed,
            ..self.sampler.report(engine, belief, cycle, &mut self.reported)
        }))
    }
}

impl Method for Nested {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        self.attempt(engine, belief, cycle, false)?.ok_or_else(|| engine.diverged(cycle, IMPOSSIBLE))
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let x = belief.ensemble;
        let mut rng = key.rng();
        let chosen = resample(&self.sampler.posterior().0, x.columns, &mut rng);
        let states = self.sampler.inner.draws(&self.sampler.filters.lanes, &chosen, &mut rng);
        engine.backend.write(x, 0, &states[..engine.problem.model.rows() * x.columns])?;
        Ok((x, Particles::even(self.sampler.parameter_rows(&chosen, &states), x.columns)))
    }

    fn smoothed(&mut self, engine: &mut Engine, _: &Belief, cycles: RangeInclusive<u64>) -> Result<Vec<Marginals>> {
        let inner = &self.sampler.inner;
        let kept = self.smoother.take().filter(|smoother| smoother.is_like(inner));
        let smoother = self.smoother.insert(kept.unwrap_or_else(|| Smoother::new(&engine.problem, inner)));
        let key = engine.key(Purpose::Recovery, 0);
        let size = engine.problem.model.rows();
        let mut setting = Setting { backend: engine.backend.as_mut(), record: &self.record, key, size };
        let keep = engine.problem.settings.smoothing.is_some_and(|smoothing| smoothing.lag() < u64::MAX);
        let cycles = *cycles.start() as usize - 1..*cycles.end() as usize;
        Ok(smoother
            .smooth(&mut setting, &self.sampler, cycles, keep)?
            .iter()
            .map(|state| state::marginals(state))
            .collect())
    }

    fn controls_error(&self) -> bool {
        self.sampler.inner.system.solver().is_some()
    }

    fn monte_carlo_error(&self, _: &Belief) -> Option<Vec<f64>> {
        let system = &self.sampler.inner.system;
        // A drifting parameter of a single filter is drawn many times over.
        let of_draws = || vec![(state::LEAST_DRAWS as f64).powf(-0.5); system.sources.len()];
        Some(if system.unknowns.is_empty() { of_draws() } else { self.sampler.mean_errors() })
    }

    fn evidence_error(&self) -> Option<f64> {
        Some(self.sampler.evidence_error())
    }

    fn closing(&mut self, engine: &mut Engine, key: Key) -> Result<Option<Closing>> {
        let replayer = &mut Replayer::new(engine.backend.as_mut(), &self.record, key);
        self.sampler.closing(replayer, self.record.cycles() - 1)
    }

    fn paths(&mut self, engine: &mut Engine, draws: usize, key: Key) -> Result<Option<Past>> {
        if !self.record.is_whole {
            return Ok(None);
        }
        let picks = picks(&self.sampler.posterior().0, draws, key);
        let Sampler { inner, particles, filters, .. } = &mut self.sampler;
        let setting = &mut Setting {
            backend: engine.backend.as_mut(),
            record: &self.record,
            key,
            size: self.problem.model.rows(),
        };
        // A fresh particle filter is not weighed by its likelihood, so it has more members.
        let width = filters.lanes.width * if inner.has_particles { 4 } else { 1 };
        let past = paths::draw(setting, &self.problem, inner, &particles.select(&picks), width)?;
        let parameters = self.sampler.parameter_rows(&picks, past.states.last().map_or(&[], Vec::as_slice));
        Ok(Some(Past { parameters, ..past }))
    }

    fn sizes(&self, _: &Belief) -> Option<[usize; 2]> {
        let [count, width] = self.sampler.shape();
        Some([count * width, if self.problem.parameters.is_empty() { 0 } else { count }])
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.record.archive(archive)?;
        self.next_audit.archive(archive)?;
        archive.number("reported evidence", &mut self.reported)?;
        self.sampler.archive(archive, &self.problem)
    }
}

const UNAUDITED: &str = "The model is curved and has exact readings, so no particle filter can check its normal filter. \
    That is right only where the state's uncertainty between readings is near normal.";

const IMPOSSIBLE: &str = "the readings have no probability under any parameters or state that were tried. \
    Look for a count above 0 where the model's mean is 0, a count above its trials, or an `sd` that is not above 0";
