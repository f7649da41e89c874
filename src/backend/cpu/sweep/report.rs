//! Where a group of tiles writes its readings' innovations, and its share of the Gram matrix.

use std::ops::Range;

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use super::super::simd::Lanes;
use super::assimilate::{Batch, lanes};
use crate::backend::tally::Innovations;
use crate::ranks::ExactSum;

pub struct Report<'a> {
    /// The reading at the start of the arrays.
    first: usize,
    /// The scores, scales and gains.
    arrays: [&'a mut [f32]; 3],
    pub gram: &'a mut Gram,
}

impl<'a> Report<'a> {
    /// One for each span of readings. The spans rise, and do not overlap.
    pub fn split(
        innovations: &'a mut Innovations,
        spans: impl Iterator<Item = (Range<usize>, &'a mut Gram)> + Send,
    ) -> impl Iterator<Item = Self> + Send {
        let mut rests = [&mut innovations.scores[..], &mut innovations.scales, &mut innovations.gains];
        let mut done = 0;
        spans.map(move |(span, gram)| {
            let first = std::mem::replace(&mut done, span.end);
            let arrays = rests.each_mut().map(|rest| rest.split_off_mut(..span.end - first).unwrap_or_default());
            Self { first, arrays, gram }
        })
    }

    /// Takes each lane's score, scale and gain.
    #[inline(always)]
    pub fn put<const WIDTH: usize>(&mut self, batch: &Batch<WIDTH>, values: [Lanes; 3]) {
        let [scores, scales, gains] = &mut self.arrays;
        let scores = &mut **scores;
        let scales = &mut scales[..scores.len()];
        let gains = &mut gains[..scores.len()];
        let first = self.first;
        for lane in lanes(batch.lanes) {
            let n = batch.readings[lane] - first;
            [scores[n], scales[n], gains[n]] = [values[0][lane], values[1][lane], values[2][lane]];
        }
    }
}

/// The sum of r·rᵀ over readings.
#[derive(Clone)]
pub struct Gram {
    probes: usize,
    /// In strips of eight columns.
    sums: Vec<[f64; 8]>,
    residuals: Vec<f64>,
}

impl Gram {
    pub fn new(probes: usize) -> Self {
        Self {
            probes,
            sums: vec![[0.0; 8]; probes.div_ceil(8) * probes],
            residuals: vec![0.0; probes.next_multiple_of(8)],
        }
    }

    /// Takes in one reading's r. There must be probes.
    #[inline(always)]
    pub fn add<S: Simd>(&mut self, s: S, residuals: impl Iterator<Item = f32>) {
        self.residuals.iter_mut().zip(residuals).for_each(|(to, residual)| *to = f64::from(residual));
        for (sums, b) in self.sums.chunks_exact_mut(self.probes).zip(self.residuals.as_chunks::<8>().0) {
            for (sum, &a) in sums.iter_mut().zip(&self.residuals) {
                f64x8::load_array_ref(s, b).mul_add(a, *sum).store_array(sum);
            }
        }
    }

    pub fn add_to(&self, matrix: &mut [ExactSum]) {
        for (n, sum) in matrix.iter_mut().enumerate() {
            let row = n / self.probes;
            let column = n % self.probes;
            sum.add(self.sums[column / 8 * self.probes + row][column % 8]);
        }
    }
}
