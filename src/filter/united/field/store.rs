//! Turns the analysis of the pass that stands into the stored ensembles.

use super::Local;
use super::parameters::direct::standard_rows;
use super::parameters::probes::{Change, Probes};
use super::parameters::response::{Response, Split};
use super::parameters::tangents::{self, add_to_members, star, with_modes};
use super::passes::Accepted;
use super::smoother::Replay;
use crate::analysis::RECENT;
use crate::backend::Buffer;
use crate::backend::kernels::{Mix, Moments};
use crate::backend::random::Purpose;
use crate::backend::sweep::Sweep;
use crate::error::Result;
use crate::filter::engine::{Belief, Cycle, Engine};
use crate::filter::united::gaussian::{Matrix, Root, from_rows, to_rows};
use crate::model::Variable;

/// The first replica's stored ensemble, the blend that made it, the loadings of its moments, and its probes.
#[derive(Clone, Copy)]
struct Stored<'a> {
    ensemble: Buffer,
    blend: &'a [f64],
    loadings: &'a [f64],
    probes: &'a Probes,
}

impl Local {
    /// Moves each replica to where the `next` probes have it, with the modes at their posterior,
    /// and returns the moments of the first.
    pub(super) fn store(
        &mut self,
        engine: &mut Engine,
        belief: &mut Belief,
        cycle: &Cycle,
        pass: &Accepted,
        next: &Probes,
    ) -> Result<Moments> {
        let members = self.members;
        let probes = &pass.likelihood.probes;
        if belief.ensemble.columns == members && !engine.problem.model.variables.iter().any(Variable::is_bounded) {
            // With nothing to move or to fold, the analysis is stored as it is.
            self.swap(belief);
            return self.finish(
                engine,
                cycle,
                pass,
                &Stored { ensemble: belief.ensemble, blend: &[], loadings: &[], probes: next },
            );
        }
        let splits = self.split_modes(engine, &pass.responses)?;
        let directions = 2 * self.scalars.modes();
        let draws = standard_rows(directions, members, &mut engine.key(Purpose::Analysis, cycle.number).rng());
        let draws = from_rows(&draws, directions, members);
        let change = probes.change_from(next);

        let mut blends = Vec::new();
        for (r, stored) in self.stored(belief).into_iter().enumerate() {
            blends.push(self.stored_blend(&pass.responses[r], &splits[r], &draws, &change, next));
            let mix = Mix { members, inflation: None, mirrors: &[], blend: &blends[r], clamp: true };
            engine.backend.mix(self.forecasts[r], stored, &mix)?;
        }
        if !probes.replicas.coincides(&next.replicas) {
            self.interpolate(engine, belief, probes, next)?;
            self.swap(belief);
        }

        let axes = with_modes(&Root::of(&pass.posterior.covariance).forward, self.scalars.modes());
        let uncertain = axes.subcols(0, next.centre.len() + self.scalars.kept()).to_owned();
        let loadings = tangents::weights(&next.steps(), &uncertain).transpose().to_owned();
        let loadings = &to_rows(&loadings);
        self.finish(
            engine,
            cycle,
            pass,
            &Stored { ensemble: belief.ensemble, blend: &blends[0], loadings, probes: next },
        )
    }

    fn finish(&mut self, engine: &mut Engine, cycle: &Cycle, pass: &Accepted, stored: &Stored) -> Result<Moments> {
        self.smooth(engine, cycle, pass, stored)?;
        engine.backend.moments(stored.ensemble, self.members, stored.loadings)
    }

    /// Does to the earlier analyses what this cycle did to the first replica.
    fn smooth(&mut self, engine: &mut Engine, cycle: &Cycle, pass: &Accepted, stored: &Stored) -> Result<()> {
        let Stored { ensemble, blend, loadings, probes } = *stored;
        let Some(mut smoother) = self.smoother.take() else { return Ok(()) };
        let members = self.members;
        let mirrors = &self.mirrors(engine, cycle);
        let replay = Replay {
            before_forecast: Mix { members, inflation: None, mirrors, blend: &pass.blend, clamp: true },
            sweep: Sweep {
                observed: cycle.observed,
                members,
                parameters: &pass.likelihood.probes.parameters(0, members, ensemble.columns),
                taper: &pass.swept.taper,
                moves_scalars: self.scalars.is_empty(),
            },
            strays: &pass.strays,
            shape: pass.swept.transformed.as_ref().map(|transformed| transformed.shape),
            gain: pass.swept.totals.sums.gain,
            after_sweep: Mix { members, inflation: None, mirrors: &[], blend, clamp: true },
            analysis: ensemble,
            loadings,
            probes,
            particles: &pass.updated.particles,
        };
        let updated = smoother.update(engine, &replay, self.transforms.as_mut());
        self.smoother = Some(smoother);
        updated
    }

    /// Fills the forecast buffers with the replicas of `to`, from stored ones that are those of `from`.
    pub(super) fn interpolate(&self, engine: &mut Engine, belief: &Belief, from: &Probes, to: &Probes) -> Result<()> {
        let change = from.change_from(to);
        for (&x, node) in self.forecasts.iter().zip(&to.replicas.nodes) {
            let weights = from.replicas.weights(&change.apply(node), 1).rows;
            let terms: Vec<(f64, Buffer)> = weights.into_iter().zip(self.stored(belief)).collect();
            engine.backend.combine(x, &terms)?;
        }
        Ok(())
    }

    /// Makes the forecast buffers the stored ones.
    fn swap(&mut self, belief: &mut Belief) {
        let stored = std::iter::once(&mut belief.ensemble).chain(&mut self.learned.replicas);
        stored.zip(&mut self.forecasts).for_each(|(stored, forecast)| std::mem::swap(stored, forecast));
    }

    /// All replicas keep like modes, so that they can be interpolated.
    fn split_modes(&mut self, engine: &mut Engine, responses: &[Response]) -> Result<Vec<Split>> {
        let mut lingering = None;
        let mut splits = Vec::new();
        for (&x, response) in self.forecasts.iter().zip(responses) {
            let differences =
                |values: &Vec<f64>| values[self.members + 1..].iter().map(|x| x - values[self.members]).collect();
            let differences: Vec<Vec<f64>> = self.scalars.read(engine, x)?.iter().map(differences).collect();
            if splits.is_empty() {
                let share = differences.iter().map(|own| response.curvature_share(own)).fold(0.0, f64::max);
                self.learned.curvature += RECENT * (share - self.learned.curvature);
            }
            let mut axes = response.scalar_axes(&differences);
            let further = lingering.get_or_insert_with(|| response.lingering_axes(&axes));
            axes.extend_from_slice(further);
            splits.push(response.split(axes));
        }
        Ok(splits)
    }

    /// The `Mix::blend` from an analysis to a stored ensemble. The members take `draws` of the modes that are not kept.
    fn stored_blend(
        &self,
        response: &Response,
        split: &Split,
        draws: &Matrix,
        change: &Change,
        next: &Probes,
    ) -> Vec<f64> {
        let p = next.centre.len();
        let mut eta = change.shift.clone();
        // The replicas themselves are interpolated along these.
        next.space.spreading.iter().for_each(|&i| eta[i] = 0.0);
        let tangents = response.tangents() * &change.matrix;
        let axis = |q: usize, k: usize| if k < p { tangents[(q, k)] } else { split.kept[(q, k - p)] };
        let axes = Matrix::from_fn(tangents.nrows(), p + split.kept.ncols(), axis);
        let steps = next.steps().into_iter().chain(vec![1.0; self.scalars.modes()]);
        let nodes: Vec<[f64; 2]> = steps.map(|step| [step, -step]).collect();
        let mut blend = star(self.members, &response.change_at(&eta), &axes, &nodes);
        add_to_members(&mut blend, &(&split.rest * draws));
        to_rows(&blend)
    }
}
