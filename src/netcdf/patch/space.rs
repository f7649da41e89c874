//! The room for chunks whose sizes have changed: where they all were, and the end of the file.
//!
//! What is left of a gap is lost, so a file may grow once. Chunks at the end of the file are packed without loss, so
//! that analysing it again and again does not make it grow without bound.

use std::collections::BTreeSet;
use std::ops::Range;

pub struct Space {
    /// The size and the start of each gap.
    gaps: BTreeSet<(u64, u64)>,
    /// Nothing from here on is in use.
    pub end: u64,
}

impl Space {
    pub fn new(mut free: Vec<Range<u64>>, length: u64) -> Self {
        free.sort_unstable_by_key(|range| range.start);
        free.dedup_by(|next, joined| {
            let touches = next.start <= joined.end;
            joined.end = if touches { joined.end.max(next.end) } else { joined.end };
            touches
        });
        let end = free.pop_if(|last| last.end == length).map_or(length, |last| last.start);
        Self { gaps: free.into_iter().map(|gap| (gap.end - gap.start, gap.start)).collect(), end }
    }

    /// The start of so many bytes, in the tightest gap that holds them.
    pub fn take(&mut self, bytes: u64) -> u64 {
        let Some(&(size, start)) = self.gaps.range((bytes, 0)..).next() else {
            self.end += bytes;
            return self.end - bytes;
        };
        self.gaps.remove(&(size, start));
        self.gaps.extend((size > bytes).then_some((size - bytes, start + bytes)));
        start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_are_joined_and_the_end_is_open() {
        let mut space = Space::new(vec![90..100, 10..20, 50..58, 20..30, 80..90], 100);
        assert_eq!([7, 15, 6, 5, 30].map(|bytes| space.take(bytes)), [50, 10, 80, 25, 86]);
        assert_eq!(space.end, 116);
    }
}
