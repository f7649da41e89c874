//! The checked expression graph that every backend compiles. It holds no user's names.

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
        }
    }
}

/// One state value that an expression reads: a variable, `offset` sites from the current one.
/// A scalar's offset is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tap {
    pub variable: u32,
    pub offset: i32,
}

/// A value that comes from outside the expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Leaf {
    Time,
    /// `i`, the current site.
    Site,
    State(Tap),
    /// An unknown parameter, by position. Known ones are folded into constants.
    Parameter(u32),
    /// A known input that varies in time, by position.
    Input(u32),
    /// `value`, the reading itself. It appears only in a channel's `sd`.
    Reading,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Node {
    /// Always finite.
    Constant(f64),
    Leaf(Leaf),
    Unary(Unary, NodeId),
    Binary(Binary, NodeId, NodeId),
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
            values.push(match *node {
                Node::Constant(c) => c,
                Node::Leaf(l) => leaf(l),
                Node::Unary(op, a) => op.apply(values[a as usize]),
                Node::Binary(op, a, b) => op.apply(values[a as usize], values[b as usize]),
            });
        }
        self.outputs.iter().map(|&id| values[id as usize])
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

    pub fn taps(&self) -> impl Iterator<Item = Tap> + '_ {
        self.leaves().filter_map(|leaf| match leaf {
            Leaf::State(tap) => Some(tap),
            _ => None,
        })
    }

    /// How many sites the program reads to the left and to the right of the current one.
    pub fn reach(&self) -> (usize, usize) {
        self.taps().fold((0, 0), |(left, right), tap| {
            (left.max((-tap.offset).max(0) as usize), right.max(tap.offset.max(0) as usize))
        })
    }
}
