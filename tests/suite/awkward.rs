//! Small inputs of the kinds that have broken other filter programs.

use std::sync::{Arc, Mutex};

use unifilter::{BackendKind, Dynamics, Error, Estimate, Experiment, Filter, Options, Step};

use crate::common::{Sandbox, backends, filter};
use crate::kalman::Kalman;

const METHODS: [&str; 5] = ["united", "united-paper", "ensf", "aug-enkf", "letkf"];

/// A variable `x` read through `y`, as a scalar and as a field: the two forms of `united`.
fn both_shapes(equation: &str, state: &str, rest: &str) -> [String; 2] {
    [("", "", "x"), ("[i]", r#"size = 8, boundary = "periodic","#, "x[0]")].map(|(index, size, of)| {
        let equation = equation.replace("[i]", index);
        format!(
            r#"model = {{ equations = "{equation}", dt = 0.1 }}
            state.x = {{ {size} {state} }}
            observations.channels.y = {{ of = "{of}", sd = 1 }}
            {rest}"#
        )
    })
}

fn read(filter: &mut Filter, time: f64, value: f64) -> Estimate {
    filter.assimilate(&filter.batch(time).scalar("y", value).build().unwrap()).unwrap()
}

struct Code<F>(F);

impl<F: Fn(Step) + Send + Sync> Dynamics for Code<F> {
    fn advance(&self, step: Step) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        self.0(step);
        Ok(())
    }
}

/// A filter for `text` with its equations replaced by code.
fn coded(text: &str, code: impl Fn(Step) + Send + Sync + 'static) -> Filter {
    let text = text.replace(r#"equations = "","#, "");
    Filter::new(&Experiment::with_dynamics(&text, Arc::new(Code(code))).unwrap(), &Options::default()).unwrap()
}

/// The rows of `state.csv` for a scalar model and a table.
fn run_table(experiment: &str, table: &str) -> Vec<[f64; 3]> {
    let sandbox = Sandbox::new();
    sandbox.write("e.toml", experiment);
    sandbox.write("t.csv", table);
    sandbox.run("run e.toml --obs t.csv --out out").succeeds();
    sandbox.rows("out/state.csv").iter().map(|row| [0, 3, 4].map(|n| row[n].parse().unwrap())).collect()
}

#[test]
fn uneven_readings_are_each_used_once_at_their_own_time() {
    let [text, _] = both_shapes("dx/dt = 1", "mean = 0, sd = 1", "filter.members = 20000");
    let rows = run_table(&text, "time,y\n1,2\n2.5,3.5\n3,4\n40,41\n");
    assert_eq!(rows.iter().map(|row| row[0]).collect::<Vec<_>>(), [1.0, 2.5, 3.0, 40.0]);
    for (n, [time, mean, sd]) in (1..).map(f64::from).zip(rows) {
        assert!((mean - time - n / (n + 1.0)).abs() < 0.02 && (sd - (n + 1.0).powf(-0.5)).abs() < 0.02, "{mean} {sd}");
    }
}

#[test]
fn decimal_times_are_one_step_apart() {
    let table: String = (1..=1000).map(|n| format!("{}.{},\n", n / 10, n % 10)).collect();
    let [text, _] = both_shapes("next x = x + 1", "mean = 0, sd = 0", "filter.members = 2");
    let counts: Vec<f64> = run_table(&text, &format!("time,y\n{table}100,1000\n")).iter().map(|row| row[1]).collect();
    assert_eq!(counts, (1..=1000).map(f64::from).collect::<Vec<_>>());

    let mut counter = coded(&both_shapes("", "mean = 0, sd = 0", "filter.members = 2")[0], |step| {
        step.states.iter_mut().for_each(|x| *x += 1.0);
    });
    for n in 1..=1000 {
        assert_eq!(read(&mut counter, f64::from(n) / 10.0, f64::from(n)).mean, [f64::from(n)]);
    }
}

#[test]
fn blanks_are_left_out() {
    let rest = "observations.channels.z = { of = \"x\", sd = 2 }\nfilter.members = 20000";
    let [text, _] = both_shapes("dx/dt = 0", "mean = 0, sd = 1, noise = 0.5", rest);
    let mut exact = Kalman::new(&[0.0], &[1.0]);
    let used: [&[f64]; 3] = [&[1.0, 2.0], &[1.0], &[2.0]];
    for (values, [_, mean, sd]) in used.into_iter().zip(run_table(&text, "time,y,z\n1,1,2\n2,1,\n3,,2\n")) {
        exact.shake(&[0.5]);
        values.iter().for_each(|&value| exact.read(&[1.0], value, value));
        assert!((mean - exact.mean[0]).abs() < 0.02 && (sd - exact.sd(0)).abs() < 0.02, "{mean} {sd}");
    }
}

#[test]
fn one_reading_and_five_localised_members_give_a_finite_update() {
    for method in METHODS {
        let settings = format!("filter = {{ method = \"{method}\", members = 5, localization = 2 }}");
        let [_, field] = both_shapes("dx[i]/dt = 0", "mean = 0, sd = 10", &settings);
        let estimate = read(&mut filter(&field, BackendKind::Cpu), 1.0, 5.0);
        assert!(estimate.mean.iter().chain(&estimate.sd).all(|x| x.is_finite()), "{method}: {estimate:?}");
        // The paper's score filter is known to take only part of a reading's pull.
        let near = if ["united-paper", "ensf"].contains(&method) { 5.0 } else { 2.0 };
        assert!((estimate.mean[0] - 5.0).abs() < near && estimate.sd[0] < near, "{method}: {estimate:?}");
    }
}

#[test]
fn a_variable_without_spread_moves_once_noise_gives_it_some() {
    for text in both_shapes("dx[i]/dt = 0", "mean = 3, sd = 0, noise = 1", "filter.members = 1000") {
        for backend in backends() {
            let mut ours = filter(&text, backend);
            let first = read(&mut ours, 0.0, 5.0);
            assert_eq!((first.mean[0], first.sd[0]), (3.0, 0.0));
            assert!((read(&mut ours, 1.0, 5.0).mean[0] - 4.0).abs() < 0.12);
        }
    }
}

#[test]
fn a_drifting_rate_never_leaves_its_bounds() {
    for method in METHODS {
        let rest = format!(
            "parameters.rate = {{ mean = 0.001, sd = 0.001, min = 0, drift = 0.1 }}\nfilter.method = \"{method}\""
        );
        for text in both_shapes("", "mean = 0, sd = 1, noise = 0.1", &rest) {
            let seen = Arc::new(Mutex::new((f64::MAX, f64::MIN)));
            let range = seen.clone();
            let mut ours = coded(&text, move |step| {
                let mut range = range.lock().unwrap();
                let d = step.states.len() / step.members;
                *range = step.parameters.iter().fold(*range, |(low, high), &x| (low.min(x), high.max(x)));
                step.states.iter_mut().enumerate().for_each(|(n, x)| *x += step.dt * step.parameters[n / d]);
            });
            // Falling readings pull the rate against its bound.
            (1..=8).for_each(|n| drop(read(&mut ours, f64::from(n) / 2.0, -f64::from(n))));
            let (low, high) = *seen.lock().unwrap();
            assert!(low >= 0.0 && (high > 0.02 || method == "ensf"), "{method}: {low} to {high}");
        }
    }
}

#[test]
fn inflation_keeps_members_within_their_bounds() {
    for method in METHODS {
        let settings = format!("filter = {{ method = \"{method}\", members = 3, inflation = 1.1 }}");
        let mut ours = coded(&both_shapes("", "mean = 0, sd = 0, min = 0", &settings)[0], |step| {
            assert!(step.states.iter().all(|&x| x >= 0.0), "{:?}", step.states);
            if step.time == 0.0 {
                step.states.copy_from_slice(&[0.0, 0.0, 1e-30]);
            }
        });
        for n in 1..=20 {
            assert!(read(&mut ours, f64::from(n) / 10.0, -0.5).mean[0] >= 0.0, "{method}");
        }
    }
}

#[test]
fn a_wild_reading_is_named_and_gives_no_nan() {
    for method in METHODS {
        let rest = format!("parameters.a = {{ mean = 0, sd = 0.1 }}\nfilter.method = \"{method}\"");
        for text in both_shapes("dx[i]/dt = a", "mean = 0, sd = 1, noise = 0.1", &rest) {
            let mut ours = filter(&text, BackendKind::Cpu);
            assert_eq!(read(&mut ours, 1.0, 0.0).warnings, [""; 0], "{method}");
            let warnings = read(&mut ours, 2.5, 1500.0).warnings.concat();
            assert!(warnings.contains("time 2.5") && warnings.contains("`y`"), "{method}: {warnings}");
            assert!(read(&mut ours, 3.0, 0.0).mean[0].is_finite());
        }
    }
}

#[test]
fn particles_that_overflow_are_dropped_and_counted() {
    for text in both_shapes("dx[i]/dt = sqrt(a)", "mean = 0, sd = 0.1", "parameters.a = { mean = 0.2, sd = 1 }") {
        for backend in backends() {
            let estimate = read(&mut filter(&text, backend), 1.0, 1.0);
            assert!(estimate.warnings[0].contains("At time 1 the model overflowed for"), "{:?}", estimate.warnings);
            assert!((0.7..1.1).contains(&estimate.parameters[0].mean), "{estimate:?}");

            let mut doomed = filter(&text.replace("mean = 0.2", "mean = -20"), backend);
            let error = doomed.assimilate(&doomed.batch(1.5).build().unwrap()).unwrap_err();
            assert!(matches!(error, Error::Diverged { cycle: 1, .. }), "{error}");
            assert!(error.to_string().contains("time 1.5") && error.to_string().contains("model.dt"), "{error}");
        }
    }
}

#[test]
fn inflation_1_and_drift_0_change_nothing() {
    let rest = "parameters.a = { mean = 0, sd = 1, drift = 0 }\nfilter.inflation = 1";
    for text in both_shapes("dx[i]/dt = 1e-30 * a", "mean = 0, sd = 1", rest) {
        let mut ours = filter(
            &text.replace("sd = 1 }\n", "sd = 1e9 }\n").replace("mean = 0, sd = 1e9", "mean = 0, sd = 1"),
            BackendKind::Reference,
        );
        let particles = ours.particle_values("a").unwrap().to_vec();
        let first = read(&mut ours, 1.0, 0.0);
        for n in 2..30 {
            let later = read(&mut ours, f64::from(n), 0.0);
            assert!((later.sd[0] - first.sd[0]).abs() < 1e-12 && later.health.inflation == Some(1.0), "{later:?}");
        }
        assert_eq!(ours.particle_values("a").unwrap(), particles);
    }
}

#[test]
fn a_missing_reading_reports_the_forecast() {
    for method in METHODS {
        let settings = format!("filter = {{ method = \"{method}\", members = 3 }}");
        let mut ours = coded(&both_shapes("", "mean = 0, sd = 1", &settings)[0], |step| {
            step.states.copy_from_slice(&[-1.0, 0.0, 1.0].map(|x| x + 10.0));
        });
        let estimate = read(&mut ours, 0.1, f64::NAN);
        assert!(
            (estimate.mean[0] - 10.0).abs() < 1e-6 && (estimate.sd[0] - 1.0).abs() < 1e-6,
            "{method}: {estimate:?}"
        );
    }
}

#[test]
fn threads_change_nothing() {
    let sandbox = Sandbox::new();
    for (n, line) in ["paper-lorenz96 --set state.x.size=20000 --set filter.members=20", "paper-sir"].iter().enumerate()
    {
        let state = |threads: usize| {
            sandbox
                .run(&format!("run {line} --set twin.cycles=3 --backend cpu --threads {threads} --out {n}-{threads}"))
                .succeeds();
            sandbox.read(&format!("{n}-{threads}/state.csv"))
        };
        assert!(state(1) == state(4));
    }
}

#[test]
fn no_two_members_share_their_noise() {
    let states = Arc::new(Mutex::new(Vec::new()));
    let seen = states.clone();
    let [_, field] = both_shapes("", "mean = 0, sd = 0, noise = 1", "filter.members = 40");
    read(&mut coded(&field, move |step| *seen.lock().unwrap() = step.states.to_vec()), 0.2, 0.0);
    let mut sizes: Vec<u64> = states.lock().unwrap().iter().map(|x| x.abs().to_bits()).collect();
    sizes.sort_unstable();
    sizes.dedup();
    assert_eq!(sizes.len(), 8 * 40);
}

#[test]
fn localization_without_a_field_says_what_is_done_instead() {
    for method in METHODS {
        let [text, _] = both_shapes(
            "dx/dt = 0",
            "mean = 0, sd = 1",
            &format!("filter = {{ method = \"{method}\", localization = 3 }}"),
        );
        let notices = filter(&text, BackendKind::Cpu).notices().concat();
        assert!(notices.contains("localization"), "{method}: {notices}");
    }
}

#[test]
fn a_large_state_with_a_small_spread_needs_f64_and_says_so() {
    for text in both_shapes("dx[i]/dt = 0", "mean = 1e8, sd = 1", "filter.members = 4000") {
        let exact = read(&mut filter(&text, BackendKind::Reference), 1.0, 1e8 + 1.0);
        assert!((exact.mean[0] - 1e8 - 0.5).abs() < 0.05 && exact.warnings.is_empty(), "{exact:?}");
        let warnings = read(&mut filter(&text, BackendKind::Cpu), 1.0, 1e8 + 1.0).warnings.concat();
        assert!(warnings.contains("f32 cannot hold") && warnings.contains("--backend reference"), "{warnings}");
    }
}
