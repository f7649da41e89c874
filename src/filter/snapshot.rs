//! A filter between two cycles, as plain data.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::archive::{Archive, Kept, Saved, misfit, pieces};
use super::particles::Particles;
use super::state::State;
use super::trust::{Doubts, Watch};
use super::warnings::Counts;
use super::{Filter, sizes, splitting, united};
use crate::backend::{Buffer, Stored};
use crate::error::{Error, Result};

/// With the problem and the seed, all that decides the later cycles. It has this process's rows.
pub struct Snapshot<Ensemble, Array> {
    pub cycle: u64,
    pub time: f64,
    /// NaN for an input not yet given.
    pub inputs: Vec<f64>,
    pub ensemble: Ensemble,
    pub particles: Particles,
    /// What the method has learned.
    pub memory: BTreeMap<String, Array>,
    /// `Settings::began_in_format_1`.
    pub began_in_format_1: bool,
    pub warned: Counts,
    pub journal: Journal,
}

/// One whose buffers are still on the backend. It holds until the filter's next cycle.
pub type Taken = Snapshot<Buffer, Kept>;

/// One whose large arrays are still in their checkpoint.
pub type Filed = Snapshot<Box<dyn SavedEnsemble>, Box<dyn Saved>>;

/// An ensemble that is still in its checkpoint.
pub trait SavedEnsemble {
    /// Some of this process's rows, if it has the shape of `x`.
    fn read(&self, rows: Range<usize>, x: Buffer) -> Result<Stored>;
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
    pub(crate) fn snapshot(&mut self) -> Result<Taken> {
        Ok(Snapshot {
            cycle: self.cycle,
            time: self.time,
            inputs: self.inputs.clone(),
            ensemble: self.belief.ensemble,
            particles: self.belief.particles.clone(),
            memory: Archive::save(&mut self.engine, |archive| self.method.archive(archive))?,
            began_in_format_1: self.problem().settings.began_in_format_1,
            warned: self.warned.clone(),
            journal: Journal {
                doubts: self.engine.doubts.clone(),
                watch: self.watch.clone(),
                held_times: self.held_times.clone(),
            },
        })
    }

    /// Some rows of a buffer that a snapshot names.
    pub(crate) fn export(&mut self, x: Buffer, rows: Range<usize>) -> Result<Stored> {
        self.engine.backend.export(x, rows)
    }

    /// Goes on from a snapshot of a filter for the same problem, on any backend. `state` is the
    /// mean and sd at its last cycle.
    pub(crate) fn restore(&mut self, snapshot: Filed, state: [Vec<f64>; 2]) -> Result<()> {
        if snapshot.began_in_format_1 {
            self.take_first_forms()?;
        } else if self.is_population != snapshot.memory.contains_key(united::POPULATION_MARK) {
            self.engine.problem.settings.keeps_subjects_together = self.is_population;
            *self = Self::start(self.problem().clone(), &self.options)?;
        }
        let x = self.belief.ensemble;
        let parameters = self.parameter_names().len();
        let belief = &mut self.belief;
        let fits = snapshot.inputs.len() == self.inputs.len()
            && snapshot.particles.values.len() == parameters * snapshot.particles.count()
            && (self.method.sizes(belief).is_some() || snapshot.particles.count() == belief.particles.count());
        if !fits {
            return Err(misfit());
        }
        for rows in pieces(0..x.rows, x.columns) {
            self.engine.backend.import(x, rows.start, &snapshot.ensemble.read(rows, x)?)?;
        }
        belief.particles = snapshot.particles;
        Archive::restore(&mut self.engine, snapshot.memory, |archive| self.method.archive(archive))?;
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
        self.engine.problem.settle_subjects().map_err(Error::Input)?;
        let problem = self.problem();
        if problem.share.is_split() && problem.model.variables.iter().any(|v| !v.is_field()) {
            return Err(splitting::refusal("scalars beside a field in a run that began in checkpoint format 1"));
        }
        if sizes(problem) != before || !problem.model.has_fields() {
            *self = Self::start(problem.clone(), &self.options)?;
        }
        Ok(())
    }
}
