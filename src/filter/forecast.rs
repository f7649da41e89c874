//! Carries the belief past the last reading.

use super::engine::{Cycle, overflow};
use super::estimate::{Forecast, describe};
use super::forecast_readings::{self, Members};
use super::{Filter, Particles, derived};
use crate::backend::Buffer;
use crate::backend::kernels::Observed;
use crate::backend::legs::Run;
use crate::backend::random::{Key, Purpose};
use crate::error::{Error, Result};
use crate::model::Leg;

/// Values read back at a time, so that the host never holds a large ensemble whole.
const CHUNK: usize = 1 << 20;

impl Filter {
    /// Runs the ensemble on, each member under its own draw of the parameters, and hands `each`
    /// the forecast at each of `times`, which rise from the last batch's. Inputs that come with the
    /// readings keep their last values, and accumulators are reset after each time.
    /// The filter itself stays where it is.
    pub fn forecast(&mut self, times: &[f64], mut each: impl FnMut(Forecast) -> Result<()>) -> Result<()> {
        self.forecast_while(times, |forecast| each(forecast).map(|()| true))
    }

    /// Takes some members from one time to the next. Returns the legs, and the random numbers for what follows.
    pub(super) fn leap(
        &mut self,
        x: Buffer,
        particles: &mut Particles,
        [from, to]: [f64; 2],
        from_prior: bool,
        key: Key,
    ) -> Result<(Vec<Leg>, impl rand::Rng + use<>)> {
        let problem = &self.engine.problem;
        let legs = problem.model.legs(problem.axis.origin(), from, to, from_prior, &self.inputs);
        let mut rng = key.rng();
        particles.drift(&problem.parameters, to - from, &mut rng);
        let run = Run { legs: &legs, parameters: &particles.values, noisy_columns: x.columns, key };
        self.engine.walk(x, &run, self.method.controls_error())?;
        Ok((legs, rng))
    }

    /// [`forecast`](Self::forecast), for as long as `each` returns true.
    pub(crate) fn forecast_while(
        &mut self,
        times: &[f64],
        mut each: impl FnMut(Forecast) -> Result<bool>,
    ) -> Result<()> {
        if self.inputs.iter().any(|input| input.is_nan()) {
            return Err(Error::Input(
                "a forecast needs the known inputs: give the filter a batch with them first".into(),
            ));
        }
        forecast_readings::check(&self.problem().model)?;
        let key = self.engine.key(Purpose::Forecast, self.cycle);
        let (x, mut particles) = self.method.sample(&mut self.engine, &self.belief, key)?;
        let mut now = self.time;
        let rows = self.engine.problem.declared_rows();
        for (n, &time) in (1..).zip(times) {
            let steps = self.steps(now, time)?;
            let (legs, mut rng) = self.leap(x, &mut particles, [now, time], self.cycle == 0 && n == 1, key.child(n))?;
            let (legs, inputs) = (&legs, &legs[0].inputs);
            let engine = &mut self.engine;
            let mut forecast = Forecast { time, ..Forecast::default() };
            let chunk = (CHUNK / x.columns).max(1);
            for first in (0..rows).step_by(chunk) {
                for row in engine.backend.read(x, first..rows.min(first + chunk))?.chunks(x.columns) {
                    let mut values: Vec<f64> = row.iter().copied().filter(|x| x.is_finite()).collect();
                    if 2 * values.len() <= row.len() {
                        let observed = Observed { readings: &Default::default(), time, inputs };
                        let cycle = Cycle { number: self.cycle + n, legs, steps, span: time - now, inputs, observed };
                        return Err(engine.diverged(&cycle, overflow("most members of the forecast")));
                    }
                    let columns = [&mut forecast.mean, &mut forecast.sd, &mut forecast.q05, &mut forecast.q95];
                    columns.into_iter().zip(describe(&mut values)).for_each(|(column, value)| column.push(value));
                }
            }
            let inputs = &engine.problem.model.inputs_at(time, &self.inputs);
            let members = Members { states: x, parameters: &particles, time, inputs };
            forecast.readings = forecast_readings::forecast(engine, &members, &mut rng)?;
            forecast_readings::remember(engine, &members, &mut rng)?;
            forecast.derived = derived::of_members(engine, &members, &mut Vec::new())?;
            if !each(forecast)? {
                break;
            }
            now = time;
        }
        Ok(())
    }
}
