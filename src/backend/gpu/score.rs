//! The J×M score, a block of keys at a time with a running softmax. See `shaders/score/tiles.wgsl`.

use bytemuck::Zeroable;

use super::matrix::{DeviceMatrix, chunks, cut};
use super::queue::{Queue, Slot};
use super::shader::{Shader, args, shader};
use super::sum::Terms;
use super::tuning::GROUP;
use crate::error::Result;

/// The side of a workgroup's tile: 8 by 8 threads with 4 by 4 results each.
const TILE: usize = 32;

args!(ScoreArgs {
    members_at: u32,
    samples_at: u32,
    denoised_at: u32,
    rows: u32,
    columns: u32,
    batch: u32,
    first_key: u32,
    keys: u32,
    block_at: u32,
    slices_at: u32,
    slice_rows: u32,
    alpha: f32,
    sharpness: f32,
});

pub fn score(
    q: &mut Queue,
    d: usize,
    matrices: [&DeviceMatrix; 3],
    batch: usize,
    alpha: f64,
    beta2: f64,
) -> Result<()> {
    let [u, z, denoised] = matrices;
    let columns = z.columns;
    let tiles = |count: usize| count.div_ceil(TILE);
    let tiled = |shader: Shader<'static>| shader.count("TILE", TILE);
    let keys_of_tile =
        |samples: std::ops::Range<usize>| ((samples.end - 1) / batch - samples.start / batch + 1) * batch;
    let most_keys = cut(0..columns, TILE).map(keys_of_tile).max().unwrap_or(0);
    // A block's distances, and its slices' sums of them, each take a fixed share of a window.
    let block_keys = (q.tuning.window / 8 / columns / TILE * TILE).max(TILE).min(most_keys);
    let slice_rows = (2 * block_keys).clamp(256, 2048);
    let block_at = 3 * columns;
    let slices_at = (3 + block_keys) * columns;
    let slices =
        |rows: usize, keys: usize| Terms { at: slices_at, rows: rows.div_ceil(slice_rows), width: keys * columns };
    let longest = chunks(0..d, &matrices).next().map_or(0, |rows| rows.len());
    q.reserve(Slot::Work, slices(longest, block_keys).end())?;

    for keys in cut(0..most_keys, block_keys) {
        let block = ScoreArgs {
            columns: columns as u32,
            batch: batch as u32,
            first_key: keys.start as u32,
            keys: keys.len() as u32,
            block_at: block_at as u32,
            slices_at: slices_at as u32,
            slice_rows: slice_rows as u32,
            alpha: alpha as f32,
            sharpness: (0.5 / beta2).min(f32::MAX.into()) as f32,
            ..Zeroable::zeroed()
        };
        let distances = tiled(shader!("score/tiles", "score/distances")).effort(2 * slice_rows);
        for rows in chunks(0..d, &matrices) {
            let members = u.view(q, &rows, Slot::A)?;
            let samples = z.view(q, &rows, Slot::B)?;
            let args = ScoreArgs { members_at: members.at, samples_at: samples.at, rows: rows.len() as u32, ..block };
            let slices = slices(rows.len(), keys.len());
            let groups = slices.rows * tiles(keys.len()) * tiles(columns);
            q.dispatch(&distances, &args, &[&members.buffer, &samples.buffer], groups * GROUP)?;
            slices.sum_on_device(q, block_at, rows.start > 0)?;
        }

        q.dispatch(&tiled(shader!("score/tiles", "score/softmax")).effort(3 * keys.len()), &block, &[], columns)?;

        let later = keys.start > 0;
        let mean = tiled(shader!("score/tiles", "score/mean")).flag("LATER_BLOCK", later).effort(2 * keys.len());
        for rows in chunks(0..d, &matrices) {
            let members = u.view(q, &rows, Slot::A)?;
            let means = if later { denoised.view(q, &rows, Slot::B)? } else { denoised.blank(q, &rows, Slot::B)? };
            let args = ScoreArgs { members_at: members.at, denoised_at: means.at, rows: rows.len() as u32, ..block };
            q.dispatch(&mean, &args, &[&members.buffer, &means.buffer], tiles(rows.len()) * tiles(columns) * GROUP)?;
            denoised.keep(q, &rows, &means)?;
        }
    }
    Ok(())
}
