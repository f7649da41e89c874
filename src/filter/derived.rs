//! The posterior of the quantities in `[derived]`, from draws of the parameters and the state.

use super::engine::Engine;
use super::forecast_readings::Members;
use super::{Filter, ParameterEstimate, Particles, Wanted};
use crate::backend::leaves;
use crate::backend::legs::transposed;
use crate::backend::random::Purpose;
use crate::error::Result;
use crate::model::program::Leaf;

/// The beliefs about the quantities in `[derived]`, each in the order written.
///
/// Draws for which a quantity is not a finite number are left out of its belief, which is NaN if that is all of them.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Derived {
    /// Those that the parameters decide.
    pub of_parameters: Vec<ParameterEstimate>,
    /// Those that read the state, an input or the time.
    pub of_state: Vec<ParameterEstimate>,
    /// A sentence for each that had draws left out.
    pub(crate) warnings: Vec<String>,
}

impl Filter {
    /// After the last batch.
    pub(crate) fn derived(&mut self) -> Result<Derived> {
        let reads_state = !self.problem().model.reported.of_state.names.is_empty();
        let of_subjects = if reads_state { self.method.by_subject(&mut self.engine, Wanted::All)? } else { None };
        self.derived_beside(of_subjects.map(|own| own.derived))
    }

    /// The same, with those that read the state if they are at hand.
    pub(super) fn derived_beside(&mut self, of_state: Option<Derived>) -> Result<Derived> {
        let model = self.problem().model.clone();
        let is_whole = of_state.is_some();
        let mut derived = of_state.unwrap_or_default();
        derived.of_parameters = self.derived_of_parameters(&mut derived.warnings);
        if !is_whole && !model.reported.of_state.names.is_empty() {
            let key = self.engine.key(Purpose::Draws, self.cycle).child(1);
            let (states, parameters) = &self.method.sample(&mut self.engine, &self.belief, key)?;
            let inputs = &model.inputs_at(self.time, &self.inputs);
            let members = Members { states: *states, parameters, time: self.time, inputs };
            derived.of_state = of_members(&mut self.engine, &members, &mut derived.warnings)?;
        }
        Ok(derived)
    }

    pub(crate) fn derived_of_parameters(&self, warnings: &mut Vec<String>) -> Vec<ParameterEstimate> {
        let names = &self.problem().model.reported.of_parameters.names;
        describe(names, &self.derived_values(&self.belief.particles), warnings)
    }

    /// Each quantity that the parameters decide, in each of these sampled particles.
    pub(super) fn derived_values(&self, particles: &Particles) -> Particles {
        let quantities = &self.problem().model.reported.of_parameters;
        if quantities.names.is_empty() {
            return Particles::default();
        }
        let weights = if particles.values.is_empty() { vec![1.0] } else { particles.weights.clone() };
        let mut scratch = Vec::new();
        let mut values = Vec::new();
        for k in 0..weights.len() {
            let leaf = |leaf| match leaf {
                Leaf::Parameter(n) => particles.values[n as usize * weights.len() + k],
                _ => f64::NAN,
            };
            values.extend(quantities.program.evaluate(&mut scratch, leaf));
        }
        Particles { values: transposed(&values, quantities.names.len()), weights }
    }
}

/// The quantities that read the state.
pub fn of_members(
    engine: &mut Engine,
    members: &Members,
    warnings: &mut Vec<String>,
) -> Result<Vec<ParameterEstimate>> {
    let draws = Particles::even(values_of_members(engine, members)?, members.states.columns);
    Ok(describe(&engine.problem.model.reported.of_state.names, &draws, warnings))
}

/// A row for each of them, with its value in each member.
pub fn values_of_members(engine: &mut Engine, members: &Members) -> Result<Vec<f64>> {
    let Members { states, parameters, time, inputs } = *members;
    let model = &engine.problem.model;
    let quantities = &model.reported.of_state;
    if quantities.names.is_empty() {
        return Ok(Vec::new());
    }
    let count = states.columns;
    let rows = &engine.backend.read(states, 0..model.rows())?;
    let mut values = Vec::new();
    for k in 0..count {
        let (state, parameter) = (|row| rows[row * count + k], |n| parameters.values[n * count + k]);
        model.at_first_site(
            &quantities.program,
            |site| leaves(model, (site, time), inputs, state, parameter),
            &mut values,
        );
    }
    Ok(transposed(&values, quantities.names.len()))
}

pub fn describe(names: &[String], draws: &Particles, warnings: &mut Vec<String>) -> Vec<ParameterEstimate> {
    let one = |(name, row): (&String, &[f64])| {
        // The square of a larger number, which the variance needs, is not finite either.
        let kept = row.iter().zip(&draws.weights).filter(|(x, weight)| x.abs() < 1e150 && **weight > 0.0);
        let (values, mut weights): (Vec<f64>, Vec<f64>) = kept.unzip();
        let total: f64 = weights.iter().sum();
        if total < 1.0 - 1e-4 {
            let share = 100.0 * (1.0 - total);
            warnings.push(format!(
                "`derived.{name}` is not a finite number for {share:.2}% of the draws, which are left out of it."
            ));
        }
        if values.is_empty() {
            return ParameterEstimate {
                name: name.clone(),
                mean: f64::NAN,
                sd: f64::NAN,
                q05: f64::NAN,
                q95: f64::NAN,
            };
        }
        weights.iter_mut().for_each(|weight| *weight /= total);
        Particles { values, weights }.estimates(std::slice::from_ref(name)).remove(0)
    };
    names.iter().zip(draws.rows()).map(one).collect()
}
