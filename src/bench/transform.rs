//! Checks the kernels of `analyse` against the reference, and then times them.

use super::case::Nominal;
use super::device::Timing;
use super::kernel::compare;
use super::{Figures, Settings, Size};
use crate::analysis::members::centre;
use crate::backend::BackendKind;
use crate::backend::blocks::{Action, Apply, Kernels, Near, Solve, TILE, Term};
use crate::backend::random::{Key, Purpose};
use crate::error::Result;
use crate::linear::dot;

/// The levels and variables of a column, the readings near a node, and the nodes that a tile blends.
const LAYERS: usize = 32;
const READINGS: usize = 100;
const BLENDED: usize = 4;
/// The values of a call, which any device's buffers hold.
const BLOCK: usize = 1 << 24;

pub fn measure(size: Size, kind: BackendKind, settings: &Settings) -> Result<Figures> {
    let kernels = Kernels::open(kind, 0, 0)?;
    let small = Case::new(Size { d: 2 * TILE * LAYERS, members: size.members.min(50) });
    let results = |kernels: &Kernels| {
        let each = [Action::Transform, Action::Replay].map(|action| small.run(kernels, action));
        Ok(each.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().map(f64::from).collect())
    };
    let [got, expected]: [Result<Vec<f64>>; 2] = [&kernels, &Kernels::Reference].map(results);
    let error = compare(&got?, &expected?, 2e-4)?;

    let case = Case::new(size);
    let timings = settings.repeat(|| Timing::of(|| case.run(&kernels, Action::Transform).map(drop)))?;
    // Applying the transforms alone: how many products solve one is the backend's own affair.
    let nominal = Nominal { steps: 1.0, flops: 2.0 * size.members as f64, bytes: 8.0 };
    Ok(Figures { timing: timings[0], nominal: Some(nominal), traffic: None, stages: Vec::new(), error })
}

/// A node for each tile.
struct Case {
    members: usize,
    rows: Vec<Vec<f64>>,
    values: Vec<f32>,
}

impl Case {
    fn new(Size { d, members }: Size) -> Self {
        let key = Key::new(1, Purpose::Prior, 0);
        let row = |n: usize| {
            let mut row: Vec<f64> = (0..=members).map(|j| key.normal(n, j, 0) / (members as f64).sqrt()).collect();
            centre(&mut row[..members]);
            row.push(dot(&row[..members], &row[..members]));
            row
        };
        let values = (0..d.next_multiple_of(TILE * LAYERS) * members).map(|n| key.normal(n, 0, 1) as f32).collect();
        Self { members, rows: (0..READINGS).map(row).collect(), values }
    }

    fn run(&self, kernels: &Kernels, action: Action) -> Result<Vec<f32>> {
        let members = self.members;
        let of_tile = TILE * LAYERS * members;
        let mut values = self.values.clone();
        for block in values.chunks_mut(BLOCK.next_multiple_of(of_tile)) {
            let count = block.len() / of_tile;
            let near = |node: usize, n: usize| Near { row: &self.rows[n], weight: 1.0 / (1 + (node + n) % 7) as f32 };
            let nodes: Vec<Vec<Near>> = (0..count).map(|node| (0..READINGS).map(|n| near(node, n)).collect()).collect();
            let solved = kernels.solve::<f32>(Solve { members, widening: 1.0, root: true }, &nodes)?;
            let length = members * if action == Action::Transform { members } else { 2 };
            let term = |node: usize| Term { item: &solved[node % count][..length], weights: [0.25; TILE] };
            let tiles: Vec<Vec<_>> = (0..count).map(|tile| (tile..tile + BLENDED).map(term).collect()).collect();
            kernels.apply(&Apply { action, members, layers: LAYERS, tiles: &tiles }, block)?;
        }
        Ok(values)
    }
}
