//! Carries the belief past the last reading.

use super::Filter;
use super::engine::{Cycle, overflow};
use super::estimate::Forecast;
use crate::backend::kernels::Observed;
use crate::backend::legs::Run;
use crate::backend::random::Purpose;
use crate::error::{Error, Result};

/// Values read back at a time, so that the host never holds a large ensemble whole.
const CHUNK: usize = 1 << 20;

impl Filter {
    /// Runs the ensemble on, each member under its own draw of the parameters, and hands `each`
    /// the forecast at each of `times`, which rise from the last batch's. Known inputs keep their
    /// last values. The filter itself stays where it is.
    pub fn forecast(&mut self, times: &[f64], mut each: impl FnMut(Forecast) -> Result<()>) -> Result<()> {
        self.forecast_while(times, |forecast| each(forecast).map(|()| true))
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
        let key = self.engine.key(Purpose::Forecast, self.cycle);
        let (x, mut particles) = self.method.sample(&mut self.engine, &self.belief, key)?;
        let mut now = self.time;
        let rows = self.engine.problem.model.rows();
        for (n, &time) in (1..).zip(times) {
            let steps = self.steps(now, time)?;
            let engine = &mut self.engine;
            let from_prior = self.cycle == 0 && n == 1;
            let legs = &engine.problem.model.legs(engine.problem.axis.origin(), now, time, from_prior, &self.inputs);
            let inputs = &legs[0].inputs;
            let key = key.child(n);
            particles.drift(&engine.problem.parameters, time - now, &mut key.rng());
            engine.propagate(x, &Run { legs, parameters: &particles.values, noisy_columns: x.columns, key })?;
            let mut forecast = Forecast { time, mean: vec![], sd: vec![], q05: vec![], q95: vec![] };
            let chunk = (CHUNK / x.columns).max(1);
            for first in (0..rows).step_by(chunk) {
                for row in engine.backend.read(x, first..rows.min(first + chunk))?.chunks(x.columns) {
                    let mut values: Vec<f64> = row.iter().copied().filter(|x| x.is_finite()).collect();
                    if 2 * values.len() <= row.len() {
                        let observed = Observed { readings: &Default::default(), time, inputs };
                        let cycle = Cycle { number: self.cycle + n, legs, steps, span: time - now, inputs, observed };
                        return Err(engine.diverged(&cycle, overflow("most members of the forecast")));
                    }
                    forecast.push(&mut values);
                }
            }
            if !each(forecast)? {
                break;
            }
            now = time;
        }
        Ok(())
    }
}

impl Forecast {
    fn push(&mut self, values: &mut [f64]) {
        values.sort_unstable_by(f64::total_cmp);
        let n = values.len() as f64;
        let mean = values.iter().sum::<f64>() / n;
        // The k-th of n sorted members has k / (n + 1) of the distribution below it, on average.
        let quantile = |share: f64| {
            let rank = (share * (n + 1.0) - 1.0).clamp(0.0, n - 1.0);
            let low = values[rank as usize];
            let high = values[rank.ceil() as usize];
            low + rank.fract() * (high - low)
        };
        self.mean.push(mean);
        self.sd.push((values.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / (n - 1.0).max(1.0)).sqrt());
        self.q05.push(quantile(0.05));
        self.q95.push(quantile(0.95));
    }
}
