//! The readings of one time, and what a backend keeps of them.

use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use serde::{Deserialize, Serialize};

use super::Workers;
use super::vector::Cache;
use crate::error::Result;
use crate::model::program::Leaf;
use crate::model::{AXES, Censoring, Channel, Model, Places, Reading};
use crate::ranks::Ranks;

/// Resolved readings of one time, sorted by site and then channel, those anchored nowhere first.
/// On several ranks, each has those in its own slabs, with their sites counted from there.
///
/// Most experiments read the same places again and again. What a backend works out from the places
/// alone, such as which readings fall in which tile, is then worked out and uploaded once.
#[derive(Default)]
pub struct ReadingSet {
    /// Those of a renewal are written out only if they are asked for, which a device does not do.
    readings: OnceLock<Vec<Reading>>,
    renewal: Option<(Renewal, Mutex<Vec<Reading>>)>,
    layout: Layout,
    census: Census,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    on_device: Cache,
}

/// New values for the last readings, and the sds that they keep.
pub struct Renewal {
    pub values: Vec<f64>,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    pub sds: Arc<[f32]>,
}

/// What holds of the readings of all the ranks, so that each takes its own in the same way.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Census {
    count: usize,
    between: bool,
    /// The channels of which some readings are censored.
    censored: Vec<u32>,
    /// Those that are read at all, if the set is one of several.
    read: Option<Vec<u32>>,
}

/// Where the readings of a set are. It outlives the set, to serve the next.
#[derive(Clone, Default)]
pub struct Layout(Arc<Shared>);

#[derive(Default)]
struct Shared {
    places: Places,
    /// While no rank has a reading between cells, and while one has.
    derived: [Cache; 2],
}

impl Layout {
    fn of(places: Places) -> Self {
        Self(Arc::new(Shared { places, derived: Default::default() }))
    }

    fn census(&self) -> Census {
        Census { count: self.0.places.len(), between: self.0.places.lie_between(), ..Census::default() }
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Census {
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        self.between |= other.between;
        let read = (self.read.get_or_insert_default(), other.read.unwrap_or_default());
        for (channels, more) in [(&mut self.censored, other.censored), read] {
            channels.extend(more);
            channels.sort_unstable();
            channels.dedup();
        }
    }
}

impl ReadingSet {
    /// Takes over `last` if these readings are at the same places, and otherwise replaces it.
    pub fn new(readings: Vec<Reading>, last: &mut Layout) -> Self {
        if !last.0.places.are_those_of(&readings) {
            *last = Layout::of(Places::of(&readings));
        }
        let mut censored = Vec::new();
        for reading in readings.iter().filter(|reading| reading.censoring != Censoring::None) {
            censored.extend((!censored.contains(&reading.channel)).then_some(reading.channel));
        }
        let census = Census { censored, ..last.census() };
        Self { readings: readings.into(), layout: last.clone(), census, ..Self::default() }
    }

    /// The same, for readings that are known to be at these `places`, and not censored.
    pub fn plain(readings: Vec<Reading>, places: &Places, last: &mut Layout) -> Self {
        if last.0.places != *places {
            *last = Layout::of(places.clone());
        }
        Self { readings: readings.into(), layout: last.clone(), census: last.census(), ..Self::default() }
    }

    /// The last readings with new values. They are at the `last` places, and none is censored.
    pub fn again(readings: Vec<Reading>, renewal: Renewal, last: &Layout) -> Self {
        Self {
            renewal: Some((renewal, readings.into())),
            layout: last.clone(),
            census: last.census(),
            ..Self::default()
        }
    }

    /// What the next set can use again: the readings, whose values may be old ones, and room for values.
    pub fn into_room(self) -> (Vec<Reading>, Vec<f64>) {
        let take = |(renewal, old): (Renewal, Mutex<_>)| (old.into_inner().unwrap_or_default(), renewal.values);
        let (old, values) = self.renewal.map(take).unwrap_or_default();
        (self.readings.into_inner().unwrap_or(old), values)
    }

    pub fn len(&self) -> usize {
        self.places().len()
    }

    /// A fifth as large as the readings, and there without their being written out.
    pub fn places(&self) -> &Places {
        &self.layout.0.places
    }

    /// All of them. The `workers` share the writing, if that is still to do.
    pub(super) fn written_out(&self, workers: &Workers) -> &[Reading] {
        self.readings.get_or_init(|| {
            let Some((renewal, old)) = &self.renewal else { return Vec::new() };
            let mut readings = std::mem::take(&mut *old.lock().unwrap_or_else(PoisonError::into_inner));
            workers.fill(&mut readings, |first, piece| {
                piece.iter_mut().zip(&renewal.values[first..]).for_each(|(reading, &value)| reading.value = value);
                true
            });
            readings
        })
    }

    /// One of them, without writing out the rest.
    pub fn nth(&self, n: usize) -> Option<Reading> {
        match self.renewal.as_ref().filter(|_| self.readings.get().is_none()) {
            Some((renewal, old)) => Some(Reading { value: *renewal.values.get(n)?, ..*old.lock().ok()?.get(n)? }),
            None => self.get(n).copied(),
        }
    }

    /// The value and the sd of some.
    #[cfg(feature = "gpu")]
    pub(super) fn narrow(&self, some: Range<usize>, to: &mut [[f32; 2]]) {
        match &self.renewal {
            Some((Renewal { values, sds }, _)) => {
                let both = values[some.clone()].iter().zip(&sds[some]);
                to.iter_mut().zip(both).for_each(|(to, (&value, &sd))| *to = [value as f32, sd]);
            }
            None => to.iter_mut().zip(&self[some]).for_each(|(to, own)| *to = [own.value as f32, own.sd as f32]),
        }
    }

    /// As one rank's part of them all.
    pub fn among(mut self, ranks: &Ranks, model: &Model) -> Result<Self> {
        if !ranks.is_alone() {
            let is_read = |&n: &u32| self.iter().any(|reading| reading.channel == n);
            let read = Some((0..model.channels.len() as u32).filter(is_read).collect());
            self.census = ranks.reduce(Census { read, ..self.census }, Census::merge)?;
        }
        Ok(self)
    }

    /// Another part of the same readings, as [`new`](Self::new) would make it.
    pub(super) fn another(&self, readings: Vec<Reading>, last: &mut Layout) -> Self {
        Self { census: self.census.clone(), ..Self::new(readings, last) }
    }

    /// On all the ranks.
    pub fn count(&self) -> usize {
        self.census.count
    }

    /// The positions of those at some sites.
    pub(super) fn at(&self, sites: Range<usize>) -> Range<usize> {
        let before = |site: usize| self.partition_point(|reading| (reading.site as usize) < site);
        before(sites.start)..before(sites.end)
    }

    pub fn censored_channels(&self) -> &[u32] {
        &self.census.censored
    }

    /// Whether any is between cells.
    pub fn lie_between(&self) -> bool {
        self.census.between
    }

    /// Whether each reads one state value at most, and no index but the first axis's.
    pub fn are_pointwise(&self, model: &Model) -> bool {
        let is_simple = |channel: &Channel| {
            let indexed = || channel.gradient.leaves().any(|leaf| matches!(leaf, Leaf::Site(_)));
            channel.taps.len() <= 1 && (model.axes.len() <= 1 || !indexed())
        };
        let simple: Vec<bool> = model.channels.iter().map(is_simple).collect();
        let are_simple = || match &self.census.read {
            Some(channels) => channels.iter().all(|&n| simple[n as usize]),
            None => self.places().blanks().all(|reading| simple[reading.channel as usize]),
        };
        !self.lie_between() && (!simple.contains(&false) || are_simple())
    }

    /// How far from its site one may read a row, along each axis.
    pub fn reach(&self, model: &Model) -> [usize; AXES] {
        let taps = || model.channels.iter().flat_map(Channel::programs).flat_map(|program| program.taps());
        let farthest = |a: usize| taps().map(|tap| tap.offset[a].unsigned_abs() as usize).max().unwrap_or(0);
        std::array::from_fn(|a| if a < model.axes.len() { farthest(a) + usize::from(self.lie_between()) } else { 0 })
    }

    /// Their positions, sorted by the piece of the grid that each is in. `None` on one axis, where
    /// the pieces follow one another as the sites do.
    pub fn order_by<K: Ord>(&self, model: &Model, piece: impl Fn(&Reading) -> K) -> Option<Vec<u32>> {
        (model.axes.len() > 1).then(|| {
            let mut order: Vec<u32> = (0..self.len() as u32).collect();
            order.sort_by_cached_key(|&n| piece(&self.places().blank(n as usize)));
            order
        })
    }

    /// For what follows from the channels and places alone.
    pub(super) fn layout(&self) -> &Cache {
        &self.layout.0.derived[usize::from(self.lie_between())]
    }

    /// For a device's copy of the values and sds, which all the passes of a cycle share.
    #[cfg(feature = "gpu")]
    pub(super) fn on_device(&self) -> &Cache {
        &self.on_device
    }
}

impl From<Vec<Reading>> for ReadingSet {
    fn from(readings: Vec<Reading>) -> Self {
        Self::new(readings, &mut Layout::default())
    }
}

impl std::ops::Deref for ReadingSet {
    type Target = [Reading];
    fn deref(&self) -> &[Reading] {
        self.written_out(Workers::alone())
    }
}

impl<'a> IntoIterator for &'a ReadingSet {
    type Item = &'a Reading;
    type IntoIter = std::slice::Iter<'a, Reading>;
    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_is_built_again_only_when_the_places_change() {
        let mut last = Layout::default();
        let mut built_in = |cycle: u32, site: u32| {
            let set = ReadingSet::new(vec![Reading::new(0, site, f64::from(cycle), 1.0)], &mut last);
            *set.layout().get(0, || Ok(cycle)).unwrap()
        };
        assert_eq!([built_in(1, 5), built_in(2, 5), built_in(3, 6), built_in(4, 6)], [1, 1, 3, 3]);
    }
}
