//! The filters of the state that parameter particles carry, as routines for the replay kernel.

mod density;
mod draws;
mod kalman;
mod layout;
mod normal;
mod particle;
mod parts;
mod quadrature;
mod system;

use std::sync::Arc;

use crate::backend::replay::{Call, Lanes, Routine};
use crate::backend::solver::Equations;
use crate::model::algebra::Algebra;
pub use layout::Layout;
pub use system::{Action, Read, Source, System, Variant};

/// One kind of filter for a system: a normal filter, or a particle filter of any number of members.
pub struct Inner {
    pub system: Arc<System>,
    pub layout: Layout,
    pub has_particles: bool,
    /// Whether the last slot has the latest reading's [miss](particle::miss).
    notes_misses: bool,
    /// One for each of the record's actions, as far as they have been asked for.
    pub routines: Vec<Routine>,
    /// If steps are steered: for each of the record's calls and each of a step's draws, a shift and a scale.
    pub steering: Option<Vec<[f64; 2]>>,
    /// The slot by which its members are ranked, if they are.
    pub ranked_by: Option<usize>,
}

impl Inner {
    fn new(system: Arc<System>, layout: Layout, has_particles: bool) -> Self {
        Self {
            system,
            layout,
            has_particles,
            notes_misses: false,
            routines: Vec::new(),
            steering: None,
            ranked_by: None,
        }
    }

    pub fn normal(system: Arc<System>) -> Self {
        let layout = Layout::new(&system, |size| size * (size + 1) / 2);
        Self::new(system, layout, false)
    }

    /// For a system whose unknowns decide the state.
    pub fn noting_misses(system: Arc<System>) -> Self {
        let mut inner = Self { notes_misses: true, ..Self::normal(system) };
        inner.layout.parts[0].end += 1;
        inner
    }

    /// With `traced`, each uncertain part has a spare slot, which resampling carries along.
    pub fn particle(system: Arc<System>, traced: bool) -> Self {
        let layout = Layout::new(&system, |_| usize::from(traced));
        Self::new(system, layout, true)
    }

    /// Of a particle filter.
    pub fn steer(&mut self, steering: Option<Vec<[f64; 2]>>) {
        if steering.is_some() != self.steering.is_some() {
            self.routines.clear();
        }
        self.steering = steering;
    }

    /// A particle filter that is steered as this one is.
    pub fn alike(&self) -> Self {
        Self {
            steering: self.steering.clone(),
            ranked_by: self.ranked_by,
            ..Self::particle(self.system.clone(), false)
        }
    }

    /// Builds the routines of the actions that are new.
    pub fn learn(&mut self, actions: &[Action]) {
        for &action in &actions[self.routines.len()..] {
            let algebra = Algebra::default();
            let system = &*self.system;
            let layout = &self.layout;
            let mut stores = match (action, self.has_particles) {
                (Action::Move(n), true) => {
                    let is_steered = action == Action::STEP && self.steering.is_some();
                    let steering = is_steered.then(|| Call::FIRST_INPUT + system.step_inputs());
                    particle::transition(&algebra, system, layout, &system.transitions[n as usize], steering)
                }
                (Action::Move(n), false) => {
                    kalman::transition(&algebra, system, layout, &system.transitions[n as usize])
                }
                (Action::Read(read), true) => particle::read(&algebra, system, layout, read),
                (Action::Read(read), false) => kalman::read(&algebra, system, layout, read),
            };
            if let (Action::Read(read), true) = (action, self.notes_misses) {
                stores.push((layout.slots() - 1, particle::miss(&algebra, system, layout, read)));
            }
            let plain = Routine::storing(&algebra, &stores);
            self.routines.push(match system.solver().filter(|_| action == Action::STEP) {
                Some(solver) => {
                    let slots = [layout.weight(0), layout.slots()];
                    Equations::new(&system.model, solver, &system.rates, &layout.variables, slots).routine(plain)
                }
                None => plain,
            });
        }
    }

    /// See [`kalman::backward`].
    pub fn backward(&self) -> Routine {
        let algebra = Algebra::default();
        Routine::storing(&algebra, &kalman::backward(&algebra, &self.system, &self.layout))
    }

    /// Roughly the operations that these calls take in one lane.
    pub fn work(&self, calls: &[Call]) -> f64 {
        calls.iter().map(|call| self.routines[call.routine as usize].work(call)).sum()
    }

    /// The log density of all that each filter has read; −∞ for one that overflowed.
    pub fn log_likelihoods(&self, lanes: &Lanes) -> Vec<f64> {
        let total = |filter| self.layout.parts.iter().map(|part| lanes.moments(filter, part.start)[0]).sum::<f64>();
        (0..lanes.filters).map(total).map(|total| if total.is_finite() { total } else { f64::NEG_INFINITY }).collect()
    }

    /// A variable's mean and variance in one filter, from the slots `offset` further on.
    #[inline]
    pub fn moments(&self, lanes: &Lanes, filter: usize, v: usize, offset: usize) -> [f64; 2] {
        let moments = lanes.moments(filter, offset + self.layout.variables[v]);
        match self.system.homes[v] {
            (part, i) if part > 0 && !self.has_particles => {
                [moments[0], lanes.at(filter, offset + self.layout.covariance(part, i, i)).max(0.0)]
            }
            _ => moments,
        }
    }
}
