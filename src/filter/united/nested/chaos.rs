//! Tells chaos from other reasons why an unknown start is hard to sample.

use super::replayer::Replayer;
use super::sampler::Sampler;
use crate::backend::replay::{BLOCK, Lanes};
use crate::error::Result;
use crate::filter::particles::{normal, resample};

/// The size of the nudge, in the start's prior sds.
const NUDGE: f64 = 1e-7;
/// The growth of a nudge that counts as chaos.
const AMPLIFICATION: f64 = 15.0;

impl Sampler {
    /// Whether a nudge to the start has grown large by the end of a cycle, for most particles.
    pub fn is_chaotic(&mut self, replayer: &mut Replayer, cycle: usize) -> Result<bool> {
        let system = self.inner.system.clone();
        let mut rng = replayer.rng();
        let chosen = resample(&self.particles.weights, BLOCK, &mut rng);
        let mut pairs = self.particles.select(&chosen.repeat(2));
        for row in pairs.values.chunks_mut(2 * BLOCK).skip(system.unknowns.len() - system.starts.len()) {
            row[BLOCK..].iter_mut().for_each(|x| *x += NUDGE * normal(&mut rng));
        }
        let mut lanes = Lanes::zeros(2 * BLOCK, 1, self.inner.layout.slots());
        let calls = 0..replayer.record.readings(cycle).end;
        replayer.run(&mut self.inner, &pairs.values, &mut lanes, calls)?;
        let has_grown = |k: &usize| {
            let gap = |&(v, sd): &(usize, f64)| {
                let slot = self.inner.layout.variables[v];
                ((lanes.at(k + BLOCK, slot) - lanes.at(*k, slot)) / sd).powi(2)
            };
            system.starts.iter().map(gap).sum::<f64>() > (AMPLIFICATION * NUDGE).powi(2) * system.starts.len() as f64
        };
        Ok((0..BLOCK).filter(has_grown).count() > BLOCK / 2)
    }
}
