//! Compiles a channel's expressions, and finds where its readings sit.

use super::compile::NO_DRAWS;
use super::index::Index;
use super::scope::{Scope, Use, Value};
use super::syntax::Place;
use super::{MAX_REACH, Parsed, refuse};
use crate::model::Anchor;
use crate::model::program::{Leaf, NodeId, Program, Tap};

/// One of a channel's expressions, before the channel's anchor is known.
pub struct Part {
    value: Value,
    length: usize,
}

impl Part {
    /// Whether it reads the state, a parameter or an input.
    pub fn is_modelled(&self) -> bool {
        [Use::State, Use::Parameter, Use::Input].iter().any(|kind| self.value.uses.contains_key(kind))
    }
}

/// What a channel measures: see [`Channel`](crate::model::Channel).
pub struct Operator {
    pub anchor: Anchor,
    pub taps: Vec<Tap>,
    pub value: Program,
    pub gradient: Program,
}

impl Scope {
    /// A channel's `of`, or its distribution's shape.
    pub fn part(&mut self, text: &str) -> Parsed<Part> {
        self.any_part(text, Place::Plain)
    }

    /// A channel's `sd`.
    pub fn sd_part(&mut self, text: &str) -> Parsed<Part> {
        let part = self.any_part(text, Place::Reading)?;
        let whole = 0..text.len();
        if part.is_modelled() && self.graph.program(&[part.value.node]).leaves().any(|leaf| leaf == Leaf::Reading) {
            let advice = "write what the channel measures in place of `value`";
            return refuse(&whole, format!("an `sd` that reads the model cannot use the reading too; {advice}"));
        }
        match self.constant(&part) {
            Some(sd) if sd <= 0.0 => refuse(&whole, format!("a reading's sd must be above 0, and this is {sd}")),
            _ => Ok(part),
        }
    }

    fn any_part(&mut self, text: &str, place: Place) -> Parsed<Part> {
        let value = self.expression(text, place)?;
        value.forbid(&[Use::Draw], NO_DRAWS)?;
        Ok(Part { value, length: text.len() })
    }

    /// The value of a part that is a plain number.
    pub fn constant(&self, part: &Part) -> Option<f64> {
        self.graph.number(part.value.node)
    }

    /// The operator `of`, anchored where it and the `others` read.
    pub fn operator(&mut self, of: &Part, others: &[&Part]) -> Parsed<Operator> {
        let whole = 0..of.length;
        let parts = || others.iter().copied().chain([of]);
        let uses = |kind| parts().any(|part| part.value.uses.contains_key(&kind));
        let all = self.graph.program(&parts().map(|part| part.value.node).collect::<Vec<_>>());
        let cells: Vec<i32> =
            all.taps().filter(|tap| self.fields[tap.variable as usize]).map(|tap| tap.offset[0]).collect();
        let anchor = match cells.iter().min().zip(cells.iter().max()) {
            _ if uses(Use::Site) && uses(Use::Cell) => {
                return refuse(&whole, "one channel cannot read both a fixed cell and `i`; use one or the other");
            }
            _ if uses(Use::Site) => Anchor::Indexed,
            None => Anchor::Nowhere,
            Some((first, last)) if last - first > 2 * MAX_REACH => {
                let limit = 2 * MAX_REACH;
                let message = format!("cells {first} and {last} are over {limit} apart, the most in one reading");
                return refuse(&whole, message);
            }
            Some((&first, &last)) => Anchor::Fixed(first.midpoint(last).clamp(0, self.sites as i32 - 1) as u32),
        };
        let node = self.anchored(of, anchor);
        let slopes = self.graph.gradient(node);
        self.check_size(&whole)?;
        let outputs: Vec<NodeId> = [node].into_iter().chain(slopes.values().copied()).collect();
        let value = self.graph.program(&[node]);
        let gradient = self.graph.program(&outputs);
        Ok(Operator { anchor, taps: slopes.into_keys().collect(), value, gradient })
    }

    /// The program of a part, for a channel with this anchor.
    pub fn placed(&mut self, part: &Part, anchor: Anchor) -> Parsed<Program> {
        if anchor == Anchor::Nowhere {
            part.value.forbid(&[Use::Site], "this channel reads no field, so its readings have no `i`")?;
        }
        let node = self.anchored(part, anchor);
        Ok(self.graph.program(&[node]))
    }

    /// With the taps of fixed cells made relative to the anchor.
    fn anchored(&mut self, part: &Part, anchor: Anchor) -> NodeId {
        match anchor {
            Anchor::Fixed(site) if part.value.uses.contains_key(&Use::Cell) => {
                self.shift(part.value.node, Index::Offset(-(site as i32)))
            }
            _ => part.value.node,
        }
    }
}
