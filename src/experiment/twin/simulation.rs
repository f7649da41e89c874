//! Runs a twin's truth, one cycle at a time. Nothing here depends on the filter's settings or backend.

use std::ops::Range;
use std::sync::Arc;

use super::Twin;
use super::readings::{self, Scene};
use super::truth::TrueState;
use super::units::{Draws, Streams, Unit};
use crate::backend::legs::Run;
use crate::backend::random::{Key, Purpose};
use crate::error::{Error, Result};
use crate::experiment::{Arrival, Truth};
use crate::filter::{Options, Problem};
use crate::model::{Channel, Columns, Dynamics, Leg, Model, Reading, Steps};
use crate::readings::{Batch, TimeAxis};
use crate::share::{Share, Transfer, Way};

pub struct Simulation {
    twin: Arc<Twin>,
    code: Option<Arc<dyn Dynamics>>,
    axis: TimeAxis,
    seed: u64,
    /// The slabs that each rank simulates, and those that it filters.
    simulated: Share,
    filtered: Share,
    /// `None` on a rank that simulates none.
    truth: Option<TrueState>,
    /// On their own scales.
    parameters: Vec<f64>,
    /// How many cycles are done.
    cycle: usize,
}

impl Simulation {
    /// Draws the truth and spins it up. A first guess goes into the problem's mean.
    pub fn start(twin: Arc<Twin>, problem: &mut Problem, options: &Options, streams: Streams) -> Result<Self> {
        let model = &twin.model;
        let filtered = problem.share.clone();
        let simulated = streams.share(&filtered.ranks, model);
        let key = Key::new(options.seed, Purpose::TwinStart, 0);
        let origin = problem.axis.origin();
        let inputs = twin.inputs_at(time(&twin, &problem.axis, 1));

        let (means, sds) = problem.start_given(&model.sampled(&twin.parameters), &inputs);
        let [mut means, mut sds] = [means.into_owned(), sds.into_owned()];
        for ((_, rows), start) in filtered.variables(&model.variables).zip(&twin.starts) {
            for (values, profile) in [(&mut means, &start.mean), (&mut sds, &start.sd)] {
                let Some(profile) = profile else { continue };
                values[rows.clone()].iter_mut().enumerate().for_each(|(n, value)| *value = profile.at(n));
            }
        }
        let start = [filtered.hand_over(&simulated, model, means)?, filtered.hand_over(&simulated, model, sds)?];
        let draw = |share| TrueState::draw(twin.clone(), share, start, key.child(0), options.threads);
        let mut simulation = Self {
            twin: twin.clone(),
            code: problem.code.clone(),
            axis: problem.axis.clone(),
            seed: options.seed,
            truth: simulated.among_holders().map(draw).transpose()?,
            simulated,
            filtered,
            parameters: twin.parameters.clone(),
            cycle: 0,
        };
        let (span, dt) = twin.spin_up;
        let steps = Model { dt, ..Model::clone(model) }.steps(origin - span, origin - span, origin);
        let inputs = model.inputs_at(origin - span, &inputs);
        let state = simulation.run(&[Leg { jump: model.timetable.recall, steps, inputs }], None, origin)?;
        if twin.starts.iter().any(|start| start.guess.is_some()) {
            simulation.guess(state, key.child(1), problem)?;
        }
        Ok(simulation)
    }

    fn guess(&self, mut state: Vec<f64>, key: Key, problem: &mut Problem) -> Result<()> {
        let Twin { model, starts, .. } = &*self.twin;
        self.truth.iter().for_each(|truth| truth.blur(&mut state, key));
        let guess = self.simulated.hand_over(&self.filtered, model, state)?;
        let mut mean = std::mem::take(&mut problem.mean);
        for ((_, rows), _) in
            self.filtered.variables(&model.variables).zip(starts).filter(|(_, start)| start.guess.is_some())
        {
            mean[rows.clone()].copy_from_slice(&guess[rows]);
        }
        problem.set_mean(mean)
    }

    pub fn cycles(&self) -> usize {
        self.twin.cycles
    }

    /// The next cycle's readings and truth, in the slabs that this rank filters.
    pub fn advance(&mut self) -> Result<Option<Arrival>> {
        if self.cycle == self.twin.cycles {
            return Ok(None);
        }
        let twin = self.twin.clone();
        let cycle = self.cycle + 1;
        let from = time(&twin, &self.axis, cycle - 1);
        let before = twin.inputs_at(time(&twin, &self.axis, (cycle - 1).max(1)));
        let time = time(&twin, &self.axis, cycle);
        let events = twin.events.iter().filter(|event| event.cycle == cycle);
        events.clone().flat_map(|event| &event.parameters).for_each(|&(n, value)| self.parameters[n] = value);

        // As in the filter, an input's first value also stands for the time before it.
        let mut legs = twin.model.legs(self.axis.origin(), from, time, cycle == 1, &before);
        // The truth has had its start.
        legs[0].jump.take_if(|jump| Some(*jump) == twin.model.timetable.start);
        let key = Key::new(self.seed, Purpose::TwinNoise, cycle as u64);
        let mut state = self.run(&legs, Some(key.child(0)), time)?;
        let mut draws = None;
        for event in events.filter(|event| event.kick > 0.0) {
            let Some(truth) = &mut self.truth else { break };
            let draws = draws.get_or_insert_with(|| Draws::new(&truth.share, &twin.model, key.child(1)));
            truth.kick(&mut state, event.kick, draws)?;
            // The derived variables follow.
            let still =
                Leg { jump: None, steps: Steps { start: time, dt: 0.0, count: 0 }, ..legs[legs.len() - 1].clone() };
            if twin.model.declared_rows() < twin.model.rows() {
                state = self.run(&[still], None, time)?;
            }
        }

        let inputs = twin.inputs_at(time);
        let parts = self.hand_over(self.read(&state, time, &inputs)?)?;
        self.truth.iter_mut().try_for_each(|truth| truth.remember(&mut state, &parts))?;
        let mut readings = Columns::default();
        readings.reserve(parts.iter().map(Vec::len).sum());
        parts.iter().flatten().for_each(|&reading| readings.push(reading));
        let mut state = self.simulated.hand_over(&self.filtered, &twin.model, state)?;
        state.truncate(self.filtered.rows(twin.model.declared()));
        let truth = Truth { state, parameters: self.parameters.clone() };
        self.cycle = cycle;
        Ok(Some(Arrival { batch: Batch { time, readings, inputs }, truth: Some(truth) }))
    }

    /// The readings in each unit that this rank simulates.
    fn read(&self, state: &[f64], time: f64, inputs: &[f64]) -> Result<Vec<Vec<Reading>>> {
        let Some(truth @ TrueState { share, .. }) = &self.truth else { return Ok(Vec::new()) };
        let whole = &self.twin.model;
        let reaches = whole.channels.iter().flat_map(Channel::programs).map(|program| program.reach(0));
        // A station reads the next cell too.
        let halo = if share.is_split() { 1 + reaches.map(|(a, b)| a.max(b)).max().unwrap_or(0) } else { 0 };
        let (model, margin) = share.with_halo(whole, halo);
        let widened = share.is_split().then(|| share.fetch_halo(whole, state, halo)).transpose()?;
        let scene = Scene {
            model: &model,
            first_site: (share.own().start as isize - margin as isize) * whole.slab_sites() as isize,
            state: widened.as_deref().unwrap_or(state),
            parameters: &whole.sampled(&self.parameters),
            time,
            inputs: &whole.inputs_at(time, inputs),
        };
        let keys = [self.cycle as u64 + 1, 0].map(|cycle| Key::new(self.seed, Purpose::TwinReadings, cycle));
        let twin = &*self.twin;
        let units: Vec<Unit> = Unit::all(share).collect();
        let take = |(): &mut (), n: usize| readings::take(twin, &scene, &units[n], keys);
        // Each unit is large enough to repay a thread.
        let taken = truth.workers().map(usize::MAX, units.len(), || (), take);
        taken.into_iter().map(|own| own.map_err(|cause| self.failed(time, &cause))).collect()
    }

    /// Passes the units' readings on to the ranks that filter their slabs. Those get them in parts.
    fn hand_over(&self, mut units: Vec<Vec<Reading>>) -> Result<Vec<Vec<Reading>>> {
        let Self { simulated, filtered, twin, .. } = self;
        let before = |readings: &[Reading], slab: usize| {
            let site = (simulated.own().start + slab) * twin.model.slab_sites();
            readings.partition_point(|reading| (reading.site as usize) < site)
        };
        let take = |own: &mut Vec<Reading>, slabs: &Range<usize>| match before(own, slabs.start)..before(own, slabs.end)
        {
            part if part.len() == own.len() => std::mem::take(own),
            part => own.drain(part).collect(),
        };
        let pack = |part: &Transfer| Ok(units.iter_mut().map(|own| take(own, &part.owned)).collect::<Vec<_>>());
        let moves = simulated.moves(filtered);
        let parts = simulated.exchange(&moves, Way::ToHolders, pack)?;
        Ok(parts.into_iter().flat_map(|(_, parts)| parts).collect())
    }

    /// Moves the truth on to time `end`, with process noise if there is a key for it, and returns it.
    fn run(&mut self, legs: &[Leg], noise: Option<Key>, end: f64) -> Result<Vec<f64>> {
        let Some(truth) = &mut self.truth else { return Ok(Vec::new()) };
        let parameters = &self.twin.model.sampled(&self.parameters);
        let key = noise.unwrap_or(Key([0, 0]));
        let run = Run { legs, parameters, noisy_columns: usize::from(noise.is_some()), key };
        let state = truth.walk(self.code.as_deref(), &run)?;
        if state.iter().all(|x| x.is_finite()) {
            return Ok(state);
        }
        let shorter = if self.twin.model.has_rates() { "try a smaller `model.dt`, or " } else { "" };
        Err(self.failed(end, &format!("its truth overflowed; {shorter}check `twin.parameters` and `twin.start`")))
    }

    fn failed(&self, time: f64, cause: &str) -> Error {
        let cause = format!("the fault is in the twin's simulation: {cause}");
        Error::Diverged { cycle: self.cycle as u64 + 1, time: self.axis.label(time), cause }
    }
}

/// A cycle's time as a written table gives it back: three intervals of 0.1 come to 0.3.
fn time(twin: &Twin, axis: &TimeAxis, cycle: usize) -> f64 {
    let time = axis.origin() + cycle as f64 * twin.interval;
    if cycle == 0 { time } else { axis.time(&axis.label(time)).unwrap_or(time) }
}

impl Twin {
    /// The known inputs that come with the readings.
    fn inputs_at(&self, time: f64) -> Vec<f64> {
        self.inputs.iter().filter_map(|input| input.evaluate(&mut Vec::new(), |_| time).next()).collect()
    }
}
