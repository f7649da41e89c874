//! Reads a field, an array or a helper at another site, by putting the indices in place of the letters.

use super::frame::{Binding, Frame};
use super::graph::Graph;
use super::scope::{Meaning, Scope, Use, Value};
use super::syntax::{Expression, LETTERS, Place, brackets};
use super::{MAX_REACH, Parsed, Span, refuse};
use crate::model::program::{Binary, Leaf, Node, NodeId, Tap, Unary};
use crate::model::{AXES, Boundary};

const FORMS: &str = "an index is `i`, `j` or `k`, one of those plus or minus a whole number, or a whole number";

/// Where something is read along one axis: `offset` cells from the current site, or from a fixed `cell`.
#[derive(Clone, Copy)]
pub(super) struct Index {
    pub axis: usize,
    pub cell: Option<usize>,
    pub offset: i32,
}

impl Scope {
    /// The indices of the current site.
    pub(super) fn in_place(&self, meaning: Meaning) -> Vec<Index> {
        self.dims(meaning).into_iter().map(|axis| Index { axis, cell: None, offset: 0 }).collect()
    }

    /// What stands in the square brackets after a name.
    pub(super) fn indices(
        &mut self,
        name: &str,
        meaning: Meaning,
        indices: &[Expression],
        frame: &Frame,
        span: &Span,
    ) -> Parsed<Vec<Index>> {
        let dims = self.dims(meaning);
        match meaning {
            Meaning::Helper(_) if self.axes.is_empty() => {
                refuse(span, "nothing has cells: no state variable has a `size` or `dims`")
            }
            // It is the same in every cell.
            Meaning::Helper(_) if dims.is_empty() => {
                indices.iter().try_for_each(|index| self.line(index).map(drop)).map(|()| Vec::new())
            }
            _ if dims.is_empty() => {
                let noun = meaning.noun();
                refuse(span, format!("`{name}` is {noun} with one value, and takes no index; a field has a `size`"))
            }
            _ if dims.len() != indices.len() => {
                let names: Vec<&str> = dims.iter().map(|&axis| self.axes[axis].name.as_str()).collect();
                let like = brackets(dims.len());
                refuse(
                    span,
                    format!("`{name}` takes an index for each of ({}), as in `{name}{like}`", names.join(", ")),
                )
            }
            _ => indices.iter().zip(dims).map(|(index, axis)| self.index(name, index, axis, frame)).collect(),
        }
    }

    /// An index as a letter, if it has one, plus a whole number.
    fn line(&mut self, index: &Expression) -> Parsed<(Option<usize>, f64)> {
        let value = self.lower(index, &Frame::default(), Place::Index)?;
        let program = self.graph.verbatim(&[value.node]);
        let is_linear = |node: &Node| match node {
            Node::Constant(_) | Node::Leaf(Leaf::Site(_)) | Node::Unary(Unary::Neg, _) => true,
            _ => matches!(node, Node::Binary(Binary::Add | Binary::Sub, ..)),
        };
        let at = |letter: usize| program.evaluate(&mut Vec::new(), |leaf| f64::from(leaf == Leaf::Site(letter))).sum();
        let number: f64 = at(AXES);
        let letters: Vec<usize> = (0..AXES).filter(|&letter| at(letter) != number).collect();
        let is_plain = program.nodes.iter().all(is_linear) && !value.axes().contains(&true) && number.fract() == 0.0;
        match letters[..] {
            [] if is_plain => Ok((None, number)),
            [letter] if is_plain && at(letter) == number + 1.0 => Ok((Some(letter), number)),
            _ => refuse(whole(index), FORMS),
        }
    }

    fn index(&mut self, name: &str, index: &Expression, axis: usize, frame: &Frame) -> Parsed<Index> {
        let span = whole(index);
        let (letter, number) = self.line(index)?;
        let size = self.axes[axis].size;
        let Some(letter) = letter else {
            if !(0.0..size as f64).contains(&number) {
                return refuse(span, format!("there is no cell {number}; they run from 0 to {}", size - 1));
            }
            return Ok(Index { axis, cell: Some(number as usize), offset: 0 });
        };
        let written = LETTERS[letter];
        if number.abs() > f64::from(MAX_REACH) {
            return refuse(span, format!("an index can be at most {MAX_REACH} sites from `{written}`"));
        }
        match frame.binding(letter) {
            None => refuse(span, self.unknown(written)),
            Some(binding) if binding.axis() != axis => {
                let [own, wanted] = [binding.axis(), axis].map(|axis| &self.axes[axis].name);
                let advice = frame
                    .letter(axis)
                    .map_or("take a `sum` or a fixed cell".into(), |letter| format!("write `{}`", LETTERS[letter]));
                let clash = format!("`{written}` runs along `{own}` here, and this index of `{name}` along `{wanted}`");
                refuse(span, format!("{clash}; {advice}"))
            }
            Some(Binding::Axis(_)) => Ok(Index { axis, cell: None, offset: number as i32 }),
            Some(Binding::Cell(_, cell)) => Ok(Index { axis, cell: Some(cell), offset: number as i32 }),
        }
    }

    /// A field, an array or a helper as read at `indices`, for the expression `value`.
    pub(super) fn read(&mut self, what: Meaning, indices: &[Index], span: &Span, value: &mut Value) -> Parsed<NodeId> {
        let moving = || indices.iter().filter(|index| index.cell.is_none());
        let mut source = match what {
            Meaning::Helper(n) => self.helpers[n as usize].clone(),
            Meaning::Field(v) => Value { node: self.graph.leaf(Leaf::State(Tap::here(v))), ..Value::default() },
            _ => {
                moving().for_each(|index| value.note(Use::Axis(index.axis), span));
                return Ok(self.array(what, indices));
            }
        };
        if let Meaning::Field(_) = what {
            source.note(Use::State, span);
            indices.iter().for_each(|index| source.note(Use::Axis(index.axis), span));
        }
        let varies = source.axes();
        for index in indices.iter().filter(|index| varies[index.axis] && index.offset != 0) {
            source.node = self.shift(source.node, index.axis, index.offset);
            self.check_reach(&mut source, span)?;
        }
        for (axis, cell) in indices.iter().filter_map(|index| Some((index.axis, index.cell?))) {
            if varies[axis] {
                source.node = self.fix(source.node, axis, cell);
                self.add_up(&mut source, axis, cell..cell + 1, span)?;
            }
        }
        source.uses.keys().for_each(|&kind| value.note(kind, span));
        Ok(source.node)
    }

    fn check_reach(&mut self, value: &mut Value, span: &Span) -> Parsed<()> {
        let reach = self.reach(value.node);
        if reach > MAX_REACH {
            return refuse(span, format!("this reads {reach} sites from `i`, and the limit is {MAX_REACH}"));
        }
        value.uses.remove(&Use::Neighbour);
        if reach > 0 {
            value.note(Use::Neighbour, span);
        }
        Ok(())
    }

    /// The most cells from the current site that a node reads a field at, within its sums too.
    pub(super) fn reach(&mut self, root: NodeId) -> i32 {
        let reach = |leaf| match leaf {
            Leaf::State(tap) => tap.offset.map(i32::abs).into_iter().max(),
            Leaf::Sum(n) => Some(self.sums.all[n as usize].reach),
            _ => None,
        };
        self.graph.verbatim(&[root]).leaves().filter_map(reach).max().unwrap_or(0)
    }

    /// `root` with each leaf replaced, where `replace` gives a node for it.
    pub(super) fn rewrite(
        &mut self,
        root: NodeId,
        mut replace: impl FnMut(&mut Self, Leaf) -> Option<NodeId>,
    ) -> NodeId {
        // The caller is about to refuse the model.
        if self.graph.is_too_large() {
            return root;
        }
        let program = self.graph.verbatim(&[root]);
        let mut new: Vec<NodeId> = Vec::with_capacity(program.nodes.len());
        for node in &program.nodes {
            let node = node.map(|id| new[id as usize]);
            let replaced = if let Node::Leaf(leaf) = node { replace(self, leaf) } else { None };
            new.push(replaced.unwrap_or_else(|| self.graph.add(node)));
        }
        new[program.outputs[0] as usize]
    }

    /// `root` as it is `by` cells further along an axis.
    pub(super) fn shift(&mut self, root: NodeId, axis: usize, by: i32) -> NodeId {
        let wraps = self.boundaries.iter().filter_map(|own| own[axis]).all(|b| b == Boundary::Periodic);
        let ring = wraps.then_some(self.axes[axis].size as f64);
        self.rewrite(root, |scope, leaf| match leaf {
            Leaf::State(mut tap) if scope.boundaries[tap.variable as usize][axis].is_some() => {
                tap.offset[axis] += by;
                Some(scope.graph.leaf(Leaf::State(tap)))
            }
            Leaf::Draw(n) => {
                let mut moved = *scope.cell_draws.get(&n).filter(|draw| draw.axes[axis])?;
                moved.offset[axis] += by;
                let known = scope.cell_draws.iter().find(|known| *known.1 == moved);
                let number = known.map_or(scope.draws, |known| *known.0);
                scope.cell_draws.insert(number, moved);
                scope.draws = scope.draws.max(number + 1);
                Some(scope.graph.leaf(Leaf::Draw(number)))
            }
            Leaf::Site(own) if own == axis => Some(shifted_site(&mut scope.graph, axis, by.into(), ring)),
            Leaf::Array(n) => Some(scope.reindexed(n, Index { axis, cell: None, offset: by })),
            Leaf::Sum(n) => scope.within_sum(n, axis, |scope, term| scope.shift(term, axis, by)),
            _ => None,
        })
    }

    /// `root` with what is known beforehand taken at one cell of an axis. Fields and draws stay as they are.
    fn fix(&mut self, root: NodeId, axis: usize, cell: usize) -> NodeId {
        self.rewrite(root, |scope, leaf| match leaf {
            Leaf::Site(own) if own == axis => Some(scope.graph.constant(cell as f64)),
            Leaf::Array(n) => Some(scope.reindexed(n, Index { axis, cell: Some(cell), offset: 0 })),
            Leaf::Sum(n) => scope.within_sum(n, axis, |scope, term| scope.fix(term, axis, cell)),
            _ => None,
        })
    }
}

/// Where an expression stands in its text.
fn whole<'a>(expression: &'a Expression) -> &'a Span {
    &expression[expression.len() - 1].1
}

/// `i + by`, wrapped round a ring of that many sites so that a flux through its seam is conserved.
fn shifted_site(graph: &mut Graph, axis: usize, by: f64, ring: Option<f64>) -> NodeId {
    let site = graph.leaf(Leaf::Site(axis));
    let Some(n) = ring else { return graph.with(Binary::Add, site, by) };
    let moved = graph.with(Binary::Add, site, by % n);
    let beyond = if by < 0.0 { graph.unary(Unary::Neg, moved) } else { graph.with(Binary::Sub, moved, n - 1.0) };
    let wraps = graph.unary(Unary::Step, beyond);
    let lap = graph.with(Binary::Mul, wraps, n.copysign(-by));
    graph.binary(Binary::Add, moved, lap)
}
