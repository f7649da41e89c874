//! Models on grids, whole: sums and correlations against the exact filter, and the shapes of their files.

use unifilter::BackendKind;

use crate::common::{Sandbox, backends, filter, number};
use crate::kalman::Kalman;

/// A field on 4 by 3 cells, one on the first axis and a scalar, which sums tie together.
const LINEAR: &str = r#"
[model]
equations = """
next u[i, j] = 0.5 * u[i-1, j] + 0.3 * u[i, j+1] + 0.2 * v[i]
next v[i] = 0.6 * v[i] - 0.4 * mean(u[i, j], j)
next s = 0.5 * s + mean(u)
"""
constants.weight = { dims = ["y"], values = [1, 2, 3] }
[grid]
x = { size = 4, boundary = "zero", spacing = 2 }
y = { size = 3, boundary = "zero" }
[state]
u = { dims = ["x", "y"], mean = "i - j", sd = 1, length = 3, noise = 0.5, noise_length = 1.5 }
v = { dims = ["x"], mean = 1, sd = 0.5, noise = 0.2 }
s = { mean = 0, sd = 1, noise = 0.3 }
[observations.channels]
total = { of = "sum(u[i, j] * weight[j])", sd = 2 }
row = { of = "sum(u[i, j], j)", sd = 0.5 }
weighted = { of = "weight[j] * u[i, j]", sd = 0.5 }
corner = { of = "u[3, 2] - u[2, 2]", sd = 0.3 }
s = { sd = 0.4 }
"#;

fn step(x: &[f64]) -> Vec<f64> {
    let u = |i: usize, j: usize| if i < 4 && j < 3 { x[3 * i + j] } else { 0.0 };
    let cells = (0..12).map(|n: usize| (n / 3, n % 3));
    let field = cells.map(|(i, j)| 0.5 * u(i.wrapping_sub(1), j) + 0.3 * u(i, j + 1) + 0.2 * x[12 + i]);
    let line = (0..4).map(|i| 0.6 * x[12 + i] - 0.4 * (u(i, 0) + u(i, 1) + u(i, 2)) / 3.0);
    field.chain(line).chain([0.5 * x[16] + x[..12].iter().sum::<f64>() / 12.0]).collect()
}

/// Of `u` with this sd and length, and of `v` and `s` with theirs.
fn covariance([u, v, s]: [f64; 3], length: f64) -> impl Fn(usize, usize) -> f64 {
    move |a, b| match a {
        0..12 if b < 12 => {
            let squared = (2 * (a / 3).abs_diff(b / 3)).pow(2) + (a % 3).abs_diff(b % 3).pow(2);
            u * u * (-(squared as f64) / (2.0 * length * length)).exp()
        }
        12..16 if a == b => v * v,
        16 if a == b => s * s,
        _ => 0.0,
    }
}

#[test]
fn sums_and_correlations_give_the_exact_filter() {
    let operator = |weight: &dyn Fn(usize) -> f64| (0..17).map(weight).collect::<Vec<_>>();
    let on_backends = backends().into_iter().map(|backend| ("united", backend));
    for (method, backend) in on_backends.chain([("aug-enkf", BackendKind::Cpu)]) {
        let settings = format!("[filter]\nmethod = '{method}'\nmembers = 4000\nlocalization = 'none'\ninflation = 1");
        let mut filter = filter(&(LINEAR.to_owned() + &settings), backend);
        let mean = operator(&|n| if n < 12 { (n / 3) as f64 - (n % 3) as f64 } else { f64::from(n < 16) });
        let mut exact = Kalman::new(&mean, &[0.0; 17]);
        exact.add(covariance([1.0, 0.5, 1.0], 3.0));
        // The first readings are of the prior itself.
        for cycle in 0..4 {
            if cycle > 0 {
                exact.map(step);
                exact.add(covariance([0.5, 0.2, 0.3], 1.5));
            }
            let time = cycle as f64;
            let batch = filter.batch(time).scalar("total", 4.0 - time).field("row", [(cycle, 1.5)]);
            let batch = batch.field("weighted", [(7, 0.6)]).scalar("corner", 0.5).scalar("s", 0.7);
            exact.read(&operator(&|n| if n < 12 { (1 + n % 3) as f64 } else { 0.0 }), 4.0 - time, 2.0);
            exact.read(&operator(&|n| f64::from(n / 3 == cycle)), 1.5, 0.5);
            exact.read(&operator(&|n| 2.0 * f64::from(n == 7)), 0.6, 0.5);
            exact.read(&operator(&|n| f64::from(n == 11) - f64::from(n == 8)), 0.5, 0.3);
            exact.read(&operator(&|n| f64::from(n == 16)), 0.7, 0.4);
            exact.assert_matches(&filter.assimilate(&batch.build().unwrap()).unwrap(), 0.2);
        }
    }
}

#[test]
fn results_hold_only_the_declared_variables_and_resume() {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", format!("{LINEAR}[twin]\ncycles = 6\ninterval = 1"));
    let run = "run e.toml --backend cpu --smooth 2 --forecast 1 --json --out";
    let summary = sandbox.run(&format!("{run} whole")).json();
    let rows = sandbox.rows("whole/state.csv");
    assert_eq!([rows.len(), sandbox.rows("whole/smoothed.csv").len()], [6 * 17; 2]);
    assert_eq!(sandbox.rows("whole/forecast.csv").len(), 17);
    let spread = |rows: &[Vec<String>]| (rows.iter().map(|row| number(&row[4]).powi(2)).sum::<f64>() / 17.0).sqrt();
    let spread = rows[3 * 17..].chunks(17).map(spread).sum::<f64>() / 3.0;
    assert!((summary["state_spread"].as_f64().unwrap() / spread - 1.0).abs() < 1e-4);

    sandbox.run(&format!("{run} parts --set twin.cycles=3")).succeeds();
    let resume = run.replace("--out", "--resume parts");
    sandbox.run(&format!("{resume} --set model.constants.weight.values=[1,2,4]")).fails(2, &["model.constants.weight"]);
    sandbox.run(&resume).succeeds();
    assert!(sandbox.read("whole/report.html").contains("<b>total"));
    sandbox.assert_same_results("whole", "parts");
    sandbox.run("run e.toml --set filter.method=ensf").fails(2, &["a sum", "united"]);
}

/// The means of a run's only cycle.
fn means(sandbox: &Sandbox, experiment: &str, out: &str) -> Vec<f64> {
    sandbox.write("e.toml", format!("{experiment}\nobservations.channels.y = {{ of = '1', sd = 1 }}"));
    sandbox.write("y.csv", "time,y\n1,1\n");
    sandbox.run(&format!("run e.toml --obs y.csv --backend reference --out {out}")).succeeds();
    sandbox.rows(&format!("{out}/state.csv")).iter().map(|row| (number(&row[3]) * 1e6).round() / 1e6).collect()
}

#[test]
fn a_state_file_serves_as_a_prior_and_a_constant_in_any_order_of_axes() {
    let sandbox = Sandbox::new();
    let grid = "grid = { x = { size = 2, start = 5, spacing = 3 }, y = { size = 3 } }";
    let first =
        "model.equations = 'next u[i, j] = u[i, j]'\nstate.u = { dims = ['x', 'y'], mean = '10 * x + y', sd = 0 }";
    assert_eq!(means(&sandbox, &format!("{grid}\n{first}"), "first"), [50.0, 51.0, 52.0, 80.0, 81.0, 82.0]);
    let second = "model.equations = 'next w[i, j] = w[i, j] + old[i, j] * place[j]'
        model.constants.old = { file = 'first/state.nc', variable = 'u_mean' }
        model.constants.place = { file = 'first/state.nc', variable = 'x', dims = ['x'] }
        state.w = { dims = ['y', 'x'], mean = { file = 'first/state.nc', variable = 'u_mean' }, sd = 0 }";
    assert_eq!(means(&sandbox, &format!("{grid}\n{second}"), "second"), [300.0, 720.0, 306.0, 729.0, 312.0, 738.0]);
    sandbox.run("check e.toml --set grid.y.size=4").fails(2, &["state.nc", "2 by 3", "4 (y) by 2 (x)"]);
}

#[test]
fn an_event_reads_fields_on_fewer_axes_as_they_were() {
    let experiment = "model.equations = 'next s = s; next v[i] = v[i]; next u[i, j] = u[i, j]'
        model.constants.gift = [[1, 2], [3, 4]]
        grid = { x.size = 2, y.size = 2 }
        state.s = { mean = 100, sd = 0 }
        state.v = { dims = ['y'], mean = [10, 20], sd = 0 }
        state.u = { dims = ['x', 'y'], mean = 0, sd = 0 }
        events = [{ at = 0, set = { s = 0, v = 's + i', u = 's + v[j] + gift[i, j]' } }]";
    assert_eq!(means(&Sandbox::new(), experiment, "out"), [0.0, 100.0, 101.0, 111.0, 122.0, 113.0, 124.0]);
}
