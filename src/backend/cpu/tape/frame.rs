//! A tape with an array of its own for each slot, for kernels that gather their values.

use fearless_simd::Level;

use super::super::simd::{Aligned, LANES};
use super::{BLOCK, Bound, Pass, Place, Scalars, Slot, Tape, Walk};

pub struct Frame<'t> {
    level: Level,
    bound: Bound<'t>,
    arena: Aligned,
    /// From one array to the next. It leaves a vector to spare, for writes that run over.
    pub stride: usize,
    /// Where each of the tape's slots starts.
    starts: Vec<usize>,
}

impl<'t> Frame<'t> {
    pub fn new(level: Level, tape: &'t Tape, capacity: usize, scalars: Scalars) -> Self {
        let stride = capacity.next_multiple_of(BLOCK) + LANES;
        // The first array stands in for every slot that the tape does not use.
        let mut end = stride;
        let reserve = |slot: &Slot| {
            let start = end;
            end += stride * if matches!(slot, Slot::Noise(_)) { 4 } else { 1 };
            start
        };
        let starts: Vec<usize> = tape.slots.iter().map(reserve).collect();
        let bound = tape.bind(end, |slot| {
            let walk = if matches!(slot, Slot::Noise(_)) { Walk::Shifted } else { Walk::Along };
            Place(tape.slots.binary_search(&slot).map_or(0, |n| starts[n]), walk)
        });
        let mut frame = Self { level, bound, arena: Aligned::new(end + tape.scratch()), stride, starts };
        frame.set(scalars);
        frame
    }

    pub fn tape(&self) -> &'t Tape {
        self.bound.tape
    }

    /// The arena from a slot's array on.
    #[inline]
    pub fn array(&mut self, slot: Slot) -> &mut [f32] {
        let start = self.bound.tape.slots.binary_search(&slot).map_or(0, |n| self.starts[n]);
        &mut self.arena[start..]
    }

    /// As [`Self::array`], if the tape uses the slot.
    #[inline]
    pub fn used(&mut self, slot: Slot) -> Option<&mut [f32]> {
        let n = self.bound.tape.slots.binary_search(&slot).ok()?;
        Some(&mut self.arena[self.starts[n]..])
    }

    #[inline]
    pub fn result(&self, slot: Slot) -> &[f32] {
        &self.arena[self.bound.tape.slots.binary_search(&slot).map_or(0, |n| self.starts[n])..]
    }

    pub fn set(&mut self, scalars: Scalars) {
        self.bound.set(&mut self.arena, scalars);
    }

    /// Runs the tape on the first `length` positions, with one of the four arrays of draws.
    pub fn run(&mut self, length: usize, draw: usize) {
        self.bound.run(self.level, &mut self.arena, Pass { range: 0..length, period: 1, shift: draw * self.stride });
    }
}
