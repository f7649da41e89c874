//! A node's transform by matrix products alone, which run near the processor's peak where eigenvectors do not.

use std::mem::swap;

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::square::Square;
use crate::backend::blocks::{Near, Solve, information, root_steps};
use crate::backend::cpu::simd::{Aligned, add_multiple, dot, narrow, padded, simd};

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
}

pub fn solve(level: Level, solve: Solve, nodes: &[&[Near]]) -> Vec<Vec<f32>> {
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
    };
    let solved = |node: &&[Near]| {
        simd!(level, s => space.sum(s, node));
        simd!(level, s => space.finish(s, information(node, solve.members) as f32))
    };
    nodes.iter().map(solved).collect()
}

impl Workspace {
    #[inline(always)]
    fn sum<S: Simd>(&mut self, s: S, node: &[Near]) {
        let Square { size, width, .. } = self.kalman;
        self.kalman.values.fill(0.0);
        self.kept.values.fill(0.0);
        self.pull.fill(0.0);
        for batch in node.chunks(BATCH) {
            let plain = &mut self.plain[..batch.len() * width];
            let tapered = &mut self.tapered[..batch.len() * width];
            for (near, plain) in batch.iter().zip(plain.chunks_exact_mut(width)) {
                narrow(&near.row[..size], plain);
            }
            tapered.fill(0.0);
            for ((near, plain), tapered) in batch.iter().zip(plain.chunks(width)).zip(tapered.chunks_mut(width)) {
                add_multiple(s, near.weight, plain, tapered);
                add_multiple(s, near.row[size] as f32, tapered, &mut self.pull);
            }
            self.kalman.add_upper(s, tapered, plain);
            self.kept.add_upper(s, tapered, tapered);
        }
    }

    #[inline(always)]
    fn finish<S: Simd>(&mut self, s: S, information: f32) -> Vec<f32> {
        let Self { solve: Solve { members, widening, root }, kalman, kept, spare: [product, ..], .. } = self;
        let [count, widening] = [*members as f32, *widening as f32];
        let along_ones = information / (count - 1.0);
        kalman.mirror(along_ones / count);
        kalman.scale_and_shift(1.0, 1.0);
        kalman.invert(s, &mut self.plain);
        let c = (count - 1.0) / (kalman.trace() - 1.0 / (1.0 + along_ones));

        // M = K·((1 − widening)I + widening·(c²I + Σρ²ssᵀ)K).
        kept.mirror(0.0);
        kept.scale_and_shift(1.0, c * c);
        product.set_product(s, kept, kalman);
        product.scale_and_shift(widening, 1.0 - widening);
        kept.set_product(s, kalman, product);
        if *root {
            let greatest = (1.0 + widening * (c * c - 1.0)).max(1.0);
            self.take_root(s, greatest, 1.0 / (1.0 + information));
        }
        let members = self.solve.members;
        let mut solved = Vec::with_capacity((members + 1) * members);
        for i in 0..members {
            solved.extend_from_slice(&self.kept.row(i)[..members]);
        }
        for i in 0..members {
            solved.push(dot(s, self.kalman.row(i), &self.pull));
        }
        solved
    }

    /// The coupled Newton-Schulz iteration (Higham 2008, section 6.3): Y goes to the root and Z to its inverse.
    /// No eigenvalue is above `greatest`. `least` is a guess, and one below it costs only more steps.
    #[inline(always)]
    fn take_root<S: Simd>(&mut self, s: S, greatest: f32, least: f32) {
        let Self { kept: y, spare: [z, step, next], .. } = self;
        let scale = greatest.min(dot(s, &y.values, &y.values).sqrt());
        y.scale_and_shift(1.0 / scale, 0.0);
        step.values.copy_from_slice(&y.values);
        let alphas = root_steps((least / scale).sqrt().min(0.9)).chain(std::iter::repeat(1.0));
        for (n, alpha) in alphas.take(MOST_STEPS).enumerate() {
            // A plain step squares the distance of ZY from I.
            let is_last = step.distance_from_identity(s) < 2e-5;
            let alpha = if is_last { 1.0 } else { alpha };
            step.scale_and_shift(-0.5 * alpha.powi(3), 1.5 * alpha);
            next.set_product(s, y, step);
            swap(y, next);
            if is_last {
                break;
            } else if n == 0 {
                swap(z, step);
            } else {
                next.set_product(s, step, z);
                swap(z, next);
            }
            step.set_product(s, z, y);
        }
        y.scale_and_shift(scale.sqrt(), 0.0);
    }
}
