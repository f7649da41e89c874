//! One analysis: an ensemble, its geometry and some readings go in, and the ensemble is updated. It knows no model
//! and no file.
//!
//! 1. [`predictions`] interpolates the [`members`] to the [`readings`], and [`screening`] checks them there.
//!    [`passes`] may take only a share of them, and [`correlated`] errors are made independent.
//! 2. [`widths`] fits the [`localization`], whose half-width follows the density of the readings.
//! 3. A [`plan`] gives each reading to the serial [`sweep`] or to the ensemble transforms at [`nodes`].
//! 4. [`update`] streams the [`cells`] through the kernels of `backend::blocks`, by [`piece`] and [`strip`], and finds
//!    the readings' [`posterior`].
//! 5. [`inflation`] learns from the [`innovations`], for the next analysis.

mod cells;
mod correlated;
pub mod formula;
pub mod inflation;
pub mod innovations;
pub mod learned;
mod localization;
pub mod members;
mod memo;
mod nodes;
mod passes;
mod piece;
mod plan;
mod posterior;
mod predictions;
pub mod readings;
mod screening;
mod stacks;
mod strip;
mod sweep;
mod update;
pub mod widths;

use crate::progress::Progress;
pub use cells::Totals;
use inflation::Inflation;
use innovations::Innovations;
use learned::Learned;
use members::{Members, Variable};
use passes::Passes;
use plan::Plans;
pub use predictions::LEAST_WEIGHT;
use predictions::Rows;
use readings::Readings;
use update::Found;
pub use update::{Updated, piece_values};
pub use widths::left_out::FITTED_MEMBERS;
use widths::left_out::{self, Curve, Fit};

use crate::backend::blocks::Kernels;
use crate::error::Result;
use crate::ranks::Ranks;

/// The weight of the latest cycle in every running mean, which so remembers about twenty. It is a choice.
pub const RECENT: f64 = 0.05;

/// What is left `None` is chosen from the ensemble. "None at all" is infinite.
#[derive(Clone, Copy)]
pub struct Settings {
    pub half_width: Option<f64>,
    /// The vertical half-width.
    pub levels: Option<f64>,
    /// A factor on the prior's anomalies.
    pub inflation: Option<f64>,
    /// A reading is left out if it is further than this many sds from the members' prediction.
    pub gross_error: f64,
    /// This is pass K of N over the same readings. From the second on, what was learned must be the pass before's.
    pub pass: (usize, usize),
    /// Whether the readings get their [`posterior`](Readings::posterior).
    pub predicts_again: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { half_width: None, levels: None, inflation: None, gross_error: 5.0, pass: (1, 1), predicts_again: true }
    }
}

pub struct Analysis<'a> {
    pub variables: &'a [Variable],
    /// How many of the last variables only take the others' transforms, and have no say in what those are.
    pub passengers: usize,
    pub members: &'a dyn Members,
    pub settings: Settings,
    pub kernels: &'a Kernels,
    /// Each updates a part of the columns.
    pub ranks: &'a Ranks,
    pub progress: &'a Progress,
}

pub struct Outcome {
    /// For each variable.
    pub updated: Vec<Updated>,
    /// The factor on each variable's anomalies.
    pub inflation: Vec<f64>,
    /// For each quantity that is read.
    pub innovations: Vec<Option<Innovations>>,
    /// The least, the median and the greatest over a sample of cells.
    pub half_widths: [f64; 3],
    pub levels: f64,
    /// How many readings went through the sweep.
    pub swept: usize,
    /// The readings that could be predicted, in [their order](Readings::order).
    pub order: Vec<usize>,
    pub learned: Learned,
}

impl Analysis<'_> {
    /// The variables that are no passengers.
    fn drivers(&self) -> &[Variable] {
        &self.variables[..self.variables.len() - self.passengers]
    }

    pub fn is_on_sphere(&self) -> bool {
        self.variables.iter().any(|variable| variable.grid.is_on_sphere())
    }

    /// `watch` is asked once the readings are screened. It lists, for each variable and in order, the cells whose
    /// moments are wanted.
    pub fn run(
        &self,
        readings: &mut Readings,
        previous: &Learned,
        watch: impl FnOnce(&Readings) -> Vec<Vec<usize>>,
    ) -> Result<Outcome> {
        let inflation = Inflation::new(self, readings, previous);
        let order = readings.order(self.variables);
        let screened = screening::screen(self, readings, &order, &inflation.factors)?;
        let learned_inflation = inflation.learn(self, readings, &order);
        let passes = match self.settings.pass {
            (_, 1) => None,
            (1, of) => Some(Passes::first(of, readings)),
            _ => previous.passes.map(|before| before.next(readings)).transpose()?,
        };
        readings.share = passes.map(|passes| passes.share);
        let known = if passes.is_none() { screened.rows } else { Vec::new() };
        // The passes after the first meet another ensemble than the forecasts, on which the half-widths were learned.
        let is_forecast = self.settings.pass.0 == 1;
        let earlier = if is_forecast { &previous.widths } else { &Curve::new() };
        let (found, swept, fit) = self.update(readings, &order, known, &inflation, earlier, &watch(readings))?;
        if self.settings.predicts_again {
            readings.posterior = posterior::complete(self, readings, &order, found.predicted)?;
        }
        let widths = if is_forecast { fit.curve } else { previous.widths.clone() };
        Ok(Outcome {
            updated: found.variables,
            inflation: inflation.factors,
            innovations: screened.innovations,
            half_widths: fit.half_widths,
            levels: fit.localization.levels,
            swept,
            order,
            learned: Learned { inflation: learned_inflation, widths, passes, ..Learned::default() },
        })
    }

    /// Takes in the screened readings, whose first rows are `known`. Returns how many were swept, too.
    fn update(
        &self,
        readings: &Readings,
        order: &[usize],
        known: Vec<Vec<f64>>,
        inflation: &Inflation,
        earlier: &Curve,
        watched: &[Vec<usize>],
    ) -> Result<(Found, usize, Fit)> {
        let stations = localization::Stations::new(readings, order, self.is_on_sphere());
        let predicted = Rows::predicted(self, readings, order, &inflation.factors, known);
        let whitening = correlated::whitening(&stations);
        let mut rows = match &whitening {
            Some(whitening) => correlated::independent(&predicted, &stations, whitening),
            None => predicted,
        };
        let fit = left_out::fit(self, &stations, &rows, inflation.fitted_widening, earlier)?;
        if !self.ranks.is_alone() {
            rows.forget();
        }
        let plans = Plans::new(self, &stations, &rows, &fit.localization, inflation)?;
        Ok((update::update(self, &plans, inflation, watched)?, plans.swept(), fit))
    }
}
