//! Sums the readings' innovations, over all and by blocks.

use crate::backend::evidence::{Evidence, LISTED, Misses, Sums, Totals, block_of, blocks};
use crate::backend::{Pending, Vector};
use crate::model::{Anchor, Model, Reading};

/// For each reading: z, its scale and its gain.
pub struct Innovations {
    pub scores: Vec<f32>,
    pub scales: Vec<f32>,
    pub gains: Vec<f32>,
}

impl Innovations {
    pub fn zeros(count: usize) -> Self {
        Self { scores: vec![0.0; count], scales: vec![0.0; count], gains: vec![0.0; count] }
    }

    fn sums(&self) -> impl Iterator<Item = Sums> {
        self.scores.iter().zip(&self.gains).map(|(&z, &gain)| Sums::of(f64::from(z).powi(2), f64::from(gain)))
    }

    pub fn totals(self) -> Totals {
        let mut all = Sums::default();
        self.sums().for_each(|sums| all += sums);
        self.totals_with(all)
    }

    fn totals_with(self, sums: Sums) -> Totals {
        // Six scales cannot overflow an f64, and share one logarithm.
        let logarithm = |scales: &[f32]| scales.iter().map(|&scale| f64::from(scale)).product::<f64>().ln();
        Totals {
            sums,
            log_scales: self.scales.chunks(6).map(logarithm).sum(),
            misses: Misses::of(&self.scores),
            innovations: if self.scores.len() <= LISTED { self.scores } else { Vec::new() },
        }
    }

    pub fn evidence(self, model: &Model, readings: &[Reading]) -> Evidence {
        let count = blocks(model);
        let mut own = vec![Sums::default(); count];
        let mut all = Sums::default();
        // The sums of the latest readings of one block, which stay in registers.
        let mut block = 0;
        let mut latest = Sums::default();
        for (reading, sums) in readings.iter().zip(self.sums()) {
            if count > 1 && model.channels[reading.channel as usize].anchor == Anchor::Nowhere {
                all += sums;
                continue;
            }
            let next = block_of(reading.site as usize, count);
            if next != block {
                own[std::mem::replace(&mut block, next)] += std::mem::take(&mut latest);
            }
            latest += sums;
        }
        own[block] += latest;
        own.iter().for_each(|&sums| all += sums);

        let wraps = model.is_periodic() && count > 2;
        let near = |pick: fn(&Sums) -> f64| {
            let end = |block: usize| if wraps { pick(&own[block]) } else { 0.0 };
            let before = |block: usize| if block > 0 { pick(&own[block - 1]) } else { end(count - 1) };
            let after = |block: usize| own.get(block + 1).map_or_else(|| end(0), pick);
            Vector::from((0..count).map(|block| pick(&own[block]) + before(block) + after(block)).collect::<Vec<_>>())
        };
        let near = Sums {
            count: near(|sums| sums.count),
            excess: near(|sums| sums.excess),
            whole_excess: near(|sums| sums.whole_excess),
            gain: near(|sums| sums.gain),
            score: near(|sums| sums.score),
            information: near(|sums| sums.information),
        };
        Evidence { near, totals: Pending::ready(self.totals_with(all)) }
    }
}
