//! A tile's variables that lie on the same axes.
//!
//! A vector holds one column of a patch, so no sum crosses lanes. Each patch lets readings wait until
//! it has enough for a pass, or until one of its rows is read.

use fearless_simd::prelude::*;

use super::super::simd::{Aligned, LANES, Lanes, prefetch, store, stream, with};
use super::super::transpose::{to_columns, to_rows};
use super::backlog::{Backlog, DEPTH, Set};
use super::patches::{LINE, Lines, Patches};
use super::region::Region;
use crate::geometry::regular::taper::{Footprint, Taper};
use crate::model::{AXES, Shape, Variable};

pub struct Layer {
    pub axes: [bool; AXES],
    whole: Shape,
    columns: usize,
    variables: usize,
    patches: Patches,
    lines: Lines,
    /// For each patch, a block for each field. Scalars have a lane each instead.
    values: Aligned,
    /// Whether each patch's blocks have a vector for each column. Until a reading moves it, they have a row for each lane.
    is_turned: Vec<bool>,
    spare: Aligned,
    /// For each patch: the readings that wait, and room for [`DEPTH`] vectors of their weights.
    waiting: Vec<Set>,
    weights: Aligned,
    /// The patches where any have since the backlog was empty, and those where no more can.
    is_behind: Vec<bool>,
    behind: List,
    full: List,
}

/// It grows without a branch, since no pattern tells which patches come next.
#[derive(Default)]
struct List {
    patches: Vec<usize>,
    count: usize,
}

impl List {
    #[inline(always)]
    fn push_if(&mut self, condition: bool, patch: usize) {
        if self.count == self.patches.len() {
            self.patches.push(0);
        }
        self.patches[self.count] = patch;
        self.count += usize::from(condition);
    }

    /// The last patch, and the one that is likely to come next.
    #[inline(always)]
    fn pop(&mut self) -> Option<[usize; 2]> {
        self.count = self.count.checked_sub(1)?;
        Some([self.patches[self.count], self.patches[self.count.saturating_sub(1)]])
    }
}

impl Layer {
    /// For variables like this one. It has none yet.
    pub fn new(variable: &Variable, columns: usize) -> Self {
        Self {
            axes: variable.axes(),
            whole: variable.shape,
            columns,
            variables: 0,
            patches: Patches::new(variable.shape, Region::whole(variable.shape)),
            lines: Lines::default(),
            values: Aligned::default(),
            is_turned: Vec::new(),
            spare: Aligned::new(columns * LANES),
            waiting: Vec::new(),
            weights: Aligned::default(),
            is_behind: Vec::new(),
            behind: List::default(),
            full: List::default(),
        }
    }

    /// Returns the new variable's number here.
    pub fn add_variable(&mut self) -> usize {
        self.variables += 1;
        self.variables - 1
    }

    pub fn has_fields(&self) -> bool {
        self.axes.contains(&true)
    }

    /// The vectors of a patch.
    #[inline(always)]
    fn patch_length(&self) -> usize {
        self.columns * if self.has_fields() { self.variables } else { self.variables.div_ceil(LANES) }
    }

    /// Where a variable's block starts, and its lane there.
    #[inline(always)]
    fn position(&self, variable: usize, (patch, lane): (usize, usize)) -> (usize, usize) {
        let (block, lane) = if self.has_fields() { (variable, lane) } else { (variable / LANES, variable % LANES) };
        ((patch * self.patch_length() + block * self.columns) * LANES, lane)
    }

    /// Makes room for its part of a region of the grid.
    pub fn cover(&mut self, region: Region) {
        self.patches = Patches::new(self.whole, region.on(self.axes));
        let count = self.patches.count;
        self.values.grow(count * self.patch_length() * LANES);
        self.weights.grow(count * DEPTH * LANES);
        self.is_turned.clear();
        self.is_turned.resize(count, false);
        self.waiting.resize(count, 0);
        self.is_behind.resize(count, false);
    }

    /// Copies some of a variable's `rows` in, or `back` out. They lie along one line, from the region's cell `first` on.
    #[inline(always)]
    pub fn exchange<S: Simd>(&mut self, s: S, variable: usize, first: usize, mut rows: &mut [f32], back: bool) {
        let axis = self.patches.axes[0];
        let mut steps = self.patches.region.shape.cell(first);
        while !rows.is_empty() {
            let (patch, lane) = self.patches.find(steps);
            let count = LINE - steps[axis] % LINE;
            let theirs = rows.split_off_mut(..rows.len().min(count * self.columns)).unwrap_or_default();
            steps[axis] += count;
            self.turn(s, patch, false);
            let (block, lane) = self.position(variable, (patch, lane));
            let two_patches = (2 * self.patch_length() * LANES) as isize;
            let ours = &mut self.values[block + lane * self.columns..][..theirs.len()];
            let next_line = (self.whole.0[axis] * self.columns) as isize;
            if back {
                prefetch(theirs, next_line);
                stream(s, ours, theirs, two_patches);
            } else {
                prefetch(ours, two_patches);
                stream(s, theirs, ours, next_line);
            }
        }
    }

    /// Adds a multiple of a variable's row at one of its cells, as the readings so far have left it.
    #[inline(always)]
    pub fn add_row<S: Simd>(&mut self, s: S, backlog: &Backlog, at: [usize; 2], weight: f32, to: &mut [f32]) {
        let [variable, cell] = at;
        let (patch, lane) = self.patches.find_cell(cell);
        self.catch_up(s, backlog, patch, patch);
        self.turn(s, patch, true);
        let (block, lane) = self.position(variable, (patch, lane));
        let columns = &self.values[block..].as_chunks::<LANES>().0[..self.columns];
        to.iter_mut().zip(columns).for_each(|(to, column)| *to += weight * column[lane % LANES]);
    }

    /// Takes the backlog's latest reading.
    #[inline(always)]
    pub fn take<S: Simd>(&mut self, s: S, backlog: &mut Backlog, taper: &Taper, footprint: Footprint) {
        let latest = backlog.latest();
        let mut earlier = 0;
        let room = self.weights.as_chunks_mut::<LANES>().0;
        self.lines.weigh(
            s,
            taper,
            &self.patches,
            footprint.on(self.axes),
            #[inline(always)]
            |patch, weights| {
                let waiting = &mut self.waiting[patch];
                let count = waiting.count_ones() as usize;
                let is_moved = weights.simd_gt(0.0).any_true();
                let if_moved = Set::from(is_moved).wrapping_neg();
                earlier |= *waiting & if_moved;
                *waiting |= latest & if_moved;
                store(weights, &mut room[patch * DEPTH + count]);
                self.behind.push_if(is_moved & !self.is_behind[patch], patch);
                self.is_behind[patch] |= is_moved;
                self.full.push_if(is_moved & (count + 1 == DEPTH), patch);
            },
        );
        backlog.join(s, earlier);
        while let Some([patch, next]) = self.full.pop() {
            self.catch_up(s, backlog, patch, next);
        }
    }

    /// Leaves no reading waiting.
    #[inline(always)]
    pub fn finish<S: Simd>(&mut self, s: S, backlog: &Backlog) {
        while let Some([patch, next]) = self.behind.pop() {
            self.is_behind[patch] = false;
            self.catch_up(s, backlog, patch, next);
        }
    }

    #[inline(always)]
    fn catch_up<S: Simd>(&mut self, s: S, backlog: &Backlog, patch: usize, next: usize) {
        let readings = std::mem::take(&mut self.waiting[patch]);
        if readings != 0 {
            self.turn(s, patch, true);
            let length = self.patch_length();
            let blocks: &mut [Lanes] = &mut self.values.as_chunks_mut().0[patch * length..][..length];
            let far = (next as isize - patch as isize) * (length * LANES) as isize;
            backlog.regress(s, readings, &self.weights.as_chunks().0[patch * DEPTH..], blocks, far);
        }
    }

    #[inline(always)]
    fn turn<S: Simd>(&mut self, s: S, patch: usize, is_turned: bool) {
        if std::mem::replace(&mut self.is_turned[patch], is_turned) != is_turned {
            let length = self.patch_length() * LANES;
            turn(s, &mut self.values[patch * length..][..length], &mut self.spare, is_turned);
        }
    }
}

/// Transposes some blocks, each by way of a copy.
#[inline(never)]
fn turn<S: Simd>(s: S, blocks: &mut [f32], spare: &mut [f32], are_rows: bool) {
    let columns = spare.len() / LANES;
    with!(
        s,
        for block in blocks.chunks_exact_mut(spare.len()) {
            stream(s, block, spare, spare.len() as isize);
            match are_rows {
                true => to_columns(s, spare, columns, block.as_chunks_mut().0),
                false => to_rows(s, spare.as_chunks().0, block, columns),
            }
        }
    );
}
