//! A node's transform by matrix products alone, which run near the processor's peak where eigenvectors do not.

use std::mem::swap;

use super::square::Square;
use super::wide::{Isa, Wide, wide};
use crate::backend::blocks::{Near, Solve, information, root_steps};
use crate::backend::cpu::simd::{Aligned, padded, prefetch};

/// The readings that go into one matrix product. Their rows stay in the first cache.
const BATCH: usize = 48;
/// More Newton-Schulz steps than any matrix in f32 needs.
const MOST_STEPS: usize = 40;

struct Workspace {
    solve: Solve,
    /// I + G, and then its inverse K.
    kalman: Square,
    /// Σρ²ssᵀ, and then M and its root.
    kept: Square,
    spare: [Square; 3],
    /// Σρsd.
    pull: Aligned,
    plain: Aligned,
    tapered: Aligned,
    scratch: Aligned,
}

pub fn solve(isa: Isa, solve: Solve, nodes: &[&[Near]]) -> Vec<Vec<f32>> {
    if nodes.is_empty() {
        return Vec::new();
    }
    let square = || Square::new(solve.members);
    let rows = |count| Aligned::new(count * padded(solve.members));
    let mut space = Workspace {
        solve,
        kalman: square(),
        kept: square(),
        spare: [square(), square(), square()],
        pull: rows(1),
        plain: rows(BATCH),
        tapered: rows(BATCH),
        scratch: rows(2),
    };
    let solved = |node: &&[Near]| {
        wide!(isa, w => space.sum(w, node));
        wide!(isa, w => space.finish(w, information(node, solve.members) as f32))
    };
    nodes.iter().map(solved).collect()
}

impl Workspace {
    #[inline(always)]
    fn sum<W: Wide>(&mut self, w: W, node: &[Near]) {
        let Square { size, width, .. } = self.kalman;
        self.kalman.values.fill(0.0);
        self.kept.values.fill(0.0);
        self.pull.fill(0.0);
        for batch in node.chunks(BATCH) {
            let plain = &mut self.plain[..batch.len() * width];
            let tapered = &mut self.tapered[..batch.len() * width];
            let pull = &mut self.pull[..width];
            let rows = plain.chunks_exact_mut(width).zip(tapered.chunks_exact_mut(width));
            for (n, (near, (plain, tapered))) in batch.iter().zip(rows).enumerate() {
                prefetch(batch.get(n + 4).unwrap_or(near).row, 0);
                let (whole, rest) = near.row[..size].as_chunks::<16>();
                for (from, to) in whole.iter().zip(plain.as_chunks_mut::<16>().0) {
                    (0..16).for_each(|j| to[j] = from[j] as f32);
                }
                rest.iter().zip(&mut plain[size - rest.len()..]).for_each(|(&from, to)| *to = from as f32);
                let [weight, innovation] = [w.splat(near.weight), w.splat(near.row[size] as f32)];
                let to = tapered.chunks_exact_mut(W::LANES).zip(pull.chunks_exact_mut(W::LANES));
                for (plain, (tapered, pull)) in plain.chunks_exact(W::LANES).zip(to) {
                    let weighted = w.mul(weight, w.load(plain));
                    w.store(weighted, tapered);
                    w.store(w.mul_add(innovation, weighted, w.load(pull)), pull);
                }
            }
            self.kalman.add_upper(w, tapered, plain);
            if self.solve.widening != 0.0 {
                self.kept.add_upper(w, tapered, tapered);
            }
        }
    }

    #[inline(always)]
    fn finish<W: Wide>(&mut self, w: W, information: f32) -> Vec<f32> {
        let Self { solve: Solve { members, widening, root }, kalman, kept, spare: [product, ..], .. } = self;
        let [count, widening] = [*members as f32, *widening as f32];
        let along_ones = information / (count - 1.0);
        kalman.mirror(along_ones / count);
        kalman.scale_and_shift(1.0, 1.0);
        kalman.invert(w, &mut self.scratch);
        let c = (count - 1.0) / (kalman.trace() - 1.0 / (1.0 + along_ones));

        if widening == 0.0 {
            kept.values.copy_from_slice(&kalman.values);
        } else {
            // M = K·((1 − widening)I + widening·(c²I + Σρ²ssᵀ)K).
            kept.mirror(0.0);
            kept.scale_and_shift(1.0, c * c);
            product.set_product(w, kept, kalman);
            product.scale_and_shift(widening, 1.0 - widening);
            kept.set_product(w, kalman, product);
        }
        if *root {
            let greatest = (1.0 + widening * (c * c - 1.0)).max(1.0);
            self.take_root(w, greatest, 1.0 / (1.0 + information));
        }
        let members = self.solve.members;
        let mut solved = Vec::with_capacity((members + 1) * members);
        for i in 0..members {
            solved.extend_from_slice(&self.kept.row(i)[..members]);
        }
        for i in 0..members {
            solved.push(w.dot(self.kalman.row(i), &self.pull));
        }
        solved
    }

    /// The coupled Newton-Schulz iteration (Higham 2008, section 6.3): Y goes to the root and Z to its inverse.
    /// No eigenvalue is above `greatest`. `least` is a guess, and one below it costs only more steps.
    #[inline(always)]
    fn take_root<W: Wide>(&mut self, w: W, greatest: f32, least: f32) {
        let Self { kept: y, spare: [z, step, next], .. } = self;
        let scale = greatest.min(w.dot(&y.values, &y.values).sqrt());
        y.scale_and_shift(1.0 / scale, 0.0);
        step.values.copy_from_slice(&y.values);
        let alphas = root_steps((least / scale).sqrt().min(0.9)).chain(std::iter::repeat(1.0));
        for (n, alpha) in alphas.take(MOST_STEPS).enumerate() {
            // A plain step squares the distance of ZY from I.
            let is_last = step.distance_from_identity(w) < 2e-5;
            let alpha = if is_last { 1.0 } else { alpha };
            step.scale_and_shift(-0.5 * alpha.powi(3), 1.5 * alpha);
            next.set_product(w, y, step);
            swap(y, next);
            if is_last {
                break;
            } else if n == 0 {
                swap(z, step);
            } else {
                next.set_product(w, step, z);
                swap(z, next);
            }
            step.set_product(w, z, y);
        }
        y.scale_and_shift(scale.sqrt(), 0.0);
    }
}
