//! Systematic resampling in vectors. The lanes that have children are packed together. Eight neighbouring children
//! then have their parents within one vector.

use std::ops::Range;

use fearless_simd::prelude::*;
use fearless_simd::{mask64x8, u8x64, u64x8};

use super::interpret::{VECTORS, vector};
use super::math::D;
use crate::backend::cpu::simd::is_wide;
use crate::backend::replay::{BLOCK, Block};

/// A product with it repeats a byte, or sums each byte with those below.
const BYTES: u64 = 0x0101_0101_0101_0101;

#[derive(Default)]
pub struct Resampler {
    /// For each vector of lanes, a bit for each that has children.
    masks: Vec<u8>,
    /// One value of each of those, and room for a vector more.
    packed: Vec<f64>,
    /// 1 at each first child.
    marks: Vec<u8>,
    /// For each vector of children: the first one's parent in `packed`, and a byte with each one's distance from that.
    sources: Vec<(usize, u64)>,
}

impl Resampler {
    /// Lane j becomes the child of the first lane at which `scale` times the summed weights is over j + `offset`.
    #[inline(always)]
    pub fn choose<S: Simd>(&mut self, s: S, weights: &[Block], scale: f64, offset: f64) {
        let count = weights.len() * BLOCK;
        self.masks.resize(count / 8, 0);
        self.packed.resize(count + 8, 0.0);
        let packed = &mut self.packed[..];
        let zero = D::splat(s, 0.0);
        let mut parents = 0;
        // The sum so far, and where the children of the lanes so far end.
        let (mut reached, mut ends) = (1.0 - offset, zero);
        for (weights, mask) in weights.as_flattened().as_chunks().0.iter().zip(&mut self.masks) {
            let weights = D::load_array_ref(s, weights);
            let mut sums = weights * scale;
            sums += zero.slide::<7>(sums);
            sums += zero.slide::<6>(sums);
            sums += zero.slide::<4>(sums);
            let own_ends = (sums + reached).floor().min(count as f64);
            let starts = ends.slide::<7>(own_ends);
            // Rounding must not give a child to a lane with no weight.
            *mask = (own_ends.simd_gt(starts) & weights.simd_gt(0.0)).to_bitmask() as u8;
            parents += pack(starts, *mask, &mut packed[parents..]);
            (reached, ends) = (reached + sums[7], own_ends);
        }

        self.marks.clear();
        self.marks.resize(count + 1, 0);
        let marks = &mut self.marks[..];
        for &start in packed.iter().take(parents).skip(1) {
            // The low bits of this sum are the whole number.
            marks[((start + 2f64.powi(52)).to_bits() as u32 as usize).min(count)] = 1;
        }
        self.sources.resize(count / 8, (0, 0));
        let mut parent = 0;
        for (source, &marks) in self.sources.iter_mut().zip(marks.as_chunks().0) {
            let distances = (u64::from_le_bytes(marks) & !0xff).wrapping_mul(BYTES);
            *source = (parent + usize::from(marks[0]), distances);
            parent = source.0 + (distances >> 56) as usize;
        }
    }

    /// Gives each lane its parent's values in the `copied` slots. Each block of `lanes` has `slots`.
    #[inline(always)]
    pub fn copy<S: Simd>(&mut self, s: S, lanes: &mut [Block], slots: usize, copied: Range<usize>) {
        let packed = &mut self.packed[..];
        for slot in copied {
            let mut parents = 0;
            for (block, masks) in lanes.chunks(slots).zip(self.masks.as_chunks::<VECTORS>().0) {
                for (n, &mask) in masks.iter().enumerate() {
                    parents += pack(vector(s, &block[slot], n), mask, &mut packed[parents..]);
                }
            }
            for (block, sources) in lanes.chunks_mut(slots).zip(self.sources.as_chunks::<VECTORS>().0) {
                for (to, &(first, distances)) in block[slot].as_chunks_mut().0.iter_mut().zip(sources) {
                    spread(s, &packed[first..first + 8], distances, to);
                }
            }
        }
    }
}

/// Writes the lanes of a mask side by side, and returns their number. Only AVX-512 has an instruction for it.
#[inline(always)]
fn pack<S: Simd>(values: D<S>, mask: u8, to: &mut [f64]) -> usize {
    let to = &mut to[..8];
    if is_wide(values.simd.level()) {
        values.compress(mask64x8::from_bitmask(values.simd, mask.into())).store_slice(to);
        return mask.count_ones() as usize;
    }
    let mut count = 0;
    for (lane, value) in values.to_array().into_iter().enumerate() {
        to[count % 8] = value;
        count += usize::from(mask >> lane & 1);
    }
    count
}

/// Each lane takes the value that its byte of `places` names.
#[inline(always)]
fn spread<S: Simd>(s: S, values: &[f64], places: u64, to: &mut [f64; 8]) {
    if is_wide(s.level()) {
        let own_byte =
            u64x8::load_array(s, [0, BYTES, 2 * BYTES, 3 * BYTES, 4 * BYTES, 5 * BYTES, 6 * BYTES, 7 * BYTES]);
        let firsts = u64x8::splat(s, 8 * places).swizzle_dyn(own_byte.bitcast::<u8x64<S>>());
        *to = D::from_slice(s, values).swizzle_dyn((firsts | 0x0706_0504_0302_0100).bitcast::<u8x64<S>>()).to_array();
    } else {
        for (to, place) in to.iter_mut().zip(places.to_le_bytes()) {
            *to = values[usize::from(place % 8)];
        }
    }
}
