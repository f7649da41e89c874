//! Inflation for the local analysis, steered by the innovations.

use super::knob;
use crate::backend::kernels::Moments;
use crate::backend::sweep::Swept;
use crate::filter::Problem;
use crate::model::{Anchor, Model};
use crate::observations::Reading;

/// Sites to a block.
const BLOCK: usize = 8;

/// Sums over some readings, of which each has a miss z in sds and a share g of its predicted
/// variance that is the ensemble's.
#[derive(Clone, Copy, Default)]
struct Sums {
    count: f64,
    /// Σ (z² − 1), Σ g, Σ g(z² − 1) and Σ g².
    excess: f64,
    gain: f64,
    score: f64,
    information: f64,
}

impl std::ops::AddAssign for Sums {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.excess += other.excess;
        self.gain += other.gain;
        self.score += other.score;
        self.information += other.information;
    }
}

pub struct Evidence {
    near: Vec<Sums>,
    /// Uncapped Σ (z² − 1) near each block.
    raw: Vec<f64>,
    all: Sums,
}

pub fn blocks(model: &Model) -> usize {
    (model.sites / BLOCK).max(1)
}

fn block_of(model: &Model, site: usize) -> usize {
    (site / BLOCK).min(blocks(model) - 1)
}

impl Evidence {
    pub fn new(model: &Model, readings: &[Reading], swept: &Swept) -> Self {
        let n = blocks(model);
        let (mut own, mut own_raw, mut all) = (vec![Sums::default(); n], vec![0.0; n], Sums::default());
        let cap = knob("CAP", 12.0);
        for ((reading, &z), &scale) in readings.iter().zip(&swept.innovations).zip(&swept.scales) {
            let (squared, gain) = (f64::from(z * z), (1.0 - (reading.sd / f64::from(scale)).powi(2)).max(0.0));
            let excess = squared.min(cap) - 1.0;
            let sums = Sums { count: 1.0, excess, gain, score: gain * excess, information: gain * gain };
            all += sums;
            if model.channels[reading.channel as usize].anchor != Anchor::Nowhere || n == 1 {
                let block = block_of(model, reading.site as usize);
                own[block] += sums;
                own_raw[block] += squared - 1.0;
            }
        }
        let (mut near, mut raw) = (own.clone(), own_raw.clone());
        let pairs = if model.is_periodic() && n > 2 { n } else { n - 1 };
        for (a, b) in (0..pairs).map(|a| (a, (a + 1) % n)) {
            near[a] += own[b];
            near[b] += own[a];
            raw[a] += own_raw[b];
            raw[b] += own_raw[a];
        }
        Self { near, raw, all }
    }

    /// Each block's running sum of surprise, after this cycle.
    pub fn alarm(&self, before: &[f64]) -> Vec<f64> {
        let slack = knob("SLACK", 0.6);
        before.iter().zip(&self.near).map(|(sum, near)| (sum + near.excess - slack * near.count).max(0.0)).collect()
    }

    /// Where the alarm has gone off, resets it and raises the sd of the noise to be added, to what
    /// would explain the misses. Returns the share of the blocks where it has.
    pub fn recover(
        &self,
        problem: &Problem,
        informed: &[bool],
        forecast: &Moments,
        alarm: &mut [f64],
        noise: &mut Vec<f64>,
    ) -> f64 {
        let limit = knob("ALARM", 40.0);
        let lost = alarm.iter().filter(|&&sum| sum >= limit).count();
        if lost == 0 {
            return 0.0;
        }
        let (share, most) = (knob("RSHARE", 1.0), knob("RMOST", 100.0));
        let mut factors = vec![0.0; alarm.len()];
        for (b, factor) in factors.iter_mut().enumerate() {
            if alarm[b] >= limit {
                *factor = (share * self.raw[b] / self.near[b].gain.max(1e-9)).clamp(0.0, most);
                alarm[b] = 0.0;
            }
        }
        noise.resize(forecast.mean.len(), 0.0);
        for (v, _) in problem.model.variables.iter().zip(informed).filter(|(_, informed)| **informed) {
            let means = &forecast.mean[v.rows()];
            let level = means.iter().sum::<f64>() / v.size as f64;
            let relief = (means.iter().map(|mean| (mean - level).powi(2)).sum::<f64>() / v.size as f64).sqrt();
            for (site, row) in v.rows().enumerate() {
                let wanted =
                    (noise[row].powi(2) + factors[block_of(&problem.model, site)] * forecast.variance[row]).sqrt();
                noise[row] = wanted.min(problem.sd[row].max(knob("RELIEF", 0.5) * relief));
            }
        }
        lost as f64 / alarm.len() as f64
    }

    /// Moves the learned part of the relaxation.
    pub fn learn(&self, learned: f64, base: f64) -> f64 {
        let step = self.all.score / (self.all.information + knob("I0", 4.0));
        (learned * knob("LEAK", 0.995) + knob("KI", 0.02) * step.clamp(-1.0, 1.0)).clamp(-base * knob("NEG", 0.5), 1.0)
    }

    /// Each row's factor: it gives back a share of the spread that the analysis took, never more.
    pub fn factors(
        &self,
        model: &Model,
        informed: &[bool],
        relaxation: f64,
        forecast: &[f64],
        analysis: &[f64],
    ) -> Vec<f64> {
        let (kp, p0) = (knob("KP", 0.5), knob("P0", 4.0));
        let shares: Vec<f64> = self
            .near
            .iter()
            .map(|near| (relaxation + kp * near.score / (near.information + p0)).clamp(0.0, 1.0))
            .collect();
        let mut factors = vec![1.0; forecast.len()];
        let most = knob("MOST", 2.0);
        for (v, &informed) in model.variables.iter().zip(informed) {
            for (site, row) in
                v.rows().enumerate().filter(|&(_, row)| 0.0 < analysis[row] && analysis[row] < forecast[row])
            {
                let share = if informed { shares[block_of(model, site)] } else { 1.0 };
                let lost = 1.0 - analysis[row] / forecast[row];
                factors[row] = (1.0 + share * lost).sqrt().min(most);
            }
        }
        factors
    }
}
