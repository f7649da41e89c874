//! Runs the model forward, in place: a line in strips with halos, and any other grid [`Whole`].

mod stages;
mod tile;
mod tiling;
mod weigh;
mod whole;

use std::ops::Range;
use std::sync::Mutex;

use super::matrix::{CpuMatrix, Rows};
use super::simd::{AHEAD, copy, simd, stream};
use super::workers::{Workers, lock};
use crate::backend::kernels::Propagate;
use crate::model::Model;
pub use stages::Stages;
use tile::{Plan, Tile, repeat};
use tiling::{Strip, Tiling};
pub use weigh::weigh;
pub use whole::{Whole, forecast_bytes};

pub fn propagate(workers: &Workers, model: &Model, stages: &Stages, x: &mut CpuMatrix, run: &Propagate) {
    let count = run.steps.count;
    let columns = x.columns;
    let together = Tiling::steps_in_a_pass(model, stages, count - run.first_step, columns);
    for first in (run.first_step..count.max(1)).step_by(together as usize) {
        let steps = first..count.min(first.saturating_add(together));
        let tiling = Tiling::new(model, stages, steps.len() as u32, columns);
        pass(workers, &Plan { level: workers.level, model, stages, run, steps, columns, tiling }, x);
    }
}

fn work(plan: &Plan) -> usize {
    (plan.model.sites * plan.columns).saturating_mul(200 + plan.steps.len() * plan.stages.cost()) / 1000
}

fn pass(workers: &Workers, plan: &Plan, x: &mut CpuMatrix) {
    let Plan { model, tiling, .. } = *plan;
    let halos = workers.map(tiling.strips * plan.columns * 16, tiling.strips, Vec::new, |scratch, n| {
        save_halos(model, x, &tiling.strip(n), scratch)
    });

    let mut all = x.rows_mut(0..model.rows());
    let mut variables: Vec<Rows> = model.variables.iter().map(|v| all.take(v.size)).collect();
    // The first strip gets the scalars' rows.
    let strips = halos.iter().enumerate().map(|(n, halos)| {
        let strip = tiling.strip(n);
        let rows: Vec<Rows> =
            variables.iter_mut().map(|rows| rows.take(strip.own.len().min(rows.range.len()))).collect();
        (strip, rows, halos)
    });

    // Threads share out the strips if there are plenty, and otherwise each strip's columns.
    let by_strips = tiling.strips >= (4 * workers.threads).min(tiling.columns(plan.columns).count());
    let (outer, inner) = if by_strips { (work(plan), 0) } else { (0, work(plan) / tiling.strips) };
    let idle = Mutex::new(Vec::new());
    workers.each(
        outer,
        strips,
        || vec![Vec::new(); model.variables.len()],
        |scratch, (strip, mut rows, halos)| {
            let values = Mutex::new(
                rows.iter_mut().zip(scratch.iter_mut()).map(|(rows, scratch)| rows.open(scratch)).collect::<Vec<_>>(),
            );
            workers.each(
                inner,
                tiling.columns(plan.columns),
                || (),
                |(), columns| {
                    let tile = lock(&idle).pop();
                    let mut tile = tile.unwrap_or_else(|| Tile::new(plan));
                    load(plan, &mut tile, &strip, &lock(&values), halos, columns.clone());
                    tile.advance(&strip, columns.clone());
                    for (v, to) in lock(&values).iter_mut().enumerate() {
                        let from =
                            &tile.state(v)[strip.margins.0 * tiling.width..][..to.len() / plan.columns * tiling.width];
                        copy_rows(
                            plan,
                            (from, tiling.width),
                            (to.get_mut(columns.start..).unwrap_or_default(), plan.columns),
                            columns.len(),
                        );
                    }
                    lock(&idle).push(tile);
                },
            );
            drop(values);
            rows.iter_mut().zip(scratch).for_each(|(rows, scratch)| rows.close(scratch));
        },
    );
}

/// What a strip reads and other strips overwrite: each field's halos, and the scalars.
fn save_halos(model: &Model, x: &CpuMatrix, strip: &Strip, scratch: &mut Vec<f32>) -> Vec<f32> {
    let halos = strip.halos().map(|(_, sites)| sites);
    let mut saved = Vec::with_capacity((halos[0].len() + halos[1].len()) * model.variables.len() * x.columns);
    for variable in &model.variables {
        let first = variable.first_row;
        if variable.is_field() {
            halos.iter().for_each(|sites| saved.extend(x.view(first + sites.start..first + sites.end, scratch)));
        } else if strip.own.start > 0 {
            saved.extend(x.view(first..first + 1, scratch));
        }
    }
    saved
}

fn load(plan: &Plan, tile: &mut Tile, strip: &Strip, values: &[&mut [f32]], mut halos: &[f32], columns: Range<usize>) {
    tile.rewind();
    let width = plan.tiling.width;
    let mut saved = |rows: usize| halos.split_off(..rows * plan.columns).unwrap_or_default();
    for (v, variable) in plan.model.variables.iter().enumerate() {
        let to = &mut tile.state(v)[..strip.height() * width];
        if columns.len() < width {
            to.fill(0.0);
        }
        let mut put = |at: usize, from: &[f32]| {
            let from = from.get(columns.start..).unwrap_or_default();
            copy_rows(plan, (from, plan.columns), (&mut to[at * width..], width), columns.len());
        };
        if variable.is_field() {
            put(strip.margins.0, values[v]);
            strip.halos().into_iter().for_each(|(at, sites)| put(at, saved(sites.len())));
        } else {
            // A scalar runs as a field that is the same everywhere.
            put(0, if strip.own.start > 0 { saved(1) } else { values[v] });
            repeat(to, width);
        }
    }
}

/// Copies the first `count` values of each row. Each side comes with its stride.
fn copy_rows(plan: &Plan, from: (&[f32], usize), to: (&mut [f32], usize), count: usize) {
    if from.1 == count && to.1 == count {
        return simd!(plan.level, s => stream(s, from.0, to.0, AHEAD));
    }
    simd!(plan.level, s => for (from, to) in from.0.chunks(from.1).zip(to.0.chunks_mut(to.1)) {
        copy(s, &from[..count], to);
    });
}
