//! What the moves of one renewal have shown: which kind does best, whether the particles have arrived, and the evidence.

use rand::{Rng, RngExt};

use crate::filter::Particles;
use crate::filter::particles::{normalise, resample};

/// How much of its place a proposal keeps: from an independent draw down to a small step.
pub const MEMORIES: [f64; 6] = [0.0, 0.7, 0.92, 0.98, 0.997, 0.9997];
/// With fewer effective draws than this, their scatter says little of their error.
const FEWEST_EFFECTIVE: f64 = 30.0;

/// An importance sample of the target.
#[derive(Default)]
struct Draws {
    /// One draw after another.
    values: Vec<f64>,
    /// ln(target / proposal) at each.
    log_ratios: Vec<f64>,
}

pub struct Tally {
    /// For each memory: the correlation that its moves removed, and how many were tried.
    merits: [[f64; 2]; MEMORIES.len()],
    /// The independent draws for each half of the particles.
    draws: [Draws; 2],
    /// Over the latest sweep's accepted moves: the sum of the changes in ln(target / proposal), and of their squares.
    changes: [f64; 2],
}

impl Tally {
    /// Starts with independent draws as the favourite.
    pub fn new() -> Self {
        let merits = MEMORIES.map(|memory| [if memory == 0.0 { 5.0 } else { 1.0 - memory }, 10.0]);
        Self { merits, draws: Default::default(), changes: [0.0; 2] }
    }

    /// Picks a memory for each of a sweep's moves, mostly the one that does best.
    pub fn pick(&mut self, count: usize, rng: &mut impl Rng) -> Vec<usize> {
        let merits = self.merits.map(|[removed, tried]| (removed / tried).powi(3));
        let total: f64 = merits.iter().sum();
        let pick = |_| {
            let mut left = rng.random::<f64>() * 1.06;
            let picked = merits.iter().position(|merit| {
                left -= merit / total + 0.01;
                left < 0.0
            });
            picked.unwrap_or(0)
        };
        let choices: Vec<usize> = (0..count).map(pick).collect();
        choices.iter().for_each(|&choice| self.merits[choice][1] += 1.0);
        self.changes = [0.0; 2];
        choices
    }

    /// Of a move to `x` in one half of the particles, with ln(target / proposal) there.
    pub fn proposed(&mut self, half: usize, choice: usize, x: &[f64], log_ratio: f64) {
        if MEMORIES[choice] == 0.0 {
            self.draws[half].values.extend(x);
            self.draws[half].log_ratios.push(log_ratio);
        }
    }

    /// A half's particles, and as many of its draws by their weights. Those show where the target reaches beyond the
    /// particles, long before moves have filled that. Weights are cut at √n times their mean (Ionides 2008).
    pub fn guides(&self, half: usize, own: Particles, rng: &mut impl Rng) -> Particles {
        let Draws { values, log_ratios } = &self.draws[half];
        let Some((mut weights, _)) = normalise(log_ratios).filter(|_| self.evidence().is_some()) else { return own };
        let most = (weights.len() as f64).sqrt().recip();
        weights.iter_mut().for_each(|weight| *weight = weight.min(most));
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);
        let picks = resample(&weights, own.count(), rng);
        let size = values.len() / weights.len();
        let row = |(i, row): (usize, &[f64])| {
            row.iter().copied().chain(picks.iter().map(|&n| values[n as usize * size + i])).collect::<Vec<_>>()
        };
        Particles::even(own.rows().enumerate().flat_map(row).collect(), 2 * own.count())
    }

    pub fn accepted(&mut self, choice: usize, change: f64) {
        self.merits[choice][0] += 1.0 - MEMORIES[choice];
        let change = if change.is_finite() { change } else { 0.0 };
        self.changes = [self.changes[0] + change, self.changes[1] + change * change];
    }

    /// Moves are reversible, so among particles that follow the target a change is as likely as its opposite, and this is
    /// a standard normal. Particles that lag behind the target drift to where it stands high over the proposal.
    pub fn drift(&self) -> f64 {
        self.changes[0] / self.changes[1].sqrt().max(f64::MIN_POSITIVE)
    }

    /// The independent draws are an importance sample: the log of the target's integral, and the variance of that. It
    /// holds wherever the particles are.
    pub fn evidence(&self) -> Option<[f64; 2]> {
        let (weights, log_total) = normalise(&self.draws.each_ref().map(|own| &own.log_ratios[..]).concat())?;
        let count = weights.len() as f64;
        let squares: f64 = weights.iter().map(|weight| weight * weight).sum();
        (squares < 1.0 / FEWEST_EFFECTIVE).then(|| [log_total - count.ln(), (squares - 1.0 / count).max(0.0)])
    }
}
