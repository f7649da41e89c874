//! Several subjects as one model: each has its own state, channels, inputs and events, and all share the parameters.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use super::language::Graph;
use super::program::{Leaf, NodeId, Program, Tap};
use super::{
    Channel, Likelihood, Memory, Model, Population, Quantities, Remembered, Reported, Series, Timetable, Variable,
};

/// Jumps that happen together, in order: each is a subject, and a position in its jumps.
pub(super) type Together = Vec<(usize, u32)>;

/// The subjects' own models. They have no fields, and differ only in their jumps and timetables.
pub(super) struct Subjects<'a>(pub &'a [Model]);

impl Model {
    /// One model of the subjects `names`, whose own are `each`. Its lists run through the subjects, then their own.
    pub fn side_by_side(names: &[String], each: Vec<Model>) -> Self {
        let subjects = Subjects(&each);
        let one = &each[0];
        let named = |name: &str, subject: usize| format!("{name}[{}]", names[subject]);
        let mut variables = Vec::new();
        let mut channels = Vec::new();
        let mut inputs = Vec::new();
        let mut series = Vec::new();
        for (s, own) in each.iter().enumerate() {
            let variable = |v: &Variable| Variable {
                name: named(&v.name, s),
                first_row: subjects.position(s, v.first_row),
                ..v.clone()
            };
            variables.extend(own.variables.iter().map(variable));
            channels.extend(own.channels.iter().map(|c| Channel { name: named(&c.name, s), ..subjects.channel(s, c) }));
            inputs.extend(own.inputs.iter().map(|name| named(name, s)));
            series.extend(own.timetable.series.iter().map(|own| Series { name: named(&own.name, s), ..own.clone() }));
        }
        variables.sort_by_key(|v| v.first_row);
        let Quantities { names: quantities, program } = &one.reported.of_state;
        let of_state = Quantities {
            names: (0..each.len()).flat_map(|s| quantities.iter().map(move |name| named(name, s))).collect(),
            program: subjects.joined(0..each.len(), program),
        };
        let infusions = each.iter().flat_map(|own| own.timetable.infusions.iter().cloned()).collect();
        let (together, timetable) = subjects.timetable();
        let of_all = [timetable.start, timetable.recall, timetable.reset].into_iter().flatten().max();
        let jumps = together[..of_all.map_or(0, |last| last as usize + 1)].iter().map(|own| subjects.composed(own));
        let whole = Self {
            subjects: names.to_vec(),
            variables,
            inputs,
            dynamics: subjects.by_variable(&one.dynamics),
            noise: subjects.by_variable(&one.noise),
            memory: subjects.memory(),
            draws: one.draws * each.len(),
            jumps: jumps.collect(),
            timetable: Timetable { series, infusions, ..timetable },
            channels,
            reported: Reported { of_state, ..one.reported.clone() },
            ..one.clone()
        };
        Self { population: Some(Arc::new(Population::new(each, together))), ..whole }
    }

    /// A subject's event is a jump of the whole state. To hold them all would take the square of the subjects, so one
    /// is made when it is asked for.
    pub fn jump(&self, n: u32) -> Cow<'_, Program> {
        match &self.population {
            Some(own) if n as usize >= self.jumps.len() => {
                Cow::Owned(Subjects(&own.each).composed(&own.together[n as usize]))
            }
            _ => Cow::Borrowed(&self.jumps[n as usize]),
        }
    }

    /// Those that are not in `jumps`.
    pub fn unmade_jumps(&self) -> std::ops::Range<u32> {
        self.jumps.len() as u32..self.population.as_ref().map_or(0, |own| own.together.len() as u32)
    }

    /// Of entry `n` in a list of `count` names, such as the channels': its subject, and its name in the experiment.
    pub fn subject_of<'a>(&'a self, name: &'a str, n: usize, count: usize) -> (Option<&'a str>, &'a str) {
        match self.subjects.get(n * self.subjects.len() / count) {
            Some(subject) => (Some(subject), &name[..name.len() - subject.len() - "[]".len()]),
            None => (None, name),
        }
    }
}

impl Subjects<'_> {
    /// That of a subject's variable in the whole model, where all the hidden ones come last.
    pub fn position(&self, subject: usize, variable: usize) -> usize {
        let declared = self.0[0].declared().len();
        match variable.checked_sub(declared) {
            None => subject * declared + variable,
            Some(hidden) => self.0.len() * declared + subject * self.0[0].memory.variables + hidden,
        }
    }

    fn tap(&self, subject: usize, tap: Tap) -> Tap {
        Tap { variable: self.position(subject, tap.variable as usize) as u32, ..tap }
    }

    /// The whole model's form of a program with an output for each variable.
    fn by_variable(&self, program: &Program) -> Program {
        let mut whole = self.joined(0..self.0.len(), program);
        let size = program.outputs.len();
        for (n, output) in whole.outputs.clone().into_iter().enumerate() {
            whole.outputs[self.position(n / size, n % size)] = output;
        }
        whole
    }

    fn memory(&self) -> Memory {
        let Model { memory, channels, .. } = &self.0[0];
        let mut whole = Memory { variables: memory.variables * self.0.len(), ..Memory::default() };
        for s in 0..self.0.len() {
            whole.readings.extend(memory.readings.iter().map(|own| Remembered {
                channel: s * channels.len() + own.channel,
                variables: own.variables.iter().map(|&v| self.position(s, v)).collect(),
            }));
            whole
                .windows
                .extend(memory.windows.iter().map(|own| self.position(s, own.start)..self.position(s, own.end)));
        }
        whole
    }

    /// A subject's own leaf in the whole model.
    fn leaf(&self, subject: usize, leaf: Leaf) -> Leaf {
        let one = &self.0[0];
        match leaf {
            Leaf::State(tap) => Leaf::State(self.tap(subject, tap)),
            Leaf::Draw(n) => Leaf::Draw((subject * one.draws) as u32 + n),
            Leaf::Input(n) => {
                // The inputs come in four blocks: see `Model::inputs_at`.
                let n = n as usize;
                let given = one.inputs.len();
                let series = one.timetable.series.len();
                let (first, size) = match n.checked_sub(given) {
                    None => (0, given),
                    Some(later) if later < 2 * series => (n - later % series, series),
                    Some(_) => (given + 2 * series, one.timetable.infusions.len()),
                };
                Leaf::Input((first * self.0.len() + subject * size + n - first) as u32)
            }
            shared => shared,
        }
    }

    /// A program's outputs for each of some subjects in turn.
    fn joined(&self, subjects: impl IntoIterator<Item = usize>, program: &Program) -> Program {
        let mut graph = Graph::default();
        let inline = |s| graph.inline(program, |graph, leaf| graph.leaf(self.leaf(s, leaf)));
        let outputs: Vec<NodeId> = subjects.into_iter().flat_map(inline).collect();
        graph.program(&outputs)
    }

    fn channel(&self, subject: usize, channel: &Channel) -> Channel {
        let moved = |program: &Program| self.joined([subject], program);
        let Likelihood { distribution, scale, shape } = &channel.likelihood;
        Channel {
            taps: channel.taps.iter().map(|&tap| self.tap(subject, tap)).collect(),
            operator: moved(&channel.operator),
            gradient: moved(&channel.gradient),
            likelihood: Likelihood {
                distribution: *distribution,
                scale: scale.as_ref().map(moved),
                shape: shape.as_ref().map(moved),
            },
            ..channel.clone()
        }
    }

    /// The whole model's jumps and timetable, without its series. What happens at one time is one jump.
    fn timetable(&self) -> (Vec<Together>, Timetable) {
        let mut jumps = Vec::new();
        let mut known = HashMap::new();
        let mut position = |together: Together| {
            *known.entry(together).or_insert_with_key(|together| {
                jumps.push(together.clone());
                jumps.len() as u32 - 1
            })
        };
        let one = &self.0[0].timetable;
        let mut of_all = |jump: Option<u32>| jump.map(|jump| position((0..self.0.len()).map(|s| (s, jump)).collect()));
        let start = of_all(one.start);
        let recall = of_all(one.recall);
        let reset = of_all(one.reset);
        let mut all: Vec<(f64, (usize, u32))> = Vec::new();
        for (s, own) in self.0.iter().enumerate() {
            all.extend(own.timetable.events.iter().map(|&(time, jump)| (time, (s, jump))));
        }
        all.sort_by(|a, b| a.0.total_cmp(&b.0));
        let event = |same: &[(f64, (usize, u32))]| (same[0].0, position(same.iter().map(|event| event.1).collect()));
        let events = all.chunk_by(|a, b| a.0 == b.0).map(event).collect();
        (jumps, Timetable { start, recall, reset, resets_from: one.resets_from, events, ..Timetable::default() })
    }

    fn composed(&self, together: &Together) -> Program {
        let size = self.0[0].variables.len();
        let mut graph = Graph::default();
        let own = |variable| graph.leaf(Leaf::State(Tap::here(variable)));
        let mut state: Vec<NodeId> = (0..(size * self.0.len()) as u32).map(own).collect();
        for &(s, jump) in together {
            let new = graph.inline(&self.0[s].jumps[jump as usize], |graph, leaf| match self.leaf(s, leaf) {
                Leaf::State(tap) => state[tap.variable as usize],
                other => graph.leaf(other),
            });
            new.into_iter().enumerate().for_each(|(v, node)| state[self.position(s, v)] = node);
        }
        graph.program(&state)
    }
}
