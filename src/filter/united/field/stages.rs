//! The stages of a pass that run on the backend. A settled pass waits for them once.

use super::Local;
use super::parameters::probes::Probes;
use super::parameters::response::Stencil;
use super::parameters::tangents::{Drift, Start};
use super::recovery::{Record, Surprise};
use super::transforms::{Load, Transformed, Transforms};
use crate::analysis::widths::correlations::Correlations;
use crate::backend::evidence::{Sums, Totals};
use crate::backend::formula::Operand;
use crate::backend::kernels::{Draw, MIRRORS, Mix, Moments};
use crate::backend::random::Purpose;
use crate::backend::sweep::Sweep;
use crate::backend::{Buffer, Vector};
use crate::error::Result;
use crate::filter::engine::{Aim, Belief, Cycle, EVERYONE, Engine, overflow};
use crate::filter::particles::{mirrors, normalise};
use crate::geometry::regular::half_widths::HalfWidths;
use crate::geometry::regular::taper;

/// What a sweep takes from the earlier cycles, and the earlier passes of this one.
pub struct Earlier {
    pub correlations: Correlations,
    pub record: Record,
    /// The sd of the noise that is added to each row of the forecast, once the truth is lost.
    pub noise: Option<Vector>,
}

/// Where a sweep's taper comes from, unless the user has set its half-width.
#[derive(Clone, Copy, PartialEq)]
pub enum Taper {
    /// The earlier cycles' correlations. This forecast's count from the next cycle on.
    Earlier,
    /// This forecast's correlations too, for which the host must wait.
    Fresh,
    /// The half-width that the first replica had.
    Same(HalfWidths),
}

/// What the columns of a pass stand for.
#[derive(Clone, Copy)]
pub struct Columns<'a> {
    pub probes: &'a Probes,
    pub stencil: &'a Stencil,
    pub drift: Option<&'a Drift>,
}

/// What a sweep found.
pub struct Swept {
    /// The moments before it.
    pub forecast: Moments,
    pub half_widths: HalfWidths,
    pub taper: taper::Taper,
    pub correlations: Correlations,
    pub gram: Vec<f64>,
    pub totals: Totals,
    pub near: Sums<Vector>,
    pub surprise: Surprise,
    pub load: Load,
    /// If ensemble transforms updated the members.
    pub transformed: Option<Transformed>,
}

impl Local {
    /// For each replica: rotates and inflates the stored members, starts each column at the state
    /// for its parameters and modes, and runs the model. The forecasts go `to` these buffers.
    /// Returns the blend that started the columns.
    pub(super) fn forecast(
        &self,
        engine: &mut Engine,
        belief: &Belief,
        cycle: &Cycle,
        columns: &Columns,
        to: &[Buffer],
    ) -> Result<Vec<f64>> {
        let members = self.members;
        let Columns { probes, stencil, drift } = *columns;
        let mut from = self.stored(belief);
        if !self.probes().replicas.coincides(&probes.replicas) {
            self.interpolate(engine, belief, self.probes(), probes)?;
            from.clone_from(&self.forecasts);
        }
        let modes = &stencil.points(members, probes.centre.len());
        let drift_modes = (self.scalars.drifts > 0).then(|| self.scalars.kept());
        let start = Start { members, stored: self.probes(), steps: &self.learned.probe_steps, drift, drift_modes };
        let blend = start.blend(probes, modes);
        let mirrors = &self.mirrors(engine, cycle);
        let mix = Mix { members, inflation: Some(&self.learned.inflation), mirrors, blend: &blend, clamp: true };
        for (replica, (&stored, &x)) in from.iter().zip(to).enumerate() {
            engine.backend.mix(stored, x, &mix)?;
            let parameters = &probes.parameters(replica, members, x.columns);
            self.scalars.propagate(engine, x, &engine.forecast_plan(cycle, parameters, members), modes)?;
        }
        Ok(blend)
    }

    /// Without these, a model with no noise leaves all the spread to a few outlying members.
    pub(super) fn mirrors(&self, engine: &Engine, cycle: &Cycle) -> Vec<f64> {
        mirrors(MIRRORS, self.members, &mut engine.key(Purpose::Rotation, cycle.number).rng())
    }

    /// Takes the readings into each replica's forecast. `None` if any was not finite.
    pub(super) fn sweep_replicas(
        &mut self,
        engine: &mut Engine,
        cycle: &Cycle,
        probes: &Probes,
        earlier: &Earlier,
        mut taper: Taper,
    ) -> Result<Option<Vec<Swept>>> {
        let mut all = Vec::new();
        for (replica, &x) in self.forecasts.clone().iter().enumerate() {
            let parameters = &probes.parameters(replica, self.members, x.columns);
            let Some(swept) = self.sweep(engine, cycle, x, parameters, earlier, taper)? else { return Ok(None) };
            taper = Taper::Same(swept.half_widths);
            all.push(swept);
        }
        Ok(Some(all))
    }

    fn sweep(
        &mut self,
        engine: &mut Engine,
        cycle: &Cycle,
        x: Buffer,
        parameters: &[f64],
        earlier: &Earlier,
        taper: Taper,
    ) -> Result<Option<Swept>> {
        let members = self.members;
        if let Some(sd) = &earlier.noise {
            let shift = &engine.filled(0.0)?;
            let key = engine.key(Purpose::Recovery, cycle.number);
            let noise = Draw { first_row: 0, scale: 1.0, shift, sd: Some(sd), noisy_columns: members, key };
            engine.backend.draw(x, &noise)?;
        }
        if let Some(smoother) = self.smoother.as_ref().filter(|_| x == self.forecasts[0]) {
            engine.backend.copy(x, smoother.forecast)?;
        }
        // With loadings of 1 every probe enters `explained`, so an overflow in any of them shows.
        let loadings = vec![1.0; (x.columns - members).saturating_sub(1)];
        let forecast = engine.backend.moments(x, members, &loadings)?;
        let magnitudes = engine.magnitudes(&forecast)?;

        let model = &engine.problem.model.clone();
        let set = engine.problem.settings.localization.map(|distance| HalfWidths::of(&model.axes, distance));
        let fixed = if let Taper::Same(widths) = taper { Some(widths) } else { set };
        let mut correlations = earlier.correlations.clone();
        let is_due = taper == Taper::Fresh || (taper == Taper::Earlier && correlations.is_due(cycle.number));
        let measures = fixed.is_none() && is_due && cycle.observed.readings.count() > 0;
        let mut lags =
            measures.then(|| Correlations::measure(engine.backend.as_mut(), model.grid(), x, members)).transpose()?;
        if let Some(lags) = lags.take_if(|_| taper == Taper::Fresh) {
            correlations.learn(engine.backend.as_mut(), lags)?;
        }
        let mut half_widths = fixed.unwrap_or_else(|| {
            correlations.half_widths(model.grid(), members, self.learned.sensitivity.may_be_chaotic)
        });
        let mut taper = match set {
            Some(_) => half_widths.table(model.grid()),
            None => half_widths.table_without_rim(model.grid()),
        };
        let volume = taper.volume();

        let are_wanted = |own: &&mut Transforms| own.are_on && Transforms::can_take(&cycle.observed);
        let (mut analysed, mut transformed) = (None, None);
        if let Some(transforms) = self.transforms.as_mut().filter(are_wanted) {
            if !engine.are_finite(magnitudes.clone())? {
                return Ok(None);
            }
            let (fetched, found) = transforms.analyse(engine, &cycle.observed, x, half_widths)?;
            // The evidence is that of the prior which the transforms had.
            let inflation = Some(&engine.scaled(Operand::BySegment(&found.inflation), 1.0)?);
            engine.backend.mix(x, x, &Mix { members, inflation, mirrors: &[], blend: &[], clamp: false })?;
            half_widths = found.half_widths;
            taper = half_widths.table_without_rim(model.grid());
            (analysed, transformed) = (Some(fetched), Some(found));
        }
        let moves_scalars = self.scalars.is_empty();
        let swept = engine
            .backend
            .sweep(x, &Sweep { observed: cycle.observed, members, parameters, taper: &taper, moves_scalars })?;
        if let Some(analysed) = analysed {
            analysed.store(engine, x)?;
        }
        let near = swept.evidence.near;
        let surprise = Surprise::new(engine, &earlier.record, &near, self.learned.sensitivity.may_be_chaotic)?;

        if !engine.are_finite(magnitudes)? {
            return Ok(None);
        }
        if let Some(lags) = lags {
            correlations.learn(engine.backend.as_mut(), lags)?;
        }
        let gram = engine.backend.wait(swept.gram)?;
        let totals = engine.backend.wait(swept.evidence.totals)?;
        // A probe or a replica may leave the domain of a channel's operator or sd.
        let is_defined = gram.iter().all(|sum| (sum + totals.log_density()).is_finite());
        let load = Load::new(model, members, self.learned.sensitivity.may_be_chaotic, volume, &totals.sums);
        let swept =
            Swept { forecast, half_widths, taper, correlations, gram, totals, near, surprise, load, transformed };
        Ok(is_defined.then_some(swept))
    }

    /// Gives weight 0 to the particles under which the mean state overflows, and counts them.
    pub(super) fn drop_overflowing(&self, engine: &mut Engine, belief: &mut Belief, cycle: &Cycle) -> Result<usize> {
        let particles = &belief.particles;
        let start = engine.backend.moments(belief.ensemble, self.members, &[])?.mean;
        let run = engine.forecast_plan(cycle, &particles.values, 0);
        let precision = vec![1.0; engine.problem.model.variables.len()];
        let aim = Aim { start: &start, target: &start, precision: &precision, particles: particles.count() };
        let misfits = engine.weigh(&run, aim, self.forecasts[0])?;
        let each = || misfits.iter().zip(&particles.weights);
        let dropped = each().filter(|&(misfit, &weight)| weight > 0.0 && !misfit.is_finite()).count();
        let kept: Vec<f64> =
            each().map(|(misfit, weight)| if misfit.is_finite() { weight.ln() } else { f64::NAN }).collect();
        belief.particles.weights = normalise(&kept).ok_or_else(|| engine.diverged(cycle, overflow(EVERYONE)))?.0;
        Ok(dropped)
    }
}
