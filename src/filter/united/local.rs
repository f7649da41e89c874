//! `united` for fields: members for the state given the parameters, probes for how it depends on
//! them, and particles for the parameters.

use rand::Rng;

use super::direct::{self, Likelihood, Updated, standard_cloud};
use super::gaussian::{Gaussian, Matrix, Root, deviations, times};
use super::inflation::{self, Evidence};
use super::probes::Probes;
use super::{informed, knob, localization};
use crate::backend::Buffer;
use crate::backend::kernels::{Draw, Mix, Propagate, Weigh};
use crate::backend::random::{Key, Purpose};
use crate::backend::sweep::{Sweep, Swept};
use crate::error::Result;
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Method, OVERFLOW, log_density, transposed};
use crate::filter::particles::{effective_share, normal, normalise, resample};
use crate::filter::{Health, Particles, Sizes, taper};

/// The most times that a cycle is forecast and analysed.
const MOST_PASSES: usize = 10;

// What the belief's memory holds.
/// The step of each parameter's probes in the stored ensemble.
const STEPS: &str = "probe_steps";
/// Each row's inflation, which the next forecast applies.
const INFLATION: &str = "inflation";
const RELAXATION: &str = "relaxation";
const ALARM: &str = "alarm";
const CORRELATIONS: &str = "correlations";

pub struct Local {
    members: usize,
    forecast: Buffer,
    /// For `sample`, once it is called.
    draws: Option<Buffer>,
    informed: Vec<bool>,
}

pub fn start(engine: &mut Engine, sizes: Sizes) -> Result<(Box<dyn Method>, Belief)> {
    let (ensemble, forecast) = (engine.allocate(sizes.columns)?, engine.allocate(sizes.columns)?);
    engine.draw_prior(ensemble, sizes.members)?;
    let memory = [
        (STEPS, vec![0.0; engine.problem.parameters.len()]),
        (INFLATION, vec![1.0; sizes.rows]),
        (RELAXATION, vec![0.0]),
        (ALARM, vec![0.0; inflation::blocks(&engine.problem.model)]),
        (CORRELATIONS, localization::start(engine)),
    ];
    let memory = memory.into_iter().map(|(name, values)| (name.into(), values)).collect();
    let method =
        Local { members: sizes.members, forecast, draws: None, informed: informed::variables(&engine.problem) };
    Ok((Box::new(method), Belief { ensemble, particles: engine.prior_particles(sizes.particles), memory }))
}

/// How the stored state follows from the parameters of the coming forecast.
struct Link {
    stored: Probes,
    mean: Vec<f64>,
    /// The regression of the old parameters on the new: the identity unless they drift.
    regression: Matrix,
    /// For each member, a draw of what the regression leaves open.
    remainders: Vec<Vec<f64>>,
}

impl Link {
    /// Lets the particles drift, and links the state to them as they then are.
    fn after_drift(engine: &Engine, belief: &mut Belief, span: f64, members: usize, rng: &mut impl Rng) -> Self {
        let (priors, stored) = (&engine.problem.parameters, Probes::symmetric(&belief.memory[STEPS]));
        let (p, mut regression, mut remainders) =
            (priors.len(), Matrix::identity(priors.len(), priors.len()), Vec::new());
        if span > 0.0 && priors.iter().any(|prior| prior.drift > 0.0) {
            let old = Gaussian::fit(&belief.particles).covariance;
            let walk = Matrix::from_fn(p, p, |r, c| if r == c { priors[r].drift.powi(2) * span } else { 0.0 });
            let whiten = Root::of(&(&old + walk)).inverse;
            regression = &old * whiten.transpose() * &whiten;
            let open = Root::of(&(&old - &regression * &old)).forward;
            remainders = standard_cloud(p, members, rng).iter().map(|z| times(&open, z)).collect();
            belief.particles.drift(priors, span, rng);
        }
        Self { stored, mean: belief.particles.mean(), regression, remainders }
    }

    /// `Mix::blend` that starts each column at the state for its parameters.
    fn blend(&self, columns: &[Vec<f64>]) -> Vec<f64> {
        let weights = |(c, theta): (usize, &Vec<f64>)| {
            let offset: Vec<f64> = theta.iter().zip(&self.mean).map(|(x, mean)| x - mean).collect();
            let mut old = times(&self.regression, &offset);
            old.iter_mut().zip(self.remainders.get(c).into_iter().flatten()).for_each(|(x, open)| *x += open);
            self.stored.tangent(&self.stored.centre, &old)
        };
        by_rows(&columns.iter().enumerate().map(weights).collect::<Vec<_>>())
    }
}

/// The row-major matrix that has these columns.
fn by_rows(columns: &[Vec<f64>]) -> Vec<f64> {
    transposed(&columns.concat(), columns[0].len())
}

/// The last forecast and analysis of a cycle.
struct Pass {
    probes: Probes,
    forecast_variance: Vec<f64>,
    half_width: f64,
    swept: Swept,
    updated: Updated,
    evidence: Evidence,
    overflowed: usize,
    lost: bool,
}

impl Method for Local {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let pass = self.analyse(engine, belief, cycle)?;
        let model = engine.problem.model.clone();
        belief.particles = pass.updated.particles;

        // Move the members to the parameters' new mean, and lay the probes along the tangent there.
        let (posterior, steps) = (Gaussian::fit(&belief.particles), pass.probes.steps());
        let (stored, theta) = (Probes::symmetric(&steps), &posterior.mean);
        let weights = |offset: &Vec<f64>| {
            pass.probes.weights(theta).zip(pass.probes.tangent(theta, offset)).map(|(a, b)| a + b).collect()
        };
        let blend = by_rows(&stored.columns(self.members).iter().map(weights).collect::<Vec<_>>());
        if blend.is_empty() && model.variables.iter().all(|v| v.min.is_infinite() && v.max.is_infinite()) {
            std::mem::swap(&mut self.forecast, &mut belief.ensemble);
        } else {
            let mix = Mix { members: self.members, inflation: &[], mirrors: &[], blend: &blend, clamp: true };
            engine.backend.mix(self.forecast, belief.ensemble, &mix)?;
        }
        let mut loadings = Vec::new();
        if !theta.is_empty() {
            let root = Root::of(&posterior.covariance).forward;
            loadings.extend((0..theta.len()).flat_map(|axis| stored.tangent(&stored.centre, root.col_as_slice(axis))));
        }
        let moments = engine.backend.moments(belief.ensemble, self.members, &loadings)?;

        let readings = cycle.observed.readings;
        let base = (knob("BASE", 0.5) * pass.half_width.min(model.sites as f64) / (self.members - 1) as f64).min(1.0);
        let learned = pass.evidence.learn(belief.memory[RELAXATION][0], base);
        let factors = match engine.problem.settings.inflation {
            None => pass.evidence.factors(
                &model,
                &self.informed,
                base + learned,
                &pass.forecast_variance,
                &moments.variance,
            ),
            Some(factor) => {
                let each = model.variables.iter().zip(&self.informed);
                each.flat_map(|(v, &informed)| {
                    v.rows().map(move |_| if informed && !readings.is_empty() { factor } else { 1.0 })
                })
                .collect()
            }
        };
        let mut sd = moments.variance;
        for (row, sd) in sd.iter_mut().enumerate() {
            *sd = (*sd + moments.explained.get(row).unwrap_or(&0.0)).sqrt();
        }
        let health = Health {
            effective_share: (!theta.is_empty()).then(|| effective_share(&belief.particles.weights)),
            inflation: Some(factors.iter().sum::<f64>() / factors.len() as f64),
            localization: Some(pass.half_width).filter(|width| width.is_finite() && model.has_fields()),
            ..Health::default()
        };
        for (name, values) in [(STEPS, steps), (INFLATION, factors), (RELAXATION, vec![learned])] {
            belief.memory.insert(name.into(), values);
        }
        Ok(Analysis {
            mean: moments.mean,
            sd,
            log_likelihood: log_density(&pass.swept.innovations, &pass.swept.scales) + pass.updated.log_evidence,
            innovations: pass.swept.innovations,
            health,
            overflowed: pass.overflowed,
            lost: pass.lost,
        })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let (members, inflation) = (self.members, &belief.memory[INFLATION]);
        let (mut x, mut drawn, mut blend) = (self.forecast, Particles::even(Vec::new(), members), Vec::new());
        if belief.particles.count() > 0 {
            x = self.draws.map_or_else(|| engine.allocate(members), Ok)?;
            self.draws = Some(x);
            drawn = belief.particles.select(&resample(&belief.particles.weights, members, &mut key.rng()));
            let link = Link::after_drift(
                engine,
                &mut Belief { ensemble: x, particles: belief.particles.clone(), memory: belief.memory.clone() },
                0.0,
                members,
                &mut key.rng(),
            );
            let columns: Vec<Vec<f64>> = (0..members).map(|j| drawn.rows().map(|row| row[j]).collect()).collect();
            blend = link.blend(&columns);
        }
        engine.backend.mix(
            belief.ensemble,
            x,
            &Mix { members, inflation, mirrors: &[], blend: &blend, clamp: true },
        )?;
        Ok((x, drawn))
    }
}

impl Local {
    /// Forecasts and sweeps, again from the same start if the parameters turn out to lie beyond the
    /// probes, or the truth beyond the members. The readings count once.
    fn analyse(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Pass> {
        let (members, x, model) = (self.members, self.forecast, engine.problem.model.clone());
        let (priors, settings) = (engine.problem.parameters.clone(), engine.problem.settings.clone());
        let readings = cycle.observed.readings;
        let mut rng = engine.key(Purpose::Parameters, cycle.number).rng();
        let link = Link::after_drift(engine, belief, cycle.span, members, &mut rng);
        let mirrors = mirrors(members, engine.key(Purpose::Rotation, cycle.number));
        // Many readings pin the parameters more finely than one state value can show in f32.
        let widening = (readings.len() as f64 / 100.0).sqrt().max(1.0);
        let mut guess = Gaussian::fit(&belief.particles);
        let (mut overflowed, mut recoveries, mut noise, mut last_good) = (0, 0, Vec::new(), None::<Vec<f64>>);
        let mut relearn = true;
        let mut alarm_before = belief.memory[ALARM].clone();

        for pass in 1..=MOST_PASSES {
            let probes = Probes::around(&guess, &priors, widening);
            let columns = probes.columns(members);
            let (blend, parameters) = (link.blend(&columns), by_rows(&columns));
            let mix =
                Mix { members, inflation: &belief.memory[INFLATION], mirrors: &mirrors, blend: &blend, clamp: false };
            engine.backend.mix(belief.ensemble, x, &mix)?;
            engine.propagate(x, &engine.run(cycle, &parameters, members))?;
            if !noise.is_empty() {
                let (shift, key) = (&vec![0.0; noise.len()], engine.key(Purpose::Recovery, cycle.number));
                engine
                    .backend
                    .draw(x, &Draw { first_row: 0, scale: 1.0, shift, sd: &noise, noisy_columns: members, key })?;
            }
            let forecast = engine.backend.moments(x, members, &vec![1.0; 2 * priors.len()])?;
            if !forecast.variance.iter().chain(&forecast.explained).all(|v| v.is_finite()) {
                if priors.is_empty() {
                    break;
                }
                match &last_good {
                    Some(centre) => guess.mean.iter_mut().zip(centre).for_each(|(x, good)| *x = (*x + good) / 2.0),
                    None => {
                        overflowed += self.drop_overflowing(engine, belief, cycle)?;
                        guess.mean = belief.particles.mean();
                    }
                }
                guess.covariance *= faer::Scale(0.25);
                continue;
            }

            let correlations = belief.memory.entry(CORRELATIONS.into()).or_default();
            if settings.localization.is_none() && std::mem::take(&mut relearn) && !readings.is_empty() {
                localization::learn(engine, x, members, correlations)?;
            }
            let half_width = settings.localization.unwrap_or_else(|| localization::half_width(members, correlations));
            let taper = taper::table(&model, half_width);
            let swept = engine
                .backend
                .sweep(x, &Sweep { observed: cycle.observed, members, parameters: &parameters, taper: &taper })?;
            last_good = Some(probes.centre.clone());

            let mut updated = Updated { particles: belief.particles.clone(), log_evidence: 0.0 };
            if !priors.is_empty() && !readings.is_empty() {
                let likelihood = Likelihood { probes: &probes, gram: &swept.gram };
                let Some(found) = direct::update(&belief.particles, &priors, &likelihood, &mut rng) else { break };
                (guess, updated) = (Gaussian::fit(&found.particles), found);
                if pass < MOST_PASSES - 2 && !covers(&probes, &Probes::around(&guess, &priors, widening)) {
                    continue;
                }
            }

            let evidence = Evidence::new(&model, readings, &swept);
            let mut alarm = evidence.alarm(&alarm_before);
            let share = evidence.recover(&engine.problem, &self.informed, &forecast, &mut alarm, &mut noise);
            if share > 0.0 && recoveries < knob("AGAIN", 2.0) as usize {
                recoveries += 1;
                if pass < MOST_PASSES - 1 && settings.inflation.is_none() {
                    alarm_before.iter_mut().zip(alarm).for_each(|(before, now)| *before = before.min(now));
                    belief.memory.get_mut(CORRELATIONS).unwrap()[0] *= 1.0 - share * knob("RESET", 1.0);
                    relearn = true;
                    continue;
                }
            }
            let lost = recoveries > 0;
            belief.memory.insert(ALARM.into(), alarm);
            if knob("TRACE", 0.0) > 0.0 {
                eprintln!(
                    "{} passes {pass} hw {half_width:.2} lost {lost} learned {:.3} {:?} {:?}",
                    cycle.number,
                    belief.memory[RELAXATION][0],
                    guess.mean,
                    deviations(&guess.covariance)
                );
            }
            return Ok(Pass {
                probes,
                forecast_variance: forecast.variance,
                half_width,
                swept,
                updated,
                evidence,
                overflowed,
                lost,
            });
        }
        Err(engine.diverged(cycle, OVERFLOW))
    }

    /// Gives weight 0 to the particles under which the mean state overflows, and counts them.
    fn drop_overflowing(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<usize> {
        let (particles, start) = (&belief.particles, engine.backend.moments(belief.ensemble, self.members, &[])?.mean);
        let run: Propagate = engine.run(cycle, &particles.values, 0);
        let precision = vec![1.0; engine.problem.model.variables.len()];
        let weigh = Weigh { start: &start, target: &start, precision: &precision, particles: particles.count(), run };
        let misfits = engine.weigh(&weigh, self.forecast)?;
        let survives = |misfit: &f64| *misfit < f64::from(f32::MAX);
        let dropped = misfits.iter().zip(&particles.weights).filter(|&(m, &w)| w > 0.0 && !survives(m)).count();
        let kept: Vec<f64> =
            misfits.iter().zip(&particles.weights).map(|(m, w)| if survives(m) { w.ln() } else { f64::NAN }).collect();
        belief.particles.weights = normalise(&kept).ok_or_else(|| engine.diverged(cycle, OVERFLOW))?.0;
        Ok(dropped)
    }
}

/// Whether the probes that were run are near enough, in place and width, to those now wanted.
fn covers(run: &Probes, wanted: &Probes) -> bool {
    let steps = run.steps().into_iter().zip(wanted.steps());
    let shifts = run.centre.iter().zip(&wanted.centre).map(|(a, b)| (a - b).abs());
    steps.zip(shifts).all(|((run, wanted), shift)| shift <= knob("SHIFT", 3.0) * wanted && run <= 4.0 * wanted)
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
    (0..knob("MIRRORS", 3.0) as usize).flat_map(mirror).collect()
}
