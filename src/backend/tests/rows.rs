//! The kernels that take each row by itself: `draw`, `mix`, `combine` and `moments`.

use super::*;
use crate::backend::kernels::{Draw, Mix, Moments};

on_every_target!(
    with teams:
    draws, mixes, combines, bounded_fields_do_not_pile_up, moments, tiny_spreads_survive, rows_in_half_precision, overflow_shows_in_moments,
);

/// Sites and members.
const SIZES: [(usize, usize); 9] =
    [(4, 2), (7, 3), (19, 20), (6, 6), (5, 33), (257, 33), (5, 300), (MANY, 2), (4, 10_000)];

fn draws(target: Target) {
    for (sites, columns) in SIZES {
        let model = models::mixed(sites);
        let rows = model.rows();
        let shift = normals(1, rows, 0.0, 2.0);
        let sd = normals(2, rows, 1.0, 0.1);
        target.agrees(&model, 1e-5, |b| {
            let x = filled(b, columns, Precision::F32, &vec![f64::NAN; rows * columns])?;
            let sds = &vector(&sd);
            let all = Draw {
                first_row: 0,
                scale: 0.0,
                shift: &vector(&shift),
                sd: Some(sds),
                noisy_columns: columns,
                key: key(1),
            };
            b.draw(x, &all)?;
            let first = contents(b, x)?;
            let shift = &vector(&shift[..sites + 2]);
            let sd = &vector(&sd[..sites + 2]);
            b.draw(
                x,
                &Draw { first_row: 3, scale: 0.5, shift, sd: Some(sd), noisy_columns: columns - 1, key: key(2) },
            )?;
            b.draw(x, &Draw { scale: -1.0, sd: None, ..all })?;
            Ok(vec![first, contents(b, x)?])
        });
    }
}

fn combines(target: Target) {
    for (precision, tolerance) in [(Precision::F32, 1e-5), (Precision::F16, 1e-2)] {
        for (sites, columns) in SIZES {
            let model = models::mixed(sites);
            target.agrees(&model, tolerance, |b| {
                let mut terms = Vec::new();
                for (seed, weight) in [(1, 0.5), (2, -0.75), (3, 1.25)] {
                    terms.push((
                        weight,
                        filled(b, columns, precision, &normals(seed, model.rows() * columns, 1.0, 1.0))?,
                    ));
                }
                let sum = filled(b, columns, precision, &vec![f64::NAN; model.rows() * columns])?;
                b.combine(sum, &terms)?;
                Ok(vec![contents(b, sum)?])
            });
        }
    }
}

fn mirrors(members: usize, count: u64) -> Vec<f64> {
    let unit = |n| {
        let v = normals(n, members, 0.0, 1.0);
        let length = v.iter().map(|x| x * x).sum::<f64>().sqrt();
        v.into_iter().map(move |x| x / length)
    };
    (0..count).flat_map(unit).collect()
}

fn mixes(target: Target) {
    for (sites, members) in SIZES {
        let model = models::mixed(sites);
        let rows = model.rows();
        let columns = members + 3;
        let inflation = normals(1, rows, 1.1, 0.02);
        let mirrors = mirrors(members, 3);
        target.agrees(&model, 1e-5, |b| {
            let x = ensemble(b, rows, columns, 1.0, 0.5)?;
            let narrow = ensemble(b, rows, members, 0.0, 1.0)?;
            let wide = ensemble(b, rows, columns + 2, 0.0, 1.0)?;
            for to in [narrow, wide, x] {
                let blend = normals(2, 2 * to.columns, 0.0, 1.0);
                let clamp = to != narrow;
                b.mix(
                    x,
                    to,
                    &Mix { members, inflation: Some(&vector(&inflation)), mirrors: &mirrors, blend: &blend, clamp },
                )?;
            }
            let mut outputs = vec![contents(b, narrow)?, contents(b, wide)?, contents(b, x)?];
            b.mix(narrow, wide, &Mix { members, inflation: None, mirrors: &[], blend: &[], clamp: false })?;
            outputs.push(contents(b, wide)?);
            Ok(outputs)
        });
    }
}

/// The members stand for a normal that is cut at 0.5, from a mean of 1 sd inside to 3 sds outside.
fn bounded_fields_do_not_pile_up(target: Target) {
    let model = models::two_fields(4);
    let Some(mut b) = target.open(&model) else { return };
    let members = 4000;
    let exact_depths = [(1.0, 1.288), (0.02, 0.805), (-1.0, 0.525), (-3.0, 0.283)];
    let cells = exact_depths.iter().flat_map(|(mean, _)| normals(1, members, 0.5 + 0.1 * mean, 0.1));
    let x =
        filled(&mut *b, members, Precision::F32, &vec![0.0; 4 * members].into_iter().chain(cells).collect::<Vec<_>>());
    let x = x.unwrap();
    b.mix(x, x, &Mix { members, inflation: None, mirrors: &[], blend: &[], clamp: true }).unwrap();
    for (row, (_, exact)) in b.read(x, 4..8).unwrap().chunks(members).zip(exact_depths) {
        assert!(row.iter().all(|&x| x >= 0.5) && row.iter().filter(|&&x| x < 0.5001).count() < 20);
        let depth = (row.iter().sum::<f64>() / members as f64 - 0.5) / 0.1;
        assert!((depth / exact - 1.0).abs() < 0.12, "{depth}, not {exact}");
    }
}

fn moments_of(b: &mut dyn Backend, x: Buffer, members: usize, loadings: &[f64]) -> Result<Outputs> {
    let Moments { mean, variance, explained } = b.moments(x, members, loadings)?;
    let explained = explained.map_or(Ok(Vec::new()), |explained| b.fetch(&explained))?;
    Ok(vec![("mean", b.fetch(&mean)?), ("variance", b.fetch(&variance)?), ("explained", explained)])
}

fn moments(target: Target) {
    for (sites, members) in SIZES {
        let model = models::mixed(sites);
        target.agrees(&model, 2e-5, |b| {
            let x = ensemble(b, model.rows(), members + 4, 3.0, 2.0)?;
            let loaded = moments_of(b, x, members, &normals(1, 2 * 3, 0.0, 1.0))?;
            Ok([loaded, moments_of(b, x, members + 4, &[])?, moments_of(b, x, 1, &[])?].concat())
        });
    }
}

fn tiny_spreads_survive(target: Target) {
    let model = models::ring(5);
    for (members, sd) in [(33, 0.01), (1000, 0.01), (33, 0.0)] {
        target.agrees(&model, 1e-4, |b| {
            let x = ensemble(b, 5, members, 1000.1, sd)?;
            moments_of(b, x, members, &[])
        });
    }
}

fn rows_in_half_precision(target: Target) {
    let model = models::mixed(257);
    let members = 20;
    let rows = model.rows();
    let mirrors = mirrors(members, 2);
    let shift = normals(1, rows, 100.0, 1.0);
    let sd = vec![0.5; rows];
    target.agrees(&model, 3e-3, |b| {
        let x = b.allocate(rows, members + 3, Precision::F16)?;
        let y = b.allocate(rows, members, Precision::F16)?;
        let sds = &vector(&sd);
        let draw = Draw {
            first_row: 0,
            scale: 0.0,
            shift: &vector(&shift),
            sd: Some(sds),
            noisy_columns: x.columns,
            key: key(1),
        };
        b.draw(x, &draw)?;
        for to in [x, y] {
            let blend = normals(2, 2 * to.columns, 0.0, 0.5);
            b.mix(x, to, &Mix { members, inflation: None, mirrors: &mirrors, blend: &blend, clamp: false })?;
        }
        let mut outputs = moments_of(b, x, members, &[1.0, -0.5])?;
        let back: Vec<f64> = shift.iter().map(|s| -s).collect();
        b.draw(y, &Draw { scale: 1.0, shift: &vector(&back), sd: None, ..draw })?;
        outputs.push(contents(b, y)?);
        Ok(outputs)
    });
}

fn overflow_shows_in_moments(target: Target) {
    let model = models::explosive(5);
    let mut values = normals(1, 5 * 33, 0.0, 1.0);
    values[33] = f64::INFINITY;
    values[3 * 33 + 20] = f64::NAN;
    values[5 * 33 - 1] = f64::NEG_INFINITY;
    for precision in [Precision::F32, Precision::F16] {
        target.agrees(&model, 5e-3, |b| {
            let x = filled(b, 33, precision, &values)?;
            let mut outputs = moments_of(b, x, 33, &[])?;
            b.mix(x, x, &Mix { members: 33, inflation: None, mirrors: &[], blend: &[], clamp: true })?;
            outputs.extend(moments_of(b, x, 33, &[])?);
            Ok(outputs)
        });
    }
}
