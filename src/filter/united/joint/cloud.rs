//! One cycle's work on the joint cloud of states and parameters.
//!
//! A buffer's rows are the n unknowns (state, then parameters), and after them either the
//! predicted readings or fresh noise.

use faer::Mat;

use super::mixture::{Map, Mixture, Stage};
use crate::backend::kernels::{Covariance, Draw, Observed, Propagate};
use crate::backend::random::Key;
use crate::backend::{Buffer, ReadingSet};
use crate::error::Result;
use crate::filter::Particles;
use crate::filter::engine::{Cycle, EVERYONE, Engine, overflow};
use crate::filter::particles::{effective_share, normalise, resample};
use crate::filter::united::gaussian::{Matrix, Root, deviations, from_rows};
use crate::model::Steps;

/// The effective share down to which weights alone will do, and that which a stage may leave.
const WEIGHTS_SUFFICE: f64 = 0.5;
const STAGE_LEAVES: f64 = 0.25;
/// The first stage's h², as a share of Silverman's.
const KERNEL: f64 = 0.2;
/// Its least if there are parameters. Nothing else renews them, and with narrower kernels their
/// intervals come out too short.
const LEAST_KERNEL: f64 = 0.15;
/// By how much h² grows from stage to stage. At 1 the weights stay even, so the stages end.
const KERNEL_GROWTH: f64 = 1.5;
/// Readings that leave under this effective share, and have more than this surprise, are beyond
/// the cloud's tails. Weights would pick a few members for no reason, so the Kalman step is taken.
const UNSUPPORTED: f64 = 0.02;
const FAR: f64 = 8.0;
/// One stage narrows a variance by this factor at most, which f32 covariances can follow.
const MOST_NARROWING: f64 = 1e4;
const MOST_STAGES: u64 = 30;

pub struct Cloud<'a> {
    pub engine: &'a mut Engine,
    pub cycle: &'a Cycle<'a>,
    pub x: Buffer,
    pub scratch: Buffer,
    /// n.
    pub unknowns: usize,
    /// For each unknown, whether readings can tell anything about it.
    pub informed: &'a [bool],
    pub particles: &'a mut Particles,
    /// At most one for each channel.
    pub readings: &'a ReadingSet,
}

impl Cloud<'_> {
    /// Of the first `rows` rows. To an unknown that no reading informs the weights are only noise,
    /// so it is measured without them, and as unrelated to the rest.
    pub fn moments(&mut self, rows: usize) -> Result<Covariance> {
        let backend = &mut self.engine.backend;
        let weights = &self.particles.weights;
        let mut moments = backend.covariance(self.x, rows, weights)?;
        let apart = |row: usize| self.informed.get(row) == Some(&false);
        if (0..rows).any(apart) {
            let alive = weights.iter().filter(|&&w| w > 0.0).count() as f64;
            let even: Vec<f64> = weights.iter().map(|&w| f64::from(w > 0.0) / alive).collect();
            let plain = backend.covariance(self.x, rows, &even)?;
            for a in (0..rows).filter(|&row| apart(row)) {
                moments.mean[a] = plain.mean[a];
                for b in 0..rows {
                    let entry = if apart(b) { plain.matrix[a * rows + b] } else { 0.0 };
                    moments.matrix[a * rows + b] = entry;
                    moments.matrix[b * rows + a] = entry;
                }
            }
        }
        Ok(moments)
    }

    /// Fills in the predicted readings. Members that are not finite lose their weight, and are counted.
    pub fn predict(&mut self) -> Result<usize> {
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

    /// The weights times exp(−share·misfit / 2), normalised, and the logarithm of their sum.
    fn reweigh(&self, misfits: &[f64], share: f64) -> Result<(Vec<f64>, f64)> {
        let each = self.particles.weights.iter().zip(misfits);
        normalise(&each.map(|(weight, misfit)| weight.ln() - share * misfit / 2.0).collect::<Vec<_>>())
            .ok_or_else(|| self.engine.diverged(self.cycle, overflow(EVERYONE)))
    }

    /// Each member's sum of squared misses, in the readings' sds.
    fn misfits(&mut self) -> Result<Vec<f64>> {
        let n = self.unknowns;
        let readings = self.readings;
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
    /// the mixture's update. The rows marked in `inflate` are widened for the sampling error.
    /// Returns the log evidence, and the mean of that inflation.
    pub fn assimilate(&mut self, inflate: &[bool], mut renew: bool, key: Key) -> Result<(f64, f64)> {
        let n = self.unknowns;
        let count = self.x.columns as f64;
        let rows = self.unknowns + self.readings.len();
        let mut rest = 1.0;
        let mut log_evidence = 0.0;
        let mut inflation = 1.0;
        let silverman = (4.0 / ((n + 2) as f64 * count)).powf(2.0 / (n + 4) as f64);
        let mut kernel = (KERNEL * silverman).max(if self.particles.values.is_empty() { 0.0 } else { LEAST_KERNEL });
        for stage in 0..=MOST_STAGES {
            let misfits = self.misfits()?;
            let (weights, log_total) = self.reweigh(&misfits, rest)?;
            if !renew && effective_share(&weights) >= WEIGHTS_SUFFICE {
                self.particles.weights = weights;
                return Ok((log_evidence + log_total, inflation));
            }
            let (share, log_total) = self.screen(&misfits, rest)?;
            rest -= share;
            log_evidence += log_total;

            let mixture = Mixture::new(self.moments(rows)?, self.readings);
            if effective_share(&weights) < UNSUPPORTED && mixture.surprise(rest) > FAR {
                kernel = 1.0;
            }
            let share = if stage < MOST_STAGES { rest.min(MOST_NARROWING / mixture.sharpness()) } else { rest };
            let (share, log_total) = self.weigh_kernels(&mixture, Stage { share, kernel })?;
            rest -= share;
            log_evidence += log_total;

            let (centres, spread) = mixture.posterior(Stage { share, kernel });
            let (mean, between) = centres.moments(&self.moments(rows)?);
            let effective = count * effective_share(&self.particles.weights);
            let factor = (1.0 + n as f64 * (1.0 - kernel) / effective).sqrt();
            let scale = |r: usize| if inflate.get(r) == Some(&true) { factor } else { 1.0 };
            let target = Mat::from_fn(n, n, |r, c| (between[(r, c)] + spread[(r, c)]) * scale(r) * scale(c));
            self.renew(&centres, &spread, mean, &target, key.child(stage))?;
            inflation *= (0..n).map(scale).sum::<f64>() / n as f64;
            if rest <= 0.0 {
                break;
            }
            self.predict()?;
            kernel = (kernel * KERNEL_GROWTH).min(1.0);
            renew = false;
        }
        Ok((log_evidence, inflation))
    }

    /// Applies a small share of the likelihood by weights, which takes wild members out of the
    /// kernels' covariance. Returns that share, and its log evidence.
    fn screen(&mut self, misfits: &[f64], rest: f64) -> Result<(f64, f64)> {
        let floor = 0.9 * effective_share(&self.particles.weights);
        for share in (1..40).map(|n| rest * 0.25f64.powi(n)) {
            let (weights, log_total) = self.reweigh(misfits, share)?;
            if effective_share(&weights) >= floor {
                self.particles.weights = weights;
                return Ok((share, log_total));
            }
        }
        Ok((0.0, 0.0))
    }

    /// Weighs the kernels by as much of the stage's share as leaves enough of them. Returns that
    /// share, and its log evidence.
    fn weigh_kernels(&mut self, mixture: &Mixture, mut stage: Stage) -> Result<(f64, f64)> {
        if self.readings.is_empty() {
            return Ok((stage.share, 0.0));
        }
        let floor = STAGE_LEAVES.min(0.7 * effective_share(&self.particles.weights));
        loop {
            let (misfit, volume) = mixture.misfit(stage);
            let misfits = self.engine.backend.distances(self.x, &misfit.affine())?;
            let (weights, log_total) = self.reweigh(&misfits, 1.0)?;
            if effective_share(&weights) >= floor || stage.kernel >= 1.0 || stage.share < 1e-30 {
                self.particles.weights = weights;
                return Ok((stage.share, log_total + volume));
            }
            stage.share /= 2.0;
        }
    }

    /// Multiplies each unknown's spread. After a loss, by fresh noise, which reaches every direction.
    pub fn widen(&mut self, cloud: &Covariance, factors: &[f64], fresh: bool, key: Key) -> Result<()> {
        let n = self.unknowns;
        let rows = cloud.mean.len();
        let mean = cloud.mean[..n].to_vec();
        let covariance = from_rows(&cloud.matrix, rows, rows).submatrix(0, 0, n, n).to_owned();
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
            let shift = &vec![(1.0 - factor) * mean[row]].into();
            self.engine
                .backend
                .draw(self.x, &Draw { first_row: row, scale: *factor, shift, sd: None, noisy_columns: 0, key })?;
        }
        self.keep_within_bounds()
    }

    /// Draws equally weighted members from the mixture with these centres and this kernel, and
    /// corrects them to the exact mean and covariance, which removes most of the sampling noise.
    fn renew(&mut self, centres: &Map, kernel: &Matrix, mean: Vec<f64>, covariance: &Matrix, key: Key) -> Result<()> {
        let n = self.unknowns;
        let count = self.x.columns;
        let backend = &mut self.engine.backend;
        let mut rng = key.rng();
        backend.affine(self.x, self.scratch, &resample(&self.particles.weights, count, &mut rng), &centres.affine())?;
        backend.draw(
            self.scratch,
            &Draw {
                first_row: n,
                scale: 0.0,
                shift: &vec![0.0; n].into(),
                sd: Some(&vec![1.0; n].into()),
                noisy_columns: count,
                key,
            },
        )?;
        self.particles.weights = vec![1.0 / count as f64; count];
        let drawn = backend.covariance(self.scratch, 2 * n, &self.particles.weights)?;

        let scale = deviations(covariance);
        let root = Root::of(kernel).forward;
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
        let engine = &mut *self.engine;
        let d = self.unknowns - self.particles.rows().len();
        self.particles.values = engine.backend.read(self.x, d..self.unknowns)?;
        for (row, prior) in self.particles.values.chunks_mut(self.x.columns).zip(&engine.problem.parameters) {
            row.iter_mut().for_each(|x| *x = prior.reflect(*x));
        }
        engine.backend.write(self.x, d, &self.particles.values)?;
        let still = Steps { count: 0, ..self.cycle.steps };
        engine.backend.propagate(
            self.x,
            &Propagate { steps: still, ..engine.forecast_plan(self.cycle, &self.particles.values, 0).leg(0) },
        )
    }
}
