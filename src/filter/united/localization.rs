//! The taper's half-width, learned from how far the members' correlations stand above chance.

use super::knob;
use crate::backend::Buffer;
use crate::backend::sweep::Lags;
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::filter::taper;

/// The longest distance looked at.
const MOST_LAGS: usize = 64;

/// Enough sites to average over in one cycle.
const SAMPLE_SITES: usize = 512;

/// The memory: the weight of the evidence so far, then the mean squared correlation at each distance.
pub fn start(engine: &Engine) -> Vec<f64> {
    vec![0.0; 1 + taper::farthest(&engine.problem.model).min(MOST_LAGS)]
}

/// Adds the forecast's correlations to the memory.
pub fn learn(engine: &mut Engine, x: Buffer, members: usize, memory: &mut [f64]) -> Result<()> {
    let model = &engine.problem.model;
    let (sites, count) = (model.sites, memory.len() - 1);
    if count == 0 {
        return Ok(());
    }
    let stride = sites.div_ceil(SAMPLE_SITES);
    let found = engine.backend.lags(x, &Lags { members, count, stride })?;
    if found[0] > 0.0 && found.iter().all(|r| r.is_finite()) {
        memory[0] = memory[0] * knob("LFORGET", 0.95) + 1.0;
        let share = 1.0 / memory[0];
        memory[1..].iter_mut().zip(found).for_each(|(mean, new)| *mean += share * (new - *mean));
    }
    Ok(())
}

pub fn half_width(members: usize, memory: &[f64]) -> f64 {
    // Unrelated variables show a squared correlation of 1 / (J - 1).
    let chance = 1.0 / (members - 1) as f64;
    let worth = |&squared: &f64| if squared > 0.0 { 1.0 - chance / squared } else { 0.0 };
    let mut length: f64 = 0.5;
    let mut best = length;
    for w in memory[1..].iter().map(worth) {
        length += w - knob("LFLOOR", 0.05);
        best = best.max(length);
    }
    knob("LSCALE", 2.5) * best
}
