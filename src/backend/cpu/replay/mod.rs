//! The replay kernel. A thread takes a *tile* through the whole record while it stays in cache: one
//! block of normal filters, or all the blocks of one particle filter.

mod code;
mod interpret;
mod math;
mod members;
#[cfg_attr(not(target_arch = "x86_64"), path = "absent.rs")]
mod native;
mod normals;
mod quantiles;
mod resample;
mod weights;

use std::collections::HashMap;

use fearless_simd::Level;

use super::workers::Workers;
use crate::backend::replay::{BLOCK, Block, Lanes, Repeat, Replay, Routine};
use crate::model::program::Leaf;
use code::Code;
use interpret::{Span, interpret};
use members::Members;

/// About what one operation takes on one block.
const NANOSECONDS: usize = 4;

/// Making machine code takes about as long as interpreting a routine on so many blocks. Both give the same bits.
const WORTH_MACHINE_CODE: usize = 2000;

/// The routines compiled so far, by their ids and whether filters have members, with the blocks that each has run on.
#[derive(Default)]
pub struct Compiled(HashMap<(u64, bool), (Code, usize)>);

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
    members: Members,
}

pub fn replay(workers: &Workers, compiled: &mut Compiled, lanes: &mut Lanes, replay: &Replay) {
    let mut runs = vec![0; replay.routines.len()];
    replay.calls.iter().for_each(|call| runs[call.routine as usize] += call.count.max(1) as usize);
    let called = || replay.routines.iter().zip(&runs).enumerate().filter(|(_, (_, runs))| **runs > 0);
    let parts =
        || called().flat_map(|(n, (whole, &runs))| whole.parts().map(move |(part, repeat)| (n, part, repeat, runs)));
    let Lanes { filters, width, slots, .. } = *lanes;
    let all_blocks = lanes.blocks.len() / slots;
    for (_, routine, _, runs) in parts() {
        let entry = compiled.0.entry((routine.id, width > 1));
        let (code, used) = entry.or_insert_with(|| (Code::compile(routine, width > 1), 0));
        if *used < WORTH_MACHINE_CODE {
            *used += runs * all_blocks;
            if *used >= WORTH_MACHINE_CODE {
                native::compile(workers.level, code);
            }
        }
    }
    let code_of = |routine: &Routine| &compiled.0[&(routine.id, width > 1)].0;
    let mut registers = parts().map(|(_, routine, ..)| code_of(routine).scratch).max().unwrap_or(0);
    let spare = called().map(|(_, (routine, _))| routine.spare).max().unwrap_or(0);
    let mut codes = vec![Vec::new(); runs.len()];
    let mut instructions = 0;
    for (n, routine, repeat, runs) in parts() {
        let code = code_of(routine);
        codes[n].push((code, registers, repeat));
        registers += code.kept;
        instructions += runs * routine.program.nodes.len();
    }
    let plan = Plan { level: workers.level, replay, codes, registers, filters, width, slots };
    let work = (instructions + slots) * all_blocks * NANOSECONDS;
    // Many particle filters fill no cache, so a reading should not write all their slots back.
    let mut is_changed = vec![replay.calls.iter().any(|call| call.resample); slots + spare];
    parts().flat_map(|(_, routine, ..)| &routine.targets).for_each(|&slot| is_changed[slot as usize] = true);
    let changed: Vec<usize> = (0..slots).filter(|&slot| is_changed[slot]).collect();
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
        plan.start(file, tile);
        if width > 1 {
            space.members.run(&plan, file, tile);
        } else {
            plan.run(file);
        }
        let results = &file[registers..][..blocks.len()];
        for (block, results) in blocks.chunks_mut(slots).zip(results.chunks(slots)) {
            changed.iter().for_each(|&slot| block[slot] = results[slot]);
        }
        if let Some(moments) = moments {
            for part in replay.parts {
                space.members.weights.weigh(plan.level, results, slots, part);
                space.members.weights.summarise(plan.level, results, part, moments);
            }
        }
    });
}

impl Plan<'_> {
    /// Works out what the parameters decide.
    fn start(&self, registers: &mut [Block], tile: usize) {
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
            interpret(self.level, &code.for_each_filter, registers, Span::kept(kept), &mut parameter);
        }
    }

    /// Takes a block of filters of one lane through the calls.
    fn run(&self, registers: &mut [Block]) {
        for call in self.replay.calls {
            for &(code, kept, repeat) in &self.codes[call.routine as usize] {
                let give = |registers: &mut [Block], k: u32| {
                    let mut given = |leaf: Leaf, to: &mut Block| to.fill(call.given(leaf, k, self.replay.inputs));
                    interpret(self.level, &code.for_each_run, registers, Span::kept(kept), &mut given);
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
                    let span = Span { starts: [0, kept, self.registers], blocks: 1, stride: 0, normals: &[] };
                    interpret(self.level, &code.for_each_block, registers, span, &mut |_, _| {});
                }
            }
        }
    }
}
