//! The standard normals of a [`Lattice`] or a [`Bridge`], for a group of blocks.

use std::f32::consts::LN_2;
use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{Level, i32x16, u32x16};

use super::quantiles::N;
use crate::backend::bridge::Bridge;
use crate::backend::cpu::math::{LOG, polynomials, split};
use crate::backend::cpu::simd::{LANES, V, load, several, simd, store, vectors};
use crate::backend::lattice::{Lattice, uniform};
use crate::backend::replay::BLOCK;
use crate::model::special::normal_quantile;

/// The most blocks that are drawn for at once.
pub const GROUP: usize = 8;

/// Of w − `MIDDLE`, for Φ⁻¹(1 − t) / (1 − 2t) with w = −ln 4t(1 − t), the variable of Giles (2011). It is fitted up to
/// twice that w, where z is 4, and is good to 7e-7.
const QUANTILE: [f32; 11] = [
    2.787_602_4,
    0.312_589_53,
    -0.010_419_001,
    -3.224_181e-6,
    1.165_752e-4,
    -1.934_065e-5,
    1.306_641e-6,
    1.443_464_4e-7,
    -3.738_833e-8,
    6.564_488e-10,
    2.614_252e-10,
];
const MIDDLE: f32 = 4.5;
/// A little over 2³² Φ(−4).
const TAIL: u32 = 140_000;

/// One draw of each lane.
#[derive(Clone)]
#[repr(align(64))]
pub struct Normals(pub [[f32; BLOCK]; GROUP]);

impl Normals {
    pub const ZERO: Self = Self([[0.0; BLOCK]; GROUP]);

    pub fn draw(&mut self, level: Level, lattice: Lattice, blocks: Range<usize>) {
        simd!(level, s => {
            let [mut places, mut hops] = [[0; BLOCK]; 2];
            for lane in 0..BLOCK {
                [places[lane], hops[lane]] = lattice.shuffle(lane as u32);
            }
            for (block, to) in blocks.zip(&mut self.0) {
                let mut points = [0; BLOCK];
                for lane in 0..BLOCK {
                    points[lane] = lattice.point(block as u32, [places[lane], hops[lane]]);
                }
                quantiles(s, &points, to);
            }
        });
    }

    fn draw_at(&mut self, level: Level, lattice: Lattice, ranks: &[[u32; BLOCK]]) {
        simd!(level, s => for (ranks, to) in ranks.iter().zip(&mut self.0) {
            let mut points = [0; BLOCK];
            for lane in 0..BLOCK {
                points[lane] = lattice.at(ranks[lane]);
            }
            quantiles(s, &points, to);
        });
    }
}

/// A [`Bridge`]'s sum and trend in each lane.
#[derive(Clone)]
pub struct Crossing([Normals; 2]);

impl Crossing {
    pub const ZERO: Self = Self([Normals::ZERO; 2]);

    pub fn start(&mut self, level: Level, bridge: &Bridge, ranks: &[[u32; BLOCK]]) {
        let [a, b, c] = bridge.start().map(|x| x as f32);
        let [sums, trends] = &mut self.0;
        sums.draw_at(level, bridge.lattices[0], ranks);
        if c > 0.0 {
            trends.draw_at(level, bridge.lattices[1], ranks);
        }
        simd!(level, _s => for (sum, trend) in sums.0[..ranks.len()].as_flattened_mut().iter_mut().zip(trends.0.as_flattened_mut()) {
            *sum *= a;
            *trend = b * *sum + c * *trend;
        });
    }

    /// Turns the ξ of so many blocks into z, by the factors of [`Bridge::step`].
    pub fn step(&mut self, level: Level, [a, b, c]: [f32; 3], normals: &mut Normals, blocks: usize) {
        let [sums, trends] = &mut self.0;
        let all = normals.0[..blocks].iter_mut().zip(&mut sums.0).zip(&mut trends.0);
        simd!(level, s => for ((normals, sums), trends) in all {
            for at in vectors(BLOCK) {
                let [sum, trend] = [load(s, &sums[at..]), load(s, &trends[at..])];
                let z = sum.mul_add(a, trend.mul_add(b, load(s, &normals[at..]) * c));
                store(z, &mut normals[at..]);
                store(sum - z, &mut sums[at..]);
                store(trend - (sum - z), &mut trends[at..]);
            }
        });
    }
}

#[inline(always)]
fn quantiles<S: Simd>(s: S, all: &[u32; BLOCK], to: &mut [f32; BLOCK]) {
    let points = several!(k => u32x16::load_array_ref(s, &all.as_chunks().0[k]));
    // The nearer tail t, which keeps its digits.
    let tail = several!(k => {
        let count: V<S> = points[k].min(!points[k]).bitcast::<i32x16<S>>().to_float();
        count.mul_add(2f32.powi(-32), 2f32.powi(-33))
    });
    let parts = several!(k => split((-tail[k]).mul_add(tail[k], tail[k]), -2));
    let logs = polynomials(several!(k => parts[k].1), LOG);
    let w = several!(k => (-logs[k]).mul_add(parts[k].1, parts[k].0.mul_add(-LN_2, -MIDDLE)));
    let ratios = polynomials(w, QUANTILE);
    let mut most = w[0];
    for (k, to) in to.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        let lower = ratios[k] * tail[k].mul_add(2.0, -1.0);
        let z = (lower.to_bits() ^ points[k] & 1 << 31).bitcast::<V<S>>();
        *to = z.to_array();
        most = most.max(w[k]);
    }
    if most.simd_gt(MIDDLE).any_true() {
        mend_tails(all, to);
    }
}

/// Those beyond the fit.
#[cold]
fn mend_tails(points: &[u32; BLOCK], normals: &mut [f32; BLOCK]) {
    for (&point, z) in points.iter().zip(normals).filter(|(point, _)| (**point).min(!**point) < TAIL) {
        *z = normal_quantile(uniform(point)) as f32;
    }
}
