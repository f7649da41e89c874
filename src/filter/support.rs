//! Which methods take which readings and models. One that cannot take a feature refuses it by name.

use super::problem::{MethodKind, Problem};
use super::{ParameterPrior, united};
use crate::error::{Error, Result};
use crate::model::program::Leaf;
use crate::model::{Channel, Distribution, Scale};

const MOST_DERIVED_ROWS: usize = 1_000_000;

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
        // The local form, whose innovations come from a reading's tails.
        (MethodKind::United, Distribution(own)) => own.has_tails(),
        (MethodKind::United, ModelledNoise | Censoring) => true,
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

/// What a problem has that only the nested form of `united` can take, as a message calls it.
pub fn needs_nested(problem: &Problem) -> Option<String> {
    let Problem { model, parameters, joint, .. } = problem;
    // The other forms describe their draws by a covariance, which such tails may not have.
    let has_long_tails = |prior: &ParameterPrior| {
        prior.family.is_some() && prior.scale == Scale::Linear && !(prior.max - prior.min).is_finite()
    };
    let named = |n: usize, what: &str| format!("{what}, as that of `{}` does", model.parameters[n]);
    let conditional = (0..parameters.len()).find(|&n| joint.conditional(n).is_some());
    let of_channel = |Channel { name, likelihood, .. }: &Channel| match likelihood.distribution {
        Distribution::Written => Some(format!("the `log_density` of `{name}`")),
        _ => likelihood.is_exact().then(|| format!("an `sd` of 0, as `{name}` has")),
    };
    conditional
        .map(|n| named(n, "a prior that depends on other parameters"))
        .or_else(|| model.channels.iter().find_map(of_channel))
        .or_else(|| (!model.memory.readings.is_empty()).then(|| "`last`".into()))
        .or_else(|| (!joint.is_independent()).then(|| "`model.require`".into()))
        .or_else(|| {
            Some(named(parameters.iter().position(has_long_tails)?, "a prior that has long tails and no `min = 0`"))
        })
}

/// Refuses what the form that would run cannot take.
fn check_form(problem: &Problem) -> Result<()> {
    let Problem { model, settings, .. } = problem;
    let is_united = settings.method == MethodKind::United;
    if let Some(what) = needs_nested(problem).filter(|_| !(is_united && united::is_nested(problem))) {
        let why = match () {
            () if model.has_fields() => format!("no method can take {what} in a model with a field"),
            () if problem.code.is_some() => format!("no method can take {what} in a model that is given as code"),
            () if settings.has_own_members => format!("no method can take {what} beside an ensemble that is given"),
            () if is_united && model.is_always_solved() => {
                format!("no method can take {what} under error control, with a drift or so many uncertain starts")
            }
            () if is_united => format!("no method can take {what} in a model with so many linked variables"),
            () => {
                format!("the method `{}` cannot take {what}; set `filter.method = \"united\"`", settings.method.name())
            }
        };
        return Err(Error::Input(why));
    }
    if model.channels.iter().any(|channel| channel.likelihood.is_exact()) {
        united::nested_obstacle(problem).map_or(Ok(()), |why| Err(Error::Input(why)))?;
    }
    // The local form's direct filter starts from a normal prior.
    match problem.parameters.iter().position(|prior| prior.family.is_some()) {
        Some(n) if is_united && united::is_local(problem) => Err(Error::Input(format!(
            "for this model `united` cannot take the prior of `{}`; make it normal, log-normal, logit-normal, uniform \
             or log-uniform, or set `filter.method = \"letkf\"`",
            model.parameters[n]
        ))),
        _ => Ok(()),
    }
}

/// Refuses a problem with a feature that its method cannot take.
pub fn check(problem: &Problem) -> Result<()> {
    check_form(problem)?;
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
    // Their members come to the host whole.
    let is_large = problem.share.is_split() || model.rows() > MOST_DERIVED_ROWS;
    if let Some(name) = model.reported.of_state.names.first().filter(|_| is_large) {
        return Err(Error::Input(format!(
            "`derived.{name}` reads the state, which is possible only in one process and for up to \
             {MOST_DERIVED_ROWS} state values; remove it"
        )));
    }
    if model.timetable.start.is_some() {
        need(problem, Feature::EstimatedStart, "a `lag`, or a start that depends on parameters")?;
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
