//! Gives names their meaning, and turns parsed expressions into nodes.

use std::collections::{BTreeMap, HashSet};

use super::graph::Graph;
use super::index::Index;
use super::syntax::{Expression, Term};
use super::{MAX_NODES, Parsed, Span, is_name, refuse};
use crate::error::suggestion;
use crate::model::program::{Binary, Leaf, NodeId, Tap, Unary};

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
const BINARY: [(&str, Binary); 3] = [("min", Binary::Min), ("max", Binary::Max), ("pow", Binary::Pow)];

fn functions() -> impl Iterator<Item = &'static str> {
    UNARY.iter().map(|f| f.0).chain(BINARY.iter().map(|f| f.0))
}

/// What a declared name stands for. The numbers are positions in the model's lists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    Constant(f64),
    Scalar(u32),
    Field(u32),
    Parameter(u32),
    Input(u32),
    Helper(u32),
}

impl Meaning {
    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Constant(_) => "a constant",
            Self::Scalar(_) | Self::Field(_) => "a state variable",
            Self::Parameter(_) => "a parameter",
            Self::Input(_) => "an input",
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
}

/// An expression as a node, with the first place at which it reads each kind of thing.
#[derive(Clone, Debug, Default)]
pub(super) struct Value {
    pub node: NodeId,
    pub uses: BTreeMap<Use, Span>,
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

    /// With `reading`, the name `value` is the reading.
    pub(super) fn lower(&mut self, expression: &Expression, reading: bool) -> Parsed<Value> {
        let mut value = Value::default();
        let mut nodes = Vec::<NodeId>::new();
        // Each term as a·i + b, where it is of that form.
        let mut lines: Vec<Option<(f64, f64)>> = Vec::new();
        for (term, span) in expression {
            value.node = match *term {
                Term::Number(number) => self.graph.constant(number),
                Term::Name { name: "value", index: None } if reading => self.graph.leaf(Leaf::Reading),
                Term::Name { name, index } => {
                    let index = index.map(|at| (lines[at], &expression[at].1));
                    self.name(name, index, span, &mut value)?
                }
                Term::Negate(a) => self.graph.unary(Unary::Neg, nodes[a]),
                Term::Binary(op, a, b) => self.binary(op, nodes[a], nodes[b], span)?,
                Term::Call(name, ref arguments) => {
                    self.call(name, &arguments.iter().map(|&a| nodes[a]).collect::<Vec<_>>(), span)?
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
        if value.uses.contains_key(&Use::Site) {
            value.forbid(&[Use::Cell], "one expression cannot read both a fixed cell and `i`; use one or the other")?;
        }
        Ok(value)
    }

    pub(super) fn check_size(&self, span: &Span) -> Parsed<()> {
        if self.graph.is_too_large() {
            return refuse(span, format!("the model has over {MAX_NODES} operations once its helpers are written out"));
        }
        Ok(())
    }

    fn binary(&mut self, op: Binary, a: NodeId, b: NodeId, span: &Span) -> Parsed<NodeId> {
        match (self.graph.number(a), self.graph.number(b)) {
            (_, Some(0.0)) if op == Binary::Div => refuse(span, "this divides by 0"),
            (Some(a), Some(b)) if !op.apply(a, b).is_finite() => refuse(span, "this is not a finite number"),
            _ => Ok(self.graph.binary(op, a, b)),
        }
    }

    fn call(&mut self, name: &str, arguments: &[NodeId], span: &Span) -> Parsed<NodeId> {
        if let Some(&(_, op)) = UNARY.iter().find(|f| f.0 == name) {
            return match *arguments {
                [a] if self.graph.number(a).is_none_or(|a| op.apply(a).is_finite()) => Ok(self.graph.unary(op, a)),
                [_] => refuse(span, "this is not a finite number"),
                _ => refuse(span, format!("`{name}` takes one argument, and a decimal number is written as `0.5`")),
            };
        }
        if let Some(&(_, op)) = BINARY.iter().find(|f| f.0 == name) {
            if arguments.len() < 2 || (op == Binary::Pow && arguments.len() > 2) {
                return refuse(span, format!("`{name}` takes two arguments, as in `{name}(a, b)`"));
            }
            return arguments[1..].iter().try_fold(arguments[0], |a, &b| self.binary(op, a, b, span));
        }
        let message = match self.names.get(name) {
            Some(Meaning::Field(_)) => format!("`{name}` is a field; write `{name}[i]`, with square brackets"),
            Some(meaning) => format!(
                "`{name}` is {}, not a function; write it alone, or `{name} * (…)` for a product",
                meaning.noun()
            ),
            None => format!(
                "unknown function `{name}`.{} The functions are {}",
                suggestion(name, functions()),
                functions().collect::<Vec<_>>().join(", ")
            ),
        };
        refuse(&(span.start..span.start + name.len()), message)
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
                let node = self.graph.leaf(Leaf::State(Tap { variable, offset: 0 }));
                let here = Value { node, uses: [(Use::State, span.clone()), (Use::Site, span.clone())].into() };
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
            (Some(Meaning::Scalar(variable)), _) => (Use::State, Leaf::State(Tap { variable, offset: 0 })),
            (Some(Meaning::Parameter(n)), _) => (Use::Parameter, Leaf::Parameter(n)),
            (Some(Meaning::Input(n)), _) => (Use::Input, Leaf::Input(n)),
            (None, "pi" | "π") if index.is_none() => return Ok(self.graph.constant(std::f64::consts::PI)),
            (None, "dt") if index.is_none() => {
                return self
                    .dt
                    .map_or_else(|| refuse(span, "to use `dt`, set `model.dt`"), |dt| Ok(self.graph.constant(dt)));
            }
            (None, "t") if index.is_none() => (Use::Time, Leaf::Time),
            (None, "i") if index.is_none() && self.sites > 0 => (Use::Site, Leaf::Site),
            (None, _) => return refuse(&(span.start..span.start + name.len()), self.unknown(name)),
        };
        value.note(kind, span);
        Ok(self.graph.leaf(leaf))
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
            _ if functions().any(|f| f == name) => format!("`{name}` is a function; write `{name}(…)`"),
            // Any very short name is near another.
            _ if near.is_empty() || name.chars().count() < 3 => format!(
                "unknown name `{name}`.{near} A name is declared in `[state]`, `[parameters]`, `model.constants` or `model.inputs`"
            ),
            _ => format!("unknown name `{name}`.{near}"),
        }
    }
}
