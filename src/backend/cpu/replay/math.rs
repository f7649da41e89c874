//! The common functions on vectors of f64, good to about 14 digits.

use std::f64::consts::{FRAC_1_PI, FRAC_1_SQRT_2, LN_2, LOG2_E};

use fearless_simd::prelude::*;
use fearless_simd::{f64x8, i64x8};

pub type D<S> = f64x8<S>;

/// Adding it rounds a number under 2⁵¹ to a whole one, and leaves that in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// The sum of the first `TERMS` terms `term(k)`·xᵏ.
macro_rules! series {
    ($x:expr, $terms:literal, $k:ident => $term:expr) => {{
        const TERMS: [f64; $terms] = {
            let mut terms = [0.0; $terms];
            let mut $k = 0;
            while $k < $terms {
                terms[$k] = $term;
                $k += 1;
            }
            terms
        };
        let x = $x;
        // Horner's rule on pairs of terms halves the wait for the result.
        let mut sum = D::splat(x.simd, TERMS[$terms - 1]);
        if $terms % 2 == 0 {
            sum = sum.mul_add(x, TERMS[$terms - 2]);
        }
        for &[even, odd] in TERMS[..$terms - 1].as_chunks().0.iter().rev() {
            sum = sum.mul_add(x * x, x.mul_add(odd, even));
        }
        sum
    }};
}

const fn factorial(n: usize) -> f64 {
    if n == 0 { 1.0 } else { n as f64 * factorial(n - 1) }
}

/// 2ⁿ, for a whole n from -1022 to 1023.
#[inline(always)]
fn power_of_two<S: Simd>(n: D<S>) -> D<S> {
    ((n + (ROUNDER + 1023.0)).bitcast::<i64x8<S>>() << 52).bitcast()
}

/// Results under 1e-307 are 0, since subnormal numbers are slow.
#[inline(always)]
pub fn exp<S: Simd>(x: D<S>) -> D<S> {
    const LN_2_HEAD: f64 = f64::from_bits(LN_2.to_bits() >> 21 << 21);
    const LN_2_TAIL: f64 = 1.908_214_929_270_587_7e-10;
    let bounded = x.max(-707.0).min(710.0);
    let n = (bounded * LOG2_E).round_ties_even();
    let r = n.mul_add(-LN_2_TAIL, n.mul_add(-LN_2_HEAD, bounded));
    let y = series!(r, 12, k => 2.0 / factorial(k)) * power_of_two(n - 1.0);
    // The last choice passes on what is not a number.
    x.simd_gt(-707.0).select(y, x.is_nan().select(x, D::splat(x.simd, 0.0)))
}

/// ln x = n ln 2 + 2 atanh((m - 1) / (m + 1)), for x = 2ⁿm with m between √½ and √2.
#[inline(always)]
pub fn log<S: Simd>(x: D<S>) -> D<S> {
    let s = x.simd;
    let root = FRAC_1_SQRT_2.to_bits() as i64;
    let bits = x.max(f64::MIN_POSITIVE).bitcast::<i64x8<S>>() - root;
    let n = ((bits >> 52) + ROUNDER.to_bits() as i64).bitcast::<D<S>>() - ROUNDER;
    let m = ((bits & ((1 << 52) - 1)) + root).bitcast::<D<S>>();
    let t = (m - 1.0) / (m + 1.0);
    let y = series!(t * t, 9, k => 2.0 / (2 * k + 1) as f64).mul_add(t, n * LN_2);
    let outside = x.simd_eq(0.0).select(D::splat(s, f64::NEG_INFINITY), D::splat(s, f64::NAN));
    x.simd_gt(0.0).select(x.is_finite().select(y, x), outside)
}

/// [`sine`] is good up to this, where multiples of its parts of π are still exact.
pub const SINE_RANGE: f64 = 1e8;

/// sin(x + shift·π), for a shift of 0 or ½.
#[inline(always)]
pub fn sine<S: Simd>(x: D<S>, shift: f64) -> D<S> {
    use std::f64::consts::PI;
    const PI_HEAD: f64 = f64::from_bits(PI.to_bits() >> 27 << 27);
    let n = x.mul_add(FRAC_1_PI, shift).round_ties_even();
    let mut r = x;
    for part in [PI_HEAD, PI - PI_HEAD, 1.224_646_799_147_353_2e-16] {
        r = (n - shift).mul_add(-part, r);
    }
    let y = r * series!(r * r, 10, k => if k % 2 == 0 { 1.0 } else { -1.0 } / factorial(2 * k + 1));
    (y.bitcast::<i64x8<S>>() ^ ((n + ROUNDER).bitcast::<i64x8<S>>() << 63)).bitcast()
}

#[inline(always)]
pub fn tanh<S: Simd>(x: D<S>) -> D<S> {
    let one = D::splat(x.simd, 1.0);
    let near = x * (x * x).mul_add(-1.0 / 3.0, one);
    let far = one - (one + one) / (exp(x.abs() * 2.0) + 1.0);
    x.abs().simd_lt(1e-3).select(near, far.copysign(x))
}

/// 1 above zero, `below` below it, and otherwise 0.
#[inline(always)]
pub fn step<S: Simd>(x: D<S>, below: f64) -> D<S> {
    let s = x.simd;
    x.simd_gt(0.0).select(D::splat(s, 1.0), x.simd_lt(0.0).select(D::splat(s, below), D::splat(s, 0.0)))
}
