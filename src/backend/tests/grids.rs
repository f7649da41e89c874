//! Running models a whole grid at a time: planes and volumes, sums, arrays and correlated noise.

use super::propagate::{check, run};
use super::*;
use crate::experiment::for_test;

on_every_target!(
    planes,
    volumes,
    fields_on_different_axes,
    long_sums,
    maps_with_draws,
    correlated_noise,
    grids_in_half_precision,
);

/// `axes` are the sizes and boundaries of `x`, `y` and `z`. Each of `states` is a name and its keys.
fn on_grid(axes: &[(usize, &str)], equations: &str, states: &[(&str, &str)], more: &str) -> Arc<Model> {
    let axis = |(name, (size, boundary))| {
        format!("grid.{name} = {{ size = {size}, boundary = '{boundary}', start = -1, spacing = 0.5 }}\n")
    };
    let axes: String = ["x", "y", "z"].into_iter().zip(axes.iter().copied()).map(axis).collect();
    let states: String =
        states.iter().map(|(name, keys)| format!("state.{name} = {{ mean = 1, sd = 1, {keys} }}\n")).collect();
    let parameter = "parameters.p = { mean = 1, sd = 1 }";
    for_test(&format!("model.equations = '''{equations}'''\n{axes}{states}{parameter}\n{more}")).model
}

fn numbers(count: usize) -> String {
    format!("{:?}", normals(9, count, 1.0, 0.3))
}

fn plane(axes: [(usize, &str); 2]) -> Arc<Model> {
    let equations = "flux[i, j] = depth[i, j] * u[i, j] * (2 + sin(y + t))
        du[i, j]/dt = flux[i-1, j+1] - flux[i+2, j] + p * v[i, j-3] + s * cos(i)
        dv[i, j]/dt = u[i-1, j-1] - v[i+1, j+1] * u[i, j]
        ds/dt = p - s";
    let states = [
        ("u", "dims = ['x', 'y'], noise = '0.2 * depth[i, j] * v[i, j]'"),
        ("s", "noise = 0.1"),
        ("v", "dims = ['x', 'y'], boundary = 'reflect', min = 0.8"),
    ];
    on_grid(&axes, equations, &states, &format!("model.constants.depth = {}", numbers(axes[0].0 * axes[1].0)))
}

fn planes(target: Target) {
    check(target, &plane([(7, "periodic"), (5, "zero")]), &[(2, 0), (33, 6), (700, 1)]);
    check(target, &plane([(1, "zero"), (2, "reflect")]), &[(3, 5)]);
    check(target, &plane([(67, "reflect"), (131, "periodic")]), &[(3, 2)]);
}

/// Its equations read only the next cells, so a GPU takes squares of it through whole steps.
#[cfg(feature = "gpu")]
pub(super) fn near_plane(axes: [(usize, &str); 2]) -> Arc<Model> {
    let equations = "du[i, j]/dt = u[i-1, j+1] - depth[i, j] * u[i+1, j] + p * v[i, j-1] * sin(y + t) + w[i+1] * cos(i)
        dv[i, j]/dt = u[i-1, j-1] - v[i+1, j+1] * u[i, j] + v[i-1, j]
        next w[i] = 0.9 * w[i-1] + 0.1 * normal()";
    let states = [
        ("u", "dims = ['x', 'y'], noise = 0.2, noise_length = 1"),
        ("w", "dims = ['x']"),
        ("v", "dims = ['x', 'y'], boundary = 'reflect', min = 0.8, noise = 0.1"),
    ];
    on_grid(&axes, equations, &states, &format!("model.constants.depth = {}", numbers(axes[0].0 * axes[1].0)))
}

#[cfg(feature = "gpu")]
#[test]
fn squares_of_planes() {
    let target = Target::Gpu(Setup::Hardware);
    check(target, &near_plane([(49, "periodic"), (27, "zero")]), &[(5, 3)]);
    check(target, &near_plane([(1, "zero"), (3, "periodic")]), &[(1, 2)]);
}

fn volumes(target: Target) {
    let equations = "du[i, j, k]/dt = u[i-1, j, k+1] - p * u[i+1, j-2, k] + u[i, j+1, k-1] * z - j * u[i, j, k]";
    let states = [("u", "dims = ['x', 'y', 'z'], noise = 0.3")];
    for (axes, integrator) in [
        ([(5, "periodic"), (3, "zero"), (7, "reflect")], "rk4"),
        ([(4, "zero"), (19, "reflect"), (2, "periodic")], "euler"),
        ([(3, "reflect"), (1, "periodic"), (33, "zero")], "rk4"),
    ] {
        let model = on_grid(&axes, equations, &states, &format!("model.integrator = '{integrator}'"));
        check(target, &model, &[(1, 2), (19, 5)]);
    }
}

/// With every kind of sum, correlated noise and derived variables, so that it reaches every shader.
pub(super) fn coupled(axes: [(usize, &str); 3]) -> Arc<Model> {
    let equations = "da[i]/dt = sum(contact[i, j] * a[j] * t, j) / 4 - mean(b[i+1, j]^2, j) - s
        db[i, j]/dt = p * a[i-1] - b[i, j+1] + mean(c[j, k], k) * b[i+1, 0]
        next c[i, j] = 0.9 * c[i, j-1] + 0.1 * b[1, i]
        ds/dt = mean(b[i, j] * p) - mean(c) * sin(t)";
    let states = [
        ("a", "dims = ['x'], noise = 0.2"),
        ("b", "dims = ['x', 'y'], noise = 0.2, noise_length = 1.5"),
        ("s", "noise = 0.1"),
        ("c", "dims = ['y', 'z'], noise = 0.2, noise_length = [0.3, 2]"),
    ];
    let more = format!(
        "model.constants.contact = {{ dims = ['x', 'x'], values = {} }}
        observations.channels.total = {{ of = 'sum(b[i, j] * p) + mean(a[i] * t)', sd = 1 }}
        observations.channels.along = {{ of = 'sum(c[i, j], j) * contact[0, 1]', sd = 1 }}
        observations.channels.scaled = {{ of = 'a[i] * contact[i, i]', sd = 1 }}",
        numbers(axes[0].0.pow(2))
    );
    on_grid(&axes, equations, &states, &more)
}

fn fields_on_different_axes(target: Target) {
    check(target, &coupled([(4, "periodic"), (7, "zero"), (3, "reflect")]), &[(2, 0), (1, 1), (37, 5)]);
}

fn long_sums(target: Target) {
    let equations = "du[i]/dt = p * (mean(u[i]^2) - u[i])";
    check(target, &on_grid(&[(MANY, "zero")], equations, &[("u", "dims = ['x']")], ""), &[(2, 2)]);
}

fn maps_with_draws(target: Target) {
    let equations = "moved[i, j] = 0.1 * normal()\nrow[i] = normal()\nshared = normal()
        next u[i, j] = u[i, j] + moved[i-1, j+1] - moved[i, j] + 0.1 * (row[i+1] + p * shared)
        next s = s + sum(moved)";
    let states = [("u", "dims = ['x', 'y']"), ("s", "noise = 0")];
    check(target, &on_grid(&[(6, "periodic"), (5, "reflect")], equations, &states, ""), &[(2, 1), (40, 6)]);
}

fn correlated_noise(target: Target) {
    for (axes, length) in [
        (&[(3001, "periodic")][..], 20.0),
        (&[(1, "zero")], 1.0),
        (&[(13, "periodic"), (40, "zero")], 0.4),
        (&[(9, "zero"), (5, "periodic"), (11, "periodic")], 2.0),
    ] {
        let dims = &["x", "y", "z"][..axes.len()];
        let keys = format!("dims = {dims:?}, noise = '5 * p', noise_length = {length}");
        let equation = format!("du{}/dt = 0", crate::model::language::brackets(axes.len()));
        check(target, &on_grid(axes, &equation, &[("u", &keys)], ""), &[(2, 1), (21, 6)]);
    }
}

fn grids_in_half_precision(target: Target) {
    let model = plane([(13, "periodic"), (17, "reflect")]);
    for columns in [3, 20] {
        let values = normals(1, model.rows() * columns, 1.0, 0.1);
        let parameters = normals(2, columns, 1.0, 0.1);
        target.agrees(&model, 1e-3, |b| {
            let x = filled(b, columns, Precision::F16, &values)?;
            b.propagate(x, &run(&parameters, 5, columns))?;
            Ok(vec![contents(b, x)?])
        });
    }
}

/// On so large a grid the CPU's stages follow each other in a wave: of one step, or of several with a map among the rates.
#[test]
fn grids_beyond_the_cache() {
    let target = Target::Cpu;
    check(target, &plane([(211, "periodic"), (419, "zero")]), &[(1, 2)]);
    let equations =
        "du[i, j]/dt = p * m[i+1, j-1] - u[i-1, j+1] * cos(t)\nnext m[i, j] = 0.9 * m[i-1, j] + 0.1 * u[i+1, j]";
    let states = [("u", "dims = ['x', 'y'], noise = 0.2, noise_length = 1"), ("m", "dims = ['x', 'y'], noise = 0.1")];
    check(target, &on_grid(&[(4400, "reflect"), (28, "periodic")], equations, &states, ""), &[(2, 5)]);
    let equations = "du[i, j, k]/dt = u[i-1, j, k+1] - p * u[i+2, j-1, k]";
    let axes = [(1000, "zero"), (15, "periodic"), (17, "reflect")];
    check(
        target,
        &on_grid(&axes, equations, &[("u", "dims = ['x', 'y', 'z']")], "model.integrator = 'euler'"),
        &[(1, 5)],
    );
}

#[test]
fn threads_change_no_bit() {
    let model = coupled([(4, "periodic"), (7, "zero"), (3, "reflect")]);
    let [one, two, many] = [1, 2, 12].map(|threads| {
        let b = &mut Cpu::new(model.clone(), threads).unwrap();
        let x = ensemble(b, model.rows(), 12, 1.0, 0.3).unwrap();
        b.propagate(x, &run(&normals(2, 12, 1.0, 0.1), 9, 11)).unwrap();
        contents(b, x).unwrap()
    });
    assert_eq!(one, two);
    assert_eq!(one, many);
}
