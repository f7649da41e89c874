//! The methods, as short host loops over a backend's kernels, and the [`Filter`] that runs them.

mod access;
mod archive;
mod closing;
mod derived;
mod dither;
mod engine;
mod estimate;
mod forecast;
pub mod forecast_readings;
mod intake;
mod kalman;
mod members;
pub mod memory;
mod methods;
mod paper;
mod particles;
pub mod paths;
pub mod prior;
mod problem;
mod residuals;
mod routine;
mod saved;
mod smoothing;
mod snapshot;
pub mod splitting;
mod state;
mod stiffness;
mod subjects;
pub mod support;
pub mod trial;
mod trust;
mod united;
mod vectors;
mod warnings;

use std::collections::VecDeque;
use std::sync::OnceLock;

pub use access::StateVariable;
pub use archive::{Kept, Saved, misfit, pieces};
pub use derived::Derived;
use engine::{Belief, BySubject, Cycle, Engine, Method, Started, overflow};
pub use estimate::{ChannelForecast, Estimate, Forecast, Health, ParameterEstimate};
use intake::Intake;
pub use methods::{Sizes, controls_error, sizes};
pub use paper::schedule::authors as authors_schedule;
pub use particles::Particles;
pub use prior::ParameterPrior;
pub use problem::{MethodKind, Problem, Schedule, Settings};
pub use saved::Loaded;
pub use smoothing::{Smoothed, Smoothing};
pub use snapshot::{Filed, Journal, SavedEnsemble, Snapshot};
pub use state::Wanted;
use state::{State, Survey};
use stiffness::Specimen;
pub use trust::Diagnosis;

use crate::backend::kernels::Observed;
use crate::backend::{self, Backend, BackendKind, Info, Precision, Request};
use crate::error::{Error, Result};
use crate::model::{Distribution, MAX_STEPS, Scale, Steps};
use crate::readings::Batch;

/// Where and with which random numbers a filter runs, and whether it smooths.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The backend.
    pub backend: BackendKind,
    /// Decides every random draw. The default is 1.
    pub seed: u64,
    /// CPU threads; 0, the default, for every core. Results do not depend on it.
    pub threads: usize,
    /// Whether to hold past cycles for [`Filter::smoothed`], and how many. It changes no other result.
    pub smooth: Option<Smoothing>,
}

impl Default for Options {
    fn default() -> Self {
        Self { backend: BackendKind::Auto, seed: 1, threads: 0, smooth: None }
    }
}

/// A running estimate of a model's state and parameters, fed one batch of readings at a time.
pub struct Filter {
    engine: Engine,
    method: Box<dyn Method>,
    belief: Belief,
    /// The belief's particles on the parameters' own scales, once they are asked for.
    natural: OnceLock<Particles>,
    notices: Vec<String>,
    warned: warnings::Counts,
    watch: trust::Watch,
    /// The times of the cycles that are held for smoothing, and the most past ones that would fit.
    held_times: VecDeque<f64>,
    longest_lag: u64,
    cycle: u64,
    time: f64,
    inputs: Vec<f64>,
    /// Where the last readings were.
    last: routine::Last,
    /// After the last cycle that went well.
    state: Option<State>,
    closed: Option<closing::Closed>,
    is_population: bool,
    options: Options,
}

impl Filter {
    /// A filter at the prior.
    pub(crate) fn start(problem: Problem, options: &Options) -> Result<Self> {
        Self::start_within(problem, options, |backend| backend)
    }

    /// The same, with its backend inside another.
    pub(crate) fn start_within(
        mut problem: Problem,
        options: &Options,
        wrap: impl FnOnce(Box<dyn Backend>) -> Box<dyn Backend>,
    ) -> Result<Self> {
        problem.settings.smoothing = options.smooth;
        problem.settle_subjects().map_err(Error::Input)?;
        support::check(&problem)?;
        let is_population = problem.is_population();
        memory::check(&problem, options)?;
        let longest_lag = options.smooth.map_or(Ok(0), |_| memory::longest_lag(&problem, options))?;
        let elements = methods::parallel_values(&problem);
        let model = problem.model.clone();
        let time = problem.axis.origin();
        let inputs = vec![f64::NAN; model.inputs.len()];
        let share = problem.share.clone();
        let request = Request { kind: options.backend, model, share, device: 0, elements, threads: options.threads };
        let backend::Chosen { backend, notice } = backend::choose(&request)?;
        let halves = problem.settings.precision == Precision::F16 && problem.model.has_fields();
        let in_f64 = (halves && options.backend == BackendKind::Reference)
            .then(|| "`filter.precision` does nothing here: the `reference` backend stores f64".to_owned());
        let mut engine = Engine::new(wrap(backend), problem, options.seed);
        engine.threads = options.threads;
        let Started { method, belief, notices } = methods::start(&mut engine)?;
        Ok(Self {
            engine,
            method,
            belief,
            natural: OnceLock::new(),
            notices: notice.into_iter().chain(in_f64).chain(notices).collect(),
            warned: warnings::Counts::new(),
            watch: trust::Watch::default(),
            held_times: VecDeque::new(),
            longest_lag,
            cycle: 0,
            time,
            inputs,
            last: routine::Last::default(),
            state: None,
            closed: None,
            is_population,
            options: *options,
        })
    }

    /// Forecasts to the batch's time and takes in its readings.
    ///
    /// After an [`Error::Input`] the filter is as it was. After any other error it is of no more use.
    pub fn assimilate(&mut self, batch: &Batch) -> Result<Estimate> {
        let mut estimate = self.advance(batch, Wanted::All)?;
        estimate.keep_rows(self.problem().declared_rows());
        Ok(estimate)
    }

    /// [`assimilate`](Self::assimilate), with the estimate's `mean` and `sd` left empty. The state
    /// then stays on the backend, until [`state`](Self::state) asks for it.
    pub fn step(&mut self, batch: &Batch) -> Result<Estimate> {
        let estimate = self.advance(batch, Wanted::Rows(&[]))?;
        Ok(if self.is_population { Estimate { derived: self.derived()?, ..estimate } } else { estimate })
    }

    /// The state's mean and sd after the last batch, ordered as in [`Estimate::mean`]. Before the
    /// first batch they are the prior's, at the parameters' centres where the start depends on them.
    pub fn state(&mut self) -> Result<(Vec<f64>, Vec<f64>)> {
        if self.cycle > 0
            && let Some(subjects) = self.method.by_subject(&mut self.engine, Wanted::All)?
        {
            return Ok(self.declared(subjects.wanted).into());
        }
        let Engine { backend, problem, .. } = &mut self.engine;
        let all = match &self.state {
            Some(state) => state.fetch(backend.as_mut(), Wanted::All)?,
            None => {
                let centres: Vec<f64> = problem.parameters.iter().map(|p| p.mean.clamp(p.min, p.max)).collect();
                let (mean, sd) = problem.start_given(&centres, &self.inputs);
                [mean.into(), sd.into()]
            }
        };
        Ok(self.declared(all).into())
    }

    /// A mean and an sd without the rows of the derived variables.
    fn declared(&self, mut both: [Vec<f64>; 2]) -> [Vec<f64>; 2] {
        both.iter_mut().for_each(|rows| rows.truncate(self.problem().declared_rows()));
        both
    }

    /// One cycle. The estimate's `mean` and `sd` hold the wanted rows, derived ones too. Of a population, its
    /// `spread` and its derived quantities are those of these rows' subjects.
    pub(crate) fn advance(&mut self, batch: &Batch, wanted: Wanted) -> Result<Estimate> {
        self.check_room_to_smooth()?;
        let steps = self.steps(self.time, batch.time)?;
        let Intake { readings, outside, ln_jacobian } = self.take_in(batch)?;
        let inputs = self.inputs_from(batch)?;
        // An input's first value also stands for the time before it.
        let before = &if self.cycle == 0 { inputs.clone() } else { self.inputs.clone() };
        let Problem { model, axis, .. } = &self.engine.problem;
        let (legs, at_readings) = &match self.is_population {
            true => (Vec::new(), inputs.clone()),
            false => (
                model.legs(axis.origin(), self.time, batch.time, self.cycle == 0, before),
                model.inputs_at(batch.time, &inputs),
            ),
        };
        let observed = Observed { readings: &readings, time: batch.time, inputs: at_readings };
        let refuse = |what| Error::Input(format!("at time {}: {what}", axis.label(batch.time)));
        self.engine
            .own
            .check_trials(|| &readings, batch.time, || model.inputs_at(batch.time, &inputs))
            .map_err(refuse)?;
        let span = batch.time - self.time;
        let cycle = Cycle {
            number: self.cycle + 1,
            legs,
            steps,
            span,
            inputs: legs.first().map_or(before, |leg| &leg.inputs),
            observed,
        };

        let doubts_before = self.engine.doubts.sentences().len();
        self.check_first_step(legs)?;
        let analysis = self.method.cycle(&mut self.engine, &mut self.belief, &cycle);
        let mut analysis = analysis.map_err(|error| self.blame_step(error, legs))?;
        analysis.log_likelihood += ln_jacobian;
        self.natural.take();
        let (survey, of_state) = match self.method.by_subject(&mut self.engine, wanted)? {
            Some(BySubject { wanted, spread, derived }) => {
                (Survey::of_subjects(wanted, spread, &analysis), Some(derived))
            }
            None => (state::survey(&mut self.engine, &mut analysis, cycle.span, wanted)?, None),
        };
        let parameters = self.particles().estimates(&self.engine.problem.model.parameters);
        let misses = survey.misses;
        let finite = survey.spread.is_finite()
            && parameters.iter().all(|p| p.mean.is_finite() && p.sd.is_finite())
            && (analysis.log_likelihood + misses.squares).is_finite();
        if !finite {
            return Err(self.blame_step(self.engine.diverged(&cycle, overflow("some members")), legs));
        }
        self.check_step(&cycle, &survey, analysis.overflowed + analysis.health.replaced > 0 || analysis.lost)?;
        let mut warnings = warnings::of_cycle(&mut self.engine, &cycle, &analysis, &survey, &mut self.warned)?;
        warnings.extend(warnings::of_outside(&self.engine, batch.time, outside, &mut self.warned));
        warnings.extend(self.engine.doubts.sentences().skip(doubts_before));
        let innovation = (misses.count > 0).then(|| (misses.squares / misses.count as f64).sqrt());
        self.cycle = cycle.number;
        self.time = batch.time;
        self.inputs = inputs;
        self.state = survey.state;
        self.hold_time();
        let [mean, sd] = survey.wanted;
        let mut estimate = Estimate {
            cycle: self.cycle,
            time: self.time,
            mean,
            sd,
            spread: survey.spread,
            parameters,
            derived: self.derived_beside(of_state)?,
            readings: readings.count(),
            log_likelihood: analysis.log_likelihood,
            health: Health { innovation, ..analysis.health },
            warnings,
            residuals: analysis.innovations,
            residual_channels: Vec::new(),
            forecast: survey.forecast,
        };
        let model = &self.engine.problem.model;
        let has_residual = |&n: &u32| model.channels[n as usize].likelihood.distribution != Distribution::Written;
        let listed = readings.places().blanks().map(|reading| reading.channel).filter(has_residual);
        let listed = listed.take(estimate.residuals.len()).collect();
        match (&self.state, self.method.specimen().as_deref()) {
            (Some(State::Host(state)), _) => self.watch.delays.record(model, state),
            (_, Some(Specimen { problem, state: State::Host(state), .. })) => {
                self.watch.delays.record(&problem.model, state)
            }
            _ => {}
        }
        estimate.residual_channels =
            if estimate.residuals.is_empty() { listed } else { self.problem().share.ranks.concat(listed)? };
        self.watch.fit.record(&self.engine.problem, &estimate, analysis.lost);
        self.watch.monte_carlo.record(&self.engine.problem, &estimate, &self.belief.particles.weights, span);
        (self.last.readings, self.last.values) = readings.into_room();
        Ok(estimate)
    }

    /// What the user should know before the first batch, such as a setting that has no effect.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    pub(crate) fn problem(&self) -> &Problem {
        &self.engine.problem
    }

    /// The latest values of the inputs that come with the readings.
    pub(crate) fn inputs(&self) -> &[f64] {
        &self.inputs
    }

    pub(crate) fn traffic(&self) -> backend::traffic::Traffic {
        self.engine.backend.traffic()
    }

    /// The members and the particles in use.
    pub(crate) fn sizes(&self) -> [usize; 2] {
        self.method.sizes(&self.belief).unwrap_or_else(|| {
            let sizes = sizes(self.problem());
            [sizes.members, sizes.particles]
        })
    }

    pub(crate) fn seed(&self) -> u64 {
        self.engine.seed
    }

    /// On the parameters' own scales.
    pub(crate) fn particles(&self) -> &Particles {
        let scales = &self.engine.problem.model.scales;
        if scales.iter().all(|&scale| scale == Scale::Linear) {
            return &self.belief.particles;
        }
        self.natural.get_or_init(|| self.belief.particles.natural(scales))
    }

    pub(crate) fn backend(&self) -> Info {
        self.engine.backend.info()
    }

    fn steps(&self, from: f64, to: f64) -> Result<Steps> {
        let Problem { model, axis, .. } = &self.engine.problem;
        if !(to.is_finite() && to >= from) {
            let to = axis.label(to);
            let from = axis.label(from);
            return Err(Error::Input(format!(
                "time {to} is not at or after {from}, where the filter stands; give times in order"
            )));
        }
        if (to - from) / model.dt > MAX_STEPS {
            let to = axis.label(to);
            let from = axis.label(from);
            return Err(Error::Input(format!(
                "from time {from} to {to} is more than {MAX_STEPS} steps of {}; check `time.start` and `time.unit`, or raise `model.dt`",
                model.dt
            )));
        }
        Ok(model.steps(axis.origin(), from, to))
    }
}
