//! Takes one particle filter through the calls.
//!
//! Between two resamplings its members are independent. So a few blocks at a time go through many runs, and stay in
//! the first cache. What the calls give is worked out beforehand, with a run in each lane.

use super::Plan;
use super::code::Code;
use super::interpret::{Span, interpret};
use super::normals::{Crossing, GROUP, Normals};
use super::weights::Weights;
use crate::backend::bridge::{Bridge, Ranks};
use crate::backend::cpu::simd::simd;
use crate::backend::lattice::Lattice;
use crate::backend::replay::{BLOCK, Block, Stint};
use crate::model::program::Leaf;

#[derive(Default)]
pub struct Members {
    pub weights: Weights,
    /// For each of a code's `given` registers, its value in each run.
    given: Vec<Block>,
    /// For each of its draws.
    normals: Vec<Normals>,
    bridges: Vec<Option<Bridge>>,
    crossings: Vec<Crossing>,
    /// What the members are ranked by.
    keys: Vec<f64>,
    ranks: Ranks,
}

impl Members {
    pub fn run(&mut self, plan: &Plan, registers: &mut [Block], filter: usize) {
        let Plan { level, replay, slots, .. } = *plan;
        replay.each_stint(|stint| {
            let lanes = &mut registers[plan.registers..][..plan.width / BLOCK * slots];
            for (n, part) in replay.parts.iter().enumerate().filter(|(_, part)| stint.resample && part.len() > 1) {
                self.weights.weigh(level, lanes, slots, part);
                self.weights.resample(level, lanes, slots, part, replay.offset(stint.numbers.start, filter, n));
            }
            if !stint.runs.is_empty() {
                let (code, kept, _) = plan.codes[stint.routine][0];
                self.prepare_draws(plan, lanes, code, stint, filter);
                self.prepare_given(plan, registers, (code, kept), stint);
                self.advance(plan, registers, (code, kept), stint, filter);
            }
        });
    }

    fn prepare_draws(&mut self, plan: &Plan, lanes: &[Block], code: &Code, stint: &Stint, filter: usize) {
        let room = self.normals.len().max(code.draws.len());
        self.normals.resize(room, Normals::ZERO);
        self.crossings.resize(room, Crossing::ZERO);
        let ranked_by = plan.replay.ranked_by;
        let bridge = |&draw: &u32| ranked_by.and_then(|_| Bridge::new(plan.replay.key, &stint.numbers, filter, draw));
        self.bridges.clear();
        self.bridges.extend(code.draws.iter().map(bridge));
        if let Some(slot) = ranked_by.filter(|_| !code.draws.is_empty()) {
            self.keys.clear();
            lanes.chunks(plan.slots).for_each(|block| self.keys.extend(&block[slot]));
            simd!(plan.level, _s => self.ranks.find(&self.keys));
        }
    }

    fn prepare_given(&mut self, plan: &Plan, registers: &mut [Block], (code, kept): (&Code, usize), stint: &Stint) {
        let runs = &stint.runs;
        let mut given = |leaf: Leaf, to: &mut Block| {
            to.iter_mut().zip(runs).for_each(|(to, &(call, k))| *to = call.given(leaf, k, plan.replay.inputs));
            let last = to[runs.len() - 1];
            to[runs.len()..].fill(last);
        };
        interpret(plan.level, &code.for_each_run, registers, Span::kept(kept), &mut given);
        self.given.clear();
        self.given.extend(code.given.iter().map(|&index| registers[kept + index]));
    }

    fn advance(
        &mut self,
        plan: &Plan,
        registers: &mut [Block],
        (code, kept): (&Code, usize),
        stint: &Stint,
        filter: usize,
    ) {
        let (level, all) = (plan.level, plan.width / BLOCK);
        for first in (0..all).step_by(GROUP) {
            let blocks = first..all.min(first + GROUP);
            for (bridge, crossing) in self.bridges.iter().zip(&mut self.crossings) {
                bridge
                    .iter()
                    .for_each(|bridge| crossing.start(level, bridge, &self.ranks.of.as_chunks().0[blocks.clone()]));
            }
            for (done, run) in stint.numbers.clone().enumerate() {
                simd!(level, _s => for (&index, values) in code.given.iter().zip(&self.given) {
                    registers[kept + index] = [values[done]; BLOCK];
                });
                for (n, &draw) in code.draws.iter().enumerate() {
                    let factors = self.bridges[n].map(|bridge| bridge.step(done).map(|x| x as f32));
                    if factors.is_none_or(|[.., of_own]| of_own > 0.0) {
                        let lattice = Lattice::new(plan.replay.key, run, filter, draw, plan.width);
                        self.normals[n].draw(level, lattice, blocks.clone());
                    }
                    if let Some(factors) = factors {
                        self.crossings[n].step(level, factors, &mut self.normals[n], blocks.len());
                    }
                }
                let starts = [0, kept, plan.registers + first * plan.slots];
                let span = Span { starts, blocks: blocks.len(), stride: plan.slots, normals: &self.normals };
                interpret(level, &code.for_each_block, registers, span, &mut |_, _| {});
            }
        }
    }
}
