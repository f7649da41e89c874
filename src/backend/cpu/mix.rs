//! Inflates and rotates the members, and moves columns along the probes' differences.

use fearless_simd::prelude::*;

use super::matrix::CpuMatrix;
use super::simd::{Aligned, add_multiple, anomalies, dot, first_lanes, load, padded, simd, splat, store_part, vectors};
use super::workers::Workers;
use crate::backend::kernels::Mix;
use crate::backend::reference;
use crate::model::{Model, Variable};

/// The values that go through each phase together. Rows are independent, so their sums overlap.
const GROUP_VALUES: usize = 2048;

/// A [`Mix`] in f32, with rows of whole vectors.
struct Prepared<'a> {
    mix: &'a Mix<'a>,
    from_columns: usize,
    to_columns: usize,
    mirrors: Aligned,
    blend: Aligned,
}

/// What is kept of a group of rows, so that they can be overwritten.
struct Group {
    anomalies: Aligned,
    /// For each row: its first value, the mean's offset from that, and the probes' differences.
    numbers: Vec<f32>,
}

/// `from` is `None` when it is `to`.
pub fn mix(workers: &Workers, model: &Model, from: Option<&CpuMatrix>, to: &mut CpuMatrix, mix: &Mix) {
    let from_columns = from.map_or(to.columns, |from| from.columns);
    let to_columns = to.columns;
    let mirrors = Aligned::from_rows(mix.mirrors, mix.members, padded(mix.members));
    let blend = Aligned::from_rows(mix.blend, to_columns, padded(to_columns));
    let prepared = Prepared { mix, from_columns, to_columns, mirrors, blend };
    let height = to.block_height();
    let group = (GROUP_VALUES / padded(mix.members)).clamp(1, model.sites);
    let work = model.rows() * (2 * to_columns + mix.mirrors.len() + mix.blend.len() / 4) / 4;

    let mut rows = to.rows_mut(0..model.rows());
    let blocks = model.variables.iter().flat_map(|v| rows.take(v.size).blocks(height).map(move |block| (v, block)));
    let workspace = || {
        (Vec::new(), Vec::new(), Group { anomalies: Aligned::new(group * padded(mix.members)), numbers: Vec::new() })
    };
    workers.each(work, blocks, workspace, |(scratch, source, kept), (variable, mut block)| {
        let range = block.range.clone();
        let source = from.map(|from| from.view(range.clone(), source));
        for (n, to) in block.open(scratch).chunks_mut(group * to_columns).enumerate() {
            let from = source.map(|source| &source[n * group * from_columns..][..to.len() / to_columns * from_columns]);
            simd!(workers.level, s => {
                prepared.take_apart(s, from.unwrap_or(to), kept);
                prepared.put_together(s, kept, variable, range.start + n * group, to);
                if mix.clamp && variable.is_bounded() && variable.is_field() {
                    prepared.fold(variable, to);
                }
            });
        }
        block.close(scratch);
    });
}

impl Prepared<'_> {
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

    fn differences(&self) -> usize {
        self.mix.blend.len() / self.to_columns
    }

    #[inline(always)]
    fn take_apart<S: Simd>(&self, s: S, from: &[f32], kept: &mut Group) {
        let members = self.mix.members;
        let stride = padded(self.mix.members);
        let count = from.len() / self.from_columns;
        let each = 2 + self.differences();
        kept.numbers.resize(count * each, 0.0);
        let kept_rows = kept.anomalies.chunks_exact_mut(stride).zip(kept.numbers.chunks_exact_mut(each));
        for (row, (a, numbers)) in from.chunks_exact(self.from_columns).zip(kept_rows) {
            numbers[0] = row[0];
            numbers[1] = anomalies(s, &row[..members], a).0;
            for (q, difference) in numbers[2..].iter_mut().enumerate() {
                *difference = row[members + q + 1] - row[members];
            }
        }
        for mirror in self.mirrors.chunks_exact(stride) {
            for a in kept.anomalies[..count * stride].chunks_exact_mut(stride) {
                add_multiple(s, -2.0 * dot(s, a, mirror), mirror, a);
            }
        }
    }

    #[inline(always)]
    fn put_together<S: Simd>(&self, s: S, kept: &Group, variable: &Variable, first_row: usize, to: &mut [f32]) {
        let mix = self.mix;
        let members = self.mix.members;
        let low = variable.min as f32;
        let high = variable.max as f32;
        let clamp = mix.clamp && variable.is_bounded() && !variable.is_field();
        let factors = mix.inflation.map_or(&[][..], |factors| factors.host());
        let blend = &self.blend[..];
        let stride = padded(self.to_columns);
        let kept_rows =
            kept.anomalies.chunks_exact(padded(members)).zip(kept.numbers.chunks_exact(2 + self.differences()));
        for (n, (row, (a, numbers))) in to.chunks_exact_mut(self.to_columns).zip(kept_rows).enumerate() {
            let inflation = factors.get(first_row + n).map_or(1.0, |&factor| factor as f32);
            for c in vectors(row.len()) {
                let mut x = splat(s, numbers[1]);
                if c < members {
                    x = load(s, &a[c..]).mul_add(inflation, x);
                }
                for (q, &difference) in numbers[2..].iter().enumerate() {
                    x = load(s, &blend[q * stride + c..]).mul_add(difference, x);
                }
                x += numbers[0];
                if clamp {
                    x = (first_lanes(s, members.saturating_sub(c)) & x.is_finite()).select(x.max(low).min(high), x);
                }
                store_part(x, &mut row[c..]);
            }
        }
    }
}
