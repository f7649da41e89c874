//! The gamma draws of `model::draws`, on vectors. No lane's result depends on the others.

use fearless_simd::prelude::*;

use super::super::math::{exp, log, polynomials};
use super::super::simd::{LANES, V, splat};
use crate::model::draws::{self, LARGE_SHAPE};

/// A draw's error is that of its probability over the shape, so under this one it is made in f64.
pub const TINY_SHAPE: f32 = 0.01;

/// Of t = 1/(1 + x/2), for ln(erfc(x)/t) + x²: the fit in Numerical Recipes, good to 1.2e-7.
const LN_ERFC: [f32; 10] = [
    -1.265_512_2,
    1.000_023_7,
    0.374_091_96,
    0.096_784_18,
    -0.186_288_06,
    0.278_868_07,
    -1.135_204,
    1.488_515_9,
    -0.822_152_2,
    0.170_872_77,
];

/// The terms of the series and of the continued fraction.
const TERMS: u8 = 28;

/// Of scale 1.
#[inline(always)]
pub fn gamma<S: Simd>(shape: V<S>, z: V<S>) -> V<S> {
    let s = z.simd;
    let zero = splat(s, 0.0);
    let root = shape.sqrt();
    let square = z * z;
    let third = z * (square - 7.0) * (1.0 / 36.0);
    let fourth = (square * (square * 3.0 + 7.0) - 16.0) * (-1.0 / 810.0);
    let mut drawn = shape + root * z + (square - 1.0) * (1.0 / 3.0) + (third + fourth / root) / root;
    let is_small = shape.simd_lt(LARGE_SHAPE as f32) & shape.simd_gt(0.0);
    if is_small.any_true() {
        drawn = is_small.select(exp(ln_small(is_small.select(shape.max(TINY_SHAPE), splat(s, 1.0)), z)), drawn);
    }
    if (is_small & shape.simd_lt(TINY_SHAPE)).any_true() {
        drawn = V::load_array(s, tiny(shape.to_array(), z.to_array(), drawn.to_array()));
    }
    shape.simd_le(0.0).select(zero, drawn)
}

#[inline(never)]
fn tiny(shapes: [f32; LANES], normals: [f32; LANES], others: [f32; LANES]) -> [f32; LANES] {
    let exact = |n: usize| draws::gamma(shapes[n].into(), normals[n].into()) as f32;
    std::array::from_fn(|n| if shapes[n] < TINY_SHAPE { exact(n) } else { others[n] })
}

/// Newton's method in y = ln x, on the logarithm of the nearer tail.
#[inline(always)]
pub fn ln_small<S: Simd>(a: V<S>, z: V<S>) -> V<S> {
    let one = splat(z.simd, 1.0);
    let [ln_lower, ln_upper] = ln_tails(z);
    let ln_a = log(a);
    let ln_whole = ln_factorial(a) - ln_a;
    let least = (ln_lower + ln_whole + ln_a) / a;
    let root = one - one / (a * 9.0) + z / (a.sqrt() * 3.0);
    let mut y = root.simd_gt(1e-6).select(least.max(ln_a + log(root.max(1e-6)) * 3.0), least);
    let mut going = y.is_finite();
    for _ in 0..12 {
        // Numbers near underflow are slow, and so small an x adds nothing.
        let x = exp(y.max(-20.0));
        let is_lower = x.simd_lt(a + 1.0);
        let [lower, upper] = ratios(a, x);
        let ratio = is_lower.select(lower, upper);
        let ln_tail = a * y - x - ln_whole + log(ratio);
        let step = is_lower.select(ln_lower - ln_tail, ln_tail - ln_upper) * ratio;
        y = going.select((y + step).max(least).min(4.0), y);
        // The error left is about the square of the step.
        going &= step.abs().simd_gt(1e-3);
        if !going.any_true() {
            break;
        }
    }
    y
}

/// ln Φ(z) and ln Φ(−z).
#[inline(always)]
fn ln_tails<S: Simd>(z: V<S>) -> [V<S>; 2] {
    let one = splat(z.simd, 1.0);
    let t = one / z.abs().mul_add(0.5 * std::f32::consts::FRAC_1_SQRT_2, one);
    let far = log(t * 0.5) - z * z * 0.5 + polynomials([t], LN_ERFC)[0];
    let near = log(one - exp(far));
    [z.simd_gt(0.0).select(near, far), z.simd_gt(0.0).select(far, near)]
}

/// ln Γ(a + 1), from Stirling's series at a + 4.
#[inline(always)]
fn ln_factorial<S: Simd>(a: V<S>) -> V<S> {
    let x = a + 4.0;
    let inverse = splat(a.simd, 1.0) / x;
    let series = polynomials([inverse * inverse], [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0])[0] * inverse;
    (x - 0.5) * log(x) - x + 0.918_938_5 + series - log((a + 1.0) * (a + 2.0) * (a + 3.0))
}

/// γ(a, x) for x below a + 1, and Γ(a, x) from there on, over xᵃ e⁻ˣ.
///
/// Each is summed from its far end as a numerator and a denominator, which are divided by k to stay in range.
#[inline(always)]
fn ratios<S: Simd>(a: V<S>, x: V<S>) -> [V<S>; 2] {
    let one = splat(x.simd, 1.0);
    let below = x.min(a + 1.0);
    let beyond = (x - a).max(1.0) + 1.0;
    // s ← 1 + s·x/(a + k), and f ← k (a − k)/(x − a + 1 + 2k + f).
    let mut series = [one, one];
    let mut fraction = [splat(x.simd, 0.0), one];
    for k in (1..=TERMS).rev().map(f32::from) {
        let denominator = series[1] * a.mul_add(1.0 / k, one);
        series = [series[0].mul_add(below * (1.0 / k), denominator), denominator];
        fraction = [fraction[1] * (a - k), fraction[1].mul_add(beyond + 2.0 * k, fraction[0]) * (1.0 / k)];
    }
    [series[0] / (series[1] * a), fraction[1] / fraction[1].mul_add(beyond, fraction[0])]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::cpu::simd::simd;
    use crate::backend::cpu::tests::levels;

    #[test]
    fn each_lane_has_the_f64_draw_whatever_is_beside_it() {
        let shapes = [1e-6, 0.009, 0.01, 0.05, 0.3, 0.99, 1.0, 2.5, 6.0, 9.99, 10.0, 300.0, 1e8, 0.0, -2.0, f32::NAN];
        for (level, z) in levels().into_iter().flat_map(|level| (-58..=58).map(move |n| (level, n as f32 / 10.0))) {
            let draw =
                |shapes: [f32; LANES]| simd!(level, s => gamma(V::load_array(s, shapes), splat(s, z)).to_array());
            for (shape, found) in shapes.into_iter().zip(draw(shapes)) {
                let exact = draws::gamma(shape.into(), z.into());
                let tolerance = 2e-5 * (1.0 + 0.2 / f64::from(shape.max(TINY_SHAPE))) * exact + 1e-37;
                assert!(
                    (f64::from(found) - exact).abs() <= tolerance || (shape.is_nan() && found.is_nan()),
                    "{shape} at {z}: {found} for {exact}"
                );
                assert!(found.is_nan() || found == draw([shape; LANES])[0]);
            }
        }
    }
}
