//! A short run of draws from the prior, with no readings, to see whether the model's step is stable.

use super::engine::Engine;
use super::problem::Problem;
use crate::backend::legs::Run;
use crate::backend::random::Purpose;
use crate::backend::{self, BackendKind, Buffer, Precision, Request};
use crate::error::Result;
use crate::model::{Leg, Steps, Update};

/// State values times steps, which bounds a trial to about a second.
const WORK: usize = 100_000_000;
/// A draw has blown up once it is this many times the prior's size.
const GROWTH: f64 = 1e6;

/// How many draws grew huge, how many of those overflowed, and when the first of each was seen.
#[derive(Default)]
struct Outcome {
    huge: (usize, f64),
    overflowed: (usize, f64),
}

/// A warning if draws from the prior blow up over `legs`, which says whether a shorter step mends it.
pub fn instability(problem: &Problem, legs: &[Leg]) -> Result<Option<String>> {
    if super::controls_error(problem) {
        return Ok(None);
    }
    let model = &problem.model;
    let rows = problem.model.rows();
    let draws = (1_000_000 / rows).clamp(1, 64);
    let request = Request::new(BackendKind::Cpu, model.clone());
    let mut engine = Engine::new(backend::open(&request)?, problem.clone(), 1);
    let x = engine.backend.allocate(rows, draws, Precision::F32)?;
    let Outcome { huge, overflowed } = attempt(&mut engine, x, legs, 1)?;
    let first_leg = legs.iter().map(|leg| leg.steps).find(|steps| steps.count > 0);
    let first_reading = first_leg.map_or(f64::INFINITY, |steps| steps.start + f64::from(steps.count) * steps.dt);
    let warning = |(count, time): (usize, f64), advice: &str| {
        let hope = if time > first_reading { ". The readings before then may still keep a run on course" } else { "" };
        let dt = model.dt;
        let time = problem.axis.label(time);
        format!(
            "at dt = {dt} the prior's forecast blows up for {count} of {draws} draws, the first by time {time}; \
             {advice}{hope}"
        )
    };
    let mut advice = "check the equations, narrow the priors, or bound them with `min` and `max`".to_owned();
    if huge.0 > 0 && model.variables.iter().all(|v| v.update == Update::Rate) {
        let step = legs.iter().map(|leg| leg.steps.dt).fold(0.0, f64::max);
        let finest = if rows < 1000 { 100 } else { 10 };
        for finer in [2, 10, 100].into_iter().filter(|&finer| finer <= finest) {
            if attempt(&mut engine, x, legs, finer)?.huge.0 <= huge.0 / 4 {
                // Two digits are enough for advice.
                let shorter: f64 = format!("{:.1e}", step / f64::from(finer)).parse().unwrap_or(step);
                return Ok(Some(warning(
                    huge,
                    &format!("the step is too long for them, so try `model.dt = {shorter}`"),
                )));
            }
        }
        advice = format!("a step {finest} times shorter does not mend it, so go shorter still, {advice}");
    }
    Ok((overflowed.0 > 0).then(|| warning(overflowed, &advice)))
}

/// Runs the same draws with each step cut into `finer`.
fn attempt(engine: &mut Engine, x: Buffer, legs: &[Leg], finer: u32) -> Result<Outcome> {
    let prior = engine.problem.mean.iter().zip(&engine.problem.sd).map(|(mean, sd)| mean.abs() + sd);
    let ceiling = GROWTH * prior.fold(1.0, f64::max);
    engine.draw_prior(x, x.columns)?;
    let parameters = engine.prior_particles(x.columns).values;
    let mut outcome = Outcome::default();
    let mut steps_left = (WORK / (x.rows * x.columns)).clamp(10, 20_000) as u32;
    for (n, leg) in (1..).zip(legs).filter(|(_, leg)| leg.steps.count > 0 || leg.jump.is_some()) {
        let count = leg.steps.count.min(steps_left);
        steps_left -= count;
        let steps = Steps { count: count * finer, dt: leg.steps.dt / f64::from(finer), ..leg.steps };
        let key = engine.key(Purpose::ProcessNoise, n);
        let legs = &[Leg { steps, ..leg.clone() }];
        engine.propagate(x, &Run { legs, parameters: &parameters, noisy_columns: x.columns, key })?;
        let mut largest = vec![0.0_f64; x.columns];
        for row in engine.backend.read(x, 0..x.rows)?.chunks(x.columns) {
            for (size, value) in largest.iter_mut().zip(row) {
                *size = if value.is_nan() { f64::INFINITY } else { size.max(value.abs()) };
            }
        }
        let end = steps.start + f64::from(count) * leg.steps.dt;
        for ((most, first), limit) in [(&mut outcome.huge, ceiling), (&mut outcome.overflowed, f64::INFINITY)] {
            *first = if *most == 0 { end } else { *first };
            *most = largest.iter().filter(|&&size| size >= limit).count().max(*most);
        }
        if steps_left == 0 {
            break;
        }
    }
    Ok(outcome)
}
