//! The language's functions on vectors, good to a few units in the last place.
//!
//! Each reduces its argument and sums a minimax polynomial. What is not finite in f64 is not here.

use std::f32::consts::{FRAC_1_PI, FRAC_1_SQRT_2, FRAC_PI_2, LN_2, LOG2_E};

use fearless_simd::i32x16;
use fearless_simd::prelude::*;

use super::simd::{V, is_wide, several, splat};

// The polynomials' terms from the lowest, which compiled tapes share.
/// Of r, for eʳ.
pub const EXP: [f32; 7] = [1.0, 1.0, 0.5, 0.166_665_18, 0.041_666_206, 0.008_368_888, 0.001_395_048_6];
/// Of f, for ln(1 + f)/f.
pub const LOG: [f32; 8] =
    [1.0, -0.500_002_86, 0.333_350_9, -0.249_733_85, 0.198_939_98, -0.172_015_79, 0.162_789_67, -0.103_478_94];
/// Of t², for atan(t)/t.
pub const ATAN: [f32; 8] =
    [1.0, -0.333_324_64, 0.199_756_07, -0.140_503_67, 0.099_954_33, -0.060_609_434, 0.025_035_19, -0.004_909_777_5];
/// Of x², for tanh(x)/x up to `TANH_NEAR`.
pub const TANH: [f32; 6] = [1.0, -0.333_332_84, 0.133_315_01, -0.053_744_428, 0.020_653_8, -0.005_720_812_4];
pub const TANH_NEAR: f32 = 0.62;

/// Of r², for sin(r)/r up to π/2.
pub const SINE: [f32; 5] = [1.0, -0.166_666_6, 0.008_333_084, -1.981_080_9e-4, 2.608_202_3e-6];

/// Outside it eˣ is 0 or infinite.
pub const EXP_RANGE: (f32, f32) = (-104.0, 89.0);
/// The first has exact multiples.
pub const LN_2_PARTS: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];

/// Σ coefficients\[k\]·xᵏ.
#[inline(always)]
pub fn polynomials<S: Simd, const N: usize, const TERMS: usize>(x: [V<S>; N], coefficients: [f32; TERMS]) -> [V<S>; N] {
    let mut sums = [splat(x[0].simd, coefficients[TERMS - 1]); N];
    for &coefficient in coefficients[..TERMS - 1].iter().rev() {
        sums = several!(k => sums[k].mul_add(x[k], coefficient));
    }
    sums
}

#[inline(always)]
fn polynomial<S: Simd, const TERMS: usize>(x: V<S>, coefficients: [f32; TERMS]) -> V<S> {
    polynomials([x], coefficients)[0]
}

/// a / b. AVX-512's divider is slow, and one correction of its 14-bit reciprocal is as good.
#[inline(always)]
pub fn divide<S: Simd>(a: V<S>, b: V<S>) -> V<S> {
    if !is_wide(a.simd.level()) {
        return a / b;
    }
    let reciprocal = b.approximate_recip();
    let rough = a * reciprocal;
    let exact = (-b).mul_add(rough, a).mul_add(reciprocal, rough);
    // The correction of 0 and of infinity is not a number.
    exact.is_finite().select(exact, rough)
}

/// 2ⁿ, for n from -126 to 127.
#[inline(always)]
fn power_of_two<S: Simd>(n: i32x16<S>) -> V<S> {
    ((n + 127) << 23).bitcast()
}

#[inline(always)]
pub fn exp<S: Simd>(x: V<S>) -> V<S> {
    let bounded = x.max(EXP_RANGE.0).min(EXP_RANGE.1);
    let n = (bounded * LOG2_E).round_ties_even();
    let y = polynomial(n.mul_add(-LN_2_PARTS[1], n.mul_add(-LN_2_PARTS[0], bounded)), EXP);
    let n: i32x16<S> = n.to_int();
    x.is_nan().select(x, y * power_of_two(n >> 1) * power_of_two(n - (n >> 1)))
}

/// n and f for a positive, normal x = 2ⁿ⁺ᵉˣᵖᵒⁿᵉⁿᵗ(1 + f), with 1 + f between √½ and √2.
#[inline(always)]
pub fn split<S: Simd>(x: V<S>, exponent: i32) -> (V<S>, V<S>) {
    let root = FRAC_1_SQRT_2.to_bits() as i32;
    let bits = x.bitcast::<i32x16<S>>() - (root + (exponent << 23));
    ((bits >> 23).to_float(), ((bits & 0x7f_ffff) + root).bitcast::<V<S>>() - 1.0)
}

/// The logarithm of a positive, normal number.
#[inline(always)]
fn plain_log<S: Simd>(x: V<S>) -> V<S> {
    let (n, f) = split(x, 0);
    polynomial(f, LOG).mul_add(f, n * LN_2)
}

#[inline(always)]
pub fn log<S: Simd>(x: V<S>) -> V<S> {
    let s = x.simd;
    let tiny = x.simd_lt(f32::MIN_POSITIVE);
    let y = plain_log(tiny.select(x * 8_388_608.0, x)) - tiny.select(splat(s, 23.0 * LN_2), splat(s, 0.0));
    let outside = x.simd_eq(0.0).select(splat(s, f32::NEG_INFINITY), splat(s, f32::NAN));
    x.simd_gt(0.0).select(x.is_finite().select(y, x), outside)
}

/// sin(x + shift·π), for a shift of 0 or ½.
#[inline(always)]
pub fn sine<S: Simd>(x: V<S>, shift: f32) -> V<S> {
    let n = x.mul_add(FRAC_1_PI, shift).round_ties_even();
    let mut r = x;
    for part in PI_PARTS {
        r = (n - shift).mul_add(-part, r);
    }
    let y = r * polynomial(r * r, SINE);
    let mut y: V<S> = (y.bitcast::<i32x16<S>>() ^ (n.to_int::<i32x16<S>>() << 31)).bitcast();
    if x.abs().simd_gt(FAR).any_true() {
        y = V::load_array(x.simd, far_sines(x.to_array(), y.to_array(), shift));
    }
    y
}

/// They have exact multiples, so that a remainder is good without a fused multiply-add.
pub const PI_PARTS: [f32; 4] = [3.140_625, 2029.0 / 2_097_152.0, 1297.0 / 8_589_934_592.0, 5.126_688e-12];

/// Beyond this the parts of π are too few.
pub const FAR: f32 = 8192.0;

#[cold]
fn far_sines(x: [f32; 16], near: [f32; 16], shift: f32) -> [f32; 16] {
    let exact = if shift == 0.0 { f32::sin } else { f32::cos };
    std::array::from_fn(|n| if x[n].abs() > FAR { exact(x[n]) } else { near[n] })
}

#[inline(always)]
pub fn atan<S: Simd, const N: usize>(x: [V<S>; N]) -> [V<S>; N] {
    let large = several!(k => x[k].abs().simd_gt(1.0));
    let t = several!(k => large[k].select(x[k].abs().recip(), x[k].abs()));
    let sums = polynomials(several!(k => t[k] * t[k]), ATAN);
    several!(k => large[k].select((-t[k]).mul_add(sums[k], FRAC_PI_2), t[k] * sums[k]).copysign(x[k]))
}

#[inline(always)]
pub fn tanh<S: Simd>(x: V<S>) -> V<S> {
    let near = x * polynomial(x * x, TANH);
    let far = splat(x.simd, 1.0) - splat(x.simd, 2.0) / (exp(x.abs() * 2.0) + 1.0);
    x.abs().simd_lt(TANH_NEAR).select(near, far.copysign(x))
}

/// 1 above zero, `below` below it, and otherwise 0.
#[inline(always)]
pub fn step<S: Simd>(x: V<S>, below: f32) -> V<S> {
    let s = x.simd;
    x.simd_gt(0.0).select(splat(s, 1.0), x.simd_lt(0.0).select(splat(s, below), splat(s, 0.0)))
}

/// As `f32::powf`. The error grows with the size of the result's logarithm.
#[inline(always)]
pub fn pow<S: Simd>(base: V<S>, exponent: V<S>) -> V<S> {
    let s = base.simd;
    let one = exponent.simd_eq(0.0) | base.abs().simd_eq(1.0);
    let size = one.select(splat(s, 1.0), exp(exponent * log(base.abs())));
    let whole = exponent.floor().simd_eq(exponent);
    let half = exponent * 0.5;
    let signed = half.floor().simd_eq(half).select(size, -size);
    base.simd_lt(0.0).select(whole.select(signed, splat(s, f32::NAN)), size)
}
