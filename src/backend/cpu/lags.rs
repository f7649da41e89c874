//! How correlation falls off with distance.

use fearless_simd::prelude::*;

use super::matrix::Matrix;
use super::simd::{Aligned, anomalies, dot, padded, simd};
use super::team::Team;
use crate::backend::sweep::Lags;
use crate::model::Model;

/// The first sites of pairs in one piece of work.
const ORIGINS: usize = 64;

pub fn lags(team: &Team, model: &Model, x: &Matrix, lags: &Lags) -> Vec<f64> {
    let fields: Vec<_> = model.variables.iter().filter(|v| v.is_field()).collect();
    let (origins, stride, periodic) = (model.sites.div_ceil(lags.stride), padded(lags.members), model.is_periodic());
    let (pieces, ring) = (origins.div_ceil(ORIGINS), lags.count + 1);
    let work = fields.len() * origins * lags.count * (4 + stride / 8);
    // The anomalies of the latest sites, and their sums of squares, in rings.
    let workspace = || (Vec::new(), Aligned::<f32>::new(ring * stride), vec![0.0; ring]);
    let parts = team.map(work, fields.len() * pieces, workspace, |(scratch, rows, squares), n| {
        let (field, first) = (fields[n / pieces], n % pieces * ORIGINS);
        let (mut part, mut ready) = (vec![(0.0, 0.0); lags.count], 0);
        simd!(team.level, s => for site in (first..origins.min(first + ORIGINS)).map(|n| n * lags.stride) {
            let end = if periodic { site + ring } else { model.sites.min(site + ring) };
            for other in site.max(ready)..end {
                let (row, at) = (field.first_row + other % model.sites, other % ring);
                let members = &x.view(row..row + 1, scratch)[..lags.members];
                squares[at] = anomalies(s, members, &mut rows[at * stride..]).1.reduce_sum();
            }
            ready = end;
            let (here, mut there) = (site % ring, site % ring);
            for (sum, pairs) in &mut part[..end - site - 1] {
                there = if there + 1 == ring { 0 } else { there + 1 };
                let (aa, bb): (f32, f32) = (squares[here], squares[there]);
                if aa > 0.0 && bb > 0.0 {
                    let ab = dot(s, &rows[here * stride..][..stride], &rows[there * stride..]);
                    *sum += f64::from((ab / aa) * (ab / bb));
                    *pairs += 1.0;
                }
            }
        });
        part
    });
    let total =
        |lag: usize| parts.iter().fold((0.0, 0.0), |total, part| (total.0 + part[lag].0, total.1 + part[lag].1));
    (0..lags.count).map(total).map(|(sum, pairs): (f64, f64)| sum / pairs.max(1.0)).collect()
}
