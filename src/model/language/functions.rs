//! Operators and functions as nodes: arithmetic, conditions and random draws.

use super::scope::{Meaning, Scope, Use, Value};
use super::syntax::{Relation, brackets};
use super::{Parsed, Span, refuse};
use crate::error::suggestion;
use crate::model::algebra::Algebra;
use crate::model::program::{Binary, Leaf, NodeId, Ternary, Unary};

const UNARY: [(&str, Unary); 12] = [
    ("sqrt", Unary::Sqrt),
    ("exp", Unary::Exp),
    ("log", Unary::Log),
    ("ln", Unary::Log),
    ("sin", Unary::Sin),
    ("cos", Unary::Cos),
    ("tan", Unary::Tan),
    ("atan", Unary::Atan),
    ("arctan", Unary::Atan),
    ("tanh", Unary::Tanh),
    ("abs", Unary::Abs),
    ("floor", Unary::Floor),
];

/// The other functions, each with how it is called.
const OTHERS: [(&str, &str); 17] = [
    ("lgamma", "one argument, as in `lgamma(x)`"),
    ("erf", "one argument, as in `erf(x)`"),
    ("lag", "a variable or a helper and a delay, as in `lag(x, 14)`"),
    ("last", "a channel, as in `last(y)`, or `last(y, 2)` for the reading before that"),
    ("round", "one argument, as in `round(x)`"),
    ("min", "two arguments, as in `min(a, b)`"),
    ("max", "two arguments, as in `max(a, b)`"),
    ("pow", "two arguments, as in `pow(a, b)`"),
    ("mod", "two arguments, as in `mod(t, 7)`"),
    ("if", "three arguments, as in `if(t < 5, before, after)`"),
    ("ifelse", "three arguments, as in `ifelse(t < 5, before, after)`"),
    ("sum", "a field, as in `sum(u[i])`"),
    ("mean", "a field, as in `mean(u[i])`"),
    ("normal", "no arguments, or two, as in `normal(mean, sd)`"),
    ("poisson", "one argument, as in `poisson(mean)`"),
    ("binomial", "two arguments, as in `binomial(n, p)`"),
    ("gamma", "two arguments, as in `gamma(shape, scale)`"),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    UNARY.iter().map(|f| f.0).chain(OTHERS.iter().map(|f| f.0))
}

impl Scope {
    pub(super) fn binary(&mut self, op: Binary, a: NodeId, b: NodeId, span: &Span) -> Parsed<NodeId> {
        match (self.graph.number(a), self.graph.number(b)) {
            (_, Some(0.0)) if op == Binary::Div => refuse(span, "this divides by 0"),
            (Some(a), Some(b)) if !op.apply(a, b).is_finite() => refuse(span, "this is not a finite number"),
            _ => Ok(self.graph.binary(op, a, b)),
        }
    }

    /// 1 where the relation holds, else 0.
    pub(super) fn relation(&mut self, relation: Relation, a: NodeId, b: NodeId) -> NodeId {
        let graph = &mut self.graph;
        let margin = match relation {
            Relation::Greater | Relation::AtMost => graph.binary(Binary::Sub, a, b),
            Relation::Less | Relation::AtLeast => graph.binary(Binary::Sub, b, a),
            Relation::Equal | Relation::Unequal => {
                let difference = graph.binary(Binary::Sub, a, b);
                graph.unary(Unary::Abs, difference)
            }
            Relation::And => graph.binary(Binary::Min, a, b),
            Relation::Or => graph.binary(Binary::Max, a, b),
        };
        let positive = graph.unary(Unary::Step, margin);
        match relation {
            Relation::AtMost | Relation::AtLeast | Relation::Equal => graph.after(1.0, Binary::Sub, positive),
            _ => positive,
        }
    }

    /// A call within the expression `value`.
    pub(super) fn call(&mut self, name: &str, arguments: &[NodeId], span: &Span, value: &mut Value) -> Parsed<NodeId> {
        let unary = UNARY.iter().find(|f| f.0 == name).map(|f| f.1);
        if let (Some(op), &[a]) = (unary, arguments) {
            return match self.graph.number(a) {
                Some(a) if !op.apply(a).is_finite() => refuse(span, "this is not a finite number"),
                _ => Ok(self.graph.unary(op, a)),
            };
        }
        match (name, arguments) {
            ("round", &[x]) => {
                let raised = self.graph.with(Binary::Add, x, 0.5);
                Ok(self.graph.unary(Unary::Floor, raised))
            }
            ("min" | "max", &[first, _, ..]) => {
                let op = if name == "min" { Binary::Min } else { Binary::Max };
                arguments[1..].iter().try_fold(first, |a, &b| self.binary(op, a, b, span))
            }
            ("lgamma" | "erf", &[x]) => self.special(name == "erf", x, span),
            ("pow", &[a, b]) => self.binary(Binary::Pow, a, b, span),
            ("mod", &[x, period]) => {
                let ratio = self.binary(Binary::Div, x, period, span)?;
                let laps = self.graph.unary(Unary::Floor, ratio);
                let whole = self.graph.binary(Binary::Mul, laps, period);
                Ok(self.graph.binary(Binary::Sub, x, whole))
            }
            ("if" | "ifelse", &[test, a, b]) => Ok(self.graph.ternary(Ternary::If, test, a, b)),
            ("normal", [] | [_, _]) | ("poisson", [_]) | ("binomial" | "gamma", [_, _]) => {
                value.note(Use::Draw, span);
                value.draws.push(self.draws);
                self.draw(name, arguments, span)
            }
            _ => self.misused(name, span),
        }
    }

    /// `erf` or `lgamma`, written out in the operations that every backend has.
    fn special(&mut self, is_erf: bool, x: NodeId, span: &Span) -> Parsed<NodeId> {
        match self.graph.number(x) {
            Some(x) if is_erf => return Ok(self.graph.constant(libm::erf(x))),
            Some(x) if x > 0.0 && x < 1e300 => return Ok(self.graph.constant(libm::lgamma(x))),
            Some(_) => return refuse(span, "`lgamma` takes a number above 0"),
            None => {}
        }
        let algebra = Algebra::default();
        let argument = algebra.state(0);
        // The logarithm makes that of a negative number NaN.
        let result = if is_erf { argument.erf() } else { argument.choose(argument.ln_gamma(), -argument.ln()) };
        Ok(self.graph.inline(&algebra.program(&[result]), |_, _| x)[0])
    }

    /// Each call takes a standard normal of its own, so two that are written alike are independent.
    fn draw(&mut self, name: &str, arguments: &[NodeId], span: &Span) -> Parsed<NodeId> {
        let graph = &mut self.graph;
        let known = |n: usize| arguments.get(n).and_then(|&id| graph.number(id));
        if known(0).is_some_and(|x| x < 0.0 && name != "normal") || known(1).is_some_and(|x| x < 0.0) {
            return refuse(span, format!("`{name}` cannot take this negative number"));
        }
        if name == "binomial" && known(1).is_some_and(|p| p > 1.0) {
            return refuse(span, "a probability is at most 1; the trials come first, as in `binomial(n, p)`");
        }
        let z = graph.leaf(Leaf::Draw(self.draws));
        self.draws += 1;
        Ok(match (name, arguments) {
            ("poisson", &[mean]) => graph.binary(Binary::Poisson, mean, z),
            ("binomial", &[n, p]) => graph.ternary(Ternary::Binomial, n, p, z),
            ("gamma", &[shape, scale]) => {
                let standard = graph.binary(Binary::Gamma, shape, z);
                graph.binary(Binary::Mul, standard, scale)
            }
            (_, &[mean, sd]) => {
                let noise = graph.binary(Binary::Mul, sd, z);
                graph.binary(Binary::Add, mean, noise)
            }
            _ => z,
        })
    }

    /// The mistake of a call that no function takes.
    pub(super) fn misused<T>(&self, name: &str, span: &Span) -> Parsed<T> {
        let one = UNARY.iter().any(|f| f.0 == name).then_some("one argument, and a decimal number is written as `0.5`");
        let usage = one.or(OTHERS.iter().find(|f| f.0 == name).map(|f| f.1));
        let message = match (self.names.get(name), usage) {
            (Some(&meaning @ Meaning::Field(_)), _) => {
                let indices = brackets(self.dims(meaning).len());
                format!("`{name}` is a field; write `{name}{indices}`, with square brackets")
            }
            (Some(meaning), _) => format!(
                "`{name}` is {}, not a function; write it alone, or `{name} * (…)` for a product",
                meaning.noun()
            ),
            (None, Some(usage)) => return refuse(span, format!("`{name}` takes {usage}")),
            (None, None) => format!(
                "unknown function `{name}`.{} The functions are {}",
                suggestion(name, names()),
                names().collect::<Vec<_>>().join(", ")
            ),
        };
        refuse(&(span.start..span.start + name.len()), message)
    }
}
