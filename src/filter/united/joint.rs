//! `united` for a few variables: every particle carries its own state, and the prior is the kernel
//! mixture over them.
//!
//! A buffer's rows are the n unknowns (state, then parameters), and after them either the
//! predicted readings or fresh noise.

use faer::Mat;

use super::gaussian::{Matrix, Root, deviations, from_rows};
use super::mixture::{Map, Mixture, Stage};
use super::{informed, knob};
use crate::backend::kernels::{Covariance, Draw, Observed, Propagate};
use crate::backend::random::{Key, Purpose};
use crate::backend::{Buffer, Precision};
use crate::error::Result;
use crate::filter::engine::{Analysis, Belief, Cycle, Engine, Method, OVERFLOW};
use crate::filter::particles::{effective_share, normalise, resample};
use crate::filter::{Health, Particles, Sizes};
use crate::model::Steps;
use crate::observations::Reading;

const ALARM: &str = "alarm";

pub struct Joint {
    scratch: Buffer,
    /// n.
    unknowns: usize,
    informed: Vec<bool>,
}

pub fn start(engine: &mut Engine, sizes: Sizes) -> Result<(Box<dyn Method>, Belief)> {
    let ensemble = engine.backend.allocate(sizes.rows, sizes.columns, Precision::F32)?;
    let scratch = engine.backend.allocate(sizes.rows, sizes.columns, Precision::F32)?;
    engine.draw_prior(ensemble, sizes.columns)?;
    let unknowns = engine.problem.model.rows() + engine.problem.parameters.len();
    let method = Joint { scratch, unknowns, informed: informed::variables(&engine.problem) };
    let (particles, memory) = (engine.prior_particles(sizes.columns), [(ALARM.into(), vec![0.0])].into());
    Ok((Box::new(method), Belief { ensemble, particles, memory }))
}

/// One reading for each channel that says all that the channel's readings say, and the readings'
/// log density if the merged ones were predicted exactly.
fn merge(readings: &[Reading]) -> (Vec<Reading>, f64) {
    let (mut merged, mut log_density) = (Vec::new(), 0.0);
    for same in readings.chunk_by(|a, b| a.channel == b.channel) {
        let precision: f64 = same.iter().map(|r| r.sd.powi(-2)).sum();
        let value =
            same[0].value + same.iter().map(|r| (r.value - same[0].value) / r.sd.powi(2)).sum::<f64>() / precision;
        let cost = |r: &Reading| ((r.value - value) / r.sd).powi(2) + (std::f64::consts::TAU * r.sd * r.sd).ln();
        log_density -= same.iter().map(cost).sum::<f64>() / 2.0;
        merged.push(Reading { value, sd: precision.powf(-0.5), ..same[0] });
    }
    (merged, log_density)
}

/// The weights times exp(−share·misfit / 2), normalised, and the logarithm of their sum.
fn reweigh(weights: &[f64], misfits: &[f64], share: f64) -> Option<(Vec<f64>, f64)> {
    normalise(&weights.iter().zip(misfits).map(|(w, misfit)| w.ln() - share * misfit / 2.0).collect::<Vec<_>>())
}

/// One cycle's work on the cloud.
struct Cloud<'a> {
    engine: &'a mut Engine,
    cycle: &'a Cycle<'a>,
    x: Buffer,
    scratch: Buffer,
    unknowns: usize,
    particles: &'a mut Particles,
    readings: &'a [Reading],
}

impl Method for Joint {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let (x, d, n) = (belief.ensemble, engine.problem.model.rows(), self.unknowns);
        let key = engine.key(Purpose::Analysis, cycle.number);
        belief.particles.drift(
            &engine.problem.parameters,
            cycle.span,
            &mut engine.key(Purpose::Parameters, cycle.number).rng(),
        );
        engine.backend.write(x, d, &belief.particles.values)?;
        engine.propagate(x, &engine.run(cycle, &belief.particles.values, x.columns))?;

        let (readings, mut log_likelihood) = merge(cycle.observed.readings);
        let fixed = engine.problem.settings.inflation;
        let mut cloud = Cloud {
            engine,
            cycle,
            x,
            scratch: self.scratch,
            unknowns: n,
            particles: &mut belief.particles,
            readings: &readings,
        };
        let overflowed = cloud.predict()?;
        let prior = cloud.moments(n + readings.len())?;
        let variance = |row: usize| prior.matrix[row * (prior.mean.len() + 1)].max(0.0);
        let innovation = |reading: &Reading| {
            let row = n + readings.partition_point(|merged| merged.channel < reading.channel);
            ((reading.value - prior.mean[row]) / (variance(row) + reading.sd.powi(2)).sqrt()) as f32
        };
        let innovations: Vec<f32> = cycle.observed.readings.iter().map(innovation).collect();

        // Misses that go on being large mean that the truth has left the cloud.
        let (mut excess, mut raw, mut gain) = (0.0, 0.0, 0.0);
        for (row, reading) in (n..).zip(&readings) {
            let total = variance(row) + reading.sd.powi(2);
            let squared = (reading.value - prior.mean[row]).powi(2) / total;
            excess += squared.min(knob("JCAP", 12.0)) - 1.0 - knob("JSLACK", 1.0);
            raw += squared - 1.0;
            gain += variance(row) / total;
        }
        let mut alarm = (belief.memory[ALARM][0] + excess).max(0.0);
        let lost = alarm > knob("JALARM", 22.0);
        let mut inflation = fixed.filter(|_| !readings.is_empty()).unwrap_or(1.0);
        if lost {
            alarm = knob("JRESET", 12.0);
            inflation = fixed.unwrap_or((1.0 + raw / gain.max(1e-9)).clamp(1.0, knob("JMOST", 100.0)).sqrt());
        }
        belief.memory.insert(ALARM.into(), vec![alarm]);
        let inflatable = |row: usize| self.informed.get(row).copied().unwrap_or(fixed.is_none());
        if inflation > 1.0 {
            let factor = |row: usize| match row.checked_sub(d) {
                _ if !inflatable(row) => 1.0,
                None => inflation,
                Some(p) => inflation.sqrt().min(cloud.engine.problem.parameters[p].sd / variance(row).sqrt()).max(1.0),
            };
            let factors: Vec<f64> = (0..n).map(factor).collect();
            cloud.widen(&prior, &factors, lost, key.child(u64::MAX))?;
            cloud.predict()?;
        }

        let ceilings: Vec<f64> =
            (0..n).map(|row| if fixed.is_none() && inflatable(row) { f64::INFINITY } else { 0.0 }).collect();
        let (log_evidence, sampling) = cloud.assimilate(&ceilings, overflowed > 0, key)?;
        log_likelihood += log_evidence;

        let state = cloud.moments(d)?;
        let weights = &belief.particles.weights;
        let unbiased = 1.0 / (1.0 - weights.iter().map(|w| w * w).sum::<f64>()).max(0.5);
        let sd = (0..d).map(|row| (unbiased * state.matrix[row * (d + 1)].max(0.0)).sqrt()).collect();
        let mean = state.mean.iter().zip(&engine.problem.model.variables).map(|(&mean, v)| v.clamp(mean)).collect();
        let health = Health {
            effective_share: Some(effective_share(weights)),
            inflation: Some(inflation * sampling),
            ..Health::default()
        };
        Ok(Analysis { mean, sd, log_likelihood, innovations, health, overflowed, lost })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, key: Key) -> Result<(Buffer, Particles)> {
        let (d, parents) =
            (engine.problem.model.rows(), resample(&belief.particles.weights, self.scratch.columns, &mut key.rng()));
        let copy = Map::new(vec![0.0; d], &Mat::identity(d, d), vec![0.0; d]);
        engine.backend.affine(belief.ensemble, self.scratch, &parents, &copy.affine())?;
        Ok((self.scratch, belief.particles.select(&parents)))
    }
}

impl Cloud<'_> {
    fn moments(&mut self, rows: usize) -> Result<Covariance> {
        self.engine.backend.covariance(self.x, rows, &self.particles.weights)
    }

    /// Fills in the predicted readings. Members that are not finite lose their weight, and are counted.
    fn predict(&mut self) -> Result<usize> {
        let observed = Observed { readings: self.readings, ..self.cycle.observed };
        self.engine.backend.observe(self.x, &observed, self.unknowns)?;
        let rows = self.unknowns + self.readings.len();
        let sum = Map::new(vec![0.0; rows], &Mat::from_fn(1, rows, |_, r| 1.0 + r as f64 / rows as f64), vec![0.0]);
        let sizes = self.engine.backend.distances(self.x, &sum.affine())?;
        let misfits: Vec<f64> = sizes.iter().map(|&size| if size.is_finite() { 0.0 } else { f64::NAN }).collect();
        let dropped = misfits.iter().zip(&self.particles.weights).filter(|&(m, &w)| m.is_nan() && w > 0.0).count();
        if dropped > 0 {
            self.particles.weights = self.reweigh(&misfits, 1.0)?.0;
        }
        Ok(dropped)
    }

    fn reweigh(&self, misfits: &[f64], share: f64) -> Result<(Vec<f64>, f64)> {
        reweigh(&self.particles.weights, misfits, share).ok_or_else(|| self.engine.diverged(self.cycle, OVERFLOW))
    }

    /// Each member's sum of squared misses, in the readings' sds.
    fn misfits(&mut self) -> Result<Vec<f64>> {
        let (n, readings) = (self.unknowns, self.readings);
        if readings.is_empty() {
            return Ok(vec![0.0; self.x.columns]);
        }
        let origin = std::iter::repeat_n(0.0, n).chain(readings.iter().map(|r| r.value)).collect();
        let matrix =
            Mat::from_fn(
                readings.len(),
                n + readings.len(),
                |m, r| if r == n + m { 1.0 / readings[m].sd } else { 0.0 },
            );
        self.engine.backend.distances(self.x, &Map::new(origin, &matrix, vec![0.0; readings.len()]).affine())
    }

    /// Applies the likelihood: by weights alone while enough members keep some, else in stages of
    /// the mixture's update. Returns the log evidence, and the inflation that made up for sampling.
    fn assimilate(&mut self, ceilings: &[f64], mut renew: bool, key: Key) -> Result<(f64, f64)> {
        let (n, count) = (self.unknowns, self.x.columns as f64);
        let (mut rest, mut log_evidence, mut inflation) = (1.0, 0.0, 1.0);
        // Silverman's rule, scaled.
        let mut kernel = (knob("H", 0.5) * (4.0 / ((n + 2) as f64 * count)).powf(2.0 / (n + 4) as f64)).min(1.0);
        for stage in 0u64.. {
            let misfits = self.misfits()?;
            let (weights, log_total) = self.reweigh(&misfits, rest)?;
            if !renew && effective_share(&weights) >= knob("KEEP", 0.5) {
                self.particles.weights = weights;
                return Ok((log_evidence + log_total, inflation));
            }
            // A first small share, by weights, takes the wild members out of the kernels' covariance.
            let floor = knob("SCREEN", 0.9) * effective_share(&self.particles.weights);
            let mut share = rest / 4.0;
            for _ in 0..40 {
                let (weights, log_total) = self.reweigh(&misfits, share)?;
                if effective_share(&weights) >= floor {
                    (self.particles.weights, rest, log_evidence) = (weights, rest - share, log_evidence + log_total);
                    break;
                }
                share /= 4.0;
            }

            let mixture = Mixture::new(self.moments(n + self.readings.len())?, self.readings);
            // One stage narrows the cloud a hundredfold at most, which f32 covariances can follow.
            let mut share = if stage < 30 { rest.min(1e4 / mixture.sharpness()) } else { rest };
            let floor = knob("FLOOR", 0.25).min(0.7 * effective_share(&self.particles.weights));
            let (weights, log_total) = loop {
                let (misfit, volume) = mixture.misfit(Stage { share, kernel });
                let misfits = if self.readings.is_empty() {
                    misfits.clone()
                } else {
                    self.engine.backend.distances(self.x, &misfit.affine())?
                };
                let (weights, log_total) = self.reweigh(&misfits, 1.0)?;
                if effective_share(&weights) >= floor || kernel >= 1.0 {
                    break (weights, log_total + volume);
                }
                share /= 2.0;
            };
            (self.particles.weights, rest, log_evidence) = (weights, rest - share, log_evidence + log_total);

            let (centres, spread) = mixture.posterior(Stage { share, kernel });
            let (mean, between) = centres.moments(&self.moments(n + self.readings.len())?);
            let effective = count * effective_share(&self.particles.weights);
            let factor = (1.0 + knob("JINF", 2.0) * n as f64 * (1.0 - kernel) / effective).sqrt();
            let scale = |r: usize| if ceilings[r] > 0.0 { factor } else { 1.0 };
            let target = Mat::from_fn(n, n, |r, c| (between[(r, c)] + spread[(r, c)]) * scale(r) * scale(c));
            let extra = Mat::from_fn(n, n, |r, c| {
                spread[(r, c)] + knob("JADD", 0.0) * (target[(r, c)] - between[(r, c)] - spread[(r, c)])
            });
            self.renew(&centres, &extra, mean, &target, key.child(stage))?;
            inflation *= (0..n).map(scale).sum::<f64>() / n as f64;
            if rest <= 0.0 {
                break;
            }
            self.predict()?;
            (kernel, renew) = ((kernel * knob("GROW", 1.5)).min(1.0), false);
        }
        Ok((log_evidence, inflation))
    }

    /// Multiplies each unknown's spread. After a loss, by fresh noise, which reaches every direction.
    fn widen(&mut self, cloud: &Covariance, factors: &[f64], fresh: bool, key: Key) -> Result<()> {
        let (n, rows) = (self.unknowns, cloud.mean.len());
        let (mean, covariance) =
            (cloud.mean[..n].to_vec(), from_rows(&cloud.matrix, rows, rows).submatrix(0, 0, n, n).to_owned());
        let diagonal = |f: &dyn Fn(usize) -> f64| Mat::from_fn(n, n, |r, c| if r == c { f(r) } else { 0.0 });
        if fresh {
            let noise = diagonal(&|r| (factors[r].powi(2) - 1.0) * covariance[(r, r)]);
            return self.renew(
                &Map::new(mean.clone(), &Mat::identity(n, n), mean.clone()),
                &noise,
                mean,
                &(covariance + &noise),
                key,
            );
        }
        for (row, factor) in factors.iter().enumerate().filter(|&(_, &factor)| factor > 1.0) {
            let shift = &[(1.0 - factor) * mean[row]];
            self.engine
                .backend
                .draw(self.x, &Draw { first_row: row, scale: *factor, shift, sd: &[], noisy_columns: 0, key })?;
        }
        self.keep_within_bounds()
    }

    /// Draws equally weighted members from the mixture with these centres and this kernel, and
    /// corrects them to the exact mean and covariance, which removes most of the sampling noise.
    fn renew(&mut self, centres: &Map, kernel: &Matrix, mean: Vec<f64>, covariance: &Matrix, key: Key) -> Result<()> {
        let (n, count, backend) = (self.unknowns, self.x.columns, &mut self.engine.backend);
        let mut rng = key.rng();
        backend.affine(self.x, self.scratch, &resample(&self.particles.weights, count, &mut rng), &centres.affine())?;
        backend.draw(
            self.scratch,
            &Draw { first_row: n, scale: 0.0, shift: &vec![0.0; n], sd: &vec![1.0; n], noisy_columns: count, key },
        )?;
        self.particles.weights = vec![1.0 / count as f64; count];
        let drawn = backend.covariance(self.scratch, 2 * n, &self.particles.weights)?;

        let (scale, root) = (deviations(covariance), Root::of(kernel).forward);
        let sum = Mat::from_fn(n, 2 * n, |r, c| if c < n { f64::from(r == c) } else { root[(r, c - n)] });
        let found = &sum * from_rows(&drawn.matrix, 2 * n, 2 * n) * sum.transpose();
        // The ridge leaves alone the directions too thin for an f32 covariance to measure.
        let correction = Root::new(covariance, &scale, 1e-5).forward * Root::new(&found, &scale, 1e-5).inverse;
        let everyone: Vec<u32> = (0..count as u32).collect();
        backend.affine(self.scratch, self.x, &everyone, &Map::new(drawn.mean, &(correction * sum), mean).affine())?;
        self.keep_within_bounds()
    }

    /// Clamps the states and mirrors the parameters, which it also brings to the host.
    fn keep_within_bounds(&mut self) -> Result<()> {
        let (engine, d) = (&mut *self.engine, self.unknowns - self.particles.rows().len());
        self.particles.values = engine.backend.read(self.x, d..self.unknowns)?;
        for (row, prior) in self.particles.values.chunks_mut(self.x.columns).zip(&engine.problem.parameters) {
            row.iter_mut().for_each(|x| *x = prior.reflect(*x));
        }
        engine.backend.write(self.x, d, &self.particles.values)?;
        let still = Steps { count: 0, ..self.cycle.steps };
        engine
            .backend
            .propagate(self.x, &Propagate { steps: still, ..engine.run(self.cycle, &self.particles.values, 0) })
    }
}
