//! Compiles each kind of text in a model, and checks that it reads only what its place allows.

use super::frame::{Binding, Frame};
use super::scope::{Meaning, Scope, Use, Value};
use super::syntax::{self, Equation, Expression, Place, brackets};
use super::{Mistake, Parsed, refuse};
use crate::error::suggestion;
use crate::model::program::{Binary, Leaf, NodeId, Program, Tap};
use crate::model::{AXES, NOWHERE, Update};

const SCALAR: &str = "a scalar's equations cannot read a field or `i` as they stand; take a `sum(…)` or a `mean(…)`";
const NO_SUMS: &str = "only equations and channels can read a sum over a field, or a field at a fixed index";

pub(super) const NO_DRAWS: &str = "only a map, `next x = …`, can draw at random; a variable's `noise` and a channel's `distribution` give other noise";

/// What a jump does to one variable.
#[derive(Clone, Copy)]
pub struct Change {
    pub variable: usize,
    pub shift: NodeId,
    pub factor: NodeId,
}

impl Scope {
    /// Defines the helpers, and returns each state variable's equation, where it has one.
    pub fn equations(&mut self, text: &str) -> Parsed<Vec<Option<(Update, NodeId)>>> {
        let (helpers, updates): (Vec<_>, Vec<_>) =
            syntax::equations(text)?.into_iter().partition(|equation| equation.update.is_none());
        let variables = updates.iter().map(|equation| self.variable(equation)).collect::<Parsed<Vec<_>>>()?;
        self.hidden.is_continuous = !updates.is_empty() && updates.iter().all(|own| own.update == Some(Update::Rate));
        self.define(&helpers)?;
        let mut found = vec![None; self.boundaries.len()];
        for (equation, variable) in updates.iter().zip(variables) {
            let dims = self.dims(Meaning::Field(variable as u32));
            let frame = self.frame(&equation.right, Frame::new(equation.letters.iter().copied(), &dims), &[])?;
            let mut value = self.lower(&equation.right, &frame, Place::Plain)?;
            self.place_draws(&mut value, &dims);
            if equation.update == Some(Update::Rate) {
                value.forbid(&[Use::Draw], NO_DRAWS)?;
            }
            self.check_axes(&value, &dims)?;
            if found[variable].is_some() {
                return refuse(&equation.span, format!("`{}` already has an equation; keep one", equation.name));
            }
            found[variable] = equation.update.map(|update| (update, value.node));
        }
        Ok(found)
    }

    /// The state variable that an equation moves.
    fn variable(&self, equation: &Equation) -> Parsed<usize> {
        let Equation { name, span, letters, update, .. } = equation;
        let axes =
            if let Some(&field @ Meaning::Field(_)) = self.names.get(*name) { self.dims(field).len() } else { 0 };
        let indices = brackets(axes);
        let message = match self.names.get(*name) {
            Some(&(Meaning::Scalar(v) | Meaning::Field(v))) if letters.len() == axes => return Ok(v as usize),
            Some(Meaning::Scalar(_)) => {
                format!("`{name}` is a scalar; drop the `[i]`, or give `state.{name}` a `size` or `dims`")
            }
            Some(Meaning::Field(_)) if *update == Some(Update::Map) => {
                format!("`{name}` is a field; write `next {name}{indices}`")
            }
            Some(Meaning::Field(_)) => format!("`{name}` is a field; write `d{name}{indices}/dt`"),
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
        for (n, Equation { name, span, letters, .. }) in helpers.iter().enumerate() {
            if let Some(Meaning::Scalar(_) | Meaning::Field(_)) = self.names.get(*name) {
                let x = format!("{name}{}", brackets(letters.len()));
                return refuse(span, format!("`{name}` is a state variable; write `d{x}/dt = …` or `next {x} = …`"));
            }
            self.declare(name, Meaning::Helper(n as u32)).map_err(|message| Mistake { span: span.clone(), message })?;
        }
        self.helpers = vec![Value::default(); helpers.len()];
        let names: Vec<_> = helpers.iter().map(|helper| syntax::names(&helper.right)).collect();
        let mut entered = vec![false; helpers.len()];
        let mut done = vec![false; helpers.len()];
        for first in 0..helpers.len() {
            // The helpers that wait on one another, each with the name that it has come to.
            let mut path = vec![(first, 0)];
            while let Some((n, at)) = path.pop().filter(|&(n, _)| !done[n]) {
                entered[n] = true;
                let Some((name, span)) = names[n].get(at) else {
                    self.helpers[n] = self.helper(&helpers[n])?;
                    done[n] = true;
                    continue;
                };
                path.push((n, at + 1));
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

    fn helper(&mut self, Equation { name, span, letters, right, .. }: &Equation) -> Parsed<Value> {
        let frame = self.frame(right, Frame::default(), letters)?;
        let mut value = self.lower(right, &frame, Place::Plain)?;
        let dims: Vec<usize> = letters.iter().filter_map(|&letter| frame.binding(letter)).map(Binding::axis).collect();
        if dims.len() < letters.len() && !self.axes.is_empty() {
            return refuse(span, format!("`{name}` has more indices than the grid has axes"));
        }
        self.place_draws(&mut value, &dims);
        let own = (0..AXES).filter(|&axis| value.axes()[axis]).collect();
        value.dims = if letters.is_empty() { own } else { dims };
        self.check_axes(&value, &value.dims)?;
        Ok(value)
    }

    /// Checks that an expression varies along no axis but `dims`.
    fn check_axes(&self, value: &Value, dims: &[usize]) -> Parsed<()> {
        for (axis, own) in self.axes.iter().enumerate().filter(|(axis, _)| !dims.contains(axis)) {
            if let Some(span) = value.uses.get(&Use::Axis(axis)) {
                let advice = "take a sum along it, as in `sum(u[i, j], j)`, or a fixed index";
                let message = format!("this varies along `{}`, which the left side does not; {advice}", own.name);
                return refuse(span, if dims.is_empty() { SCALAR } else { &message });
            }
        }
        Ok(())
    }

    /// An expression that is evaluated for each value of a variable on these axes, and reads no sum.
    fn local(&mut self, expression: &Expression, axes: [bool; AXES]) -> Parsed<Value> {
        let dims: Vec<usize> = (0..AXES).filter(|&axis| axes[axis]).collect();
        let frame = self.frame(expression, Frame::new(0..AXES, &dims), &[])?;
        let value = self.lower(expression, &frame, Place::Plain)?;
        self.check_axes(&value, &dims)?;
        value.forbid(&[Use::Sum], NO_SUMS)?;
        Ok(value)
    }

    /// The sd of the process noise of a variable on these axes.
    pub fn noise(&mut self, text: &str, axes: [bool; AXES]) -> Parsed<NodeId> {
        let value = self.local(&syntax::expression(text)?, axes)?;
        value.forbid(&[Use::Draw], NO_DRAWS)?;
        value.forbid(&[Use::Neighbour], "`noise` can read a field only at its own site, `[i]`")?;
        match self.graph.number(value.node) {
            Some(sd) if sd < 0.0 => refuse(&(0..text.len()), format!("the noise's sd is {sd}, and must be 0 or more")),
            _ => Ok(value.node),
        }
    }

    /// The mean or the sd of a variable at the start, and whether it reads a parameter or an input.
    pub fn start(&mut self, text: &str, axes: [bool; AXES]) -> Parsed<(NodeId, bool)> {
        let value = self.local(&syntax::expression(text)?, axes)?;
        let allowed = "a start can use only constants, parameters, inputs, `t` and a field's `i`";
        value.forbid(&[Use::State, Use::Draw], allowed)?;
        Ok((value.node, [Use::Parameter, Use::Input].iter().any(|kind| value.uses.contains_key(kind))))
    }

    /// A key of a prior, or `model.require`.
    pub fn of_parameters(&mut self, text: &str) -> Parsed<Program> {
        let value = self.local(&syntax::expression(text)?, NOWHERE)?;
        value.forbid(
            &[Use::State, Use::Input, Use::Time, Use::Draw],
            "only constants and parameters can be used here",
        )?;
        Ok(self.graph.program(&[value.node]))
    }

    /// A quantity of `[derived]`, and whether it varies with more than the parameters. Later ones can use its name.
    pub fn quantity(&mut self, name: &str, text: &str) -> Parsed<(NodeId, bool)> {
        let expression = syntax::expression(text)?;
        let frame = self.frame(&expression, Frame::default(), &[])?;
        let value = self.lower(&expression, &frame, Place::Plain)?;
        let axes: [Use; AXES] = std::array::from_fn(Use::Axis);
        value.forbid(&axes, "a derived quantity is one number; take a `sum(…)`, a `mean(…)` or a fixed index")?;
        value.forbid(&[Use::Draw], NO_DRAWS)?;
        let whole = 0..text.len();
        match self.names.get(name) {
            // This is how a helper is reported.
            Some(&Meaning::Helper(n)) if self.helpers[n as usize].node == value.node => {}
            _ => {
                let meaning = Meaning::Helper(self.helpers.len() as u32);
                self.declare(name, meaning).map_err(|message| Mistake { span: whole, message })?;
                self.helpers.push(value.clone());
            }
        }
        let varies = self.graph.verbatim(&[value.node]).leaves().any(|leaf| !matches!(leaf, Leaf::Parameter(_)));
        Ok((value.node, varies))
    }

    /// What an event adds or sets. With `columns`, each name that is not declared is listed there, and is
    /// an input whose position counts from the number given.
    pub fn event(
        &mut self,
        text: &str,
        axes: [bool; AXES],
        columns: Option<(u32, &mut Vec<String>)>,
    ) -> Parsed<NodeId> {
        let expression = syntax::expression(text)?;
        let mut borrowed = Vec::new();
        if let Some((first, columns)) = columns {
            for (name, _) in syntax::names(&expression) {
                let is_index = syntax::letter(name).is_some_and(|letter| letter < self.axes.len());
                let given = ["t", "dt", "pi", "π"].contains(&name) || is_index || self.coordinate(name).is_some();
                if given || self.names.contains_key(name) {
                    continue;
                }
                let position = columns.iter().position(|column| column == name).unwrap_or(columns.len());
                columns.extend((position == columns.len()).then(|| name.to_owned()));
                self.names.insert(name.into(), Meaning::Input(first + position as u32));
                borrowed.push(name);
            }
        }
        let value = self.local(&expression, axes);
        borrowed.into_iter().for_each(|name| _ = self.names.remove(name));
        let value = value?;
        value.forbid(&[Use::Draw], NO_DRAWS)?;
        value.forbid(&[Use::Neighbour], "an event can read a field only at its own site, `[i]`")?;
        Ok(value.node)
    }

    /// A jump's program. Each variable that it names goes from x to shift + factor·x, and the rest stay.
    pub fn jump(&mut self, changes: &[Change]) -> Program {
        let outputs = self.jumped(changes);
        self.graph.program(&outputs)
    }

    pub(super) fn jumped(&mut self, changes: &[Change]) -> Vec<NodeId> {
        let variables = self.next_hidden() + self.sums.derived.len();
        let graph = &mut self.graph;
        let own = |variable| graph.leaf(Leaf::State(Tap::here(variable)));
        let mut outputs: Vec<NodeId> = (0..variables as u32).map(own).collect();
        for &Change { variable, shift, factor } in changes {
            let kept = graph.binary(Binary::Mul, factor, outputs[variable]);
            outputs[variable] = graph.binary(Binary::Add, shift, kept);
        }
        outputs
    }

    /// A variable's own value, which as a map holds it still.
    pub fn held(&mut self, variable: usize) -> NodeId {
        self.graph.leaf(Leaf::State(Tap::here(variable as u32)))
    }

    pub fn number(&mut self, value: f64) -> NodeId {
        self.graph.constant(value)
    }

    /// A value known beforehand: an expression in `t`, and for a field in `i`.
    pub fn known(&mut self, text: &str, axes: [bool; AXES]) -> Parsed<Program> {
        let value = self.local(&syntax::expression(text)?, axes)?;
        let allowed = if axes.contains(&true) {
            "only constants, `t` and `i` can be used here"
        } else {
            "only constants and `t` can be used here"
        };
        value.forbid(&[Use::State, Use::Parameter, Use::Input, Use::Draw], allowed)?;
        Ok(self.graph.program(&[value.node]))
    }

    /// The program with these outputs; `None` is 0.
    pub fn program(&mut self, outputs: impl IntoIterator<Item = Option<NodeId>>) -> Program {
        let outputs: Vec<NodeId> =
            outputs.into_iter().map(|id| id.unwrap_or_else(|| self.graph.constant(0.0))).collect();
        self.graph.program(&outputs)
    }
}
