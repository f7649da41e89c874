//! The forecast. Each step spoils a few more slabs beside a cut, so those are worked out in windows that
//! reach across it, and the steps are taken a few at a time.

use std::ops::Range;

use super::Split;
use super::window::{Purpose, export, import};
use crate::backend::kernels::Propagate;
use crate::backend::{Buffer, Precision};
use crate::error::Result;
use crate::model::{Integrator, Model, Steps, Update};
use crate::share::Way;

/// A halo is at most this share of a rank's slabs, and so many, unless one step needs more.
const SLABS_PER_HALO: usize = 16;
const WIDEST_HALO: usize = 256;

/// The slabs that one step spoils, and that the derived variables do at the end.
fn reaches(model: &Model) -> [usize; 2] {
    let reach = model.forecast_programs().map(|program| program.reach(0)).map(|(a, b)| a.max(b)).max().unwrap_or(0);
    let has_rates = model.variables.iter().any(|v| v.update == Update::Rate);
    let stages = if model.integrator == Integrator::Rk4 && has_rates { 4 } else { 1 };
    [stages * reach, if model.derived.outputs.is_empty() { 0 } else { reach }]
}

impl Split {
    pub(super) fn forecast(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        let [of_step, at_end] = reaches(&self.whole);
        let count = run.steps.count as usize;
        if count * of_step + at_end == 0 {
            return self.inner.propagate(x, run);
        }
        let slabs = self.whole.slabs() / self.share.ranks.count();
        // Half precision would be rounded after each pass, which one process does only at the end.
        let is_half = self.precisions[x.id] == Precision::F16;
        let room = if is_half { slabs } else { (slabs / SLABS_PER_HALO).min(WIDEST_HALO) };
        let passes = count.div_ceil((room / of_step).max(1)).max(1);
        let together = count.div_ceil(passes);
        self.forecast_halo = self.forecast_halo.max(together * of_step + at_end);
        (0..count.max(1)).step_by(together.max(1)).try_for_each(|first| {
            let steps = Steps { count: count.min(first + together) as u32, ..run.steps };
            self.pass(x, &Propagate { steps, first_step: first as u32, ..*run })
        })
    }

    /// The slabs of a rank that its windows work out: those by each cut, or all if they are few.
    fn edges(&self, rank: usize) -> Vec<Range<usize>> {
        let halo = self.forecast_halo;
        let own = self.share.of(rank);
        if own.len() <= 4 * halo {
            return vec![own];
        }
        let is_cut = |slab: usize| self.whole.wraps(0) || !slab.is_multiple_of(self.whole.slabs());
        let first = is_cut(own.start).then(|| own.start..own.start + halo);
        first.into_iter().chain(is_cut(own.end).then(|| own.end - halo..own.end)).collect()
    }

    fn pass(&mut self, x: Buffer, run: &Propagate) -> Result<()> {
        let Self { share, whole, forecast_halo: halo, .. } = &*self;
        let windows =
            |rank| self.edges(rank).into_iter().map(|edge| share.widened(whole, edge, *halo)).collect::<Vec<_>>();
        let transfers = share.transfers(share.neighbours(whole, *halo), windows);
        let own = share.own();
        let edges = self.edges(share.ranks.rank());
        let windows = windows(share.ranks.rank());

        let Self { share, inner, own: model, .. } = self;
        let mut parts =
            share.exchange(&transfers, Way::ToHolders, |part| export(inner.as_mut(), model, x, part.owned.clone()))?;
        if edges[0] != own {
            inner.propagate(x, run)?;
        }
        for (n, (edge, window)) in edges.into_iter().zip(windows).enumerate() {
            let mut held = self.windows.take(Purpose::Forecast(n), window.clone())?;
            let buffer = self.buffer_in(&mut held, x, 0)?;
            let backend = held.backend.as_mut();
            for (part, values) in parts.extract_if(.., |(part, _)| part.window == n) {
                import(backend, &held.model, buffer, part.held.clone(), values)?;
            }
            backend.propagate(buffer, run)?;
            let first = (edge.start as isize - window.start) as usize;
            let values = export(backend, &held.model, buffer, first..first + edge.len())?;
            import(self.inner.as_mut(), &self.own, x, edge.start - own.start..edge.end - own.start, values)?;
            self.windows.put_back(Purpose::Forecast(n), held);
        }
        Ok(())
    }
}
