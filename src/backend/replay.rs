//! The arguments of the replay kernel, which runs many small filters over one record of readings.
//!
//! A filter keeps its numbers in *slots*. A normal filter is one *lane* of slots, and a particle
//! filter is a lane for each member. The kernel knows no model: it is given *routines*, which are
//! programs from slots to slots, and the order in which to call them. All arithmetic is f64.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::lattice::uniform;
use super::random::Key;
use crate::model::algebra::{Algebra, Term};
use crate::model::program::{Leaf, Program};

/// Lanes are stored, and worked on, this many at a time.
pub const BLOCK: usize = 64;
pub type Block = [f64; BLOCK];

/// A program whose outputs replace the slots `targets`, all at once.
///
/// `Leaf::State` reads the slot `tap.variable`, and `Leaf::Parameter` the filter's own parameter.
/// `Leaf::Time` and `Leaf::Input` are what [`Call::given`] says.
#[derive(Debug)]
pub struct Routine {
    /// No other routine has it, so a backend can keep what it compiled.
    pub id: u64,
    pub program: Program,
    pub targets: Vec<u32>,
    /// If there are any, a call runs these in place of the program. They need filters of one lane.
    pub phases: Vec<Phase>,
    /// The slots that they have beyond a lane's own, for the length of a call.
    pub spare: usize,
}

#[derive(Debug)]
pub struct Phase {
    pub routine: Routine,
    pub repeat: Repeat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    Once,
    /// As often as the call says.
    Counted,
    /// While this slot is above 0. A run must change nothing that matters in a lane where it is not.
    While(u32),
}

/// An interval under error control takes about the work of so many fixed steps: ten attempts of twice the cost.
const CONTROLLED_STEPS: u32 = 20;

impl Routine {
    pub fn new(program: Program, targets: Vec<u32>) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Self { id: MADE.fetch_add(1, Ordering::Relaxed), program, targets, phases: Vec::new(), spare: 0 }
    }

    /// The routine that gives these slots these values.
    pub fn storing(algebra: &Algebra, stores: &[(usize, Term)]) -> Self {
        let changed = stores.iter().filter(|(slot, value)| !value.is(algebra.state(*slot)));
        let (targets, values): (Vec<u32>, Vec<Term>) = changed.map(|&(slot, value)| (slot as u32, value)).unzip();
        Self::new(algebra.program(&values), targets)
    }

    pub fn in_phases(self, phases: Vec<Phase>, spare: usize) -> Self {
        Self { phases, spare, ..self }
    }

    /// What a call runs, in order.
    pub fn parts(&self) -> impl Iterator<Item = (&Self, Repeat)> {
        let itself = self.phases.is_empty().then_some((self, Repeat::Counted));
        itself.into_iter().chain(self.phases.iter().map(|phase| (&phase.routine, phase.repeat)))
    }

    /// Roughly the operations that a call takes in one lane.
    pub fn work(&self, call: &Call) -> f64 {
        let is_counted = self.parts().any(|(_, repeat)| repeat == Repeat::Counted);
        f64::from(if is_counted { call.count } else { CONTROLLED_STEPS }) * (self.program.nodes.len() + 20) as f64
    }
}

/// `count` runs of one routine, at the times `time + k dt`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Call {
    pub routine: u32,
    pub count: u32,
    /// Whether particle filters whose weights have grown uneven are resampled first.
    pub resample: bool,
    pub time: f64,
    pub dt: f64,
    /// A reading and its sd.
    pub value: f64,
    pub sd: f64,
    /// Where the known inputs start in [`Replay::inputs`].
    pub inputs: u32,
}

impl Call {
    pub const DT: Leaf = Leaf::Input(0);
    pub const VALUE: Leaf = Leaf::Input(1);
    pub const SD: Leaf = Leaf::Input(2);
    /// `count` times `dt`. Only phases read it.
    pub const SPAN: Leaf = Leaf::Input(3);
    /// The model's input n is `Leaf::Input(FIRST_INPUT + n)`.
    pub const FIRST_INPUT: u32 = 4;

    /// The value in run `k` of a leaf that is the same for every filter.
    pub fn given(&self, leaf: Leaf, k: u32, inputs: &[f64]) -> f64 {
        match leaf {
            Self::DT => self.dt,
            Self::VALUE => self.value,
            Self::SD => self.sd,
            Self::SPAN => f64::from(self.count) * self.dt,
            Leaf::Input(n) => inputs[(self.inputs + n - Self::FIRST_INPUT) as usize],
            _ => self.time + f64::from(k) * self.dt,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Replay<'a> {
    pub routines: &'a [Routine],
    pub calls: &'a [Call],
    pub inputs: &'a [f64],
    /// p rows of one value for each filter.
    pub parameters: &'a [f64],
    /// The slots of each independent part of a filter, which is weighed and resampled by itself.
    /// A part's first slot is its log weight. A lane in which that is not finite has no weight.
    pub parts: &'a [Range<usize>],
    /// Of the members' draws, which come from a [`Lattice`](super::lattice::Lattice). Filters of one lane draw nothing.
    pub key: Key,
    /// If members are ranked by a slot, their first draws in each stint come from a [`Bridge`](super::bridge::Bridge).
    pub ranked_by: Option<usize>,
}

/// Up to [`BLOCK`] runs of one routine in a row, with no resampling between them.
pub struct Stint<'a> {
    pub routine: usize,
    /// Whether it starts with one.
    pub resample: bool,
    /// The runs' numbers in the replay, and for each its call and its number there.
    pub numbers: Range<usize>,
    pub runs: Vec<(&'a Call, u32)>,
}

impl Replay<'_> {
    /// The calls, as particle filters make them.
    pub fn each_stint(&self, mut job: impl FnMut(&Stint)) {
        let mut stint = Stint { routine: 0, resample: false, numbers: 0..0, runs: Vec::with_capacity(BLOCK) };
        for calls in self.calls.chunk_by(|earlier, call| call.routine == earlier.routine && !call.resample) {
            let mut left = calls.iter().flat_map(|call| (0..call.count).map(move |k| (call, k))).peekable();
            (stint.routine, stint.resample) = (calls[0].routine as usize, calls[0].resample);
            while stint.resample || left.peek().is_some() {
                stint.runs.clear();
                stint.runs.extend(left.by_ref().take(BLOCK));
                stint.numbers = stint.numbers.end..stint.numbers.end + stint.runs.len();
                job(&stint);
                stint.resample = false;
            }
        }
    }

    /// The number of a part's resampling before run `run`.
    pub fn event(&self, run: usize, part: usize) -> u32 {
        (run * self.parts.len() + part) as u32
    }

    /// The uniform number of that systematic resampling in one filter.
    pub fn offset(&self, run: usize, filter: usize, part: usize) -> f64 {
        uniform(self.key.child(u64::from(self.event(run, part)) << 32 | filter as u64).0[0])
    }
}

/// A part is resampled when its effective sample size is under this share of its lanes. Every
/// lane's log weight then becomes the log of the mean weight, which is the log-likelihood so far.
pub const RESAMPLE_BELOW: f64 = 0.5;

/// The slots of many filters.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Lanes {
    pub filters: usize,
    /// The lanes of each filter: 1, or a multiple of [`BLOCK`].
    pub width: usize,
    pub slots: usize,
    /// For each block of lanes, each slot.
    pub blocks: Vec<Block>,
    /// For each filter of more than one lane, each slot's weighted mean and variance, as the last
    /// replay left them. The mean of a log weight is the log of the mean weight.
    pub moments: Vec<[f64; 2]>,
}

impl Lanes {
    pub fn zeros(filters: usize, width: usize, slots: usize) -> Self {
        let blocks = vec![[0.0; BLOCK]; (filters * width).div_ceil(BLOCK) * slots];
        let moments = vec![[0.0; 2]; if width > 1 { filters * slots } else { 0 }];
        Self { filters, width, slots, blocks, moments }
    }

    /// Filter f has the lanes from `f * width` on.
    #[inline]
    pub fn at(&self, lane: usize, slot: usize) -> f64 {
        self.blocks[lane / BLOCK * self.slots + slot][lane % BLOCK]
    }

    #[inline]
    pub fn set(&mut self, lane: usize, slot: usize, value: f64) {
        self.blocks[lane / BLOCK * self.slots + slot][lane % BLOCK] = value;
    }

    /// A slot in every lane.
    pub fn row(&self, slot: usize) -> Vec<f64> {
        let mut row = self.blocks[slot..].iter().step_by(self.slots).copied().collect::<Vec<Block>>().into_flattened();
        row.truncate(self.filters * self.width);
        row
    }

    /// A slot's mean and variance over a filter's lanes.
    #[inline]
    pub fn moments(&self, filter: usize, slot: usize) -> [f64; 2] {
        if self.width == 1 { [self.at(filter, slot), 0.0] } else { self.moments[filter * self.slots + slot] }
    }

    /// Makes a filter the same as one of other lanes of this shape.
    pub fn copy_filter(&mut self, to: usize, source: &Self, from: usize) {
        if self.width == 1 {
            return (0..self.slots).for_each(|slot| self.set(to, slot, source.at(from, slot)));
        }
        let size = self.width / BLOCK * self.slots;
        self.blocks[to * size..][..size].copy_from_slice(&source.blocks[from * size..][..size]);
        let size = self.slots;
        self.moments[to * size..][..size].copy_from_slice(&source.moments[from * size..][..size]);
    }

    /// Copies of the given filters.
    pub fn select(&self, parents: &[u32]) -> Self {
        let mut chosen = Self::zeros(parents.len(), self.width, self.slots);
        for (to, &from) in parents.iter().enumerate() {
            chosen.copy_filter(to, self, from as usize);
        }
        chosen
    }

    /// The weights of a filter's lanes in one part, the largest being 1, and the log of that largest.
    pub fn weights(&self, filter: usize, part: &Range<usize>) -> (Vec<f64>, f64) {
        let logs = (0..self.width).map(|lane| self.at(filter * self.width + lane, part.start));
        let top = logs.clone().filter(|w| w.is_finite()).fold(f64::NEG_INFINITY, f64::max);
        (logs.map(|w| if w.is_finite() { (w - top).exp() } else { 0.0 }).collect(), top)
    }

    /// Works out `moments` from the lanes. A part with no weight has means and variances of 0.
    pub fn summarise(&mut self, parts: &[Range<usize>]) {
        for filter in 0..self.moments.len() / self.slots {
            for part in parts {
                let (weights, top) = self.weights(filter, part);
                let total: f64 = weights.iter().sum();
                self.moments[filter * self.slots + part.start] = [top + (total / self.width as f64).ln(), 0.0];
                for slot in part.start + 1..part.end {
                    let lanes = (filter * self.width..).zip(&weights).filter(|(_, weight)| **weight > 0.0);
                    let points = lanes.map(|(lane, weight)| (self.at(lane, slot), weight / total));
                    let mean: f64 = points.clone().map(|(x, weight)| weight * x).sum();
                    let variance = points.map(|(x, weight)| weight * (x - mean).powi(2)).sum();
                    self.moments[filter * self.slots + slot] = [mean, variance];
                }
            }
        }
    }
}
