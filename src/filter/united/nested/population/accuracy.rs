//! Chooses the rule that integrates the random effects, by comparing it with the next finer one.
//!
//! At some draws from the posterior, δ is the difference of the two log-likelihoods. Its mean is the error of the log
//! evidence, and its sd bounds the error of any parameter's mean, in posterior sds.

use super::rule::Rule;
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::particles::resample;
use crate::filter::united::nested::audit::Tilt;
use crate::filter::united::nested::replayer::Replayer;
use crate::filter::united::nested::sampler::{Filters, Sampler, Setback, Target};

/// These measure an sd to 13%.
const DRAWS: usize = 32;
/// The rules are compared again when the readings have grown by this factor.
const GROWTH: f64 = 1.25;
/// The most sd of δ: about twice the Monte Carlo error of the particles, since it is a bound.
const MOST_SCATTER: f64 = 0.08;
/// Its mean corrects the evidence, but for what it grows by until the next comparison. This much may be left.
const MOST_EVIDENCE_ERROR: f64 = 0.25;
/// Beyond this sd the posterior is in doubt.
const DOUBTFUL: f64 = 0.2;

/// What the last comparison found.
#[derive(Default)]
pub struct Accuracy {
    /// The readings at which it was made.
    readings: f64,
    level: f64,
    scatter: f64,
    /// The finer rule's own error of the level.
    noise: f64,
}

impl Accuracy {
    fn between(coarse: &Filters, fine: &Filters, readings: f64) -> Self {
        // Two rules that both find no likelihood agree.
        let difference =
            |(coarse, fine): (&f64, &f64)| if coarse == fine { 0.0 } else { (fine - coarse).clamp(-1e3, 1e3) };
        let count = coarse.after.len() as f64;
        let mean = |coarse: &[f64], fine: &[f64]| coarse.iter().zip(fine).map(difference).sum::<f64>() / count;
        let level = mean(&coarse.after, &fine.after);
        let squares = coarse.after.iter().zip(&fine.after).map(|pair| (difference(pair) - level).powi(2));
        // A third as many random nodes have three times the variance, so the finer rule has a quarter of the difference's.
        let of_subject = |subject| mean(&coarse.lanes.row(subject), &fine.lanes.row(subject)).powi(2) / 4.0;
        let noise = (0..coarse.lanes.slots).map(of_subject).sum::<f64>().sqrt();
        Self { readings, level, scatter: (squares.sum::<f64>() / count).sqrt(), noise }
    }

    /// That of the log evidence, once it is corrected.
    fn evidence_error(&self) -> f64 {
        self.scatter.hypot(self.noise).hypot((GROWTH - 1.0) * self.level)
    }

    fn is_within(&self, share: f64) -> bool {
        self.scatter <= share * MOST_SCATTER && self.evidence_error() <= share * MOST_EVIDENCE_ERROR
    }

    /// If it is due after so many `readings`, changes the sampler to the coarsest rule that will do.
    pub fn check(&mut self, sampler: &mut Sampler, replayer: &mut Replayer, readings: f64) -> Result<Option<Setback>> {
        let is_due = readings > self.readings && readings >= GROWTH * self.readings;
        let Some(cohort) = sampler.cohort.as_mut().filter(|cohort| is_due && cohort.effects() > 0) else {
            return Ok(None);
        };
        let target = Target { cycle: 0, share: 1.0 };
        let count = DRAWS.min(sampler.particles.count());
        let draws = sampler.particles.select(&resample(&sampler.particles.weights, count, &mut replayer.rng()));
        let (finest, before) = (Rule::rungs(cohort.effects()) - 1, cohort.rung);
        let mut under = |rung| cohort.replay(replayer, draws.clone(), rung, target);
        let mut rung = before;
        let mut fine = under(rung + 1)?;
        *self = Self::between(&under(rung)?, &fine, readings);
        while !self.is_within(1.0) && rung + 1 < finest {
            rung += 1;
            let coarse = std::mem::replace(&mut fine, under(rung + 1)?);
            *self = Self::between(&coarse, &fine, readings);
        }
        // The margin favours the rule in use.
        while (1..=before).contains(&rung) {
            let coarser = Self::between(&under(rung - 1)?, &fine, readings);
            if !coarser.is_within(0.7) {
                break;
            }
            (*self, rung) = (coarser, rung - 1);
        }
        sampler.tilt = Tilt::of_level(self.level, [self.evidence_error(), self.scatter]);
        if rung == before {
            return Ok(None);
        }
        cohort.rung = rung;
        let mut filters = cohort.replay(replayer, sampler.particles.clone(), rung, target)?;
        filters.before = std::mem::take(&mut sampler.filters.after);
        sampler.filters = filters;
        sampler.weigh(replayer, 0, false, false)
    }

    pub fn doubt(&self) -> Option<String> {
        (self.scatter > DOUBTFUL || self.evidence_error() > MOST_EVIDENCE_ERROR * DOUBTFUL / MOST_SCATTER).then(|| {
            "The subjects' uncertain starting values are too far from normal, given their readings, for the finest rule \
            that integrates over them, so the estimates may be biased. Write them on a scale where the model is closer \
            to linear, such as logarithms, or let fewer of them vary between subjects."
                .into()
        })
    }

    pub fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.number("accuracy.readings", &mut self.readings)?;
        archive.number("accuracy.level", &mut self.level)?;
        archive.number("accuracy.noise", &mut self.noise)?;
        archive.number("accuracy.scatter", &mut self.scatter)
    }
}
