//! Steps under error control, against closed forms.

use unifilter::BackendKind;

use crate::common::{DECAY, Sandbox, backends, filter, number};
use crate::exact::{Posterior, cells, ln_normal};
use crate::nested::run;

/// The state at each time, of a model with nothing unknown.
fn solve(model: &str, state: &str, backend: BackendKind, times: &[f64]) -> Vec<Vec<f64>> {
    let mut ours = filter(&format!("model = {{ {model} }}\nstate = {{ {state} }}"), backend);
    times.iter().map(|&time| ours.assimilate(&ours.batch(time).build().unwrap()).unwrap().mean).collect()
}

#[test]
fn robertsons_reactions_have_their_known_solution_on_every_backend() {
    let equations =
        "equations = 'dA/dt = 1e4 * B * C - 0.04 * A; dB/dt = 0.04 * A - 1e4 * B * C - 3e7 * B^2; dC/dt = 3e7 * B^2'";
    let state = "A = { mean = 1, sd = 0 }, B = { mean = 0, sd = 0, min = 0 }, C = { mean = 0, sd = 0 }";
    // From scipy's Radau, at a tolerance of 1e-12.
    let exact = [0.715_827_068_7, 9.185_534_765e-6, 0.284_163_745_7];
    for more in ["", ", dt = 0.5", ", integrator = 'stiff'", ", integrator = 'adaptive'"] {
        for backend in backends() {
            let found = &solve(&format!("{equations}{more}"), state, backend, &[0.4, 40.0])[1];
            assert!(found.iter().zip(exact).all(|(x, exact)| (x / exact - 1.0).abs() < 1e-5), "{more}: {found:?}");
        }
    }
}

#[test]
fn the_error_follows_the_tolerance_under_forcing_bounds_and_a_large_level() {
    type Case = (&'static str, &'static str, fn(f64) -> f64);
    let cases: [Case; 5] = [
        // Prothero and Robinson's problem, mild and stiff.
        ("dx/dt = 2 * (sin(t) - x) + cos(t)", "mean = 0", f64::sin),
        ("dx/dt = 1e6 * (sin(t) - x) + cos(t)", "mean = 0", f64::sin),
        ("dx/dt = -x^2", "mean = 1", |t| 1.0 / (1.0 + t)),
        ("dx/dt = t - 2", "mean = 1, min = 0", |t| (t - 2.0).powi(2) / 2.0),
        ("dx/dt = if(4 < t < 4.05, 20, 0)", "mean = 0", |t| f64::from(t > 4.0)),
    ];
    for (equation, start, exact) in cases {
        for (integrator, tolerance) in [("adaptive", 1e-6), ("stiff", 1e-6), ("stiff", 1e-8)] {
            let model = format!("equations = '{equation}', integrator = '{integrator}', tolerance = {tolerance:e}");
            let found = solve(&model, &format!("x = {{ {start}, sd = 0 }}"), BackendKind::Cpu, &[3.0, 7.0]);
            let error = (found[0][0] - exact(3.0)).abs().max((found[1][0] - exact(7.0)).abs());
            assert!(error < 100.0 * tolerance, "{model}: {error:e}");
        }
    }
    let state = "x = { mean = 1000000.5, sd = 0 }, v = { mean = 1e6, sd = 0 }";
    let found = solve("equations = 'dx/dt = v - 1e6; dv/dt = 1e6 - x'", state, BackendKind::Cpu, &[10.0]);
    assert!((found[0][0] - 1e6 - 0.5 * 10_f64.cos()).abs() < 1e-3, "{found:?}");
}

/// The readings say only that the rate is over about 5, and steps of 0.1 are unstable past 28.
#[test]
fn a_posterior_that_runs_on_past_a_steps_limit_is_right_or_is_not_trusted() {
    let text = |more: &str| {
        format!(
            "model = {{ equations = 'dx/dt = 10^speed * (1 - x)'{more} }}\nstate.x = {{ mean = 0, sd = 0 }}\n\
             parameters.speed = {{ distribution = 'uniform', min = -2, max = 5 }}\nfilter.particles = 512\n\
             observations.channels.y = {{ of = 'x', sd = 0.1 }}"
        )
    };
    let fit =
        |speed: f64| (1..=3).map(|t| ln_normal(1.0, -(-10_f64.powf(speed) * f64::from(t)).exp_m1(), 0.1)).sum::<f64>();
    let exact = Posterior::of(cells(-2.0, 5.0, 700).map(|(speed, cell)| (vec![speed], cell - 7_f64.ln() + fit(speed))));
    for more in ["", ", dt = 0.1", ", integrator = 'stiff'"] {
        exact.assert_matches(&run(&text(more), BackendKind::Cpu, &[1.0; 3]));
    }
    let sandbox = Sandbox::new();
    sandbox.write("y.csv", "time,y\n1,1\n2,1\n3,1\n");
    sandbox.write("fixed.toml", text(", dt = 0.1, integrator = 'rk4'"));
    let summary = sandbox.run("run fixed.toml --obs y.csv --backend cpu --json").json();
    assert!(summary["doubts"][0].as_str().unwrap().contains("cut off there"), "{summary}");

    sandbox.write("e.toml", text(""));
    let outcome = sandbox.run("run e.toml --obs y.csv --backend cpu --forecast 1 --smooth all --out r").succeeds();
    assert!(outcome.stderr.is_empty(), "{}", outcome.stderr);
    assert!((number(&sandbox.rows("r/forecast.csv")[0][3]) - 1.0).abs() < 1e-3);
}

#[test]
fn a_stiff_twin_and_an_ensemble_take_error_control_too() {
    let sandbox = Sandbox::new();
    let stiff = DECAY.replace("\"dx/dt = -rate * x\"\ndt = 0.5", "'dx/dt = -rate * z; dz/dt = 1e5 * (x - z)'");
    let stiff = stiff.replace("members = 400", "members = 128\nparticles = 128");
    sandbox.write("e.toml", stiff.replace(", noise = 0.01 }", ", min = 0 }\nz = { mean = 0, sd = 0 }"));
    for flags in ["", "--set model.integrator=adaptive --set filter.method=aug-enkf"] {
        let summary = sandbox.run(&format!("run e.toml --backend cpu --json --set twin.cycles=8 {flags}")).json();
        let [mean, sd] = ["mean", "sd"].map(|key| summary["parameters"]["rate"][key].as_f64().unwrap());
        assert!((mean - 0.1).abs() < 3.0 * sd && sd < 0.03 && summary["trusted"] == true, "{summary}");
    }
    sandbox.write("noisy.toml", DECAY);
    sandbox.run("run noisy.toml --set model.integrator=stiff").fails(2, &["has noise"]);
}

#[test]
fn linear_compartments_have_their_exact_solution_however_stiff() {
    let state = "gut = { mean = 1, sd = 0, min = 0 }, blood = { mean = 0, sd = 0, min = 0 }";
    for fast in [0.7_f64, 3e5, 1e9] {
        let model = format!("equations = 'dgut/dt = -{fast} * gut; dblood/dt = {fast} * gut - 0.2 * blood + 0.1'");
        let exact = fast / (fast - 0.2) * ((-0.8_f64).exp() - (-4.0 * fast).exp()) + 0.5 * (1.0 - (-0.8_f64).exp());
        for backend in backends() {
            let found = solve(&model, state, backend, &[4.0])[0][1];
            // The stiffest is past what squarings can keep, and goes to the stiff method.
            assert!((found - exact).abs() < if fast < 1e6 { 1e-8 } else { 1e-5 }, "{fast}: {found}, not {exact}");
        }
    }
    // A rate that presses a variable against its bound is not linear there.
    let state = "x = { mean = 1, sd = 0, min = 0 }, total = { mean = 0, sd = 0 }";
    let found = solve("equations = 'dx/dt = -1; dtotal/dt = x'", state, BackendKind::Cpu, &[3.0]);
    assert!((found[0][1] - 0.5).abs() < 1e-4, "{found:?}");
}
