//! A model as the inner filters see it: static *unknowns*, and a state that falls into independent parts.
//!
//! The state is the model's variables, and then the parameters that drift, whose first values are
//! unknowns. A map's draws are numbered after the state, as variables that are standard normal.

use std::sync::Arc;

use rand::Rng;

use crate::backend::replay::Call;
use crate::filter::prior::JointPrior;
use crate::filter::{ParameterPrior, Particles, Problem};
use crate::model::algebra::{Algebra, Term};
use crate::model::program::{Binary, Leaf, Node, Program, Ternary};
use crate::model::{Censoring, Channel, Distribution, Integrator, Model, Reading, Solver, Update};

/// What a call does to a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Applies one of [`System::transitions`].
    Move(u32),
    Read(Read),
}

impl Action {
    pub const START: Self = Self::Move(0);
    /// Copies the state, for a smoother.
    pub const MARK: Self = Self::Move(1);
    pub const STEP: Self = Self::Move(2);
    pub const DRIFT: Self = Self::Move(3);

    pub fn jump(n: u32) -> Self {
        Self::Move(4 + n)
    }

    /// Keeps a reading of the nth channel that `last` asks for. These follow the jumps.
    pub fn keep(model: &Model, n: usize) -> Self {
        Self::jump((model.jumps.len() + n) as u32)
    }

    pub fn as_jump(self) -> Option<u32> {
        match self {
            Self::Move(n) => n.checked_sub(4),
            Self::Read(_) => None,
        }
    }
}

/// A kind of reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Read {
    pub channel: u32,
    pub censoring: Censoring,
    /// The pairs of terms of the continued fraction that its tail needs: some 2√limit.
    pub terms: u32,
}

impl Read {
    pub fn of(reading: &Reading, distribution: Distribution) -> Self {
        let terms = match reading.censoring {
            Censoring::None => 0,
            _ if distribution.is_count() => ((2.0 * reading.value.sqrt()) as u32).clamp(8, 256).next_power_of_two(),
            _ if distribution == Distribution::Gamma => 48,
            _ => 12,
        };
        Self { channel: reading.channel, censoring: reading.censoring, terms }
    }
}

/// What becomes of a value that a transition takes out of bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edge {
    Clamp,
    Reflect,
}

/// x ← next(x) + noise(x)·ξ for the variables `changed`. Both programs have an output for each of them.
pub struct Transition {
    pub changed: Vec<usize>,
    pub next: Program,
    pub noise: Program,
    pub edge: Edge,
    /// Variables whose bounds do not hold yet.
    unbounded: Vec<usize>,
}

/// Variables that are independent of all others, given the unknowns, and the draws that they take.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub variables: Vec<usize>,
    pub draws: Vec<usize>,
}

/// Where a parameter's value is found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Pinned(f64),
    Unknown(usize),
    Variable(usize),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Variant {
    /// Whether the uncertain starting values are unknowns too, as standard normals after the parameters.
    pub unknown_start: bool,
    /// Whether the state is followed by a copy of itself, which [`Action::MARK`] renews.
    pub marked: bool,
}

pub struct System {
    pub model: Arc<Model>,
    /// Its dynamics, for its solver.
    pub rates: Program,
    pub variant: Variant,
    pub unknowns: Vec<ParameterPrior>,
    /// Each parameter's prior, and then each sampled start's, with the value of one that is no unknown.
    priors: Vec<ParameterPrior>,
    pinned: Vec<Option<f64>>,
    joint: Arc<JointPrior>,
    /// The variables whose starting values are the last unknowns, and their prior sds.
    pub starts: Vec<(usize, f64)>,
    pub sources: Vec<Source>,
    /// The least and the greatest value of each variable.
    pub bounds: Vec<(f64, f64)>,
    pub transitions: Vec<Transition>,
    /// For each channel, its distribution and a program of `of`, the scale and the shape.
    pub channels: Vec<(Distribution, Program)>,
    /// The derived quantities that read the state.
    pub quantities: Program,
    /// The first has the variables that the unknowns alone decide.
    pub parts: Vec<Part>,
    /// For each variable and draw, its part and its place there. A part's draws follow its variables.
    pub homes: Vec<(usize, usize)>,
}

impl System {
    pub fn new(problem: &Problem, variant: Variant) -> Self {
        let model = &problem.model;
        let mut unknowns = Vec::new();
        let mut bounds: Vec<(f64, f64)> = model.variables.iter().map(|v| (v.min, v.max)).collect();
        let mut sources = Vec::new();
        let algebra = Algebra::default();
        let new_unknown = |unknowns: &mut Vec<ParameterPrior>, prior| {
            unknowns.push(prior);
            unknowns.len() - 1
        };
        let unknown = |n: usize| algebra.leaf(Leaf::Parameter(n as u32));
        let zero = algebra.number(0.0);
        let dt = algebra.leaf(Call::DT);

        let mut start = Vec::new();
        let mut drift = Vec::new();
        let mut pinned = Vec::new();
        for prior in &problem.parameters {
            let value = (prior.sd == 0.0 || prior.min == prior.max).then(|| prior.mean.clamp(prior.min, prior.max));
            let source = value.map_or_else(|| Source::Unknown(new_unknown(&mut unknowns, *prior)), Source::Pinned);
            pinned.push(value);
            if prior.drift == 0.0 || prior.min == prior.max {
                sources.push(source);
                continue;
            }
            let v = bounds.len();
            start.push((v, source.term(&algebra), zero));
            drift.push((v, algebra.state(v), prior.drift * dt.sqrt()));
            sources.push(Source::Variable(v));
            bounds.push((prior.min, prior.max));
        }
        for (v, (&mean, &sd)) in problem.mean.iter().zip(&problem.sd).enumerate() {
            start.push(match variant.unknown_start && sd > 0.0 {
                true => (v, mean + sd * unknown(new_unknown(&mut unknowns, ParameterPrior::normal(0.0, 1.0))), zero),
                false => (v, algebra.number(mean), algebra.number(sd)),
            });
        }
        let starts: Vec<_> =
            problem.sd.iter().copied().enumerate().filter(|start| variant.unknown_start && start.1 > 0.0).collect();
        let size = bounds.len();
        let mut mark = Vec::new();
        if variant.marked {
            mark.extend((0..size).map(|v| (size + v, algebra.state(v), zero)));
            bounds.resize(2 * size, (f64::NEG_INFINITY, f64::INFINITY));
        }

        let terms = Terms { algebra: &algebra, sources: &sources, first_draw: bounds.len() };
        let state: Vec<Term> = (0..model.variables.len()).map(|v| algebra.state(v)).collect();
        let time = algebra.leaf(Leaf::Time);
        let noise = terms.of(&model.noise, &state, time);
        let step = terms.step(problem, &state).into_iter().zip(noise).enumerate();
        // A start that depends on parameters is a jump from the prior's draws, and only its result has bounds.
        let jumped = |jump: &Program| terms.of(jump, &state, time).into_iter().enumerate();
        let opening = model.timetable.start.map(|n| jumped(&model.jumps[n as usize]).collect::<Vec<_>>());
        let unbounded = opening.iter().flatten().filter(|(v, next)| !next.is(state[*v])).map(|change| change.0);
        let mut transitions = vec![
            Transition { unbounded: unbounded.collect(), ..Transition::new(&algebra, start, Edge::Clamp) },
            Transition::new(&algebra, mark, Edge::Clamp),
            Transition::new(&algebra, step.map(|(v, (next, sd))| (v, next, sd * dt.sqrt())).collect(), Edge::Clamp),
            Transition::new(&algebra, drift, Edge::Reflect),
        ];
        for jump in &model.jumps {
            let changes = jumped(jump).map(|(v, next)| (v, next, zero));
            transitions.push(Transition::new(&algebra, changes.collect(), Edge::Clamp));
        }
        for own in &model.memory.readings {
            let value = algebra.leaf(Call::VALUE);
            let reading = if model.channels[own.channel].log_transform { value.exp() } else { value };
            let newer = [reading].into_iter().chain(own.variables.iter().map(|&v| state[v]));
            let changes = own.variables.iter().zip(newer).map(|(&v, next)| (v, next, zero));
            transitions.push(Transition::new(&algebra, changes.collect(), Edge::Clamp));
        }
        let channel = |channel: &Channel| {
            let likelihood = &channel.likelihood;
            let single = |program: &Program| terms.of(program, &state, time)[0];
            let scale = likelihood.scale.as_ref().map_or(algebra.leaf(Call::SD), single);
            let shape = likelihood.shape.as_ref().map_or(zero, single);
            (likelihood.distribution, algebra.program(&[single(&channel.operator), scale, shape]))
        };
        let channels: Vec<_> = model.channels.iter().map(channel).collect();
        let quantities = algebra.program(&terms.of(&model.reported.of_state.program, &state, time));
        let rates = algebra.program(&terms.of(&model.dynamics, &state, time));
        let (parts, homes) = super::parts::split(bounds.len(), model.draws, &transitions, &channels);
        let priors = [&problem.parameters, &unknowns[unknowns.len() - starts.len()..]].concat();
        pinned.resize(priors.len(), None);
        let joint = problem.joint.clone();
        Self {
            model: model.clone(),
            rates,
            variant,
            unknowns,
            priors,
            pinned,
            joint,
            starts,
            sources,
            bounds,
            transitions,
            channels,
            quantities,
            parts,
            homes,
        }
    }

    /// Draws of the unknowns from their prior.
    pub fn prior_draws(&self, count: usize, rng: &mut impl Rng) -> Particles {
        let all = self.joint.draw(&self.priors, count, rng);
        let rows = all.rows().zip(&self.pinned).filter(|(_, pinned)| pinned.is_none());
        Particles::even(rows.flat_map(|(row, _)| row).copied().collect(), count)
    }

    pub fn log_prior(&self, unknowns: &[f64]) -> f64 {
        if self.joint.is_independent() {
            return self.unknowns.iter().zip(unknowns).map(|(prior, &x)| prior.log_density(x)).sum();
        }
        let mut unknowns = unknowns.iter().copied();
        let all: Vec<f64> = self.pinned.iter().filter_map(|pinned| pinned.or_else(|| unknowns.next())).collect();
        self.joint.log_density(&self.priors, &all)
    }

    /// A row for each derived quantity, from rows of draws of the `states` and their `unknowns`, at a call's `moment`.
    pub fn quantities_of(&self, states: &[f64], unknowns: &Particles, moment: Call, inputs: &[f64]) -> Vec<f64> {
        let count = unknowns.count();
        let mut rows = vec![0.0; self.quantities.outputs.len() * count];
        let mut scratch = Vec::new();
        for k in 0..count {
            let values = self.quantities.evaluate(&mut scratch, |leaf| match leaf {
                Leaf::State(tap) => states[tap.variable as usize * count + k],
                Leaf::Parameter(p) => unknowns.values[p as usize * count + k],
                // No call so far has needed the inputs.
                Leaf::Input(_) if inputs.is_empty() => f64::NAN,
                given => moment.given(given, 0, inputs),
            });
            rows.chunks_mut(count).zip(values).for_each(|(row, value)| row[k] = value);
        }
        rows
    }

    fn step(&self) -> &Transition {
        &self.transitions[2]
    }

    /// The part of each standard normal that a step takes: the map's draws, and then the variables' noise.
    pub fn step_draws(&self) -> Vec<usize> {
        let Transition { changed, noise, .. } = self.step();
        let noisy = changed.iter().enumerate().filter(|&(n, _)| noise.constant(n) != Some(0.0)).map(|(_, &v)| v);
        (self.bounds.len()..self.homes.len()).chain(noisy).map(|v| self.homes[v].0).collect()
    }

    /// How many of the model's known inputs a step needs, from the first.
    pub fn step_inputs(&self) -> u32 {
        let count = |leaf| if let Leaf::Input(n) = leaf { (n + 1).saturating_sub(Call::FIRST_INPUT) } else { 0 };
        self.step().next.leaves().chain(self.step().noise.leaves()).map(count).max().unwrap_or(0)
    }

    /// Whether the unknowns alone decide the state.
    pub fn is_deterministic(&self) -> bool {
        self.parts.len() == 1
    }

    /// What controls the error of its steps. A normal filter needs them as a formula, so there they are fixed.
    pub fn solver(&self) -> Option<Solver> {
        self.model.solver.filter(|_| self.is_deterministic())
    }

    /// The most variables that are uncertain and linked.
    pub fn largest_part(&self) -> usize {
        self.parts[1..].iter().map(|part| part.variables.len()).max().unwrap_or(0)
    }

    /// The variables and draws that a program reads, but for those that the unknowns decide.
    pub fn uncertain(&self, program: &Program) -> Vec<usize> {
        program.taps().map(|tap| tap.variable as usize).filter(|&v| self.homes[v].0 > 0).collect()
    }

    /// The part that a channel's readings weigh.
    pub fn part_of(&self, channel: u32) -> usize {
        self.uncertain(&self.channels[channel as usize].1).first().map_or(0, |&v| self.homes[v].0)
    }

    /// For each node, whether it reads something uncertain.
    pub fn varying(&self, program: &Program) -> Vec<bool> {
        program.reading(|leaf| self.is_uncertain(leaf))
    }

    fn is_uncertain(&self, leaf: Leaf) -> bool {
        matches!(leaf, Leaf::State(tap) if self.homes[tap.variable as usize].0 > 0)
    }

    /// Whether the outputs are linear in all that is uncertain.
    pub fn is_linear(&self, program: &Program) -> bool {
        program.is_linear_in(|leaf| self.is_uncertain(leaf))
    }

    /// Whether a reading is normal, with an sd that the unknowns decide.
    pub fn is_normal(&self, read: Read) -> bool {
        let (distribution, program) = &self.channels[read.channel as usize];
        let plain = *distribution == Distribution::Normal && read.censoring == Censoring::None;
        plain && self.uncertain(&program.select(&[1])).is_empty()
    }

    /// Whether a normal filter does an action with no approximation.
    pub fn is_exact(&self, action: Action) -> bool {
        match action {
            Action::Move(n) => {
                let Transition { changed, next, noise, .. } = &self.transitions[n as usize];
                let unbounded = |v: usize| self.bounds[v] == (f64::NEG_INFINITY, f64::INFINITY);
                self.is_linear(next)
                    && self.uncertain(noise).is_empty()
                    && changed.iter().all(|&v| self.homes[v].0 == 0 || unbounded(v))
            }
            Action::Read(read) => {
                self.part_of(read.channel) == 0
                    || (self.is_normal(read) && self.is_linear(&self.channels[read.channel as usize].1))
            }
        }
    }

    /// Whether it does so for every transition, and every reading that is not censored.
    pub fn is_always_exact(&self) -> bool {
        let read = |channel| Action::Read(Read { channel, censoring: Censoring::None, terms: 0 });
        let moves = (0..self.transitions.len() as u32).map(Action::Move);
        moves.chain((0..self.channels.len() as u32).map(read)).all(|action| self.is_exact(action))
    }

    /// The channels whose readings have no noise. No particle filter can take those.
    pub fn exact_channels(&self) -> impl Iterator<Item = u32> {
        let is_exact =
            |(own, program): &(Distribution, Program)| *own == Distribution::Normal && program.constant(1) == Some(0.0);
        (0..).zip(&self.channels).filter(move |(_, channel)| is_exact(channel)).map(|(n, _)| n)
    }

    /// Whether a normal filter cannot even come close: the state jumps by counts, or a reading's
    /// centre and its spread tell of different variables, or nothing is known of its density's shape.
    pub fn needs_particles(&self) -> bool {
        let draws_counts = |node: &Node| {
            matches!(node, Node::Binary(Binary::Poisson | Binary::Gamma, ..) | Node::Ternary(Ternary::Binomial, ..))
        };
        let reads_two_ways = |(distribution, program): &(Distribution, Program)| {
            let centre = self.uncertain(&program.select(&[0]));
            (!centre.is_empty() || *distribution == Distribution::Written)
                && self.uncertain(program).len() > centre.len()
        };
        self.transitions.iter().any(|transition| transition.next.nodes.iter().any(draws_counts))
            || self.channels.iter().any(reads_two_ways)
    }
}

impl Transition {
    /// From each variable's next value and the sd of its noise.
    fn new(algebra: &Algebra, mut changes: Vec<(usize, Term, Term)>, edge: Edge) -> Self {
        changes.retain(|(v, next, sd)| !(next.is(algebra.state(*v)) && sd.is_zero()));
        Self {
            changed: changes.iter().map(|change| change.0).collect(),
            next: algebra.program(&changes.iter().map(|change| change.1).collect::<Vec<_>>()),
            noise: algebra.program(&changes.iter().map(|change| change.2).collect::<Vec<_>>()),
            edge,
            unbounded: Vec::new(),
        }
    }

    /// The bounds that it keeps a variable within.
    pub fn bounds(&self, system: &System, v: usize) -> (f64, f64) {
        if self.unbounded.contains(&v) { (f64::NEG_INFINITY, f64::INFINITY) } else { system.bounds[v] }
    }

    /// What it does to one part.
    pub fn within(&self, system: &System, part: usize) -> Option<Self> {
        let outputs: Vec<usize> =
            (0..self.changed.len()).filter(|&n| system.homes[self.changed[n]].0 == part).collect();
        (!outputs.is_empty()).then(|| Self {
            changed: outputs.iter().map(|&n| self.changed[n]).collect(),
            next: self.next.select(&outputs),
            noise: self.noise.select(&outputs),
            edge: self.edge,
            unbounded: self.unbounded.clone(),
        })
    }
}

impl Source {
    fn term(self, algebra: &Algebra) -> Term<'_> {
        match self {
            Self::Pinned(value) => algebra.number(value),
            Self::Unknown(n) => algebra.leaf(Leaf::Parameter(n as u32)),
            Self::Variable(v) => algebra.state(v),
        }
    }
}

/// Turns the model's programs into the system's terms.
struct Terms<'a> {
    algebra: &'a Algebra,
    sources: &'a [Source],
    first_draw: usize,
}

impl<'a> Terms<'a> {
    fn of(&self, program: &Program, state: &[Term<'a>], time: Term<'a>) -> Vec<Term<'a>> {
        let algebra = self.algebra;
        algebra.apply(program, |leaf| match leaf {
            Leaf::State(tap) => state[tap.variable as usize],
            Leaf::Parameter(p) => self.sources[p as usize].term(algebra),
            Leaf::Draw(n) => algebra.state(self.first_draw + n as usize),
            Leaf::Input(n) => algebra.leaf(Leaf::Input(Call::FIRST_INPUT + n)),
            Leaf::Reading => algebra.leaf(Call::VALUE),
            Leaf::Time => time,
            Leaf::Site(_) | Leaf::Array(_) | Leaf::Sum(_) => algebra.number(0.0),
        })
    }

    /// The state after one step, before its noise.
    fn step(&self, problem: &Problem, state: &[Term<'a>]) -> Vec<Term<'a>> {
        let model = &problem.model;
        let time = self.algebra.leaf(Leaf::Time);
        let dt = self.algebra.leaf(Call::DT);
        let is_rate = |v: usize| model.variables[v].update == Update::Rate;
        // The rates at x + h·slope, with the maps' variables held.
        let rates = |slope: &[Term<'a>], h: Term<'a>| {
            let ahead = |v: usize| if is_rate(v) { state[v] + h * slope[v] } else { state[v] };
            self.of(&model.dynamics, &(0..state.len()).map(ahead).collect::<Vec<_>>(), time + h)
        };
        let k1 = self.of(&model.dynamics, state, time);
        let mut change: Vec<Term> = k1.iter().map(|&rate| dt * rate).collect();
        if model.integrator == Integrator::Rk4 {
            let k2 = rates(&k1, 0.5 * dt);
            let k3 = rates(&k2, 0.5 * dt);
            let k4 = rates(&k3, dt);
            change = (0..state.len()).map(|v| dt / 6.0 * (k1[v] + k4[v] + 2.0 * (k2[v] + k3[v]))).collect();
        }
        (0..state.len()).map(|v| if is_rate(v) { state[v] + change[v] } else { k1[v] }).collect()
    }
}
