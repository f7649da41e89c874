//! The J×M score as attention: two matrix products with a softmax between them.
//!
//! Samples lie along the lanes, in panels of up to 64, so the softmax needs no sum across lanes.
//! Only one panel's weights exist for each thread: memory is O(Jd).

use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use fearless_simd::Level;
use fearless_simd::prelude::*;

use super::math::exp;
use super::matrix::CpuMatrix;
use super::product::{HEIGHT, multiply};
use super::simd::{Aligned, LANES, is_wide, load, load_part, simd, splat, store, store_part, vectors};
use super::workers::{Workers, lock, piece};

/// The rows summed in one go, so that their part of a panel stays in the first cache.
const DEPTH: usize = 72;

/// The members summed in one go. Long runs of a row are fetched ahead by the processor.
const RUN: usize = 512;

/// Weights under e⁻⁴⁰ of the largest become 0, because subnormal products are slow.
const FLUSH: f32 = -40.0;

/// Some consecutive samples of one batch.
struct Panel {
    batch: usize,
    samples: Range<usize>,
    lanes: usize,
}

struct Score<'a> {
    level: Level,
    u: &'a CpuMatrix,
    z: &'a CpuMatrix,
    /// M.
    batch: usize,
    panels: Vec<Panel>,
    alpha: f32,
    beta2: f32,
}

/// Some rows of one batch, in the order in which the first product reads them.
struct Keys {
    /// For each group of `HEIGHT` members, each row's values.
    values: Vec<[f32; HEIGHT]>,
    /// Each member's sum of squares.
    squares: Vec<f32>,
}

#[derive(Default)]
struct Workspace {
    scratch: Vec<f32>,
    /// A block of rows of one panel.
    block: Aligned,
    weights: Aligned,
}

pub fn score(
    workers: &Workers,
    rows: usize,
    [u, z]: [&CpuMatrix; 2],
    denoised: &mut CpuMatrix,
    batch: usize,
    alpha: f64,
    beta2: f64,
) {
    let widest = if is_wide(workers.level) { 4 } else { 1 };
    let mut panels = Vec::new();
    for (n, first) in (0..z.columns).step_by(batch).enumerate() {
        let end = z.columns.min(first + batch);
        let vectors = (end - first).div_ceil(LANES);
        let count = vectors.div_ceil(widest);
        panels.extend((0..count).rev().map(|k| piece(vectors, count, k)).map(|part| Panel {
            batch: n,
            samples: first + part.start * LANES..end.min(first + part.end * LANES),
            lanes: part.len() * LANES,
        }));
    }
    let work = rows * batch * panels.iter().map(|panel| panel.lanes).sum::<usize>() / 30;
    let score = Score { level: workers.level, u, z, batch, panels, alpha: alpha as f32, beta2: beta2 as f32 };
    if rows >= 4096.max(16 * batch) {
        score.by_rows(workers, work, rows, denoised)
    } else {
        score.by_panels(workers, work, rows, denoised)
    }
}

impl Score<'_> {
    fn batches(&self) -> usize {
        self.z.columns.div_ceil(self.batch)
    }

    /// The room for a panel's weights.
    fn room(&self, panel: &Panel) -> usize {
        self.batch.next_multiple_of(HEIGHT) * panel.lanes
    }

    /// Each thread takes whole panels.
    fn by_panels(&self, workers: &Workers, work: usize, rows: usize, denoised: &mut CpuMatrix) {
        let blocks: Vec<_> = (0..rows).step_by(DEPTH).map(|first| first..rows.min(first + DEPTH)).collect();
        let mut all = denoised.rows_mut(0..rows);
        let mut scratch = Vec::new();
        let mut source = Vec::new();
        let u = self.u.view(0..rows, &mut source);
        let results: Vec<_> = all.open(&mut scratch).chunks_mut(DEPTH * self.z.columns).map(Mutex::new).collect();
        // The keys are the first jobs, so that other threads wake while they are made.
        let made: Vec<_> = (0..self.batches() * blocks.len()).map(|_| OnceLock::new()).collect();
        let keys = |n: usize| {
            let rows = &blocks[n % blocks.len()];
            made[n]
                .get_or_init(|| self.keys(n / blocks.len(), &u[rows.start * self.u.columns..rows.end * self.u.columns]))
        };
        workers.each(work, 0..made.len() + self.panels.len(), Workspace::default, |space, job| {
            let Some(panel) = job.checked_sub(made.len()).map(|n| &self.panels[n]) else {
                keys(job);
                return;
            };
            let mut weights = std::mem::take(&mut space.weights);
            weights.grow(self.room(panel));
            weights.fill(0.0);
            for (n, block) in blocks.iter().enumerate() {
                let z = self.z.view(block.clone(), &mut space.scratch);
                self.add_logits(panel, keys(panel.batch * blocks.len() + n), z, &mut space.block, &mut weights);
            }
            let totals = self.softmax(panel, &mut weights);
            for (u, result) in u.chunks(DEPTH * self.u.columns).zip(&results) {
                self.average(panel, u, &weights, &mut space.block);
                self.put(panel, &space.block, &totals, &mut lock(result));
            }
            space.weights = weights;
        });
        drop(results);
        all.close(&mut scratch);
    }

    /// For many more rows than members: each thread takes some rows of every panel.
    fn by_rows(&self, workers: &Workers, work: usize, rows: usize, denoised: &mut CpuMatrix) {
        let pieces = (rows / 1024.max(4 * self.batch)).min(64);
        let mut parts = workers.map(work / 2, pieces, <(Workspace, Vec<f32>)>::default, |(space, source), n| {
            let mut logits: Vec<Aligned> = self.panels.iter().map(|panel| Aligned::new(self.room(panel))).collect();
            let range = piece(rows, pieces, n);
            for block in range.clone().step_by(DEPTH).map(|first| first..range.end.min(first + DEPTH)) {
                let u = self.u.view(block.clone(), source);
                let z = self.z.view(block, &mut space.scratch);
                let keys: Vec<Keys> = (0..self.batches()).map(|batch| self.keys(batch, u)).collect();
                for (panel, logits) in self.panels.iter().zip(&mut logits) {
                    self.add_logits(panel, &keys[panel.batch], z, &mut space.block, logits);
                }
            }
            logits
        });
        let mut weights = parts.remove(0);
        for (sums, part) in parts.iter().flat_map(|part| part.iter().enumerate()) {
            weights[sums].iter_mut().zip(part.iter()).for_each(|(sum, logit)| *sum += logit);
        }
        let totals: Vec<_> =
            self.panels.iter().zip(&mut weights).map(|(panel, weights)| self.softmax(panel, weights)).collect();
        let blocks = denoised.rows_mut(0..rows).blocks(4 * DEPTH);
        workers.each(work / 2, blocks, <(Workspace, Vec<f32>)>::default, |(space, source), mut block| {
            let u = self.u.view(block.range.clone(), source);
            let result = block.open(&mut space.scratch);
            for ((panel, weights), totals) in self.panels.iter().zip(&weights).zip(&totals) {
                self.average(panel, u, weights, &mut space.block);
                self.put(panel, &space.block, totals, result);
            }
            block.close(&mut space.scratch);
        });
    }

    /// A batch as runs of consecutive columns, each with its first position in the batch.
    fn runs(&self, batch: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let first = (batch * self.batch + done) % self.u.columns;
            let length = (self.batch - done).min(self.u.columns - first).min(RUN);
            done += length;
            (length > 0).then_some((done - length, first..first + length))
        })
    }

    fn keys(&self, batch: usize, u: &[f32]) -> Keys {
        let rows = u.len() / self.u.columns;
        let width = self.batch.next_multiple_of(HEIGHT);
        let mut keys = Keys { values: vec![[0.0; HEIGHT]; width / HEIGHT * rows], squares: vec![0.0; width] };
        let runs = self.runs(batch).collect::<Vec<_>>();
        let mut members = vec![0.0; width];
        simd!(self.level, s => for (r, row) in u.chunks_exact(self.u.columns).enumerate() {
            let first = runs[0].1.start;
            let members = row.get(first..first + width).unwrap_or_else(|| {
                runs.iter().for_each(|(at, run)| members[*at..at + run.len()].copy_from_slice(&row[run.clone()]));
                &members
            });
            for (group, values) in members.as_chunks().0.iter().enumerate() {
                keys.values[group * rows + r] = *values;
            }
            for c in vectors(width) {
                let x = load_part(s, &members[c..], splat(s, 0.0));
                let sum = &mut keys.squares[c..];
                store_part(x.mul_add(x, load_part(s, sum, x)), sum);
            }
        });
        keys
    }

    /// Adds some rows' share of u·z − α‖u‖²/2, which the softmax scales by α/β².
    fn add_logits(&self, panel: &Panel, keys: &Keys, z: &[f32], block: &mut Aligned, logits: &mut [f32]) {
        let rows = z.len() / self.z.columns;
        let lanes = panel.lanes;
        block.grow(rows * lanes);
        simd!(self.level, s => {
            for (row, to) in z.chunks_exact(self.z.columns).zip(block.chunks_exact_mut(lanes)) {
                for c in vectors(lanes) {
                    store(load_part(s, &row[panel.samples.clone()][c..], splat(s, 0.0)), &mut to[c..]);
                }
            }
            let groups = keys.values.chunks_exact(rows).zip(keys.squares.as_chunks::<HEIGHT>().0);
            for ((values, squares), logits) in groups.zip(logits.chunks_exact_mut(HEIGHT * lanes)) {
                let start = squares.map(|square| -0.5 * self.alpha * square);
                multiply(s, lanes, start, values.iter().copied(), &block[..rows * lanes], logits);
            }
        });
    }

    /// Turns logits into weights, and returns the reciprocal of each sample's total.
    fn softmax(&self, panel: &Panel, weights: &mut [f32]) -> [f32; 4 * LANES] {
        let mut totals = [0.0; 4 * LANES];
        let scale = self.alpha / self.beta2;
        let weights = &mut weights[..self.batch * panel.lanes];
        simd!(self.level, s => for c in vectors(panel.lanes) {
            let mut top = splat(s, f32::NEG_INFINITY);
            let zero = splat(s, 0.0);
            for row in weights.chunks_exact(panel.lanes) {
                top = top.max(load(s, &row[c..]));
            }
            let mut total = zero;
            for row in weights.chunks_exact_mut(panel.lanes) {
                let logit = (load(s, &row[c..]) - top) * scale;
                let tiny = logit.simd_lt(FLUSH);
                let weight = tiny.select(zero, exp(tiny.select(zero, logit)));
                total += weight;
                store(weight, &mut row[c..]);
            }
            store(total.recip(), &mut totals[c..]);
        });
        totals
    }

    /// The weighted sums of some rows of `u`.
    fn average(&self, panel: &Panel, u: &[f32], weights: &[f32], sums: &mut Aligned) {
        let columns = self.u.columns;
        let lanes = panel.lanes;
        let rows = u.len() / columns;
        let groups = (u.len() / columns).div_ceil(HEIGHT);
        sums.grow(groups * HEIGHT * lanes);
        sums[..groups * HEIGHT * lanes].fill(0.0);
        simd!(self.level, s => for (at, run) in self.runs(panel.batch) {
            let weights = &weights[at * lanes..][..run.len() * lanes];
            for (group, sums) in sums.chunks_exact_mut(HEIGHT * lanes).take(groups).enumerate() {
                let row = |n: usize| &u[(group * HEIGHT + n).min(rows - 1) * columns..][run.clone()];
                let values = row(0).iter().zip(row(1)).zip(row(2)).zip(row(3)).zip(row(4)).zip(row(5));
                let values = values.map(|(((((&a, &b), &c), &d), &e), &f)| [a, b, c, d, e, f]);
                multiply(s, lanes, [0.0; HEIGHT], values, weights, sums);
            }
        });
    }

    fn put(&self, panel: &Panel, sums: &[f32], totals: &[f32], result: &mut [f32]) {
        let rows = result.chunks_exact_mut(self.z.columns).zip(sums.chunks_exact(panel.lanes));
        simd!(self.level, s => for (row, sums) in rows {
            let row = &mut row[panel.samples.clone()];
            for c in vectors(row.len()) {
                store_part(load(s, &sums[c..]) * load(s, &totals[c..]), &mut row[c..]);
            }
        });
    }
}
