//! Weighs particles by where the model takes them, a tile at a time.

use super::super::simd::{simd, spread};
use super::super::workers::{Workers, piece};
use super::stages::Stages;
use super::tile::{Plan, Tile};
use super::tiling::Tiling;
use crate::backend::kernels::Weigh;
use crate::model::Model;

/// The most partial sums kept for each particle.
const PARTS: usize = 32;

pub fn weigh(workers: &Workers, model: &Model, stages: &Stages, weigh: &Weigh) -> Vec<f64> {
    let run = &weigh.run;
    let particles = weigh.particles;
    let tiling = Tiling::new(model, stages, run.steps.count, particles);
    let plan = Plan { level: workers.level, model, stages, run, steps: 0..run.steps.count, columns: particles, tiling };
    let tiles = tiling.columns(particles).collect::<Vec<_>>();
    let parts = tiling.strips.min(PARTS);
    let width = tiling.width;
    let sums = workers.map(
        super::work(&plan),
        tiles.len() * parts,
        || Tile::new(&plan),
        |tile, n| {
            let columns = &tiles[n / parts];
            let mut sums = vec![0.0; columns.len()];
            for strip in piece(tiling.strips, parts, n % parts).map(|n| tiling.strip(n)) {
                tile.rewind();
                for (v, variable) in model.variables.iter().enumerate() {
                    let start = &weigh.start.host()[variable.rows()];
                    let to = tile.state(v);
                    simd!(workers.level, _s => for (first, sites) in strip.runs() {
                        for (at, site) in (first..).zip(sites) {
                            spread(start[site.min(variable.size - 1)] as f32, width, &mut to[at * width..]);
                        }
                    });
                }
                tile.advance(&strip, columns.clone());
                for (v, variable) in model.variables.iter().enumerate() {
                    // A scalar is counted by the first strip alone.
                    let targets = weigh.target.host()[variable.rows()].iter().take(strip.own.end).skip(strip.own.start);
                    let ends = tile.state(v)[strip.margins.0 * width..].chunks_exact(width);
                    let precision = weigh.precision[v];
                    simd!(workers.level, _s => for (ends, target) in ends.zip(targets) {
                        for (sum, &end) in sums.iter_mut().zip(ends) {
                            let miss = f64::from(end) - target;
                            *sum += precision * miss * miss;
                        }
                    });
                }
            }
            sums
        },
    );
    let total = |k: usize| sums[k / width * parts..][..parts].iter().map(|part| part[k % width]).sum();
    (0..particles).map(total).collect()
}
