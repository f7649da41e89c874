//! What benchmarks measure the kernels against: the machine's peaks, and a model written by hand.

use std::hint::black_box;
use std::time::Instant;

use fearless_simd::prelude::*;

use super::simd::{Aligned, LANES, V, is_wide, load, padded, simd, splat, store};
use super::{Buffer, Cpu};
use crate::model::Steps;

/// The pieces of work for each thread in one timing.
const PIECES: usize = 16;

fn best_seconds(tries: usize, mut work: impl FnMut()) -> f64 {
    let mut time = || {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..tries).map(|_| time()).fold(f64::INFINITY, f64::min)
}

impl Cpu {
    /// The operations a second of a loop of nothing but multiply-adds, on every thread.
    pub fn peak_flops(&self) -> f64 {
        const ROUNDS: usize = 100_000;
        let workers = &self.workers;
        let chains = if is_wide(self.workers.level) { 12 } else { 6 };
        let job = |(): &mut (), _| {
            simd!(workers.level, s => if is_wide(s.level()) {
                multiply_add::<_, 12>(s, ROUNDS);
            } else {
                multiply_add::<_, 6>(s, ROUNDS);
            });
        };
        let seconds = best_seconds(20, || workers.each(usize::MAX, 0..PIECES * workers.threads, || (), job));
        (PIECES * workers.threads * ROUNDS * chains * LANES * 2) as f64 / seconds
    }

    /// The bytes read and written in a second, in adding to each value of 256 MiB.
    pub fn peak_bytes(&self) -> f64 {
        let workers = &self.workers;
        let mut values = vec![1.0_f32; 1 << 26];
        let job = |(): &mut (), piece: &mut [f32]| {
            simd!(workers.level, s => for x in piece.as_chunks_mut::<LANES>().0 {
                store(load(s, x) + 1.0, x);
            });
        };
        let seconds = best_seconds(4, || workers.each(usize::MAX, values.chunks_mut(1 << 18), || (), job));
        (2 * size_of_val(black_box(&values[..]))) as f64 / seconds
    }

    /// Runge-Kutta steps of Lorenz-96 with F = 8, as one tile on one thread. Each stage is one
    /// fused loop, which is the code that compiled equations are measured against.
    pub fn lorenz96_by_hand(&mut self, x: Buffer, steps: Steps) {
        let width = x.columns;
        let length = x.rows * x.columns;
        let dt = steps.dt as f32;
        let first = padded(2 * width);
        let mut scratch = Vec::new();
        let [mut state, mut a, mut b, mut sum] = [(); 4].map(|()| Aligned::new(first + length + width + LANES));
        let mut rows = self.buffers[x.id].rows_mut(0..x.rows);
        let values = rows.open(&mut scratch);
        state[first..first + length].copy_from_slice(values);
        let ring = Ring { first, width, length };
        simd!(self.workers.level, s => for _ in 0..steps.count {
            ring.stage::<_, 0>(s, ring.wrapped(&mut state), &[], &mut sum, dt / 2.0, &mut a);
            ring.stage::<_, 1>(s, ring.wrapped(&mut a), &state, &mut sum, dt / 2.0, &mut b);
            ring.stage::<_, 1>(s, ring.wrapped(&mut b), &state, &mut sum, dt, &mut a);
            ring.stage::<_, 2>(s, ring.wrapped(&mut a), &state, &mut sum, dt / 6.0, &mut b);
            std::mem::swap(&mut state, &mut b);
        });
        values.copy_from_slice(&state[first..first + length]);
        rows.close(&mut scratch);
    }
}

#[inline(always)]
fn multiply_add<S: Simd, const CHAINS: usize>(s: S, rounds: usize) {
    let factor = splat(s, black_box(0.5));
    let mut chains = black_box([splat(s, 1.0); CHAINS]);
    for _ in 0..rounds {
        for x in &mut chains {
            *x = x.mul_add(factor, factor);
        }
    }
    black_box(chains);
}

/// Where the sites are in an array that has two ghost rows before them and one after.
struct Ring {
    first: usize,
    width: usize,
    length: usize,
}

impl Ring {
    fn wrapped<'a>(&self, x: &'a mut [f32]) -> &'a [f32] {
        let Self { first, width, length } = *self;
        x.copy_within(first + length - 2 * width..first + length, first - 2 * width);
        x.copy_within(first..first + width, first + length);
        x
    }

    /// `PLACE` is 0 for the first stage, 1 for a middle one and 2 for the last.
    #[inline(always)]
    fn stage<S: Simd, const PLACE: usize>(
        &self,
        s: S,
        x: &[f32],
        start: &[f32],
        sum: &mut [f32],
        h: f32,
        next: &mut [f32],
    ) {
        let first = self.first;
        let width = self.width;
        let count = self.length.div_ceil(LANES);
        let [far, left, here, right] =
            [first - 2 * width, first - width, first, first + width].map(|at| &x[at..].as_chunks::<LANES>().0[..count]);
        let start = if PLACE == 0 { here } else { &start[first..].as_chunks().0[..count] };
        let [sum, next] = [sum, next].map(|x| &mut x[first..].as_chunks_mut::<LANES>().0[..count]);
        for n in 0..count {
            let slope = (V::load_array_ref(s, &right[n]) - load(s, &far[n])).mul_sub(left[n], here[n]) + 8.0;
            let total = if PLACE == 0 { slope } else { slope.mul_add(3.0 - PLACE as f32, sum[n]) };
            if PLACE < 2 {
                total.store_array(&mut sum[n]);
            }
            let step = if PLACE < 2 { slope } else { total };
            step.mul_add(h, start[n]).store_array(&mut next[n]);
        }
    }
}
