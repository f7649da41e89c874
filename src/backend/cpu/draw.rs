//! Scales and shifts rows, and adds noise to them.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::normals::{Cells, count_from, normals};
use super::simd::{Aligned, LANES, load, load_part, padded, simd, splat, spread, store_part, vectors};
use super::workers::Workers;
use crate::backend::kernels::Draw;
use crate::model::Model;

#[derive(Default)]
struct Workspace {
    scratch: Vec<f32>,
    /// Each cell's row within a block, and its column.
    rows: Aligned<u32>,
    columns: Aligned<u32>,
    noise: Aligned,
}

pub fn draw(workers: &Workers, model: &Model, x: &mut CpuMatrix, draw: &Draw) {
    let columns = x.columns;
    let count = draw.shift.len();
    let height = x.block_height().div_ceil(8).min(count).max(1);
    let stride = padded(height * columns) + LANES;
    let workspace = || {
        if draw.sd.is_none() {
            return Workspace::default();
        }
        let mut rows = Aligned::new(stride);
        let mut cells = Aligned::new(stride);
        for row in 0..height {
            spread(row as u32, columns, &mut rows[row * columns..]);
            count_from(0, columns, &mut cells[row * columns..]);
        }
        Workspace { scratch: Vec::new(), rows, columns: cells, noise: Aligned::new(2 * stride) }
    };
    let mut rows = x.rows_mut(draw.first_row..draw.first_row + count);
    let blocks = model.whole_runs(rows.range.clone()).flat_map(|run| rows.take(run.len()).blocks(height));
    workers.each(count * columns, blocks, workspace, |space, mut block| {
        let first_row = block.range.start;
        let length = padded(block.range.len() * columns);
        if draw.sd.is_some() {
            let cells = Cells {
                first_row: model.whole_row(first_row),
                rows: &space.rows[..length],
                columns: &space.columns,
                noisy_columns: draw.noisy_columns,
            };
            normals(workers.level, draw.key, cells, (0, 1), &mut space.noise, stride);
        }
        let values = block.open(&mut space.scratch);
        simd!(workers.level, s => change(s, values, columns, first_row - draw.first_row, draw, &space.noise));
        block.close(&mut space.scratch);
    });
}

/// `first` counts from the draw's first row.
#[inline(always)]
fn change<S: Simd>(s: S, values: &mut [f32], columns: usize, first: usize, draw: &Draw, noise: &[f32]) {
    let shifts = &draw.shift.host()[first..];
    let sds = draw.sd.map_or(&[][..], |sd| &sd.host()[first..]);
    for (n, row) in values.chunks_exact_mut(columns).enumerate() {
        // What f32 drops of the shift is added last: it matters when a mean is taken away.
        let shift = shifts[n] as f32;
        let rest = if shift.is_finite() { (shifts[n] - f64::from(shift)) as f32 } else { 0.0 };
        for c in vectors(columns) {
            let mut x = splat(s, shift);
            if draw.scale != 0.0 {
                x = load_part(s, &row[c..], x).mul_add(draw.scale as f32, x) + rest;
            }
            if let Some(&sd) = sds.get(n) {
                x = load(s, &noise[n * columns + c..]).mul_add(sd as f32, x);
            }
            store_part(x, &mut row[c..]);
        }
    }
}
