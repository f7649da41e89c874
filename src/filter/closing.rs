//! The end of a run, at which a method may give the parameters' posterior more exactly than its last cycle did.

use super::engine::Closing;
use super::{Filter, ParameterEstimate};
use crate::backend::random::Purpose;
use crate::error::Result;

/// What is kept of a [`Closing`] beside its particles.
pub struct Closed {
    pub errors: Vec<f64>,
    pub evidence_error: f64,
    /// The particles of the last cycle.
    pub count: usize,
}

impl Filter {
    /// Returns the new estimates, and what they add to the cycles' log-likelihoods. No cycle or checkpoint may follow.
    pub(crate) fn close(&mut self) -> Result<Option<(Vec<ParameterEstimate>, f64)>> {
        let key = self.engine.key(Purpose::Diagnosis, self.cycle).child(1);
        let Some(Closing { particles, errors, evidence_error, revision }) =
            self.method.closing(&mut self.engine, key)?
        else {
            return Ok(None);
        };
        self.closed = Some(Closed { errors, evidence_error, count: self.belief.particles.count() });
        self.belief.particles = particles;
        self.natural.take();
        Ok(Some((self.particles().estimates(self.parameter_names()), revision)))
    }
}
