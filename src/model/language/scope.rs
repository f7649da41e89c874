//! Gives names their meaning, and turns parsed expressions into nodes.

use std::collections::{BTreeMap, HashSet};

use super::graph::Graph;
use super::index::Index;
use super::syntax::{Expression, Place, Term};
use super::{MAX_DRAWS, MAX_NODES, Parsed, Span, functions, is_name, refuse};
use crate::error::suggestion;
use crate::model::program::{Binary, Leaf, NodeId, Program, Tap, Unary};
use crate::model::{CellDraw, Scale};

/// What a declared name stands for. The numbers are positions in the model's lists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    Constant(f64),
    Scalar(u32),
    Field(u32),
    Parameter(u32),
    Input(u32),
    /// An interpolated input: the positions of a and b, where it is a + b·t.
    Line(u32, u32),
    Helper(u32),
}

impl Meaning {
    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Constant(_) => "a constant",
            Self::Scalar(_) | Self::Field(_) => "a state variable",
            Self::Parameter(_) => "a parameter",
            Self::Input(_) | Self::Line(..) => "an input",
            Self::Helper(_) => "a helper",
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
    /// `i`, alone or in an index.
    Site,
    /// A field at another site than `i`.
    Neighbour,
    /// A field at a fixed cell. Its tap's offset is the cell itself.
    Cell,
    Draw,
}

/// An expression as a node, with the first place at which it reads each kind of thing.
#[derive(Clone, Debug, Default)]
pub(super) struct Value {
    pub node: NodeId,
    pub uses: BTreeMap<Use, Span>,
    /// The draws that its own text calls for.
    pub draws: Vec<u32>,
}

impl Value {
    pub fn note(&mut self, kind: Use, span: &Span) {
        self.uses.entry(kind).or_insert_with(|| span.clone());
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
    /// Whether each state variable is a field.
    pub(super) fields: Vec<bool>,
    /// The cells of each field; 0 without fields.
    pub(super) sites: usize,
    pub(super) periodic: bool,
    /// That of each parameter, where any is not linear.
    pub scales: Vec<Scale>,
    /// How many standard normals the expressions so far take, and which of them anew in each cell.
    pub(super) draws: u32,
    pub(super) cell_draws: BTreeMap<u32, CellDraw>,
    /// `model.dt`, if it is given.
    dt: Option<f64>,
    mentioned: HashSet<String>,
}

impl Scope {
    /// For a model whose fields have `sites` cells, or that has none.
    pub fn new(sites: Option<usize>, periodic: bool, dt: Option<f64>) -> Self {
        Self { sites: sites.unwrap_or(0), periodic, dt, ..Self::default() }
    }

    /// Adds a name. State variables are declared in their order.
    pub fn declare(&mut self, name: &str, meaning: Meaning) -> Result<(), String> {
        if !is_name(name) {
            return Err(format!(
                "an expression cannot spell `{name}`; a name is a letter followed by letters, digits and `_`"
            ));
        }
        if name == "t" || (name == "i" && self.sites > 0) {
            return Err(format!("`{name}` is the {}; choose another name", if name == "t" { "time" } else { "site" }));
        }
        if let Some(earlier) = self.names.insert(name.into(), meaning) {
            return Err(format!("`{name}` is already {}; give each thing a name of its own", earlier.noun()));
        }
        if let Meaning::Scalar(_) | Meaning::Field(_) = meaning {
            self.fields.push(matches!(meaning, Meaning::Field(_)));
        }
        Ok(())
    }

    /// Whether any expression so far has the name in it.
    pub fn mentions(&self, name: &str) -> bool {
        self.mentioned.contains(name)
    }

    /// [`Model::draws`](crate::model::Model::draws) and `cell_draws`, for these dynamics.
    pub fn draws(&self, dynamics: &Program) -> (usize, BTreeMap<u32, CellDraw>) {
        let any = dynamics.leaves().any(|leaf| matches!(leaf, Leaf::Draw(_)));
        if any { (self.draws as usize, self.cell_draws.clone()) } else { Default::default() }
    }

    pub(super) fn lower(&mut self, expression: &Expression, place: Place) -> Parsed<Value> {
        let mut value = Value::default();
        let mut nodes = Vec::<NodeId>::new();
        // Each term as a·i + b, where it is of that form.
        let mut lines: Vec<Option<(f64, f64)>> = Vec::new();
        for (term, span) in expression {
            value.node = match *term {
                Term::Number(number) => self.graph.constant(number),
                Term::Name { name: "value", index: None } if place == Place::Reading => self.graph.leaf(Leaf::Reading),
                Term::Name { name, index } => {
                    let index = index.map(|at| (lines[at], &expression[at].1));
                    self.name(name, index, span, &mut value)?
                }
                Term::Negate(a) => self.graph.unary(Unary::Neg, nodes[a]),
                Term::Binary(op, a, b) => self.binary(op, nodes[a], nodes[b], span)?,
                Term::Relation(relation, a, b) => self.relation(relation, nodes[a], nodes[b]),
                Term::Call(name, ref arguments) => {
                    self.call(name, &arguments.iter().map(|&a| nodes[a]).collect::<Vec<_>>(), span, &mut value)?
                }
            };
            self.check_size(span)?;
            lines.push(match *term {
                _ if self.graph.number(value.node).is_some() => self.graph.number(value.node).map(|b| (0.0, b)),
                Term::Name { name: "i", .. } => Some((1.0, 0.0)),
                Term::Binary(op @ (Binary::Add | Binary::Sub), a, b) => {
                    lines[a].zip(lines[b]).map(|(a, b)| (op.apply(a.0, b.0), op.apply(a.1, b.1)))
                }
                Term::Negate(a) => lines[a].map(|(a, b)| (-a, -b)),
                _ => None,
            });
            nodes.push(value.node);
        }
        if let Some(span) = value.uses.get(&Use::Draw).cloned().filter(|_| place == Place::Indexed && self.sites > 0) {
            value.note(Use::Site, &span);
        }
        if value.uses.contains_key(&Use::Site) {
            self.cell_draws.extend(value.draws.iter().map(|&source| (source, CellDraw { source, offset: 0 })));
            value.forbid(&[Use::Cell], "one expression cannot read both a fixed cell and `i`; use one or the other")?;
        }
        Ok(value)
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

    fn name(
        &mut self,
        name: &str,
        index: Option<(Option<(f64, f64)>, &Span)>,
        span: &Span,
        value: &mut Value,
    ) -> Parsed<NodeId> {
        let meaning = self.names.get(name).copied();
        self.mentioned.insert(name.into());
        // An `i` in the index is no use of its own: what is read there decides.
        value.uses.retain(|_, first| first.start < span.start);
        let (kind, leaf) = match (meaning, name) {
            (Some(Meaning::Field(variable)), _) => {
                let Some((line, at)) = index else {
                    return refuse(span, format!("`{name}` is a field; write `{name}[i]`"));
                };
                let index = self.index(line, at)?;
                let node = self.graph.leaf(Leaf::State(Tap::here(variable)));
                let uses = [(Use::State, span.clone()), (Use::Site, span.clone())].into();
                let here = Value { node, uses, draws: Vec::new() };
                return self.read(&here, index, span, value);
            }
            (Some(Meaning::Helper(n)), _) => {
                let index = index.map_or(Ok(Index::Offset(0)), |(line, at)| self.index(line, at))?;
                return self.read(&self.helpers[n as usize].clone(), index, span, value);
            }
            (Some(meaning), _) if index.is_some() => {
                let noun = meaning.noun();
                return refuse(
                    span,
                    format!("`{name}` is {noun} with one value, and takes no index; a field has a `size`"),
                );
            }
            (Some(Meaning::Constant(number)), _) => return Ok(self.graph.constant(number)),
            (Some(Meaning::Scalar(variable)), _) => (Use::State, Leaf::State(Tap::here(variable))),
            (Some(Meaning::Parameter(n)), _) => {
                value.note(Use::Parameter, span);
                return Ok(self.parameter(n));
            }
            (Some(Meaning::Line(a, b)), _) => {
                value.note(Use::Input, span);
                let [a, b, t] = [Leaf::Input(a), Leaf::Input(b), Leaf::Time].map(|leaf| self.graph.leaf(leaf));
                let rise = self.graph.binary(Binary::Mul, b, t);
                return Ok(self.graph.binary(Binary::Add, a, rise));
            }
            (Some(Meaning::Input(n)), _) => (Use::Input, Leaf::Input(n)),
            (None, "pi" | "π") if index.is_none() => return Ok(self.graph.constant(std::f64::consts::PI)),
            (None, "dt") if index.is_none() => {
                return self
                    .dt
                    .map_or_else(|| refuse(span, "to use `dt`, set `model.dt`"), |dt| Ok(self.graph.constant(dt)));
            }
            (None, "t") if index.is_none() => (Use::Time, Leaf::Time),
            (None, "i") if index.is_none() && self.sites > 0 => (Use::Site, Leaf::Site(0)),
            (None, _) => return refuse(&(span.start..span.start + name.len()), self.unknown(name)),
        };
        value.note(kind, span);
        Ok(self.graph.leaf(leaf))
    }

    /// A parameter on its own scale.
    fn parameter(&mut self, n: u32) -> NodeId {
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

    fn unknown(&self, name: &str) -> String {
        let near = suggestion(
            name,
            self.names.keys().map(String::as_str).chain(["pi"].into_iter().filter(|_| name.len() > 1)),
        );
        match name {
            "i" => format!("`i` is the site of a field, and no state variable has a `size`.{near}"),
            "value" => "`value` is the reading, and only a channel's `sd` can use it".into(),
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
