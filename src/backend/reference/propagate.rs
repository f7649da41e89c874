//! Runs the model forward, and weighs particles by where it takes them.

use super::{Matrix, leaves};
use crate::backend::kernels::{Propagate, Weigh};
use crate::model::program::{Leaf, Program};
use crate::model::{Integrator, Model, Update};

pub fn propagate(model: &Model, x: &mut Matrix, run: &Propagate) {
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
    let mut scratch = Vec::new();
    // A program's output for every row.
    let mut evaluate = |program: &Program, x: &[f64], step: u32, share: f64| {
        let time = run.steps.start + f64::from(step) * dt + share * dt;
        let mut result = vec![0.0; x.len()];
        for site in 0..model.sites {
            let leaf = leaves(model, (site, time), run.inputs, |row| x[row], |p| run.parameters[p * columns + column]);
            let leaf = |which| match which {
                Leaf::Draw(n) if column < run.noisy_columns => run.key.normal(model.draw_row(n, site), column, step),
                _ => leaf(which),
            };
            for (v, value) in model.variables.iter().zip(program.evaluate(&mut scratch, leaf)) {
                result[v.first_row + site.min(v.size - 1)] = value;
            }
        }
        result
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
    for step in 0..run.steps.count {
        let k1 = evaluate(&model.dynamics, &x, step, 0.0);
        let mut slope = k1.clone();
        if model.integrator == Integrator::Rk4 {
            let k2 = evaluate(&model.dynamics, &ahead(&x, &k1, dt / 2.0), step, 0.5);
            let k3 = evaluate(&model.dynamics, &ahead(&x, &k2, dt / 2.0), step, 0.5);
            let k4 = evaluate(&model.dynamics, &ahead(&x, &k3, dt), step, 1.0);
            slope = (0..x.len()).map(|r| (k1[r] + 2.0 * k2[r] + 2.0 * k3[r] + k4[r]) / 6.0).collect();
        }
        let noise = (column < run.noisy_columns && model.has_noise()).then(|| evaluate(&model.noise, &x, step, 0.0));
        for v in &model.variables {
            for row in v.rows() {
                let next = if v.update == Update::Rate { x[row] + dt * slope[row] } else { k1[row] };
                let kick = noise.as_ref().map_or(0.0, |sd| sd[row] * dt.sqrt() * run.key.normal(row, column, step));
                x[row] = v.clamp(next + kick);
            }
        }
    }
    x
}
