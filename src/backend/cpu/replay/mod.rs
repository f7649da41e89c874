//! The replay kernel. A thread takes a *tile* through the whole record while it stays in cache: one
//! block of normal filters, or all the blocks of one particle filter.

mod code;
mod interpret;
mod math;
mod quantiles;
mod weights;

use std::collections::HashMap;

use fearless_simd::Level;

use super::normals::{Cells, count_from, normals};
use super::simd::simd;
use super::workers::Workers;
use crate::backend::random::Key;
use crate::backend::replay::{BLOCK, Block, Lanes, Repeat, Replay};
use crate::model::program::Leaf;
use code::Code;
use interpret::interpret;
use weights::Weights;

/// About what one instruction takes on one block.
const NANOSECONDS: usize = 8;

/// The routines compiled so far, by their ids.
#[derive(Default)]
pub struct Compiled(HashMap<u64, Code>);

/// How every tile is run.
struct Plan<'a> {
    level: Level,
    replay: &'a Replay<'a>,
    /// For each routine that is called, and each of its parts: the code, and the first of its kept registers.
    codes: Vec<Vec<(&'a Code, usize, Repeat)>>,
    /// The registers that come before a tile's slots.
    registers: usize,
    filters: usize,
    width: usize,
    slots: usize,
}

#[derive(Default)]
struct Workspace {
    /// Room for the registers, and for aligning them with cache lines.
    memory: Vec<f64>,
    weights: Weights,
}

pub fn replay(workers: &Workers, compiled: &mut Compiled, lanes: &mut Lanes, replay: &Replay) {
    let mut runs = vec![0; replay.routines.len()];
    replay.calls.iter().for_each(|call| runs[call.routine as usize] += call.count.max(1) as usize);
    let called = || replay.routines.iter().zip(&runs).enumerate().filter(|(_, (_, runs))| **runs > 0);
    let parts =
        || called().flat_map(|(n, (whole, &runs))| whole.parts().map(move |(part, repeat)| (n, part, repeat, runs)));
    for (_, routine, ..) in parts() {
        compiled.0.entry(routine.id).or_insert_with(|| Code::compile(routine));
    }
    let mut registers = parts().map(|(_, routine, ..)| compiled.0[&routine.id].scratch).max().unwrap_or(0);
    let spare = called().map(|(_, (routine, _))| routine.spare).max().unwrap_or(0);
    let mut codes = vec![Vec::new(); runs.len()];
    let mut instructions = 0;
    for (n, routine, repeat, runs) in parts() {
        let code = &compiled.0[&routine.id];
        codes[n].push((code, registers, repeat));
        registers += code.kept;
        instructions += runs * code.for_each_block.len();
    }
    let Lanes { filters, width, slots, .. } = *lanes;
    let plan = Plan { level: workers.level, replay, codes, registers, filters, width, slots };
    let work = (instructions + slots) * (lanes.blocks.len() / slots) * NANOSECONDS;
    let mut moments = lanes.moments.chunks_mut(slots);
    let tiles = lanes.blocks.chunks_mut(width.div_ceil(BLOCK) * slots).map(|blocks| (blocks, moments.next()));
    workers.each(work, tiles.enumerate(), Workspace::default, |space, (tile, (blocks, moments))| {
        space.memory.resize((registers + blocks.len() + spare) * BLOCK + 7, 0.0);
        let skipped = space.memory.as_ptr().align_offset(64).min(7);
        let file = space.memory[skipped..].as_chunks_mut().0;
        file[registers..][..blocks.len()].copy_from_slice(blocks);
        if spare > 0 {
            // Lanes past the last filter must not keep a loop going, so they are given no weight.
            file[registers][(filters - tile * BLOCK).min(BLOCK)..].fill(f64::NEG_INFINITY);
        }
        plan.run(file, &mut space.weights, tile);
        blocks.copy_from_slice(&file[registers..][..blocks.len()]);
        if let Some(moments) = moments {
            for part in replay.parts {
                space.weights.weigh(plan.level, blocks, slots, part);
                space.weights.summarise(plan.level, blocks, part, moments);
            }
        }
    });
}

impl Plan<'_> {
    fn run(&self, registers: &mut [Block], weights: &mut Weights, tile: usize) {
        let mut parameter = |leaf: Leaf, to: &mut Block| {
            let Leaf::Parameter(p) = leaf else { return };
            let row = &self.replay.parameters[p as usize * self.filters..][..self.filters];
            // Lanes past the last filter repeat it.
            let own = if self.width > 1 {
                &row[tile..=tile]
            } else {
                &row[tile * BLOCK..self.filters.min((tile + 1) * BLOCK)]
            };
            to.fill(own[own.len() - 1]);
            to[..own.len()].copy_from_slice(own);
        };
        for &(code, kept, _) in self.codes.iter().flatten() {
            interpret(self.level, &code.for_each_filter, registers, [0, kept, 0], &mut parameter);
        }
        let mut draws = Draws::new(self.level, self.replay.key);
        let mut run = 0;
        for call in self.replay.calls {
            if call.resample && self.width > 1 {
                let lanes = &mut registers[self.registers..];
                for (n, part) in self.replay.parts.iter().enumerate().filter(|(_, part)| part.len() > 1) {
                    weights.weigh(self.level, lanes, self.slots, part);
                    weights.resample(lanes, self.slots, part, self.replay.offset(run, tile, n));
                }
            }
            for &(code, kept, repeat) in &self.codes[call.routine as usize] {
                let give = |registers: &mut [Block], k: u32| {
                    let mut given = |leaf: Leaf, to: &mut Block| to.fill(call.given(leaf, k, self.replay.inputs));
                    interpret(self.level, &code.for_each_run, registers, [0, kept, 0], &mut given);
                };
                for n in 0.. {
                    match repeat {
                        Repeat::Counted if n < call.count => give(registers, n),
                        Repeat::Once if n == 0 => give(registers, 0),
                        Repeat::While(slot) if registers[self.registers + slot as usize].iter().any(|&x| x > 0.0) => {
                            if n == 0 {
                                give(registers, 0);
                            }
                        }
                        _ => break,
                    }
                    self.run_once(registers, &mut draws, tile, (code, kept), run + n as usize);
                }
            }
            run += call.count as usize;
        }
    }

    /// Run `run` of the replay, once what the call gives is in the registers.
    fn run_once(
        &self,
        registers: &mut [Block],
        draws: &mut Draws,
        tile: usize,
        (code, kept): (&Code, usize),
        run: usize,
    ) {
        let blocks = self.width.div_ceil(BLOCK);
        for block in 0..blocks {
            let starts = [0, kept, self.registers + block * self.slots];
            let mut draw = |leaf: Leaf, to: &mut Block| {
                if let Leaf::Draw(n) = leaf {
                    draws.fill(to, run, tile * blocks + block, n);
                }
            };
            interpret(self.level, &code.for_each_block, registers, starts, &mut draw);
        }
    }
}

/// Standard normals for a block of lanes. One hash gives four, so the last four are kept.
struct Draws {
    level: Level,
    key: Key,
    /// The run, the block and the number of the four that `values` holds.
    held: Option<(usize, usize, u32)>,
    values: [[f32; BLOCK]; 4],
}

impl Draws {
    fn new(level: Level, key: Key) -> Self {
        Self { level, key, held: None, values: [[0.0; BLOCK]; 4] }
    }

    fn fill(&mut self, to: &mut Block, run: usize, block: usize, n: u32) {
        let wanted = Some((run, block, n / 4));
        if std::mem::replace(&mut self.held, wanted) != wanted {
            let mut columns = [0; BLOCK];
            count_from(block * BLOCK, BLOCK, &mut columns);
            let cells =
                Cells { first_row: run, rows: &[0; BLOCK], columns: &columns, noisy_columns: u32::MAX as usize };
            normals(self.level, self.key, cells, (n / 4, 4), self.values.as_flattened_mut(), BLOCK);
        }
        let values = &self.values[n as usize % 4];
        simd!(self.level, _s => for lane in 0..BLOCK {
            to[lane] = f64::from(values[lane]);
        });
    }
}
