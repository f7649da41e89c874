//! The readings of one time, and what a backend keeps of them.

use std::sync::Arc;

use super::vector::Cache;
use crate::model::program::Leaf;
use crate::model::{AXES, Censoring, Channel, Model, Place, Reading};

/// Resolved readings of one time, sorted by site and then channel, those anchored nowhere first.
///
/// Most experiments read the same places again and again. What a backend works out from the places
/// alone, such as which readings fall in which tile, is then worked out and uploaded once.
#[derive(Default)]
pub struct ReadingSet {
    readings: Vec<Reading>,
    layout: Layout,
    /// The channels of which some readings are censored.
    censored: Vec<u32>,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code))]
    values: Cache,
}

/// Where the readings of a set are. It outlives the set, to serve the next.
#[derive(Clone, Default)]
pub struct Layout(Arc<Places>);

#[derive(Default)]
struct Places {
    /// Each reading's channel and site.
    places: Vec<(u32, u32)>,
    /// Each one's [`Place::bits`]; empty if none is between cells.
    between: Vec<[u32; AXES]>,
    derived: Cache,
}

impl ReadingSet {
    /// Takes over `last` if these readings are at the same places, and otherwise replaces it.
    pub fn new(readings: Vec<Reading>, last: &mut Layout) -> Self {
        let mut is_same = readings.len() == last.0.places.len();
        let mut censored = Vec::new();
        for (n, reading) in readings.iter().enumerate() {
            is_same = is_same
                && last.0.places[n] == (reading.channel, reading.site)
                && last.0.between.get(n).map_or(!reading.place().is_between(), |bits| *bits == reading.place().bits());
            if reading.censoring != Censoring::None && !censored.contains(&reading.channel) {
                censored.push(reading.channel);
            }
        }
        if !is_same {
            let places = readings.iter().map(|reading| (reading.channel, reading.site)).collect();
            let own = || readings.iter().map(Reading::place);
            let between = if own().any(Place::is_between) { own().map(Place::bits).collect() } else { Vec::new() };
            *last = Layout(Arc::new(Places { places, between, derived: Cache::default() }));
        }
        Self { readings, layout: last.clone(), censored, values: Cache::default() }
    }

    pub fn censored_channels(&self) -> &[u32] {
        &self.censored
    }

    /// Whether any is between cells.
    pub fn lie_between(&self) -> bool {
        !self.layout.0.between.is_empty()
    }

    /// Whether each reads one state value at most, and no index but the first axis's.
    pub fn are_pointwise(&self, model: &Model) -> bool {
        let is_simple = |channel: &Channel| {
            let indexed = || channel.gradient.leaves().any(|leaf| matches!(leaf, Leaf::Site(_)));
            channel.taps.len() <= 1 && (model.axes.len() <= 1 || !indexed())
        };
        let simple: Vec<bool> = model.channels.iter().map(is_simple).collect();
        !self.lie_between() && (!simple.contains(&false) || self.iter().all(|r| simple[r.channel as usize]))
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
            order.sort_by_cached_key(|&n| piece(&self[n as usize]));
            order
        })
    }

    /// For what follows from the channels and places alone.
    pub(super) fn layout(&self) -> &Cache {
        &self.layout.0.derived
    }

    /// For a device's copy of the values and sds, which all the passes of a cycle share.
    #[cfg(feature = "gpu")]
    pub(super) fn values(&self) -> &Cache {
        &self.values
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
        &self.readings
    }
}

impl<'a> IntoIterator for &'a ReadingSet {
    type Item = &'a Reading;
    type IntoIter = std::slice::Iter<'a, Reading>;
    fn into_iter(self) -> Self::IntoIter {
        self.readings.iter()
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
