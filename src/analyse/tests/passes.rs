//! Predictions that come with the readings, passes over them and errors that correlate, against the Kalman filter.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat};

use super::*;

const MEMBERS: usize = 30;
const CELLS: usize = 12;
const EXACT: &str = "filter.localization=none filter.inflation=1";

/// The exact mean and sd of each cell, after readings of 1 of the first cells with this covariance of their errors.
fn kalman(u: &[f64], errors: &Mat<f64>) -> Vec<[f64; 2]> {
    let moments: Vec<[f64; 2]> = (0..CELLS).map(|n| of_members(&cell(u, CELLS, n))).collect();
    let anomalies =
        Mat::from_fn(CELLS, MEMBERS, |n, j| (u[j * CELLS + n] - moments[n][0]) / ((MEMBERS - 1) as f64).sqrt());
    let read = anomalies.subrows(0, errors.nrows());
    let across = read * anomalies.transpose();
    let gains = (read * read.transpose() + errors).partial_piv_lu().solve(&across);
    let misses = Col::from_fn(errors.nrows(), |n| 1.0 - moments[n][0]);
    let of = |n: usize| {
        [
            moments[n][0] + gains.col(n).transpose() * &misses,
            (moments[n][1].powi(2) - gains.col(n).transpose() * across.col(n)).sqrt(),
        ]
    };
    (0..CELLS).map(of).collect()
}

#[track_caller]
fn assert_moments(u: &[f64], expected: &[[f64; 2]]) {
    for (n, expected) in expected.iter().enumerate() {
        let found = of_members(&cell(u, CELLS, n));
        assert!((0..2).all(|k| (found[k] - expected[k]).abs() < 1e-9), "cell {n}: {found:?} {expected:?}");
    }
}

fn table(name: impl Fn(usize) -> &'static str) -> String {
    (0..8).fold("variable,x,value,sd\n".into(), |table, n| format!("{table}{},{n},1,0.1\n", name(n)))
}

#[test]
fn the_passes_of_a_linear_simulator_are_one_update() {
    let mut u = normals(MEMBERS * CELLS, 1);
    let expected = kalman(&u, &(Mat::<f64>::identity(8, 8) * 0.01));
    let mut options = options(EXACT);
    let mut shares = Vec::new();
    for pass in 1..=4 {
        // The even readings come with their predictions, and the odd ones are interpolated.
        let own = |n: usize| if n.is_multiple_of(2) { cell(&u, CELLS, n) } else { vec![f64::NAN; MEMBERS] };
        options.predicted = Some(Predictions::Values((0..8).flat_map(own).collect()));
        options.iteration = Some((pass, 4));
        let learned =
            in_memory(&mut u, &[("x", CELLS)], &table(|n| ["", "u"][n % 2]), &options).unwrap().summary.learned;
        shares.push(learned.passes.unwrap().share);
        options.previous = Some(learned);
    }
    assert_moments(&u, &expected);
    assert!(shares.is_sorted() && shares[0] < 0.02);
    options.iteration = Some((3, 4));
    let refusal = in_memory(&mut u, &[("x", CELLS)], &table(|_| "u"), &options).err().unwrap().to_string();
    assert!(refusal.contains("needs pass 2/4") && refusal.contains("is pass 4/4"), "{refusal}");
}

#[test]
fn a_predicted_reading_is_tapered_about_its_place() {
    let [mut plain, mut given] = [normals(MEMBERS * CELLS, 2), normals(MEMBERS * CELLS, 2)];
    let mut options = options("filter.localization=1.5");
    in_memory(&mut plain, &[("x", CELLS)], "variable,x,value,sd\nu,4,1,1\n", &options).unwrap();
    options.predicted = Some(Predictions::Values(cell(&given, CELLS, 4).into()));
    in_memory(&mut given, &[("x", CELLS)], "x,value,sd\n4,1,1\n", &options).unwrap();
    assert!(plain.iter().zip(&given).all(|(a, b)| (a - b).abs() < 1e-12) && given[0] == normals(1, 2)[0]);
    let refusal = in_memory(&mut given, &[("x", CELLS)], &table(|_| "u"), &options).err().unwrap().to_string();
    assert!(refusal.contains("the shape (8, 30)"), "{refusal}");
}

#[test]
fn correlated_errors_get_the_update_of_their_covariance() {
    let mut u = normals(MEMBERS * CELLS, 3);
    let correlation =
        |a: usize, b: usize| if a == b { 1.0 } else { 0.99 * (-(a as f64 - b as f64).powi(2) / 8.0).exp() };
    let expected = kalman(&u, &Mat::from_fn(8, 8, |a, b| 0.01 * correlation(a, b)));
    in_memory(&mut u, &[("x", CELLS)], &table(|_| "u"), &options(&format!("{EXACT} observations.u.error_length=2")))
        .unwrap();
    assert_moments(&u, &expected);
}
