//! The time axis: plain numbers, or dates counted in a unit.

/// How model time relates to the times that users read and write.
#[derive(Clone, Debug, PartialEq)]
pub enum TimeAxis {
    /// Times are numbers, and the prior holds at `start`.
    Numeric { start: f64 },
    /// Model time counts units of `unit_seconds` from `start`, when the prior holds.
    Dates { start: jiff::civil::DateTime, unit_seconds: f64 },
}

impl TimeAxis {
    /// The model time at which the prior holds.
    pub fn origin(&self) -> f64 {
        match self {
            Self::Numeric { start } => *start,
            Self::Dates { .. } => 0.0,
        }
    }

    /// A model time as results and messages print it.
    pub fn label(&self, time: f64) -> String {
        time.to_string()
    }
}
