//! Which axis each of `i`, `j` and `k` runs along in an expression.
//!
//! In a field's equation they follow the field's `dims`. Elsewhere a letter runs along the axis on which it is
//! used as an index, and failing that along the grid's first, second or third.

use super::scope::Scope;
use super::syntax::{self, Expression, LETTERS, Place, Term};
use super::{Parsed, Span, refuse};
use crate::model::AXES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Binding {
    Axis(usize),
    /// One cell of an axis, while a sum is written out term by term.
    Cell(usize, usize),
}

impl Binding {
    pub fn axis(self) -> usize {
        let (Self::Axis(axis) | Self::Cell(axis, _)) = self;
        axis
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Frame([Option<Binding>; AXES]);

impl Frame {
    /// With each of the letters along the axis beside it.
    pub fn new(letters: impl IntoIterator<Item = usize>, dims: &[usize]) -> Self {
        let bind = |frame: Self, (letter, &axis)| frame.with(letter, Some(Binding::Axis(axis)));
        letters.into_iter().zip(dims).fold(Self::default(), bind)
    }

    pub fn binding(&self, letter: usize) -> Option<Binding> {
        self.0[letter]
    }

    pub fn with(mut self, letter: usize, binding: Option<Binding>) -> Self {
        self.0[letter] = binding;
        self
    }

    /// The letter that runs along an axis.
    pub fn letter(&self, axis: usize) -> Option<usize> {
        self.0.iter().position(|&binding| binding == Some(Binding::Axis(axis)))
    }
}

/// A letter, used as an index along an axis.
pub(super) struct Sighting {
    pub letter: usize,
    pub axis: usize,
    span: Span,
}

impl Scope {
    /// The letter that a name is. A declared `j` or `k` is one only as an index of a grid with so many axes.
    pub(super) fn letter(&self, name: &str, place: Place) -> Option<usize> {
        let is_free = |&letter: &usize| {
            let is_own = self.names.contains_key(name) || self.coordinate(name).is_some();
            !self.axes.is_empty() && (!is_own || (place == Place::Index && letter < self.axes.len()))
        };
        syntax::letter(name).filter(is_free)
    }

    /// Where an expression uses the letters as indices, but for those that its sums run over.
    pub(super) fn sightings(&self, expression: &Expression) -> Vec<Sighting> {
        let mut found = Vec::new();
        for (term, span) in expression {
            match term {
                Term::Name { name, indices } if !indices.is_empty() => {
                    let dims = self.names.get(*name).map(|&meaning| self.dims(meaning)).unwrap_or_default();
                    for (index, &axis) in indices.iter().zip(&dims).filter(|_| indices.len() == dims.len()) {
                        let letter = syntax::names(index).iter().find_map(|(name, _)| self.letter(name, Place::Index));
                        found.extend(letter.map(|letter| Sighting { letter, axis, span: span.clone() }));
                    }
                }
                Term::Sum { term, along: Some(along), .. } => {
                    found.extend(self.sightings(term).into_iter().filter(|seen| seen.letter != *along));
                }
                _ => {}
            }
        }
        found
    }

    /// `given`, with an axis for each other letter that can have one. `left` are those on the left of a helper.
    pub(super) fn frame(&self, expression: &Expression, given: Frame, left: &[usize]) -> Parsed<Frame> {
        let mut frame = given;
        for Sighting { letter, axis, span } in self.sightings(expression) {
            match (frame.binding(letter), frame.letter(axis)) {
                (None, None) => frame = frame.with(letter, Some(Binding::Axis(axis))),
                (None, Some(other)) => {
                    let [letter, other] = [letter, other].map(|letter| LETTERS[letter]);
                    let advice = format!("write `{other}`, or put this inside `sum(…, {letter})`");
                    return refuse(&span, format!("`{letter}` and `{other}` both run along one axis here; {advice}"));
                }
                _ => {}
            }
        }
        // In `f[i] = sin(y)`, the letter runs along the axis that is named.
        let unbound: Vec<usize> = left.iter().copied().filter(|&letter| frame.binding(letter).is_none()).collect();
        let named = self.named_axes(expression);
        let named: Vec<usize> = (0..AXES).filter(|&axis| named[axis] && frame.letter(axis).is_none()).collect();
        for (&letter, &axis) in unbound.iter().zip(&named).filter(|_| unbound.len() == named.len()) {
            frame = frame.with(letter, Some(Binding::Axis(axis)));
        }
        for letter in left.iter().copied().chain(0..AXES) {
            let mut axes = [letter].into_iter().chain((0..AXES).filter(|_| left.contains(&letter)));
            let free = axes.find(|&axis| axis < self.axes.len() && frame.letter(axis).is_none());
            frame = frame.with(letter, frame.binding(letter).or(free.map(Binding::Axis)));
        }
        Ok(frame)
    }

    /// The axes that an expression varies along by their coordinates, or by helpers without an index.
    fn named_axes(&self, expression: &Expression) -> [bool; AXES] {
        let mut named = [false; AXES];
        for (term, _) in expression {
            let Term::Name { name, indices } = term else { continue };
            let meaning = self.names.get(*name).filter(|_| indices.is_empty());
            let dims = meaning.map(|&meaning| self.dims(meaning)).unwrap_or_default();
            dims.into_iter().chain(self.coordinate(name)).for_each(|axis| named[axis] = true);
        }
        named
    }
}
