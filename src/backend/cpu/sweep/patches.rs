//! A box of cells in *patches* of sixteen, one for each lane, and a reading's weights on them.

use std::ops::Range;

use fearless_simd::f32x4;
use fearless_simd::prelude::*;

use super::super::simd::{LANES, V, joined, several};
use super::region::Region;
use crate::geometry::regular::taper::{Footprint, Stretch, Taper};
use crate::model::{AXES, Shape};

/// A patch is N lines of so many cells along the fastest axis, which may lie end to end.
pub const LINE: usize = 4;
const N: usize = LANES / LINE;

pub struct Patches {
    pub region: Region,
    /// The grid that the region is part of.
    whole: Shape,
    pub count: usize,
    /// The fastest axis, and then the others.
    pub axes: [usize; AXES],
    /// A patch's sides are 2 to these powers.
    shifts: [u32; AXES],
    /// What a step along each axis adds to the number of a patch, and to that of a lane.
    strides: [usize; AXES],
    lane_strides: [usize; AXES],
    /// The steps into a patch at which each of its lines starts.
    corners: [[usize; AXES]; N],
}

impl Patches {
    /// They are as square as the region allows, since a taper's rim then cuts fewest.
    pub fn new(whole: Shape, region: Region) -> Self {
        let fastest = whole.fastest();
        let mut sides = Shape([1; AXES]);
        sides.0[fastest] = LINE;
        while sides.cells() < LANES {
            let with_room = (0..AXES).filter(|&a| sides.0[a] < region.shape.0[a]);
            sides.0[with_room.min_by_key(|&a| sides.0[a]).unwrap_or(fastest)] *= 2;
        }
        let counts = Shape(std::array::from_fn(|a| region.shape.0[a].div_ceil(sides.0[a])));
        Self {
            region,
            whole,
            count: counts.cells(),
            axes: std::array::from_fn(|n| (fastest + n) % AXES),
            shifts: sides.0.map(usize::trailing_zeros),
            strides: counts.strides(),
            lane_strides: sides.strides(),
            corners: std::array::from_fn(|line| sides.cell(line * LINE)),
        }
    }

    /// The patch and the lane that are so many steps into the region.
    #[inline(always)]
    pub fn find(&self, steps: [usize; AXES]) -> (usize, usize) {
        let patch = |a: usize| (steps[a] >> self.shifts[a]) * self.strides[a];
        let lane = |a: usize| (steps[a] & ((1 << self.shifts[a]) - 1)) * self.lane_strides[a];
        (patch(0) + patch(1) + patch(2), lane(0) + lane(1) + lane(2))
    }

    /// The same, for a cell of the whole.
    #[inline(always)]
    pub fn find_cell(&self, number: usize) -> (usize, usize) {
        self.find(self.region.steps_to(self.whole, self.whole.cell(number)))
    }

    /// Along one axis, the patches that hold `count` cells from `first` on. Those wrap round the region
    /// only where it has all of the axis.
    #[inline(always)]
    fn touched(&self, axis: usize, first: usize, count: usize) -> [Range<usize>; 2] {
        let shift = self.shifts[axis];
        let length = self.region.shape.0[axis];
        let end = |cells: usize| (cells + (1 << shift) - 1) >> shift;
        let wrapped = end((first + count).saturating_sub(length)).min(first >> shift);
        [0..wrapped, first >> shift..end(length.min(first + count))]
    }
}

/// A taper as lines along the fastest axis, from which a patch's weights are loaded.
#[derive(Default)]
pub struct Lines {
    /// The stretch along that axis, and the region's length.
    made_for: (Stretch, usize),
    /// From one line to the next, for a step away from the reading along each of the other axes.
    strides: [usize; AXES],
    /// Where a last line starts, which is all zeros.
    zeros: usize,
    /// A line starts [`LEAD`] cells before the stretch, and goes on round the region.
    weights: Vec<f32>,
}

/// How far before a stretch the first of its patches may start.
const LEAD: usize = LANES - 1;

impl Lines {
    fn fill(&mut self, taper: &Taper, patches: &Patches, along: Stretch) {
        let axis = patches.axes[0];
        let period = patches.region.shape.0[axis];
        let across = taper.shape.only(std::array::from_fn(|a| a != axis && patches.whole.0[a] > 1));
        self.made_for = (along, period);
        let length = period.min(LEAD + along.count) + LANES;
        self.strides = across.strides().map(|stride| stride * length);
        self.zeros = across.cells() * length;
        self.weights.clear();
        self.weights.resize(self.zeros + length, 0.0);
        let stride = taper.shape.strides()[axis];
        for (n, line) in self.weights[..self.zeros].chunks_exact_mut(length).enumerate() {
            let from = &taper.weights[taper.shape.number(across.cell(n))..];
            for (to, step) in line.iter_mut().zip((period - LEAD % period..period).chain((0..period).cycle())) {
                *to = if step < along.count { from[along.distance(step) * stride] as f32 } else { 0.0 };
            }
        }
    }

    /// Visits each patch that holds some of a footprint, with its lanes' weights.
    #[inline(always)]
    pub fn weigh<S: Simd>(
        &mut self,
        s: S,
        taper: &Taper,
        patches: &Patches,
        Footprint { first, stretches }: Footprint,
        mut visit: impl FnMut(usize, V<S>),
    ) {
        let Patches { region, whole, axes, shifts, strides, corners, .. } = patches;
        let [axis, outer, inner] = axes.map(|a| a % AXES);
        let period = region.shape.0[axis];
        if self.made_for != (stretches[axis], period) {
            self.fill(taper, patches, stretches[axis]);
        }
        let first = region.steps_to(*whole, first);
        let touched = |a: usize| patches.touched(a, first[a], stretches[a].count);
        let along = touched(axis);
        // What a line's place along another axis adds to where its weights start.
        let start = |a: usize, patch: usize, line: usize| {
            let index = (patch << shifts[a]) + corners[line][a];
            let step = index + if index < first[a] { region.shape.0[a] } else { 0 } - first[a];
            if step < stretches[a].count { stretches[a].distance(step) * self.strides[a] } else { self.zeros }
        };
        for i in touched(outer).into_iter().flatten() {
            let starts: [_; N] = several!(q => start(outer, i, q));
            for j in touched(inner).into_iter().flatten() {
                let row = i * strides[outer] + j * strides[inner];
                let lines: [_; N] = several!(q => {
                    &self.weights[(starts[q] + start(inner, j, q)).min(self.zeros) + corners[q][axis]..]
                });
                for range in &along {
                    for patch in range.clone() {
                        let mut at = (patch << shifts[axis]) + period - first[axis] + LEAD;
                        while at >= period {
                            at -= period;
                        }
                        let parts = several!(q => f32x4::from_slice(s, &lines[q][at..at + LINE]));
                        visit(row + patch, joined(parts));
                    }
                }
            }
        }
    }
}
