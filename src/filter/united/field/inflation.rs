//! Adaptive relaxation to the prior's variance: each row gets back a share s of the variance that it just lost, so a
//! row that no reading moved is not inflated.
//!
//! A row's s is a running value, which follows the [`shortfall`] λ of all the readings. A block whose own λ stays far
//! above that adds to it. Where the model is not linear, errors burst out at one place, so this cycle's λ nearby is
//! added too.

use std::sync::LazyLock;

use crate::analysis::inflation::shortfall;
use crate::backend::Vector;
use crate::backend::evidence::Sums;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::error::Result;
use crate::filter::engine::Engine;
use crate::filter::vectors::Results;
use crate::model::algebra::Term;

/// Fitted on the study of `docs/accuracy.md`, without the models that it keeps apart. The errors there depend little on
/// them, except that a wrong model needs `most` over 2. With 8 members, twice `sampling` costs about 10%.
struct Constants {
    /// The least running value, times J − 1. The gain's sampling error costs a variance of order 1/(J − 1) twice: the
    /// members lose it, and their mean's error gains it (Sacher and Bartello 2008).
    sampling: f64,
    /// Of λ, in one cycle and at one place.
    prior_variance: f64,
    /// The share of a cycle's λ that the running value takes.
    rate: f64,
    /// The λ that a model which is not linear may show before the running value rises. Its misses have long tails
    /// even if it is right, and a spread that matched their mean square would be too wide nearly everywhere. The
    /// allowance fades as s nears 1, where the model's own error is the likelier cause. A block's few readings are
    /// noisy, so it always has the whole allowance.
    allowance: f64,
    /// The largest s, at which a variance may be quadrupled. Above 1 it can end wider than it was before the analysis,
    /// as a wrong model needs.
    most: f64,
}

const INFLATION: Constants = Constants { sampling: 2.0, prior_variance: 1.0, rate: 0.07, allowance: 0.4, most: 3.0 };

pub struct Relaxation {
    least: f64,
    /// The running value, less the least.
    pub learned: f64,
    /// Whether it answers to the innovations.
    adapts: bool,
    is_linear: bool,
}

/// What an uninformed variable lost was chance, and all comes back.
static RELAXED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[before, after, score, information, informed, running, added, adapts, bursts, weight]| {
        let burst = bursts * shortfall(score, information, INFLATION.prior_variance);
        let share = (running + adapts * (added + burst)).max(0.0).min(INFLATION.most);
        let kept = after.min(before - after).choose(after / before, 1.0);
        let factor = informed.choose(1.0 + share * (1.0 - kept), 1.0 / kept).sqrt();
        Outputs { stored: vec![factor], summed: vec![weight * factor] }
    })
});

static FIXED: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[informed, factor, weight]| {
        let factor = informed.choose(factor, 1.0);
        Outputs { stored: vec![factor], summed: vec![weight * factor] }
    })
});

/// What a block adds to the running value, after one more cycle of the readings near it.
pub fn added<'f>(before: Term<'f>, score: Term<'f>, information: Term<'f>) -> Term<'f> {
    let excess = shortfall(score - INFLATION.allowance * information, information, INFLATION.prior_variance);
    (before + INFLATION.rate * excess.min(1.0)).max(0.0).min(INFLATION.most)
}

impl Relaxation {
    /// That for the sampling error alone.
    pub fn least(members: usize) -> Self {
        Self {
            least: (INFLATION.sampling / (members - 1) as f64).min(1.0),
            learned: 0.0,
            adapts: false,
            is_linear: false,
        }
    }

    /// `learned` is the last cycle's, and `all` sums this cycle's innovations.
    pub fn adapted(members: usize, learned: f64, all: &Sums, is_linear: bool) -> Self {
        let least = Self::least(members).least;
        let allowed = if is_linear { 0.0 } else { INFLATION.allowance * (1.0 - least - learned).max(0.0) };
        let excess = shortfall(all.score - allowed * all.information, all.information, INFLATION.prior_variance);
        // A variance can be too wide only by all of it. The same bound above keeps one bad cycle from lingering.
        let learned = learned + INFLATION.rate * excess.min(1.0);
        Self { least, learned: learned.min(INFLATION.most - least).max(0.0), adapts: true, is_linear }
    }

    /// Each row's factor, from its variance before and after the analysis, and the parts of their
    /// mean. `informed` has 1 or 0 for each variable, and `added` is by block.
    pub fn factors(
        &self,
        engine: &mut Engine,
        informed: &[f64],
        near: &Sums<Vector>,
        added: &Vector,
        [before, after]: [&Vector; 2],
    ) -> Result<Results<1>> {
        let operands = [
            Operand::Each(before),
            Operand::Each(after),
            Operand::ByBlock(&near.score),
            Operand::ByBlock(&near.information),
            Operand::BySegment(informed),
            Operand::Same(self.least + self.learned),
            Operand::ByBlock(added),
            Operand::Same(f64::from(self.adapts)),
            Operand::Same(f64::from(!self.is_linear)),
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
