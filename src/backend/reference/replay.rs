//! Runs many small filters over a record of readings.

use crate::backend::replay::{Call, Lanes, RESAMPLE_BELOW, Repeat, Replay};
use crate::model::program::Leaf;

pub fn replay(lanes: &mut Lanes, replay: &Replay) {
    for filter in 0..lanes.filters {
        let mut run = 0;
        for call in replay.calls {
            if call.resample && lanes.width > 1 {
                (0..replay.parts.len()).for_each(|part| resample(lanes, replay, run, filter, part));
            }
            for lane in filter * lanes.width..(filter + 1) * lanes.width {
                call_routine(lanes, replay, call, run, lane);
            }
            run += call.count as usize;
        }
    }
    lanes.summarise(replay.parts);
}

fn call_routine(lanes: &mut Lanes, replay: &Replay, call: &Call, first_run: usize, lane: usize) {
    let whole = &replay.routines[call.routine as usize];
    let mut slots: Vec<f64> = (0..lanes.slots).map(|slot| lanes.at(lane, slot)).collect();
    slots.resize(lanes.slots + whole.spare, 0.0);
    let mut values = Vec::new();
    for (routine, repeat) in whole.parts() {
        for n in 0.. {
            let k = match repeat {
                Repeat::Counted if n < call.count => n,
                Repeat::Once if n == 0 => 0,
                Repeat::While(slot) if slots[slot as usize] > 0.0 => 0,
                _ => break,
            };
            let leaf = |leaf| match leaf {
                Leaf::State(tap) => slots[tap.variable as usize],
                Leaf::Parameter(p) => replay.parameters[p as usize * lanes.filters + lane / lanes.width],
                Leaf::Draw(n) => replay.key.normal(first_run + k as usize, lane, n),
                given => call.given(given, k, replay.inputs),
            };
            let results: Vec<f64> = routine.program.evaluate(&mut values, leaf).collect();
            routine.targets.iter().zip(results).for_each(|(&slot, value)| slots[slot as usize] = value);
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
