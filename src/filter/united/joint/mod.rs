//! `united` for a few variables: every particle carries its own state, and the prior is the kernel
//! mixture over them.

pub mod backward;
mod cloud;
mod mixture;
mod weighed;

use std::ops::RangeInclusive;

use faer::Mat;

use super::gaussian::{Gaussian, from_rows};
use super::informed;
use crate::analysis::inflation::missing_variance;
use crate::backend::evidence::{CAP, Sums};
use crate::backend::random::{Key, Purpose};
use crate::backend::{Buffer, Precision, ReadingSet};
use crate::error::Result;
use crate::filter::archive::Archive;
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Marginals, Method};
use crate::filter::particles::{effective_share, resample};
use crate::filter::{Health, Particles, Problem, Sizes, Smoothing};
use crate::model::{Censoring, Reading};
use backward::Regression;
use cloud::Cloud;
use mixture::Map;

/// What each reading takes off the running sum of surprise.
const SLACK: f64 = 1.0;
/// The sum at which the truth is lost. Two wild readings do not reach it, and after a loss one does.
const ALARM: f64 = 2.0 * CAP + 2.0;
const AFTER_ALARM: f64 = ALARM - CAP + 3.0;

/// The cloud's size unless one is set.
const MEMBERS: usize = 4000;
/// A kernel mixture needs this many members for each unknown.
const MEMBERS_PER_UNKNOWN: usize = 10;

pub struct Joint {
    scratch: Buffer,
    /// n, the state's values and the parameters.
    unknowns: usize,
    informed: Vec<bool>,
    /// The running sum of the readings' surprise.
    surprise: f64,
    /// For smoothing: the regressions of the cycles held, the oldest first, and the last cycle's number.
    regressions: Vec<f64>,
    last_cycle: f64,
}

/// `None` if the problem has a field, or the cloud is too small.
pub fn sizes(problem: &Problem) -> Option<Sizes> {
    let Problem { model, settings, .. } = problem;
    let p = problem.parameters.len();
    let n = model.rows() + p;
    let usual = MEMBERS.max(MEMBERS_PER_UNKNOWN * n);
    let count = match p {
        0 => settings.members.unwrap_or(usual),
        _ => settings.particles.unwrap_or(usual).max(settings.members.unwrap_or(0)),
    };
    if model.has_fields() || count < MEMBERS_PER_UNKNOWN * n {
        return None;
    }
    let rows = n + n.max(model.channels.len());
    let particles = if p == 0 { 0 } else { count };
    let host_bytes = 8 * (count * (2 * p + 8) + 12 * rows * rows) as u64;
    Some(Sizes { members: count, particles, rows, columns: count, buffers: 2, host_bytes })
}

pub fn start(engine: &mut Engine, sizes: Sizes) -> Result<(Box<dyn Method>, Belief)> {
    let ensemble = engine.backend.allocate(sizes.rows, sizes.columns, Precision::F32)?;
    let scratch = engine.backend.allocate(sizes.rows, sizes.columns, Precision::F32)?;
    let unknowns = engine.problem.model.rows() + engine.problem.parameters.len();
    let method = Joint {
        scratch,
        unknowns,
        informed: informed::unknowns(&engine.problem),
        surprise: 0.0,
        regressions: Vec::new(),
        last_cycle: 0.0,
    };
    let particles = engine.prior_particles(sizes.columns);
    Ok((Box::new(method), Belief { ensemble, particles }))
}

/// One reading for each channel that says all that the channel's readings say, and the readings'
/// log density if the merged ones were predicted exactly.
fn merge(readings: &[Reading]) -> (ReadingSet, f64) {
    let mut merged = Vec::new();
    let mut log_density = 0.0;
    for same in readings.chunk_by(|a, b| a.channel == b.channel) {
        let precision: f64 = same.iter().map(|r| r.sd.powi(-2)).sum();
        let value =
            same[0].value + same.iter().map(|r| (r.value - same[0].value) / r.sd.powi(2)).sum::<f64>() / precision;
        let cost = |r: &Reading| ((r.value - value) / r.sd).powi(2) + (std::f64::consts::TAU * r.sd * r.sd).ln();
        log_density -= same.iter().map(cost).sum::<f64>() / 2.0;
        merged.push(Reading { value, sd: precision.powf(-0.5), ..same[0] });
    }
    (merged.into(), log_density)
}

impl Method for Joint {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let x = belief.ensemble;
        let d = engine.problem.model.rows();
        let n = self.unknowns;
        let priors = engine.problem.parameters.clone();
        let fixed = engine.problem.settings.inflation;
        let [drift_key, recovery_key, analysis_key] = [Purpose::Parameters, Purpose::Recovery, Purpose::Analysis]
            .map(|purpose| engine.key(purpose, cycle.number));
        let lag = engine.problem.settings.smoothing.map_or(0, Smoothing::lag);
        let before = (lag > 0 && cycle.number > 1).then(|| engine.backend.read(x, 0..n)).transpose()?;
        belief.particles.drift(&priors, cycle.span, &mut drift_key.rng());
        engine.backend.write(x, d, &belief.particles.values)?;
        engine.propagate(x, &engine.forecast_plan(cycle, &belief.particles.values, x.columns))?;

        let channels = &engine.problem.model.clone().channels;
        let is_plain =
            |r: &Reading| r.censoring == Censoring::None && channels[r.channel as usize].likelihood.is_plain();
        let (plain, others): (Vec<Reading>, Vec<Reading>) = cycle.observed.readings.iter().partition(|r| is_plain(r));
        let (readings, log_density) = merge(&plain);
        let scratch = self.scratch;
        let particles = &mut belief.particles;
        let mut cloud =
            Cloud { engine, cycle, x, scratch, unknowns: n, informed: &self.informed, particles, readings: &readings };
        let overflowed = cloud.predict()?;
        let prior = cloud.moments(n + readings.len())?;
        let variance = |row: usize| prior.matrix[row * (prior.mean.len() + 1)].max(0.0);
        // A reading's miss in predicted sds, and the cloud's share of that variance.
        let compare = |reading: &Reading| {
            let row = n + readings.partition_point(|merged| merged.channel < reading.channel);
            let total = variance(row) + reading.sd.powi(2);
            ((reading.value - prior.mean[row]) / total.sqrt(), variance(row) / total)
        };
        let residual = |(m, reading)| if is_plain(reading) { Ok(compare(reading).0 as f32) } else { cloud.residual(m) };
        let innovations = cycle.observed.readings.iter().enumerate().map(residual).collect::<Result<_>>()?;

        let mut sums = Sums::default();
        readings.iter().map(compare).for_each(|(miss, gain)| sums += Sums::of(miss * miss, gain));
        let surprise = (self.surprise + sums.excess - SLACK * sums.count).max(0.0);
        let lost = surprise > ALARM;
        self.surprise = if lost { AFTER_ALARM } else { surprise };
        let inflation = match fixed {
            Some(factor) if !readings.is_empty() => factor,
            None if lost => (1.0 + missing_variance(&sums)).sqrt(),
            _ => 1.0,
        };
        let mut factors = Vec::new();
        if inflation > 1.0 {
            let states = std::iter::repeat_n(inflation, d);
            // A loss puts the parameters in doubt too, though less, and never beyond their prior.
            let doubt = if fixed.is_none() { inflation.sqrt() } else { 1.0 };
            let parameters =
                (d..).zip(&priors).map(|(row, prior)| doubt.min(prior.spread() / variance(row).sqrt()).max(1.0));
            factors = states
                .chain(parameters)
                .zip(&self.informed)
                .map(|(factor, &informed)| if informed { factor } else { 1.0 })
                .collect();
        }
        if let Some(before) = before {
            let after = cloud.engine.backend.read(x, 0..n)?;
            Regression::fit(&before, &after, &cloud.particles.weights, &factors).hold(&mut self.regressions, lag);
            self.last_cycle = cycle.number as f64;
        }
        if inflation > 1.0 {
            cloud.widen(&prior, &factors, fixed.is_none(), recovery_key)?;
            cloud.predict()?;
        }

        let inflate = if fixed.is_none() { &self.informed[..d] } else { &[] };
        let (mut log_evidence, sampling) = cloud.assimilate(inflate, overflowed > 0, analysis_key)?;
        let none = ReadingSet::from(Vec::new());
        if !others.is_empty() {
            cloud.readings = &none;
            log_evidence += cloud.weigh(&others, analysis_key.child(u64::MAX))?;
        }
        let state = cloud.moments(d)?;
        let weights = &belief.particles.weights;
        let unbiased = 1.0 / (1.0 - weights.iter().map(|w| w * w).sum::<f64>()).max(0.5);
        let sd = (0..d).map(|row| (unbiased * state.matrix[row * (d + 1)].max(0.0)).sqrt()).collect();
        let mean = state.mean.iter().zip(&engine.problem.model.variables).map(|(&mean, v)| v.clamp(mean)).collect();
        let effective_share = Some(effective_share(weights));
        let inflation = Some(inflation * sampling);
        let health = Health { effective_share, inflation, ..Health::default() };
        Ok(Analysis {
            mean,
            sd,
            log_likelihood: log_density + log_evidence,
            innovations,
            health,
            overflowed,
            lost,
            ..Analysis::default()
        })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let d = engine.problem.model.rows();
        let parents = resample(&belief.particles.weights, self.scratch.columns, &mut key.rng());
        let copy = Map::new(vec![0.0; d], &Mat::identity(d, d), vec![0.0; d]);
        engine.backend.affine(belief.ensemble, self.scratch, &parents, &copy.affine())?;
        Ok((self.scratch, belief.particles.select(&parents)))
    }

    fn smoothed(
        &mut self,
        engine: &mut Engine,
        belief: &Belief,
        cycles: RangeInclusive<u64>,
    ) -> Result<Vec<Marginals>> {
        let n = self.unknowns;
        let cloud = engine.backend.covariance(belief.ensemble, n, &belief.particles.weights)?;
        let last = Gaussian { mean: cloud.mean, covariance: from_rows(&cloud.matrix, n, n) };
        let ago = |cycle: &u64| (self.last_cycle as u64 - cycle) as usize;
        Ok(backward::smooth(&engine.problem.model, last, &self.regressions, ago(cycles.end())..=ago(cycles.start())))
    }

    fn archive(&mut self, archive: &mut Archive) -> Result<()> {
        archive.growing("regressions", &mut self.regressions)?;
        archive.number("last_cycle", &mut self.last_cycle)?;
        archive.number("surprise", &mut self.surprise)
    }
}
