//! The Poisson and binomial draws of `model::draws`, on vectors.

use fearless_simd::mask32x16;
use fearless_simd::prelude::*;

use super::super::math::{exp, polynomials};
use super::super::simd::{V, several, splat};
use crate::model::draws::{LARGE_MEAN, LEAST_MASS};

/// Of t = 1/(1 + 0.2316419 |z|), for Φ(−|z|)·exp(z²/2): Abramowitz and Stegun's 26.2.17.
const TAIL: [f32; 6] = [0.0, 0.127_414_8, -0.142_248_37, 0.710_706_9, -0.726_576, 0.530_702_7];
/// Of s², for atanh(s)/s up to s = ⅓.
const ATANH: [f32; 7] = [1.0, 1.0 / 3.0, 1.0 / 5.0, 1.0 / 7.0, 1.0 / 9.0, 1.0 / 11.0, 1.0 / 13.0];

#[inline(always)]
pub fn poisson<S: Simd, const N: usize>(mean: [V<S>; N], z: [V<S>; N]) -> [V<S>; N] {
    let s = z[0].simd;
    let zero = splat(s, 0.0);
    let drawn = count(several!(k => mean[k].max(zero)), [zero; N], z);
    several!(k => mean[k].is_finite().select(drawn[k], splat(s, f32::NAN)))
}

#[inline(always)]
pub fn binomial<S: Simd, const N: usize>(trials: [V<S>; N], probability: [V<S>; N], z: [V<S>; N]) -> [V<S>; N] {
    let s = z[0].simd;
    let zero = splat(s, 0.0);
    let not_a_number = splat(s, f32::NAN);
    let n = several!(k => trials[k].floor().max(zero));
    let mirrored = several!(k => probability[k].simd_gt(0.5));
    let p = several!(k => mirrored[k].select(splat(s, 1.0) - probability[k], probability[k]).max(zero));
    let rarer = count(several!(k => n[k] * p[k]), p, several!(k => mirrored[k].select(-z[k], z[k])));
    several!(k => {
        let rarer = rarer[k].min(n[k]);
        let drawn = probability[k].is_nan().select(not_a_number, mirrored[k].select(n[k] - rarer, rarer));
        trials[k].is_finite().select(n[k].simd_gt(0.0).select(drawn, zero), not_a_number)
    })
}

#[inline(always)]
fn count<S: Simd, const N: usize>(mean: [V<S>; N], p: [V<S>; N], z: [V<S>; N]) -> [V<S>; N] {
    let large = several!(k => expansion(mean[k], p[k], z[k]));
    let is_small = several!(k => mean[k].simd_lt(LARGE_MEAN as f32));
    if !any::<S, N>(is_small) {
        return large;
    }
    let mut searches = several!(k => Search::start(mean[k], p[k], z[k]));
    for next in 1..64_u8 {
        // Neither test comes true again once it has failed, so a step need not wait for the last one's.
        let going = several!(k => searches[k].left.simd_gt(0.0) & searches[k].mass.simd_gt(LEAST_MASS as f32));
        if !any::<S, N>(going) {
            break;
        }
        searches = several!(k => searches[k].step(going[k], 1.0 / f32::from(next)));
    }
    several!(k => is_small[k].select(searches[k].count, large[k]))
}

#[inline(always)]
fn any<S: Simd, const N: usize>(masks: [mask32x16<S>; N]) -> bool {
    let mut all = masks[0];
    for &mask in &masks[1..] {
        all |= mask;
    }
    all.any_true()
}

#[inline(always)]
fn expansion<S: Simd>(mean: V<S>, p: V<S>, z: V<S>) -> V<S> {
    let q = splat(z.simd, 1.0) - p;
    let square = z * z;
    let sd = (mean * q).sqrt();
    let skew = (p * 2.0 + 2.0 + (q - p) * square) * (1.0 / 6.0);
    let kurtosis = z * (p * q * 14.0 - 2.0 - (p * q * 2.0 + 1.0) * square) / (sd * 72.0);
    // The whole part of the mean is added last, so that the fraction keeps its digits.
    let whole = mean.floor();
    (whole + (mean - whole + sd * z + skew + kurtosis).floor()).max(0.0)
}

/// A walk up the cdf from 0.
#[derive(Clone, Copy)]
struct Search<S: Simd> {
    count: V<S>,
    /// The count's probability, and Φ(z) less its cdf.
    mass: V<S>,
    left: V<S>,
    /// The next mass is this one's times `factor` over the next count. Each step takes `odds` from that.
    factor: V<S>,
    odds: V<S>,
}

impl<S: Simd> Search<S> {
    #[inline(always)]
    fn start(mean: V<S>, p: V<S>, z: V<S>) -> Self {
        let one = splat(z.simd, 1.0);
        let q = one - p;
        let tail = polynomials([one / (z.abs() * 0.231_641_9 + 1.0)], TAIL)[0] * exp(z * z * -0.5);
        // ln q = −2 atanh(s), with s = p/(2 − p).
        let per_p = one / (q + 1.0);
        let s = p * per_p;
        let mass = exp(mean.min(LARGE_MEAN as f32) * per_p * polynomials([s * s], ATANH)[0] * -2.0);
        let left = z.simd_gt(0.0).select(one - tail, tail) - mass;
        let left = mean.simd_lt(LARGE_MEAN as f32).select(left, -one);
        Self { count: splat(z.simd, 0.0), mass, left, factor: mean / q, odds: p / q }
    }

    #[inline(always)]
    fn step(self, going: mask32x16<S>, over_next: f32) -> Self {
        // Numbers near underflow are slow.
        let mass = (self.mass * (self.factor * over_next)).max(1e-20);
        let count = going.select(self.count + 1.0, self.count);
        Self { count, mass, left: self.left - mass, factor: self.factor - self.odds, ..self }
    }
}
