//! The channels' operators as WGSL, and readings in the form of `shaders/shared/readings.wgsl`.
//!
//! A shader that uses them declares `state(reading, tap, column)`, `parameter(p, column)` and `args.given`.

use std::fmt::Write;

use super::{Leaves, Split, joined};
use crate::backend::gpu::shader::NONE;
use crate::backend::gpu::window::Window;
use crate::backend::kernels::Observed;
use crate::model::program::{NodeId, Program};
use crate::model::{Channel, Model};
use crate::observations::Reading;

pub struct Operators {
    /// The words of a reading.
    pub words: usize,
    /// The farthest that an operator reads from its site.
    pub reach: usize,
    /// `predicted(reading, column)`: the operator's value.
    pub predicted: String,
    /// `gradient(reading, tap, column)`.
    pub gradient: String,
    /// `pointwise(reading, x, column)`: the gradient at x, for operators of one state value.
    pub pointwise: String,
    /// `pointwise` for those that the sweep follows along the flow, and `is_curved(channel)`.
    pub curved: String,
    /// Of each of `programs`.
    splits: Vec<Split>,
}

/// Each channel's operator and then its gradient.
fn programs(model: &Model) -> impl Iterator<Item = &Program> {
    model.channels.iter().flat_map(|channel| [&channel.operator, &channel.gradient])
}

fn is_curved(channel: &Channel) -> bool {
    channel.is_pointwise() && !channel.is_linear()
}

impl Operators {
    pub fn new(model: &Model) -> Self {
        let splits: Vec<Split> = programs(model).map(Split::new).collect();
        // A function that picks a channel's program, and returns `result` of its outputs.
        let function = |signature: &str,
                        of_gradient,
                        chosen: &dyn Fn(&Channel) -> bool,
                        result: &dyn Fn(&[NodeId]) -> String| {
            let (mut cases, mut given) = (String::new(), 0);
            for (n, (program, split)) in programs(model).zip(&splits).enumerate() {
                let channel = &model.channels[n / 2];
                if n % 2 == usize::from(of_gradient) && chosen(channel) {
                    let state = |tap| match channel.taps.iter().position(|&known| known == tap) {
                        Some(k) if !signature.contains("x: f32") => format!("state(reading, {k}u, column)"),
                        _ => "x".into(),
                    };
                    let leaves =
                        Leaves { given: &format!("args.given + {given}u"), site: "reading.site", state: &state };
                    let (statements, result) = (split.statements(program, &leaves), result(&program.outputs));
                    let _ = writeln!(cases, "  case {}u: {{\n{statements}    result = {result};\n  }}", n / 2);
                }
                given += split.given.len();
            }
            let kind = if of_gradient { "Gradient" } else { "f32" };
            format!(
                "fn {signature} -> {kind} {{\n  var result = {kind}();\n  switch reading.channel {{\n{cases}  default: {{}}\n  }}\n  return result;\n}}\n"
            )
        };
        let gradient = |outputs: &[NodeId]| {
            let slopes = || outputs[1..].iter().enumerate();
            let slope = joined(slopes().map(|(k, id)| format!("select(0f, n{id}, tap == {k}u)")), " + ");
            format!(
                "Gradient(n{}, {slope}, {})",
                outputs[0],
                joined(slopes().map(|(_, id)| format!("abs(n{id})")), " + ")
            )
        };
        let pointwise = |chosen: &dyn Fn(&Channel) -> bool| {
            let result = |outputs: &[NodeId]| format!("Gradient(n{0}, n{1}, abs(n{1}))", outputs[0], outputs[1]);
            function("pointwise(reading: Reading, x: f32, column: u32)", true, chosen, &result)
        };
        let curved = model.channels.iter().enumerate().filter(|(_, channel)| is_curved(channel));
        let curved: String = curved.map(|(n, _)| format!(" | (channel == {n}u)")).collect();
        let reaches = model.channels.iter().flat_map(|c| &c.taps).map(|tap| tap.offset.unsigned_abs() as usize);
        Self {
            words: 4 + model.channels.iter().map(|c| c.taps.len()).fold(1, usize::max),
            reach: reaches.max().unwrap_or(0),
            predicted: function("predicted(reading: Reading, column: u32)", false, &|_| true, &|o| {
                format!("n{}", o[0])
            }),
            gradient: function(
                "gradient(reading: Reading, tap: u32, column: u32)",
                true,
                &|c| !c.taps.is_empty(),
                &gradient,
            ),
            pointwise: pointwise(&|channel| channel.taps.len() == 1),
            curved: format!(
                "{}fn is_curved(channel: u32) -> bool {{ return false{curved}; }}\n",
                pointwise(&is_curved)
            ),
            splits,
        }
    }

    /// What the operators take from the time and the inputs.
    pub fn given(&self, model: &Model, observed: &Observed) -> Vec<u32> {
        let mut given = Vec::new();
        for (program, split) in programs(model).zip(&self.splits) {
            split.give(program, observed.time, observed.inputs, &mut given);
        }
        given
    }

    /// Readings, with the rows of their taps in a window.
    pub fn records<'a>(
        &self,
        model: &Model,
        window: &Window,
        readings: impl IntoIterator<Item = &'a Reading>,
    ) -> Vec<u32> {
        let mut words = Vec::new();
        for reading in readings {
            let end = words.len() + self.words;
            words.extend([
                reading.channel,
                reading.site,
                (reading.value as f32).to_bits(),
                (reading.sd as f32).to_bits(),
            ]);
            words.extend(model.channels[reading.channel as usize].taps.iter().map(|&tap| {
                model.row(tap, reading.site as usize).map_or(NONE, |row| window.row(tap.variable as usize, row) as u32)
            }));
            words.resize(end, NONE);
        }
        words
    }
}
