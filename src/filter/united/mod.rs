//! `united`, the default method. `docs/method.md` explains it.

mod field;
mod gaussian;
mod informed;
mod joint;
mod nested;
mod tempering;

use std::sync::LazyLock;

use super::engine::{Engine, Started};
use super::{Problem, Sizes};
use crate::backend::Buffer;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::{Draw, Mix};
use crate::backend::random::Purpose;
use crate::error::Result;
use crate::model::Model;
pub use nested::obstacle as nested_obstacle;
pub use nested::population::{MARK as POPULATION_MARK, suits as is_population};

/// Whether the local form's readings leave all the scalars of a model where they are.
pub fn spares_scalars(model: &Model) -> bool {
    field::scalars::Scalars::stand_alone(model)
}

/// Whether the problem takes the nested form, whose filters are kept on the host.
pub fn is_nested(problem: &Problem) -> bool {
    !problem.settings.has_own_members && nested::suits(problem)
}

/// Whether it takes the nested form, and that has error control.
pub fn controls_error(problem: &Problem) -> bool {
    nested::controls_error(problem) && is_nested(problem)
}

/// Whether it takes the local form.
pub fn is_local(problem: &Problem) -> bool {
    joint::sizes(problem).is_none() && !is_nested(problem)
}

pub fn sizes(problem: &Problem) -> Sizes {
    if is_nested(problem) {
        return nested::sizes(problem);
    }
    joint::sizes(problem).unwrap_or_else(|| field::layout::Layout::of(problem).sizes(problem))
}

/// What the form holds of each past cycle to smooth it, if it can.
pub fn smoothing_bytes(problem: &Problem) -> Option<u64> {
    if is_nested(problem) {
        return Some(nested::smoothing_bytes(problem));
    }
    if problem.model.has_fields() {
        return Some(field::smoother::bytes(problem.model.rows(), sizes(problem).columns));
    }
    let unknowns = problem.model.rows() + problem.parameters.len();
    joint::sizes(problem).map(|_| 8 * joint::backward::Regression::size(unknowns) as u64)
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    let sizes = sizes(&engine.problem);
    let mut notices = Vec::new();
    if engine.problem.settings.localization.is_some() && !engine.problem.model.has_fields() {
        notices.push("`filter.localization` is not used, since the model has no field: every reading updates every variable instead.".into());
    }
    if is_nested(&engine.problem) {
        return nested::start(engine, sizes, notices);
    }
    if joint::sizes(&engine.problem).is_none() {
        let (method, belief) = field::start(engine, sizes)?;
        return Ok(Started { method, belief, notices });
    }
    let (method, belief) = joint::start(engine, sizes)?;
    draw_prior(engine, belief.ensemble, sizes.members)?;
    Ok(Started { method, belief, notices })
}

/// The shift and the factor that take a row's mean and variance to the prior's.
static CORRECTION: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[mean, variance, prior_mean, prior_sd]| Outputs {
        stored: vec![prior_mean - mean, variance.choose(prior_sd / variance.sqrt(), 1.0)],
        summed: vec![],
    })
});

/// Draws the first members, with exactly the prior's mean and sd.
fn draw_prior(engine: &mut Engine, x: Buffer, members: usize) -> Result<()> {
    engine.draw_prior(x, members)?;
    let drawn = engine.backend.moments(x, members, &[])?;
    let operands = [&drawn.mean, &drawn.variance, &engine.problem.mean.clone().into(), &engine.prior_sd()];
    let ([shift, inflation], _) = engine.map_rows(&CORRECTION, &operands.map(Operand::Each))?;
    let blend = vec![0.0; (x.columns - members).saturating_sub(1) * x.columns];
    engine.backend.mix(
        x,
        x,
        &Mix { members, inflation: Some(&inflation), mirrors: &[], blend: &blend, clamp: false },
    )?;
    let key = engine.key(Purpose::Prior, 0);
    engine.backend.draw(x, &Draw { first_row: 0, scale: 1.0, shift: &shift, sd: None, noisy_columns: 0, key })
}
