//! The one way in which slabs pass between ranks: a rank *holds* a window of them for a while,
//! whichever ranks own them, and may give it back changed.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::Share;
use crate::error::Result;
use crate::model::Model;
use crate::ranks::Message;

/// Some slabs. On an axis that wraps they may go past either end.
pub type Window = Range<isize>;

/// The part of a window that one rank owns.
pub struct Transfer {
    owner: usize,
    holder: usize,
    /// Which of the holder's windows, and where in it.
    pub window: usize,
    pub held: Range<usize>,
    /// The same slabs, counted from the owner's first.
    pub owned: Range<usize>,
}

#[derive(Clone, Copy)]
pub enum Way {
    ToHolders,
    ToOwners,
}

impl Share {
    /// Some slabs with so many more on either side, as far as the model's axis goes.
    pub fn widened(&self, model: &Model, slabs: Range<usize>, halo: usize) -> Window {
        let [start, end] = [slabs.start as isize - halo as isize, (slabs.end + halo) as isize];
        if model.wraps(0) { start..end } else { start.max(0)..end.min(self.slabs as isize) }
    }

    /// A window in parts: each one's owner, and its slabs in the window and in the grid.
    fn parts(&self, window: Window) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let first =
                (done < window.len()).then(|| (window.start + done as isize).rem_euclid(self.slabs as isize))?;
            let first = first as usize;
            let owner = self.owner(first);
            let count = (self.of(owner).end - first).min(window.len() - done);
            done += count;
            Some((owner, done - count..done, first..first + count))
        })
    }

    /// The ranks that own any of a window, and this one.
    pub fn owners(&self, window: Window) -> BTreeSet<usize> {
        self.parts(window).map(|(owner, ..)| owner).chain([self.ranks.rank()]).collect()
    }

    /// Those within so many slabs of this rank's.
    pub fn neighbours(&self, model: &Model, reach: usize) -> BTreeSet<usize> {
        self.owners(self.widened(model, self.own(), reach.min(self.slabs)))
    }

    /// What this rank gives or takes if each rank holds its `windows`. No rank but the `holders` may hold any of its own.
    pub fn transfers(&self, holders: BTreeSet<usize>, windows: impl Fn(usize) -> Vec<Window>) -> Vec<Transfer> {
        let rank = self.ranks.rank();
        let mut transfers = Vec::new();
        for holder in holders {
            for (window, slabs) in windows(holder).into_iter().enumerate() {
                for (owner, held, slabs) in self.parts(slabs).filter(|(owner, ..)| [*owner, holder].contains(&rank)) {
                    let first = self.of(owner).start;
                    transfers.push(Transfer {
                        owner,
                        holder,
                        window,
                        held,
                        owned: slabs.start - first..slabs.end - first,
                    });
                }
            }
        }
        transfers
    }

    /// Sends what `pack` makes of each transfer that starts here, and returns those that end here, in order.
    pub fn exchange<'a, T: Message>(
        &self,
        transfers: &'a [Transfer],
        way: Way,
        mut pack: impl FnMut(&Transfer) -> Result<T>,
    ) -> Result<Vec<(&'a Transfer, T)>> {
        let rank = self.ranks.rank();
        let ends = |&Transfer { owner, holder, .. }: &Transfer| match way {
            Way::ToHolders => (owner, holder),
            Way::ToOwners => (holder, owner),
        };
        for transfer in transfers.iter().filter(|own| ends(own).0 == rank && ends(own).1 != rank) {
            self.ranks.send(ends(transfer).1, &pack(transfer)?)?;
        }
        let take = |transfer| match ends(transfer).0 {
            from if from == rank => Ok((transfer, pack(transfer)?)),
            from => Ok((transfer, self.ranks.receive(from)?)),
        };
        transfers.iter().filter(|own| ends(own).1 == rank).map(take).collect()
    }

    /// A number for each row of this rank's window, from the `values` of each rank's own rows.
    fn fetch(&self, model: &Model, values: &[f64], transfers: &[Transfer]) -> Result<Vec<f64>> {
        let pack = |transfer: &Transfer| {
            let each = self
                .variables(&model.variables)
                .map(|(v, rows)| values[rows][v.cells_in(transfer.owned.clone())].to_vec());
            Ok(each.collect::<Vec<_>>())
        };
        let parts = self.exchange(transfers, Way::ToHolders, pack)?;
        let mut all = Vec::new();
        for (n, variable) in model.variables.iter().enumerate() {
            let count = if variable.axes()[0] { parts.len() } else { 1 };
            parts.iter().take(count).for_each(|(_, part)| all.extend(&part[n]));
        }
        Ok(all)
    }

    /// The model of this rank's slabs with a halo, and the slabs by which its own come after that model's first.
    pub fn with_halo(&self, model: &Arc<Model>, halo: usize) -> (Arc<Model>, usize) {
        let window = self.widened(model, self.own(), halo);
        (model.cut(window.clone()), (self.own.start as isize - window.start) as usize)
    }

    /// The transfers that give each rank its own slabs with a halo.
    pub fn halos(&self, model: &Model, halo: usize) -> Vec<Transfer> {
        self.transfers(self.neighbours(model, halo), |rank| vec![self.widened(model, self.of(rank), halo)])
    }

    /// A number for each row of the model [with a halo](Self::with_halo).
    pub fn fetch_halo(&self, model: &Model, values: &[f64], halo: usize) -> Result<Vec<f64>> {
        self.fetch(model, values, &self.halos(model, halo))
    }

    /// The transfers that give each rank its slabs of another share.
    pub fn moves(&self, to: &Self) -> Vec<Transfer> {
        let window = |slabs: Range<usize>| slabs.start as isize..slabs.end as isize;
        self.transfers(to.owners(window(self.own())), |rank| vec![window(to.of(rank))])
    }

    /// A number for each of this rank's rows of another share.
    pub fn hand_over(&self, to: &Self, model: &Model, values: Vec<f64>) -> Result<Vec<f64>> {
        if self.is_split() { self.fetch(model, &values, &self.moves(to)) } else { Ok(values) }
    }
}
