//! A tape with an array of its own for each slot, for kernels that gather their values.

use fearless_simd::{Level, Simd};

use super::super::simd::{Aligned, LANES, V, store, vectors};
use super::{Bound, Pass, QUARTER, Scalars, Slot, Tape};

pub struct Frame<'t> {
    level: Level,
    bound: Bound<'t>,
    arena: Aligned,
    /// From one array to the next. It leaves room, for writes that run over.
    pub stride: usize,
    /// Where each of the tape's slots starts.
    starts: Vec<usize>,
    /// The same for `Slot::Array`, by its number, and 0 where it is not used.
    arrays: Vec<usize>,
}

impl<'t> Frame<'t> {
    pub fn new(level: Level, tape: &'t Tape, capacity: usize, scalars: Scalars) -> Self {
        let stride = (capacity.next_multiple_of(LANES) + QUARTER).max(tape.overlap()) + LANES;
        // The first array stands in for every slot that the tape does not use.
        let mut end = stride;
        let reserve = |slot: &Slot| {
            let start = end;
            end += stride * if matches!(slot, Slot::Noise(_)) { 4 } else { 1 };
            start
        };
        let starts: Vec<usize> = tape.slots.iter().map(reserve).collect();
        let bound = tape.bind(end, |slot| tape.slots.binary_search(&slot).map_or(0, |n| starts[n] as isize));
        let mut arrays = Vec::new();
        for (&slot, &start) in tape.slots.iter().zip(&starts) {
            if let Slot::Array(n) = slot {
                arrays.resize(n, 0);
                arrays.push(start);
            }
        }
        let mut frame = Self { level, bound, arena: Aligned::new(end + tape.scratch()), stride, starts, arrays };
        frame.bound.set(level, &mut frame.arena, scalars);
        frame
    }

    pub fn tape(&self) -> &'t Tape {
        self.bound.tape
    }

    #[inline(always)]
    fn start(&self, slot: Slot) -> usize {
        match slot {
            Slot::Array(n) => self.arrays.get(n).copied().unwrap_or(0),
            _ => self.bound.tape.slots.iter().position(|&other| other == slot).map_or(0, |n| self.starts[n]),
        }
    }

    /// The arena from a slot's array on.
    #[inline(always)]
    pub fn array(&mut self, slot: Slot) -> &mut [f32] {
        let start = self.start(slot);
        &mut self.arena[start..]
    }

    /// As [`Self::array`], if the tape uses the slot.
    #[inline(always)]
    pub fn used(&mut self, slot: Slot) -> Option<&mut [f32]> {
        let start = self.start(slot);
        (start > 0).then(|| &mut self.arena[start..])
    }

    #[inline(always)]
    pub fn result(&self, slot: Slot) -> &[f32] {
        &self.arena[self.start(slot)..]
    }

    /// Other scalars, to be set with [`Self::put`].
    pub fn evaluate(&mut self, scalars: Scalars) -> Vec<f32> {
        self.bound.evaluate(scalars)
    }

    pub fn put(&mut self, values: &[f32]) {
        self.bound.put(self.level, &mut self.arena, values);
    }

    /// Runs the tape on the first `length` positions, with parameters that repeat in every vector.
    #[inline(always)]
    pub fn run_with<S: Simd>(&mut self, length: usize, parameters: &[V<S>]) {
        let tape = self.bound.tape;
        for (slot, &start) in tape.slots.iter().zip(&self.starts) {
            if let &Slot::Parameter(p) = slot {
                let to = &mut self.arena[start..];
                for at in vectors(length.min(tape.overlap())) {
                    store(parameters[p as usize], &mut to[at..]);
                }
            }
        }
        self.bound.run(self.level, &mut self.arena, Pass { range: 0..length, period: LANES, shift: 0 });
    }

    /// Runs the tape on the first `length` positions, with one of the four arrays of draws.
    pub fn run(&mut self, length: usize, draw: usize) {
        self.bound.run(self.level, &mut self.arena, Pass { range: 0..length, period: 0, shift: draw * self.stride });
    }
}
