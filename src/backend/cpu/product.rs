//! The innermost block of a matrix product.

use fearless_simd::prelude::*;

use super::simd::{LANES, V, is_wide, splat};

/// The rows of a product that stay in registers.
pub const HEIGHT: usize = 6;

/// sums\[n\] += start\[n\] + Σₖ left\[k\]\[n\]·right\[k\], where rows of `right` and `sums` have `lanes` values.
#[inline(always)]
pub fn multiply<S: Simd>(
    s: S,
    lanes: usize,
    start: [f32; HEIGHT],
    left: impl Iterator<Item = [f32; HEIGHT]>,
    right: &[f32],
    sums: &mut [f32],
) {
    match if is_wide(s.level()) { lanes / LANES } else { 1 } {
        1 => multiply_in_registers::<S, 1>(s, start, left, right, sums),
        2 => multiply_in_registers::<S, 2>(s, start, left, right, sums),
        3 => multiply_in_registers::<S, 3>(s, start, left, right, sums),
        _ => multiply_in_registers::<S, 4>(s, start, left, right, sums),
    }
}

#[inline(always)]
fn multiply_in_registers<S: Simd, const N: usize>(
    s: S,
    start: [f32; HEIGHT],
    left: impl Iterator<Item = [f32; HEIGHT]>,
    right: &[f32],
    sums: &mut [f32],
) {
    // Spelled out for each row, so that the totals are in registers at any level of optimisation.
    macro_rules! rows {
        ($($total:ident $n:literal),*) => {
            $(let mut $total = [splat(s, start[$n]); N];)*
            for (left, right) in left.zip(right.as_chunks::<LANES>().0.as_chunks::<N>().0) {
                $(for k in 0..N {
                    $total[k] = V::load_array_ref(s, &right[k]).mul_add(left[$n], $total[k]);
                })*
            }
            let sums = &mut sums.as_chunks_mut::<LANES>().0[..HEIGHT * N];
            $(for k in 0..N {
                ($total[k] + V::load_array_ref(s, &sums[$n * N + k])).store_array(&mut sums[$n * N + k]);
            })*
        };
    }
    rows!(a 0, b 1, c 2, d 3, e 4, f 5);
}
