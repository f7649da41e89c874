//! Sums the readings' innovations, over all and by blocks.
//!
//! Each block's readings are added up in order, and the blocks exactly. So it makes no difference
//! which rank has which blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::backend::evidence::{Evidence, LISTED, Misses, OUTLIER, Sums, Totals};
use crate::backend::sweep::Swept;
use crate::backend::{Pending, ReadingSet, Vector};
use crate::geometry::regular::blocks::{BLOCK, Blocks};
use crate::model::{AXES, Anchor, Model};
use crate::ranks::ExactSum;

/// A product of scales within this range cannot overflow by one more.
const PRODUCTS: Range<f64> = 1e-250..1e250;

/// The blocks in a piece of work, whose sums stay in cache.
const PIECE: usize = 512;

/// For each reading: z, its scale and its gain.
#[derive(Default, Serialize, Deserialize)]
pub struct Innovations {
    pub scores: Vec<f32>,
    pub scales: Vec<f32>,
    pub gains: Vec<f32>,
}

/// The sums of a block's readings.
#[derive(Clone, Copy)]
struct Block {
    sums: Sums,
    /// Σ z and Σ z².
    sum: f64,
    squares: f64,
    /// Σ ln scale is this plus the logarithm of the product.
    log_scales: f64,
    product: f64,
}

impl Block {
    fn empty() -> Self {
        Self { sums: Sums::default(), sum: 0.0, squares: 0.0, log_scales: 0.0, product: 1.0 }
    }

    #[inline]
    fn add(&mut self, [z, scale, gain]: [f64; 3]) {
        self.sums += Sums::of(z * z, gain);
        self.sum += z;
        self.squares += z * z;
        self.product *= scale;
        if !PRODUCTS.contains(&self.product) {
            self.log_scales += std::mem::replace(&mut self.product, 1.0).ln();
        }
    }
}

/// Consecutive readings of one block, up to an `end`. Those that are anchored nowhere have none.
struct Run {
    end: usize,
    block: Option<u32>,
}

fn runs(model: &Model, readings: &ReadingSet) -> Vec<Run> {
    let blocks = model.blocks();
    let is_one_block = model.whole().blocks().count() == 1;
    let mut runs: Vec<Run> = Vec::new();
    for (reading, end) in readings.places().blanks().zip(1..) {
        let is_placed = is_one_block || model.channels[reading.channel as usize].anchor != Anchor::Nowhere;
        let block = is_placed.then(|| blocks.of_site(reading.site) as u32);
        match runs.last_mut() {
            Some(last) if last.block == block => last.end = end,
            _ => runs.push(Run { end, block }),
        }
    }
    runs
}

/// [`Totals`] that can still take in those of later readings.
#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    /// The six of [`Sums`], then Σ z, Σ z² and Σ ln scale.
    sums: Vec<ExactSum>,
    count: usize,
    outliers: usize,
    farthest: Option<(usize, f32)>,
    innovations: Vec<f32>,
}

/// With each of [`Sums`] for each block's own readings.
pub type Tallied = ([Vec<f64>; 6], Tally);

impl Tally {
    pub fn merge(&mut self, later: Self) {
        ExactSum::merge_each(&mut self.sums, &later.sums);
        if let Some((n, z)) = later.farthest {
            self.farthest = self.farthest.filter(|own| own.1 > z).or(Some((self.count + n, z)));
        }
        self.count += later.count;
        self.outliers += later.outliers;
        self.innovations.extend(later.innovations);
    }

    pub fn totals(self) -> Totals {
        let value = |n: usize| self.sums[n].value();
        let Self { count, outliers, farthest, innovations, .. } = self;
        let misses = Misses { count, sum: value(6), squares: value(7), outliers, farthest };
        Totals { sums: Sums::from(std::array::from_fn(value)), log_scales: value(8), misses, innovations }
    }
}

impl Innovations {
    pub fn zeros(count: usize) -> Self {
        Self { scores: vec![0.0; count], scales: vec![0.0; count], gains: vec![0.0; count] }
    }

    pub fn arrays(&mut self) -> [&mut Vec<f32>; 3] {
        [&mut self.scores, &mut self.scales, &mut self.gains]
    }

    pub fn tally(self, model: &Model, readings: &ReadingSet) -> Tallied {
        self.tally_by(model, readings, |count, piece| (0..count).map(piece).collect())
    }

    /// The same. `map` works out so many pieces, in any order.
    pub fn tally_by(
        self,
        model: &Model,
        readings: &ReadingSet,
        map: impl FnOnce(usize, &(dyn Fn(usize) -> Tallied + Sync)) -> Vec<Tallied>,
    ) -> Tallied {
        let blocks = model.blocks();
        let layers = blocks.counts.0[0];
        let count = blocks.count().div_ceil(PIECE).min(layers);
        let runs = readings.layout().keep(blocks.count() as u64, || runs(model, readings));
        let piece = |n: usize| self.tally_layers(model, readings, &runs, n * layers / count..(n + 1) * layers / count);
        let mut pieces = map(count, &piece).into_iter();
        let (mut by_block, mut tally) = pieces.next().unwrap_or_default();
        by_block.iter_mut().for_each(|all| all.reserve_exact(blocks.count() - all.len()));
        for (more, later) in pieces {
            by_block.iter_mut().zip(more).for_each(|(all, more)| all.extend(more));
            tally.merge(later);
        }
        tally.innovations = if readings.count() <= LISTED { self.scores } else { Vec::new() };
        (by_block, tally)
    }

    /// Of the blocks in some layers along the first axis.
    fn tally_layers(&self, model: &Model, readings: &ReadingSet, runs: &[Run], layers: Range<usize>) -> Tallied {
        let blocks = model.blocks();
        let site =
            |layer: usize| if layer < blocks.counts.0[0] { layer * BLOCK * model.slab_sites() } else { usize::MAX };
        let positions = readings.at(site(layers.start)..site(layers.end));
        let [first, count] = [layers.start, layers.len()].map(|layers| layers * blocks.count() / blocks.counts.0[0]);
        let scores = &self.scores[positions.clone()];
        // The last is of the readings that are anchored nowhere.
        let mut own = vec![Block::empty(); count + 1];
        let mut start = positions.start;
        for run in
            runs[runs.partition_point(|run| run.end <= start)..].iter().take_while(|run| run.end <= positions.end)
        {
            let some = std::mem::replace(&mut start, run.end)..run.end;
            let block = &mut own[run.block.map_or(count, |block| block as usize - first)];
            // A copy stays in registers.
            let mut sums = *block;
            let [scores, scales, gains] = [&self.scores, &self.scales, &self.gains].map(|all| &all[some.clone()]);
            for ((&z, &scale), &gain) in scores.iter().zip(scales).zip(gains) {
                sums.add([z, scale, gain].map(f64::from));
            }
            *block = sums;
        }

        let mut terms: [Vec<f64>; 9] = std::array::from_fn(|_| vec![0.0; count + 1]);
        for (n, own) in own.iter().enumerate() {
            let each = own.sums.each().into_iter().chain([own.sum, own.squares, own.log_scales + own.product.ln()]);
            terms.iter_mut().zip(each).for_each(|(terms, term)| terms[n] = term);
        }
        let mut sums = vec![ExactSum::default(); terms.len()];
        sums.iter_mut().zip(&terms).for_each(|(sum, terms)| sum.add_all(terms));
        terms.iter_mut().for_each(|terms| terms.truncate(count));
        let is_far = scores.iter().fold(false, |any, z| any | (z.abs() > OUTLIER));
        let Misses { outliers, farthest, .. } = if is_far { Misses::of(scores) } else { Misses::default() };
        let tally = Tally { sums, count: scores.len(), outliers, farthest, innovations: Vec::new() };
        (std::array::from_fn(|n| std::mem::take(&mut terms[n])), tally)
    }
}

impl Swept {
    /// What a sweep of a whole model found.
    pub fn of(model: &Model, (own, tally): Tallied, gram: &[ExactSum]) -> Self {
        let blocks = model.blocks();
        let near = own.map(|own| near(&blocks, &own, wrapped(&own, &blocks, 0)));
        let evidence = Evidence { near: near.into(), totals: Pending::ready(tally.totals()) };
        Self { evidence, gram: Pending::ready(ExactSum::values(gram)) }
    }
}

/// The layers of blocks before and after a line of them along an axis: its own ends, if it wraps.
fn wrapped<'a>(line: &'a [f64], blocks: &Blocks, axis: usize) -> [&'a [f64]; 2] {
    let step = if blocks.wraps[axis] { blocks.counts.strides()[axis] } else { 0 };
    [&line[line.len() - step..], &line[..step]]
}

/// Each block's sum with those of the blocks that it touches. `beyond` has the layers before and
/// after them all along the first axis, where there are any.
pub fn near(blocks: &Blocks, own: &[f64], beyond: [&[f64]; 2]) -> Vector {
    let mut sums = own.to_vec();
    add_neighbours(&mut sums, own, own.len() / blocks.counts.0[0], beyond);
    for axis in (1..AXES).filter(|&axis| blocks.counts.0[axis] > 1) {
        let step = blocks.counts.strides()[axis];
        let length = step * blocks.counts.0[axis];
        for (line, sums) in sums.clone().chunks(length).zip(sums.chunks_mut(length)) {
            add_neighbours(sums, line, step, wrapped(line, blocks, axis));
        }
    }
    sums.into()
}

/// Adds to each of a line's sums that a `step` before it, and then that a step after.
fn add_neighbours(sums: &mut [f64], line: &[f64], step: usize, [before, after]: [&[f64]; 2]) {
    let add = |to: &mut [f64], from: &[f64]| to.iter_mut().zip(from).for_each(|(to, from)| *to += from);
    add(sums, before);
    add(&mut sums[step..], line);
    add(sums, &line[step..]);
    add(&mut sums[line.len() - step..], after);
}
