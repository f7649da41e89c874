//! One cycle's forecast and sweep, repeated from the same start while the parameters turn out to lie
//! beyond the probes, or the truth beyond the members. The readings count once.

use super::direct::{self, Likelihood, Updated};
use super::evidence::Evidence;
use super::gaussian::Gaussian;
use super::link::Link;
use super::local::{CORRELATIONS, INFLATION, Local, PROBE_STEPS, SURPRISE};
use super::localization::Correlations;
use super::probes::{Probes, by_rows};
use super::recovery;
use crate::backend::Buffer;
use crate::backend::kernels::{Draw, Mix, Moments};
use crate::backend::random::{Key, Purpose};
use crate::backend::sweep::{Sweep, Swept};
use crate::error::Result;
use crate::filter::engine::{Aim, Belief, Cycle, EVERYONE, Engine, overflow};
use crate::filter::particles::{normal, normalise};
use crate::filter::taper;

/// The passes after which the parameters are taken as they are, and the most in all.
const SEARCH_PASSES: usize = 12;
const MOST_PASSES: usize = 16;
/// How often noise is added in one cycle.
const MOST_RECOVERIES: usize = 2;
/// The mean of z² − 1 above which the forecast is too far off for its correlations to be trusted.
const FAR_OFF: f64 = 2.0;
const MIRRORS: usize = 3;

/// What the last pass found. Its analysis is in the forecast buffer.
pub struct Pass {
    pub probes: Probes,
    pub forecast_variance: Vec<f64>,
    pub half_width: f64,
    pub swept: Swept,
    pub evidence: Evidence,
    pub updated: Updated,
    pub posterior: Gaussian,
    pub overflowed: usize,
    pub lost: bool,
}

impl Local {
    pub(super) fn passes(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Pass> {
        let members = self.members;
        let model = engine.problem.model.clone();
        let readings = cycle.observed.readings;
        let priors = engine.problem.parameters.clone();
        let settings = engine.problem.settings.clone();
        let mut rng = engine.key(Purpose::Parameters, cycle.number).rng();
        let mut link = Link::new(&belief.memory[PROBE_STEPS], &belief.particles);
        link.drift(&mut belief.particles, &priors, cycle.span, members, &mut rng);
        // Many readings pin the parameters more finely than one state value can show in f32.
        let widening = (readings.len() as f64 / 100.0).sqrt().max(1.0);
        let learns = !priors.is_empty() && !readings.is_empty();

        let mut guess = Gaussian::fit(&belief.particles);
        let mut last_finite = None::<Vec<f64>>;
        let mut earlier = (Correlations(belief.memory[CORRELATIONS].clone()), belief.memory[SURPRISE].clone());
        let mut overflowed = 0;
        let mut recoveries = 0;
        let mut noise = Vec::new();
        // A rough pass takes the readings as independent, which finds parameters from far away.
        let mut rough = learns && cycle.number == 1;
        let mut far_off = false;
        let mut kept = false;
        for pass in 1..=MOST_PASSES {
            let probes = Probes::around(&guess, &priors, widening);
            let columns = probes.columns(members);
            let parameters = by_rows(&columns);
            // Without parameters all passes have one forecast, which can take the stored ensemble's place.
            if !kept {
                kept = priors.is_empty() && (self.searching || pass > 1);
                let x = if kept { belief.ensemble } else { self.forecast };
                self.forecast(engine, belief, cycle, &link.blend(&columns), &parameters, x)?;
            }
            if kept {
                engine.backend.copy(belief.ensemble, self.forecast)?;
            }
            let forecast = self.widen(engine, cycle, &noise)?;
            if !forecast.variance.iter().chain(&forecast.explained).all(|v| v.is_finite()) {
                match &last_finite {
                    _ if priors.is_empty() => break,
                    Some(centre) => guess.mean.iter_mut().zip(centre).for_each(|(x, good)| *x = (*x + good) / 2.0),
                    None => {
                        overflowed += self.drop_overflowing(engine, belief, cycle)?;
                        guess.mean = belief.particles.mean();
                    }
                }
                guess.covariance *= faer::Scale(0.25);
                continue;
            }
            last_finite = Some(probes.centre.clone());

            let mut correlations = earlier.0.clone();
            if settings.localization.is_none() && !rough && !readings.is_empty() {
                correlations.learn(engine, self.forecast, members)?;
            }
            let half_width = settings.localization.unwrap_or_else(|| correlations.half_width(members));
            let taper = if rough { vec![1.0] } else { taper::table(&model, half_width) };
            let sweep = Sweep { observed: cycle.observed, members, parameters: &parameters, taper: &taper };
            let swept = engine.backend.sweep(self.forecast, &sweep)?;
            let evidence = Evidence::new(&model, readings, &swept);

            let mut updated = Updated { particles: belief.particles.clone(), log_evidence: 0.0 };
            if learns {
                let likelihood = Likelihood { probes: &probes, gram: &swept.gram };
                let Some(found) = direct::update(&belief.particles, &priors, &likelihood, &mut rng) else { break };
                updated = found;
            }
            let posterior = Gaussian::fit(&updated.particles);
            let settled =
                !learns || pass >= SEARCH_PASSES || probes.cover(&Probes::around(&posterior, &priors, widening));
            if !settled && !rough && !far_off && evidence.all.excess > FAR_OFF * evidence.all.count {
                rough = true;
                far_off = true;
                continue;
            }
            if rough || !settled {
                guess = posterior;
                rough = rough && far_off && !settled;
                continue;
            }

            let mut surprise = recovery::surprise(&earlier.1, &evidence);
            let lost = recovery::lost_blocks(&surprise);
            lost.iter().for_each(|&block| (surprise[block], earlier.1[block]) = (0.0, 0.0));
            if !lost.is_empty() && recoveries < MOST_RECOVERIES && pass < MOST_PASSES && settings.inflation.is_none() {
                recovery::raise_noise(&engine.problem, &self.informed, &lost, &evidence, &forecast, &mut noise);
                earlier.0.forget(lost.len() as f64 / surprise.len() as f64);
                recoveries += 1;
                continue;
            }
            belief.memory.extend([(SURPRISE.into(), surprise), (CORRELATIONS.into(), correlations.0)]);
            let forecast_variance = forecast.variance;
            let lost = recoveries > 0 || !lost.is_empty();
            return Ok(Pass {
                probes,
                forecast_variance,
                half_width,
                swept,
                evidence,
                updated,
                posterior,
                overflowed,
                lost,
            });
        }
        Err(engine.diverged(cycle, overflow(EVERYONE)))
    }

    /// Fills `x` from the stored ensemble.
    fn forecast(
        &self,
        engine: &mut Engine,
        belief: &Belief,
        cycle: &Cycle,
        blend: &[f64],
        parameters: &[f64],
        x: Buffer,
    ) -> Result<()> {
        let members = self.members;
        let mirrors = &mirrors(members, engine.key(Purpose::Rotation, cycle.number));
        let mix = Mix { members, inflation: &belief.memory[INFLATION], mirrors, blend, clamp: false };
        engine.backend.mix(belief.ensemble, x, &mix)?;
        engine.propagate(x, &engine.run(cycle, parameters, members))
    }

    /// Adds `noise` to the forecast if there is any, and returns its moments.
    fn widen(&self, engine: &mut Engine, cycle: &Cycle, noise: &[f64]) -> Result<Moments> {
        let members = self.members;
        let x = self.forecast;
        if !noise.is_empty() {
            let shift = &vec![0.0; noise.len()];
            let key = engine.key(Purpose::Recovery, cycle.number);
            engine
                .backend
                .draw(x, &Draw { first_row: 0, scale: 1.0, shift, sd: noise, noisy_columns: members, key })?;
        }
        // The loadings are there to show an overflow among the probes.
        engine.backend.moments(x, members, &vec![1.0; 2 * engine.problem.parameters.len()])
    }

    /// Gives weight 0 to the particles under which the mean state overflows, and counts them.
    fn drop_overflowing(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<usize> {
        let particles = &belief.particles;
        let start = engine.backend.moments(belief.ensemble, self.members, &[])?.mean;
        let run = engine.run(cycle, &particles.values, 0);
        let precision = vec![1.0; engine.problem.model.variables.len()];
        let aim = Aim { start: &start, target: &start, precision: &precision, particles: particles.count() };
        let misfits = engine.weigh(&run, aim, self.forecast)?;
        let each = || misfits.iter().zip(&particles.weights);
        let dropped = each().filter(|&(misfit, &weight)| weight > 0.0 && !misfit.is_finite()).count();
        let kept: Vec<f64> =
            each().map(|(misfit, weight)| if misfit.is_finite() { weight.ln() } else { f64::NAN }).collect();
        belief.particles.weights = normalise(&kept).ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?.0;
        Ok(dropped)
    }
}

/// Random mirrors that keep the members' mean and covariance. Without them, a model with no noise
/// leaves all the spread to a few outlying members.
fn mirrors(members: usize, key: Key) -> Vec<f64> {
    let mut rng = key.rng();
    let mirror = |_| {
        let mut v: Vec<f64> = (0..members).map(|_| normal(&mut rng)).collect();
        let mean = v.iter().sum::<f64>() / members as f64;
        let length = v.iter().map(|x| (x - mean).powi(2)).sum::<f64>().sqrt();
        v.iter_mut().for_each(|x| *x = (*x - mean) / length);
        v
    };
    (0..MIRRORS).flat_map(mirror).collect()
}
