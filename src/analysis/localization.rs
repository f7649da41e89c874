//! Which readings count at a place, and how much.
//!
//! The half-width follows the density of the readings. A place takes the widest h of a ladder for which N·h³ ≤ C,
//! where N = Σρ·gain counts the readings under that taper. The error from chance correlations grows with N, and what
//! a wider taper still has to gain falls with h. The cube is fitted, on random fields of one and two dimensions.

use super::readings::{Fate, Readings};
use crate::backend::cpu::blocks::vectorised;
use crate::geometry::place::Place;
use crate::geometry::taper::Taper;
use crate::geometry::tree::Tree;

/// A chosen taper leaves out weights below this: those of the outer 39% of its disc, and 0.5% of their sum.
const RIM: f64 = 0.01;
const BATCH: usize = 32;

/// Some of the used readings, by their place. A station is a position in [`Readings::order`].
pub struct Stations<'a> {
    pub readings: &'a Readings,
    pub order: &'a [usize],
    pub sphere: bool,
    pub chosen: Vec<usize>,
    pub tree: Tree,
    /// Of every station.
    levels_and_gains: Vec<[f64; 2]>,
}

impl<'a> Stations<'a> {
    /// All those that can change anything.
    pub fn new(readings: &'a Readings, order: &'a [usize], sphere: bool) -> Self {
        let counts =
            |&station: &usize| readings.fate[order[station]] == Fate::Used && readings.gain(order[station]) > 0.0;
        Self::of(readings, order, sphere, (0..order.len()).filter(counts).collect())
    }

    pub fn only(&self, chosen: Vec<usize>) -> Self {
        Self::of(self.readings, self.order, self.sphere, chosen)
    }

    fn of(readings: &'a Readings, order: &'a [usize], sphere: bool, chosen: Vec<usize>) -> Self {
        let tree = Tree::new(chosen.iter().map(|&station| (readings.place[order[station]].point, station)));
        let levels_and_gains = order.iter().map(|&n| [readings.place[n].level, readings.gain(n)]).collect();
        Self { readings, order, sphere, chosen, tree, levels_and_gains }
    }

    pub fn place(&self, station: usize) -> &Place {
        &self.readings.place[self.order[station]]
    }

    /// Shows `visit` each station whose weight at a place is above `rim`, with that weight, until it returns false.
    pub fn visit(&self, place: &Place, taper: &Taper, rim: f64, mut visit: impl FnMut(usize, f64) -> bool) {
        // The taper is below 0.01 beyond 1.6 half-widths.
        let reach = if rim >= RIM { 0.8 * taper.reach() } else { taper.reach() };
        // Weights are worked out a batch at a time, in vectors.
        let mut flush = |stations: &[usize], values: &mut [f64]| {
            vectorised(
                #[inline(always)]
                || taper.weigh(values),
            );
            stations.iter().zip(values).all(|(&station, across)| {
                let weight = *across * taper.vertical(place.level - self.levels_and_gains[station][0]);
                weight <= rim || visit(station, weight)
            })
        };
        let (mut stations, mut values, mut count) = ([0; BATCH], [0.0; BATCH], 0);
        let point = |station: usize| self.place(station).point;
        self.tree.search_round(&place.point, reach, self.readings.periods, point, |station, squared| {
            (stations[count], values[count]) = (station, squared);
            count = (count + 1) % BATCH;
            count > 0 || flush(&stations, &mut values)
        });
        flush(&stations[..count], &mut values[..count]);
    }

    /// N, or what it has come to once it is above `enough`.
    pub fn count(&self, place: &Place, taper: &Taper, enough: f64) -> f64 {
        let mut count = 0.0;
        self.visit(place, taper, RIM, |station, weight| {
            count += weight * self.levels_and_gains[station][1];
            count <= enough
        });
        count
    }
}

#[derive(Clone)]
pub struct Localization {
    pub sphere: bool,
    /// The half-widths to choose among, from the narrowest. Of several, the last stands for no taper at all.
    pub ladder: Vec<f64>,
    /// C.
    pub budget: f64,
    /// The vertical half-width.
    pub levels: f64,
}

impl Localization {
    pub fn fixed(sphere: bool, half_width: f64, levels: f64) -> Self {
        Self { sphere, ladder: vec![half_width], budget: f64::INFINITY, levels }
    }

    pub fn is_fixed(&self) -> bool {
        self.ladder.len() == 1
    }

    /// The weights that are left out.
    pub fn rim(&self) -> f64 {
        if self.is_fixed() { 0.0 } else { RIM }
    }

    pub fn taper(&self, rung: usize) -> Taper {
        let is_top = rung > 0 && rung + 1 == self.ladder.len();
        let half_width = if is_top { f64::INFINITY } else { self.ladder[rung] };
        Taper { sphere: self.sphere, half_width, levels: self.levels }
    }

    /// Whether a rung is narrow enough for a place. The first always is.
    pub fn allows(&self, stations: &Stations, place: &Place, rung: usize) -> bool {
        let most = self.budget / self.ladder[rung].powi(3);
        rung == 0 || stations.count(place, &self.taper(rung), most) <= most
    }

    pub fn rung_at(&self, stations: &Stations, place: &Place) -> usize {
        (0..self.ladder.len()).rfind(|&rung| self.allows(stations, place, rung)).unwrap_or(0)
    }

    /// The stations that count at a place, with their weights.
    pub fn near(&self, stations: &Stations, place: &Place, rung: usize) -> Vec<(usize, f64)> {
        let mut near = Vec::with_capacity(8 * BATCH);
        stations.visit(place, &self.taper(rung), self.rim(), |station, weight| {
            near.push((station, weight));
            true
        });
        near
    }
}
