//! The kernels of an analysis in blocks. Many nodes are solved at once, with a thread for each element of a matrix.

use std::collections::HashMap;
use std::mem::swap;
use std::sync::{Arc, Mutex, MutexGuard};

use super::array::Array;
use super::device::{Device, lock};
use super::matrix::cut;
use super::queue::{Queue, Slot, floats};
use super::shader::{Shader, args, shader};
use super::tuning::{ITERATIONS, Tuning};
use crate::backend::Info;
use crate::backend::blocks::{Action, Apply, Near, Real, Solve, TILE, information, root_steps};
use crate::backend::choice::no_gpu;
use crate::error::Result;

/// The matrices that a node needs while it is solved.
const SHEETS: usize = 7;
/// The root's iteration is fixed beforehand. It converges for eigenvalues down to the square of this, times the
/// trace, and f32 holds no smaller ones.
const LEAST_ROOT: f32 = 1e-4;
/// The readings that a thread adds up before its sum joins the total, which keeps the rounding small.
const READINGS: usize = 2048;

args!(SquareArgs {
    nodes: u32,
    to: u32,
    left: u32,
    right: u32,
    first: u32,
    last: u32,
    along_ones: u32,
    factor: f32,
    diagonal: f32,
});
args!(TermArgs { tiles: u32, layers: u32, first: u32, last: u32 });

/// The most queues. The threads share them, so that one copies its block while another's is on the device.
const QUEUES: usize = 4;

pub struct GpuBlocks(Vec<Mutex<Queue>>);

/// Slices of the host, one after another, and each only once.
#[derive(Default)]
struct Packed {
    words: Vec<u32>,
    positions: HashMap<usize, u32>,
}

impl Packed {
    fn position<R: Real>(&mut self, values: &[R]) -> u32 {
        *self.positions.entry(values.as_ptr().addr()).or_insert_with(|| {
            let position = self.words.len() as u32;
            self.words.extend(values.iter().map(|&x| (x.into() as f32).to_bits()));
            position
        })
    }
}

/// Where each list starts, and where the last ends, and then the lists.
fn joined(lists: Vec<Vec<u32>>) -> Vec<u32> {
    let mut words = vec![lists.len() as u32 + 1];
    for (n, list) in lists.iter().enumerate() {
        words.push(words[n] + list.len() as u32);
    }
    words.extend(lists.into_iter().flatten());
    words
}

impl GpuBlocks {
    pub fn open(number: usize) -> Result<Self> {
        let device = Device::shared(true, number)?.ok_or_else(no_gpu)?;
        Self::on(&device, device.tuning())
    }

    pub fn on(device: &Arc<Device>, tuning: Tuning) -> Result<Self> {
        let queue = |_| Ok(Queue::new(device.clone(), tuning, 1)?.into());
        (0..QUEUES).map(queue).collect::<Result<_>>().map(Self)
    }

    /// The calling thread's.
    pub fn queue(&self) -> MutexGuard<'_, Queue> {
        lock(&self.0[rayon::current_thread_index().unwrap_or(0) % self.0.len()])
    }

    pub fn info(&self) -> Info {
        self.queue().device.describe()
    }

    pub fn solve(&self, solve: Solve, nodes: &[&[Near]]) -> Result<Vec<Vec<f32>>> {
        let q = &mut *self.queue();
        let most = (q.tuning.shard.min(1 << 25) / (SHEETS * (solve.members + 1) * solve.members)).max(1);
        let mut solved = Vec::with_capacity(nodes.len());
        for batch in cut(0..nodes.len(), nodes.len().div_ceil(nodes.len().div_ceil(most).max(1)).max(1)) {
            solved.extend(solve_together(q, solve, &nodes[batch])?);
        }
        Ok(solved)
    }

    pub fn apply<R: Real>(&self, apply: &Apply<R>, block: &mut [f32]) -> Result<()> {
        let &Apply { action, members, layers, tiles } = apply;
        let longest = tiles.iter().map(Vec::len).max().unwrap_or(0);
        if longest == 0 {
            return Ok(());
        }
        let mut items = Packed::default();
        let mut lists = vec![Vec::new(); tiles.len()];
        for (list, terms) in lists.iter_mut().zip(tiles) {
            for term in terms {
                list.push(items.position(term.item));
                list.extend(term.weights.map(f32::to_bits));
            }
        }
        let q = &mut *self.queue();
        let values = Array::of(q, bytemuck::cast_slice(block))?;
        let items = Array::of(q, &items.words)?;
        let lists = Array::of(q, &joined(lists))?;
        // The length of the loop that is cut into dispatches, and the iterations within one of its rounds.
        let (shader, threads, rounds, effort, result) = match action {
            Action::Transform => {
                let work = q.reserve(Slot::Work, block.len())?;
                (shader!("blocks/terms", "blocks/transform"), layers.div_ceil(4) * members, members, longest + 1, work)
            }
            Action::Replay => {
                (shader!("blocks/terms", "blocks/steps"), layers, longest, 2 * members, values.buffer.clone())
            }
        };
        let shader = shader.count("MEMBERS", members).count("TILE", TILE).looks_up(&lists.buffer);
        for part in cut(0..rounds, (ITERATIONS / effort).max(1)) {
            let [first, last] = [part.start as u32, part.end as u32];
            let args = TermArgs { tiles: tiles.len() as u32, layers: layers as u32, first, last };
            let buffers = [&values.buffer, &items.buffer];
            q.dispatch(&shader.clone().effort(part.len() * effort), &args, &buffers, tiles.len() * TILE * threads)?;
        }
        q.download(&result, 0..block.len(), |words| block.copy_from_slice(bytemuck::cast_slice(words)))
    }
}

fn solve_together(q: &mut Queue, Solve { members, widening, root }: Solve, nodes: &[&[Near]]) -> Result<Vec<Vec<f32>>> {
    let mut rows = Packed::default();
    let mut list = |node: &[Near]| {
        node.iter().flat_map(|near| [rows.position(&near.row[..=members]), near.weight.to_bits()]).collect()
    };
    let lists = Array::of(q, &joined(nodes.iter().map(|node| list(node)).collect()))?;
    let rows = Array::of(q, &rows.words)?;
    let span = (members + 1) * members;
    let sheet = nodes.len() * span;
    let sheets = Array::new(q, SHEETS * sheet)?;
    let along_ones: Vec<f64> = nodes.iter().map(|node| information(node, members) / (members - 1) as f64).collect();
    let [along_ones] = q.stage([&floats(&along_ones)])?;

    let usual = SquareArgs { nodes: nodes.len() as u32, along_ones, ..bytemuck::Zeroable::zeroed() };
    let mut run = |shader: Shader, args: SquareArgs| {
        q.dispatch(
            &shader.count("MEMBERS", members).looks_up(&lists.buffer),
            &args,
            &[&sheets.buffer, &rows.buffer],
            sheet,
        )
    };
    let product = || shader!("blocks/square", "blocks/product").effort(members);
    let scale = |step: usize| shader!("blocks/square", "blocks/scale").count("STEP", step).effort(members);
    let [add_left_out, by_trace, mean_weights] = [0, 1, 2];
    let of = |to, left, right, factor, diagonal| SquareArgs { to, left, right, factor, diagonal, ..usual };
    let [mut kalman, noise, mut spare, kept, mut y, mut z, step] = std::array::from_fn(|n| (n * sheet) as u32);

    let longest = nodes.iter().map(|node| node.len()).max().unwrap_or(0);
    for part in cut(0..longest.max(1), READINGS) {
        let args = SquareArgs { to: kalman, left: noise, first: part.start as u32, last: part.end as u32, ..usual };
        run(shader!("blocks/square", "blocks/gram").effort(part.len()), args)?;
    }
    for first in 0..members as u32 {
        run(
            shader!("blocks/square", "blocks/pivot").effort(1),
            SquareArgs { to: spare, left: kalman, first, ..usual },
        )?;
        swap(&mut kalman, &mut spare);
    }
    // M = K·((1 − widening)I + widening·(c²I + Σρ²ssᵀ)K).
    run(scale(add_left_out), of(noise, noise, kalman, 0.0, 0.0))?;
    run(product(), of(spare, noise, kalman, widening as f32, 1.0 - widening as f32))?;
    run(product(), of(kept, kalman, spare, 1.0, 0.0))?;
    let mut result = kept;
    if root {
        // The coupled Newton-Schulz iteration, from Y = M over its trace and Z = I.
        run(scale(by_trace), of(y, kept, kept, -1.0, 0.0))?;
        run(product(), of(z, y, y, 0.0, 1.0))?;
        for alpha in root_steps(LEAST_ROOT) {
            run(product(), of(step, z, y, -0.5 * alpha.powi(3), 1.5 * alpha))?;
            run(product(), of(spare, y, step, 1.0, 0.0))?;
            swap(&mut y, &mut spare);
            run(product(), of(spare, step, z, 1.0, 0.0))?;
            swap(&mut z, &mut spare);
        }
        run(scale(by_trace), of(y, y, kept, 0.5, 0.0))?;
        result = y;
    }
    run(scale(mean_weights), of(result, kalman, kalman, 0.0, 0.0))?;
    let each = |words: &[u32]| words.chunks(span).map(|node| bytemuck::cast_slice(node).to_vec()).collect();
    q.download(&sheets.buffer, result as usize..result as usize + sheet, each)
}
