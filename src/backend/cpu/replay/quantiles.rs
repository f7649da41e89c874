//! Poisson, binomial and gamma draws for a block, by the f32 code of the tapes.

use fearless_simd::Level;
use fearless_simd::prelude::*;

use crate::backend::cpu::simd::{LANES, V, simd};
use crate::backend::cpu::tape::{self, counts};
use crate::backend::replay::{BLOCK, Block};
use crate::model::draws;

/// Under this, a draw has lost digits to f32's underflow.
const LEAST: f64 = 1e-36;

pub fn poisson(level: Level, mean: &Block, z: &Block) -> Block {
    let mut drawn = [0.0; BLOCK];
    simd!(level, s => for first in (0..BLOCK).step_by(LANES) {
        widen(counts::poisson(narrow(s, &mean[first..]), narrow(s, &z[first..])), &mut drawn[first..]);
    });
    drawn
}

pub fn binomial(level: Level, trials: &Block, probability: &Block, z: &Block) -> Block {
    let mut drawn = [0.0; BLOCK];
    simd!(level, s => for first in (0..BLOCK).step_by(LANES) {
        let probability = narrow(s, &probability[first..]);
        widen(counts::binomial(narrow(s, &trials[first..]), probability, narrow(s, &z[first..])), &mut drawn[first..]);
    });
    // Trials past 2²⁴ may have been rounded up.
    for (count, &trials) in drawn.iter_mut().zip(trials) {
        *count = if *count > trials.max(0.0) { trials.floor() } else { *count };
    }
    drawn
}

pub fn gamma(level: Level, shape: &Block, z: &Block) -> Block {
    let mut drawn = [0.0; BLOCK];
    simd!(level, s => for first in (0..BLOCK).step_by(LANES) {
        widen(tape::gamma::gamma(narrow(s, &shape[first..]), narrow(s, &z[first..])), &mut drawn[first..]);
    });
    for (n, draw) in drawn.iter_mut().enumerate().filter(|(_, draw)| !(LEAST..f64::INFINITY).contains(draw)) {
        *draw = draws::gamma(shape[n], z[n]);
    }
    drawn
}

#[inline(always)]
fn narrow<S: Simd>(s: S, values: &[f64]) -> V<S> {
    let mut lanes = [0.0; LANES];
    for (lane, &value) in lanes.iter_mut().zip(&values[..LANES]) {
        *lane = value as f32;
    }
    V::load_array(s, lanes)
}

#[inline(always)]
fn widen<S: Simd>(vector: V<S>, to: &mut [f64]) {
    for (to, lane) in to[..LANES].iter_mut().zip(vector.to_array()) {
        *to = f64::from(lane);
    }
}
