//! The replay kernel, in f64: a dispatch for each call, with a thread for each lane.

use std::collections::HashMap;
use std::fmt::Write;

use super::bounded_loop;
use super::queue::{Queue, Slot};
use super::shader::{Shader, args, shader};
use super::tuning::{ITERATIONS, MOST_WORK, effort_of};
use crate::backend::replay::{BLOCK, Call, Lanes, RESAMPLE_BELOW, Replay, Routine};
use crate::error::Result;
use crate::model::program::{Binary, Leaf, Node, Ternary, Unary};

args!(CallArgs {
    time: f64,
    dt: f64,
    value: f64,
    sd: f64,
    key: [u32; 2],
    first_step: u32,
    first_run: u32,
    runs: u32,
    lanes: u32,
    first_lane: u32,
    slots: u32,
    width: u32,
    filters: u32,
    inputs: u32,
    spare: u32,
});

args!(ResampleArgs {
    key: [u32; 2],
    stage: u32,
    event: u32,
    lanes: u32,
    first_lane: u32,
    slots: u32,
    width: u32,
    first_slot: u32,
    end_slot: u32,
});

/// The shaders of the routines so far, by their ids.
#[derive(Default)]
pub struct Compiled(HashMap<u64, Shader<'static>>);

/// Some of the filters, on the device.
struct Batch {
    /// The slots, the givens, and room for resampling.
    buffers: [wgpu::Buffer; 3],
    lanes: usize,
    first_lane: usize,
    filters: usize,
    width: usize,
    slots: usize,
}

pub fn replay(q: &mut Queue, compiled: &mut Compiled, lanes: &mut Lanes, replay: &Replay) -> Result<()> {
    let Lanes { filters, width, slots, .. } = *lanes;
    bounded_loop(2 * width, "members under each parameter particle")?;
    let calls = replay.calls.iter().map(|call| call.inputs as usize);
    let inputs = &replay.inputs[calls.min().unwrap_or(0)..];
    let givens = [replay.parameters, inputs].concat();
    let first_input = replay.parameters.len().wrapping_sub(replay.inputs.len() - inputs.len()) as u32;
    // Whole filters, and whole blocks.
    let unit = width.div_ceil(BLOCK) * slots;
    let size = (q.tuning.window / (4 * BLOCK * unit)).max(1) * unit;
    for (n, blocks) in lanes.blocks.chunks_mut(size).enumerate() {
        let first_lane = n * size / slots * BLOCK;
        let count = (blocks.len() / slots * BLOCK).min(filters * width - first_lane);
        let words: &mut [u32] = bytemuck::cast_slice_mut(blocks.as_flattened_mut());
        let spare = if width > 1 { words.len() + 4 * count / width } else { 2 };
        let buffers =
            [q.reserve(Slot::A, words.len())?, q.reserve(Slot::B, 2 * givens.len() + 2)?, q.reserve(Slot::C, spare)?];
        q.upload(words, &buffers[0], 0)?;
        q.upload(bytemuck::cast_slice(&givens), &buffers[1], 0)?;
        let batch = Batch { buffers, lanes: count, first_lane, filters, width, slots };
        let mut run = 0;
        for call in replay.calls {
            if call.resample && width > 1 {
                batch.resample(q, replay, run)?;
            }
            let routine = &replay.routines[call.routine as usize];
            let shader = compiled.0.entry(routine.id).or_insert_with(|| compile(routine));
            batch.call(q, shader, &Call { inputs: call.inputs.wrapping_add(first_input), ..*call }, replay, run)?;
            run += call.count as usize;
        }
        q.download(&batch.buffers[0], 0..words.len(), |found| words.copy_from_slice(found))?;
    }
    lanes.summarise(replay.parts);
    Ok(())
}

impl Batch {
    fn call(&self, q: &mut Queue, shader: &mut Shader, call: &Call, replay: &Replay, run: usize) -> Result<()> {
        let effort = shader.effort;
        let most = (ITERATIONS.min(MOST_WORK / self.lanes.max(1)) / effort).max(1) as u32;
        for first_step in (0..call.count).step_by(most as usize) {
            let args = CallArgs {
                time: call.time,
                dt: call.dt,
                value: call.value,
                sd: call.sd,
                key: replay.key.0,
                first_step,
                first_run: (run as u32).wrapping_add(first_step),
                runs: most.min(call.count - first_step),
                lanes: self.lanes as u32,
                first_lane: self.first_lane as u32,
                slots: self.slots as u32,
                width: self.width as u32,
                filters: self.filters as u32,
                inputs: call.inputs,
                spare: 0,
            };
            shader.effort = effort * args.runs as usize;
            let sent = q.dispatch(shader, &args, &self.buffers.each_ref(), self.lanes);
            shader.effort = effort;
            sent?;
        }
        Ok(())
    }

    fn resample(&self, q: &mut Queue, replay: &Replay, run: usize) -> Result<()> {
        let shader = shader!(
            "shared/math",
            "shared/random",
            "shared/quantiles",
            "replay/math",
            "replay/lanes",
            "replay/resample"
        );
        let shader = shader.in_f64().number("RESAMPLE_BELOW", RESAMPLE_BELOW);
        for (n, part) in replay.parts.iter().enumerate().filter(|(_, part)| part.len() > 1) {
            let stages =
                [(self.lanes / self.width, 2 * self.width), (self.lanes, 16 + part.len()), (self.lanes, part.len())];
            for (stage, (jobs, effort)) in (0..).zip(stages) {
                let args = ResampleArgs {
                    key: replay.key.0,
                    stage,
                    event: replay.event(run, n),
                    lanes: self.lanes as u32,
                    first_lane: self.first_lane as u32,
                    slots: self.slots as u32,
                    width: self.width as u32,
                    first_slot: part.start as u32,
                    end_slot: part.end as u32,
                };
                q.dispatch(&shader.clone().effort(effort), &args, &self.buffers.each_ref(), jobs)?;
            }
        }
        Ok(())
    }
}

/// The shader that calls a routine, with the effort of one run.
fn compile(routine: &Routine) -> Shader<'static> {
    let nodes = &routine.program.nodes;
    let mut code = String::from("fn routine(lane: u32, run: u32, time: f64) {\n");
    for (id, &node) in nodes.iter().enumerate() {
        let _ = writeln!(code, "    let v{id} = {};", expression(node));
    }
    for (slot, id) in routine.targets.iter().zip(&routine.program.outputs) {
        let _ = writeln!(code, "    slots[slot_at(lane, {slot}u)] = v{id};");
    }
    code += "}\n";
    shader!("shared/math", "shared/random", "shared/quantiles", "replay/math", "replay/lanes", "replay/call")
        .in_f64()
        .with_own(code)
        .effort(effort_of(&routine.program))
}

fn expression(node: Node) -> String {
    match node {
        // The opaque zero keeps a compiler from folding, and refusing, a constant such as ln 0.
        Node::Constant(0.0) => "f64(opaque.x)".into(),
        Node::Constant(value) => format!("{value:e}lf"),
        Node::Leaf(Leaf::State(tap)) => format!("slots[slot_at(lane, {}u)]", tap.variable),
        Node::Leaf(Leaf::Parameter(n)) => format!("parameter(lane, {n}u)"),
        Node::Leaf(Leaf::Draw(n)) => format!("draw(lane, run, {n}u)"),
        Node::Leaf(Call::DT) => "args.dt".into(),
        Node::Leaf(Call::VALUE) => "args.value".into(),
        Node::Leaf(Call::SD) => "args.sd".into(),
        Node::Leaf(Leaf::Input(n)) => format!("givens[args.inputs + {}u]", n - Call::FIRST_INPUT),
        Node::Leaf(_) => "time".into(),
        Node::Unary(op, a) => match op {
            Unary::Neg => format!("-v{a}"),
            Unary::Sqrt => format!("sqrt(v{a})"),
            Unary::Abs => format!("abs(v{a})"),
            Unary::Floor => format!("floor(v{a})"),
            Unary::Exp => format!("exponential(v{a})"),
            Unary::Log => format!("logarithm(v{a})"),
            Unary::Sin => format!("wave(v{a}, 0.0lf)"),
            Unary::Cos => format!("wave(v{a}, 0.5lf)"),
            Unary::Tan => format!("wave_ratio(v{a})"),
            Unary::Atan => format!("angle(v{a})"),
            Unary::Tanh => format!("squash(v{a})"),
            Unary::Step => format!("step_up(v{a})"),
            Unary::Sign => format!("sign_of(v{a})"),
        },
        Node::Binary(op, a, b) => match op {
            Binary::Sub if a == b => format!("poison(v{a})"),
            Binary::Add => format!("v{a} + v{b}"),
            Binary::Sub => format!("v{a} - v{b}"),
            Binary::Mul => format!("v{a} * v{b}"),
            Binary::Div => format!("v{a} / v{b}"),
            Binary::Pow => format!("raised(v{a}, v{b})"),
            Binary::Min => format!("least(v{a}, v{b})"),
            Binary::Max => format!("greatest(v{a}, v{b})"),
            Binary::Poisson => format!("poisson_draw(v{a}, v{b})"),
            Binary::Gamma => format!("gamma_draw(v{a}, v{b})"),
        },
        Node::Ternary(Ternary::If, a, b, c) => format!("choose(v{a}, v{b}, v{c})"),
        Node::Ternary(Ternary::Binomial, a, b, c) => format!("binomial_draw(v{a}, v{b}, v{c})"),
    }
}
