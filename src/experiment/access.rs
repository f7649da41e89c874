//! What a program can ask of an [`Experiment`], and the filter that it starts from one.

use super::Experiment;
use crate::error::Result;
use crate::filter::{Filter, Options, StateVariable};
use crate::observations::TimeAxis;

impl Experiment {
    /// The state's variables, as declared: the layout of a member in [`Step::states`](crate::Step::states).
    pub fn variables(&self) -> Vec<StateVariable> {
        StateVariable::all(self.model())
    }

    /// Where each cell of an axis lies, if it is one of a variable's [`dims`](StateVariable::dims).
    pub fn coordinates(&self, axis: &str) -> Option<Vec<f64>> {
        let axis = self.model().axes.iter().find(|own| own.name == axis)?;
        Some((0..axis.size).map(|cell| axis.coordinate(cell as f64)).collect())
    }

    /// The names of the unknown parameters, in the order of [`Step::parameters`](crate::Step::parameters).
    pub fn parameter_names(&self) -> &[String] {
        &self.model().parameters
    }

    /// The names of the known inputs, in the order of [`Step::inputs`](crate::Step::inputs).
    pub fn input_names(&self) -> &[String] {
        &self.parts.input_names
    }

    /// Whether the experiment's times are dates. Model time then counts `time.unit`s from `time.start`.
    pub fn uses_dates(&self) -> bool {
        matches!(self.problem().axis, TimeAxis::Dates { .. })
    }

    /// A model time as the results print it: a date, if the experiment uses dates.
    pub fn format_time(&self, time: f64) -> String {
        self.problem().axis.label(time)
    }
}

impl Filter {
    /// A filter at the experiment's prior, to be fed by hand. It reads no table.
    pub fn new(experiment: &Experiment, options: &Options) -> Result<Self> {
        // A twin may draw the filter's first guess.
        let problem = if experiment.is_twin() { experiment.open(options)?.0 } else { experiment.problem().clone() };
        Self::start(problem, options)
    }
}
