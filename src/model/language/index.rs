//! Reads a field or a helper at another site, by putting the index in place of `i`.

use super::graph::Graph;
use super::scope::{Scope, Use, Value};
use super::{MAX_REACH, Parsed, Span, refuse};
use crate::model::CellDraw;
use crate::model::program::{Binary, Leaf, NodeId, Tap, Unary};

/// Where a field or a helper is read.
#[derive(Clone, Copy)]
pub(super) enum Index {
    Offset(i32),
    Cell(i32),
}

impl Scope {
    /// The index a·i + b.
    pub(super) fn index(&self, line: Option<(f64, f64)>, span: &Span) -> Parsed<Index> {
        match line.filter(|line| line.1.fract() == 0.0) {
            Some((1.0, b)) if b.abs() <= f64::from(MAX_REACH) => Ok(Index::Offset(b as i32)),
            Some((1.0, _)) => refuse(span, format!("an index can be at most {MAX_REACH} sites from `i`")),
            Some((0.0, _)) if self.sites == 0 => refuse(span, "nothing has cells: no state variable has a `size`"),
            Some((0.0, b)) if (0.0..self.sites as f64).contains(&b) => Ok(Index::Cell(b as i32)),
            Some((0.0, b)) => refuse(span, format!("there is no cell {b}; they run from 0 to {}", self.sites - 1)),
            _ => refuse(span, "an index is `i`, `i` plus or minus a whole number, or a whole number"),
        }
    }

    /// `source` as read at `index`, for the expression `value`.
    pub(super) fn read(&mut self, source: &Value, index: Index, span: &Span, value: &mut Value) -> Parsed<NodeId> {
        let moves = source.uses.contains_key(&Use::Site) && !matches!(index, Index::Offset(0));
        if !moves {
            source.uses.keys().for_each(|&kind| value.note(kind, span));
            return Ok(source.node);
        }
        let kinds = source.uses.keys().filter(|kind| !matches!(kind, Use::Site | Use::Neighbour));
        kinds.for_each(|&kind| value.note(kind, span));
        let node = self.shift(source.node, index);
        if let Index::Cell(_) = index {
            value.note(Use::Cell, span);
            return Ok(node);
        }
        value.note(Use::Site, span);
        let (left, right) = self.graph.program(&[node]).reach(0);
        if left.max(right) > MAX_REACH as usize {
            return refuse(
                span,
                format!("this reads {} sites from `i`, and the limit is {MAX_REACH}", left.max(right)),
            );
        }
        if left.max(right) > 0 {
            value.note(Use::Neighbour, span);
        }
        Ok(node)
    }

    /// `root` with the index in place of `i`.
    pub(super) fn shift(&mut self, root: NodeId, index: Index) -> NodeId {
        let (Index::Offset(by) | Index::Cell(by)) = index;
        let fields = &self.fields;
        let ring = self.periodic.then_some(self.sites as f64);
        let draws = &mut self.draws;
        let cell_draws = &mut self.cell_draws;
        self.graph.substitute(root, |graph, leaf| match (leaf, index) {
            (Leaf::State(tap), _) if fields[tap.variable as usize] => {
                graph.leaf(Leaf::State(Tap { offset: [tap.offset[0] + by, 0, 0], ..tap }))
            }
            (Leaf::Draw(n), _) if cell_draws.contains_key(&n) => {
                let moved = CellDraw { offset: cell_draws[&n].offset + by, ..cell_draws[&n] };
                let number = cell_draws.iter().find(|known| *known.1 == moved).map_or(*draws, |known| *known.0);
                cell_draws.insert(number, moved);
                *draws = (*draws).max(number + 1);
                graph.leaf(Leaf::Draw(number))
            }
            (Leaf::Site(_), Index::Cell(_)) => graph.constant(by.into()),
            (Leaf::Site(_), Index::Offset(_)) => shifted_site(graph, by.into(), ring),
            _ => graph.leaf(leaf),
        })
    }
}

/// `i + by`, wrapped round a ring of that many sites so that a flux through its seam is conserved.
fn shifted_site(graph: &mut Graph, by: f64, ring: Option<f64>) -> NodeId {
    let site = graph.leaf(Leaf::Site(0));
    let Some(n) = ring else { return graph.with(Binary::Add, site, by) };
    let moved = graph.with(Binary::Add, site, by % n);
    let beyond = if by < 0.0 { graph.unary(Unary::Neg, moved) } else { graph.with(Binary::Sub, moved, n - 1.0) };
    let wraps = graph.unary(Unary::Step, beyond);
    let lap = graph.with(Binary::Mul, wraps, n.copysign(-by));
    graph.binary(Binary::Add, moved, lap)
}
