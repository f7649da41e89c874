//! Dynamical models: variables, their equations as checked graphs, and the channels that read them.

pub mod algebra;
mod array;
pub mod builtin;
mod channel;
mod columns;
pub mod correlation;
mod cut;
pub mod draws;
mod dynamics;
pub mod increments;
pub mod language;
pub mod likelihood;
mod memory;
mod place;
mod population;
pub mod program;
mod quantities;
mod reading;
pub mod rounding;
mod scale;
mod solver;
pub mod special;
mod subjects;
mod sums;
mod timetable;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

pub use crate::geometry::regular::axes::{AXES, Axis, Boundary, NOWHERE, Shape};
pub use crate::geometry::regular::place::Place;
pub use array::{Array, Values, Walk};
pub use channel::{Anchor, Channel};
pub use columns::{Columns, Places};
use correlation::Correlation;
pub use dynamics::{Dynamics, Step};
pub use likelihood::{Distribution, Likelihood};
pub use memory::{Memory, Remembered, WINDOW_TERMS};
pub use population::Population;
use program::{Leaf, Program, Tap};
pub use quantities::{Quantities, Reported};
pub use reading::{Censoring, Reading};
pub use scale::Scale;
pub use solver::{MOST_SOLVED, Scheme, Solver};
pub use sums::Sum;
pub use timetable::{Leg, Series, Timetable};

/// The most model steps between two readings.
pub const MAX_STEPS: f64 = 1e7;

/// How a variable's output of [`Model::dynamics`] is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Update {
    /// Its time derivative.
    Rate,
    /// Its next value, from the state at the start of the step. It is held during the step.
    Map,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Integrator {
    Euler,
    Rk4,
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    /// For each of the grid's axes; `None` along one that it lacks. A scalar lacks them all.
    pub boundaries: [Option<Boundary>; AXES],
    pub shape: Shape,
    /// The row of its first value. Rows run through the variables as declared, then their cells.
    pub first_row: usize,
    /// The cells of its shape: 1 for a scalar.
    pub size: usize,
    pub update: Update,
    /// Bounds, infinite where there are none.
    pub min: f64,
    pub max: f64,
    /// Between its cells, where they are not independent.
    pub prior_correlation: Option<Arc<Correlation>>,
    pub noise_correlation: Option<Arc<Correlation>>,
}

impl Variable {
    /// A rate with no bounds and independent cells, on those of a grid's axes that it has a boundary for.
    pub fn new(name: &str, grid: Shape, boundaries: [Option<Boundary>; AXES], first_row: usize) -> Self {
        let shape = grid.only(boundaries.map(|boundary| boundary.is_some()));
        Self {
            name: name.into(),
            boundaries,
            shape,
            first_row,
            size: shape.cells(),
            update: Update::Rate,
            min: f64::NEG_INFINITY,
            max: f64::INFINITY,
            prior_correlation: None,
            noise_correlation: None,
        }
    }

    pub fn is_field(&self) -> bool {
        self.boundaries.iter().any(Option::is_some)
    }

    /// Which of the grid's axes it lies on.
    pub fn axes(&self) -> [bool; AXES] {
        self.boundaries.map(|boundary| boundary.is_some())
    }

    /// Those axes, of the grid's.
    pub fn dims<'a>(&self, grid: &'a [Axis]) -> Vec<&'a Axis> {
        grid.iter().zip(self.axes()).filter_map(|(axis, own)| own.then_some(axis)).collect()
    }

    /// Its name as an equation has it: `u[i, j]`.
    pub fn indexed_name(&self) -> String {
        format!("{}{}", self.name, language::brackets(self.boundaries.iter().flatten().count()))
    }

    pub fn is_bounded(&self) -> bool {
        self.min.is_finite() || self.max.is_finite()
    }

    pub fn rows(&self) -> std::ops::Range<usize> {
        self.first_row..self.first_row + self.size
    }

    /// Its row at a cell of the whole grid.
    #[inline]
    pub fn row(&self, cell: [usize; AXES]) -> usize {
        self.first_row + self.shape.number(cell)
    }

    /// Keeps a value within the bounds. An overflow stays visible: what is not finite is left so.
    pub fn clamp(&self, x: f64) -> f64 {
        if x.is_finite() { x.clamp(self.min, self.max) } else { x }
    }
}

/// Where a draw that differs between cells takes its normal: from the draw `source`, `offset` sites
/// away. That is itself, unless a helper is read at another site than its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CellDraw {
    pub source: u32,
    pub offset: [i32; AXES],
    /// Those along which it differs.
    pub axes: [bool; AXES],
}

/// A checked model. A variable's equations do not vary along an axis that it lacks.
#[derive(Clone, Debug)]
pub struct Model {
    pub variables: Vec<Variable>,
    /// Their names, if the model is of several: see [`Model::side_by_side`].
    pub subjects: Vec<String>,
    pub population: Option<Arc<Population>>,
    /// The grid: every axis that some field lies on. A *site* is one of its cells.
    pub axes: Vec<Axis>,
    /// How many there are; 1 when there is no field.
    pub sites: usize,
    /// The names of the unknown parameters.
    pub parameters: Vec<String>,
    /// The scale on which each is sampled. Programs take it back to its own.
    pub scales: Vec<Scale>,
    /// The names of the known inputs that come with the readings.
    pub inputs: Vec<String>,
    /// One output for each variable: see [`Update`].
    pub dynamics: Program,
    /// One output for each variable: its noise's sd per square root of time, taken from the state
    /// at the start of the step. Its taps have offset 0.
    pub noise: Program,
    /// One output for each *derived* variable. Those come last, and are no part of the results: each holds a
    /// sum or an array for channels to read. The dynamics hold them still, and a forecast ends by setting them.
    pub derived: Program,
    /// The variables for `lag` and `last`. They are no part of the results either, and a model has only one of the kinds.
    pub memory: Memory,
    /// What `Leaf::Sum` and `Leaf::Array` count. Some may be unused.
    pub sums: Vec<Sum>,
    pub arrays: Vec<Array>,
    /// How many standard normals the maps draw in a step: `Leaf::Draw` counts them.
    pub draws: usize,
    /// Those that are drawn anew in each cell. The rest are the same in all.
    pub cell_draws: BTreeMap<u32, CellDraw>,
    /// Each has one output for each variable, its new value. They draw nothing, and their taps have offset 0.
    /// A model of subjects may lack those of its events: see [`Model::jump`].
    pub jumps: Vec<Program>,
    pub timetable: Timetable,
    /// That of fixed steps.
    pub integrator: Integrator,
    pub solver: Option<Solver>,
    /// The longest step.
    pub dt: f64,
    pub channels: Vec<Channel>,
    pub reported: Reported,
    /// For each variable, whether f32 backends dither its steps: see [`increments`]. Empty for none.
    pub dithered: Vec<bool>,
    /// If it is some slabs of another: see [`Model::cut`].
    pub cut: Option<cut::Cut>,
}

/// `count` steps of length `dt` from time `start`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steps {
    pub start: f64,
    pub dt: f64,
    pub count: u32,
}

impl Model {
    /// d, the number of state values.
    pub fn rows(&self) -> usize {
        self.variables.last().map_or(0, |v| v.rows().end)
    }

    /// Whether a channel reads a variable that is no part of the results.
    pub fn reads_derived(&self, channel: &Channel) -> bool {
        channel.all_taps().iter().any(|tap| tap.variable as usize >= self.declared().len())
    }

    /// The state values that a tap stands for: itself, or those that its derived variable is worked out from.
    pub fn behind(&self, tap: Tap) -> Vec<Tap> {
        match (tap.variable as usize).checked_sub(self.declared().len()).filter(|&n| n < self.derived.outputs.len()) {
            Some(n) => self.outline(&self.derived.select(&[n])).taps().collect(),
            None => vec![tap],
        }
    }

    /// The variables of the experiment: all but the derived and the hidden ones.
    pub fn declared(&self) -> &[Variable] {
        &self.variables[..self.variables.len() - self.derived.outputs.len() - self.memory.variables]
    }

    /// Their rows, which are the ones that results have.
    pub fn declared_rows(&self) -> usize {
        self.declared().last().map_or(0, |v| v.rows().end)
    }

    /// Whether a forecast can take the sites a stretch at a time, with halos. That takes one axis, and
    /// no sum, array or correlated noise. Any other model is stepped a whole grid at a time.
    pub fn is_line(&self) -> bool {
        let is_wide = |leaf| matches!(leaf, Leaf::Sum(_) | Leaf::Array(_));
        self.axes.len() <= 1
            && self.derived.outputs.is_empty()
            && !self.dynamics.leaves().chain(self.noise.leaves()).any(is_wide)
            && self.variables.iter().all(|v| v.noise_correlation.is_none())
    }

    /// The model of a buffer with so many rows. One with fields may hold several states, one after
    /// another: their variables then follow this model's, which are the ones that operators read.
    pub fn stacked(&self, rows: usize) -> Cow<'_, Self> {
        if rows <= self.rows() || !self.has_fields() {
            return Cow::Borrowed(self);
        }
        let layer =
            |first: usize| self.variables.iter().map(move |v| Variable { first_row: first + v.first_row, ..v.clone() });
        Cow::Owned(Self { variables: (0..rows).step_by(self.rows()).flat_map(layer).collect(), ..self.clone() })
    }

    pub fn is_dithered(&self, variable: usize) -> bool {
        self.dithered.get(variable) == Some(&true)
    }

    pub fn has_fields(&self) -> bool {
        self.population.is_none() && self.variables.iter().any(Variable::is_field)
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        Shape::of(&self.axes)
    }

    /// Whether every field has a value of its own at each site.
    pub fn shares_axes(&self) -> bool {
        self.variables.iter().all(|v| !v.is_field() || v.size == self.sites)
    }

    /// Whether distances wrap round an axis, as they do when every field is periodic along it.
    pub fn wraps(&self, axis: usize) -> bool {
        self.variables.iter().filter_map(|v| v.boundaries[axis]).all(|b| b == Boundary::Periodic)
    }

    /// Whether they wrap round every axis.
    pub fn is_periodic(&self) -> bool {
        (0..AXES).all(|axis| self.wraps(axis))
    }

    pub fn has_maps(&self) -> bool {
        self.variables.iter().any(|v| v.update == Update::Map)
    }

    /// Whether a shorter `dt` is the same model, more finely stepped.
    pub fn has_rates(&self) -> bool {
        self.variables.iter().any(|v| v.update == Update::Rate)
    }

    pub fn has_noise(&self) -> bool {
        (0..self.variables.len()).any(|v| self.noise.constant(v) != Some(0.0))
    }

    /// Why its error cannot be controlled, if it cannot: this follows "the model".
    pub fn obstacle_to_solver(&self) -> Option<&'static str> {
        match () {
            () if self.has_fields() => Some("has a field"),
            () if !self.has_rates() => Some("has no rate"),
            () if self.has_maps() => Some("has a map"),
            () if self.has_noise() => Some("has noise"),
            () => (self.variables.len() > MOST_SOLVED * self.subjects.len().max(1)).then_some("has more"),
        }
    }

    /// Whether every forecast is under error control, because `model.integrator` says so.
    pub fn is_always_solved(&self) -> bool {
        self.solver.is_some_and(|solver| solver.is_named)
    }

    /// Parameters on their own scales, as programs take them.
    pub fn sampled(&self, parameters: &[f64]) -> Vec<f64> {
        self.scales.iter().zip(parameters).map(|(scale, &value)| scale.sampled(value)).collect()
    }

    /// The row, past the state's own, whose normals draw `n` takes at `site`.
    pub fn draw_row(&self, n: u32, site: usize) -> usize {
        if self.is_cut() {
            return self.whole().draw_row(n, self.whole_site(site));
        }
        let Some(&CellDraw { source, offset, axes }) = self.cell_draws.get(&n) else {
            return self.rows() + n as usize * self.sites;
        };
        let shape = self.shape();
        let cell = shape.cell(site);
        let moved = |a: usize| self.draw_boundary(a).fold(cell[a] as i64 + i64::from(offset[a]), shape.0[a]);
        let cell = std::array::from_fn(|a| moved(a).unwrap_or(0));
        self.rows() + source as usize * self.sites + shape.only(axes).number(cell)
    }

    /// Which cell's normals a helper takes when it is read beyond the ends of an axis.
    pub fn draw_boundary(&self, axis: usize) -> Boundary {
        if self.wraps(axis) { Boundary::Periodic } else { Boundary::Reflect }
    }

    /// The row that `tap` reads from `site`; `None` reads as 0.
    #[inline]
    pub fn row(&self, tap: Tap, site: usize) -> Option<usize> {
        self.row_from(tap, self.shape().cell(site))
    }

    /// The same, from a site's indices.
    #[inline]
    pub fn row_from(&self, tap: Tap, mut cell: [usize; AXES]) -> Option<usize> {
        let variable = &self.variables[tap.variable as usize];
        for (a, index) in cell.iter_mut().enumerate() {
            if tap.offset[a] != 0 {
                *index = variable.boundaries[a]?.fold(*index as i64 + i64::from(tap.offset[a]), variable.shape.0[a])?;
            }
        }
        Some(variable.row(cell))
    }

    /// Sets [`Timetable::shortfall`], for each subject too.
    pub fn set_shortfall(&mut self, shortfall: f64) {
        self.timetable.shortfall = Some(shortfall);
        let each = self.population.iter_mut().flat_map(|population| &mut Arc::make_mut(population).each);
        each.for_each(|own| own.set_shortfall(shortfall));
    }

    /// The steps from `from` to `to`. Rates are shortened evenly to land on `to`. A model with a
    /// map keeps to the grid `origin + k dt`, and stops at its last point that is not after `to`,
    /// or that `to` was rounded from.
    pub fn steps(&self, origin: f64, from: f64, to: f64) -> Steps {
        // Forgives the rounding of decimal times, which grows with their size.
        let slack = 1e-6 + 4.0 * f64::EPSILON * to.abs().max(origin.abs()) / self.dt;
        if self.has_maps() {
            let alone = |t: f64| rounding::shortfall(std::iter::once(t), origin, self.dt);
            let meant = |t: f64| t + self.timetable.shortfall.unwrap_or_else(|| alone(t));
            let tick = |t: f64| ((meant(t) - origin) / self.dt + slack).floor();
            let count = (tick(to) - tick(from)) as u32;
            return Steps { start: origin + tick(from) * self.dt, dt: self.dt, count };
        }
        let count = if to > from { ((to - from) / self.dt - slack).ceil().max(1.0) } else { 0.0 };
        Steps { start: from, dt: (to - from) / count.max(1.0), count: count as u32 }
    }
}
