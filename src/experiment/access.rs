//! What a program can ask of an [`Experiment`], and the filter that it starts from one.

use super::Experiment;
use crate::error::Result;
use crate::filter::{Filter, Loaded, Options, Problem, StateVariable};
use crate::readings::TimeAxis;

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

    /// What a filter that is fed by hand is told. A twin may draw its first guess.
    fn to_filter(&self, options: &Options) -> Result<Problem> {
        Ok(if self.is_twin() { self.open(options)?.0 } else { self.problem().clone() })
    }
}

impl Filter {
    /// A filter at the experiment's prior, to be fed by hand. It reads no table.
    pub fn new(experiment: &Experiment, options: &Options) -> Result<Self> {
        Self::start(experiment.to_filter(options)?, options)
    }

    /// A filter that starts from the caller's own members, and has as many. Each variable that is named has its
    /// values member by member, with a field's cells in order. Any other is drawn from its prior.
    pub fn with_ensemble(experiment: &Experiment, options: &Options, ensemble: &[(&str, &[f64])]) -> Result<Self> {
        let mut problem = experiment.to_filter(options)?;
        problem.adopt(ensemble)?;
        let mut filter = Self::start(problem, options)?;
        filter.start_from(ensemble)?;
        Ok(filter)
    }

    /// Goes on from the bytes that [`save`](Self::save) gave for the same experiment. The seed and the smoothing are
    /// the saved ones, and the backend and the threads those of `options`.
    pub fn load(experiment: &Experiment, options: &Options, bytes: &[u8]) -> Result<Self> {
        let loaded = Loaded::new(bytes)?;
        let options = &loaded.options(options)?;
        loaded.start(experiment.to_filter(options)?, options)
    }
}
