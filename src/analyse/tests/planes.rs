//! Random fields on a plane, whose truth is drawn as the members are.

use super::*;
use crate::error::Error;

const MEMBERS: usize = 24;

struct Plane {
    side: usize,
    truth: Vec<f64>,
    members: Vec<f64>,
}

/// Normal draws of unit variance, smoothed by a Gaussian of this length along both axes.
fn field(side: usize, length: f64, seed: u64) -> Vec<f64> {
    let reach = (3.0 * length) as usize;
    let kernel: Vec<f64> =
        (0..=2 * reach).map(|n| (-0.5 * ((n as f64 - reach as f64) / length).powi(2)).exp()).collect();
    let norm = crate::linear::dot(&kernel, &kernel).sqrt();
    // Smooths the rows, and turns them into columns.
    let pass = |values: Vec<f64>, width: usize| -> Vec<f64> {
        let smooth = |row: &[f64], x: usize| crate::linear::dot(&row[x..][..kernel.len()], &kernel) / norm;
        (0..side).flat_map(|x| values.chunks(width).map(|row| smooth(row, x)).collect::<Vec<_>>()).collect()
    };
    let wide = side + 2 * reach;
    pass(pass(normals(wide * wide, seed), wide), wide)
}

impl Plane {
    fn new(side: usize, length: f64) -> Self {
        let members = (1..=MEMBERS as u64).flat_map(|seed| field(side, length, seed)).collect();
        Self { side, truth: field(side, length, 0), members }
    }

    fn table(&self, sd: f64, is_read: impl Fn(usize) -> bool) -> String {
        let noise = normals(self.truth.len(), 99);
        let row = |n: usize| format!("u,{},{},{},{sd}\n", n / self.side, n % self.side, self.truth[n] + sd * noise[n]);
        format!("variable,y,x,value,sd\n{}", (0..noise.len()).filter(|&n| is_read(n)).map(row).collect::<String>())
    }

    fn analyse(&self, table: &str, options: &AnalyseOptions) -> (Vec<f64>, AnalysisSummary) {
        let mut u = self.members.clone();
        let summary = in_memory(&mut u, &[("y", self.side), ("x", self.side)], table, options).unwrap().summary;
        (u, summary)
    }
}

#[test]
fn with_every_cell_read_it_is_far_better_than_the_readings_and_honest() {
    let plane = Plane::new(40, 4.0);
    let (u, summary) = plane.analyse(&plane.table(0.1, |_| true), &options(""));
    let [error, spread] = score(&u, &plane.truth, |_| true);
    assert!(error < 0.045 && (0.85..1.2).contains(&(spread / error)), "{error} {spread}");
    assert!(summary.warnings.is_empty() && summary.swept == 0, "{summary:?}");
}

#[test]
fn errors_that_correlate_far_leave_it_near_the_readings_and_honest() {
    let plane = Plane::new(32, 3.0);
    let mut squares = [0.0; 2];
    for seed in 100..108 {
        // Smoothing by a Gaussian gives a correlation √2 times as long.
        let errors = field(32, 6.0, seed);
        let row = |n: usize| format!("u,{},{},{},0.3\n", n / 32, n % 32, plane.truth[n] + 0.3 * errors[n]);
        let table = format!("variable,y,x,value,sd\n{}", (0..errors.len()).map(row).collect::<String>());
        let (u, _) = plane.analyse(&table, &options("observations.u.error_length=8.5"));
        squares.iter_mut().zip(score(&u, &plane.truth, |_| true)).for_each(|(sum, own)| *sum += own * own / 8.0);
    }
    let [error, spread] = squares.map(f64::sqrt);
    assert!(error < 0.36 && (spread / error - 1.0).abs() < 0.25, "{error} {spread}");
}

#[test]
fn a_swath_narrows_the_taper_only_around_itself() {
    let plane = Plane::new(120, 7.0);
    let is_buoy = |n: usize| (n * n + 7 * n) % 211 == 6 || n.is_multiple_of(401);
    let is_far = |n: usize| n % 120 > 70;
    let (sparse, _) = plane.analyse(&plane.table(0.3, is_buoy), &options(""));
    let (both, summary) = plane.analyse(&plane.table(0.3, |n| is_buoy(n) || n % 120 < 30), &options(""));
    let [before, after] = [sparse, both.clone()].map(|u| score(&u, &plane.truth, is_far)[0]);
    assert!(after < 1.05 * before, "{before} {after}");
    let [error, spread] = score(&both, &plane.truth, |n| n % 120 < 30);
    assert!(error < 0.08 && (0.8..1.3).contains(&(spread / error)), "{error} {spread}");
    let [least, greatest] = summary.localization_range.map(Option::unwrap);
    assert!(greatest > 2.0 * least, "{least} {greatest}");
}

#[test]
fn the_sweep_takes_few_readings_of_many_members_and_stays_within_their_reach() {
    let mut u: Vec<f64> = (0..400).flat_map(|seed| field(40, 2.0, seed)).collect();
    let before = u.clone();
    let table = "variable,y,x,value,sd\nu,10,10,1,0.5\nu,30,25,-1,0.5";
    let settings = options("filter.localization=4.1 filter.inflation=1");
    assert_eq!(in_memory(&mut u, &[("y", 40), ("x", 40)], table, &settings).unwrap().summary.swept, 2);
    let distance = |n: usize, [y, x]: [f64; 2]| ((n / 40) as f64 - y).hypot((n % 40) as f64 - x);
    for n in (0..1600).filter(|&n| distance(n, [10.0, 10.0]).min(distance(n, [30.0, 25.0])) >= 8.2) {
        assert_eq!(cell(&u, 1600, n), cell(&before, 1600, n));
    }
    let [mean, sd] = of_members(&cell(&before, 1600, 410));
    let gain = sd * sd / (sd * sd + 0.25);
    let found = of_members(&cell(&u, 1600, 410));
    assert!((found[0] - mean - gain * (1.0 - mean)).abs() < 1e-5 && (found[1] - sd * (1.0 - gain).sqrt()).abs() < 1e-5);
}

/// An expression that is curved only far away sends every reading through the sweep.
#[test]
fn the_sweep_gains_from_dense_readings_whatever_the_table_s_order() {
    let plane = Plane::new(40, 4.0);
    let table = plane.table(0.1, |_| true).replace("\nu,", "\nu + 1e-9 * u^2,");
    let (u, summary) = plane.analyse(&table, &options("filter.localization=5"));
    let [error, _] = score(&u, &plane.truth, |_| true);
    assert!(summary.swept == 1600 && error < 0.055, "{error}");
    let lines: Vec<&str> = table.lines().take(1).chain(table.lines().rev().take(1600)).collect();
    assert!(plane.analyse(&lines.join("\n"), &options("filter.localization=5")).0 == u);
}

#[test]
fn backends_agree_to_rounding_and_threads_to_the_bit() {
    let plane = Plane::new(70, 4.0);
    let table = plane.table(0.3, |n| n % 70 < 20 || n.is_multiple_of(53)) + "atan(u),30,40,0.5,0.1\n";
    let on = |backend, threads| plane.analyse(&table, &AnalyseOptions { backend, threads, ..options("") }).0;
    let cpu = on(BackendKind::Cpu, 1);
    assert!(cpu == on(BackendKind::Cpu, 3));
    let mut others = vec![BackendKind::Reference];
    #[cfg(feature = "gpu")]
    others.extend(
        crate::backend::tests::unless_missing(crate::backend::blocks::Kernels::open(BackendKind::Gpu, 0, 0))
            .map(|_| BackendKind::Gpu),
    );
    for backend in others {
        let own = on(backend, 2);
        assert!(own == on(backend, 5), "{backend:?}");
        let worst = own.iter().zip(&cpu).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
        assert!(worst < 1e-3, "{backend:?}: {worst}");
    }
}

/// Each thread's columns are a piece, so with more threads more readings lie across two. An angle is rounded as it is
/// stored.
#[test]
fn a_readings_posterior_is_what_the_stored_members_predict() {
    let plane = Plane::new(30, 3.0);
    let row = |n: usize| format!("u,{}.5,{},{},0.3\n", n / 30, n % 30, plane.truth[n]);
    let table = format!("variable,y,x,value,sd\n{}", (0..870).map(row).collect::<String>());
    for settings in ["", "state.u.period=1000", "state.u.min=-0.5"] {
        let [one, several] = [1, 7].map(|threads| {
            let mut u: Vec<f32> = plane.members.iter().map(|&x| x as f32).collect();
            let mut ensemble = Ensemble::new(&[("member", MEMBERS), ("y", 30), ("x", 30)]).unwrap();
            ensemble.add_f32("u", &["member", "y", "x"], &mut u).unwrap();
            let options = AnalyseOptions { threads, backend: BackendKind::Cpu, ..options(settings) };
            let csv = ensemble.analyse(&ReadingTable::bytes(&*table), None, &options).unwrap().readings_csv();
            (csv, u.into_iter().map(f64::from).collect::<Vec<_>>())
        });
        assert!(one == several, "{settings}");
        let (csv, u) = one;
        for (n, line) in csv.lines().skip(1).enumerate() {
            let between = cell(&u, 900, n).into_iter().zip(cell(&u, 900, n + 30)).map(|(a, b)| a.midpoint(b));
            let stated = line.split(',').skip(7).map(|number| number.parse::<f64>().unwrap());
            let expected = of_members(&between.collect::<Vec<_>>());
            assert!(expected.into_iter().zip(stated).all(|(a, b)| (a - b).abs() < 1e-12), "{settings}: {line}");
        }
        assert_eq!(csv.lines().count(), 871);
    }
}

#[test]
fn single_precision_follows_the_spread_whatever_the_mean_and_the_units() {
    let plane = Plane::new(30, 3.0);
    let table = |scale: f64, shift: f64| {
        let row = |n: usize| format!("u,{},{},{:e},{scale:e}\n", n / 30, n % 30, shift + scale * plane.truth[n]);
        format!("variable,y,x,value,sd\n{}", (0..900).step_by(7).map(row).collect::<String>())
    };
    let cpu = AnalyseOptions { backend: BackendKind::Cpu, ..options("") };
    let (usual, _) = plane.analyse(&table(1.0, 0.0), &cpu);
    for (scale, shift) in [(1e-60, 0.0), (1e60, 0.0), (1e-3, 1e5)] {
        let mut u: Vec<f64> = plane.members.iter().map(|x| shift + scale * x).collect();
        in_memory(&mut u, &[("y", 30), ("x", 30)], &table(scale, shift), &cpu).unwrap();
        assert!(u.iter().zip(&usual).all(|(x, usual)| ((x - shift) / scale - usual).abs() < 1e-4), "{scale}");
    }
}

#[test]
fn levels_that_are_independent_get_a_vertical_taper_wherever_their_axis_is() {
    let fields: Vec<f64> = (0..8 * (MEMBERS as u64 + 1)).flat_map(|seed| field(20, 3.0, seed)).collect();
    let (truth, members) = fields.split_at(3200);
    let row = |n: usize| format!("u,{},{},{},{},0.2\n", n / 400, n / 20 % 20, n % 20, truth[n]);
    let table = format!("variable,z,lat,lon,value,sd\n{}", (0..3200).step_by(7).map(row).collect::<String>());
    let analyse = |u: &mut [f64], along: &[&str], settings: &str| -> Result<AnalysisSummary> {
        let degrees: Vec<f64> = (0..20).map(f64::from).collect();
        let mut ensemble = Ensemble::new(&[("member", MEMBERS), ("z", 8), ("lat", 20), ("lon", 20)])?;
        ensemble.add_coordinate("lat", &["lat"], &degrees)?.set_attribute("lat", "units", "degrees_north")?;
        ensemble.add_coordinate("lon", &["lon"], &degrees)?.set_attribute("lon", "units", "degrees_east")?;
        Ok(ensemble.add_f64("u", along, u)?.analyse(&ReadingTable::bytes(&table), None, &options(settings))?.summary)
    };
    let mut u = members.to_vec();
    let summary = analyse(&mut u, &["member", "z", "lat", "lon"], "").unwrap();
    let [error, _] = score(&u, truth, |_| true);
    assert!(summary.vertical_localization.is_some_and(|levels| levels <= 1.0) && error < 0.25, "{summary:?} {error}");

    let set = "filter.localization=400 filter.vertical_localization=0.5";
    let deep_last = |u: &[f64]| (0..u.len()).map(|n| u[n / 3200 * 3200 + n % 8 * 400 + n % 3200 / 8]).collect();
    let (mut u, mut turned): (_, Vec<f64>) = (members.to_vec(), deep_last(members));
    analyse(&mut u, &["member", "z", "lat", "lon"], set).unwrap();
    analyse(&mut turned, &["member", "lat", "lon", "z"], set).unwrap();
    let errors = [score(&u, truth, |_| true)[0], score(&turned, &deep_last(truth), |_| true)[0]];
    assert!((errors[0] / errors[1] - 1.0).abs() < 0.05, "{errors:?}");
}

#[test]
fn a_stop_ends_it_before_anything_changes() {
    let plane = Plane::new(10, 2.0);
    let options = options("");
    options.progress.stop();
    let mut u = plane.members.clone();
    let stopped = in_memory(&mut u, &[("y", 10), ("x", 10)], &plane.table(1.0, |_| true), &options);
    assert!(matches!(stopped, Err(Error::Interrupted)) && u == plane.members);
}
