//! What a thread's next tiles will read. It is asked for bit by bit, while the memory has nothing else to do.

use std::ops::Range;

use super::super::simd::{CACHE_LINE, ask_for};
use super::Plan;

#[derive(Default)]
pub struct Ahead {
    /// The addresses that are left.
    spans: Vec<Range<usize>>,
    lines_in_a_step: usize,
}

impl Ahead {
    /// Of some tiles of one axis, in about as many steps as each has readings.
    pub fn aim(&mut self, plan: &Plan, tiles: &[Range<usize>]) {
        self.spans.clear();
        for tile in tiles.iter().rev() {
            let readings = plan.readings[tile.clone()].as_ptr_range();
            self.spans.push(readings.start.addr()..readings.end.addr());
            let sites = plan.sites(tile);
            let sites = sites.start.saturating_sub(plan.reach[0])..sites.end + plan.reach[0];
            let fields = plan.model.variables.iter().filter(|v| v.is_field());
            self.spans.extend(fields.map(|v| plan.x.addresses(v.first_row + sites.start..v.first_row + sites.end)));
        }
        let lines: usize = self.spans.iter().map(|span| span.len().div_ceil(CACHE_LINE)).sum();
        self.lines_in_a_step = lines.div_ceil(tiles.first().map_or(1, Range::len));
    }

    #[inline(always)]
    pub fn step(&mut self) {
        let mut left = self.lines_in_a_step;
        while let Some(span) = self.spans.last_mut().filter(|_| left > 0) {
            let lines = left.min(span.len().div_ceil(CACHE_LINE));
            (0..lines).for_each(|line| ask_for::<false>(span.start + line * CACHE_LINE));
            span.start += lines * CACHE_LINE;
            left -= lines;
            self.spans.pop_if(|span| Range::is_empty(span));
        }
    }
}
