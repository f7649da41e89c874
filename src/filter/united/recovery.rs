//! Notices where the local analysis has lost the truth, and how much noise would find it again.
//!
//! Each block keeps a running sum of its readings' surprise (Page's CUSUM test).

use super::evidence::{Evidence, block_of};
use crate::backend::kernels::Moments;
use crate::filter::Problem;

/// What each reading takes off the sum, so that it stays near 0 while the misses are as predicted.
const SLACK: f64 = 0.6;
/// The sum at which a lone block is lost. More blocks give chance more tries, and need more.
const ALARM: f64 = 32.0;
const ALARM_PER_LOG_BLOCK: f64 = 5.0;
/// The lower sum that will do once a tenth of the blocks are lost.
const GENERAL_ALARM: f64 = 15.0;

/// Each block's sum after this cycle's readings.
pub fn surprise(before: &[f64], evidence: &Evidence) -> Vec<f64> {
    before.iter().zip(&evidence.near).map(|(sum, near)| (sum + near.excess - SLACK * near.count).max(0.0)).collect()
}

/// The blocks that are lost.
pub fn lost_blocks(surprise: &[f64]) -> Vec<usize> {
    let over = |limit: f64| (0..surprise.len()).filter(|&b| surprise[b] >= limit).collect::<Vec<_>>();
    let lost = over(ALARM + ALARM_PER_LOG_BLOCK * (surprise.len() as f64).ln());
    if 10 * lost.len() >= surprise.len() { over(GENERAL_ALARM) } else { lost }
}

/// Raises the sd of the noise for each row in a lost block to what would explain the misses.
/// Where an operator levels off no noise would, so it stops at the larger of the prior's sd and
/// half the field's variation in space.
pub fn raise_noise(
    problem: &Problem,
    informed: &[bool],
    lost: &[usize],
    evidence: &Evidence,
    forecast: &Moments,
    noise: &mut Vec<f64>,
) {
    let mut factors = vec![0.0; evidence.near.len()];
    lost.iter().for_each(|&b| factors[b] = evidence.near[b].missing_variance());
    noise.resize(forecast.mean.len(), 0.0);
    for (v, _) in problem.model.variables.iter().zip(informed).filter(|(_, informed)| **informed) {
        let means = &forecast.mean[v.rows()];
        let level = means.iter().sum::<f64>() / v.size as f64;
        let relief = (means.iter().map(|mean| (mean - level).powi(2)).sum::<f64>() / v.size as f64).sqrt();
        for (site, row) in v.rows().enumerate() {
            let wanted = (noise[row].powi(2) + factors[block_of(site, factors.len())] * forecast.variance[row]).sqrt();
            noise[row] = wanted.min(problem.sd[row].max(relief / 2.0));
        }
    }
}
