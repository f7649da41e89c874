//! The score filter's kernels, for readings that may read cells across a cut.

use super::Split;
use super::window::{Purpose, export, import, readings_in};
use crate::backend::kernels::{Diffusion, Linearise, Linearised, Observed};
use crate::backend::reference::misses;
use crate::backend::tally::Tally;
use crate::backend::{Buffer, Layout, Pending, Vector};
use crate::error::Result;
use crate::model::Reading;
use crate::share::Way;

impl Split {
    fn with_halo(&mut self, vector: &Vector, halo: usize) -> Result<Vector> {
        let own = self.inner.fetch(vector)?;
        Ok(if halo == 0 { own } else { self.share.fetch_halo(&self.whole, &own, halo)? }.into())
    }

    pub(super) fn linearise_with_halo(&mut self, given: &Linearise) -> Result<Linearised> {
        let readings = given.observed.readings;
        let halo = readings.reach(&self.whole)[0];
        let (model, before) = self.share.with_halo(&self.whole, halo);
        let [mean, variance] = [&self.with_halo(given.mean, halo)?, &self.with_halo(given.variance, halo)?];
        let shift = (before * model.slab_sites()) as u32;
        let moved = |reading: &Reading| Reading { site: reading.site + shift, ..*reading };
        let moved = (shift > 0).then(|| readings.another(readings.iter().map(moved).collect(), &mut Layout::default()));
        let observed = Observed { readings: moved.as_ref().unwrap_or(readings), ..given.observed };
        let (innovations, sharpness) = misses(&model, &Linearise { observed, mean, variance, ..*given });
        let tally = self.share.ranks.reduce(innovations.tally(&self.own, readings).1, Tally::merge)?;
        Ok(Linearised { totals: Pending::ready(tally.totals()), sharpness: sharpness.into() })
    }

    /// A row feels the readings within their reach, and those read as far again.
    pub(super) fn coupled_step(
        &mut self,
        z: Buffer,
        denoised: Buffer,
        diffusion: &Diffusion,
        step: usize,
    ) -> Result<()> {
        let readings = diffusion.observed.readings;
        let reach = readings.reach(&self.whole)[0];
        if reach == 0 {
            return self.inner.reverse_step(z, denoised, diffusion, step);
        }
        let centre = &self.with_halo(diffusion.centre, 2 * reach)?;
        let Self { share, whole, own, inner, .. } = self;
        let window = share.widened(whole, share.own(), 2 * reach);
        let first = (share.own().start as isize - window.start) as usize;
        let transfers = share.halos(whole, 2 * reach);
        let parts = share.exchange(&transfers, Way::ToHolders, |part| {
            let mut rows = |x| export(inner.as_mut(), own, x, part.owned.clone());
            Ok(([rows(z)?, rows(denoised)?], readings_in(own, readings, part)))
        })?;

        let mut held = self.windows.take(Purpose::PseudoStep, window)?;
        let buffers = [self.buffer_in(&mut held, z, 0)?, self.buffer_in(&mut held, denoised, 1)?];
        let [slabs, each] = [self.own.slabs(), self.own.slab_sites()];
        let felt = first.saturating_sub(reach) * each..(first + slabs + reach) * each;
        let mut set = Vec::new();
        for (part, (rows, readings)) in parts {
            for (buffer, rows) in buffers.into_iter().zip(rows) {
                import(held.backend.as_mut(), &held.model, buffer, part.held.clone(), rows)?;
            }
            set.extend(readings.into_iter().filter(|reading| felt.contains(&(reading.site as usize))));
        }
        let observed = Observed { readings: &readings.another(set, &mut held.layout), ..diffusion.observed };
        held.backend.reverse_step(buffers[0], buffers[1], &Diffusion { centre, observed, ..*diffusion }, step)?;
        let rows = export(held.backend.as_mut(), &held.model, buffers[0], first..first + slabs)?;
        self.windows.put_back(Purpose::PseudoStep, held);
        import(self.inner.as_mut(), &self.own, z, 0..slabs, rows)
    }
}
