//! Runs the model forward, and weighs particles by where it takes them.

use super::{PlainMatrix, leaves};
use crate::backend::kernels::{Propagate, Weigh};
use crate::model::program::{Leaf, Program};
use crate::model::{Integrator, Model, Update};

pub fn propagate(model: &Model, x: &mut PlainMatrix, run: &Propagate) {
    for column in 0..x.columns {
        let start = (0..model.rows()).map(|row| x[row][column]).collect();
        for (row, value) in trajectory(model, start, run, column, x.columns).into_iter().enumerate() {
            x[row][column] = value;
        }
    }
}

pub fn weigh(model: &Model, weigh: &Weigh) -> Vec<f64> {
    let misfit = |particle| {
        let end = trajectory(model, weigh.start.host().to_vec(), &weigh.run, particle, weigh.particles);
        let squared = |row: usize| (end[row] - weigh.target.host()[row]).powi(2);
        let variables = model.variables.iter().zip(weigh.precision);
        variables.map(|(v, precision)| precision * v.rows().map(squared).sum::<f64>()).sum()
    };
    (0..weigh.particles).map(misfit).collect()
}

/// Where one column's state ends.
fn trajectory(model: &Model, mut x: Vec<f64>, run: &Propagate, column: usize, columns: usize) -> Vec<f64> {
    let dt = run.steps.dt;
    let is_noisy = column < run.noisy_columns;
    let time = |step: u32, share: f64| run.steps.start + f64::from(step) * dt + share * dt;
    let parameter = |p: usize| run.parameters[p * columns + column];
    // A program's output for every row.
    let evaluate = |program: &Program, x: &[f64], step: u32, share: f64| {
        model.at_rows(program, |site| {
            let leaf = leaves(model, (site, time(step, share)), run.inputs, |row| x[row], parameter);
            move |which| match which {
                Leaf::Draw(n) if is_noisy => run.key.normal(model.draw_row(n, site), column, step),
                _ => leaf(which),
            }
        })
    };
    // x + h·rate, with the maps' variables held.
    let ahead = |x: &[f64], rate: &[f64], h: f64| {
        let mut moved = x.to_vec();
        for v in model.variables.iter().filter(|v| v.update == Update::Rate) {
            v.rows().for_each(|row| moved[row] += h * rate[row]);
        }
        moved
    };
    for v in &model.variables {
        v.rows().for_each(|row| x[row] = v.clamp(x[row]));
    }
    for step in run.first_step..run.steps.count {
        let k1 = evaluate(&model.dynamics, &x, step, 0.0);
        let mut slope = k1.clone();
        if model.integrator == Integrator::Rk4 {
            let k2 = evaluate(&model.dynamics, &ahead(&x, &k1, dt / 2.0), step, 0.5);
            let k3 = evaluate(&model.dynamics, &ahead(&x, &k2, dt / 2.0), step, 0.5);
            let k4 = evaluate(&model.dynamics, &ahead(&x, &k3, dt), step, 1.0);
            slope = (0..x.len()).map(|r| (k1[r] + 2.0 * k2[r] + 2.0 * k3[r] + k4[r]) / 6.0).collect();
        }
        let noise = (is_noisy && model.has_noise()).then(|| evaluate(&model.noise, &x, step, 0.0));
        for (n, v) in model.variables.iter().enumerate() {
            let correlated = v.noise_correlation.as_ref().filter(|_| is_noisy).map(|correlation| {
                let normal = |knot, _| run.key.of_knots(n).normal(knot, column, step);
                correlation.draw(1, normal).flatten().collect::<Vec<_>>()
            });
            let white = |row| run.key.normal(model.whole_row(row), column, step);
            let normal = |row| correlated.as_ref().map_or_else(|| white(row), |z| z[row - v.first_row]);
            for row in v.rows() {
                let next = if v.update == Update::Rate { x[row] + dt * slope[row] } else { k1[row] };
                let kick = noise.as_ref().map_or(0.0, |sd| sd[row] * dt.sqrt() * normal(row));
                x[row] = v.clamp(next + kick);
            }
        }
    }
    let derived = &model.variables[model.declared().len()..];
    if !derived.is_empty() {
        let end = x.clone();
        let leaves = |site| leaves(model, (site, time(run.steps.count, 0.0)), run.inputs, |row| end[row], parameter);
        model.at_sites(&model.derived, leaves, |cell, outputs| {
            derived.iter().zip(outputs).for_each(|(v, value)| x[v.row(cell)] = value);
        });
    }
    x
}
