//! Inflates and rotates the members, and moves columns along the probes' differences.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{
    AHEAD, Aligned, LANES, Lanes, V, load, load_part, narrow, prefetch, several, simd, splat, store, store_part,
    stream, vectors,
};
use super::transpose::{LONGEST, to_columns, to_rows};
use super::workers::Workers;
use crate::backend::kernels::{MIRRORS, Mix};
use crate::backend::reference;
use crate::model::{Model, Variable};

/// The mean, and each reflection.
const TERMS: usize = 1 + MIRRORS;

/// A [`Mix`] in f32. Short rows take a lane each, and a long one has its members across the lanes.
///
/// Take d, a row's members less the first. Their mean, and each reflection in turn, takes a multiple
/// (d·u) of a fixed direction from d. So all the products can be taken at once, from d as it is.
struct Prepared<'a> {
    mix: &'a Mix<'a>,
    from_columns: usize,
    to_columns: usize,
    /// Each u and each direction, in turn. Those of reflections that are lacking are 0.
    measures: Vec<f32>,
    directions: Vec<f32>,
    blend: Vec<f32>,
}

/// `from` is `None` when it is `to`.
pub fn mix(workers: &Workers, model: &Model, from: Option<&CpuMatrix>, to: &mut CpuMatrix, mix: &Mix) {
    let from_columns = from.map_or(to.columns, |from| from.columns);
    let to_columns = to.columns;
    let prepared = Prepared::new(mix, from_columns, to_columns);
    let height = to.block_height();
    let work = model.rows() * (2 * to_columns + mix.mirrors.len() + mix.blend.len() / 4) / 4;

    let mut rows = to.rows_mut(0..model.rows());
    let blocks = model.variables.iter().flat_map(|v| rows.take(v.size).blocks(height).map(move |block| (v, block)));
    let workspace = || (Vec::new(), Vec::new(), prepared.room());
    workers.each(work, blocks, workspace, |(scratch, source, room), (variable, mut block)| {
        let range = block.range.clone();
        let source = from.map(|from| from.view(range.clone(), source));
        let inflation = mix.inflation.map(|factors| &factors.host()[range]);
        let values = block.open(scratch);
        simd!(workers.level, s => {
            match mix.mirrors {
                [] => prepared.mix_rows::<_, 1>(s, source, values, inflation, room),
                _ => prepared.mix_rows::<_, TERMS>(s, source, values, inflation, room),
            }
            if mix.clamp && variable.is_bounded() {
                prepared.keep_within_bounds(variable, values);
            }
        });
        block.close(scratch);
    });
}

impl<'a> Prepared<'a> {
    fn new(mix: &'a Mix, from_columns: usize, to_columns: usize) -> Self {
        let members = mix.members;
        assert!(mix.mirrors.len() <= MIRRORS * members);
        let directions = [&vec![1.0; members], mix.mirrors].concat();
        let mut measures = Vec::with_capacity(directions.len());
        measures.resize(members, 1.0 / members as f64);
        for mirror in mix.mirrors.chunks(members) {
            // It meets d less what the earlier terms took.
            let done = measures.len();
            measures.extend(mirror.iter().map(|m| 2.0 * m));
            let (earlier, measure) = measures.split_at_mut(done);
            for (earlier, direction) in earlier.chunks(members).zip(directions.chunks(members)) {
                let overlap = 2.0 * mirror.iter().zip(direction).map(|(a, b)| a * b).sum::<f64>();
                measure.iter_mut().zip(earlier).for_each(|(u, earlier)| *u -= overlap * earlier);
            }
        }
        let narrowed = |values: &[f64], length: usize| {
            let mut all = vec![0.0; length];
            narrow(values, &mut all);
            all
        };
        let [measures, directions] = [measures, directions].map(|terms| narrowed(&terms, TERMS * members));
        Self { mix, from_columns, to_columns, measures, directions, blend: narrowed(mix.blend, mix.blend.len()) }
    }

    fn are_long(&self) -> bool {
        self.from_columns.max(self.to_columns) > LONGEST
    }

    /// For the rows on their way.
    fn room(&self) -> Aligned {
        Aligned::new(if self.are_long() { self.from_columns } else { (self.from_columns + self.to_columns) * LANES })
    }

    /// The first N of the `measures` or the `directions`.
    #[inline(always)]
    fn terms<'t, const N: usize>(&self, all: &'t [f32]) -> [&'t [f32]; N] {
        several!(term => &all[term * self.mix.members..][..self.mix.members])
    }

    /// Few rows have a member outside, so those take the reference's plain loops.
    #[inline(always)]
    fn keep_within_bounds(&self, variable: &Variable, rows: &mut [f32]) {
        let low = variable.min as f32;
        let high = variable.max as f32;
        for row in rows.chunks_exact_mut(self.to_columns) {
            let members = &mut row[..self.mix.members];
            if !variable.is_field() {
                members.iter_mut().for_each(|x| *x = if x.is_finite() { x.max(low).min(high) } else { *x });
            } else if members.iter().fold(false, |outside, &x| outside | (x < low) | (x > high)) {
                let mut wide: Vec<f64> = members.iter().map(|&x| f64::from(x)).collect();
                reference::fold(&mut wide, variable, !self.mix.mirrors.is_empty());
                members.iter_mut().zip(wide).for_each(|(x, folded)| *x = folded as f32);
            }
        }
    }

    /// With the first N terms.
    #[inline(always)]
    fn mix_rows<S: Simd, const N: usize>(
        &self,
        s: S,
        from: Option<&[f32]>,
        to: &mut [f32],
        inflation: Option<&[f64]>,
        room: &mut [f32],
    ) {
        if self.are_long() {
            for row in 0..to.len() / self.to_columns {
                let own = &mut room[..self.from_columns];
                stream(s, &from.unwrap_or(to)[row * own.len()..][..own.len()], own, AHEAD);
                let factor = inflation.map_or(1.0, |all| all[row] as f32);
                self.mix_row::<S, N>(s, own, factor, &mut to[row * self.to_columns..][..self.to_columns]);
            }
            return;
        }
        let (before, after) = room.as_chunks_mut().0.split_at_mut(self.from_columns);
        for first in (0..to.len() / self.to_columns).step_by(LANES) {
            let rows = from.unwrap_or(to)[first * self.from_columns..].chunks(LANES * self.from_columns).next();
            let rows = rows.unwrap_or_default();
            prefetch(rows, AHEAD);
            to_columns(s, rows, self.from_columns, before);
            let mut factors = [1.0; LANES];
            match inflation.map(|all| &all[first..]) {
                Some(own) if own.len() >= LANES => {
                    prefetch(&own[..LANES], 8 * LANES as isize);
                    narrow(&own[..LANES], &mut factors);
                }
                own => narrow(own.unwrap_or_default(), &mut factors),
            }
            self.mix_columns::<S, N>(s, before, load(s, &factors), after);
            let rows = to[first * self.to_columns..].chunks_mut(LANES * self.to_columns).next().unwrap_or_default();
            prefetch(rows, AHEAD);
            to_rows(s, after, rows, self.to_columns);
        }
    }

    /// As [`Self::mix_columns`], for one row.
    #[inline(always)]
    fn mix_row<S: Simd, const N: usize>(&self, s: S, from: &[f32], inflation: f32, to: &mut [f32]) {
        let (members, probes) = from.split_at(self.mix.members);
        let [measures, directions]: [[_; N]; 2] = [self.terms(&self.measures), self.terms(&self.directions)];
        let [zero, origin] = [splat(s, 0.0), splat(s, members[0])];
        let mut sums = [zero; N];
        for c in vectors(members.len()) {
            let offsets = load_part(s, &members[c..], origin) - origin;
            sums = several!(term => offsets.mul_add(load_part(s, &measures[term][c..], zero), sums[term]));
        }
        let products: [f32; N] = several!(term => sums[term].reduce_sum());
        let mean = origin + products[0];
        for c in vectors(to.len()) {
            // A probe has no anomaly.
            let own = c.min(members.len());
            let mut anomalies = load_part(s, &members[own..], mean) - mean;
            for term in 1..N {
                anomalies = load_part(s, &directions[term][own..], zero).mul_add(-products[term], anomalies);
            }
            let mut offsets = anomalies * inflation;
            for (weights, probe) in self.blend.chunks_exact(self.to_columns).zip(probes.iter().skip(1)) {
                offsets = load_part(s, &weights[c..], zero).mul_add(probe - probes[0], offsets);
            }
            store_part(offsets + mean, &mut to[c..]);
        }
    }

    /// Of sixteen rows.
    #[inline(always)]
    fn mix_columns<S: Simd, const N: usize>(&self, s: S, from: &[Lanes], inflation: V<S>, to: &mut [Lanes]) {
        let (members, probes) = from.split_at(self.mix.members);
        let origin = load(s, &members[0]);
        let mut products = [splat(s, 0.0); N];
        let [measures, directions]: [[_; N]; 2] = [self.terms(&self.measures), self.terms(&self.directions)];
        for (j, x) in members.iter().enumerate() {
            let offset = load(s, x) - origin;
            products = several!(term => offset.mul_add(measures[term][j], products[term]));
        }
        // The mean comes last, so that a small spread is rounded to its digits only once.
        let mean = origin + products[0];
        let last = if self.blend.is_empty() { mean } else { splat(s, 0.0) };
        for (j, (x, to)) in members.iter().zip(&mut *to).enumerate() {
            let mut anomaly = load(s, x) - mean;
            for term in 1..N {
                anomaly = (-products[term]).mul_add(directions[term][j], anomaly);
            }
            store(anomaly.mul_add(inflation, last), to);
        }
        to[members.len()..].fill(last.to_array());
        for (n, weights) in self.blend.chunks_exact(self.to_columns).enumerate() {
            let difference = load(s, &probes[n + 1]) - load(s, &probes[0]);
            let last = if (n + 1) * self.to_columns == self.blend.len() { mean } else { splat(s, 0.0) };
            for (x, &weight) in to.iter_mut().zip(weights) {
                store(difference.mul_add(weight, load(s, x)) + last, x);
            }
        }
    }
}
