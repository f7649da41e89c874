//! Runs many small filters over a record of readings.

use std::collections::HashMap;

use crate::backend::bridge::{Bridge, Ranks};
use crate::backend::lattice::{Lattice, uniform};
use crate::backend::replay::{Call, Lanes, RESAMPLE_BELOW, Repeat, Replay, Routine, Stint};
use crate::model::program::Leaf;
use crate::model::special::normal_quantile;

pub fn replay(lanes: &mut Lanes, replay: &Replay) {
    for filter in 0..lanes.filters {
        if lanes.width == 1 {
            replay.calls.iter().for_each(|call| call_routine(lanes, replay, call, filter));
        } else {
            replay.each_stint(|stint| run_members(lanes, replay, stint, filter));
        }
    }
    lanes.summarise(replay.parts);
}

fn run_members(lanes: &mut Lanes, replay: &Replay, stint: &Stint, filter: usize) {
    if stint.resample {
        (0..replay.parts.len()).for_each(|part| resample(lanes, replay, stint.numbers.start, filter, part));
    }
    let own = filter * lanes.width..(filter + 1) * lanes.width;
    let mut ranks = Ranks::default();
    if let Some(slot) = replay.ranked_by {
        ranks.find(&own.clone().map(|lane| lanes.at(lane, slot)).collect::<Vec<_>>());
    }
    let routine = &replay.routines[stint.routine];
    for (member, lane) in own.enumerate() {
        let mut draws = HashMap::new();
        for leaf in routine.program.leaves() {
            if let Leaf::Draw(n) = leaf {
                let lattice = |run| Lattice::new(replay.key, run, filter, n, lanes.width);
                let mut normals: Vec<f64> =
                    stint.numbers.clone().map(|run| normal_quantile(lattice(run).uniform(member))).collect();
                if let Some((bridge, &rank)) =
                    Bridge::new(replay.key, &stint.numbers, filter, n).zip(ranks.of.get(member))
                {
                    cross(bridge, rank, &mut normals);
                }
                draws.insert(leaf, normals);
            }
        }
        let mut slots: Vec<f64> = (0..lanes.slots).map(|slot| lanes.at(lane, slot)).collect();
        for (done, &(call, k)) in stint.runs.iter().enumerate() {
            run(routine, &mut slots, |leaf| match leaf {
                Leaf::Draw(_) => draws[&leaf][done],
                _ => shared(replay, (filter, lanes.filters), (call, k), leaf),
            });
        }
        (0..lanes.slots).for_each(|slot| lanes.set(lane, slot, slots[slot]));
    }
}

/// Turns the ξ of a stint's runs into the z of the bridge.
fn cross(bridge: Bridge, rank: u32, normals: &mut [f64]) {
    let [first, second] = bridge.lattices.map(|lattice| normal_quantile(uniform(lattice.at(rank))));
    let [a, b, c] = bridge.start();
    let mut sum = a * first;
    let mut trend = b * sum + c * second;
    for (done, z) in normals.iter_mut().enumerate() {
        let [a, b, c] = bridge.step(done);
        *z = a * sum + b * trend + c * *z;
        sum -= *z;
        trend -= sum;
    }
}

/// A leaf that is the same in all the lanes of one of so many filters, in a call's run `k`.
fn shared(replay: &Replay, (filter, filters): (usize, usize), (call, k): (&Call, u32), leaf: Leaf) -> f64 {
    match leaf {
        Leaf::Parameter(p) => replay.parameters[p as usize * filters + filter],
        given => call.given(given, k, replay.inputs),
    }
}

fn run(routine: &Routine, slots: &mut [f64], other: impl Fn(Leaf) -> f64) {
    let leaf = |leaf| if let Leaf::State(tap) = leaf { slots[tap.variable as usize] } else { other(leaf) };
    let results: Vec<f64> = routine.program.evaluate(&mut Vec::new(), leaf).collect();
    routine.targets.iter().zip(results).for_each(|(&slot, value)| slots[slot as usize] = value);
}

/// For a filter of one lane.
fn call_routine(lanes: &mut Lanes, replay: &Replay, call: &Call, lane: usize) {
    let whole = &replay.routines[call.routine as usize];
    let mut slots: Vec<f64> = (0..lanes.slots).map(|slot| lanes.at(lane, slot)).collect();
    slots.resize(lanes.slots + whole.spare, 0.0);
    for (routine, repeat) in whole.parts() {
        for n in 0.. {
            let k = match repeat {
                Repeat::Counted if n < call.count => n,
                Repeat::Once if n == 0 => 0,
                Repeat::While(slot) if slots[slot as usize] > 0.0 => 0,
                _ => break,
            };
            run(routine, &mut slots, |leaf| shared(replay, (lane, lanes.filters), (call, k), leaf));
        }
    }
    (0..lanes.slots).for_each(|slot| lanes.set(lane, slot, slots[slot]));
}

/// Systematic resampling: lane j copies the first lane whose cumulative weight is over (j + offset) / N.
fn resample(lanes: &mut Lanes, replay: &Replay, run: usize, filter: usize, part: usize) {
    let offset = replay.offset(run, filter, part);
    let part = &replay.parts[part];
    let count = lanes.width as f64;
    let (weights, top) = lanes.weights(filter, part);
    let total: f64 = weights.iter().sum();
    let squares: f64 = weights.iter().map(|weight| weight * weight).sum();
    if total * total >= RESAMPLE_BELOW * count * squares {
        return;
    }
    let first = filter * lanes.width;
    let mut copies = Vec::new();
    let mut reached = 0.0;
    for (lane, weight) in (first..).zip(&weights) {
        reached += weight;
        while copies.len() < lanes.width && (copies.len() as f64 + offset) / count < reached / total {
            copies.push(part.clone().map(|slot| lanes.at(lane, slot)).collect::<Vec<_>>());
        }
    }
    for (lane, copy) in (first..).zip(copies) {
        part.clone().zip(copy).for_each(|(slot, value)| lanes.set(lane, slot, value));
        lanes.set(lane, part.start, top + (total / count).ln());
    }
}
