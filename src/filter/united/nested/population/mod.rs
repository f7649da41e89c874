//! The nested form for many subjects. Given the parameters they are independent, so a cycle works only on those that it
//! reads, and a replay takes each through its own times.

mod accuracy;
mod cohort;
mod effects;
mod lines;
mod peaks;
mod rule;
mod search;
mod states;
mod visits;

use std::ops::RangeInclusive;
use std::sync::Arc;

use accuracy::Accuracy;
pub use cohort::Cohort;
use states::Cloud;
use visits::Log;

use super::choice::Kind;
use super::inner::{Inner, System, Variant};
use super::record::Record;
use super::replayer::Replayer;
use super::sampler::Sampler;
use super::smoother::Setting;
use super::{FORECAST_DRAWS, IMPOSSIBLE, residuals};
use crate::backend::random::{Key, Purpose};
use crate::backend::{Buffer, Precision};
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::engine::{Analysis, Belief, BySubject, Closing, Cycle, Engine, Marginals, Method, Started};
use crate::filter::particles::resample;
use crate::filter::paths::{self, Past};
use crate::filter::state::State;
use crate::filter::stiffness::Specimen;
use crate::filter::{Derived, Particles, Problem, Sizes, Wanted};
use crate::model::{self, Censoring, Distribution};

/// The array by which a checkpoint of this form is known.
pub const MARK: &str = "visits.subjects";
/// Up to so many subjects, times their random effects, are sampled along with the parameters instead.
const FEW: usize = 16;
/// A linear model with more random effects than this takes Kalman's filter, which is as exact and cheaper.
const MOST_LINEAR_EFFECTS: usize = 3;
/// The most values of the state in the draws from which a forecast is made, unless those are under 256.
const FORECAST_VALUES: usize = 1 << 21;

const CENSORED: &str = "Censored readings of subjects whose state has noise are taken in by their moments, and nothing \
    checks that for so many subjects. Compare a run without those readings, or of up to 16 subjects.";

pub struct Population {
    /// The problem of one subject.
    one: Arc<Problem>,
    subjects: Arc<model::Population>,
    record: Record,
    log: Log,
    sampler: Sampler,
    accuracy: Accuracy,
    /// The sum of the log-likelihoods that cycles have reported.
    reported: f64,
    /// Each subject's, where it has been made since its last visit and since the particles last moved.
    clouds: Vec<Option<Cloud>>,
    specimen: Option<Arc<Specimen>>,
}

/// The problem of one subject, if it has subjects.
pub fn of_one(problem: &Problem) -> Option<Problem> {
    let population = problem.model.population.as_ref()?;
    let rows = |all: &[f64]| (0..population.common.rows()).map(|v| all[population.row(0, v)]).collect();
    let (mean, sd) = (rows(&problem.mean), rows(&problem.sd));
    Some(Problem { model: Arc::new(population.common.clone()), mean, sd, ..problem.clone() })
}

/// The filter of one subject, if the problem takes this form: Kalman's, or a trajectory from random effects.
fn inner(problem: &Problem) -> Option<(Problem, Inner)> {
    let Problem { settings, parameters, model, .. } = problem;
    let is_shaped = settings.inflation.is_some() || settings.began_in_format_1 || settings.keeps_subjects_together;
    let one = of_one(problem).filter(|_| !is_shaped && parameters.iter().all(|prior| prior.drift == 0.0))?;
    let plain = System::new(&one, Variant::default());
    let sampled = System::new(&one, Variant { unknown_start: true, marked: false });
    let effects = sampled.starts.len();
    let is_kalman = plain.is_always_exact()
        && plain.largest_part() <= super::MOST_LINKED
        && (plain.is_deterministic() || !model.is_always_solved());
    let is_written = plain.channels.iter().any(|channel| channel.0 == Distribution::Written);
    let can_integrate = sampled.is_deterministic()
        && (1..=peaks::MOST_EFFECTS).contains(&effects)
        && !is_written
        && plain.exact_channels().next().is_none();
    let inner = match () {
        () if model.subjects.len() * if can_integrate { effects } else { 1 } <= FEW => return None,
        () if can_integrate && !(is_kalman && effects > MOST_LINEAR_EFFECTS) => Inner::noting_misses(Arc::new(sampled)),
        () => is_kalman.then(|| Inner::normal(Arc::new(plain)))?,
    };
    Some((one, inner))
}

pub fn suits(problem: &Problem) -> bool {
    inner(problem).is_some()
}

/// `None` if the problem does not take this form.
pub fn controls_error(problem: &Problem) -> Option<bool> {
    Some(inner(problem)?.1.system.solver().is_some())
}

/// `None` if the problem does not take this form.
pub fn sizes(problem: &Problem) -> Option<Sizes> {
    let (one, inner) = inner(problem)?;
    let (subjects, rows) = (problem.model.subjects.len(), problem.model.rows());
    let unknowns = inner.system.unknowns.len() - inner.system.starts.len();
    // The posterior of many subjects is near normal, which fewer particles can describe.
    let usual = usize::max(if subjects > 500 { 512 } else { 1024 }, 64 * unknowns);
    let count = one
        .settings
        .particles
        .unwrap_or(usual)
        .max(one.settings.members.unwrap_or(0))
        .max(super::choice::FEWEST_PARTICLES);
    let count = if unknowns == 0 { 1 } else { count };
    let of_cloud = states::draws(subjects) * (inner.layout.slots() + inner.system.unknowns.len() + 1);
    Some(Sizes {
        members: count,
        particles: if problem.parameters.is_empty() { 0 } else { count },
        rows,
        columns: (FORECAST_VALUES / rows.max(1)).clamp(256, FORECAST_DRAWS),
        buffers: 1,
        host_bytes: (8 * subjects * (3 * count + of_cloud)) as u64,
    })
}

/// `None` if the problem does not take this form.
pub fn start(engine: &mut Engine, sizes: Sizes, notices: &mut Vec<String>) -> Result<Option<Started>> {
    let Some(((one, inner), subjects)) = inner(&engine.problem).zip(engine.problem.model.population.clone()) else {
        return Ok(None);
    };
    let visits = vec![Vec::new(); subjects.each.len()];
    let cohort = Cohort { inner, visits, first_new: 0, rung: 0, key: engine.key(Purpose::Prior, 0) };
    let rng = &mut engine.key(Purpose::Parameters, 0).rng();
    let sampler = Sampler::of_cohort(Kind::Normal.inner(&one), cohort, sizes.members, rng);
    let particles = sampler.parameters(&sampler.particles.weights, rng);
    let method = Box::new(Population {
        one: Arc::new(one),
        clouds: vec![None; subjects.each.len()],
        subjects,
        record: Record::new(),
        log: Log::default(),
        sampler,
        accuracy: Accuracy::default(),
        reported: 0.0,
        specimen: None,
    });
    let ensemble = engine.backend.allocate(sizes.rows, sizes.columns, Precision::F32)?;
    Ok(Some(Started { method, belief: Belief { ensemble, particles }, notices: std::mem::take(notices) }))
}

impl Population {
    fn cohort(&self) -> &Cohort {
        self.sampler.cohort.as_ref().expect("a population's sampler is made with its cohort")
    }

    fn cohort_mut(&mut self) -> &mut Cohort {
        self.sampler.cohort.as_mut().expect("a population's sampler is made with its cohort")
    }

    fn time(&self) -> f64 {
        self.log.times.last().copied().unwrap_or(self.one.axis.origin())
    }
}

impl Method for Population {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let key = engine.key(Purpose::Analysis, cycle.number);
        let mut innovations = Vec::new();
        let mut read = Vec::new();
        let mut first_legs = None;
        self.cohort_mut().first_new = self.record.cycles();
        for (subject, readings) in self.concerned(cycle) {
            let backend = engine.backend.as_mut();
            let cloud = (!readings.is_empty()).then(|| self.kept_cloud(backend, subject)).transpose()?;
            let visit = self.record.cycles();
            let legs = self.visit(subject, readings, cycle);
            self.clouds[subject] = None;
            let Some(mut cloud) = cloud else { continue };
            let forecast = self.record.calls[self.record.forecast(visit)].to_vec();
            self.run(backend, &mut cloud, &forecast)?;
            let inner = &self.cohort().inner;
            self.weigh(&mut cloud, inner);
            let rng = &mut key.child(u64::MAX).child(subject as u64).rng();
            innovations.extend(residuals::of_forecast(inner, &cloud.lanes, &cloud.unknowns, &self.record, rng));
            first_legs.get_or_insert((subject, legs));
            read.push(subject);
        }
        self.log.times.push(cycle.observed.time);
        self.log.ends.push(self.record.cycles() as f64);
        if !self.cohort().inner.system.is_deterministic()
            && cycle.observed.readings.iter().any(|own| own.censoring != Censoring::None)
        {
            engine.doubt("censored", || CENSORED.into());
        }

        if !read.is_empty() {
            let before = self.sampler.particles.values.clone();
            let replayer = &mut Replayer::new(engine.backend.as_mut(), &self.record, key);
            let Sampler { cohort, particles, filters, .. } = &mut self.sampler;
            cohort.iter_mut().try_for_each(|cohort| cohort.read(replayer, particles, filters, &read))?;
            let setback = match self.sampler.weigh(replayer, 0, true, false)? {
                None => self.accuracy.check(&mut self.sampler, replayer, self.log.readings)?,
                setback => setback,
            };
            if setback.is_some() {
                return Err(engine.diverged(cycle, IMPOSSIBLE));
            }
            if self.sampler.particles.values != before {
                self.clouds.fill(None);
            }
        }
        let model = &self.one.model;
        let is_watched = (model.has_rates() && !self.controls_error()) || !model.memory.windows.is_empty();
        if let Some((subject, legs)) = first_legs.filter(|_| is_watched) {
            let cloud = self.present(engine.backend.as_mut(), subject)?;
            let Marginals { mean, sd } = cloud.marginals(&self.cohort().inner, 0, self.one.model.rows());
            self.specimen =
                Some(Arc::new(Specimen { problem: self.one.clone(), legs, state: State::Host([mean, sd]) }));
        }
        Ok(Analysis { innovations, ..self.sampler.report(engine, belief, cycle, &mut self.reported) })
    }

    fn by_subject(&mut self, engine: &mut Engine, wanted: Wanted) -> Result<Option<BySubject>> {
        let mut subjects: Vec<usize> = match wanted {
            Wanted::All => (0..self.clouds.len()).collect(),
            Wanted::Rows(rows) => rows.iter().map(|&row| self.subjects.owner(row)).chain([0]).collect(),
        };
        subjects.sort_unstable();
        subjects.dedup();
        let (size, declared) = (self.one.model.rows(), self.one.model.declared_rows());
        let mut rows = Vec::new();
        let mut derived = Derived::default();
        let mut squares = 0.0;
        for &subject in &subjects {
            let cloud = self.present(engine.backend.as_mut(), subject)?;
            let inner = &self.cohort().inner;
            let Marginals { mean, sd } = cloud.marginals(inner, 0, size);
            squares += mean.iter().zip(&sd).take(declared).map(|(mean, sd)| sd * sd + 0.0 * mean).sum::<f64>();
            rows.extend((0..size).map(|v| (self.subjects.row(subject, v), [mean[v], sd[v]])));
            let names = &engine.problem.model.reported.of_state.names;
            let moment = (subject, usize::MAX, self.time());
            derived.of_state.extend(self.quantities((inner, &cloud, 0), moment, names, &mut derived.warnings));
        }
        rows.sort_unstable_by_key(|row| row.0);
        if let Wanted::Rows(wanted) = wanted {
            rows = wanted.iter().map(|&row| rows[rows.partition_point(|own| own.0 < row)]).collect();
        }
        Ok(Some(BySubject {
            wanted: [0, 1].map(|n| rows.iter().map(|row| row.1[n]).collect()),
            spread: (squares / (subjects.len() * declared).max(1) as f64).sqrt(),
            derived,
        }))
    }

    fn specimen(&self) -> Option<Arc<Specimen>> {
        self.specimen.clone()
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let x = belief.ensemble;
        let chosen = resample(&self.sampler.particles.weights, x.columns, &mut key.rng());
        for subject in 0..self.clouds.len() {
            let rows = self.drawn(engine.backend.as_mut(), subject, &chosen, key.child(subject as u64))?;
            for (v, row) in rows.chunks(x.columns).enumerate() {
                engine.backend.write(x, self.subjects.row(subject, v), row)?;
            }
        }
        Ok((x, Particles::even(self.sampler.parameter_rows(&chosen, &[]), x.columns)))
    }

    fn smoothed(&mut self, engine: &mut Engine, _: &Belief, cycles: RangeInclusive<u64>) -> Result<Vec<Marginals>> {
        let marked = || Inner::normal(Arc::new(System::new(&self.one, Variant { unknown_start: false, marked: true })));
        let mut marked = (!self.cohort().inner.system.is_deterministic()).then(marked);
        let (size, rows) = (self.one.model.rows(), engine.problem.model.rows());
        let first = if marked.is_some() { size } else { 0 };
        let mut smoothed = Vec::new();
        for cycle in cycles.map(|cycle| cycle as usize - 1) {
            let mut all = Marginals { mean: vec![0.0; rows], sd: vec![0.0; rows] };
            for subject in 0..self.clouds.len() {
                let cloud = self.in_hindsight(engine.backend.as_mut(), marked.as_mut(), subject, cycle)?;
                let inner = marked.as_ref().unwrap_or(&self.cohort().inner);
                let own = cloud.marginals(inner, first, size);
                for v in 0..size {
                    let row = self.subjects.row(subject, v);
                    (all.mean[row], all.sd[row]) = (own.mean[v], own.sd[v]);
                }
                let names = &engine.problem.model.reported.of_state.names;
                let moment = (subject, self.log.ends[cycle] as usize, self.log.times[cycle]);
                for belief in self.quantities((inner, &cloud, first), moment, names, &mut Vec::new()) {
                    all.mean.push(belief.mean);
                    all.sd.push(belief.sd);
                }
            }
            smoothed.push(all);
        }
        Ok(smoothed)
    }

    fn controls_error(&self) -> bool {
        self.cohort().inner.system.solver().is_some()
    }

    fn monte_carlo_error(&self, _: &Belief) -> Option<Vec<f64>> {
        Some(self.sampler.mean_errors())
    }

    fn evidence_error(&self) -> Option<f64> {
        Some(self.sampler.evidence_error())
    }

    fn closing(&mut self, engine: &mut Engine, key: Key) -> Result<Option<Closing>> {
        self.sampler.closing(&mut Replayer::new(engine.backend.as_mut(), &self.record, key), 0)
    }

    fn paths(&mut self, engine: &mut Engine, draws: usize, key: Key) -> Result<Option<Past>> {
        let picks = paths::picks(&self.sampler.particles.weights, draws, key);
        let times = self.log.times.clone();
        let states = vec![vec![0.0; engine.problem.model.rows() * draws]; times.len()];
        let parameters = self.sampler.parameter_rows(&picks, &[]);
        let mut all =
            Past { parameters, states, quantities: vec![Vec::new(); times.len()], readings: Vec::new(), times };
        let mut inner = Inner::normal(self.cohort().inner.system.clone());
        let mut record = Record::new();
        for subject in 0..self.clouds.len() {
            let (backend, key) = (engine.backend.as_mut(), key.child(subject as u64));
            let unknowns = self.unknowns(backend, subject, usize::MAX, &picks, key)?;
            self.at_every_cycle(subject, &mut record);
            let setting = &mut Setting { backend, record: &record, key, size: self.one.model.rows() };
            let own = super::paths::draw(setting, &self.one, &mut inner, &unknowns, 1)?;
            for (all, own) in all.states.iter_mut().zip(own.states) {
                for (v, row) in own.chunks(draws).enumerate() {
                    all[self.subjects.row(subject, v) * draws..][..draws].copy_from_slice(row);
                }
            }
            all.quantities.iter_mut().zip(own.quantities).for_each(|(all, own)| all.extend(own));
            for mut pointwise in own.readings {
                pointwise.reading.channel += (subject * self.one.model.channels.len()) as u32;
                all.readings.push(pointwise);
            }
        }
        Ok(Some(all))
    }

    fn doubt(&self) -> Option<String> {
        self.accuracy.doubt()
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        self.record.archive(archive)?;
        self.accuracy.archive(archive)?;
        archive.number("reported evidence", &mut self.reported)?;
        let mut rung = self.cohort().rung as f64;
        archive.number("rung", &mut rung)?;
        let visits = self.log.archive(archive, self.clouds.len())?;
        let cohort = self.cohort_mut();
        (cohort.visits, cohort.rung) = (visits, (rung as usize).min(rule::Rule::rungs(cohort.effects()) - 2));
        self.sampler.archive(archive, &self.one)
    }
}
