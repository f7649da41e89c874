//! The reasons that the local form has to doubt its own results.

use super::Local;
use super::parameters::misfit::SamplingError;
use super::parameters::roles;
use super::passes::Accepted;
use super::scalars::MOST_SCALARS;
use crate::error::Result;
use crate::filter::engine::{Cycle, Engine};
use crate::filter::united::gaussian::deviations;

/// Where a doubt begins. Each is a judgement, checked for false alarms by the calibration of `docs/accuracy.md`.
struct Constants {
    /// The cycles that a filter is given to settle.
    cycles: u64,
    /// Probes are of no use if less of their slope than this is believed.
    trust: f64,
    /// The correction for the members' sampling error is good to about a third. From this many posterior
    /// sds, what it leaves may be as large as the sd.
    correction: f64,
    /// Scalars are far from normal if more of their variance than this keeps coming from curvature.
    curvature: f64,
    /// A larger share of the members is more than lies outside a 90% interval.
    replaced: f64,
    /// The learned relaxation that shows a wrong model. In the study, right ones stay under 0.6.
    relaxation: f64,
    /// The share of the blocks that may misfit by chance.
    misfit: f64,
}

const LIMITS: Constants = Constants {
    cycles: 10,
    trust: 0.15,
    correction: 3.0,
    curvature: 0.03,
    replaced: 0.1,
    relaxation: 1.5,
    misfit: 0.01,
};

impl Local {
    /// After the posterior has taken in a pass.
    pub(super) fn doubt(&self, engine: &mut Engine, cycle: &Cycle, pass: &Accepted) -> Result<()> {
        let model = engine.problem.model.clone();
        let members = self.members;
        let trust = pass.sensitivity.trust(&pass.likelihood.probes);
        if let Some(i) = trust.iter().position(|&trust| trust < LIMITS.trust && cycle.number >= LIMITS.cycles) {
            engine.doubt("chaos", || {
                format!(
                    "Between two readings the model is too chaotic to show how it depends on `{}`, so the readings \
                     were not used to learn it. Give readings at shorter intervals, or make it a constant.",
                    model.parameters[i]
                )
            });
        }

        let is_settled = cycle.number >= LIMITS.cycles && !pass.lost && model.axes.len() > 1;
        if is_settled && pass.swept.transformed.is_none() && pass.swept.load.is_overconfident() {
            engine.doubt("crowding", || {
                format!(
                    "More readings lie near each cell than {members} members can tell apart, so the state's sd is too \
                     small. Raise `filter.members`."
                )
            });
        }

        // The innovations set the spread of what is read. Any other variable may be biased to make up for the model.
        let is_read = |v: usize| model.channels.iter().flat_map(|own| &own.taps).any(|tap| tap.variable as usize == v);
        if self.learned.relaxation > LIMITS.relaxation
            && let Some(v) = (0..model.declared().len()).find(|&v| self.informed[v] > 0.0 && !is_read(v))
        {
            engine.doubt("unread", || {
                format!(
                    "The forecasts keep missing by far more than the model allows. The spread has been widened to fit \
                     the readings, but `{}` is never read, and may be much further off than its sd. Check the \
                     equations, raise a variable's `noise`, or make a doubtful constant a parameter.",
                    model.variables[v].name
                )
            });
        }

        // One half-width serves the whole grid, and is too wide for a region in which the model is wrong.
        let adapts = self.learned.replicas.is_empty() && engine.problem.settings.inflation.is_none();
        if adapts && pass.swept.transformed.is_none() && pass.swept.surprise.misfit(engine)? >= LIMITS.misfit {
            engine.doubt("region", || {
                "In part of the grid the forecasts keep missing by far more than the model allows, and the sd there may \
                 be half of the error. Check the equations and the readings, or raise a variable's `noise`."
                    .into()
            });
        }

        let replaced = pass.strays.count();
        if replaced as f64 > LIMITS.replaced * members as f64 {
            engine.doubt("replaced", || {
                format!(
                    "The model overflowed for {replaced} of the {members} members in one forecast, and the rest may \
                     not stand for them. Try a smaller `model.dt`, or `min` and `max` on the states."
                )
            });
        }

        let error = SamplingError::of(&pass.swept, &model, members).share;
        let sds = deviations(&pass.posterior.covariance);
        let correction =
            |&i: &usize| error * self.learned.posterior.likelihood.log_variance_change(i, sds[i]).abs() / 2.0;
        if let Some(&i) = self.probes().space.spreading.iter().find(|i| correction(i) > LIMITS.correction) {
            engine.doubt("spread", || {
                format!(
                    "The readings fix `{}` more finely than {members} members can show its effect on the spread, so \
                     its interval is too narrow. Raise `filter.members` in proportion to the root of the number of readings.",
                    model.parameters[i]
                )
            });
        }

        if self.learned.curvature > LIMITS.curvature && !trust.is_empty() && pass.sensitivity.may_be_chaotic {
            engine.doubt("curvature", || {
                "The readings leave the scalars so uncertain that their equations are far from linear, which misleads \
                 the parameters. Give more readings of the scalars, or readings at shorter intervals."
                    .into()
            });
        }

        // Each reading takes about 1/J of the variance of a scalar that the members carry.
        let has_scalars = model.has_fields() && model.declared().iter().any(|v| !v.is_field());
        if has_scalars && self.scalars.is_empty() && pass.swept.totals.sums.gain > members as f64 / 4.0 {
            engine.doubt("scalars", || {
                format!(
                    "The scalars take chance correlations from the field's readings, and seem surer than they are. That \
                     befalls more than {MOST_SCALARS} of them, those with random draws or sums, a model given as code, and a run \
                     that an earlier version began. Raise `filter.members` to four times the readings of one time."
                )
            });
        }
        Ok(())
    }
}

/// A run that began in format 1 goes on without replicas.
pub fn of_first_format(engine: &mut Engine) {
    if let Some(&i) = roles::spreading(&engine.problem).first() {
        let name = engine.problem.model.parameters[i].clone();
        engine.doubt("replicas", || {
            format!("An earlier version began it, which could not see how `{name}` sets the spread. Run it again from the start.")
        });
    }
}
