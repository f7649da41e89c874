//! A large twin's grid is cut into *units* of slabs, each with its own random streams. So a rank can
//! simulate its units alone, and the twin is the same on any number of ranks.

use std::ops::Range;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use crate::backend::random::Key;
use crate::model::{Model, Variable};
use crate::ranks::Ranks;
use crate::share::Share;

/// The fewest sites in a unit, and the number of which its slabs are a multiple.
const SITES: usize = 1 << 16;
const SLABS: usize = 8;

/// How a twin takes its random numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Streams {
    /// The whole grid is one unit, as it was for a checkpoint that does not say.
    #[default]
    One,
    ByUnit,
}

impl Streams {
    pub(super) fn share(self, ranks: &Ranks, model: &Model) -> Share {
        let unit = match self {
            Self::One => model.slabs(),
            Self::ByUnit => SITES.div_ceil(model.slab_sites()).next_multiple_of(SLABS),
        };
        Share::in_units(ranks, model, unit)
    }
}

pub struct Unit {
    number: usize,
    pub slabs: Range<usize>,
}

impl Unit {
    /// A rank's.
    pub fn all(share: &Share) -> impl Iterator<Item = Self> {
        share.units().map(|(number, slabs)| Self { number, slabs })
    }

    pub fn rng(&self, key: Key) -> Xoshiro256PlusPlus {
        if self.number == 0 { key } else { key.child(self.number as u64) }.rng()
    }

    /// Its part of so many things, which lie evenly along the first axis or else all in the first slab.
    pub fn part(&self, model: &Model, count: usize, along_first: bool) -> Range<usize> {
        let cut = |slab: usize| if along_first { count / model.slabs() * slab } else { count * slab.min(1) };
        cut(self.slabs.start)..cut(self.slabs.end)
    }
}

/// Of `picks` things that are spread evenly over `all` from a random start, the numbers of those within `part`.
pub fn quota(part: &Range<usize>, picks: usize, all: usize, key: Key) -> Range<usize> {
    let all = all.max(1) as u64;
    let phase = key.rng().random_range(0..all);
    let before = |position: usize| ((position as u64 * picks as u64 + phase) / all) as usize;
    before(part.start)..before(part.end)
}

/// The streams that a rank's cells draw from, one variable after another.
pub struct Draws {
    units: Vec<(Xoshiro256PlusPlus, Unit)>,
    /// For the variables that lack the first axis, unless the grid is one unit. Every rank draws those.
    common: Option<Xoshiro256PlusPlus>,
}

impl Draws {
    pub fn new(share: &Share, model: &Model, key: Key) -> Self {
        let units: Vec<_> = Unit::all(share).map(|unit| (unit.rng(key), unit)).collect();
        let is_cut = units.iter().any(|(_, unit)| unit.slabs.len() < model.slabs());
        Self { units, common: is_cut.then(|| key.child(0).rng()) }
    }

    /// Visits the rank's cells of a variable, which it counts from 0.
    pub fn each(&mut self, variable: &Variable, mut visit: impl FnMut(usize, &mut Xoshiro256PlusPlus)) {
        if let Some(rng) = self.common.as_mut().filter(|_| !variable.axes()[0]) {
            return (0..variable.size).for_each(|n| visit(n, rng));
        }
        let mut next = 0;
        for (rng, unit) in &mut self.units {
            let first = next;
            next += variable.cells_in(unit.slabs.clone()).len();
            (first..next).for_each(|n| visit(n, rng));
        }
    }
}
