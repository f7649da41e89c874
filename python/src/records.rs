//! Estimates, smoothed states and forecasts, gathered time by time into flat arrays.

use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use unifilter::{Estimate, Filter, Forecast, ParameterEstimate, Smoothed};

/// Reaches Python as a `bytearray`, which numpy takes over without a copy.
#[derive(Default)]
pub struct Numbers(Vec<f64>);

impl<'py> IntoPyObject<'py> for Numbers {
    type Target = PyByteArray;
    type Output = Bound<'py, PyByteArray>;
    type Error = std::convert::Infallible;

    fn into_pyobject(self, py: Python<'py>) -> Result<Self::Output, Self::Error> {
        Ok(PyByteArray::new(py, bytemuck::cast_slice(&self.0)))
    }
}

/// Reaches Python as a dict. Each array holds one time after another.
#[derive(Default, IntoPyObject)]
pub struct Records {
    /// Model times.
    times: Numbers,
    /// The state's means, then its sds, then a forecast's 5% and 95% quantiles.
    state: Numbers,
    /// Each parameter's mean, sd and quantiles.
    parameters: Numbers,
    /// Each derived quantity's name, whether it reads the state, and its numbers as in `parameters`.
    derived: Vec<(String, bool, Numbers)>,
    /// The number of readings, their log likelihood, the innovation and the effective share.
    health: Numbers,
    /// A forecast's channels: each one's name, whether it has an index, and its numbers as in `state`.
    channels: Vec<(String, bool, Numbers)>,
}

impl Records {
    fn push_derived(&mut self, beliefs: &[ParameterEstimate], of_state: bool) {
        for belief in beliefs {
            let place = self.derived.iter().position(|own| own.0 == belief.name).unwrap_or(self.derived.len());
            if place == self.derived.len() {
                self.derived.push((belief.name.clone(), of_state, Numbers::default()));
            }
            self.derived[place].2.0.extend([belief.mean, belief.sd, belief.q05, belief.q95]);
        }
    }

    pub fn push_estimate(&mut self, estimate: &Estimate) {
        self.push_state(estimate.time, &estimate.mean, &estimate.sd);
        self.parameters.0.extend(estimate.parameters.iter().flat_map(|p| [p.mean, p.sd, p.q05, p.q95]));
        self.push_derived(&estimate.derived.of_parameters, false);
        self.push_derived(&estimate.derived.of_state, true);
        self.health.0.extend([estimate.readings as f64, estimate.log_likelihood]);
        self.health
            .0
            .extend([estimate.health.innovation, estimate.health.effective_share].map(|x| x.unwrap_or(f64::NAN)));
    }

    pub fn push_forecast(&mut self, forecast: &Forecast) {
        self.times.0.push(forecast.time);
        self.state.0.extend([&forecast.mean, &forecast.sd, &forecast.q05, &forecast.q95].into_iter().flatten());
        self.push_derived(&forecast.derived, true);
        if self.channels.is_empty() {
            self.channels.extend(forecast.readings.iter().map(|c| (c.name.clone(), c.is_field, Numbers::default())));
        }
        for ((_, _, numbers), channel) in self.channels.iter_mut().zip(&forecast.readings) {
            numbers.0.extend([&channel.mean, &channel.sd, &channel.q05, &channel.q95].into_iter().flatten());
        }
    }

    pub fn push_state(&mut self, time: f64, mean: &[f64], sd: &[f64]) {
        self.times.0.push(time);
        self.state.0.extend(mean.iter().chain(sd));
    }

    pub fn push_smoothed(&mut self, smoothed: &Smoothed) {
        self.push_state(smoothed.time, &smoothed.mean, &smoothed.sd);
        self.push_derived(&smoothed.derived, true);
    }

    pub fn forget_states(&mut self) {
        self.state.0.clear();
        self.derived.retain(|(_, of_state, _)| !of_state);
    }
}

/// Each parameter's equally weighted draws.
pub fn draws(filter: &Filter) -> Numbers {
    Numbers(filter.draws().concat())
}

/// The particles' weights, then their values of each parameter.
pub fn particles(filter: &Filter) -> Numbers {
    let values = filter.parameter_names().iter().filter_map(|name| filter.particle_values(name));
    Numbers([filter.particle_weights()].into_iter().chain(values).flatten().copied().collect())
}
