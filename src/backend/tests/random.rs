//! Seeded random models, through every kernel that compiles an expression.

use super::*;
use crate::backend::kernels::{Diffusion, Observed, Propagate, PseudoStep, Scheme, Weigh};
use crate::backend::sweep::Sweep;
use crate::model::Steps;
use crate::model::language::random;

on_every_target!(random_expressions);

fn random_expressions(target: Target) {
    for seed in 1..=4 {
        let model = crate::experiment::for_test(&random::experiment(seed, 37)).model;
        target.agrees(&model, 2e-4, |b| expression_kernels(b, &model));
    }
}

fn expression_kernels(b: &mut dyn Backend, model: &Model) -> Result<Outputs> {
    let rows = model.rows();
    let members = 17;
    let columns = 20;
    let inputs = [0.7];
    let parameters = normals(1, 2 * columns, 0.5, 0.2);
    let centre = normals(2, rows, 0.3, 0.3);
    let steps = Steps { start: 1.5, dt: 0.1, count: 3 };
    let run = Propagate {
        steps,
        first_step: 0,
        parameters: &parameters,
        inputs: &inputs,
        noisy_columns: members,
        key: key(5),
    };
    let x = ensemble(b, rows, columns, 0.3, 0.3)?;
    b.propagate(x, &run)?;
    let misfits = b.weigh(&Weigh {
        start: &vector(&centre),
        target: &vector(&centre),
        precision: &[1.0; 3],
        particles: columns,
        run,
    })?;
    let mut outputs = vec![contents(b, x)?, ("misfits", misfits)];

    let readings = readings(model, 0.5, 0.5, |channel, site| (channel + site) % 3 == 0);
    let observed = Observed { readings: &readings, time: 1.8, inputs: &inputs };
    b.sweep(
        x,
        &Sweep { observed, members, parameters: &parameters, taper: &vec![1.0, 0.6, 0.2].into(), moves_scalars: true },
    )?;
    outputs.push(contents(b, x)?);

    let z = ensemble(b, rows, columns, 0.0, 0.3)?;
    let steps = [PseudoStep { alpha: 0.5, beta2: 0.5, keep: 0.8, pull: 0.1, noise: 0.1, likelihood: 0.2 }];
    let scheme = Scheme::Exact;
    let parameters = &parameters[..2];
    b.reverse_step(
        z,
        x,
        &Diffusion { scheme, steps: &steps, centre: &vector(&centre), observed, parameters, key: key(6) },
        0,
    )?;
    outputs.push(contents(b, z)?);
    Ok(outputs)
}
