//! Estimates and forecasts, gathered time by time into flat arrays.

use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use unifilter::{Estimate, Filter, Forecast};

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
    /// The number of readings, their log likelihood, the innovation and the effective share.
    health: Numbers,
}

impl Records {
    pub fn push_estimate(&mut self, estimate: &Estimate) {
        self.times.0.push(estimate.time);
        self.state.0.extend(estimate.mean.iter().chain(&estimate.sd));
        self.parameters.0.extend(estimate.parameters.iter().flat_map(|p| [p.mean, p.sd, p.q05, p.q95]));
        self.health.0.extend([estimate.readings as f64, estimate.log_likelihood]);
        self.health
            .0
            .extend([estimate.health.innovation, estimate.health.effective_share].map(|x| x.unwrap_or(f64::NAN)));
    }

    pub fn push_forecast(&mut self, forecast: &Forecast) {
        self.times.0.push(forecast.time);
        self.state.0.extend([&forecast.mean, &forecast.sd, &forecast.q05, &forecast.q95].into_iter().flatten());
    }

    pub fn forget_states(&mut self) {
        self.state.0.clear();
    }
}

/// The particles' weights, then their values of each parameter.
pub fn particles(filter: &Filter) -> Numbers {
    let values = filter.parameter_names().iter().filter_map(|name| filter.particle_values(name));
    Numbers([filter.particle_weights()].into_iter().chain(values).flatten().copied().collect())
}
