//! The channels' [`Adjustment`]s as WGSL, for `shaders/sweep/adjust.wgsl`.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::{Leaves, READING, Split, joined};
use crate::backend::kernels::Observed;
use crate::model::Model;
use crate::model::likelihood::adjustment::{Adjustment, Treatment, input};
use crate::model::program::{Leaf, Program};

pub struct Adjustments {
    pub code: String,
    /// The most covariates of a channel.
    pub covariates: usize,
    /// The size of the largest program.
    pub nodes: usize,
    programs: Vec<(Program, Split)>,
}

impl Adjustments {
    pub fn new(model: &Model, treatments: &[Treatment]) -> Self {
        let mut all = Self { code: String::new(), covariates: 0, nodes: 0, programs: Vec::new() };
        let [mut plans, mut taps, mut cases] = [const { String::new() }; 3];
        let mut inputs = BTreeSet::new();
        let mut given = 0;
        for (n, (channel, &treatment)) in model.channels.iter().zip(treatments).enumerate() {
            let Some(Adjustment { program, measured, shifts_prediction, covariates }) =
                Adjustment::new(channel, treatment)
            else {
                continue;
            };
            let plan = format!("Plan(true, {}, {shifts_prediction}, {}u)", measured.is_some(), covariates.len());
            let _ = writeln!(plans, "    if channel == {n}u {{ return {plan}; }}");
            for (k, covariate) in covariates.iter().enumerate() {
                let tap = channel.all_taps().iter().take_while(|&other| other != covariate).count();
                let _ = writeln!(taps, "    if channel == {n}u && covariate == {k}u {{ return {tap}u; }}");
            }
            let split = Split::new(&program);
            let at = format!("args.adjustments_given + {given}u");
            let statements = split.statements(&program, &Leaves { given: &at, site: READING, state: &|_| "0f".into() });
            let outputs = joined(program.outputs.iter().map(|id| format!("n{id}")), ", ");
            let _ = writeln!(cases, "if reading.channel == {n}u {{\n{statements}    return Outcome({outputs});\n}}");

            inputs.extend(program.leaves().filter_map(|leaf| if let Leaf::Draw(n) = leaf { Some(n) } else { None }));
            given += split.given.len();
            all.covariates = all.covariates.max(covariates.len());
            all.nodes = all.nodes.max(program.nodes.len());
            all.programs.push((program, split));
        }
        let inputs =
            joined(inputs.iter().map(|n| format!("fn draw_{n}(site: u32) -> f32 {{ return inputs[{n}]; }}\n")), "");
        all.code = format!(
            "const FIRST_COVARIATE = {}u;\n{inputs}\
            fn plan_of(channel: u32) -> Plan {{\n{plans}    return Plan();\n}}\n\
            fn covariate_tap(channel: u32, covariate: u32) -> u32 {{\n{taps}    return 0u;\n}}\n\
            fn adjusted(reading: Reading, column: u32) -> Outcome {{\n{cases}    return Outcome();\n}}\n",
            input::COVARIATES
        );
        all
    }

    /// What they take from the time and the inputs.
    pub fn given(&self, observed: &Observed) -> Vec<u32> {
        let mut given = Vec::new();
        self.programs
            .iter()
            .for_each(|(program, split)| split.give(program, observed.time, observed.inputs, &mut given));
        given
    }
}
