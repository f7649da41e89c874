//! Takes a block of cells through its nodes' transforms or a sweep's steps. A register's lanes are columns.

use std::cell::RefCell;

use super::wide::{Isa, Wide, wide};
use crate::backend::blocks::{Action, Apply, Real, TILE, Term};
use crate::backend::cpu::simd::{Aligned, Lanes};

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
pub fn apply<R: Real>(isa: Isa, apply: &Apply<R>, block: &mut [f32]) {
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
                Action::Replay => wide!(isa, w => replay(w, members, &terms, tile)),
                Action::Transform => {
                    blended.grow(members * members.next_multiple_of(MEMBERS) * TILE);
                    before.grow(PANEL / 4 + LAYERS * members * TILE);
                    wide!(isa, w => transform(w, members, &terms, tile, blended, before));
                }
            }
        }
    });
}

#[inline(always)]
fn replay<W: Wide>(w: W, members: usize, terms: &[Term<f32>], tile: &mut [Lanes]) {
    for z in tile.chunks_mut(members) {
        for (term, first) in terms.iter().flat_map(|term| (0..TILE).step_by(W::LANES).map(move |first| (term, first))) {
            let (regressor, increments) = term.item.split_at(members);
            let (z_whole, z_rest) = z.as_chunks::<4>();
            let (r_whole, r_rest) = regressor.as_chunks::<4>();
            let mut sums = [w.splat(0.0); 4];
            for (z, r) in z_whole.iter().zip(r_whole) {
                for n in 0..4 {
                    sums[n] = w.mul_add(w.load(&z[n][first..]), w.splat(r[n]), sums[n]);
                }
            }
            for (z, &r) in z_rest.iter().zip(r_rest) {
                sums[0] = w.mul_add(w.load(&z[first..]), w.splat(r), sums[0]);
            }
            let slope = w.mul(w.add(w.add(sums[0], sums[1]), w.add(sums[2], sums[3])), w.load(&term.weights[first..]));
            for (z, &increment) in z.iter_mut().zip(increments) {
                w.store(w.mul_add(slope, w.splat(increment), w.load(&z[first..])), &mut z[first..]);
            }
        }
    }
}

/// Each column's matrix is blended once, and then serves all the layers.
#[inline(always)]
fn transform<W: Wide>(
    w: W,
    members: usize,
    terms: &[Term<f32>],
    tile: &mut [Lanes],
    blended: &mut [f32],
    before: &mut [f32],
) {
    let lanes = W::LANES;
    for first in (0..TILE).step_by(lanes) {
        let mut own = Vec::with_capacity(terms.len());
        for term in terms.iter().filter(|term| term.weights[first..first + lanes].iter().any(|&weight| weight != 0.0)) {
            own.push((term.item, w.load(&term.weights[first..first + lanes])));
        }
        if own.is_empty() {
            continue;
        }
        blend(w, members, &own, blended);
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
                        all if all == few => multiply::<W, LAYERS>(w, before, group, layers, j, first),
                        one if one == members => multiply::<W, 1>(w, before, group, layers, j, first),
                        _ => multiply::<W, 2>(w, before, group, layers, j, first),
                    }
                }
            }
        }
    }
}

/// Leaves Σ weight·W by group of members, row of W, member and lane.
#[inline(always)]
fn blend<W: Wide>(w: W, members: usize, terms: &[(&[f32], W::Vector)], blended: &mut [f32]) {
    for k in 0..members {
        let mut j = 0;
        while j + 3 * MEMBERS <= members {
            blend_some::<W, { 3 * MEMBERS }>(w, members, terms, [k, j], blended);
            j += 3 * MEMBERS;
        }
        while j + MEMBERS <= members {
            blend_some::<W, MEMBERS>(w, members, terms, [k, j], blended);
            j += MEMBERS;
        }
        for j in j..members {
            blend_some::<W, 1>(w, members, terms, [k, j], blended);
        }
    }
}

/// N elements of row k, from member j on.
#[inline(always)]
fn blend_some<W: Wide, const N: usize>(
    w: W,
    members: usize,
    terms: &[(&[f32], W::Vector)],
    [k, j]: [usize; 2],
    blended: &mut [f32],
) {
    let lanes = W::LANES;
    let mut sums = [w.splat(0.0); N];
    for &(matrix, weights) in terms {
        let row = &matrix[k * members + j..][..N];
        for n in 0..N {
            sums[n] = w.mul_add(weights, w.splat(row[n]), sums[n]);
        }
    }
    for (group, sums) in (j / MEMBERS..).zip(sums.chunks(MEMBERS)) {
        let to = &mut blended[((group * members + k) * MEMBERS + j % MEMBERS) * lanes..][..sums.len() * lanes];
        for (sum, to) in sums.iter().zip(to.chunks_exact_mut(lanes)) {
            w.store(*sum, to);
        }
    }
}

/// z += zW for L layers and the group of members from j on, in the columns from `first` on. `before` has z by member,
/// layer and lane.
#[inline(always)]
fn multiply<W: Wide, const L: usize>(
    w: W,
    before: &[f32],
    group: &[f32],
    layers: &mut [Lanes],
    j: usize,
    first: usize,
) {
    const N: usize = MEMBERS;
    let lanes = W::LANES;
    let members = layers.len() / L;
    let mut sums = [[w.splat(0.0); N]; L];
    for (z, row) in before.chunks_exact(L * lanes).zip(group.chunks_exact(N * lanes)) {
        for n in 0..N {
            for l in 0..L {
                sums[l][n] = w.mul_add(w.load(&z[l * lanes..]), w.load(&row[n * lanes..]), sums[l][n]);
            }
        }
    }
    for l in 0..L {
        let own = &mut layers[l * members + j..(l + 1) * members];
        for (n, sum) in sums[l].into_iter().enumerate() {
            if let Some(z) = own.get_mut(n) {
                let z = &mut z[first..first + lanes];
                w.store(w.add(w.load(z), sum), z);
            }
        }
    }
}
