//! What a reading that is censored or not normal does to the value that it measures.
//!
//! The members give that value a normal prior. Its posterior is integrated numerically, and the
//! members are shifted and scaled to the posterior's mean and variance. The whole step is one
//! [`Program`], which each backend runs for a reading as it runs an operator.

mod density;
mod quadrature;
#[cfg(test)]
mod tests;

use std::f64::consts::TAU;

use crate::model::algebra::{Algebra, Term};
use crate::model::program::{Leaf, Program, Tap};
use crate::model::{Censoring, Channel, Distribution, Reading};
use density::{LEAST_MEAN, Observation, Prediction};
use quadrature::Posterior;

/// The program's inputs, which it reads as `Leaf::Draw`. Its parameters are the members'.
pub mod input {
    /// The reading's value and sd, its [`side`](super::side), and its number from [`residuals_key`](crate::backend::random::residuals_key).
    pub const VALUE: usize = 0;
    pub const SD: usize = 1;
    pub const SIDE: usize = 2;
    pub const UNIFORM: usize = 3;
    /// The members' mean and variance of the measured value.
    pub const MEAN: usize = 4;
    pub const VARIANCE: usize = 5;
    /// The first probe's measured value, and the largest square of a probe's shift. 0 without probes.
    pub const PROBE: usize = 6;
    pub const SHIFT: usize = 7;
    /// From here on, each covariate's mean and its covariance with the measured value.
    pub const COVARIATES: usize = 8;
}

/// The program's outputs.
#[derive(Clone, Copy)]
pub struct Outcome<T> {
    /// The posterior's mean less the prior's, and its variance over the prior's.
    pub centre: T,
    pub kept: T,
    /// The innovation, its scale and its gain.
    pub score: T,
    pub scale: T,
    pub gain: T,
    /// A shift d changes the log density by pull·factor·d − (factor·d)²/2.
    pub pull: T,
    pub factor: T,
    /// A probe's increment over its shift.
    pub response: T,
}

pub const OUTPUTS: usize = 8;

impl<T> From<[T; OUTPUTS]> for Outcome<T> {
    #[inline(always)]
    fn from([centre, kept, score, scale, gain, pull, factor, response]: [T; OUTPUTS]) -> Self {
        Self { centre, kept, score, scale, gain, pull, factor, response }
    }
}

pub struct Adjustment {
    pub program: Program,
    /// The state value that is measured. With `None` it is the operator's prediction.
    pub measured: Option<Tap>,
    /// Whether a probe's shift is that of its prediction, though a state value is measured. It is
    /// when the operator reads parameters, which then shift the prediction too.
    pub shifts_prediction: bool,
    /// The other state values that the scale or the shape reads. They follow the measured value
    /// along their regression on it.
    pub covariates: Vec<Tap>,
}

/// How a channel's readings of one time are taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Treatment {
    /// As normal, with no [`Adjustment`].
    Plain,
    Adjusted,
    /// With one that also takes censored readings, at some three times the cost.
    Censored,
}

/// For each channel, if these have some `censored` readings.
pub fn treatments(channels: &[Channel], censored: &[u32]) -> Vec<Treatment> {
    let treatment = |(channel, n): (&Channel, u32)| match channel.likelihood.is_plain() {
        _ if censored.contains(&n) => Treatment::Censored,
        true => Treatment::Plain,
        false => Treatment::Adjusted,
    };
    channels.iter().zip(0..).map(treatment).collect()
}

/// On which side of its value a reading lies, as −1, 0 or 1.
pub fn side(reading: &Reading) -> f64 {
    match reading.censoring {
        Censoring::Below => -1.0,
        Censoring::None => 0.0,
        Censoring::Above => 1.0,
    }
}

/// The least share of its variance that a reading counts as taking, in the parameters' likelihood.
/// In a long tail the true share is negative, which a Gram matrix cannot hold.
const LEAST_TAKEN: f64 = 1e-4;

/// The innovation of a reading that the model cannot give.
const IMPOSSIBLE: f64 = 40.0;

impl Adjustment {
    /// `None` for [`Treatment::Plain`].
    pub fn new(channel: &Channel, treatment: Treatment) -> Option<Self> {
        if treatment == Treatment::Plain {
            return None;
        }
        let taps = channel.all_taps();
        let measured = taps.first().copied().filter(|_| channel.taps.len() <= 1);
        let reads_parameters = channel.operator.leaves().any(|leaf| matches!(leaf, Leaf::Parameter(_)));
        let mut covariates: Vec<Tap> = channel.programs().skip(1).flat_map(Program::taps).collect();
        covariates.sort_unstable();
        covariates.dedup();
        covariates.retain(|&tap| Some(tap) != measured);
        let shifts_prediction = channel.taps.len() == 1 && reads_parameters;
        let mut adjustment = Self { program: Program::default(), measured, shifts_prediction, covariates };

        let algebra = Algebra::default();
        let Outcome { centre, kept, score, scale, gain, pull, factor, response } =
            Step::new(&algebra, channel, &adjustment, treatment == Treatment::Censored).outcome();
        adjustment.program = algebra.program(&[centre, kept, score, scale, gain, pull, factor, response]);
        Some(adjustment)
    }
}

/// The step's terms, along the line on which the measured value is s prior sds from its mean.
struct Step<'a> {
    algebra: &'a Algebra,
    channel: &'a Channel,
    adjustment: &'a Adjustment,
    observation: Observation<'a>,
    /// The measured value's change for a probe's shift of 1.
    per_shift: Term<'a>,
    /// The variance along the line. It is the members', unless the probes reach further: the
    /// parameters' likelihood needs the log density's slope even where the members have no spread.
    variance: Term<'a>,
}

/// 1/x, or 0 where x is 0 or not a number.
fn reciprocal(x: Term) -> Term {
    (x.abs() - 1e-30).choose(1.0 / x, x.algebra.number(0.0))
}

impl<'a> Step<'a> {
    fn new(algebra: &'a Algebra, channel: &'a Channel, adjustment: &'a Adjustment, censored: bool) -> Self {
        let given = |n: usize| algebra.leaf(Leaf::Draw(n as u32));
        let observation = Observation {
            distribution: channel.likelihood.distribution,
            value: given(input::VALUE),
            side: if censored { given(input::SIDE) } else { algebra.number(0.0) },
            uniform: given(input::UNIFORM),
        };
        let per_shift = match adjustment.shifts_prediction {
            true => reciprocal(algebra.at(&channel.gradient, |_| given(input::PROBE))[1]),
            false => algebra.number(1.0),
        };
        let variance = given(input::VARIANCE).max(0.25 * given(input::SHIFT) * per_shift.square());
        Self { algebra, channel, adjustment, observation, per_shift, variance }
    }

    fn given(&self, n: usize) -> Term<'a> {
        self.algebra.leaf(Leaf::Draw(n as u32))
    }

    fn prediction(&self, s: Term<'a>) -> Prediction<'a> {
        let offset = self.variance.sqrt() * s;
        let measured = self.given(input::MEAN) + offset;
        let state = |tap: Tap| match self.adjustment.covariates.binary_search(&tap) {
            Ok(n) => {
                let slope = self.given(input::COVARIATES + 2 * n + 1) * reciprocal(self.variance);
                self.given(input::COVARIATES + 2 * n) + slope * offset
            }
            Err(_) => measured,
        };
        let leaf = |leaf| if let Leaf::State(tap) = leaf { state(tap) } else { self.algebra.leaf(leaf) };
        let at = |program: &Program| self.algebra.apply(program, leaf)[0];
        let likelihood = &self.channel.likelihood;
        Prediction {
            of: if self.adjustment.measured.is_some() { at(&self.channel.operator) } else { measured },
            scale: likelihood.scale.as_ref().map_or(self.given(input::SD), at),
            shape: likelihood.shape.as_ref().map_or(self.algebra.number(1.0), at),
            least: LEAST_MEAN,
        }
    }

    fn posterior(&self) -> Posterior<'a> {
        let observation = &self.observation;
        let distribution = observation.distribution;
        let is_straight =
            self.channel.is_linear() && self.channel.likelihood.scale.is_none() && distribution.takes_sd();
        let search = quadrature::Search {
            steps: match distribution.is_count() {
                _ if self.channel.taps.is_empty() && self.adjustment.measured.is_some() => 0,
                true => 4,
                false if is_straight => 1,
                false => 7,
            },
            long_tails: distribution == Distribution::Student || !observation.side.is_zero(),
        };
        let miss = |s| distribution.rough_miss(observation.value, self.prediction(s));
        quadrature::posterior(self.algebra, search, miss, |s| observation.log_density(self.prediction(s)))
    }

    fn outcome(&self) -> Outcome<Term<'a>> {
        let number = |value| self.algebra.number(value);
        let Posterior { mean, variance, log_mass, exists } = self.posterior();
        let [below, centre, above] = [-1.0, 0.0, 1.0].map(|s| self.prediction(number(s)));
        let rise = 0.5 * (above.of - below.of);

        // For a normal reading z² = mean² + ζ², with ζ the reading's score at the posterior's mean.
        let conditional = self.observation.score(self.prediction(mean));
        let size = (mean.square() + conditional.square()).sqrt();
        let direction = rise.choose(mean, (-rise).choose(-mean, number(0.0))) + conditional;
        let score = self.observation.score_in_tail(log_mass, direction.choose(size, -size));
        let log_scale = (-log_mass - 0.5 * (score.square() + TAU.ln())).clamp(-80.0, 80.0);

        // The gain must not depend on the reading, or the inflation that is learned from it is biased.
        let members_share = self.given(input::VARIANCE) * reciprocal(self.variance);
        let information = members_share * self.observation.information(rise, below, centre, above);
        let gain = information.choose(1.0 - 1.0 / (1.0 + information), number(0.0));

        let taken = 1.0 - variance;
        let root = taken.at_least(LEAST_TAKEN).sqrt();
        let sd = self.variance.sqrt();
        Outcome {
            centre: members_share * sd * mean,
            kept: 1.0 - members_share * taken,
            score: exists.choose(score, number(IMPOSSIBLE)),
            scale: exists.choose(log_scale.exp(), number(1.0)),
            gain,
            pull: mean / root,
            factor: self.per_shift * root * reciprocal(sd),
            response: -self.per_shift * members_share * taken,
        }
    }
}
