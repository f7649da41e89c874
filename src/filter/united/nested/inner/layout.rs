//! Which slot of a lane holds what.

use std::ops::Range;

use super::system::System;

/// A value past this has overflowed. It is about where an f32 would.
pub const OVERFLOW: f64 = 1e38;

/// Each part has its log weight and then its variables: their values in a particle filter, and
/// their means in a normal one. A normal filter's covariance follows, as a lower triangle. A particle
/// filter may end with a slot for the lane that each member came from.
#[derive(Clone, Debug)]
pub struct Layout {
    pub parts: Vec<Range<usize>>,
    /// The slot of each variable.
    pub variables: Vec<usize>,
    /// Each part's first slot after its variables.
    pub extras: Vec<usize>,
}

impl Layout {
    /// `extra` is the number of slots that an uncertain part needs after so many variables.
    pub fn new(system: &System, extra: impl Fn(usize) -> usize) -> Self {
        let mut layout = Self { parts: Vec::new(), variables: vec![0; system.bounds.len()], extras: Vec::new() };
        for (n, part) in system.parts.iter().enumerate() {
            let start = layout.slots();
            let size = part.variables.len();
            (start + 1..).zip(&part.variables).for_each(|(slot, &v)| layout.variables[v] = slot);
            layout.extras.push(start + 1 + size);
            layout.parts.push(start..start + 1 + size + if n == 0 { 0 } else { extra(size) });
        }
        layout
    }

    pub fn slots(&self) -> usize {
        self.parts.last().map_or(0, |part| part.end)
    }

    pub fn weight(&self, part: usize) -> usize {
        self.parts[part].start
    }

    /// Of the variables at two places in a part.
    pub fn covariance(&self, part: usize, i: usize, j: usize) -> usize {
        let row = i.max(j);
        self.extras[part] + row * (row + 1) / 2 + i.min(j)
    }
}
