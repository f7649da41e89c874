//! Inflation for the local analysis: each row gets back a share of the variance that it just lost.
//!
//! The share has a base that follows from the sampling error, a part learned slowly from all the
//! innovations, and a part that answers at once to those nearby.

use std::sync::LazyLock;

use crate::backend::Vector;
use crate::backend::evidence::Sums;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::filter::taper::HalfWidths;
use crate::filter::vectors::Results;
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
/// The most by which a variance is multiplied.
const MOST: f64 = 4.0;

/// The share of the lost variance that is given back.
pub struct Relaxation {
    pub base: f64,
    pub learned: f64,
    /// The factor on the shortfall nearby.
    pub response: f64,
}

/// It never makes a variance larger than it was before the analysis. What an uninformed variable
/// lost was chance, and all comes back.
static RELAXED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[before, after, score, information, informed, usual, response, weight]| {
        let shortfall = score / (information + DOUBT);
        let share = (usual + response * shortfall).max(0.0).min(1.0);
        let kept = after.min(before - after).if_positive(after / before, 1.0);
        let factor = informed.if_positive(1.0 + share * (1.0 - kept), 1.0 / kept).min(MOST).sqrt();
        Outputs { stored: vec![factor], summed: vec![weight * factor] }
    })
});

static FIXED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[informed, factor, weight]| {
        let factor = informed.if_positive(factor, 1.0);
        Outputs { stored: vec![factor], summed: vec![weight * factor] }
    })
});

/// The half-width on one axis that would let in as many chance correlations as these do.
pub fn breadth(model: &Model, widths: HalfWidths) -> f64 {
    let each: Vec<f64> = widths.0.iter().zip(model.shape().0).map(|(width, size)| width.min(size as f64)).collect();
    if model.axes.len() <= 1 { each[0] } else { each.iter().product::<f64>().powf(1.0 / model.axes.len() as f64) }
}

impl Relaxation {
    /// `learned` is the last cycle's, and `all` sums this cycle's innovations.
    pub fn new(half_width: f64, members: usize, learned: f64, all: &Sums) -> Self {
        let base = (BASE * half_width / (members - 1) as f64).min(1.0);
        let shortfall = all.score / (all.information + DOUBT);
        let learned = learned * MEMORY + LEARNING_RATE * shortfall.clamp(-1.0, 1.0);
        Self { base, learned: learned.clamp(-base / 2.0, 1.0), response: RESPONSE }
    }

    /// Each row's factor, from its variance before and after the analysis, and the parts of their
    /// mean. `informed` has 1 or 0 for each variable.
    pub fn factors(
        &self,
        engine: &mut Engine,
        informed: &[f64],
        near: &Sums<Vector>,
        [before, after]: [&Vector; 2],
    ) -> Result<Results<1>> {
        let operands = [
            Operand::Each(before),
            Operand::Each(after),
            Operand::ByBlock(&near.score),
            Operand::ByBlock(&near.information),
            Operand::BySegment(informed),
            Operand::Same(self.base + self.learned),
            Operand::Same(self.response),
            Operand::Same(1.0 / engine.problem.model.rows() as f64),
        ];
        engine.map_rows(&RELAXED, &operands)
    }
}

/// As [`Relaxation::factors`], for a factor that the user has set.
pub fn fixed(engine: &mut Engine, informed: &[f64], factor: f64) -> Result<Results<1>> {
    let weight = 1.0 / engine.problem.model.rows() as f64;
    engine.map_rows(&FIXED, &[Operand::BySegment(informed), Operand::Same(factor), Operand::Same(weight)])
}
