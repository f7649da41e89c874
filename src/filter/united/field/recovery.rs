//! Notices where the local analysis has lost the truth, and how much noise would find it again.
//!
//! Each block keeps a running sum of its readings' surprise (Page's CUSUM test). What it adds to the inflation is
//! worked out beside that, so that a device needs no further dispatch or wait for it.

use std::sync::LazyLock;

use super::inflation;
use crate::analysis::inflation::MOST_MISSING;
use crate::backend::evidence::Sums;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::Moments;
use crate::backend::{Pending, Vector};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::ranks::ExactSum;

/// Fitted on the study of `docs/accuracy.md` and on `lorenz96-kicked`. Half the slack or the alarm gives false alarms,
/// and twice either costs 15 to 20% after a kick.
struct Constants {
    /// What each reading takes off the sum, so that it stays near 0 while the misses are as predicted.
    slack: f64,
    /// The loss is general if this share of the blocks reach the alarm. Every block is then taken for lost.
    general: f64,
    alarm: f64,
    /// Otherwise a block needs this much more for each unit of ln(blocks), since each gives chance another try.
    per_log_block: f64,
    /// A block misfits once it adds this much to the inflation. Those of right models have stayed under 1.4.
    misfit: f64,
}

const CUSUM: Constants = Constants { slack: 0.6, general: 0.3, alarm: 40.0, per_log_block: 15.0, misfit: 1.5 };

/// What each block remembers of the readings near it.
#[derive(Clone)]
pub struct Record {
    pub sums: Vector,
    /// The running value of [`inflation::added`].
    pub added: Vector,
}

/// The record after this cycle's readings.
pub struct Surprise {
    pub record: Record,
    /// What each block adds to the inflation now.
    pub nearby: Vector,
    /// How many blocks reach the lone alarm and the alarm, and how many misfit.
    counts: Pending<Vec<ExactSum>>,
}

static SURPRISE: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[sum, added, excess, count, score, information, lone, bursts]| {
        let sum = (sum + excess - CUSUM.slack * count).max(0.0);
        let [added, nearby] = inflation::added([added, score, information, bursts]);
        let rooms = [lone - sum, CUSUM.alarm - sum, CUSUM.misfit - added];
        Outputs { stored: vec![sum, added, nearby], summed: rooms.map(|room| room.choose(0.0, 1.0)).into() }
    })
});

fn lone_alarm(blocks: usize) -> f64 {
    CUSUM.alarm + CUSUM.per_log_block * (blocks as f64).ln()
}

impl Record {
    pub fn blank(engine: &Engine) -> Self {
        let zeros: Vector = vec![0.0; engine.own.blocks().count()].into();
        Self { sums: zeros.clone(), added: zeros }
    }
}

impl Surprise {
    pub fn new(engine: &mut Engine, before: &Record, near: &Sums<Vector>, may_be_chaotic: bool) -> Result<Self> {
        let each = [&before.sums, &before.added, &near.excess, &near.count, &near.score, &near.information];
        let mut operands = Vec::from(each.map(Operand::Each));
        operands
            .extend([lone_alarm(engine.problem.model.blocks().count()), f64::from(may_be_chaotic)].map(Operand::Same));
        let ([sums, added, nearby], counts) = engine.map(&SURPRISE, &[before.sums.len()], &operands)?;
        Ok(Self { record: Record { sums, added }, nearby, counts })
    }

    /// The share of the blocks that misfit.
    pub fn misfit(&self, engine: &mut Engine) -> Result<f64> {
        Ok(engine.backend.wait_for_sums(self.counts.clone())?[2] / engine.problem.model.blocks().count() as f64)
    }

    /// `None` if no block is lost.
    pub fn loss(&self, engine: &mut Engine) -> Result<Option<Loss>> {
        let blocks = engine.problem.model.blocks().count();
        let counts = engine.backend.wait_for_sums(self.counts.clone())?;
        let is_general = counts[1] >= CUSUM.general * blocks as f64;
        let (limit, lost) = if is_general { (0.0, blocks as f64) } else { (lone_alarm(blocks), counts[0]) };
        Ok((lost > 0.0).then(|| Loss {
            sums: self.record.sums.clone(),
            limit,
            share: lost / blocks as f64,
            is_general,
        }))
    }
}

/// The blocks whose sums reach a limit.
pub struct Loss {
    sums: Vector,
    limit: f64,
    /// Their share of all blocks.
    pub share: f64,
    /// Whether much of the field is lost. On a large one, some place or other often is.
    pub is_general: bool,
}

static CLEARED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[value, sum, limit]| Outputs { stored: vec![(limit - sum).choose(value, 0.0)], summed: vec![] })
});

/// Σ (mean − level), and Σ (mean − level)².
static DEVIATIONS: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[mean, level]| {
        let deviation = mean - level;
        Outputs { stored: vec![], summed: vec![deviation, deviation * deviation] }
    })
});

static NOISE: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[variance, prior_sd, sum, excess, gain, limit, spatial_sd, informed]| {
        let missing = (excess / gain.max(1e-9)).max(0.0).min(MOST_MISSING);
        let wanted = ((limit - sum).choose(0.0, missing) * variance).sqrt();
        Outputs { stored: vec![informed * wanted.min(prior_sd.max(spatial_sd / 2.0))], summed: vec![] }
    })
});

impl Loss {
    /// Sums of surprise that start again from 0 in the lost blocks.
    pub fn clear(&self, engine: &mut Engine, sums: &Vector) -> Result<Vector> {
        let operands = [Operand::Each(sums), Operand::Each(&self.sums), Operand::Same(self.limit)];
        let ([cleared], _) = engine.map(&CLEARED, &[sums.len()], &operands)?;
        Ok(cleared)
    }

    /// The sd of the noise that would explain the misses, for each row of the lost blocks.
    /// Where an operator levels off no noise would, so it stops at the larger of the prior's sd and
    /// half the field's variation in space.
    pub fn noise(
        &self,
        engine: &mut Engine,
        informed: &[f64],
        near: &Sums<Vector>,
        forecast: &Moments,
    ) -> Result<Vector> {
        let spatial_sd = spatial_sd(engine, &forecast.mean)?;
        let prior_sd = engine.prior_sd();
        let operands = [
            Operand::Each(&forecast.variance),
            Operand::Each(&prior_sd),
            Operand::ByBlock(&self.sums),
            Operand::ByBlock(&near.whole_excess),
            Operand::ByBlock(&near.gain),
            Operand::Same(self.limit),
            Operand::BySegment(&spatial_sd),
            Operand::BySegment(informed),
        ];
        let ([sds], _) = engine.map_rows(&NOISE, &operands)?;
        Ok(sds)
    }
}

/// Each variable's sd in space.
fn spatial_sd(engine: &mut Engine, mean: &Vector) -> Result<Vec<f64>> {
    let mut average = |level: Operand, term: usize| -> Result<Vec<f64>> {
        let ([], sums) = engine.map_rows(&DEVIATIONS, &[Operand::Each(mean), level])?;
        let sums = engine.backend.wait_for_sums(sums)?;
        Ok(sums.chunks(2).zip(&engine.problem.model.variables).map(|(sums, v)| sums[term] / v.size as f64).collect())
    };
    let levels = average(Operand::Same(0.0), 0)?;
    Ok(average(Operand::BySegment(&levels), 1)?.into_iter().map(f64::sqrt).collect())
}
