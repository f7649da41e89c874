//! The kernels of an analysis in blocks.

use super::*;
use crate::backend::blocks::{Action, Apply, Kernels, Near, Solve, TILE, Term};
use crate::backend::cpu::blocks::Isa;

on_every_target!(blocks_agree_with_the_reference);

pub(super) fn kernels(target: Target) -> Option<Kernels> {
    match target {
        Target::Cpu => Some(Kernels::cpu()),
        // The best of the portable sets may itself be below the best of all.
        Target::Older(n) => Some(Kernels::Cpu(Isa::Portable(*levels().iter().rev().nth(2 - n)?))),
        #[cfg(feature = "gpu")]
        Target::Gpu(setup) => Some(Kernels::Gpu(Box::new(unless_missing(setup.blocks())?))),
    }
}

fn blocks_agree_with_the_reference(target: Target) {
    let Some(kernels) = kernels(target) else { return };
    for members in [2, 7, 20, 67] {
        every_kernel(&kernels, members);
    }
}

pub(super) fn every_kernel(kernels: &Kernels, members: usize) {
    solves(kernels, members);
    applies(kernels, members, Action::Transform, 19);
    applies(kernels, members, Action::Replay, 700);
}

fn centred(row: &[f64]) -> Vec<f64> {
    row.iter().map(|x| x - row.iter().sum::<f64>() / row.len() as f64).collect()
}

fn solves(kernels: &Kernels, members: usize) {
    // Faint and sharp readings, fewer than the members and more, and last too sharp for f32.
    let cases = [(1, 0.01), (3, 3.0), (50, 1.0), (4500, 0.1), (2, 1e4)];
    let rows = cases.map(|(count, size): (usize, f64)| {
        let row = |values: &[f64]| {
            let anomalies = centred(&values[..members]);
            [&anomalies[..], &[values[members], anomalies.iter().map(|s| s * s).sum()]].concat()
        };
        let values = normals(count as u64, count * (members + 1), 0.0, size / (members as f64).sqrt());
        values.chunks(members + 1).map(row).collect::<Vec<_>>()
    });
    let nodes = rows.each_ref().map(|rows| {
        rows.iter().enumerate().map(|(n, row)| Near { row, weight: 1.0 / (1 + n % 5) as f32 }).collect::<Vec<_>>()
    });
    for (widening, root) in [(0.0, false), (0.0, true), (0.4, true), (1.0, true), (1.0, false)] {
        let solve = Solve { members, widening, root };
        let expected = Kernels::Reference.solve::<f64>(solve, &nodes).unwrap();
        for (n, (got, expected)) in kernels.solve::<f32>(solve, &nodes).unwrap().iter().zip(expected).enumerate() {
            let got: Vec<f64> = got.iter().map(|&x| x.into()).collect();
            assert_close(&format!("{members} members, node {n}, {widening} {root}"), &got, &expected, 2e-4);
        }
    }
}

fn applies(kernels: &Kernels, members: usize, action: Action, terms: usize) {
    let length = if action == Action::Transform { members * members } else { 2 * members };
    let items: Vec<f32> = normals(1, terms * length, 0.0, 0.3 / members as f64).iter().map(|&x| x as f32).collect();
    let term = |(n, item)| Term { item, weights: std::array::from_fn(|column| ((n + column) % 4) as f32 / 4.0) };
    let tiles = [terms, 0, 1].map(|count| items.chunks(length).take(count).enumerate().map(term).collect());
    for layers in [1, 2, 17] {
        let apply = Apply { action, members, layers, tiles: &tiles };
        let before = normals(2, tiles.len() * layers * members * TILE, 0.0, 1.0);
        let [got, expected] = [kernels, &Kernels::Reference].map(|kernels| {
            let mut block: Vec<f32> = before.iter().map(|&x| x as f32).collect();
            kernels.apply(&apply, &mut block).unwrap();
            block.into_iter().map(f64::from).collect::<Vec<_>>()
        });
        assert_ne!(expected, before);
        assert_close(&format!("{action:?}, {members} members, {layers} layers"), &got, &expected, 1e-5);
    }
}

/// The closed form, against refitting the update without each member in turn.
#[test]
fn the_left_out_variance_is_the_error_on_a_member_that_is_left_out() {
    const MEMBERS: usize = 60;
    const READINGS: usize = 40;
    let scale = 1.0 / (MEMBERS as f64 - 1.0).sqrt();
    let [mut formula, mut refitted] = [0.0; 2];
    for seed in 0..10 {
        // The cell is the first reading's quantity plus something that is not read.
        let values = normals(seed, (READINGS + 1) * MEMBERS, 0.0, 1.0);
        let (unread, read) = values.split_at(MEMBERS);
        let z: Vec<f64> = unread.iter().zip(read).map(|(a, b)| a + b).collect();
        let noise = normals(50 + seed, READINGS * MEMBERS, 0.0, 1.0);
        let solve = |rows: Vec<Vec<f64>>, members| {
            let node = rows.iter().map(|row| Near { row, weight: 1.0 }).collect();
            Kernels::Reference.solve::<f64>(Solve { members, widening: 1.0, root: false }, &[node]).unwrap().remove(0)
        };
        let row = |own: &[f64], value: f64| {
            let s: Vec<f64> = centred(own).iter().map(|x| scale * x).collect();
            let innovation = value - own.iter().sum::<f64>() / own.len() as f64;
            [&s[..], &[scale * innovation, s.iter().map(|s| s * s).sum()]].concat()
        };
        let kept = solve(read.chunks(MEMBERS).map(|own| row(own, 0.0)).collect(), MEMBERS);
        let dot = crate::linear::dot;
        let anomalies = centred(&z);
        formula += anomalies.iter().zip(kept.chunks(MEMBERS)).map(|(z, row)| z * dot(row, &anomalies)).sum::<f64>();
        for j in 0..MEMBERS {
            let without = |all: &[f64]| [&all[..j], &all[j + 1..]].concat();
            let rows =
                read.chunks(MEMBERS).zip(noise.chunks(MEMBERS)).map(|(own, e)| row(&without(own), own[j] + e[j]));
            let weights = solve(rows.collect(), MEMBERS - 1).split_off((MEMBERS - 1).pow(2));
            let others = without(&z);
            let mean = others.iter().sum::<f64>() / others.len() as f64;
            refitted += (mean + dot(&centred(&others), &weights) - z[j]).powi(2);
        }
    }
    // A member lies further from the others' mean than from that of all, by J / (J − 1).
    formula *= (MEMBERS as f64 * scale * scale).powi(2);
    assert!((formula / refitted - 1.0).abs() < 0.08, "{formula} {refitted}");
}
