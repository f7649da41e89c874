//! The known inputs that come with the readings: which value goes with which reading.

use super::TimeAxis;
use super::packed::Item;
use super::table::Table;
use super::time::same_time;
use crate::model::program::{Leaf, Program};
use crate::model::{Anchor, Model};

fn reads(program: &Program, input: usize) -> bool {
    program.leaves().any(|leaf| leaf == Leaf::Input(input as u32))
}

/// Whether an input only describes readings, as their `trials` do. Rows of one time may then differ in it.
pub fn describes_readings(model: &Model, input: usize) -> bool {
    !model.has_fields()
        && model.channels.iter().flat_map(|channel| channel.programs()).any(|program| reads(program, input))
        && !model.forecast_programs().chain(&model.jumps).any(|program| reads(program, input))
}

impl Table {
    /// Starts another batch at each row whose `own` inputs differ from those of an earlier row of its time.
    pub(super) fn part_rows(&mut self, own: &[bool], model: &Model, axis: &TimeAxis) {
        let mut starts = Vec::new();
        let mut held = vec![f64::NAN; own.len()];
        let mut first = None;
        for (n, run) in self.runs.iter().enumerate() {
            let given = self.entries.run(run.position as usize).filter_map(|item| {
                let Item::Entry(entry) = item else { return None };
                let input = (entry.slot as usize).checked_sub(model.channels.len())?;
                own[input].then_some((input, entry.value))
            });
            let given: Vec<(usize, f64)> = given.collect();
            let is_new = n == 0 || !same_time(self.runs[n - 1].time, run.time, run.time);
            let differs =
                given.iter().find(|&&(input, value)| !is_new && !held[input].is_nan() && held[input] != value);
            if is_new || differs.is_some() {
                starts.push(n as u32);
                held.fill(f64::NAN);
            }
            first = first.or(differs.map(|&(input, _)| (input, run.time)));
            given.into_iter().for_each(|(input, value)| held[input] = value);
        }
        if let Some((input, time)) = first {
            self.starts = starts;
            self.notices.push(format!(
                "rows of one time differ in `{}`, first at {}; each keeps its own, in a cycle of its own",
                model.inputs[input],
                axis.label(time)
            ));
        }
    }

    /// Refuses two values at one time, of any input but the rows' `own`, and finds each one's first.
    pub(super) fn settle_inputs(
        &mut self,
        own: &[bool],
        model: &Model,
        axis: &TimeAxis,
        whose: &str,
    ) -> Result<(), String> {
        let mut first = vec![None; own.len()];
        let mut latest = vec![(f64::NAN, f64::NAN); own.len()];
        for n in 0..if own.is_empty() { 0 } else { self.len() } {
            let time = self.time(n);
            for item in self.items_of(n) {
                let Item::Entry(entry) = item else { continue };
                let Some(input) = (entry.slot as usize).checked_sub(model.channels.len()) else { continue };
                let (before, other) = std::mem::replace(&mut latest[input], (time, entry.value));
                if !own[input] && same_time(before, time, time) && other != entry.value {
                    let name = &model.inputs[input];
                    let value = entry.value;
                    let time = axis.label(time);
                    return Err(format!(
                        "the input `{name}` is both {other} and {value} at time {time}{whose}; keep one"
                    ));
                }
                first[input].get_or_insert((time, entry.value));
            }
        }
        for (name, first) in model.inputs.iter().zip(first) {
            let (time, value) = first.ok_or_else(|| format!("the input `{name}` has no value{whose}; give it one"))?;
            if time > self.time(0) {
                let time = axis.label(time);
                self.notices
                    .push(format!("the input `{name}` starts at {time}{whose}, and has that value before then too"));
            }
            self.first_inputs.push(value);
        }
        Ok(())
    }

    /// Tells of readings whose `trials`, or other key of their noise, is blank, and so is taken from another row.
    pub(super) fn tell_of_borrowed(&mut self, own: &[bool], model: &Model, axis: &TimeAxis, whose: &str) {
        for (c, channel) in model.channels.iter().enumerate() {
            let describes = |&input: &usize| channel.programs().skip(1).any(|program| reads(program, input));
            for input in (0..own.len()).filter(describes) {
                let lacks = |&n: &usize| {
                    let count = |slot: usize| self.slots(n).filter(|&other| other == slot).count();
                    let needed =
                        if own[input] && channel.anchor != Anchor::Indexed { count(c) } else { count(c).min(1) };
                    count(model.channels.len() + input) < needed
                };
                let Some(n) = (0..self.len()).find(lacks) else { continue };
                let name = &model.inputs[input];
                let time = axis.label(self.time(n));
                self.notices.push(format!(
                    "a reading of `{}` has no `{name}`, first at time {time}{whose}, and takes that of another row",
                    channel.name
                ));
            }
        }
    }
}
