//! The checked expression graph that every backend compiles. It holds no user's names.

use super::{AXES, draws};

/// The position of a node in its [`Program`].
pub type NodeId = u32;

/// A function of one argument. Users cannot write `Step` and `Sign`: the compiler adds them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    Neg,
    Sqrt,
    Exp,
    Log,
    Sin,
    Cos,
    Tan,
    Atan,
    Tanh,
    Abs,
    Floor,
    /// 1 where the argument is above 0, else 0.
    Step,
    /// -1, 0 or 1.
    Sign,
}

/// A function of two arguments. Small whole powers are expanded into products beforehand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    /// As `f64::powf`: 0 to a positive power is 0, and a negative base needs a whole exponent.
    Pow,
    Min,
    Max,
    /// Of a mean and a standard normal.
    Poisson,
    /// Of a shape and a standard normal. Its scale is 1.
    Gamma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ternary {
    /// The second argument where the first is above 0, else the third. The one not taken may be NaN.
    If,
    /// Of the trials, the probability and a standard normal.
    Binomial,
}

impl Unary {
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Neg => -x,
            Self::Sqrt => x.sqrt(),
            Self::Exp => x.exp(),
            Self::Log => x.ln(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Atan => x.atan(),
            Self::Tanh => x.tanh(),
            Self::Abs => x.abs(),
            Self::Floor => x.floor(),
            Self::Step => f64::from(x > 0.0),
            Self::Sign => f64::from(x > 0.0) - f64::from(x < 0.0),
        }
    }
}

impl Binary {
    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Pow => a.powf(b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::Poisson => draws::poisson(a, b),
            Self::Gamma => draws::gamma(a, b),
        }
    }
}

impl Ternary {
    pub fn apply(self, a: f64, b: f64, c: f64) -> f64 {
        match self {
            Self::If if a > 0.0 => b,
            Self::If => c,
            Self::Binomial => draws::binomial(a, b, c),
        }
    }
}

/// One state value that an expression reads: a variable, `offset` cells from the current site
/// along each of the grid's axes. The offset is 0 along an axis that the variable lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tap {
    pub variable: u32,
    pub offset: [i32; AXES],
}

impl Tap {
    /// A variable at the current site.
    pub const fn here(variable: u32) -> Self {
        Self { variable, offset: [0; AXES] }
    }
}

/// A value that comes from outside the expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Leaf {
    Time,
    /// The current site's index along one of the grid's axes.
    Site(usize),
    State(Tap),
    /// An unknown parameter, by position and on its sampled scale. Known ones are folded into constants.
    Parameter(u32),
    /// A known input that varies in time, by position.
    Input(u32),
    /// `value`, the reading itself. It appears only in a channel's `sd`.
    Reading,
    /// One of this step's standard normals, by position. It appears only in maps, and is 0 in a run without noise.
    Draw(u32),
    /// One of `Model::arrays` at the current site. Channels read none.
    Array(u32),
    /// One of `Model::sums` at the current site. Channels read none.
    Sum(u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Node {
    /// Always finite.
    Constant(f64),
    Leaf(Leaf),
    Unary(Unary, NodeId),
    Binary(Binary, NodeId, NodeId),
    Ternary(Ternary, NodeId, NodeId, NodeId),
}

impl Node {
    pub fn operands(self) -> impl Iterator<Item = NodeId> {
        let (operands, count) = match self {
            Self::Constant(_) | Self::Leaf(_) => ([0; 3], 0),
            Self::Unary(_, a) => ([a, 0, 0], 1),
            Self::Binary(_, a, b) => ([a, b, 0], 2),
            Self::Ternary(_, a, b, c) => ([a, b, c], 3),
        };
        operands.into_iter().take(count)
    }

    /// Its value, given those of the leaves and of the earlier nodes.
    #[inline]
    pub fn value(self, leaf: impl Fn(Leaf) -> f64, earlier: impl Fn(NodeId) -> f64) -> f64 {
        match self {
            Self::Constant(c) => c,
            Self::Leaf(l) => leaf(l),
            Self::Unary(op, a) => op.apply(earlier(a)),
            Self::Binary(op, a, b) => op.apply(earlier(a), earlier(b)),
            Self::Ternary(op, a, b, c) => op.apply(earlier(a), earlier(b), earlier(c)),
        }
    }

    /// The same operation on other operands.
    pub fn map(self, new: impl Fn(NodeId) -> NodeId) -> Self {
        match self {
            Self::Constant(_) | Self::Leaf(_) => self,
            Self::Unary(op, a) => Self::Unary(op, new(a)),
            Self::Binary(op, a, b) => Self::Binary(op, new(a), new(b)),
            Self::Ternary(op, a, b, c) => Self::Ternary(op, new(a), new(b), new(c)),
        }
    }
}

/// Nodes in evaluation order, each reading only earlier ones, with none repeated or unused.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Program {
    pub nodes: Vec<Node>,
    pub outputs: Vec<NodeId>,
}

impl Program {
    /// Evaluates every node into `values`, and returns the outputs in order.
    pub fn evaluate<'a>(
        &'a self,
        values: &'a mut Vec<f64>,
        leaf: impl Fn(Leaf) -> f64,
    ) -> impl Iterator<Item = f64> + 'a {
        values.clear();
        for node in &self.nodes {
            values.push(node.value(&leaf, |id| values[id as usize]));
        }
        self.outputs.iter().map(|&id| values[id as usize])
    }

    /// Of a value followed by its slopes: whether no slope reads the state.
    pub fn has_fixed_slopes(&self) -> bool {
        let varies = self.reading(|leaf| matches!(leaf, Leaf::State(_)));
        !self.outputs[1..].iter().any(|&id| varies[id as usize])
    }

    /// Whether the outputs are linear in the leaves that are `asked` about.
    pub fn is_linear_in(&self, asked: impl Fn(Leaf) -> bool) -> bool {
        let varying = self.reading(asked);
        let varies = |id: NodeId| varying[id as usize];
        self.nodes.iter().zip(&varying).all(|(node, &varying)| match *node {
            Node::Leaf(_) | Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub, ..) => true,
            Node::Binary(Binary::Mul, a, b) => !(varies(a) && varies(b)),
            Node::Binary(Binary::Div, _, test) | Node::Ternary(Ternary::If, test, ..) => !varies(test),
            _ => !varying,
        })
    }

    /// For each node, whether it depends on a leaf of the kind asked for.
    pub fn reading(&self, asked: impl Fn(Leaf) -> bool) -> Vec<bool> {
        let mut reads: Vec<bool> = Vec::with_capacity(self.nodes.len());
        for &node in &self.nodes {
            reads.push(matches!(node, Node::Leaf(leaf) if asked(leaf)) || node.operands().any(|a| reads[a as usize]));
        }
        reads
    }

    /// The program of some of the outputs.
    pub fn select(&self, outputs: &[usize]) -> Self {
        let mut needed = vec![false; self.nodes.len()];
        outputs.iter().for_each(|&n| needed[self.outputs[n] as usize] = true);
        for (id, node) in self.nodes.iter().enumerate().rev() {
            if needed[id] {
                node.operands().for_each(|a| needed[a as usize] = true);
            }
        }
        let kept: Vec<NodeId> = (0..self.nodes.len() as NodeId).filter(|&id| needed[id as usize]).collect();
        let place = |id: NodeId| kept.partition_point(|&other| other < id) as NodeId;
        let nodes = kept.iter().map(|&id| self.nodes[id as usize].map(place)).collect();
        Self { nodes, outputs: outputs.iter().map(|&n| place(self.outputs[n])).collect() }
    }

    /// The value of an output that is a plain number.
    pub fn constant(&self, output: usize) -> Option<f64> {
        match self.nodes[self.outputs[output] as usize] {
            Node::Constant(c) => Some(c),
            _ => None,
        }
    }

    pub fn leaves(&self) -> impl Iterator<Item = Leaf> + '_ {
        self.nodes.iter().filter_map(|node| match node {
            Node::Leaf(leaf) => Some(*leaf),
            _ => None,
        })
    }

    /// The positions of the parameters that it reads.
    pub fn parameters(&self) -> impl Iterator<Item = usize> + '_ {
        self.leaves().filter_map(|leaf| if let Leaf::Parameter(n) = leaf { Some(n as usize) } else { None })
    }

    pub fn taps(&self) -> impl Iterator<Item = Tap> + '_ {
        self.leaves().filter_map(|leaf| match leaf {
            Leaf::State(tap) => Some(tap),
            _ => None,
        })
    }

    /// How many sites the program reads before and after the current one, along an axis.
    pub fn reach(&self, axis: usize) -> (usize, usize) {
        self.taps().fold((0, 0), |(left, right), tap| {
            (left.max((-tap.offset[axis]).max(0) as usize), right.max(tap.offset[axis].max(0) as usize))
        })
    }
}
