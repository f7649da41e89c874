//! Notices where the local analysis has lost the truth, and how much noise would find it again.
//!
//! Each block keeps a running sum of its readings' surprise (Page's CUSUM test).

use std::sync::LazyLock;

use crate::backend::evidence::{Blocks, Sums};
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::Moments;
use crate::backend::{Pending, Vector};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::ranks::ExactSum;

/// What each reading takes off the sum, so that it stays near 0 while the misses are as predicted.
const SLACK: f64 = 0.6;
/// The sum at which a lone block is lost. More blocks give chance more tries, and need more.
const ALARM: f64 = 32.0;
const ALARM_PER_LOG_BLOCK: f64 = 5.0;
/// The lower sum that will do once a tenth of the blocks are lost.
const GENERAL_ALARM: f64 = 15.0;
/// The most noise that is added, as a multiple of the ensemble's variance.
const MOST_MISSING: f64 = 100.0;

/// The multiple of the ensemble's variance that, if added, would explain the misses.
pub fn missing_variance(sums: &Sums) -> f64 {
    (sums.whole_excess / sums.gain.max(1e-9)).clamp(0.0, MOST_MISSING)
}

/// Each block's sum after this cycle's readings.
pub struct Surprise {
    pub sums: Vector,
    /// How many reach the alarm, and the general alarm.
    counts: Pending<Vec<ExactSum>>,
}

static SURPRISE: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[before, excess, count, alarm]| {
        let sum = (before + excess - SLACK * count).max(0.0);
        let reaches = [alarm - sum, GENERAL_ALARM - sum].map(|room| room.if_positive(0.0, 1.0));
        Outputs { stored: vec![sum], summed: reaches.into() }
    })
});

fn alarm(blocks: usize) -> f64 {
    ALARM + ALARM_PER_LOG_BLOCK * (blocks as f64).ln()
}

impl Surprise {
    pub fn new(engine: &mut Engine, before: &Vector, near: &Sums<Vector>) -> Result<Self> {
        let alarm = Operand::Same(alarm(Blocks::of(&engine.problem.model).count()));
        let own = before.len();
        let [before, excess, count] = [before, &near.excess, &near.count].map(Operand::Each);
        let ([sums], counts) = engine.map(&SURPRISE, &[own], &[before, excess, count, alarm])?;
        Ok(Self { sums, counts })
    }

    /// `None` if no block is lost.
    pub fn loss(&self, engine: &mut Engine) -> Result<Option<Loss>> {
        let blocks = Blocks::of(&engine.problem.model).count();
        let counts = engine.backend.wait_for_sums(self.counts.clone())?;
        let is_general = 10.0 * counts[0] >= blocks as f64;
        let (limit, lost) = if is_general { (GENERAL_ALARM, counts[1]) } else { (alarm(blocks), counts[0]) };
        Ok((lost > 0.0).then(|| Loss { sums: self.sums.clone(), limit, share: lost / blocks as f64 }))
    }
}

/// The blocks whose sums reach a limit.
pub struct Loss {
    sums: Vector,
    limit: f64,
    /// Their share of all blocks.
    pub share: f64,
}

static CLEARED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[value, sum, limit]| Outputs { stored: vec![(limit - sum).if_positive(value, 0.0)], summed: vec![] })
});

/// Σ (mean − level), and Σ (mean − level)².
static DEVIATIONS: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[mean, level]| {
        let deviation = mean - level;
        Outputs { stored: vec![], summed: vec![deviation, deviation * deviation] }
    })
});

static NOISE: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[noise, variance, prior_sd, sum, excess, gain, limit, relief, informed]| {
        let missing = (excess / gain.max(1e-9)).max(0.0).min(MOST_MISSING);
        let wanted = (noise * noise + (limit - sum).if_positive(0.0, missing) * variance).sqrt();
        Outputs { stored: vec![informed * wanted.min(prior_sd.max(relief / 2.0))], summed: vec![] }
    })
});

impl Loss {
    /// Sums of surprise that start again from 0 in the lost blocks.
    pub fn clear(&self, engine: &mut Engine, sums: &Vector) -> Result<Vector> {
        let operands = [Operand::Each(sums), Operand::Each(&self.sums), Operand::Same(self.limit)];
        let ([cleared], _) = engine.map(&CLEARED, &[sums.len()], &operands)?;
        Ok(cleared)
    }

    /// The sd of each row's noise, raised in the lost blocks to what would explain the misses.
    /// Where an operator levels off no noise would, so it stops at the larger of the prior's sd and
    /// half the field's variation in space.
    pub fn raise_noise(
        &self,
        engine: &mut Engine,
        informed: &[f64],
        near: &Sums<Vector>,
        forecast: &Moments,
        noise: Option<&Vector>,
    ) -> Result<Vector> {
        let relief = relief(engine, &forecast.mean)?;
        let prior_sd = engine.prior_sd();
        let operands = [
            noise.map_or(Operand::Same(0.0), Operand::Each),
            Operand::Each(&forecast.variance),
            Operand::Each(&prior_sd),
            Operand::ByBlock(&self.sums),
            Operand::ByBlock(&near.whole_excess),
            Operand::ByBlock(&near.gain),
            Operand::Same(self.limit),
            Operand::BySegment(&relief),
            Operand::BySegment(informed),
        ];
        let ([raised], _) = engine.map_rows(&NOISE, &operands)?;
        Ok(raised)
    }
}

/// Each variable's sd in space.
fn relief(engine: &mut Engine, mean: &Vector) -> Result<Vec<f64>> {
    let mut average = |level: Operand, term: usize| -> Result<Vec<f64>> {
        let ([], sums) = engine.map_rows(&DEVIATIONS, &[Operand::Each(mean), level])?;
        let sums = engine.backend.wait_for_sums(sums)?;
        Ok(sums.chunks(2).zip(&engine.problem.model.variables).map(|(sums, v)| sums[term] / v.size as f64).collect())
    };
    let levels = average(Operand::Same(0.0), 0)?;
    Ok(average(Operand::BySegment(&levels), 1)?.into_iter().map(f64::sqrt).collect())
}
