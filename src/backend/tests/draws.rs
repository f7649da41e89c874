//! Maps that draw at random, and conditions.

use super::*;
use crate::backend::kernels::Propagate;
use crate::experiment::for_test;
use crate::model::Steps;

on_every_target!(every_distribution, draws_among_cells, many_steps_of_draws);

/// The state after some steps, on the target and on the reference. The last column has no noise.
fn both(target: Target, model: &Arc<Model>, start: &[f64], count: u32) -> Option<[Vec<f64>; 2]> {
    let columns = start.len() / model.rows();
    let steps = Steps { start: 0.0, dt: 1.0, count };
    let run = Propagate { steps, first_step: 0, parameters: &[], inputs: &[], noisy_columns: columns - 1, key: key(3) };
    Some([target.open(model)?, open(BackendKind::Reference, model).unwrap()].map(|mut backend| {
        let x = filled(&mut *backend, columns, Precision::F32, start).unwrap();
        backend.propagate(x, &run).unwrap();
        backend.read(x, 0..x.rows).unwrap()
    }))
}

fn every_distribution(target: Target) {
    const COLUMNS: usize = 3000;
    let equations = "next size = size; next share = share; dclock/dt = 1
        next a = poisson(size); next b = binomial(size, share); next c = gamma(size / 4, 2)
        next d = if(size > 3 and share <= 0.5, log(size - 3) + normal(), floor(10 * share))";
    let state =
        ["size", "share", "a", "b", "c", "d", "clock"].map(|name| format!("state.{name} = {{ mean = 0, sd = 0 }}\n"));
    let model = for_test(&format!("model.equations = '''{equations}'''\n{}", state.concat())).model;
    let sizes = normals(1, COLUMNS, 2.5, 2.0).into_iter().map(|x| f64::from(x.exp() as f32));
    let mut start: Vec<f64> = sizes.chain(normals(2, COLUMNS, 0.5, 0.3)).collect();
    start[0] = f64::NAN;
    start.resize(model.rows() * COLUMNS, 0.0);
    let Some([found, expected]) = both(target, &model, &start, 6) else { return };
    for (row, (found, expected)) in found.chunks(COLUMNS).zip(expected.chunks(COLUMNS)).enumerate() {
        assert_eq!(found[0].is_nan(), expected[0].is_nan(), "row {row}");
        let misses = || found.iter().zip(expected).skip(1).map(|(a, b)| ((a - b).abs(), b.abs()));
        if row == 2 || row == 3 {
            // Rounding moves a count that lies on the edge of the next.
            assert!(misses().all(|(miss, _)| miss <= 1.0), "row {row}");
            assert!(misses().filter(|&(miss, _)| miss > 0.0).count() <= 6, "row {row}");
        } else {
            assert_eq!(misses().find(|(miss, size)| miss.is_nan() || *miss > 2e-3 * size + 1e-4), None, "row {row}");
        }
    }
}

fn draws_among_cells(target: Target) {
    for (boundary, sites) in [("periodic", 7), ("periodic", 3000), ("reflect", 300)] {
        let model = for_test(&format!(
            r#"model.equations = """
            right[i] = binomial(u[i], 0.3); left[i] = binomial(u[i] - right[i], 0.5); weather = normal()
            next u[i] = u[i] - right[i] - left[i] + if(i > 0 or ring, right[i-1], left[i]) + if(i < last or ring, left[i+1], right[i])
            next seen[i] = weather + noise[i+2]; noise[i] = normal(); next sky = weather"""
            model.constants = {{ ring = {}, last = {} }}
            state.u = {{ size = {sites}, boundary = "{boundary}", mean = 0, sd = 0 }}
            state.sky = {{ mean = 0, sd = 0 }}
            state.seen = {{ boundary = "{boundary}", mean = 0, sd = 0 }}"#,
            u8::from(boundary == "periodic"),
            sites - 1
        ))
        .model;
        let columns = 5;
        let Some([found, expected]) = both(target, &model, &vec![9.0; model.rows() * columns], 5) else { return };
        let (animals, rest) = found.split_at(sites * columns);
        for column in 0..columns {
            assert_eq!(animals.iter().skip(column).step_by(columns).sum::<f64>(), 9.0 * sites as f64, "{boundary}");
        }
        assert!(animals.iter().filter(|&&u| u != 9.0).count() > animals.len() / 2);
        assert!(animals.iter().zip(&expected).filter(|(a, b)| a != b).count() <= animals.len() / 200);
        assert_close("normals", rest, &expected[animals.len()..], 1e-4);
    }
}

/// The loops inside the draws come to more than a driver lets one dispatch make.
fn many_steps_of_draws(target: Target) {
    for (equation, sites, steps) in
        [("n[i] + poisson(11)", 3, 7000), ("n[i-1] + gamma(1, 1) + gamma(2, 1) + gamma(3, 1)", 9000, 1)]
    {
        let state = format!("state.n = {{ size = {sites}, boundary = 'periodic', mean = 0, sd = 0 }}");
        let model = for_test(&format!("model.equations = 'next n[i] = {equation}'\n{state}")).model;
        let Some([found, expected]) = both(target, &model, &vec![0.0; 8 * sites], steps) else { return };
        assert_close(equation, &found, &expected, 2e-3);
    }
}
