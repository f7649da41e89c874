//! The steps in which batched tiles take their readings.
//!
//! In a step every lane is equally far from its tile's first reading, and takes its next reading
//! if that is there.

use std::ops::Range;

use super::super::simd::LANES;
use super::assimilate::lanes;
use crate::model::Reading;

pub struct Step {
    /// In sites from each tile's first reading.
    pub distance: usize,
    /// A bit for each lane that takes a reading.
    pub lanes: u32,
    /// Their positions. Every other lane has that of some reading.
    pub readings: [usize; LANES],
    pub channels: [u32; LANES],
}

pub struct Steps<'a> {
    readings: &'a [Reading],
    /// For each lane: its next reading or else its last, and its last.
    next: [usize; LANES],
    last: [usize; LANES],
    /// The site of its first reading, and how far the next one is from there.
    starts: [u32; LANES],
    distances: [u32; LANES],
    /// The next one's.
    channels: [u32; LANES],
}

/// The distance of a lane that has no reading left.
const DONE: u32 = u32::MAX;

impl<'a> Steps<'a> {
    pub fn new(readings: &'a [Reading], tiles: &[Range<usize>]) -> Self {
        let tile = |lane: usize| &tiles[lane.min(tiles.len() - 1)];
        let next = std::array::from_fn(|lane| tile(lane).start);
        Self {
            readings,
            next,
            last: std::array::from_fn(|lane| tile(lane).end - 1),
            starts: next.map(|n| readings[n].site),
            channels: next.map(|n| readings[n].channel),
            distances: std::array::from_fn(|lane| if lane < tiles.len() { 0 } else { DONE }),
        }
    }
}

impl Iterator for Steps<'_> {
    type Item = Step;

    #[inline(always)]
    fn next(&mut self) -> Option<Step> {
        let distance = self.distances.iter().fold(DONE, |least, &distance| least.min(distance));
        if distance == DONE {
            return None;
        }
        let there = (0..LANES).fold(0, |bits, lane| bits | u32::from(self.distances[lane] == distance) << lane);
        let step = Step { distance: distance as usize, lanes: there, readings: self.next, channels: self.channels };
        for lane in lanes(there) {
            if self.next[lane] == self.last[lane] {
                self.distances[lane] = DONE;
            } else {
                self.next[lane] += 1;
                let reading = &self.readings[self.next[lane]];
                self.distances[lane] = reading.site - self.starts[lane];
                self.channels[lane] = reading.channel;
            }
        }
        Some(step)
    }
}
