//! The quantities of `[derived]`, which are reported and change nothing.

use super::program::Program;

/// Some scalars that follow from the model.
#[derive(Clone, Debug, Default)]
pub struct Quantities {
    pub names: Vec<String>,
    /// One output for each.
    pub program: Program,
}

#[derive(Clone, Debug, Default)]
pub struct Reported {
    /// Those that the parameters decide.
    pub of_parameters: Quantities,
    /// Those that read the state, an input or the time.
    pub of_state: Quantities,
}
