//! The local score analysis: the even tiles along the first axis, and then the odd ones.
//!
//! A section's tiles of one kind, with the slabs that their readings reach, are a *band*. Bands of one
//! kind do not touch. One that lies within a rank's slabs is swept there, and any other in a window.

use serde::{Deserialize, Serialize};

use super::Split;
use super::window::{Purpose, Slabs, export, import, positions, readings_in};
use crate::backend::evidence::Evidence;
use crate::backend::kernels::Observed;
use crate::backend::sweep::{Sections, Stage, Sweep, Swept};
use crate::backend::tally::{Innovations, Tally, near};
use crate::backend::{Buffer, Pending};
use crate::error::Result;
use crate::geometry::regular::blocks::BLOCK;
use crate::geometry::regular::partition::Partition;
use crate::model::Model;
use crate::ranks::ExactSum;
use crate::share::{Share, Way, Window};

struct Bands<'a> {
    share: &'a Share,
    model: &'a Model,
    tiles: Partition,
    sections: Sections,
    reach: usize,
    parity: usize,
}

/// The bands whose middle a rank owns.
#[derive(Default)]
struct Task {
    in_place: Option<Stage>,
    in_windows: Vec<(Stage, Window)>,
}

/// What a sweep changes in some slabs.
#[derive(Serialize, Deserialize)]
struct Parcel {
    rows: Slabs,
    innovations: [Vec<f32>; 3],
}

impl Bands<'_> {
    fn across(&self) -> usize {
        self.tiles.pieces() / self.tiles.counts()[0]
    }

    fn section(&self, slab: usize) -> usize {
        self.sections.of_tile(self.tiles.owner(slab * self.model.slab_sites()) / self.across())
    }

    /// A section's stage, and its slabs from the first tile's to the last's.
    fn band(&self, section: usize) -> (Stage, std::ops::Range<usize>) {
        let tiles = self.sections.tiles(section);
        let [first, last] = [tiles.start + self.parity, tiles.end.max(2) - 2 + self.parity];
        let slabs = |index: usize| self.tiles.piece(index * self.across())[0].own.clone();
        (Stage(first..last + 1), slabs(first).start..slabs(last).end)
    }

    /// No band is longer.
    fn longest(&self) -> usize {
        self.sections.tiles(0).len() * self.model.slabs().div_ceil(self.tiles.counts()[0]) + 2 * self.reach
    }

    fn task(&self, rank: usize) -> Task {
        let own = self.share.of(rank);
        let mut task = Task::default();
        let bands = (self.section(own.start)..=self.section(own.end - 1)).map(|section| self.band(section));
        for (stage, slabs) in bands.filter(|(_, slabs)| own.contains(&slabs.start.midpoint(slabs.end))) {
            let window = self.share.widened(self.model, slabs, self.reach);
            if own.start as isize <= window.start && window.end <= own.end as isize {
                task.in_place.get_or_insert(stage.clone()).0.end = stage.0.end;
            } else {
                task.in_windows.push((stage, window));
            }
        }
        task
    }
}

impl Split {
    pub(super) fn sweep_in_stages(&mut self, x: Buffer, sweep: &Sweep) -> Result<Swept> {
        let readings = sweep.observed.readings;
        let mut innovations = Innovations::zeros(readings.len());
        let mut gram = vec![ExactSum::default(); (x.columns - sweep.members).pow(2)];
        for parity in 0..sweep.tiles(&self.whole).counts()[0].min(2) {
            self.sweep_bands(x, sweep, parity, &mut innovations, &mut gram)?;
        }

        let (by_block, tally) = innovations.tally(&self.own, readings);
        let beyond = self.blocks_beyond(&by_block)?;
        let blocks = self.own.blocks();
        let near = std::array::from_fn(|n| near(&blocks, &by_block[n], beyond.each_ref().map(|layer| &layer[n][..])));
        let merge = |(tally, gram): &mut (Tally, Vec<ExactSum>), (later, more): (Tally, Vec<ExactSum>)| {
            tally.merge(later);
            ExactSum::merge_each(gram, &more);
        };
        let (tally, gram) = self.share.ranks.reduce((tally, gram), merge)?;
        let evidence = Evidence { near: near.into(), totals: Pending::ready(tally.totals()) };
        Ok(Swept { evidence, gram: Pending::ready(ExactSum::values(&gram)) })
    }

    fn sweep_bands(
        &mut self,
        x: Buffer,
        sweep: &Sweep,
        parity: usize,
        innovations: &mut Innovations,
        gram: &mut [ExactSum],
    ) -> Result<()> {
        let readings = sweep.observed.readings;
        let Self { share, whole, own, inner, .. } = self;
        let tiles = sweep.tiles(whole);
        let reach = if tiles.counts()[0] > 1 { sweep.reach(whole)[0] } else { 0 };
        let bands = Bands { share, model: whole, tiles, sections: Sections::of(whole, &tiles), reach, parity };
        let windows = |rank| bands.task(rank).in_windows.into_iter().map(|(_, window)| window).collect();
        let transfers = share.transfers(share.neighbours(whole, bands.longest()), windows);
        let task = bands.task(share.ranks.rank());

        let mut parts = share.exchange(&transfers, Way::ToHolders, |part| {
            let at = positions(own, readings, &part.owned);
            let innovations = innovations.arrays().map(|all| all[at.clone()].to_vec());
            let rows = export(inner.as_mut(), own, x, part.owned.clone())?;
            Ok((Parcel { rows, innovations }, readings_in(own, readings, part)))
        })?;
        let mut swept = Vec::new();
        for (number, (stage, window)) in task.in_windows.into_iter().enumerate() {
            let mut held = self.windows.take(Purpose::Sweep { parity, number }, window)?;
            let buffer = self.buffer_in(&mut held, x, 0)?;
            let mut found = Innovations::default();
            let mut set = Vec::new();
            for (part, (parcel, readings)) in parts.extract_if(.., |(part, _)| part.window == number) {
                import(held.backend.as_mut(), &held.model, buffer, part.held.clone(), parcel.rows)?;
                found.arrays().into_iter().zip(parcel.innovations).for_each(|(all, part)| all.extend(part));
                set.extend(readings);
            }
            let set = readings.another(set, &mut held.layout);
            let sweep = Sweep { observed: Observed { readings: &set, ..sweep.observed }, ..*sweep };
            ExactSum::merge_each(gram, &held.backend.sweep_stage(buffer, &sweep, Some(&stage), &mut found)?);
            swept.push((held, buffer, set, found));
        }
        if let Some(stage) = &task.in_place {
            ExactSum::merge_each(gram, &self.inner.sweep_stage(x, sweep, Some(stage), innovations)?);
        }

        let parts = self.share.exchange(&transfers, Way::ToOwners, |part| {
            let (held, buffer, set, found) = &mut swept[part.window];
            let at = positions(&held.model, set, &part.held);
            let rows = export(held.backend.as_mut(), &held.model, *buffer, part.held.clone())?;
            Ok(Parcel { rows, innovations: found.arrays().map(|all| all[at.clone()].to_vec()) })
        })?;
        for (number, (held, ..)) in swept.into_iter().enumerate() {
            self.windows.put_back(Purpose::Sweep { parity, number }, held);
        }
        for (part, parcel) in parts {
            let at = positions(&self.own, readings, &part.owned);
            innovations
                .arrays()
                .into_iter()
                .zip(parcel.innovations)
                .for_each(|(all, own)| all[at.clone()].copy_from_slice(&own));
            import(self.inner.as_mut(), &self.own, x, part.owned.clone(), parcel.rows)?;
        }
        Ok(())
    }

    /// The sums of the layers of blocks just before and after this rank's, where there are any.
    fn blocks_beyond(&self, by_block: &[Vec<f64>; 6]) -> Result<[[Vec<f64>; 6]; 2]> {
        let Self { share, whole, .. } = self;
        let wraps = whole.blocks().wraps[0];
        let slab = |n: isize| if wraps || (0..whole.slabs() as isize).contains(&n) { n..n + 1 } else { 0..0 };
        let windows = |rank| vec![slab(share.of(rank).start as isize - 1), slab(share.of(rank).end as isize)];
        let transfers = share.transfers(share.neighbours(whole, 1), windows);
        let layers = self.own.blocks().counts.0[0];
        let parts = share.exchange(&transfers, Way::ToHolders, |part| {
            let layer = (part.owned.start / BLOCK).min(layers - 1);
            Ok(by_block.each_ref().map(|all| all[layer * all.len() / layers..][..all.len() / layers].to_vec()))
        })?;
        let mut beyond = <[[Vec<f64>; 6]; 2]>::default();
        parts.into_iter().for_each(|(part, sums)| beyond[part.window] = sums);
        Ok(beyond)
    }
}
