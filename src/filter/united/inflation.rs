//! Inflation for the local analysis: each row gets back a share of the variance that it just lost.
//!
//! The share has a base that follows from the sampling error, a part learned slowly from all the
//! innovations, and a part that answers at once to those nearby.

use super::evidence::{Evidence, Sums, block_of};
use crate::model::Model;

/// The base, per site of half-width and over J − 1. A wide taper lets in more chance correlations.
const BASE: f64 = 0.35;
/// How fast the learned part moves, and how much of it is kept in each cycle.
const LEARNING_RATE: f64 = 0.02;
const MEMORY: f64 = 0.995;
/// How strongly the share answers to the innovations nearby.
const RESPONSE: f64 = 0.5;
/// Information that the innovations must outweigh before they are believed.
const DOUBT: f64 = 4.0;

/// By what share the variance seems short.
fn shortfall(sums: &Sums) -> f64 {
    sums.score / (sums.information + DOUBT)
}

pub struct Relaxation {
    base: f64,
    pub learned: f64,
}

impl Relaxation {
    pub fn new(half_width: f64, members: usize, learned: f64, evidence: &Evidence) -> Self {
        let base = (BASE * half_width / (members - 1) as f64).min(1.0);
        let learned = learned * MEMORY + LEARNING_RATE * shortfall(&evidence.all).clamp(-1.0, 1.0);
        Self { base, learned: learned.clamp(-base / 2.0, 1.0) }
    }

    /// Each row's factor, from its variance before and after the analysis. It never makes the
    /// variance larger than it was before. What an uninformed variable lost was chance, and comes back.
    pub fn factors(
        &self,
        model: &Model,
        informed: &[bool],
        evidence: &Evidence,
        before: &[f64],
        after: &[f64],
    ) -> Vec<f64> {
        let share = |near| (self.base + self.learned + RESPONSE * shortfall(near)).clamp(0.0, 1.0);
        let (shares, mut factors): (Vec<f64>, _) =
            (evidence.near.iter().map(share).collect(), Vec::with_capacity(before.len()));
        for (v, &informed) in model.variables.iter().zip(informed) {
            factors.extend(before[v.rows()].iter().zip(&after[v.rows()]).enumerate().map(
                |(site, (&before, &after))| {
                    let ratio = if 0.0 < after && after < before { after / before } else { 1.0 };
                    let variance =
                        if informed { 1.0 + shares[block_of(site, shares.len())] * (1.0 - ratio) } else { 1.0 / ratio };
                    variance.min(4.0).sqrt()
                },
            ));
        }
        factors
    }
}
