//! Smoothing in the local form: earlier analyses ride along as extra rows, and take the same
//! regressions on the readings (Evensen and van Leeuwen 2000).
//!
//! An old analysis is soon related to new readings by chance alone, and updating it further only
//! adds noise. So the smoother measures up to what age the updates do good, and keeps each cycle's
//! estimate as it is at that age. From then on it only follows the parameters, along its tangents.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use super::parameters::probes::Probes;
use super::retired::Retired;
use super::strays::Strays;
use super::transforms::Transforms;
use crate::analysis::RECENT;
use crate::backend::formula::{Formula, Operand, Outputs};
use crate::backend::kernels::Mix;
use crate::backend::sweep::Sweep;
use crate::backend::{Buffer, Precision, Vector};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::archive::Archive;
use crate::filter::engine::{Engine, Marginals};
use crate::geometry::regular::half_widths::HalfWidths;

/// The oldest age at first. It doubles while updates that old still do good.
const FIRST_AGES: u64 = 16;
/// An update does good if it takes this many times the variance that chance correlations would.
const BREAK_EVEN: f64 = 1.5;

pub struct Smoother {
    lag: u64,
    /// The forecast before its sweep.
    pub forecast: Buffer,
    /// Layers of the model's rows: this cycle's forecast, and then a ring of the latest analyses.
    stack: Buffer,
    /// Of each row of the stack, with what the parameters add.
    mean: Vector,
    variance: Vector,
    /// For each age from 1 on, the share of the variance that updates took beyond chance.
    benefits: Vec<f64>,
    /// The last cycle, and the last whose estimate is retired.
    cycle: u64,
    finished: u64,
    /// The retired estimates that are within the lag, up to that one.
    kept: VecDeque<Retired>,
}

/// What the cycle's pass did to the ensemble, in order, but for the inflation.
pub struct Replay<'a> {
    pub before_forecast: Mix<'a>,
    pub strays: &'a Strays,
    pub sweep: Sweep<'a>,
    /// What the transforms were given, if they updated the members.
    pub shape: Option<HalfWidths>,
    /// Σ g over the readings.
    pub gain: f64,
    pub after_sweep: Mix<'a>,
    /// The stored ensemble that came of it, and the loadings of its moments.
    pub analysis: Buffer,
    pub loadings: &'a [f64],
    /// Its probes, and the parameters' posterior.
    pub probes: &'a Probes,
    pub particles: &'a Particles,
}

/// The share of each variance that is gone, less the share that chance takes, is summed.
static TAKEN: LazyLock<Formula> = LazyLock::new(|| {
    Formula::new(|[before, variance, explained, chance]| {
        let after = variance + explained;
        let benefit = before.choose(((before - after - chance * variance) / before).max(-1.0), 0.0);
        Outputs { stored: vec![after], summed: vec![benefit] }
    })
});

/// For each past cycle: its layer, with room for the ring to grow and for a checkpoint's copy, and its moments.
pub fn bytes(rows: usize, columns: usize) -> u64 {
    rows as u64 * (20 * columns as u64 + 64)
}

impl Smoother {
    /// `None` unless past cycles are to be smoothed.
    pub fn new(engine: &mut Engine, columns: usize) -> Result<Option<Self>> {
        let lag = engine.problem.settings.smoothing.map_or(0, |smoothing| smoothing.lag());
        if lag == 0 {
            return Ok(None);
        }
        let ages = lag.min(FIRST_AGES) as usize;
        let stack = engine.backend.allocate((ages + 2) * engine.own.rows(), columns, Precision::F32)?;
        let zeros = Vector::from(vec![0.0; stack.rows]);
        Ok(Some(Self {
            lag,
            forecast: engine.allocate(columns)?,
            stack,
            mean: zeros.clone(),
            variance: zeros,
            benefits: vec![0.0; ages],
            cycle: 0,
            finished: 0,
            kept: VecDeque::new(),
        }))
    }

    /// The oldest age that the ring holds.
    fn ages(&self) -> u64 {
        self.benefits.len() as u64
    }

    fn layer(&self, cycle: u64) -> usize {
        1 + (cycle % (self.ages() + 1)) as usize
    }

    fn rows(&self, cycle: u64) -> std::ops::Range<usize> {
        self.layer(cycle) * self.forecast.rows..(self.layer(cycle) + 1) * self.forecast.rows
    }

    pub fn update(&mut self, engine: &mut Engine, replay: &Replay, transforms: Option<&mut Transforms>) -> Result<()> {
        self.cycle += 1;
        let rows = self.forecast.rows;
        let members = replay.sweep.members;
        let stack = self.stack;
        engine.backend.mix(stack, stack, &replay.before_forecast)?;
        replay.strays.replace(engine, stack)?;
        engine.backend.copy_rows(self.forecast, 0..rows, stack, 0)?;
        match transforms.zip(replay.shape) {
            Some((own, shape)) => own.analyse(engine, &replay.sweep.observed, stack, shape)?.0.store(engine, stack)?,
            None => drop(engine.backend.sweep(stack, &replay.sweep)?),
        }
        let backend = &mut engine.backend;
        backend.mix(stack, stack, &replay.after_sweep)?;
        backend.copy_rows(replay.analysis, 0..rows, stack, self.rows(self.cycle).start)?;
        let moments = backend.moments(stack, members, replay.loadings)?;

        // A reading takes a share taper·g·ρ² of a variance, and by chance ρ² is 1/(J − 1).
        let tapers = replay.sweep.taper.volume();
        let chance = tapers * replay.gain / (engine.problem.model.sites * (members - 1)) as f64;
        let operands = [
            Operand::Each(&self.variance),
            Operand::Each(&moments.variance),
            moments.explained.as_ref().map_or(Operand::Same(0.0), Operand::Each),
            Operand::Same(BREAK_EVEN * chance),
        ];
        let sizes: Vec<usize> = engine.own.variables.iter().map(|v| v.size).collect();
        let ([variance], benefits) = engine.map(&TAKEN, &sizes.repeat(stack.rows / rows), &operands)?;
        self.mean = moments.mean;
        self.variance = variance;
        let benefits = engine.backend.wait_for_sums(benefits)?;
        let oldest = self.ages().min(self.cycle - 1);
        for age in 1..=oldest {
            let found = benefits[self.layer(self.cycle - age) * sizes.len()..][..sizes.len()].iter().sum::<f64>();
            let found = found / engine.problem.model.rows() as f64;
            let sum = &mut self.benefits[age as usize - 1];
            *sum = (1.0 - RECENT) * *sum + found;
        }

        match self.useful_age(oldest) {
            Some(age) => self.finish(engine, replay, self.cycle - age),
            None if oldest == self.lag => self.finish(engine, replay, self.cycle - oldest),
            None if oldest == self.ages() => self.grow(engine),
            None => Ok(()),
        }
    }

    /// The age up to which updates do the most good, if enough older ones have been seen to do none.
    fn useful_age(&self, oldest: u64) -> Option<u64> {
        let mut best = (0, 0.0);
        let mut total = 0.0;
        for (age, benefit) in (1..=oldest).zip(&self.benefits) {
            total += benefit;
            if total >= best.1 {
                best = (age, total);
            }
        }
        Some(best.0.max(1)).filter(|age| age + age / 4 + 4 <= oldest)
    }

    /// Retires the estimates up to this cycle's.
    fn finish(&mut self, engine: &mut Engine, replay: &Replay, last: u64) -> Result<()> {
        while self.finished < last {
            self.finished += 1;
            let marginals = self.in_stack(engine, self.finished)?;
            let mut retired = Retired::new(marginals, replay.probes);
            // Later readings say nothing of the past values of a parameter that drifts.
            let priors = &engine.problem.parameters;
            let is_static = !priors.is_empty() && priors.iter().all(|prior| prior.drift == 0.0);
            if is_static && self.cycle - self.finished < self.lag {
                let ensemble = engine.backend.read(self.stack, self.rows(self.finished))?;
                let probe_columns = ensemble.chunks(self.stack.columns).map(|row| &row[replay.sweep.members..]);
                retired.follow_parameters(probe_columns, replay.particles);
            }
            self.kept.push_back(retired);
        }
        let unwanted = (self.kept.len() as u64 + self.cycle - self.finished - 1).saturating_sub(self.lag);
        self.kept.drain(..unwanted as usize);
        Ok(())
    }

    fn in_stack(&self, engine: &mut Engine, cycle: u64) -> Result<Marginals> {
        let rows: Vec<usize> = self.rows(cycle).collect();
        let backend = &mut engine.backend;
        let mean = backend.download(&self.mean, Some(&rows))?;
        let variance = backend.download(&self.variance, Some(&rows))?;
        Ok(Marginals { mean: backend.wait(mean)?, sd: backend.wait(variance)?.into_iter().map(f64::sqrt).collect() })
    }

    /// Doubles the ring.
    fn grow(&mut self, engine: &mut Engine) -> Result<()> {
        let backend = &mut engine.backend;
        let cycles = self.cycle - self.ages()..=self.cycle;
        let sources: Vec<_> = cycles.clone().map(|cycle| self.rows(cycle)).collect();
        let old_stack = self.stack;
        let old = [backend.fetch(&self.mean)?, backend.fetch(&self.variance)?];
        self.benefits.resize(self.lag.min(2 * self.ages()) as usize, 0.0);
        self.stack = backend.allocate(self.stack_rows(), old_stack.columns, Precision::F32)?;
        let mut new = [vec![0.0; self.stack.rows], vec![0.0; self.stack.rows]];
        for (cycle, source) in cycles.zip(sources) {
            new.iter_mut().zip(&old).for_each(|(new, old)| new[self.rows(cycle)].copy_from_slice(&old[source.clone()]));
            backend.copy_rows(old_stack, source, self.stack, self.rows(cycle).start)?;
        }
        [self.mean, self.variance] = new.map(Vector::from);
        Ok(())
    }

    fn stack_rows(&self) -> usize {
        (self.benefits.len() + 2) * self.forecast.rows
    }

    /// Of cycles within the lag.
    pub fn smoothed(
        &self,
        engine: &mut Engine,
        particles: &Particles,
        cycles: RangeInclusive<u64>,
    ) -> Result<Vec<Marginals>> {
        let of = |cycle: u64| match self.finished.checked_sub(cycle) {
            Some(back) => Ok(self.kept[self.kept.len() - 1 - back as usize].marginals(particles)),
            None => self.in_stack(engine, cycle),
        };
        cycles.map(of).collect()
    }

    pub fn archive(&mut self, archive: &mut Archive, probes: &Probes) -> Result<()> {
        archive.growing("smoother_benefits", &mut self.benefits)?;
        if self.stack.rows != self.stack_rows() {
            self.stack = archive.backend().allocate(self.stack_rows(), self.stack.columns, Precision::F32)?;
            self.mean = vec![0.0; self.stack.rows].into();
            self.variance = self.mean.clone();
        }
        archive.buffer("smoother_stack", self.stack)?;
        archive.vector("smoother_mean", &mut self.mean)?;
        archive.vector("smoother_variance", &mut self.variance)?;
        let mut cycles = [self.cycle as f64, self.finished as f64];
        archive.fixed("smoother_cycles", &mut cycles)?;
        [self.cycle, self.finished] = cycles.map(|cycle| cycle as u64);

        let mut kept: Vec<f64> = self.kept.iter().flat_map(Retired::numbers).collect();
        let layout = Retired::layout(|width| archive.rows(width), probes.centre.len());
        archive.laid_out("smoother_kept", &mut kept, layout)?;
        self.kept = Retired::from_numbers(&kept, self.forecast.rows, &probes.space).collect();
        Ok(())
    }
}
