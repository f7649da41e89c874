//! Writing, reading, exporting and importing, in both precisions.

use super::*;
use crate::backend::Stored;

on_every_target!(
    with teams:
    rows_come_back, half_precision_keeps_any_spread, exports_open_anywhere, copies_are_exact,
);

fn rows_come_back(target: Target) {
    for (sites, columns) in [(4, 2), (257, 33), (MANY, 3)] {
        let model = models::two_fields(sites);
        target.agrees(&model, 0.0, |b| {
            let zeros = b.allocate(model.rows(), columns, Precision::F32)?;
            let x = ensemble(b, model.rows(), columns, 0.0, 1.0)?;
            b.write(x, sites - 1, &normals(1, 3 * columns, 5.0, 1.0))?;
            Ok(vec![contents(b, zeros)?, contents(b, x)?, ("some rows", b.read(x, 2..sites + 1)?)])
        });
    }
}

fn half_precision_keeps_any_spread(target: Target) {
    let model = models::ring(5);
    let Some(mut b) = target.open(&model) else { return };
    let rows = [(0.0, 1.0), (1e3, 1e-2), (-1e20, 1e19), (1e-12, 1e-13), (8.0, 0.0)];
    for columns in [2, 33] {
        let values: Vec<f64> = rows.iter().flat_map(|&(mean, sd)| normals(3, columns, mean, sd)).collect();
        let x = b.allocate(5, columns, Precision::F16).unwrap();
        assert_eq!(b.read(x, 0..5).unwrap(), vec![0.0; values.len()]);
        b.write(x, 0, &values).unwrap();
        for (n, (got, written)) in b.read(x, 0..5).unwrap().iter().zip(&values).enumerate() {
            let (mean, sd) = rows[n / columns];
            assert!((got - written).abs() <= 4e-3 * sd + 2e-7 * f64::abs(mean), "{got} for {written}");
        }
        assert!(matches!(b.export(x, 0..x.rows).unwrap(), Stored::F16 { .. }));
    }
}

fn copies_are_exact(target: Target) {
    let model = models::two_fields(MANY);
    let Some(mut b) = target.open(&model) else { return };
    for precision in [Precision::F32, Precision::F16] {
        let from = filled(&mut *b, 3, precision, &normals(1, 3 * model.rows(), 3.0, 0.5)).unwrap();
        let stored = b.export(from, 0..from.rows).unwrap();
        let to = b.allocate(model.rows(), 3, precision).unwrap();
        b.copy(from, to).unwrap();
        assert!(
            b.export(to, 0..to.rows).unwrap() == stored && b.export(from, 0..from.rows).unwrap() == stored,
            "{precision:?} changed"
        );
    }
}

fn exports_open_anywhere(target: Target) {
    let model = models::mixed(257);
    let Some(mut b) = target.open(&model) else { return };
    let rows = model.rows();
    let columns = 7;
    let values = normals(1, rows * columns, 3.0, 0.5);
    let mut exports = vec![Stored::F64(values.clone())];
    for precision in [Precision::F32, Precision::F16] {
        let x = filled(&mut *b, columns, precision, &values).unwrap();
        let stored = b.export(x, 0..x.rows).unwrap();
        assert_close("an export", &stored.rows(0..rows, columns), &b.read(x, 0..rows).unwrap(), 2e-7);
        let copy = b.allocate(rows, columns, precision).unwrap();
        b.import(copy, 0, &stored).unwrap();
        assert!(b.export(copy, 0..copy.rows).unwrap() == stored, "{precision:?} changed on the way in");
        exports.push(stored);
    }
    for precision in [Precision::F32, Precision::F16] {
        for stored in &exports {
            let x = b.allocate(rows, columns, precision).unwrap();
            b.import(x, 0, stored).unwrap();
            assert_close("an import", &b.read(x, 0..rows).unwrap(), &values, 5e-4);
        }
    }
}
