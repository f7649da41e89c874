//! Series of analyses, and what they learn.

use super::*;

const SITES: usize = 40;

/// One step of Lorenz-96 for each ring in `x`.
fn advance(x: &mut [f64], forcing: f64) {
    let rate = |x: &[f64]| -> Vec<f64> {
        let at = |n: usize| x[n % SITES];
        (0..SITES).map(|n| (at(n + 1) - at(n + SITES - 2)) * at(n + SITES - 1) - x[n] + forcing).collect()
    };
    for x in x.chunks_mut(SITES) {
        let stage = |k: &[f64], h: f64| rate(&x.iter().zip(k).map(|(x, k)| x + h * k).collect::<Vec<_>>());
        let k1 = rate(x);
        let k2 = stage(&k1, 0.025);
        let k3 = stage(&k2, 0.025);
        let k4 = stage(&k3, 0.05);
        (0..SITES).for_each(|n| x[n] += 0.05 / 6.0 * (k1[n] + 2.0 * k2[n] + 2.0 * k3[n] + k4[n]));
    }
}

/// The truth's forcing is 8. Returns the error and the spread after a spin-up, and how often it warned then.
fn cycle(forcing: f64, learns: bool) -> ([f64; 2], usize) {
    let mut truth: Vec<f64> = normals(SITES, 11).iter().map(|z| 8.0 + z).collect();
    (0..500).for_each(|_| advance(&mut truth, 8.0));
    let mut members: Vec<f64> = normals(20 * SITES, 12).iter().zip(truth.iter().cycle()).map(|(z, x)| x + z).collect();
    let mut options = AnalyseOptions { backend: BackendKind::Cpu, threads: 1, ..options("") };
    let (mut scores, mut warned) = ([0.0; 2], 0);
    for n in 0..300 {
        advance(&mut truth, 8.0);
        advance(&mut members, forcing);
        let rows = normals(SITES, 100 + n).into_iter().enumerate().map(|(x, z)| format!("u,{x},{},1\n", truth[x] + z));
        let table = format!("variable,x,value,sd\n{}", rows.collect::<String>());
        let summary = in_memory(&mut members, &[("x", SITES)], &table, &options).unwrap().summary;
        options.previous = learns.then(|| Learned::from_summary(&summary.to_json().to_string()).unwrap());
        if n >= 100 {
            let score = score(&members, &truth, |_| true);
            scores = [0, 1].map(|k| scores[k] + score[k] / 200.0);
            warned += usize::from(summary.warnings.iter().any(|warning| warning.contains("too narrow")));
        }
    }
    (scores, warned)
}

/// A tuned LETKF has errors of 0.19 and 0.38.
#[test]
fn inflation_learns_a_model_s_error() {
    for (forcing, limit) in [(8.0, 0.24), (7.0, 0.44)] {
        let ([error, spread], warned) = cycle(forcing, true);
        assert!(error < limit && (0.8..1.3).contains(&(spread / error)) && warned < 5, "{error} {spread} {warned}");
    }
}

#[test]
fn a_series_that_has_lost_the_truth_says_so() {
    let ([error, _], warned) = cycle(5.0, false);
    assert!(error > 1.0 && warned > 150, "{error} {warned}");
}

#[test]
fn innovations_are_level_for_a_right_ensemble_and_not_for_a_narrow_one() {
    let rows = normals(4000, 1).into_iter().zip(normals(4000, 2)).enumerate();
    let rows: String = rows.map(|(x, (truth, noise))| format!("u,{x},{},0.5\n", truth + 0.5 * noise)).collect();
    let found = |sd: f64| {
        let mut u: Vec<f64> = normals(39 * 4000, 3).iter().map(|z| sd * z).collect();
        let table = format!("variable,x,value,sd\n{rows}");
        let settings = options("filter.localization=0.4");
        in_memory(&mut u, &[("x", 4000)], &table, &settings).unwrap().summary.innovations.remove("u").unwrap()
    };
    let right = found(1.0);
    assert!(
        !right.too_narrow && (right.ratio - 1.0).abs() < 0.05 && (right.expected - 1.118).abs() < 0.01,
        "{right:?}"
    );
    assert!(right.rank_histogram.len() == 40 && right.rank_histogram.iter().all(|count| (65..140).contains(count)));
    let narrow = found(0.5);
    assert!(narrow.too_narrow && narrow.rank_histogram[0] > 300 && narrow.rank_histogram[39] > 300, "{narrow:?}");
}

#[test]
fn learned_inflation_leaves_alone_what_no_reading_reaches() {
    let mut u = normals(20 * 50, 1);
    let before = u.clone();
    let json = r#"{"left_out": {}, "files": [], "learned": {"format": 1, "inflation": {"u": 1.0}, "widths": {}}}"#;
    let previous = Some(Learned::from_summary(json).unwrap());
    let options = AnalyseOptions { previous, ..options("filter.localization=2") };
    let summary = in_memory(&mut u, &[("x", 50)], "variable,x,value,sd\nu,3,0,1", &options).unwrap().summary;
    assert_eq!(summary.variables["u"].inflation, 0.5_f64.exp());
    assert!((7..50).all(|n| cell(&u, 50, n) == cell(&before, 50, n)));
    assert!(Learned::from_summary(&json.replace(": 1,", ": 2,")).unwrap_err().to_string().contains("upgrade"));
}

#[test]
fn a_summary_names_the_ensemble_even_with_no_folder() {
    let mut u = normals(10 * 4, 1);
    let analysed = in_memory(&mut u, &[("x", 4)], "variable,x,value,sd\nu,1,0,1", &options("")).unwrap();
    assert_eq!(analysed.summary.files, ["ensemble.nc"]);
}
