//! Histories of bounded size. What they keep depends only on what they were given, never on how
//! long the run was expected to be, so a resumed run keeps what an unbroken one does.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

/// How many of its latest items a [`Thinned`] keeps in full.
pub const RECENT: usize = 120;

/// The most bins of an [`Averaged`].
const BINS: usize = 256;

/// Stands in for a number that JSON could not hold or a sum would overflow on.
pub fn finite(x: f64) -> f64 {
    if x.is_nan() { 0.0 } else { x.clamp(-1e150, 1e150) }
}

/// Up to `N` evenly spaced items of a sequence, and the latest few. `N` is even.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Thinned<T, const N: usize> {
    seen: u64,
    stride: u64,
    kept: Vec<T>,
    recent: VecDeque<T>,
}

impl<T, const N: usize> Default for Thinned<T, N> {
    fn default() -> Self {
        Self { seen: 0, stride: 1, kept: Vec::new(), recent: VecDeque::new() }
    }
}

impl<T: Clone, const N: usize> Thinned<T, N> {
    pub fn push(&mut self, item: T) {
        if self.seen.is_multiple_of(self.stride) {
            if self.kept.len() == N {
                self.kept = self.kept.drain(..).step_by(2).collect();
                self.stride *= 2;
            }
            self.kept.push(item.clone());
        }
        self.seen += 1;
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(item);
    }

    /// The evenly spaced items, then the last one.
    pub fn whole(&self) -> Vec<&T> {
        let last = self.last().filter(|_| !(self.seen - 1).is_multiple_of(self.stride));
        self.kept.iter().chain(last).collect()
    }

    pub fn recent(&self) -> Vec<&T> {
        self.recent.iter().collect()
    }

    pub fn last(&self) -> Option<&T> {
        self.recent.back()
    }

    /// One item in this many is kept.
    pub fn stride(&self) -> u64 {
        self.stride
    }
}

/// Sums over neighbouring items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bin {
    items: u64,
    times: f64,
    values: f64,
    pub weight: f64,
}

impl Bin {
    fn add(self, other: &Self) -> Self {
        Self {
            items: self.items + other.items,
            times: self.times + other.times,
            values: self.values + other.values,
            weight: self.weight + other.weight,
        }
    }

    pub fn mean(&self) -> f64 {
        self.values / self.weight
    }
}

/// A weighted mean over time, in bins that widen as the run grows, so that every item counts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Averaged {
    doublings: u32,
    bins: Vec<Bin>,
}

impl Averaged {
    pub fn push(&mut self, time: f64, value: f64, weight: f64) {
        let item = Bin { items: 1, times: finite(time), values: finite(value) * weight, weight };
        match self.bins.last_mut() {
            Some(open) if open.items < 1 << self.doublings => *open = open.add(&item),
            _ => {
                if self.bins.len() == BINS {
                    self.bins = self.bins.chunks(2).map(|pair| pair[0].add(&pair[1])).collect();
                    self.doublings += 1;
                }
                self.bins.push(item);
            }
        }
    }

    /// Each bin's mean time, and `shown` of its mean value.
    pub fn points(&self, shown: impl Fn(f64) -> f64) -> Vec<[f64; 2]> {
        self.bins.iter().map(|bin| [bin.times / bin.items as f64, shown(bin.mean())]).collect()
    }

    /// The later half of the bins as one.
    pub fn second_half(&self) -> Option<Bin> {
        self.bins[self.bins.len() / 2..].iter().copied().reduce(|sum, bin| sum.add(&bin))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_even_steps_and_the_last_item() {
        let mut series = Thinned::<u64, 8>::default();
        assert!(series.whole().is_empty());
        for n in 0..1000 {
            series.push(n);
            let even = (0..n).step_by(series.stride() as usize);
            assert!(series.whole().into_iter().copied().eq(even.chain([n])), "after {n}");
            assert!(series.whole().len() <= 9);
        }
        assert!(series.recent().into_iter().copied().eq(1000 - RECENT as u64..1000));
    }

    #[test]
    fn averaging_loses_no_item() {
        let mut series = Averaged::default();
        for n in 0..4096 {
            series.push(f64::from(n), if n == 3001 { 2048.0 } else { 0.0 }, 1.0);
        }
        assert_eq!(series.points(|x| x).len(), BINS);
        assert_eq!(series.points(|x| x)[0], [7.5, 0.0]);
        assert_eq!(series.second_half().map(|half| half.mean()), Some(1.0));
    }
}
