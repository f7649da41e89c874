//! The score filter's kernels: `score`, `reverse_step` and `paired`.

use super::*;
use crate::backend::kernels::{Diffusion, Observed, PseudoStep, Scheme};

on_every_target!(
    scores,
    distant_samples_pick_their_nearest_member,
    reverse_steps,
    paired_steps,
    every_pseudo_step_is_taken,
    diffusion_in_half_precision,
);

const SCHEMES: [Scheme; 2] = [Scheme::Exact, Scheme::Euler { clip: 3.0 }];

fn scores(target: Target) {
    let cases: [(usize, &[(usize, usize)]); 4] = [
        (4, &[(2, 2), (33, 33), (33, 1), (2000, 2000), (10_000, 7)]),
        (5, &[(33, 5), (200, 70)]),
        (257, &[(2, 1), (33, 33), (33, 20), (130, 130)]),
        (MANY, &[(3, 3)]),
    ];
    for (rows, sizes) in cases {
        target.agrees(&models::ring(rows), 1e-4, |b| {
            let mut outputs = Vec::new();
            for &(members, batch) in sizes {
                let u = ensemble(b, rows, members, 0.0, 1.0)?;
                let z = filled(b, members, Precision::F32, &normals(9, rows * members, 0.0, 1.0))?;
                let denoised = ensemble(b, rows, members, 9.0, 1.0)?;
                // A variance that grows with the distances keeps several members in play.
                b.score(u, z, denoised, batch, 0.7, (rows as f64).sqrt())?;
                outputs.push(contents(b, denoised)?);
            }
            Ok(outputs)
        });
    }
}

fn distant_samples_pick_their_nearest_member(target: Target) {
    target.agrees(&models::ring(257), 1e-6, |b| {
        let u = ensemble(b, 257, 33, 0.0, 100.0)?;
        let z = filled(b, 33, Precision::F32, &normals(9, 257 * 33, 0.0, 100.0))?;
        let denoised = b.allocate(257, 33, Precision::F32)?;
        b.score(u, z, denoised, 33, 0.99, 1e-4)?;
        Ok(vec![contents(b, denoised)?])
    });
}

/// Made-up steps that contract, each unlike the last.
fn steps(count: usize) -> Vec<PseudoStep> {
    let step = |n| {
        let t = (n % 7) as f64 / 7.0;
        PseudoStep {
            alpha: 0.9 - t / 2.0,
            beta2: 0.5 + t,
            keep: 0.7,
            pull: 0.1 + t / 9.0,
            noise: 0.1,
            likelihood: t / 4.0,
        }
    };
    (0..count).map(step).collect()
}

/// Runs `kernel` on u and z under each scheme, and returns each z.
fn diffuse(
    b: &mut dyn Backend,
    model: &Model,
    (columns, precision): (usize, Precision),
    count: usize,
    kernel: impl Fn(&mut dyn Backend, Buffer, Buffer, &Diffusion) -> Result<()>,
) -> Result<Outputs> {
    let rows = model.rows();
    // Some sites have no reading, and some have several.
    let readings = match model.axes.len() {
        ..2 => readings(model, 1.0, 0.5, |channel, site| (site + channel) % 3 != 0 && site % 5 != 4),
        _ => between_cells(model, &sparse_readings(model, 5)),
    };
    let steps = steps(count);
    let centre = normals(1, rows, 2.0, 0.1);
    let parameters = vec![0.75; model.parameters.len()];
    let observed = Observed { readings: &readings, time: 1.0, inputs: &[] };
    let mut outputs = Vec::new();
    for scheme in SCHEMES {
        let u = filled(b, columns, precision, &normals(2, rows * columns, 0.0, 0.2))?;
        let z = filled(b, columns, precision, &normals(3, rows * columns, 0.0, 0.2))?;
        let diffusion = Diffusion {
            scheme,
            steps: &steps,
            centre: &vector(&centre),
            observed,
            parameters: &parameters,
            key: key(4),
        };
        kernel(b, u, z, &diffusion)?;
        outputs.push(contents(b, z)?);
    }
    Ok(outputs)
}

fn one_by_one(b: &mut dyn Backend, u: Buffer, z: Buffer, diffusion: &Diffusion) -> Result<()> {
    (0..diffusion.steps.len()).try_for_each(|step| b.reverse_step(z, u, diffusion, step))
}

fn fused(b: &mut dyn Backend, u: Buffer, z: Buffer, diffusion: &Diffusion) -> Result<()> {
    b.paired(u, z, diffusion)
}

fn reverse_steps(target: Target) {
    let ring = models::ring;
    let two_fields = models::two_fields;
    let mixed = models::mixed;
    let cases = [(ring(4), 2), (ring(MANY), 2), (two_fields(5), 33), (two_fields(257), 5), (mixed(257), 33)];
    let solid = stations::shared(&[(41, "periodic"), (3, "reflect"), (5, "zero")]);
    let grids = [solid, stations::two_scales(37, 5)];
    for (model, columns) in cases.into_iter().chain(grids.map(|model| (model, 9))).chain([(models::scalars(), 10_000)])
    {
        target.agrees(&model, 1e-4, |b| diffuse(b, &model, (columns, Precision::F32), 6, one_by_one));
    }
}

fn paired_steps(target: Target) {
    // Operators of one value each: beside the site, beyond an end, scaled by a parameter, and
    // outside their domain.
    let field = "size = 257; boundary = \"reflect\"";
    let channels = ["u[i+1]^2", "a * v[i-1]", "log(v[i] - 9)", "s", "tanh(u[3])"];
    let equations = "ds/dt = -s\ndu[i]/dt = a\ndv[i]/dt = u[i]";
    let varied = models::model(equations, "", &[("s", ""), ("u", field), ("v", field)], &["a"], &channels);
    let ring = models::ring;
    let cases = [(ring(4), 2, 1), (ring(5), 10_000, 5), (ring(257), 33, 50), (ring(MANY), 2, 6), (varied, 20, 9)];
    for (model, columns, count) in cases {
        target.agrees(&model, 1e-4, |b| diffuse(b, &model, (columns, Precision::F32), count, fused));
    }
}

fn every_pseudo_step_is_taken(target: Target) {
    let model = models::ring(4);
    target.agrees(&model, 1e-4, |b| diffuse(b, &model, (2, Precision::F32), MANY, fused));
}

fn diffusion_in_half_precision(target: Target) {
    let model = models::ring(257);
    target.agrees(&model, 3e-3, |b| {
        let mut outputs = diffuse(b, &model, (33, Precision::F16), 6, fused)?;
        outputs.extend(diffuse(b, &model, (33, Precision::F16), 3, |b, u, z, diffusion| {
            let denoised = b.allocate(257, 33, Precision::F16)?;
            b.score(u, z, denoised, 20, 0.5, 1.0)?;
            one_by_one(b, denoised, z, diffusion)
        })?);
        Ok(outputs)
    });
}
