//! Running models: `propagate` and `weigh`.

use super::*;
use crate::backend::kernels::{Propagate, Weigh};
use crate::model::Steps;

on_every_target!(
    small_steps_add_up,
    rings,
    fields_with_ends,
    fields_among_scalars,
    wide_and_uncoupled_fields,
    scalars,
    every_step_is_taken,
    late_times,
    propagation_in_half_precision,
    overflow_stays_visible,
    every_function,
);

pub(super) fn run(parameters: &[f64], count: u32, noisy_columns: usize) -> Propagate<'_> {
    Propagate {
        steps: Steps { start: 0.5, dt: 0.01, count },
        parameters,
        inputs: &[],
        noisy_columns,
        key: key(3),
        first_step: 0,
    }
}

/// Propagates and weighs, for each number of columns and of steps.
#[track_caller]
pub(super) fn check(target: Target, model: &Arc<Model>, cases: &[(usize, u32)]) {
    let rows = model.rows();
    let start = normals(1, rows, 1.0, 0.3);
    let end = normals(2, rows, 1.0, 0.3);
    let precision: Vec<f64> = (0..model.variables.len()).map(|v| 1.0 + v as f64).collect();
    target.agrees(model, 3e-5, |b| {
        let mut outputs = Vec::new();
        for &(columns, count) in cases {
            let parameters = normals(3, model.parameters.len() * columns, 1.0, 0.2);
            let x = ensemble(b, rows, columns, 1.0, 0.3)?;
            let run = run(&parameters, count, columns - 1);
            b.propagate(x, &run)?;
            let weigh =
                Weigh { start: &vector(&start), target: &vector(&end), precision: &precision, particles: columns, run };
            outputs.extend([contents(b, x)?, ("misfits", b.weigh(&weigh)?)]);
        }
        Ok(outputs)
    });
}

fn rings(target: Target) {
    check(target, &models::ring(4), &[(2, 1), (33, 10), (10_000, 2)]);
    check(target, &models::ring(5), &[(2, 0), (33, 7)]);
    check(target, &models::ring(257), &[(2, 40), (33, 5)]);
    check(target, &models::ring(MANY), &[(3, 2)]);
}

fn fields_with_ends(target: Target) {
    check(target, &models::two_fields(4), &[(2, 0), (33, 9)]);
    check(target, &models::two_fields(257), &[(2, 70), (33, 3)]);
    check(target, &models::two_fields(5000), &[(5, 6)]);
}

fn fields_among_scalars(target: Target) {
    check(target, &models::mixed(5), &[(2, 1), (33, 9)]);
    check(target, &models::mixed(257), &[(2, 21), (33, 2)]);
    check(target, &models::mixed(5000), &[(3, 5)]);
}

fn wide_and_uncoupled_fields(target: Target) {
    check(target, &models::wide(5), &[(2, 0), (33, 3)]);
    check(target, &models::wide(3000), &[(3, 2)]);
    check(target, &models::uncoupled(3000), &[(3, 20)]);
}

fn scalars(target: Target) {
    check(target, &models::scalars(), &[(2, 0), (33, 50), (MANY, 2)]);
}

fn every_step_is_taken(target: Target) {
    for (sites, count) in [(None, MANY as u32), (Some(5), MANY as u32), (Some(300), 500)] {
        let model = models::counter(sites);
        let start: Vec<f64> = (0..model.rows()).map(|row| row as f64).collect();
        let end: Vec<f64> = start.iter().map(|n| n + f64::from(count) + 2.0).collect();
        target.agrees(&model, 0.0, |b| {
            let x = filled(b, 1, Precision::F32, &start)?;
            let run = run(&[], count, 0);
            b.propagate(x, &run)?;
            let weigh = Weigh { start: &vector(&start), target: &vector(&end), precision: &[1.0], particles: 2, run };
            Ok(vec![contents(b, x)?, ("misfits", b.weigh(&weigh)?)])
        });
    }
}

/// Times are counted from the start, not summed, or steps of 0.01 would go astray after year 2000.
fn late_times(target: Target) {
    target.agrees(&models::model("dx/dt = t - 2000", "", &[("x", "")], &[], &["x"]), 1e-4, |b| {
        let x = b.allocate(1, 2, Precision::F32)?;
        b.propagate(x, &Propagate { steps: Steps { start: 2000.0, dt: 0.01, count: 1000 }, ..run(&[], 0, 0) })?;
        Ok(vec![contents(b, x)?])
    });
}

fn propagation_in_half_precision(target: Target) {
    for (model, columns) in [(models::ring(257), 20), (models::mixed(5), 33), (models::two_fields(3000), 3)] {
        let values = normals(1, model.rows() * columns, 1.0, 0.1);
        let parameters = normals(2, model.parameters.len() * columns, 1.0, 0.1);
        target.agrees(&model, 1e-3, |b| {
            let x = filled(b, columns, Precision::F16, &values)?;
            b.propagate(x, &run(&parameters, 10, columns))?;
            Ok(vec![contents(b, x)?])
        });
    }
}

/// Bounds must not hide an overflow, and it must not reach another column.
fn overflow_stays_visible(target: Target) {
    let model = models::explosive(257);
    let parameters = [0.0, 1000.0, 1.0, f64::NAN, 0.5];
    let start = normals(1, 257, 1.0, 0.1);
    target.agrees(&model, 1e-5, |b| {
        let x = ensemble(b, 257, 5, 1.0, 0.1)?;
        let run = run(&parameters, 3, 5);
        b.propagate(x, &run)?;
        let weigh =
            Weigh { start: &vector(&start), target: &vector(&[0.0; 257]), precision: &[1.0], particles: 5, run };
        Ok(vec![contents(b, x)?, ("misfits", b.weigh(&weigh)?)])
    });
}

/// Each function to its own relative precision, at the arguments where shading languages go wrong.
fn every_function(target: Target) {
    let of_x = ["sqrt(x)", "exp(x)", "log(x)", "sin(x)", "cos(x)", "tan(x)", "atan(x)", "tanh(x)", "abs(x)"];
    let of_both = ["x^y", "x^2.5", "x^-3", "x^21", "x / y", "min(x, y)", "max(x, y)"];
    let functions = [&of_x[..], &of_both].concat();
    let names: Vec<String> = (0..functions.len()).map(|n| format!("f{n}")).collect();
    let maps: String = names.iter().zip(&functions).map(|(name, f)| format!("next {name} = {f}\n")).collect();
    let state: Vec<(&str, &str)> = names.iter().map(|name| (name.as_str(), "")).collect();
    let model = models::model(&maps, "", &state, &["x", "y"], &["f0"]);

    let xs = [0.0, 1e-6, -1e-3, 0.3, 0.9999, 1.0, 1.001, -1.0, -2.0, 7.0, -50.0, 60.0];
    let pairs = xs.iter().flat_map(|&x| [0.0, 3.0, -2.0, 0.5].map(|y| (f64::from(x as f32), y)));
    let (x, y): (Vec<f64>, Vec<f64>) = pairs.unzip();
    let columns = x.len();
    let parameters = [&x[..], &y].concat();
    let values = |mut b: Box<dyn Backend>| {
        let buffer = b.allocate(model.rows(), columns, Precision::F32).unwrap();
        b.propagate(buffer, &run(&parameters, 1, 0)).unwrap();
        b.read(buffer, 0..buffer.rows).unwrap()
    };
    let Some(got) = target.open(&model).map(values) else { return };
    for (n, (a, b)) in got.iter().zip(values(open(BackendKind::Reference, &model).unwrap())).enumerate() {
        let close = if b.is_finite() { (a - b).abs() <= 3e-5 * b.abs() + 1e-37 } else { !a.is_finite() };
        let f = functions[n / columns];
        let x = x[n % columns];
        let y = y[n % columns];
        assert!(close, "{f} at x = {x}, y = {y} is {a}, not {b}");
    }
}

/// Steps of a third of the last place, as a rate, as a map and in a stencil. A call of one step must not lose them either.
fn small_steps_add_up(target: Target) {
    for equations in ["dx[i]/dt = -0.25", "next x[i] = x[i] - 0.0025", "dx[i]/dt = (x[i+1] - x[i]) / 100 - 0.25"] {
        let toml = format!(
            "model = {{ equations = '{equations}', dt = 0.01 }}\n\
            state.x = {{ size = 5, boundary = 'periodic', mean = 100000, sd = 20 }}\n\
            observations.channels.x = {{ sd = 1 }}"
        );
        let model = crate::experiment::for_test(&toml).model;
        let Some(mut b) = target.open(&model) else { return };
        let x = filled(&mut *b, 1, Precision::F32, &[1e5; 5]).unwrap();
        let mut start = 0.0;
        for count in [300].into_iter().chain([1; 100]) {
            let steps = Steps { start, dt: 0.01, count };
            b.propagate(x, &Propagate { steps, ..run(&[], count, 0) }).unwrap();
            start += 0.01 * f64::from(count);
        }
        assert!(b.read(x, 0..5).unwrap().iter().all(|x| (x - 99_999.0).abs() < 0.03), "{equations}");
    }
}
