//! Takes a block of cells through its nodes' transforms or a sweep's steps. A register's lanes are columns.

use std::cell::RefCell;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use crate::backend::blocks::{Action, Apply, Real, TILE, Term};
use crate::backend::cpu::simd::{Aligned, Lanes, V, several, simd, splat};

/// The members and the layers whose sums stay in registers: twelve, of the sixteen that AVX2 has.
const MEMBERS: usize = 4;
const LAYERS: usize = 3;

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
                    before.grow(LAYERS * members * TILE);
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
        blend(s, members, &own, blended);
        for layers in tile.chunks_mut(LAYERS * members) {
            match layers.len() / members {
                1 => multiply::<S, 1>(s, blended, layers, first, before),
                2 => multiply::<S, 2>(s, blended, layers, first, before),
                _ => multiply::<S, LAYERS>(s, blended, layers, first, before),
            }
        }
    }
}

/// Where each group of members starts. The last may overlap the one before it, so that none is ragged.
#[inline(always)]
fn groups(members: usize) -> impl Iterator<Item = usize> {
    (0..members).step_by(MEMBERS).map(move |j| j.min(members.saturating_sub(MEMBERS)))
}

/// Leaves Σ weight·W by group of members, row of W, member and lane.
#[inline(always)]
fn blend<S: Simd>(s: S, members: usize, terms: &[(&[f32], S::f32s)], blended: &mut [f32]) {
    const N: usize = MEMBERS;
    let lanes = S::f32s::LEN;
    for (j, group) in groups(members).zip(blended.chunks_exact_mut(members * N * lanes)) {
        for (k, to) in group.chunks_exact_mut(N * lanes).enumerate() {
            let mut sums = [S::f32s::splat(s, 0.0); N];
            for &(matrix, weights) in terms {
                let row = &matrix[k * members + j..];
                sums = match row.first_chunk::<N>() {
                    Some(row) => several!(n => weights.mul_add(row[n], sums[n])),
                    None => several!(n => weights.mul_add(row.get(n).copied().unwrap_or(0.0), sums[n])),
                };
            }
            for n in 0..N {
                sums[n].store_slice(&mut to[n * lanes..][..lanes]);
            }
        }
    }
}

/// z += zW for L layers, in the columns from `first` on.
#[inline(always)]
fn multiply<S: Simd, const L: usize>(s: S, blended: &[f32], layers: &mut [Lanes], first: usize, before: &mut [f32]) {
    const N: usize = MEMBERS;
    let lanes = S::f32s::LEN;
    let members = layers.len() / L;
    let before = &mut before[..members * L * lanes];
    for (k, to) in before.chunks_exact_mut(L * lanes).enumerate() {
        for l in 0..L {
            to[l * lanes..][..lanes].copy_from_slice(&layers[l * members + k][first..first + lanes]);
        }
    }
    for (j, group) in groups(members).zip(blended.chunks_exact(members * N * lanes)) {
        let mut sums = [[S::f32s::splat(s, 0.0); N]; L];
        for (z, w) in before.chunks_exact(L * lanes).zip(group.chunks_exact(N * lanes)) {
            for n in 0..N {
                let w = S::f32s::from_slice(s, &w[n * lanes..][..lanes]);
                for l in 0..L {
                    sums[l][n] = S::f32s::from_slice(s, &z[l * lanes..][..lanes]).mul_add(w, sums[l][n]);
                }
            }
        }
        for n in 0..N {
            for l in 0..L {
                if j + n < members {
                    let z = S::f32s::from_slice(s, &before[((j + n) * L + l) * lanes..][..lanes]);
                    (z + sums[l][n]).store_slice(&mut layers[l * members + j + n][first..first + lanes]);
                }
            }
        }
    }
}
