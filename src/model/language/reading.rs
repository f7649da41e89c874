//! Compiles a channel's expressions, and finds where its readings sit.

use super::compile::NO_DRAWS;
use super::frame::Frame;
use super::scope::{Scope, Use, Value};
use super::syntax::{self, Place};
use super::{MAX_REACH, Parsed, refuse};
use crate::model::program::{Leaf, NodeId, Program, Tap};
use crate::model::{AXES, Anchor, Shape};

/// One of a channel's expressions, before the channel's anchor is known.
pub struct Part {
    value: Value,
    frame: Frame,
    length: usize,
    reads_arrays: bool,
}

impl Part {
    /// Whether it reads the state, a parameter, an input or an array.
    pub fn is_modelled(&self) -> bool {
        let reads = |kind| self.value.uses.contains_key(kind);
        self.reads_arrays || [Use::State, Use::Parameter, Use::Input, Use::Sum].iter().any(reads)
    }
}

/// What a channel measures: see [`Channel`](crate::model::Channel).
pub struct Operator {
    pub anchor: Anchor,
    pub axes: [bool; AXES],
    pub taps: Vec<Tap>,
    pub value: Program,
    pub gradient: Program,
}

impl Scope {
    /// A channel's `of`, or given that its distribution's shape.
    pub fn part(&mut self, text: &str, of: Option<&Part>) -> Parsed<Part> {
        self.any_part(text, of, Place::Plain)
    }

    /// A channel's `sd`.
    pub fn sd_part(&mut self, text: &str, of: Option<&Part>) -> Parsed<Part> {
        let part = self.any_part(text, of, Place::Reading)?;
        let whole = 0..text.len();
        if part.is_modelled() && self.graph.program(&[part.value.node]).leaves().any(|leaf| leaf == Leaf::Reading) {
            let advice = "write what the channel measures in place of `value`";
            return refuse(&whole, format!("an `sd` that reads the model cannot use the reading too; {advice}"));
        }
        match self.constant(&part) {
            Some(sd) if sd < 0.0 => {
                refuse(&whole, format!("a reading's sd must be above 0, or 0 if it is exact, and this is {sd}"))
            }
            _ => Ok(part),
        }
    }

    /// A channel's `log_density`.
    pub fn density_part(&mut self, text: &str) -> Parsed<Part> {
        let part = self.any_part(text, None, Place::Reading)?;
        if !self.graph.verbatim(&[part.value.node]).leaves().any(|leaf| leaf == Leaf::Reading) {
            return refuse(&(0..text.len()), "this does not depend on the reading, which is `value`");
        }
        Ok(part)
    }

    fn any_part(&mut self, text: &str, of: Option<&Part>, place: Place) -> Parsed<Part> {
        let expression = syntax::expression(text)?;
        let frame = self.frame(&expression, of.map(|of| of.frame).unwrap_or_default(), &[])?;
        let value = self.lower(&expression, &frame, place)?;
        value.forbid(&[Use::Draw], NO_DRAWS)?;
        let reads_arrays = self.graph.verbatim(&[value.node]).leaves().any(|leaf| matches!(leaf, Leaf::Array(_)));
        Ok(Part { value, frame, length: text.len(), reads_arrays })
    }

    /// The value of a part that is a plain number.
    pub fn constant(&self, part: &Part) -> Option<f64> {
        self.graph.number(part.value.node)
    }

    /// The operator `of`, anchored where it and the `others` read.
    pub fn operator(&mut self, of: &Part, others: &[&Part]) -> Parsed<Operator> {
        let parts: Vec<&Part> = others.iter().copied().chain([of]).collect();
        let axes = std::array::from_fn(|axis| parts.iter().any(|part| part.value.axes()[axis]));
        let anchor = if axes.contains(&true) { Anchor::Indexed } else { self.fixed_anchor(&parts) };
        let node = self.anchored(of, anchor);
        let slopes = self.graph.gradient(node);
        self.check_size(&(0..of.length))?;
        let outputs: Vec<NodeId> = [node].into_iter().chain(slopes.values().copied()).collect();
        let value = self.graph.program(&[node]);
        let gradient = self.graph.program(&outputs);
        let axes = if let Anchor::Fixed(_) = anchor { self.axes_read(&parts) } else { axes };
        Ok(Operator { anchor, axes, taps: slopes.into_keys().collect(), value, gradient })
    }

    /// The program of a part, for a channel with this operator.
    pub fn placed(&mut self, part: &Part, operator: &Operator) -> Parsed<Program> {
        for (axis, own) in self.axes.iter().enumerate().filter(|&(axis, _)| !operator.axes[axis]) {
            let message = match operator.anchor {
                Anchor::Nowhere => "this channel reads no field, so its readings have no `i`".into(),
                _ => format!("this channel's readings have no place along `{}`", own.name),
            };
            part.value.forbid(&[Use::Axis(axis)], &message)?;
        }
        let node = self.anchored(part, operator.anchor);
        self.check_size(&(0..part.length))?;
        Ok(self.graph.program(&[node]))
    }

    /// For each derived variable so far, its axes, and the program of them all.
    pub fn derived(&mut self) -> (Vec<[bool; AXES]>, Program) {
        let leaves = self.sums.derived.clone();
        // An array lies on every axis, so that fields which share their axes still do.
        let axes = |&leaf: &Leaf| match leaf {
            Leaf::Sum(n) => self.sums.all[n as usize].axes,
            _ => std::array::from_fn(|axis| axis < self.axes.len()),
        };
        let axes = leaves.iter().map(axes).collect();
        let outputs: Vec<NodeId> = leaves.into_iter().map(|leaf| self.graph.leaf(leaf)).collect();
        (axes, self.graph.program(&outputs))
    }

    /// The cells that parts read under fixed indices, as taps from site 0.
    fn cells(&mut self, parts: &[&Part]) -> Program {
        let nodes: Vec<NodeId> = parts.iter().map(|part| self.unfixed(part.value.node)).collect();
        self.graph.verbatim(&nodes)
    }

    fn axes_read(&mut self, parts: &[&Part]) -> [bool; AXES] {
        let cells = self.cells(parts);
        std::array::from_fn(|axis| cells.taps().any(|tap| self.varies(Leaf::State(tap), axis)))
    }

    /// The middle of the fixed cells that parts read. Cells that are far apart, or beside a sum, have none.
    fn fixed_anchor(&mut self, parts: &[&Part]) -> Anchor {
        let cells = self.cells(parts);
        let shape = Shape::of(&self.axes);
        let mut middle = [None; AXES];
        for (axis, middle) in middle.iter_mut().enumerate() {
            let indices = || cells.taps().filter(|&tap| self.varies(Leaf::State(tap), axis)).map(|t| t.offset[axis]);
            let Some((first, last)) = indices().min().zip(indices().max()) else { continue };
            if last - first > 2 * MAX_REACH {
                return Anchor::Nowhere;
            }
            *middle = Some(first.midpoint(last).clamp(0, shape.0[axis] as i32 - 1) as usize);
        }
        if middle == [None; AXES] || cells.leaves().any(|leaf| matches!(leaf, Leaf::Sum(_))) {
            return Anchor::Nowhere;
        }
        Anchor::Fixed(shape.number(middle.map(|index| index.unwrap_or(0))) as u32)
    }

    /// `root` as it is read from site 0, with each fixed index as an offset.
    fn unfixed(&mut self, root: NodeId) -> NodeId {
        self.rewrite(root, |scope, leaf| {
            let Leaf::Sum(n) = leaf else { return None };
            let sum = Some(scope.sums.all[n as usize].clone()).filter(|sum| sum.cells.len() == 1)?;
            let term = scope.unfixed(sum.term);
            Some(scope.shift(term, sum.axis, sum.cells.start as i32))
        })
    }

    /// With the taps of fixed cells made relative to the anchor, and a derived variable for each sum and array.
    fn anchored(&mut self, part: &Part, anchor: Anchor) -> NodeId {
        let mut node = part.value.node;
        if let (Anchor::Fixed(site), true) = (anchor, part.value.uses.contains_key(&Use::Sum)) {
            let cell = Shape::of(&self.axes).cell(site as usize);
            let from_origin = self.unfixed(node);
            node = (0..self.axes.len()).fold(from_origin, |node, axis| self.shift(node, axis, -(cell[axis] as i32)));
        }
        self.rewrite(node, |scope, leaf| {
            let derived = &mut scope.sums.derived;
            if matches!(leaf, Leaf::Sum(_) | Leaf::Array(_)) && !derived.contains(&leaf) {
                derived.push(leaf);
            }
            let variable = scope.boundaries.len() + derived.iter().position(|&other| other == leaf)?;
            Some(scope.graph.leaf(Leaf::State(Tap::here(variable as u32))))
        })
    }
}
