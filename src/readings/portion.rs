//! Which of a table's readings a rank keeps.

use std::ops::Range;

use super::collector::{cells, is_indexed};
use crate::model::{Model, Place};
use crate::ranks::Ranks;

/// Those at some sites. By default it is all of them.
#[derive(Clone)]
pub struct Portion {
    pub ranks: Ranks,
    pub sites: Range<usize>,
}

impl Default for Portion {
    fn default() -> Self {
        Self { ranks: Ranks::default(), sites: 0..usize::MAX }
    }
}

impl Portion {
    /// Rank 0 answers for what is outside the grid.
    pub fn has(&self, place: Place) -> bool {
        if place.site == Place::OUTSIDE.site { self.ranks.leads() } else { self.sites.contains(&(place.site as usize)) }
    }

    /// The indices of a slot whose values it needs.
    pub fn indices(&self, model: &Model, slot: usize) -> Range<usize> {
        let all = cells(model, slot);
        if self.ranks.is_alone() || !is_indexed(model, slot) || !model.channels[slot].axes[0] {
            return 0..all;
        }
        let [start, end] =
            [self.sites.start, self.sites.end].map(|site| site / model.slab_sites() * (all / model.slabs()));
        start..end
    }
}
