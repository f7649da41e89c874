//! Takes a block of cells through its nodes' transforms or a sweep's steps. A register's lanes are columns.

use std::cell::RefCell;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use crate::backend::blocks::{Action, Apply, Real, TILE, Term};
use crate::backend::cpu::simd::{Aligned, Lanes, V, several, simd, splat};

/// The members and the layers whose sums stay in registers: twelve, of the sixteen that AVX2 has.
const MEMBERS: usize = 4;
const LAYERS: usize = 3;
/// The bytes of z that stay in the first cache while a blended matrix streams past them.
const PANEL: usize = 18 << 10;

thread_local! {
    /// A tile's blended matrices, and a copy of a few of its layers.
    static SCRATCH: RefCell<[Aligned; 2]> = RefCell::default();
}

/// The items' type must be f32.
pub fn apply<R: Real>(level: Level, apply: &Apply<R>, block: &mut [f32]) {
    let members = apply.members;
    SCRATCH.with_borrow_mut(|[blended, before]| {
        for (terms, tile) in apply.tiles.iter().zip(block.chunks_mut(apply.layers * members * TILE)) {
            let terms: Vec<Term<f32>> = terms
                .iter()
                .map(|term| Term { item: bytemuck::cast_slice(term.item), weights: term.weights })
                .collect();
            let tile = tile.as_chunks_mut::<TILE>().0;
            match apply.action {
                _ if terms.is_empty() => {}
                Action::Replay => simd!(level, s => replay(s, members, &terms, tile)),
                Action::Transform => {
                    blended.grow(members * members.next_multiple_of(MEMBERS) * TILE);
                    before.grow(PANEL / 4 + LAYERS * members * TILE);
                    simd!(level, s => transform(s, members, &terms, tile, blended, before));
                }
            }
        }
    });
}

#[inline(always)]
fn replay<S: Simd>(s: S, members: usize, terms: &[Term<f32>], tile: &mut [Lanes]) {
    const N: usize = 4;
    for z in tile.chunks_mut(members) {
        for term in terms {
            let (regressor, increments) = term.item.split_at(members);
            let (z_whole, z_rest) = z.as_chunks::<N>();
            let (r_whole, r_rest) = regressor.as_chunks::<N>();
            let mut sums = [splat(s, 0.0); N];
            for (z, r) in z_whole.iter().zip(r_whole) {
                sums = several!(n => V::load_array_ref(s, &z[n]).mul_add(r[n], sums[n]));
            }
            for (z, &r) in z_rest.iter().zip(r_rest) {
                sums[0] = V::load_array_ref(s, z).mul_add(r, sums[0]);
            }
            let slope = ((sums[0] + sums[1]) + (sums[2] + sums[3])) * V::load_array(s, term.weights);
            for (z, &increment) in z.iter_mut().zip(increments) {
                slope.mul_add(increment, V::load_array_ref(s, z)).store_array(z);
            }
        }
    }
}

/// Each column's matrix is blended once, and then serves all the layers.
#[inline(always)]
fn transform<S: Simd>(
    s: S,
    members: usize,
    terms: &[Term<f32>],
    tile: &mut [Lanes],
    blended: &mut [f32],
    before: &mut [f32],
) {
    let lanes = S::f32s::LEN;
    for first in (0..TILE).step_by(lanes) {
        let mut own = Vec::with_capacity(terms.len());
        for term in terms.iter().filter(|term| term.weights[first..first + lanes].iter().any(|&weight| weight != 0.0)) {
            own.push((term.item, S::f32s::from_slice(s, &term.weights[first..first + lanes])));
        }
        if own.is_empty() {
            continue;
        }
        blend(s, members, &own, blended);
        let few = LAYERS * members;
        for panel in tile.chunks_mut((PANEL / (4 * lanes * few)).max(1) * few) {
            for (layers, before) in panel.chunks(few).zip(before.chunks_mut(few * lanes)) {
                let count = layers.len() / members;
                for (l, layer) in layers.chunks(members).enumerate() {
                    for (z, to) in layer.iter().zip(before.chunks_exact_mut(count * lanes)) {
                        to[l * lanes..][..lanes].copy_from_slice(&z[first..first + lanes]);
                    }
                }
            }
            for (j, group) in (0..members).step_by(MEMBERS).zip(blended.chunks_exact(members * MEMBERS * lanes)) {
                for (layers, before) in panel.chunks_mut(few).zip(before.chunks(few * lanes)) {
                    match layers.len() {
                        all if all == few => multiply::<S, LAYERS>(s, before, group, layers, j, first),
                        one if one == members => multiply::<S, 1>(s, before, group, layers, j, first),
                        _ => multiply::<S, 2>(s, before, group, layers, j, first),
                    }
                }
            }
        }
    }
}

/// Leaves Σ weight·W by group of members, row of W, member and lane.
#[inline(always)]
fn blend<S: Simd>(s: S, members: usize, terms: &[(&[f32], S::f32s)], blended: &mut [f32]) {
    for k in 0..members {
        let mut j = 0;
        while j + 3 * MEMBERS <= members {
            blend_some::<S, { 3 * MEMBERS }>(s, members, terms, [k, j], blended);
            j += 3 * MEMBERS;
        }
        while j + MEMBERS <= members {
            blend_some::<S, MEMBERS>(s, members, terms, [k, j], blended);
            j += MEMBERS;
        }
        for j in j..members {
            blend_some::<S, 1>(s, members, terms, [k, j], blended);
        }
    }
}

/// N elements of row k, from member j on.
#[inline(always)]
fn blend_some<S: Simd, const N: usize>(
    s: S,
    members: usize,
    terms: &[(&[f32], S::f32s)],
    [k, j]: [usize; 2],
    blended: &mut [f32],
) {
    let lanes = S::f32s::LEN;
    let mut sums = [S::f32s::splat(s, 0.0); N];
    for &(matrix, weights) in terms {
        let row = &matrix[k * members + j..][..N];
        for n in 0..N {
            sums[n] = weights.mul_add(row[n], sums[n]);
        }
    }
    for (group, sums) in (j / MEMBERS..).zip(sums.chunks(MEMBERS)) {
        let to = &mut blended[((group * members + k) * MEMBERS + j % MEMBERS) * lanes..][..sums.len() * lanes];
        for (sum, to) in sums.iter().zip(to.chunks_exact_mut(lanes)) {
            sum.store_slice(to);
        }
    }
}

/// z += zW for L layers and the group of members from j on, in the columns from `first` on. `before` has z by member,
/// layer and lane.
#[inline(always)]
fn multiply<S: Simd, const L: usize>(s: S, before: &[f32], group: &[f32], layers: &mut [Lanes], j: usize, first: usize) {
    const N: usize = MEMBERS;
    let lanes = S::f32s::LEN;
    let members = layers.len() / L;
    let mut sums = [[S::f32s::splat(s, 0.0); N]; L];
    for (z, w) in before.chunks_exact(L * lanes).zip(group.chunks_exact(N * lanes)) {
        for n in 0..N {
            let w = S::f32s::from_slice(s, &w[n * lanes..][..lanes]);
            for l in 0..L {
                sums[l][n] = S::f32s::from_slice(s, &z[l * lanes..][..lanes]).mul_add(w, sums[l][n]);
            }
        }
    }
    for l in 0..L {
        let own = &mut layers[l * members + j..(l + 1) * members];
        for n in 0..N {
            if let Some(z) = own.get_mut(n) {
                let z = &mut z[first..first + lanes];
                (S::f32s::from_slice(s, z) + sums[l][n]).store_slice(z);
            }
        }
    }
}
