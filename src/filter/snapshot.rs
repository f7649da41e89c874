//! A filter between two cycles, as plain data.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::archive::{Archive, Arrays, misfit};
use super::particles::Particles;
use super::state::State;
use super::trust::{Doubts, Watch};
use super::warnings::Counts;
use super::{Filter, sizes};
use crate::backend::Stored;
use crate::error::Result;

/// With the problem and the seed, all that decides the later cycles.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub cycle: u64,
    pub time: f64,
    /// NaN for an input not yet given.
    pub inputs: Vec<f64>,
    pub ensemble: Stored,
    pub particles: Particles,
    /// What the method has learned.
    pub memory: Arrays,
    /// `Settings::began_in_format_1`.
    pub began_in_format_1: bool,
    pub warned: Counts,
    pub journal: Journal,
}

/// What a filter has noted of its cycles, whatever its method.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Journal {
    doubts: Doubts,
    watch: Watch,
    held_times: VecDeque<f64>,
}

impl Filter {
    pub(crate) fn snapshot(&mut self) -> Result<Snapshot> {
        Ok(Snapshot {
            cycle: self.cycle,
            time: self.time,
            inputs: self.inputs.clone(),
            ensemble: self.engine.backend.export(self.belief.ensemble)?,
            particles: self.belief.particles.clone(),
            memory: Archive::save(self.engine.backend.as_mut(), |archive| self.method.archive(archive))?,
            began_in_format_1: self.problem().settings.began_in_format_1,
            warned: self.warned.clone(),
            journal: Journal {
                doubts: self.engine.doubts.clone(),
                watch: self.watch.clone(),
                held_times: self.held_times.clone(),
            },
        })
    }

    /// Goes on from a snapshot of a filter for the same problem, on any backend. `state` is the
    /// mean and sd at its last cycle.
    pub(crate) fn restore(&mut self, snapshot: Snapshot, state: [Vec<f64>; 2]) -> Result<()> {
        if snapshot.began_in_format_1 {
            self.take_first_forms()?;
        }
        let x = self.belief.ensemble;
        let parameters = self.parameter_names().len();
        let belief = &mut self.belief;
        let fits = snapshot.ensemble.len() == x.rows * x.columns
            && snapshot.inputs.len() == self.inputs.len()
            && snapshot.particles.values.len() == parameters * snapshot.particles.count()
            && (self.method.sizes(belief).is_some() || snapshot.particles.count() == belief.particles.count());
        if !fits {
            return Err(misfit());
        }
        self.engine.backend.import(x, &snapshot.ensemble)?;
        belief.particles = snapshot.particles;
        Archive::restore(self.engine.backend.as_mut(), snapshot.memory, |archive| self.method.archive(archive))?;
        self.state = Some(State::Host(state));
        self.cycle = snapshot.cycle;
        self.time = snapshot.time;
        self.inputs = snapshot.inputs;
        self.warned = snapshot.warned;
        self.engine.doubts = snapshot.journal.doubts;
        self.watch = snapshot.journal.watch;
        self.held_times = snapshot.journal.held_times;
        Ok(())
    }

    /// Starts again as a run of format 1 would have. A large field keeps its buffers if they fit.
    fn take_first_forms(&mut self) -> Result<()> {
        let before = sizes(self.problem());
        self.engine.problem.settings.began_in_format_1 = true;
        let problem = self.problem();
        if sizes(problem) != before || !problem.model.has_fields() {
            *self = Self::start(problem.clone(), &self.options)?;
        }
        Ok(())
    }
}
