//! One cycle's forecast and sweep, repeated from the same start while the parameters turn out to lie
//! beyond the probes, or the truth beyond the members. The readings count once.

use rand::rngs::Xoshiro256PlusPlus;

use super::direct::{self, Likelihood, Updated};
use super::gaussian::Gaussian;
use super::link::Link;
use super::local::Local;
use super::probes::{Probes, by_rows};
use super::recovery::Loss;
use super::stages::{Earlier, Swept, Taper};
use crate::backend::random::Purpose;
use crate::error::Result;
use crate::filter::ParameterPrior;
use crate::filter::engine::{Belief, Cycle, EVERYONE, Engine, overflow};

/// The passes after which the parameters are taken as they are, and the most in all.
const SEARCH_PASSES: usize = 12;
const MOST_PASSES: usize = 16;
/// How often noise is added in one cycle.
const MOST_RECOVERIES: usize = 2;
/// The mean of z² − 1 above which the forecast is too far off for its correlations to be trusted.
const FAR_OFF: f64 = 2.0;

/// The pass that stands. Its analysis is in the forecast buffer.
pub struct Accepted {
    pub probes: Probes,
    pub swept: Swept,
    pub updated: Updated,
    pub posterior: Gaussian,
    pub overflowed: usize,
    pub lost: bool,
}

/// Why a pass is repeated.
enum Repeat {
    /// The forecast was not finite.
    Overflow,
    /// The parameters are not settled, and the readings are far from the forecast.
    FarOff,
    /// The pass was rough, or this posterior is not where the probes were.
    Moved { posterior: Gaussian, settled: bool },
    /// Some blocks have lost the truth.
    Lost(Loss, Box<Swept>),
}

/// What the passes of one cycle hand on to each other.
struct Search {
    /// Counted from 1.
    pass: usize,
    priors: Vec<ParameterPrior>,
    rng: Xoshiro256PlusPlus,
    link: Link,
    /// Whether there are parameters, and readings to learn them from.
    learns: bool,
    /// The probes' steps in sds. Many readings pin the parameters more finely than one state value
    /// can show in f32.
    widening: f64,
    /// Where the probes go next, and where they last gave a finite forecast.
    guess: Gaussian,
    last_finite: Option<Vec<f64>>,
    /// A rough pass takes the readings as independent, which finds parameters from far away.
    rough: bool,
    was_far_off: bool,
    /// Whether the forecast has taken the stored ensemble's place, to serve every pass.
    forecast_is_kept: bool,
    earlier: Earlier,
    recoveries: usize,
    overflowed: usize,
}

impl Local {
    pub(super) fn passes(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Accepted> {
        let mut search = Search::new(self, engine, belief, cycle);
        while search.pass <= MOST_PASSES {
            match self.pass(engine, belief, cycle, &mut search)? {
                Ok(accepted) => return Ok(accepted),
                Err(Repeat::Overflow) => self.retreat(engine, belief, cycle, &mut search)?,
                Err(Repeat::FarOff) => search.go_rough(),
                Err(Repeat::Moved { posterior, settled }) => search.follow(posterior, settled),
                Err(Repeat::Lost(loss, swept)) => self.recover(engine, &loss, &swept, &mut search)?,
            }
            search.pass += 1;
        }
        Err(engine.diverged(cycle, overflow(EVERYONE)))
    }

    /// The forecast, the sweep, and the direct filter.
    fn pass(
        &self,
        engine: &mut Engine,
        belief: &Belief,
        cycle: &Cycle,
        search: &mut Search,
    ) -> Result<Result<Accepted, Repeat>> {
        let probes = Probes::around(&search.guess, &search.priors, search.widening);
        let columns = probes.columns(self.members);
        let parameters = by_rows(&columns);
        if !search.forecast_is_kept {
            // Without parameters all passes have the same forecast.
            search.forecast_is_kept = search.priors.is_empty() && (self.searching || search.pass > 1);
            let x = if search.forecast_is_kept { belief.ensemble } else { self.forecast };
            self.forecast(engine, cycle, [belief.ensemble, x], &search.link.blend(&columns), &parameters)?;
        }
        if search.forecast_is_kept {
            engine.backend.copy(belief.ensemble, self.forecast)?;
        }

        let Some(swept) = self.sweep(engine, cycle, self.forecast, &parameters, &search.earlier, search.taper())?
        else {
            return Ok(Err(Repeat::Overflow));
        };
        search.last_finite = Some(probes.centre.clone());

        let updated = if search.learns {
            let likelihood = Likelihood { probes: &probes, gram: &swept.gram };
            direct::update(&belief.particles, &search.priors, &likelihood, &mut search.rng)
                .ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?
        } else {
            Updated { particles: belief.particles.clone(), log_evidence: 0.0 }
        };
        search.judge(engine, probes, swept, updated)
    }

    /// Narrows the probes after an overflow, and moves them towards parameters that had none.
    fn retreat(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle, search: &mut Search) -> Result<()> {
        let guess = &mut search.guess;
        match &search.last_finite {
            _ if search.priors.is_empty() => return Err(engine.diverged(cycle, overflow(EVERYONE))),
            Some(centre) => guess.mean.iter_mut().zip(centre).for_each(|(x, good)| *x = (*x + good) / 2.0),
            None => {
                search.overflowed += self.drop_overflowing(engine, belief, cycle)?;
                guess.mean = belief.particles.mean();
            }
        }
        guess.covariance *= faer::Scale(0.25);
        Ok(())
    }

    /// Gives the next pass noise where the truth was lost, and doubts what was learned there.
    fn recover(&self, engine: &mut Engine, loss: &Loss, swept: &Swept, search: &mut Search) -> Result<()> {
        let Earlier { correlations, surprise, noise } = &mut search.earlier;
        *surprise = loss.clear(engine, surprise)?;
        *noise = Some(loss.raise_noise(engine, &self.informed, &swept.near, &swept.forecast, noise.as_ref())?);
        correlations.forget(loss.share);
        search.recoveries += 1;
        Ok(())
    }
}

impl Search {
    /// Lets the particles drift.
    fn new(local: &Local, engine: &Engine, belief: &mut Belief, cycle: &Cycle) -> Self {
        let learned = &local.learned;
        let readings = cycle.observed.readings.len();
        let priors = engine.problem.parameters.clone();
        let mut rng = engine.key(Purpose::Parameters, cycle.number).rng();
        let mut link = Link::new(&learned.probe_steps, &belief.particles);
        link.drift(&mut belief.particles, &priors, cycle.span, local.members, &mut rng);
        let learns = !priors.is_empty() && readings > 0;
        Self {
            pass: 1,
            priors,
            rng,
            link,
            learns,
            widening: (readings as f64 / 100.0).sqrt().max(1.0),
            guess: Gaussian::fit(&belief.particles),
            last_finite: None,
            rough: learns && cycle.number == 1,
            was_far_off: false,
            forecast_is_kept: false,
            earlier: Earlier {
                correlations: learned.correlations.clone(),
                surprise: learned.surprise.clone(),
                noise: None,
            },
            recoveries: 0,
            overflowed: 0,
        }
    }

    fn taper(&self) -> Taper {
        match self.rough {
            true => Taper::Rough,
            false if self.pass == 1 && self.earlier.correlations.is_settled() => Taper::Earlier,
            false => Taper::Fresh,
        }
    }

    /// Accepts a pass, or says why not.
    fn judge(
        &self,
        engine: &mut Engine,
        probes: Probes,
        mut swept: Swept,
        updated: Updated,
    ) -> Result<Result<Accepted, Repeat>> {
        let posterior = Gaussian::fit(&updated.particles);
        let settled = !self.learns
            || self.pass >= SEARCH_PASSES
            || probes.cover(&Probes::around(&posterior, &self.priors, self.widening));
        let all = swept.totals.sums;
        if !settled && !self.rough && !self.was_far_off && all.excess > FAR_OFF * all.count {
            return Ok(Err(Repeat::FarOff));
        }
        if self.rough || !settled {
            return Ok(Err(Repeat::Moved { posterior, settled }));
        }

        let mut lost = self.recoveries > 0;
        if let Some(loss) = swept.surprise.loss(engine)? {
            let adapts = engine.problem.settings.inflation.is_none();
            if adapts && self.recoveries < MOST_RECOVERIES && self.pass < MOST_PASSES {
                return Ok(Err(Repeat::Lost(loss, Box::new(swept))));
            }
            swept.surprise.sums = loss.clear(engine, &swept.surprise.sums)?;
            lost = true;
        }
        Ok(Ok(Accepted { probes, swept, updated, posterior, overflowed: self.overflowed, lost }))
    }

    fn go_rough(&mut self) {
        self.rough = true;
        self.was_far_off = true;
    }

    /// After a forecast that was far off, the passes stay rough until the parameters settle.
    fn follow(&mut self, posterior: Gaussian, settled: bool) {
        self.guess = posterior;
        self.rough &= self.was_far_off && !settled;
    }
}
