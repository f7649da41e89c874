//! Gives names their meaning, and turns parsed expressions into nodes.

use std::collections::{BTreeMap, HashSet};

use super::arrays::Arrays;
use super::frame::{Binding, Frame};
use super::graph::Graph;
use super::memory::Hidden;
use super::sums::Sums;
use super::syntax::{self, Expression, Place, Term, brackets};
use super::vectors::Counters;
use super::{MAX_DRAWS, MAX_NODES, Parsed, Span, functions, is_name, refuse};
use crate::error::suggestion;
use crate::model::program::{Binary, Leaf, NodeId, Program, Tap, Unary};
use crate::model::{AXES, Axis, Boundary, CellDraw, Scale, Variable};

/// What a declared name stands for. The numbers are positions in the model's lists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    Constant(f64),
    Scalar(u32),
    Field(u32),
    Parameter(u32),
    /// Several parameters: the first, and how many.
    Vector(u32, u32),
    Input(u32),
    /// An interpolated input: the positions of a and b, where it is a + b·t.
    Line(u32, u32),
    Helper(u32),
    Array(u32),
}

impl Meaning {
    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Constant(_) => "a constant",
            Self::Scalar(_) | Self::Field(_) => "a state variable",
            Self::Parameter(_) | Self::Vector(..) => "a parameter",
            Self::Input(_) | Self::Line(..) => "an input",
            Self::Helper(_) => "a helper",
            Self::Array(_) => "an array constant",
        }
    }
}

/// A kind of thing that an expression reads. Each place in a model allows only some.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Use {
    State,
    Parameter,
    Input,
    Time,
    /// The site's place along an axis: by a letter, alone or in an index, or by the axis's name.
    Axis(usize),
    /// A field at another site than `i`.
    Neighbour,
    /// A sum of the state, or a field at a fixed index.
    Sum,
    Draw,
}

/// An expression as a node, with the first place at which it reads each kind of thing.
#[derive(Clone, Debug, Default)]
pub(super) struct Value {
    pub node: NodeId,
    pub uses: BTreeMap<Use, Span>,
    /// The draws that its own text calls for.
    pub draws: Vec<u32>,
    /// The axis of each index that it takes, as a helper.
    pub dims: Vec<usize>,
}

impl Value {
    pub fn note(&mut self, kind: Use, span: &Span) {
        self.uses.entry(kind).or_insert_with(|| span.clone());
    }

    /// Those along which it varies.
    pub fn axes(&self) -> [bool; AXES] {
        std::array::from_fn(|axis| self.uses.contains_key(&Use::Axis(axis)))
    }

    pub fn forbid(&self, kinds: &[Use], message: &str) -> Parsed<()> {
        kinds.iter().find_map(|kind| self.uses.get(kind)).map_or(Ok(()), |span| refuse(span, message))
    }
}

/// The names of one model, and the graph that its expressions share.
#[derive(Default)]
pub struct Scope {
    pub(super) graph: Graph,
    pub(super) names: BTreeMap<String, Meaning>,
    pub(super) helpers: Vec<Value>,
    pub(super) axes: Vec<Axis>,
    /// Those of each state variable.
    pub(super) boundaries: Vec<[Option<Boundary>; AXES]>,
    pub(super) arrays: Arrays,
    pub(super) sums: Sums,
    pub(super) counters: Counters,
    pub(super) hidden: Hidden,
    /// Those of each state variable.
    pub(super) bounds: Vec<(f64, f64)>,
    /// That of each parameter, where any is not linear.
    pub scales: Vec<Scale>,
    /// How many standard normals the expressions so far take, and which of them anew in each cell.
    pub(super) draws: u32,
    pub(super) cell_draws: BTreeMap<u32, CellDraw>,
    /// `model.dt`, if it is given.
    pub(super) dt: Option<f64>,
    mentioned: HashSet<String>,
}

impl Scope {
    /// For a model with this grid and these variables, whose names are still to be declared.
    pub fn new(axes: &[Axis], variables: &[Variable], dt: Option<f64>) -> Self {
        let boundaries = variables.iter().map(|variable| variable.boundaries).collect();
        let bounds = variables.iter().map(|variable| (variable.min, variable.max)).collect();
        Self { axes: axes.to_vec(), boundaries, bounds, dt, ..Self::default() }
    }

    pub fn axes(&self) -> &[Axis] {
        &self.axes
    }

    /// Adds a name.
    pub fn declare(&mut self, name: &str, meaning: Meaning) -> Result<(), String> {
        if !is_name(name) {
            return Err(format!(
                "an expression cannot spell `{name}`; a name is a letter followed by letters, digits and `_`"
            ));
        }
        if name == "t" || (name == "i" && !self.axes.is_empty()) {
            return Err(format!("`{name}` is the {}; choose another name", if name == "t" { "time" } else { "site" }));
        }
        if self.coordinate(name).is_some() {
            return Err(format!("`{name}` is already an axis in `[grid]`; give each thing a name of its own"));
        }
        if let Some(earlier) = self.names.insert(name.into(), meaning) {
            return Err(format!("`{name}` is already {}; give each thing a name of its own", earlier.noun()));
        }
        Ok(())
    }

    /// The axis that a name is the coordinate of. That of a `size` has none, so its name stays free.
    pub(super) fn coordinate(&self, name: &str) -> Option<usize> {
        self.axes.iter().position(|axis| axis.name == name && name != Axis::INDEX)
    }

    /// The axis of each index that a name takes.
    pub(super) fn dims(&self, meaning: Meaning) -> Vec<usize> {
        match meaning {
            Meaning::Field(v) => (0..AXES).filter(|&axis| self.boundaries[v as usize][axis].is_some()).collect(),
            Meaning::Helper(n) => self.helpers[n as usize].dims.clone(),
            Meaning::Array(n) => self.arrays.dims(n).to_vec(),
            _ => Vec::new(),
        }
    }

    /// Whether any expression so far has the name in it.
    pub fn mentions(&self, name: &str) -> bool {
        self.mentioned.contains(name)
    }

    /// [`Model::draws`](crate::model::Model::draws) and `cell_draws`, for the outline of the dynamics.
    pub fn draws(&self, dynamics: &Program) -> (usize, BTreeMap<u32, CellDraw>) {
        let any = dynamics.leaves().any(|leaf| matches!(leaf, Leaf::Draw(_)));
        if any { (self.draws as usize, self.cell_draws.clone()) } else { Default::default() }
    }

    pub(super) fn lower(&mut self, expression: &Expression, frame: &Frame, place: Place) -> Parsed<Value> {
        let mut value = Value::default();
        let mut nodes = Vec::<NodeId>::new();
        for (term, span) in expression {
            value.node = match *term {
                Term::Number(number) => self.graph.constant(number),
                Term::Name { name: "value", ref indices } if place == Place::Reading && indices.is_empty() => {
                    self.graph.leaf(Leaf::Reading)
                }
                Term::Name { name, ref indices } if indices.is_empty() => {
                    self.name(name, frame, place, span, &mut value)?
                }
                Term::Name { name, ref indices } => match self.meaning(name, span)? {
                    Meaning::Vector(first, size) => {
                        self.element((name, first, size), indices, frame, span, &mut value)?
                    }
                    meaning => {
                        let indices = self.indices(name, meaning, indices, frame, span)?;
                        self.read(meaning, &indices, span, &mut value)?
                    }
                },
                Term::Sum { mean, ref term, along } => self.sum(term, mean, along, frame, span, &mut value)?,
                Term::Recall(name, ref arguments) => self.recall(name, arguments, span, &mut value)?,
                Term::Negate(a) => self.graph.unary(Unary::Neg, nodes[a]),
                Term::Binary(op, a, b) => self.binary(op, nodes[a], nodes[b], span)?,
                Term::Relation(relation, a, b) => self.relation(relation, nodes[a], nodes[b]),
                Term::Call(name, ref arguments) => {
                    self.call(name, &arguments.iter().map(|&a| nodes[a]).collect::<Vec<_>>(), span, &mut value)?
                }
            };
            self.check_size(span)?;
            nodes.push(value.node);
        }
        Ok(value)
    }

    /// Has an expression's own draws made anew in each cell: along the axes that it varies on, and along `dims`.
    pub(super) fn place_draws(&mut self, value: &mut Value, dims: &[usize]) {
        let Some(span) = value.uses.get(&Use::Draw).cloned() else { return };
        dims.iter().for_each(|&axis| value.note(Use::Axis(axis), &span));
        let axes = value.axes();
        if axes.contains(&true) {
            let own = |&source: &u32| (source, CellDraw { source, offset: [0; AXES], axes });
            self.cell_draws.extend(value.draws.iter().map(own));
        }
    }

    pub(super) fn check_size(&self, span: &Span) -> Parsed<()> {
        if self.draws > MAX_DRAWS {
            return refuse(
                span,
                format!("the model has over {MAX_DRAWS} random draws once its helpers are written out"),
            );
        }
        if self.graph.is_too_large() {
            return refuse(span, format!("the model has over {MAX_NODES} operations once its helpers are written out"));
        }
        Ok(())
    }

    /// That of a name which must be declared.
    fn meaning(&mut self, name: &str, span: &Span) -> Parsed<Meaning> {
        self.mentioned.insert(name.into());
        match self.names.get(name) {
            Some(&meaning) => Ok(meaning),
            None if self.coordinate(name).is_some() => {
                refuse(span, format!("`{name}` is this cell's coordinate, and takes no index"))
            }
            None => refuse(&(span.start..span.start + name.len()), self.unknown(name)),
        }
    }

    /// A name without an index.
    fn name(&mut self, name: &str, frame: &Frame, place: Place, span: &Span, value: &mut Value) -> Parsed<NodeId> {
        if let Some(n) = syntax::letter(name).and_then(|letter| self.counters.letters[letter]) {
            return Ok(self.graph.constant(n.into()));
        }
        if let Some(letter) = self.letter(name, place) {
            return match frame.binding(letter) {
                _ if place == Place::Index => Ok(self.graph.leaf(Leaf::Site(letter))),
                Some(Binding::Cell(_, cell)) => Ok(self.graph.constant(cell as f64)),
                Some(Binding::Axis(axis)) => {
                    value.note(Use::Axis(axis), span);
                    Ok(self.graph.leaf(Leaf::Site(axis)))
                }
                None => refuse(span, self.unknown(name)),
            };
        }
        if let Some(axis) = self.coordinate(name) {
            value.note(Use::Axis(axis), span);
            let index = self.graph.leaf(Leaf::Site(axis));
            let distance = self.graph.with(Binary::Mul, index, self.axes[axis].spacing);
            return Ok(self.graph.with(Binary::Add, distance, self.axes[axis].start));
        }
        let meaning = self.names.get(name).copied();
        self.mentioned.insert(name.into());
        let (kind, leaf) = match (meaning, name) {
            (Some(meaning @ (Meaning::Field(_) | Meaning::Array(_))), _) if place != Place::Total => {
                let noun = if matches!(meaning, Meaning::Field(_)) { "a field" } else { meaning.noun() };
                let indices = brackets(self.dims(meaning).len());
                return refuse(span, format!("`{name}` is {noun}; write `{name}{indices}`"));
            }
            (Some(meaning @ (Meaning::Field(_) | Meaning::Array(_) | Meaning::Helper(_))), _) => {
                return self.read(meaning, &self.in_place(meaning), span, value);
            }
            (Some(Meaning::Constant(number)), _) => return Ok(self.graph.constant(number)),
            (Some(Meaning::Scalar(variable)), _) => (Use::State, Leaf::State(Tap::here(variable))),
            (Some(Meaning::Parameter(n)), _) => {
                value.note(Use::Parameter, span);
                return Ok(self.parameter(n));
            }
            (Some(Meaning::Vector(first, size)), _) => {
                return self.element((name, first, size), &[], frame, span, value);
            }
            (Some(Meaning::Line(a, b)), _) => {
                value.note(Use::Input, span);
                let [a, b, t] = [Leaf::Input(a), Leaf::Input(b), Leaf::Time].map(|leaf| self.graph.leaf(leaf));
                let rise = self.graph.binary(Binary::Mul, b, t);
                return Ok(self.graph.binary(Binary::Add, a, rise));
            }
            (Some(Meaning::Input(n)), _) => (Use::Input, Leaf::Input(n)),
            (None, "pi" | "π") => return Ok(self.graph.constant(std::f64::consts::PI)),
            (None, "dt") => {
                return self
                    .dt
                    .map_or_else(|| refuse(span, "to use `dt`, set `model.dt`"), |dt| Ok(self.graph.constant(dt)));
            }
            (None, "t") => (Use::Time, Leaf::Time),
            (None, _) => return refuse(&(span.start..span.start + name.len()), self.unknown(name)),
        };
        value.note(kind, span);
        Ok(self.graph.leaf(leaf))
    }

    /// A parameter on its own scale.
    pub(super) fn parameter(&mut self, n: u32) -> NodeId {
        let graph = &mut self.graph;
        let sampled = graph.leaf(Leaf::Parameter(n));
        match self.scales.get(n as usize).copied().unwrap_or_default() {
            Scale::Linear => sampled,
            Scale::Log => graph.unary(Unary::Exp, sampled),
            Scale::Logit => {
                let negated = graph.unary(Unary::Neg, sampled);
                let odds_against = graph.unary(Unary::Exp, negated);
                let total = graph.after(1.0, Binary::Add, odds_against);
                graph.after(1.0, Binary::Div, total)
            }
        }
    }

    pub(super) fn unknown(&self, name: &str) -> String {
        let near = suggestion(
            name,
            self.names
                .keys()
                .chain(self.axes.iter().map(|axis| &axis.name))
                .map(String::as_str)
                .chain(["pi"].into_iter().filter(|_| name.len() > 1)),
        );
        match name {
            "i" if self.axes.is_empty() => {
                format!("`i` is the site of a field, and no state variable has a `size` or `dims`.{near}")
            }
            _ if syntax::letter(name).is_some() && !self.axes.is_empty() => {
                format!("`{name}` is no index here, nor a declared name; to run over an axis, write `sum(…, {name})`")
            }
            "value" => "`value` is the reading, and only a channel's `sd` or `log_density` can use it".into(),
            "e" => "unknown name `e`. For a power of Euler's number, write `exp(…)`".into(),
            "time" => "unknown name `time`. The time is `t`".into(),
            _ if functions::names().any(|f| f == name) => format!("`{name}` is a function; write `{name}(…)`"),
            // Any very short name is near another.
            _ if near.is_empty() || name.chars().count() < 3 => format!(
                "unknown name `{name}`.{near} A name is declared in `[state]`, `[parameters]`, `model.constants` or `model.inputs`"
            ),
            _ => format!("unknown name `{name}`.{near}"),
        }
    }
}
