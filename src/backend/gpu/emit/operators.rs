//! The channels' operators as WGSL.
//!
//! A shader that uses them declares `state(reading, tap, column)`, `parameter(p, column)` and `args.given`.

use super::{Leaves, READING, Split, joined};
use crate::backend::kernels::Observed;
use crate::backend::vector::Cache;
use crate::model::program::{NodeId, Program};
use crate::model::{Channel, Model};

pub struct Operators {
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
    /// The sweep's `Adjustments`, by the hash of the channels' treatments.
    pub adjustments: Cache,
}

/// Each channel's operator and then its gradient.
fn programs(model: &Model) -> impl Iterator<Item = &Program> {
    model.channels.iter().flat_map(|channel| [&channel.operator, &channel.gradient])
}

fn is_curved(channel: &Channel) -> bool {
    channel.is_pointwise() && !channel.is_linear()
}

/// A function that runs the program of a reading's channel.
struct Function<'a> {
    signature: &'a str,
    /// Whether it runs the gradient's program and returns a `Gradient`, or the operator's.
    of_gradient: bool,
    /// The channels that it may be called for.
    chosen: fn(&Channel) -> bool,
    /// The text for a channel's kth tap, and for the result from the program's outputs.
    state: fn(usize) -> String,
    result: fn(&[NodeId]) -> String,
}

impl Function<'_> {
    fn text(&self, model: &Model, splits: &[Split]) -> String {
        let mut cases = Vec::new();
        let mut given = 0;
        for (n, (program, split)) in programs(model).zip(splits).enumerate() {
            let channel = &model.channels[n / 2];
            if n % 2 == usize::from(self.of_gradient) && (self.chosen)(channel) {
                let state = |tap| (self.state)(channel.taps.iter().take_while(|&&other| other != tap).count());
                let leaves = Leaves { given: &format!("args.given + {given}u"), site: READING, state: &state };
                let statements = split.statements(program, &leaves);
                let result = (self.result)(&program.outputs);
                cases.push((n / 2, format!("{statements}    result = {result};\n")));
            }
            given += split.given.len();
        }
        let body = match &cases[..] {
            [(_, only)] => only.clone(),
            _ => {
                let cases = joined(cases.iter().map(|(channel, case)| format!("case {channel}u: {{\n{case}}}\n")), "");
                format!("switch reading.channel {{\n{cases}default: {{}}\n}}\n")
            }
        };
        let kind = if self.of_gradient { "Gradient" } else { "f32" };
        format!("fn {} -> {kind} {{\n    var result = {kind}();\n{body}    return result;\n}}\n", self.signature)
    }
}

fn gradient_of_tap(outputs: &[NodeId]) -> String {
    let slopes = || outputs[1..].iter().enumerate();
    let slope = joined(slopes().map(|(k, id)| format!("select(0f, n{id}, tap == {k}u)")), " + ");
    let norm = joined(slopes().map(|(_, id)| format!("abs(n{id})")), " + ");
    format!("Gradient(n{}, {slope}, {norm})", outputs[0])
}

impl Operators {
    pub fn new(model: &Model) -> Self {
        let splits: Vec<Split> = programs(model).map(Split::new).collect();
        let predicted = Function {
            signature: "predicted(reading: Reading, column: u32)",
            of_gradient: false,
            chosen: |_| true,
            state: |k| format!("state(reading, {k}u, column)"),
            result: |outputs| format!("n{}", outputs[0]),
        };
        let gradient = Function {
            signature: "gradient(reading: Reading, tap: u32, column: u32)",
            of_gradient: true,
            chosen: |channel| !channel.taps.is_empty(),
            result: gradient_of_tap,
            ..predicted
        };
        let pointwise = Function {
            signature: "pointwise(reading: Reading, x: f32, column: u32)",
            of_gradient: true,
            chosen: |channel| channel.taps.len() == 1,
            state: |_| "x".into(),
            result: |outputs| format!("Gradient(n{0}, n{1}, abs(n{1}))", outputs[0], outputs[1]),
        };
        let curved = Function { chosen: is_curved, ..pointwise }.text(model, &splits);
        let tests = model.channels.iter().enumerate().filter(|(_, channel)| is_curved(channel));
        let tests = joined(tests.map(|(n, _)| format!(" | (channel == {n}u)")), "");
        Self {
            predicted: predicted.text(model, &splits),
            gradient: gradient.text(model, &splits),
            pointwise: pointwise.text(model, &splits),
            curved: format!("{curved}fn is_curved(channel: u32) -> bool {{ return false{tests}; }}\n"),
            splits,
            adjustments: Cache::default(),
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
}
