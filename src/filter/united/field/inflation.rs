//! The sweep's inflation, for each row and after the readings. A row that no reading moved is not inflated.
//!
//! The [`Level`] follows all the readings, as in any analysis. If a row has just lost the share ℓ of its variance, what
//! is left is multiplied by
//!
//! ```text
//! (1 + sℓ) · (1 + (eᵗ − 1) · min(ℓ / 0.2, 1))
//! ```
//!
//! The relaxation s is the widening for chance correlations, and what the [`shortfall`] λ nearby adds to that. A block
//! whose own λ stays high has a running value. Where the model is not linear, errors burst out at one place, so this
//! cycle's λ counts too.

use std::sync::LazyLock;

use crate::analysis::RECENT;
use crate::analysis::inflation::{Level, WELL_READ, shortfall};
use crate::backend::Vector;
use crate::backend::evidence::Sums;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::filter::vectors::Results;
use crate::model::algebra::Term;

/// Fitted on the study of `docs/accuracy.md`, without the models that it keeps apart.
struct Constants {
    /// The widening, times J − 1. The gain's sampling error costs a variance of order 1/(J − 1) twice: the
    /// members lose it, and their mean's error gains it (Sacher and Bartello 2008).
    sampling: f64,
    /// Of λ, in one cycle and at one place.
    prior_variance: f64,
    /// The λ that a model which is not linear may show before the level rises. Its misses have long tails even if it
    /// is right, and a spread that matched their mean square would be too wide nearly everywhere: Burgers' shocks
    /// would cost 11%. A block's few readings are noisy, so it always has this allowance.
    allowance: f64,
    /// The largest s.
    most: f64,
}

const INFLATION: Constants = Constants { sampling: 2.0, prior_variance: 1.0, allowance: 0.4, most: 3.0 };

pub struct Relaxation {
    /// The s of the widening.
    sampling: f64,
    level: Level,
    /// Whether it answers to the innovations.
    adapts: bool,
}

/// The level as a checkpoint has it: as the s that does as much to a row which has lost little.
fn level_of(learned: f64) -> Level {
    Level((WELL_READ * learned).ln_1p())
}

/// What an uninformed variable lost was chance, and all comes back.
static RELAXED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[before, after, nearby, informed, widening, excess, adapts, weight]| {
        let share = (widening + adapts * nearby).clamp(0.0, INFLATION.most);
        let kept = after.min(before - after).choose(after / before, 1.0);
        let lost = 1.0 - kept;
        let learned = 1.0 + excess * (lost * (1.0 / WELL_READ)).min(1.0);
        let factor = informed.choose((1.0 + share * lost) * learned, 1.0 / kept).sqrt();
        Outputs { stored: vec![factor], summed: vec![weight * factor] }
    })
});

static FIXED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[informed, factor, weight]| {
        let factor = informed.choose(factor, 1.0);
        Outputs { stored: vec![factor], summed: vec![weight * factor] }
    })
});

/// After one more cycle of the readings near a block: its running value, and what it adds to s. `bursts` is 1 if the
/// model is not linear, and else 0.
pub fn added<'f>([before, score, information, bursts]: [Term<'f>; 4]) -> [Term<'f>; 2] {
    let beyond = |allowance: f64| shortfall(score - allowance * information, information, INFLATION.prior_variance);
    let running = (before + RECENT * beyond(INFLATION.allowance).min(1.0)).max(0.0).min(INFLATION.most);
    [running, running + bursts * beyond(0.0)]
}

impl Relaxation {
    /// That for the sampling error alone.
    pub fn least(members: usize) -> Self {
        let sampling = (INFLATION.sampling / (members - 1) as f64).min(1.0);
        Self { sampling, level: Level::default(), adapts: false }
    }

    /// `learned` is the last cycle's, and `all` sums this cycle's innovations.
    pub fn adapted(members: usize, learned: f64, all: &Sums, is_linear: bool) -> Self {
        let before = level_of(learned);
        // What has been learned already counts against the allowance, since the model's own error is then the likelier cause.
        let allowance = if is_linear { 0.0 } else { (INFLATION.allowance - learned).max(0.0) };
        let level = before.after(all.score - allowance * all.information, all.information);
        // This widening is the least that a sweep needs: with less, large rings that are sparsely read lose the truth.
        Self { level: Level(level.0.max(0.0)), adapts: true, ..Self::least(members) }
    }

    /// The inverse of [`level_of`].
    pub fn learned(&self) -> f64 {
        self.level.0.exp_m1() / WELL_READ
    }

    /// Each row's factor, from its variance before and after the analysis, and the parts of their
    /// mean. `informed` has 1 or 0 for each variable, and `nearby` what each block [adds](added).
    pub fn factors(
        &self,
        engine: &mut Engine,
        informed: &[f64],
        nearby: &Vector,
        [before, after]: [&Vector; 2],
    ) -> Result<Results<1>> {
        let operands = [
            Operand::Each(before),
            Operand::Each(after),
            Operand::ByBlock(nearby),
            Operand::BySegment(informed),
            Operand::Same(self.sampling),
            Operand::Same(self.level.factor().powi(2) - 1.0),
            Operand::Same(f64::from(self.adapts)),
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
