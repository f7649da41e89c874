//! Joint draws of the parameters, the state at every cycle, and the forecast with its readings.

use rand::seq::SliceRandom;

use super::forecast_readings::{self, Members};
use super::particles::resample;
use super::{Filter, MethodKind, Particles, Problem, derived, united};
use crate::backend::Precision;
use crate::backend::random::{Key, Purpose};
use crate::error::{Error, Result};
use crate::model::{Censoring, Reading};

/// The most numbers in all the draws: 800 MB.
const MOST_VALUES: u64 = 100_000_000;

/// A reading, and its log density in each draw given the readings before it.
pub struct Pointwise {
    pub time: f64,
    pub reading: Reading,
    pub log_densities: Vec<f64>,
}

/// Draws up to some time. Each array has rows of one value for each draw.
pub struct Past {
    /// On their sampled scales.
    pub parameters: Vec<f64>,
    pub times: Vec<f64>,
    /// For each time: the state's rows, and the derived quantities that read it.
    pub states: Vec<Vec<f64>>,
    pub quantities: Vec<Vec<f64>>,
    pub readings: Vec<Pointwise>,
}

pub struct Paths {
    pub draws: usize,
    /// The parameters on their own scales, and then the quantities that they decide.
    pub parameters: Vec<f64>,
    /// Through the forecast's times too, with the readings as they were given.
    pub course: Past,
    /// For each of the forecast's times, a row for each channel. That of one which cannot be drawn is NaN.
    pub forecast_readings: Vec<Vec<f64>>,
}

/// Refuses so many draws over so many times, if they cannot be made.
pub fn check(problem: &Problem, draws: usize, times: u64) -> Result<()> {
    let model = &problem.model;
    let each = times.saturating_mul((model.rows() + model.channels.len() + model.reported.of_state.names.len()) as u64);
    let most = MOST_VALUES / (each + model.parameters.len() as u64).max(1);
    let why = match () {
        () if problem.settings.method != MethodKind::United || !united::is_nested(problem) => {
            "only the nested form of `united` can draw paths: it runs where a model has no field and a static unknown \
            parameter; use `--smooth all` for this one"
                .into()
        }
        () if !(1..=most).contains(&(draws as u64)) => {
            format!("the draws may have {MOST_VALUES} numbers in all, so give from 1 to {most} for this run")
        }
        () => return Ok(()),
    };
    Err(Error::Input(format!("cannot make {draws} draws: {why}")))
}

/// So many of the particles with these weights, in random order.
pub fn picks(weights: &[f64], draws: usize, key: Key) -> Vec<u32> {
    let rng = &mut key.rng();
    let mut picks = resample(weights, draws, rng);
    picks.shuffle(rng);
    picks
}

impl Filter {
    /// With a forecast to these `times`. `None` if the method no longer has the readings.
    pub(crate) fn paths(&mut self, draws: usize, times: &[f64]) -> Result<Option<Paths>> {
        let key = self.engine.key(Purpose::Draws, self.cycle).child(2);
        let Some(mut course) = self.method.paths(&mut self.engine, draws, key)? else { return Ok(None) };
        let model = self.problem().model.clone();
        for Pointwise { reading, log_densities, .. } in &mut course.readings {
            if model.channels[reading.channel as usize].log_transform {
                let ln_slope = if reading.censoring == Censoring::None { reading.value } else { 0.0 };
                log_densities.iter_mut().for_each(|log| *log -= ln_slope);
                reading.value = reading.value.exp();
            }
        }
        let mut particles = Particles::even(std::mem::take(&mut course.parameters), draws);
        let mut parameters = particles.natural(&model.scales).values;
        let of_parameters = self.derived_values(&particles);
        parameters.extend(of_parameters.rows().flat_map(|row| row.iter().cycle().take(draws)));

        let mut forecast_readings = Vec::new();
        if let Some(last) = course.states.last().filter(|_| !times.is_empty()) {
            let x = self.engine.backend.allocate(model.rows(), draws, Precision::F32)?;
            self.engine.backend.write(x, 0, &last[..model.rows() * draws])?;
            let mut now = self.time;
            for (n, &time) in (1..).zip(times) {
                let (_, mut rng) = self.leap(x, &mut particles, [now, time], false, key.child(n))?;
                let inputs = &model.inputs_at(time, &self.inputs);
                let members = Members { states: x, parameters: &particles, time, inputs };
                let engine = &mut self.engine;
                let drawn = |channel| match forecast_readings::obstacle(channel) {
                    None => forecast_readings::draw(engine, channel, &members, &mut rng),
                    Some(_) => Ok(vec![f64::NAN; draws]),
                };
                let readings: Vec<Vec<f64>> = model.channels.iter().map(drawn).collect::<Result<_>>()?;
                forecast_readings::keep(
                    engine,
                    x,
                    model.memory.readings.iter().map(|own| readings[own.channel].clone()),
                )?;
                course.times.push(time);
                course.states.push(engine.backend.read(x, 0..model.rows())?);
                course.quantities.push(derived::values_of_members(engine, &members)?);
                forecast_readings.push(readings.concat());
                now = time;
            }
        }
        Ok(Some(Paths { draws, parameters, course, forecast_readings }))
    }
}
