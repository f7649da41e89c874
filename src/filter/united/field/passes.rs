//! One cycle's forecast and sweep, repeated from the same start while the parameters or the scalars
//! turn out to lie beyond the probes, or the truth beyond the members. The readings count once.

use rand::rngs::Xoshiro256PlusPlus;

use super::Local;
use super::parameters::likelihood::Likelihood;
use super::parameters::misfit::{Misfit, SamplingError};
use super::parameters::moves::Updated;
use super::parameters::probes::Probes;
use super::parameters::region::TrustRegion;
use super::parameters::response::{Response, Stencil};
use super::parameters::sensitivity::{Sensitivity, Spacing};
use super::parameters::tangents::Drift;
use super::recovery::Loss;
use super::stages::{Columns, Earlier, Swept, Taper};
use super::strays::Strays;
use super::transforms::Transforms;
use crate::backend::random::Purpose;
use crate::error::Result;
use crate::filter::engine::{Belief, Cycle, EVERYONE, Engine, overflow};
use crate::filter::united::gaussian::Gaussian;
use crate::model::Model;

/// Fitted on the built-in examples. Only a first guess that is far off in a chaotic model tells of their values.
struct Constants {
    /// The passes after which the parameters are taken as they are, and the most in all.
    searches: usize,
    most: usize,
    /// The members run again at the scalars' posterior if that takes more than this off their Σ z², or
    /// more than the second a reading, since the innovations steer the inflation. And how often they do.
    scalars_misfit: f64,
    scalars_misfit_each: f64,
    refits: usize,
    /// The scalars were lost if the square of their update, in the prior's sds, exceeds this.
    scalars_lost: f64,
}

const PASSES: Constants =
    Constants { searches: 12, most: 16, scalars_misfit: 9.0, scalars_misfit_each: 0.02, refits: 4, scalars_lost: 60.0 };

/// The pass that stands. Its analyses are in the forecast buffers.
pub struct Accepted {
    /// Of this cycle's readings.
    pub likelihood: Likelihood,
    /// One for each replica.
    pub responses: Vec<Response>,
    /// The first replica's.
    pub swept: Swept,
    /// That which started the forecast's columns.
    pub blend: Vec<f64>,
    pub sensitivity: Sensitivity,
    pub spacing: Spacing,
    pub updated: Updated,
    /// The summary of the updated particles.
    pub posterior: Gaussian,
    pub overflowed: usize,
    pub strays: Strays,
    pub lost: bool,
}

/// Why a pass is repeated.
enum Repeat {
    /// The forecast was not finite.
    Overflow,
    /// The readings are too many for a sweep.
    TooDense,
    /// This posterior is not where the probes were, which had these steps. The scalars' may not be either.
    Moved { posterior: Gaussian, steps: Vec<f64>, scalars: Option<Stencil> },
    /// Some blocks have lost the truth.
    Lost(Loss, Box<Swept>),
}

/// What the passes of one cycle hand on to each other.
struct Search {
    /// Counted from 1.
    pass: usize,
    rng: Xoshiro256PlusPlus,
    drift: Option<Drift>,
    /// Whether there are parameters, and readings to learn them from.
    learns: bool,
    /// That of the latest pass.
    sensitivity: Sensitivity,
    spacing: Spacing,
    stencil: Stencil,
    refits: usize,
    /// Where the probes go next, and where they last gave a finite forecast.
    guess: Gaussian,
    last_finite: Option<Vec<f64>>,
    region: TrustRegion,
    /// Whether the forecast has taken the stored ensemble's place, to serve every pass.
    forecast_is_kept: bool,
    /// That which started the latest forecast's columns.
    blend: Vec<f64>,
    earlier: Earlier,
    /// Whether noise was added over much of the field. A small loss that noise mends is not reported.
    is_lost: bool,
    /// Whether a forecast has overflowed, so that the members of each are looked through.
    seeks_strays: bool,
    overflowed: usize,
}

impl Local {
    pub(super) fn passes(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Accepted> {
        let mut search = Search::new(self, engine, belief, cycle);
        while search.pass <= PASSES.most {
            match self.pass(engine, belief, cycle, &mut search)? {
                Ok(accepted) => return Ok(accepted),
                Err(Repeat::Overflow) if !search.seeks_strays => {
                    search.seeks_strays = true;
                    continue;
                }
                Err(Repeat::TooDense) => self.transforms.iter_mut().for_each(|transforms| transforms.are_on = true),
                Err(Repeat::Overflow) => self.retreat(engine, belief, cycle, &mut search)?,
                Err(Repeat::Moved { posterior, steps, scalars }) => search.follow(posterior, &steps, scalars),
                Err(Repeat::Lost(loss, swept)) => self.recover(engine, &loss, &swept, &mut search)?,
            }
            search.pass += 1;
        }
        Err(engine.diverged(cycle, overflow(EVERYONE)))
    }

    /// The forecast, the sweep, and the direct filter.
    fn pass(
        &mut self,
        engine: &mut Engine,
        belief: &Belief,
        cycle: &Cycle,
        search: &mut Search,
    ) -> Result<Result<Accepted, Repeat>> {
        let probes = search.sensitivity.probes(&self.probes().space, &search.guess, search.spacing);
        if !search.forecast_is_kept {
            // Without probes all passes have the same forecast.
            search.forecast_is_kept = belief.ensemble.columns == self.members && (self.searching || search.pass > 1);
            let to = if search.forecast_is_kept { &[belief.ensemble] } else { &self.forecasts[..] };
            let columns = Columns { probes: &probes, stencil: &search.stencil, drift: search.drift.as_ref() };
            search.blend = self.forecast(engine, belief, cycle, &columns, to)?;
        }
        if search.forecast_is_kept {
            engine.backend.copy(belief.ensemble, self.forecasts[0])?;
        }
        let mut strays = Strays::default();
        if search.seeks_strays {
            let key = engine.key(Purpose::Recovery, cycle.number).child(1);
            strays = Strays::find(engine, &self.forecasts, self.members, key)?;
            self.forecasts.iter().try_for_each(|&x| strays.replace(engine, x))?;
        }

        let Some(mut sweeps) = self.sweep_replicas(engine, cycle, &probes, &search.earlier, search.taper())? else {
            return Ok(Err(Repeat::Overflow));
        };
        search.last_finite = Some(probes.centre.clone());
        let are_off = self.transforms.as_ref().is_some_and(|transforms| !transforms.are_on);
        if are_off
            && search.pass < PASSES.most
            && sweeps[0].load.calls_for_transforms()
            && Transforms::can_take(&cycle.observed)
        {
            return Ok(Err(Repeat::TooDense));
        }
        search.sensitivity = self.learned.sensitivity.after(&probes, &sweeps[0].gram, sweeps[0].totals.sums.gain);

        let responses = self.responses(&engine.problem.model, &sweeps, &probes, search);
        let terms = responses.iter().map(|response| response.terms.clone()).collect();
        let readings = search.spacing.readings as f64;
        let error = (sweeps.len() > 1).then(|| SamplingError::of(&sweeps[0], &engine.problem.model, self.members));
        let sampling_error = error.map_or(0.0, |error| error.share * readings);
        let likelihood = Likelihood { probes, readings, scalars: self.scalars.noisy() as f64, sampling_error, terms };
        let updated = self.learned.posterior.update(&belief.particles, &likelihood, &mut search.rng);
        let updated = updated.ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?;
        let pass = Accepted {
            posterior: likelihood.probes.space.summarise(&updated.particles),
            likelihood,
            responses,
            swept: sweeps.swap_remove(0),
            blend: search.blend.clone(),
            sensitivity: search.sensitivity.clone(),
            spacing: search.spacing,
            updated,
            overflowed: search.overflowed,
            strays,
            lost: search.is_lost,
        };
        search.judge(engine, pass)
    }

    fn responses(&self, model: &Model, sweeps: &[Swept], probes: &Probes, search: &Search) -> Vec<Response> {
        let trust = search.sensitivity.trust(probes);
        let respond = |swept: &Swept| {
            let mut misfit = Misfit::of(&swept.gram, &swept.totals);
            if sweeps.len() > 1 {
                misfit = misfit.unbiased(SamplingError::of(swept, model, self.members));
            }
            Response::new(&misfit, probes, &trust, &search.stencil)
        };
        sweeps.iter().map(respond).collect()
    }

    /// Narrows the probes after an overflow, and moves them towards parameters that had none.
    fn retreat(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle, search: &mut Search) -> Result<()> {
        let guess = &mut search.guess;
        match &search.last_finite {
            _ if guess.mean.is_empty() => return Err(engine.diverged(cycle, overflow(EVERYONE))),
            Some(centre) => guess.mean.iter_mut().zip(centre).for_each(|(x, good)| *x = (*x + good) / 2.0),
            None => {
                search.overflowed += self.drop_overflowing(engine, belief, cycle)?;
                guess.mean = self.probes().space.centre(&belief.particles);
            }
        }
        guess.covariance *= faer::Scale(0.25);
        search.spacing.scale /= 2.0;
        Ok(())
    }

    /// Gives the next pass noise where the truth was lost, and doubts what was learned there.
    fn recover(&self, engine: &mut Engine, loss: &Loss, swept: &Swept, search: &mut Search) -> Result<()> {
        let Earlier { correlations, record, noise } = &mut search.earlier;
        record.sums = loss.clear(engine, &record.sums)?;
        *noise = Some(loss.noise(engine, &self.informed, &swept.near, &swept.forecast)?);
        correlations.forget(loss.share);
        search.is_lost = loss.is_general;
        Ok(())
    }
}

impl Search {
    /// Lets the particles drift.
    fn new(local: &mut Local, engine: &Engine, belief: &mut Belief, cycle: &Cycle) -> Self {
        let readings = cycle.observed.readings.count();
        let mut rng = engine.key(Purpose::Parameters, cycle.number).rng();
        let drift = Drift::take(local.probes(), &mut belief.particles, cycle.span, local.members, &mut rng);
        if let Some(drift) = &drift {
            local.learned.posterior.drift(&drift.walk, &belief.particles);
        }
        let learned = &local.learned;
        let learns = belief.particles.count() > 0 && readings > 0;
        let guess = local.probes().space.summarise(&belief.particles);
        Self {
            pass: 1,
            rng,
            drift,
            learns,
            sensitivity: learned.sensitivity.clone(),
            spacing: Spacing::new(readings),
            stencil: Stencil::prior(local.scalars.modes()),
            refits: 0,
            region: TrustRegion::new(&guess),
            guess,
            last_finite: None,
            forecast_is_kept: false,
            blend: Vec::new(),
            earlier: Earlier {
                correlations: learned.correlations.clone(),
                record: learned.record.clone(),
                noise: None,
            },
            is_lost: false,
            seeks_strays: false,
            overflowed: 0,
        }
    }

    fn taper(&self) -> Taper {
        if self.pass == 1 && self.earlier.correlations.is_settled() { Taper::Earlier } else { Taper::Fresh }
    }

    /// Accepts a pass, or says why not.
    fn judge(&self, engine: &mut Engine, mut pass: Accepted) -> Result<Result<Accepted, Repeat>> {
        let probes = &pass.likelihood.probes;
        let searches = self.pass < PASSES.searches;
        let settled = !(self.learns && searches) || self.sensitivity.covers(probes, &pass.posterior, self.spacing);
        let all = pass.swept.totals.sums;
        let modes = pass.responses[0].modes(&probes.locate(&pass.posterior.mean, 1), &self.stencil);
        let misfit_allowed = PASSES.scalars_misfit.min(PASSES.scalars_misfit_each * all.count);
        let refits = searches && self.refits < PASSES.refits && modes.misfit > misfit_allowed;
        if refits || !settled {
            let scalars = refits.then_some(modes.posterior);
            return Ok(Err(Repeat::Moved { steps: probes.steps(), posterior: pass.posterior, scalars }));
        }

        if let Some(loss) = pass.swept.surprise.loss(engine)? {
            let adapts = engine.problem.settings.inflation.is_none();
            if adapts && self.earlier.noise.is_none() && self.pass < PASSES.most {
                return Ok(Err(Repeat::Lost(loss, Box::new(pass.swept))));
            }
            let sums = &mut pass.swept.surprise.record.sums;
            *sums = loss.clear(engine, sums)?;
            pass.lost = true;
        }
        pass.lost |= modes.surprise > PASSES.scalars_lost;
        Ok(Ok(pass))
    }

    /// Sends the next pass towards a posterior.
    fn follow(&mut self, posterior: Gaussian, steps: &[f64], scalars: Option<Stencil>) {
        self.guess = Gaussian { mean: self.region.towards(&self.guess.mean, steps, &posterior.mean), ..posterior };
        if let Some(stencil) = scalars {
            self.stencil = stencil;
            self.refits += 1;
        }
    }
}
