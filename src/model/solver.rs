//! How a model's rates are integrated under error control.

/// The most variables, of one subject. The stiff method's linear algebra grows with their cube.
pub const MOST_SOLVED: usize = 128;

/// Each interval starts with one of these, and goes on to the next if that will not do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// Even steps of RK4, each of which is checked.
    Fixed,
    /// Dormand and Prince's.
    Explicit,
    /// A Rosenbrock method.
    Implicit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Solver {
    pub first: Scheme,
    /// Whether `model.integrator` asks for it. If not, it runs only where the parameters decide the state, and
    /// ensembles take fixed steps.
    pub is_named: bool,
    /// The relative error that a step may make.
    pub tolerance: f64,
    /// Whether no step is longer than `Model::dt`.
    pub is_capped: bool,
}
