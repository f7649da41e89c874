//! The hidden variables in which a model without fields keeps its past, for `lag` and `last`.

use std::ops::Range;

/// The Legendre coefficients that stand for the window of a delay equation. Two such windows and a few variables
/// still fit a normal filter.
pub const WINDOW_TERMS: usize = 24;

/// Its numbers are positions in `Model::variables`, where the hidden ones follow the declared ones.
#[derive(Clone, Debug, Default)]
pub struct Memory {
    /// How many variables are hidden.
    pub variables: usize,
    pub readings: Vec<Remembered>,
    /// The coefficients of each delay equation's window.
    pub windows: Vec<Range<usize>>,
}

/// A channel that `last` reads.
#[derive(Clone, Debug)]
pub struct Remembered {
    pub channel: usize,
    /// They hold its readings in the units of its table, the latest first.
    pub variables: Vec<usize>,
}

impl Remembered {
    /// Takes a new reading into one state.
    pub fn push(&self, state: &mut [f64], reading: f64) {
        self.variables.iter().fold(reading, |newer, &v| std::mem::replace(&mut state[v], newer));
    }
}
