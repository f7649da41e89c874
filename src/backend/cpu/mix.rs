//! Inflates and rotates the members, and moves columns along the probes' differences.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::quads::{self, QUAD, Quad, for_columns, for_rows, load_quads, quad_sums, store_quads};
use super::simd::{AHEAD, Aligned, LANES, Lanes, V, load, prefetch, several, simd, splat, store};
use super::workers::Workers;
use crate::backend::kernels::{MIRRORS, Mix};
use crate::backend::reference;
use crate::model::{Model, Variable};

/// The mean, and each reflection.
const TERMS: usize = 1 + MIRRORS;

/// A [`Mix`] in f32, by quads.
///
/// Take d, a row's members less the first. Their mean, and each reflection in turn, takes a multiple
/// (d·u) of a fixed direction from d. So all the products can be taken at once, from d as it is.
struct Prepared<'a> {
    mix: &'a Mix<'a>,
    from_columns: usize,
    to_columns: usize,
    /// For each quad of members, that of each u and of each direction. A u is 0 where a quad overlaps the one before.
    measures: Vec<[Quad; TERMS]>,
    directions: Vec<[Quad; TERMS]>,
    /// Where each quad of the result's probes starts. They may overlap the members, which are stored after them.
    probe_quads: Vec<usize>,
    /// For each quad of probes and then of members, that of each row of the blend.
    blend: Vec<Quad>,
    differences: usize,
}

/// What is kept of a group of rows, so that they can be overwritten: a vector for each.
struct Kept {
    /// Each quad of d.
    offsets: Aligned,
    /// Each probe but the first, less that.
    differences: Aligned,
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
    workers.each(work, blocks, workspace, |(scratch, source, kept), (variable, mut block)| {
        let range = block.range.clone();
        let source = from.map(|from| from.view(range.clone(), source));
        let inflation = mix.inflation.map(|factors| &factors.host()[range]);
        let values = block.open(scratch);
        simd!(workers.level, s => {
            match mix.mirrors {
                [] => prepared.mix_rows::<_, 1>(s, source, values, inflation, kept),
                _ => prepared.mix_rows::<_, TERMS>(s, source, values, inflation, kept),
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
        let member_quads = (0..members.div_ceil(QUAD)).map(|n| quads::start(n, members));
        let terms = |rows: &[f64], at: usize| {
            let mut terms = [Quad::default(); TERMS];
            terms.iter_mut().zip(rows.chunks(members)).for_each(|(term, row)| *term = narrowed(&row[at..]));
            terms
        };
        let measure = |(n, at): (usize, usize)| {
            let mut terms = terms(&measures, at);
            terms.iter_mut().for_each(|term| term[..n * QUAD - at].fill(0.0));
            terms
        };
        let last = to_columns.saturating_sub(QUAD);
        let probe_quads: Vec<usize> = (members..to_columns).step_by(QUAD).map(|at| at.min(last)).collect();
        let blend = |at: usize| mix.blend.chunks(to_columns).map(move |row| narrowed(&row[at..]));
        Self {
            mix,
            from_columns,
            to_columns,
            measures: member_quads.clone().enumerate().map(measure).collect(),
            directions: member_quads.clone().map(|at| terms(&directions, at)).collect(),
            blend: probe_quads.iter().copied().chain(member_quads).flat_map(blend).collect(),
            probe_quads,
            differences: mix.blend.len() / to_columns,
        }
    }

    fn room(&self) -> Kept {
        Kept { offsets: Aligned::new(self.measures.len() * LANES), differences: Aligned::new(self.differences * LANES) }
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
        kept: &mut Kept,
    ) {
        let members = self.mix.members;
        let count = to.len() / self.to_columns;
        let offsets = &mut kept.offsets.as_chunks_mut::<LANES>().0[..self.measures.len()];
        let differences = &mut kept.differences.as_chunks_mut::<LANES>().0[..self.differences];
        let (of_probes, of_members) = self.blend.split_at(self.probe_quads.len() * self.differences);
        for first in (0..count).step_by(QUAD) {
            let rows = quads::group(first, count);
            let source = from.unwrap_or(to);
            prefetch(&source[first * self.from_columns..(rows[QUAD - 1] + 1) * self.from_columns], AHEAD);
            let (origins, products) = self.take_apart::<S, N>(s, source, rows, offsets, differences);

            prefetch(&to[first * self.to_columns..(rows[QUAD - 1] + 1) * self.to_columns], AHEAD);
            let [a, b, c, d] = rows;
            let factors = match inflation {
                Some(all) => for_rows(s, [all[a] as f32, all[b] as f32, all[c] as f32, all[d] as f32]),
                None => splat(s, 1.0),
            };
            let columns = self.to_columns;
            let positions = |at: usize| [a * columns + at, b * columns + at, c * columns + at, d * columns + at];
            for (n, &at) in self.probe_quads.iter().enumerate() {
                let x = blended(products[0], &of_probes[n * self.differences..], differences);
                store_quads(x + origins, columns, to, positions(at));
            }
            for (n, (offsets, directions)) in offsets.iter().zip(&self.directions).enumerate() {
                let mut x = load(s, offsets);
                for term in 0..N {
                    x = (-products[term]).mul_add(for_columns(s, &directions[term]), x);
                }
                x = blended(x.mul_add(factors, products[0]), &of_members[n * self.differences..], differences);
                store_quads(x + origins, members, to, positions(quads::start(n, members)));
            }
        }
    }

    /// Keeps d and the probes' differences of a group of rows. Returns their first members, and each d·u.
    #[inline(always)]
    fn take_apart<S: Simd, const N: usize>(
        &self,
        s: S,
        from: &[f32],
        rows: [usize; QUAD],
        offsets: &mut [Lanes],
        differences: &mut [Lanes],
    ) -> (V<S>, [V<S>; N]) {
        let members = self.mix.members;
        let row = |k: usize| &from[rows[k] * self.from_columns..][..self.from_columns];
        let [a, b, c, d] = [row(0), row(1), row(2), row(3)];
        let column = |n: usize| [a[n], b[n], c[n], d[n]];
        for (n, to) in differences.iter_mut().enumerate() {
            store(for_rows(s, column(members + 1 + n)) - for_rows(s, column(members)), to);
        }
        let origins = for_rows(s, column(0));
        let own = [&a[..members], &b[..members], &c[..members], &d[..members]];
        let mut sums = [splat(s, 0.0); N];
        for (n, (to, measures)) in offsets.iter_mut().zip(&self.measures).enumerate() {
            let offsets = load_quads(s, own, n) - origins;
            store(offsets, to);
            sums = several!(term => offsets.mul_add(for_columns(s, &measures[term]), sums[term]));
        }
        (origins, several!(term => quad_sums(sums[term])))
    }
}

/// Adds each of the probes' differences, times its quad of the blend.
#[inline(always)]
fn blended<S: Simd>(mut x: V<S>, blend: &[Quad], differences: &[Lanes]) -> V<S> {
    for (weights, difference) in blend.iter().zip(differences) {
        x = for_columns(x.simd, weights).mul_add(load(x.simd, difference), x);
    }
    x
}

/// The first values in f32, with zeros if there are too few.
fn narrowed(values: &[f64]) -> Quad {
    std::array::from_fn(|n| values.get(n).map_or(0.0, |&value| value as f32))
}
