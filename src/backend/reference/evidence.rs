//! Sums the readings' innovations, over all and by blocks.

use crate::backend::evidence::{Blocks, Evidence, LISTED, Misses, Sums, Totals};
use crate::backend::{Pending, Vector};
use crate::model::{AXES, Anchor, Model, Reading};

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
        let blocks = Blocks::of(model);
        let count = blocks.count();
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
            let next = blocks.of_site(reading.site);
            if next != block {
                own[std::mem::replace(&mut block, next)] += std::mem::take(&mut latest);
            }
            latest += sums;
        }
        own[block] += latest;
        own.iter().for_each(|&sums| all += sums);

        let near = |pick: fn(&Sums) -> f64| {
            let cut = (0..AXES).filter(|&axis| blocks.counts.0[axis] > 1);
            Vector::from(
                cut.fold(own.iter().map(pick).collect::<Vec<_>>(), |sums, a| with_neighbours(&sums, &blocks, a)),
            )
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

/// Adds to each block's sum those on either side of it along an axis.
fn with_neighbours(sums: &[f64], blocks: &Blocks, axis: usize) -> Vec<f64> {
    let step = blocks.counts.strides()[axis];
    let length = step * blocks.counts.0[axis];
    let mut all = sums.to_vec();
    let add = |to: &mut [f64], from: &[f64]| to.iter_mut().zip(from).for_each(|(to, from)| *to += from);
    for (all, line) in all.chunks_mut(length).zip(sums.chunks(length)) {
        add(&mut all[step..], line);
        add(all, &line[step..]);
        if blocks.wraps[axis] {
            add(all, &line[length - step..]);
            add(&mut all[length - step..], line);
        }
    }
    all
}
