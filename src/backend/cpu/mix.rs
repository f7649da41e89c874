//! Inflates and rotates the members, and moves columns along the probes' differences.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{
    AHEAD, Aligned, LANES, first_lanes, load, load_part, narrow, prefetch, several, simd, sixteen_sums, splat, store,
    store_part, unrolled,
};
use super::workers::Workers;
use crate::backend::kernels::Mix;
use crate::backend::reference;
use crate::model::{Model, Variable};

/// The rows whose sums are taken across the lanes together, and the sums of each.
const GROUP: usize = 4;
const SUMS: usize = 4;

/// A [`Mix`] in f32, with rows of whole vectors.
///
/// Take d, a row's members less the first. Their mean, and each reflection in turn, takes a multiple
/// (d·u) of a fixed direction from d. So all the products can be taken at once, from d as it is.
struct Prepared<'a> {
    mix: &'a Mix<'a>,
    from_columns: usize,
    to_columns: usize,
    /// For each vector of a row, that of each u and of each direction. Zeros fill up the last [`SUMS`].
    measures: Aligned,
    directions: Aligned,
    sizes: Sizes,
    blend: Aligned,
}

/// The lengths of the loops over a group.
#[derive(Clone, Copy, PartialEq)]
struct Sizes {
    rows: usize,
    /// The vectors in a row.
    count: usize,
    /// The terms, over [`SUMS`].
    parts: usize,
    differences: usize,
}

/// For 17 to 32 members and no probes.
const USUAL: Sizes = Sizes { rows: GROUP, count: 2, parts: 1, differences: 0 };

/// What is kept of a group of rows, so that they can be overwritten.
struct Group {
    offsets: Aligned,
    /// For each [`SUMS`] terms, each row's products.
    products: Vec<[[f32; SUMS]; GROUP]>,
    firsts: [f32; GROUP],
    /// The probes' differences.
    differences: Vec<[f32; GROUP]>,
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
    let workspace = || (Vec::new(), Vec::new(), prepared.group());
    workers.each(work, blocks, workspace, |(scratch, source, kept), (variable, mut block)| {
        let range = block.range.clone();
        let source = from.map(|from| from.view(range.clone(), source));
        let values = block.open(scratch);
        simd!(workers.level, s => {
            let (whole, rest) = values.split_at_mut(range.len() / GROUP * GROUP * to_columns);
            let mut done = 0;
            for (values, rows) in [(whole, GROUP), (rest, range.len() % GROUP)] {
                unrolled!(sizes = Sizes { rows, ..prepared.sizes }, USUAL => for to in values.chunks_mut(GROUP * to_columns) {
                    let from = source.map(|source| &source[done * from_columns..]);
                    prefetch(to, AHEAD);
                    if let Some(from) = from {
                        prefetch(&from[..sizes.rows * from_columns], AHEAD);
                    }
                    prepared.take_apart(s, from.unwrap_or(to), sizes, kept);
                    prepared.put_together(s, kept, variable, range.start + done, sizes, to);
                    done += GROUP;
                });
            }
            if mix.clamp && variable.is_bounded() && variable.is_field() {
                prepared.fold(variable, values);
            }
        });
        block.close(scratch);
    });
}

impl<'a> Prepared<'a> {
    fn new(mix: &'a Mix, from_columns: usize, to_columns: usize) -> Self {
        let members = mix.members;
        let directions = [&vec![1.0; members], mix.mirrors].concat();
        let mut measures = vec![1.0 / members as f64; members];
        for mirror in mix.mirrors.chunks(members) {
            // It meets d less what the earlier terms took.
            let mut measure: Vec<f64> = mirror.iter().map(|m| 2.0 * m).collect();
            for (earlier, direction) in measures.chunks(members).zip(directions.chunks(members)) {
                let overlap = 2.0 * mirror.iter().zip(direction).map(|(a, b)| a * b).sum::<f64>();
                measure.iter_mut().zip(earlier).for_each(|(u, earlier)| *u -= overlap * earlier);
            }
            measures.extend(measure);
        }
        let terms = (directions.len() / members).next_multiple_of(SUMS);
        let count = to_columns.max(from_columns).div_ceil(LANES);
        let differences = mix.blend.len() / to_columns;
        let [measures, directions] = [measures, directions].map(|rows| by_vector(&rows, members, [terms, count]));
        let blend = by_vector(mix.blend, to_columns, [differences, count]);
        let sizes = Sizes { rows: GROUP, count, parts: terms / SUMS, differences };
        Self { mix, from_columns, to_columns, measures, directions, sizes, blend }
    }

    fn group(&self) -> Group {
        Group {
            offsets: Aligned::new(GROUP * self.sizes.count * LANES),
            products: vec![Default::default(); self.sizes.parts],
            firsts: [0.0; GROUP],
            differences: vec![[0.0; GROUP]; self.sizes.differences],
        }
    }

    /// Few rows have a member outside, so those take the reference's plain loops.
    #[inline(always)]
    fn fold(&self, field: &Variable, rows: &mut [f32]) {
        let low = field.min as f32;
        let high = field.max as f32;
        for row in rows.chunks_exact_mut(self.to_columns) {
            let members = &mut row[..self.mix.members];
            if members.iter().fold(false, |outside, &x| outside | (x < low) | (x > high)) {
                let mut wide: Vec<f64> = members.iter().map(|&x| f64::from(x)).collect();
                reference::fold(&mut wide, field, !self.mix.mirrors.is_empty());
                members.iter_mut().zip(wide).for_each(|(x, folded)| *x = folded as f32);
            }
        }
    }

    #[inline(always)]
    fn take_apart<S: Simd>(&self, s: S, from: &[f32], sizes: Sizes, kept: &mut Group) {
        let Sizes { rows, count, parts, differences } = sizes;
        let members = self.mix.members;
        let offsets = &mut kept.offsets.as_chunks_mut::<LANES>().0[..GROUP * count];
        for k in 0..GROUP {
            let row = &from[k.min(rows - 1) * self.from_columns..][..self.from_columns];
            let first = splat(s, row[0]);
            kept.firsts[k] = row[0];
            for n in 0..count {
                let values = load_part(s, &row[members.min(n * LANES)..members], first);
                store(values - first, &mut offsets[k * count + n]);
            }
            for (to, probe) in
                kept.differences[..differences].iter_mut().zip(row.get(members + 1..).unwrap_or_default())
            {
                to[k] = probe - row[members];
            }
        }
        for (part, products) in kept.products[..parts].iter_mut().enumerate() {
            let mut sums = [[splat(s, 0.0); 8]; 2];
            for n in 0..count {
                let measures = &self.measures[(n * parts + part) * SUMS * LANES..][..SUMS * LANES];
                for (at, sum) in sums.as_flattened_mut().iter_mut().enumerate() {
                    *sum =
                        load(s, &offsets[at / SUMS * count + n]).mul_add(load(s, &measures[at % SUMS * LANES..]), *sum);
                }
            }
            store(sixteen_sums(sums[0], sums[1]), products.as_flattened_mut());
        }
    }

    #[inline(always)]
    fn put_together<S: Simd>(
        &self,
        s: S,
        kept: &Group,
        variable: &Variable,
        first_row: usize,
        Sizes { rows, count, parts, differences }: Sizes,
        to: &mut [f32],
    ) {
        let mix = self.mix;
        let low = variable.min as f32;
        let high = variable.max as f32;
        let clamp = mix.clamp && variable.is_bounded() && !variable.is_field();
        let factors = mix.inflation.map_or(&[][..], |factors| factors.host());
        let offsets = &kept.offsets.as_chunks::<LANES>().0[..GROUP * count];
        const N: usize = GROUP;
        let inflations = several!(k => factors.get(first_row + k).map_or(1.0, |&factor| factor as f32));
        for n in 0..count {
            let mut x = several!(k => load(s, &offsets[k * count + n]));
            for (part, products) in kept.products[..parts].iter().enumerate() {
                let directions = &self.directions[(n * parts + part) * SUMS * LANES..][..SUMS * LANES];
                for (term, direction) in directions.as_chunks::<LANES>().0.iter().enumerate() {
                    x = several!(k => (-load(s, direction)).mul_add(products[k][term], x[k]));
                }
            }
            x = several!(k => x[k].mul_add(inflations[k], kept.products[0][k][0]));
            let blend = &self.blend.as_chunks::<LANES>().0[n * differences..][..differences];
            for (blend, differences) in blend.iter().zip(&kept.differences) {
                x = several!(k => load(s, blend).mul_add(differences[k], x[k]));
            }
            x = several!(k => x[k] + kept.firsts[k]);
            if clamp {
                let is_member = first_lanes(s, mix.members.saturating_sub(n * LANES));
                x = several!(k => (is_member & x[k].is_finite()).select(x[k].max(low).min(high), x[k]));
            }
            for k in (0..N).filter(|&k| k < rows) {
                store_part(x[k], &mut to[k * self.to_columns..][self.to_columns.min(n * LANES)..self.to_columns]);
            }
        }
    }
}

/// Rows in f32, with zeros up to these numbers of rows and of vectors: the first vector of each, and so on.
fn by_vector(rows: &[f64], columns: usize, [height, count]: [usize; 2]) -> Aligned {
    let mut vectors = Aligned::new(height * count * LANES);
    for (r, row) in rows.chunks(columns).enumerate() {
        for (n, part) in row.chunks(LANES).enumerate() {
            narrow(part, &mut vectors[(n * height + r) * LANES..]);
        }
    }
    vectors
}
