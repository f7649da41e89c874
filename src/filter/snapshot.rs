//! A filter between two cycles, as plain data.

use std::collections::BTreeMap;

use super::Filter;
use super::particles::Particles;
use super::warnings::Counts;
use crate::backend::Stored;
use crate::error::{Error, Result};

/// With the problem and the seed, all that decides the later cycles.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub cycle: u64,
    pub time: f64,
    /// NaN for an input not yet given.
    pub inputs: Vec<f64>,
    pub ensemble: Stored,
    pub particles: Particles,
    pub memory: BTreeMap<String, Vec<f64>>,
    pub warned: Counts,
}

impl Filter {
    pub(crate) fn snapshot(&mut self) -> Result<Snapshot> {
        Ok(Snapshot {
            cycle: self.cycle,
            time: self.time,
            inputs: self.inputs.clone(),
            ensemble: self.engine.backend.export(self.belief.ensemble)?,
            particles: self.belief.particles.clone(),
            memory: self.belief.memory.clone(),
            warned: self.warned.clone(),
        })
    }

    /// Goes on from a snapshot of a filter for the same problem, on any backend.
    pub(crate) fn restore(&mut self, snapshot: Snapshot) -> Result<()> {
        let x = self.belief.ensemble;
        let belief = &mut self.belief;
        let same_memory = snapshot
            .memory
            .iter()
            .all(|(name, values)| belief.memory.get(name).is_some_and(|own| own.len() == values.len()));
        let fits = snapshot.ensemble.len() == x.rows * x.columns
            && snapshot.inputs.len() == self.inputs.len()
            && snapshot.particles.values.len() == belief.particles.values.len()
            && snapshot.particles.count() == belief.particles.count();
        if !(fits && same_memory) {
            return Err(Error::Input("the checkpoint's ensemble has other sizes than this experiment's; resume with the experiment that wrote it".into()));
        }
        self.engine.backend.import(x, &snapshot.ensemble)?;
        belief.particles = snapshot.particles;
        belief.memory.extend(snapshot.memory);
        self.cycle = snapshot.cycle;
        self.time = snapshot.time;
        self.inputs = snapshot.inputs;
        self.warned = snapshot.warned;
        Ok(())
    }
}
