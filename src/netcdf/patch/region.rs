//! Boxes of an array whose last dimension is fastest.

use std::ops::Range;

#[derive(Clone)]
pub struct Region {
    pub first: Vec<u64>,
    pub shape: Vec<u64>,
}

impl Region {
    pub fn whole(shape: &[u64]) -> Self {
        Self { first: vec![0; shape.len()], shape: shape.into() }
    }

    pub fn values(&self) -> u64 {
        self.shape.iter().product()
    }

    /// The part that an array of this `shape` has. It must have the first value.
    pub fn within(&self, shape: &[u64]) -> Self {
        let lengths = (0..shape.len()).map(|axis| self.shape[axis].min(shape[axis] - self.first[axis]));
        Self { first: self.first.clone(), shape: lengths.collect() }
    }

    /// Its bytes in two regions that hold it, in the longest runs that are unbroken in both.
    pub fn runs(&self, holders: [&Self; 2], value_bytes: u64) -> impl Iterator<Item = [Range<usize>; 2]> {
        let rank = self.shape.len();
        let is_cut = |&axis: &usize| holders.iter().any(|holder| holder.shape[axis] != self.shape[axis]);
        let outer = (0..rank).rfind(is_cut).unwrap_or(0);
        let length = self.shape[outer..].iter().product::<u64>() * value_bytes;
        (0..self.shape[..outer].iter().product()).map(move |run: u64| {
            holders.map(|holder| {
                let (mut rest, mut start, mut stride) = (run, 0, value_bytes);
                for axis in (0..rank).rev() {
                    let count = if axis < outer { self.shape[axis] } else { 1 };
                    start += (self.first[axis] - holder.first[axis] + rest % count) * stride;
                    (rest, stride) = (rest / count, stride * holder.shape[axis]);
                }
                start as usize..(start + length) as usize
            })
        })
    }
}

/// Cuts an array into bricks: boxes of whole chunks that are as long along the last dimensions as their size allows.
pub struct Bricks {
    shape: Vec<u64>,
    brick: Vec<u64>,
}

impl Bricks {
    /// A brick has at most so many values, or one chunk.
    pub fn new(shape: &[u64], chunk: &[u64], values: u64) -> Self {
        let mut brick = chunk.to_vec();
        for axis in (0..shape.len()).rev() {
            let (all, room) = (shape[axis].div_ceil(chunk[axis]), values / brick.iter().product::<u64>());
            brick[axis] *= all.min(room).max(1);
        }
        Self { shape: shape.into(), brick }
    }

    fn along(&self, axis: usize) -> u64 {
        self.shape[axis].div_ceil(self.brick[axis])
    }

    pub fn count(&self) -> u64 {
        (0..self.shape.len()).map(|axis| self.along(axis)).product()
    }

    /// The number of the one that has the value at these indices.
    pub fn holding(&self, indices: &[u64]) -> u64 {
        indices.iter().enumerate().fold(0, |n, (axis, index)| n * self.along(axis) + index / self.brick[axis])
    }

    pub fn region(&self, mut n: u64) -> Region {
        let mut first = vec![0; self.shape.len()];
        for axis in (0..first.len()).rev() {
            (first[axis], n) = (n % self.along(axis) * self.brick[axis], n / self.along(axis));
        }
        Region { first, shape: self.brick.clone() }.within(&self.shape)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runs_of_the_bricks_cover_an_array_once() {
        let whole = Region::whole(&[5, 7, 6]);
        for (values, count, runs) in [(1, 18, 70), (48, 9, 15), (96, 6, 10), (1000, 1, 1)] {
            let bricks = Bricks::new(&whole.shape, &[2, 3, 4], values);
            let mut seen = Vec::new();
            for n in 0..bricks.count() {
                let region = bricks.region(n);
                let (own, all): (Vec<_>, Vec<_>) = region.runs([&region, &whole], 2).map(|[a, b]| (a, b)).unzip();
                assert!(own.into_iter().flatten().eq(0..2 * region.values() as usize));
                assert_eq!(bricks.holding(&region.first), n);
                seen.extend(all);
            }
            assert_eq!((bricks.count(), seen.len()), (count, runs));
            seen.sort_by_key(|run| run.start);
            assert!(seen.into_iter().flatten().eq(0..420));
        }
    }
}
