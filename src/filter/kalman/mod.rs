//! The Kalman baselines, `aug-enkf` and `letkf`. Each member carries its own parameters. The
//! forecast runs on the backend and the analysis on the host.

mod ensemble;
mod local;
mod matrix;
mod transform;

use super::engine::{Analysis, Belief, Cycle, EVERYONE, Engine, Method, Started, log_density, overflow};
use super::methods::Sizes;
use super::particles::Particles;
use super::problem::{MethodKind, Problem};
use crate::backend::Buffer;
use crate::backend::kernels::Mix;
use crate::backend::random::{Key, Purpose};
use crate::error::Result;
use crate::geometry::regular::half_widths::HalfWidths;
use crate::model::AXES;
use ensemble::{Ensemble, predict, replace_overflowed};
use matrix::RowMajor;
use transform::{Evidence, Transform};

/// The most that a filter which has lost the truth adds to its default inflation, as a factor.
const RESCUE: f64 = 1.25;

struct Kalman {
    /// Whether the readings are perturbed (`aug-enkf`), or the anomalies shrunk and rotated (`letkf`).
    stochastic: bool,
    members: usize,
    /// `None` for the default.
    inflation: Option<f64>,
    /// `None` for one global update.
    half_width: Option<HalfWidths>,
    /// For `sample`, made when first needed.
    scratch: Option<Buffer>,
}

impl Kalman {
    /// The settings, with defaults for those left out.
    fn new(Problem { model, settings, .. }: &Problem) -> Self {
        let stochastic = settings.method == MethodKind::AugEnkf;
        let rows = model.rows();
        let members = settings.members.unwrap_or(match stochastic {
            true if rows <= 500 => 1000,
            false if !model.has_fields() => 200,
            _ => 50,
        });
        // Well above one member for each value, a global covariance is sound.
        let needs_taper = !stochastic || members < 2 * rows;
        let (members_per_cell, narrowest) = if stochastic { (5.0, 2.0) } else { (3.0, 5.0) };
        let usual_width = (members as f64 / members_per_cell).clamp(narrowest, 10.0);
        let half_width = settings.localization.map(|distance| HalfWidths::of(&model.axes, distance));
        let half_width = half_width.or(needs_taper.then_some(HalfWidths([usual_width; AXES])));
        Self {
            stochastic,
            members,
            inflation: settings.inflation,
            half_width: half_width.filter(|widths| widths.0[0].is_finite() && model.has_fields()),
            scratch: None,
        }
    }

    /// The spread that sampling error takes away falls with the number of members. A localised
    /// filter gets more while its readings miss by more than chance allows.
    fn usual_inflation(&self, innovations: &[f32]) -> f64 {
        let members = self.members as f64;
        let count = innovations.len() as f64;
        if self.half_width.is_none() {
            return 1.0 + (1.0 / members).min(0.1);
        }
        let miss = (innovations.iter().map(|&z| f64::from(z).powi(2)).sum::<f64>() / count).sqrt();
        let rescue = (miss / (1.0 + 2.0 / count.sqrt())).clamp(1.0, RESCUE);
        rescue * (1.0 + (if self.stochastic { 0.8 } else { 0.5 } / members).min(0.1))
    }

    /// Takes the readings in, and fills in all of the analysis but its moments.
    /// `None` if the predicted readings overflow.
    fn analyse(&self, engine: &Engine, members: RowMajor, cycle: &Cycle, analysis: &mut Analysis) -> Option<Ensemble> {
        let problem = &engine.problem;
        let readings = cycle.observed.readings;
        if readings.is_empty() {
            return Some(Ensemble::new(members));
        }
        let mut evidence = Evidence::new(predict(&members, &problem.model, &cycle.observed), readings);
        let (innovations, scales) = evidence.innovations(readings);
        if self.stochastic {
            evidence.perturb(&mut engine.key(Purpose::Analysis, cycle.number).rng());
        }
        // A chance correlation of 1 / √J moves a parameter by that much of the ensemble's share of each miss.
        // Local updates average those moves, and a global one adds them up.
        let shares: f64 = readings.iter().zip(&scales).map(|(r, &scale)| 1.0 - (r.sd / f64::from(scale)).powi(2)).sum();
        let averaged = if self.half_width.is_some() { readings.len() } else { 1 };
        analysis.health.sampling_error = Some(shares.max(0.0) / (averaged * self.members) as f64);
        let mut ensemble = Ensemble::new(members);
        analysis.forecast = Some(ensemble.mean[..problem.model.rows()].to_vec().into());
        let reached = if let Some(half_width) = self.half_width {
            // Local updates imply no joint density, so the readings are taken as independent.
            analysis.log_likelihood = log_density(&innovations, &scales);
            local::update(&mut ensemble, &problem.model, readings, &evidence, half_width)?
        } else {
            let transform = Transform::new(&evidence)?;
            let noise: f64 = readings.iter().map(|r| (std::f64::consts::TAU.sqrt() * r.sd).ln()).sum();
            analysis.log_likelihood = -transform.deviance / 2.0 - noise;
            for (row, increments) in transform.increments(&ensemble.anomalies).rows().enumerate() {
                ensemble.add(row, increments);
            }
            (0..ensemble.mean.len()).collect()
        };
        let inflation = self.inflation.unwrap_or_else(|| self.usual_inflation(&innovations));
        ensemble.inflate(problem, &reached, inflation);
        if !self.stochastic {
            ensemble.rotate(&mut engine.key(Purpose::Rotation, cycle.number).rng());
        }
        analysis.innovations = innovations;
        analysis.health.inflation = Some(inflation);
        analysis.health.localization = self.half_width.map(|widths| widths.distance(&problem.model.axes));
        Some(ensemble)
    }
}

impl Method for Kalman {
    fn cycle(&mut self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<Analysis> {
        let x = belief.ensemble;
        let mut rng = engine.key(Purpose::Parameters, cycle.number).rng();
        belief.particles.drift(&engine.problem.parameters, cycle.span, &mut rng);
        engine.propagate(x, &engine.forecast_plan(cycle, &belief.particles.values, self.members))?;

        let mut members = RowMajor { columns: self.members, values: engine.backend.read(x, 0..x.rows)? };
        members.values.reserve_exact(belief.particles.values.len());
        members.values.extend(&belief.particles.values);
        let overflowed =
            replace_overflowed(&mut members, &mut rng).ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?;
        let mut analysis = Analysis { overflowed, ..Analysis::default() };
        let ensemble = self
            .analyse(engine, members, cycle, &mut analysis)
            .ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?;

        let (members, particles) = ensemble.into_members(&engine.problem);
        engine.backend.write(x, 0, &members.values)?;
        belief.particles = particles;
        let bounded = Ensemble::new(members);
        Ok(Analysis { sd: (0..x.rows).map(|row| bounded.sd(row)).collect(), mean: bounded.mean, ..analysis })
    }

    fn sample(&mut self, engine: &mut Engine, belief: &Belief, _: Key) -> Result<(Buffer, Particles)> {
        let scratch = self.scratch.map_or_else(|| engine.allocate(self.members), Ok)?;
        self.scratch = Some(scratch);
        let copy = Mix { members: self.members, inflation: None, mirrors: &[], blend: &[], clamp: true };
        engine.backend.mix(belief.ensemble, scratch, &copy)?;
        Ok((scratch, belief.particles.clone()))
    }
}

pub fn sizes(problem: &Problem) -> Sizes {
    let Kalman { members, stochastic, half_width, .. } = Kalman::new(problem);
    let rows = problem.model.rows();
    let parameters = problem.parameters.len();
    // The members and their predictions, for as many readings as values; then the perturbed
    // readings; then the factors and the increments of a global update.
    let copies = 2 + u64::from(stochastic) + if half_width.is_none() { 5 } else { 0 };
    let host_bytes = (8 * copies * (rows + parameters) as u64).saturating_mul(members as u64);
    let particles = if parameters == 0 { 0 } else { members };
    Sizes { members, particles, rows, columns: members, buffers: 2, host_bytes }
}

pub fn start(engine: &mut Engine) -> Result<Started> {
    let kalman = Kalman::new(&engine.problem);
    let ensemble = engine.allocate(kalman.members)?;
    engine.draw_prior(ensemble, kalman.members)?;
    let belief = Belief { ensemble, particles: engine.prior_particles(kalman.members) };
    let Problem { model, settings, .. } = &engine.problem;
    let mut notices = Vec::new();
    if settings.localization.is_some() && !model.has_fields() {
        notices.push(
            "`filter.localization` has no effect, as the model has no field: every reading updates every variable."
                .into(),
        );
    }
    Ok(Started { method: Box::new(kalman), belief, notices })
}
