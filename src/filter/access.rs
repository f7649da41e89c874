//! What a program can ask of a [`Filter`] between batches.

use std::ops::Range;

use rand::seq::SliceRandom;

use super::Filter;
use super::particles::resample;
use crate::backend::random::Purpose;
use crate::error::{Error, Result};
use crate::model::{Model, Variable};
use crate::readings::BatchBuilder;

/// A variable of the state.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StateVariable {
    /// Its name in the experiment.
    pub name: String,
    /// Where its values lie in [`Estimate::mean`](super::Estimate::mean) and the other arrays of the state.
    pub range: Range<usize>,
    /// Whether it is a field, and so has an index.
    pub is_field: bool,
    /// The names of its axes. That of a field with a `size` is `index`.
    pub dims: Vec<String>,
    /// Its cells along each of them. In `range`, the last runs fastest.
    pub shape: Vec<usize>,
}

impl StateVariable {
    pub(crate) fn all(model: &Model) -> Vec<Self> {
        let describe = |v: &Variable| {
            let (dims, shape) = v.dims(&model.axes).iter().map(|axis| (axis.name.clone(), axis.size)).unzip();
            Self { name: v.name.clone(), range: v.rows(), is_field: v.is_field(), dims, shape }
        };
        model.declared().iter().map(describe).collect()
    }
}

impl Filter {
    /// Starts the batch of readings for a model time.
    pub fn batch(&self, time: f64) -> BatchBuilder {
        BatchBuilder::new(self.problem().model.clone(), time)
    }

    /// The model time that the filter stands at: that of the last batch, or of the prior.
    pub fn time(&self) -> f64 {
        self.time
    }

    /// The model time of a date, or of a number, written as in a table.
    pub fn parse_time(&self, text: &str) -> Result<f64> {
        self.problem().axis.time(text).map_err(Error::Input)
    }

    /// A model time as the results print it: a date, if the experiment uses dates.
    pub fn format_time(&self, time: f64) -> String {
        self.problem().axis.label(time)
    }

    /// The state's variables, as declared.
    pub fn variables(&self) -> Vec<StateVariable> {
        StateVariable::all(&self.problem().model)
    }

    /// The names of the unknown parameters, as declared.
    pub fn parameter_names(&self) -> &[String] {
        &self.problem().model.parameters
    }

    /// Each particle's value of an unknown parameter. With the weights, they are its posterior.
    pub fn particle_values(&self, parameter: &str) -> Option<&[f64]> {
        self.particles().rows().nth(self.parameter_names().iter().position(|name| name == parameter)?)
    }

    /// Equally weighted draws from the parameters' posterior, in random order: for each parameter,
    /// as many values as there are particles. A particle may be drawn more than once.
    pub fn draws(&self) -> Vec<Vec<f64>> {
        self.drawn(self.particles())
    }

    /// For each quantity of `[derived]` that the parameters decide, its name and its value in each of [`draws`](Self::draws).
    pub fn derived_draws(&self) -> Vec<(String, Vec<f64>)> {
        let names = self.problem().model.reported.of_parameters.names.iter().cloned();
        names.zip(self.drawn(&self.derived_values(&self.belief.particles))).collect()
    }

    fn drawn(&self, particles: &super::Particles) -> Vec<Vec<f64>> {
        if particles.values.is_empty() {
            return Vec::new();
        }
        let mut rng = self.engine.key(Purpose::Draws, self.cycle).rng();
        let count = self.closed.as_ref().map_or(particles.count(), |closed| closed.count);
        let mut parents = resample(&particles.weights, count, &mut rng);
        parents.shuffle(&mut rng);
        particles.select(&parents).rows().map(<[f64]>::to_vec).collect()
    }

    /// The particles' weights, which sum to 1.
    pub fn particle_weights(&self) -> &[f64] {
        &self.particles().weights
    }
}
