//! Poisson, binomial and gamma draws for a block, by the f32 code of the tapes.

use fearless_simd::prelude::*;
use fearless_simd::{Level, i32x16, u8x64};

use super::interpret::across;
use super::math;
use crate::backend::cpu::math::exp;
use crate::backend::cpu::simd::{LANES, Lanes, V, several, simd, splat};
use crate::backend::cpu::tape::gamma::{TINY_SHAPE, ln_small};
use crate::backend::cpu::tape::{self, counts};
use crate::backend::replay::{BLOCK, Block};
use crate::model::draws::{self, LARGE_SHAPE};

/// Under this, a draw has lost digits to f32's underflow.
const LEAST: f64 = 1e-36;
/// The vectors of f32 in a block.
pub const N: usize = BLOCK / LANES;

/// A table serves a z within this of 0. One in 10⁸ is not.
pub const REACH: f64 = 5.79;
/// It ends a little further out, so that rounding cannot leave it.
const EDGE: f32 = 5.8;
/// Chebyshev's nodes within a piece of a table, ½ − ½ cos((k + ½)π/5).
const NODES: [f32; 5] = [0.024_471_74, 0.206_107_38, 0.5, 0.793_892_6, 0.975_528_24];

pub fn poisson(level: Level, mean: &Block, z: &Block) -> Block {
    simd!(level, s => widen(counts::poisson(narrow(s, mean), narrow(s, z))))
}

pub fn binomial(level: Level, trials: &Block, probability: &Block, z: &Block) -> Block {
    simd!(level, s => {
        let drawn = widen(counts::binomial(narrow(s, trials), narrow(s, probability), narrow(s, z)));
        // Trials past 2²⁴ may have been rounded up.
        across!(s, count in &drawn, trials in trials => count.simd_gt(trials.max(0.0)).select(trials.floor(), count))
    })
}

pub fn gamma(level: Level, shape: &Block, z: &Block) -> Block {
    let mut drawn = simd!(level, s => {
        let mut drawn = narrow(s, z);
        for (z, shape) in drawn.iter_mut().zip(narrow(s, shape)) {
            *z = tape::gamma::gamma(shape, *z);
        }
        widen(drawn)
    });
    for (n, draw) in drawn.iter_mut().enumerate().filter(|(_, draw)| !(LEAST..f64::INFINITY).contains(draw)) {
        *draw = draws::gamma(shape[n], z[n]);
    }
    drawn
}

/// Larger shapes have a formula, and smaller ones need f64.
pub fn has_table(shape: f64) -> bool {
    (f64::from(TINY_SHAPE)..LARGE_SHAPE).contains(&shape)
}

/// The log of a gamma draw as a function of z, for a shape that many lanes share: a polynomial for each of 16 pieces,
/// as Newton's divided differences.
pub fn gamma_table(level: Level, shape: f64) -> Block {
    let mut table = [0.0; BLOCK];
    let rows = &mut bytemuck::cast_slice_mut::<f64, Lanes>(&mut table)[..NODES.len()];
    for (k, node) in NODES.into_iter().enumerate() {
        let z: Lanes = std::array::from_fn(|piece| (piece as f32 + node) * (2.0 * EDGE / LANES as f32) - EDGE);
        let mut row = simd!(level, s => ln_small(splat(s, shape as f32), V::load_array(s, z)).to_array());
        for (earlier, other) in rows[..k].iter().zip(NODES) {
            row.iter_mut().zip(earlier).for_each(|(x, earlier)| *x = (*x - earlier) / (node - other));
        }
        rows[k] = row;
    }
    table
}

#[inline(always)]
pub fn tabulated_gamma<S: Simd>(s: S, table: &Block, z: &Block) -> Block {
    let rows = bytemuck::cast_slice::<f64, Lanes>(table);
    let mut logs = narrow(s, z);
    for z in &mut logs {
        let place = (*z + EDGE) * (LANES as f32 / (2.0 * EDGE));
        let piece = place.floor();
        // The four bytes of that lane.
        let bytes = (piece.to_int::<i32x16<S>>() * 0x0404_0404 + 0x0302_0100).bitcast::<u8x64<S>>();
        *z = splat(s, 0.0);
        for k in (0..NODES.len()).rev() {
            *z = z.mul_add(place - piece - NODES[k], V::load_array_ref(s, &rows[k]).swizzle_dyn(bytes));
        }
    }
    if logs[0].min(logs[1]).min(logs[2].min(logs[3])).simd_gt(LEAST.ln() as f32).all_true() {
        return widen(several!(k => exp(logs[k])));
    }
    let logs = widen(logs);
    across!(s, log in &logs => math::exp(log))
}

#[inline(always)]
pub fn narrow<S: Simd>(s: S, values: &Block) -> [V<S>; N] {
    let mut lanes = [0.0; BLOCK];
    for (lane, &value) in lanes.iter_mut().zip(values) {
        *lane = value as f32;
    }
    several!(k => V::load_array_ref(s, &lanes.as_chunks().0[k]))
}

#[inline(always)]
pub fn widen<S: Simd>(vectors: [V<S>; N]) -> Block {
    let lanes = several!(k => vectors[k].to_array());
    let mut values = [0.0; BLOCK];
    for (value, &lane) in values.iter_mut().zip(lanes.as_flattened()) {
        *value = f64::from(lane);
    }
    values
}
