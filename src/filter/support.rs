//! Which methods take which readings and models. One that cannot take a feature refuses it by name.

use super::problem::{MethodKind, Problem};
use crate::error::{Error, Result};
use crate::model::program::Leaf;
use crate::model::{Channel, Distribution};

/// What goes beyond normal readings of a model with normal noise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Readings that are not normal.
    Distribution(Distribution),
    /// An `sd` that reads parameters, inputs or the state.
    ModelledNoise,
    Censoring,
    /// `poisson(…)` and the like, in the equations.
    Draws,
    /// A start that depends on parameters.
    EstimatedStart,
    /// A channel that reads a derived variable.
    Derived,
}

fn takes(problem: &Problem, method: MethodKind, feature: Feature) -> bool {
    use Feature::{Censoring, Derived, Distribution, Draws, EstimatedStart, ModelledNoise};
    let fields = problem.model.has_fields();
    match (method, feature) {
        // The nested form, and the joint one.
        (MethodKind::United, Distribution(_) | ModelledNoise | Censoring) if !fields => true,
        // The local form.
        (MethodKind::United, Distribution(_) | ModelledNoise | Censoring) => true,
        // The taper cuts the correlations that a draw shared by all cells makes, and the parameters would be too sure.
        (MethodKind::United, Draws) => {
            !fields || problem.parameters.is_empty() || problem.model.cell_draws.len() == problem.model.draws
        }
        (MethodKind::United, EstimatedStart | Derived) => true,
        (MethodKind::AugEnkf | MethodKind::Letkf, Draws | EstimatedStart | Derived) => true,
        // The direct filter's weights assume normal process noise.
        (MethodKind::UnitedPaper | MethodKind::Ensf, Draws) => problem.parameters.is_empty(),
        _ => false,
    }
}

/// Refuses a problem with a feature that its method cannot take.
pub fn check(problem: &Problem) -> Result<()> {
    let model = &problem.model;
    for Channel { name, likelihood, .. } in &model.channels {
        let distribution = likelihood.distribution;
        if distribution != Distribution::Normal {
            let what = format!("the `{}` readings of `{name}`", distribution.name());
            need(problem, Feature::Distribution(distribution), &what)?;
        }
        if likelihood.scale.is_some() {
            need(
                problem,
                Feature::ModelledNoise,
                &format!("an `sd` that depends on the model, as that of `{name}` does"),
            )?;
        }
    }
    if let Some(Channel { name, .. }) = model.channels.iter().find(|c| model.has_fields() && is_split(c)) {
        return Err(Error::Input(format!(
            "on a field, the readings of `{name}` cannot have an `of` that reads unknown parameters alone together \
             with noise that reads the state; fix those parameters, or subtract them from the readings"
        )));
    }
    if model.draws > 0 {
        need(problem, Feature::Draws, "random draws in the equations together with unknown parameters")?;
    }
    if !model.derived.outputs.is_empty() {
        need(problem, Feature::Derived, "a channel that reads a sum, an array constant or cells that lie far apart")?;
    }
    if model.timetable.start.is_some() {
        need(problem, Feature::EstimatedStart, "a start that depends on parameters")?;
    }
    Ok(())
}

/// Whether a channel's centre tells only of parameters, and its noise of the state. The sweep follows one of the two.
fn is_split(channel: &Channel) -> bool {
    let reads_parameters = channel.operator.leaves().any(|leaf| matches!(leaf, Leaf::Parameter(_)));
    reads_parameters && channel.taps.is_empty() && !channel.all_taps().is_empty()
}

/// Refuses one feature, which the message calls `what`, and names a method that takes it.
pub fn need(problem: &Problem, feature: Feature, what: &str) -> Result<()> {
    let method = problem.settings.method;
    if takes(problem, method, feature) {
        return Ok(());
    }
    let advice = match MethodKind::ALL.into_iter().find(|&other| takes(problem, other, feature)) {
        Some(other) => format!("set `filter.method = \"{}\"`", other.name()),
        None => "nor can any other method for this model".into(),
    };
    Err(Error::Input(format!("the method `{}` cannot take {what}; {advice}", method.name())))
}
