//! How correlation falls off with distance.

use fearless_simd::Level;
use fearless_simd::prelude::*;
use serde::{Deserialize, Serialize};

use super::matrix::CpuMatrix;
use super::simd::{Aligned, LANES, V, anomalies, eight_sums, load, padded, several, simd, splat};
use super::workers::Workers;
use crate::backend::sweep::Lags;
use crate::model::Model;

/// The first sites of pairs in one piece of work.
const ORIGINS: usize = 128;

/// For each distance, the sum of the squared correlations and the number of pairs. Each term is
/// rounded to a multiple of 2⁻²³, so that the sums are exact in any order.
#[derive(Serialize, Deserialize)]
pub struct Pairs(Vec<[f64; 2]>);

impl Pairs {
    pub fn merge(&mut self, other: Self) {
        self.0.as_flattened_mut().iter_mut().zip(other.0.as_flattened()).for_each(|(sum, more)| *sum += more);
    }

    pub fn means(&self) -> Vec<f64> {
        self.0.iter().map(|[sum, pairs]| sum / pairs.max(1.0)).collect()
    }
}

/// The room for the first site of some pairs and those after it.
struct Line {
    /// Whole groups of eight are worked out, of which the last may run over.
    span: usize,
    stride: usize,
    /// For some consecutive sites: their anomalies, and 1 over their sum of squares, or else 0.
    rows: Aligned,
    scales: Vec<f32>,
}

impl Line {
    fn new(lags: &Lags) -> Self {
        let span = 1 + lags.count.next_multiple_of(8);
        let stride = padded(lags.members);
        Self { span, stride, rows: Aligned::new(2 * span * stride), scales: vec![0.0; 2 * span + LANES] }
    }

    fn no_pairs(&self) -> Pairs {
        Pairs(vec![[0.0; 2]; self.span - 1])
    }

    #[inline(always)]
    fn put<S: Simd>(&mut self, s: S, at: usize, members: &[f32]) {
        let squares = anomalies(s, members, &mut self.rows[at * self.stride..]).1.reduce_sum();
        self.scales[at] = if squares >= f32::MIN_POSITIVE { 1.0 / squares } else { 0.0 };
    }

    /// Adds the squared correlations of one row with those after it, and counts them.
    #[inline(always)]
    fn add_pairs<S: Simd>(&self, s: S, at: usize, pairs: &mut Pairs) {
        let (own, others) = self.rows[at * self.stride..][..self.span * self.stride].split_at(self.stride);
        let own = own.as_chunks::<LANES>().0;
        let scales = &self.scales[at..];
        let groups = others.chunks_exact(8 * self.stride).zip(pairs.0.chunks_exact_mut(8));
        for (group, (others, pairs)) in groups.enumerate().filter(|_| scales[0] > 0.0) {
            let (first, second) = others.split_at(4 * self.stride);
            let [a, b, c, d] = four_products(s, own, first);
            let [e, f, g, h] = four_products(s, own, second);
            let products = eight_sums([a, b, c, d, e, f, g, h]);
            let theirs = load(s, &scales[1 + 8 * group..]);
            let terms = ((products * scales[0]) * (products * theirs) + 1.0 - 1.0).to_array();
            for ((pair, term), theirs) in pairs.iter_mut().zip(terms).zip(theirs.to_array()) {
                *pair = if theirs > 0.0 { [pair[0] + f64::from(term), pair[1] + 1.0] } else { *pair };
            }
        }
    }
}

/// Of the first row of each line with its others. A line has `lags.count` more rows of `lags.members`.
pub fn pairs_in_lines(lines: &[f32], lags: &Lags) -> Pairs {
    let mut line = Line::new(lags);
    let mut pairs = line.no_pairs();
    simd!(Level::new(), s => for rows in lines.chunks_exact((1 + lags.count) * lags.members) {
        for (at, members) in rows.chunks_exact(lags.members).enumerate() {
            line.put(s, at, members);
        }
        line.add_pairs(s, 0, &mut pairs);
    });
    pairs.0.truncate(lags.count);
    pairs
}

pub fn lags(workers: &Workers, model: &Model, x: &CpuMatrix, lags: &Lags) -> Vec<f64> {
    let fields: Vec<_> = model.declared().iter().filter(|v| v.axes()[lags.axis]).collect();
    let origins = model.sites.div_ceil(lags.stride);
    let length = model.shape().0[lags.axis];
    let stride = padded(lags.members);
    let periodic = model.wraps(lags.axis);
    let pieces = origins.div_ceil(ORIGINS);
    let count = lags.count;
    let work = fields.len() * origins * (count + 4 * lags.stride.min(count)) * (2 + stride / 32);
    let parts = workers.map(
        work,
        fields.len() * pieces,
        || (Vec::new(), Line::new(lags)),
        |(scratch, room), n| {
            let field = fields[n / pieces];
            let first = n % pieces * ORIGINS;
            let mut pairs = room.no_pairs();
            let mut held = 0..0;
            let mut held_line = 0;
            let step = field.shape.strides()[lags.axis];
            let last = field.size.div_ceil(lags.stride).min(first + ORIGINS);
            simd!(workers.level, s => for origin in (first..last).map(|n| n * lags.stride) {
                // Its index along the axis, and the first row of its line.
                let site = field.shape.cell(origin)[lags.axis];
                let line = field.first_row + origin - site * step;
                if std::mem::replace(&mut held_line, line) != line || site >= held.end {
                    held = site..site;
                } else if site > held.start + room.span {
                    room.rows.copy_within((site - held.start) * stride..held.len() * stride, 0);
                    room.scales.copy_within(site - held.start..held.len(), 0);
                    held.start = site;
                }
                for other in held.end..=site + count {
                    let row = line + other % length * step;
                    room.put(s, other - held.start, &x.view(row..row + 1, scratch)[..lags.members]);
                    if !periodic && other >= length {
                        room.scales[other - held.start] = 0.0;
                    }
                }
                held.end = site + count + 1;
                room.add_pairs(s, site - held.start, &mut pairs);
            });
            pairs
        },
    );
    let mut all = Pairs(vec![[0.0; 2]; count]);
    parts.into_iter().for_each(|part| all.merge(part));
    all.means()
}

/// Of one row with each of four, still to be summed over the lanes. More would not fit AVX2's registers.
#[inline(always)]
fn four_products<S: Simd>(s: S, own: &[[f32; LANES]], others: &[f32]) -> [V<S>; 4] {
    const N: usize = 4;
    let others = several!(k => &others.as_chunks::<LANES>().0[k * own.len()..][..own.len()]);
    let mut products = [splat(s, 0.0); N];
    for (c, own) in own.iter().enumerate() {
        products = several!(k => load(s, &others[k][c]).mul_add(load(s, own), products[k]));
    }
    products
}
