//! Compiles each kind of text in a model, and checks that it reads only what its place allows.

use super::index::Index;
use super::scope::{Meaning, Scope, Use, Value};
use super::syntax::{self, Equation, Term};
use super::{MAX_REACH, Mistake, Parsed, refuse};
use crate::error::suggestion;
use crate::model::program::{NodeId, Program, Tap};
use crate::model::{Anchor, Update};

const SCALAR: &str = "a scalar's equations cannot read a field or `i`; a field can read scalars, and a channel both";
const FIXED_CELL: &str = "only a channel's `of` can read a fixed cell; here, index with `i`";

/// What a channel measures: see [`Channel`](crate::model::Channel).
pub struct Operator {
    pub anchor: Anchor,
    pub taps: Vec<Tap>,
    pub value: Program,
    pub gradient: Program,
}

impl Scope {
    /// Defines the helpers, and returns each state variable's equation, where it has one.
    pub fn equations(&mut self, text: &str) -> Parsed<Vec<Option<(Update, NodeId)>>> {
        let (helpers, updates): (Vec<_>, Vec<_>) =
            syntax::equations(text)?.into_iter().partition(|equation| equation.update.is_none());
        let variables = updates.iter().map(|equation| self.variable(equation)).collect::<Parsed<Vec<_>>>()?;
        self.define(&helpers)?;
        let mut found = vec![None; self.fields.len()];
        for (equation, variable) in updates.iter().zip(variables) {
            let value = self.lower(&equation.right, false)?;
            self.check_local(&value, self.fields[variable])?;
            if found[variable].is_some() {
                return refuse(&equation.span, format!("`{}` already has an equation; keep one", equation.name));
            }
            found[variable] = equation.update.map(|update| (update, value.node));
        }
        Ok(found)
    }

    /// The state variable that an equation moves.
    fn variable(&self, equation: &Equation) -> Parsed<usize> {
        let Equation { name, span, indexed, update, .. } = equation;
        let message = match self.names.get(*name) {
            Some(&Meaning::Scalar(v)) if !indexed => return Ok(v as usize),
            Some(&Meaning::Field(v)) if *indexed => return Ok(v as usize),
            Some(Meaning::Scalar(_)) => {
                format!("`{name}` is a scalar; drop the `[i]`, or give `state.{name}` a `size`")
            }
            Some(Meaning::Field(_)) if *update == Some(Update::Map) => {
                format!("`{name}` is a field; write `next {name}[i]`")
            }
            Some(Meaning::Field(_)) => format!("`{name}` is a field; write `d{name}[i]/dt`"),
            Some(other) => format!("`{name}` is {}, and only a variable in `[state]` has an equation", other.noun()),
            None => {
                let states = self.names.iter().filter(|(_, m)| matches!(m, Meaning::Scalar(_) | Meaning::Field(_)));
                let near = suggestion(name, states.map(|(name, _)| name.as_str()));
                format!("`{name}` is not in `[state]`.{near} To add it, write `{name} = {{ mean = …, sd = … }}` there")
            }
        };
        refuse(span, message)
    }

    /// Lowers the helpers, each after those that it uses.
    fn define(&mut self, helpers: &[Equation]) -> Parsed<()> {
        for (n, Equation { name, span, indexed, .. }) in helpers.iter().enumerate() {
            if let Some(Meaning::Scalar(_) | Meaning::Field(_)) = self.names.get(*name) {
                let x = format!("{name}{}", if *indexed { "[i]" } else { "" });
                return refuse(span, format!("`{name}` is a state variable; write `d{x}/dt = …` or `next {x} = …`"));
            }
            self.declare(name, Meaning::Helper(n as u32)).map_err(|message| Mistake { span: span.clone(), message })?;
        }
        self.helpers = vec![Value::default(); helpers.len()];
        let mut entered = vec![false; helpers.len()];
        let mut done = vec![false; helpers.len()];
        for first in 0..helpers.len() {
            // The helpers that wait on one another, each with the term that it has come to.
            let mut path = vec![(first, 0)];
            while let Some((n, at)) = path.pop().filter(|&(n, _)| !done[n]) {
                entered[n] = true;
                let Some((term, span)) = helpers[n].right.get(at) else {
                    self.helpers[n] = self.lower(&helpers[n].right, false)?;
                    done[n] = true;
                    continue;
                };
                path.push((n, at + 1));
                let Term::Name { name, .. } = term else { continue };
                match self.names.get(*name) {
                    Some(&Meaning::Helper(m)) if done[m as usize] => {}
                    Some(&Meaning::Helper(m)) if entered[m as usize] => {
                        let ring = path.iter().skip_while(|step| step.0 != m as usize);
                        let ring: String = ring.take(8).map(|step| format!("{} → ", helpers[step.0].name)).collect();
                        let advice = "a value that depends on its own past belongs in `[state]`";
                        return refuse(span, format!("`{name}` is defined by itself ({ring}{name}); {advice}"));
                    }
                    Some(&Meaning::Helper(m)) => path.push((m as usize, 0)),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Checks an expression that is evaluated for each value of a state variable.
    fn check_local(&self, value: &Value, field: bool) -> Parsed<()> {
        value.forbid(if field { &[] } else { &[Use::Site, Use::Cell] }, SCALAR)?;
        value.forbid(&[Use::Cell], FIXED_CELL)
    }

    fn expression(&mut self, text: &str, reading: bool) -> Parsed<Value> {
        self.lower(&syntax::expression(text)?, reading)
    }

    /// The sd of a variable's process noise.
    pub fn noise(&mut self, text: &str, field: bool) -> Parsed<NodeId> {
        let value = self.expression(text, false)?;
        self.check_local(&value, field)?;
        value.forbid(&[Use::Neighbour], "`noise` can read a field only at its own site, `[i]`")?;
        match self.graph.number(value.node) {
            Some(sd) if sd < 0.0 => refuse(&(0..text.len()), format!("the noise's sd is {sd}, and must be 0 or more")),
            _ => Ok(value.node),
        }
    }

    /// A channel's `of`.
    pub fn operator(&mut self, text: &str) -> Parsed<Operator> {
        let Value { mut node, uses } = self.expression(text, false)?;
        let whole = 0..text.len();
        let taps: Vec<Tap> = self.graph.program(&[node]).taps().collect();
        if taps.is_empty() {
            return refuse(&whole, "`of` must read a state variable");
        }
        let cells = taps.iter().filter(|tap| self.fields[tap.variable as usize]).map(|tap| tap.offset);
        let anchor = match cells.clone().min().zip(cells.max()) {
            _ if uses.contains_key(&Use::Site) => Anchor::Indexed,
            None => Anchor::Nowhere,
            Some((first, last)) if last - first > 2 * MAX_REACH => {
                let limit = 2 * MAX_REACH;
                return refuse(
                    &whole,
                    format!("cells {first} and {last} are over {limit} apart, the most in one reading"),
                );
            }
            Some((first, last)) => {
                let site = first.midpoint(last).clamp(0, self.sites as i32 - 1);
                node = self.shift(node, Index::Offset(-site));
                Anchor::Fixed(site as u32)
            }
        };
        let slopes = self.graph.gradient(node);
        self.check_size(&whole)?;
        let outputs: Vec<NodeId> = [node].into_iter().chain(slopes.values().copied()).collect();
        let value = self.graph.program(&[node]);
        let gradient = self.graph.program(&outputs);
        Ok(Operator { anchor, taps: slopes.into_keys().collect(), value, gradient })
    }

    /// A channel's `sd`.
    pub fn reading_sd(&mut self, text: &str, anchor: Anchor) -> Parsed<Program> {
        let value = self.expression(text, true)?;
        let allowed = "`sd` can use only constants, `t`, `i` and `value`, the reading itself";
        value.forbid(&[Use::State, Use::Parameter, Use::Input], allowed)?;
        if anchor == Anchor::Nowhere {
            value.forbid(&[Use::Site], "this channel reads no field, so its readings have no `i`")?;
        }
        match self.graph.number(value.node) {
            Some(sd) if sd <= 0.0 => {
                refuse(&(0..text.len()), format!("a reading's sd must be above 0, and this is {sd}"))
            }
            _ => Ok(self.graph.program(&[value.node])),
        }
    }

    /// A value known beforehand: an expression in `t`, and for a field in `i`.
    pub fn known(&mut self, text: &str, field: bool) -> Parsed<Program> {
        let value = self.expression(text, false)?;
        let allowed = if field {
            "only constants, `t` and `i` can be used here"
        } else {
            "only constants and `t` can be used here"
        };
        value.forbid(&[Use::State, Use::Parameter, Use::Input], allowed)?;
        value.forbid(if field { &[] } else { &[Use::Site] }, allowed)?;
        Ok(self.graph.program(&[value.node]))
    }

    /// The program with these outputs; `None` is 0.
    pub fn program(&mut self, outputs: impl IntoIterator<Item = Option<NodeId>>) -> Program {
        let outputs: Vec<NodeId> =
            outputs.into_iter().map(|id| id.unwrap_or_else(|| self.graph.constant(0.0))).collect();
        self.graph.program(&outputs)
    }
}
