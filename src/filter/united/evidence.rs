//! What a cycle's innovations say about the spread, over all and near each block of sites.

use crate::backend::sweep::Swept;
use crate::model::{Anchor, Model, Reading};

/// Sites to a block.
const BLOCK: usize = 8;

/// The most that one squared miss counts for, so that a single wild reading steers nothing.
pub const CAP: f64 = 12.0;

/// Sums over readings. Each has a miss of z sds, and a share g of its predicted variance is the ensemble's.
#[derive(Clone, Copy, Default)]
pub struct Sums {
    pub count: f64,
    /// Σ (z² − 1), with z² capped and as it is.
    pub excess: f64,
    pub whole_excess: f64,
    /// Σ g.
    pub gain: f64,
    /// Σ g(z² − 1) and Σ g². Their ratio estimates by what share the ensemble's variance is short.
    pub score: f64,
    pub information: f64,
}

impl Sums {
    pub fn of(squared_miss: f64, gain: f64) -> Self {
        let excess = squared_miss.min(CAP) - 1.0;
        let whole_excess = squared_miss - 1.0;
        Self { count: 1.0, excess, whole_excess, gain, score: gain * excess, information: gain * gain }
    }

    /// The multiple of the ensemble's variance that, if added, would explain the misses; 100 at most.
    pub fn missing_variance(&self) -> f64 {
        (self.whole_excess / self.gain.max(1e-9)).clamp(0.0, 100.0)
    }
}

impl std::ops::AddAssign for Sums {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.excess += other.excess;
        self.whole_excess += other.whole_excess;
        self.gain += other.gain;
        self.score += other.score;
        self.information += other.information;
    }
}

pub struct Evidence {
    /// For each block, of its own readings and its two neighbours'.
    pub near: Vec<Sums>,
    pub all: Sums,
}

pub fn blocks(model: &Model) -> usize {
    (model.sites / BLOCK).max(1)
}

/// The block of a site, among so many. The last takes what is left over.
pub fn block_of(site: usize, blocks: usize) -> usize {
    (site / BLOCK).min(blocks - 1)
}

impl Evidence {
    pub fn new(model: &Model, readings: &[Reading], swept: &Swept) -> Self {
        let n = blocks(model);
        let mut own = vec![Sums::default(); n];
        let mut all = Sums::default();
        // The sums of the latest readings of one block, which stay in registers.
        let mut block = 0;
        let mut latest = Sums::default();
        for ((reading, &z), &scale) in readings.iter().zip(&swept.innovations).zip(&swept.scales) {
            let noise_share = (reading.sd as f32 / scale).powi(2);
            let sums = Sums::of(f64::from(z).powi(2), f64::from(1.0 - noise_share).max(0.0));
            if n > 1 && model.channels[reading.channel as usize].anchor == Anchor::Nowhere {
                all += sums;
                continue;
            }
            let next = block_of(reading.site as usize, n);
            if next != block {
                own[std::mem::replace(&mut block, next)] += std::mem::take(&mut latest);
            }
            latest += sums;
        }
        own[block] += latest;
        own.iter().for_each(|&sums| all += sums);
        let mut near = own.clone();
        let pairs = if model.is_periodic() && n > 2 { n } else { n - 1 };
        for (a, b) in (0..pairs).map(|a| (a, if a + 1 < n { a + 1 } else { 0 })) {
            near[a] += own[b];
            near[b] += own[a];
        }
        Self { near, all }
    }
}
