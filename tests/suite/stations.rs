//! Readings between the cells of a plane, against the exact filter.

use unifilter::{BackendKind, Estimate};

use crate::common::{Sandbox, backends, filter};
use crate::kalman::Kalman;

/// A field that spreads along `x`, which wraps, and along `y`, which ends in zeros. Cells are 1 by 0.5.
#[derive(Clone, Copy)]
struct Plane {
    size: [usize; 2],
    /// What a cell takes from each of its neighbours along an axis, in a step.
    mixing: [f64; 2],
}

impl Plane {
    fn text(self, settings: &str) -> String {
        let Self { size: [across, up], mixing: [a, b] } = self;
        format!(
            "model.equations = 'next u[i, j] = 0.3 * u[i, j] + {a} * (u[i-1, j] + u[i+1, j]) + {b} * (u[i, j-1] + u[i, j+1])'
            grid.x = {{ size = {across}, boundary = 'periodic' }}
            grid.y = {{ size = {up}, boundary = 'zero', start = 3, spacing = 0.5 }}
            state.u = {{ dims = ['x', 'y'], mean = 0, sd = 1, noise = 0.1 }}
            observations.channels.station = {{ of = 'u[i, j]', sd = 0.2 }}
            filter = {{ {settings} }}
            "
        )
    }

    fn step(self, u: &[f64]) -> Vec<f64> {
        let cells = u.len();
        let up = self.size[1];
        let next = |n: usize| {
            let below = if n.is_multiple_of(up) { 0.0 } else { u[n - 1] };
            let above = if n % up + 1 < up { u[n + 1] } else { 0.0 };
            0.3 * u[n]
                + self.mixing[0] * (u[(n + up) % cells] + u[(n + cells - up) % cells])
                + self.mixing[1] * (below + above)
        };
        (0..cells).map(next).collect()
    }

    /// Each cell's weight at a point: a tent that falls to 0 at the next cell.
    fn weights(self, [x, y]: [f64; 2]) -> Vec<f64> {
        let [across, up] = self.size;
        let tent = |apart: f64| (1.0 - apart).max(0.0);
        let weight = |n: usize| {
            let apart = (x - (n / up) as f64).abs();
            tent(apart.min(across as f64 - apart)) * tent(((y - 3.0) / 0.5 - (n % up) as f64).abs())
        };
        (0..across * up).map(weight).collect()
    }

    /// Ours and the exact filter after some cycles, with stations that move in each.
    fn run(self, settings: &str, backend: BackendKind, stations: u32) -> (Estimate, Kalman) {
        let [across, up] = self.size;
        let cells = across * up;
        let mut ours = filter(&self.text(settings), backend);
        let mut exact = Kalman::new(&vec![0.0; cells], &vec![1.0; cells]);
        let cycle = |time: u32| {
            exact.map(|u| self.step(u));
            exact.shake(&vec![0.1; cells]);
            let mut batch = ours.batch(time.into());
            for n in (time * stations..).take(stations as usize).map(f64::from) {
                let point = [(0.7549 * n).fract() * across as f64, 3.0 + (0.5698 * n).fract() * (up - 1) as f64 / 2.0];
                let value = 0.3 * (point[0] + point[1]).sin();
                exact.read(&self.weights(point), value, 0.2);
                batch = batch.station("station", &point, value);
            }
            ours.assimilate(&batch.build().unwrap()).unwrap()
        };
        ((1..=3).map(cycle).reduce(|_, last| last).unwrap(), exact)
    }
}

#[test]
fn moving_stations_give_the_exact_filter() {
    let plane = Plane { size: [4, 5], mixing: [0.2, 0.1] };
    for backend in backends() {
        for method in ["united", "letkf", "aug-enkf"] {
            let settings = format!("method = '{method}', members = 4000, localization = inf, inflation = 1");
            let (estimate, exact) = plane.run(&settings, backend, 6);
            exact.assert_matches(&estimate, 0.12);
        }
    }
}

#[test]
fn localised_methods_come_near_it_on_many_tiles() {
    let plane = Plane { size: [70, 6], mixing: [0.25, 0.05] };
    for (method, most) in [("united", 0.2), ("letkf", 0.3), ("ensf", 0.8)] {
        let (estimate, exact) = plane.run(&format!("method = '{method}', members = 400"), BackendKind::Cpu, 150);
        let squares = |mean: &[f64]| mean.iter().zip(&exact.mean).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
        let share = (squares(&estimate.mean) / squares(&vec![0.0; exact.mean.len()])).sqrt();
        assert!(share < most, "{method} misses the exact mean by {share} of its size");
    }
}

#[test]
fn a_half_width_is_in_the_units_of_the_axes() {
    let plane = Plane { size: [21, 21], mixing: [0.0, 0.0] };
    for method in ["united", "letkf"] {
        let text = plane.text(&format!("method = '{method}', members = 10, localization = 2, inflation = 1"));
        let [before, after] = [f64::NAN, 5.0].map(|value| {
            let mut ours = filter(&text, BackendKind::Reference);
            let batch = ours.batch(1.0).station("station", &[1.0, 8.0], value).station("station", &[1.0, 99.0], value);
            ours.assimilate(&batch.build().unwrap()).unwrap()
        });
        assert_eq!(after.readings, 1);
        assert!(after.warnings.iter().any(|warning| warning.contains("outside the grid, 1 in all")));
        for (n, (a, b)) in before.mean.iter().zip(&after.mean).enumerate() {
            let across = (n / 21).abs_diff(1);
            let distance = (across.min(21 - across) as f64).hypot((n % 21).abs_diff(10) as f64 / 2.0);
            let is_moved = (a - b).abs() > 1e-9;
            assert!(if is_moved { distance < 4.0 } else { distance > 3.4 }, "{method}: cell {n}, {distance} away");
        }
    }
}

#[test]
fn a_twin_of_stations_is_the_same_from_its_table_on_any_threads_and_resumed() {
    let sandbox = Sandbox::new();
    let text = Plane { size: [70, 67], mixing: [0.2, 0.1] }.text("members = 8, localization = 1.5");
    for moving in [false, true] {
        let twin =
            format!("twin = {{ cycles = 4, interval = 1, sites.station = {{ stations = 900, moving = {moving} }} }}");
        sandbox.write("plane.toml", format!("{text}{twin}"));
        sandbox.run("simulate plane.toml --out data --overwrite").succeeds();
        let rows = sandbox.rows("data/observations.csv");
        assert_eq!(rows.len(), 4 * 900);
        assert_eq!((0..900).all(|n| rows[n][2..4] == rows[n + 900][2..4]), !moving);

        sandbox.run("run plane.toml --backend cpu --threads 1 --out whole --overwrite").succeeds();
        sandbox.run("run data/experiment.toml --backend cpu --threads 3 --out table --overwrite").succeeds();
        sandbox.assert_same("whole", "table", &["state.csv"]);
        sandbox.run("run plane.toml --backend cpu --set twin.cycles=2 --out parts --overwrite").succeeds();
        sandbox.run("run plane.toml --backend cpu --threads 1 --resume parts").succeeds();
        sandbox.assert_same_results("whole", "parts");
    }
    let report = sandbox.read("whole/report.html");
    assert_eq!(report.matches("type=\"radio\"").count(), 4);
    for map in ["mean", "sd", "increment", "mean less truth"] {
        assert_eq!(report.matches(&format!("<b>u: {map} <small>")).count(), 4, "{map}");
    }
}
