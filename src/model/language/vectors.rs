//! Vector parameters: their elements, and sums over them.

use super::frame::Frame;
use super::scope::{Meaning, Scope, Use, Value};
use super::syntax::{self, Expression, Place, Relation, Term};
use super::{Parsed, Span, refuse};
use crate::model::AXES;
use crate::model::program::{Binary, NodeId, Ternary, Unary};

/// Where the sums over vectors that are being written out have come to.
#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    /// The value of each index letter.
    pub letters: [Option<u32>; AXES],
    /// The element that a vector with no index stands for.
    pub bare: Option<u32>,
}

impl Scope {
    /// `name[index]`, of the vector whose `size` elements start at the parameter `first`.
    pub(super) fn element(
        &mut self,
        (name, first, size): (&str, u32, u32),
        indices: &[Expression],
        frame: &Frame,
        span: &Span,
        value: &mut Value,
    ) -> Parsed<NodeId> {
        value.note(Use::Parameter, span);
        let index = match (indices, self.counters.bare) {
            ([], Some(n)) => Value { node: self.graph.constant(n.into()), ..Value::default() },
            ([index], _) => self.lower(index, frame, Place::Plain)?,
            _ => return refuse(span, format!("`{name}` is a vector, and takes one index, as in `{name}[0]`")),
        };
        let known = "a vector's index can use only constants, inputs, `t` and a field's `i`";
        index.forbid(&[Use::State, Use::Parameter, Use::Draw, Use::Sum], known)?;
        if let Some(n) = self.graph.number(index.node) {
            if n.fract() != 0.0 || !(0.0..f64::from(size)).contains(&n) {
                return refuse(span, format!("`{name}` has no element {n}; they run from 0 to {}", size - 1));
            }
            return Ok(self.parameter(first + n as u32));
        }
        index.uses.keys().for_each(|&kind| value.note(kind, span));
        // An index that is out of range gives √(−1 − |index|), which is not a number.
        let distance = self.graph.unary(Unary::Abs, index.node);
        let negative = self.graph.after(-1.0, Binary::Sub, distance);
        let mut chosen = self.graph.unary(Unary::Sqrt, negative);
        for n in 0..size {
            let [number, own] = [self.graph.constant(n.into()), self.parameter(first + n)];
            let differs = self.relation(Relation::Unequal, index.node, number);
            chosen = self.graph.ternary(Ternary::If, differs, chosen, own);
        }
        Ok(chosen)
    }

    /// The size of a vector that a sum runs over: one that its letter indexes, or with no letter one that has no index.
    pub(super) fn summed_vector(&self, term: &Expression, along: Option<usize>) -> Option<u32> {
        let runs = |indices: &[Expression]| match (along, indices) {
            (None, []) => true,
            (Some(_), [index]) => {
                self.axes.is_empty() && syntax::names(index).iter().any(|(name, _)| syntax::letter(name) == along)
            }
            _ => false,
        };
        term.iter().find_map(|(term, _)| match term {
            Term::Name { name, indices } if runs(indices) => match self.names.get(*name) {
                Some(&Meaning::Vector(_, size)) => Some(size),
                _ => None,
            },
            _ => None,
        })
    }

    /// The sum of a term over a vector's elements, written out.
    pub(super) fn over_vector(
        &mut self,
        term: &Expression,
        along: Option<usize>,
        size: u32,
        frame: &Frame,
    ) -> Parsed<Value> {
        let outer = self.counters;
        let mut total = Value { node: self.graph.constant(0.0), ..Value::default() };
        for n in 0..size {
            *along.map_or(&mut self.counters.bare, |letter| &mut self.counters.letters[letter]) = Some(n);
            let one = self.lower(term, frame, Place::Plain);
            self.counters = outer;
            let mut one = one?;
            self.place_draws(&mut one, &[]);
            total.node = self.graph.binary(Binary::Add, total.node, one.node);
            total.uses.extend(one.uses);
            self.graph.spend(term.len());
        }
        Ok(total)
    }
}
