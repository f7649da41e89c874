//! The trait for a model written in Rust.

/// One step that a [`Dynamics`] is asked to take.
#[derive(Debug)]
#[non_exhaustive]
pub struct Step<'a> {
    /// The time at the start of the step.
    pub time: f64,
    /// Its length, at most `model.dt`.
    pub dt: f64,
    /// How many members there are.
    pub members: usize,
    /// One member after another, each with the variables in the order declared. Overwrite them.
    pub states: &'a mut [f64],
    /// Each member's unknown parameters in the order declared, one member after another.
    pub parameters: &'a [f64],
    /// The known inputs that hold during the step.
    pub inputs: &'a [f64],
}

/// A model given as code instead of equations. It runs on the host, and the analysis on any backend.
///
/// The filter adds the process noise and applies the bounds after each step. It may ask for the
/// same interval more than once, so the result must depend on the arguments alone.
pub trait Dynamics: Send + Sync {
    /// Moves every member forward by one step.
    fn advance(&self, step: Step<'_>) -> Result<(), Box<dyn std::error::Error + Send + Sync>>;
}
