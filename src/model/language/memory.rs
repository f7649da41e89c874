//! `lag` and `last`, as hidden variables.
//!
//! Among maps a lag is a shift register. In a delay equation the window from t − τ to t is a Legendre series,
//! u(t − rτ) = Σ mₙ Pₙ(2r − 1), whose coefficients follow rates of their own (Voelker, Kajić and Eliasmith 2019).
//! That is a Padé approximant of the delay, so τ may be unknown and the steps may be of any length.

use std::collections::{BTreeMap, HashMap};

use super::frame::Frame;
use super::scope::{Scope, Use, Value};
use super::syntax::{Expression, Place, Term};
use super::{Change, Parsed, Span, refuse};
use crate::error::suggestion;
use crate::model::program::{Binary, Leaf, Node, NodeId, Program, Tap, Unary};
use crate::model::{Memory, NOWHERE, Remembered, Update, WINDOW_TERMS};

/// The most hidden variables.
const MOST: usize = 1000;
const MOST_TERMS: f64 = 96.0;

/// What a hidden variable holds.
#[derive(Clone, Copy)]
enum Held {
    /// An expression, so many steps ago.
    Step(NodeId, usize),
    /// A coefficient of an expression's window: its order, of so many.
    Coefficient { source: NodeId, delay: NodeId, order: usize, terms: usize },
    /// A channel's reading, so many before its latest.
    Reading(usize, usize),
}

/// What something was before the start.
#[derive(Clone, Debug)]
pub enum Past {
    /// An expression, in which `t` is the earlier time.
    Formula(NodeId),
    /// A value for each step or reading, the oldest first. The oldest also stands for all before it.
    Values(Vec<f64>),
}

#[derive(Default)]
pub(super) struct Hidden {
    /// Why there can be no more of them, if there cannot.
    closed: Option<&'static str>,
    channels: Vec<String>,
    /// Whether the model has rates and no map.
    pub is_continuous: bool,
    /// What each holds, and its rate or its next value.
    variables: Vec<(Held, NodeId)>,
    registers: HashMap<NodeId, Vec<usize>>,
    windows: BTreeMap<(NodeId, NodeId, usize), usize>,
    readings: BTreeMap<usize, Vec<usize>>,
    /// Each one's value at the start, from the starting values of the variables before it.
    starts: Vec<NodeId>,
}

impl Scope {
    /// Lets `last` read these channels. A `coded` model has no hidden variables.
    pub fn open_memory(&mut self, channels: Vec<String>, coded: bool) {
        self.hidden.channels = channels;
        self.hidden.closed = coded.then_some("a model that is given as code cannot use it");
    }

    /// `lag(…)` or `last(…)`, within the expression `value`.
    pub(super) fn recall(
        &mut self,
        name: &str,
        arguments: &[Expression],
        span: &Span,
        value: &mut Value,
    ) -> Parsed<NodeId> {
        if !self.axes.is_empty() {
            return refuse(span, format!("`{name}` needs a model without fields"));
        }
        let before = self.hidden.variables.len();
        let node = match (name, arguments) {
            ("last", [channel] | [channel, _]) => self.last(channel, arguments.get(1), span)?,
            ("lag", [source, delay] | [source, delay, _]) => self.lag(source, delay, arguments.get(2), span)?,
            _ => return self.misused(name, span),
        };
        if let Some(why) = self.hidden.closed.filter(|_| self.hidden.variables.len() > before) {
            return refuse(span, format!("this `{name}` is not possible here: {why}"));
        }
        if self.hidden.variables.len() > MOST {
            return refuse(span, format!("with this the model keeps over {MOST} past values, which is the limit"));
        }
        value.note(Use::State, span);
        Ok(node)
    }

    fn argument(&mut self, expression: &Expression) -> Parsed<Value> {
        self.lower(expression, &Frame::default(), Place::Plain)
    }

    /// An argument that is a whole number within a range.
    fn whole(&mut self, expression: &Expression, [least, most]: [f64; 2], span: &Span) -> Parsed<usize> {
        let node = self.argument(expression)?.node;
        let number = self.graph.number(node).filter(|n| n.fract() == 0.0 && (least..=most).contains(n));
        let what = format!("the last argument must be a whole number from {least} to {most}");
        number.map_or_else(|| refuse(span, what), |n| Ok(n as usize))
    }

    fn state(&mut self, variable: usize) -> NodeId {
        self.graph.leaf(Leaf::State(Tap::here(variable as u32)))
    }

    pub(super) fn next_hidden(&self) -> usize {
        self.boundaries.len() + self.hidden.variables.len()
    }

    fn last(&mut self, channel: &Expression, back: Option<&Expression>, span: &Span) -> Parsed<NodeId> {
        let [(Term::Name { name, .. }, _)] = channel[..] else { return self.misused("last", span) };
        let Some(channel) = self.hidden.channels.iter().position(|own| own == name) else {
            let near = suggestion(name, self.hidden.channels.iter().map(String::as_str));
            return refuse(
                span,
                format!("`{name}` is no channel; for a variable's past, write `lag({name}, 1)`.{near}"),
            );
        };
        let back = back.map_or(Ok(1), |back| self.whole(back, [1.0, MOST as f64], span))?;
        for earlier in self.hidden.readings.get(&channel).map_or(0, Vec::len)..back {
            let variable = self.next_hidden();
            let still = if self.hidden.is_continuous { self.graph.constant(0.0) } else { self.state(variable) };
            self.hidden.variables.push((Held::Reading(channel, earlier), still));
            self.hidden.readings.entry(channel).or_default().push(variable);
        }
        Ok(self.state(self.hidden.readings[&channel][back - 1]))
    }

    fn lag(
        &mut self,
        source: &Expression,
        delay: &Expression,
        terms: Option<&Expression>,
        span: &Span,
    ) -> Parsed<NodeId> {
        let [source, delay] = [self.argument(source)?, self.argument(delay)?];
        delay
            .forbid(&[Use::State, Use::Input, Use::Time, Use::Draw], "a delay can use only constants and parameters")?;
        match self.graph.number(delay.node) {
            Some(0.0) if !source.uses.contains_key(&Use::Draw) => return Ok(source.node),
            Some(delay) if delay <= 0.0 => return refuse(span, format!("the delay is {delay}, and must be above 0")),
            _ => {}
        }
        if !self.hidden.is_continuous {
            let dt = self.dt.unwrap_or(1.0);
            let steps = self.graph.number(delay.node).map(|delay| delay / dt);
            return match steps.filter(|steps| (steps - steps.round()).abs() < 1e-6 * steps && terms.is_none()) {
                Some(steps) => Ok(self.register(source.node, (steps.round() as usize).min(MOST + 1))),
                None => {
                    refuse(span, format!("in a model with a map, `lag` takes a known, whole number of steps of {dt}"))
                }
            };
        }
        if !source.uses.contains_key(&Use::State) {
            return refuse(
                span,
                "among rates, `lag` takes what reads the state; write `t - delay`, or shift an input's times",
            );
        }
        let terms = terms.map_or(Ok(WINDOW_TERMS), |terms| self.whole(terms, [4.0, MOST_TERMS], span))?;
        let first = self.window(source.node, delay.node, terms);
        let coefficients: Vec<NodeId> = (first..first + terms).map(|v| self.state(v)).collect();
        let oldest = self.added(coefficients);
        Ok(match self.graph.node(source.node) {
            Node::Leaf(Leaf::State(tap)) => self.bounded(tap.variable as usize, oldest),
            _ => oldest,
        })
    }

    fn added(&mut self, terms: Vec<NodeId>) -> NodeId {
        let zero = self.graph.constant(0.0);
        terms.into_iter().rfold(zero, |sum, term| self.graph.binary(Binary::Add, sum, term))
    }

    /// A value within a variable's bounds.
    fn bounded(&mut self, variable: usize, node: NodeId) -> NodeId {
        let limits =
            self.bounds.get(variable).into_iter().flat_map(|&(min, max)| [(Binary::Max, min), (Binary::Min, max)]);
        limits.filter(|limit| limit.1.is_finite()).fold(node, |node, (op, limit)| self.graph.with(op, node, limit))
    }

    fn register(&mut self, source: NodeId, steps: usize) -> NodeId {
        let mut register = self.hidden.registers.remove(&source).unwrap_or_default();
        while register.len() < steps {
            let newer = register.last().map_or(source, |&newer| self.state(newer));
            register.push(self.next_hidden());
            self.hidden.variables.push((Held::Step(source, register.len()), newer));
        }
        let oldest = self.state(register[steps - 1]);
        self.hidden.registers.insert(source, register);
        oldest
    }

    /// Returns the first of its variables. τ dmₙ/dt = (2n + 1) ((−1)ⁿ (u − Σ_{k≤n} (−1)ᵏ mₖ) − Σ_{k>n} mₖ).
    fn window(&mut self, source: NodeId, delay: NodeId, terms: usize) -> usize {
        if let Some(&first) = self.hidden.windows.get(&(source, delay, terms)) {
            return first;
        }
        let first = self.next_hidden();
        let coefficients: Vec<NodeId> = (first..first + terms).map(|v| self.state(v)).collect();
        let mut signed = source;
        for (order, &own) in coefficients.iter().enumerate() {
            signed = self.graph.binary(Binary::Sub, signed, own);
            let higher = self.added(coefficients[order + 1..].to_vec());
            let drive = self.graph.binary(Binary::Sub, signed, higher);
            let speed = self.graph.after(2.0 * order as f64 + 1.0, Binary::Div, delay);
            let rate = self.graph.binary(Binary::Mul, speed, drive);
            self.hidden.variables.push((Held::Coefficient { source, delay, order, terms }, rate));
            signed = self.graph.unary(Unary::Neg, signed);
        }
        self.hidden.windows.insert((source, delay, terms), first);
        first
    }

    /// A variable's `history`, or a channel's `before`.
    pub fn past(&mut self, text: &str) -> Parsed<Past> {
        Ok(Past::Formula(self.start(text, NOWHERE)?.0))
    }

    /// Whether any `lag` reads a variable.
    pub fn lags(&mut self, variable: usize) -> bool {
        let sources = self.hidden.registers.keys().copied().chain(self.hidden.windows.keys().map(|key| key.0));
        self.graph.verbatim(&Vec::from_iter(sources)).taps().any(|tap| tap.variable as usize == variable)
    }

    /// Ends the list of hidden variables, given each declared one's history and each channel's. With the memory come
    /// how they are updated, and each one's rate or next value. A model with no variable gains an idle one.
    pub fn close_memory(
        &mut self,
        histories: &[Option<Past>],
        before: &[Option<Past>],
    ) -> (Memory, Update, Vec<NodeId>) {
        self.hidden.closed = Some("give it a name in `model.equations`, and use that");
        for (held, _) in self.hidden.variables.clone() {
            let start = self.hidden_start(held, histories, before);
            self.hidden.starts.push(start);
        }
        if self.next_hidden() == 0 {
            let idle = self.state(0);
            self.hidden.variables.push((Held::Step(idle, 1), idle));
        }
        let Hidden { variables, windows, readings, is_continuous, .. } = &self.hidden;
        let remembered = |(&channel, own): (_, &Vec<usize>)| Remembered { channel, variables: own.clone() };
        let memory = Memory {
            variables: variables.len(),
            readings: readings.iter().map(remembered).collect(),
            windows: windows.iter().map(|(key, &first)| first..first + key.2).collect(),
        };
        (memory, if *is_continuous { Update::Rate } else { Update::Map }, variables.iter().map(|own| own.1).collect())
    }

    fn hidden_start(&mut self, held: Held, histories: &[Option<Past>], before: &[Option<Past>]) -> NodeId {
        let zero = self.graph.constant(0.0);
        match held {
            Held::Reading(channel, earlier) => {
                before[channel].as_ref().map_or(zero, |past| self.was(past, zero, earlier + 1))
            }
            Held::Step(source, steps) => {
                let age = self.graph.constant(steps as f64 * self.dt.unwrap_or(1.0));
                self.earlier(source, age, steps, histories)
            }
            Held::Coefficient { source, delay, order, terms } => {
                // mₙ = (2n + 1) ∫₀¹ u(t − rτ) Pₙ(2r − 1) dr.
                let mut values = Vec::new();
                let mut shares = Vec::new();
                for (x, weight) in gauss_legendre(terms) {
                    let age = self.graph.with(Binary::Mul, delay, x.midpoint(1.0));
                    values.push(self.earlier(source, age, 1, histories));
                    let factor = (order as f64 + 0.5) * weight * legendre(order, x)[0];
                    shares.push(self.graph.with(Binary::Mul, values[values.len() - 1], factor));
                }
                let is_flat = values.iter().all(|&value| value == values[0]);
                match order {
                    0 if is_flat => values[0],
                    _ if is_flat => zero,
                    _ => self.added(shares),
                }
            }
        }
    }

    /// An expression at a time before the start: its variables have their history, and its draws their median.
    fn earlier(&mut self, source: NodeId, age: NodeId, steps: usize, histories: &[Option<Past>]) -> NodeId {
        self.rewrite(source, |scope, leaf| match leaf {
            Leaf::State(tap) => Some(scope.was(histories.get(tap.variable as usize)?.as_ref()?, age, steps)),
            Leaf::Draw(_) => Some(scope.graph.constant(0.0)),
            _ => None,
        })
    }

    fn was(&mut self, past: &Past, age: NodeId, steps: usize) -> NodeId {
        match past {
            Past::Values(values) => self.graph.constant(values[values.len().saturating_sub(steps)]),
            Past::Formula(node) => self.rewrite(*node, |scope, leaf| {
                let now = (leaf == Leaf::Time).then(|| scope.graph.leaf(leaf))?;
                Some(scope.graph.binary(Binary::Sub, now, age))
            }),
        }
    }

    /// The jump that makes these changes, and then starts the hidden variables. `None` if it would do nothing.
    pub fn start_jump(&mut self, changes: &[Change]) -> Option<Program> {
        if changes.is_empty() && self.hidden.starts.is_empty() {
            return None;
        }
        let mut outputs = self.jumped(changes);
        for (n, start) in self.hidden.starts.clone().into_iter().enumerate() {
            outputs[self.boundaries.len() + n] = self.rewrite(start, |scope, leaf| match leaf {
                Leaf::State(tap) => Some(scope.bounded(tap.variable as usize, outputs[tap.variable as usize])),
                _ => None,
            });
        }
        Some(self.graph.program(&outputs))
    }
}

/// Pₙ(x) and Pₙ₋₁(x), by Bonnet's recursion.
fn legendre(n: usize, x: f64) -> [f64; 2] {
    (0..n).map(|k| k as f64).fold([1.0, 0.0], |[p, lower], k| [((2.0 * k + 1.0) * x * p - k * lower) / (k + 1.0), p])
}

/// The nodes and weights on −1 to 1, by Newton's method on Pₙ.
fn gauss_legendre(n: usize) -> impl Iterator<Item = (f64, f64)> {
    let slope = move |x: f64| {
        let [p, lower] = legendre(n, x);
        n as f64 * (x * p - lower) / (x * x - 1.0)
    };
    (0..n).map(move |k| {
        let guess = (std::f64::consts::PI * (k as f64 + 0.75) / (n as f64 + 0.5)).cos();
        let x = (0..4).fold(guess, |x, _| x - legendre(n, x)[0] / slope(x));
        (x, 2.0 / ((1.0 - x * x) * slope(x).powi(2)))
    })
}
