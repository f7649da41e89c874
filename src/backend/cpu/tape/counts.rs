//! The Poisson and binomial draws of `model::draws`, on vectors.

use fearless_simd::prelude::*;

use super::super::math::{exp, polynomials};
use super::super::simd::{V, splat};
use crate::model::draws::{LARGE_MEAN, LEAST_MASS};

/// Of t = 1/(1 + 0.2316419 |z|), for Φ(−|z|)·exp(z²/2): Abramowitz and Stegun's 26.2.17.
const TAIL: [f32; 6] = [0.0, 0.127_414_8, -0.142_248_37, 0.710_706_9, -0.726_576, 0.530_702_7];
/// Of s², for atanh(s)/s up to s = ⅓.
const ATANH: [f32; 7] = [1.0, 1.0 / 3.0, 1.0 / 5.0, 1.0 / 7.0, 1.0 / 9.0, 1.0 / 11.0, 1.0 / 13.0];

#[inline(always)]
pub fn poisson<S: Simd>(mean: V<S>, z: V<S>) -> V<S> {
    let zero = splat(z.simd, 0.0);
    mean.is_finite().select(count(mean.max(zero), zero, z), splat(z.simd, f32::NAN))
}

#[inline(always)]
pub fn binomial<S: Simd>(trials: V<S>, probability: V<S>, z: V<S>) -> V<S> {
    let zero = splat(z.simd, 0.0);
    let not_a_number = splat(z.simd, f32::NAN);
    let n = trials.floor().max(zero);
    let mirrored = probability.simd_gt(0.5);
    let p = mirrored.select(splat(z.simd, 1.0) - probability, probability).max(zero);
    let rarer = count(n * p, p, mirrored.select(-z, z)).min(n);
    let drawn = probability.is_nan().select(not_a_number, mirrored.select(n - rarer, rarer));
    trials.is_finite().select(n.simd_gt(0.0).select(drawn, zero), not_a_number)
}

#[inline(always)]
fn count<S: Simd>(mean: V<S>, p: V<S>, z: V<S>) -> V<S> {
    let zero = splat(z.simd, 0.0);
    let one = splat(z.simd, 1.0);
    let q = one - p;
    let square = z * z;
    let sd = (mean * q).sqrt();
    let skew = (p * 2.0 + 2.0 + (q - p) * square) * (1.0 / 6.0);
    let kurtosis = z * (p * q * 14.0 - 2.0 - (p * q * 2.0 + 1.0) * square) / (sd * 72.0);
    // The whole part of the mean is added last, so that the fraction keeps its digits.
    let whole = mean.floor();
    let large = (whole + (mean - whole + sd * z + skew + kurtosis).floor()).max(zero);
    let is_small = mean.simd_lt(LARGE_MEAN as f32);
    if !is_small.any_true() {
        return large;
    }

    let tail = polynomials([one / (z.abs() * 0.231_641_9 + 1.0)], TAIL)[0] * exp(square * -0.5);
    // ln q = −2 atanh(s), with s = p/(2 − p).
    let per_p = one / (q + 1.0);
    let s = p * per_p;
    let mut mass = exp(mean * per_p * polynomials([s * s], ATANH)[0] * -2.0);
    let mut left = z.simd_gt(0.0).select(one - tail, tail) - mass;
    let odds = p / q;
    let mut factor = mean / q;
    let mut k = zero;
    let mut going = is_small;
    for next in 1..64_u8 {
        going = going & left.simd_gt(0.0) & mass.simd_gt(LEAST_MASS as f32);
        if !going.any_true() {
            break;
        }
        // A lane that has stopped is zeroed, since numbers near underflow are slow.
        mass = going.select(mass, zero) * (factor * (1.0 / f32::from(next)));
        factor -= odds;
        left -= mass;
        k += going.select(one, zero);
    }
    is_small.select(k, large)
}
